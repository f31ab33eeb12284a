"""The orders of a model, its parameters, and the coordinates in which they are searched for.

    ar(B) seasonal_ar(B**period) (1 - B)**d w[t] = ma(B) seasonal_ma(B**period) e[t]

Each factor is given by its partial autocorrelations, so that every point of a search is
stationary and invertible. A partial autocorrelation of zero changes nothing, which lets models of
different orders share one array.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import seasonal_product

AR_BOUND = 9.0  # atanh of a partial autocorrelation 3e-8 short of 1
MA_BOUND = 1 - 1e-6
D_BOUND = 0.499


class Parameters(NamedTuple):
    """Many models, up to their noise variance."""

    ar_pacf: Array  # (order, models) from lag 1, as are the other three factors
    ma_pacf: Array
    seasonal_ar_pacf: Array
    seasonal_ma_pacf: Array
    d: Array  # (models,)
    period: int = 1

    @classmethod
    def of_one(cls, ar_pacf: Array, ma_pacf: Array | None = None, d: float = 0.0) -> "Parameters":
        """One model without a season."""
        absent = np.empty((0, 1))
        return cls(
            ar_pacf=ar_pacf[:, None],
            ma_pacf=absent if ma_pacf is None else ma_pacf[:, None],
            seasonal_ar_pacf=absent,
            seasonal_ma_pacf=absent,
            d=np.array([d]),
        )

    def take(self, models: Array | slice) -> "Parameters":
        """Some of the models."""
        return Parameters(
            ar_pacf=self.ar_pacf[:, models],
            ma_pacf=self.ma_pacf[:, models],
            seasonal_ar_pacf=self.seasonal_ar_pacf[:, models],
            seasonal_ma_pacf=self.seasonal_ma_pacf[:, models],
            d=self.d[models],
            period=self.period,
        )

    def ar_polynomials(self) -> Array:
        """The product of the AR factors, from B**0, with a row per model."""
        return _product(self.ar_pacf, self.seasonal_ar_pacf, self.period)

    def ma_polynomials(self) -> Array:
        """The product of the MA factors, from B**0, with a row per model."""
        return _product(self.ma_pacf, self.seasonal_ma_pacf, self.period)

    def ar_variances(self) -> Array:
        """The product of the variances that each AR factor alone gives to unit noise."""
        shares = (1 - self.ar_pacf**2).prod(axis=0)
        if len(self.seasonal_ar_pacf):
            shares *= (1 - self.seasonal_ar_pacf**2).prod(axis=0)
        return np.asarray(1 / np.maximum(shares, 1e-300))


class Orders(NamedTuple):
    """Which parameters a model has.

    A point holds the coordinates of the AR, seasonal AR, MA and seasonal MA factors, and then
    that of d if ``d`` is None. An AR partial autocorrelation is tanh(u). An MA one is sin(u), as
    is d up to a factor, because their maximum may lie on the edge and a search must reach it.
    """

    p: int  # the AR order
    q: int = 0  # the MA order
    seasonal_p: int = 0
    seasonal_q: int = 0
    period: int = 1  # the lag of the seasonal factors
    d: float | None = 0.0  # the fixed fractional order, or None to estimate it

    @classmethod
    def enclosing(cls, models: Sequence["Orders"]) -> "Orders":
        """The smallest orders whose points have room for those of all ``models``."""
        return cls(
            p=max(each.p for each in models),
            q=max(each.q for each in models),
            seasonal_p=max(each.seasonal_p for each in models),
            seasonal_q=max(each.seasonal_q for each in models),
            d=None if any(each.d is None for each in models) else 0.0,
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.p + self.seasonal_p + self.q + self.seasonal_q + (self.d is None)

    @property
    def is_seasonal(self) -> bool:
        """Whether there is a seasonal factor."""
        return self.seasonal_p + self.seasonal_q > 0

    def positions_in(self, larger: "Orders") -> list[int]:
        """Where each coordinate lies in a point of a model that encloses this one."""
        positions: list[int] = []
        start = 0
        for size, room in zip(self._factor_sizes(), larger._factor_sizes(), strict=True):
            positions.extend(range(start, start + size))
            start += room
        if self.d is None:
            positions.append(start)
        return positions

    def parameters(self, points: Array) -> Parameters:
        """The models at ``points``, which has a row for each."""
        n_ar = self.p + self.seasonal_p
        n_ma = self.q + self.seasonal_q
        ar = np.tanh(np.minimum(np.maximum(points.T[:n_ar], -AR_BOUND), AR_BOUND))
        ma = MA_BOUND * np.sin(points.T[n_ar : n_ar + n_ma])
        d = D_BOUND * np.sin(points[:, -1]) if self.d is None else np.full(len(points), self.d)
        return Parameters(
            ar_pacf=ar[: self.p],
            ma_pacf=ma[: self.q],
            seasonal_ar_pacf=ar[self.p :],
            seasonal_ma_pacf=ma[self.q :],
            d=d,
            period=self.period,
        )

    def slopes(self, points: Array) -> Array:
        """The derivative of each partial autocorrelation by its coordinate."""
        n_ar = self.p + self.seasonal_p
        ar = points[:, :n_ar]
        slopes = MA_BOUND * np.cos(points)
        slopes[:, :n_ar] = (np.abs(ar) < AR_BOUND) / np.cosh(ar) ** 2
        return np.asarray(slopes)

    def point(self, ar_pacf: Array, ma_pacf: Array | None = None, d: float = 0.0) -> Array:
        """The coordinates of the plain factors and of d. The seasonal factors are left at 1."""
        point = np.zeros(self.size)
        edge = np.tanh(AR_BOUND)
        point[: self.p] = np.arctanh(np.minimum(np.maximum(ar_pacf, -edge), edge))
        if ma_pacf is not None:
            first = self.p + self.seasonal_p
            point[first : first + self.q] = np.arcsin(ma_pacf)
        if self.d is None:
            point[-1] = np.arcsin(d / D_BOUND)
        return point

    def seasonal_point(self, ar_pacf: Array, ma_pacf: Array) -> Array:
        """The coordinates of the seasonal factors, and zeros for the rest."""
        point = np.zeros(self.size)
        first_ma = self.p + self.seasonal_p + self.q
        point[self.p : self.p + self.seasonal_p] = np.arctanh(ar_pacf)
        point[first_ma : first_ma + self.seasonal_q] = np.arcsin(ma_pacf)
        return point

    def information(self, points: Array) -> Array:
        """The Hessian of -2 log L / n that each of ``points`` would have if it were the truth.

        It is the mean over frequencies of the products of the slopes of the log spectrum
        (Whittle). Seasonal and plain factors are taken as orthogonal.
        """
        k = self.size
        n_frequencies = max(64, 4 * max(self._factor_sizes()))
        frequencies = np.pi * (np.arange(n_frequencies) + 0.5) / n_frequencies

        # Each point is followed by its k neighbours, for forward differences.
        step = 1e-6
        moved = points[:, None] + step * np.eye(k + 1, k, -1)
        models = self.parameters(moved.reshape(-1, k))
        plain = _log_gain(models.ma_pacf, frequencies) - _log_gain(models.ar_pacf, frequencies)
        if self.d is None:
            plain = plain - 2 * models.d[:, None] * np.log(2 * np.sin(frequencies / 2))
        seasonal = _log_gain(models.seasonal_ma_pacf, frequencies)
        seasonal = seasonal - _log_gain(models.seasonal_ar_pacf, frequencies)

        information = np.zeros((len(points), k, k))
        for log_spectra in (plain, seasonal):
            if np.ndim(log_spectra):  # factors that are absent give a scalar
                spectra = np.reshape(log_spectra, (len(points), k + 1, -1))
                slopes = (spectra[:, 1:] - spectra[:, :1]) / step
                information += slopes @ slopes.swapaxes(1, 2) / n_frequencies
        return information

    def _factor_sizes(self) -> tuple[int, int, int, int]:
        return self.p, self.seasonal_p, self.q, self.seasonal_q


def _polynomials(pacf: Array) -> Array:
    """1 - coef[0] B - ..., with a row per model, up to the last lag that any of them uses."""
    order = len(pacf)
    while order and not pacf[order - 1].any():
        order -= 1
    polynomials = np.ones((pacf.shape[1], order + 1))
    polynomials[:, 1:] = -pacf_to_ar(pacf[:order]).T
    return polynomials


def _product(pacf: Array, seasonal_pacf: Array, period: int) -> Array:
    plain = _polynomials(pacf)
    if len(seasonal_pacf) == 0 or not seasonal_pacf.any():
        return plain
    seasonal = _polynomials(seasonal_pacf)
    product = seasonal_product(plain.T, seasonal.T, period)
    return np.ascontiguousarray(product.T)


def _log_gain(pacf: Array, frequencies: Array) -> Array | float:
    """The logarithm of a factor's squared modulus, with the shape (models, frequencies)."""
    if len(pacf) == 0:
        return 0.0
    polynomials = _polynomials(pacf)
    angles = np.arange(polynomials.shape[1])[:, None] * frequencies
    power = (polynomials @ np.cos(angles)) ** 2 + (polynomials @ np.sin(angles)) ** 2
    return np.asarray(np.log(power + 1e-300))
