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
    order, ma_order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=0
        The numbers of AR and of MA terms, or a criterion to choose by.
    d : "auto" or float, default="auto"
        Estimate d, or fix it strictly between -0.5 and 0.5.
    fit_intercept : bool, default=True
    diff : {0, 1, 2, "auto"}, default=0
        Whole differences, taken first. The series' memory is then ``diff_ + d_``.
    max_order, max_ma_order : int, optional
        The largest orders that a criterion tries; by default 5, and at most n/10.
    observed : "auto" or dict, default="auto"

    Attributes
    ----------
    d_, d_se_ : float
        d and its standard error, which is 0 where d was fixed.

    The other attributes are those of `ARMARegressor`.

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
