"""Burg: each partial autocorrelation minimises the forward plus backward squared errors.

With f and b the forward and backward errors of the order before,

    r = 2 sum f[t] b[t-1] / sum (f[t]**2 + b[t-1]**2),

which lies within -1..1, so the model is stable. The errors of the next order are f[t] - r b[t-1]
and b[t-1] - r f[t]. The noise variance is the series' variance times prod(1 - r**2). Each order
uses every run without a hole that is long enough for it.

`burg_lattice` is this definition as it stands. `_CircleLattice` gets the same sums from lagged
products, without a pass over the series for each order. `burg` tries that first.
"""

from typing import Any

import numpy as np

from skar.arrays import EPS, Array, dot
from skar.estimation.ar.order_family import (
    OrderFamily,
    compare_on_shared_rows,
    family_from_pacf,
    keeps_digits,
    ragged_family_from_pacf,
)
from skar.estimation.lagged_products import cross_products
from skar.estimation.streaming import SummarisedWindows
from skar.estimation.working_series import (
    MAX_CONDITION,
    RaggedBatch,
    SufficientStatistics,
    WorkingSeries,
)
from skar.process.levinson import innovation_variance_ratios, levinson_step

# On fewer values than this, a pass over the series is cheaper than a step of `_RaggedLattice`.
_FEWEST_FOR_JOINS = 16_000


def burg(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Burg's models of orders 0..``order`` for one series."""
    pacf = None if alpha else _pacf_from_products(series, order)
    if pacf is None:
        pacf, ratios = burg_lattice(series, order, alpha)
    else:
        ratios = innovation_variance_ratios(pacf)
    return family_from_pacf(series, pacf, series.variance * ratios)


def burg_lattice(series: WorkingSeries, order: int, alpha: float = 0.0) -> tuple[Array, Array]:
    """Partial autocorrelations and innovation variance ratios, by a pass per order."""
    forward = np.nan_to_num(series.values - series.centre, copy=False)
    backward = forward.copy()
    coef = np.zeros(order)
    pacf = np.zeros(order)
    ratios = np.ones(order + 1)
    for k in range(order):
        forward = forward[1:]
        backward = backward[:-1]
        if not series.is_complete:
            reaches_a_hole = series.run_length[k + 1 :] <= k + 1
            forward[reaches_a_hole] = backward[reaches_a_hole] = 0
        cross = forward @ backward
        squares = (forward @ forward + backward @ backward) / 2
        if _is_exact_fit(series, squares, k + 1):
            ratios[k + 1 :] = ratios[k]
            break
        # The penalty alpha |coef|**2 of the next order is quadratic in r too, so it adds to both.
        lower = coef[:k]
        penalised_cross = cross + alpha * (lower @ lower[::-1])
        penalised_squares = squares + alpha * (1 + lower @ lower)
        r = pacf[k] = _inside_unit_interval(penalised_cross / penalised_squares)
        ratio = (1 - r) * (1 + r)
        if alpha:  # r is then not cross / squares, so the sum of squares falls by less
            ratio = 1 - 2 * r * cross / squares + r * r
        ratios[k + 1] = ratios[k] * max(ratio, 0)
        levinson_step(coef, k, r)
        # A chunk at a time, so that the temporary arrays stay small.
        for start in range(0, len(forward), 16384):
            chunk = slice(start, start + 16384)
            _update_errors(forward[chunk], backward[chunk], r)
    return pacf, ratios


def burg_from_statistics(statistics: SufficientStatistics) -> tuple[Array, Array]:
    """Partial autocorrelations in O(p**2), and whether they are accurate."""
    products, head, tail = statistics
    join = np.concatenate([tail, head])
    return _CircleLattice(products, closing_join=join, joins=join).run()


def summarised_burg(batch: WorkingSeries, order: int) -> OrderFamily:
    """Orders 0..``order`` of a batch that is known by its sufficient statistics."""
    pacf, is_accurate = burg_from_statistics(batch.sufficient_statistics(order))
    pacf = np.where(is_accurate, pacf, 0.0)
    variance = np.where(is_accurate, batch.variance, np.nan)
    return family_from_pacf(batch, pacf, variance * innovation_variance_ratios(pacf))


def running_burg(series: SummarisedWindows, order: int) -> OrderFamily:
    """Orders 0..``order`` of a series that is known by its running summary."""
    coef = np.zeros(order)
    pacf = np.zeros(order)
    for k in range(order):
        lags = series.windows(k + 1)[:, 1:]
        polynomial = np.append(1, -coef[:k])
        forward = lags[:, :-1] @ polynomial
        backward = lags[:, 1:] @ polynomial[::-1].copy()  # BLAS needs it contiguous
        squares = (forward @ forward + backward @ backward) / 2
        if _is_exact_fit(series, squares, k + 1):
            break
        pacf[k] = _inside_unit_interval(forward @ backward / squares)
        levinson_step(coef, k, pacf[k])
    family = family_from_pacf(series, pacf, series.variance * innovation_variance_ratios(pacf))
    if series.is_complete:
        return family

    def compare() -> tuple[Array, int]:
        every_order = family.solve(np.arange(order + 1))
        return compare_on_shared_rows(series, every_order.coef, series.r_factor(order))

    return OrderFamily(family.solve, compare)


def ragged_burg(batch: RaggedBatch, max_orders: Array, compares: bool) -> OrderFamily:
    """Burg's models of each series of a ragged batch, up to its entry of ``max_orders``."""
    lattice = _RaggedLattice(batch, max_orders)
    needs_shared_rows = compares and batch.has_holes.any()
    shared_squares = []
    for k in range(lattice.order + 1):
        if k > 0:
            lattice.step()
        if needs_shared_rows:
            shared_squares.append(lattice.shared_squares())
    return ragged_family_from_pacf(
        batch,
        max_orders,
        lattice.pacf,
        shared_squares=shared_squares,
        smallest_squares=lattice.smallest_squares,
    )


def _pacf_from_products(series: WorkingSeries, order: int) -> Array | None:
    """The partial autocorrelations, or None where `burg_lattice` is more accurate or faster."""
    if series.is_complete:
        pacf, is_accurate = burg_from_statistics(series.sufficient_statistics(order))
        return pacf if is_accurate else None
    if series.n_observed < _FEWEST_FOR_JOINS or not series.has_long_runs(order):
        return None
    if series.variance <= MAX_CONDITION * series.noise_floor:
        return None  # only `burg_lattice` stops when the errors are down to rounding
    pacf, is_accurate = _RaggedLattice(series.as_batch(), np.array([order])).run()
    return pacf[:, 0] if is_accurate[0] else None


def _is_exact_fit(series: WorkingSeries, squares: float, order: int) -> bool:
    return bool(squares <= series.noise_floor * series.n_complete_rows(order))


def _inside_unit_interval(r: float) -> float:
    return min(max(r, EPS - 1), 1 - EPS)


def _update_errors(forward: Array, backward: Array, r: Array | float) -> None:
    """Turn both errors into those of the next order, in place."""
    change = r * forward
    forward -= r * backward
    backward -= change


class _CircleLattice:
    """Burg's recursion on a series whose end is joined to its start.

    On a circle, the sums of the errors' products follow from the lagged products. The errors that
    straddle a join do not belong in Burg's sums. They involve only the p values to either side of
    it, so a short lattice on those 2p values gives them, to be subtracted.
    """

    def __init__(self, products: Array, closing_join: Array, joins: Array) -> None:
        self.k = 0  # the order reached
        self.order = order = len(products) - 1
        self.coef = np.zeros_like(products[1:])
        self.pacf = np.zeros_like(products[1:])
        self.forward = joins.copy()
        self.backward = joins.copy()

        tail = closing_join[:order]
        head = closing_join[order:]
        circular = products.copy()
        for lag in range(1, order + 1):
            circular[lag] += dot(tail[order - lag :], head[:lag])
        # The sums over the circle of f[t] x[t-m], for m from k + 1 - p up to p.
        self.error_products = np.concatenate([circular[:0:-1], circular])[1:]
        # The sum over the circle of f[t]**2, which equals that of b[t]**2.
        self.circle_squares = circular[0]
        self.series_squares = circular[0]
        self.smallest_squares = circular[0]

    def run(self) -> tuple[Array, Array]:
        """All the partial autocorrelations, and whether they are accurate."""
        with np.errstate(all="ignore"):
            for _ in range(self.order):
                self.step()
            return self.pacf, keeps_digits(self.series_squares, self.coef, self.smallest_squares)

    def step(self) -> None:
        """Estimate the next partial autocorrelation, and go on to that order."""
        k = self.k
        p = self.order
        products = self.error_products
        circle_cross = products[p] - dot(self.coef[:k], products[p - k : p][::-1])
        self.forward = self.forward[1:]
        self.backward = self.backward[:-1]
        straddling = slice(p - k - 1, p)
        cross, squares = self._burg_sums(
            circle_cross, self.forward[straddling], self.backward[straddling]
        )
        r = self.pacf[k] = cross / squares

        # Rounding can make both factors negative, so their product alone would not show the loss.
        squares_left = np.minimum(squares, squares * (1 - r * r))
        self.smallest_squares = np.minimum(self.smallest_squares, squares_left)
        self.circle_squares = (1 + r * r) * self.circle_squares - 2 * r * circle_cross
        self.error_products = products[1:] - r * products[-2::-1]
        _update_errors(self.forward, self.backward, self._at_each_join(r))
        levinson_step(self.coef, k, r)
        self.k += 1

    def _burg_sums(self, circle_cross: Any, forward: Array, backward: Array) -> tuple[Any, Any]:
        """Burg's numerator and denominator: the circle's sums, less the straddling errors."""
        straddling_squares = (dot(forward, forward) + dot(backward, backward)) / 2
        return circle_cross - dot(forward, backward), self.circle_squares - straddling_squares

    def _at_each_join(self, r: Array) -> Array:
        return r


class _RaggedLattice(_CircleLattice):
    """The circle lattice for a ragged batch.

    The runs of a series form its circle, with a join before each. An error that straddles several
    joins is counted at the last of them.
    """

    def __init__(self, batch: RaggedBatch, max_orders: Array) -> None:
        self.batch = batch
        self.max_orders = max_orders
        order = int(max_orders.max())
        positions = batch.run_start[:, None] + np.arange(-order, order)
        circle_length = batch.n_observed[batch.run_series]
        wraps = (batch.run_start < order) | (batch.run_start + order > circle_length)
        positions[wraps] %= circle_length[wraps, None]
        joins = batch.take(batch.run_series[:, None], positions).T
        products = cross_products(batch.values, batch.values, order)
        super().__init__(products, closing_join=joins[:, batch.run_start == 0], joins=joins)
        # 1 at the rows after each join that belong to its run and lack some of the series' lags.
        n_incomplete = np.minimum(batch.run_length, max_orders[batch.run_series])
        self.is_incomplete = (np.arange(order)[:, None] < n_incomplete).astype(np.float64)

    def shared_squares(self) -> Array:
        """The sum of f[t]**2 over the rows of the largest order."""
        left_out = self.forward[self.order - self.k :] * self.is_incomplete
        return np.asarray(self.circle_squares - self.batch.sum_runs(dot(left_out, left_out)))

    def _burg_sums(self, circle_cross: Any, forward: Array, backward: Array) -> tuple[Any, Any]:
        batch = self.batch
        if len(batch.run_series) > len(batch):
            forward = forward * self.is_incomplete[: self.k + 1]
            backward = backward * self.is_incomplete[: self.k + 1]
        cross = circle_cross - batch.sum_runs(dot(forward, backward))
        straddling_squares = batch.sum_runs(dot(forward, forward) + dot(backward, backward)) / 2
        squares = self.circle_squares - straddling_squares
        # An infinite divisor gives r = 0 to the series that have reached their largest order.
        return cross, np.where(self.k < self.max_orders, squares, np.inf)

    def _at_each_join(self, r: Array) -> Array:
        return np.asarray(r[self.batch.run_series])
