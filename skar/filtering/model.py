"""The one description of a fitted model that filtering and forecasting need."""

from dataclasses import dataclass, field

import numpy as np

from skar.arrays import Array
from skar.process.fractional import causal_convolve, fractional_weights
from skar.process.polynomials import ar_polynomial, divide, ma_polynomial
from skar.storage.state import stored_as


@stored_as("arima_model")
@dataclass(frozen=True)
class ARIMAModel:
    """ar(B) (1 - B)**d (w - centre) = constant + ma(B) e,  with  w = (1 - B)**diff u.

    The intercept is kept as ``centre`` and ``constant`` so that a large offset costs no digits.
    """

    coef: Array
    sigma2: float
    centre: float
    marginal_mean: float  # the prediction for a row with nothing before it
    marginal_variance: float  # the error variance of such a prediction
    constant: float = 0.0
    diff: int = 0
    ma_coef: Array = field(default_factory=lambda: np.empty(0))
    d: float = 0.0
    exact: bool = False  # whether later observations revise what stands in for a missing one

    @property
    def n_lags(self) -> int:
        """How many earlier values the AR part and the differences use."""
        return len(self.coef) + self.diff

    @property
    def is_autoregression(self) -> bool:
        """Whether the last ``n_lags`` values say all that the past can say."""
        return len(self.ma_coef) == 0 and self.d == 0

    @property
    def polynomial(self) -> Array:
        """The AR polynomial of the undifferenced series."""
        return ar_polynomial(self.coef, self.diff)

    def impulse_response(self, n: int) -> Array:
        """The first n MA(inf) weights of the undifferenced series."""
        weights = divide(ma_polynomial(self.ma_coef), self.polynomial, n)
        if self.d:
            return causal_convolve(fractional_weights(-self.d, n), weights)
        return weights

    def trend(self, start: Array, n: int) -> Array | float:
        """The noiseless path that begins with the ``diff`` values ``start``."""
        if self.diff == 0:
            return self.centre
        t = np.arange(n, dtype=np.float64)
        if self.diff == 1:
            return float(start[0]) + self.centre * t
        return float(start[0]) + float(start[1] - start[0]) * t + self.centre * t * (t - 1) / 2


def intercept_of(coef: Array, centre: Array | float, constant: Array | float) -> Array:
    """The constant term of a model that is kept as ``centre`` and ``constant``."""
    return np.asarray(constant + centre * (1 - coef.sum(axis=0)))


def mean_of(coef: Array, centre: Array | float, constant: Array | float) -> Array:
    """intercept / (1 - sum(coef)). It is NaN where a unit root leaves no fixed point."""
    gain = 1 - coef.sum(axis=0)
    shift = constant / np.where(np.abs(gain) < 1e-14, np.nan, gain)
    return np.asarray(centre + np.where(constant == 0, 0.0, shift))
