"""The distribution of a forecast of whole numbers that are often zero."""

from typing import Any

import numpy as np
from scipy.special import betainc, ndtr

from skar.arrays import Array, full_nan
from skar.filtering.distributions import Distribution, Spread, normal_scores
from skar.storage.state import stored_as

# A mean counts as at least this share of its standard error, or else zero would be certain.
_LEAST_MEAN = 0.1
# The distribution function is interpolated between so many counts, which include the smallest.
_N_COUNTS = 128


@stored_as("counts")
class Counts(Distribution):
    """Whole numbers with the mean and the variance of ``inner``, and its order among paths.

    They are negative binomial, or binomial where the variance is below the mean.
    """

    floor = 0.0

    def __init__(self, inner: Distribution) -> None:
        super().__init__(np.maximum(inner.mean, 0))
        self.inner = inner

    def variance(self) -> Array:
        fraction = self.mean % 1  # no whole numbers vary less than the two around their mean
        return np.asarray(np.maximum(self.inner.variance(), fraction * (1 - fraction)))

    def spread(self, probabilities: Array) -> Spread:
        return Spread(np.sqrt(self.variance()), self.quantiles(probabilities[:, None, None]))

    def quantiles(self, probabilities: Array) -> Array:
        """The quantiles at (k, leads, origins) ``probabilities``, whose last axes may be 1."""
        variance = self.variance()
        mean = np.maximum(self.mean, _LEAST_MEAN * np.sqrt(variance))
        quantiles = full_nan(len(probabilities), *mean.shape)
        probabilities = np.broadcast_to(probabilities, quantiles.shape)
        for lead, origin in np.argwhere(np.isfinite(mean)).tolist() if len(quantiles) else []:
            counts, shares = _distribution_function(mean[lead, origin], variance[lead, origin])
            wanted = probabilities[:, lead, origin]
            quantiles[:, lead, origin] = np.ceil(np.interp(wanted, shares, counts))
        return quantiles

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        return np.moveaxis(self.quantiles(ndtr(normal_scores(self.inner, n_paths, rng))), 0, -1)

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner}


def _distribution_function(mean: float, variance: float) -> tuple[Array, Array]:
    """Rising counts, and the probability of at most each."""
    if variance <= 1e-12 * mean:
        return np.array([round(mean)]), np.ones(1)
    ratio = variance / mean
    highest = np.ceil(mean + 8 * np.sqrt(variance) + 15 * ratio)
    steps = np.arange(min(highest, _N_COUNTS) + 1)
    counts = np.maximum(steps, np.round(highest * (steps / steps[-1]) ** 3))
    if ratio >= 1:
        ratio = max(ratio, 1 + 1e-6)  # which is as good as Poisson
        return counts, betainc(mean / (ratio - 1), counts + 1, 1 / ratio)
    n_trials = mean / (1 - ratio)
    counts = np.append(counts[counts < n_trials], np.ceil(n_trials))
    return counts, np.append(betainc(n_trials - counts[:-1], counts[:-1] + 1, ratio), 1.0)
