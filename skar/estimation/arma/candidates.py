"""The orders that an ARMA fit may have."""

from itertools import product
from typing import NamedTuple

from skar.arrays import Array, full_nan
from skar.estimation.criteria import default_arma_order, too_short_error
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.records import ARMASettings
from skar.estimation.working_series import WorkingSeries

# Beyond this period a second seasonal lag costs far more time than it is likely to repay.
_LONG_PERIOD = 24
# As (p, q, seasonal p, seasonal q). The first four are Hyndman and Khandakar's (2008).
_STEPWISE_STARTS = ((2, 2, 1, 1), (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1), (1, 1, 0, 1))
# A step changes one order, or the AR and the MA order of one kind together.
_PAIR_STEPS = [step for step in product((-1, 0, 1), repeat=2) if any(step)]
_STEPS = [(*step, 0, 0) for step in _PAIR_STEPS] + [(0, 0, *step) for step in _PAIR_STEPS]


class Candidates(NamedTuple):
    """Every combination of four ranges of orders."""

    p: range
    q: range
    seasonal_p: range
    seasonal_q: range
    period: int
    d: float | None

    @property
    def ranges(self) -> tuple[range, range, range, range]:
        """In the order of the axes of `table`."""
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
        return [self._orders(list(each)) for each in product(*self.ranges)]

    def stepwise_starts(self) -> list[Orders]:
        """The candidates that a stepwise search fits first."""
        return self._nearest(list(_STEPWISE_STARTS))

    def neighbours(self, orders: Orders) -> list[Orders]:
        """The candidates within a step of ``orders``."""
        own = _as_tuple(orders)
        return self._nearest([tuple(map(sum, zip(own, step, strict=True))) for step in _STEPS])

    def table(self, fitted: list[Orders], values: Array, is_chosen: list[bool]) -> Array:
        """``values`` with an axis for each order that is chosen, and NaN for the other models."""
        table = full_nan(*map(len, self.ranges))
        for orders, value in zip(fitted, values, strict=True):
            table[tuple(map(range.index, self.ranges, _as_tuple(orders)))] = value
        return table.squeeze(tuple(axis for axis in range(4) if not is_chosen[axis]))

    def _nearest(self, wanted: list[tuple[int, ...]]) -> list[Orders]:
        nearest = (
            [min(max(k, own[0]), own[-1]) for k, own in zip(each, self.ranges, strict=True)]
            for each in wanted
        )
        return list(dict.fromkeys(map(self._orders, nearest)))

    def _orders(self, orders: list[int]) -> Orders:
        p, q, seasonal_p, seasonal_q = orders
        return Orders(
            p=p, q=q, seasonal_p=seasonal_p, seasonal_q=seasonal_q, period=self.period, d=self.d
        )


def candidate_orders(settings: ARMASettings, series: WorkingSeries, period: int) -> Candidates:
    """The candidates of a fit. Raises if the series is too short for the largest."""

    def orders(order: int | str, limit: int | None) -> range:
        if not isinstance(order, str):
            return range(order, order + 1)
        return range((default_arma_order(series) if limit is None else limit) + 1)

    def seasonal_orders(order: int | str) -> range:
        if isinstance(order, str):
            return orders(order, seasonal_limit if period > 1 else 0)
        # A seasonal coefficient shows only in values that lie so many cycles apart. The exact
        # likelihood can do without it, which keeps the first folds of a backtest alive.
        reach = max(series.n_bridged - 2, 0) // period
        return orders(order if settings.method == "css" else min(order, reach), None)

    # A criterion tries a seasonal lag for every two cycles that the differences leave.
    seasonal_limit = min(
        1 if period > _LONG_PERIOD else 2, series.n_bridged // max(2 * period - 2, 10)
    )
    candidates = Candidates(
        p=orders(settings.order, settings.max_order),
        q=orders(settings.ma_order, settings.max_ma_order),
        seasonal_p=seasonal_orders(settings.seasonal_order),
        seasonal_q=seasonal_orders(settings.seasonal_ma_order),
        period=period,
        d=settings.d,
    )
    p, q, seasonal_p, seasonal_q = _as_tuple(candidates.largest)
    needed = max(p + q + seasonal_p + seasonal_q, period * max(seasonal_p, seasonal_q)) + 2
    if settings.method == "css":
        needed += p + period * seasonal_p
    if settings.method == "whittle":
        needed += 2 if settings.d is None else 1
    if series.n_bridged < needed:
        asked = f"order={p} with ma_order={q}"
        if seasonal_p or seasonal_q:
            asked += f", seasonal_order={seasonal_p}, seasonal_ma_order={seasonal_q}, {period=}"
        raise too_short_error(series, asked, needed, can_lower=p + q + seasonal_p + seasonal_q > 0)
    return candidates


def _as_tuple(orders: Orders) -> tuple[int, int, int, int]:
    return orders.p, orders.q, orders.seasonal_p, orders.seasonal_q
