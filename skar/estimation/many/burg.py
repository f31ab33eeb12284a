"""Burg's method for a ragged batch, without a pass over its errors for each order.

The runs of a series are joined into a circle, on which the sums follow from the lagged products.
The errors that straddle a join involve only the p values to either side of it. A short lattice
at each join gives them, to be subtracted. One that straddles several is counted at the last.
"""

import numpy as np

from skar.arrays import Array, dot
from skar.estimation.many.ragged_batch import RaggedBatch, cross_products
from skar.estimation.many.ragged_family import RaggedFamily, ragged_family_from_pacf
from skar.process.levinson import levinson_step


class _Lattice:
    """The errors of order k, which starts at 0 and rises with each ``step``."""

    def __init__(self, batch: RaggedBatch, max_orders: Array) -> None:
        self.batch, self.k = batch, 0
        self.order = order = int(max_orders.max())
        series = batch.run_series
        around, n = batch.run_start[:, None] + np.arange(-order, order), batch.n_observed[series]
        wraps = (batch.run_start < order) | (batch.run_start + order > n)
        around[wraps] %= n[wraps, None]
        self.forward = batch.take(series[:, None], around).T.copy()
        self.backward = self.forward.copy()
        self.scratch = np.empty((2, *self.forward.shape))
        # The rows after each join that are its own, and that the largest order cannot use.
        n_lost = np.minimum(batch.run_length, max_orders[series])
        self.is_lost = (np.arange(order)[:, None] < n_lost).astype(np.float64)
        circular = cross_products(batch.values, batch.values, order)
        ends = self.forward[:, batch.run_start == 0]
        for lag in range(1, order + 1):
            circular[lag] += dot(ends[order - lag : order], ends[order : order + lag])
        # `products[m]` is the sum over the circle of f[t] x[t-m], from m = k + 1 - p up to p.
        self.products = np.concatenate([circular[:0:-1], circular])[1:]
        self.energy = circular[0]
        self.coef = np.zeros((order, len(batch)))

    def burg_sums(self) -> tuple[Array, Array]:
        """The sums of f[t] b[t-1] and of their mean square, over the rows of order k + 1."""
        k, order = self.k, self.order
        f = self.forward[order - k : order + 1]
        b = self.backward[order - k - 1 : order]
        if len(self.batch.run_series) > len(self.batch):
            f = np.multiply(f, self.is_lost[: k + 1], out=self.scratch[0, : k + 1])
            b = np.multiply(b, self.is_lost[: k + 1], out=self.scratch[1, : k + 1])
        cross = self._circular_cross() - self.batch.sum_runs(dot(f, b))
        return cross, self.energy - self.batch.sum_runs(dot(f, f) + dot(b, b)) / 2

    def shared_squares(self) -> Array:
        """The sum of f[t]**2 over the rows of the largest order."""
        f = self.forward[self.order - self.k :]
        lost = np.multiply(f, self.is_lost, out=self.scratch[0, : self.order])
        return np.asarray(self.energy - self.batch.sum_runs(dot(lost, lost)))

    def step(self, r: Array) -> None:
        """Go on to the next order, whose partial autocorrelations are ``r``."""
        self.energy = (1 + r * r) * self.energy - 2 * r * self._circular_cross()
        self.products = self.products[1:] - r * self.products[-2::-1]
        self.forward, self.backward = self.forward[1:], self.backward[:-1]
        of_runs, (to_forward, to_backward) = r[self.batch.run_series], self.scratch
        change = np.multiply(self.forward, of_runs, out=to_backward[: len(self.forward)])
        self.forward -= np.multiply(self.backward, of_runs, out=to_forward[: len(self.forward)])
        self.backward -= change
        levinson_step(self.coef, self.k, r)
        self.k += 1

    def _circular_cross(self) -> Array:
        k, order = self.k, self.order
        earlier = dot(self.coef[:k], self.products[order - k : order][::-1])
        return np.asarray(self.products[order] - earlier)


def burg(batch: RaggedBatch, max_orders: Array, compares: bool) -> RaggedFamily:
    """Burg's method. Each order uses every run that is long enough for it."""
    lattice = _Lattice(batch, max_orders)
    pacf, smallest = np.zeros_like(lattice.coef), lattice.energy
    shared = [lattice.shared_squares()] if compares and batch.has_holes.any() else []
    for k in range(lattice.order):
        cross, squares = lattice.burg_sums()
        r = pacf[k] = np.where(k < max_orders, cross / squares, 0.0)
        left = np.minimum(squares, squares * (1 - r * r))
        smallest = np.where(k < max_orders, np.minimum(smallest, left), smallest)
        lattice.step(r)
        if shared:
            shared.append(lattice.shared_squares())
    return ragged_family_from_pacf(batch, max_orders, pacf, shared, smallest)
