"""Conversions among autocovariances, partial autocorrelations and AR coefficients.

The order-k coefficients follow from those of order k - 1 and the k-th partial autocorrelation
(reflection coefficient) r:  a[j] <- a[j] - r a[k-j],  a[k] = r,  and the noise variance shrinks
by 1 - r**2.
"""

from collections.abc import Iterator

import numpy as np

from skar.process.arrays import Array, dot

# Closer to 1 than this, a partial autocorrelation cannot be told from a unit root.
_UNIT = 1 - 1e-14


def raise_order(coef: Array, k: int, reflection: Array | float) -> None:
    """Turn the order-k coefficients in ``coef[:k]`` into those of order k + 1, in place."""
    lower = coef[:k]
    lower -= reflection * lower[::-1]
    coef[k] = reflection


def levinson(acov: Array) -> Array:
    """Partial autocorrelations at lags 1..p from autocovariances at lags 0..p.

    They are NaN from the first lag at which ``acov`` is not positive definite.
    """
    coef = np.zeros_like(acov[1:])
    reflections = np.zeros_like(coef)
    variance = acov[0]
    with np.errstate(all="ignore"):
        for k in range(len(coef)):
            reflection = (acov[k + 1] - dot(coef[:k], acov[k:0:-1])) / variance
            raise_order(coef, k, reflection)
            reflections[k] = reflection
            variance = variance * (1 - reflection * reflection)
    return np.where(np.logical_and.accumulate(np.abs(reflections) < 1), reflections, np.nan)


def unexplained(reflections: Array) -> Array:
    """Noise variance of orders 0..p, as a share of the series' variance."""
    shares = np.ones((len(reflections) + 1, *reflections.shape[1:]))
    np.cumprod((1 - reflections) * (1 + reflections), axis=0, out=shares[1:])
    return shares


def nested_coefficients(reflections: Array) -> Iterator[Array]:
    """The coefficients of orders 0..p in turn. Each is valid until the next is drawn."""
    coef = np.zeros_like(reflections)
    yield coef[:0]
    for k, reflection in enumerate(reflections):
        raise_order(coef, k, reflection)
        yield coef[: k + 1]


def step_up(reflections: Array) -> Array:
    """AR coefficients from partial autocorrelations."""
    *_, coef = nested_coefficients(reflections)
    return coef


def step_down(coef: Array) -> Array | None:
    """Partial autocorrelations of one AR model, or None if it is not stationary."""
    reflections = np.empty(len(coef))
    for k in range(len(coef) - 1, -1, -1):
        reflection = reflections[k] = coef[k]
        if not abs(reflection) < _UNIT:
            return None
        lower = coef[:k]
        coef = (lower + reflection * lower[::-1]) / ((1 - reflection) * (1 + reflection))
    return reflections


def autocorrelations(reflections: Array) -> Array:
    """Autocorrelations at lags 0..p from partial autocorrelations at lags 1..p."""
    rho = np.ones(len(reflections) + 1)
    for k, coef in enumerate(nested_coefficients(reflections)):
        if k:
            rho[k] = coef @ rho[k - 1 :: -1]
    return rho
