"""Maximum likelihood: the exact Gaussian density of all the observed values.

    -2 log L = n log(2 pi sigma2) + log det V + (y - mean)' V^-1 (y - mean) / sigma2

The search runs over partial autocorrelations, so the model is always stationary. It starts from
Burg's estimate.
"""

from functools import cache

import numpy as np

from skar.estimation.burg import burg
from skar.estimation.compressed_likelihood import CompressedLikelihood
from skar.estimation.family import OrderFamily, Solution
from skar.estimation.filtered_likelihood import FilteredLikelihood
from skar.estimation.likelihood import NOT_CONVERGED, Layout, Likelihood, Maximum, maximise
from skar.estimation.sample import Sample
from skar.process.arrays import Array
from skar.process.levinson import step_down, step_up
from skar.process.polynomials import ar_polynomial, padded


def exact_likelihood(sample: Sample, order: int) -> Likelihood:
    """The cheapest form of the exact AR likelihood that ``sample`` allows."""
    if sample.is_complete or sample.pooled:
        return CompressedLikelihood(sample, order)
    centre = sample.centre if sample.fit_intercept else None
    return FilteredLikelihood(sample.levels[:, None], sample.diff, centre)


def mle(sample: Sample, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``, each found by its own search when it is first needed."""

    @cache
    def search(k: int) -> tuple[Maximum, int]:
        likelihood, layout = exact_likelihood(sample, k), Layout(k)
        start = layout.point(starting_reflections(sample, k), np.empty(0))
        return maximise(likelihood, layout, start, sample.noise_floor, alpha), likelihood.n

    def solve(orders: Array) -> Solution:
        best = [search(k)[0] for k in orders.tolist()]
        reflections = [np.tanh(each.point) for each in best]
        coef = np.array([padded(step_up(each), orders.max()) for each in reflections]).T
        means = np.array([each.linear.sum() for each in best])
        notes = (
            note
            for each, found in zip(best, reflections, strict=True)
            for note in search_notes(found, each.converged, sample.n_observed)
        )
        sigma2 = np.array([each.sigma2 for each in best])
        return Solution(coef, means * (1 - coef.sum(axis=0)), sigma2, tuple(dict.fromkeys(notes)))

    def compare() -> tuple[Array, int]:
        return np.array([search(k)[0].log_variance for k in range(order + 1)]), search(order)[1]

    return OrderFamily(solve, compare)


def starting_reflections(sample: Sample, order: int) -> Array:
    """Burg's partial autocorrelations, as far as the stretches between holes allow."""
    reach = order
    while reach and not sample.is_complete and sample.n_windows(reach) < 10:
        reach -= 1
    coef = burg(sample, reach).solve(np.array([reach])).coef[:, 0]
    for shrink in (1, 1 - 1e-6, 1 - 1e-3, 0.9):
        reflections = step_down(coef * shrink ** np.arange(1, reach + 1))
        if reflections is not None:
            return padded(reflections, order)
    return np.zeros(order)


def search_notes(reflections: Array, converged: bool, n: int) -> tuple[str, ...]:
    """What to tell the user about where a search for a stationary model ended."""
    poles = np.roots(ar_polynomial(step_up(reflections)))
    slowest = poles.real[poles.imag == 0].max(initial=0)
    # Under a unit root, n (1 - pole) stays below 14 in 95% of samples (Dickey and Fuller).
    if np.abs(reflections).max(initial=0) > 1 - 1e-6 or 1 - slowest < min(14 / n, 0.03):
        return (
            "The fitted model lies at the boundary of stationarity: it has a root that cannot be "
            "told from the unit circle. If the series trends or wanders, use diff=1 or 'auto'.",
        )
    return () if converged else (NOT_CONVERGED,)
