"""The ARMA regressor."""

from collections.abc import Mapping, Sequence
from typing import Any

from skar.arguments import one_of
from skar.arrays import Array
from skar.estimation.estimates import Estimates
from skar.estimation.likelihood.arma import ARMATask, fit_arma, fit_arma_many
from skar.estimation.settings import ARMASettings
from skar.estimators.linear import LinearSeriesRegressor
from skar.estimators.parameters import seasonal_arma_settings
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.process.arma import ARMAProcess
from skar.results.fitted_arima import FittedARIMA, with_period_of


class MovingAverageRegressor(LinearSeriesRegressor):
    """What the ARMA and ARFIMA regressors share."""

    @property
    def ma_coef_se_(self) -> Array:
        """The standard errors of ``ma_coef_``."""
        return self._require_fit().standard_errors().ma_coef.copy()

    def _estimate(self, settings: ARMASettings, y: Array, regressors: Array) -> Estimates:
        return fit_arma(settings, y, regressors)

    def _fit_each(
        self, problems: Sequence[tuple[ColumnRoles, KnownRows]]
    ) -> list[FittedARIMA | ValueError]:
        settings, tasks = self._settings(), {}
        results: dict[int, FittedARIMA | ValueError] = {}
        for i, (_, known) in enumerate(problems):
            try:
                tasks[i] = ARMATask(with_period_of(known, settings), *known.series())
            except ValueError as error:
                results[i] = error
        for i, found in zip(tasks, fit_arma_many(list(tasks.values())), strict=True):
            results[i] = (
                found if isinstance(found, ValueError) else FittedARIMA(found, *problems[i])
            )
        return [results[i] for i in range(len(problems))]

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
        period: int | str = "auto",
        seasonal_order: int | str = 0,
        seasonal_ma_order: int | str = 0,
        seasonal_diff: int | str = 0,
        box_cox: float | str | None = None,
    ) -> None:
        self.order = order
        self.ma_order = ma_order
        self.method = method
        self.fit_intercept = fit_intercept
        self.diff = diff
        self.max_order = max_order
        self.max_ma_order = max_ma_order
        self.observed = observed
        self.period = period
        self.seasonal_order = seasonal_order
        self.seasonal_ma_order = seasonal_ma_order
        self.seasonal_diff = seasonal_diff
        self.box_cox = box_cox

    @property
    def seasonal_coef_(self) -> Array:
        """The seasonal AR coefficients, at lags ``period_``, 2 ``period_``..."""
        return self._require_fit().estimates.model.seasonal_coef.copy()

    @property
    def seasonal_ma_coef_(self) -> Array:
        """The seasonal MA coefficients, at lags ``period_``, 2 ``period_``..."""
        return self._require_fit().estimates.model.seasonal_ma_coef.copy()

    @property
    def seasonal_coef_se_(self) -> Array:
        """The standard errors of ``seasonal_coef_``."""
        return self._require_fit().standard_errors().seasonal_coef.copy()

    @property
    def seasonal_ma_coef_se_(self) -> Array:
        """The standard errors of ``seasonal_ma_coef_``."""
        return self._require_fit().standard_errors().seasonal_ma_coef.copy()

    @property
    def seasonal_order_(self) -> int:
        """The number of seasonal AR terms."""
        return len(self.seasonal_coef_)

    @property
    def seasonal_ma_order_(self) -> int:
        """The number of seasonal MA terms."""
        return len(self.seasonal_ma_coef_)

    @property
    def process_(self) -> ARMAProcess:
        """The fitted process: that of y less the regressors, after differencing.

        Its polynomials are the products of the plain and the seasonal factors.
        """
        model = self._require_fit().estimates.model
        return ARMAProcess(
            model.full_coef, model.full_ma_coef, intercept=self.intercept_, sigma2=model.sigma2
        )

    def _settings(self) -> ARMASettings:
        return seasonal_arma_settings(self, one_of("method", self.method, ("mle", "css")))
