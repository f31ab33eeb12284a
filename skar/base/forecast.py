"""The result of `forecast`, with the labels of its steps."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from skar.arguments import MAX_SIMULATED, Seed, checked_probabilities, generator, whole_number
from skar.arrays import Array, full_nan
from skar.base.groups import Grouping
from skar.exceptions import warn
from skar.filtering.dependence import sums_by_group
from skar.filtering.distributions import (
    FEWEST_PATHS,
    Distribution,
    Spread,
    interval_probabilities,
)
from skar.inputs.containers.frames import make_frame
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import Future
from skar.plots.axes import plot_times
from skar.plots.forecast import MOST_PANELS, ForecastDisplay, listed_series, plot_each
from skar.storage.state import Stored, stored_as

FAN_LEVELS = (0.5, 0.8)
_OF_THE_INTERVAL = ("se", "lower", "upper")
# Beyond this many steps, the paths that totals may need count towards the limit on values.
STEPS_FOR_TOTALS = 10_000
_MOST_ROWS_SHOWN = 200


class LabelsBySeries(Protocol):
    """The ids and the times of a forecast in which each series has steps of its own."""

    @property
    def id_names(self) -> list[Any]:
        """The names of the columns of the ids."""

    def of_groups(self, grouping: Grouping, ids: list[Any], steps: int) -> "LabelsBySeries":
        """The labels of the totals over series. Those of one group must have the same steps."""

    def index(self, steps: int) -> Array:
        """The (steps, series) labels."""

    def of_series(self, i: int, steps: int, n_recent: int) -> tuple[Any, Any]:
        """The labels of up to ``n_recent`` last rows of series i, and the labels of its steps."""

    def long_frame(self, ids: list[Any], statistics: dict[str, Array]) -> Any:
        """The (steps, series) statistics as a frame with a row for each series and step."""


@stored_as("forecast_context")
@dataclass(frozen=True)
class ForecastContext:
    """What a `Forecast` keeps beside its public fields, for plots, frames and quantiles."""

    history: Array  # the last known values, of shape (rows,) or (rows, series)
    history_index: Any  # their labels, in the user's library; None for a panel
    library: str | None  # "pandas", "polars" or the like, if the training data were a frame
    # By level: the (2, steps) bounds at the `FAN_LEVELS`, in a forecast that is not normal and was
    # stored without its distribution.
    inner_bounds: dict[float, Array] = field(default_factory=dict)
    panel: LabelsBySeries | None = None  # the labels of a panel, whose series each have their own
    distribution: Distribution | None = None  # None in formats 1 and 2
    # In a panel, series i has history[bounds[i]:bounds[i + 1]]. Older forecasts lack this, and have
    # a column of history for each series.
    history_bounds: Array | None = None
    name: str | None = None  # the name of the series, if there is only one

    def history_of(self, i: int | None) -> Array:
        """The last values of series i, or of the only one."""
        if i is None:
            return self.history
        if self.history_bounds is None:
            return self.history[:, i]
        return self.history[self.history_bounds[i] : self.history_bounds[i + 1]]

    def of_groups(self, grouping: Grouping, ids: list[Any], steps: int) -> "ForecastContext":
        """The labels and the history of the totals over series."""
        if self.panel is None:
            return replace(self, history=sums_by_group(self.history, grouping.groups))
        history, bounds = grouping.summed_ends(self.history, np.asarray(self.history_bounds))
        panel = self.panel.of_groups(grouping, ids, steps)
        return replace(self, history=history, history_bounds=bounds, panel=panel)


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Stored):
    """Forecasts with their uncertainty, as an estimator's ``forecast`` returns them.

    It is a distribution over all its steps, from which `quantile`, `sample`, `cumsum` and `sum`
    work out more. Whatever takes a simulation, such as the intervals of a `LagRegressor`, is put
    off until it is first used.

    Attributes
    ----------
    mean : ndarray of shape (steps,) or (steps, n_series)
        The forecast at each step, in y's units. With ``box_cox`` it is the median.
    se : ndarray of shape (steps,) or (steps, n_series)
        The standard error of each forecast, which is the typical size of its error in y's units.
    lower : ndarray of shape (steps,) or (steps, n_series)
        The lower bound of each prediction interval.
    upper : ndarray of shape (steps,) or (steps, n_series)
        The upper bound of each prediction interval. With ``box_cox`` the bounds are not symmetric
        about ``mean``.
    index : array-like of shape (steps,), or (steps, n_series) for a panel
        The future dates, periods, durations or numbers that continue the training index. Where
        there is none to continue, it holds the row numbers, from n after n known rows.
    level : float or None
        The probability with which each interval should hold the true value. With None there is no
        interval, so ``se``, ``lower`` and ``upper`` are NaN, and the table leaves them out.
    columns : list of length n_series, or None
        The names of the series, or None if there is only one. The ids of a panel with several id
        columns are tuples.

    Examples
    --------
    >>> from skar import ARRegressor
    >>> forecast = ARRegressor(0).fit([1, 2, 3, 6]).forecast(2)
    >>> forecast.mean, forecast.index
    (array([3., 3.]), array([4, 5]))
    """

    mean: Array
    se: Array
    lower: Array
    upper: Array
    index: Any
    level: float | None
    _context: ForecastContext
    columns: list[Any] | None = None

    def __post_init__(self) -> None:
        # An interval that is given as None is left to `__getattr__`.
        for name in _OF_THE_INTERVAL:
            if vars(self)[name] is None:
                del vars(self)[name]

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name not in (*_OF_THE_INTERVAL, "index") or "_context" not in vars(self):
                raise AttributeError(f"'Forecast' object has no attribute {name!r}")
            if name == "index":
                vars(self)[name] = self._context.panel.index(len(self))
            else:
                self._find_interval()
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        if "se" not in vars(self):
            self._find_interval()
        state = super().__getstate__()
        if self._context.panel is not None:
            # It may hold a library's own objects, and follows from the panel's labels.
            state.pop("index", None)
        return state

    def __len__(self) -> int:
        return len(self.mean)

    def quantile(self, q: ArrayLike) -> Array:
        """Return the values that each step falls below with the probabilities ``q``.

        Parameters
        ----------
        q : float or array-like of shape (n_quantiles,)
            One probability or several, each strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (steps,) or (steps, n_series)
            The quantile at each step. Several probabilities add a last axis.

        Examples
        --------
        >>> from skar import ARRegressor
        >>> ARRegressor(0).fit([1, 3, 1, 3]).forecast(1).quantile([0.1, 0.5, 0.9]).round(2)
        array([[0.72, 2.  , 3.28]])
        """
        probabilities = checked_probabilities("q", q)
        self._refuse_size(len(probabilities), "quantiles")
        if self._context.distribution is None:
            quantiles = np.array([self._stored_quantile(each) for each in probabilities])
        else:
            quantiles = self._spread(probabilities).quantiles
        return np.moveaxis(quantiles, 0, -1) if np.ndim(q) else np.asarray(quantiles[0])

    def sample(self, n_paths: int, random_state: Seed = None) -> Array:
        """Draw possible futures, in which the steps depend on each other as the model says.

        Parameters
        ----------
        n_paths : int
            The number of futures to draw.
        random_state : int, Generator or RandomState, optional
            The seed or source of the random numbers. Pass an integer for a repeatable result.

        Returns
        -------
        ndarray of shape (steps, n_paths) or (steps, n_series, n_paths)
            The futures, in y's units. Separately modelled series go together as their last
            errors did.

        Examples
        --------
        >>> from skar import ARRegressor, datasets
        >>> forecast = ARRegressor(2).fit(datasets.load_sunspots().data).forecast(11)
        >>> paths = forecast.sample(1000, random_state=0)
        >>> paths.shape, bool(0.3 < (paths.max(axis=0) > 100).mean() < 0.7)
        ((11, 1000), True)
        """
        n_paths = whole_number("n_paths", n_paths, low=1)
        self._refuse_size(n_paths, "paths")
        rng = generator(random_state)
        distribution = self._distribution("paths")
        paths = self._of_steps(distribution.sample(n_paths, rng), axis=1)
        self._warn_of_faults()
        paths[np.isnan(self.mean)] = np.nan
        return paths

    def cumsum(self) -> "Forecast":
        """Return the forecast of the running totals, whose last row is the total of all steps.

        Its intervals allow for the dependence between the steps. With ``box_cox``, its ``mean``
        is the median of the total, which is more than the sum of the medians.

        Returns
        -------
        Forecast
            The totals up to each step, with the same index and level.

        Examples
        --------
        >>> from skar import ARRegressor
        >>> totals = ARRegressor(0).fit([1, 3, 1, 3]).forecast(4).cumsum()
        >>> totals.mean, totals.se.round(2)
        (array([2., 4., 6., 8.]), array([1.  , 1.41, 1.73, 2.  ]))
        """
        distribution = self._distribution("totals")
        if not distribution.is_normal:
            self._refuse_size(FEWEST_PATHS if len(self) > STEPS_FOR_TOTALS else 1, "paths")
        totals = distribution.cumsum()
        self._warn_of_faults()
        mean = self._of_steps(totals.mean, axis=1).copy()
        mean[np.logical_or.accumulate(np.isnan(self.mean), axis=0)] = np.nan
        # The history is of single steps, so it does not belong beside the totals.
        context = replace(
            self._context,
            history=self._context.history[:0],
            history_index=None if self._context.panel else self._context.history_index[:0],
            distribution=totals,
            name=f"Running total of {self._context.name or 'the series'}",
        )
        return forecast_of(mean, self.index, self.level, context, self.columns)

    def sum(self, by: Any = None) -> "Forecast":
        """Return the forecast of the total over the series, or of the total of each group of them.

        Its intervals allow for series that rise and fall together, as their last errors did. With
        ``box_cox``, its ``mean`` is the median of the total. For totals over steps, use `cumsum`.

        Parameters
        ----------
        by : name, list of names or mapping, optional
            The id column of a panel whose values are the groups, or several such columns. It can
            also be a dict or a pandas Series from the id or the name of each series to its group.
            By default all series are added up. Those of one total must end at the same time.

        Returns
        -------
        Forecast
            It has one series for each group, or the shape (steps,) without ``by``.

        Examples
        --------
        >>> import numpy as np
        >>> from skar import MultiSeriesARRegressor
        >>> rising_together = np.array([[1, 2], [3, 6], [3, 6], [1, 2]] * 5)
        >>> forecast = MultiSeriesARRegressor(0).fit(rising_together).forecast(1)
        >>> forecast.se, forecast.sum().mean, forecast.sum().se.round(2)
        (array([[1., 2.]]), array([6.]), array([3.]))
        """
        if self.columns is None:
            raise ValueError(
                "sum adds up series, and this forecast has only one. For the total over its steps, "
                "use cumsum."
            )
        panel = self._context.panel
        grouping = Grouping.read(by, self.columns, panel.id_names if panel else [])
        totals = self._distribution("totals").summed(grouping.groups)
        context = self._context.of_groups(grouping, self.columns, len(self))
        context = replace(context, distribution=totals)
        is_lost = np.isnan(sums_by_group(self.mean, grouping.groups))
        mean = np.where(is_lost, np.nan, totals.mean.reshape(is_lost.shape))
        if is_lost.any():
            lost = [self.columns[i] for i in np.flatnonzero(np.isnan(self.mean).any(axis=0))]
            warn(
                f"{len(lost)} series lack a forecast, such as {lost[:5]}, so their totals are NaN. "
                "Leave them out, as with series=, or give them a group of their own with by=.",
                UserWarning,
            )
        if by is not None:
            index = context.panel.index(len(self)) if context.panel else self.index
            return forecast_of(mean, index, self.level, context, grouping.names)
        history = context.history_of(0)
        before, index = context.history_index, self.index
        if context.panel is not None:
            before, index = context.panel.of_series(0, len(self), len(history))
        name = "Total" if context.name is None else context.name
        context = ForecastContext(history, before, context.library, distribution=totals, name=name)
        return forecast_of(mean[:, 0], index, self.level, context, None)

    def to_frame(self, *, quantiles: ArrayLike | None = None) -> Any:
        """Return the forecasts as a table with the columns mean, se, lower and upper.

        Parameters
        ----------
        quantiles : float or array-like of shape (n_quantiles,), optional
            Probabilities whose quantiles are added as further columns, with names such as "q0.9".

        Returns
        -------
        DataFrame
            It is a polars frame, with the index as its first column, if the training data were
            polars, and otherwise a pandas frame. It has a row per step, and the four columns for
            each series. That of a panel is long: it has a row for each series and step, with the id
            and the time as in the training frame. If one of those has the name of a statistic, the
            statistic gets a trailing underscore.
        """
        statistics = {name: getattr(self, name) for name in statistics_at(self.level)}
        if quantiles is not None:
            statistics |= self._quantile_columns(checked_probabilities("quantiles", quantiles))
        if self._context.panel is not None:
            return self._long_frame(statistics)
        values = np.column_stack(list(statistics.values()))
        names: list[Any] = list(statistics)
        if self.columns is not None:
            names = [(name, column) for name in names for column in self.columns]
        return make_frame(values, names, self.index, self._context.library)

    def plot(self, ax: Any = None, *, series: Any = None) -> Any:
        """Draw the forecast and its intervals after the recent history.

        Parameters
        ----------
        ax : matplotlib Axes, or a list of them, optional
            The axes to draw on, or one for each of a list of series. By default a new figure is
            made. Axes that already show the series, as from pandas' ``series.plot()``, are widened
            to fit.
        series : name, position or a list of them, optional
            The series to draw, if the forecast has many. By default all are drawn, if they are no
            more than 12. A tuple is one id of several columns.

        Returns
        -------
        ForecastDisplay, or a list of them
            The object that holds the figure and the plotted numbers, or one for each listed series.
            Such a list has the ``figure_`` too, and their ``axes_``.
        """
        if self.columns is None:
            return self._display(None).plot(ax)
        is_all = series is None and len(self.columns) <= MOST_PANELS
        listed = self.columns if is_all else listed_series(series)
        if listed is None:
            return self._display(self._find(series)).plot(ax)
        return plot_each([self._display(self._find(each)) for each in listed], ax)

    def _quantile_columns(self, probabilities: Array) -> dict[str, Array]:
        columns = np.moveaxis(self.quantile(probabilities), -1, 0)
        return dict(zip(map(quantile_name, probabilities), columns, strict=True))

    def _long_frame(self, values: dict[str, Array]) -> Any:
        assert self._context.panel is not None
        return self._context.panel.long_frame(self.columns or [], values)

    def _find(self, series: Any) -> int:
        columns = self.columns or []
        if self._context.panel is not None and series not in columns:
            raise ValueError(f"series must be an id, such as {columns[0]!r}; got {series!r}.")
        return find_series(columns, series)

    def _display(self, i: int | None) -> ForecastDisplay:
        """The fan chart of series i, or of the only series."""
        pick = ... if i is None else (..., i)
        context = self._context
        intervals = {} if self.level is None else {self.level: (self.lower[pick], self.upper[pick])}
        inner_levels = [level for level in FAN_LEVELS if level < (self.level or 0)]
        if inner_levels:
            bounds = np.moveaxis(self.quantile(interval_probabilities(inner_levels)), -1, 0)
            for level, lower, upper in zip(inner_levels, bounds[::2], bounds[1::2], strict=True):
                intervals[level] = (lower[pick], upper[pick])
        history = context.history_of(i)
        before = context.history_index
        index = self.index
        if context.panel is not None and i is not None:
            before, index = context.panel.of_series(i, len(self), len(history))
        return ForecastDisplay(
            plot_times(index),
            self.mean[pick],
            intervals,
            history_index=plot_times(before),
            history=history[len(history) - len(before) :],
            name=context.name if i is None or self.columns is None else self.columns[i],
        )

    def _distribution(self, wanted: str) -> Distribution:
        if self._context.distribution is None:
            raise ValueError(
                f"This forecast was stored by an earlier release, without the dependence between "
                f"its steps, so it has no {wanted}. Call forecast on its model again."
            )
        return self._context.distribution

    def _find_interval(self) -> None:
        if self.level is None:
            se, lower, upper = full_nan(3, *self.mean.shape)
        else:
            se, (lower, upper) = self._spread(interval_probabilities([self.level]))
        vars(self).update(se=se, lower=lower, upper=upper)

    def _spread(self, probabilities: Array) -> Spread:
        """The standard errors and the quantiles. They are NaN if their simulation fails."""
        distribution = self._distribution("spread")
        try:
            se, quantiles = distribution.spread(probabilities)
        except ValueError as error:
            if not distribution.is_simulated:
                raise
            warn(f"The forecast has no intervals, and gets NaN for them. {error}", UserWarning)
            se = full_nan(*distribution.mean.shape)
            quantiles = full_nan(len(probabilities), *se.shape)
        self._warn_of_faults()
        se = self._of_steps(se, axis=1)
        quantiles = self._of_steps(quantiles, axis=2)
        is_missing = np.isnan(self.mean)
        if is_missing.any():
            se[is_missing] = quantiles[:, is_missing] = np.nan
        return Spread(se, quantiles)

    def _of_steps(self, values: Array, axis: int) -> Array:
        """``values`` in the shape of ``mean``, apart from further axes. Origins are on ``axis``."""
        n_axes = self._distribution("steps").mean.ndim
        before = values.shape[: axis - 1]
        return values.reshape(*before, *self.mean.shape, *values.shape[axis - 1 + n_axes :])

    def _warn_of_faults(self) -> None:
        """Warn of the series of a panel that have a point forecast, but no intervals."""
        distribution = self._distribution("faults")
        if self.columns is None or not distribution.is_simulated:
            return
        failed = [i for i in sorted(distribution.faults) if not np.isnan(self.mean[:, i]).all()]
        if failed:
            warn(
                f"{len(failed)} series have no intervals, and get NaN for them. The first is "
                f"{self.columns[failed[0]]!r}: {distribution.faults[failed[0]]}",
                UserWarning,
            )

    def _stored_quantile(self, probability: float) -> Array:
        """A quantile of a forecast without a distribution: a stored bound, or a normal one."""
        assert self.level is not None
        stored = self._context.inner_bounds | {self.level: np.array([self.lower, self.upper])}
        for level, bounds in stored.items():
            if math.isclose(abs(2 * probability - 1), level):
                return np.asarray(bounds[int(probability > 0.5)])
        normal = normal_bounds(self.mean, self.se, self.level)
        if not np.allclose(normal, stored[self.level], rtol=1e-9, atol=0, equal_nan=True):
            known = sorted(interval_probabilities(list(stored)).round(12).tolist())
            raise ValueError(
                f"This forecast was stored by an earlier release, with only the quantiles at "
                f"{known}. For others, call forecast on its model again."
            )
        return np.asarray(self.mean + ndtri(probability) * self.se)

    def _refuse_size(self, n: int, what: str) -> None:
        refuse_size(n, what, self.mean.size)

    def __repr__(self) -> str:
        steps = "1 step" if len(self) == 1 else f"{len(self)} steps"
        interval = "" if self.level is None else f", {100 * self.level:g}% interval"
        title = f"Forecast of {steps}{interval}"
        names = statistics_at(self.level)
        if self.columns is not None:
            means = np.array2string(self.mean, precision=5, threshold=60)
            return f"{title}, {len(self.columns)} series. Means:\n{means}"
        rows = [*range(len(self))] if len(self) <= 24 else [*range(5), *range(-5, 0)]
        labels = [str(self.index[i]).removesuffix(" 00:00:00") for i in rows]
        width = max(map(len, labels))
        lines = []
        for label, i in zip(labels, rows, strict=True):
            cells = [f" {getattr(self, name)[i]:11.6g}" for name in names]
            lines.append(label.ljust(width) + "".join(cells))
        if len(rows) < len(self):
            lines.insert(5, "...")
        header = " " * width + "".join(f" {name:>11}" for name in names)
        return "\n".join([title, header, *lines])


def statistics_at(level: float | None) -> tuple[str, ...]:
    """The columns of a forecast's table."""
    return ("mean",) if level is None else ("mean", *_OF_THE_INTERVAL)


def refuse_size(n: int, what: str, n_forecasts: int) -> None:
    """Raise if n values for each forecast are too many to hold."""
    if n * n_forecasts > MAX_SIMULATED:
        raise ValueError(
            f"{n:,} {what} of {n_forecasts:,} forecasts are above the limit of "
            f"{MAX_SIMULATED:,} values. Ask for fewer, or forecast fewer steps or series."
        )


def normal_bounds(mean: Array, se: Array, level: float) -> tuple[Array, Array]:
    """The central interval of a normal distribution."""
    half_width = ndtri(0.5 + level / 2) * se
    return mean - half_width, mean + half_width


def make_forecast(
    distribution: Distribution,
    level: float | None,
    known: KnownRows,
    future: Future,
    columns: list[Any] | None = None,
) -> Forecast:
    """The forecast from a single origin, after the ``known`` rows."""
    mean = distribution.mean[:, 0].copy()
    index, history_index = _labels_around_end(known, future)
    context = ForecastContext(
        history=known.y[len(known.y) - len(history_index) :].copy(),
        history_index=history_index,
        library=known.library,
        distribution=distribution,
        name=known.name,
    )
    forecast = forecast_of(mean, index, level, context, columns)
    if distribution.faults:
        raise ValueError(distribution.faults[0])
    return forecast


def forecast_of(
    mean: Array,
    index: Any,
    level: float | None,
    context: ForecastContext,
    columns: list[Any] | None,
) -> Forecast:
    """Build a `Forecast`. Its interval is computed now, unless that takes a simulation."""
    pending: Any = None
    forecast = Forecast(mean, pending, pending, pending, index, level, context, columns)
    if context.distribution is not None and not context.distribution.is_simulated:
        forecast._find_interval()
    return forecast


def quantile_name(probability: float) -> str:
    """The name of a quantile's column, such as "q0.9"."""
    return f"q{probability:.12g}"


def _labels_around_end(known: KnownRows, future: Future) -> tuple[Any, Any]:
    """The labels of the steps, and of the recent rows before them.

    They are the clock's next labels, or else the future rows' own, or else row numbers.
    """
    steps = len(future.offsets)
    n_recent = min(len(known.y), n_shown(steps))
    clock = known.clock
    if clock is not None:
        before = clock.labels_before(n_recent)
        after = clock.labels_after(steps) if future.offsets[-1] == steps - 1 else None
        own = future.labels
        if own is not None and (after is None or not np.array_equal(after.values, own.values)):
            after = clock.labels.with_values(own.values)
        if before is not None and after is not None:
            return after.native(), before.native()
    return known.n_rows + future.offsets, np.arange(known.n_rows - n_recent, known.n_rows)


def n_shown(steps: int) -> int:
    """How many known rows a plot shows before so many steps."""
    return min(max(4 * steps, 30), _MOST_ROWS_SHOWN)


def find_series(columns: list[Any], series: Any) -> int:
    """The position of a series, given by name or by position."""
    if series in columns:
        return columns.index(series)
    if isinstance(series, int | np.integer) and -len(columns) <= series < len(columns):
        return int(series) % len(columns)
    raise ValueError(
        f"series must be the name or position of one of the {len(columns)} series, such as "
        f"{columns[0]!r}; got {series!r}."
    )
