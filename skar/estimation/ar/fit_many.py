"""A separate AR model for each of many series, with the recursions vectorised across them."""

from collections.abc import Iterator

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.ar.fit import fit_autoregression, fit_working_series, solve_orders
from skar.estimation.differencing import choose_diff
from skar.estimation.estimates import Estimates
from skar.estimation.order_limits import default_nlags
from skar.estimation.settings import ARSettings
from skar.estimation.working_series import WorkingSeries
from skar.filtering.many_series import ARModels

# Values per block: enough series to hide Python's overhead, few enough to stay near the cache.
BLOCK_VALUES = 1 << 19


class BlockEstimates:
    """The models of a block of series, and what went wrong, by column."""

    ALL_MISSING = "The series has no observed value: all are NaN."

    def __init__(self, n_series: int) -> None:
        self.models = ARModels.unfitted(n_series)
        self.criterion = full_nan(0, n_series)
        self.failures: dict[int, str] = {}
        self.notes: dict[int, tuple[str, ...]] = {}

    @classmethod
    def joined(cls, parts: list["BlockEstimates"]) -> "BlockEstimates":
        """The blocks side by side."""
        whole, start = cls(sum(len(part.models.order) for part in parts)), 0
        for part in parts:
            columns = np.arange(start, start + len(part.models.order))
            whole.store(columns, part.models, part.criterion)
            whole.failures.update({start + i: reason for i, reason in part.failures.items()})
            whole.notes.update({start + i: notes for i, notes in part.notes.items()})
            start += len(columns)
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

    With ``warns``, the notes are as complete as those of separate fits.
    """
    result = BlockEstimates(values.shape[1])
    if settings.method != "mle" and settings.lags is None and not settings.alpha:
        for columns, block in _complete_blocks(values):
            auto = isinstance(settings.diff, str)
            diffs = choose_diff(block) if auto else np.full(len(columns), settings.diff)
            for diff in np.unique(diffs).tolist():
                part = block if (diffs == diff).all() else block[:, diffs == diff]
                series = WorkingSeries(part, diff, settings.fit_intercept)
                _fit_together(settings, series, columns[diffs == diff], result, warns)
    # What is left has holes, needs a search, or is too ill-conditioned for the shortcuts.
    for i in np.flatnonzero(np.isnan(result.models.sigma2)).tolist():
        if i not in result.failures:
            _fit_alone(settings, values, i, result)
    result.models.trim()
    return result


def fit_pooled(settings: ARSettings, values: Array) -> Estimates:
    """One model for all columns. They are joined by gaps that no lag can cross."""
    diff = settings.diff
    if isinstance(diff, str):
        votes = fit_columns(ARSettings(0, "burg", diff="auto"), values).models
        diff = int(np.bincount(votes.diff[votes.order >= 0], minlength=1).argmax())
    asked = settings.largest_order
    gap = min(len(values), default_nlags(values.size) if asked is None else asked) + 1
    joined = np.vstack([values, full_nan(gap, values.shape[1])]).T.ravel()
    return fit_working_series(
        settings, WorkingSeries(joined, diff, settings.fit_intercept, pooled=True)
    )


def _complete_blocks(values: Array) -> Iterator[tuple[Array, Array]]:
    """Columns without inner holes, grouped by length and without their padding."""
    n = len(values)
    if not np.isnan(values.sum(axis=0)).any():
        yield np.arange(values.shape[1]), values
        return
    present = ~np.isnan(values)
    first, counts = present.argmax(axis=0), present.sum(axis=0)
    is_whole = counts == n - present[::-1].argmax(axis=0) - first
    for length in np.unique(counts[is_whole]):
        columns = np.flatnonzero(is_whole & (counts == length))
        if len(columns) > 1:
            yield columns, values[first[columns] + np.arange(length)[:, None], columns]


def _fit_together(
    settings: ARSettings, series: WorkingSeries, columns: Array, result: BlockEstimates, warns: bool
) -> None:
    try:
        solution, orders, criterion = solve_orders(settings, series)
    except ValueError as error:
        result.failures.update(dict.fromkeys(columns.tolist(), str(error)))
        return
    marginal_mean, marginal_variance = series.marginal_moments()
    models = ARModels(
        coef=solution.coef,
        order=orders,
        diff=np.full(len(columns), series.diff),
        sigma2=solution.sigma2,
        centre=series.centre,
        constant=solution.constant,
        marginal_mean=marginal_mean,
        marginal_variance=marginal_variance,
    )
    if settings.method == "ols":
        # A series that ends in a spike is left to be fitted alone, which warns if it explodes.
        last = ((series.values[-3:] - series.centre) ** 2).sum(axis=0)
        is_spike = (last > series.n * series.variance / 3) & (np.abs(solution.coef).sum(axis=0) > 1)
        models.sigma2 = np.where(is_spike & warns, np.nan, models.sigma2)
    result.store(columns, models, criterion)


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
