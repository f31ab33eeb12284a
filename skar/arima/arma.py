"""The ARMA estimator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skar.arguments import one_of
from skar.arima.estimator import LinearSeriesRegressor
from skar.arima.fitted import FittedARIMA, with_period_of
from skar.arima.settings import seasonal_arma_settings
from skar.arrays import Array
from skar.estimation.arma.fit import ARMATask, fit_arma, fit_arma_many
from skar.estimation.criteria import default_arma_order
from skar.estimation.records import ARMASettings, Estimates
from skar.estimation.working_series import WorkingSeries
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.process.arma import ARMAProcess


class MovingAverageRegressor(LinearSeriesRegressor):
    """What the ARMA and ARFIMA estimators share."""

    @property
    def ma_coef_se_(self) -> Array:
        """The standard errors of ``ma_coef_``."""
        return self._require_fit().standard_errors().ma_coef.copy()

    def _estimate(self, settings: ARMASettings, y: Array, regressors: Array) -> Estimates:
        return fit_arma(settings, y, regressors)

    def _fit_each(
        self, settings: ARMASettings, problems: Sequence[tuple[ColumnRoles, KnownRows]]
    ) -> list[FittedARIMA | ValueError]:
        tasks = {}
        results: dict[int, FittedARIMA | ValueError] = {}
        for i, (_, known) in enumerate(problems):
            try:
                tasks[i] = ARMATask(with_period_of(known, settings), *known.series())
            except ValueError as error:
                results[i] = error
        for i, found in zip(tasks, fit_arma_many(list(tasks.values())), strict=True):
            if isinstance(found, ValueError):
                results[i] = found
            else:
                results[i] = FittedARIMA(found, *problems[i])
        return [results[i] for i in range(len(problems))]

    def _attributes(self, fitted: FittedARIMA) -> dict[str, Any]:
        ma_coef = fitted.estimates.model.ma_coef
        return super()._attributes(fitted) | {"ma_coef_": ma_coef, "ma_order_": len(ma_coef)}

    def _default_orders(self, folds: Sequence[WorkingSeries]) -> Array:
        highest = self._settings().max_order
        if highest is None:
            highest = min(default_arma_order(series) for series in folds)
        return np.arange(highest + 1)


class ARMARegressor(MovingAverageRegressor):
    """An ARMA, ARIMA or seasonal ARIMA model, which predicts from earlier values and errors.

    It adds moving-average (MA) terms, which are multiples of the earlier noise e, to the model of
    `ARRegressor`. X and y mean the same as there, and x stands for any regressors::

        y[t] = exog_coef . x[t] + u[t]
        u[t] = intercept + coef[0] u[t-1] + ... + e[t] + ma_coef[0] e[t-1] + ...

    ARIMA(p, d, q) is ``ARMARegressor(p, q, diff=d)``. With a season, the AR and the MA polynomial
    are each multiplied by one in steps of ``period``. The fitted model is always stationary after
    differencing, and invertible, so its forecasts do not explode.

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of earlier values (lags) that each prediction uses, from 0. The name of an
        information criterion chooses the number that best trades fit against size.
    ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of earlier errors that each prediction uses, from 0, or a criterion to choose it
        by. All orders that are chosen must name the same criterion.
    method : {"mle", "css"}, default="mle"
        "mle" maximises the exact likelihood, and "css" minimises the conditional sum of squared
        errors. A series with missing values is always fitted by the exact likelihood.
    fit_intercept : bool, default=True
        Whether the model has a constant, after all differences. With one difference the constant is
        a steady change per step (the drift), and with two it bends forecasts into a parabola.
    diff : {0, 1, 2, "auto"}, default=0
        How many times the series is replaced by its changes from row to row before the model
        applies. Use 1 for a series that trends or wanders, or "auto" to let a test decide.
        Predictions stay in y's units.
    max_order : int, optional
        The largest ``order`` that a criterion tries. By default it is 5, and at most a tenth of the
        number of rows.
    max_ma_order : int, optional
        The largest ``ma_order`` that a criterion tries, with the same default.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.
    period : int or "auto", default="auto"
        The number of rows in a seasonal cycle. "auto" takes it from the dates, such as 12 for
        months or 7 for days. It matters only to the seasonal terms and to ``box_cox="auto"``.
    seasonal_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of seasonal AR terms, which use the values whole cycles earlier. A criterion
        tries up to 2, or 1 for a period above 24, as far as there are two cycles for each.
    seasonal_ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of seasonal MA terms, which use the errors whole cycles earlier. A criterion has
        the same limits as for ``seasonal_order``.
    seasonal_diff : {0, 1, "auto"}, default=0
        With 1, the value one cycle earlier is subtracted from each value, which removes a repeating
        pattern. "auto" does so if the season is strong. Where an "auto" leads to both kinds of
        difference, the constant is left out.
    box_cox : float, "auto" or None, default=None
        The power of a transform for a positive series whose swings grow with its level. The model
        describes ``(y**box_cox - 1) / box_cox``, or the logarithm for 0. "auto" chooses a power
        from 0 to 1 by Guerrero's method, or no transform unless y is positive. X, y and predictions
        stay in y's units, and a prediction is then the median.

    Attributes
    ----------
    coef_ : ndarray of shape (order_,)
        The autoregressive (AR) coefficients. The first multiplies the value one step back.
    coef_se_ : ndarray of shape (order_,)
        The standard errors of ``coef_``, which are computed on first use. They are NaN where none
        can be trusted, and `summary` says why.
    order_ : int
        The number of AR lags that the fitted model has.
    ma_coef_ : ndarray of shape (ma_order_,)
        The moving-average (MA) coefficients. The first multiplies the noise one step back.
    ma_coef_se_ : ndarray of shape (ma_order_,)
        The standard errors of ``ma_coef_``.
    ma_order_ : int
        The number of MA terms that the fitted model has.
    seasonal_coef_ : ndarray of shape (seasonal_order_,)
        The seasonal AR coefficients, from one cycle back. They are not included in ``coef_``.
    seasonal_coef_se_ : ndarray of shape (seasonal_order_,)
        The standard errors of ``seasonal_coef_``.
    seasonal_order_ : int
        The number of seasonal AR terms that the fitted model has.
    seasonal_ma_coef_ : ndarray of shape (seasonal_ma_order_,)
        The seasonal MA coefficients, from one cycle back. They are not included in ``ma_coef_``.
    seasonal_ma_coef_se_ : ndarray of shape (seasonal_ma_order_,)
        The standard errors of ``seasonal_ma_coef_``.
    seasonal_ma_order_ : int
        The number of seasonal MA terms that the fitted model has.
    intercept_ : float
        The constant term of the model's equation. It is not the mean, which is ``mean_``.
    mean_ : float
        The mean of u after all differences. With one difference, it is the drift per step.
    sigma2_ : float
        The variance of the noise e, which is the expected squared error one step ahead.
    exog_coef_ : ndarray of shape (n_regressors,)
        The coefficients of the regressors, in the order of their columns in X.
    diff_ : int
        The number of differences from row to row that were taken.
    seasonal_diff_ : int
        The number of seasonal differences that were taken, which is 0 or 1.
    period_ : int
        The number of rows in a seasonal cycle. It is 1 if no seasonal term was asked for.
    box_cox_ : float or None
        The power of the transform, or None if there is none. With a transform, the coefficients,
        ``sigma2_``, ``resid_`` and the likelihood describe the transformed series.
    method_ : str
        The estimation method that was used, which is "mle" or "css".
    criterion_ : ndarray of shape (n_candidates, ...), or None
        The criterion of each candidate model, or None if all orders were fixed. It has an axis for
        each order that was chosen, in the sequence ``order``, ``ma_order``, ``seasonal_order`` and
        ``seasonal_ma_order``, each from 0. All values but the winner's are upper bounds, and a
        model that a stepwise search did not reach has NaN. Models with an MA root on the unit
        circle are passed over unless they are far better, so the winner's need not be the smallest.
    process_ : ARMAProcess
        The fitted process of u after differencing, with the seasonal factors multiplied out. It can
        simulate series and give their theoretical properties.
    resid_ : ndarray of shape (n_rows,)
        The residuals: each value given to `fit` or `update`, less its one-step prediction. They are
        NaN at missing values, and in the first rows, which the lags and differences use up.
    log_likelihood_ : float
        The Gaussian log-likelihood of the training data. Like the three criteria below, it is
        computed on first use.
    aic_ : float
        Akaike's information criterion (AIC). Among models of the same data, lower is better. The
        noise variance counts as a parameter.
    aicc_ : float
        The AIC with a correction for short series.
    bic_ : float
        The Bayesian information criterion, which favours smaller models than the AIC does.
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
        """The fitted process of y less the regressors' effect, after differencing.

        Its polynomials are the products of the plain and the seasonal factors.
        """
        model = self._require_fit().estimates.model
        return ARMAProcess(
            model.full_coef, model.full_ma_coef, intercept=self.intercept_, sigma2=model.sigma2
        )

    def _settings(self) -> ARMASettings:
        return seasonal_arma_settings(self, one_of("method", self.method, ("mle", "css")))
