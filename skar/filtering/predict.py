"""Forecasts of a known linear model for one series, in which NaN is a missing value.

One filter gives the one-step prediction of every row. A forecast from one origin is that filter on
rows of NaN. From many origins, each forecast is a weighted sum of the filter's state there.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skar.arrays import EPS, Array, full_nan, run_lengths
from skar.filtering.autoregression import ar_predictions, plug_in_variances
from skar.filtering.distributions import Normal
from skar.filtering.error_terms import EVERY_ORIGIN, Innovations, Loadings, Term
from skar.filtering.kalman import (
    kalman_filter,
    kalman_forecasts,
    state_loadings,
    state_response,
    state_variances,
    through_state,
)
from skar.filtering.long_memory import arfima_forecasts, arfima_loadings, arfima_predictions
from skar.filtering.model import ARIMAModel
from skar.process.polynomials import divide, ma_polynomial, padded

# A history up to this long is filtered whole.
_FILTERED_WHOLE = 200


class Prediction(NamedTuple):
    """Predicted values and, where asked for, the variances of their errors."""

    mean: Array  # (rows,)
    variance: Array  # (rows,), or empty if it was not asked for


def predict_rows(
    model: ARIMAModel, values: Array, first: int = 0, *, with_variance: bool = False
) -> Prediction:
    """One-step predictions for ``values[first:]``."""
    found = _one_step(model, values, first)
    return Prediction(found.mean, found.variance() if with_variance else np.empty(0))


def forecast_series(model: ARIMAModel, values: Array, origins: Array, leads: Array) -> Normal:
    """The forecasts at ``leads`` from each of the rising ``origins``, which are rows."""
    start = first_relevant_row(model, values, int(origins[0]))
    values = values[start : origins[-1]]
    origins = origins - start
    terms = partial(_error_terms, model, values, origins, leads)
    if len(origins) > 1 and leads[-1] > 0:
        found = _from_many_origins(model, values, origins, leads)
        return Normal(found.mean, found.variance, terms)
    hidden = np.concatenate([values, full_nan(int(leads[-1]) + 1)])
    found = _one_step(model, hidden, int(origins[0]))
    rows = leads[:, None] + (origins - origins[0])
    return Normal(found.mean[rows], lambda: found.variance()[rows], terms)


def _error_terms(model: ARIMAModel, values: Array, origins: Array, leads: Array) -> list[Term]:
    """The innovations after each origin, and what is unknown of the past at it."""
    sigma = np.sqrt(model.sigma2)
    response = sigma * model.impulse_response(int(leads[-1]) + 1)
    terms: list[Term] = [Innovations(EVERY_ORIGIN, np.tile(response[:, None], len(origins)), leads)]
    for i, origin in enumerate(origins.tolist()):
        past = values[_first_usable(model, values[:origin]) : origin]
        if len(past) < model.diff_lags:
            continue
        loadings_of = arfima_loadings if model.d else state_loadings
        loadings = loadings_of(model, past, leads)
        if loadings.size:
            terms.append(Loadings(slice(i, i + 1), sigma * loadings[:, None]))
    return terms


def first_relevant_row(model: ARIMAModel, values: Array, first: int) -> int:
    """The earliest row of ``values`` that bears on the predictions from row ``first`` on."""
    if model.d:
        return 0
    memory = model.n_lags
    if model.n_ma_lags:
        if first < _FILTERED_WHOLE:
            return 0
        memory = _memory(model, first)
    if first <= memory:
        return 0
    if not np.isnan(values[first - memory : first]).any():
        return first - memory
    complete = np.flatnonzero(run_lengths(~np.isnan(values[:first])) >= memory)
    return int(complete[-1]) + 1 - memory if len(complete) else 0


def _memory(model: ARIMAModel, longest: int) -> int:
    """How many consecutive values make all earlier ones irrelevant, up to rounding."""
    # A wrong start dies away as the weights of 1 / ma(B) do.
    polynomial = ma_polynomial(model.full_ma_coef)
    n = 64 + 4 * model.n_ma_lags
    while n < longest:
        if np.abs(divide(np.ones(1), polynomial, n)[-len(polynomial) :]).max() < EPS / 100:
            return n + model.n_lags
        n *= 2
    return longest


def _first_usable(model: ARIMAModel, values: Array) -> int:
    """The first row from which enough values are known in a row to take differences.

    A whole cycle without a hole may never come, so the Kalman filter starts without one.
    """
    needed = 1 if model.seasonal_diff else max(model.diff, 1)
    if len(values) >= needed and not np.isnan(values[:needed]).any():
        return 0
    ends = np.flatnonzero(run_lengths(~np.isnan(values)) >= needed)
    return int(ends[0]) + 1 - needed if len(ends) else len(values)


def _has_holes(model: ARIMAModel, values: Array) -> bool:
    """Whether a value is missing before the last observation, or among those that start a trend."""
    is_missing = np.isnan(values)
    return bool((is_missing[:-1] > is_missing[1:]).any() or is_missing[: model.diff_lags].any())


def _needs_kalman_filter(model: ARIMAModel, values: Array) -> bool:
    return model.n_ma_lags > 0 or (model.revises_holes and _has_holes(model, values))


def _built_up_constant(model: ARIMAModel, n: int) -> Array:
    """What the constant has added to each of n rows. The Kalman filter knows no constant."""
    forcing = model.constant * (np.arange(n) >= model.n_lags)
    return divide(forcing, model.polynomial, n)


@np.errstate(over="ignore", invalid="ignore")
def _one_step(model: ARIMAModel, values: Array, first: int) -> Normal:
    """The prediction of each row from ``first`` on, from the rows before it."""
    start = first_relevant_row(model, values, first)
    values = values[start:]
    first -= start
    n = len(values)
    if model.is_autoregression and model.n_lags == 0:
        level = model.centre + model.constant
        return Normal(np.full(n - first, level), lambda: np.full(n - first, model.sigma2))

    begin = _first_usable(model, values)
    usable = _after_start(model, values[begin:], max(first - begin, 0)) if begin < n else None
    # The first rows have nothing to be predicted from, or too little to take differences.
    n_blind = min(begin + max(model.diff_lags, 1), n)

    mean = np.empty(n)
    if usable is not None:
        mean[begin:] = usable.mean
    if first < n_blind:
        mean[:n_blind] = _last_known(values[:n_blind], model.marginal_mean)

    def variance() -> Array:
        result = np.empty(n)
        if usable is not None:
            result[begin:] = model.sigma2 * usable.variance()
        result[:n_blind] = model.marginal_variance
        return result[first:]

    return Normal(mean[first:], variance)


def _after_start(model: ARIMAModel, values: Array, first: int) -> Normal:
    """One-step predictions for a series that begins at a usable row, with unit noise variance."""
    trend = model.trend(values, len(values))
    if model.d:
        filtered = arfima_predictions(model, values - trend, first)
        return Normal(filtered.mean + trend, filtered.variance)
    if _needs_kalman_filter(model, values):
        if model.constant:
            trend = trend + _built_up_constant(model, len(values))
        filtered = kalman_filter(model, values - trend, first)
        return Normal(filtered.mean + trend, lambda: filtered.variance)
    detrended = values - trend
    mean = ar_predictions(model, detrended, first)
    return Normal(mean + trend, lambda: plug_in_variances(model, detrended, first))


def _last_known(values: Array, default: float) -> Array:
    """For each row, the last observation before it."""
    earlier = np.concatenate([[default], values])[:-1]
    positions = np.where(np.isnan(earlier), 0, np.arange(len(earlier)))
    return earlier[np.maximum.accumulate(positions)]


@np.errstate(over="ignore", invalid="ignore")
def _from_many_origins(model: ARIMAModel, values: Array, origins: Array, leads: Array) -> Normal:
    """Forecasts of several steps from many origins.

    Origins in the start-up have no ordinary state, so they are taken one at a time.
    """
    begin = _first_usable(model, values)
    n_early = int(np.searchsorted(origins, begin + max(model.n_lags, 1)))
    parts = [forecast_series(model, values, origins[[i]], leads) for i in range(n_early)]
    if n_early < len(origins):
        parts.append(_from_states(model, values[begin:], origins[n_early:] - begin, leads))
    if len(parts) == 1:
        return parts[0]
    mean = np.hstack([part.mean for part in parts])
    return Normal(mean, lambda: np.hstack([part.variance() for part in parts]))


def _from_states(model: ARIMAModel, values: Array, origins: Array, leads: Array) -> Normal:
    """Forecasts from the filter's state at each origin.

    Their error is that of the innovations after the origin, plus that of the state.
    """
    n = len(values)
    n_steps = int(leads[-1]) + 1
    trend = np.broadcast_to(model.trend(values, n + n_steps), n + n_steps)
    of_state: Callable[[], Array]
    if model.d:
        filtered = arfima_forecasts(model, values - trend[:n], origins, leads)
        mean = filtered.mean
        of_state = partial(np.asarray, filtered.variance)
    elif _needs_kalman_filter(model, values):
        if model.constant:
            trend = trend + _built_up_constant(model, n + n_steps)
        detrended = values - trend[:n]
        mean = kalman_forecasts(model, detrended, origins, leads)
        of_state = partial(state_variances, model, detrended, origins, leads)
    else:
        mean, of_state = _ar_states(model, values - trend[:n], origins, leads)
    mean += trend[leads[:, None] + origins]

    def variance() -> Array:
        of_innovations = np.cumsum(model.impulse_response(n_steps) ** 2)[leads]
        return np.asarray(model.sigma2 * (of_innovations[:, None] + of_state()))

    return Normal(mean, variance)


def _ar_states(
    model: ARIMAModel, values: Array, origins: Array, leads: Array
) -> tuple[Array, Callable[[], Array]]:
    """The forecasts of an AR model, and a function for the variance that its state adds.

    The state is the last values, some of which may be imputed.
    """
    size = max(model.n_lags, 1)
    polynomial = padded(model.polynomial, size + 1)
    is_missing = np.isnan(values)
    filled = values
    if is_missing.any():
        filled = np.where(is_missing, ar_predictions(model, values, model.n_lags), values)
    mean = through_state(state_response(polynomial, leads, size), polynomial, filled, origins)
    if model.constant:
        forcing = np.full(int(leads[-1]) + 1, model.constant)
        mean += divide(forcing, polynomial, len(forcing))[leads, None]

    def of_state() -> Array:
        variance = np.zeros(mean.shape)
        has_hole = run_lengths(~is_missing)[origins - 1] < model.n_lags
        if has_hole.any():
            variance[:, has_hole] = state_variances(model, values, origins[has_hole], leads)
        return variance

    return mean, of_state
