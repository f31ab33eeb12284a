"""Many AR models side by side, and their predictions, vectorised across series."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.arrays import Array, dot, full_nan
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.predict import Prediction, predict_rows
from skar.process.polynomials import ar_polynomial, padded
from skar.storage.state import stored_as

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

    def select(self, columns: Array) -> "ARModels":
        """The models at ``columns``."""
        return ARModels(**{name: value[..., columns] for name, value in vars(self).items()})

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
        n_lags = (self.order + self.diff).max(initial=0)
        return -polynomial[1 : n_lags + 1], intercept_of(self.coef, centre, self.constant)


def run_recursion(weights: Array, past: Array, forcing: Array) -> Array:
    """Continue x[t] = weights . x[t-1..] + forcing[t] after ``past``, with weights per series."""
    n_lags = len(weights)
    path = np.concatenate([past, forcing])
    backwards = weights[::-1]
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(forcing)):
            path[n_lags + t] += dot(backwards, path[t : t + n_lags])
    return path[n_lags:]


def forecast_columns(models: ARModels, history: Array, steps: int, exact: bool) -> Prediction:
    """Forecasts of shape (steps, series) after the (time, series) values ``history``."""
    weights, constant = models.recursion()
    past, is_ready = _recent(models, history, len(weights))
    forcing = np.zeros((steps, len(constant)))
    mean = run_recursion(weights, past, forcing + constant) + models.marginal_mean
    forcing[0] = 1
    with np.errstate(over="ignore", invalid="ignore"):
        variance = (
            np.cumsum(run_recursion(weights, np.zeros_like(past), forcing) ** 2, axis=0)
            * models.sigma2
        )
    for i in np.flatnonzero(~is_ready & (models.order >= 0)).tolist():
        values = np.concatenate([history[:, i], full_nan(steps)])
        alone = predict_rows(models.single(i, exact), values, len(history), with_variance=True)
        mean[:, i], variance[:, i] = alone
    return Prediction(mean, variance)


def predict_columns(models: ARModels, history: Array, rows: Array, exact: bool) -> Array:
    """One-step predictions for the (time, series) ``rows`` that follow ``history``."""
    weights, constant = models.recursion()
    n_lags, n = len(weights), len(rows)
    past, is_ready = _recent(models, history, n_lags)
    values = np.concatenate([past, rows - models.marginal_mean])
    has_holes = np.isnan(values[:-1].sum(axis=0))
    windows = np.lib.stride_tricks.sliding_window_view(values, n_lags + 1, axis=0)[..., :-1]
    mean: Array = np.einsum("tsk,ks->ts", windows, weights[::-1]) + constant + models.marginal_mean
    for i in np.flatnonzero((has_holes | ~is_ready) & (models.order >= 0)).tolist():
        stop = n if has_holes[i] else min(n_lags, n)
        series = np.concatenate([history[:, i], rows[:stop, i]])
        mean[:stop, i] = predict_rows(models.single(i, exact), series, len(history)).mean
    return mean


def _recent(models: ARModels, history: Array, n_lags: int) -> tuple[Array, Array]:
    """The last rows less their means, and whether each series has all of them that it uses."""
    past = np.concatenate(
        [full_nan(n_lags, len(models.marginal_mean)), history[max(len(history) - n_lags, 0) :]]
    )
    past = past[len(past) - n_lags :] - models.marginal_mean
    is_used = np.arange(n_lags, 0, -1)[:, None] <= models.order + models.diff
    return np.nan_to_num(past), ~(np.isnan(past) & is_used).any(axis=0)
