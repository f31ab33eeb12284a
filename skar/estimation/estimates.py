"""The result of fitting any model, as estimators keep it."""

from dataclasses import dataclass

import numpy as np

from skar.arrays import Array
from skar.filtering.model import ARIMAModel
from skar.storage.state import stored_as


@stored_as("estimates")
@dataclass(frozen=True)
class Estimates:
    """The estimates, and those of the settings that later calls depend on."""

    model: ARIMAModel
    exog_coef: Array
    method: str
    fit_intercept: bool
    criterion: Array | None = None  # a value per candidate, where a criterion chose the order
    lags: tuple[int, ...] | None = None
    alpha: float = 0.0
    d_is_estimated: bool = False
    notes: tuple[str, ...] = ()  # what the user should be warned of
    box_cox: float | None = None  # the power of the transform of y that all else describes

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
