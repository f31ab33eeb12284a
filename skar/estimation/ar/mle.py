"""Maximum likelihood: the exact Gaussian density of all the observed values.

    -2 log L = n log(2 pi sigma2) + log det V + (y - mean)' V^-1 (y - mean) / sigma2

The search runs over partial autocorrelations, so the model is always stationary. It starts from
Burg's estimate.
"""

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.burg import burg
from skar.estimation.ar.compressed import CompressedLikelihood
from skar.estimation.ar.order_family import OrderFamily, Solution
from skar.estimation.likelihood.exact import ExactLikelihood, differenced_data
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.likelihood.search import Optimum, Problem, maximise
from skar.estimation.notes import search_notes
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import ar_to_pacf, pacf_to_ar
from skar.process.polynomials import padded

# Regressors are settled by turns with this search, so it has to be more precise than they are.
_TOLERANCE = 1e-14


def exact_likelihood(series: WorkingSeries, order: int) -> Likelihood:
    """The cheapest form of the exact AR likelihood that ``series`` allows."""
    if series.is_complete or series.pooled:
        return CompressedLikelihood(series, order)
    centre = series.centre if series.fit_intercept else None
    return ExactLikelihood(differenced_data(series.levels[:, None], series.differences, centre))


def mle(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``, which are searched for together when they are first needed."""
    found: dict[int, Optimum] = {}
    n_rows: dict[int, int] = {}

    def search(orders: list[int]) -> list[Optimum]:
        problems = {
            k: Problem(
                likelihood=exact_likelihood(series, k),
                orders=Orders(k),
                starts=_starts(series, k),
                noise_floor=series.noise_floor,
                tolerance=_TOLERANCE,
                alpha=alpha,
            )
            for k in orders
            if k not in found
        }
        found.update(zip(problems, maximise(list(problems.values()), central=True), strict=True))
        n_rows.update({k: problem.likelihood.n for k, problem in problems.items()})
        return [found[k] for k in orders]

    def solve(orders: Array) -> Solution:
        best = search(orders.tolist())
        pacf = [each.parameters.ar_pacf[:, 0] for each in best]
        coef = np.array([padded(pacf_to_ar(each), orders.max()) for each in pacf]).T
        means = np.array([each.linear.sum() for each in best])
        notes = (note for each in best for note in search_notes(each, series))
        return Solution(
            coef=coef,
            constant=means * (1 - coef.sum(axis=0)),
            sigma2=np.array([each.sigma2 for each in best]),
            notes=tuple(dict.fromkeys(notes)),
        )

    def compare() -> tuple[Array, int]:
        best = search(list(range(order + 1)))
        return np.array([each.log_variance for each in best]), n_rows[order]

    return OrderFamily(solve, compare)


def _starts(series: WorkingSeries, order: int) -> list[Array]:
    starts = [burg_pacf(series, order)]
    is_sparse = series.n_complete_rows(order) < max(series.n_bridged / 4, 10)
    if order and is_sparse and not (series.is_complete or series.pooled):
        # Where few values stand in a row Burg says little, and zero can be a saddle point. The
        # model with the opposite signs at odd lags is then the likeliest rival.
        filled = WorkingSeries(series.interpolated(), fit_intercept=series.fit_intercept)
        smooth = burg_pacf(filled, order)
        starts = [smooth, smooth * (-1) ** np.arange(1, order + 1), *starts]
    return [Orders(order).point(pacf) for pacf in starts]


def burg_pacf(series: WorkingSeries, order: int) -> Array:
    """Burg's partial autocorrelations, as far as the stretches between holes allow."""
    reach = order
    while reach and not series.is_complete and series.n_complete_rows(reach) < 10:
        reach -= 1
    if reach == 0:
        return np.zeros(order)
    coef = burg(series, reach).solve(np.array([reach])).coef[:, 0]
    for shrink in (1, 1 - 1e-6, 1 - 1e-3, 0.9):
        pacf = ar_to_pacf(coef * shrink ** np.arange(1, reach + 1))
        if pacf is not None:
            return padded(pacf, order)
    return np.zeros(order)
