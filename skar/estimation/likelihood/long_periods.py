"""The exact likelihood of a seasonal model, at a cost that does not grow with its period.

The series is w = ma(B) / ar(B) s, where s follows the seasonal factors alone. The seasons of s are
independent, so it is whitened as many short series. Undoing the plain factors from a past of zeros
gives s + H z, where z is what the past of s adds to the first r = max(p, q) rows, and H holds r
shifts of the impulse response of 1 / ma(B). With K = Cov(s, z) and C = Cov z, its covariance is

    Cov s + H K' + K H' + H C H',

which differs from Cov s by a matrix of rank 2r. Woodbury's identity takes care of that.
"""

import numpy as np
from scipy.signal import fftconvolve, lfilter

from skar.arrays import Array
from skar.estimation.likelihood.banded import MAX_VARIANCE, whiten
from skar.estimation.likelihood.gaussian import integrate_out
from skar.estimation.likelihood.parameters import Parameters
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import ar_polynomial, arma_acovf, divide, lower_toeplitz, padded

# The past is followed back until it has died out, but no further than this many rows.
_LONGEST_PAST = 1 << 17


def seasonal_gram(columns: Array, width: int, model: Parameters) -> tuple[Array, float] | None:
    """The Gram matrix of the first ``width`` columns, and log det V, under one model.

    Further columns are the effects of missing values, which are integrated out. The result is None
    if the plain AR factor remembers too long for this route.
    """
    failure = np.eye(width), np.inf
    if model.ar_variances()[0] > MAX_VARIANCE:
        return failure
    ar, ma = _polynomial(model.ar_pacf), _polynomial(model.ma_pacf)
    (k, n), r = columns.shape, max(len(ar), len(ma)) - 1
    if r:
        weights = _weights_of_the_past(ar, ma, model.period)
        if weights is None:
            return None
        cross, own = _covariances_with_the_past(weights, model, n)
        effects = lower_toeplitz(divide(np.ones(1), ma, n), n, r).T
        columns = np.vstack([lfilter(ar, ma, columns), effects, cross])
    whitened, logdet = _whiten_by_season(columns, model)
    gram = whitened @ whitened.T
    if r:
        core = np.eye(2 * r, k=r) + np.eye(2 * r, k=-r)
        core[:r, :r] = own
        system = np.eye(2 * r) + core @ gram[k:, k:]
        sign, change = np.linalg.slogdet(system)
        if not sign > 0:
            return failure
        gram = gram[:k, :k] - gram[:k, k:] @ np.linalg.solve(system, core @ gram[k:, :k])
        logdet += change
    if k == width:
        return gram, logdet
    explained, of_holes = integrate_out(gram[width:, width:], gram[width:, :width])
    return gram[:width, :width] - explained, logdet + of_holes


def _polynomial(pacf: Array) -> Array:
    polynomial = ar_polynomial(pacf_to_ar(pacf[:, 0]))
    return polynomial[: np.flatnonzero(polynomial)[-1] + 1]


def _weights_of_the_past(ar: Array, ma: Array, period: int) -> Array | None:
    """The weight in z of each value of s in whole cycles of the past, the latest last."""
    r = max(len(ar), len(ma)) - 1
    length = period * (r // period + 1)
    while np.abs((response := divide(ma, ar, length + r))[-r:]).max() > 1e-15:
        length *= 2
        if length > _LONGEST_PAST:
            return None
    # The value k rows back adds response[k], response[k + 1]... to the first rows of w.
    added = np.array([response[1 + row : 1 + row + length] for row in range(r)])
    return np.asarray(lower_toeplitz(ar, r, r) @ added[:, ::-1])


def _covariances_with_the_past(weights: Array, model: Parameters, n: int) -> tuple[Array, Array]:
    """K' and C."""
    (r, length), period = weights.shape, model.period
    n_past, n_cycles = length // period, -(-n // period)
    seasonal_ma = -pacf_to_ar(model.seasonal_ma_pacf[:, 0])
    acov = arma_acovf(model.seasonal_ar_pacf[:, 0], seasonal_ma, n_past + n_cycles - 1)
    two_sided = np.concatenate([acov[n_past - 1 : 0 : -1], acov])[None, :, None]
    by_cycle = fftconvolve(weights.reshape(r, n_past, period), two_sided, axes=1)
    covariances = by_cycle[:, n_past - 1 :].reshape(r, -1)
    return covariances[:, length : length + n], covariances[:, :length] @ weights.T


def _whiten_by_season(columns: Array, model: Parameters) -> tuple[Array, float]:
    """The standardised innovations of each column under the seasonal factors, and log det Cov s."""
    (k, n), period = columns.shape, model.period
    n_cycles = -(-n // period)
    cycles = padded(columns.T, n_cycles * period).reshape(n_cycles, -1)
    ar, ma = _polynomial(model.seasonal_ar_pacf), _polynomial(model.seasonal_ma_pacf)
    whitened, log_variances = whiten(cycles.T[None], ar[None], ma[None])
    logdet = float(np.repeat(log_variances[0], period)[:n].sum())
    return whitened[0].T.reshape(-1, k)[:n].T, logdet
