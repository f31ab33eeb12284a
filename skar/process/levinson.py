"""Conversions among autocovariances, partial autocorrelations and AR coefficients.

The order-k coefficients follow from those of order k - 1 and the k-th partial autocorrelation
(reflection coefficient) r:  a[j] <- a[j] - r a[k-j],  a[k] = r,  and the noise variance shrinks
by 1 - r**2.
"""

from collections.abc import Iterator

import numpy as np

from skar.arrays import Array, dot

# Closer to 1 than this, a partial autocorrelation cannot be told from a unit root.
_UNIT = 1 - 1e-14


def levinson_step(coef: Array, k: int, partial: Array | float) -> None:
    """Turn the order-k coefficients in ``coef[:k]`` into those of order k + 1, in place."""
    lower = coef[:k]
    lower -= partial * lower[::-1]
    coef[k] = partial


def levinson(acov: Array) -> Array:
    """Partial autocorrelations at lags 1..p from autocovariances at lags 0..p.

    They are NaN from the first lag at which ``acov`` is not positive definite.
    """
    coef = np.zeros_like(acov[1:])
    pacf = np.zeros_like(coef)
    variance = acov[0]
    with np.errstate(all="ignore"):
        for k in range(len(coef)):
            partial = (acov[k + 1] - dot(coef[:k], acov[k:0:-1])) / variance
            levinson_step(coef, k, partial)
            pacf[k] = partial
            variance = variance * (1 - partial * partial)
    is_positive_definite = np.logical_and.accumulate(np.abs(pacf) < 1)
    return np.where(is_positive_definite, pacf, np.nan)


def innovation_variance_ratios(pacf: Array) -> Array:
    """Noise variance of orders 0..p, as a share of the series' variance."""
    shares = np.ones((len(pacf) + 1, *pacf.shape[1:]))
    np.cumprod((1 - pacf) * (1 + pacf), axis=0, out=shares[1:])
    return shares


def nested_coefficients(pacf: Array) -> Iterator[Array]:
    """The coefficients of orders 0..p in turn. Each is valid until the next is drawn."""
    coef = np.zeros_like(pacf)
    yield coef[:0]
    for k, partial in enumerate(pacf):
        levinson_step(coef, k, partial)
        yield coef[: k + 1]


def pacf_to_ar(pacf: Array) -> Array:
    """AR coefficients from partial autocorrelations."""
    coef = np.zeros_like(pacf)
    for k, partial in enumerate(pacf):
        levinson_step(coef, k, partial)
    return coef


def ar_to_pacf(coef: Array) -> Array | None:
    """Partial autocorrelations of one AR model, or None if it is not stationary."""
    pacf = np.empty(len(coef))
    for k in range(len(coef) - 1, -1, -1):
        partial = coef[k]
        if not abs(partial) < _UNIT:
            return None
        pacf[k] = partial
        lower = coef[:k]
        coef = (lower + partial * lower[::-1]) / ((1 - partial) * (1 + partial))
    return pacf


def ar_to_pacf_by_column(coef: Array, bound: float) -> Array:
    """Partial autocorrelations of the AR model in each column of the (lags, models) ``coef``.

    A model gets NaN among them if one is at least ``bound`` in size.
    """
    pacf = np.empty_like(coef)
    for k in reversed(range(len(coef))):
        partial = pacf[k] = np.where(np.abs(coef[k]) < bound, coef[k], np.nan)
        coef = (coef[:k] + partial * coef[:k][::-1]) / ((1 - partial) * (1 + partial))
    return pacf


def pacf_to_acf(pacf: Array) -> Array:
    """Autocorrelations at lags 0..p from partial autocorrelations at lags 1..p."""
    rho = np.ones(len(pacf) + 1)
    for k, coef in enumerate(nested_coefficients(pacf)):
        if k:
            rho[k] = coef @ rho[k - 1 :: -1]
    return rho
