"""Maximum likelihood: the exact Gaussian density of all the observed values.

    -2 log L = n log(2 pi sigma2) + log det V + (y - mean)' V^-1 (y - mean) / sigma2

The search runs over partial autocorrelations, so the model is always stationary. It starts from
Burg's estimate.
"""

import numpy as np

from skar.arrays import Array, runs
from skar.estimation.ar.burg import burg
from skar.estimation.ar.order_family import OrderFamily, Solution
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.likelihood.exact import ExactLikelihood
from skar.estimation.likelihood.gaussian import Likelihood, differenced_data
from skar.estimation.likelihood.parameters import Orders, Parameters
from skar.estimation.likelihood.search import Optimum, Problem, maximise
from skar.estimation.likelihood.search_notes import search_notes
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import ar_to_pacf, nested_coefficients, pacf_to_ar
from skar.process.polynomials import padded

# A regression alternates with this search, and can settle only if the search is the more precise.
_MLE_TOLERANCE = 1e-14


def exact_likelihood(series: WorkingSeries, order: int) -> Likelihood:
    """The cheapest form of the exact AR likelihood that ``series`` allows."""
    if series.is_complete or series.pooled:
        return CompressedLikelihood(series, order)
    centre = series.centre if series.fit_intercept else None
    return ExactLikelihood(differenced_data(series.levels[:, None], series.differences, centre))


def mle(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """The maximum likelihood models of orders 0..``order``, searched for on first use."""
    optimum_of: dict[int, Optimum] = {}
    n_rows_of: dict[int, int] = {}

    def search(orders: list[int]) -> list[Optimum]:
        new_orders = [k for k in dict.fromkeys(orders) if k not in optimum_of]
        problems = [
            Problem(
                likelihood=exact_likelihood(series, k),
                orders=Orders(k),
                starts=_starting_points(series, k),
                noise_floor=series.noise_floor,
                tolerance=_MLE_TOLERANCE,
                alpha=alpha,
            )
            for k in new_orders
        ]
        optima = maximise(problems, central=True)
        for k, problem, optimum in zip(new_orders, problems, optima, strict=True):
            optimum_of[k] = optimum
            n_rows_of[k] = problem.likelihood.n
        return [optimum_of[k] for k in orders]

    def solve(orders: Array) -> Solution:
        optima = search(orders.tolist())
        coef = np.zeros((orders.max(), len(orders)))
        notes: list[str] = []
        for i, optimum in enumerate(optima):
            pacf = optimum.parameters.ar_pacf[:, 0]
            coef[:, i] = padded(pacf_to_ar(pacf), len(coef))
            notes += search_notes(optimum, series)
        means = np.array([optimum.linear.sum() for optimum in optima])
        return Solution(
            coef=coef,
            constant=means * (1 - coef.sum(axis=0)),
            sigma2=np.array([optimum.sigma2 for optimum in optima]),
            notes=tuple(dict.fromkeys(notes)),
        )

    def compare() -> tuple[Array, int]:
        optima = search(list(range(order + 1)))
        return np.array([optimum.log_variance for optimum in optima]), n_rows_of[order]

    return OrderFamily(solve, compare)


def _starting_points(series: WorkingSeries, order: int) -> list[Array]:
    starts = [burg_pacf(series, order)]
    is_sparse = series.n_complete_rows(order) < max(series.n_bridged / 4, 10)
    if order and is_sparse and not (series.is_complete or series.pooled):
        # Where few values stand in a row, Burg's estimate is near zero, which can be a saddle
        # point. So also start from the model of the interpolated series, and from its likeliest
        # rival, which has the opposite signs at odd lags.
        filled = WorkingSeries(series.interpolated(), fit_intercept=series.fit_intercept)
        smooth = burg_pacf(filled, order)
        alternating = smooth * (-1) ** np.arange(1, order + 1)
        starts = [smooth, alternating, *starts]
    return [Orders(order).point(pacf) for pacf in starts]


def burg_pacf(series: WorkingSeries, order: int) -> Array:
    """Burg's partial autocorrelations, as far as the stretches between holes allow."""
    reach = order
    while reach and not series.is_complete and series.n_complete_rows(reach) < 10:
        reach -= 1
    if reach == 0:
        return np.zeros(order)
    coef = burg(series, reach).solve(np.array([reach])).coef[:, 0]
    # If rounding leaves a root on the unit circle, move all roots outwards until it is clear.
    for shrink in (1, 1 - 1e-6, 1 - 1e-3, 0.9):
        pacf = ar_to_pacf(coef * shrink ** np.arange(1, reach + 1))
        if pacf is not None:
            return padded(pacf, order)
    return np.zeros(order)


class CompressedLikelihood(Likelihood):
    """The exact AR likelihood of a series without holes, at O(p**2) an evaluation.

    Rows from p on enter through the R factor of their lag regression. Row k < p is predicted by
    the model of order k, with a variance that is larger by 1 / prod(1 - r[j]**2) over j > k.

    Its columns are the centred series and, with an intercept, the constant. Pooled trials each add
    their first p rows; those shorter than p are left out.
    """

    def __init__(self, series: WorkingSeries, order: int) -> None:
        self.order = order
        self.width = 1 + series.fit_intercept
        self.body = lag_r_factor(series, np.arange(1, order + 1))
        if series.is_complete:
            heads = series.sufficient_statistics(order).head[None]
        else:
            starts, stops = runs(series.run_length > 0).T
            rows = starts[stops - starts >= order, None] + np.arange(order)
            heads = series.values[rows] - series.centre
        self.n_trials = len(heads)
        # The R factor of [constant, first p values] has the same sums as all the trials.
        with_constant = np.column_stack([np.ones(self.n_trials), heads])
        self.heads = np.asarray(np.linalg.qr(with_constant, mode="r"))
        self.n = series.n_complete_rows(order) + order * self.n_trials

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        # Parameters that are batched with those of higher orders are padded with zeros.
        pacf = parameters.ar_pacf[: self.order]
        order, n_points = pacf.shape
        first_lag = self.width - 1
        shrinkage = (1 - pacf) * (1 + pacf)
        # These give the errors of the first p rows the variance of the later ones.
        head_scales = np.sqrt(np.cumprod(shrinkage[::-1], axis=0)[::-1])

        heads = self.heads[:, 1:]
        head_errors = np.empty((order, len(heads), n_points))
        for k, coef in enumerate(nested_coefficients(pacf)):
            if k < order:
                head_errors[k] = heads[:, k, None] - heads[:, :k][:, ::-1] @ coef
        head_errors *= head_scales[:, None]
        body_errors = self.body[:, -1:] - self.body[:, first_lag:-1] @ coef
        columns = [np.vstack([head_errors.reshape(-1, n_points), body_errors])]

        if first_lag:
            # A filter multiplies a constant by 1 - sum(coef) = prod(1 - r). The product is the
            # form that does not cancel.
            gains = np.cumprod(np.vstack([np.ones(n_points), 1 - pacf]), axis=0)
            head_constant = self.heads[:, :1] * (gains[:-1] * head_scales)[:, None]
            body_constant = self.body[:, :1] * gains[-1]
            columns.append(np.vstack([head_constant.reshape(-1, n_points), body_constant]))

        whitened = np.array(columns).transpose(2, 0, 1)
        logdets = -self.n_trials * (np.arange(1, order + 1) @ np.log(shrinkage))
        return whitened @ whitened.swapaxes(1, 2), logdets
