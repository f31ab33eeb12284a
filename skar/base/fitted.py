"""What every fitted model can do, and how `predict` and `forecast` ask it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arrays import Array, full_nan, has_nan, observed_span, ranges
from skar.exceptions import collected_warnings
from skar.filtering.combined import Joined
from skar.filtering.dependence import N_ERRORS, standardised_errors
from skar.filtering.distributions import Distribution
from skar.filtering.error_terms import Positions
from skar.filtering.origins import Origins, Series
from skar.inputs.known_rows import KnownRows
from skar.inputs.leaks.checks import lags_of_regressors, warn_of_horizon
from skar.inputs.placement import (
    Future,
    align,
    place,
    place_after,
    time_step_of,
    warn_of_dropped_past,
    warn_of_missing_levels,
)
from skar.inputs.roles.calendar import require_dates
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.roles.vector import VectorRoles
from skar.inputs.time.clock import Located
from skar.storage.state import NOT_STORED

# The one operation of a fitted model, whether of one series or of a panel.
Operation = Callable[[Origins], Distribution]

# Only one in 25 normal errors is below this share of its standard error.
_TINY_ERROR = 0.05


class PoolUnits(NamedTuple):
    """How one series was changed for its pool, and how its errors compare with the pool's."""

    offset: float  # what was taken from the series
    scale: float  # what the rest was divided by
    regressor_scales: Array  # (regressors,) what each regressor was divided by
    first_step: int  # the pool's time step at the series' first training row
    error_factor: float  # how many times as large its errors are


@dataclass(frozen=True)
class FittedModel(ABC):
    """A fitted model of any family. A subclass has to define `forecast` alone."""

    estimates: Any  # the family's own record of its parameters
    roles: ColumnRoles  # what each column of X is
    known: KnownRows  # the rows given to `fit` and `update`
    max_history: int | None = None  # how many of the last known rows to keep; None keeps all
    # By name: results that are computed on first use.
    statistics: dict[str, Any] = field(default_factory=dict)
    # A pooled model knows no rows, so this gives y, the regressors and the time steps of all its
    # series, end to end.
    pooled_rows: Callable[[], tuple[Array, Array, Array]] | None = field(
        default=None, kw_only=True, metadata=NOT_STORED
    )

    @abstractmethod
    def forecast(self, origins: Origins) -> Distribution:
        """The distribution of the wanted steps after each origin, in y's units.

        The origins lie in one series, which begins at row 0. Only a pooled model gets several. A
        step gets NaN if it lacks a regressor that the model cannot do without.
        """

    @property
    def needs_regressors(self) -> bool:
        """Whether predictions depend on any regressor."""
        return bool(self.roles.n_regressors)

    @property
    def columns(self) -> list[Any] | None:
        """The names of the series, if it predicts several at once."""
        return list(self.roles.series_names) if isinstance(self.roles, VectorRoles) else None

    @property
    def n_lags(self) -> int:
        """How many earlier rows a prediction uses, if that is known."""
        return 0

    @property
    def notes(self) -> tuple[str, ...]:
        """The problems of the fit that the user should be warned of."""
        return ()

    @property
    def sigma2(self) -> float:
        """The variance of the one-step errors that the model itself expects, if it has one."""
        return np.nan

    @property
    def n_start_rows(self) -> int:
        """How many rows, from the first observation on, lack their lags and so have no residual."""
        return max(self.n_lags, 1)

    @property
    def residuals(self) -> Array:
        """The one-step error at each known time step. It is NaN at holes and in the start rows."""
        y, regressors = self.known.series()
        regressors = _completed(self, self.known, regressors, -len(y))
        forecast, series = self.residual_operation(
            Series.single(y, regressors, self.known.n_dropped)
        )
        first = int(has_nan(series.y).argmin()) + self.n_start_rows
        residuals = full_nan(*y.shape)
        if first < len(y):
            predictions = RowPredictions(forecast, series, np.arange(first, len(y)))
            residuals[first:] = series.y[first:] - predictions.mean
        return residuals

    def residual_operation(self, series: Series) -> tuple[Operation, Series]:
        """The operation whose errors are the residuals, and ``series`` on its scale."""
        return self.forecast, series

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        """The earliest of these rows that bears on later predictions.

        0 is always right. A later row only spares the copying of a long past.
        """
        return 0

    def start_of(self, history: KnownRows, X: Predictors | None = None) -> int:
        """The time step of the first row of ``history``, for a model with seasonal phases.

        X holds the rows after the history, if there are any.
        """
        return 0

    def with_known_rows(self, known: KnownRows, n_same: int) -> Self:
        """The model after an `update`, which has left its first ``n_same`` rows as they were."""
        # Once training rows have been dropped, their statistics cannot be found again.
        is_stale = n_same < known.n_fitted and not known.n_dropped
        return replace(self.revised() if is_stale else self, known=known).updated()

    def revised(self) -> Self:
        """The model without what it has worked out from its training rows, which have changed."""
        return replace(self, statistics={})

    def updated(self) -> Self:
        """The model as it goes on after an `update`, which may end an older release's method."""
        return self

    @property
    def is_outdated(self) -> bool:
        """Whether an older release fitted the model in a way that no longer serves."""
        return False

    def error_sizes(self, one_step: Distribution) -> Array:
        """For each origin of a forecast, the size that the model expects its next error to have."""
        if np.isnan(self.sigma2):
            return np.asarray(np.sqrt(one_step.variance()[0]))
        return np.full(one_step.mean.shape[1], np.sqrt(self.sigma2))

    def bounded(
        self, forecast: Distribution, origins: Origins, training: Callable[[], tuple[Array, Array]]
    ) -> Distribution:
        """A pool's forecast in y's units, held to the values that each series can take.

        ``training`` gives the values that show those, end to end, and how many each series has.
        """
        return forecast

    def rescaled(self, units: PoolUnits) -> Self:
        """Turn a pooled model into the model of one series, in that series' units."""
        raise ValueError("This pooled model cannot stand alone. Use the PanelRegressor itself.")

    def weight_of_pooled(self, pooled: "FittedModel") -> float:
        """The weight that ``pooled`` deserves beside this model, in a family that keeps both."""
        return 0.0

    def with_pooled(self, pooled: "FittedModel", weight: float | None) -> Self:
        """The model averaged with ``pooled``. A panel that was stored without weights has None."""
        return self

    def describe_input(self) -> str:
        """How the columns and the labels of X were read, in words."""
        clock = self.known.clock
        step = "one row" if clock is None else clock.describe()
        return f"{self.roles.describe()}. The time step is {step}."

    def warn_of_horizon(self, horizon: int) -> None:
        """Warn if a regressor is made from values of y that are unknown so many steps ahead."""
        if horizon > 1 and self.needs_regressors:
            warn_of_horizon(self._lags_of_regressors(), self.roles.regressor_names, horizon)

    def _lags_of_regressors(self) -> dict[int, int]:
        if "lags_of_regressors" not in self.statistics:
            y, regressors = self.known.series()
            self.statistics["lags_of_regressors"] = lags_of_regressors(regressors, y)
        found: dict[int, int] = self.statistics["lags_of_regressors"]
        return found


class RowPredictions:
    """Predictions for some ``rows`` of a series, each made ``horizons`` steps before its row.

    ``means`` has the shape (horizons, rows), and ``mean`` is its first row.
    """

    def __init__(
        self, forecast: Operation, series: Series, rows: Array, horizons: Sequence[int] = (1,)
    ) -> None:
        leads = np.array(horizons) - 1
        longest = int(leads[-1])
        if longest:
            series_indices = np.searchsorted(series.first_rows, rows, "right") - 1
            if (rows - longest < series.first_rows[series_indices]).any():
                series = series.padded(longest)
                rows = rows + longest * (series_indices + 1)
        wanted = rows - leads[:, None]
        self._picks: Any = slice(None)  # of each lead and row in the answer
        if len(leads) > 1 or (rows[1:] < rows[:-1]).any():
            wanted, which = np.unique(wanted, return_inverse=True)
            self._picks = (np.arange(len(leads))[:, None], which.reshape(len(leads), -1))
        origins = Origins.within(series, wanted.ravel(), leads)
        if len(leads) > 1:  # the last origins have steps beyond the last row, which nobody reads
            origins = origins.with_spare_rows(longest)
        self._distribution = forecast(origins)
        self.means = self._by_row(self._distribution.mean)
        self.mean = self.means[0]

    def stds(self) -> Array:
        """The (horizons, rows) standard deviations of the predictions' errors."""
        stds = self._by_row(np.sqrt(self._distribution.variance()))
        return np.where(np.isnan(self.means), np.nan, stds)

    def std(self) -> Array:
        """The standard deviations of the errors at the first horizon."""
        return np.asarray(self.stds()[0])

    def faults(self) -> dict[int, str]:
        """Why a row has no prediction or no standard deviation, by its position in ``rows``."""
        faults = self._distribution.faults
        if not faults:
            return {}
        n_leads, n_origins = self._distribution.mean.shape[:2]
        origin_of = np.tile(np.arange(n_origins), (n_leads, 1))[self._picks][0]
        rows = np.flatnonzero(np.isin(origin_of, list(faults)))
        return {int(row): faults[origin_of[row]] for row in rows}

    def _by_row(self, values: Array) -> Array:
        return np.array(values[self._picks])


def place_rows(
    fitted: FittedModel,
    X: Predictors,
    history: KnownRows | None = None,
    located: Located | None = None,
    n_before: int | None = None,
) -> tuple[Series, Array]:
    """Join the new rows X to their past, for a prediction, a forecast or a fold.

    They lie where ``located`` says, or else where their labels and their values do. If origins lie
    no more than ``n_before`` rows before them, the rows that do not bear on those are left out. It
    returns the joined series, and the row of that series at which each new row lies.
    """
    known = fitted.known if history is None else history
    is_placed = located is not None
    if located is None:
        require_dates(fitted.roles.calendar, X.labels)
        located = place(known, X) if history is None else place_after(history, X)
    aligned = align(known, X, located, trust_known=history is not None)
    if history is not None:
        first_step = fitted.start_of(history, X) + len(history.y) + int(located.offsets[0])
    else:
        first_step = time_step_of(known, int(located.offsets[0]))
        if not is_placed:
            warn_of_dropped_past(known, located, len(aligned.past_y), fitted.n_lags)

    n_past = len(aligned.past_y)
    start = 0
    if n_before is not None:
        past = slice(max(n_past - n_before, 0))
        start = fitted.first_relevant_row(aligned.past_y[past], aligned.past_regressors[past])
    y = np.concatenate([aligned.past_y[start:], aligned.y])
    regressors = np.concatenate([aligned.past_regressors[start:], aligned.regressors])
    regressors = _completed(fitted, known, regressors, int(located.offsets[0]) - n_past + start)
    series = Series.single(y, regressors, start=first_step - n_past + start)
    return series, np.arange(n_past - start, len(series.y))[aligned.rows]


def predict_new_rows(
    fitted: FittedModel, X: Predictors, history: KnownRows | None = None
) -> RowPredictions:
    """The result of `predict`: a forecast of one step from the origin at each row of X."""
    horizon = fitted.roles.horizon
    series, rows = place_rows(fitted, X, history, n_before=horizon - 1)
    if 0 in X.lagged and fitted.needs_regressors:
        # The last rows ask for a forecast if they have regressors but no value of the series.
        first_series = X.lagged[0].reshape(len(X.regressors), -1)[:, 0]
        unobserved = X.regressors[observed_span(first_series).stop :]
        fitted.warn_of_horizon(int((~np.isnan(unobserved).any(axis=1)).sum()))
    predictions = RowPredictions(fitted.forecast, series, rows, [horizon])
    if fitted.roles.categories:
        warn_of_missing_levels(fitted.roles, X.regressors[has_nan(predictions.mean)])
    return predictions


def origin_at_end(
    fitted: FittedModel, history: KnownRows | None, future: Future, n_kept: int = 0
) -> Origins:
    """The origin of `forecast`: after the known rows, or after ``history`` if it is given.

    Its series has the rows that bear on the forecast, and on those from ``n_kept`` rows earlier.
    """
    offsets = future.offsets
    X = Predictors({}, future.regressors, None)
    series, rows = place_rows(fitted, X, history, Located(offsets), int(offsets[0]) + n_kept)
    return Origins.within(series, rows[:1] - offsets[0], offsets)


def _completed(fitted: FittedModel, known: KnownRows, regressors: Array, offset: int) -> Array:
    """``regressors`` with the calendar and the static columns filled in where they are NaN.

    Their rows are consecutive, and the first has the offset ``offset`` from the end of ``known``.
    """
    roles = fitted.roles
    if not (roles.calendar or roles.static):
        return regressors
    offsets = offset + np.arange(len(regressors))
    given = known.regressors
    if known is not fitted.known and len(fitted.known.y):  # a history may lack the static columns
        given = np.vstack([fitted.known.regressors, given])
    return roles.completed(regressors, known.clock, offsets, given)


def past_errors(
    forecast: Distribution, operation: Operation, series: Series, stops: Array
) -> Array:
    """The last one-step errors of separate series, as `Dependent` takes them.

    ``forecast`` is that of ``operation`` from the ``stops``, which are the ends of the series.
    """
    lengths = stops - series.first_rows
    # The first rows lack their lags, so their errors are of another kind.
    counts = np.clip(lengths - np.maximum(lengths // 5, 1), 0, N_ERRORS)
    rows = ranges(stops - counts, counts)
    errors = full_nan(counts.max(), len(stops))
    if len(rows) == 0:
        return standardised_errors(errors)
    at = (ranges(len(errors) - counts, counts), np.repeat(np.arange(len(stops)), counts))
    with collected_warnings():  # the forecast itself has given them
        predicted = operation(Origins.within(series, rows, np.arange(1))).mean[0]
    errors[at] = series.y[rows] - predicted
    if forecast.is_simulated:
        # An estimator that has learnt its rows by heart leaves only their changes to go by.
        is_tiny = errors**2 < _TINY_ERROR**2 * forecast.variance()[0]
        is_learnt = is_tiny.sum(axis=0) > np.isfinite(errors).sum(axis=0) / 4
        errors[at] = np.where(is_learnt[at[1]], series.y[rows] - series.y[rows - 1], errors[at])
    return standardised_errors(errors)


def forecast_each(origins: Origins, answer: Operation) -> Joined:
    """Forecast several series with ``answer``, which takes the origins of one at a time."""
    parts = ((positions, partial(answer, own)) for own, positions in origins.each_series())
    return Joined((len(origins.leads), len(origins.rows)), parts)


# For each group: a mask of its series, and a function that forecasts them. The function gets the
# group's origins, and the indices of its series among all the series.
Groups = Sequence[tuple[Array, Callable[[Origins, Array], Distribution]]]


def forecast_groups(origins: Origins, groups: Groups) -> Joined:
    """Forecast each group of series in its own way. A series of no group gets NaN."""
    parts: list[tuple[Positions, Callable[[], Distribution]]] = []
    for is_member, answer in groups:
        which = np.flatnonzero(is_member)
        if len(which) == origins.n_series:
            parts.append((slice(None), partial(answer, origins, which)))
        elif len(which):
            own, positions = origins.take(which)
            parts.append((positions, partial(answer, own, which)))
    return Joined((len(origins.leads), len(origins.rows)), parts)
