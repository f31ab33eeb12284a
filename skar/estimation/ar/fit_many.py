"""A separate AR model for each of many series, with the recursions vectorised across them."""

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.ar.fit import fit_autoregression, fit_working_series, solve_orders
from skar.estimation.ar.lost_lags import LOST_LAGS
from skar.estimation.differencing import choose_diff
from skar.estimation.estimates import Estimates
from skar.estimation.many.fit import RAGGED_METHODS, fit_ragged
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

    NaN is a hole, or padding at either end. With ``warns``, the notes are as complete as those of
    separate fits.
    """
    _check_is_plain(settings)
    result = BlockEstimates(values.shape[1])
    if settings.method != "mle" and settings.lags is None and not settings.alpha and values.size:
        if not np.isnan(values.sum(axis=0)).any():
            _fit_complete(settings, values, result, warns)
        elif settings.method in RAGGED_METHODS:
            for fitted in fit_ragged(settings, values, warns):
                result.store(fitted.columns, fitted.models, fitted.criterion)
                result.notes.update(dict.fromkeys(fitted.with_lost_lags.tolist(), (LOST_LAGS,)))
    # What is left needs a search, is due an error or a note, or is too ill-conditioned.
    for i in np.flatnonzero(np.isnan(result.models.sigma2)).tolist():
        if i not in result.failures:
            _fit_alone(settings, values, i, result)
    result.models.trim()
    return result


def fit_pooled(settings: ARSettings, values: Array) -> Estimates:
    """One model for all columns. They are joined by gaps that no lag can cross."""
    _check_is_plain(settings)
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


def _check_is_plain(settings: ARSettings) -> None:
    """`ARModels` has no place for a season or a transform, so its forecasts would lack them."""
    if settings.seasonal_diff or settings.box_cox is not None:
        raise ValueError(
            "A block of series cannot be fitted with seasonal_diff or box_cox. Fit an ARRegressor "
            "to each series."
        )


def _fit_complete(settings: ARSettings, values: Array, result: BlockEstimates, warns: bool) -> None:
    auto = isinstance(settings.diff, str)
    diffs = choose_diff(values) if auto else np.full(values.shape[1], settings.diff)
    for diff in np.unique(diffs).tolist():
        columns = np.flatnonzero(diffs == diff)
        part = values if len(columns) == len(diffs) else values[:, columns]
        series = WorkingSeries(part, diff, settings.fit_intercept)
        _fit_together(settings, series, columns, result, warns)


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
