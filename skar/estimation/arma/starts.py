"""The points from which a search for an ARMA or ARFIMA model starts.

The first is Hannan and Rissanen's: a long autoregression estimates the shocks, and the series is
then regressed on its own lags and on the lagged shocks. The others lie near the further maxima
that the likelihood of a poorly determined model tends to have.

The others are skipped if the first leads to a well-determined model of a long series.
"""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from skar.arrays import Array
from skar.estimation.criteria import default_nlags
from skar.estimation.lagged_products import lagged_products
from skar.estimation.likelihood.parameters import Orders
from skar.process.fractional import causal_convolve, fractional_weights
from skar.process.levinson import ar_to_pacf, pacf_to_ar
from skar.process.polynomials import ar_polynomial, padded

# More rows than this would not make a start any more likely to lead to the highest maximum.
_ROWS_FOR_STARTS = 100_000


class StartingPoints:
    """Starts for any orders on one centred series, in which NaN is a hole.

    ``bridged`` is the same series with its holes interpolated, if it has any.
    """

    def __init__(self, centred: Array, bridged: Array | None = None) -> None:
        centred = centred[:_ROWS_FOR_STARTS]
        # Zeros in the holes bias a start towards no correlation, and interpolation away from it.
        self._values = centred if bridged is None else np.nan_to_num(centred)
        self._plain = HannanRissanen(self._values)
        self._bridged = None if bridged is None else HannanRissanen(bridged[:_ROWS_FOR_STARTS])
        self._by_season: dict[int, HannanRissanen] = {}

    def first(self, orders: Orders) -> list[Array]:
        """The starts that every search takes."""
        seasonal = self._seasonal(orders)
        return [start + seasonal for start in self._first_plain(orders)]

    def further(self, orders: Orders) -> list[Array]:
        """The starts for a model that may have several maxima."""
        seasonal = self._seasonal(orders)
        starts = [start + seasonal for start in self._further_plain(orders)]
        if orders.seasonal_q:
            # A season that hardly changes puts the seasonal MA root near 1, and an AR root with it.
            ar = np.zeros(orders.seasonal_p)
            ma = np.zeros(orders.seasonal_q)
            ar[:1] = 0.95
            ma[:1] = 0.8
            starts.append(self._first_plain(orders)[0] + orders.seasonal_point(ar, ma))
        return starts

    def _seasonal(self, orders: Orders) -> Array:
        """The seasonal factors, estimated from the seasons' own series laid end to end."""
        if not orders.is_seasonal:
            return np.zeros(orders.size)
        period = orders.period
        if period not in self._by_season:
            # One more cycle, of zeros, keeps each season apart from the next.
            n_cycles = math.ceil(len(self._values) / period) + 1
            cycles = padded(self._values, n_cycles * period).reshape(n_cycles, period)
            self._by_season[period] = HannanRissanen(cycles.T.ravel())
        ar, ma = self._by_season[period].estimate(orders.seasonal_p, orders.seasonal_q)
        return orders.seasonal_point(np.clip(ar, -0.9, 0.9), np.clip(ma, -0.8, 0.8))

    def _first_plain(self, orders: Orders) -> list[Array]:
        if orders.p + orders.q == 0:
            return [np.zeros(orders.size)]
        starts = [self._after_fractional_difference(orders, orders.d or 0.0)]
        if self._bridged is not None:
            starts.insert(0, orders.point(*self._bridged.estimate(orders.p, orders.q)))
        if orders.d is None:
            starts.append(self._after_fractional_difference(orders, 0.4))
        return starts

    def _further_plain(self, orders: Orders) -> list[Array]:
        p = orders.p
        q = orders.q
        if q == 0:
            return []
        white_noise = np.zeros(orders.size)
        if p == 0:
            # The likelihood of a moving average often has a second maximum at a unit root.
            ar, ma = self._plain.estimate(0, q - 1)
            return [white_noise, orders.point(ar, _with_factor(ma, [1, -0.95]))]
        ar, _ = self._plain.estimate(p, 0)
        starts = [white_noise, orders.point(ar, np.zeros(q))]
        # A smaller model times an AR and an MA factor that nearly cancel, at frequency 0 or pi.
        ar, ma = self._plain.estimate(p - 1, q - 1)
        for sign in (1, -1):
            ar_factor = [1, -0.85 * sign]
            ma_factor = [1, -0.95 * sign]
            starts.append(orders.point(_with_factor(ar, ar_factor), _with_factor(ma, ma_factor)))
        if q >= 2:
            # A pair of MA roots near 1, as a smooth trend leaves in a differenced series.
            ar, ma = self._plain.estimate(p, q - 2)
            starts.append(orders.point(ar, _with_factor(ma, [1, -1.8, 0.9])))
        if min(p, q) >= 2:
            # Factors that nearly cancel at the frequency of the strongest cycle.
            ar, ma = self._plain.estimate(p - 2, q - 2)
            cosine = np.cos(self._peak_frequency)
            ar_factor = [1, -2 * 0.95 * cosine, 0.95**2]
            ma_factor = [1, -2 * 0.85 * cosine, 0.85**2]
            starts.append(orders.point(_with_factor(ar, ar_factor), _with_factor(ma, ma_factor)))
        return starts

    @cached_property
    def _peak_frequency(self) -> float:
        """Where the periodogram is highest, once an AR(1) model has taken out its slope."""
        ar, _ = self._plain.estimate(1, 0)
        prewhitened = self._values[1:] - max(ar[0], 0) * self._values[:-1]
        size = fft.next_fast_len(4 * len(self._values), real=True)
        amplitudes = np.abs(fft.rfft(prewhitened, size))
        return float(2 * np.pi * amplitudes.argmax() / size)

    def _after_fractional_difference(self, orders: Orders, d: float) -> Array:
        regressions = self._plain
        if d:
            weights = fractional_weights(d, len(self._values))
            regressions = HannanRissanen(causal_convolve(weights, self._values))
        ar, ma = regressions.estimate(orders.p, orders.q)
        return orders.point(ar, ma, d)


class HannanRissanen:
    """Estimates of any orders from one centred series without holes."""

    def __init__(self, centred: Array) -> None:
        self._centred = centred / (np.abs(centred).max(initial=0) or 1.0)
        self._shocks: dict[int, Array] = {}
        self._estimates: dict[tuple[int, int], tuple[Array, Array]] = {}

    def estimate(self, p: int, q: int) -> tuple[Array, Array]:
        """Partial autocorrelations of the AR and MA parts, well inside the stationary region."""
        if (p, q) not in self._estimates:
            self._estimates[p, q] = self._regress(p, q)
        return self._estimates[p, q]

    def _regress(self, p: int, q: int) -> tuple[Array, Array]:
        centred = self._centred
        n = len(self._centred)
        long_order = 0
        if q:
            long_order = min(max(default_nlags(n), 2 * (p + q)), n // 4)
        first = max(long_order + q, p)
        if p + q == 0 or n - first <= p + q or not centred.any():
            return np.zeros(p), np.zeros(q)
        lagged = [centred[first - lag : n - lag] for lag in range(1, p + 1)]
        lagged += [self._shocks_of(long_order)[first - lag : n - lag] for lag in range(1, q + 1)]
        design = np.array(lagged)
        inner = design @ design.T
        # A ridge at the level of rounding keeps the normal equations regular.
        inner.flat[:: p + q + 1] += 1e-12 * (1 + inner.trace())
        coef = np.linalg.solve(inner, design @ centred[first:])
        return _stationary_pacf(coef[:p]), _stationary_pacf(-coef[p:])

    def _shocks_of(self, order: int) -> Array:
        """The residuals of Yule-Walker's autoregression."""
        if order not in self._shocks:
            products = lagged_products(self._centred, order)
            products[0] *= 1 + 1e-12
            lags = np.arange(order)
            coef = np.linalg.solve(products[np.abs(lags[:, None] - lags)], products[1:])
            self._shocks[order] = np.convolve(self._centred, ar_polynomial(coef))
        return self._shocks[order]


def _with_factor(pacf: Array, factor: list[float]) -> Array:
    """The partial autocorrelations of a polynomial after it is multiplied by ``factor``."""
    product = np.convolve(ar_polynomial(pacf_to_ar(pacf)), factor)
    return _stationary_pacf(-product[1:], bound=0.9999)


def _stationary_pacf(coef: Array, bound: float = 0.995) -> Array:
    """Partial autocorrelations, after the poles are drawn in until they are stable."""
    while (pacf := ar_to_pacf(coef)) is None:
        coef = coef * 0.95 ** np.arange(1, len(coef) + 1)
    return np.asarray(np.minimum(np.maximum(pacf, -bound), bound))
