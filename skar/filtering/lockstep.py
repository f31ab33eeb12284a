"""Many AR recursions across holes, a time step at a time for them all.

A model's own prediction stands in for each missing value, as in `ar_recursion`. Arrays are
(time, series), and ``weights`` are those of lags 1..p, padded with zeros.
"""

import numpy as np

from skar.arrays import Array, dot
from skar.process.levinson import nested_coefficients
from skar.process.polynomials import difference_polynomial

# Work arrays hold about this many values.
PART_VALUES = 1 << 19


def run_recursion(weights: Array, past: Array, forcing: Array) -> Array:
    """Continue x[t] = weights . x[t-1..] + forcing[t] after ``past``, with weights per series."""
    n_lags = len(weights)
    path = np.concatenate([past, forcing])
    backwards = weights[::-1]
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(forcing)):
            path[n_lags + t] += dot(backwards, path[t : t + n_lags])
    return path[n_lags:]


def forecast_variances(weights: Array, steps: int) -> Array:
    """The error variances of forecasts from a known past, for noise of variance 1."""
    impulse = np.zeros((steps, weights.shape[1]))
    impulse[0] = 1
    return np.cumsum(run_recursion(weights, np.zeros_like(weights), impulse) ** 2, axis=0)


def resume_rows(history: Array, n_lags: Array) -> Array:
    """For each series, the row after its last ``n_lags`` values in a row; -1 if it has none."""
    n = len(history)
    found, pending = np.where(n_lags > 0, -1, n), np.flatnonzero(n_lags > 0)
    length = int(n_lags.max(initial=0))
    while len(pending) and n:
        length = min(length, n)
        position = np.arange(1, length + 1, dtype=np.min_scalar_type(length))[:, None]
        for part in np.array_split(pending, -(-len(pending) * length // PART_VALUES)):
            last_hole = np.maximum.accumulate(np.isnan(history[n - length :, part]) * position)
            is_enough = (position - last_hole >= n_lags[part])[::-1]
            found[part] = np.where(is_enough.any(axis=0), n - is_enough.argmax(axis=0), -1)
        if length == n:
            break
        pending, length = pending[found[pending] < 0], 4 * length
    return found


def fill_holes(weights: Array, constant: Array, path: Array, is_hole: Array) -> None:
    """Put the predictions into ``path`` at the holes, none of which is in the first p rows."""
    n_lags, backwards, counts = len(weights), weights[::-1], is_hole.sum(axis=1)
    for t in np.flatnonzero(counts).tolist():
        lags = path[t - n_lags : t]
        if 8 * counts[t] > len(constant):
            np.copyto(path[t], dot(backwards, lags) + constant, where=is_hole[t])
        else:
            own = np.flatnonzero(is_hole[t])
            path[t, own] = dot(backwards[:, own], lags[:, own]) + constant[own]


def variances_after_holes(weights: Array, is_hole: Array, steps: int) -> Array:
    """`forecast_variances` after a past with stand-ins at the holes.

    The innovation at each hole is an error that is handed on through the later holes.
    """
    n, n_lags = len(is_hole), len(weights)
    gaps = np.logical_and.accumulate(is_hole[::-1]).sum(axis=0)
    # The holes after the last value are just the first steps of a longer forecast.
    longer = forecast_variances(weights, gaps.max() + steps)
    variances = np.take_along_axis(longer, gaps + np.arange(steps)[:, None], axis=0)
    times = np.arange(n)[:, None]
    all_series, all_rows = np.nonzero((is_hole & (times < n - gaps)).T)
    width = PART_VALUES // (n + steps) + 1
    for first in range(0, len(all_rows), width):
        series, rows = all_series[first : first + width], all_rows[first : first + width]
        own, errors = weights.take(series, axis=1), 1.0 * (times == rows)
        fill_holes(own, np.zeros(len(rows)), errors, is_hole.take(series, axis=1) & (times > rows))
        ahead = run_recursion(own, errors[n - n_lags :], np.zeros((steps, len(rows))))
        starts = np.flatnonzero(np.diff(series, prepend=-1))
        variances[:, series[starts]] += np.add.reduceat(ahead**2, starts, axis=1)
    return variances


def partial_autocorrelations(coef: Array) -> Array:
    """Of each column of ``coef``. A model that is not clearly stationary has NaN among them."""
    pacf = np.empty_like(coef)
    for k in range(len(coef) - 1, -1, -1):
        r = pacf[k] = np.where(np.abs(coef[k]) < 1 - 1e-6, coef[k], np.nan)
        coef = (coef[:k] + r * coef[:k][::-1]) / ((1 - r) * (1 + r))
    return pacf


def start_up(pacf: Array, diff: int, centre: Array, opening: Array) -> Array:
    """Predictions for the p rows after the first ``diff`` of ``opening``, by orders 0..p-1.

    They are also put into ``opening`` at its holes. ``centre`` is that of the differences.
    """
    undo = -difference_polynomial(diff)[:0:-1]
    predictions, changes = np.empty_like(pacf), np.empty_like(pacf)
    for k, coef in zip(range(len(pacf)), nested_coefficients(pacf), strict=False):
        base, row = undo @ opening[k : k + diff] + centre, opening[k + diff]
        predictions[k] = base + dot(coef, changes[:k][::-1])
        np.copyto(row, predictions[k], where=np.isnan(row))
        changes[k] = row - base
    return predictions
