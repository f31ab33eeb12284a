"""Reach the estimator that ends a pipeline."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skar.estimators.base import SeriesRegressor
from skar.inputs.containers.frames import as_columns
from skar.inputs.training import is_pair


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
        if isinstance(step, Pipeline):
            found += [*earlier_steps(step), last_step(step)]
        else:
            found.append(step)
    return [
        step for step in found + earlier_steps(estimator[-1]) if step not in (None, "passthrough")
    ]


def ends_in_own_regressor(estimator: Any) -> bool:
    """Whether a plain pipeline ends in one of skar's own regressors, and not in a subclass."""
    while type(estimator) is Pipeline:
        estimator = estimator[-1]
    return isinstance(estimator, SeriesRegressor) and type(estimator).__module__.startswith("skar.")


def fit_transform(step: Any, X: Any, y: Any) -> Any:
    """As a pipeline does it."""
    return (
        step.fit_transform(X, y) if hasattr(step, "fit_transform") else step.fit(X, y).transform(X)
    )


def transformed(estimator: Any, X: Any) -> Any:
    """X as the last step of a fitted pipeline gets it."""
    steps = earlier_steps(estimator)
    X = as_columns(X) if steps else X
    for step in steps:
        X = step.transform(X)
    return X


def transformed_history(estimator: Any, history: Any) -> Any:
    """``history`` as the last step needs it. Rows of X are transformed, and values of y are not."""
    if is_pair(history):
        return transformed(estimator, history[0]), history[1]
    if (
        np.ndim(history) == 2
        and np.shape(history)[1] > 1
        and len(history)
        and earlier_steps(estimator)
    ):
        return transformed(estimator, history), None
    return history
