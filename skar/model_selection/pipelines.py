"""Reach the estimator that ends a pipeline."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skar.inputs.containers.frames import as_columns
from skar.inputs.training import is_pair


def last_step(estimator: Any) -> Any:
    """The estimator that ends a pipeline, or the estimator itself."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def earlier_steps(estimator: Any) -> list[Any]:
    """What comes before the last step, as pipelines to be applied in turn."""
    stages = []
    while isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            stages.append(estimator[:-1])
        estimator = estimator[-1]
    return stages


def transformed(estimator: Any, X: Any) -> Any:
    """X as the last step of a fitted pipeline gets it."""
    for stage in earlier_steps(estimator):
        X = stage.transform(as_columns(X))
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
