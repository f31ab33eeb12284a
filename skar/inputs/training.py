"""The arguments of `fit`, `score`, `update` and `history=`, read into records."""

import math
from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from skar.arrays import Array
from skar.exceptions import warn, warn_of_input
from skar.inputs.containers.reading import LabelledArray, check_series, is_from, read_array
from skar.inputs.known_rows import Breaks, KnownRows
from skar.inputs.placement import idle_regressors
from skar.inputs.resampled import warn_if_resampled
from skar.inputs.roles.calendar import are_dates, calendar_values, require_dates
from skar.inputs.roles.columns import (
    DEFAULT_ENCODING,
    ColumnRoles,
    Encoding,
    Predictors,
    single_series,
)
from skar.inputs.roles.vector import VectorRoles
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import PANEL_ADVICE


def read_training(
    X: Any, y: Any, observed: Any, encoding: Encoding = DEFAULT_ENCODING
) -> tuple[ColumnRoles, KnownRows]:
    """Read the X and y of `fit` into the role of each column, and the known rows."""
    if X is None:
        X = y
    array = read_array(X, categories=())
    require_dates(encoding.calendar, array.labels)
    target = None
    if y is not None and y is not X:
        target = read_target(y, array)
    if target is None and array.values.shape[1] != 1 and isinstance(observed, str):
        if y is not None:
            single_series(array)  # y is X, which has several columns
        raise ValueError(
            f"X has {array.values.shape[1]} columns of values, so which is the series? That "
            "requires y to be passed, but the target y is None. Call fit(X, y), or pass a single "
            f"column. For a model per column, use MultiSeriesARRegressor. {PANEL_ADVICE}"
        )
    if target is None:
        roles = ColumnRoles.learn(array, None, observed, encoding)
        predictors = roles.split(array)
        series = np.array(predictors.lagged[0])
        check_series(series, "The series")
        series_in_x: Array | None = series
        labels = array.labels
        shift = 0
    else:
        values = target.values[:, 0]
        check_series(values, "y")
        roles = ColumnRoles.learn(array, values, observed, encoding)
        predictors = roles.split(array)
        series = np.array(values)
        if array.labels is None and not array.is_flat:
            warn_if_resampled(series)
        series_in_x = _own_copy(predictors.latest, series)
        labels, shift = _joint_labels(predictors, target.labels, is_paired=0 in predictors.lagged)
    if shift and encoding.calendar:
        raise ValueError(
            "X and y have different dates, so calendar= could mean either. Give X those of y, with "
            "X.set_axis(y.index)."
        )
    library = array.library
    if library is None and target is not None:
        library = target.library
    breaks = Breaks.find(predictors.lagged, series)
    return roles, KnownRows(
        y=series,
        regressors=predictors.regressors,
        series_in_x=series_in_x,
        clock=Clock.of(labels, warn=breaks is None),
        library=library,
        n_fitted=len(series),
        breaks=breaks,
        label_shift=shift,
        is_dated_by_y=are_dates(labels) and not are_dates(array.labels),
        name=_series_name(array if target is None else target),
    )


def _series_name(array: LabelledArray) -> str | None:
    """The name of the only column of values, if it has one in words."""
    names = array.value_names or []
    if len(names) == 1 and isinstance(names[0], str):
        return str(names[0]) or None
    return None


def read_vector_training(X: Any, y: Any, observed: Any) -> tuple[VectorRoles, KnownRows]:
    """Read the X and y of a VAR, whose series are the columns of y, or else of X."""
    if X is None:
        X = y
    array = read_array(X, categories=())
    target = None if y is None or y is X else read_array(y, "y")
    if target is not None:
        _check_lengths(len(array.values), target)
    roles = VectorRoles.of_table(array, target, observed)
    predictors = roles.split(array)
    series = np.array(predictors.lagged[0] if target is None else target.values)
    for label, values in zip(roles.labels, series.T, strict=True):
        check_series(values, f"Series {label}")
    of_y = None if target is None else target.labels
    labels, shift = _joint_labels(predictors, of_y, is_paired=bool(roles.observed))
    return roles, KnownRows(
        y=series,
        regressors=predictors.regressors,
        series_in_x=_own_copy(predictors.latest, series),
        clock=Clock.of(labels),
        library=array.library or (None if target is None else target.library),
        n_fitted=len(series),
        label_shift=shift,
    )


def _own_copy(column: Array | None, series: Array) -> Array | None:
    """A copy of X's column of the series, or ``series`` itself if the two are equal."""
    if column is None:
        return None
    if np.array_equal(column, series, equal_nan=True):
        return series
    return column.copy()


def read_target(
    y: Any, X: LabelledArray | None = None, date_format: str | None = None
) -> LabelledArray:
    """Read y, which must go with the rows of X."""
    target = read_array(y, "y", date_format=date_format)
    swapped = "The arguments are fit(X, y): were they swapped?"
    single_series(target)
    if X is None:
        return target
    _check_lengths(len(X.values), target)
    if target.is_flat or target.date_column is not None:
        return target
    if X.is_flat:
        are_named_apart = X.library and target.library and X.names != target.names
        if are_named_apart and not np.array_equal(X.values, target.values, equal_nan=True):
            raise ValueError(
                f"X is a Series and y is a frame. {swapped} If not, pass y as a Series."
            )
    elif X.values.shape[1] > 1:
        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warn(message, DataConversionWarning)
    return target


def as_rows(X: Any, y: Any) -> tuple[Any, Any]:
    """Turn a single observation into an X and a y of one row. Other input is unchanged."""
    if isinstance(y, Real):
        y = [y]
        X = as_one_row(X)
    if isinstance(X, Real):
        X = [X]
    return X, y


def as_one_row(X: Any) -> Any:
    """Turn flat values, such as a row of a frame, into one row. Other input is unchanged."""
    if is_from(X, "pandas", "Series") and len(X) > 1:
        return X.to_frame().T.infer_objects()
    if X is not None and np.ndim(X) == 1 and len(X) > 1:
        return [list(X)]
    return X


def read_observations(
    roles: ColumnRoles, X: Any, y: Any, estimator_name: str, name: str = "X"
) -> tuple[Predictors, Array]:
    """Read new rows, and the series at each: from y, or else from X's own column."""
    if X is None:
        target = read_array(y, "y", date_format=roles.date_format)
        values = roles.values_of(target)
        if roles.regressors:
            raise ValueError(f"This model has regressors, so it needs {name} beside y.")
        lagged = {0: values} if 0 in roles.lags.values() else {}
        regressors = calendar_values(roles.calendar, target.labels, len(values))
        return Predictors(lagged, regressors, target.labels, is_labelled_as_y=True), values
    predictors = roles.read(X, estimator_name, name)
    if y is None:
        if 0 not in predictors.lagged:
            raise ValueError(f"{name} does not hold the series itself, so y is needed too.")
        return predictors, predictors.lagged[0]
    target = read_array(y, "y", date_format=roles.date_format)
    values = roles.values_of(target)
    _check_lengths(len(predictors.regressors), target)
    is_paired = 0 in predictors.lagged and np.allclose(predictors.lagged[0], values, equal_nan=True)
    labels, _ = _joint_labels(predictors, target.labels, is_paired=is_paired)
    return predictors._replace(labels=labels, is_labelled_as_y=labels is target.labels), values


def read_history(
    roles: ColumnRoles, known: KnownRows, history: Any, needs_regressors: bool, estimator_name: str
) -> KnownRows:
    """Read ``history``, which is values of y, rows like those of X, or a pair (X, y)."""
    if is_pair(history):
        X, y = history
    else:
        array = roles.read_columns(history, "history", min_rows=0)
        n_rows, n_columns = array.values.shape
        is_series_alone = n_columns == math.prod(roles.series_shape)
        if n_rows == 0 or (is_series_alone and not (needs_regressors and roles.varying)):
            values = roles.values_of(array) if n_rows else np.empty((0, *roles.series_shape))
            if array.categories and n_rows:
                values = read_array(history, "history").values[:, 0]  # which refuses text
            regressors = idle_regressors(roles, n_rows)
            return history_rows(known, Predictors({0: values}, regressors, array.labels), values)
        if is_series_alone:
            raise ValueError(
                "This model has regressors, so the history needs their values too. Pass "
                "history=(X_before, y_before), or rows with all the columns of X."
            )
        X = history
        y = None
    predictors, values = read_observations(roles, X, y, estimator_name, name="history")
    return history_rows(known, predictors, values)


def is_pair(history: Any) -> bool:
    """Whether ``history`` is (X, y), and not two values."""
    return isinstance(history, tuple) and len(history) == 2 and max(map(np.ndim, history)) > 0


def history_rows(known: KnownRows, X: Predictors, y: Array) -> KnownRows:
    """A history as rows that replace the ``known`` ones, on their grid if it fits that."""
    clock = Clock.of(X.labels) if known.clock is None else known.clock.regridded(X.labels)
    return KnownRows(
        y=y,
        regressors=X.regressors,
        series_in_x=X.latest,
        clock=clock,
        library=known.library,
        n_fitted=0,
        label_shift=known.label_shift,
        name=known.name,
    )


def _check_lengths(n: int, target: LabelledArray) -> None:
    if len(target.values) != n:
        raise ValueError(
            f"X has {n} rows and y has {len(target.values)}. They must have the same number of "
            "samples, a row per time step."
        )


def _joint_labels(
    X: Predictors, of_y: TimeIndex | None, *, is_paired: bool
) -> tuple[TimeIndex | None, int]:
    """The labels of the rows, and how many steps those of y lie after those of X.

    ``is_paired`` says that X holds y's own values, which proves that their rows go together.
    """
    of_x = X.labels
    if of_x is None:
        return of_y, 0
    if of_y is None:
        return of_x, 0
    if of_x.is_numeric != of_y.is_numeric:
        dates = of_y if of_x.is_numeric else of_x  # which say more than numbers
        return dates, 0
    is_lag_table = bool(X.lagged) and 0 not in X.lagged
    are_comparable = of_x.kind == of_y.kind or of_x.is_numeric
    if not are_comparable or np.array_equal(of_x.values, of_y.values):
        labels = of_y if is_lag_table else of_x
        return labels, 0
    shift = _shift(of_x.values, of_y.values)
    if is_lag_table:
        return of_y, shift
    if is_paired and of_x.is_numeric:
        return of_x, 0
    warn_of_input(
        f"X and y have different labels: X runs from {of_x.text(0)} to {of_x.text(-1)}, and y from "
        f"{of_y.text(0)} to {of_y.text(-1)}. Their rows are paired by position all the same. To "
        "pair them by label, use X.align(y, join='inner', axis=0). If they are meant to differ, as "
        "for a lagged regressor, say so with X.set_axis(y.index).",
    )
    if shift and not X.lagged:
        return of_y, shift
    return of_x, 0


def _shift(of_x: Array, of_y: Array) -> int:
    """The k for which each label of y is the label of X k rows later; 0 if there is none."""
    for sign, earlier, later in ((1, of_x, of_y), (-1, of_y, of_x)):
        k = int(np.searchsorted(earlier, later[0]))
        if 0 < k < len(earlier) and np.array_equal(earlier[k:], later[:-k]):
            return sign * k
    return 0
