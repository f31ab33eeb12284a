"""How estimators keep what they learn: all at once, and under a format version."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from skar.storage.state import FORMAT_VERSION, Stored


class StoredEstimator(Stored, BaseEstimator):
    """The base of all skar estimators."""

    def _store(self, n_features: int, names: Any, **fitted: Any) -> None:
        """Replace all fitted attributes. Nothing that can fail may follow this in ``fit``."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(fitted, n_features_in_=n_features, format_version_=FORMAT_VERSION)
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return "format_version_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A parameter that is newer than the stored model takes its default.
        for name, default in _parameter_defaults(type(self)).items():
            self.__dict__.setdefault(name, default)


def _parameter_defaults(cls: type) -> dict[str, Any]:
    """The defaults of the nearest of skar's own classes, as a user's subclass may hide some."""
    own = next(base for base in cls.__mro__ if base.__module__.partition(".")[0] == "skar")
    return _defaults_of(own.__init__)  # type: ignore[misc]


@cache
def _defaults_of(function: Callable[..., None]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}
