"""Maximise many likelihoods at once.

Finite differences, starting points, candidate orders and different series are all just rows of
one batch. No problem's result depends on what else is in it, beyond rounding.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.likelihood.banded import BandedStack
from skar.estimation.likelihood.exact import ExactLikelihood
from skar.estimation.likelihood.gaussian import (
    Likelihood,
    blocks,
    concentrate,
    sorted_blocks,
    symmetric_inverse,
)
from skar.estimation.likelihood.lockstep import TIE, Descents, minimise
from skar.estimation.likelihood.parameters import Orders, Parameters
from skar.estimation.likelihood.score import MAX_ORDER, score
from skar.process.levinson import pacf_to_ar

__all__ = ["Optimum", "Problem", "maximise", "symmetric_inverse"]

MAX_ITERATIONS = 1000

# The first guess at a Hessian gets this much on its diagonal, for directions that are flat.
_RIDGE = 0.02


class Problem(NamedTuple):
    """A likelihood, a model, and the points to search from."""

    likelihood: Likelihood
    orders: Orders
    starts: Sequence[Array]
    noise_floor: float = 1e-300  # variances below it count as equal
    tolerance: float = 1e-11  # a gain in -2 log L / n that is not worth another step
    alpha: float = 0.0  # the weight of a ridge penalty on the AR coefficients
    max_steps: int | None = None
    # A search that trails another start's stops once its gains are this share of the gap.
    impatience: float = 1e-3
    # The analytic gradient, where there is one, saves arithmetic but takes more calls of NumPy.
    prefers_score: bool = False


class Optimum(NamedTuple):
    """The best point that a search found."""

    orders: Orders
    point: Array
    log_variance: float  # -2 log L / n, less log(2 pi) + 1
    sigma2: float
    linear: Array  # the coefficients of the regressors and the constant
    converged: bool
    ends: Array  # where the search from each start ended, with a row each
    shortfalls: Array  # how much higher -2 log L is at each of those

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
    problems, positions = batch.problems, batch.positions
    counts = [len(problem.starts) for problem in problems]
    owners, firsts = np.repeat(np.arange(len(problems)), counts), np.cumsum([0, *counts])
    points = np.zeros((len(owners), batch.orders.size))
    for i, problem in enumerate(problems):
        points[firsts[i] : firsts[i + 1], positions[i]] = problem.starts
    values, converged = np.zeros(len(owners)), np.ones(len(owners), bool)
    if batch.orders.size:
        descents = Descents(
            starts=points,
            hessians=_first_hessians(batch.orders, points, batch.is_free[owners]),
            tolerances=np.array([problem.tolerance for problem in problems])[owners],
            max_steps=np.array([each.max_steps or MAX_ITERATIONS for each in problems])[owners],
            functions=owners,
            impatience=np.array([problem.impatience for problem in problems])[owners],
        )
        points, values, converged = minimise(
            lambda rows, at: batch.evaluate(owners[rows], at), descents
        )
    winners = []
    for i in range(len(problems)):
        own = values[firsts[i] : firsts[i + 1]]
        # Among equals the earliest start wins, so that rounding does not choose.
        winners.append(firsts[i] + np.argmax(own <= own.min() + TIE))
    variances, logdets, linear = batch.profile(np.arange(len(problems)), points[winners])
    log_variances = np.log(np.maximum(variances, batch.floors)) + logdets
    shortfalls = (values - values[winners][owners]) * batch.n[owners]
    return [
        Optimum(
            orders=problem.orders,
            point=points[winners[i], positions[i]],
            log_variance=float(log_variances[i]) if np.isfinite(log_variances[i]) else np.inf,
            sigma2=float(variances[i]),
            linear=linear[i, : problem.likelihood.width - 1],
            converged=bool(converged[winners[i]]),
            ends=points[firsts[i] : firsts[i + 1], positions[i]],
            shortfalls=shortfalls[firsts[i] : firsts[i + 1]],
        )
        for i, problem in enumerate(problems)
    ]


def _first_hessians(orders: Orders, points: Array, is_free: Array) -> Array:
    parts = blocks(len(points), 64 * (orders.size + 1))
    information = np.concatenate([orders.information(points[part]) for part in parts])
    information *= is_free[:, :, None] & is_free[:, None]
    return np.asarray(information + _RIDGE * np.eye(orders.size))


class _Group(NamedTuple):
    """Problems that one call evaluates: those of one likelihood, or of one stack of series."""

    period: int
    source: Likelihood | BandedStack
    has_score: bool


class _Batch:
    """Evaluates any rows of (problem, point), in as few calls as the problems allow."""

    def __init__(self, problems: Sequence[Problem], central: bool) -> None:
        self.problems, self.central = problems, central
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
        self.is_penalised, self.has_fixed_d = self.alphas.any(), self.fixed_d.any()
        self.width = max(2, *(problem.likelihood.width for problem in problems))
        self.units = np.full(len(problems), np.nan)
        members: dict[tuple[int, bool, Hashable], list[int]] = {}
        for i, problem in enumerate(problems):
            period = problem.orders.period if problem.orders.is_seasonal else 1
            members.setdefault((period, _has_score(problem), _kind(problem)), []).append(i)
        self.group_of, self.series_of = np.zeros((2, len(problems)), int)
        self.groups = []
        for number, ((period, has_score, _), own) in enumerate(members.items()):
            self.group_of[own] = number
            self.groups.append(_Group(period=period, source=self._source(own), has_score=has_score))

    def evaluate(self, problems: Array, points: Array) -> tuple[Array, Array]:
        """-2 log L / n, up to a constant for each problem, and its gradient."""
        variances, logdets = np.empty((2, len(points)))
        gradients = np.empty(points.shape)
        for number, rows in self._rows_by_group(problems):
            group = self.groups[number]
            method = self._by_score if group.has_score else self._by_differences
            variances[rows], logdets[rows], gradients[rows] = method(
                group, problems[rows], points[rows]
            )
        failed = ~np.isfinite(variances + logdets + gradients.sum(axis=1))
        # In units of the first variance seen, the scale of the data costs the logarithm no digits.
        is_new = np.isnan(self.units[problems]) & ~failed
        if is_new.any():
            new, first = np.unique(problems[is_new], return_index=True)
            self.units[new] = variances[is_new][first]
        values = np.where(failed, np.inf, np.log(variances / self.units[problems]) + logdets)
        return values, np.where(self.is_free[problems] & ~failed[:, None], gradients, 0.0)

    def _by_score(
        self, group: _Group, problems: Array, points: Array
    ) -> tuple[Array, Array, Array]:
        stack, orders = group.source, self.orders
        assert isinstance(stack, BandedStack)
        models, degrees, lengths = (
            orders.parameters(points),
            self.degrees[problems],
            self.n[problems],
        )
        pacf = np.zeros((2, max(orders.p, orders.q, 1), len(points)))
        pacf[0, : orders.p], pacf[1, : orders.q] = models.ar_pacf, models.ma_pacf
        variances, logdets = np.empty((2, len(points)))
        by_pacf = np.zeros_like(pacf)
        for part in sorted_blocks(degrees, lengths, 2 * (degrees.max() + 1) * lengths.max()):
            own, r = problems[part], degrees[part].max()
            variances[part], logdets[part], by_pacf[0][:r, part], by_pacf[1][:r, part] = score(
                stack.columns[self.series_of[own], :, : lengths[part].max()],
                lengths[part],
                self.floors[own],
                pacf[0][:r, part],
                pacf[1][:r, part],
            )
        gradients, first_ma = np.zeros(points.shape), orders.p + orders.seasonal_p
        gradients[:, : orders.p] = by_pacf[0, : orders.p].T
        gradients[:, first_ma : first_ma + orders.q] = by_pacf[1, : orders.q].T
        return variances, logdets, gradients * orders.slopes(points)

    def _by_differences(
        self, group: _Group, problems: Array, points: Array
    ) -> tuple[Array, Array, Array]:
        """Each point is evaluated together with its neighbours, and fails with any of them."""
        row, coordinate = self.is_free[problems].nonzero()
        step, signs = (1e-5, (1, -1)) if self.central else (1e-7, (1,))
        moves = step * np.eye(points.shape[1])[coordinate]
        at = np.concatenate([points, *(points[row] + sign * moves for sign in signs)])
        owners = np.concatenate([problems, *(problems[row] for _ in signs)])
        variances, logdets, _ = self._profile_of(group, owners, at)
        variances += self.floors[owners]
        if self.is_penalised:
            coef = pacf_to_ar(self.orders.parameters(at).ar_pacf)
            variances += self.alphas[owners] / self.n[owners] * (coef**2).sum(axis=0)
        ahead = len(points) + np.arange(len(row))
        behind = ahead + len(row) if self.central else row
        rise = np.log(variances[ahead] / variances[behind]) + (logdets[ahead] - logdets[behind])
        gradients = np.zeros(points.shape)
        gradients[row, coordinate] = rise / (step * len(signs))
        return variances[: len(points)], logdets[: len(points)], gradients

    def profile(self, problems: Array, points: Array) -> tuple[Array, Array, Array]:
        """The noise variance, log det V / n and the linear coefficients at each point."""
        variances, logdets = np.empty((2, len(points)))
        linear = np.zeros((len(points), self.width - 1))
        for number, rows in self._rows_by_group(problems):
            found = self._profile_of(self.groups[number], problems[rows], points[rows])
            variances[rows], logdets[rows], linear[rows, : found[2].shape[1]] = found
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

    def _rows_by_group(self, problems: Array) -> list[tuple[int, Array | slice]]:
        if len(self.groups) == 1:
            return [(0, slice(None))]
        groups = self.group_of[problems]
        order = np.argsort(groups, kind="stable")
        stops = np.cumsum(np.bincount(groups)).tolist()
        spans = enumerate(zip([0, *stops], stops, strict=False))
        return [(number, order[start:stop]) for number, (start, stop) in spans if start < stop]

    def _source(self, members: list[int]) -> Likelihood | BandedStack:
        first = self.problems[members[0]]
        if not _is_stackable(first):
            return first.likelihood
        numbers: dict[ExactLikelihood, int] = {}
        for i in members:
            likelihood = self.problems[i].likelihood
            assert isinstance(likelihood, ExactLikelihood)
            self.series_of[i] = numbers.setdefault(likelihood, len(numbers))
        return BandedStack([likelihood.data for likelihood in numbers])


def _has_score(problem: Problem) -> bool:
    likelihood, orders = problem.likelihood, problem.orders
    return (
        problem.prefers_score
        and isinstance(likelihood, ExactLikelihood)
        and not (likelihood.is_long or len(likelihood.data.holes))
        and not (orders.is_seasonal or problem.alpha)
        and max(orders.p, orders.q) <= MAX_ORDER
    )


def _is_stackable(problem: Problem) -> bool:
    likelihood, orders = problem.likelihood, problem.orders
    return isinstance(likelihood, ExactLikelihood) and likelihood.is_stackable(orders)


def _kind(problem: Problem) -> Hashable:
    """Problems of one kind and period are evaluated together."""
    likelihood = problem.likelihood
    if isinstance(likelihood, ExactLikelihood) and _is_stackable(problem):
        return max(likelihood.width, 2), len(likelihood.data.holes) > 0
    return likelihood
