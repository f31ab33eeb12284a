"""The orders that an ARMA fit may have, the choice among them, and the optimum of each.

The methods of the search are generators, which yield the problems that they need solved and are
sent the optima.

First, every candidate gets a short search from its first starting point. With a seasonal term and
more than one order to choose, that round is stepwise: it fits five small models, and then the
neighbours of the leader, until the leader stays the same. Next, the candidates that could win are
searched from all starting points, and from the estimates of the models with one term fewer. Last,
the winner is refined to full precision.

The likelihood of an MA part tends to peak on the unit circle by chance. So a model with an MA root
at that edge wins only if it beats all others by more than 50, or by more than 4 if it has a lone
root at 1, which is the mark of one difference too many. The seasonal MA factor has no such
handicap, because a root at its edge describes a season that stays fixed.
"""

from collections.abc import Generator, Iterable, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.arma.starts import StartingPoints
from skar.estimation.criteria import criterion_values, default_arma_order, too_short_error
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.likelihood.search import Optimum, Problem
from skar.estimation.records import ARMASettings
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import poles

_Outcome = TypeVar("_Outcome")
Rounds = Generator[list[Problem], list[Optimum], _Outcome]

# Beyond this period a second seasonal lag costs far more time than it is likely to repay.
_MAX_PERIOD_FOR_TWO_LAGS = 24
# As (p, q, seasonal p, seasonal q). The first four are Hyndman and Khandakar's (2008).
_STEPWISE_STARTS = ((2, 2, 1, 1), (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1), (1, 1, 0, 1))
# A step changes one order, or the AR and the MA order of one kind together.
_PAIR_STEPS = [step for step in product((-1, 0, 1), repeat=2) if any(step)]
_STEPS = [(*step, 0, 0) for step in _PAIR_STEPS] + [(0, 0, *step) for step in _PAIR_STEPS]

# A model whose standard errors are all below this has no room for a second maximum.
_WELL_DETERMINED = 0.05
# Beyond this many finite differences a step, the analytic gradient is the faster.
_MANY_DIFFERENCES = 20
# The candidates that could win are the best few, if their criterion is this near the lowest.
_CONTENDER_MARGIN = 8.0
_MAX_CONTENDERS = 16
_STEPWISE_CONTENDERS = 2
# By how much a model with an MA root at the edge must beat the others, in the criterion.
_UNIT_ROOT_HANDICAP = 4.0
_EDGE_HANDICAP = 50.0


class _StoppingRule(NamedTuple):
    """When a search that only ranks candidates stops."""

    gain: float  # the least gain in -2 log L that is worth another step
    max_steps: int
    gap_share: float = 0.02  # as in `Problem`


_SCREENING = _StoppingRule(gain=0.05, max_steps=12)
_STEPWISE = _StoppingRule(gain=0.2, max_steps=7)  # most start from a neighbour's optimum
_CONTEST = _StoppingRule(gain=0.005, max_steps=30)


class Candidates(NamedTuple):
    """Every combination of four ranges of orders."""

    p: range  # the AR orders
    q: range  # the MA orders
    seasonal_p: range
    seasonal_q: range
    period: int
    d: float | None  # the fixed fractional order, or None to estimate it

    @property
    def ranges(self) -> tuple[range, range, range, range]:
        """The four ranges, in the order of the axes of `table`."""
        return self.p, self.q, self.seasonal_p, self.seasonal_q

    @property
    def largest(self) -> Orders:
        """The model that encloses all others."""
        return self._orders([each[-1] for each in self.ranges])

    @property
    def is_stepwise(self) -> bool:
        """Whether there are too many seasonal models to fit them all."""
        return self.largest.is_seasonal and sum(len(each) > 1 for each in self.ranges) > 1

    def all(self) -> list[Orders]:
        """Every candidate."""
        return [self._orders(each) for each in product(*self.ranges)]

    def stepwise_starts(self) -> list[Orders]:
        """The candidates that a stepwise search fits first."""
        return self._nearest(_STEPWISE_STARTS)

    def neighbours(self, orders: Orders) -> list[Orders]:
        """The candidates within a step of ``orders``."""
        return self._nearest(np.add(_as_tuple(orders), _STEPS).tolist())

    def table(self, fitted: list[Orders], values: Array, is_chosen: list[bool]) -> Array:
        """``values`` with an axis for each order that is chosen, and NaN for the other models."""
        table = full_nan(*map(len, self.ranges))
        for orders, value in zip(fitted, values, strict=True):
            cell = tuple(map(range.index, self.ranges, _as_tuple(orders)))
            table[cell] = value
        fixed_axes = tuple(axis for axis in range(4) if not is_chosen[axis])
        return table.squeeze(fixed_axes)

    def _nearest(self, wanted: Iterable[Sequence[int]]) -> list[Orders]:
        """The candidate nearest to each of ``wanted``, without repeats."""
        nearest = []
        for orders in wanted:
            pairs = zip(orders, self.ranges, strict=True)
            clipped = [min(max(order, allowed[0]), allowed[-1]) for order, allowed in pairs]
            nearest.append(self._orders(clipped))
        return list(dict.fromkeys(nearest))

    def _orders(self, orders: Sequence[int]) -> Orders:
        p, q, seasonal_p, seasonal_q = orders
        return Orders(
            p=p, q=q, seasonal_p=seasonal_p, seasonal_q=seasonal_q, period=self.period, d=self.d
        )


def candidate_orders(settings: ARMASettings, series: WorkingSeries, period: int) -> Candidates:
    """The candidates of a fit. Raises if the series is too short for the largest."""

    def plain_orders(order: int | str, limit: int | None) -> range:
        if not isinstance(order, str):
            return range(order, order + 1)
        if limit is None:
            limit = default_arma_order(series)
        return range(limit + 1)

    def seasonal_orders(order: int | str) -> range:
        if isinstance(order, str):
            return range(_max_seasonal_order(series.n_bridged, period) + 1)
        if settings.method != "css":
            # Seasonal lags that the series does not reach are left out, so that the short first
            # folds of a backtest can still be fitted. CSS needs those rows, and raises below.
            n_cycles = max(series.n_bridged - 2, 0) // period
            order = min(order, n_cycles)
        return range(order, order + 1)

    candidates = Candidates(
        p=plain_orders(settings.order, settings.max_order),
        q=plain_orders(settings.ma_order, settings.max_ma_order),
        seasonal_p=seasonal_orders(settings.seasonal_order),
        seasonal_q=seasonal_orders(settings.seasonal_ma_order),
        period=period,
        d=settings.d,
    )
    p, q, seasonal_p, seasonal_q = _as_tuple(candidates.largest)
    n_coef = p + q + seasonal_p + seasonal_q
    needed = max(n_coef, period * max(seasonal_p, seasonal_q)) + 2
    if settings.method == "css":
        needed += p + period * seasonal_p
    if settings.is_arfima:
        needed += 2 if settings.d is None else 1
    if series.n_bridged < needed:
        asked = f"order={p} with ma_order={q}"
        if seasonal_p or seasonal_q:
            asked += f", seasonal_order={seasonal_p}, seasonal_ma_order={seasonal_q}, {period=}"
        raise too_short_error(series, asked, needed, can_lower=n_coef > 0)
    return candidates


def _max_seasonal_order(n: int, period: int) -> int:
    """A criterion tries a seasonal lag for every two cycles that the differences leave."""
    if period <= 1:
        return 0
    limit = 2 if period <= _MAX_PERIOD_FOR_TWO_LAGS else 1
    rows_per_lag = max(2 * period - 2, 10)
    return min(limit, n // rows_per_lag)


def _as_tuple(orders: Orders) -> tuple[int, int, int, int]:
    return orders.p, orders.q, orders.seasonal_p, orders.seasonal_q


class ARMASearch:
    """The best optimum so far of one likelihood, for each of its candidate orders."""

    def __init__(self, likelihood: Likelihood, series: WorkingSeries, thorough: bool) -> None:
        self.likelihood = likelihood
        self.noise_floor = series.noise_floor
        self.thorough = thorough
        bridged = None if series.is_complete else series.interpolated() - series.centre
        self.starts = StartingPoints(series.values - series.centre, bridged)
        self.found: dict[Orders, Optimum] = {}

    def choose(self, grid: Candidates, name: str, n_linear: int) -> Rounds[Orders]:
        """The orders that the criterion ``name`` chooses."""
        if grid.is_stepwise:
            first = grid.stepwise_starts()
            rule = _STEPWISE
            n_contenders = _STEPWISE_CONTENDERS
        else:
            first = grid.all()
            rule = _SCREENING
            n_contenders = _MAX_CONTENDERS
        yield from self._maximise({orders: self.starts.first(orders) for orders in first}, rule)

        fully_searched: set[Orders] = set()
        while True:
            candidates = list(self.found)
            scores = self.criteria(name, n_linear)
            if name == "fpe":
                # n log FPE is very nearly AIC, so this puts it on the scale of -2 log L.
                scores = self.likelihood.n * np.log(scores)
            sizes = np.array([orders.size for orders in candidates])
            ranking: list[int] = np.lexsort((sizes, scores)).tolist()
            winner = self._winner(candidates, scores, ranking) if len(grid.q) > 1 else ranking[0]
            leader = candidates[winner]

            # A stepwise search goes on until it has fitted all the neighbours of its leader.
            untried = [orders for orders in grid.neighbours(leader) if orders not in self.found]
            if untried:
                starts = {orders: self._starts_beside(leader, orders) for orders in untried}
                yield from self._maximise(starts, rule)
                continue

            # The candidates that could still win are then searched from all their starts.
            starts = {}
            for i in sorted({*ranking[:n_contenders], winner}):
                orders = candidates[i]
                could_win = scores[i] <= scores[winner] + _CONTENDER_MARGIN
                if could_win and orders not in fully_searched:
                    fully_searched.add(orders)
                    starts[orders] = [
                        self.found[orders].point,
                        *self._further_starts(orders),
                        *self._nested_starts(orders),
                    ]
            if not starts:
                return leader
            yield from self._maximise(starts, _CONTEST)
            n_contenders = 0  # from now on, only a new winner needs a full search

    def criteria(self, name: str, n_linear: int) -> Array:
        """The criterion of each candidate in ``found``, at its best point so far."""
        log_variances = np.array([best.log_variance for best in self.found.values()])
        n_coef = np.array([orders.size for orders in self.found]) + n_linear
        return criterion_values(name, log_variances, n_coef, self.likelihood.n)

    def finish(self, orders: Orders) -> Rounds[Optimum]:
        """The optimum of one model, to full precision."""
        if orders in self.found:
            previous = self.found[orders]
            (best,) = yield [self._problem(orders, [previous.point])]
            self.found[orders] = best._replace(ends=previous.ends, shortfalls=previous.shortfalls)
        elif self.likelihood.n * _WELL_DETERMINED**2 < 1:
            # No model is well determined by so few rows, so all starts can go in one round.
            further = self.starts.further(orders) if self.thorough else []
            yield from self._maximise({orders: self.starts.first(orders) + further})
        else:
            yield from self._maximise({orders: self.starts.first(orders)})
            further = self._further_starts(orders)
            if further:
                yield from self._maximise({orders: [*self.found[orders].ends, *further]})
        return self.found[orders]

    def _maximise(
        self, starts: dict[Orders, list[Array]], rule: _StoppingRule | None = None
    ) -> Rounds[None]:
        """One round, which goes to full precision unless there is a ``rule``."""
        optima = yield [self._problem(orders, points, rule) for orders, points in starts.items()]
        self.found.update(zip(starts, optima, strict=True))

    def _problem(
        self, orders: Orders, starts: list[Array], rule: _StoppingRule | None = None
    ) -> Problem:
        problem = Problem(
            likelihood=self.likelihood,
            orders=orders,
            starts=starts,
            noise_floor=self.noise_floor,
            tolerance=min(1e-11, 1e-8 / self.likelihood.n),
            prefers_gradient=len(starts) * orders.size > _MANY_DIFFERENCES,
        )
        if rule is None:
            return problem
        return problem._replace(
            tolerance=rule.gain / self.likelihood.n,
            max_steps=rule.max_steps,
            gap_share=rule.gap_share,
            prefers_gradient=True,
        )

    def _further_starts(self, orders: Orders) -> list[Array]:
        """More starting points, unless the optimum so far is well determined."""
        best = self.found[orders]
        if not self.thorough or orders.q + orders.seasonal_q == 0:
            return []
        # The Hessian of -log L is n / 2 times the information.
        information = orders.information(best.point[None])[0]
        least_curvature = self.likelihood.n / 2 * np.linalg.eigvalsh(information)[0]
        if best.converged and least_curvature * _WELL_DETERMINED**2 > 1:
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
        """The starts of a neighbour: the leader's optimum if one term differs, else fresh ones."""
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

        The likelihood often peaks there by chance. A lone root at 1 has a meaning, one difference
        too many, and so has the smaller handicap.
        """
        winner = ranking[0]
        lowest = np.inf
        for i in ranking:
            if scores[i] >= lowest:
                break
            at_edge = _ma_poles_at_edge(self.found[candidates[i]], self.likelihood.n)
            score = scores[i]
            if _is_lone_unit_root(at_edge):
                score += _UNIT_ROOT_HANDICAP
            elif len(at_edge):
                score += _EDGE_HANDICAP
            if score < lowest:
                winner = i
                lowest = score
        return winner


def edge_notes(chosen: Optimum, series: WorkingSeries) -> tuple[str, ...]:
    """A warning if a criterion chose a model with an MA root at the edge."""
    at_edge = _ma_poles_at_edge(chosen, series.n_bridged)
    if len(at_edge) == 0:
        return ()
    remedy = "The series may have been differenced too often. If not, lower max_ma_order."
    if series.diff and _is_lone_unit_root(at_edge):
        remedy = (
            f"That undoes a difference: try diff={series.diff - 1}, with a trend as a regressor."
        )
    return (f"The chosen model has an MA root at the edge, on the unit circle. {remedy}",)


def _ma_poles_at_edge(optimum: Optimum, n: int) -> Array:
    """The reciprocals of the MA roots that are within 1% of the unit circle, and within 2 / n."""
    ma_poles = poles(pacf_to_ar(optimum.parameters.ma_pacf[:, 0]))
    margin = min(0.01, 2 / n)
    return np.asarray(ma_poles[np.abs(ma_poles) * (1 + margin) > 1])


def _is_lone_unit_root(at_edge: Array) -> bool:
    return len(at_edge) == 1 and bool(at_edge[0].real > 0)
