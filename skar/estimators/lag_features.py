"""Lags of the series as columns, for any other regressor."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array, full_nan, observed_span
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import Columns
from skar.inputs.surroundings import surroundings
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

    _columns: Columns
    _record: KnownRows
    _mean: float

    def __init__(self, order: int = 1, *, observed: str | Mapping[Any, int] = "auto") -> None:
        self.order = order
        self.observed = observed

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Find the series among the columns of X, of shape (n, n_features), and remember it."""
        order = whole_number("order", self.order, low=1, high=MAX_ORDER)
        columns, record = read_training(X, y, self.observed)
        if not columns.observed and isinstance(self.observed, str):
            warnings.warn(
                "No column of X is the series, so the lags of new rows will be NaN once they pass "
                "the end of the training data. Add the series to X as a column.",
                UserWarning,
                stacklevel=2,
            )
        self._store(
            columns.n_features,
            columns.names,
            _columns=columns,
            _record=record,
            _mean=float(np.nanmean(record.y)),
            order_=order,
            observed_=columns.lags,
        )
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Lags 1..order and then the regressors, with shape (m, order + n_regressors)."""
        check_is_fitted(self)
        rows = self._columns.read(X, type(self).__name__)
        past, _, y = surroundings(self._record, rows, None)
        values = np.concatenate([full_nan(self.order_), past, y])
        first = observed_span(values).start if not np.isnan(values).all() else len(values)
        n, start = len(y), len(values) - len(y)
        values[:first] = values[min(first, len(values) - 1)]
        lags = np.column_stack(
            [values[start - k : start - k + n] for k in range(1, self.order_ + 1)]
        )
        lags[: max(first + 1 - start, 0)] = self._mean
        for lag, column in rows.lagged.items():
            if 1 <= lag <= self.order_:
                np.copyto(lags[:, lag - 1], column, where=~np.isnan(column))
        return np.hstack([lags, rows.regressors])

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Names such as "sales_lag1", and then those of the regressors."""
        check_is_fitted(self)
        columns = self._columns
        labels = [columns.label(i) for i in range(columns.n_values)]
        if input_features is not None:
            given = [str(name) for name in np.ravel(input_features)]
            if given != list(getattr(self, "feature_names_in_", given)):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(given) != columns.n_features:
                raise ValueError(
                    f"input_features should have length equal to {columns.n_features}, the number "
                    f"of features; got {len(given)}."
                )
            labels = [given[columns.position(i)] for i in range(columns.n_values)]
        series = next((labels[i] for i, each in columns.observed.items() if each.lag == 0), "y")
        names = [f"{series}_lag{k}" for k in range(1, self.order_ + 1)]
        return np.array(names + [labels[i] for i in columns.regressors], dtype=object)
