"""What goes into a fit and what comes out: the checked settings, and the estimates."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from skar.arrays import Array
from skar.filtering.model import ARIMAModel
from skar.storage.state import stored_as


class ARSettings(NamedTuple):
    """The checked parameters of an AR model. They mean what they do in `ARRegressor`."""

    order: int | str  # or the name of a criterion
    method: str
    fit_intercept: bool = True
    diff: int | str = 0  # or "auto"
    max_order: int | None = None
    lags: tuple[int, ...] | None = None
    alpha: float = 0.0
    period: int | str = "auto"  # until `with_period` has settled it
    seasonal_diff: int | str = 0  # or "auto"
    box_cox: float | str | None = None  # or "auto"
    max_history: int | None = None

    @property
    def seasonal_terms(self) -> dict[str, int | str]:
        """The seasonal parameters that are set."""
        return {"seasonal_diff": self.seasonal_diff} if self.seasonal_diff else {}

    @property
    def largest_order(self) -> int | None:
        """The fixed order, or a criterion's ``max_order``; None if the data are to decide."""
        return self.max_order if isinstance(self.order, str) else self.order


class ARMASettings(NamedTuple):
    """The checked parameters of `ARMARegressor` or `ARFIMARegressor`, under their names."""

    order: int | str
    ma_order: int | str
    method: str
    fit_intercept: bool = True
    diff: int | str = 0
    max_order: int | None = None
    max_ma_order: int | None = None
    d: float | None = 0.0  # None: estimate it
    period: int | str = "auto"
    seasonal_order: int | str = 0
    seasonal_ma_order: int | str = 0
    seasonal_diff: int | str = 0
    box_cox: float | str | None = None
    is_arfima: bool = False

    @property
    def orders(self) -> dict[str, int | str]:
        """The four orders, by name."""
        return {
            "order": self.order,
            "ma_order": self.ma_order,
            "seasonal_order": self.seasonal_order,
            "seasonal_ma_order": self.seasonal_ma_order,
        }

    @property
    def seasonal_terms(self) -> dict[str, int | str]:
        """The seasonal parameters that are set."""
        terms = {
            "seasonal_order": self.seasonal_order,
            "seasonal_ma_order": self.seasonal_ma_order,
            "seasonal_diff": self.seasonal_diff,
        }
        return {name: value for name, value in terms.items() if value}


Settings = TypeVar("Settings", ARSettings, ARMASettings)


def needs_period(settings: Settings) -> bool:
    """Whether the period is left to the dates, and has a bearing on the fit."""
    is_used = bool(settings.seasonal_terms) or settings.box_cox == "auto"
    return is_used and settings.period == "auto"


def with_period(settings: Settings, from_dates: int | None = None) -> Settings:
    """The settings with a number for the period, which is 1 where there is no season."""
    terms = settings.seasonal_terms
    period = from_dates if isinstance(settings.period, str) else settings.period
    if period is None and terms:
        name, value = next(iter(terms.items()))
        raise ValueError(
            f"{name}={value!r} needs the length of the season, and the series has no evenly "
            "spaced dates to tell it from. Pass it as period=, such as period=12 for monthly "
            "values, or give the series a date index."
        )
    fixed = [f"{name}={value}" for name, value in terms.items() if not isinstance(value, str)]
    if period == 1 and fixed:
        cause = "period is 1"
        if settings.period == "auto":
            cause = "the step of these dates has none"
        raise ValueError(
            f"{fixed[0]} needs a season, and {cause}. Pass the number of rows in a cycle as "
            "period=, or leave the seasonal terms at 0."
        )
    return settings._replace(period=period or 1)


@stored_as("estimates")
@dataclass(frozen=True)
class Estimates:
    """The fitted model, and the settings that later calls depend on."""

    model: ARIMAModel  # the model of the disturbances
    exog_coef: Array  # (n_regressors,)
    method: str
    fit_intercept: bool
    # A value for each candidate, by order from 0, if a criterion chose.
    criterion: Array | None = None
    lags: tuple[int, ...] | None = None  # the only lags with a coefficient, if ``lags=`` was set
    alpha: float = 0.0  # the ridge penalty
    d_is_estimated: bool = False
    notes: tuple[str, ...] = ()  # what the user should be warned of
    box_cox: float | None = None  # the power of the transform of y that all the rest describes
    is_fractional: bool = False  # older models lack it, so ask `is_arfima`

    @property
    def is_arfima(self) -> bool:
        """Whether the model has a d, even one of 0. Older ARFIMA models say "whittle"."""
        return self.is_fractional or self.method == "whittle"

    @property
    def n_coef(self) -> int:
        """How many AR and MA coefficients were estimated, with d if it was."""
        model = self.model
        n_seasonal = len(model.seasonal_coef) + len(model.seasonal_ma_coef)
        return len(self.fitted_lags) + len(model.ma_coef) + n_seasonal + self.d_is_estimated

    @property
    def fitted_lags(self) -> Array:
        """The lags that have an AR coefficient."""
        if self.lags is None:
            return np.arange(1, len(self.model.coef) + 1)
        return np.array(self.lags, dtype=int)
