"""Forecast with, or update, the model at the end of pipelines and searches."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.validation import check_is_fitted

from skar.arguments import flag
from skar.arrays import Array
from skar.exceptions import warn_of_input, warns_once
from skar.inputs.containers.frames import as_columns, make_frame, with_column
from skar.inputs.containers.reading import as_floats, as_frame_or_series, is_from, numeric_columns
from skar.inputs.training import as_rows, is_pair
from skar.model_selection.wrappers import Unwrapped, is_of_skar

# Dummy values for the series. The far ones get past a step that clips.
_DUMMIES = (1.0, 2.0, 1e9, -1e9)


def for_last_step(parts: Unwrapped, options: dict[str, Any]) -> dict[str, Any]:
    """The options of `predict` or `forecast`. A history of rows is transformed, and y is not."""
    history = options.get("history")
    if history is None or not parts.steps:
        return options
    if is_pair(history):
        return options | {"history": (parts.transformed(history[0]), history[1])}
    n_columns = np.shape(history)[1] if np.ndim(history) == 2 else 0
    takes_one = getattr(parts.steps[0], "n_features_in_", 1) == 1
    if len(history) and (n_columns > 1 or (n_columns == 1 and takes_one)):
        rows = parts.transformed(_as_first_step_had(parts.steps[0], history))
        if n_columns > 1 or parts.series_positions():
            return options | {"history": (rows, None)}
    elif len(history) and takes_one:
        _warn_if_untransformed(parts, history)
    return options


@warns_once
def forecast(estimator: Any, steps: int, **options: Any) -> Any:
    """Forecast with a fitted model that may lie inside pipelines and searches.

    Parameters
    ----------
    estimator : fitted estimator
        One of skar's estimators, or a pipeline or a refitted search that ends in one.
    steps : int
        The number of future time steps to forecast.
    **options : dict
        The arguments of the model's own ``forecast``, such as ``X``, ``history`` or ``level``.
        ``X`` has the columns that `fit` had, of which the series may be left out. It passes
        through the earlier steps of a pipeline.

    Returns
    -------
    Forecast
        The forecasts, with their standard errors and intervals. They are in the units of the y that
        `fit` had. Without one, a pipeline models the series as its steps leave it.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import skar
    >>> y = skar.datasets.load_sunspots().data
    >>> pipeline = make_pipeline(StandardScaler(), skar.ARRegressor(2)).fit(y[:, None], y)
    >>> skar.forecast(pipeline, 3).mean.round()
    array([14., 32., 50.])
    """
    parts = _with_method(estimator, "forecast")
    _warn_of_learnt_units(parts)
    X = options.pop("X", None)
    if X is not None and not _drops_all_regressors(parts):
        options["X"] = _with_series_transformed(parts, X)
    return parts.model.forecast(steps, **for_last_step(parts, options))


@warns_once
def update(estimator: Any, X: Any, y: Any = None, *, revise: bool = False) -> Any:
    """Append new observations to a model inside pipelines and searches. Nothing is refitted.

    Parameters
    ----------
    estimator : fitted estimator
        One of skar's estimators, or a pipeline or a refitted search that ends in one.
    X : array-like of shape (m,) or (m, n_features), a number, or None
        The rows that follow the known ones, with the columns that `fit` had. The series may be
        left out if y is given.
    y : array-like of shape (m,), optional
        The new values of the series. They can be left out if X holds them.
    revise : bool, default=False
        Whether rows at known times may replace the known values, as for a correction, a late
        row or a repeated job. Their dates or index must place them. A NaN replaces nothing.

    Returns
    -------
    estimator
        The same estimator, whose forecasts now start after the new rows.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import skar
    >>> y = skar.datasets.load_sunspots().data
    >>> pipeline = make_pipeline(StandardScaler(), skar.NaiveForecaster()).fit(y[:, None], y)
    >>> skar.forecast(skar.update(pipeline, [12.0, 30.0]), 1).mean
    array([30.])
    """
    parts = _with_method(estimator, "update")
    if parts.steps and X is not None:
        X, y = as_rows(X, y)
        if y is None:
            changed = parts.transformed(_as_first_step_had(parts.steps[0], X))
        else:
            changed = _with_series_transformed(parts, X, y)
            _refuse_mixed_units(parts, X, changed, y)
        if revise:
            _warn_of_imputed(parts, X, changed)
        X = changed
    elif X is not None and y is not None and parts.is_of_one_family:
        X = _with_series(parts.model, *as_rows(X, y))
    # A subclass may have an update of its own that takes no such argument.
    parts.model.update(X, y, **({"revise": True} if flag("revise", revise) else {}))
    return estimator


def _with_method(estimator: Any, method: str) -> Unwrapped:
    """The parts of a fitted estimator, whose model must have this method."""
    parts = Unwrapped.after_fit(estimator, honours_predict=False)
    if not hasattr(parts.model, method):
        remedy = "Put an estimator that is not skar's inside a LagRegressor, which makes the lags."
        if any(map(is_of_skar, parts.model.get_params().values())):
            remedy = "Call its predict on rows whose series is NaN, which gives their forecasts."
        raise TypeError(f"{type(parts.model).__name__} has no {method} method. {remedy}")
    check_is_fitted(parts.model)
    return parts


def _drops_all_regressors(parts: Unwrapped) -> bool:
    """Whether the steps take further columns, and leave the model nothing but the series."""
    if not (parts.steps and parts.is_of_one_family):
        return False
    roles = parts.model._require_fit().roles
    has_others = getattr(parts.steps[0], "n_features_in_", 0) > roles.n_features
    return has_others and not (roles.regressors or roles.calendar)


def _values_as_given(parts: Unwrapped) -> Array | None:
    """The model's training values, if they are what the steps made, and in no units of a y."""
    if not (parts.steps and parts.is_own):
        return None
    fitted = parts.model._require_fit()
    columns = list(fitted.roles.observed.values())
    if not columns or not all(each.is_plain for each in columns):
        return None
    if parts.is_panel:
        return getattr(getattr(fitted, "rows", None), "y", None)
    values: Array = fitted.known.y[: fitted.known.n_fitted]
    return values


def _after_steps(parts: Unwrapped, values: Any) -> Array | None:
    """What steps that take a single column make of these values, if that is one column."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # a step may raise anything
        changed = parts.transformed(_as_first_step_had(parts.steps[0], values))
        (column,) = numeric_columns(changed).values()
        return column
    return None


def _learns(step: Any) -> bool:
    """Whether a step has attributes from its fit, beyond the columns that it saw."""
    learnt = {name for name in vars(step) if name.endswith("_")}
    return bool(learnt - {"n_features_in_", "feature_names_in_"})


def _warn_of_learnt_units(parts: Unwrapped) -> None:
    """Warn if a pipeline that was fitted without y forecasts in units that a step has learnt."""
    values = _values_as_given(parts)
    learners = [step for step in parts.steps if _learns(step)]
    if values is None or not learners:
        return
    probe = _after_steps(parts._replace(steps=learners), np.array(_DUMMIES[:2]))
    if probe is not None:
        is_rescaled = not np.allclose(probe, _DUMMIES[:2])
    else:  # the steps take other columns too, so the values themselves have to show it
        values = values[~np.isnan(values)]
        signs = [(values.mean(), values.std()), (values.min(), values.max())]
        has_sign = any(np.allclose(sign, (0, 1)) for sign in signs)
        is_rescaled = has_sign and not np.isin(values, (0, 1)).all()
    if is_rescaled:
        warn_of_input(
            "The pipeline was fitted without y, and a step has rescaled the series, so the "
            "forecasts are in that step's units, such as z-scores. For the series' own units, pass "
            "it as y too: fit(X, y)."
        )


def _warn_if_untransformed(parts: Unwrapped, history: Any) -> None:
    """Warn if bare values are nearer to the training values once they have passed the steps."""
    values = _values_as_given(parts)
    changed = None if values is None else _after_steps(parts, history)
    if values is None or changed is None or np.isnan(changed).all():
        return
    if _looks_untransformed(as_floats(history, "history"), changed, values):
        warn_of_input(
            "history is taken for values of the series as the model has it, after the pipeline's "
            "steps, but it looks like rows from before them. To have it pass through the steps, "
            "give it as a table of one column."
        )


def _refuse_mixed_units(parts: Unwrapped, X: Any, changed: Any, y: Any) -> None:
    """Raise if the model holds the series as the steps leave it, and y is from before them."""
    values = _values_as_given(parts)
    positions = parts.series_positions()
    if values is None or len(positions) != 1 or any(parts.model.observed_.values()):
        return
    y = as_floats(y, "y").ravel()
    after = numeric_columns(changed)[positions[0]]
    if len(y) != len(after) or not (np.abs(after - y) > 1e-5 * np.abs(y)).any():
        return
    is_in_x = any(np.array_equal(each, y, True) for each in numeric_columns(as_columns(X)).values())
    if is_in_x or _looks_untransformed(y, after, values):
        raise ValueError(
            "The model holds the series as the pipeline's steps leave it, as after a fit without "
            "y, and this y is in the units from before them. Pass the series in X, and leave y out."
        )


def _warn_of_imputed(parts: Unwrapped, X: Any, changed: Any) -> None:
    """Warn if the steps have filled in a missing value, which could then replace a known one."""
    X = _as_first_step_had(parts.steps[0], X)
    shown = numeric_columns(changed)
    is_filled = False
    for i, column in numeric_columns(X).items():
        if (is_missing := np.isnan(column)).any():
            made_from_it = _changed_by(parts, partial(_with_filled, X, i, column), len(column))
            is_filled |= any(not np.isnan(shown[j][is_missing]).any() for j in made_from_it or ())
    frame = as_frame_or_series(X)
    if frame is not None and len(shown) == np.shape(changed)[1]:  # any text has been encoded
        for name, dtype in frame.schema.items():
            if not dtype.is_numeric() and frame[name].null_count():
                is_filled |= not _is_dropped(parts, X, name)
    if is_filled:
        warn_of_input(
            "A step of the pipeline fills in the missing values of these rows, so with revise=True "
            "its guesses replace any known values there. Pass whole rows, or append those with a "
            "NaN without revise."
        )


def _with_filled(X: Any, i: int, column: Array, values: Array) -> Any:
    """X with ``values`` in the holes of its column i."""
    return with_column(X, i, np.where(np.isnan(column), values, column))


def _looks_untransformed(given: Array, changed: Array, training: Array) -> bool:
    """Whether ``given`` lies much farther from the training values than it does once changed."""
    usual = np.nanmedian(training)
    span = np.nanmax(training) - np.nanmin(training)
    return bool(abs(np.nanmedian(given) - usual) > abs(np.nanmedian(changed) - usual) + span)


def _as_first_step_had(step: Any, X: Any) -> Any:
    """Bare values of a single column get its name, which scikit-learn would miss."""
    X = as_columns(X)
    names = list(getattr(step, "feature_names_in_", ()))
    if len(names) == 1 and as_frame_or_series(X) is None and X.shape[1] == 1:
        return make_frame(X.astype(float), names, None, None)
    return X


def _with_series_transformed(parts: Unwrapped, X: Any, y: Any = None) -> Any:
    """X after the steps. They need a column of the series, so y or a dummy value fills it.

    Nothing records which of their columns that was. So dummy values are tried, and they must change
    nothing but the model's own columns of the series.
    """
    if not parts.steps:
        return X
    step = parts.steps[0]
    X = _as_first_step_had(step, X)
    own = set(parts.series_positions())
    if as_frame_or_series(X) is not None and hasattr(step, "feature_names_in_"):
        fills = _fills_by_name(parts, X, own)
    else:
        fills = _fills_by_position(step, X, len(own))
    if not fills:
        return parts.transformed(X)
    for fill in fills:
        changed = _changed_by(parts, fill, len(X))
        if changed is not None and changed <= own and (changed or len(fills) == 1):
            values = np.ones(len(X)) if y is None or not changed else _single_column(y, step, X)
            return parts.transformed(fill(values))
    raise _lacks_columns_error(step, X)


def _changed_by(parts: Unwrapped, fill: Callable[[Array], Any], n_rows: int) -> set[int] | None:
    """The columns after the steps that depend on what ``fill`` puts in; None if they refuse it."""
    found = []
    for value in _DUMMIES:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            found.append(numeric_columns(parts.transformed(fill(np.full(n_rows, value)))))
    if len(found) < 2:
        return None
    first, *others = found
    return {
        i for i in first for each in others if not np.array_equal(first[i], each.get(i, ()), True)
    }


def _fills_by_name(parts: Unwrapped, X: Any, own: set[int]) -> list[Callable[[Array], Any]]:
    """The way to complete a frame by values of the series. There is none if it lacks no column."""
    names = list(parts.steps[0].feature_names_in_)
    given = as_frame_or_series(X).columns
    absent = [name for name in names if name not in given]
    empty = [given[i] for i, column in numeric_columns(X).items() if np.isnan(column).all()]
    ones = dict.fromkeys(absent, np.ones(len(X)))

    def fill(filled: list[str], values: Array) -> Any:
        return _with_columns(X, ones | dict.fromkeys(filled, values), names)

    series = []
    for name in [*absent, *(name for name in empty if name in names)]:
        changed = _changed_by(parts, partial(fill, [name]), len(X))
        if changed and changed & own:
            series.append(name)
        elif name in absent and (
            changed != set() or not _is_dropped(parts, fill([], np.empty(0)), name)
        ):
            raise _lacks_columns_error(parts.steps[0], X)
    return [partial(fill, series)] if series or absent else []


def _is_dropped(parts: Unwrapped, X: Any, name: str) -> bool:
    """Whether the steps do without a column, or with one that no step could make sense of."""
    others = [nw.from_native(X).drop(name).to_native()]
    if is_from(X, "pandas", "DataFrame"):
        others.append(X.assign(**{name: [{} for _ in range(len(X))]}))
    for other in others:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            parts.transformed(other)
            return True
    return False


def _with_series(model: Any, X: Any, y: Any) -> Any:
    """X with y in the model's own columns of the series, if it lacks just those."""
    lags = model.observed_
    table = as_columns(X)
    values = as_floats(y, "y")
    lacks_series = np.shape(table)[1] + len(lags) == model.n_features_in_
    if not (lags and lacks_series) or any(lags.values()) or values.size != len(table) * len(lags):
        return X
    series = dict(zip(lags, values.reshape(len(table), -1).T, strict=True))
    names = list(getattr(model, "feature_names_in_", ()))
    if names and as_frame_or_series(table) is not None:
        return _with_columns(table, {names[i]: each for i, each in series.items()}, names)
    for position in sorted(series):
        table = np.insert(np.asarray(table, float), position, series[position], axis=1)
    return table


def _with_columns(X: Any, new: dict[str, Array], names: list[str]) -> Any:
    """A frame with further columns, and those that are among ``names`` in that order."""
    frame = as_frame_or_series(X)
    names = [name for name in names if name in new or name in frame.columns]
    if is_from(X, "pandas", "DataFrame"):
        return X.assign(**new)[names]
    columns = [nw.new_series(*each, backend=frame.implementation) for each in new.items()]
    return frame.with_columns(columns).select(names).to_native()


def _single_column(y: Any, step: Any, X: Any) -> Array:
    values = as_floats(y, "y").ravel()
    if len(values) != len(X):  # nothing says which of several series belongs in which column
        raise _lacks_columns_error(step, X)
    return values


def _fills_by_position(step: Any, X: Any, n_own: int) -> list[Callable[[Array], Any]]:
    """The ways to complete an array by values of the series. There are none if it is whole."""
    n_columns = np.shape(X)[1]
    n_absent = getattr(step, "n_features_in_", n_columns) - n_columns
    if n_absent <= 0:
        return []
    if n_absent > n_own:
        raise _lacks_columns_error(step, X)

    def inserted(at: int, values: Array) -> Array:
        array = np.asarray(X)
        return np.hstack([array[:, :at], np.tile(values[:, None], n_absent), array[:, at:]])

    return [partial(inserted, at) for at in range(n_columns + 1)]


def _lacks_columns_error(step: Any, X: Any) -> ValueError:
    wanted = list(getattr(step, "feature_names_in_", ())) or step.n_features_in_
    given = getattr(as_frame_or_series(X), "columns", None) or np.shape(X)[1]
    return ValueError(
        f"The pipeline was fitted to the columns {wanted}, and X has {given}. Only the series may "
        "be left out or be all NaN, and only if no other feature is made from it. Supply the "
        "others."
    )
