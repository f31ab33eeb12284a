"""A separate AR model for each of many series, with the recursions vectorised across them.

Each series gets the differences, the order and the estimates that its own fit would give it.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.ar.burg import ragged_burg
from skar.estimation.ar.fit import fit_autoregression
from skar.estimation.ar.notes import LOST_LAGS, has_default_range, is_cut_short, lost_lags_matter
from skar.estimation.ar.ols import ragged_ols
from skar.estimation.ar.order_family import OrderFamily, Solution
from skar.estimation.ar.yule_walker import ragged_yule_walker
from skar.estimation.criteria import (
    criterion_values,
    largest_orders_to_fit,
    usual_max_orders,
)
from skar.estimation.differencing import choose_diffs
from skar.estimation.likelihood.gaussian import blocks
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.working_series import RaggedBatch
from skar.filtering.many_series import ARModels

# Each takes the batch, the largest order of each series, and whether orders will be compared.
RAGGED_METHODS: dict[str, Callable[[RaggedBatch, Array, bool], OrderFamily]] = {
    "yule-walker": ragged_yule_walker,
    "burg": ragged_burg,
    "ols": ragged_ols,
}

# Values per block: enough series to hide Python's overhead, few enough to stay near the cache.
BLOCK_VALUES = 1 << 19
# The work arrays of the series that are solved together hold about this many values each.
_GROUP_VALUES = 1 << 19


class BlockEstimates:
    """The models of a block of series, and what went wrong.

    ``criterion`` has the shape (orders from 0, series). ``failures`` and ``notes`` go by column.
    """

    ALL_MISSING = "The series has no observed value: all are NaN."

    def __init__(self, n_series: int) -> None:
        self.models = ARModels.unfitted(n_series)
        self.criterion = full_nan(0, n_series)
        self.failures: dict[int, str] = {}
        self.notes: dict[int, tuple[str, ...]] = {}

    @classmethod
    def gathered(
        cls, columns: Sequence[Array], parts: Sequence["BlockEstimates"]
    ) -> "BlockEstimates":
        """The estimates of all series, from parts and the ``columns`` at which each belongs."""
        whole = cls(sum(map(len, columns)))
        for own, part in zip(columns, parts, strict=True):
            whole.store(own, part.models, part.criterion)
            whole.failures.update({int(own[i]): reason for i, reason in part.failures.items()})
            whole.notes.update({int(own[i]): notes for i, notes in part.notes.items()})
        return whole

    def store(self, columns: Array, models: ARModels, criterion: Array | None) -> None:
        """Put ``models`` at ``columns``."""
        self.models.assign(columns, models)
        if criterion is not None:
            if len(criterion) > len(self.criterion):
                extra = full_nan(len(criterion) - len(self.criterion), self.criterion.shape[1])
                self.criterion = np.vstack([self.criterion, extra])
            self.criterion[:, columns] = np.nan
            self.criterion[: len(criterion), columns] = criterion

    def store_one(self, columns: Array, estimates: Estimates) -> None:
        """Give one model to all of ``columns``."""
        criterion = None if estimates.criterion is None else estimates.criterion[:, None]
        self.store(columns, ARModels.of(estimates.model), criterion)


def fit_columns(settings: ARSettings, values: Array, *, warns: bool = False) -> BlockEstimates:
    """Fit each column of ``values``. One that cannot be fitted is recorded in ``failures``.

    NaN is a hole, or padding at either end. With ``warns``, the notes are as complete as those of
    separate fits.
    """
    _check_is_plain(settings)
    result = BlockEstimates(values.shape[1])
    has_batched_form = settings.lags is None and not settings.alpha
    if settings.method in RAGGED_METHODS and has_batched_form and values.size:
        with np.errstate(all="ignore"):
            _fit_ragged(settings, np.ascontiguousarray(values.T), result, warns)
    # What is left has no batched form, is due an error or a note, or is too ill-conditioned.
    for i in np.flatnonzero(np.isnan(result.models.sigma2)).tolist():
        _fit_alone(settings, values, i, result)
    result.models.trim()
    return result


def _check_is_plain(settings: ARSettings) -> None:
    """Refuse a season or a transform, which `ARModels` has no place for."""
    if settings.seasonal_diff or settings.box_cox is not None:
        raise ValueError(
            "A block of series cannot be fitted with seasonal_diff or box_cox. Fit an ARRegressor "
            "to each series."
        )


def _fit_ragged(settings: ARSettings, rows: Array, result: BlockEstimates, warns: bool) -> None:
    """Fit the (series, time) ``rows`` together, except any that would fail or lose digits.

    A series whose own fit would give a note is left out too.
    """
    all_levels = RaggedBatch.of(rows)
    if isinstance(settings.diff, str):
        diffs = choose_diffs(rows, all_levels)
    else:
        diffs = np.full(len(rows), settings.diff)

    for diff in np.unique(diffs[diffs >= 0]).tolist():
        columns = np.flatnonzero(diffs == diff)
        batch = levels = all_levels.select(columns)
        if diff or not settings.fit_intercept:
            batch = RaggedBatch.of(rows[columns], diff, settings.fit_intercept)
        max_orders = largest_orders_to_fit(batch, settings)
        max_orders[~(batch.varies(levels) & levels.varies(levels))] = -1

        for group in _groups_of_like_order(batch, max_orders, settings.method):
            solution, orders, criterion = _solve_group(
                settings, batch.select(group), max_orders[group]
            )
            models = ARModels(
                coef=solution.coef,
                order=orders,
                diff=np.full(len(group), diff),
                sigma2=solution.sigma2,
                centre=batch.centre[group],
                constant=solution.constant,
                marginal_mean=levels.centre[group],
                marginal_variance=levels.variance[group],
            )
            is_solved = ~np.isnan(solution.sigma2)
            if criterion is not None:
                highest = max_orders[group[is_solved]].max(initial=-1)
                criterion = criterion[: highest + 1, is_solved]
            solved_models = models.select(np.flatnonzero(is_solved))
            result.store(columns[group[is_solved]], solved_models, criterion)

        if warns and has_default_range(settings):
            usual = usual_max_orders(batch.n_observed)
            is_solved = result.models.order[columns] >= 0
            suspects = np.flatnonzero(is_solved & batch.is_broken & is_cut_short(max_orders, usual))
            for block in blocks(len(suspects), 4 * rows.shape[1]):
                some = suspects[block]
                matters = lost_lags_matter(
                    rows=np.diff(rows[columns[some]], diff),
                    coef=result.models.coef[:, columns[some]],
                    tried=max_orders[some],
                    usual=usual[some],
                )
                for column in columns[some[matters]].tolist():
                    result.notes[column] = (LOST_LAGS,)


def _groups_of_like_order(batch: RaggedBatch, max_orders: Array, method: str) -> Iterator[Array]:
    """The positions of series with like orders, few enough at a time to bound the memory."""
    # Every method holds both ends of each run. All but Burg also hold a Gram matrix.
    gram_columns = 2 if method == "burg" else max_orders
    sizes = (max_orders + 1) * (2 * batch.n_runs + gram_columns)
    # Orders are alike if they have as many binary digits.
    _, bands = np.frexp(max_orders)
    # A series that overfills a group on its own gains nothing from the batch.
    is_batched = (max_orders >= 0) & (sizes <= _GROUP_VALUES)
    for band in np.unique(bands[is_batched]):
        which = np.flatnonzero(is_batched & (bands == band))
        filled = np.cumsum(sizes[which])
        n_groups = math.ceil(filled[-1] / _GROUP_VALUES)
        group_of = (filled - 1) * n_groups // filled[-1]
        yield from np.split(which, np.flatnonzero(np.diff(group_of)) + 1)


def _solve_group(
    settings: ARSettings, batch: RaggedBatch, max_orders: Array
) -> tuple[Solution, Array, Array | None]:
    """The model of each series, its order, and the criterion that chose it."""
    family = RAGGED_METHODS[settings.method](batch, max_orders, isinstance(settings.order, str))
    if not isinstance(settings.order, str):
        return family.solve(max_orders), max_orders, None
    log_variance, n_rows = family.compare()
    candidates = np.arange(len(log_variance))[:, None]
    n_coef = candidates + settings.fit_intercept
    criterion = criterion_values(settings.order, log_variance, n_coef, n_rows)
    is_candidate = candidates <= max_orders
    orders = np.where(is_candidate, criterion, np.inf).argmin(axis=0)
    return family.solve(orders), orders, np.where(is_candidate, criterion, np.nan)


def _fit_alone(settings: ARSettings, values: Array, i: int, result: BlockEstimates) -> None:
    series = np.ascontiguousarray(values[:, i])
    if np.isnan(series).all():
        result.failures[i] = BlockEstimates.ALL_MISSING
        return
    try:
        estimates = fit_autoregression(settings, series, np.empty((len(series), 0)))
    except ValueError as error:
        result.failures[i] = str(error)
        return
    result.store_one(np.array([i]), estimates)
    if estimates.notes:
        result.notes[i] = estimates.notes
