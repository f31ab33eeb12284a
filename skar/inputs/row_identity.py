"""Tell from their values whether new rows are rows that a model already knows.

Dates settle that by themselves. Integer labels may be left over from another frame, and bare
arrays have none.
"""

import math

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import Predictors
from skar.inputs.roles.own_past import has_a_period

# Agreement counts as proof once it is this many times likelier than by chance.
_ODDS = 1e4


def begins_with_training(known: KnownRows, X: Predictors) -> int:
    """How many of the rows, from the first, are all the rows ever known or fitted; else 0."""
    if known.series_in_x is None and X.regressors.shape[1] == 0:
        return 0
    for n in dict.fromkeys((known.n_rows, known.n_fitted)):
        if 0 < n <= len(X.regressors) and _begins_with(known, X, n):
            if known.series_in_x is None and _is_whole_cycles(X.regressors[:n]):
                warn_of_input(
                    "identity",
                    "These rows begin with the whole training X, so they get the training rows' "
                    "fitted values. But that X is constant or repeats itself, so the rows after it "
                    "would look the same. To predict those, call forecast(), give X an index of "
                    "dates, or add the series to X.",
                )
            return n
    is_whole = len(X.regressors) == len(known.y) == known.n_rows
    return len(known.y) if is_whole and _is_permuted(X.regressors, known.regressors) else 0


def are_known_rows(
    known: KnownRows, X: Predictors, new_rows: Array, rows: Array, warn: bool
) -> bool:
    """Whether ``new_rows`` of X are the kept ``rows``, whose numbers they bear as labels."""
    assert X.labels is not None
    in_x = known.series_in_x
    new = _columns(None if X.latest is None else X.latest[new_rows], X.regressors[new_rows])
    old = _columns(None if in_x is None else in_x[rows], known.regressors[rows])
    if new.shape[1] != old.shape[1] or new.shape[1] == 0:
        return False
    if np.isnan(new).all():
        return not X.labels.may_be_default  # hidden rows, or else a forecast
    agrees = _agrees(
        new, old, _columns(None if in_x is None else in_x[-1000:], known.regressors[-1000:])
    )
    if not agrees.any() and len(rows) < len(known.y):
        return False
    stored = _columns(in_x, known.regressors)
    is_whole, is_default = len(rows) == len(stored), X.labels.may_be_default
    if agrees.all():
        if is_whole and is_default:
            begins_with_training(known, X)  # which warns if later rows would look the same
        if is_whole or not is_default or not _recurs(old, stored):
            return True
        if warn:
            warn_of_input(
                "identity",
                "These rows have the labels and the values of the first training rows, but those "
                "values recur, so later rows could look the same. They are taken to follow the "
                "training data. To say where they lie, give both an index of dates, or pass "
                "history=.",
            )
        return False
    n_series = new.shape[1] - X.regressors.shape[1]
    if any(_beats_chance(agrees[:, i], old[:, i], stored[:, i]) for i in range(min(n_series, 5))):
        return True
    # Tools that inspect a model change one column of the training rows, and keep the others.
    if is_whole and _is_permuted(new[:, n_series:], old[:, n_series:]):
        return True
    unchanged = np.flatnonzero(agrees.all(axis=0) & ~np.isnan(old).all(axis=0))
    can_tell = len(rows) >= 3 and (is_whole or not is_default)
    return can_tell and any(
        not _recurs(old[:, [i]], stored[:, [i]]) and not has_a_period(stored[:, i])
        for i in unchanged
    )


def _columns(series: Array | None, regressors: Array) -> Array:
    if series is None:
        return regressors
    series = series.reshape(len(series), -1)
    return np.hstack([series, regressors]) if regressors.shape[1] else series


def _agrees(new: Array, old: Array, scale: Array) -> Array:
    """Equal but for rounding, by which a transformer's `transform` and `fit_transform` differ."""
    low, high = np.fmin.reduce(scale, axis=0), np.fmax.reduce(scale, axis=0)
    tolerance = 1e-6 * (high - low) + 1e-14 * np.abs(high)
    return np.asarray((np.abs(new - old) <= tolerance) | (np.isnan(new) & np.isnan(old)))


def _same(new: Array, old: Array) -> bool:
    return old.size == 0 or np.array_equal(new, old) or bool(_agrees(new, old, old).all())


def _begins_with(known: KnownRows, X: Predictors, n: int) -> bool:
    n_kept = max(n - known.n_dropped, 0)
    openings = known.opening or (None, None)
    parts = zip(
        (X.latest, X.regressors), (known.series_in_x, known.regressors), openings, strict=True
    )
    return all(
        _same(new[known.n_dropped : n], old[:n_kept])
        and (opening is None or _same(new[: min(n, len(opening))], opening[:n]))
        for new, old, opening in parts
        if new is not None and old is not None
    )


def _is_whole_cycles(values: Array) -> bool:
    """Whether ``values`` are whole copies of a shorter stretch."""
    n = len(values)
    divisors = {d for k in range(1, math.isqrt(n) + 1) if n % k == 0 for d in (k, n // k)} - {n}
    return any(
        np.allclose(values[d], values[0]) and _same(values[d:], values[:-d]) for d in divisors
    )


def _recurs(block: Array, stored: Array) -> bool:
    """Whether the rows of ``block`` stand in more than one place in ``stored``."""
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
    if not _same(np.sort(new[:, ~is_unchanged], axis=0), changed):
        return False
    is_varied = len(np.unique(changed)) > len(changed) / 2
    return is_varied or any(not has_a_period(column) for column in old.T[is_unchanged])


def _beats_chance(agrees: Array, old: Array, stored: Array) -> bool:
    """Whether some first rows agree too well for chance, as where later values were changed."""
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
    log_odds = np.cumsum(np.where(agrees, np.log(0.9 / chance), np.log(0.1)))
    return bool(log_odds.max() > np.log(_ODDS)) and not has_a_period(stored)
