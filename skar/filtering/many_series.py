"""Many AR models side by side, and their forecasts, vectorised across the series.

Where the last p values before an origin are known, its forecast is a plain recursion, which all
such origins take together. A series with any other origin goes through the filter of one series.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.arrays import Array, dot, full_nan
from skar.filtering.distributions import Normal
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.origins import Origins
from skar.filtering.predict import forecast_series
from skar.process.polynomials import ar_polynomial, padded
from skar.storage.state import stored_as

# Filtering a series on its own takes about as long as this many steps of a block's recursion,
_STEPS_PER_SERIES = 30
# or as this many multiplications within it.
_PRODUCTS_PER_SERIES = 20_000
# The lags of this many origins stay in the cache from one step of a forecast to the next.
_BLOCK_ORIGINS = 4096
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


@np.errstate(over="ignore", invalid="ignore")
def forecast_many(models: ARModels, origins: Origins, exact: bool = False) -> Normal:
    """The forecasts of series without regressors, each by its column of ``models``."""
    weights, constant = models.recursion()
    owners = np.repeat(np.arange(origins.n_series), origins.counts)
    n_products = origins.counts * origins.n_steps * max(len(weights), 1)
    is_alone = n_products > _PRODUCTS_PER_SERIES
    is_alone |= origins.n_steps > _STEPS_PER_SERIES * origins.n_series
    is_alone &= models.order >= 0

    mean = full_nan(len(origins.leads), len(owners))
    together = np.flatnonzero((models.order >= 0)[owners] & ~is_alone[owners])
    for first in range(0, len(together), _BLOCK_ORIGINS):
        block = together[first : first + _BLOCK_ORIGINS]
        series = owners[block]
        pasts = _centred_pasts(models, origins, block, series, len(weights))
        is_alone[series[np.isnan(pasts).any(axis=0)]] = True
        forcing = np.tile(constant[series], (origins.n_steps, 1))
        path = run_recursion(weights.take(series, axis=1), pasts, forcing)
        mean[:, block] = path[origins.leads] + models.marginal_mean[series]

    alone = []
    for i in np.flatnonzero(is_alone).tolist():
        own = slice(origins.bounds[i], origins.bounds[i + 1])
        begin = origins.series.begins[i]
        values = origins.series.y[begin:]
        rows = origins.rows[own] - begin
        found = forecast_series(models.single(i, exact), values, rows, origins.leads)
        mean[:, own] = found.mean
        alone.append((own, found))

    def variance() -> Array:
        by_series = np.empty((len(origins.leads), origins.n_series))
        plain = np.flatnonzero(~is_alone)
        for first in range(0, len(plain), _BLOCK_ORIGINS):
            block = plain[first : first + _BLOCK_ORIGINS]
            responses = impulse_responses(weights.take(block, axis=1), origins.n_steps)
            sums = np.cumsum(responses**2, axis=0)[origins.leads]
            by_series[:, block] = sums * models.sigma2[block]
        result = by_series.take(owners, axis=1)
        for own, found in alone:
            result[:, own] = found.variance()
        return result

    return Normal(mean, variance)


def _centred_pasts(
    models: ARModels, origins: Origins, block: Array, series: Array, depth: int
) -> Array:
    """The (depth, origins) last values. They are 0 beyond a model's lags, and NaN if unknown."""
    lags = np.arange(depth, 0, -1)[:, None]
    rows = origins.rows[block] - lags
    is_inside = rows >= origins.series.begins[series]
    pasts = full_nan(*rows.shape)
    pasts[is_inside] = origins.series.y[rows[is_inside]]
    n_lags = models.order[series] + models.diff[series]
    return np.where(lags > n_lags, 0.0, pasts - models.marginal_mean[series])


def run_recursion(weights: Array, past: Array, forcing: Array) -> Array:
    """Continue x[t] = weights . x[t-1..] + forcing[t] after ``past``, with weights per series."""
    n_lags = len(weights)
    path = np.concatenate([past, forcing])
    backwards = weights[::-1]
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(len(forcing)):
            path[n_lags + t] += dot(backwards, path[t : t + n_lags])
    return path[n_lags:]


def impulse_responses(weights: Array, steps: int) -> Array:
    """The first MA(inf) weights of each recursion."""
    impulse = np.zeros((steps, weights.shape[1]))
    impulse[0] = 1
    return run_recursion(weights, np.zeros_like(weights), impulse)


def resume_rows(history: Array, n_lags: Array) -> Array:
    """For each column, the row after its last ``n_lags`` values in a row; -1 if it has none."""
    n = len(history)
    found = np.where(n_lags > 0, -1, n)
    pending = np.flatnonzero(n_lags > 0)
    length = int(n_lags.max(initial=0))
    # Most series have them at their very end, so the search starts there and widens.
    while len(pending) and n:
        length = min(length, n)
        position = np.arange(1, length + 1, dtype=np.min_scalar_type(length))[:, None]
        last_hole = np.maximum.accumulate(np.isnan(history[n - length :, pending]) * position)
        is_enough = (position - last_hole >= n_lags[pending])[::-1]
        found[pending] = np.where(is_enough.any(axis=0), n - is_enough.argmax(axis=0), -1)
        if length == n:
            break
        pending = pending[found[pending] < 0]
        length *= 4
    return found
