"""Lags of the series as columns, for any other regressor."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array, full_nan, observed_span
from skar.exceptions import warn_of_input, warns_once
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import align, place
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.time.clock import Located
from skar.inputs.training import read_training
from skar.storage.estimator import StoredEstimator


class LagFeatures(TransformerMixin, StoredEstimator):
    """Replace the series in X by its last ``order`` values, and keep the regressors.

    X and y mean what they do for `ARRegressor`, and new rows are placed in time in the same way,
    so they get their first lags from the end of the training data. As many rows come out as go
    in. A lag from before the first observation repeats that observation, or for the very first
    row is the training mean. A hole stays NaN.

    Parameters
    ----------
    order : int, default=1
        The number of lags, from 1.
    observed : "auto" or dict, default="auto"
        Which columns of X are the series, as ``{name or position: lag}``.

    Attributes
    ----------
    order_, observed_, n_features_in_, feature_names_in_, format_version_

    Examples
    --------
    >>> from skar import LagFeatures
    >>> lags = LagFeatures(2).fit([1, 2, 4, 8])
    >>> lags.transform([16, 32])
    array([[ 8.,  4.],
           [16.,  8.]])
    """

    _roles: ColumnRoles
    _known: KnownRows
    _mean: float

    def __init__(self, order: int = 1, *, observed: str | Mapping[Any, int] = "auto") -> None:
        self.order = order
        self.observed = observed

    @warns_once
    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Find the series among the columns of X, of shape (n, n_features), and remember it."""
        order = whole_number("order", self.order, low=1, high=MAX_ORDER)
        roles, known = read_training(X, y, self.observed)
        if not roles.observed and isinstance(self.observed, str):
            warn_of_input(
                "series",
                "No column of X is the series, so the lags of new rows will be NaN once they pass "
                "the end of the training data. Add the series to X as a column, or name its column "
                "in observed=.",
            )
        self._store(
            roles.n_features,
            roles.names,
            _roles=roles,
            _known=known,
            _mean=float(np.nanmean(known.y)),
            order_=order,
            observed_=roles.lags,
        )
        return self

    @warns_once
    def fit_transform(self, X: ArrayLike, y: ArrayLike | None = None, **fit_params: Any) -> Array:
        """`fit`, and then `transform` the same rows."""
        self.fit(X, y, **fit_params)
        predictors = self._roles.read(X, type(self).__name__)
        return self._lags(predictors, Located(np.arange(-self._known.n_rows, 0)))

    @warns_once
    def transform(self, X: ArrayLike) -> Array:
        """The lags and then the regressors, with shape (m, order + n_regressors)."""
        check_is_fitted(self)
        predictors = self._roles.read(X, type(self).__name__)
        return self._lags(predictors, place(self._known, predictors))

    def _lags(self, X: Predictors, located: Located) -> Array:
        aligned, lags = align(self._known, X, located), self._lag_numbers()
        values = np.concatenate([full_nan(lags[-1]), aligned.past_y, aligned.y])
        rows = np.arange(len(values) - len(aligned.y), len(values))[aligned.rows]
        first = observed_span(values).start if not np.isnan(values).all() else len(values)
        values[:first] = values[min(first, len(values) - 1)]
        features = values[rows[:, None] - lags]
        features[rows - lags[0] < first] = self._mean
        for i, lag in enumerate(lags.tolist()):
            if lag in X.lagged:
                np.copyto(features[:, i], X.lagged[lag], where=~np.isnan(X.lagged[lag]))
        return np.hstack([features, X.regressors])

    def _lag_numbers(self) -> Array:
        """From the latest value that X shows, since later ones would come from later rows."""
        return self._roles.horizon + np.arange(self.order_)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Names such as "sales_lag1", and then those of the regressors."""
        check_is_fitted(self)
        roles = self._roles
        labels = [roles.label(i) for i in range(roles.n_values)]
        if input_features is not None:
            given = [str(name) for name in np.ravel(input_features)]
            if given != list(getattr(self, "feature_names_in_", given)):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(given) != roles.n_features:
                raise ValueError(
                    f"input_features should have length equal to {roles.n_features}, the number "
                    f"of features; got {len(given)}."
                )
            labels = [given[roles.position(i)] for i in range(roles.n_values)]
        series = next((labels[i] for i, each in roles.observed.items() if each.lag == 0), "y")
        names = [f"{series}_lag{k}" for k in self._lag_numbers()]
        return np.array(names + [labels[i] for i in roles.regressors], dtype=object)
