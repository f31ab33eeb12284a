"""The distribution of a forecast of whole numbers that are often zero.

A step has an order with the probability p, and is 0 otherwise. Let c be the variance of the sizes
of orders over their squared mean. A forecast with the mean m and the variance v then has

    p = m**2 (1 + c) / (v + m**2),

and the mean and the variance of the sizes follow from m, v and p. A size is 1 plus a negative
binomial count, or plus a binomial one where its variance is below its mean.
"""

from typing import Any

import numpy as np
from scipy.special import betainc, ndtr

from skar.arrays import Array, full_nan, ranges
from skar.filtering.distributions import Distribution, Spread
from skar.filtering.error_terms import Positions
from skar.storage.state import stored_as

# A series has many zeros if they are over this share of its values.
_MANY_ZEROS = 0.03
_FEW_ORDERS = 5
# A mean counts as at least this share of its standard error, or else zero would be certain.
_LEAST_MEAN = 0.1
# A distribution function is interpolated between so many counts, which include the smallest.
_N_COUNTS = 128
_FORECASTS_AT_ONCE = 4096


def order_dispersions(values: Array, lengths: Array) -> Array:
    """For each of the series, which lie end to end, the c of the module's formula.

    It is NaN unless the series is of counts: whole numbers, none negative, and many of them zero.
    """
    series_indices = np.repeat(np.arange(len(lengths)), lengths)

    def sums(terms: Array) -> Array:
        return np.bincount(series_indices, np.nan_to_num(terms), len(lengths))

    n_orders = sums(values > 0)
    # The zeros before a first order say only that the series had not begun.
    has_begun = np.cumsum(values > 0) > np.repeat(np.cumsum(n_orders) - n_orders, lengths)
    is_count = (sums((values == 0) & has_begun) > _MANY_ZEROS * n_orders) | (n_orders < _FEW_ORDERS)
    is_count &= sums(values == 0) > 0
    if not is_count.any():
        return full_nan(len(lengths))
    is_count &= sums((values < 0) | (values > np.floor(values))) == 0
    dispersions = n_orders * sums(values**2) / np.maximum(sums(values), 1) ** 2 - 1
    return np.where(is_count, np.maximum(dispersions, 0), np.nan)


@stored_as("counts")
class Counts(Distribution):
    """Whole numbers with the mean and the variance of ``inner``, and its order among paths.

    ``dispersions`` is the c of the module's formula: a number, or one for each origin.
    """

    floor = 0.0

    def __init__(self, inner: Distribution, dispersions: Array | float) -> None:
        super().__init__(inner.mean)
        self.inner = inner
        self.dispersions = dispersions
        self.is_simulated = inner.is_simulated

    def variance(self) -> Array:
        chance, extra, ratio = self._parameters()
        return np.asarray(chance * (extra * ratio + (1 - chance) * (1 + extra) ** 2))

    def spread(self, probabilities: Array) -> Spread:
        return Spread(np.sqrt(self.variance()), self.quantiles(probabilities[:, None, None]))

    def quantiles(self, probabilities: Array) -> Array:
        """The quantiles at (k, leads, origins) ``probabilities``, whose last axes may be 1."""
        chance, extra, ratio = (each.ravel() for each in self._parameters())
        shape = (len(probabilities), *self.mean.shape)
        wanted = np.broadcast_to(probabilities, shape).reshape(len(probabilities), len(chance))
        quantiles = np.tile(0 * chance, (len(wanted), 1))
        some = np.flatnonzero(chance > 0) if len(wanted) else np.empty(0, np.int64)
        for first in range(0, len(some), _FORECASTS_AT_ONCE):
            block = some[first : first + _FORECASTS_AT_ONCE]
            among_orders = 1 - (1 - wanted[:, block]) / chance[block]
            quantiles[:, block] = _sizes(among_orders, extra[block], ratio[block])
        return quantiles.reshape(shape)

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        shares = ndtr(self.inner.scores(n_paths, rng, shocks))
        return np.moveaxis(self.quantiles(shares), 0, -1)

    def take(self, origins: Positions) -> "Counts":
        dispersions = np.broadcast_to(self.dispersions, self.mean.shape[1])
        return Counts(self.inner.take(origins), dispersions[origins])

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "dispersions": self.dispersions}

    def _parameters(self) -> tuple[Array, Array, Array]:
        """The chance of an order, the mean of its size less 1, and its variance over that mean."""
        variance = self.inner.variance()
        mean = np.maximum(self.mean, _LEAST_MEAN * np.sqrt(variance))
        fraction = mean % 1  # no whole numbers vary less than the two around their mean
        variance = np.maximum(variance, fraction * (1 - fraction))
        chance = _chance_of_order(mean, variance, self.dispersions)
        size = mean / np.maximum(chance, 1e-300)
        extra = np.maximum(size - 1, 1e-12)
        ratio = ((variance + mean**2) / np.maximum(chance, 1e-300) - size**2) / extra
        # A binomial count has a whole number of trials. Very many are as good as Poisson.
        n_trials = np.ceil(extra / np.clip(1 - ratio, 1e-6, 1) - 1e-9).clip(1)
        return chance, extra, np.where(ratio > 1 + 1e-6, ratio, np.maximum(1 - extra / n_trials, 0))


@np.errstate(divide="ignore", invalid="ignore")
def _chance_of_order(mean: Array, variance: Array, dispersions: Array | float) -> Array:
    """The p of the module's formula. It is at most that of a Poisson or a binomial count."""
    by_sizes = mean**2 * (1 + dispersions) / (variance + mean**2)
    success = 1 - np.clip(variance / mean, 1e-12, 1 - 1e-9)
    of_plain_count = -np.expm1(mean / success * np.log1p(-success))
    return np.where(mean == 0, 0.0, np.minimum(by_sizes, of_plain_count))


def _sizes(probabilities: Array, mean: Array, ratio: Array) -> Array:
    """The (k, forecasts) quantiles of 1 plus a count, and 0 where a probability is not above 0.

    Each count has a ``mean``, and a variance of ``ratio`` times that. Their distribution functions
    stand end to end, each 2 above the one before.
    """
    ratio = np.maximum(ratio, 1e-12)
    highest = np.ceil(mean + 8 * np.sqrt(mean * ratio) + 15 * ratio)
    n_steps = np.minimum(highest, _N_COUNTS).astype(np.int64)
    own = np.repeat(np.arange(len(mean)), n_steps + 2)
    steps = ranges(np.full(len(mean), -1), n_steps + 2)
    # The counts crowd together at zero, or around a mean that lies far above it.
    lowest = np.floor(np.maximum(mean - 8 * np.sqrt(mean * ratio), 0))[own]
    power = np.where(lowest > 0, 1, 3)
    spaced = np.round((highest[own] - lowest) * (np.maximum(steps, 0) / n_steps[own]) ** power)
    counts = lowest + np.maximum(steps, np.where(steps < 0, -1, spaced))
    shares = np.where(steps < 0, 0.0, _share_up_to(counts, mean[own], ratio[own]))

    sizes = np.zeros(probabilities.shape)
    draws, forecasts = np.nonzero(probabilities > 0)
    wanted = np.minimum(probabilities[draws, forecasts], 1 - 1e-9) + 2 * forecasts
    found = np.ceil(np.interp(wanted, shares + 2 * own, counts))
    sizes[draws, forecasts] = 1 + np.clip(found, 0, highest[forecasts])
    return sizes


def _share_up_to(counts: Array, mean: Array, ratio: Array) -> Array:
    """The probability of at most each count, given its mean, and its variance over that."""
    n_trials = mean / np.abs(1 - ratio)
    first = np.where(ratio > 1, n_trials, np.round(n_trials) - counts)
    share = betainc(np.maximum(first, 1e-300), counts + 1, np.minimum(ratio, 1 / ratio))
    return np.where(first > 0, share, 1.0)
