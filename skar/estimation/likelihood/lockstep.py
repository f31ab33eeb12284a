"""BFGS for many functions at once. Each step makes one call for all that are still descending."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skar.arrays import Array

# Values that are closer than this count as equal.
TIE = 1e-9

_LONGEST_STEP = 1.0
_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 1e-15
_BRISK_STEPS = 25
# Only the best of the rivals needs its last digits.
_RUNNER_UP = 1e-6

# Takes the numbers of some descents and a point for each. It gives values and gradients, which at a
# failed point are infinity and zero.
Objective = Callable[[Array, Array], tuple[Array, Array]]


class Descents(NamedTuple):
    """Independent minimisations, with a row each."""

    starts: Array
    hessians: Array  # first guesses, positive definite
    tolerances: Array  # each stops when it expects to gain less
    max_steps: Array
    functions: Array  # those with the same number minimise the same function, and are rivals
    impatience: Array  # one that trails a rival stops once its gains are this share of the gap


class Minima(NamedTuple):
    """Where each descent ended."""

    points: Array
    values: Array
    converged: Array


def minimise(objective: Objective, descents: Descents) -> Minima:
    """Run all ``descents``. None is affected by any but its rivals."""
    active = np.arange(len(descents.starts))
    point, value, gradient = _usable_starts(objective, descents.starts)
    result = Minima(point.copy(), value.copy(), np.zeros(len(active), bool))
    best = np.full(descents.functions.max() + 1, np.inf)
    inverse = np.linalg.inv(descents.hessians)
    length, gain = np.ones(len(active)), np.zeros(len(active))
    for step in itertools.count():
        direction = -(inverse @ gradient[:, :, None])[:, :, 0]
        decrease = -(direction * gradient).sum(axis=1)
        length = np.minimum(length, _LONGEST_STEP / np.abs(direction).max(axis=1))
        functions = descents.functions[active]
        np.minimum.at(best, functions, value)
        gap = value - best[functions]
        # A descent that takes this long is creeping along a ridge, where precision buys nothing.
        fatigue = 10 ** min(max(step - _BRISK_STEPS, 0) / 8, 5)
        tolerance = fatigue * descents.tolerances[active] + descents.impatience[active] * gap
        tolerance = np.maximum(tolerance, _RUNNER_UP * (gap > TIE))
        # The last gain guards against a curvature that is overrated along a flat ridge.
        arrived = (decrease < tolerance) & (gain < 10 * tolerance)
        done = arrived | ~(length * decrease > _ROUNDING) | (descents.max_steps[active] <= step)
        if done.any():
            # Where rounding hides further progress, a small slope is no failure.
            is_flat = (np.abs(gradient).max(axis=1) < 1e-3) & np.isfinite(value)
            result.points[active], result.values[active] = point, value
            result.converged[active] = arrived | is_flat
            going = (~done).nonzero()[0]
            if len(going) == 0:
                break
            active, point, value = active[going], point[going], value[going]
            gradient, inverse, direction = gradient[going], inverse[going], direction[going]
            decrease, length, gain = decrease[going], length[going], gain[going]

        move, expected = length[:, None] * direction, length * decrease
        new_value, new_gradient = objective(active, point + move)
        fall = value - new_value
        accepted = fall >= _SUFFICIENT_DECREASE * expected
        change = new_gradient - gradient
        curvature = (move * change).sum(axis=1)
        is_convex = curvature > 1e-3 * expected
        _update(inverse, move, change, np.where(accepted & is_convex, 1 / curvature, 0.0))
        # After a refusal, go to the lowest point of the parabola through what is known.
        shorter = np.minimum(np.maximum(expected / (2 * (expected - fall)), 0.1), 0.5)
        length = np.where(accepted, np.where(is_convex, 1.0, 3 * length), shorter * length)
        point = np.where(accepted[:, None], point + move, point)
        gradient = np.where(accepted[:, None], new_gradient, gradient)
        value, gain = np.where(accepted, new_value, value), np.where(accepted, fall, gain)
    return result


def _usable_starts(objective: Objective, starts: Array) -> tuple[Array, Array, Array]:
    """The starts, drawn towards zero as far as it takes to evaluate them."""
    point = starts.copy()
    value, gradient = objective(np.arange(len(point)), point)
    for shrink in (0.8, 0.8, 0.7, 0.5, 0.5, 0.0):
        failed = np.isinf(value).nonzero()[0]
        if len(failed) == 0:
            break
        point[failed] *= shrink
        value[failed], gradient[failed] = objective(failed, point[failed])
    return point, value, gradient


def _update(inverse: Array, move: Array, change: Array, weight: Array) -> None:
    """The BFGS update of inverse Hessians, in place. ``weight`` is 1 / (move . change), or 0."""
    bent = (inverse @ change[:, :, None])[:, :, 0]
    along = (1 + weight * (bent * change).sum(axis=1)) / 2
    half = (weight[:, None] * (along[:, None] * move - bent))[:, :, None] * move[:, None]
    inverse += half + half.swapaxes(1, 2)
