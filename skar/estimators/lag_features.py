"""Lags of the series as columns, for any other regressor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skar.arrays import Array, full_nan, observed_span
from skar.estimators.parameters import lag_terms
from skar.exceptions import warn_of_input, warns_once
from skar.filtering.lag_terms import LagTerms
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import align, place
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.time.clock import Located
from skar.inputs.training import read_training
from skar.storage.estimator import StoredEstimator


class LagFeatures(TransformerMixin, StoredEstimator):
    """Replace the series in X by its earlier values, and keep the regressors.

    X and y mean what they do for `ARRegressor`, and new rows are placed in time in the same way,
    so they get their first lags from the end of the training data. As many rows come out as go
    in. A lag from before the first observation repeats that observation, or for the very first
    row is the training mean. A hole stays NaN. To forecast with a regressor, use `LagRegressor`.

    Parameters
    ----------
    order : int, default=1
        The number of lags, from 1. If X shows the series only from some later lag, from that one.
    observed : "auto" or dict, default="auto"
        Which columns of X are the series, as ``{name or position: lag}``.
    lags : sequence of int, optional
        Give these lags instead. It overrides ``order``.
    windows : sequence of int, optional
        For each size, also give the mean of that many earlier values.

    Attributes
    ----------
    order_ : int
        ``order``, or the largest of ``lags``.
    observed_ : dict
        ``{position: lag}`` of the columns of X that are the series.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, where they all are text.
    format_version_ : int
        The format in which the transformer is stored.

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

    def __init__(
        self,
        order: int = 1,
        *,
        observed: str | Mapping[Any, int] = "auto",
        lags: Sequence[int] | None = None,
        windows: Sequence[int] | None = None,
    ) -> None:
        self.order = order
        self.observed = observed
        self.lags = lags
        self.windows = windows

    @warns_once
    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Find the series among the columns of X, of shape (n, n_features), and remember it."""
        terms = lag_terms(self.order, self.lags, self.windows)
        roles, known = read_training(X, y, self.observed)
        if self.lags is not None and min(terms.lags, default=roles.horizon) < roles.horizon:
            raise ValueError(
                f"X shows the series only from lag {roles.horizon}, so lag {terms.lags[0]} would "
                f"come from a later row. Use lags of {roles.horizon} or more."
            )
        order = max(terms.lags, default=0)
        terms = (
            _from_lag(terms, roles.horizon)
            if self.lags is None
            else replace(terms, window_lag=roles.horizon)
        )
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
            _terms=terms,
            order_=order,
            observed_=roles.lags,
        )
        return self

    @warns_once
    def fit_transform(self, X: ArrayLike, y: ArrayLike | None = None, **fit_params: Any) -> Array:
        """`fit`, and then `transform` the same rows."""
        self.fit(X, y, **fit_params)
        predictors = self._roles.read(X, type(self).__name__)
        return self._features(predictors, Located(np.arange(-self._known.n_rows, 0)))

    @warns_once
    def transform(self, X: ArrayLike) -> Array:
        """The lags, the windows' means and the regressors, with shape (m, n_features_out)."""
        check_is_fitted(self)
        predictors = self._roles.read(X, type(self).__name__)
        terms = self._lag_terms()
        values = predictors.lagged.get(0, np.empty(0))
        n_future = len(values) - observed_span(values).stop
        if n_future > min([*terms.lags, *(terms.window_lag for _ in terms.windows)]):
            warn_of_input(
                "forecast",
                f"The last {n_future} rows have no value of the series, which asks for a forecast. "
                "LagFeatures cannot make one, so their lags are left as NaN. To forecast with any "
                "regressor, use LagRegressor(regressor, order).",
            )
        return self._features(predictors, place(self._known, predictors))

    def _features(self, X: Predictors, located: Located) -> Array:
        series, terms = align(self._known, X, located), self._lag_terms()
        depth, n_past = terms.depth, len(series.past_y)
        older = series.past_y[: max(n_past - depth, 0)]
        values = np.concatenate([full_nan(depth), series.past_y[-depth:], series.y])
        # Rows that have no observation before them repeat the first one, or else get the mean.
        n_unknown = 0
        if np.isnan(older[-1:]).all() and np.isnan(older).all():
            n_unknown = observed_span(values).start if not np.isnan(values).all() else len(values)
            values[:n_unknown] = values[min(n_unknown, len(values) - 1)]
        rows = np.arange(len(values) - len(series.y), len(values))[series.rows]
        pasts = sliding_window_view(values[:-1], depth)[len(values) - len(series.y) - depth :]
        features = terms.features(pasts)[series.rows]
        features[rows - self._roles.horizon < n_unknown] = self._mean
        for i, lag in enumerate(terms.lags):
            if lag in X.lagged:
                np.copyto(features[:, i], X.lagged[lag], where=~np.isnan(X.lagged[lag]))
        return np.hstack([features, X.regressors])

    def _lag_terms(self) -> LagTerms:
        # A transformer of the first stored format knew only its order.
        return vars(self).get("_terms") or _from_lag(
            LagTerms(tuple(range(1, self.order_ + 1))), self._roles.horizon
        )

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
        names = self._lag_terms().names(series)
        return np.array(names + [labels[i] for i in roles.regressors], dtype=object)


def _from_lag(terms: LagTerms, first: int) -> LagTerms:
    """The same terms, counted from the latest value that X shows. Later ones lie in later rows."""
    return replace(terms, lags=tuple(lag + first - 1 for lag in terms.lags), window_lag=first)
