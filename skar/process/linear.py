"""The interface that AR, ARMA and ARFIMA processes share."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial as power_series
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from skar.arguments import (
    MAX_ORDER,
    MAX_SIMULATED,
    MAX_STEPS,
    Seed,
    finite_vector,
    generator,
    real_number,
    sampling_rate,
    whole_number,
)
from skar.arrays import Array
from skar.process.conditional_mean import conditional_mean, nonstationary_mean
from skar.process.levinson import ar_to_pacf, levinson
from skar.process.polynomials import (
    ar_polynomial,
    arma_acovf,
    divide,
    ma_polynomial,
    matrix_square_root,
    presample_covariance,
)
from skar.storage.state import Stored


class LinearProcess(Stored):
    """White noise through a rational filter. Instances are immutable."""

    _parameter_names: tuple[str, ...]

    def __init__(self, ar: Array, ma: Array, intercept: float, sigma2: float) -> None:
        whole_number("the number of coefficients", max(len(ar), len(ma)), high=MAX_ORDER)
        self._ar = ar
        self._ma = ma
        self._intercept = real_number("intercept", intercept)
        self._sigma2 = real_number("sigma2", sigma2, low=0)

    @property
    def ar(self) -> Array:
        """The autoregressive coefficients. The first multiplies the value one step back.

        Returns
        -------
        ndarray of shape (p,)
        """
        return _read_only(self._ar)

    @property
    def ma(self) -> Array:
        """The moving-average coefficients, which are added: ``e[t] + ma[0] e[t-1] + ...``.

        Returns
        -------
        ndarray of shape (q,)
        """
        return _read_only(self._ma)

    @property
    def intercept(self) -> float:
        """The constant term of the equation.

        Returns
        -------
        float
        """
        return self._intercept

    @property
    def sigma2(self) -> float:
        """The variance of the noise e.

        Returns
        -------
        float
        """
        return self._sigma2

    @property
    def roots(self) -> Array:
        """The complex roots of ``1 - ar[0] B - ar[1] B**2 - ...``, the smallest in modulus first.

        The closer a root is to the unit circle, the longer the effect of a shock lasts. Zeros at
        the end of ``ar`` add no roots.

        Returns
        -------
        ndarray of shape (p,)
        """
        return _sorted_roots(ar_polynomial(self._ar))

    @property
    def ma_roots(self) -> Array:
        """The complex roots of ``1 + ma[0] B + ma[1] B**2 + ...``, the smallest in modulus first.

        Returns
        -------
        ndarray of shape (q,)
        """
        return _sorted_roots(ma_polynomial(self._ma))

    @property
    def is_stationary(self) -> bool:
        """Whether the process keeps a steady mean and variance as it runs forward.

        That is so if all ``roots`` lie outside the unit circle.

        Returns
        -------
        bool
        """
        return ar_to_pacf(self._ar) is not None

    @property
    def is_invertible(self) -> bool:
        """Whether the noise can be recovered from the values so far.

        That is so if all ``ma_roots`` lie outside the unit circle.

        Returns
        -------
        bool
        """
        return ar_to_pacf(-self._ma) is not None

    @property
    def mean(self) -> float:
        """The mean of the values. A process that is not stationary raises ValueError.

        Returns
        -------
        float
        """
        self._ar_pacf("mean")
        return self._intercept / float(1 - self._ar.sum())

    @property
    def variance(self) -> float:
        """The variance of the values. A process that is not stationary raises ValueError.

        Returns
        -------
        float
        """
        return self._sigma2 * float(self._unit_acovf(0, "variance")[0])

    def acovf(self, nlags: int) -> Array:
        """Return the autocovariances: the covariance of two values at each distance in time.

        Parameters
        ----------
        nlags : int
            The last lag to compute.

        Returns
        -------
        ndarray of shape (nlags + 1,)
            The value at each lag from 0. A process that is not stationary raises ValueError.
        """
        return self._sigma2 * self._unit_acovf(_count("nlags", nlags), "autocovariance")

    def acf(self, nlags: int) -> Array:
        """Return the autocorrelations: the correlation of two values at each distance in time.

        Parameters
        ----------
        nlags : int
            The last lag to compute.

        Returns
        -------
        ndarray of shape (nlags + 1,)
            The value at each lag from 0. A process that is not stationary raises ValueError.
        """
        acov = self._unit_acovf(_count("nlags", nlags), "autocorrelation")
        return acov / float(acov[0])

    def pacf(self, nlags: int) -> Array:
        """Return the partial autocorrelations: what each lag adds to the shorter ones.

        Parameters
        ----------
        nlags : int
            The last lag to compute.

        Returns
        -------
        ndarray of shape (nlags + 1,)
            The value at each lag from 0. A process that is not stationary raises ValueError.
        """
        rho = self.acf(whole_number("nlags", nlags, high=MAX_ORDER))
        return np.concatenate([[1.0], levinson(rho)])

    def tamsd(self, nlags: int) -> Array:
        """Return the mean squared displacement: the mean of ``(y[t+k] - y[t])**2`` at each lag k.

        Parameters
        ----------
        nlags : int
            The last lag to compute.

        Returns
        -------
        ndarray of shape (nlags + 1,)
            The value at each lag from 0. A process that is not stationary raises ValueError.
        """
        acov = self.acovf(nlags)
        return 2 * (float(acov[0]) - acov)

    def impulse_response(self, n: int) -> Array:
        """Return the effect of one unit of noise on the same step and on each later one.

        Parameters
        ----------
        n : int
            The number of steps to compute.

        Returns
        -------
        ndarray of shape (n,)
            The effects, which are also called the MA(∞) weights. The first is 1.
        """
        return divide(ma_polynomial(self._ma), ar_polynomial(self._ar), _count("n", n))

    def ar_weights(self, n: int) -> Array:
        """Return the weight of each earlier value in a one-step prediction.

        Parameters
        ----------
        n : int
            The number of lags to compute.

        Returns
        -------
        ndarray of shape (n,)
            The AR(∞) weights from lag 1, so that ``y[t] = weights[0] y[t-1] + ... + e[t]``.
        """
        return -self._ar_infinity_polynomial(_count("n", n) + 1)[1:]

    def forecast_variance(self, steps: int) -> Array:
        """Return the variance of a forecast's error at each step ahead.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.

        Returns
        -------
        ndarray of shape (steps,)
            The variances, of which the first is ``sigma2``.
        """
        return np.cumsum(self._sigma2 * self.impulse_response(_count("steps", steps)) ** 2)

    def forecast(self, steps: int, *, history: ArrayLike) -> Array:
        """Forecast the steps after the given values.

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
        past = finite_vector("history", history)
        steps = _count("steps", steps)
        if self.is_stationary:
            return self.mean + conditional_mean(self._ar, self._ma, past - self.mean, steps)
        if len(past) < len(self._ar):
            raise ValueError(
                f"A process that is not stationary needs {len(self._ar)} values of history to "
                f"forecast from; got {len(past)}."
            )
        return nonstationary_mean(self._ar, self._ma, self._intercept, past, steps)

    def spectrum(self, freqs: ArrayLike, *, fs: float = 1.0) -> Array:
        """Return the spectral density, which shows how the variance is spread over frequencies.

        Parameters
        ----------
        freqs : array-like of any shape
            The frequencies at which to compute it, in cycles per unit of time.
        fs : float, default=1.0
            The number of samples per unit of time. With the default, frequencies are in cycles per
            step.

        Returns
        -------
        ndarray of the same shape as freqs
            The two-sided density, which integrates to the variance from -fs/2 to fs/2.
        """
        fs = sampling_rate(fs)
        cycles = finite_vector("freqs", np.ravel(freqs)) / fs
        with np.errstate(divide="ignore"):
            density = self._sigma2 / fs * self._power_transfer(cycles)
        return density.reshape(np.shape(freqs))

    def simulate(self, n: int, *, n_paths: int | None = None, random_state: Seed = None) -> Array:
        """Draw random series from the process, with Gaussian noise.

        They start in the stationary distribution or, where there is none, from a past of zeros.

        Parameters
        ----------
        n : int
            The number of time steps in each series.
        n_paths : int, optional
            The number of independent series. By default there is one, in a 1-D array.
        random_state : int, Generator or RandomState, optional
            The seed or source of the random numbers. Pass an integer for a repeatable result.

        Returns
        -------
        ndarray of shape (n,) or (n, n_paths)
            The series, with a row per time step.
        """
        width = 1 if n_paths is None else whole_number("n_paths", n_paths, low=1)
        n = whole_number("n", n, low=1)
        whole_number("n * n_paths", n * width, high=MAX_SIMULATED)
        paths = self._paths(n, width, generator(random_state))
        return paths[:, 0] if n_paths is None else paths

    def _ar_pacf(self, wanted: str) -> Array:
        pacf = ar_to_pacf(self._ar)
        if pacf is None:
            raise ValueError(
                f"This process has no {wanted}, because it is not stationary: it has a root of "
                f"modulus {abs(self.roots[0]):.4g}, and all must exceed 1. Difference the series, "
                "or use forecast_variance(steps) for the variance at a given horizon."
            )
        return pacf

    def _unit_acovf(self, nlags: int, wanted: str) -> Array:
        return arma_acovf(self._ar_pacf(wanted), self._ma, nlags)

    def _ar_infinity_polynomial(self, n: int) -> Array:
        if ar_to_pacf(-self._ma) is None:
            raise ValueError(
                "This process has no AR(inf) form, because it is not invertible: it has an MA "
                f"root of modulus {abs(self.ma_roots[0]):.4g}, and all must exceed 1."
            )
        return divide(ar_polynomial(self._ar), ma_polynomial(self._ma), n)

    def _power_transfer(self, cycles: Array) -> Array:
        z = np.exp(-2j * np.pi * cycles)
        ma = power_series.polyval(z, ma_polynomial(self._ma))
        ar = power_series.polyval(z, ar_polynomial(self._ar))
        return np.asarray(np.abs(ma) ** 2 / np.abs(ar) ** 2)

    def _paths(self, n: int, width: int, rng: np.random.Generator) -> Array:
        scale = np.sqrt(self._sigma2)
        noise = rng.standard_normal((n, width))
        forcing: Array = lfilter(scale * ma_polynomial(self._ma), [1.0, 0.0], noise, axis=0)
        pacf = ar_to_pacf(self._ar)
        if pacf is None:
            return divide(forcing + self._intercept, ar_polynomial(self._ar), n)
        # Drawing what the unseen past adds to the first steps makes the start stationary.
        root = matrix_square_root(presample_covariance(pacf, self._ma))
        presample = root @ rng.standard_normal((len(root), width))
        forcing[: len(root)] += scale * presample[:n]
        return divide(forcing, ar_polynomial(self._ar), n) + self.mean

    def _parameters(self) -> dict[str, Any]:
        return {name: np.asarray(getattr(self, name)).tolist() for name in self._parameter_names}

    def __repr__(self) -> str:
        parameters = ", ".join(
            f"{name}={_brief(value)}" for name, value in self._parameters().items()
        )
        return f"{type(self).__name__}({parameters})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LinearProcess) and self._parameters() == other._parameters()

    def __hash__(self) -> int:
        return hash((tuple(self._ar), tuple(self._ma), self._sigma2))


def _count(name: str, value: int) -> int:
    return whole_number(name, value, high=MAX_STEPS)


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def _sorted_roots(polynomial: Array) -> Array:
    # np.roots reads the coefficients in reverse, so it finds the reciprocals of the roots. That
    # polynomial starts with 1, so nothing is divided by a last coefficient that may be tiny.
    roots = 1 / np.roots(np.trim_zeros(polynomial, "b")).astype(complex)
    return np.asarray(roots[np.argsort(np.abs(roots), kind="stable")])


def _brief(value: float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_brief, value))}]"
    return f"{value:.6g}"
