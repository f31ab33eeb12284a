"""What every estimator of one series shares: how it reads X and y, predicts and scores."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skar.arguments import (
    MAX_STEPS,
    Seed,
    flag,
    frozen_seed,
    optional_level,
    whole_number,
)
from skar.arrays import Array, has_nan
from skar.base.fitted import FittedModel, origin_at_end, predict_new_rows
from skar.base.forecast import Forecast, make_forecast
from skar.estimation.criteria import default_max_order
from skar.estimation.pool import Pool
from skar.estimation.records import ARSettings
from skar.estimation.working_series import WorkingSeries
from skar.exceptions import warn_of_convergence, warns_once
from skar.inputs.containers.reading import read_weights
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import merge_rows, read_future, warn_of_missing_regressors
from skar.inputs.roles.columns import DEFAULT_ENCODING, ColumnRoles, Encoding
from skar.inputs.training import as_rows, read_history, read_observations, read_training
from skar.storage.estimator import StoredEstimator

Fitted = TypeVar("Fitted", bound=FittedModel)


class SeriesRegressor(RegressorMixin, StoredEstimator, Generic[Fitted], metaclass=ABCMeta):
    """An estimator whose rows are time steps, and which predicts each from those before it.

    A family has to define `_fit_rows`. The other hooks have defaults.
    """

    observed: Any
    _fitted: Fitted

    _max_steps: ClassVar = MAX_STEPS
    _can_bootstrap: ClassVar = False
    # Whether y has a column for each of several series.
    _predicts_columns: ClassVar = False
    # Whether each series of a pooled panel keeps a model of its own beside the pooled one.
    _keeps_own_models: ClassVar = False
    # With metadata routing on, a pipeline passes these on without being asked to.
    __metadata_request__predict: ClassVar = {"history": True, "return_std": True}

    @abstractmethod
    def _fit_rows(self, settings: Any, roles: ColumnRoles, known: KnownRows) -> Fitted:
        """Fit the model to the ``known`` rows, without changing the estimator."""

    def _settings(self) -> Any:
        """Check the parameters, and return them as the ``settings`` of the other hooks."""

    def _encoding(self, settings: Any) -> Encoding:
        """The regressors that the model wants to have made from categories and from dates."""
        return DEFAULT_ENCODING

    def _read_training(self, settings: Any, X: Any, y: Any) -> tuple[ColumnRoles, KnownRows]:
        """Read X and y into the role of each column, and the known rows."""
        return read_training(X, y, self.observed, self._encoding(settings))

    def _attributes(self, fitted: Fitted) -> dict[str, Any]:
        """The public attributes of the fitted estimator, by name."""
        return {}

    def _fit_pooled(
        self, settings: Any, pool: Pool, roles: ColumnRoles, known: KnownRows
    ) -> FittedModel:
        """Fit one model to all the series of ``pool``. ``known`` holds no rows."""
        raise ValueError(
            f"pooled=True takes an ARRegressor, a LagRegressor or an AutoForecaster; got "
            f"{type(self).__name__}. Use one of those, or pooled=False."
        )

    def _outliers_for_pool(self, settings: Any, y: Array, regressors: Array, period: int) -> Array:
        """The rows of one series that a pool is to leave out, if `_keeps_own_models`."""
        return np.empty(0, np.int64)

    def _is_plain_autoregression(self, settings: Any) -> bool:
        """Whether the model is an AR of y itself. Such fits can share their sums."""
        return False

    def _default_orders(self, folds: Sequence[WorkingSeries]) -> Array:
        """The orders that a selector tries by default, given each fold's training series."""
        return lag_orders(folds)

    def _fit_each(
        self, settings: Any, problems: Sequence[tuple[ColumnRoles, KnownRows]]
    ) -> list[Fitted | ValueError]:
        """Fit each of many series or folds. One that fails gives its error in place of a model."""
        results: list[Fitted | ValueError] = []
        for roles, known in problems:
            try:
                results.append(self._fit_rows(settings, roles, known))
            except ValueError as error:
                results.append(error)
        return results

    @warns_once
    def fit(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Estimate the model. Rows are consecutive time steps, and NaN is a missing value.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features), or None
            The series itself, oldest value first. It may also be a table, in which each column is
            the series, earlier values of it, a regressor or the dates. A frame's categories and
            text are regressors too. With None, y is the series.
        y : array-like of shape (n,), optional
            The series to predict. It can be left out if X holds nothing but the series.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = self._settings()  # a bad parameter is reported before any fault of the data
        roles, known = self._read_training(settings, X, y)
        fitted = self._fit_rows(settings, roles, known)
        warn_of_convergence(fitted.notes)
        return self._adopt(fitted)

    @warns_once
    def predict(
        self, X: ArrayLike, *, history: Any = None, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """Predict each row one step ahead, from the observations before it.

        A row's own value is never used for its prediction. Where the rows bring no observations,
        because they hold NaN or only regressors, the result is a forecast of several steps.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features)
            The rows to predict, with the columns that `fit` had. Their dates or index place them in
            time. Failing that, rows that begin with the whole training X are the training rows, and
            any others are taken to follow the training data directly.
        history : array-like of shape (k,) or (k, n_features), or a pair (X, y), optional
            The values of the series before these rows, to use in place of the training data. With
            regressors, pass earlier rows of X, or a pair. The rows follow the history directly,
            unless the labels of both say otherwise.
        return_std : bool, default=False
            Whether to also return the standard deviation of each prediction's error.

        Returns
        -------
        mean : ndarray of shape (m,)
            The prediction for each row, in y's units.
        std : ndarray of shape (m,)
            The standard deviations of their errors. They are returned only if ``return_std`` is
            true.
        """
        fitted = self._require_fit()
        return_std = flag("return_std", return_std)
        rows = fitted.roles.read(X, type(self).__name__)
        predictions = predict_new_rows(fitted, rows, self._history(history))
        return (predictions.mean, predictions.std()) if return_std else predictions.mean

    @warns_once
    def score(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the R² of the one-step predictions. Rows with missing values are left out.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features)
            The rows to predict, as for `predict`.
        y : array-like of shape (m,), optional
            The true values. By default they are the series in X.
        sample_weight : array-like of shape (m,), optional
            The weight of each row in the score. By default all rows count equally.

        Returns
        -------
        float
            The R² score, which is 1 for perfect predictions and can be negative.
        """
        fitted = self._require_fit()
        rows, actual = read_observations(fitted.roles, X, y, type(self).__name__)
        predicted = predict_new_rows(fitted, rows).mean
        lacks_regressors = np.isnan(rows.regressors).any(axis=1) & has_nan(predicted)
        scored = ~has_nan(actual) & ~lacks_regressors
        if not scored.any():
            raise ValueError("Every row has a missing value, so there is nothing to score.")
        weights = read_weights(sample_weight, len(actual))[scored]
        return float(r2_score(actual[scored], predicted[scored], sample_weight=weights))

    @warns_once
    def update(
        self, X: ArrayLike | None, y: ArrayLike | None = None, *, revise: bool = False
    ) -> Self:
        """Append new observations, so that forecasts start after them. Nothing is refitted.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features), a number, or None
            The rows that follow the known ones, with the columns that `fit` had. A number is one
            new value of the series.
        y : array-like of shape (m,), optional
            The new values of the series. They can be left out if X holds them.
        revise : bool, default=False
            Whether rows at known times may replace the known values, as for a correction, a late
            row or a repeated job. Their dates or index must place them. A NaN replaces nothing.

        Returns
        -------
        self
            The same estimator, with the same coefficients and a longer history.
        """
        fitted = self._require_fit()
        self._fitted = fitted.with_known_rows(*self._merged(X, y, flag("revise", revise)))
        return self

    @warns_once
    def forecast(
        self,
        steps: int,
        *,
        X: ArrayLike | None = None,
        history: Any = None,
        level: float | None = 0.95,
        random_state: Seed = None,
    ) -> Forecast:
        """Forecast the steps after the last known row.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.
        X : array-like of shape (steps, n_regressors) or (steps, n_features), optional
            The values of the regressors at those steps. Only a model with regressors needs them.
        history : array-like of shape (k,) or (k, n_features), or a pair (X, y), optional
            Earlier values to forecast from, in place of the training data, given as for `predict`.
            Their dates say where in the season they lie, and failing those the values do.
        level : float or None, default=0.95
            The probability with which each prediction interval should hold the true value. None
            gives the mean alone.
        random_state : int, Generator or RandomState, optional
            It has no effect on this model, and is taken so that one call serves all estimators.

        Returns
        -------
        Forecast
            The forecasts in ``mean``, their standard errors in ``se``, and the intervals in
            ``lower`` and ``upper``. Each has the shape (steps,).
        """
        return self._forecast(steps, X, history, level, random_state)

    def _forecast(
        self,
        steps: int,
        X: Any,
        history: Any,
        level: float | None,
        random_state: Seed = None,
        bootstrap: bool = False,
    ) -> Forecast:
        fitted = self._require_fit()
        steps = whole_number("steps", steps, low=1, high=self._max_steps)
        level = optional_level(level)
        random_state = frozen_seed(random_state, is_random=bootstrap)
        past = self._history(history)
        known = fitted.known if past is None else past
        estimator_name = type(self).__name__
        future = read_future(fitted.roles, known, X, steps, fitted.needs_regressors, estimator_name)
        fitted.warn_of_horizon(steps)
        origins = origin_at_end(fitted, past, future)
        origins = origins._replace(random_state=random_state, bootstrap=bootstrap)
        forecast = make_forecast(fitted.forecast(origins), level, known, future, fitted.columns)
        if X is not None:
            lost = origins.future_regressors()[has_nan(forecast.mean), 0]
            warn_of_missing_regressors(fitted.roles, lost, "steps")
        return forecast

    def _adopt(self, fitted: Fitted) -> Self:
        """Store ``fitted``, and set the public attributes."""
        roles = fitted.roles
        attributes = self._attributes(fitted)
        self._store(
            roles.n_features, roles.names, _fitted=fitted, observed_=roles.lags, **attributes
        )
        return self

    def _refitted(self, old: Fitted) -> Fitted:
        """A model in place of one that `is_outdated`."""
        return old

    def _clone_with(self, fitted: Fitted) -> Self:
        """A clone that holds ``fitted``, such as the model of one series of a panel."""
        holder: Self = clone(self)
        return holder._adopt(fitted)

    def _merged(self, X: Any, y: Any, revise: bool = False) -> tuple[KnownRows, int]:
        """`KnownRows.merged` with the rows of X and y."""
        fitted = self._fitted
        rows, values = read_observations(fitted.roles, *as_rows(X, y), type(self).__name__)
        return merge_rows(fitted.known, rows, values, revise)

    def _require_fit(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._fitted

    def _history(self, history: Any) -> KnownRows | None:
        """Read the argument ``history=`` into rows that replace the known ones."""
        if history is None:
            return None
        fitted = self._fitted
        return read_history(
            fitted.roles, fitted.known, history, fitted.needs_regressors, type(self).__name__
        )


def lag_orders(folds: Sequence[WorkingSeries]) -> Array:
    """The orders from 1 to the largest that least squares would try on every fold."""
    highest = min(default_max_order(series, ARSettings("aic", "ols")) for series in folds)
    return np.arange(1, max(highest, 1) + 1)
