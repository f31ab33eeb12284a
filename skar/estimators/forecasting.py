"""Forecasts of a fitted regressor, with normal or bootstrap intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from skar.estimation.bootstrap import MAX_BOOTSTRAP_STEPS, RegressorError, bootstrap_paths
from skar.estimation.regression import regression_effect, regression_errors
from skar.estimators.fitted import Fitted
from skar.estimators.forecast import FAN_LEVELS, Forecast, labelled, normal_bounds
from skar.estimators.prediction import predict_after
from skar.inputs.table import read_table
from skar.inputs.timeline import Timeline
from skar.inputs.training import History
from skar.process.arguments import whole_number
from skar.process.arrays import Array, unknown


def forecast(
    fitted: Fitted,
    steps: int,
    X: Any,
    history: History | None,
    level: float,
    rng: np.random.Generator | None,
    owner: str,
) -> Forecast:
    """The intervals are normal, or from the bootstrap if there is a generator for it."""
    record, coef = fitted.record, fitted.fit.exog_coef
    if history is None:
        history, timeline, n_rows = (
            History(record.y, record.regressors, None),
            record.timeline,
            record.n_rows,
        )
    else:
        timeline, n_rows = Timeline.of(history.stamps), len(history.y)
    future = _future_regressors(fitted, X, steps, timeline, owner)
    before, effect = (
        regression_errors(history.y, history.regressors, coef),
        regression_effect(future, coef),
    )
    mean, variance = predict_after(fitted.fit.dynamics, before, unknown(steps), True)
    refuse_overflow(mean, variance)
    mean, se = mean + effect, np.sqrt(variance) + 0 * effect
    index, context = labelled(history.y, n_rows, timeline, steps, record.library)
    if rng is None:
        return Forecast(mean, se, *normal_bounds(mean, se, level), index, level, context)
    paths = _bootstrap(fitted, history, before, future, rng) + effect[:, None]
    levels = np.array([level, *FAN_LEVELS])
    bounds = np.quantile(paths, np.array([1 - levels, 1 + levels]).T / 2, axis=1)
    context = replace(context, inner_bounds=dict(zip(FAN_LEVELS, bounds[1:], strict=True)))
    return Forecast(mean, paths.std(axis=1), bounds[0, 0], bounds[0, 1], index, level, context)


def refuse_overflow(mean: Array, variance: Array) -> None:
    """Raise if a forecast has outgrown float64."""
    finite = np.isfinite(mean) & np.isfinite(variance)
    if not finite.all():
        raise ValueError(
            f"The model is explosive, and its forecast overflows at step {np.argmin(finite) + 1}. "
            "Forecast fewer steps, or refit with diff=1 or method='burg', which is always stable."
        )


def _future_regressors(
    fitted: Fitted, X: Any, steps: int, timeline: Timeline | None, owner: str
) -> Array:
    columns = fitted.columns
    if X is None:
        if fitted.needs_regressors:
            raise ValueError(
                f"This model has the regressors {[columns.label(i) for i in columns.regressors]}. "
                f"Pass their next {steps} rows: forecast({steps}, X=...)."
            )
        return np.zeros((steps, len(columns.regressors)))
    if not columns.regressors:
        raise ValueError(
            "X holds future regressors, and this model has none. To forecast after other values "
            "of the series, pass them as history=."
        )
    table = read_table(X)
    if len(table.values) != steps:
        raise ValueError(f"X must have a row per step, {steps}; it has {len(table.values)}.")
    is_dated = table.stamps is not None and table.stamps.kind != "integer"
    place = timeline.locate(table.stamps) if timeline and is_dated else None
    if place is not None and place.offset:
        raise ValueError(
            f"By its dates, X starts at step {place.offset + 1} of the forecast, not at step 1. "
            "Pass the rows right after the known ones, or use predict, which places any rows."
        )
    return columns.future_regressors(table, owner)


def _bootstrap(
    fitted: Fitted, history: History, before: Array, future: Array, rng: np.random.Generator
) -> Array:
    fit, record = fitted.fit, fitted.record
    steps = whole_number("steps, with interval='bootstrap',", len(future), high=MAX_BOOTSTRAP_STEPS)
    regressors = None
    if fitted.needs_regressors:
        mean = np.nanmean(np.diff(record.regressors, fit.dynamics.diff, axis=0), axis=0)
        regressors = RegressorError(
            np.nan_to_num(fitted.uncertainty.exog_covariance),
            np.vstack([history.regressors, future]),
            mean * fit.fit_intercept,
        )
    errors = fitted.errors
    n_training = record.n_fitted or record.n_rows
    n_training -= int(np.isnan(errors[: max(n_training - record.n_dropped, 0)]).sum())
    return bootstrap_paths(fit, errors, n_training, before, steps, regressors, rng)
