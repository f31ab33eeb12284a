"""Tests that the mean, the variance and the autocorrelation of a series hold steady.

Where the mean moves, `find_pattern` says whether it does so along a straight line or in a step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import chdtrc, fdtrc, kolmogorov

from skar.arrays import Array
from skar.diagnostics.hypothesis_tests import adf, adf_order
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
# Each local mean that is subtracted biases the gain upwards by the gain's relative variance.
# Choosing the order and the step from the data, and estimating that variance, add more bias. By
# simulation it equals that of this many more means at n = 100, and falls with the root of n.
_EXTRA_MEANS = 10
_NORMAL_NODES, _NORMAL_WEIGHTS = hermegauss(15)


class MeanPattern(NamedTuple):
    """A mean that moves, around which the series has no unit root."""

    kind: str  # "line" or "step"
    residuals: Array  # (rows,) the series less that mean
    row: int = 0  # the first row after the step, counted from 0


def change_pvalues(values: Array, edges: Array, period: int) -> dict[str, float]:
    """The three p-values, for segments that start at ``edges``.

    ``period`` is that of the season which was taken out of ``values``, or 0.
    """
    centred = _less_mean(values)
    model = _autoregression(centred, period)
    segments = np.split(_scaled_innovations(model, centred), edges[1:])
    # Each segment loses its own mean, so that a drift is not mistaken for autocorrelation. A step
    # inside a segment would survive that, so the nearest edge moves to the likeliest step.
    step_row = _best_step(values).row
    cuts = edges[1:].copy()
    cuts[np.argmin(np.abs(cuts - step_row))] = step_row
    within = _less_local_means(values, cuts)
    return {
        "mean": steady_mean(values, within, n_means=len(edges), period=period),
        "variance": _steady_variance(segments),
        "acf": _steady_correlation(segments),
    }


def steady_mean(values: Array, within: Array, n_means: int, period: int) -> float:
    """Under a steady mean, the partial sums of the innovations form a Brownian bridge.

    Whitening takes out cycles along with the rest of the autocorrelation. It scales slow movements
    by the gain 1 - sum(coef), which a short series leaves in doubt. So the p-value is averaged over
    the gains that the series allows. The model comes from ``within``, which is the series less
    ``n_means`` local means.
    """
    if is_rounding(within, values):
        return 0.0
    model = _autoregression(within, period)
    residuals = _scaled_innovations(model, within)
    errors = _scaled_innovations(model, _less_mean(values))
    errors = errors[~np.isnan(errors)]
    n = len(errors)
    n_params = len(model.coef) + n_means + max(period - 1, 0)
    df = max(n - n_params, 1)
    deviation = np.sqrt(np.nansum(residuals**2) / df)
    if _n_events(errors) < _FEW_EVENTS:
        # A local mean absorbs rare spikes that lie close together, which understates the noise.
        deviation = max(deviation, errors.std())
    if deviation == 0:
        return 1.0
    excursion = np.abs(np.cumsum(errors - errors.mean())).max() / deviation

    # The gain's variance is the sum of all entries of Gamma^-1 / n (Gohberg-Semencul formula).
    polynomial = ar_polynomial(model.coef)
    terms = np.cumsum(polynomial[:-1]) ** 2 - np.cumsum(polynomial[:0:-1]) ** 2
    gain_variance = max(terms.sum(), 0) / df
    gain = max(polynomial.sum(), 1e-8)
    relative_variance = gain_variance / gain**2
    bias = (n_means + _EXTRA_MEANS * np.sqrt(100 / n)) * relative_variance
    gain_ratios = np.exp(-bias) * (1 + np.sqrt(relative_variance) * _NORMAL_NODES)
    statistics = (np.maximum(gain_ratios, 0) * excursion + _OVERSHOOT) / np.sqrt(n)
    return float(np.average(kolmogorov(statistics), weights=_NORMAL_WEIGHTS))


def _steady_variance(segments: list[Array]) -> float:
    """Levene's test, on residuals so that autocorrelation does not upset it.

    All segments share one centre. With its own, the error of a segment's mean would change the
    size of its residuals wherever they are skewed.
    """
    sizes = [np.abs(residuals) for residuals in segments]
    return _equal_means(sizes, _n_events(np.concatenate(segments)))


def _n_events(residuals: Array) -> float:
    """How many residuals hold the variance, in effect: n / 3 of normal ones, or a few spikes."""
    size = np.nanmax(np.abs(residuals))
    if size == 0:
        return 1.0
    squares = (residuals / size) ** 2
    return float(np.nansum(squares) ** 2 / np.nansum(squares**2))


def _steady_correlation(segments: list[Array]) -> float:
    """Where one model fits all segments, no segment's residuals stay correlated."""
    products = []
    for residuals in segments:
        if np.isnan(residuals).all():
            continue
        size = np.nanmean(np.abs(residuals))
        if size == 0:
            continue
        # Clipping keeps a few large residuals from deciding the test.
        scores = _less_mean(np.clip(residuals / size, -1, 1))
        variance = np.nanvar(scores) or 1.0
        products.append(scores[1:] * scores[:-1] / variance)
    return _equal_means(products, _n_events(np.concatenate(segments)))


def _equal_means(groups: list[Array], n_events: float) -> float:
    """A chi-squared test; or an F test, since a few spikes measure their own variance poorly."""
    groups = [group[~np.isnan(group)] for group in groups]
    groups = [group for group in groups if len(group)]
    df = len(groups) - 1
    if df < 1:
        return 1.0
    pooled = np.concatenate(groups)
    if is_rounding(pooled, pooled):
        return 1.0
    between = sum(len(group) * (group.mean() - pooled.mean()) ** 2 for group in groups)
    statistic = between / pooled.var()
    if n_events >= _FEW_EVENTS:
        return float(chdtrc(df, statistic))
    return float(fdtrc(df, 3 * n_events, statistic / df))


def _autoregression(values: Array, period: int) -> ARIMAModel:
    """An AR model with at least one lag, since a criterion can miss persistence in few values."""
    series = WorkingSeries(values)
    max_order = default_max_order(series, ARSettings("hqic", "burg"))
    if series.n < _MANY_CYCLES * period:
        # Taking seasonal means out of a few cycles makes a negative correlation at the period.
        max_order = min(max_order, period - 1)
    model = fit_working_series(ARSettings("hqic", "burg", max_order=max_order), series).model
    if len(model.coef) == 0 and max_order:
        model = fit_working_series(ARSettings(1, "burg"), series).model
    return replace(model, centre=0.0, marginal_mean=0.0, sigma2=1.0)


def _scaled_innovations(model: ARIMAModel, centred: Array) -> Array:
    """One-step errors. Those after a hole are larger, and are scaled down to match the others."""
    predicted = predict_rows(model, centred, with_variance=True)
    errors = (centred - predicted.mean) / np.sqrt(predicted.variance)
    first_observed = np.argmax(~np.isnan(centred))
    errors[: first_observed + len(model.coef)] = np.nan
    return np.asarray(errors)


def find_pattern(values: Array) -> MeanPattern | None:
    """The line or the step that fits better, if it leaves no unit root."""
    n = np.count_nonzero(~np.isnan(values))
    line = _best_line(values)
    step = _best_step(values)
    # The step's row was chosen to fit, so it has to do better by a margin. Fitting either lowers
    # the Dickey-Fuller statistic: the critical values are its simulated 2.5% points for a walk.
    if np.nanvar(step.residuals) * (1 + 4 / n) < np.nanvar(line.residuals):
        pattern = step
        critical = -4.6 - 10 / n
    else:
        pattern = line
        critical = -3.66 - 7 / n
    if is_rounding(pattern.residuals, values) or dickey_fuller(pattern.residuals) < critical:
        return pattern
    return None


def _best_line(values: Array) -> MeanPattern:
    """The least-squares line."""
    time = _less_mean(np.where(np.isnan(values), np.nan, np.arange(len(values))))
    centred = _less_mean(values)
    line = time * np.nansum(time * centred) / np.nansum(time**2)
    return MeanPattern(kind="line", residuals=centred - line)


def _best_step(values: Array) -> MeanPattern:
    """The single shift of the mean that leaves the least variance."""
    present = np.flatnonzero(~np.isnan(values))
    n_before = np.arange(1.0, len(present))
    n_after = len(present) - n_before
    partial_sums = np.cumsum(values[present] - values[present].mean())[:-1]
    explained = partial_sums**2 / (n_before * n_after)
    row = int(present[1 + np.argmax(explained)])
    return MeanPattern(kind="step", residuals=_less_local_means(values, np.array([row])), row=row)


def dickey_fuller(values: Array) -> float:
    """The ADF statistic with lags by BIC, which wastes fewer rows than AIC; NaN if it has none."""
    try:
        return adf(values, lags=adf_order(WorkingSeries(values), "bic") - 1).statistic
    except ValueError:
        return np.nan


def is_rounding(residuals: Array, values: Array) -> bool:
    """Whether what a fit leaves of ``values`` is no more than rounding error."""
    return bool(np.nanstd(residuals) <= 1e-14 * np.nanmax(np.abs(values)))


def _less_mean(values: Array) -> Array:
    if np.isnan(values).all():
        return values
    return np.asarray(values - np.nanmean(values))


def _less_local_means(values: Array, cuts: Array) -> Array:
    return np.concatenate([_less_mean(part) for part in np.split(values, cuts)])
