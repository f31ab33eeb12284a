"""What the AR, ARMA and ARFIMA estimators share: everything but how they estimate."""

from abc import abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from skar.arguments import (
    Seed,
    one_of,
)
from skar.arima.fitted import FittedARIMA, with_period_of
from skar.arima.summary import summarise
from skar.arrays import Array
from skar.base.estimator import SeriesRegressor
from skar.base.forecast import Forecast
from skar.base.summary import Summary
from skar.estimation.records import Estimates
from skar.exceptions import warns_once
from skar.filtering.model import intercept_of, mean_of
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles, Encoding
from skar.process.linear import LinearProcess


class LinearSeriesRegressor(SeriesRegressor[FittedARIMA]):
    """A regression whose disturbances follow a linear time-series model."""

    @abstractmethod
    def _estimate(self, settings: Any, y: Array, regressors: Array) -> Estimates:
        """Estimate the model from y of shape (n,) and regressors of shape (n, k)."""

    @property
    @abstractmethod
    def process_(self) -> LinearProcess:
        """The fitted process of y less the regressors' effect, after differencing."""

    @warns_once
    def forecast(
        self,
        steps: int,
        *,
        X: ArrayLike | None = None,
        history: Any = None,
        level: float | None = 0.95,
        interval: str = "normal",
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
            Earlier values to forecast from, in place of the training data. They are given as for
            `predict`.
        level : float or None, default=0.95
            The probability with which each prediction interval should hold the true value. None
            gives the mean alone.
        interval : {"normal", "bootstrap"}, default="normal"
            How the intervals are made. "normal" takes the estimates as true and the noise as
            Gaussian. "bootstrap", which only `ARRegressor` offers, assumes neither, and holds the
            true value more reliably on short series.
        random_state : int, Generator or RandomState, optional
            The seed or source of the bootstrap's random numbers.

        Returns
        -------
        Forecast
            The forecasts in ``mean``, their standard errors in ``se``, and the intervals in
            ``lower`` and ``upper``. Each has the shape (steps,).
        """
        bootstrap = one_of("interval", interval, ("normal", "bootstrap")) == "bootstrap"
        if bootstrap and not self._can_bootstrap:
            raise ValueError(
                f"interval='bootstrap' refits the model thousands of times, which is too slow "
                f"for {type(self).__name__}. Use interval='normal', or an ARRegressor."
            )
        return self._forecast(steps, X, history, level, random_state, bootstrap)

    def summary(self) -> Summary:
        """Report the coefficients with their standard errors, the roots, and a residual test.

        Returns
        -------
        Summary
            A table with notes, which prints as text and shows as HTML in a notebook.
        """
        return summarise(self._require_fit())

    @property
    def resid_(self) -> Array:
        """The one-step error of each known row, on the scale of the Box-Cox transform if any.

        It is NaN at holes, and for the first rows, which ``order`` and the differences use up.
        """
        fitted = self._require_fit()
        return fitted.known.at_rows(fitted.residuals)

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

    @property
    def period_(self) -> int:
        """The number of rows in a cycle; 1 if no seasonal term was asked for."""
        return self._require_fit().estimates.model.period

    @property
    def seasonal_diff_(self) -> int:
        """The number of seasonal differences, 0 or 1."""
        return self._require_fit().estimates.model.seasonal_diff

    @property
    def box_cox_(self) -> float | None:
        """The power of the Box-Cox transform, or None if there is none."""
        return self._require_fit().estimates.box_cox

    def _encoding(self, settings: Any) -> Encoding:
        """A category's first level gets an indicator only without a constant or a difference."""
        has_level = settings.fit_intercept or settings.diff or settings.seasonal_diff
        return Encoding("contrasts" if has_level else "indicators")

    def _fit_rows(self, settings: Any, roles: ColumnRoles, known: KnownRows) -> FittedARIMA:
        estimates = self._estimate(with_period_of(known, settings), *known.series())
        if estimates.model.seasonal_diff or estimates.model.has_seasonal_factor:
            known.warn_of_lost_season(estimates.model.period)
        return FittedARIMA(estimates, roles, known)

    def _attributes(self, fitted: FittedARIMA) -> dict[str, Any]:
        estimates = fitted.estimates
        model = estimates.model
        return {
            "coef_": model.coef,
            "intercept_": float(intercept_of(model.full_coef, model.centre, model.constant)),
            "mean_": float(mean_of(model.coef, model.centre, model.constant)),
            "sigma2_": model.sigma2,
            "order_": len(model.coef),
            "diff_": model.diff,
            "method_": estimates.method,
            "exog_coef_": estimates.exog_coef,
            "criterion_": estimates.criterion,
        }
