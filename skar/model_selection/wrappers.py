"""See through pipelines, searches and frozen estimators to the model at their end.

Everything here goes by what an object has, so the searches of other libraries work too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skar.base.subclasses import overrides
from skar.inputs.containers.frames import as_columns


class Unwrapped(NamedTuple):
    """What a user passed as an estimator: some transformers, and then a model."""

    steps: list[Any]
    model: Any
    is_searched: bool = False  # whether a search lies on the way to the model
    is_frozen: bool = False  # whether a fit leaves the model as it is

    @classmethod
    def before_fit(cls, estimator: Any) -> "Unwrapped":
        """The parts of an estimator that is yet to be fitted. A search gives its ``estimator``."""
        return cls._of(estimator, is_fitted=False, honours_predict=False)

    @classmethod
    def after_fit(cls, estimator: Any, *, honours_predict: bool = True) -> "Unwrapped":
        """The parts of a fitted estimator. A search gives its ``best_estimator_``.

        With ``honours_predict``, a wrapper whose subclass overrides `predict` is itself the model.
        """
        return cls._of(estimator, is_fitted=True, honours_predict=honours_predict)

    @classmethod
    def _of(cls, model: Any, *, is_fitted: bool, honours_predict: bool) -> "Unwrapped":
        steps = []
        is_searched = is_frozen = False
        while not (honours_predict and overrides(model, ["predict"])):
            if isinstance(model, FrozenEstimator):
                is_fitted = is_frozen = True
                model = model.estimator
            elif _is_pipeline(model):
                *earlier, model = _flattened(model)
                steps += [step for step in earlier if step not in (None, "passthrough")]
            elif is_fitted and hasattr(model, "best_estimator_"):
                is_searched = True
                model = model.best_estimator_
            elif is_fitted and _is_search(model):
                raise ValueError(
                    f"This {type(model).__name__} has no refitted model. Fit it first, with "
                    "refit=True."
                )
            elif _is_search(model) and model.estimator is not None:
                is_searched = True
                model = model.estimator
            else:
                break
        return cls(steps, model, is_searched, is_frozen)

    @property
    def is_own(self) -> bool:
        """Whether the model is skar's, and so can be asked for forecasts from any origins."""
        return hasattr(type(self.model), "_require_fit")

    @property
    def is_panel(self) -> bool:
        """Whether the model takes a long frame."""
        return hasattr(type(self.model), "_takes_long_frames")

    @property
    def is_of_one_family(self) -> bool:
        """Whether the model has the hooks of a `SeriesRegressor`."""
        return hasattr(type(self.model), "_fit_rows")

    @property
    def predicts_columns(self) -> bool:
        """Whether y has a column for each of several series."""
        return bool(getattr(self.model, "_predicts_columns", False))

    def overrides(self, methods: Sequence[str]) -> bool:
        """Whether the model is of a subclass that has any of these methods of its own."""
        return overrides(self.model, methods)

    def transformed(self, X: Any) -> Any:
        """X after the fitted steps."""
        return transformed(self.steps, X)

    def fit_transformed(self, X: Any, y: Any) -> Any:
        """X after clones of the steps, which are fitted to it as a pipeline fits them."""
        if self.is_frozen:
            return self.transformed(X)
        for step in map(clone, self.steps):
            has_both = hasattr(step, "fit_transform")
            X = step.fit_transform(X, y) if has_both else step.fit(X, y).transform(X)
        return X

    def series_positions(self) -> list[int]:
        """Which columns of its X the fitted model takes for the series."""
        if not self.is_own:
            return []
        fitted = self.model._require_fit()
        if not self.is_panel:
            return list(fitted.roles.lags)
        names = fitted.roles.names_of(fitted.roles.observed)
        return [fitted.layout.names.index(name) for name in names]


def transformed(steps: list[Any], X: Any) -> Any:
    """X after these fitted transformers."""
    if steps:
        X = as_columns(X)
    for step in steps:
        X = step.transform(X)
    return X


def is_of_skar(estimator: Any) -> bool:
    """Whether an estimator or a transformer is skar's, and so looks beyond the row at hand."""
    return hasattr(type(estimator), "_store")


def _is_pipeline(estimator: Any) -> bool:
    return hasattr(type(estimator), "named_steps")


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit"))


def _flattened(pipeline: Any) -> list[Any]:
    """The steps of a pipeline, with those of any pipeline among its transformers."""
    *earlier, last = (step for _, step in pipeline.steps)
    found = []
    for step in earlier:
        found += _flattened(step) if _is_pipeline(step) else [step]
    return [*found, last]
