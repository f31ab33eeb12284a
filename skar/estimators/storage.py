"""How estimators keep what they learn: all at once, and under a format version."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

# Raise this when a stored attribute or class changes, and migrate in `__setstate__`.
FORMAT_VERSION = 1


class StoredEstimator(BaseEstimator):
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
        version = state.get("format_version_", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release of "
                f"skar reads formats up to {FORMAT_VERSION}. Upgrade skar to load it."
            )
        super().__setstate__(state)
