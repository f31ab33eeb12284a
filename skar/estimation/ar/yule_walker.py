"""Yule-Walker: the AR model whose first p autocovariances are the sample's.

    c[k] = coef[0] c[k-1] + ... + coef[p-1] c[k-p],   k = 1..p

The Levinson-Durbin recursion solves these for every order in turn. They are the normal equations
of the lag matrix of the series padded with zeros, so a ridge penalty adds to c[0].
"""

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.order_family import OrderFamily, family_from_pacf
from skar.estimation.lagged_products import pairwise_acovf
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import innovation_variance_ratios, levinson, nested_coefficients


def sample_acovf(series: WorkingSeries, nlags: int) -> Array:
    """Autocovariances with divisor n. Holes take nothing from them: each lag uses its pairs."""
    if series.is_complete:
        return series.sufficient_statistics(nlags).products / series.n
    means, pairs = pairwise_acovf(series.values, nlags, series.centre)
    if not pairs.all():
        lag = int(np.argmin(pairs))
        raise ValueError(
            f"No two observed values lie {lag} steps apart, so the autocovariance at that lag is "
            f"unknown. Use fewer than {lag} lags; a model can be fitted with method='mle'."
        )
    return means * (1 - np.arange(nlags + 1) / series.n)


def yule_walker(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    acov = sample_acovf(series, order)
    penalty = alpha / series.n_observed
    acov[0] += penalty
    pacf = levinson(acov)
    notes: tuple[str, ...] = ()
    if not series.is_complete and acov[0] > 0 and np.isnan(pacf).any():
        notes = (
            "With these holes the sample autocovariances fit no stationary model of order "
            f"{np.argmax(np.isnan(pacf)) + 1} or more, so Yule-Walker left the further "
            "coefficients at zero. Use method='burg' or 'mle'.",
        )
    pacf[np.isnan(pacf)] = 0
    variances = acov[0] * innovation_variance_ratios(pacf)
    if alpha:
        sizes = [1 + (coef**2).sum(axis=0) for coef in nested_coefficients(pacf)]
        variances = np.maximum(variances - penalty * np.array(sizes), 0)
    return family_from_pacf(series, pacf, variances, notes)
