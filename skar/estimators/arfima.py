"""The long-memory regressor."""

from collections.abc import Mapping
from typing import Any

from skar.arguments import one_of, real_number
from skar.estimation.estimates import Estimates
from skar.estimation.settings import ARMASettings
from skar.estimators.arma import MovingAverageRegressor
from skar.estimators.parameters import arma_settings
from skar.process.arfima import ARFIMAProcess


class ARFIMARegressor(MovingAverageRegressor):
    """A long-memory model, or a regression with such errors. X and y are as in `ARRegressor`.

    ::

        ar(B) (1 - B)**d (u[t] - mean) = ma(B) e[t]

    It is fitted by a nearly exact likelihood, in O(n log n). Up to 2,000 values may be missing.
    The fit warns when d cannot be told apart from the AR and MA terms.

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of AR terms, from 0, or a criterion to choose it by.
    ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The number of MA terms, likewise. All orders that are chosen name the same criterion.
    d : "auto" or float, default="auto"
        Estimate d, or fix it strictly between -0.5 and 0.5.
    fit_intercept : bool, default=True
        Whether there is a mean. With ``diff`` it is the drift.
    diff : {0, 1, 2, "auto"}, default=0
        Whole differences, taken first. The series' memory is then ``diff_ + d_``.
    max_order : int, optional
        The largest ``order`` that a criterion tries; by default 5, and at most n/10.
    max_ma_order : int, optional
        The same for ``ma_order``.
    observed : "auto" or dict, default="auto"
        Which columns of X are the series, as ``{name or position: lag}``. Others are regressors.

    Attributes
    ----------
    d_ : float
        The fractional order of differencing.
    d_se_ : float
        Its standard error, which is 0 where d was fixed.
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
        Always 0, as this model has no season.
    period_ : int
        Always 1, likewise.
    box_cox_ : None
        Always None, as this model does not transform y.
    method_ : str
        Always "whittle", although Whittle's approximation is used only where holes are many.
    criterion_ : ndarray with an axis for each order that was chosen, or None
        A value per candidate; of shape (max_order + 1, max_ma_order + 1) if both were chosen. All
        but the winner's are upper bounds.
    process_ : ARFIMAProcess
        The fitted process: that of u, after differencing.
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
        """The fitted process: that of y less the regressors, after whole differences."""
        model = self._require_fit().estimates.model
        return ARFIMAProcess(
            model.coef, model.d, model.ma_coef, mean=model.centre, sigma2=model.sigma2
        )

    @property
    def d_se_(self) -> float:
        """The standard error of ``d_``."""
        return self._require_fit().standard_errors().d

    def _settings(self) -> ARMASettings:
        if isinstance(self.d, str):
            one_of("d, if it is not a number,", self.d, ("auto",))
            return arma_settings(self, "whittle", None)
        if abs(real_number("d", self.d)) >= 0.5:
            raise ValueError(
                f"d must lie strictly between -0.5 and 0.5; got {self.d}. Put its whole part in "
                "diff: for 0.7, use diff=1 and d=-0.3."
            )
        return arma_settings(self, "whittle", float(self.d))

    def _extra_attributes(self, estimates: Estimates) -> dict[str, Any]:
        return {**super()._extra_attributes(estimates), "d_": estimates.model.d}
