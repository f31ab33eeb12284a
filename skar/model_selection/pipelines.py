"""Reach through pipelines and searches to the model at their end, to forecast or update it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skar.arima.wide import MultiSeriesARRegressor
from skar.arrays import Array
from skar.base.estimator import SeriesRegressor
from skar.base.subclasses import overrides
from skar.exceptions import warns_once
from skar.inputs.containers.frames import as_columns, make_frame
from skar.inputs.containers.reading import as_floats, as_frame_or_series, is_from, numeric_columns
from skar.inputs.training import as_rows, is_pair
from skar.panels.estimator import PanelRegressor

# The estimators whose fitted model can be asked for forecasts from any origins.
OwnRegressor = SeriesRegressor | MultiSeriesARRegressor  # type: ignore[type-arg]


def last_step(estimator: Any) -> Any:
    """The estimator that ends a pipeline, or the estimator itself."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def earlier_steps(estimator: Any) -> list[Any]:
    """The transformers before the last step, in their order."""
    if not isinstance(estimator, Pipeline):
        return []
    found = []
    for _, step in estimator.steps[:-1]:
        found += [*earlier_steps(step), last_step(step)]
    found += earlier_steps(estimator[-1])
    return [step for step in found if step not in (None, "passthrough")]


def unwrapped(estimator: Any, *, is_fitted: bool = True) -> tuple[list[Any], Any]:
    """The transformers and the final estimator, within pipelines and searches."""
    steps = []
    while not (is_fitted and overrides(estimator, ["predict"])):
        if isinstance(estimator, Pipeline):
            steps += earlier_steps(estimator)
            estimator = last_step(estimator)
        elif is_fitted and hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif not is_fitted and _is_search(estimator) and estimator.estimator is not None:
            estimator = estimator.estimator
        else:
            break
    return steps, estimator


def final_estimator(estimator: Any) -> Any:
    """The estimator at the end of pipelines and searches that have not been fitted."""
    return unwrapped(estimator, is_fitted=False)[1]


def predicts_columns(estimator: Any) -> bool:
    """Whether y has a column for each of several series."""
    return bool(getattr(final_estimator(estimator), "_predicts_columns", False))


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit"))


def is_plain(estimator: Any, methods: Sequence[str]) -> bool:
    """Whether neither a pipeline nor its last step is a subclass that overrides these methods."""
    while isinstance(estimator, Pipeline) and type(estimator) is Pipeline:
        estimator = estimator[-1]
    return not isinstance(estimator, Pipeline) and not overrides(estimator, methods)


def fit_transform(step: Any, X: Any, y: Any) -> Any:
    """Fit a step and transform X, as a pipeline does."""
    if hasattr(step, "fit_transform"):
        return step.fit_transform(X, y)
    return step.fit(X, y).transform(X)


def transformed(steps: list[Any], X: Any) -> Any:
    """X after these fitted transformers."""
    if steps:
        X = as_columns(X)
    for step in steps:
        X = step.transform(X)
    return X


def transformed_history(steps: list[Any], history: Any) -> Any:
    """``history`` as the last step needs it. Rows of X are transformed, and values of y are not."""
    if is_pair(history):
        return transformed(steps, history[0]), history[1]
    is_table = np.ndim(history) == 2 and np.shape(history)[1] > 1 and len(history) > 0
    return (transformed(steps, history), None) if is_table and steps else history


def for_last_step(steps: list[Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options of `predict` or `forecast`, with any history transformed."""
    if options.get("history") is None:
        return options
    return options | {"history": transformed_history(steps, options["history"])}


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
    transformers, last = _final_model(estimator, "forecast")
    X = options.pop("X", None)
    if X is not None:
        options["X"] = _with_series_transformed(transformers, last, X)
    return last.forecast(steps, **for_last_step(transformers, options))


@warns_once
def update(estimator: Any, X: Any, y: Any = None) -> Any:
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
    transformers, last = _final_model(estimator, "update")
    if transformers and X is not None:
        X, y = as_rows(X, y)
        if y is None:
            X = transformed(transformers, _as_first_step_had(transformers[0], X))
        else:
            X = _with_series_transformed(transformers, last, X, y)
    elif X is not None and y is not None and isinstance(last, SeriesRegressor):
        X = _with_series(last, *as_rows(X, y))
    last.update(X, y)
    return estimator


def series_positions(model: Any) -> list[int]:
    """Which columns of its X a fitted estimator takes for the series."""
    if not isinstance(model, PanelRegressor):
        return list(model._require_fit().roles.lags) if isinstance(model, OwnRegressor) else []
    panel = model._require_fit()
    return [panel.layout.names.index((panel.roles.names or ())[i]) for i in panel.roles.observed]


def _final_model(estimator: Any, method: str) -> tuple[list[Any], Any]:
    transformers, last = unwrapped(estimator)
    transformers += earlier_steps(last)
    last = last_step(last)
    if _is_search(last):
        raise ValueError(
            f"This {type(last).__name__} has no refitted model to {method}. Fit it first, with "
            "refit=True."
        )
    if not hasattr(last, method):
        remedy = "Put an estimator that is not skar's inside a LagRegressor, which makes the lags."
        if isinstance(last, MultiSeriesARRegressor):
            remedy = "Pass the later rows as history=, or use a PanelRegressor."
        raise TypeError(f"{type(last).__name__} has no {method} method. {remedy}")
    check_is_fitted(last)
    return transformers, last


def _as_first_step_had(step: Any, X: Any) -> Any:
    """Bare values of a single column get its name, which scikit-learn would miss."""
    X = as_columns(X)
    names = list(getattr(step, "feature_names_in_", ()))
    if len(names) == 1 and as_frame_or_series(X) is None and X.shape[1] == 1:
        return make_frame(X.astype(float), names, None, None)
    return X


def _with_series_transformed(steps: list[Any], model: Any, X: Any, y: Any = None) -> Any:
    """X after the steps. They need a column of the series, so y or a dummy value fills it.

    Nothing records which of their columns that was. So two dummy values are tried, and they must
    change nothing but the model's own columns of the series.
    """
    if not steps:
        return X
    X = _as_first_step_had(steps[0], X)
    own = set(series_positions(model))
    gaps = _places_for_series(steps[0], X, len(own))
    if not gaps:
        return transformed(steps, X)
    for fill in gaps:
        one, other = (transformed(steps, fill(np.full(len(X), value))) for value in (1.0, 2.0))
        first, second = numeric_columns(one), numeric_columns(other)
        changed = {i for i in first if not np.array_equal(first[i], second[i], equal_nan=True)}
        if changed and changed <= own:
            return one if y is None else transformed(steps, fill(_single_column(y, steps[0], X)))
    raise _lacks_columns_error(steps[0], X)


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


def _places_for_series(step: Any, X: Any, n_own: int) -> list[Callable[[Array], Any]]:
    """The ways to complete X by columns of some values. There is none if it lacks no column."""
    names = list(getattr(step, "feature_names_in_", ()))
    frame = as_frame_or_series(X)
    if frame is not None and names:
        numbers = numeric_columns(X)
        empty = [frame.columns[i] for i, column in numbers.items() if np.isnan(column).all()]
        absent = [name for name in names if name not in frame.columns or name in empty]
        if len(absent) > n_own:
            raise _lacks_columns_error(step, X)

        def with_columns(values: Array) -> Any:
            return _with_columns(X, dict.fromkeys(absent, values), names)

        return [with_columns] if absent else []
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
