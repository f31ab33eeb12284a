"""Yule-Walker: the AR model whose first p autocovariances are the sample's.

    c[k] = coef[0] c[k-1] + ... + coef[p-1] c[k-p],   k = 1..p

The Levinson-Durbin recursion solves these for every order in turn. They are the normal equations
of the lag matrix of the series padded with zeros, so a ridge penalty adds to c[0].
"""

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.order_family import OrderFamily, Solution, family_from_pacf
from skar.estimation.lagged_products import lagged_products, pairwise_acf
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import (
    innovation_variance_ratios,
    levinson,
    nested_coefficients,
    pacf_to_ar,
)
from skar.process.polynomials import ar_polynomial

# With more noise than this from the holes, the estimates are biased and far from normal.
TOLERABLE_NOISE = 0.25


def sample_acovf(series: WorkingSeries, nlags: int) -> Array:
    """Autocovariances with divisor n. Holes take nothing from them: each lag uses its pairs."""
    if series.is_complete:
        return series.sufficient_statistics(nlags).products / series.n
    correlations = pairwise_acf(series.values, nlags, series.centre)
    if np.isnan(correlations).any():
        lag = int(np.argmax(np.isnan(correlations)))
        raise ValueError(
            f"No two observed values lie {lag} steps apart, so the autocovariance at that lag is "
            f"unknown. Use fewer than {lag} lags; a model can be fitted with method='mle'."
        )
    return np.asarray(series.variance * correlations)


def yule_walker(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    acov = sample_acovf(series, order)
    penalty = alpha / series.n_observed
    acov[0] += penalty
    found = levinson(acov)
    pacf = np.where(np.isnan(found), 0.0, found)
    variances = acov[0] * innovation_variance_ratios(pacf)
    if alpha:
        sizes = [1 + (coef**2).sum(axis=0) for coef in nested_coefficients(pacf)]
        variances = np.maximum(variances - penalty * np.array(sizes), 0)
    family = family_from_pacf(series, pacf, variances)
    if series.is_complete or acov[0] == 0:
        return family

    def solve(orders: Array) -> Solution:
        notes = _notes_on_holes(series, acov / acov[0], found[: orders.max()])
        return family.solve(orders)._replace(notes=notes)

    return OrderFamily(solve, family.compare)


def _notes_on_holes(series: WorkingSeries, correlations: Array, pacf: Array) -> tuple[str, ...]:
    """What to tell the user if the holes spoil the model with these partial autocorrelations."""
    if np.isnan(pacf).any():
        return (
            "With these holes the sample autocovariances fit no stationary model of order "
            f"{np.argmax(np.isnan(pacf)) + 1} or more, so Yule-Walker left the further "
            "coefficients at zero. Use method='burg' or 'mle'.",
        )
    if len(pacf) > 1 and _noise_from_holes(series, correlations, pacf) > TOLERABLE_NOISE:
        return (
            "With these holes Yule-Walker is unreliable: each autocovariance comes from other "
            "pairs of values, and this model magnifies their disagreement. Use method='burg' or "
            "'mle'.",
        )
    return ()


def _noise_from_holes(series: WorkingSeries, correlations: Array, pacf: Array) -> float:
    """Roughly, the standard deviation that the holes add to the last partial autocorrelation."""
    order = len(pacf)
    pairs = lagged_products((series.run_length > 0).astype(np.float64), order)[1:]
    lost = np.maximum(1 / pairs - 1 / (series.n - np.arange(1, order + 1)), 0)
    variances = (1 - correlations[1 : order + 1] ** 2) ** 2 * lost
    # It is the covariance of the forward and backward errors, over their variance.
    polynomial = ar_polynomial(pacf_to_ar(pacf[:-1]))
    lags = np.abs(order - np.arange(2 * order - 1))
    weights = np.bincount(lags, np.convolve(polynomial, polynomial))[1:]
    return float(np.sqrt(weights**2 @ variances) / innovation_variance_ratios(pacf)[-2])
