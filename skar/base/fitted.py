"""What every fitted model can do, and how `predict` and `forecast` ask it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skar.arrays import Array, full_nan, has_nan, observed_span
from skar.filtering.combined import Joined
from skar.filtering.distributions import Distribution
from skar.filtering.error_terms import Positions
from skar.filtering.origins import Origins, Series
from skar.inputs.known_rows import KnownRows, scatter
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
from skar.storage.state import NOT_STORED

# The one operation of a fitted model, whether of one series or of a panel.
Operation = Callable[[Origins], Distribution]


@dataclass(frozen=True)
class FittedRegressor(ABC):
    """The estimates, how to read X, and the known rows. A family has to add `forecast` alone."""

    estimates: Any
    roles: ColumnRoles
    known: KnownRows
    max_history: int | None = None
    statistics: dict[str, Any] = field(default_factory=dict)  # filled on first use
    # A pooled model knows no rows. This gives y and the regressors of all that it was fitted to.
    pooled_rows: Callable[[], tuple[Array, Array]] | None = field(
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
        """What the user should be warned of."""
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
        forecast, series = self.dynamics(Series.single(y, regressors, self.known.n_dropped))
        first = int(has_nan(series.y).argmin()) + self.n_start_rows
        residuals = full_nan(*y.shape)
        if first < len(y):
            predictions = RowPredictions(forecast, series, np.arange(first, len(y)))
            residuals[first:] = series.y[first:] - predictions.mean
        return residuals

    def dynamics(self, series: Series) -> tuple[Operation, Series]:
        """The operation whose errors are the residuals, and ``series`` on its scale."""
        return self.forecast, series

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        """The earliest of these rows that bears on the rows after them. It only spares a copy."""
        return 0

    def start_of(self, history: KnownRows, X: Predictors | None = None) -> int:
        """The time step of the first row of a ``history=``, if the model depends on it.

        X holds the rows after the history, if there are any.
        """
        return 0

    def with_known_rows(self, known: KnownRows) -> Self:
        """The model with other known rows."""
        return replace(self, known=known)

    def rescaled(self, scale: float, regressor_scales: Array, spread: float) -> Self:
        """A pooled model as that of a series of this scale, with errors ``spread`` times wider."""
        raise ValueError("This pooled model cannot stand alone. Use the PanelRegressor itself.")

    def weight_of_pooled(self, pooled: "FittedRegressor") -> float:
        """The weight that ``pooled`` deserves beside this model, in a family that keeps both."""
        return 0.0

    def with_pooled(self, pooled: "FittedRegressor", weight: float | None) -> Self:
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
    """Predictions for some rows of ``series``, made each of ``horizons`` steps before the row.

    ``mean`` has those of the first horizon.
    """

    def __init__(
        self, forecast: Operation, series: Series, rows: Array, horizons: Sequence[int] = (1,)
    ) -> None:
        leads = np.array(horizons) - 1
        longest = int(leads[-1])
        if longest:
            owners = np.searchsorted(series.begins, rows, "right") - 1
            if (rows - longest < series.begins[owners]).any():
                series = series.padded(longest)
                rows = rows + longest * (owners + 1)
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
        """The standard deviations of their errors, for each horizon."""
        stds = self._by_row(np.sqrt(self._distribution.variance()))
        return np.where(np.isnan(self.means), np.nan, stds)

    def std(self) -> Array:
        """Those of the first horizon."""
        return np.asarray(self.stds()[0])

    def faults(self) -> dict[int, str]:
        """Why some of the rows have no prediction or no standard deviation, by position."""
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
    fitted: FittedRegressor, X: Predictors, history: KnownRows | None, horizon: int = 1
) -> tuple[Series, Array]:
    """The series that new rows make with their past, and the position of each of them in it."""
    require_dates(fitted.roles.calendar, X.labels)
    known = fitted.known if history is None else history
    if history is None:
        located = place(known, X)
        aligned = align(known, X, located)
        warn_of_dropped_past(known, located, len(aligned.past_y), fitted.n_lags)
        first_step = time_step_of(known, int(located.offsets[0]))
    else:
        located = place_after(history, X)
        aligned = align(history, X, located, trust_known=True)
        first_step = fitted.start_of(history, X) + len(history.y) + int(located.offsets[0])

    n_past = len(aligned.past_y)
    at_origin = slice(max(n_past + 1 - horizon, 0))
    start = fitted.first_relevant_row(aligned.past_y[at_origin], aligned.past_regressors[at_origin])
    y = np.concatenate([aligned.past_y[start:], aligned.y])
    regressors = np.concatenate([aligned.past_regressors[start:], aligned.regressors])
    regressors = _completed(fitted, known, regressors, int(located.offsets[0]) - n_past + start)
    series = Series.single(y, regressors, start=first_step - n_past + start)
    return series, np.arange(n_past - start, len(series.y))[aligned.rows]


def predict_new_rows(
    fitted: FittedRegressor, X: Predictors, history: KnownRows | None = None
) -> RowPredictions:
    """What `predict` returns: the operation, for one step from the origin of every row."""
    horizon = fitted.roles.horizon
    series, rows = place_rows(fitted, X, history, horizon)
    if 0 in X.lagged and fitted.needs_regressors:
        # The last rows ask for a forecast if they have regressors but no value of the series.
        unobserved = X.regressors[observed_span(_first_series(X.lagged[0])).stop :]
        fitted.warn_of_horizon(int((~np.isnan(unobserved).any(axis=1)).sum()))
    predictions = RowPredictions(fitted.forecast, series, rows, [horizon])
    if fitted.roles.categories:
        warn_of_missing_levels(fitted.roles, X.regressors[has_nan(predictions.mean)])
    return predictions


def _first_series(values: Array) -> Array:
    return values if values.ndim == 1 else values[:, 0]


def origin_at_end(fitted: FittedRegressor, history: KnownRows | None, future: Future) -> Origins:
    """What `forecast` asks: the steps of ``future``, after the known rows or after ``history``."""
    known = fitted.known if history is None else history
    y, past = known.series()
    start = known.n_dropped
    if history is not None:
        # A forecast may be worked out later, by when the caller's arrays may have changed.
        y = y.copy()
        past = past.copy()
        start = fitted.start_of(history)
    series = Series.single(y, _completed(fitted, known, past, -len(y)), start)
    regressors = future.regressors.copy()
    if future.offsets[-1] >= len(regressors):
        regressors = scatter(regressors, future.offsets)
    regressors = _completed(fitted, known, regressors, 0)
    return Origins.after(series, np.array([len(y)]), future.offsets, regressors)


def _completed(fitted: FittedRegressor, known: KnownRows, regressors: Array, offset: int) -> Array:
    """Consecutive rows from ``offset`` after the known ones, with their calendar and statics."""
    roles = fitted.roles
    if not (roles.calendar or roles.static):
        return regressors
    offsets = offset + np.arange(len(regressors))
    given = known.regressors
    if known is not fitted.known and len(fitted.known.y):  # a history may lack the static columns
        given = np.vstack([fitted.known.regressors, given])
    return roles.completed(regressors, known.clock, offsets, given)


def forecast_each(origins: Origins, answer: Operation) -> Joined:
    """The answers for several series, from a function that takes one series at a time."""
    parts = ((positions, partial(answer, own)) for own, positions in origins.each_series())
    return Joined((len(origins.leads), len(origins.rows)), parts)


# For each group: which series belong to it, and what answers their origins. That also gets the
# positions of those series.
Groups = Sequence[tuple[Array, Callable[[Origins, Array], Distribution]]]


def forecast_groups(origins: Origins, groups: Groups) -> Joined:
    """The answers for groups of series. A series that belongs to no group gets NaN."""
    parts: list[tuple[Positions, Callable[[], Distribution]]] = []
    for is_member, answer in groups:
        which = np.flatnonzero(is_member)
        if len(which) == origins.n_series:
            parts.append((slice(None), partial(answer, origins, which)))
        elif len(which):
            own, positions = origins.take(which)
            parts.append((positions, partial(answer, own, which)))
    return Joined((len(origins.leads), len(origins.rows)), parts)
