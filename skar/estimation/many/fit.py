"""Fit a ragged batch: choose each series' differences and order, as its own fit would."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.lost_lags import (
    has_default_range,
    is_cut_short,
    lost_lags_matter,
    usual_max_orders,
)
from skar.estimation.criteria import criterion_values
from skar.estimation.likelihood.gaussian import blocks
from skar.estimation.many.burg import burg
from skar.estimation.many.differencing import choose_diffs
from skar.estimation.many.ols import ols
from skar.estimation.many.ragged_batch import RaggedBatch
from skar.estimation.many.ragged_family import RaggedFamily
from skar.estimation.many.yule_walker import yule_walker
from skar.estimation.order_limits import OLS_ROWS_PER_COEF
from skar.estimation.settings import ARSettings
from skar.filtering.many_series import ARModels

RAGGED_METHODS: dict[str, Callable[[RaggedBatch, Array, bool], RaggedFamily]] = {
    "yule-walker": yule_walker,
    "burg": burg,
    "ols": ols,
}

# The work arrays of the series that are solved together hold about this many values each.
_PART_VALUES = 1 << 19


class Fitted(NamedTuple):
    """The models of some columns."""

    columns: Array
    models: ARModels
    criterion: Array | None
    with_lost_lags: Array  # those of the columns that are due the note on lost lags


def fit_ragged(settings: ARSettings, values: Array, warns: bool = False) -> Iterator[Fitted]:
    """Fit the columns of ``values``, but for those that would fail, warn or lose digits."""
    rows = np.ascontiguousarray(values.T)
    with np.errstate(all="ignore"):
        levels = RaggedBatch.of(rows)
        auto = isinstance(settings.diff, str)
        diffs = choose_diffs(rows, levels) if auto else np.full(len(rows), settings.diff)
    for diff in np.unique(diffs[diffs >= 0]).tolist():
        columns = np.flatnonzero(diffs == diff)
        with np.errstate(all="ignore"):
            batch = own_levels = levels.select(columns)
            if diff or not settings.fit_intercept:
                batch = RaggedBatch.of(rows[columns], diff, settings.fit_intercept)
            max_orders = _largest_orders(batch, settings)
            max_orders[~(batch.varies(own_levels) & own_levels.varies(own_levels))] = -1
        for part in _parts(batch, max_orders, settings.method):
            own = columns[part]
            models = ARModels.unfitted(len(own))
            models.diff[:], models.centre = diff, batch.centre[part]
            models.marginal_mean, models.marginal_variance = (
                levels.centre[own],
                levels.variance[own],
            )
            with np.errstate(all="ignore"):
                criterion = _solve(settings, batch.select(part), max_orders[part], models)
            good = np.flatnonzero(~np.isnan(models.sigma2))
            if criterion is not None:
                criterion = criterion[: max_orders[part][good].max(initial=-1) + 1, good]
            own, models, cut = own[good], models.select(good), part[good]
            is_due = np.zeros(len(own), bool)
            if warns and has_default_range(settings):
                tried, usual = max_orders[cut], usual_max_orders(batch.n_observed[cut])
                which = np.flatnonzero(is_cut_short(tried, usual) & batch.is_broken[cut])
                for some in (which[each] for each in blocks(len(which), 4 * rows.shape[1])):
                    is_due[some] = lost_lags_matter(
                        np.diff(rows[own[some]], diff),
                        models.coef[:, some],
                        tried[some],
                        usual[some],
                    )
            yield Fitted(
                columns=own, models=models, criterion=criterion, with_lost_lags=own[is_due]
            )


def _solve(
    settings: ARSettings, batch: RaggedBatch, max_orders: Array, models: ARModels
) -> Array | None:
    """Put the estimates into ``models``, and return the criterion that chose their orders."""
    family = RAGGED_METHODS[settings.method](batch, max_orders, isinstance(settings.order, str))
    models.order, criterion = max_orders, None
    if isinstance(settings.order, str):
        candidates = np.arange(len(family.variances))[:, None]
        n_coef, is_candidate = candidates + settings.fit_intercept, candidates <= max_orders
        values = criterion_values(settings.order, np.log(family.variances), n_coef, family.n_rows)
        models.order = np.where(is_candidate, values, np.inf).argmin(axis=0)
        criterion = np.where(is_candidate, values, np.nan)
    models.coef, models.constant, models.sigma2, _ = family.solve(models.order)
    return criterion


def _largest_orders(batch: RaggedBatch, settings: ARSettings) -> Array:
    """`largest_order_to_fit` for each series; -1 for one that is too short."""
    n = batch.n_observed
    if settings.largest_order is not None:
        orders = np.full(len(batch), settings.largest_order)
    else:
        orders = usual_max_orders(n)
        per_coef = OLS_ROWS_PER_COEF * batch.is_broken * (settings.method == "ols")
        while True:
            needed = np.maximum(np.maximum(n / 4, 2 * orders), _rows_needed(settings, orders))
            needed = np.maximum(needed, per_coef * (orders + 1))
            is_too_high = (orders > 0) & (batch.n_complete_rows(orders) < needed)
            if not is_too_high.any():
                break
            orders -= is_too_high
    needs_all_lags = settings.method != "yule-walker" or isinstance(settings.order, str)
    n_rows = batch.n_complete_rows(orders) if needs_all_lags else n - orders
    return np.where(n_rows >= _rows_needed(settings, orders), orders, -1)


def _rows_needed(settings: ARSettings, orders: Array) -> Array | int:
    return np.maximum(orders + settings.fit_intercept + 1, 2) if settings.method == "ols" else 2


def _parts(batch: RaggedBatch, max_orders: Array, method: str) -> Iterator[Array]:
    """The positions of series with like orders, few enough at a time to bound the memory."""
    n_runs = np.bincount(batch.run_series, minlength=len(batch))
    sizes = (max_orders + 1) * (2 * n_runs + (2 if method == "burg" else max_orders))
    # A series that overfills a part on its own gains nothing from the batch.
    bands = np.where((max_orders < 0) | (sizes > _PART_VALUES), -1, np.frexp(max_orders)[1])
    for band in np.unique(bands[bands >= 0]):
        which = np.flatnonzero(bands == band)
        filled = np.cumsum(sizes[which])
        n_parts = -(-filled[-1] // _PART_VALUES)
        part_of = (filled - 1) * n_parts // filled[-1]
        yield from np.split(which, np.flatnonzero(np.diff(part_of)) + 1)
