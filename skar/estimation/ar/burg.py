"""Burg: each partial autocorrelation minimises the forward plus backward squared errors.

With f and b the forward and backward errors of the order before,

    r = 2 sum f[t] b[t-1] / sum (f[t]**2 + b[t-1]**2),

which lies within -1..1, so the model is stable. The noise variance is c[0] prod(1 - r**2).
"""

import numpy as np

from skar.arrays import EPS, Array, dot
from skar.estimation.ar.order_family import OrderFamily, family_from_pacf
from skar.estimation.working_series import MAX_CONDITION, SufficientStatistics, WorkingSeries
from skar.process.levinson import innovation_variance_ratios, levinson_step


def burg(series: WorkingSeries, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    if series.is_complete and not alpha:
        pacf, is_accurate = burg_from_statistics(series.sufficient_statistics(order))
        if series.is_batch or is_accurate:
            pacf = np.where(is_accurate, pacf, 0.0)
            variance = np.where(is_accurate, series.variance, np.nan)
            return family_from_pacf(series, pacf, variance * innovation_variance_ratios(pacf))
    pacf, ratios = burg_lattice(series, order, alpha)
    return family_from_pacf(series, pacf, series.variance * ratios)


def burg_from_statistics(statistics: SufficientStatistics) -> tuple[Array, Array]:
    """Partial autocorrelations in O(p**2), and whether they are accurate.

    On the series joined into a circle, the sums follow from the lagged products. The errors that
    straddle the join involve only the ends; a short lattice gives them, to be subtracted.
    """
    products, head, tail = statistics
    order = len(head)
    circular = products.copy()
    for lag in range(1, order + 1):
        circular[lag] += dot(tail[order - lag :], head[:lag])
    # `cross_products[m]` is the sum over the circle of f[t] x[t-m], from m = k - p up to p.
    cross_products = np.concatenate([circular[:0:-1], circular])
    forward = backward = np.concatenate([tail, head])
    energy = smallest = circular[0]
    coef, pacf = np.zeros_like(head), np.zeros_like(head)
    with np.errstate(all="ignore"):
        for k in range(order):
            forward, backward, cross_products = forward[1:], backward[:-1], cross_products[1:]
            f, b = forward[order - k - 1 : order], backward[order - k - 1 : order]
            cross = cross_products[order] - dot(coef[:k], cross_products[order - k : order][::-1])
            squares = energy - (dot(f, f) + dot(b, b)) / 2
            r = pacf[k] = (cross - dot(f, b)) / squares
            smallest = np.minimum(smallest, squares * (1 - r * r))
            energy = (1 + r * r) * energy - 2 * r * cross
            cross_products = cross_products - r * cross_products[::-1]
            forward, backward = forward - r * backward, backward - r * forward
            levinson_step(coef, k, r)
        is_accurate = products[0] * (1 + dot(coef, coef)) < MAX_CONDITION * smallest
    return pacf, is_accurate


def burg_lattice(series: WorkingSeries, order: int, alpha: float = 0.0) -> tuple[Array, Array]:
    """Partial autocorrelations and innovation variance ratios, by a pass per order.

    Each order uses every stretch without a hole that is long enough for it.
    """
    forward = np.nan_to_num(series.values - series.centre, copy=False)
    backward = forward.copy()
    coef, pacf, ratios = np.zeros(order), np.zeros(order), np.ones(order + 1)
    for k in range(order):
        forward, backward = forward[1:], backward[:-1]
        if not series.is_complete:
            broken = series.run_length[k + 1 :] <= k + 1
            forward[broken] = backward[broken] = 0
        cross, squares = forward @ backward, (forward @ forward + backward @ backward) / 2
        if squares <= series.noise_floor * series.n_complete_rows(k + 1):
            ratios[k + 1 :] = ratios[k]
            break
        lower = coef[:k]
        r = (cross + alpha * (lower @ lower[::-1])) / (squares + alpha * (1 + lower @ lower))
        r = pacf[k] = min(max(r, EPS - 1), 1 - EPS)
        ratio = 1 - 2 * r * cross / squares + r * r if alpha else (1 - r) * (1 + r)
        ratios[k + 1] = ratios[k] * max(ratio, 0)
        levinson_step(coef, k, r)
        _lattice_step(forward, backward, r)
    return pacf, ratios


def _lattice_step(forward: Array, backward: Array, partial: float) -> None:
    """Update both errors in place, a chunk at a time to spare memory."""
    for start in range(0, len(forward), 16384):
        f, b = forward[start : start + 16384], backward[start : start + 16384]
        change = partial * f
        f -= partial * b
        b -= change
