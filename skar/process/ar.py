"""The autoregressive process with known parameters."""

from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from skar.arguments import MAX_ORDER, finite_vector, sampling_rate, whole_number
from skar.arrays import Array
from skar.process.levinson import ar_to_pacf, innovation_variance_ratios, levinson, pacf_to_ar
from skar.process.linear import LinearProcess
from skar.process.polynomials import ar_polynomial, padded

# Rounding splits a repeated root into close ones, whose weights are huge and cancel.
_LARGEST_WEIGHT = 1e6


class Mode(NamedTuple):
    """One decaying or oscillating part of an AR process: a real root, or a conjugate pair.

    Attributes
    ----------
    decay_time : float
        The number of steps in which the mode shrinks by a factor of e, which is -1 / ln|pole|. It
        is infinite for a unit root and negative for a growing mode.
    period : float
        The number of steps in one oscillation. It is infinite for a positive real pole, and 2 for a
        negative one.
    weight : float or complex
        The mode's share of the impulse response. At lag h it adds ``weight * pole**h``, and a pair
        adds twice the real part of that.
    pole : float or complex
        The reciprocal of the root. Of a pair, it is the one with a positive imaginary part.
    """

    decay_time: float
    period: float
    weight: complex
    pole: complex


class ARProcess(LinearProcess):
    """An autoregressive process with known coefficients, to simulate or to study.

    It is immutable, and is not fitted to data. With Gaussian noise e, its equation is::

        y[t] = intercept + coef[0] y[t-1] + ... + coef[p-1] y[t-p] + e[t]

    Parameters
    ----------
    coef : array-like of shape (p,)
        The coefficients. The first multiplies the value one step back.
    intercept : float, default=0.0
        The constant term of the equation.
    sigma2 : float, default=1.0
        The variance of the noise e.

    Examples
    --------
    >>> from skar import ARProcess
    >>> process = ARProcess([0.5], intercept=5)
    >>> process.mean, round(process.variance, 4)
    (10.0, 1.3333)
    >>> process.acf(3)
    array([1.   , 0.5  , 0.25 , 0.125])
    """

    _parameter_names = ("coef", "intercept", "sigma2")

    def __init__(self, coef: ArrayLike, *, intercept: float = 0.0, sigma2: float = 1.0) -> None:
        ar = finite_vector("coef", coef)
        super().__init__(ar=ar, ma=np.empty(0), intercept=intercept, sigma2=sigma2)

    @property
    def coef(self) -> Array:
        """The coefficients from lag 1, which are the same as ``ar``.

        Returns
        -------
        ndarray of shape (p,)
        """
        return self.ar

    @classmethod
    def from_acovf(cls, c: ArrayLike) -> Self:
        """Build the AR process that has the given autocovariances.

        Parameters
        ----------
        c : array-like of shape (p + 1,)
            The autocovariances at lags 0 to p, of which the first is the variance.

        Returns
        -------
        ARProcess
            The process of order p, with a mean of 0.

        Examples
        --------
        >>> from skar import ARProcess
        >>> ARProcess.from_acovf([4, 2])
        ARProcess(coef=[0.5], intercept=0, sigma2=3)
        """
        acov = finite_vector("c", c)
        whole_number("the number of autocovariances", len(acov), low=1, high=MAX_ORDER + 1)
        pacf = levinson(acov)
        if acov[0] <= 0 or np.isnan(pacf).any():
            raise ValueError(
                "No stationary process has these autocovariances: they are not positive definite. "
                "Start at lag 0, and estimate them with acovf(x, adjusted=False)."
            )
        return cls(pacf_to_ar(pacf), sigma2=acov[0] * innovation_variance_ratios(pacf)[-1])

    @classmethod
    def from_pacf(cls, k: ArrayLike, *, intercept: float = 0.0, sigma2: float = 1.0) -> Self:
        """Build the AR process that has the given partial autocorrelations.

        Parameters
        ----------
        k : array-like of shape (p,) or (p + 1,)
            The partial autocorrelations at lags 1 to p, each strictly between -1 and 1. A leading 1
            is taken as lag 0, so the output of `pacf` can be passed as it is.
        intercept : float, default=0.0
            The constant term of the equation.
        sigma2 : float, default=1.0
            The variance of the noise e.

        Returns
        -------
        ARProcess
            The process of order p, which is always stationary.

        Examples
        --------
        >>> from skar import ARProcess
        >>> ARProcess.from_pacf([0.8, -0.5]).coef
        array([ 1.2, -0.5])
        """
        pacf = finite_vector("k", k)
        if len(pacf) and pacf[0] == 1:
            pacf = pacf[1:]
        whole_number("the number of partial autocorrelations", len(pacf), high=MAX_ORDER)
        if (np.abs(pacf) >= 1).any():
            raise ValueError(
                "Partial autocorrelations must lie strictly between -1 and 1; the largest here "
                f"has size {np.abs(pacf).max():g}."
            )
        return cls(pacf_to_ar(pacf), intercept=intercept, sigma2=sigma2)

    @classmethod
    def from_tamsd(cls, m: ArrayLike) -> Self:
        """Build the AR process that has the given mean squared displacements.

        The curve does not show the variance, so p + 1 lags fix an order of p. Last coefficients
        that are zero to rounding are dropped. Cut a measured curve to the order that you want. One
        that rises too fast for a stationary process gives order p + 1, with a unit root.

        Parameters
        ----------
        m : array-like of shape (p + 2,)
            The mean squared displacements at lags 0 to p + 1, as `tamsd` gives them.

        Returns
        -------
        ARProcess
            The process, with an intercept of 0.

        Examples
        --------
        >>> from skar import ARProcess
        >>> ARProcess.from_tamsd([0, 4, 6, 7])
        ARProcess(coef=[0.5], intercept=0, sigma2=3)
        """
        half = finite_vector("m", m) / 2
        if len(half) < 2 or half[0] != 0 or (half[1:] <= 0).any():
            raise ValueError("m must be 0 at lag 0, then positive at one or more further lags.")
        p = whole_number("the order", len(half) - 2, high=MAX_ORDER)
        acov_of_differences = np.diff(np.append(half[1], half), 2)
        if np.isnan(levinson(acov_of_differences)).any():
            raise ValueError("No AR process has this displacement curve. Try fewer lags.")
        # With c[k] = c[0] - m[k]/2, the Yule-Walker equations at lags 1..p + 1 are linear in the
        # coefficients and in s = c[0] (1 - sum(coef)).
        lag = np.abs(np.arange(1, p + 2)[:, None] - np.arange(1, p + 1))
        system = np.column_stack([half[lag] / half[1], np.ones(p + 1)])
        solution = np.linalg.lstsq(system, half[1:] / half[1], rcond=None)[0]
        coef = solution[:-1]
        sigma2 = solution[-1] * half[1] + coef @ half[1:-1]
        if ar_to_pacf(coef) is None:
            differences = cls.from_acovf(acov_of_differences)
            coef = -ar_polynomial(differences.coef, diff=1)[1:]
            sigma2 = differences.sigma2
        order = np.flatnonzero(np.abs(coef) > 1e-10).max(initial=-1) + 1
        return cls(coef[:order], sigma2=sigma2)

    def pacf(self, nlags: int) -> Array:
        """Return the partial autocorrelations, which are zero beyond the order.

        Parameters
        ----------
        nlags : int
            The last lag to compute.

        Returns
        -------
        ndarray of shape (nlags + 1,)
            The value at each lag from 0. A process that is not stationary raises ValueError.
        """
        pacf = self._ar_pacf("partial autocorrelation")
        length = whole_number("nlags", nlags, high=MAX_ORDER) + 1
        return padded(np.concatenate([[1.0], pacf]), length)

    @property
    def modes(self) -> tuple[Mode, ...]:
        """The decaying or oscillating parts of the process, the most persistent first.

        There is one `Mode` per real root or conjugate pair. Repeated roots raise ValueError.

        Returns
        -------
        tuple of Mode

        Examples
        --------
        >>> from skar import ARProcess
        >>> (mode,) = ARProcess([1, -0.5]).modes
        >>> round(mode.period, 2), round(mode.decay_time, 2)
        (8.0, 2.89)
        """
        poles = 1 / self.roots
        # By partial fractions, weight i is 1 / the product over j != i of (1 - pole[j] / pole[i]).
        factors = 1 - poles / poles[:, None]
        np.fill_diagonal(factors, 1)
        inverse_weights = factors.prod(axis=1)
        if (np.abs(inverse_weights) < 1 / _LARGEST_WEIGHT).any():
            raise ValueError(
                "This process has repeated roots, so it is no sum of simple modes. "
                "Use roots and impulse_response(n)."
            )
        pairs = zip(poles, 1 / inverse_weights, strict=True)
        return tuple(_mode(pole, weight) for pole, weight in pairs if pole.imag >= 0)

    def spectral_peaks(self, *, fs: float = 1.0) -> Array:
        """Return the frequencies at which the process cycles most strongly.

        Parameters
        ----------
        fs : float, default=1.0
            The number of samples per unit of time. With the default, frequencies are in cycles per
            step.

        Returns
        -------
        ndarray of shape (n_peaks,)
            The frequencies of the spectrum's local maxima strictly between 0 and fs/2, ascending.

        Examples
        --------
        >>> from skar import ARProcess
        >>> ARProcess([1, -0.5]).spectral_peaks().round(5)
        array([0.11503])
        """
        polynomial = np.trim_zeros(ar_polynomial(self._ar), "b")
        # The reciprocal of the spectrum is a Chebyshev series in x = cos(2 pi f).
        series = np.correlate(polynomial, polynomial, "full")[len(polynomial) - 1 :]
        slope = chebyshev.chebder(series)
        roots = chebyshev.chebroots(slope)
        turning_points = roots.real[(roots.imag == 0) & (np.abs(roots.real) < 1)]
        curvature = chebyshev.chebval(turning_points, chebyshev.chebder(slope))
        minima = turning_points[curvature > 0]
        return np.sort(np.arccos(minima) / (2 * np.pi) * sampling_rate(fs))


def _mode(pole: complex, weight: complex) -> Mode:
    rate = -float(np.log(abs(pole)))
    angle = abs(float(np.angle(pole)))
    decay_time = 1 / rate if abs(rate) > 1e-14 else np.inf
    period = 2 * np.pi / angle if angle else np.inf
    if pole.imag == 0:
        return Mode(decay_time, period, weight=float(weight.real), pole=float(pole.real))
    return Mode(decay_time, period, weight=complex(weight), pole=complex(pole))
