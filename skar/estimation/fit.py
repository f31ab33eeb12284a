"""The result of fitting any model, as estimators keep it."""

from dataclasses import dataclass

from skar.process.arrays import Array
from skar.process.dynamics import Dynamics


@dataclass(frozen=True)
class Fit:
    """The estimates, and those of the settings that later calls depend on."""

    dynamics: Dynamics
    exog_coef: Array
    method: str
    fit_intercept: bool
    criterion: Array | None = None  # a value per candidate, where a criterion chose the order
    lags: tuple[int, ...] | None = None
    alpha: float = 0.0
    fraction_is_estimated: bool = False
    notes: tuple[str, ...] = ()  # what the user should be warned of
