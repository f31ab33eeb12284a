"""Fit the one model of a pooled panel, from sums that its parts work out wherever they lie."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, run_lengths
from skar.estimation.ar.fit import fit_autoregression, fit_summary
from skar.estimation.ar.fit_many import fit_columns
from skar.estimation.criteria import default_nlags
from skar.estimation.records import ARSettings, Estimates, with_period
from skar.estimation.streaming import (
    Moments,
    RunningSummary,
    SummarisedWindows,
    moments_of,
    pooled_moments,
)
from skar.estimators.ar import ARRegressor
from skar.estimators.auto import AutoForecaster
from skar.estimators.lag_regressor import LagRegressor
from skar.exceptions import warn_of_input
from skar.inputs.panel.rows import PanelRows
from skar.panels.faults import data_faults, sound_series
from skar.panels.models import PanelModels, Trained
from skar.panels.pooled import PooledAR, PooledAverage, PooledLags
from skar.panels.scales import Gauge, count_sizes, sizes_of
from skar.panels.separate import SeparateModels
from skar.panels.stretches import Stretches
from skar.process.polynomials import differenced
from skar.results.fitted_lags import LagEstimates

# Applies a function to the rows of each part of a panel, and returns the results.
Gather = Callable[[Callable[[PanelRows], Any]], list[Any]]

# The most lags that the member of an average may have.
_DEEPEST = 200
_FLAT_NOTE = (
    "The series moves far less, for its level, than the others do. It would distort the pooled "
    "model, so it is left out, and its forecast is its last value. Fit it with pooled=False."
)


class Census(NamedTuple):
    """What has to be known of all series before any is summarised. Parts add up."""

    lengths: Array  # how many series have each number of values, up to _DEEPEST + 1
    depths: Array  # how many rows end a run of each length, likewise
    longest: int
    votes: Array  # for each number of differences
    levels: Moments  # of the scaled series

    def joined(self, other: "Census") -> "Census":
        """That of two parts."""
        return Census(
            lengths=self.lengths + other.lengths,
            depths=self.depths + other.depths,
            longest=max(self.longest, other.longest),
            votes=self.votes + other.votes,
            levels=pooled_moments(self.levels, other.levels),
        )


class Pool(NamedTuple):
    """The one model."""

    estimates: Estimates | LagEstimates
    gauge: Gauge

    def models(
        self, estimator: Any, trained: Trained, n_jobs: int | None, verbose: int
    ) -> PanelModels:
        """The models of a panel, or of a part of one."""
        failures = data_faults(trained.rows)
        scales = self.gauge.training_scales(trained.rows)
        notes = {-1: self.estimates.notes} if self.estimates.notes else {}
        shared = (failures, notes, self.gauge, scales)
        _warn_of_mixed_steps(trained.rows)
        if not isinstance(estimator, AutoForecaster):
            left_out = sound_series(trained.rows, failures)
            left_out = left_out.take(np.isnan(scales[left_out.numbers]))
            moving = left_out.numbers[sizes_of(left_out, 1).change > 0]
            notes.update(dict.fromkeys(moving.tolist(), (_FLAT_NOTE,)))
        if isinstance(self.estimates, LagEstimates):
            return PooledLags(*shared, self.estimates, {})
        pooled = PooledAR(*shared, self.estimates)
        if not isinstance(estimator, AutoForecaster):
            return pooled
        own = SeparateModels.fit(estimator, trained, n_jobs, verbose)
        if len(own.failures) == len(own.records) > 20:  # as under a setting that suits none
            return own
        return PooledAverage(failures, own.notes | notes, own, pooled)


def check_poolable(estimator: Any) -> None:
    """Refuse what one model for all series cannot do."""
    if not isinstance(estimator, ARRegressor | LagRegressor | AutoForecaster):
        raise ValueError(
            f"pooled=True takes an ARRegressor, a LagRegressor or an AutoForecaster; got "
            f"{type(estimator).__name__}. Use one of those, or pooled=False."
        )
    if isinstance(estimator, ARRegressor):
        settings = estimator._settings()
        for is_refused, setting, remedy in (
            (settings.method == "mle", "method='mle'", "Use 'ols' or 'burg'"),
            (settings.box_cox is not None, "box_cox", "Transform the column beforehand"),
            (settings.seasonal_diff == "auto", "seasonal_diff='auto'", "Set it to 0 or 1"),
        ):
            if is_refused:
                raise ValueError(
                    f"A pooled model cannot have {setting}. {remedy}, or use pooled=False."
                )


def fit_pool(estimator: Any, gather: Gather, n_regressors: int, rows: PanelRows | None) -> Pool:
    """``rows`` is the whole panel, where that is in memory."""
    period, diff = getattr(estimator, "period", "auto"), getattr(estimator, "diff", 0)
    if isinstance(period, str):
        period = gather(_period)[0]
    gauge = Gauge.of(period, np.sum(gather(partial(count_sizes, period)), axis=0), n_regressors)
    gauge = gauge if rows is None else gauge.with_units_of(rows)
    census = reduce(Census.joined, gather(partial(_census, gauge, isinstance(diff, str))))
    if census.longest < 2:
        raise ValueError(
            "No series has values that vary, so there is nothing to pool. Supply some."
        )
    diff = int(census.votes.argmax()) if isinstance(diff, str) else int(diff)
    estimates: Estimates | LagEstimates
    if isinstance(estimator, LagRegressor):
        terms = replace(estimator._settings(), diff=diff)
        data = _joined(gauge, _in_memory(rows, "a LagRegressor"), terms.depth)
        estimates = LagEstimates.fit(estimator._regressor(), terms, *data)
        if census.depths[terms.depth + 1 :].sum() > 1000:  # however many short series lose
            estimates = replace(estimates, notes=())
    elif isinstance(estimator, AutoForecaster):
        settings = ARSettings(_member_order(census, period), "ols", fit_intercept=False)
        estimates = _fit_ar(settings, gauge, census, gather, rows)
    else:
        settings = with_period(estimator._settings(), period if period > 1 else None)
        if n_regressors and estimator.method == "auto":
            settings = settings._replace(method="ols")
        estimates = _fit_ar(settings._replace(diff=diff), gauge, census, gather, rows)
    return Pool(estimates, gauge)


def _fit_ar(
    settings: ARSettings, gauge: Gauge, census: Census, gather: Gather, rows: PanelRows | None
) -> Estimates:
    """The series are differenced first, so that no estimate bridges the gap between two."""
    diff, seasonal_lag = int(settings.diff), int(settings.period) if settings.seasonal_diff else 0
    order, n_regressors = settings.largest_order, len(gauge.in_units)
    order = min(default_nlags(census.longest), census.longest // 3) if order is None else order
    prepare = partial(_differences, gauge, diff, seasonal_lag, max([order, *(settings.lags or ())]))
    plain = settings._replace(diff=0, seasonal_diff=0)
    if n_regressors and settings.method != "ols":
        raise ValueError(
            "A pooled model with regressors is fitted by least squares. Set method='ols'."
        )
    if (
        n_regressors
        or settings.lags is not None
        or settings.alpha
        or settings.method == "yule-walker"
    ):
        data = prepare(_in_memory(rows, "regressors, lags, alpha or method='yule-walker'"))
        deepest = int(np.count_nonzero(np.cumsum(census.depths[::-1]) >= census.levels[0] / 4)) - 2
        highest = (
            min(order, max(deepest, 0)) if settings.largest_order is None else settings.max_order
        )
        estimates = fit_autoregression(plain._replace(max_order=highest), *data)
    else:
        origin = 0.0 if diff or seasonal_lag else census.levels[1]
        summary = reduce(RunningSummary.joined, gather(partial(_summary, prepare, order, origin)))
        estimates = fit_summary(plain, SummarisedWindows(summary, settings.fit_intercept))
    n, mean, squares = census.levels
    model = replace(
        estimates.model, diff=diff, period=seasonal_lag or 1, seasonal_diff=int(seasonal_lag > 0)
    )
    if (diff or seasonal_lag) and not n_regressors:
        model = replace(model, marginal_mean=mean, marginal_variance=squares / n)
    return replace(estimates, model=model)


def _member_order(census: Census, period: int) -> int:
    """As many lags as all but the shortest twentieth allow, with ten rows for each coefficient."""
    shares = np.cumsum(census.lengths) / census.lengths.sum()
    order = min(int(np.searchsorted(shares, 0.05)) - 1, max(4 * period, 50), _DEEPEST)
    while order > 1 and census.depths[order + 1 :].sum() < 10 * order:
        order -= 1
    return max(order, 1) if census.depths[2:].sum() >= 2 else 0


def _period(rows: PanelRows) -> int:
    clock = rows.clocks[0]  # closed-up rows would shift its season
    return (clock.is_even and clock.seasonal_period) or 1


def _warn_of_mixed_steps(rows: PanelRows) -> None:
    steps = sorted({rows.clocks[c].describe().split(",")[0] for c in np.unique(rows.clock_of)})
    if len(steps) > 1:
        warn_of_input(
            "steps",
            f"The series have different time steps, {steps[:4]}, and one model is fitted to them "
            "all. Pool the series of each step apart. If a sparse series does have the step of "
            "the others, give its absent rows a value or NaN.",
        )


def _census(gauge: Gauge, votes_on_diff: bool, rows: PanelRows) -> Census:
    scales, votes = gauge.training_scales(rows), np.zeros(3, np.int64)
    sound = Stretches.after(rows).take(np.flatnonzero(~np.isnan(scales)))
    for which in sound.blocks() if votes_on_diff else ():
        models = fit_columns(ARSettings(0, "burg", diff="auto"), sound.take(which).pasts()).models
        votes += np.bincount(models.diff[models.order >= 0], minlength=3)
    y = gauge.joined(rows, scales, 1)[0]
    is_known = ~np.isnan(y)
    counts = np.add.reduceat(~np.isnan(rows.y), rows.bounds[:-1], dtype=np.int64)[sound.numbers]
    return Census(
        lengths=np.bincount(np.minimum(counts, _DEEPEST + 1), minlength=_DEEPEST + 2),
        depths=np.bincount(np.minimum(run_lengths(is_known), _DEEPEST + 1), minlength=_DEEPEST + 2),
        longest=int(counts.max(initial=1)),
        votes=votes,
        levels=moments_of(y[is_known]),
    )


def _joined(gauge: Gauge, rows: PanelRows, gap: int) -> tuple[Array, Array]:
    return gauge.joined(rows, gauge.training_scales(rows), gap)


def _differences(
    gauge: Gauge, diff: int, seasonal_lag: int, order: int, rows: PanelRows
) -> tuple[Array, Array]:
    y, regressors = _joined(gauge, rows, order + 1 + diff + seasonal_lag)
    return differenced(y, diff, seasonal_lag), differenced(regressors, diff, seasonal_lag)


def _summary(
    prepare: Callable[[PanelRows], tuple[Array, Array]], order: int, origin: float, rows: PanelRows
) -> RunningSummary:
    return RunningSummary.of(prepare(rows)[0], order, 0, origin)


def _in_memory(rows: PanelRows | None, what: str) -> PanelRows:
    if rows is None:
        raise ValueError(
            f"Pooling with {what} needs all rows in one place. Call .compute() on the frame, or on "
            "a sample of its series, or use pooled=False."
        )
    return rows
