"""Predict several steps ahead with an estimator that can only predict one."""

from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimators.lag_features import LagFeatures
from skar.exceptions import collected_doubts
from skar.filtering.lag_recursion import LagRecursion
from skar.inputs.containers.frames import make_frame, take_rows, with_column
from skar.inputs.containers.reading import as_frame_or_series, numeric_columns
from skar.inputs.known_rows import Breaks
from skar.inputs.roles.recognition import SeriesColumn
from skar.model_selection.dataset import series_columns
from skar.model_selection.pipelines import earlier_steps, last_step
from skar.storage.estimator import StoredEstimator


def predict_recursively(fitted: Any, X: Any, y: Array, test: Array, horizon: int) -> Array:
    """Each prediction stands in for its row's observation, up to the row that is wanted.

    X and y hold all the rows before the ``test`` rows too, so no history can be lacking.
    """
    if horizon > 1 and (found := _after_lag_features(fitted, X, y, test, horizon)) is not None:
        return found
    one_step = np.ravel(fitted.predict(X))
    if horizon == 1:
        return one_step[test]
    columns = series_columns(X, y)
    if not columns:
        refuse_horizon(horizon)
    is_lag_table = all(each.lag for each in columns.values()) and test[0] >= horizon
    if is_lag_table and not _has_memory(fitted):
        found = _by_lag_columns(fitted, X, columns, test, horizon, one_step)
        if found is not None:
            return found
    return row_by_row(fitted, X, columns, test, horizon, one_step)


def refuse_horizon(horizon: int) -> None:
    """For an X that does not show the series."""
    if horizon > 1:
        raise ValueError(
            f"horizon={horizon} hides the last observations from each prediction, but no column "
            "of X is the series, so each fold is one long forecast anyway. Add the series to X."
        )


def row_by_row(
    fitted: Any,
    X: Any,
    columns: dict[int, SeriesColumn],
    test: Array,
    horizon: int,
    one_step: Array,
) -> Array:
    """Through ``predict`` on all the rows up to each, which serves for any estimator."""
    predictions, numbers = one_step[test], numeric_columns(X)
    for j, row in enumerate(test):
        values, predicted = {i: numbers[i][: row + 1].copy() for i in columns}, one_step
        for t in range(max(row - horizon + 1, 0), row):
            part = take_rows(X, slice(row + 1))
            for i, each in columns.items():
                if t + each.lag <= row:
                    values[i][t + each.lag] = each.in_own_units(predicted[t])
                part = with_column(part, i, values[i])
            predicted = np.ravel(fitted.predict(part))
        predictions[j] = predicted[row]
    return predictions


def _has_memory(estimator: Any) -> bool:
    """Whether any part of it is skar's, and so looks beyond the row at hand."""
    parts = [estimator, *estimator.get_params().values()]
    return any(isinstance(part, StoredEstimator) for part in parts)


def _by_lag_columns(
    fitted: Any,
    X: Any,
    columns: dict[int, SeriesColumn],
    test: Array,
    horizon: int,
    one_step: Array,
) -> Array | None:
    """All origins together, for a table of lags. None if the rows do not stand by themselves."""
    origins = test + 1 - horizon
    if not np.allclose(np.ravel(fitted.predict(take_rows(X, origins))), one_step[origins]):
        return None
    predictions = [one_step[origins]]
    for step in range(1, horizon):
        part = take_rows(X, origins + step)
        for i, each in columns.items():
            if each.lag <= step:
                part = with_column(part, i, each.in_own_units(predictions[step - each.lag]))
        predictions.append(np.ravel(fitted.predict(part)))
    return np.asarray(predictions[-1])


def _after_lag_features(fitted: Any, X: Any, y: Array, test: Array, horizon: int) -> Array | None:
    """All origins together, for a pipeline with one `LagFeatures`. None for other estimators."""
    pipeline = getattr(fitted, "best_estimator_", fitted)
    steps = [*earlier_steps(pipeline), last_step(pipeline)]
    with_memory = [i for i, step in enumerate(steps) if _has_memory(step)]
    if len(with_memory) != 1 or type(steps[with_memory[0]]) is not LagFeatures or test[0] < horizon:
        return None
    before, lags, after = (
        steps[: with_memory[0]],
        steps[with_memory[0]],
        steps[with_memory[0] + 1 :],
    )
    changed = X
    for step in before:
        changed = step.transform(changed)
    predictors = lags._roles.read(changed, "LagFeatures")
    if not predictors.lagged or Breaks.find(predictors.lagged, y):
        return None
    if before and predictors.regressors.size and _mixes_the_series(before, X, y, changed, lags):
        return None
    with collected_doubts():
        sample = as_frame_or_series(lags.transform(take_rows(changed, slice(1))))

    def regress(table: Array) -> Array:
        if sample is not None:  # set_output has the later steps expect a frame
            table = make_frame(table, sample.columns, None, sample.implementation.value)
        for step in after[:-1]:
            table = step.transform(table)
        return np.ravel(after[-1].predict(table))

    recursion = LagRecursion(lags._lag_terms(), regress, lags._mean)
    padded, first = recursion.padded(predictors.lagged.get(0, y))
    return np.ravel(recursion.ahead(padded[None], first, predictors.regressors, test, horizon))


def _mixes_the_series(steps: list[Any], X: Any, y: Array, changed: Any, lags: LagFeatures) -> bool:
    """Whether the steps make regressors from the series, which would then have to be made anew."""
    numbers = numeric_columns(X)
    for i in series_columns(X, y):
        X = with_column(X, i, numbers[i][::-1].copy())
    for step in steps:
        X = step.transform(X)
    one, other = (lags._roles.read(each, "LagFeatures").regressors for each in (X, changed))
    return not np.array_equal(one, other, equal_nan=True)
