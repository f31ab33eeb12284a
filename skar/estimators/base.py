"""What the AR, ARMA and ARFIMA regressors share: everything but how they estimate."""

from abc import ABCMeta, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skar.arguments import (
    MAX_STEPS,
    Seed,
    confidence_level,
    flag,
    generator,
    one_of,
    whole_number,
)
from skar.arrays import Array
from skar.estimation.estimates import Estimates
from skar.exceptions import warn_of_convergence, warns_once
from skar.filtering.model import intercept_of, mean_of
from skar.inputs.containers.reading import read_weights
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import place_update
from skar.inputs.training import as_rows, read_history, read_observations, read_training
from skar.process.linear import LinearProcess
from skar.results.extrapolation import forecast
from skar.results.fitted_model import FittedModel
from skar.results.forecast import Forecast
from skar.results.predictions import predict
from skar.results.summary import Summary, summarise
from skar.storage.estimator import StoredEstimator


class SeriesRegressor(RegressorMixin, StoredEstimator, metaclass=ABCMeta):
    """A regression whose errors follow a linear time-series model."""

    observed: Any
    _fitted: FittedModel
    _can_bootstrap = False
    # With metadata routing on, a pipeline passes these on without being asked to.
    __metadata_request__predict: ClassVar = {"history": True, "return_std": True}

    @abstractmethod
    def _settings(self) -> Any:
        """The checked parameters."""

    @abstractmethod
    def _estimate(self, settings: Any, y: Array, regressors: Array) -> Estimates:
        """The estimates for these arrays."""

    @property
    @abstractmethod
    def process_(self) -> LinearProcess:
        """The fitted process: that of y less the regressors, after differencing."""

    @warns_once
    def fit(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Estimate the model. Rows are consecutive time steps, and NaN is a missing value.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features), or None
            The series itself; or columns of which each is the series, earlier values of it, a
            regressor or the dates.
        y : array-like of shape (n,), optional
            The series, where X is not simply that.

        Returns
        -------
        self
        """
        settings = self._settings()
        roles, known = read_training(X, y, self.observed)
        estimates = self._estimate(settings, *known.series())
        return self._adopt(FittedModel(estimates, roles, known, self._max_history()))

    @warns_once
    def predict(
        self, X: ArrayLike, *, history: Any = None, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """Predict each row from the observations before it.

        Where there are none, as in rows of NaN or of regressors alone, that is a forecast.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features)
            Rows like those of training. Their index places them in time. Failing that, rows that
            begin with the whole training X are the training rows, and others follow them directly.
        history : array-like, optional
            The values of y before the rows, in place of the training data. With regressors:
            earlier rows of X, or a pair ``(X, y)``. The rows follow it directly, unless the labels
            of both say otherwise.
        return_std : bool, default=False
            Also return the standard deviation of each prediction's error.

        Returns
        -------
        ndarray of shape (m,), or a pair of them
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
        """R² of ``predict(X)`` against y, or against the series in X. Missing rows are left out."""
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
    def forecast(
        self,
        steps: int,
        *,
        X: ArrayLike | None = None,
        history: Any = None,
        level: float = 0.95,
        interval: str = "normal",
        random_state: Seed = None,
    ) -> Forecast:
        """Forecast the steps after the last known row.

        Parameters
        ----------
        steps : int
            How many.
        X : array-like of shape (steps, n_regressors) or (steps, n_features), optional
            The future regressors, if the model has any.
        history : array-like, optional
            Forecast after these values instead; see `predict`.
        level : float, default=0.95
            The probability that the interval is to cover.
        interval : {"normal", "bootstrap"}, default="normal"
            "normal" takes the estimates as true and the noise as Gaussian. "bootstrap", for
            `ARRegressor`, assumes neither, and covers better on short series.
        random_state : int, Generator or RandomState, optional
            For the bootstrap.

        Returns
        -------
        Forecast
        """
        fitted, rng = self._require_fit(), None
        steps, level = whole_number("steps", steps, low=1, high=MAX_STEPS), confidence_level(level)
        if one_of("interval", interval, ("normal", "bootstrap")) == "bootstrap":
            if not self._can_bootstrap:
                raise ValueError(
                    f"interval='bootstrap' refits the model thousands of times, which is too slow "
                    f"for {type(self).__name__}. Use interval='normal', or an ARRegressor."
                )
            rng = generator(random_state)
        return forecast(fitted, steps, X, self._history(history), level, rng, type(self).__name__)

    @warns_once
    def update(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Append observations, given as for `fit` or as one number, and keep the coefficients."""
        fitted = self._require_fit()
        rows, values = read_observations(fitted.roles, *as_rows(X, y), type(self).__name__)
        known = fitted.known.appended(rows, values, *place_update(fitted.known, rows))
        self._fitted = fitted.with_known_rows(known)
        return self

    def summary(self) -> Summary:
        """The coefficients with their standard errors, the roots, and a test of the residuals."""
        return summarise(self._require_fit(), self.process_)

    @property
    def resid_(self) -> Array:
        """The one-step error of each known row; NaN for the first order + diff, and at holes."""
        fitted = self._require_fit()
        breaks, residuals = fitted.known.breaks, fitted.residuals
        return residuals if breaks is None else residuals[breaks.positions(len(fitted.known.y))]

    @property
    def coef_se_(self) -> Array:
        """The standard errors of ``coef_``."""
        return self._require_fit().standard_errors().coef.copy()

    @property
    def log_likelihood_(self) -> float:
        """The Gaussian log-likelihood: exact, but conditional on the first rows for OLS and CSS."""
        return self._require_fit().log_likelihood().value

    @property
    def aic_(self) -> float:
        """Akaike's information criterion. The noise variance counts as a parameter."""
        return self._require_fit().log_likelihood().criterion("aic")

    @property
    def aicc_(self) -> float:
        """AIC with its small-sample correction."""
        return self._require_fit().log_likelihood().criterion("aicc")

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion."""
        return self._require_fit().log_likelihood().criterion("bic")

    def _max_history(self) -> int | None:
        return None

    def _extra_attributes(self, estimates: Estimates) -> dict[str, Any]:
        return {}

    def _require_fit(self) -> FittedModel:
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

    def _adopt(self, fitted: FittedModel) -> Self:
        estimates, model, roles = fitted.estimates, fitted.estimates.model, fitted.roles
        warn_of_convergence(estimates.notes)
        self._store(
            roles.n_features,
            roles.names,
            _fitted=fitted.with_known_rows(fitted.known),
            coef_=model.coef,
            intercept_=float(intercept_of(model.coef, model.centre, model.constant)),
            mean_=float(mean_of(model.coef, model.centre, model.constant)),
            sigma2_=model.sigma2,
            order_=len(model.coef),
            diff_=model.diff,
            method_=estimates.method,
            exog_coef_=estimates.exog_coef,
            observed_=roles.lags,
            criterion_=estimates.criterion,
            **self._extra_attributes(estimates),
        )
        return self
