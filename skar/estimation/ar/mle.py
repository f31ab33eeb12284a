"""Maximum likelihood: the exact Gaussian density of all the observed values.

    -2 log L = n log(2 pi sigma2) + log det V + (y - mean)' V^-1 (y - mean) / sigma2

The search runs over partial autocorrelations, so the model is always stationary. It starts from
Burg's estimate.
"""

from functools import cache

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.burg import burg
from skar.estimation.ar.order_family import OrderFamily, Solution
from skar.estimation.likelihood.compressed import CompressedLikelihood
from skar.estimation.likelihood.filtered import FilteredLikelihood
from skar.estimation.likelihood.search import NOT_CONVERGED, Layout, Likelihood, Maximum, maximise
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import ar_to_pacf, pacf_to_ar
from skar.process.polynomials import ar_polynomial, padded


def exact_likelihood(series: WorkingSeries, order: int) -> Likelihood:
    """The cheapest form of the exact AR likelihood that ``series`` allows."""
    if series.is_complete or series.pooled:
        return CompressedLikelihood(series, order)
    centre = series.centre if series.fit_intercept else None
    return FilteredLikelihood(series.levels[:, None], series.diff, centre)


def mle(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``, each found by its own search when it is first needed."""

    @cache
    def search(k: int) -> tuple[Maximum, int]:
        likelihood, layout = exact_likelihood(series, k), Layout(k)
        start = layout.point(burg_pacf(series, k), np.empty(0))
        return maximise(likelihood, layout, start, series.noise_floor, alpha), likelihood.n

    def solve(orders: Array) -> Solution:
        best = [search(k)[0] for k in orders.tolist()]
        pacf = [np.tanh(each.point) for each in best]
        coef = np.array([padded(pacf_to_ar(each), orders.max()) for each in pacf]).T
        means = np.array([each.linear.sum() for each in best])
        notes = (
            note
            for each, found in zip(best, pacf, strict=True)
            for note in search_notes(found, each.converged, series.n_observed)
        )
        sigma2 = np.array([each.sigma2 for each in best])
        return Solution(coef, means * (1 - coef.sum(axis=0)), sigma2, tuple(dict.fromkeys(notes)))

    def compare() -> tuple[Array, int]:
        return np.array([search(k)[0].log_variance for k in range(order + 1)]), search(order)[1]

    return OrderFamily(solve, compare)


def burg_pacf(series: WorkingSeries, order: int) -> Array:
    """Burg's partial autocorrelations, as far as the stretches between holes allow."""
    reach = order
    while reach and not series.is_complete and series.n_complete_rows(reach) < 10:
        reach -= 1
    coef = burg(series, reach).solve(np.array([reach])).coef[:, 0]
    for shrink in (1, 1 - 1e-6, 1 - 1e-3, 0.9):
        pacf = ar_to_pacf(coef * shrink ** np.arange(1, reach + 1))
        if pacf is not None:
            return padded(pacf, order)
    return np.zeros(order)


def search_notes(pacf: Array, converged: bool, n: int) -> tuple[str, ...]:
    """What to tell the user about where a search for a stationary model ended."""
    poles = np.roots(ar_polynomial(pacf_to_ar(pacf)))
    slowest = poles.real[poles.imag == 0].max(initial=0)
    # Under a unit root, n (1 - pole) stays below 14 in 95% of samples (Dickey and Fuller).
    if np.abs(pacf).max(initial=0) > 1 - 1e-6 or 1 - slowest < min(14 / n, 0.03):
        return (
            "The fitted model lies at the boundary of stationarity: it has a root that cannot be "
            "told from the unit circle. If the series trends or wanders, use diff=1 or 'auto'.",
        )
    return () if converged else (NOT_CONVERGED,)
