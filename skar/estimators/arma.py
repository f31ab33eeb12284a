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
    """An ARMA, ARIMA or seasonal ARIMA model, or a regression with such errors.

    ::

        y[t] = exog_coef . x[t] + u[t]
        u[t] = intercept + coef[0] u[t-1] + ... + e[t] + ma_coef[0] e[t-1] + ...

    With a season, the AR and the MA polynomial are each multiplied by one in steps of ``period``.
    The fitted model is always stationary, after differencing, and invertible. X and y are as in
    `ARRegressor`.

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of AR terms, from 0, or a criterion to choose it by.
    ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of MA terms, likewise. All orders that are chosen name the same criterion.
    method : {"mle", "css"}, default="mle"
        The exact likelihood, or the conditional sum of squares. A series with holes is always
        fitted by the exact likelihood.
    fit_intercept : bool, default=True
        Whether there is a constant, after all differences. With one difference it is the drift,
        and with two it bends forecasts into a parabola.
    diff : {0, 1, 2, "auto"}, default=0
        How often u is differenced before the model applies. Predictions stay in y's units.
    max_order : int, optional
        The largest ``order`` that a criterion tries; by default 5, and at most n/10.
    max_ma_order : int, optional
        The same for ``ma_order``.
    observed : "auto" or dict, default="auto"
        Which columns of X are the series, as ``{name or position: lag}``. Others are regressors.
    period : int or "auto", default="auto"
        The number of rows in a cycle. "auto" takes it from the dates, such as 12 for months or 7
        for days. It matters only to the seasonal terms and to ``box_cox="auto"``.
    seasonal_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of seasonal AR terms, or a criterion. That tries up to 2, or 1 for a period
        above 24, as far as there are two cycles for each.
    seasonal_ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of seasonal MA terms, likewise.
    seasonal_diff : {0, 1, "auto"}, default=0
        Whether u is also differenced at lag ``period``. "auto" does so if the season is strong.
        Where an "auto" leads to both kinds of difference, the constant is left out.
    box_cox : float, "auto" or None, default=None
        Model (y**box_cox - 1) / box_cox in place of y, which must be positive; 0 is the logarithm.
        "auto" is Guerrero's choice within 0..1, or none unless y is positive. X, y and predictions
        stay in y's units, and a prediction is the median.

    Attributes
    ----------
    coef_ : ndarray of shape (order_,)
        The AR coefficients, from lag 1.
    coef_se_ : ndarray of shape (order_,)
        Their standard errors; NaN where none can be trusted, and `summary` says why.
    order_ : int
        The number of AR lags.
    ma_coef_ : ndarray of shape (ma_order_,)
        The MA coefficients, from lag 1.
    ma_coef_se_ : ndarray of shape (ma_order_,)
        Their standard errors.
    ma_order_ : int
        The number of MA terms.
    seasonal_coef_ : ndarray of shape (seasonal_order_,)
        The seasonal AR factor, from lag ``period_``. ``coef_`` holds the plain factor alone.
    seasonal_coef_se_ : ndarray of shape (seasonal_order_,)
        Its standard errors.
    seasonal_order_ : int
        The number of seasonal AR terms.
    seasonal_ma_coef_ : ndarray of shape (seasonal_ma_order_,)
        The seasonal MA factor, from lag ``period_``. ``ma_coef_`` holds the plain factor alone.
    seasonal_ma_coef_se_ : ndarray of shape (seasonal_ma_order_,)
        Its standard errors.
    seasonal_ma_order_ : int
        The number of seasonal MA terms.
    intercept_ : float
        The constant term of the recursion.
    mean_ : float
        The mean of u after all differences, which is the drift where there is one difference.
    sigma2_ : float
        The variance of the noise e.
    exog_coef_ : ndarray of shape (n_regressors,)
        The regressors' coefficients, in the order of their columns.
    diff_ : int
        The number of plain differences.
    seasonal_diff_ : int
        The number of seasonal differences, 0 or 1.
    period_ : int
        The number of rows in a cycle; 1 if no seasonal term was asked for.
    box_cox_ : float or None
        The power that was used. The coefficients, ``sigma2_``, ``resid_`` and the likelihood then
        describe the transformed series.
    method_ : str
        "mle" or "css", whichever was used.
    criterion_ : ndarray with an axis for each order that was chosen, or None
        A value per candidate. The axes follow ``order``, ``ma_order``, ``seasonal_order`` and
        ``seasonal_ma_order``, each from 0. All but the winner's are upper bounds, and a model that
        a stepwise search did not reach has NaN. Models with an MA root on the unit circle are
        passed over unless they are far better, so the winner's need not be the smallest.
    process_ : ARMAProcess
        The fitted process: that of u, after differencing, with the factors multiplied out.
    resid_ : ndarray of shape (n_rows,)
        The one-step error of each known row. It is NaN at holes, and in the first rows, which
        ``order_`` and the differences use up.
    log_likelihood_ : float
        The Gaussian log-likelihood of the training data.
    aic_ : float
        Akaike's information criterion. The noise variance counts as a parameter.
    aicc_ : float
        AIC with its small-sample correction.
    bic_ : float
        The Bayesian information criterion.
    observed_ : dict
        ``{position: lag}`` of the columns of X that are the series.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.
    format_version_ : int
        The format in which the model is stored.

    Examples
    --------
    >>> from skar import ARMARegressor, datasets
    >>> model = ARMARegressor(1, 1).fit(datasets.load_nile().data)
    >>> model.coef_.round(2), model.ma_coef_.round(2)
    (array([0.86]), array([-0.52]))

    The airline model:

    >>> model = ARMARegressor(
    ...     0, 1, diff=1, fit_intercept=False,
    ...     period=12, seasonal_ma_order=1, seasonal_diff=1, box_cox=0,
    ... ).fit(datasets.load_airline().data)
    >>> model.seasonal_ma_coef_.round(3), model.forecast(2).mean.round()
    (array([-0.557]), array([450., 426.]))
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
