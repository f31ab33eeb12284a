"""The ARMA regressor."""

from collections.abc import Mapping
from typing import Any

from skar.arguments import one_of
from skar.arrays import Array
from skar.estimation.estimates import Estimates
from skar.estimation.likelihood.arma import fit_arma
from skar.estimation.settings import ARMASettings
from skar.estimators.linear import LinearSeriesRegressor
from skar.estimators.parameters import arma_settings
from skar.process.arma import ARMAProcess


class MovingAverageRegressor(LinearSeriesRegressor):
    """What the ARMA and ARFIMA regressors share."""

    @property
    def ma_coef_se_(self) -> Array:
        """The standard errors of ``ma_coef_``."""
        return self._require_fit().standard_errors().ma_coef.copy()

    def _estimate(self, settings: ARMASettings, y: Array, regressors: Array) -> Estimates:
        return fit_arma(settings, y, regressors)

    def _extra_attributes(self, estimates: Estimates) -> dict[str, Any]:
        return {"ma_coef_": estimates.model.ma_coef, "ma_order_": len(estimates.model.ma_coef)}


class ARMARegressor(MovingAverageRegressor):
    """An ARMA or ARIMA model, or a regression with such errors. X and y are as in `ARRegressor`.

    ::

        u[t] = intercept + coef[0] u[t-1] + ... + e[t] + ma_coef[0] e[t-1] + ...

    The fitted model is always stationary, after differencing, and invertible.

    Parameters
    ----------
    order, ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The numbers of AR and of MA terms, from 0, or a criterion to choose by.
    method : {"mle", "css"}, default="mle"
        The exact likelihood, or the conditional sum of squares. A series with holes is always
        fitted by the exact likelihood.
    fit_intercept : bool, default=True
    diff : {0, 1, 2, "auto"}, default=0
    max_order, max_ma_order : int, optional
        The largest orders that a criterion tries; by default 5, and at most n/10.
    observed : "auto" or dict, default="auto"

    Attributes
    ----------
    ma_coef_, ma_coef_se_ : ndarray of shape (ma_order_,)
    ma_order_ : int
    criterion_ : ndarray or None
        A value per candidate; of shape (max_order + 1, max_ma_order + 1) if both were chosen.
        All but the winner's are upper bounds. Models with an MA root on the unit circle are passed
        over unless they are far better, so the winner's need not be the smallest.

    The other attributes are those of `ARRegressor`.

    Examples
    --------
    >>> from skar import ARMARegressor, datasets
    >>> model = ARMARegressor(1, 1).fit(datasets.load_nile().data)
    >>> model.coef_.round(2), model.ma_coef_.round(2)
    (array([0.86]), array([-0.52]))
    """

    def __init__(
        self,
        order: int | str = 1,
        ma_order: int | str = 1,
        *,
        method: str = "mle",
        fit_intercept: bool = True,
        diff: int | str = 0,
        max_order: int | None = None,
        max_ma_order: int | None = None,
        observed: str | Mapping[Any, int] = "auto",
    ) -> None:
        self.order = order
        self.ma_order = ma_order
        self.method = method
        self.fit_intercept = fit_intercept
        self.diff = diff
        self.max_order = max_order
        self.max_ma_order = max_ma_order
        self.observed = observed

    @property
    def process_(self) -> ARMAProcess:
        """The fitted process: that of y less the regressors, after differencing."""
        model = self._require_fit().estimates.model
        return ARMAProcess(
            model.coef, model.ma_coef, intercept=self.intercept_, sigma2=model.sigma2
        )

    def _settings(self) -> ARMASettings:
        return arma_settings(self, one_of("method", self.method, ("mle", "css")), 0.0)
