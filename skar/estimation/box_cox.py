"""The Box-Cox transform, (y**power - 1) / power, and Guerrero's choice of the power.

A power of 0 is the logarithm, and None is no transform at all.
"""

import numpy as np
from scipy.special import boxcox, inv_boxcox

from skar.arguments import MAX_SIZE
from skar.arrays import Array

# Gauss-Hermite quadrature, for expectations under the standard normal distribution.
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_NODE_PROBABILITIES = _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()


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
    """The values in y's units. What lies beyond the transform's range becomes 0, or infinity."""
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
        if power < 0:  # y has no finite variance, so the delta method is used
            return np.asarray(variance * median ** (2 - 2 * power))
        if power == 0:  # y is log-normal
            return np.asarray(median**2 * np.exp(variance) * np.expm1(variance))
        # Moments about the median, because those about zero would cancel.
        deviation = np.sqrt(variance)
        first_moment = np.zeros_like(mean)
        second_moment = np.zeros_like(mean)
        for node, probability in zip(_HERMITE_NODES, _NODE_PROBABILITIES, strict=True):
            change = inverse_box_cox(mean + node * deviation, power) - median
            first_moment += probability * change
            second_moment += probability * change**2
        return np.asarray(np.maximum(second_moment - first_moment**2, 0))


def guerrero(y: Array, period: int = 1) -> float | None:
    """The power within 0..1 that makes the deviations of the cycles most nearly equal.

    It minimises the coefficient of variation of sd / mean**(1 - power) over the cycles, or over
    pairs of rows where there is no season (Guerrero, 1993). It is None unless y is positive and
    two cycles differ in level.
    """
    size = max(period, 2)
    if len(y) < 2 * size or not np.nanmin(y, initial=np.inf) > 0:
        return None
    cycles = y[len(y) % size :].reshape(-1, size)
    n_known = (~np.isnan(cycles)).sum(axis=1)
    cycles = cycles[n_known >= max(size / 2, 2)]
    if len(cycles) < 2:
        return None
    cycles = cycles / np.nanmax(cycles)
    means = np.nanmean(cycles, axis=1)
    deviations = np.nanstd(cycles, axis=1, ddof=1)
    if np.ptp(means) < 1e-12 or deviations.max() < 1e-12:
        return None
    log_means = np.log(means)
    best = 0.5
    # Each grid is finer than the last, and is centred on its best power.
    for step in (0.05, 0.005, 0.0005, 0.0001):
        powers = np.clip(best + step * np.arange(-10, 11), 0, 1)
        ratios = deviations * np.exp((powers[:, None] - 1) * log_means)
        variation = ratios.std(axis=1) / ratios.mean(axis=1)
        best = powers[np.argmin(variation)]
    return round(float(best), 4)


def fit_box_cox(y: Array, setting: float | str | None, period: int) -> tuple[Array, float | None]:
    """The series to model and its power, for a ``setting`` that may be "auto"."""
    power = guerrero(y, period) if isinstance(setting, str) else setting
    values = box_cox(y, power)
    if power is None or np.isnan(y).all():
        return values, power
    is_in_range = np.nanmax(np.abs(values)) < MAX_SIZE
    # If y**power is below 1e-8 throughout, subtracting 1 from it rounds away half of its digits.
    if is_in_range and np.nanmax(power * values) > 1e-8 - 1:
        return values, power
    if isinstance(setting, str):
        return y, None
    raise ValueError(
        f"box_cox={power:g} takes values of about {np.nanmedian(y):.3g} beyond the precision of "
        "floating point. Rescale the series to lie nearer 1, or use a power nearer 0."
    )
