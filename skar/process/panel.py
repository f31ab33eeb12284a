"""Many AR models side by side, and their predictions, vectorised across series."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.process.arrays import Array, dot, unknown
from skar.process.dynamics import Dynamics, intercept_of
from skar.process.filtering import Prediction, predict_rows
from skar.process.polynomials import ar_polynomial, padded

_NUMBERS = ("sigma2", "centre", "constant", "level", "spread")


@dataclass
class PanelDynamics:
    """The fields of `Dynamics`, with a last axis of series. Order -1 marks one with no model."""

    ar: Array  # padded with zeros
    order: Array
    diff: Array
    sigma2: Array
    centre: Array
    constant: Array
    level: Array
    spread: Array

    @classmethod
    def unfitted(cls, n: int) -> Self:
        """n series without models."""
        return cls(np.zeros((0, n)), np.full(n, -1), np.zeros(n, int), *unknown(len(_NUMBERS), n))

    @classmethod
    def of(cls, model: Dynamics) -> Self:
        """A panel of one."""
        fields = (len(model.ar), model.diff, *(getattr(model, name) for name in _NUMBERS))
        return cls(model.ar[:, None], *(np.array([field]) for field in fields))

    def assign(self, columns: Array, models: "PanelDynamics") -> None:
        """Put ``models`` at ``columns``."""
        if len(models.ar) > len(self.ar):
            self.ar = padded(self.ar, len(models.ar))
        self.ar[:, columns] = padded(models.ar, len(self.ar))
        for name in ("order", "diff", *_NUMBERS):
            getattr(self, name)[columns] = getattr(models, name)

    def trim(self) -> None:
        """Drop the lags that no series uses."""
        self.ar = self.ar[: self.order.max(initial=0)]

    def single(self, i: int, exact: bool) -> Dynamics:
        """The model of series ``i``."""
        return Dynamics(
            ar=self.ar[: self.order[i], i].copy(),
            diff=int(self.diff[i]),
            exact=exact,
            sigma2=float(self.sigma2[i]),
            centre=float(self.centre[i]),
            constant=float(self.constant[i]),
            level=float(self.level[i]),
            spread=float(self.spread[i]),
        )

    def recursion(self) -> tuple[Array, Array]:
        """Lag weights and constant of each undifferenced series, less its ``level``."""
        polynomial = np.zeros((len(self.ar) + self.diff.max() + 1, len(self.diff)))
        for diff in np.unique(self.diff):
            own = ar_polynomial(self.ar[:, self.diff == diff], diff)
            polynomial[: len(own), self.diff == diff] = own
        centre = self.centre - np.where(self.diff == 0, self.level, 0)
        reach = (self.order + self.diff).max(initial=0)
        return -polynomial[1 : reach + 1], intercept_of(self.ar, centre, self.constant)


def extend(weights: Array, past: Array, drive: Array) -> Array:
    """Continue x[t] = weights . x[t-1..] + drive[t] after ``past``, with weights per series."""
    reach = len(weights)
    path = np.concatenate([past, drive])
    backwards = weights[::-1]
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(drive)):
            path[reach + t] += dot(backwards, path[t : t + reach])
    return path[reach:]


def forecast_panel(models: PanelDynamics, history: Array, steps: int, exact: bool) -> Prediction:
    """Forecasts of shape (steps, series) after the (time, series) values ``history``."""
    weights, constant = models.recursion()
    past, is_ready = _recent(models, history, len(weights))
    drive = np.zeros((steps, len(constant)))
    mean = extend(weights, past, drive + constant) + models.level
    drive[0] = 1
    with np.errstate(over="ignore", invalid="ignore"):
        variance = np.cumsum(extend(weights, 0 * past, drive) ** 2, axis=0) * models.sigma2
    for i in np.flatnonzero(~is_ready & (models.order >= 0)).tolist():
        values = np.concatenate([history[:, i], unknown(steps)])
        alone = predict_rows(models.single(i, exact), values, len(history), with_variance=True)
        mean[:, i], variance[:, i] = alone
    return Prediction(mean, variance)


def predict_panel(models: PanelDynamics, history: Array, rows: Array, exact: bool) -> Array:
    """One-step predictions for the (time, series) ``rows`` that follow ``history``."""
    weights, constant = models.recursion()
    reach, n = len(weights), len(rows)
    past, is_ready = _recent(models, history, reach)
    values = np.concatenate([past, rows - models.level])
    has_holes = np.isnan(values[:-1].sum(axis=0))
    windows = np.lib.stride_tricks.sliding_window_view(values, reach + 1, axis=0)[..., :-1]
    mean: Array = np.einsum("tsk,ks->ts", windows, weights[::-1]) + constant + models.level
    for i in np.flatnonzero((has_holes | ~is_ready) & (models.order >= 0)).tolist():
        stop = n if has_holes[i] else min(reach, n)
        series = np.concatenate([history[:, i], rows[:stop, i]])
        mean[:stop, i] = predict_rows(models.single(i, exact), series, len(history)).mean
    return mean


def _recent(models: PanelDynamics, history: Array, reach: int) -> tuple[Array, Array]:
    """The last rows less the levels, and whether each series has all of them that it uses."""
    past = np.concatenate(
        [unknown(reach, len(models.level)), history[max(len(history) - reach, 0) :]]
    )
    past = past[len(past) - reach :] - models.level
    is_used = np.arange(reach, 0, -1)[:, None] <= models.order + models.diff
    return np.nan_to_num(past), ~(np.isnan(past) & is_used).any(axis=0)
