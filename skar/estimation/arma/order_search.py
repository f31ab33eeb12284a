"""The search for the best orders of one likelihood, and for the optimum of each.

Its methods are generators, which yield the problems that they need solved and are sent the optima.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.arma.candidates import Candidates
from skar.estimation.arma.starts import StartingPoints
from skar.estimation.criteria import criterion_values
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.likelihood.search import Optimum, Problem
from skar.estimation.notes import ma_poles_at_edge
from skar.estimation.working_series import WorkingSeries

# A model whose standard errors are all below this has no room for a second maximum.
_WELL_DETERMINED = 0.05
# Beyond this many finite differences a step, the analytic gradient is the faster.
_MANY_DIFFERENCES = 20
# The candidates that could win are the best few, if their criterion is this near the lowest.
_CONTENDER_MARGIN, _MAX_CONTENDERS, _STEPWISE_CONTENDERS = 8.0, 16, 2
# By how much a model with an MA root at the edge must beat the others, in the criterion.
_UNIT_ROOT_HANDICAP, _EDGE_HANDICAP = 4.0, 50.0


class _Effort(NamedTuple):
    """When a search that only ranks candidates stops."""

    gain: float  # in -2 log L
    max_steps: int
    impatience: float


_SCREENING = _Effort(gain=0.05, max_steps=12, impatience=0.02)
_STEPWISE = _Effort(gain=0.2, max_steps=7, impatience=0.02)  # most start from a neighbour's optimum
_CONTEST = _Effort(gain=0.005, max_steps=30, impatience=0.02)


class OrderSearch:
    """The best optimum so far of one likelihood, for each of its candidate orders."""

    def __init__(self, likelihood: Likelihood, series: WorkingSeries, thorough: bool) -> None:
        self.likelihood, self.floor, self.thorough = likelihood, series.noise_floor, thorough
        bridged = None if series.is_complete else series.interpolated() - series.centre
        self.starts = StartingPoints(series.values - series.centre, bridged)
        self.found: dict[Orders, Optimum] = {}
        self.fully_searched: set[Orders] = set()

    def choose(
        self, grid: Candidates, name: str, n_linear: int
    ) -> Generator[list[Problem], list[Optimum], Orders]:
        """The orders that the criterion ``name`` chooses."""
        first = grid.stepwise_starts() if grid.is_stepwise else grid.all()
        effort = _STEPWISE if grid.is_stepwise else _SCREENING
        yield from self._climb({each: self.starts.first(each) for each in first}, effort)
        n_contenders = _STEPWISE_CONTENDERS if grid.is_stepwise else _MAX_CONTENDERS
        while True:
            candidates = list(self.found)
            values = self.criteria(candidates, name, n_linear)
            # On the scale of -2 log L. The logarithm of FPE is very nearly AIC / n.
            scores = self.likelihood.n * np.log(values) if name == "fpe" else values
            sizes = np.array([each.size for each in candidates])
            ranking: list[int] = np.lexsort((sizes, scores)).tolist()
            winner = self._winner(candidates, scores, ranking) if len(grid.q) > 1 else ranking[0]
            leader = candidates[winner]
            if untried := [each for each in grid.neighbours(leader) if each not in self.found]:
                steps = {each: self._starts_beside(leader, each) for each in untried}
                yield from self._climb(steps, effort)
                continue
            starts = {}
            contenders = {*ranking[:n_contenders], winner}
            n_contenders = 0  # after the first contest, only a new winner needs a full search
            for i in sorted(contenders):
                orders, could_win = candidates[i], scores[i] <= scores[winner] + _CONTENDER_MARGIN
                if could_win and orders not in self.fully_searched:
                    self.fully_searched.add(orders)
                    own = [self.found[orders].point, *self._further_starts(orders)]
                    starts[orders] = own + self._nested_starts(orders)
            if not starts:
                return candidates[winner]
            yield from self._climb(starts, _CONTEST)

    def criteria(self, candidates: list[Orders], name: str, n_linear: int) -> Array:
        """The criterion of each candidate, at the best point so far."""
        log_variances = np.array([self.found[each].log_variance for each in candidates])
        n_coef = np.array([each.size for each in candidates]) + n_linear
        return criterion_values(name, log_variances, n_coef, self.likelihood.n)

    def finish(self, orders: Orders) -> Generator[list[Problem], list[Optimum], Optimum]:
        """The optimum of one model, to full precision."""
        if orders in self.found:
            previous = self.found[orders]
            (best,) = yield [self._problem(orders, [previous.point])]
            self.found[orders] = best._replace(ends=previous.ends, shortfalls=previous.shortfalls)
        elif self.likelihood.n * _WELL_DETERMINED**2 < 1:
            # No model is well determined by so few rows, so all starts can go in one round.
            further = self.starts.further(orders) if self.thorough else []
            yield from self._climb({orders: self.starts.first(orders) + further})
        else:
            yield from self._climb({orders: self.starts.first(orders)})
            if further := self._further_starts(orders):
                yield from self._climb({orders: [*self.found[orders].ends, *further]})
        return self.found[orders]

    def _problem(self, orders: Orders, starts: list[Array]) -> Problem:
        return Problem(
            likelihood=self.likelihood,
            orders=orders,
            starts=starts,
            noise_floor=self.floor,
            tolerance=min(1e-11, 1e-8 / self.likelihood.n),
            prefers_score=len(starts) * orders.size > _MANY_DIFFERENCES,
        )

    def _climb(
        self, starts: dict[Orders, list[Array]], effort: _Effort | None = None
    ) -> Generator[list[Problem], list[Optimum], None]:
        problems = [self._problem(orders, own) for orders, own in starts.items()]
        if effort is not None:
            tolerance = effort.gain / self.likelihood.n
            problems = [
                each._replace(
                    tolerance=tolerance,
                    max_steps=effort.max_steps,
                    impatience=effort.impatience,
                    prefers_score=True,
                )
                for each in problems
            ]
        optima = yield problems
        self.found.update(zip(starts, optima, strict=True))

    def _further_starts(self, orders: Orders) -> list[Array]:
        best = self.found[orders]
        if not self.thorough or orders.q + orders.seasonal_q == 0:
            return []
        # The Hessian of -log L is n / 2 times the information.
        least = np.linalg.eigvalsh(orders.information(best.point[None])[0])[0]
        if best.converged and self.likelihood.n / 2 * least * _WELL_DETERMINED**2 > 1:
            return []
        return self.starts.further(orders)

    def _nested_starts(self, orders: Orders) -> list[Array]:
        """The optima of the models with one term fewer, which this one must at least equal."""
        smaller = [
            orders._replace(p=orders.p - 1),
            orders._replace(q=orders.q - 1),
            orders._replace(seasonal_p=orders.seasonal_p - 1),
            orders._replace(seasonal_q=orders.seasonal_q - 1),
        ]
        return [self._carried_over(each, orders) for each in smaller if each in self.found]

    def _starts_beside(self, leader: Orders, orders: Orders) -> list[Array]:
        """A model one term from the leader starts at its optimum, and any other afresh."""
        if abs(orders.size - leader.size) == 1:
            return [self._carried_over(leader, orders)]
        return self.starts.first(orders)

    def _carried_over(self, source: Orders, target: Orders) -> Array:
        """The optimum of one model as a point of another, with zeros for the further terms."""
        both = Orders.enclosing([source, target])
        point = np.zeros(both.size)
        point[source.positions_in(both)] = self.found[source].point
        return point[target.positions_in(both)]

    def _winner(self, candidates: list[Orders], scores: Array, ranking: list[int]) -> int:
        """The best candidate, once those with an MA root at the edge have had their handicap.

        The likelihood piles up there, mostly on notches in the spectrum that are chance. A lone
        root at 1 has a meaning, one difference too many, and so has the smaller handicap.
        """
        winner, lowest = ranking[0], np.inf
        for i in ranking:
            if scores[i] >= lowest:
                break
            at_edge = ma_poles_at_edge(self.found[candidates[i]], self.likelihood.n)
            handicap = _EDGE_HANDICAP if len(at_edge) else 0.0
            if len(at_edge) == 1 and at_edge[0].real > 0:
                handicap = _UNIT_ROOT_HANDICAP
            if scores[i] + handicap < lowest:
                winner, lowest = i, scores[i] + handicap
        return winner
