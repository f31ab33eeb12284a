"""Reach the estimator at the end of pipelines and searches, and the steps before it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skar.estimators.subclasses import overrides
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
        found += [*earlier_steps(step), last_step(step)]
    found += earlier_steps(estimator[-1])
    return [step for step in found if step not in (None, "passthrough")]


def unwrapped(fitted: Any) -> tuple[list[Any], Any]:
    """The transformers and the final estimator, within fitted pipelines and searches."""
    steps = []
    while not overrides(fitted, ["predict"]):
        if isinstance(fitted, Pipeline):
            steps += earlier_steps(fitted)
            fitted = last_step(fitted)
        elif hasattr(fitted, "best_estimator_"):
            fitted = fitted.best_estimator_
        else:
            break
    return steps, fitted


def is_plain(estimator: Any, methods: Sequence[str]) -> bool:
    """Whether neither a pipeline nor its last step is a subclass that overrides these methods."""
    while isinstance(estimator, Pipeline) and type(estimator) is Pipeline:
        estimator = estimator[-1]
    return not isinstance(estimator, Pipeline) and not overrides(estimator, methods)


def fit_transform(step: Any, X: Any, y: Any) -> Any:
    """As a pipeline does it."""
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
