"""Burg: each partial autocorrelation minimises the forward plus backward squared errors.

With f and b the forward and backward errors of the order before,

    r = 2 sum f[t] b[t-1] / sum (f[t]**2 + b[t-1]**2),

which lies within -1..1, so the model is stable. The noise variance is c[0] prod(1 - r**2).
"""

import numpy as np

from skar.estimation.family import OrderFamily, from_reflections
from skar.estimation.sample import MAX_CONDITION, Moments, Sample
from skar.process.arrays import EPS, Array, dot
from skar.process.levinson import raise_order, unexplained


def burg(sample: Sample, order: int, alpha: float = 0.0) -> OrderFamily:
    """Orders 0..``order``."""
    if sample.is_complete and not alpha:
        reflections, is_accurate = burg_from_moments(sample.moments(order))
        if sample.is_batch or is_accurate:
            reflections = np.where(is_accurate, reflections, 0.0)
            variance = np.where(is_accurate, sample.variance, np.nan)
            return from_reflections(sample, reflections, variance * unexplained(reflections))
    reflections, shares = burg_lattice(sample, order, alpha)
    return from_reflections(sample, reflections, sample.variance * shares)


def burg_from_moments(moments: Moments) -> tuple[Array, Array]:
    """Reflections in O(p**2), and whether they are accurate.

    On the series joined into a circle, the sums follow from the lagged products. The errors that
    straddle the join involve only the ends; a short lattice gives them, to be subtracted.
    """
    products, head, tail = moments
    order = len(head)
    circular = products.copy()
    for lag in range(1, order + 1):
        circular[lag] += dot(tail[order - lag :], head[:lag])
    # `against[m]` is the sum over the circle of f[t] x[t-m], from m = k - p up to p.
    against = np.concatenate([circular[:0:-1], circular])
    forward = backward = np.concatenate([tail, head])
    energy = smallest = circular[0]
    coef, reflections = np.zeros_like(head), np.zeros_like(head)
    with np.errstate(all="ignore"):
        for k in range(order):
            forward, backward, against = forward[1:], backward[:-1], against[1:]
            f, b = forward[order - k - 1 : order], backward[order - k - 1 : order]
            cross = against[order] - dot(coef[:k], against[order - k : order][::-1])
            squares = energy - (dot(f, f) + dot(b, b)) / 2
            r = reflections[k] = (cross - dot(f, b)) / squares
            smallest = np.minimum(smallest, squares * (1 - r * r))
            energy = (1 + r * r) * energy - 2 * r * cross
            against = against - r * against[::-1]
            forward, backward = forward - r * backward, backward - r * forward
            raise_order(coef, k, r)
        is_accurate = products[0] * (1 + dot(coef, coef)) < MAX_CONDITION * smallest
    return reflections, is_accurate


def burg_lattice(sample: Sample, order: int, alpha: float = 0.0) -> tuple[Array, Array]:
    """Reflections, and each order's share of the variance, by a pass over the series per order.

    Each order uses every stretch without a hole that is long enough for it.
    """
    forward = np.nan_to_num(sample.values - sample.centre, copy=False)
    backward = forward.copy()
    coef, reflections, shares = np.zeros(order), np.zeros(order), np.ones(order + 1)
    for k in range(order):
        forward, backward = forward[1:], backward[:-1]
        if not sample.is_complete:
            broken = sample.depth[k + 1 :] <= k + 1
            forward[broken] = backward[broken] = 0
        cross, squares = forward @ backward, (forward @ forward + backward @ backward) / 2
        if squares <= sample.noise_floor * sample.n_windows(k + 1):
            shares[k + 1 :] = shares[k]
            break
        lower = coef[:k]
        r = (cross + alpha * (lower @ lower[::-1])) / (squares + alpha * (1 + lower @ lower))
        r = reflections[k] = min(max(r, EPS - 1), 1 - EPS)
        share = 1 - 2 * r * cross / squares + r * r if alpha else (1 - r) * (1 + r)
        shares[k + 1] = shares[k] * max(share, 0)
        raise_order(coef, k, r)
        _advance(forward, backward, r)
    return reflections, shares


def _advance(forward: Array, backward: Array, reflection: float) -> None:
    """Update both errors in place, a chunk at a time to spare memory."""
    for start in range(0, len(forward), 16384):
        f, b = forward[start : start + 16384], backward[start : start + 16384]
        change = reflection * f
        f -= reflection * b
        b -= change
