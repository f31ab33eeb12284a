"""Predict each row from the observations before it: one filter for steps, gaps and forecasts."""

from typing import NamedTuple

import numpy as np

from skar.process.arrays import Array, observed_span, run_lengths, unknown
from skar.process.dynamics import Dynamics
from skar.process.fractional import causal_convolve
from skar.process.kalman import kalman
from skar.process.long_memory import long_memory, long_memory_variance
from skar.process.recursion import autoregress


class Prediction(NamedTuple):
    """Predicted values and, where asked for, the variances of their errors."""

    mean: Array
    variance: Array


def relevant_start(model: Dynamics, values: Array, first: int) -> int:
    """The earliest row of ``values`` that bears on the predictions from row ``first`` on."""
    if not model.is_autoregression or first <= model.reach:
        return 0
    if not np.isnan(values[first - model.reach : first]).any():
        return first - model.reach
    complete = np.flatnonzero(run_lengths(~np.isnan(values[:first])) >= model.reach)
    return int(complete[-1]) + 1 - model.reach if len(complete) else 0


def predict_rows(
    model: Dynamics, values: Array, first: int = 0, *, with_variance: bool = False
) -> Prediction:
    """One-step predictions for ``values[first:]``, in which NaN is a missing value."""
    start = relevant_start(model, values, first)
    first -= start
    with np.errstate(over="ignore", invalid="ignore"):
        mean, variance, _ = _filter(model, values[start:], first, with_variance, 1)
    return Prediction(mean[first:], variance[first:])


def predict_ahead(model: Dynamics, values: Array, first: int, horizon: int) -> Array:
    """Predictions for ``values[first:]``, each made ``horizon`` steps before its row."""
    if horizon == 1:
        return predict_rows(model, values, first).mean
    origin = max(first - horizon + 1, 0)
    start = relevant_start(model, values, origin)
    values, first = values[start:], first - start
    mean, _, early_gain = _filter(model, values, origin - start, False, horizon)
    # Take out of each one-step prediction what the last horizon - 1 shocks put in.
    weights = model.impulse_response(horizon)
    weights[0] = 0
    mean = mean - causal_convolve(weights, np.nan_to_num(values - mean)) - early_gain
    # Predictions made during the start-up do not follow the impulse response.
    settled = _first_usable(model, values) + max(model.reach, 1) + horizon - 1
    for t in range(first, min(settled, len(values))):
        seen = values[: max(t - horizon + 1, 0)]
        hidden = np.concatenate([seen, unknown(t + 1 - len(seen))])
        mean[t] = predict_rows(model, hidden, t).mean[0]
    return np.asarray(mean[first:])


def _first_usable(model: Dynamics, values: Array) -> int:
    """The first row from which enough values are known in a row to take differences."""
    needed = max(model.diff, 1)
    if len(values) >= needed and not np.isnan(values[:needed]).any():
        return 0
    ends = np.flatnonzero(run_lengths(~np.isnan(values)) >= needed)
    return int(ends[0]) + 1 - needed if len(ends) else len(values)


def _filter(
    model: Dynamics, values: Array, first: int, with_variance: bool, horizon: int
) -> tuple[Array, Array, Array | float]:
    n = len(values)
    if model.is_autoregression and model.reach == 0:
        return np.full(n, model.centre + model.constant), np.full(n, model.sigma2), 0.0
    mean, variance = np.empty(n), np.empty(n if with_variance else 0)
    early_gain: Array | float = 0.0
    begin = _first_usable(model, values)
    if begin < n:
        trend = model.trend(values[begin:], n - begin)
        rest, offset = values[begin:] - trend, max(first - begin, 0)
        has_holes = bool(np.isnan(rest[observed_span(rest)]).any())
        if model.fraction:
            mean[begin:] = long_memory(model, rest)
            if with_variance:
                variance[begin:] = long_memory_variance(model, rest)
        elif len(model.ma) or (model.exact and has_holes):
            filtered = kalman(model, rest, offset, horizon)
            mean[begin:] = filtered.mean
            early_gain = np.pad(filtered.early_gain, (begin, 0))
            if with_variance:
                variance[begin:] = filtered.variance
        else:
            mean[begin:] = autoregress(model, rest, offset)
            if with_variance:
                variance[begin:] = kalman(model, rest, offset).variance
        mean[begin:] += trend
        variance[begin:] *= model.sigma2
    blind = min(begin + max(model.diff, 1), n)
    mean[:blind] = _last_known(values[:blind], model.level)
    variance[:blind] = model.spread
    return mean, variance, early_gain


def _last_known(values: Array, default: float) -> Array:
    """For each row, the last observation before it."""
    earlier = np.concatenate([[default], values])[:-1]
    positions = np.where(np.isnan(earlier), 0, np.arange(len(earlier)))
    return earlier[np.maximum.accumulate(positions)]
