"""The long-memory ARFIMA process with known parameters."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import convolve, lfilter

from skar.arguments import (
    MAX_SIMULATED,
    MAX_STEPS,
    finite_vector,
    fractional_order,
    real_number,
    whole_number,
)
from skar.arrays import EPS, Array
from skar.process.block_filter import BlockFilter
from skar.process.conditional_mean import conditional_mean
from skar.process.fractional import (
    causal_convolve,
    fractional_acovf,
    fractional_noise,
    fractional_weights,
)
from skar.process.linear import LinearProcess
from skar.process.polynomials import (
    ar_polynomial,
    difference_polynomial,
    divide,
    ma_polynomial,
    padded,
)
from skar.process.state_space import arfima_state_space


class ARFIMAProcess(LinearProcess):
    """A long-memory process with known coefficients, to simulate or to study.

    It is immutable, and is not fitted to data. With Gaussian noise e, and B for the shift of a
    series one step back, its equation is::

        ar(B) (1 - B)**d (y[t] - mean) = ma(B) e[t]

    Parameters
    ----------
    ar : array-like of shape (p,), default=()
        The autoregressive (AR) coefficients. The first multiplies the value one step back.
    d : float, default=0.0
        The order of fractional differencing. Above 0 the process has long memory, which means that
        its correlations fade slowly. It can be stationary only below 0.5.
    ma : array-like of shape (q,), default=()
        The moving-average (MA) coefficients. The first multiplies the noise one step back.
    mean : float, default=0.0
        The mean or, for a process that is not stationary, the level that it starts from.
    sigma2 : float, default=1.0
        The variance of the noise e.

    Examples
    --------
    >>> from skar import ARFIMAProcess
    >>> ARFIMAProcess(d=0.25).pacf(3).round(4)  # d / (k - d)
    array([1.    , 0.3333, 0.1429, 0.0909])
    """

    _parameter_names = ("ar", "d", "ma", "sigma2")

    def __init__(
        self,
        ar: ArrayLike = (),
        d: float = 0.0,
        ma: ArrayLike = (),
        *,
        mean: float = 0.0,
        sigma2: float = 1.0,
    ) -> None:
        self._d = fractional_order(d)
        self._mean = real_number("mean", mean)
        ar = finite_vector("ar", ar)
        ma = finite_vector("ma", ma)
        super().__init__(ar=ar, ma=ma, intercept=self._mean * (1 - ar.sum()), sigma2=sigma2)

    @property
    def d(self) -> float:
        """The order of fractional differencing.

        Returns
        -------
        float
        """
        return self._d

    @property
    def mean(self) -> float:
        """The mean of the values. A process that is not stationary raises ValueError.

        Returns
        -------
        float
        """
        self._ar_pacf("mean")
        return self._mean

    @property
    def is_stationary(self) -> bool:
        """Whether the process keeps a steady mean and variance.

        That is so if d is below 1/2 and all ``roots`` lie outside the unit circle.

        Returns
        -------
        bool
        """
        return self._d < 0.5 and super().is_stationary

    @property
    def is_invertible(self) -> bool:
        """Whether the noise can be recovered from the values so far.

        That is so if d is above -1/2 and all ``ma_roots`` lie outside the unit circle.

        Returns
        -------
        bool
        """
        return self._d > -0.5 and super().is_invertible

    def impulse_response(self, n: int) -> Array:
        short_memory = super().impulse_response(n)
        return causal_convolve(fractional_weights(-self._d, n), short_memory)

    def forecast(self, steps: int, *, history: ArrayLike) -> Array:
        """Forecast the steps after ``history``.

        The forecast is the exact conditional mean if the process is stationary and d is above
        -1/2. Otherwise the process is taken to have been at its mean before ``history``.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.
        history : array-like of shape (n,)
            The values so far, oldest first, without missing ones.

        Returns
        -------
        ndarray of shape (steps,)
            The expected value at each step after the end of ``history``.
        """
        past = finite_vector("history", history) - self._mean
        steps = whole_number("steps", steps, high=MAX_STEPS)
        if self._d == 0:
            return self._mean + conditional_mean(self._ar, self._ma, past, steps)
        n = len(past) + steps
        if self.is_stationary and self._d > -0.5:
            pacf = self._ar_pacf("forecast")
            system, covariance = arfima_state_space(pacf, self._d, self._ma, diff=0, horizon=n)
            kalman = BlockFilter(system, covariance, past[None])
            expected, _ = kalman.forecast(np.array([len(past)]), np.arange(steps))
            return self._mean + expected[:, 0]
        short_memory = divide(ar_polynomial(self._ar), ma_polynomial(self._ma), n)
        whitening = causal_convolve(fractional_weights(self._d, n), short_memory)
        # A future at the mean would imply these innovations. The forecast is the path without them.
        implied = causal_convolve(whitening, padded(past, n))[len(past) :]
        return self._mean - causal_convolve(self.impulse_response(steps), implied)

    def _parameters(self) -> dict[str, Any]:
        parameters = super()._parameters()
        sigma2 = parameters.pop("sigma2")
        return {**parameters, "mean": self._mean, "sigma2": sigma2}

    def _ar_pacf(self, wanted: str) -> Array:
        if self._d >= 0.5:
            raise ValueError(
                f"This process has no {wanted}, because it is not stationary: d={self._d:g}, and "
                "it must be below 0.5. Its differences have d - 1."
            )
        return super()._ar_pacf(wanted)

    def _short_memory(self) -> int:
        """The lag beyond which the ARMA part's weights are lost in rounding."""
        roots = self.roots
        # Twice the lag at which the slowest mode dies out leaves room for repeated roots.
        decay = 2 * np.log(EPS) / -np.log(abs(roots[0])) if len(roots) else 0
        if not 0 <= decay <= MAX_STEPS:
            raise ValueError(
                f"An AR root of modulus {abs(roots[0]):.10g} is too close to 1 to combine with "
                "long memory. Difference the series."
            )
        return int(decay) + len(self._ar) + len(self._ma)

    def _unit_acovf(self, nlags: int, wanted: str) -> Array:
        self._ar_pacf(wanted)
        n_lags = self._short_memory()
        # Convolve the two-sided autocovariances of the ARMA part with those of fractional noise.
        arma = super()._unit_acovf(n_lags, wanted)
        fractional = fractional_acovf(self._d, nlags + n_lags)
        two_sided_arma = np.concatenate([arma[:0:-1], arma])
        two_sided_fractional = np.concatenate([fractional[n_lags:0:-1], fractional])
        return np.asarray(convolve(two_sided_fractional, two_sided_arma, "valid"))

    def _ar_infinity_polynomial(self, n: int) -> Array:
        if self._d <= -0.5:
            raise ValueError(
                f"This process has no AR(inf) form, because it is not invertible: d={self._d:g}, "
                "and it must be above -0.5."
            )
        return causal_convolve(fractional_weights(self._d, n), super()._ar_infinity_polynomial(n))

    def _power_transfer(self, cycles: Array) -> Array:
        long_memory = np.abs(2 * np.sin(np.pi * cycles)) ** (-2 * self._d)
        return np.asarray(super()._power_transfer(cycles) * long_memory)

    def _paths(self, n: int, width: int, rng: np.random.Generator) -> Array:
        # Split d into a fraction within -1/2..1/2, and whole sums or whole differences.
        whole = int(np.floor(self._d + 0.5))
        n_sums = max(whole, 0)
        n_differences = max(-whole, 0)
        burn_in = n_differences
        if super().is_stationary:
            burn_in += self._short_memory()
        if (n + burn_in) * width > MAX_SIMULATED:
            raise ValueError(
                f"Each path needs a burn-in of {burn_in:,} steps, which takes the total above the "
                f"limit of {MAX_SIMULATED:,} values. Ask for fewer paths."
            )
        noise = fractional_noise(self._d - whole, n + burn_in, width, rng)
        ma = np.convolve(ma_polynomial(self._ma), difference_polynomial(n_differences))
        paths = lfilter(ma, ar_polynomial(self._ar), noise, axis=0)[burn_in:]
        paths = divide(paths, difference_polynomial(n_sums), n)
        return self._mean + float(np.sqrt(self._sigma2)) * paths
