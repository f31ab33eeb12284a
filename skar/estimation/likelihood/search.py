"""Maximise many likelihoods at once.

Finite differences, starting points, candidate orders and different series are all just rows of
one batch. No problem's result depends on what else is in it, beyond rounding.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.likelihood.banded import BandedStack
from skar.estimation.likelihood.bfgs import TIE, Descents, Minima, minimise
from skar.estimation.likelihood.exact import ExactLikelihood
from skar.estimation.likelihood.gaussian import Likelihood, blocks, concentrate, sorted_blocks
from skar.estimation.likelihood.gradient import (
    MAX_GRADIENT_ORDER,
    MAX_GRADIENT_ROWS,
    value_and_gradient,
)
from skar.estimation.likelihood.parameters import Orders, Parameters
from skar.process.levinson import pacf_to_ar

MAX_ITERATIONS = 1000

# The first guess at a Hessian gets this much on its diagonal, for directions that are flat.
_HESSIAN_RIDGE = 0.02


class Problem(NamedTuple):
    """A likelihood, a model, and the points to search from."""

    likelihood: Likelihood
    orders: Orders
    starts: Sequence[Array]  # points in the coordinates of `orders`
    noise_floor: float = 1e-300  # variances below it count as equal
    tolerance: float = 1e-11  # a gain in -2 log L / n that is not worth another step
    alpha: float = 0.0  # the weight of a ridge penalty on the AR coefficients
    max_steps: int | None = None  # by default `MAX_ITERATIONS`
    # A search that trails another start's stops once its gains are this share of the gap.
    gap_share: float = 1e-3
    # Use the analytic gradient, if there is one. It saves arithmetic but takes more calls of NumPy.
    prefers_gradient: bool = False


class Optimum(NamedTuple):
    """The best point that a search found."""

    orders: Orders
    point: Array  # (coordinates,)
    log_variance: float  # -2 log L / n, less log(2 pi) + 1
    sigma2: float  # the noise variance
    linear: Array  # the coefficients of the regressors and the constant
    converged: bool
    ends: Array  # (starts, coordinates) where the search from each start ended
    shortfalls: Array  # (starts,) how much higher -2 log L is at each of those

    @property
    def parameters(self) -> Parameters:
        """The model at ``point``."""
        return self.orders.parameters(self.point[None])


def maximise(problems: Sequence[Problem], *, central: bool = False) -> list[Optimum]:
    """The optimum of each problem. ``central`` differences cost twice as much, for more digits."""
    if not problems:
        return []
    with np.errstate(all="ignore"):
        return _maximise(_Batch(problems, central))


def _maximise(batch: "_Batch") -> list[Optimum]:
    # Each start of each problem has a row. A problem owns the rows in its span.
    problems = batch.problems
    counts = [len(problem.starts) for problem in problems]
    problem_of = np.repeat(np.arange(len(problems)), counts)
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *counts]))]
    starts = np.zeros((len(problem_of), batch.orders.size))
    for problem, span, positions in zip(problems, spans, batch.positions, strict=True):
        starts[span, positions] = problem.starts
    points, values, converged = _descend(batch, problem_of, starts)

    winners = []
    for span in spans:
        # Among equals the earliest start wins, so that rounding does not choose.
        is_best = values[span] <= values[span].min() + TIE
        winners.append(span.start + np.argmax(is_best))
    variances, logdets, linear = batch.profile(np.arange(len(problems)), points[winners])
    log_variances = np.log(np.maximum(variances, batch.floors)) + logdets
    log_variances[~np.isfinite(log_variances)] = np.inf
    shortfalls = (values - values[winners][problem_of]) * batch.n[problem_of]
    return [
        Optimum(
            orders=problem.orders,
            point=points[winners[i], batch.positions[i]],
            log_variance=float(log_variances[i]),
            sigma2=float(variances[i]),
            linear=linear[i, : problem.likelihood.width - 1],
            converged=bool(converged[winners[i]]),
            ends=points[spans[i], batch.positions[i]],
            shortfalls=shortfalls[spans[i]],
        )
        for i, problem in enumerate(problems)
    ]


def _descend(batch: "_Batch", problem_of: Array, starts: Array) -> Minima:
    """Run BFGS from each start, on the problem whose index is in ``problem_of``."""
    if batch.orders.size == 0:
        return Minima(
            points=starts, values=np.zeros(len(starts)), converged=np.ones(len(starts), bool)
        )
    problems = batch.problems
    descents = Descents(
        starts=starts,
        hessians=_first_hessians(batch.orders, starts, batch.is_free[problem_of]),
        tolerances=np.array([each.tolerance for each in problems])[problem_of],
        max_steps=np.array([each.max_steps or MAX_ITERATIONS for each in problems])[problem_of],
        functions=problem_of,
        gap_shares=np.array([each.gap_share for each in problems])[problem_of],
    )
    return minimise(lambda rows, points: batch.evaluate(problem_of[rows], points), descents)


def _first_hessians(orders: Orders, points: Array, is_free: Array) -> Array:
    parts = blocks(len(points), 64 * (orders.size + 1))
    information = np.concatenate([orders.information(points[part]) for part in parts])
    information *= is_free[:, :, None] & is_free[:, None]
    return np.asarray(information + _HESSIAN_RIDGE * np.eye(orders.size))


class _Group(NamedTuple):
    """Problems that one call evaluates: those of one likelihood, or of one stack of series."""

    period: int
    source: Likelihood | BandedStack
    has_gradient: bool


class _Batch:
    """Evaluates any rows of (problem, point), in as few calls as the problems allow.

    All points have the coordinates of one enclosing model. Those that a problem lacks stay at zero.
    """

    def __init__(self, problems: Sequence[Problem], central: bool) -> None:
        self.problems = problems
        self.central = central
        self.orders = Orders.enclosing([problem.orders for problem in problems])
        self.positions = [problem.orders.positions_in(self.orders) for problem in problems]
        self.is_free = np.zeros((len(problems), self.orders.size), bool)
        for is_free, positions in zip(self.is_free, self.positions, strict=True):
            is_free[positions] = True
        self.degrees = np.array([max(each.orders.p, each.orders.q, 1) for each in problems])
        self.n = np.array([problem.likelihood.n for problem in problems])
        self.floors = np.array([problem.noise_floor for problem in problems])
        self.alphas = np.array([problem.alpha for problem in problems])
        self.fixed_d = np.array([problem.orders.d or 0.0 for problem in problems])
        self.is_penalised = self.alphas.any()
        self.has_fixed_d = self.fixed_d.any()
        self.width = max(2, *(problem.likelihood.width for problem in problems))
        self.first_variances = np.full(len(problems), np.nan)

        members: dict[Hashable, list[int]] = {}
        for i, problem in enumerate(problems):
            members.setdefault(_group_key(problem), []).append(i)
        self.group_of = np.zeros(len(problems), int)
        self.series_of = np.zeros(len(problems), int)  # its index in the group's stack
        self.groups: list[_Group] = []
        for indices in members.values():
            self._add_group(indices)

    def _add_group(self, members: list[int]) -> None:
        first = self.problems[members[0]]
        has_gradient = _has_gradient(first)
        source: Likelihood | BandedStack = first.likelihood
        if has_gradient or _is_stackable(first):
            indices: dict[ExactLikelihood, int] = {}
            for i in members:
                likelihood = self.problems[i].likelihood
                assert isinstance(likelihood, ExactLikelihood)
                self.series_of[i] = indices.setdefault(likelihood, len(indices))
            source = BandedStack([likelihood.data for likelihood in indices])
        self.group_of[members] = len(self.groups)
        self.groups.append(
            _Group(period=_period_of_batch(first), source=source, has_gradient=has_gradient)
        )

    def evaluate(self, problems: Array, points: Array) -> tuple[Array, Array]:
        """-2 log L / n, up to a constant for each problem, and its gradient."""
        variances, logdets = np.empty((2, len(points)))
        gradients = np.empty(points.shape)
        for group, rows in self._rows_by_group(problems):
            method = self._by_formula if group.has_gradient else self._by_differences
            found = method(group, problems[rows], points[rows])
            variances[rows], logdets[rows], gradients[rows] = found
        failed = ~np.isfinite(variances + logdets + gradients.sum(axis=1))

        # Each variance is divided by the first of its problem. The logarithm then stays near zero,
        # and keeps its digits whatever the scale of the data.
        is_new = np.isnan(self.first_variances[problems]) & ~failed
        if is_new.any():
            new, first = np.unique(problems[is_new], return_index=True)
            self.first_variances[new] = variances[is_new][first]
        values = np.log(variances / self.first_variances[problems]) + logdets
        can_move = self.is_free[problems] & ~failed[:, None]
        return np.where(failed, np.inf, values), np.where(can_move, gradients, 0.0)

    def _by_formula(
        self, group: _Group, problems: Array, points: Array
    ) -> tuple[Array, Array, Array]:
        """The variances, log det V / n and the analytic gradients."""
        stack = group.source
        orders = self.orders
        assert isinstance(stack, BandedStack)
        models = orders.parameters(points)
        shape = (max(orders.p, orders.q, 1), len(points))
        ar_pacf, ma_pacf, by_ar_pacf, by_ma_pacf = np.zeros((4, *shape))
        ar_pacf[: orders.p] = models.ar_pacf
        ma_pacf[: orders.q] = models.ma_pacf

        degrees = self.degrees[problems]
        lengths = self.n[problems]
        variances, logdets = np.empty((2, len(points)))
        for part in sorted_blocks(degrees, lengths, 2 * (degrees.max() + 1) * lengths.max()):
            r = degrees[part].max()
            series = self.series_of[problems[part]]
            found = value_and_gradient(
                columns=stack.columns[series, :, : lengths[part].max()],
                lengths=lengths[part],
                floors=self.floors[problems[part]],
                ar_pacf=ar_pacf[:r, part],
                ma_pacf=ma_pacf[:r, part],
            )
            variances[part] = found.variance
            logdets[part] = found.logdet
            by_ar_pacf[:r, part] = found.by_ar_pacf
            by_ma_pacf[:r, part] = found.by_ma_pacf

        gradients = np.zeros(points.shape)
        first_ma = orders.p + orders.seasonal_p
        gradients[:, : orders.p] = by_ar_pacf[: orders.p].T
        gradients[:, first_ma : first_ma + orders.q] = by_ma_pacf[: orders.q].T
        return variances, logdets, gradients * orders.slopes(points)

    def _by_differences(
        self, group: _Group, problems: Array, points: Array
    ) -> tuple[Array, Array, Array]:
        """The variances, log det V / n, and the gradients by finite differences.

        Each point is evaluated together with its neighbours, and fails if any of them does.
        """
        row, coordinate = self.is_free[problems].nonzero()
        step = 1e-5 if self.central else 1e-7
        moves = step * np.eye(points.shape[1])[coordinate]
        ahead = len(points) + np.arange(len(row))
        if self.central:
            all_points = np.concatenate([points, points[row] + moves, points[row] - moves])
            problem_of = np.concatenate([problems, problems[row], problems[row]])
            behind = ahead + len(row)
            run = 2 * step
        else:
            all_points = np.concatenate([points, points[row] + moves])
            problem_of = np.concatenate([problems, problems[row]])
            behind = row
            run = step

        variances, logdets, _ = self._profile_of(group, problem_of, all_points)
        variances += self.floors[problem_of]
        if self.is_penalised:
            coef = pacf_to_ar(self.orders.parameters(all_points).ar_pacf)
            variances += self.alphas[problem_of] / self.n[problem_of] * (coef**2).sum(axis=0)
        rise = np.log(variances[ahead] / variances[behind]) + (logdets[ahead] - logdets[behind])
        gradients = np.zeros(points.shape)
        gradients[row, coordinate] = rise / run
        return variances[: len(points)], logdets[: len(points)], gradients

    def profile(self, problems: Array, points: Array) -> tuple[Array, Array, Array]:
        """The noise variance, log det V / n and the linear coefficients at each point."""
        variances, logdets = np.empty((2, len(points)))
        linear = np.zeros((len(points), self.width - 1))
        for group, rows in self._rows_by_group(problems):
            variances[rows], logdets[rows], coef = self._profile_of(
                group, problems[rows], points[rows]
            )
            linear[rows, : coef.shape[1]] = coef
        return variances, logdets, linear

    def _profile_of(
        self, group: _Group, problems: Array, points: Array
    ) -> tuple[Array, Array, Array]:
        models = self.orders._replace(period=group.period).parameters(points)
        if self.has_fixed_d:
            models = models._replace(d=models.d + self.fixed_d[problems])
        if isinstance(group.source, BandedStack):
            grams, logdets = group.source.grams(self.series_of[problems], models)
        else:
            grams, logdets = group.source.grams(models)
        squares, linear = concentrate(grams)
        return squares / self.n[problems], logdets / self.n[problems], linear

    def _rows_by_group(self, problems: Array) -> list[tuple[_Group, Array | slice]]:
        if len(self.groups) == 1:
            return [(self.groups[0], slice(None))]
        indices = self.group_of[problems]
        order = np.argsort(indices, kind="stable")
        stops = np.cumsum(np.bincount(indices)).tolist()
        return [
            (group, order[start:stop])
            for group, (start, stop) in zip(self.groups, pairwise([0, *stops]), strict=False)
            if start < stop
        ]


def _group_key(problem: Problem) -> Hashable:
    """Problems with the same key are evaluated together."""
    likelihood = problem.likelihood
    route = (_period_of_batch(problem), _has_gradient(problem))
    if isinstance(likelihood, ExactLikelihood) and _is_stackable(problem):
        has_holes = len(likelihood.data.holes) > 0
        return route, max(likelihood.width, 2), has_holes
    return route, likelihood


def _period_of_batch(problem: Problem) -> int:
    return problem.orders.period if problem.orders.is_seasonal else 1


def _has_gradient(problem: Problem) -> bool:
    likelihood = problem.likelihood
    orders = problem.orders
    return (
        problem.prefers_gradient
        and isinstance(likelihood, ExactLikelihood)
        and len(likelihood.data.holes) == 0
        and likelihood.n <= MAX_GRADIENT_ROWS
        and not (orders.is_seasonal or problem.alpha)
        and max(orders.p, orders.q) <= MAX_GRADIENT_ORDER
    )


def _is_stackable(problem: Problem) -> bool:
    likelihood = problem.likelihood
    orders = problem.orders
    return isinstance(likelihood, ExactLikelihood) and likelihood.is_stackable(orders)
