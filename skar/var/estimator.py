"""Vector autoregression: several series that predict each other."""

from typing import Any, ClassVar

import numpy as np

from skar.arguments import MAX_ORDER, flag, one_of, real_number, whole_number
from skar.arrays import Array
from skar.base.estimator import SeriesRegressor
from skar.base.forecast import find_series
from skar.base.parameters import checked_order, optional_count
from skar.base.summary import Summary
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.roles.vector import VectorRoles
from skar.inputs.training import as_one_row, read_vector_training
from skar.process.var import VARProcess
from skar.var.fit import VARSettings, affordable_order, fit_var
from skar.var.fitted import FittedVAR
from skar.var.inference import GrangerResult


class VARRegressor(SeriesRegressor[FittedVAR]):
    """A vector autoregression, which predicts each of several series from the past of them all.

    ``fit(Y)`` takes the series as columns. In ``fit(X, Y)``, X holds those columns and any
    regressors, which must be known in advance. Predictions and forecasts have a last axis of
    series. A missing value is replaced by its prediction. With x for the regressors, it is::

        y[t] = intercept_ + coef_[0] @ y[t-1] + ... + coef_[p-1] @ y[t-p] + exog_coef_ @ x[t] + e[t]

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of earlier rows (lags) that each prediction uses, from 0. The name of an
        information criterion chooses it, among the models without shrinkage.
    alpha : float or "auto", default=0.0
        How much the effects of the other series are shrunk towards zero, in units of their noise,
        and more at longer lags. 0 is least squares, and a very large value gives a separate AR
        model for each series. "auto" chooses it by held-out error.
    fit_intercept : bool, default=True
        Whether each equation has a constant term. With ``diff=1`` that gives a drift.
    diff : {0, 1, 2}, default=0
        How many times the series and the regressors are first replaced by their changes from row
        to row. Predictions are in the units of the series.
    max_order : int, optional
        The largest order that a criterion tries. By default it is 10 log10(n), as far as that
        leaves three rows for each coefficient of an equation.
    observed : "auto" or dict, default="auto"
        Which columns of X are the series. "auto" finds those of Y, and without Y takes all columns
        of numbers. A dict of ``{column: 0}`` names them, and makes the others regressors.

    Attributes
    ----------
    coef_ : ndarray of shape (order, k, k)
        ``coef_[lag - 1, i, j]`` is the effect of series j on series i.
    intercept_ : ndarray of shape (k,)
        The constant term of each equation.
    exog_coef_ : ndarray of shape (k, n_regressors)
        The coefficient of each regressor in each equation.
    sigma_ : ndarray of shape (k, k)
        The covariance of the one-step errors. Their products are divided by the number of rows less
        the number of coefficients in an equation, as in statsmodels' ``sigma_u``.
    order_ : int
        The number of lags that was used.
    alpha_ : float
        The amount of shrinkage that was used.
    criterion_ : ndarray of shape (max_order + 1,), or None
        The criterion at each order from 0, per row as in statsmodels. It is None if the order was
        fixed.
    observed_ : dict
        The columns of X that were read as the series, as ``{position: 0}``.
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

    Examples
    --------
    >>> from skar import VARProcess, VARRegressor
    >>> Y = VARProcess([[[0.5, 0.0], [0.8, 0.2]]]).simulate(5000, random_state=0)
    >>> model = VARRegressor("bic").fit(Y)
    >>> abs(model.coef_.round(1))
    array([[[0.5, 0. ],
            [0.8, 0.2]]])
    >>> model.forecast(12).mean.shape
    (12, 2)
    """

    # Each step is a turn of a Python loop.
    _max_steps: ClassVar = 10_000
    _predicts_columns: ClassVar = True

    def __init__(
        self,
        order: int | str = 1,
        *,
        alpha: float | str = 0.0,
        fit_intercept: bool = True,
        diff: int = 0,
        max_order: int | None = None,
        observed: Any = "auto",
    ) -> None:
        self.order = order
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.diff = diff
        self.max_order = max_order
        self.observed = observed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    @property
    def resid_(self) -> Array:
        """The one-step errors of the known rows, with NaN where a value or the first lags lack.

        Returns
        -------
        ndarray of shape (n, k)
        """
        return self._require_fit().residuals

    @property
    def process_(self) -> VARProcess:
        """The process of the series after their differences, without the regressors' effect.

        Returns
        -------
        VARProcess
        """
        model = self._require_fit().estimates.model
        return VARProcess(model.coef, intercept=model.intercept, sigma=model.sigma)

    def summary(self) -> Summary:
        """Return each equation's estimates with their standard errors, and checks of the fit.

        Returns
        -------
        Summary
            It prints as a table. The row "a: b[2]" is the effect of b on a, two steps later.
        """
        return self._require_fit().summary()

    def granger(self, cause: Any, effect: Any) -> GrangerResult:
        """Test whether the past of one series helps to predict another, by Granger's F test.

        A small p-value says that it does, given all the other series. That is no proof of a cause.
        The test uses a fit without shrinkage, to the rows whose lags were all observed. It assumes
        that the series are stationary, and warns if they may not be.

        Parameters
        ----------
        cause : name, position or a list of them
            The series whose past is tested.
        effect : name, position or a list of them
            The series that it may help to predict.

        Returns
        -------
        GrangerResult
            A named tuple of ``statistic``, ``pvalue`` and the degrees of freedom ``df``.

        Examples
        --------
        >>> from skar import VARProcess, VARRegressor
        >>> Y = VARProcess([[[0.5, 0.0], [0.8, 0.2]]]).simulate(200, random_state=0)
        >>> model = VARRegressor().fit(Y)
        >>> model.granger(0, 1).pvalue < 0.001, model.granger(1, 0).pvalue < 0.05
        (True, False)
        """
        fitted = self._require_fit()
        names = list(fitted.roles.series_names)
        causes, effects = (_positions(names, each) for each in (cause, effect))
        if not causes or not effects or set(causes) & set(effects):
            raise ValueError(
                f"cause and effect must be different series; got {cause!r} and {effect!r}."
            )
        if self.order_ == 0:
            raise ValueError("The model has no lags to test. Fit it with an order of 1 or more.")
        return fitted.granger(causes, effects)

    def _settings(self) -> VARSettings:
        alpha: float | str
        if isinstance(self.alpha, str):
            alpha = one_of("alpha, if it is not a number,", self.alpha, ("auto",))
        else:
            alpha = real_number("alpha", self.alpha, low=0)
        return VARSettings(
            order=checked_order("order", self.order, MAX_ORDER),
            alpha=alpha,
            fit_intercept=flag("fit_intercept", self.fit_intercept),
            diff=whole_number("diff", self.diff, high=2),
            max_order=optional_count("max_order", self.max_order, high=MAX_ORDER),
        )

    def _read_training(
        self, settings: VARSettings, X: Any, y: Any
    ) -> tuple[ColumnRoles, KnownRows]:
        return read_vector_training(X, y, self.observed)

    def _merged(self, X: Any, y: Any, revise: bool = False) -> tuple[KnownRows, int]:
        if len(self.sigma_) > 1:  # so flat values can only be one row
            return super()._merged(as_one_row(X), as_one_row(y), revise)
        return super()._merged(X, y, revise)

    def _fit_rows(self, settings: VARSettings, roles: ColumnRoles, known: KnownRows) -> FittedVAR:
        assert isinstance(roles, VectorRoles)
        estimates = fit_var(settings, known.y, known.regressors, roles.labels)
        return FittedVAR(estimates, roles, known)

    def _largest_default_order(self, n_rows: int, n_series: int) -> int:
        return affordable_order(n_rows, n_series, n_exogenous=1)

    def _attributes(self, fitted: FittedVAR) -> dict[str, Any]:
        estimates = fitted.estimates
        model = estimates.model
        return {
            "coef_": model.coef,
            "intercept_": model.intercept,
            "exog_coef_": model.exog_coef,
            "sigma_": model.sigma,
            "order_": len(model.coef),
            "alpha_": estimates.alpha,
            "criterion_": estimates.criterion,
        }


def _positions(names: list[Any], series: Any) -> list[int]:
    listed = series if isinstance(series, list | np.ndarray) else [series]
    return sorted({find_series(names, each) for each in listed})
