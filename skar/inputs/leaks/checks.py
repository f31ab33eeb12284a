"""Refuse or warn of regressors that are made from y: from its own row, or from its recent past.

The tests of the regressors are in `functions_of_y` and `linear_evidence`. This module weighs their
findings, and says what is wrong.
"""

from collections.abc import Sequence

import numpy as np

from skar.arrays import Array, observed_span
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.inputs.leaks.functions_of_y import (
    curves_and_staircases,
    group_means,
    lag_of_monotone_function,
    partial_copies,
)
from skar.inputs.leaks.linear_evidence import (
    follows_own_past,
    has_a_period,
    linear_evidence,
    nearest_lag,
)

# A relation that gives the answer away shows in a few hundred rows, so only the last are examined.
_ROWS = 240
_ROWS_FOR_DISTANT_LAGS = 1200
# A staircase with more steps than this is a rounded copy of y.
_MOST_BINS = 20

_EXPLICIT = (
    "Passing observed= yourself skips this check. It asserts that every column which it does not "
    "name is known before its row's y is, and the scores are worthless if that is untrue."
)


def check_regressors(
    regressors: Array, y: Array, names: Sequence[str], positions: Sequence[int], has_series: bool
) -> None:
    """Refuse a regressor that is a function of the same row's y, and warn of one that may be."""
    long_regressors, long_y, usable = _recent_rows(regressors, y)
    if len(usable) == 0:
        return
    recent = long_regressors[-_ROWS:]
    y = long_y[-_ROWS:]

    def name(i: int) -> str:
        return repr(names[usable[i]])

    curves, cut_from_y = curves_and_staircases(recent, y)
    copies = partial_copies(recent, y)
    # A curve with far fewer values than y is a set of bins, and only gets a warning.
    coarse = [
        i for i in curves if len(np.unique(long_regressors[:, i])) < len(np.unique(long_y)) / 4
    ]
    cut_from_y += coarse
    exact = [i for i in curves if i not in coarse]
    if not has_series:
        # A copy that was rounded, clipped or imputed may be meant as the series.
        exact = [i for i in exact if i not in copies]
    if exact:
        raise ValueError(
            f"Column {name(exact[0])} of X is a function of the same row's y, so it would leak the "
            "answer into each prediction. Drop it, or give it the same transform as y. For a model "
            "of log(y), leave X and y as they are and set box_cox=0 in ARRegressor or "
            "ARMARegressor. Other models take make_pipeline(FunctionTransformer(np.log), model), "
            "which also works inside a TransformedTargetRegressor. No observed= makes such a "
            "column safe as a regressor."
        )
    evidence = linear_evidence(recent, y, long_regressors, long_y)
    rounded = [i for i in cut_from_y if len(np.unique(recent[:, i])) > _MOST_BINS]
    if near := [*copies, *evidence.noisy_copies, *rounded]:
        _warn_of_copy(name(near[0]), positions[usable[near[0]]], has_series)
        return
    derived = [*cut_from_y, *group_means(recent, y), *_of_changes(recent, y)]
    if not evidence.leaking_columns:
        derived += evidence.filters
    if derived:
        _warn_of_derived(name(derived[0]))
    elif evidence.leaking_columns:
        _warn_of_leaking_columns([name(i) for i in evidence.leaking_columns], has_series)
    elif not has_series:
        lags = evidence.lag_copies or _distant_copies(long_regressors, long_y)
        if lags:
            i = min(lags, key=lags.__getitem__)
            _warn_of_lag(name(i), positions[usable[i]], lags[i])


def check_category(column: Coded, y: Array, name: str) -> None:
    """Warn of a category that is cut from the same row's y, or from its change."""
    stop = observed_span(y).stop
    rows = slice(max(stop - _ROWS, 0), stop)
    column = column[rows]
    y = y[rows]
    for key in (y, np.diff(y, prepend=np.nan)):
        # In the order of their means, bins rise with what they were cut from.
        is_known = (column.codes >= 0) & ~np.isnan(key)
        codes = column.codes[is_known]
        n_levels = len(column.levels)
        counts = np.maximum(np.bincount(codes, minlength=n_levels), 1)
        means = np.bincount(codes, key[is_known], n_levels) / counts
        ranks = column.by_row(means.argsort().argsort())
        if np.count_nonzero(np.bincount(codes)) > len(codes) / 3 or has_a_period(ranks):
            return  # so few rows of each level, or so regular a series, may sort by chance
        if any(curves_and_staircases(ranks[:, None], key)):
            _warn_of_derived(repr(name))


def lags_of_regressors(regressors: Array, y: Array) -> dict[int, int]:
    """For each regressor that is computed from y's past, the smallest lag that it uses."""
    found: dict[int, int] = {}
    if y.ndim > 1:
        for series in y.T:
            for i, nearest in lags_of_regressors(regressors, series).items():
                found[i] = min(found.get(i, nearest), nearest)
        return found
    regressors, y, usable = _recent_rows(regressors, y)
    if len(y) < 12:
        return found
    for i, column in zip(usable.tolist(), regressors.T, strict=True):
        lag = nearest_lag(column, y)
        if lag is None or follows_own_past(column):
            lag = _lag_of_picks(column, y) or _lag_in_other_units(column, y)
        if lag is not None:
            found[i] = lag
    return found


def warn_of_horizon(lags: dict[int, int], names: Sequence[str], horizon: int) -> None:
    """Warn if a prediction ``horizon`` steps ahead would use values of y that are not yet known."""
    for i, lag in lags.items():
        if lag < horizon:
            warn_of_input(
                f"Column {names[i]!r} of X is computed from y up to {lag} rows before its own. It "
                f"is taken as known all the same, so predictions more than {lag} steps ahead use "
                f"values of y that would not be known yet, and leak. For {horizon} steps, compute "
                f"it from y.shift({horizon}), or drop it and raise the order.",
            )


def _recent_rows(regressors: Array, y: Array) -> tuple[Array, Array, Array]:
    """The last rows up to y's last value: the usable regressors, y, and their positions.

    A regressor is usable unless it is mostly missing.
    """
    stop = observed_span(y).stop
    start = max(stop - _ROWS_FOR_DISTANT_LAGS, 0)
    regressors = regressors[start:stop]
    y = y[start:stop]
    n_missing = np.isnan(regressors[-_ROWS:]).sum(axis=0)
    usable = np.flatnonzero(n_missing <= 0.7 * min(len(y), _ROWS))
    if len(usable) < regressors.shape[1]:
        regressors = regressors[:, usable]
    return regressors, y, usable


def _of_changes(regressors: Array, y: Array) -> list[int]:
    """The columns that are functions of y's change from the row before, or of its growth."""
    keys = [y[1:] - y[:-1]]
    if np.fmin.reduce(y) > 0:
        keys.append(y[1:] / y[:-1])
    found = []
    for key in keys:
        curves, staircases = curves_and_staircases(regressors[1:], key)
        found += staircases
        found += [i for i in curves if not follows_own_past(regressors[:, i])]
    return found


def _distant_copies(regressors: Array, y: Array) -> dict[int, int]:
    """The columns that are exactly y at some lag."""
    found: dict[int, int] = {}
    # Each earlier y that equals a column's last value suggests a lag. The nearest are tried.
    rows, columns = np.nonzero(y[:-1, None] == regressors[-1])
    for i in np.unique(columns).tolist():
        lags = len(y) - 1 - rows[columns == i]
        for lag in lags[::-1][:20].tolist():
            differences = np.abs(regressors[lag:, i] - y[:-lag])
            n_equal = np.count_nonzero(differences == 0)
            if n_equal >= 12 and not (differences > 0).any() and not follows_own_past(y):
                found.setdefault(i, lag)
    return found


def _lag_of_picks(column: Array, y: Array) -> int | None:
    """The nearest lag of y that a column picks values from, as a rolling maximum or median does."""
    if np.isin(column[-50:], y).mean() < 0.3:
        return None
    if len(np.unique(y)) < len(y) / 4:
        return None  # so few values would agree by chance
    changes = np.flatnonzero(np.abs(np.diff(column)) > 0) + 1
    if _follows_the_calendar(column, changes):
        return None  # small counts come at set hours, and so meet its values at a set lag
    lags = np.arange(1, min(len(y) // 3, 400))
    rows = changes[:, None] - lags
    is_picked = (y[np.maximum(rows, 0)] == column[changes, None]) & (rows >= 0)
    n_picks = is_picked.sum(axis=0)
    is_usual = n_picks >= max(4, len(changes) / 15, 5 * np.median(n_picks))
    if not is_usual.any():
        return None
    return int(lags[is_usual.argmax()])


def _lag_in_other_units(column: Array, y: Array) -> int | None:
    """The nearest lag of y that a column uses, where a monotone function lies between the two.

    The column may be any such function of one lag, or of a mean of recent values. It may also be a
    weighted sum of the logarithms or the roots of y, or a ratio of its values or a growth rate.
    """
    if has_a_period(column):
        return None
    lag = lag_of_monotone_function(column, y)
    if lag is not None or follows_own_past(column) or np.nanmin(y) < 0:
        return lag
    logs = _logarithms(y)
    pairs = [(column, np.log1p(y)), (column, np.sqrt(y)), (column, logs)]
    pairs += [(_logarithms(column), logs), (_logarithms(1 + column), logs)]
    return next(filter(None, (nearest_lag(*pair) for pair in pairs)), None)


def _logarithms(values: Array) -> Array:
    """The logarithm of each positive value, and NaN for the others."""
    return np.asarray(np.log(np.where(values > 0, values, np.nan)))


def _follows_the_calendar(column: Array, changes: Array) -> bool:
    """Whether a column cycles through a few values, or changes at regular times."""
    if len(np.unique(column[changes])) <= max(len(changes) / 4, 2) or has_a_period(column):
        return True
    waits = np.diff(changes)
    return bool(waits.min() > 1 and np.ptp(waits) <= waits.min() / 10)


def _warn_of_derived(name: str) -> None:
    warn_of_input(
        f"Column {name} of X seems to be computed from y in its own row or a later one. It is used "
        "as a regressor all the same, so it leaks the answer into each prediction. Compute it from "
        f"earlier rows only, as with y.shift(1), or drop it. {_EXPLICIT}",
    )


def _warn_of_copy(name: str, position: int, has_series: bool) -> None:
    remedy = "Drop it, or compute it from earlier rows only, as with y.shift(1)."
    if not has_series:
        remedy = (
            "If it is the series, give X and y the same values, with NaN left in both, or pass "
            f"observed={{{position}: 0}}, which uses it for later rows only. Otherwise drop it."
        )
    warn_of_input(
        f"Column {name} of X is nearly the same row's y, but not exactly, as after rounding, "
        "clipping or imputing one of them. It is used as a regressor, not as the series, so it "
        f"leaks the answer into each prediction. {remedy}",
    )


def _warn_of_leaking_columns(names: list[str], has_series: bool) -> None:
    subject = f"Column {names[0]} of X gives"
    if len(names) > 1:
        subject = f"Columns {', '.join(names[:8])} of X together give"
    remedy = "compute it from earlier rows only, as with y.shift(1), or drop it."
    if not has_series:
        remedy = (
            "give X the series as a column of its own, with the same values as y, and keep that "
            "column out of steps such as PCA, with a ColumnTransformer."
        )
    warn_of_input(
        f"{subject} the same row's y almost exactly, and is used as a regressor all the same. If "
        f"y went into it, it leaks the answer into each prediction: {remedy} {_EXPLICIT}",
    )


def _warn_of_lag(name: str, position: int, lag: int) -> None:
    warn_of_input(
        f"Column {name} of X is y at lag {lag}, but no column is used as the series, so it counts "
        "as a regressor and the new rows are one long forecast. To predict each row from the "
        f"values up to {lag} steps before it, pass observed={{{position}: {lag}}}. To score such "
        f"predictions, you can also fit the series itself and use horizon={lag} in backtest or "
        "the selector.",
    )
