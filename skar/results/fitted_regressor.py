"""What every fitted regressor of one series knows, whatever its model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from skar.filtering.predict import Prediction
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import Aligned
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.roles.evidence import lags_of_regressors, warn_of_horizon


@dataclass(frozen=True)
class FittedRegressor(ABC):
    """The estimates, how to read X, and the known rows."""

    estimates: Any
    roles: ColumnRoles
    known: KnownRows
    max_history: int | None = None
    statistics: dict[str, Any] = field(default_factory=dict)  # filled on first use

    @abstractmethod
    def predict_series(self, series: Aligned, with_variance: bool, horizon: int) -> Prediction:
        """A prediction for each of ``series.y``, in its units, made ``horizon`` steps before it."""

    @property
    def needs_regressors(self) -> bool:
        """Whether predictions depend on any regressor."""
        return bool(self.roles.regressors)

    @property
    def n_lags(self) -> int:
        """How many earlier rows a prediction needs, for a model that may drop its oldest rows."""
        return 0

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be warned of."""
        return ()

    @property
    def sigma2(self) -> float:
        """The variance of the one-step errors that the model itself expects, if it has one."""
        return np.nan

    def with_known_rows(self, known: KnownRows) -> Self:
        """The model with other known rows."""
        return replace(self, known=known)

    def describe_input(self) -> str:
        """How the columns and the labels of X were read, in words."""
        clock = self.known.clock
        step = "one row" if clock is None else clock.describe()
        return f"{self.roles.describe()}. The time step is {step}."

    def warn_of_horizon(self, horizon: int) -> None:
        """Warn if a regressor is made from values of y that are unknown so many steps ahead."""
        if horizon > 1 and self.roles.regressors:
            warn_of_horizon(self._lags_of_regressors(), self.roles.regressor_names, horizon)

    def _lags_of_regressors(self) -> dict[int, int]:
        if "lags_of_regressors" not in self.statistics:
            y, regressors = self.known.series()
            self.statistics["lags_of_regressors"] = lags_of_regressors(regressors, y)
        found: dict[int, int] = self.statistics["lags_of_regressors"]
        return found
