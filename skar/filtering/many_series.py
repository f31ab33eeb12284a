"""Many AR models side by side, and their forecasts, vectorised across the series.

One-step predictions of many rows take the series as a block, a time step at a time where values are
missing. Several steps from an origin whose last p values are known are a plain recursion, which all
such origins take together. Whatever is left goes through the filter of one series.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skar.arrays import Array, blocks_of_like_length, dot, full_nan, observed_span
from skar.filtering.distributions import Normal
from skar.filtering.error_terms import EVERY_ORIGIN, Innovations, Term
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.origins import Origins
from skar.filtering.predict import forecast_series
from skar.process.levinson import ar_to_pacf_by_column
from skar.process.polynomials import ar_polynomial, padded
from skar.storage.state import stored_as

# Filtering a series on its own takes about as long as this many steps of a block's recursion,
_STEPS_PER_SERIES = 30
# or as this many multiplications within it.
_PRODUCTS_PER_SERIES = 20_000
# The lags of this many origins stay in the cache from one step of a forecast to the next.
_BLOCK_ORIGINS = 4096
_NUMBERS_SIDE_BY_SIDE = 1 << 19
_NUMBERS = ("sigma2", "centre", "constant", "marginal_mean", "marginal_variance")


@stored_as("ar_models")
@dataclass
class ARModels:
    """An AR model for each of many series. The fields mean what they do in `ARIMAModel`."""

    coef: Array  # (largest order, series) from lag 1, padded with zeros
    order: Array  # (series,) as are all that follow; -1 for a series without a model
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
        """One model, as the models of one series."""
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
        """The (lags, series) weights and the constants that predict each series.

        They apply to the undifferenced series, less its ``marginal_mean``.
        """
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
    has_model = models.order >= 0
    if origins.n_steps == 1 and len(origins.rows) > origins.n_series:
        mean = _one_step_of_many(models, origins, exact)
    else:
        mean = _from_known_pasts(models, origins)

    @cache
    def alone(i: int) -> Normal:
        begin = origins.series.first_rows[i]
        rows = origins.rows[origins.bounds[i] : origins.bounds[i + 1]] - begin
        return forecast_series(
            models.single(i, exact), origins.series.y[begin:], rows, origins.leads
        )

    def fill_in(values: Array, of_series: Callable[[int], Array]) -> Array:
        is_left = np.logical_or.reduceat(np.isnan(values[-1]), origins.bounds[:-1])
        for i in np.flatnonzero(is_left & has_model).tolist():
            values[:, origins.bounds[i] : origins.bounds[i + 1]] = of_series(i)
        return values

    def variance() -> Array:
        return fill_in(_variances_from_known_pasts(models, origins), lambda i: alone(i).variance())

    def terms() -> list[Term]:
        series_indices = np.repeat(np.arange(origins.n_series), origins.counts)
        responses = impulse_responses(models.recursion()[0], origins.n_steps) * models.sigma2**0.5
        found: list[Term] = [Innovations(EVERY_ORIGIN, responses[:, series_indices], origins.leads)]
        is_left = np.isnan(_variances_from_known_pasts(models, origins)[-1])
        for i in np.unique(series_indices[is_left & has_model[series_indices]]).tolist():
            positions = np.arange(origins.bounds[i], origins.bounds[i + 1])
            _, *of_the_past = alone(i).terms() or ()
            found += [term._replace(origins=positions[term.origins]) for term in of_the_past]
        return found

    return Normal(fill_in(mean, lambda i: alone(i).mean), variance, terms)


def _from_known_pasts(models: ARModels, origins: Origins) -> Array:
    """The (leads, origins) means; NaN where a lag is unknown, or the series is faster alone."""
    weights, constant = models.recursion()
    mean = full_nan(len(origins.leads), len(origins.rows))
    for block, series in _blocks_of_origins(models, origins):
        pasts = _centred_pasts(models, origins, block, series, len(weights))
        forcing = np.tile(constant[series], (origins.n_steps, 1))
        path = run_recursion(weights.take(series, axis=1), pasts, forcing)
        mean[:, block] = path[origins.leads] + models.marginal_mean[series]
    return mean


def _variances_from_known_pasts(models: ARModels, origins: Origins) -> Array:
    """The (leads, origins) variances; NaN where `_from_known_pasts` gives NaN."""
    weights, _ = models.recursion()
    variance = full_nan(len(origins.leads), len(origins.rows))
    for block, series in _blocks_of_origins(models, origins):
        is_known = ~np.isnan(_centred_pasts(models, origins, block, series, len(weights))).any(
            axis=0
        )
        own = series[is_known]
        responses = impulse_responses(weights.take(own, axis=1), origins.n_steps)
        sums = np.cumsum(responses**2, axis=0)[origins.leads]
        variance[:, block[is_known]] = sums * models.sigma2[own]
    return variance


def _blocks_of_origins(models: ARModels, origins: Origins) -> Iterator[tuple[Array, Array]]:
    """The origins that are worth taking together, a block at a time, and the series of each."""
    if origins.n_steps > _STEPS_PER_SERIES * origins.n_series:
        return
    n_products = origins.counts * origins.n_steps * max(len(models.coef), 1)
    is_taken = (models.order >= 0) & (n_products <= _PRODUCTS_PER_SERIES)
    series_indices = np.repeat(np.arange(origins.n_series), origins.counts)
    taken = np.flatnonzero(is_taken[series_indices])
    for first in range(0, len(taken), _BLOCK_ORIGINS):
        block = taken[first : first + _BLOCK_ORIGINS]
        yield block, series_indices[block]


def _centred_pasts(
    models: ARModels, origins: Origins, block: Array, series: Array, depth: int
) -> Array:
    """The (depth, origins) last values. They are 0 beyond a model's lags, and NaN if unknown."""
    lags = np.arange(depth, 0, -1)[:, None]
    rows = origins.rows[block] - lags
    is_inside = rows >= origins.series.first_rows[series]
    pasts = full_nan(*rows.shape)
    pasts[is_inside] = origins.series.y[rows[is_inside]]
    n_lags = models.order[series] + models.diff[series]
    return np.where(lags > n_lags, 0.0, pasts - models.marginal_mean[series])


def _one_step_of_many(models: ARModels, origins: Origins, exact: bool) -> Array:
    """The (1, origins) means; NaN where a series needs the filter of one series."""
    y = origins.series.y
    firsts = origins.bounds[:-1]
    every = np.arange(origins.n_series)
    # A series is taken from the lags of its first origin, or else from its first observation.
    pasts = _centred_pasts(models, origins, firsts, every, int(models.n_lags.max()))
    starts = origins.rows[firsts] - models.n_lags
    stops = origins.stops
    lacks_lags = np.isnan(pasts).any(axis=0)
    starts[lacks_lags] = origins.series.first_rows[lacks_lags]
    for i in np.flatnonzero(lacks_lags & (starts < stops)).tolist():
        if np.isnan(y[starts[i]]):
            starts[i] += observed_span(y[starts[i] : stops[i]]).start

    mean = np.empty(len(origins.rows))
    for is_new in (False, True):
        group = np.flatnonzero(lacks_lags == is_new)
        for part in blocks_of_like_length((stops - starts)[group], _NUMBERS_SIDE_BY_SIDE):
            which = group[part]
            own, positions = origins.take(which)
            own_models = models.select(which)
            # A model of a lower order gives no weight to the zeros before its lags.
            margins = 0 * which if is_new else own_models.n_lags.max() - own_models.n_lags
            lengths = (stops - starts)[which]
            block = np.zeros((len(which), (margins + lengths).max() + 1))
            pieces = np.column_stack([margins, starts[which], lengths]).tolist()
            for row, (margin, start, length) in zip(block, pieces, strict=True):
                row[margin : margin + length] = y[start : start + length]
            predicted = _predict_block(own_models, block.T, is_new, exact)
            times = np.maximum(own.rows + np.repeat(margins - starts[which], own.counts), 0)
            mean[positions] = predicted[times, np.repeat(np.arange(len(which)), own.counts)]
    return mean[None]


def _predict_block(models: ARModels, values: Array, is_new: bool, exact: bool) -> Array:
    """One-step predictions for (time, series) values. Each hole is imputed by its own.

    With ``is_new`` the series begin at their first observation. Otherwise the first p rows serve
    only as lags.
    """
    weights, constant = models.recursion()
    n_lags = len(weights)
    path = np.ascontiguousarray(values - models.marginal_mean)
    is_hole = np.isnan(path)
    mean = np.zeros_like(path)
    if is_new:
        mean[:n_lags] = _start_up(models, path[:n_lags])
    for t in (np.flatnonzero(is_hole[n_lags:].any(axis=1)) + n_lags).tolist():
        own = np.flatnonzero(is_hole[t])
        path[t, own] = constant[own] + dot(weights[::-1, own], path[t - n_lags : t, own])
    if len(path) > n_lags:
        windows = sliding_window_view(path, n_lags + 1, axis=0)[..., :-1]
        mean[n_lags:] = np.einsum("tsk,ks->ts", windows, weights[::-1]) + constant
    mean += models.marginal_mean

    # Left out are holes that the exact filter would revise, and series that have no start.
    is_left = exact & is_hole.any(axis=0)
    is_left |= is_hole[0]
    is_left |= is_hole[1:2].any(axis=0) & (models.diff == 2)
    mean[:, is_left] = np.nan
    return mean


def _start_up(models: ARModels, path: Array) -> Array:
    """Predict the rows that lack some lags, by models of lower orders.

    The holes among those rows are imputed in ``path`` itself.
    """
    weights, constant = models.recursion()
    pacf = ar_to_pacf_by_column(models.coef, bound=1 - 1e-6)
    lower = np.zeros_like(models.coef)
    undo = np.array([[0, 1, 2], [0, 0, -1]])[:, models.diff]  # weights that undo the differences
    centre = models.centre - np.where(models.diff == 0, models.marginal_mean, 0)
    changes = np.zeros_like(path)  # the differences, less their centre
    mean = np.empty_like(path)
    for t in range(len(path)):
        order = t - models.diff
        for k in np.unique(order[(order > 0) & (order <= len(pacf))]).tolist():
            # A step of Levinson's recursion, for the series that have just reached this order.
            own = order == k
            lower[: k - 1, own] -= pacf[k - 1, own] * lower[: k - 1, own][::-1]
            lower[k - 1, own] = pacf[k - 1, own]
        recent = path[:t][::-1]
        level = centre + dot(undo[:t], recent[:2])
        early = level + dot(lower[:t], changes[:t][::-1][: len(lower)])
        # The first row gets the mean. Until differences can be taken, the last value is repeated.
        early = np.where(order < 0, recent[0], early) if t else 0.0
        mean[t] = np.where(t < models.n_lags, early, constant + dot(weights[:t], recent))
        np.copyto(path[t], mean[t], where=np.isnan(path[t]))
        changes[t] = np.where(order < 0, 0.0, path[t] - level)
    return mean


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
    """For each column, the row after its last ``n_lags`` consecutive values; -1 if none."""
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
