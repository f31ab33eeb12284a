"""Predict each row from the observations before it: one filter for steps, gaps and forecasts."""

from typing import NamedTuple

import numpy as np

from skar.arrays import EPS, Array, full_nan, observed_span, run_lengths
from skar.filtering.ar_recursion import ar_predictions
from skar.filtering.hole_variances import plug_in_variances
from skar.filtering.kalman import kalman_filter
from skar.filtering.long_memory import arfima_predictions, arfima_variances
from skar.filtering.model import ARIMAModel
from skar.process.fractional import causal_convolve
from skar.process.polynomials import divide, ma_polynomial

# A history up to this long is filtered whole.
_SHORT_HISTORY = 200


class Prediction(NamedTuple):
    """Predicted values and, where asked for, the variances of their errors."""

    mean: Array
    variance: Array


def first_relevant_row(model: ARIMAModel, values: Array, first: int) -> int:
    """The earliest row of ``values`` that bears on the predictions from row ``first`` on."""
    if model.d:
        return 0
    memory = model.n_lags
    if model.n_ma_lags:
        if first < _SHORT_HISTORY:
            return 0
        memory = _memory(model, first)
    if first <= memory:
        return 0
    if not np.isnan(values[first - memory : first]).any():
        return first - memory
    complete = np.flatnonzero(run_lengths(~np.isnan(values[:first])) >= memory)
    return int(complete[-1]) + 1 - memory if len(complete) else 0


def _memory(model: ARIMAModel, longest: int) -> int:
    """How many values in a row leave no trace of what came before them, beyond rounding."""
    # A wrong start dies away as the weights of 1 / ma(B) do.
    polynomial, n = ma_polynomial(model.full_ma_coef), 64 + 4 * model.n_ma_lags
    while n < longest:
        if np.abs(divide(np.ones(1), polynomial, n)[-len(polynomial) :]).max() < EPS / 100:
            return n + model.n_lags
        n *= 2
    return longest


def predict_rows(
    model: ARIMAModel, values: Array, first: int = 0, *, with_variance: bool = False
) -> Prediction:
    """One-step predictions for ``values[first:]``, in which NaN is a missing value."""
    start = first_relevant_row(model, values, first)
    first -= start
    with np.errstate(over="ignore", invalid="ignore"):
        mean, variance, _ = _filter(model, values[start:], first, with_variance, 1)
    return Prediction(mean[first:], variance[first:])


def predict_ahead(model: ARIMAModel, values: Array, first: int, horizon: int) -> Array:
    """Predictions for ``values[first:]``, each made ``horizon`` steps before its row."""
    if horizon == 1:
        return predict_rows(model, values, first).mean
    origin = max(first - horizon + 1, 0)
    start = first_relevant_row(model, values, origin)
    values, first = values[start:], first - start
    mean, _, gain_excess = _filter(model, values, origin - start, False, horizon)
    # Take out of each one-step prediction what the last horizon - 1 innovations put in.
    weights = model.impulse_response(horizon)
    weights[0] = 0
    mean = mean - causal_convolve(weights, np.nan_to_num(values - mean)) - gain_excess
    # Predictions made during the start-up do not follow the impulse response.
    settled = _first_usable(model, values) + max(model.n_lags, 1) + horizon - 1
    for t in range(first, min(settled, len(values))):
        seen = values[: max(t - horizon + 1, 0)]
        hidden = np.concatenate([seen, full_nan(t + 1 - len(seen))])
        mean[t] = predict_rows(model, hidden, t).mean[0]
    return np.asarray(mean[first:])


def _first_usable(model: ARIMAModel, values: Array) -> int:
    """The first row from which enough values are known in a row to take differences.

    A whole cycle without a hole may never come, so the Kalman filter starts without one.
    """
    needed = 1 if model.seasonal_diff else max(model.diff, 1)
    if len(values) >= needed and not np.isnan(values[:needed]).any():
        return 0
    ends = np.flatnonzero(run_lengths(~np.isnan(values)) >= needed)
    return int(ends[0]) + 1 - needed if len(ends) else len(values)


def _filter(
    model: ARIMAModel, values: Array, first: int, with_variance: bool, horizon: int
) -> tuple[Array, Array, Array | float]:
    n = len(values)
    if model.is_autoregression and model.n_lags == 0:
        return np.full(n, model.centre + model.constant), np.full(n, model.sigma2), 0.0
    mean, variance = np.empty(n), np.empty(n if with_variance else 0)
    gain_excess: Array | float = 0.0
    begin = _first_usable(model, values)
    if begin < n:
        trend = model.trend(values[begin:], n - begin)
        detrended, offset = values[begin:] - trend, max(first - begin, 0)
        has_holes = bool(np.isnan(detrended[observed_span(detrended)]).any())
        has_holes = has_holes or bool(np.isnan(detrended[: model.diff_lags]).any())
        if model.d:
            mean[begin:] = arfima_predictions(model, detrended)
            if with_variance:
                variance[begin:] = arfima_variances(model, detrended)
        elif model.n_ma_lags or (model.revises_holes and has_holes):
            if model.constant:
                # The filter knows no constant, so what that builds up joins the trend.
                forcing = model.constant * (np.arange(n - begin) >= model.n_lags)
                built_up = divide(forcing, model.polynomial, n - begin)
                trend, detrended = trend + built_up, detrended - built_up
            filtered = kalman_filter(model, detrended, offset, horizon)
            mean[begin:] = filtered.mean
            gain_excess = np.pad(filtered.gain_excess, (begin, 0))
            if with_variance:
                variance[begin:] = filtered.variance
        else:
            mean[begin:] = ar_predictions(model, detrended, offset)
            if with_variance:
                variance[begin:] = plug_in_variances(model, detrended, offset)
        mean[begin:] += trend
        variance[begin:] *= model.sigma2
    n_unpredictable = min(begin + max(model.diff_lags, 1), n)
    mean[:n_unpredictable] = _last_known(values[:n_unpredictable], model.marginal_mean)
    variance[:n_unpredictable] = model.marginal_variance
    return mean, variance, gain_excess


def _last_known(values: Array, default: float) -> Array:
    """For each row, the last observation before it."""
    earlier = np.concatenate([[default], values])[:-1]
    positions = np.where(np.isnan(earlier), 0, np.arange(len(earlier)))
    return earlier[np.maximum.accumulate(positions)]


def state_variances(model: ARIMAModel, values: Array, horizon: int) -> Array:
    """What an uncertain past adds to the variance of a prediction ``horizon`` steps ahead.

    Entry t is for the prediction that sees the rows before t. It is NaN where one pass of the
    filter does not tell.
    """
    variance, begin = full_nan(len(values)), _first_usable(model, values)
    if begin + model.diff_lags < len(values):
        # The variances depend on where the holes are, and not on the values.
        found = kalman_filter(model, 0 * values[begin:], 0, horizon).state_variance
        variance[begin + 1 :] = model.sigma2 * found[1:]
    return variance
