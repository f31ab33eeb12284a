"""The Box-Cox transform, (y**power - 1) / power, and Guerrero's choice of the power.

A power of 0 is the logarithm, and None is no transform at all.
"""

import numpy as np
from scipy.special import boxcox, inv_boxcox

from skar.arguments import MAX_SIZE
from skar.arrays import Array

# Gauss-Hermite quadrature for the standard normal distribution.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def box_cox(y: Array, power: float | None) -> Array:
    """The transformed values. NaN stays NaN."""
    if power is None:
        return y
    if (y <= 0).any():
        raise ValueError(
            f"The Box-Cox transform (box_cox={power:g}) needs positive values, and the series "
            f"holds {np.nanmin(y):g}. Add a constant to the series, set such values to NaN if "
            "they stand for missing ones, or fit with box_cox=None."
        )
    return np.asarray(boxcox(y, power))


def inverse_box_cox(values: Array, power: float | None) -> Array:
    """Back in y's units. What lies beyond the transform's range becomes 0, or infinity."""
    if power is None:
        return values
    limit = 0.0 if power > 0 else np.inf
    with np.errstate(invalid="ignore"):
        return np.where(power * values <= -1, limit, inv_boxcox(values, power))


def variance_in_units(mean: Array, variance: Array, power: float | None) -> Array:
    """The variance of y, if its transform is normal with this mean and variance."""
    if power is None:
        return variance
    median = inverse_box_cox(mean, power)
    with np.errstate(over="ignore", invalid="ignore"):
        if power < 0:  # y then has no moments, so the transform's slope stands in
            return np.asarray(variance * median ** (2 - 2 * power))
        if power == 0:
            return np.asarray(median**2 * np.exp(variance) * np.expm1(variance))
        first, second, deviation = np.zeros_like(mean), np.zeros_like(mean), np.sqrt(variance)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            change = inverse_box_cox(mean + node * deviation, power) - median
            first += weight * change
            second += weight * change**2
        return np.asarray(np.maximum(second - first**2, 0))


def guerrero(y: Array, period: int = 1) -> float | None:
    """The power within 0..1 that makes the spread of the cycles most nearly equal.

    It minimises the coefficient of variation of sd / mean**(1 - power) over the cycles, or over
    pairs of rows where there is no season (Guerrero, 1993). It is None unless y is positive and
    two cycles differ in level.
    """
    size = max(period, 2)
    if len(y) < 2 * size or not np.nanmin(y, initial=np.inf) > 0:
        return None
    cycles = y[len(y) % size :].reshape(-1, size)
    cycles = cycles[(~np.isnan(cycles)).sum(axis=1) >= max(size / 2, 2)]
    if len(cycles) < 2:
        return None
    cycles = cycles / np.nanmax(cycles)
    means, deviations = np.nanmean(cycles, axis=1), np.nanstd(cycles, axis=1, ddof=1)
    if np.ptp(means) < 1e-12 or deviations.max() < 1e-12:
        return None
    log_means, best = np.log(means), 0.5
    for step in (0.05, 0.005, 0.0005, 0.0001):
        powers = np.clip(best + step * np.arange(-10, 11), 0, 1)
        ratios = deviations * np.exp((powers[:, None] - 1) * log_means)
        best = powers[np.argmin(ratios.std(axis=1) / ratios.mean(axis=1))]
    return round(float(best), 4)


def fit_box_cox(y: Array, setting: float | str | None, period: int) -> tuple[Array, float | None]:
    """The series to model and its power, for a ``setting`` that may be "auto"."""
    power = guerrero(y, period) if isinstance(setting, str) else setting
    values = box_cox(y, power)
    if power is None or np.isnan(y).all():
        return values, power
    # Where y**power is tiny, the 1 that is taken from it swallows its digits.
    if np.nanmax(np.abs(values)) < MAX_SIZE and np.nanmax(power * values) > 1e-8 - 1:
        return values, power
    if isinstance(setting, str):
        return y, None
    raise ValueError(
        f"box_cox={power:g} takes values of about {np.nanmedian(y):.3g} beyond the precision of "
        "floating point. Rescale the series to lie nearer 1, or use a power nearer 0."
    )
