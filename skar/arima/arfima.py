"""The long-memory estimator."""

from collections.abc import Mapping
from typing import Any

from skar.arguments import one_of, real_number
from skar.arima.arma import MovingAverageRegressor
from skar.arima.fitted import FittedARIMA
from skar.arima.settings import arma_settings
from skar.estimation.records import ARMASettings
from skar.process.arfima import ARFIMAProcess


class ARFIMARegressor(MovingAverageRegressor):
    """A long-memory model, for a series whose distant past still matters.

    It is an ARMA model of the series after a fractional number d of differences. X and y mean the
    same as in `ARRegressor`. Below, u is the series less the effect of any regressors, e is noise,
    and B shifts a series one step back::

        ar(B) (1 - B)**d (u[t] - mean) = ma(B) e[t]

    It is fitted by a nearly exact likelihood, in O(n log n) time. Up to 2,000 values may be
    missing. The fit warns when d cannot be told apart from the AR and MA terms. Predictions are
    the exact conditional means, given all the observed values.

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of autoregressive (AR) terms, which use earlier values, from 0. The name of an
        information criterion chooses the number that best trades fit against size.
    ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of moving-average (MA) terms, which use earlier errors, or a criterion to choose
        it by. If both orders are chosen, they must name the same criterion.
    d : "auto" or float, default="auto"
        The strength of the long memory, strictly between -0.5 and 0.5, where 0 means none. "auto"
        estimates it.
    fit_intercept : bool, default=True
        Whether the model has a mean. With ``diff=1`` that is a steady change per step (the drift).
    diff : {0, 1, 2, "auto"}, default=0
        How many times the series is first replaced by its changes from row to row. "auto" lets a
        test decide. The memory of the series itself is then ``diff_ + d_``.
    max_order : int, optional
        The largest ``order`` that a criterion tries. By default it is 5, and at most a tenth of the
        number of rows.
    max_ma_order : int, optional
        The largest ``ma_order`` that a criterion tries, with the same default.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.

    Attributes
    ----------
    d_ : float
        The fractional order of differencing. Above 0, correlations fade slowly with distance.
    d_se_ : float
        The standard error of ``d_``. It is 0 if d was fixed.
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
        It is always 0, because this model has no season.
    period_ : int
        It is always 1, because this model has no season.
    box_cox_ : None
        It is always None, because this model does not transform y.
    method_ : str
        "mle" for the likelihood in the time domain, which is the restricted one if d is estimated,
        or "whittle" where Whittle's approximation stood in, on a long series with holes.
    criterion_ : ndarray of shape (max_order + 1, max_ma_order + 1), or None
        The criterion of each candidate model. A fixed order has no axis, and it is None if both
        were fixed. All values but the winner's are upper bounds.
    process_ : ARFIMAProcess
        The fitted process of u after whole differences, which can simulate series and give their
        theoretical properties.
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
    >>> from skar import ARFIMARegressor, datasets
    >>> model = ARFIMARegressor().fit(datasets.load_nile().data)
    >>> round(model.d_, 1), round(model.d_se_, 1)
    (0.4, 0.1)
    """

    def __init__(
        self,
        order: int | str = 0,
        ma_order: int | str = 0,
        *,
        d: float | str = "auto",
        fit_intercept: bool = True,
        diff: int | str = 0,
        max_order: int | None = None,
        max_ma_order: int | None = None,
        observed: str | Mapping[Any, int] = "auto",
    ) -> None:
        self.order = order
        self.ma_order = ma_order
        self.d = d
        self.fit_intercept = fit_intercept
        self.diff = diff
        self.max_order = max_order
        self.max_ma_order = max_ma_order
        self.observed = observed

    @property
    def process_(self) -> ARFIMAProcess:
        """The fitted process of y less the regressors' effect, after whole differences."""
        model = self._require_fit().estimates.model
        return ARFIMAProcess(
            model.coef, model.d, model.ma_coef, mean=model.centre, sigma2=model.sigma2
        )

    @property
    def d_se_(self) -> float:
        """The standard error of ``d_``."""
        return self._require_fit().standard_errors().d

    def _settings(self) -> ARMASettings:
        return arma_settings(self, "mle", self._fixed_d())._replace(is_arfima=True)

    def _fixed_d(self) -> float | None:
        if isinstance(self.d, str):
            one_of("d, if it is not a number,", self.d, ("auto",))
            return None
        if abs(real_number("d", self.d)) >= 0.5:
            raise ValueError(
                f"d must lie strictly between -0.5 and 0.5; got {self.d}. Put its whole part in "
                "diff: for 0.7, use diff=1 and d=-0.3."
            )
        return float(self.d)

    def _attributes(self, fitted: FittedARIMA) -> dict[str, Any]:
        return super()._attributes(fitted) | {"d_": fitted.estimates.model.d}
