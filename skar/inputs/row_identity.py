"""Tell from their values whether new rows are rows that a model already knows.

Dates settle that by themselves. Integer labels may be left over from another frame, and bare
arrays have none.
"""

import math

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.known_rows import KnownRows
from skar.inputs.leaks.linear_evidence import has_a_period
from skar.inputs.roles.columns import Predictors

# Agreement counts as proof once it is this many times likelier than by chance.
_ODDS = 1e4
# The steps of this many last rows show how the series and the regressors go on.
_RECENT_ROWS = 1000
_FEWEST_STEPS = 30


def begins_with_training(known: KnownRows, X: Predictors) -> int:
    """How many of X's first rows repeat the known rows, or the fitted ones; else 0.

    They count only if they repeat all of those rows.
    """
    if known.series_in_x is None and X.regressors.shape[1] == 0:
        return 0
    for n in dict.fromkeys((known.n_rows, known.n_fitted)):
        if 0 < n <= len(X.regressors) and _begins_with(known, X, n):
            if known.series_in_x is None and _is_whole_cycles(X.regressors[:n]):
                warn_of_input(
                    "These rows begin with the whole training X, so they get the training rows' "
                    "fitted values. But that X is constant or repeats itself, so the rows after it "
                    "would look the same. To predict those, call forecast(), give X an index of "
                    "dates, or add the series to X.",
                )
            return n
    is_whole = len(X.regressors) == len(known.y) == known.n_rows
    if is_whole and _is_permuted(X.regressors, known.regressors):
        return len(known.y)
    return 0


def are_known_rows(
    known: KnownRows, X: Predictors, new_rows: Array, rows: Array, warn: bool
) -> bool:
    """Whether the values show that ``new_rows`` of X are the known ``rows``.

    The integer labels of X say that they are, but may be left over from another frame.
    """
    assert X.labels is not None
    new = _as_columns(X.latest, X.regressors, new_rows)
    old = _as_columns(known.series_in_x, known.regressors, rows)
    if new.shape[1] != old.shape[1] or new.shape[1] == 0:
        return False
    if np.isnan(new).all():
        # Under labels that were set, NaN hides known rows. Otherwise it asks for a forecast.
        return not X.labels.may_be_default
    recent = _as_columns(known.series_in_x, known.regressors, slice(-1000, None))
    agrees = _agrees(new, old, scale=recent)
    if not agrees.any() and len(rows) < len(known.y):
        return False
    stored = _as_columns(known.series_in_x, known.regressors, slice(None))
    is_whole = len(rows) == len(stored)
    is_default = X.labels.may_be_default
    if agrees.all():
        if is_whole and is_default:
            begins_with_training(known, X)  # which warns if later rows would look the same
        if is_whole or not is_default or not _recurs(old, stored):
            return True
        if warn:
            warn_of_input(
                "These rows have the labels and the values of the first training rows, but those "
                "values recur, so later rows could look the same. They are taken to follow the "
                "training data. To say where they lie, give both an index of dates, or pass "
                "history=.",
            )
        return False
    n_series = new.shape[1] - X.regressors.shape[1]
    for i in range(min(n_series, 5)):
        if _beats_chance(agrees[:, i], old[:, i], stored[:, i]):
            return True
    # Tools that inspect a model change one column of the training rows, and keep the others.
    if is_whole and _is_permuted(new[:, n_series:], old[:, n_series:]):
        return True
    if len(rows) < 3 or (is_default and not is_whole):
        return False
    # One unchanged column is proof, unless the same values also stand elsewhere in it.
    is_unchanged = agrees.all(axis=0) & ~np.isnan(old).all(axis=0)
    for i in np.flatnonzero(is_unchanged).tolist():
        if not _recurs(old[:, [i]], stored[:, [i]]) and not has_a_period(stored[:, i]):
            return True
    return False


def sign_of_a_gap(known: KnownRows, X: Predictors) -> str | None:
    """What shows that rows without labels do not follow the known ones, in words."""
    new = _as_columns(X.latest, X.regressors, slice(_RECENT_ROWS))
    old = _as_columns(known.series_in_x, known.regressors, slice(-_RECENT_ROWS, None))
    if new.shape[1] != old.shape[1] or len(old) < _FEWEST_STEPS:
        return None
    if X.latest is not None and known.series_in_x is not None:
        if _lie_among(X.latest[:3], known.series_in_x):
            return "their values are those of known rows"
        steps = np.abs(np.diff(old[:, 0]))
        largest = np.fmax.reduce(np.append(steps, np.abs(np.diff(new[:, 0]))))
        # A sparse series may jump further than it ever has, so its largest step says little.
        if np.mean(steps > 0) > 0.5 and abs(new[0, 0] - old[-1, 0]) > 2 * largest:
            return "the series would jump over twice as far as it does anywhere else"
    for column, first in zip(known.regressors[-_RECENT_ROWS:].T, X.regressors[0], strict=True):
        if abs(first - _next_value(column)) > 1e-4 * np.ptp(column):
            return "a regressor that keeps time does not go on from where it ended"
    return None


def _lie_among(values: Array, series: Array) -> bool:
    """Whether three consecutive values occur in a series that seldom repeats a value."""
    if len(values) < 3 or np.isnan(values).any() or len(np.unique(series)) < 0.9 * len(series):
        return False
    windows = np.lib.stride_tricks.sliding_window_view(series, len(values))
    return bool(_agrees(windows, values, series).all(axis=1).any())


def _next_value(column: Array) -> float:
    """The next value of a column that counts the rows or repeats a cycle; else NaN.

    The cycle must have come at least three times.
    """
    if not np.ptp(column) > 0:
        return np.nan
    for values, base in ((column, 0.0), (np.diff(column), column[-1])):
        is_repeat = np.abs(values[::-1] - values[-1]) <= 1e-9 * np.ptp(column)
        for period in np.flatnonzero(is_repeat[: len(values) // 3])[1:200].tolist():
            if np.allclose(values[period:], values[:-period], 0, 1e-9 * np.ptp(column)):
                return float(base + values[-period])
    return np.nan


def _as_columns(series: Array | None, regressors: Array, rows: Array | slice) -> Array:
    """Some rows of the series, if there is one, and of the regressors, as one table."""
    regressors = regressors[rows]
    if series is None:
        return regressors
    series = series[rows]
    series = series.reshape(len(series), -1)
    if regressors.shape[1] == 0:
        return series
    return np.hstack([series, regressors])


def _agrees(new: Array, old: Array, scale: Array) -> Array:
    """Whether each value is equal up to rounding, relative to the range of ``scale``.

    A transformer's `transform` and `fit_transform` may differ by that much.
    """
    low = np.fmin.reduce(scale, axis=0)
    high = np.fmax.reduce(scale, axis=0)
    tolerance = 1e-6 * (high - low) + 1e-14 * np.abs(high)
    return np.asarray((np.abs(new - old) <= tolerance) | (np.isnan(new) & np.isnan(old)))


def _all_agree(new: Array, old: Array) -> bool:
    return old.size == 0 or np.array_equal(new, old) or bool(_agrees(new, old, old).all())


def _begins_with(known: KnownRows, X: Predictors, n: int) -> bool:
    """Whether the first n rows of X agree with what is kept of the first n known rows."""
    n_kept = max(n - known.n_dropped, 0)
    opening_series, opening_regressors = known.opening or (None, None)
    for new, old, opening in (
        (X.latest, known.series_in_x, opening_series),
        (X.regressors, known.regressors, opening_regressors),
    ):
        if new is None or old is None:
            continue
        if not _all_agree(new[known.n_dropped : n], old[:n_kept]):
            return False
        if opening is not None and not _all_agree(new[: min(n, len(opening))], opening[:n]):
            return False
    return True


def _is_whole_cycles(values: Array) -> bool:
    """Whether ``values`` are whole copies of a shorter stretch."""
    n = len(values)
    divisors = set()
    for k in range(1, math.isqrt(n) + 1):
        if n % k == 0:
            divisors |= {k, n // k}
    for period in divisors - {n}:
        # One row is enough to rule out most periods.
        if np.allclose(values[period], values[0]) and _all_agree(values[period:], values[:-period]):
            return True
    return False


def _recurs(block: Array, stored: Array) -> bool:
    """Whether the rows of ``block`` occur at more than one place in ``stored``."""
    starts = np.arange(len(stored) - len(block) + 1)
    for t, row in enumerate(block[:200]):
        starts = starts[_agrees(stored[starts + t], row, stored).all(axis=1)]
        if len(starts) < 2:
            return False
    return True


def _is_permuted(new: Array, old: Array) -> bool:
    """Whether ``new`` is ``old`` with one column shuffled, in a way that chance cannot explain."""
    if old.size == 0:
        return False
    is_unchanged = _agrees(new, old, old).all(axis=0)
    if np.count_nonzero(~is_unchanged) != 1:
        return False
    changed = np.sort(old[:, ~is_unchanged], axis=0)
    if not _all_agree(np.sort(new[:, ~is_unchanged], axis=0), changed):
        return False
    is_varied = len(np.unique(changed)) > len(changed) / 2
    return is_varied or any(not has_a_period(column) for column in old.T[is_unchanged])


def _beats_chance(agrees: Array, old: Array, stored: Array) -> bool:
    """Whether the first rows agree with the known ones too well for chance.

    The later rows may differ, as where a user has changed them.
    """
    agrees = agrees & ~np.isnan(old)
    if not agrees.any():
        return False
    values = np.sort(stored[~np.isnan(stored)])
    n_equal = np.searchsorted(values, old, side="right") - np.searchsorted(values, old)
    # A value that occurs once is as likely to turn up again as any value is to be repeated.
    repeat_rate = (np.count_nonzero(np.diff(values) == 0) + 0.01) / len(values)
    chance = np.maximum(n_equal - 1, repeat_rate) / len(values)
    # Neighbouring values of a series are alike, so a run of one value counts once.
    chance[1:][old[1:] == old[:-1]] = 0.9
    # If these are the known rows, each is taken to be unchanged with probability 0.9.
    log_odds = np.cumsum(np.where(agrees, np.log(0.9 / chance), np.log(0.1)))
    return bool(log_odds.max() > np.log(_ODDS)) and not has_a_period(stored)
