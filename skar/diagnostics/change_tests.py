"""Tests that the mean, the variance and the autocorrelation of a series hold steady."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import chdtrc, fdtrc, kolmogorov

from skar.arrays import Array
from skar.diagnostics.mean_patterns import best_step, is_rounding
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.criteria import default_max_order
from skar.estimation.records import ARSettings
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import predict_rows
from skar.process.polynomials import ar_polynomial

# The largest of n partial sums falls short of a Brownian path's by this many standard deviations
# of one term (Siegmund's correction).
_OVERSHOOT = 0.5826
_MANY_CYCLES = 10
_FEW_EVENTS = 6
# Each local mean raises the estimated gain by its relative variance. By simulation, choosing the
# order and the step from the data, and the low estimates of that variance that come with a high
# gain, count for this many more at n = 100. That share falls as the root of n.
_EXTRA_MEANS = 10
_NODES, _WEIGHTS = hermegauss(15)


def change_pvalues(values: Array, edges: Array, period: int) -> dict[str, float]:
    """The three p-values, for segments that start at ``edges``.

    ``period`` is that of the season which was taken out of ``values``, or 0.
    """
    centred = _centred(values)
    groups = np.split(
        _innovations(_autoregression(WorkingSeries(centred), period), centred), edges[1:]
    )
    # Within the segments, a drifting mean does not pass for autocorrelation. A step inside one
    # still would, so the nearest edge moves to the likeliest step.
    row, moved = best_step(values).row, edges.copy()
    moved[1 + np.argmin(np.abs(edges[1:] - row))] = row
    within = np.concatenate([_centred(part) for part in np.split(values, moved[1:])])
    return {
        "mean": steady_mean(values, within, len(edges), period),
        "variance": _steady_variance(groups),
        "acf": _steady_correlation(groups),
    }


def _centred(values: Array) -> Array:
    return values if np.isnan(values).all() else values - np.nanmean(values)


def _autoregression(series: WorkingSeries, period: int) -> ARIMAModel:
    """At least one lag, since a short series can hide its persistence from a criterion."""
    largest = default_max_order(series, ARSettings("hqic", "burg"))
    if series.n < _MANY_CYCLES * period:
        # Taking seasonal means out of a few cycles makes a negative correlation at the period.
        largest = min(largest, period - 1)
    model = fit_working_series(ARSettings("hqic", "burg", max_order=largest), series).model
    if len(model.coef) == 0 and largest:
        model = fit_working_series(ARSettings(1, "burg"), series).model
    return replace(model, centre=0.0, marginal_mean=0.0, sigma2=1.0)


def _innovations(model: ARIMAModel, centred: Array) -> Array:
    """One-step errors. Those after a hole are larger, and are scaled down to match the others."""
    predicted = predict_rows(model, centred, with_variance=True)
    errors = (centred - predicted.mean) / np.sqrt(predicted.variance)
    errors[: np.argmax(~np.isnan(centred)) + len(model.coef)] = np.nan
    return np.asarray(errors)


def steady_mean(values: Array, within: Array, n_means: int, period: int) -> float:
    """Under a steady mean, the partial sums of the innovations form a Brownian bridge.

    Whitening takes out cycles along with the rest of the autocorrelation. It scales slow movements
    by the gain 1 - sum(coef), which a short series leaves in doubt. So the p-value is averaged over
    the gains that the series allows. The model comes from ``within``, which is the series less
    ``n_means`` local means.
    """
    if is_rounding(within, values):
        return 0.0
    model = _autoregression(WorkingSeries(within), period)
    residuals = _innovations(model, within)
    errors = _innovations(model, _centred(values))
    errors = errors[~np.isnan(errors)]
    n, polynomial = len(errors), ar_polynomial(model.coef)
    spare_rows = max(n - len(model.coef) - n_means - max(period - 1, 0), 1)
    deviation = np.sqrt(np.nansum(residuals**2) / spare_rows)
    if _n_events(errors) < _FEW_EVENTS:
        deviation = max(deviation, errors.std())  # local means swallow events that fall together
    if deviation == 0:
        return 1.0
    excursion = np.abs(np.cumsum(errors - errors.mean())).max() / deviation
    # The sum of all entries of Gamma^-1 / n, by the Gohberg-Semencul formula.
    sums = np.cumsum(polynomial[:-1]) ** 2 - np.cumsum(polynomial[:0:-1]) ** 2
    relative_variance = max(sums.sum(), 0) / spare_rows / max(polynomial.sum(), 1e-8) ** 2
    bias = (n_means + _EXTRA_MEANS * np.sqrt(100 / n)) * relative_variance
    gains = np.exp(-bias) * (1 + np.sqrt(relative_variance) * _NODES)
    pvalues = kolmogorov((np.maximum(gains, 0) * excursion + _OVERSHOOT) / np.sqrt(n))
    return float(np.average(pvalues, weights=_WEIGHTS))


def _steady_variance(groups: list[Array]) -> float:
    """Levene's test, on residuals so that autocorrelation does not upset it.

    All segments share one centre. With its own, the error of a segment's mean would change the
    size of its residuals wherever they are skewed.
    """
    return _equal_means([np.abs(each) for each in groups], _n_events(np.concatenate(groups)))


def _n_events(residuals: Array) -> float:
    """How many residuals hold the variance, in effect: n / 3 of normal ones, or a few spikes."""
    size = np.nanmax(np.abs(residuals))
    if size == 0:
        return 1.0
    squares = (residuals / size) ** 2
    return float(np.nansum(squares) ** 2 / np.nansum(squares**2))


def _steady_correlation(groups: list[Array]) -> float:
    """Where one model fits all segments, no segment's residuals stay correlated."""
    products = []
    for each in groups:
        if not np.isnan(each).all() and (size := np.nanmean(np.abs(each))):
            # Clipping keeps a few large residuals from deciding the test.
            scores = _centred(np.clip(each / size, -1, 1))
            products.append(scores[1:] * scores[:-1] / (np.nanvar(scores) or 1.0))
    return _equal_means(products, _n_events(np.concatenate(groups)))


def _equal_means(groups: list[Array], n_events: float) -> float:
    """A chi-squared test; or an F test, since a few spikes measure their own variance poorly."""
    groups = [kept for each in groups if len(kept := each[~np.isnan(each)])]
    if len(groups) < 2:
        return 1.0
    pooled = np.concatenate(groups)
    if is_rounding(pooled, pooled):
        return 1.0
    between = sum(len(each) * (each.mean() - pooled.mean()) ** 2 for each in groups) / pooled.var()
    if n_events >= _FEW_EVENTS:
        return float(chdtrc(len(groups) - 1, between))
    return float(fdtrc(len(groups) - 1, 3 * n_events, between / (len(groups) - 1)))
