"""Many AR models side by side, and their predictions, vectorised across series."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.filtering.lockstep import (
    PART_VALUES,
    fill_holes,
    forecast_variances,
    partial_autocorrelations,
    resume_rows,
    run_recursion,
    start_up,
    variances_after_holes,
)
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.predict import Prediction, predict_rows
from skar.process.polynomials import ar_polynomial, padded
from skar.storage.state import stored_as

__all__ = ["ARModels", "forecast_columns", "predict_columns", "run_recursion"]

# Filtering one series on its own takes about as long as this many steps of a group.
_STEPS_PER_SERIES = 30
# The lags of this many series stay in the cache from one step of a forecast to the next.
_BLOCK_SERIES = 4096

_NUMBERS = ("sigma2", "centre", "constant", "marginal_mean", "marginal_variance")


@stored_as("ar_models")
@dataclass
class ARModels:
    """The fields of `ARIMAModel`, with a last axis of series. Order -1 marks one with no model."""

    coef: Array  # padded with zeros
    order: Array
    diff: Array
    sigma2: Array
    centre: Array
    constant: Array
    marginal_mean: Array
    marginal_variance: Array

    @classmethod
    def unfitted(cls, n: int) -> Self:
        """n series without models."""
        numbers = {name: full_nan(n) for name in _NUMBERS}
        return cls(coef=np.zeros((0, n)), order=np.full(n, -1), diff=np.zeros(n, int), **numbers)

    @classmethod
    def of(cls, model: ARIMAModel) -> Self:
        """The models of a single series."""
        return cls(
            coef=model.coef[:, None],
            order=np.array([len(model.coef)]),
            diff=np.array([model.diff]),
            **{name: np.array([getattr(model, name)]) for name in _NUMBERS},
        )

    def assign(self, columns: Array, models: "ARModels") -> None:
        """Put ``models`` at ``columns``."""
        if len(models.coef) > len(self.coef):
            self.coef = padded(self.coef, len(models.coef))
        self.coef[:, columns] = padded(models.coef, len(self.coef))
        for name in ("order", "diff", *_NUMBERS):
            getattr(self, name)[columns] = getattr(models, name)

    @property
    def n_lags(self) -> Array:
        """How many earlier values each series uses; 0 if it has no model."""
        return np.where(self.order < 0, 0, self.order + self.diff)

    def select(self, columns: Array) -> "ARModels":
        """The models at ``columns``."""
        return ARModels(**{name: value.take(columns, -1) for name, value in vars(self).items()})

    def trim(self) -> None:
        """Drop the lags that no series uses."""
        self.coef = self.coef[: self.order.max(initial=0)]

    def single(self, i: int, exact: bool) -> ARIMAModel:
        """The model of series ``i``."""
        return ARIMAModel(
            coef=self.coef[: self.order[i], i].copy(),
            diff=int(self.diff[i]),
            exact=exact,
            sigma2=float(self.sigma2[i]),
            centre=float(self.centre[i]),
            constant=float(self.constant[i]),
            marginal_mean=float(self.marginal_mean[i]),
            marginal_variance=float(self.marginal_variance[i]),
        )

    def recursion(self) -> tuple[Array, Array]:
        """Lag weights and constant of each undifferenced series, less its ``marginal_mean``."""
        polynomial = np.zeros((len(self.coef) + self.diff.max() + 1, len(self.diff)))
        for diff in np.unique(self.diff):
            own = ar_polynomial(self.coef[:, self.diff == diff], diff)
            polynomial[: len(own), self.diff == diff] = own
        centre = self.centre - np.where(self.diff == 0, self.marginal_mean, 0)
        n_lags = self.n_lags.max(initial=0)
        return -polynomial[1 : n_lags + 1], intercept_of(self.coef, centre, self.constant)


def forecast_columns(models: ARModels, history: Array, steps: int, exact: bool) -> Prediction:
    """Forecasts of shape (steps, series) after the (time, series) values ``history``."""
    n_series = len(models.order)
    if n_series <= _BLOCK_SERIES:
        return _forecast_block(models, history, steps, exact)
    mean, variance = np.empty((steps, n_series)), np.empty((steps, n_series))
    for first in range(0, n_series, _BLOCK_SERIES):
        block = slice(first, first + _BLOCK_SERIES)
        own = models.select(np.arange(*block.indices(n_series)))
        mean[:, block], variance[:, block] = _forecast_block(own, history[:, block], steps, exact)
    return Prediction(mean, variance)


@np.errstate(over="ignore", invalid="ignore")
def _forecast_block(models: ARModels, history: Array, steps: int, exact: bool) -> Prediction:
    weights, constant = models.recursion()
    n, resume = len(history), resume_rows(history, models.n_lags)
    past = _zero_filled(_last_rows(history, len(weights)) - models.marginal_mean)
    variance, is_left = forecast_variances(weights, steps), resume < n
    for group in _groups(np.flatnonzero(is_left & (resume >= 0)), n - resume + steps):
        own = weights[: models.n_lags[group].max()].take(group, axis=1)
        length = n - resume[group].min() + len(own)
        path = _last_rows(history, length).take(group, axis=1) - models.marginal_mean[group]
        is_hole = np.isnan(path) & (np.arange(n - length, n)[:, None] >= resume[group])
        fill_holes(own, constant[group], _zero_filled(path), is_hole)
        past[-len(own) :, group] = path[-len(own) :]
        variance[:, group] = variances_after_holes(own, is_hole, steps)
        is_left[group] = exact and _has_inner_hole(is_hole)
    mean = run_recursion(weights, past, np.tile(constant, (steps, 1))) + models.marginal_mean
    variance *= models.sigma2
    for i in np.flatnonzero(is_left).tolist():
        values = np.concatenate([history[:, i], full_nan(steps)])
        alone = predict_rows(models.single(i, exact), values, n, with_variance=True)
        mean[:, i], variance[:, i] = alone
    return Prediction(mean, variance)


@np.errstate(over="ignore", invalid="ignore")
def predict_columns(models: ARModels, history: Array, rows: Array, exact: bool) -> Array:
    """One-step predictions for the (time, series) ``rows`` that follow ``history``."""
    weights, constant = models.recursion()
    n, resume = len(history), resume_rows(history, models.n_lags)
    path = np.concatenate([_last_rows(history, len(weights)), rows])
    path -= models.marginal_mean
    has_holes = np.isnan(rows[:-1].sum(axis=0)) & (models.n_lags > 0)
    mean = _one_step(weights, constant, _zero_filled(path))
    mean += models.marginal_mean
    is_left = has_holes | (resume < n)
    # Without holes among the rows, the history bears on the first few alone.
    for stop, is_own in ((len(rows), has_holes), (min(len(weights), len(rows)), ~has_holes)):
        for group in _groups(np.flatnonzero(is_left & is_own), n - np.maximum(resume, 0) + stop):
            own = models.select(group)
            own.trim()
            first = max((resume[group] - own.n_lags).min(), 0)
            values = np.vstack([history[first:, group], rows[:stop, group]])
            found, is_left[group] = _predict_group(own, values, resume[group] - first, exact)
            mean[:stop, group] = found[n - first :]
        for i in np.flatnonzero(is_left & is_own).tolist():
            series = np.concatenate([history[:, i], rows[:stop, i]])
            mean[:stop, i] = predict_rows(models.single(i, exact), series, n).mean
    return mean


def _groups(columns: Array, n_steps: Array) -> Iterator[Array]:
    """``columns`` in groups with like ``n_steps``, but for those that are faster on their own."""
    bands = np.frexp(n_steps[columns])[1]
    for band in np.unique(bands):
        own = columns[bands == band]
        longest = max(n_steps[own].max(), 1)
        for group in np.array_split(own, -(-len(own) * longest // PART_VALUES)):
            if _STEPS_PER_SERIES * len(group) >= longest:
                yield group


def _predict_group(
    models: ARModels, values: Array, resume: Array, exact: bool
) -> tuple[Array, Array]:
    """One-step predictions, and which series need a filter of their own instead.

    A series is predicted from its row in ``resume``, or else from its very beginning.
    """
    weights, constant = models.recursion()
    n, n_lags, is_new = len(values), len(weights), resume < 0
    # Rows before the start stand for unused lags, and those after the end for the start-up.
    margin = full_nan(n_lags, values.shape[1])
    path = np.concatenate([margin, values - models.marginal_mean, margin])
    own, early = path[n_lags:], np.zeros((n + n_lags, values.shape[1]))
    times, is_missing = np.arange(n)[:, None], np.isnan(values)
    begin, resume, is_left = resume.copy(), resume.copy(), np.zeros(len(resume), bool)
    for diff in np.unique(models.diff[is_new]).tolist():
        which = np.flatnonzero(is_new & (models.diff == diff))
        begin[which], is_left[which] = _start(models.select(which), own, early, which)
        resume[which] = begin[which] + models.n_lags[which]
    is_hole = np.isnan(path)
    is_hole[:n_lags] = is_hole[n_lags + n :] = False
    is_hole[n_lags : n_lags + n] &= times >= resume
    fill_holes(weights, constant, _zero_filled(path), is_hole)
    mean = np.where(times < resume, early[:n], _one_step(weights, constant, path[: n_lags + n]))
    if exact:
        is_left |= _has_inner_hole(is_missing & (times >= begin))
    return mean + models.marginal_mean, is_left


def _start(models: ARModels, path: Array, early: Array, columns: Array) -> tuple[Array, Array]:
    """Predict, into ``early``, the rows with too few lags before them. ``models`` share a diff.

    Returns the row at which each series begins, and whether it has no ordinary start-up.
    """
    diff, order = int(models.diff[0]), int(models.order.max())
    present = ~np.isnan(path[:, columns])
    begin = present.argmax(axis=0)
    rows = begin + np.arange(diff + order)[:, None]
    opening = path[rows, columns]
    pacf = partial_autocorrelations(models.coef[:order])
    is_odd = np.isnan(pacf).any(axis=0) | np.isnan(opening[: max(diff, 1)]).any(axis=0)
    centre = models.centre - (0 if diff else models.marginal_mean)
    early[rows[diff:], columns] = start_up(pacf, diff, centre, opening)
    early[begin, columns] = 0
    if diff > 1:
        early[rows[1:diff], columns] = opening[: diff - 1]
    is_own = rows < begin + models.n_lags
    path[rows, columns] = np.where(is_own, opening, path[rows, columns])
    # A series with no value at all is predicted by its mean throughout.
    is_empty = ~present.any(axis=0)
    early[:, columns[is_empty]] = 0
    return np.where(is_empty, len(path), begin), is_odd & ~is_empty


def _one_step(weights: Array, constant: Array, path: Array) -> Array:
    """The predictions for all rows of ``path`` but the first p."""
    if len(path) == len(weights):
        return np.empty((0, len(constant)))
    windows = np.lib.stride_tricks.sliding_window_view(path, len(weights) + 1, axis=0)[..., :-1]
    mean: Array = np.einsum("tsk,ks->ts", windows, weights[::-1])
    mean += constant
    return mean


def _has_inner_hole(is_hole: Array) -> Array:
    """Whether a value follows a hole, in which case an exact filter revises its stand-in."""
    return np.asarray((is_hole[:-1] & ~is_hole[1:]).any(axis=0))


def _last_rows(history: Array, n: int) -> Array:
    """The last n rows, with NaN before the first."""
    if n <= len(history):
        return history[len(history) - n :]
    return np.concatenate([full_nan(n - len(history), history.shape[1]), history])


def _zero_filled(path: Array) -> Array:
    """``path`` itself, after its NaN have been set to 0."""
    np.copyto(path, 0.0, where=np.isnan(path))
    return path
