"""Yule-Walker: the AR model whose first p autocovariances are the sample's.

    c[k] = coef[0] c[k-1] + ... + coef[p-1] c[k-p],   k = 1..p

The Levinson-Durbin recursion solves these for every order in turn. They are the normal equations
of the lag matrix of the series padded with zeros, so a ridge penalty adds to c[0].
"""

import numpy as np

from skar.estimation.family import OrderFamily, from_reflections
from skar.estimation.products import pairwise_acovf
from skar.estimation.sample import Sample
from skar.process.arrays import Array
from skar.process.levinson import levinson, nested_coefficients, unexplained


def sample_acovf(sample: Sample, nlags: int) -> Array:
    """Autocovariances with divisor n. Holes take nothing from them: each lag uses its pairs."""
    if sample.is_complete:
        return sample.moments(nlags).products / sample.n
    means, pairs = pairwise_acovf(sample.values, nlags, sample.centre)
    if not pairs.all():
        lag = int(np.argmin(pairs))
        raise ValueError(
            f"No two observed values lie {lag} steps apart, so the autocovariance at that lag is "
            f"unknown. Use fewer than {lag} lags; a model can be fitted with method='mle'."
        )
    return means * (1 - np.arange(nlags + 1) / sample.n)


def yule_walker(sample: Sample, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    acov = sample_acovf(sample, order)
    penalty = alpha / sample.n_observed
    acov[0] += penalty
    reflections = levinson(acov)
    notes: tuple[str, ...] = ()
    if not sample.is_complete and acov[0] > 0 and np.isnan(reflections).any():
        notes = (
            "With these holes the sample autocovariances fit no stationary model of order "
            f"{np.argmax(np.isnan(reflections)) + 1} or more, so Yule-Walker left the further "
            "coefficients at zero. Use method='burg' or 'mle'.",
        )
    reflections[np.isnan(reflections)] = 0
    variances = acov[0] * unexplained(reflections)
    if alpha:
        sizes = [1 + (coef**2).sum(axis=0) for coef in nested_coefficients(reflections)]
        variances = np.maximum(variances - penalty * np.array(sizes), 0)
    return from_reflections(sample, reflections, variances, notes)
