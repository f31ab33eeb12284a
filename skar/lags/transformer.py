"""Lags of the series as columns, for any other estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skar.arrays import Array, full_nan, observed_span
from skar.exceptions import collected_warnings, warn_of_input, warns_once
from skar.filtering.origins import Origins, Series
from skar.inputs.containers.frames import make_frame, take_rows
from skar.inputs.containers.reading import as_frame_or_series
from skar.inputs.known_rows import Breaks, KnownRows
from skar.inputs.placement import align, place
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.time.clock import Located
from skar.inputs.training import read_training
from skar.lags.features import TermUnits, column_names
from skar.lags.recursion import LagRecursion, LagTerms
from skar.lags.settings import lag_terms
from skar.storage.estimator import StoredEstimator


class LagFeatures(TransformerMixin, StoredEstimator):
    """A transformer that replaces the series in X by its earlier values, and keeps the regressors.

    X and y mean what they do for `ARRegressor`, and new rows are placed in time in the same way, so
    they get their first lags from the end of the training data. As many rows come out as go in. A
    lag from before the first observation repeats that observation, or for the very first row is the
    training mean. A missing value stays NaN. The lags are in the units in which X brings the
    series, and a category becomes an indicator for each level but the first. To forecast, use
    `LagRegressor`.

    Parameters
    ----------
    order : int, default=1
        The number of earlier values (lags) to give as columns. They start at lag 1 or, if X shows
        the series only from some later lag, at that one.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.
    lags : sequence of int, optional
        The particular lags to use, such as ``[1, 2, 12]``. It overrides ``order``.
    windows : sequence of int, optional
        The sizes of rolling means to add as features. A size of 7 adds the mean of the 7 values
        before each row.

    Attributes
    ----------
    order_ : int
        The value of ``order``, or the largest of ``lags`` if those were given.
    observed_ : dict
        The columns of X that were read as the series, as ``{position: lag}``.
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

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
    _units: TermUnits | None = None  # older transformers lack it, and keep to y's units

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
        """Find the series among the columns of X, and remember it for the lags of later rows.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            The series, oldest value first, or a table that holds it beside regressors.
        y : array-like of shape (n,), optional
            The series to predict. It can be left out if X holds nothing but the series.

        Returns
        -------
        self
            The fitted estimator.
        """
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
            _units=TermUnits.of(terms, roles),
            order_=order,
            observed_=roles.lags,
        )
        return self

    @warns_once
    def fit_transform(self, X: ArrayLike, y: ArrayLike | None = None, **fit_params: Any) -> Array:
        """Fit the transformer, and return the features of the same rows.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            The series, oldest value first, or a table that holds it beside regressors.
        y : array-like of shape (n,), optional
            The series to predict. It can be left out if X holds nothing but the series.
        **fit_params : dict
            They are passed to `fit`, which takes none. The signature is scikit-learn's.

        Returns
        -------
        ndarray of shape (n, n_features_out)
            The columns are the lags, then the rolling means, then the regressors.
        """
        self.fit(X, y, **fit_params)
        predictors = self._read(X)
        return self._features(predictors, Located(np.arange(-self._known.n_rows, 0)))

    @warns_once
    def transform(self, X: ArrayLike) -> Array:
        """Return the earlier values of the series for each row, beside the row's regressors.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features)
            The rows, with the columns that `fit` had. They are placed in time as in
            `ARRegressor.predict`.

        Returns
        -------
        ndarray of shape (m, n_features_out)
            The columns are the lags, then the rolling means, then the regressors.
        """
        check_is_fitted(self)
        predictors = self._read(X)
        terms = self._lag_terms()
        values = predictors.lagged.get(0, np.empty(0))
        n_future = len(values) - observed_span(values).stop
        if n_future > min([*terms.lags, *(terms.window_lag for _ in terms.windows)]):
            warn_of_input(
                f"The last {n_future} rows have no value of the series, which asks for a forecast. "
                "LagFeatures cannot make one, so their lags are left as NaN. To forecast with any "
                "estimator, use LagRegressor(estimator, order).",
            )
        return self._features(predictors, place(self._known, predictors))

    def _feed_back(
        self, X: Any, y: Array, predict: Callable[[Any], Array], origins: Array, leads: Array
    ) -> Array | None:
        """The (leads, origins) forecasts of a pipeline, whose later steps are ``predict``.

        ``origins`` are rows of X and y. The result is None if X lacks the series, or has breaks.
        """
        predictors = self._read(X)
        if not predictors.lagged or Breaks.find(predictors.lagged, y):
            return None
        with collected_warnings():
            sample = as_frame_or_series(self.transform(take_rows(X, slice(1))))

        def regress(table: Array) -> Array:
            table = self._in_own_units(table)
            if sample is not None:  # set_output has the later steps expect a frame
                table = make_frame(table, sample.columns, None, sample.implementation.value)
            return predict(table)

        recursion = LagRecursion(self._lag_terms(), regress, self._mean)
        values = predictors.lagged.get(0, y)
        padded, first_known = recursion.padded(values)
        asked = Origins.within(Series.single(values, predictors.regressors), origins, leads)
        # Steps beyond the last row are never read, so they may repeat its regressors.
        asked = asked._replace(future=np.pad(asked.future, ((0, leads[-1]), (0, 0)), mode="edge"))
        rows = origins + recursion.terms.depth
        return np.asarray(recursion.ahead(padded[None], rows, origins > first_known, asked)[0])

    def _read(self, X: Any) -> Predictors:
        return self._roles.read(X, type(self).__name__)

    def _features(self, X: Predictors, located: Located) -> Array:
        series = align(self._known, X, located)
        terms = self._lag_terms()
        depth = terms.depth
        n_past = len(series.past_y)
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
        return self._in_own_units(np.hstack([features, X.regressors]))

    def _in_own_units(self, table: Array) -> Array:
        """The table with its lags in the units in which X brings the series."""
        return table if self._units is None else self._units.apply(table)

    def _lag_terms(self) -> LagTerms:
        # A transformer of the first stored format knew only its order.
        return vars(self).get("_terms") or _from_lag(
            LagTerms(tuple(range(1, self.order_ + 1))), self._roles.horizon
        )

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : array-like of shape (n_features_in_,), optional
            The names of the columns of X. They must equal ``feature_names_in_`` if that is set.

        Returns
        -------
        ndarray of shape (n_features_out,)
            Names such as "sales_lag1" come first, and then those of the regressors.
        """
        check_is_fitted(self)
        labels = self._roles.labels_given(input_features)
        return np.array(column_names(self._lag_terms(), self._roles, labels), dtype=object)


def _from_lag(terms: LagTerms, first: int) -> LagTerms:
    """The terms moved back to start at lag ``first``, the latest value that X shows."""
    return replace(terms, lags=tuple(lag + first - 1 for lag in terms.lags), window_lag=first)
