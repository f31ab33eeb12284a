"""What every AR method returns: the nested models of orders 0..p."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skar.estimation.sample import Sample
from skar.estimation.windows import lag_triangle
from skar.process.arrays import Array
from skar.process.levinson import nested_coefficients, step_up


class Solution(NamedTuple):
    """Models of the centred series, along the last axis.

    In a batch, a series that the method's fast route cannot fit accurately has NaN variance.
    """

    coef: Array  # (largest order, models), padded with zeros
    constant: Array
    sigma2: Array
    notes: tuple[str, ...] = ()  # what the user should be warned of


class OrderFamily(NamedTuple):
    """Orders 0..p of one method. The work that they share is done; the rest is on request.

    ``solve(orders)`` gives a model per entry: distinct orders of one series, or an order for each
    series of a batch. ``compare()`` gives the log noise variance of orders 0..p, all judged on
    the same rows, and the number of those rows.
    """

    solve: Callable[[Array], Solution]
    compare: Callable[[], tuple[Array, int]]


def log_variance(sample: Sample, variance: Array) -> Array:
    """Logarithms on which all exact fits tie, so that rounding cannot choose among them."""
    return np.asarray(np.log(np.maximum(variance, sample.noise_floor)))


def from_reflections(
    sample: Sample, reflections: Array, variances: Array, notes: tuple[str, ...] = ()
) -> OrderFamily:
    """The family of a method that estimates one partial autocorrelation after another."""
    top = len(reflections)

    def solve(orders: Array) -> Solution:
        largest = int(orders.max())
        if sample.is_batch:
            coef = step_up(reflections[:largest] * (np.arange(largest)[:, None] < orders))
            sigma2 = variances[orders, np.arange(len(orders))]
        else:
            coef, sigma2 = np.zeros((largest, len(orders))), variances[orders]
            column_of = {order: i for i, order in enumerate(orders.tolist())}
            for k, own in enumerate(nested_coefficients(reflections[:largest])):
                if k in column_of:
                    coef[:k, column_of[k]] = own
        return Solution(coef, np.zeros(len(orders)), sigma2, notes)

    def compare() -> tuple[Array, int]:
        if sample.is_complete:
            return log_variance(sample, variances), sample.n
        # Each order was estimated from other rows, so measure them all on the rows they share.
        triangle = lag_triangle(sample, np.arange(1, top + 1))[:, int(sample.fit_intercept) :]
        errors = triangle[:, -1:] - triangle[:, :-1] @ solve(np.arange(top + 1)).coef
        n_rows = sample.n_windows(top)
        return log_variance(sample, (errors**2).sum(axis=0) / n_rows), n_rows

    return OrderFamily(solve, compare)
