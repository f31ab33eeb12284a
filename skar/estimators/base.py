"""What every regressor of one series shares: how it reads X and y, predicts and scores."""

from abc import ABCMeta, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skar.arguments import (
    flag,
)
from skar.arrays import Array
from skar.exceptions import warn_of_convergence, warns_once
from skar.inputs.containers.reading import read_weights
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import place_update
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.training import as_rows, read_history, read_observations, read_training
from skar.results.fitted_regressor import FittedRegressor
from skar.results.predictions import predict
from skar.storage.estimator import StoredEstimator

Fitted = TypeVar("Fitted", bound=FittedRegressor)


class SeriesRegressor(RegressorMixin, StoredEstimator, Generic[Fitted], metaclass=ABCMeta):
    """A regressor whose rows are time steps, and which predicts each from those before it."""

    observed: Any
    _fitted: Fitted
    # With metadata routing on, a pipeline passes these on without being asked to.
    __metadata_request__predict: ClassVar = {"history": True, "return_std": True}

    @abstractmethod
    def _settings(self) -> Any:
        """The checked parameters."""

    @abstractmethod
    def _fit_rows(self, roles: ColumnRoles, known: KnownRows) -> Fitted:
        """The model of these rows. It changes nothing, so it serves for the folds of a search."""

    @abstractmethod
    def _adopt(self, fitted: Fitted) -> Self:
        """Store ``fitted``, and set the public attributes."""

    def _fit_each(
        self, problems: Sequence[tuple[ColumnRoles, KnownRows]]
    ) -> list[Fitted | ValueError]:
        """`_fit_rows` for each of many series or folds, or the error that it raises."""
        results: list[Fitted | ValueError] = []
        for roles, known in problems:
            try:
                results.append(self._fit_rows(roles, known))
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
            the series, earlier values of it, a regressor or the dates. With None, y is the series.
        y : array-like of shape (n,), optional
            The series to predict. It can be left out if X holds nothing but the series.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._settings()  # a bad parameter is reported before any fault of the data
        fitted = self._fit_rows(*read_training(X, y, self.observed))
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
        rows = fitted.roles.read(X, type(self).__name__)
        mean, variance = predict(
            fitted, rows, self._history(history), flag("return_std", return_std)
        )
        return (mean, np.sqrt(variance)) if return_std else mean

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
        predicted = predict(fitted, rows, None, False).mean
        scored = ~np.isnan(actual) & ~np.isnan(rows.regressors).any(axis=1)
        if not scored.any():
            raise ValueError("Every row has a missing value, so there is nothing to score.")
        weights = (
            None if sample_weight is None else read_weights(sample_weight, len(actual))[scored]
        )
        return float(r2_score(actual[scored], predicted[scored], sample_weight=weights))

    @warns_once
    def update(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Append new observations, so that forecasts start after them. Nothing is refitted.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features), a number, or None
            The rows that follow the known ones, with the columns that `fit` had. A number is one
            new value of the series.
        y : array-like of shape (m,), optional
            The new values of the series. They can be left out if X holds them.

        Returns
        -------
        self
            The same estimator, with the same coefficients and a longer history.
        """
        self._fitted = self._require_fit().with_known_rows(self._appended(X, y))
        return self

    def _appended(self, X: Any, y: Any) -> KnownRows:
        fitted = self._fitted
        rows, values = read_observations(fitted.roles, *as_rows(X, y), type(self).__name__)
        return fitted.known.appended(rows, values, *place_update(fitted.known, rows))

    def _require_fit(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._fitted

    def _history(self, history: Any) -> KnownRows | None:
        if history is None:
            return None
        fitted = self._fitted
        return read_history(
            fitted.roles, fitted.known, history, fitted.needs_regressors, type(self).__name__
        )
