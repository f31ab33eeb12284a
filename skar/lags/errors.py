"""The errors of a `LagRegressor`: those of one step on held-out rows, and simulated paths of them.

Let m be a prediction. The size of its error is proportional to

    (max(m - lowest, 0) + offset) ** power,

where the power is 0 unless the errors clearly grow with the prediction. An error over its size is
called standardised.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import hadamard
from sklearn.base import clone

from skar.arrays import Array, full_nan, run_lengths
from skar.exceptions import warn
from skar.lags.estimates import LagEstimates
from skar.lags.recursion import Noise
from skar.storage.state import stored_as

# The rows are held out in this many blocks, or in the next number if that leaves too few to fit.
_BLOCK_COUNTS = (3, 20)
_FEWEST_HELD_OUT = 6
_MOST_ERRORS = 50_000

_POWERS = np.linspace(0.1, 1, 10)
_OFFSETS = np.geomspace(0.01, 3, 6)  # as shares of how far the mean prediction is above the lowest
_ERRORS_FOR_GROWTH = 5000
# The errors grow with the prediction only if that lowers -2 log L by this much.
_EVIDENCE_FOR_GROWTH = 6.0
# Beside the errors at one phase of the cycle, those at all phases count as this many.
_PRIOR_ERRORS = 50

_N_ORIGINS = 200
_PATHS_PER_ORIGIN = 5
N_IMPUTATIONS = 64


@stored_as("error_size")
class ErrorSize(NamedTuple):
    """The typical size of the error of a prediction, by the formula of the module."""

    factor: float
    power: float = 0.0
    lowest: float = 0.0
    offset: float = 1.0

    @classmethod
    def fit(cls, predicted: Array, errors: Array, n_times: int) -> "ErrorSize":
        """The likeliest law for Laplace errors, which one outlier sways less than normal ones.

        The series of a pool may err together, so the evidence is that of ``n_times`` errors.
        """
        lowest = float(np.quantile(predicted, 0.01))
        heights = np.maximum(predicted[:_ERRORS_FOR_GROWTH] - lowest, 0)
        sizes = np.abs(errors[:_ERRORS_FOR_GROWTH])
        law = cls(1.0)
        if heights.any() and sizes.any():
            offsets = _OFFSETS * heights.mean()
            logs = np.log(heights + offsets[:, None])
            logs -= logs.mean(axis=1, keepdims=True)
            losses = np.exp(-_POWERS[:, None, None] * logs) @ sizes
            i, j = np.unravel_index(losses.argmin(), losses.shape)
            if 2 * n_times * np.log(sizes.sum() / losses[i, j]) > _EVIDENCE_FOR_GROWTH:
                law = cls(1.0, float(_POWERS[i]), lowest, float(offsets[j]))
        return law._replace(factor=float(np.sqrt(np.mean((errors / law.at(predicted)) ** 2))))

    def at(self, predicted: Array) -> Array:
        """The root mean square of the error of each prediction."""
        heights = np.fmax(predicted - self.lowest, 0)
        return np.asarray(self.factor * (1 + heights / self.offset) ** self.power)


@stored_as("held_out_errors")
class HeldOutErrors(NamedTuple):
    """One-step errors of models that did not see those rows, since a forest's own are too small."""

    size: ErrorSize
    standardised: Array  # (errors,) rising, with a mean of 0 and a mean square of 1
    steps: Array  # (errors,) the time step of each
    root_mean_square: float  # of the errors as they were

    @classmethod
    def of(cls, values: Array, errors: Array, steps: Array) -> "HeldOutErrors":
        """The record of the ``errors`` with which ``values`` were predicted. NaN is left out."""
        kept = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(errors)))
        kept = kept[:_MOST_ERRORS]
        errors = errors[kept]
        predicted = values[kept] - errors
        size = ErrorSize.fit(predicted, errors, len(np.unique(steps[kept][:_ERRORS_FOR_GROWTH])))
        standardised = errors / np.maximum(size.at(predicted), 1e-300)
        # They are centred, since their bias need not last, and widened to their old mean square.
        standardised -= standardised.mean()
        standardised /= max(standardised.std(), 1e-150)
        order = np.argsort(standardised)
        return cls(size, standardised[order], steps[kept][order], float(np.mean(errors**2) ** 0.5))

    def draws(self, period: int, rng: np.random.Generator) -> Callable[[int | None, int], Array]:
        """A function that draws n standardised errors for a time step, or for any if it is None.

        Most are from that phase of the cycle, if it has many. They are spread evenly over the
        distribution, which leaves less to chance.
        """
        # The series of a pool may err together, so their errors at one time count as one.
        weight_of_any = _PRIOR_ERRORS / len(np.unique(self.steps))

        @cache
        def cumulative_weights(phase: int | None) -> Array:
            is_at_phase = self.steps % period == phase
            return np.cumsum(is_at_phase + weight_of_any)

        def draw(step: int | None, n: int) -> Array:
            weights = cumulative_weights(None if step is None else step % period)
            shares = (rng.permutation(n) + rng.random(n)) / n
            return np.asarray(self.standardised[np.searchsorted(weights, shares * weights[-1])])

        return draw


def errors_on_held_out_rows(estimates: LagEstimates, table: Array, target: Array) -> Array:
    """Each row's error under a fit to other blocks of rows, or NaN if that cannot predict it."""
    if len(target) < _FEWEST_HELD_OUT:
        raise ValueError(
            f"Intervals come from the errors on held-out rows, which takes {_FEWEST_HELD_OUT} "
            f"complete rows, and the model was fitted to {len(target)}. Supply more data."
        )
    estimator = estimates.estimator
    inputs = estimates.inputs
    for n_blocks in _BLOCK_COUNTS:
        errors = full_nan(len(target))
        for block in np.array_split(np.arange(len(target)), min(n_blocks, len(target))):
            # A part of the rows may be too few for the estimator, or may lack a rare category.
            with suppress(Exception):
                others = inputs(np.delete(table, block, 0))
                model = clone(estimator).fit(others, np.delete(target, block))
                errors[block] = target[block] - _predict_what_can_be(model, inputs, table[block])
        if np.isfinite(errors).mean() > 0.5:
            return errors
    warn(
        "The estimator cannot be fitted to fewer rows, so the intervals come from its errors on "
        "the rows that it was fitted to, and may be too narrow. Supply more data.",
        UserWarning,
    )
    return np.asarray(target - np.ravel(estimator.predict(inputs(table))))


def _predict_what_can_be(
    model: Any, inputs: Callable[[Array], Any], table: Array, n_halvings: int = 5
) -> Array:
    """The predictions, with NaN around any row that the model refuses."""
    try:
        return np.ravel(model.predict(inputs(table)))
    except Exception:
        if n_halvings == 0 or len(table) == 1:
            return full_nan(len(table))
    halves = np.array_split(table, 2)
    return np.concatenate(
        [_predict_what_can_be(model, inputs, half, n_halvings - 1) for half in halves]
    )


def simulate_errors(
    estimates: LagEstimates,
    held_out: HeldOutErrors,
    training: tuple[Array, Array, Array],
    phase: int | None,
    leads: Array,
    rng: np.random.Generator,
) -> Array:
    """The (leads, paths) standardised errors of forecasts from origins at this phase of the cycle.

    The origins lie in ``training``, which holds y, the regressors and each row's time step. So the
    result does not depend on which origins are asked for, nor on any later value.
    """
    y, regressors, steps = training
    period = estimates.period
    depth = estimates.terms.depth
    rows = _training_origins(y, steps % period == phase, depth, rng)
    windows = sliding_window_view(np.append(full_nan(depth), y), depth)[rows]
    latest = np.nan_to_num(windows[:, -1:], nan=estimates.mean)
    pasts = np.tile(np.where(np.isnan(windows), latest, windows), (1 + _PATHS_PER_ORIGIN, 1, 1))
    draw = held_out.draws(period, rng)

    def errors_of(predicted: Array, n_steps: int) -> Array:
        drawn = draw(None if phase is None else phase + n_steps - 1, predicted.size)
        return drawn.reshape(predicted.shape) * held_out.size.at(predicted)

    noise = Noise(errors_of, held_out.root_mean_square, *estimates.limits)
    recursion = estimates.recursion
    n_in_whole_cycles = len(y) - len(y) % period or len(y)
    is_wanted = np.isin(np.arange(leads[-1] + 1), leads)
    errors = []
    for lead in range(len(is_wanted)):
        future = estimates.usable(regressors[(rows + lead) % n_in_whole_cycles])
        target, baseline = recursion.predict(pasts, future)
        # The forecast from some origin may run away. Its paths are moved back along with it.
        target -= target[0] - np.clip(target[0], *estimates.limits[:2])
        values = noise.apply(target, baseline, lead + 1)
        if is_wanted[lead]:
            sizes = np.maximum(held_out.size.at(values[0]), 1e-300)
            errors.append(((values[1:] - values[0]) / sizes).ravel())
        pasts = np.concatenate([pasts[..., 1:], values[..., None]], axis=-1)
    return np.array(errors)


def _training_origins(y: Array, is_at_phase: Array, depth: int, rng: np.random.Generator) -> Array:
    """Random rows of y with as many of their lags as any has, and at the phase if some are."""
    n_known = np.minimum(np.append(0, run_lengths(~np.isnan(y))[:-1]), depth)
    merits = 2 * ((n_known > 0) & is_at_phase) + n_known / depth
    return np.asarray(rng.choice(np.flatnonzero(merits == merits.max()), _N_ORIGINS))


def imputation_noise(estimates: LagEstimates, held_out: HeldOutErrors) -> Noise:
    """Errors of the typical size for the imputed values of `N_IMPUTATIONS` paths.

    The signs of consecutive holes are orthogonal, so a linear model gets its exact variance.
    """
    signs = hadamard(N_IMPUTATIONS)[1:]

    def errors_of(predicted: Array, n_steps: int) -> Array:
        n_rounds, i = divmod(n_steps - 1, len(signs))
        shuffled = np.random.default_rng(n_rounds).permutation(signs[i])
        return np.asarray(shuffled[:, None] * held_out.size.at(predicted))

    return Noise(errors_of, held_out.root_mean_square, *estimates.limits)
