"""Forecasts of a fitted regressor, with normal or bootstrap intervals."""

from dataclasses import replace
from typing import Any

import numpy as np

from skar.arguments import whole_number
from skar.arrays import Array
from skar.estimation.box_cox import inverse_box_cox
from skar.estimation.inference.bootstrap import (
    MAX_BOOTSTRAP_STEPS,
    ExogUncertainty,
    bootstrap_paths,
)
from skar.estimation.regression import regression_effect
from skar.exceptions import warn
from skar.filtering.predict import Prediction
from skar.inputs.future import Future, read_future
from skar.inputs.known_rows import KnownRows, scatter
from skar.process.polynomials import differenced
from skar.results.fitted_arima import FittedARIMA
from skar.results.fitted_regressor import FittedRegressor
from skar.results.forecast import FAN_LEVELS, Forecast, forecast_labels, normal_bounds


def forecast(
    fitted: FittedARIMA,
    steps: int,
    X: Any,
    history: KnownRows | None,
    level: float,
    rng: np.random.Generator | None,
    owner: str,
) -> Forecast:
    """The intervals are normal, or from the bootstrap if there is a generator for it."""
    known = history or fitted.known
    return forecast_rows(fitted, known, read_steps(fitted, known, X, steps, owner), level, rng)


def forecast_rows(
    fitted: FittedARIMA,
    known: KnownRows,
    future: Future,
    level: float,
    rng: np.random.Generator | None,
) -> Forecast:
    """The same for rows that have been read."""
    power = fitted.estimates.box_cox
    ahead = fitted.predict_transformed(future.after(known), with_variance=True, horizon=1)
    ahead = Prediction(ahead.mean[future.offsets], ahead.variance[future.offsets])
    mean, variance = fitted.in_units(ahead, with_variance=True)
    is_missing = np.isnan(future.regressors).any(axis=1)
    refuse_overflow(np.where(is_missing, 0, ahead.mean), ahead.variance)
    if power is not None and np.isinf(mean).any():
        raise ValueError(
            f"At step {np.argmax(np.isinf(mean)) + 1} the forecast leaves the range that "
            f"box_cox={power:g} can take back to y's units. Forecast fewer steps, or refit with a "
            "higher power."
        )
    if power is not None and (power * ahead.mean <= -1).any():
        warn(
            "The forecast falls to 0, which is the edge of the range of the Box-Cox transform. "
            "The model would go on below it, so from there the forecast and its interval are cut "
            "off at 0. Forecast fewer steps, or refit with box_cox=0, which never reaches 0, or "
            "with box_cox=None if the series can be negative.",
            UserWarning,
        )
    if rng is not None:
        return from_paths(mean, _bootstrap(fitted, known, future, rng), level, known, future, power)

    def bounds(level: float) -> Array:
        normal = normal_bounds(ahead.mean, np.sqrt(ahead.variance), level)
        return inverse_box_cox(np.array(normal), power)

    index, context = forecast_labels(known, future.offsets, future.labels)
    if power is not None:
        context = replace(context, inner_bounds={each: bounds(each) for each in FAN_LEVELS})
    (lower, upper), se = bounds(level), np.where(is_missing, np.nan, np.sqrt(variance))
    return Forecast(mean, se, lower, upper, index=index, level=level, _context=context)


def read_steps(fitted: FittedRegressor, known: KnownRows, X: Any, steps: int, owner: str) -> Future:
    """The rows to forecast after ``known``."""
    future = read_future(fitted.roles, known, X, steps, fitted.needs_regressors, owner)
    if fitted.needs_regressors:
        fitted.warn_of_horizon(steps)
    return future


def from_paths(
    mean: Array,
    paths: Array,
    level: float,
    known: KnownRows,
    future: Future,
    power: float | None = None,
) -> Forecast:
    """A forecast whose intervals are the quantiles of simulated (steps, paths) futures.

    The paths are those of the Box-Cox transform with this ``power``, and ``mean`` is in y's units.
    """
    index, context = forecast_labels(known, future.offsets, future.labels)
    levels = np.array([level, *FAN_LEVELS])
    bounds = np.quantile(paths, np.array([1 - levels, 1 + levels]).T / 2, axis=1)
    bounds, paths = inverse_box_cox(bounds, power), inverse_box_cox(paths, power)
    context = replace(context, inner_bounds=dict(zip(FAN_LEVELS, bounds[1:], strict=True)))
    lower, upper = bounds[0]
    with np.errstate(invalid="ignore"):
        se = np.where(np.isinf(paths).any(axis=1), np.inf, paths.std(axis=1))
    return Forecast(mean, se, lower, upper, index=index, level=level, _context=context)


def refuse_overflow(mean: Array, variance: Array) -> None:
    """Raise if a forecast has outgrown float64."""
    finite = np.isfinite(mean) & np.isfinite(variance)
    if not finite.all():
        raise ValueError(
            f"The model is explosive, and its forecast overflows at step {np.argmin(finite) + 1}. "
            "Forecast fewer steps, or refit with a higher diff or with method='burg', which is "
            "always stable."
        )


def _bootstrap(
    fitted: FittedARIMA, history: KnownRows, future: Future, rng: np.random.Generator
) -> Array:
    estimates, known = fitted.estimates, fitted.known
    steps = int(future.offsets[-1]) + 1
    whole_number("steps, with interval='bootstrap',", steps, high=MAX_BOOTSTRAP_STEPS)
    regressors = None
    if fitted.needs_regressors:
        model = estimates.model
        mean = np.nanmean(differenced(known.regressors, model.diff, model.seasonal_lag), axis=0)
        regressors = ExogUncertainty(
            covariance=np.nan_to_num(fitted.standard_errors().exog_covariance),
            rows=np.vstack([history.series()[1], scatter(future.regressors, future.offsets)]),
            mean=mean * estimates.fit_intercept,
        )
    errors = fitted.errors
    n_training = known.n_fitted or known.n_rows
    n_training += len(errors) - len(known.y)  # the rows that the breaks of a lag table add
    n_training -= int(np.isnan(errors[: max(n_training - known.n_dropped, 0)]).sum())
    before = fitted.errors_of(*history.series())
    paths = bootstrap_paths(estimates, errors, n_training, before, steps, regressors, rng)
    effect = regression_effect(future.regressors, estimates.exog_coef)
    return np.asarray(paths[future.offsets] + effect[:, None])
