"""Forecasts of a fitted regressor, with normal or bootstrap intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from skar.arguments import whole_number
from skar.arrays import Array, full_nan
from skar.estimation.inference.bootstrap import (
    MAX_BOOTSTRAP_STEPS,
    ExogUncertainty,
    bootstrap_paths,
)
from skar.estimation.regression import regression_effect, regression_errors
from skar.inputs.containers.table import read_table
from skar.inputs.time.timeline import Timeline
from skar.inputs.training import History
from skar.results.fitted_model import FittedModel
from skar.results.forecast import FAN_LEVELS, Forecast, forecast_labels, normal_bounds
from skar.results.predictions import predict_after


def forecast(
    fitted: FittedModel,
    steps: int,
    X: Any,
    history: History | None,
    level: float,
    rng: np.random.Generator | None,
    owner: str,
) -> Forecast:
    """The intervals are normal, or from the bootstrap if there is a generator for it."""
    record, exog_coef = fitted.record, fitted.estimates.exog_coef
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
        regression_errors(history.y, history.regressors, exog_coef),
        regression_effect(future, exog_coef),
    )
    mean, variance = predict_after(fitted.estimates.model, before, full_nan(steps), True)
    refuse_overflow(mean, variance)
    mean, se = mean + effect, np.where(np.isnan(effect), np.nan, np.sqrt(variance))
    index, context = forecast_labels(history.y, n_rows, timeline, steps, record.library)
    if rng is None:
        lower, upper = normal_bounds(mean, se, level)
        return Forecast(mean, se, lower, upper, index=index, level=level, _context=context)
    paths = _bootstrap(fitted, history, before, future, rng) + effect[:, None]
    levels = np.array([level, *FAN_LEVELS])
    bounds = np.quantile(paths, np.array([1 - levels, 1 + levels]).T / 2, axis=1)
    context = replace(context, inner_bounds=dict(zip(FAN_LEVELS, bounds[1:], strict=True)))
    lower, upper = bounds[0]
    se = paths.std(axis=1)
    return Forecast(mean, se, lower, upper, index=index, level=level, _context=context)


def refuse_overflow(mean: Array, variance: Array) -> None:
    """Raise if a forecast has outgrown float64."""
    finite = np.isfinite(mean) & np.isfinite(variance)
    if not finite.all():
        raise ValueError(
            f"The model is explosive, and its forecast overflows at step {np.argmin(finite) + 1}. "
            "Forecast fewer steps, or refit with diff=1 or method='burg', which is always stable."
        )


def _future_regressors(
    fitted: FittedModel, X: Any, steps: int, timeline: Timeline | None, owner: str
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
    fitted: FittedModel, history: History, before: Array, future: Array, rng: np.random.Generator
) -> Array:
    estimates, record = fitted.estimates, fitted.record
    steps = whole_number("steps, with interval='bootstrap',", len(future), high=MAX_BOOTSTRAP_STEPS)
    regressors = None
    if fitted.needs_regressors:
        mean = np.nanmean(np.diff(record.regressors, estimates.model.diff, axis=0), axis=0)
        regressors = ExogUncertainty(
            np.nan_to_num(fitted.standard_errors().exog_covariance),
            np.vstack([history.regressors, future]),
            mean * estimates.fit_intercept,
        )
    errors = fitted.errors
    n_training = record.n_fitted or record.n_rows
    n_training -= int(np.isnan(errors[: max(n_training - record.n_dropped, 0)]).sum())
    return bootstrap_paths(estimates, errors, n_training, before, steps, regressors, rng)
