"""The one description of a fitted model that filtering and forecasting need."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skar.arrays import Array, interpolate_holes
from skar.process.fractional import causal_convolve, fractional_weights
from skar.process.polynomials import (
    ar_polynomial,
    difference_polynomial,
    divide,
    ma_polynomial,
    seasonal_product,
)
from skar.storage.state import stored_as


@stored_as("arima_model")
@dataclass(frozen=True)
class ARIMAModel:
    """ar(B) (1 - B)**d (w - centre) = constant + ma(B) e,  with  w = (1 - B)**diff u.

    u is the series less the regressors' effect, and B shifts it one step back. With a season,
    ar(B), ma(B) and the differences each have a second factor, in B**period. The intercept is kept
    as ``centre`` and ``constant`` so that a large offset costs no digits.
    """

    coef: Array  # (p,) from lag 1: ar(B) = 1 - coef[0] B - ... - coef[p-1] B**p
    sigma2: float  # the variance of e
    centre: float  # about the mean of w
    marginal_mean: float  # the prediction for a row with nothing before it
    marginal_variance: float  # the error variance of such a prediction
    constant: float = 0.0  # what is left of the intercept after `centre`
    diff: int = 0
    # (q,) from lag 1: ma(B) = 1 + ma_coef[0] B + ... + ma_coef[q-1] B**q.
    ma_coef: Array = field(default_factory=lambda: np.empty(0))
    d: float = 0.0  # the fractional order of differencing
    exact: bool = False  # whether later observations revise an imputed value
    period: int = 1  # the rows in a season; 1 without one
    seasonal_diff: int = 0
    seasonal_coef: Array = field(default_factory=lambda: np.empty(0))  # (P,) from lag `period`
    seasonal_ma_coef: Array = field(default_factory=lambda: np.empty(0))  # (Q,) likewise

    @property
    def seasonal_lag(self) -> int:
        """The lag of the seasonal difference, or 0 if there is none."""
        return self.period * self.seasonal_diff

    @property
    def diff_lags(self) -> int:
        """How many earlier values the differences use."""
        return self.diff + self.seasonal_lag

    @property
    def n_lags(self) -> int:
        """How many earlier values the AR part and the differences use."""
        return len(self.coef) + self.period * len(self.seasonal_coef) + self.diff_lags

    @property
    def n_ma_lags(self) -> int:
        """How many earlier innovations the MA part uses."""
        return len(self.ma_coef) + self.period * len(self.seasonal_ma_coef)

    @property
    def has_seasonal_factor(self) -> bool:
        """Whether there is a seasonal AR or MA coefficient."""
        return len(self.seasonal_coef) + len(self.seasonal_ma_coef) > 0

    @property
    def is_autoregression(self) -> bool:
        """Whether the last ``n_lags`` values say all that the past can say."""
        return self.n_ma_lags == 0 and self.d == 0

    @property
    def revises_holes(self) -> bool:
        """Whether later observations revise an imputed value.

        They always do under a seasonal difference, or its error would last a whole cycle.
        """
        return self.exact or self.seasonal_diff > 0

    @property
    def full_coef(self) -> Array:
        """The AR coefficients of the product of the plain and the seasonal factor."""
        if len(self.seasonal_coef) == 0:
            return self.coef
        plain = ar_polynomial(self.coef)
        seasonal = ar_polynomial(self.seasonal_coef)
        return 0.0 - seasonal_product(plain, seasonal, self.period)[1:]

    @cached_property
    def full_ma_coef(self) -> Array:
        """The MA coefficients of the product of the plain and the seasonal factor."""
        if len(self.seasonal_ma_coef) == 0:
            return self.ma_coef
        plain = ma_polynomial(self.ma_coef)
        seasonal = ma_polynomial(self.seasonal_ma_coef)
        return seasonal_product(plain, seasonal, self.period)[1:]

    @cached_property
    def differences(self) -> Array:
        """The polynomial of all the differences."""
        return difference_polynomial(self.diff, self.seasonal_lag)

    @cached_property
    def polynomial(self) -> Array:
        """The AR polynomial of the undifferenced series."""
        if self.seasonal_diff:
            return np.convolve(ar_polynomial(self.full_coef), self.differences)
        return ar_polynomial(self.full_coef, self.diff)

    def impulse_response(self, n: int) -> Array:
        """The first n MA(inf) weights of the undifferenced series."""
        weights = divide(ma_polynomial(self.full_ma_coef), self.polynomial, n)
        if self.d:
            return causal_convolve(fractional_weights(-self.d, n), weights)
        return weights

    def trend(self, start: Array, n: int) -> Array | float:
        """The noiseless path that begins with the first ``diff_lags`` values of ``start``."""
        if self.seasonal_diff:
            opening = interpolate_holes(start[: self.diff_lags])
            forcing = np.full(n, self.centre)
            changes = np.convolve(self.differences, opening - opening[0])
            forcing[: len(opening)] = changes[: len(opening)]
            return np.asarray(opening[0] + divide(forcing, self.differences, n))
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
