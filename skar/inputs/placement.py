"""Where new rows lie among the known ones, and the one series that the two make together."""

from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, full_nan
from skar.exceptions import collected_warnings, warn_of_input
from skar.inputs.known_rows import KnownRows, find_breaks, tolerance_for
from skar.inputs.roles.calendar import require_dates
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.row_identity import are_known_rows, begins_with_training, sign_of_a_gap
from skar.inputs.time.clock import FUTURE_ADVICE, Clock, Located
from skar.inputs.time.index import TimeIndex


class Aligned(NamedTuple):
    """A series from the first new row to the last, and its past. NaN is an unknown value."""

    past_y: Array  # (past rows,) the series up to the first new row
    past_regressors: Array  # (past rows, n_regressors)
    y: Array  # (steps,) the series from the first new row to the last, with any gaps
    regressors: Array  # (steps, n_regressors)
    rows: Array | slice  # the position in `y` of each new row


class Future(NamedTuple):
    """The rows that `forecast` is asked for."""

    regressors: Array  # (steps, n_regressors)
    offsets: Array  # (steps,) from the end of the known rows; 0 is the row right after them
    # The rows' own labels, if they have some that the clock accepts.
    labels: TimeIndex | None = None


def place(known: KnownRows, X: Predictors) -> Located:
    """Where the new rows X lie among the known ones.

    Their labels decide. Without labels, rows that begin with the training X are the training rows,
    and any others follow the known rows directly.
    """
    located = locate(known, X)
    if located is None:
        rows = np.arange(len(X.regressors))
        n_known = begins_with_training(known, X)
        if n_known == 0:
            if known.is_dated_by_y:
                _warn_of_lost_dates(known, X)
            return Located(rows)
        offsets = rows - known.n_rows
        if n_known == known.n_rows:
            return Located(offsets)
        # The rows after the training X may or may not be those that `update` added.
        return Located(offsets, matches=np.where(rows < n_known, offsets, 0))
    offsets, matches = located
    if matches is None:
        are_unseen = offsets[-1] < -known.n_rows
    else:
        are_unseen = offsets[-1] < 0 and not matches.any()
    if are_unseen and not known.n_dropped:
        _warn_of_earlier_rows("They are predicted from what lies before them.")
    return located


def _warn_of_lost_dates(known: KnownRows, X: Predictors) -> None:
    if sign := sign_of_a_gap(known, X):
        warn_of_input(
            "X has no dates, though y had them in fit, so these rows are taken to follow the known "
            f"ones directly. But {sign}. If a pipeline has dropped the dates, call its "
            "set_output(transform='pandas') and refit. Or pass the rows before these as history=.",
        )


def warn_of_dropped_past(known: KnownRows, located: Located, n_past: int, n_needed: int) -> None:
    """Warn if new rows lack some of their past only because ``max_history`` dropped it."""
    if known.n_dropped and located.offsets[0] > -known.n_rows and n_past < n_needed:
        warn_of_input(
            "By their labels these rows lie among the older ones, which the model has not kept, so "
            "the first of them are predicted without their past. Pass that as history=, or raise "
            "max_history.",
        )


def place_after(history: KnownRows, X: Predictors) -> Located:
    """Where the new rows X lie after ``history``: directly, unless labels say otherwise."""
    located = locate(history, X)
    following = Located(np.arange(len(X.regressors)))
    if located is None or history.clock is None or X.labels is None:
        return following
    gap = int(located.offsets[0])
    if gap > 0 and history.starts_at_zero:
        warn_of_input(
            f"By their index the rows start {gap} steps after history ends, but the index of "
            "history may be a default one, so they are taken to follow it directly. If steps lie "
            "between them, give history a NaN for each. If not, pass its bare values.",
        )
        return following
    if gap > 0:
        warn_of_input(
            f"By their labels the rows start {gap} steps after history ends, and those steps are "
            "taken as missing. To have the rows follow history directly, pass its bare values.",
        )
    elif located.offsets[-1] < -history.n_rows:
        warn_of_input(
            "By their labels the rows come before history, so they are predicted without it. Pass "
            "the values that precede them.",
        )
    return located


def merge_rows(known: KnownRows, X: Predictors, y: Array, revise: bool) -> tuple[KnownRows, int]:
    """`KnownRows.merged` with the rows of an `update`."""
    offsets, labels = place_revision(known, X) if revise else place_update(known, X)
    merged, n_same = known.merged(X, y, offsets, labels)
    if revise:
        _warn_of_revised_lags(merged, X, len(known.y) + offsets)
    return merged, n_same


def _warn_of_revised_lags(merged: KnownRows, X: Predictors, rows: Array) -> None:
    """Warn if a table of lags, at these ``rows``, shows other values than the series now has."""
    first = 0 if merged.breaks is None else merged.n_fitted - merged.n_dropped
    for lag in X.lagged.keys() - {0}:
        is_inside = rows - lag >= first
        misfit = np.abs(X.lagged[lag][is_inside] - merged.y[rows[is_inside] - lag])
        if (misfit > tolerance_for(merged.y)).any():
            warn_of_input(
                "The lags of these rows differ from the known values, and a lag revises nothing. "
                "Pass a row with the right y for each time that has changed."
            )


def place_update(known: KnownRows, X: Predictors) -> tuple[Array, TimeIndex | None]:
    """The offsets of rows to append, and their labels if the clock is to take them."""
    located = locate(known, X, warn=False)
    if located is not None and located.offsets[0] >= 0:
        is_shifted = known.label_shift and not X.is_labelled_as_y
        return located.offsets, None if is_shifted else X.labels
    if located is not None and X.labels is not None:
        if not X.labels.is_numeric:
            raise ValueError(
                "update appends observations, but by their dates these rows start "
                f"{-located.offsets[0]} steps before the end of the known ones. Pass only the new "
                "rows, or revise=True to replace the known ones."
            )
        warn_of_input(
            "By their index and their values, some of these rows are known already. They are "
            "appended as new observations all the same. Pass only the new rows, or their bare "
            "values if they are all new, or revise=True to replace the known ones.",
        )
    return np.arange(len(X.regressors)), None


def place_revision(known: KnownRows, X: Predictors) -> tuple[Array, TimeIndex | None]:
    """`place_update` for rows that may lie among the known ones. Their labels alone place them."""
    clock = known.clock
    labels = X.labels
    if clock is None or labels is None or not clock.understands(labels):
        lacking = "fit had" if clock is None else "these rows have"
        raise ValueError(
            f"revise=True needs labels that place the rows, and {lacking} none. Give the rows of "
            "both fit and update an index or a column of dates, or a numbered index. A pipeline "
            "keeps them with set_output(transform='pandas')."
        )
    located = locate(known, X, warn=False) if labels.may_be_default else clock.locate(labels)
    if labels.may_be_default and (located is None or located.offsets[-1] < -1):
        raise ValueError(
            "The index of these rows starts at 0, as a default one does, so it cannot say which "
            "rows to revise. Give them the labels that they have in the series."
        )
    if located is None or (located.matches is not None and located.offsets[0] < 0):
        raise ValueError(
            f"Some of the rows from {labels.text(0)} lie between the known ones, whose time step "
            f"is {clock.describe()}. Only a row that is there can be revised. Give each absent "
            "row a NaN in fit and update, as pandas' asfreq does, or fit again."
        )
    is_shifted = known.label_shift and not X.is_labelled_as_y
    offsets = located.offsets
    if is_shifted and not labels.may_be_default:  # `locate` has shifted the others
        offsets = offsets + known.label_shift
    if offsets[0] < -len(known.y):
        reason = "comes before the first known row. Fit again with it"
        if known.n_dropped:
            reason = (
                f"is older than the {len(known.y)} rows that the model has kept. Leave it out, or "
                "fit again with a larger max_history"
            )
        raise ValueError(f"The row at {labels.text(0)} cannot be revised, as it {reason}.")
    return offsets, None if is_shifted else labels


def idle_regressors(roles: ColumnRoles, n: int) -> Array:
    """Zeros for n rows of regressors that have no effect.

    The calendar and the static columns stay NaN, to be filled in later.
    """
    regressors = full_nan(n, roles.n_regressors)
    if roles.regressors:
        regressors[:, np.isin(roles.sources, roles.varying)] = 0
    return regressors


def read_future(
    roles: ColumnRoles,
    known: KnownRows,
    X: Any,
    steps: int,
    needs_regressors: bool,
    estimator_name: str,
) -> Future:
    """The next ``steps`` rows, with the regressors in X."""
    if X is not None:
        future = _given_future(roles, known, X, steps, estimator_name)
    elif needs_regressors and roles.varying:
        raise ValueError(
            f"This model has the regressors {[roles.label(i) for i in roles.varying]}. Pass their "
            f"next {steps} rows: forecast({steps}, X=...)."
        )
    else:
        future = Future(idle_regressors(roles, steps), np.arange(steps))
    if roles.calendar and future.labels is None:
        check_next_dates(roles.calendar, known.clock)
    return future


def check_next_dates(calendar: tuple[str, ...], clock: Clock | None) -> None:
    """Raise or warn if the clock cannot tell the dates of a forecast with ``calendar=``."""
    require_dates(calendar, None if clock is None else clock.labels, "history")
    assert clock is not None
    remedy = "Pass the dates of the steps, as the index or a column of X."
    if clock.grid is None:
        raise ValueError(
            f"calendar= needs the next dates, and the known ones are not evenly spaced. {remedy}"
        )
    if not clock.is_even and not clock.grid.is_business:
        warn_of_input(
            "Rows are absent among the known dates, but calendar= takes the forecast to go on in "
            f"steps of {clock.grid.describe(clock.labels)}, with none absent. {remedy}",
        )


def _given_future(
    roles: ColumnRoles, known: KnownRows, X: Any, steps: int, estimator_name: str
) -> Future:
    following = np.arange(steps)
    if not (roles.regressors or roles.calendar):
        raise ValueError(
            "X holds future regressors, and this model has none. To forecast after other values "
            "of the series, pass them as history=."
        )
    array = roles.read_columns(X)
    if len(array.values) != steps:
        raise ValueError(f"X must have a row per step, {steps}; it has {len(array.values)}.")
    regressors = roles.future_regressors(array, estimator_name)
    labels = array.labels
    located = locate(known, Predictors({}, regressors, labels), warn=False, allow_holidays=True)
    if located is None or labels is None or known.clock is None:
        return Future(regressors, following)
    start = int(located.offsets[0])
    # Where the known rows are even, the next label is certain. Among uneven ones it is not.
    if start < 0 or (start > 0 and known.clock.is_even):
        where = f"starts at step {start + 1} of the forecast, not at step 1"
        if start < 0:
            where = f"starts {-start} steps before the end of the known rows"
        remedy = "Pass the rows right after the known ones, or use predict, which places any rows."
        if not labels.is_numeric:
            raise ValueError(f"By its dates, X {where}. {remedy}")
        warn_of_input(
            f"By its index, X {where}, but its rows are taken as the next {steps} steps. {remedy} "
            "If the index does not tell the time, pass bare values.",
        )
        return Future(regressors, following)
    return Future(regressors, located.offsets, None if known.label_shift else labels)


def warn_of_missing_regressors(roles: ColumnRoles, regressors: Array, what: str) -> None:
    """Warn that rows got NaN for a missing regressor. ``what`` is "rows" or "steps"."""
    is_missing = np.isnan(regressors)
    columns = np.unique(roles.sources[is_missing.any(axis=0)])
    n_rows = is_missing.any(axis=1).sum()
    if names := [roles.label(i) for i in columns.tolist() if i >= 0]:
        warn_of_input(
            f"X has missing values in {names}, which this model cannot take, so {n_rows} "
            f"of the {what} get NaN. Fill them in; a category can have a level such as 'unknown'. "
            "Or use a LagRegressor whose estimator takes missing values.",
        )


def warn_of_missing_levels(roles: ColumnRoles, regressors: Array) -> None:
    """Warn that rows of `predict` got NaN for a missing category.

    Missing numbers get no warning there, as they are usual at the start of a shifted column.
    """
    is_category = np.isin(roles.sources, list(roles.categories))
    warn_of_missing_regressors(roles, np.where(is_category, regressors, 0), "rows")


def time_step_of(known: KnownRows, offset: int) -> int:
    """The time step of the row at ``offset`` from the end of the known rows."""
    row = known.n_rows + offset
    if known.breaks is None:
        return row
    nearest = min(max(row, 0), len(known.y) - 1)
    return int(known.breaks.positions(len(known.y))[nearest]) + row - nearest


def time_step_by_label(known: KnownRows, label: TimeIndex | None) -> int | None:
    """The time step of the row with this one label, or None if the clock cannot tell."""
    if known.clock is None or label is None:
        return None
    try:
        with collected_warnings():  # the row may lie anywhere, so a gap is nothing to warn of
            located = known.clock.locate(label) if known.clock.understands(label) else None
    except ValueError:
        return None
    return None if located is None else time_step_of(known, int(located.offsets[0]))


def start_by_labels(known: KnownRows, history: KnownRows, X: Predictors | None) -> int | None:
    """The time step at which ``history`` begins, if its labels or those of the next rows tell."""
    if history.clock is not None and not history.starts_at_zero:  # which may be a default index
        step = time_step_by_label(known, history.clock.labels_before(1))
        if step is not None:
            return step + 1 - len(history.y)
    if X is None or X.labels is None or X.labels.is_numeric:
        return None
    step = time_step_by_label(known, X.labels[:1])
    return None if step is None else step - len(history.y)


def locate(
    known: KnownRows, X: Predictors, *, warn: bool = True, allow_holidays: bool = False
) -> Located | None:
    """Where the labels put the rows, or None if they do not say."""
    clock = known.clock
    labels = X.labels
    if clock is None or labels is None or not clock.understands(labels):
        return None
    located = clock.locate(labels, allow_holidays=allow_holidays)
    if located is not None and known.label_shift and not X.is_labelled_as_y:
        located = Located(located.offsets + known.label_shift)
    if not labels.is_numeric:
        return located
    is_later = not labels.may_be_default and labels.values[0] > clock.labels.values[-1]
    if located is None:
        if is_later:
            warn_of_input(
                f"The index of the new rows, from {labels.text(0)}, does not keep to the step of "
                "the earlier rows, so they are taken to follow directly. To say so, pass bare "
                "values. To place them by their index, give both the same step.",
            )
        return None
    if is_later or (located.offsets[0] >= 0 and not labels.may_be_default):
        return located
    offsets = located.offsets if located.matches is None else located.matches
    new_rows = np.flatnonzero((offsets < 0) & (offsets >= -len(known.y)))
    if len(new_rows):
        if are_known_rows(known, X, new_rows, offsets[new_rows] + len(known.y), warn):
            return located
        # Labels that are left over from a default index say nothing, but these were set.
        if not labels.may_be_default and (offsets[-1] >= 0 or not known.starts_at_zero):
            warn_of_input(
                f"These rows bear the labels of known rows, from {labels.text(0)}, but other "
                "values, so they are taken to follow the known rows. If they do, say so with "
                "reset_index(drop=True). If they are revised values, pass them to update with "
                "revise=True, or pass the values before them as history=.",
            )
        return None
    if known.n_dropped and not labels.may_be_default and offsets[0] >= -known.n_rows:
        return located  # the values that could tell otherwise have been dropped
    if warn and not labels.may_be_default and not known.n_dropped:
        _warn_of_earlier_rows(
            "An integer index may be a leftover, so they are taken to follow the training data. If "
            "they do, say so with reset_index(drop=True)."
        )
    return None


def align(
    known: KnownRows, X: Predictors, located: Located, *, trust_known: bool = False
) -> Aligned:
    """Join the known rows and the new ones. Where X shows a value, that counts.

    A table of lags brings its own past. If the known rows disagree with it they are set aside,
    unless ``trust_known``.
    """
    offsets = located.offsets
    n_kept = len(known.y)
    depth = max(X.lagged, default=0)
    start = n_kept + int(offsets[0])
    rows = offsets - offsets[0]
    past_y, past_regressors = known.series(max(start, 0))
    if start > n_kept:
        past_y = _with_gap(past_y, start - n_kept)
        past_regressors = _with_gap(past_regressors, start - n_kept)
    # For each step from the first new row to the last, the known row that it is, or else -1.
    sources = np.arange(rows[-1] + 1) + start
    if located.matches is not None:
        sources[:] = -1
        sources[rows] = np.where(located.matches < 0, located.matches + n_kept, -1)
    if depth:
        tolerance = tolerance_for(known.y)
        is_break = find_breaks(X.lagged, tolerance)
        is_break[1:] &= np.diff(rows) == 1  # the labels have made room for the others
        if is_break.any():
            rows = rows + np.cumsum(is_break) * (depth + 1)
            sources = np.full(rows[-1] + 1, -1)
    if rows[-1] + 1 == len(rows):
        if 0 in X.lagged:
            y = X.lagged[0]
        else:
            y = full_nan(len(rows)) if X.lagged else _take(known.y, sources)
        regressors = X.regressors
    else:
        y = _take(known.y, sources)
        regressors = _take(known.regressors, sources)
        regressors[rows] = X.regressors
        if X.lagged:
            y[rows] = X.lagged.get(0, np.nan)
    new_rows = slice(None) if len(y) == len(rows) else rows
    aligned = Aligned(past_y, past_regressors, y, regressors, new_rows)
    return _with_own_lags(aligned, X.lagged, rows, tolerance, trust_known) if depth else aligned


def _with_own_lags(
    aligned: Aligned, lagged: dict[int, Array], rows: Array, tolerance: float, trust_known: bool
) -> Aligned:
    """Fill in the series and its past from the lag columns of the new rows."""
    depth = max(lagged)
    own = full_nan(depth + len(aligned.y))
    for lag, column in reversed(lagged.items()):
        is_present = ~np.isnan(column)
        own[rows[is_present] + depth - lag] = column[is_present]
    y = np.where(np.isnan(own[depth:]), aligned.y, own[depth:])
    own_past = own[:depth]
    if np.isnan(own_past).all():
        return aligned._replace(y=y)
    past_y = _at_least(aligned.past_y, depth)
    past_regressors = _at_least(aligned.past_regressors, depth)
    recent = past_y[-depth:]
    differs = np.abs(own_past - recent) > tolerance
    # Only the first row decides, as the later ones must not bear on its prediction.
    if not differs[: depth - max(min(lagged), 1) + 1].any():
        is_own = np.isnan(recent) | (differs & (not trust_known))
        past_y = np.append(past_y[:-depth], np.where(is_own, own_past, recent))
    elif not trust_known:
        past_y = own_past
        past_regressors = full_nan(depth, past_regressors.shape[1])
    return aligned._replace(past_y=past_y, past_regressors=past_regressors, y=y)


def _take(values: Array, rows: Array) -> Array:
    """The given rows of ``values``, with NaN for any row that lies outside it."""
    result = full_nan(len(rows), *values.shape[1:])
    exists = (rows >= 0) & (rows < len(values))
    result[exists] = values[rows[exists]]
    return result


def _with_gap(values: Array, gap: int) -> Array:
    return np.concatenate([values, full_nan(gap, *values.shape[1:])])


def _at_least(values: Array, n: int) -> Array:
    return np.concatenate([full_nan(max(n - len(values), 0), *values.shape[1:]), values])


def _warn_of_earlier_rows(assumption: str) -> None:
    warn_of_input(
        f"By their labels these rows come before rows that the model was trained on. {assumption} "
        f"{FUTURE_ADVICE}",
    )
