"""BFGS for many functions at once. Each step makes one call for all that are still descending."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skar.arrays import Array

# Values that are closer than this count as equal.
TIE = 1e-9

_LONGEST_STEP = 1.0
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant
_ROUNDING = 1e-15
# A descent that takes more steps is creeping along a ridge, so its tolerance is relaxed.
_STRICT_STEPS = 25
# A descent that trails another of the same function needs no finer tolerance than this.
_RUNNER_UP_TOLERANCE = 1e-6

# Takes the indices of some descents and a point for each. It gives values and gradients, which at a
# failed point are infinity and zero.
Objective = Callable[[Array, Array], tuple[Array, Array]]


class Descents(NamedTuple):
    """Independent minimisations, with a row each."""

    starts: Array  # (descents, coordinates)
    hessians: Array  # (descents, coordinates, coordinates) first guesses, positive definite
    tolerances: Array  # (descents,) each stops when it expects to gain less
    max_steps: Array  # (descents,)
    functions: Array  # (descents,) the index of the function that each minimises
    # (descents,) one that trails another of its function stops once its gains are this share of the
    # gap.
    gap_shares: Array


class Minima(NamedTuple):
    """Where each descent ended."""

    points: Array  # (descents, coordinates)
    values: Array  # (descents,)
    converged: Array  # (descents,)


def minimise(objective: Objective, descents: Descents) -> Minima:
    """Run all ``descents``. Only those of the same function affect each other."""
    active = np.arange(len(descents.starts))
    point, value, gradient = _usable_starts(objective, descents.starts)
    result = Minima(points=point.copy(), values=value.copy(), converged=np.zeros(len(active), bool))
    best = np.full(descents.functions.max() + 1, np.inf)
    inverse_hessian = np.linalg.inv(descents.hessians)
    step_length = np.ones(len(active))
    last_gain = np.zeros(len(active))
    for step in itertools.count():
        direction = -(inverse_hessian @ gradient[:, :, None])[:, :, 0]
        decrement = -(direction * gradient).sum(axis=1)
        step_length = np.minimum(step_length, _LONGEST_STEP / np.abs(direction).max(axis=1))

        functions = descents.functions[active]
        np.minimum.at(best, functions, value)
        gap = value - best[functions]
        relaxation = 10 ** min(max(step - _STRICT_STEPS, 0) / 8, 5)
        tolerance = relaxation * descents.tolerances[active] + descents.gap_shares[active] * gap
        tolerance = np.maximum(tolerance, _RUNNER_UP_TOLERANCE * (gap > TIE))
        # Along a flat ridge the decrement can be too small, so the last gain must be small too.
        arrived = (decrement < tolerance) & (last_gain < 10 * tolerance)
        stalled = ~(step_length * decrement > _ROUNDING)
        done = arrived | stalled | (descents.max_steps[active] <= step)
        if done.any():
            # Where rounding hides further progress, a small slope is no failure.
            is_flat = (np.abs(gradient).max(axis=1) < 1e-3) & np.isfinite(value)
            result.points[active] = point
            result.values[active] = value
            result.converged[active] = arrived | is_flat
            going = (~done).nonzero()[0]
            if len(going) == 0:
                break
            active = active[going]
            point = point[going]
            value = value[going]
            gradient = gradient[going]
            inverse_hessian = inverse_hessian[going]
            direction = direction[going]
            decrement = decrement[going]
            step_length = step_length[going]
            last_gain = last_gain[going]

        move = step_length[:, None] * direction
        expected_gain = step_length * decrement
        new_value, new_gradient = objective(active, point + move)
        gain = value - new_value
        accepted = gain >= _SUFFICIENT_DECREASE * expected_gain
        change = new_gradient - gradient
        curvature = (move * change).sum(axis=1)
        is_convex = curvature > 1e-3 * expected_gain
        weight = np.where(accepted & is_convex, 1 / curvature, 0.0)
        _bfgs_update(inverse_hessian, move, change, weight)

        # After a refusal, go to the lowest point of the parabola through what is known.
        shrinkage = expected_gain / (2 * (expected_gain - gain))
        shrinkage = np.minimum(np.maximum(shrinkage, 0.1), 0.5)
        after_success = np.where(is_convex, 1.0, 3 * step_length)
        step_length = np.where(accepted, after_success, shrinkage * step_length)
        point = np.where(accepted[:, None], point + move, point)
        gradient = np.where(accepted[:, None], new_gradient, gradient)
        value = np.where(accepted, new_value, value)
        last_gain = np.where(accepted, gain, last_gain)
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


def _bfgs_update(inverse_hessian: Array, move: Array, change: Array, weight: Array) -> None:
    """Update inverse Hessians H in place. ``weight`` is 1 / (move . change), or 0 for no update.

    With s the move and y the change of the gradient, H gains u s' + s u', where

        u = weight ((1 + weight y'H y) s / 2 - H y).
    """
    predicted_move = (inverse_hessian @ change[:, :, None])[:, :, 0]
    along = (1 + weight * (predicted_move * change).sum(axis=1)) / 2
    u = weight[:, None] * (along[:, None] * move - predicted_move)
    outer = u[:, :, None] * move[:, None]
    inverse_hessian += outer + outer.swapaxes(1, 2)
