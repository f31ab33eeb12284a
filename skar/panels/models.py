"""The models of a panel, with one for each series: side by side in arrays, or in a list."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone

from skar.arima.batches import fit_in_blocks
from skar.arima.fitted import FittedARIMA
from skar.arrays import Array, side_by_side
from skar.base.fitted import FittedModel, forecast_each
from skar.base.subclasses import overrides
from skar.base.tasks import run_tasks
from skar.estimation.ar.fit_many import BlockEstimates
from skar.estimation.records import ARSettings, Estimates
from skar.filtering.combined import Joined
from skar.filtering.distributions import Distribution
from skar.filtering.many_series import ARModels, forecast_many
from skar.filtering.origins import Origins
from skar.inputs.containers.frames import frame_of_columns
from skar.inputs.containers.reading import size_fault
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles, Encoding
from skar.inputs.roles.recognition import SeriesColumn
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.panels.long_frames.rows import PanelRows
from skar.panels.long_frames.table import Table
from skar.panels.long_frames.training import training_rows
from skar.storage.state import stored_as

# Enough series for a batched likelihood to pay, and few enough for a progress bar to move.
_SERIES_PER_TASK = 256

NO_ROWS = KnownRows(
    y=np.empty(0),
    regressors=np.empty((0, 0)),
    series_in_x=None,
    clock=None,
    library=None,
    n_fitted=0,
)

# Takes a series index and the record of that series' model, and gives the record to keep.
Change = Callable[[int, FittedModel], FittedModel]


class PanelSettings(NamedTuple):
    """The checked parameters of a `PanelRegressor`."""

    estimator: Any  # an unfitted clone of the model of one series
    estimator_settings: Any  # its own checked parameters
    pooled: bool
    n_jobs: int | None = None
    verbose: int = 0

    @property
    def encoding(self) -> Encoding:
        """The regressors that the estimator wants to have made from categories and dates."""
        encoding: Encoding = self.estimator._encoding(self.estimator_settings)
        return encoding

    def read(self, table: Table) -> "TrainingRows":
        """The roles of the columns and the series, as the estimator wants them."""
        roles, rows = training_rows(table, self.estimator.observed, self.encoding, self.pooled)
        return TrainingRows(roles, rows)


class TrainingRows(NamedTuple):
    """What the models of a panel were fitted to, with any later rows."""

    roles: ColumnRoles
    rows: PanelRows

    def known(self, i: int) -> KnownRows:
        """Series i without labels, or no rows at all if the panel has no such series."""
        if 0 <= i < len(self.rows.ids):
            return self.rows.known(i, bool(self.roles.observed), None, None)
        return NO_ROWS

    def part(self, indices: Array) -> "TrainingRows":
        """These series alone, without the rows that were added after the fit."""
        return self._replace(rows=self.rows.training_part([self.rows.ids[i] for i in indices]))


@dataclass(frozen=True)
class PanelModels(ABC):
    """The models of a panel.

    `forecast` loops over the series, which serves any family. Subclasses take many at once.
    """

    failures: dict[int, str]  # why a series has no model, by series index
    # The warnings of each fit, by series index; -1 for all series.
    notes: dict[int, tuple[str, ...]]

    # Whether the models serve series that they were not fitted to.
    is_pooled: ClassVar = False

    @abstractmethod
    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedModel:
        """The model of series i, which holds the rows ``known``."""

    def forecast(self, origins: Origins, training: TrainingRows) -> Distribution:
        """The operation of a fitted model, for series that all have one."""

        def answer(own: Origins) -> Distribution:
            i = int(own.series.indices[0])
            return self.single(i, training, training.known(i)).forecast(own)

        return one_at_a_time(origins, answer)

    def stored_estimator(self, i: int) -> Any:
        """The estimator of series i, if a subclass was fitted to it by its own `fit`."""
        return None

    def take(self, indices: Array) -> Self:
        """The models of the series at these rising indices, which are numbered afresh."""
        new_index = {-1: -1} | {old: new for new, old in enumerate(indices.tolist())}
        failures = {new_index[i]: each for i, each in self.failures.items() if i in new_index}
        notes = {new_index[i]: each for i, each in self.notes.items() if i in new_index}
        return replace(self, failures=failures, notes=notes)

    def reduced_to(self, indices: Array, training: TrainingRows) -> Self:
        """`take`, for a panel that is about to forget the rows of its other series."""
        return self.take(indices)

    def revised(self, indices: Array, training: TrainingRows, settings: PanelSettings) -> Self:
        """The models after a revision of training rows in the series at these rising indices."""
        touched = set(indices.tolist())
        return self.with_each(lambda i, record: record.revised() if i in touched else record)

    def with_each(self, change: Change) -> Self:
        """The models after ``change`` to the record of each series, where they have one."""
        return self


@stored_as("batched_models")
@dataclass(frozen=True)
class BatchedModels(PanelModels):
    """Closed-form AR models of all series, side by side in arrays."""

    models: ARModels
    criterion: Array  # (orders from 0, series); it has no rows if the order was fixed
    method: str
    fit_intercept: bool

    @classmethod
    def fit(cls, settings: ARSettings, rows: PanelRows, n_jobs: int | None, verbose: int) -> Self:
        """Fit the series, a block at a time."""

        def block_of(which: Array) -> Array:
            return side_by_side(rows.y, rows.bounds[which], rows.bounds[which + 1])

        result = fit_in_blocks(settings, rows.lengths, block_of, n_jobs, verbose)
        return cls(
            failures=dict(sorted(result.failures.items())),
            notes=result.notes,
            models=result.models,
            criterion=result.criterion,
            method=settings.method,
            fit_intercept=settings.fit_intercept,
        )

    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedARIMA:
        criterion = self.criterion[:, i]
        estimates = Estimates(
            model=self.models.single(i, exact=False),
            exog_coef=np.empty(0),
            method=self.method,
            fit_intercept=self.fit_intercept,
            criterion=criterion[~np.isnan(criterion)] if len(criterion) else None,
            notes=self.notes.get(i, ()),
        )
        return FittedARIMA(estimates, training.roles, known)

    def forecast(self, origins: Origins, training: TrainingRows) -> Distribution:
        if origins.bootstrap:
            return super().forecast(origins, training)
        return forecast_many(self.models.select(origins.series.indices), origins)

    def take(self, indices: Array) -> Self:
        own = indices[indices < len(self.models.order)]  # the others came after the fit
        models = self.models.select(own)
        return replace(super().take(indices), models=models, criterion=self.criterion[:, own])


@stored_as("separate_models")
@dataclass(frozen=True)
class SeparateModels(PanelModels):
    """A fitted model of any family for each series, less its rows, which the panel holds.

    A series that failed has None. A subclass with a `fit` of its own is kept as it is.
    """

    records: list[Any]  # by series index

    @classmethod
    def fit(cls, settings: PanelSettings, training: TrainingRows) -> Self:
        """Fit the estimator to each series, as it would be fitted alone."""
        n_jobs = settings.n_jobs
        verbose = settings.verbose
        roles, rows = training
        failures = data_faults(rows)
        sound = [i for i in range(len(rows.ids)) if i not in failures]
        is_own_fit = overrides(settings.estimator, ["fit"])
        problems = []
        for i in sound:
            # Without a time zone, skar's own fits need no more of a clock than its step.
            clock: Clock | None = rows.clocks[rows.clock_of[i]]
            if is_own_fit or (clock is not None and clock.labels.zone is not None):
                clock = rows.own_clock(i) or (None if is_own_fit else clock)
            problems.append((roles, rows.known(i, bool(roles.observed), clock, None)))
        n_tasks = max(4 * (effective_n_jobs(n_jobs) - 1), 20 if verbose else 1)
        size = min(max(math.ceil(len(sound) / n_tasks), 1), _SERIES_PER_TASK)
        tasks = [(settings, problems[i : i + size]) for i in range(0, len(sound), size)]
        work = _fit_by_own_method if is_own_fit else _fit_records
        done = run_tasks(work, tasks, len(tasks), n_jobs, "Blocks of series" if verbose else None)

        records: list[Any] = [None] * len(rows.ids)
        notes = {}
        for i, result in zip(sound, chain.from_iterable(done), strict=True):
            if isinstance(result, str):
                failures[i] = result
                continue
            records[i] = result
            if not is_own_fit and result.notes:
                notes[i] = result.notes
        return cls(dict(sorted(failures.items())), notes, records)

    def single(self, i: int, training: TrainingRows, known: KnownRows) -> FittedModel:
        estimator = self.stored_estimator(i)
        record: FittedModel = self.records[i] if estimator is None else estimator._fitted
        return replace(record, roles=training.roles, known=known)

    def stored_estimator(self, i: int) -> Any:
        return self.records[i] if hasattr(self.records[i], "get_params") else None

    def take(self, indices: Array) -> Self:
        records = [self.records[i] for i in indices.tolist() if i < len(self.records)]
        return replace(super().take(indices), records=records)

    def with_each(self, change: Change) -> Self:
        records = list(self.records)
        for i, record in enumerate(records):
            if record is not None and self.stored_estimator(i) is None:
                records[i] = change(i, record)
        return replace(self, records=records)


def fit_models(settings: PanelSettings, training: TrainingRows) -> PanelModels:
    """A model for each series."""
    own = settings.estimator_settings
    if not settings.estimator._is_plain_autoregression(own) or training.roles.n_regressors:
        return SeparateModels.fit(settings, training)
    if own.method == "mle" or own.lags is not None or own.alpha:
        return SeparateModels.fit(settings, training)
    return BatchedModels.fit(own, training.rows, settings.n_jobs, settings.verbose)


def one_at_a_time(origins: Origins, answer: Callable[[Origins], Distribution]) -> Distribution:
    """Forecast each series with ``answer``. Any error is a fault of that series alone.

    A value that its model refuses, such as a zero under a logarithm, spoils only the later origins.
    """

    def guarded(own: Origins) -> Distribution:
        try:
            return answer(own)
        except Exception as error:
            raise ValueError(_reason(error)) from error

    def answer_part(own: Origins, positions: slice) -> Distribution:
        ((alone, _),) = own.part(positions).each_series()  # which lacks the later rows
        return guarded(alone)

    def fails(own: Origins, last: int) -> bool:
        try:
            answer_part(own, slice(0, last + 1))
        except ValueError:
            return True
        return False

    def as_far_as_it_goes(own: Origins) -> Distribution:
        try:
            return guarded(own)
        except ValueError:
            n = len(own.rows)
            n_sound = bisect_left(range(n - 1), True, key=partial(fails, own))
            if n_sound == 0:
                raise
        parts = [slice(0, n_sound), slice(n_sound, n)]
        return Joined((len(own.leads), n), [(at, partial(answer_part, own, at)) for at in parts])

    return forecast_each(origins, as_far_as_it_goes)


def _reason(error: Exception) -> str:
    """Why a series failed. A warning that the user has turned into an error stops the call."""
    if isinstance(error, Warning):
        raise error
    if isinstance(error, ValueError):
        return str(error)
    return f"{type(error).__name__}: {str(error).strip()}"


def data_faults(rows: PanelRows) -> dict[int, str]:
    """The series that no model can be fitted to, with the reasons."""
    starts = rows.bounds[:-1]
    faults: dict[int, str] = {}
    for j, column in enumerate([rows.y, *rows.regressors.T]):
        is_regressor = j > 0
        name = "A regressor" if is_regressor else "The series"
        all_missing = f"{name} is NaN throughout." if is_regressor else BlockEstimates.ALL_MISSING
        largest = np.fmax(np.fmax.reduceat(column, starts), -np.fmin.reduceat(column, starts))
        is_ordinary = (largest > 1e-50) & (largest < 1e50)
        for i in np.flatnonzero(~is_ordinary).tolist():
            if np.isnan(largest[i]):
                if not (is_regressor and rows.may_lack_regressors):
                    faults.setdefault(i, all_missing)
            elif fault := size_fault(
                column[starts[i] : rows.bounds[i + 1]], allow_tiny=is_regressor
            ):
                faults.setdefault(i, f"{name} {fault}")
    return faults


def series_frame(roles: ColumnRoles, y: Array, regressors: Array, labels: TimeIndex | None) -> Any:
    """The X of one series, as a user would pass it alone: without the ids, and with its times."""
    if not roles.n_values:
        return series_frame(ColumnRoles({0: SeriesColumn(0)}, (), ("y",)), y, regressors, labels)
    columns = dict(zip(roles.names or (), roles.decode(y, regressors), strict=True))
    if find_spec("pandas"):
        frame = frame_of_columns(columns, "pandas")
        if labels is None:
            return frame
        return frame.set_axis(replace(labels, library="pandas").native())
    frame = frame_of_columns(columns, "polars")
    if labels is None or labels.is_numeric:
        return frame
    times = replace(labels, library="polars", name=labels.name or "step").native()
    return frame.insert_column(0, times)


def _fit_records(
    settings: PanelSettings, problems: list[tuple[ColumnRoles, KnownRows]]
) -> list[Any]:
    """A record for each series, or the reason why it has none."""
    try:
        fitted = settings.estimator._fit_each(settings.estimator_settings, problems)
    except Exception as error:  # a wrapped regressor may raise anything
        reason = _reason(error)
        if len(problems) == 1:
            return [reason]
        return [_fit_records(settings, [problem])[0] for problem in problems]
    return [
        _reason(each) if isinstance(each, Exception) else replace(each, roles=None, known=None)
        for each in fitted
    ]


def _fit_by_own_method(
    settings: PanelSettings, problems: list[tuple[ColumnRoles, KnownRows]]
) -> list[Any]:
    """A fitted estimator for each series, or the reason why it has none."""
    results = []
    for roles, known in problems:
        labels = None if known.clock is None else known.clock.labels_before(len(known.y))
        X = series_frame(roles, known.y, known.regressors, labels)
        try:
            results.append(clone(settings.estimator).fit(X, known.y.copy()))
        except Exception as error:
            results.append(_reason(error))
    return results
