"""What `evaluate` returns: the forecasts of each fold as scores, as a table and as plots."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skar.arguments import one_of, whole_number
from skar.arrays import Array
from skar.base.groups import Grouping
from skar.exceptions import counted
from skar.inputs.containers.frames import installed_library
from skar.inputs.time.index import TimeIndex
from skar.model_selection.losses import LOSSES, NEED_QUANTILES, Block, scores_from
from skar.panels.long_frames.layout import Layout, free_name
from skar.plots.axes import plot_times
from skar.plots.evaluation import BacktestDisplay, StepErrorDisplay
from skar.plots.forecast import listed_series, plot_each
from skar.storage.state import Stored, stored_as

_GROUPINGS = ("step", "origin", "series")
_OWN_COLUMNS = ["model", "origin", "step", "time", "y", "mean", "lower", "upper", *LOSSES]


@stored_as("fold_forecasts")
class FoldForecasts(NamedTuple):
    """What one model forecast in one fold."""

    blocks: list[Block]
    times: TimeIndex  # the labels that the forecasts refer to
    time_shifts: Array  # (series,) the label of row t of series i is times[t + time_shifts[i]]
    ids: list[Any] | None  # the id of each series; None if there is only one
    regressor_names: tuple[str, ...]  # those that were taken as known in advance

    def labels(self, block: Block, steps: Array | int) -> Array:
        """The time so many ``steps`` after each origin. Step 0 is the last known row."""
        positions = block.rows + self.time_shifts[block.series_indices] + steps - 1
        return np.asarray(self.times.values.take(positions, mode="clip"))


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Stored):
    """The forecasts of `evaluate` beside the true values. It prints as its scores.

    Attributes
    ----------
    steps : int
        The number of time steps in each forecast.
    level : float or None
        The level of the prediction intervals, or None if there are none.

    Examples
    --------
    >>> from skar import NaiveForecaster, evaluate
    >>> evaluate(NaiveForecaster(), [1, 2, 4, 7], steps=2, cv=0.5, level=None).to_frame()
                 model  origin  step  time    y  mean  lower  upper
    0  NaiveForecaster       1     1     2  4.0   2.0    NaN    NaN
    1  NaiveForecaster       1     2     3  7.0   2.0    NaN    NaN
    """

    steps: int
    level: float | None
    _folds: dict[Any, list[FoldForecasts]]
    _layout: Layout | None
    _library: str | None
    _n_gap_steps: int = 0  # the most that a splitter left between training and test rows
    _n_dropped: int = 0  # how many rows some model could forecast, and another could not

    def scores(self, by: Any = None) -> Any:
        """Return the scores of each model. Lower is better in all but the coverage.

        ``mase`` and ``rmsse`` divide each error by that of the seasonal naive forecast in the
        training rows of its own fold and series, with the period of the dates, or else 1.
        ``coverage`` is the share of values inside their interval. ``interval_score`` adds a penalty
        for each miss to the interval's width. ``pinball`` is the mean loss of the quantiles. A row
        without a value or a forecast is left out.

        Parameters
        ----------
        by : {"step", "origin", "series"}, name or list of them, optional
            What to give a row for, within each model. A name is that of an id column of a panel,
            as in ``["state", "step"]``. By default each model has one row.

        Returns
        -------
        DataFrame
            It has the columns mae, rmse, mase, rmsse, coverage, interval_score and pinball. In
            pandas the model and ``by`` are its index, and in polars they are its first columns.
        """
        listed = self._checked_groupings(by)
        found = (self._grouped(folds, listed) for folds in self._folds.values())
        keys, sums = zip(*found, strict=True)
        columns = {"model": self._model_column([each.shape[-1] for each in sums])}
        for name, own in zip(listed, map(np.concatenate, zip(*keys, strict=True)), strict=True):
            if name == "step":
                columns["step"] = own
            elif name == "origin":
                columns["origin"] = self._native_times(own)
            elif name == "series":
                columns |= self._id_columns(own) or {"series": own}
            else:
                label = free_name(name, _OWN_COLUMNS)
                columns[label] = self._id_columns(own)[label]
        return self._frame(columns, scores_from(np.concatenate(sums, axis=-1)), is_indexed=True)

    def to_frame(self) -> Any:
        """Return every forecast as a row of a long table.

        Returns
        -------
        DataFrame
            Its columns are model, the ids of a panel, origin, step, time, y, mean, lower and upper.
            ``origin`` is the time of the last known row, and ``step`` counts from 1. It is a polars
            frame if the data were, and otherwise a pandas frame.
        """
        tables = [
            [self._rows_of(fold, block) for fold, block in _blocks(folds)]
            for folds in self._folds.values()
        ]
        counts = [sum(len(table["y"]) for table in each) for each in tables]
        parts = list(chain.from_iterable(tables))
        values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        columns = {"model": self._model_column(counts), **self._id_columns(values.pop("series"))}
        for name in ("origin", "time"):
            values[name] = self._native_times(values[name])
        return self._frame(columns, values, is_indexed=False)

    def plot(self, ax: Any = None, *, metric: str = "mae") -> StepErrorDisplay:
        """Draw the error of each model against the number of steps ahead.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.
        metric : str, default="mae"
            The column of `scores` to draw.

        Returns
        -------
        StepErrorDisplay
            The object that holds the figure and the plotted numbers.
        """
        one_of("metric", metric, LOSSES)
        if metric in NEED_QUANTILES and self.level is None:
            raise ValueError(f"There is no {metric} with level=None. Evaluate with a level.")
        errors = {
            name: scores_from(self._grouped(folds, ["step"])[1])[metric]
            for name, folds in self._folds.items()
        }
        is_acronym = metric not in NEED_QUANTILES
        label = metric.upper() if is_acronym else metric.replace("_", " ").capitalize()
        return StepErrorDisplay(errors, name=label).plot(ax)

    def plot_forecasts(self, ax: Any = None, *, series: Any = None, n_origins: int = 8) -> Any:
        """Draw the last forecasts of each model over the true values.

        Parameters
        ----------
        ax : matplotlib Axes, or a list of them, optional
            The axes to draw on, or one for each of a list of series. By default a new figure is
            made.
        series : label or a list of them, optional
            The id of the series to draw, if there are many. By default it is the first.
        n_origins : int, default=8
            The most forecasts to draw for each model. Those that would overlap are passed over.

        Returns
        -------
        BacktestDisplay, or a list of them
            The object that holds the figure and the plotted numbers, or one for each listed series.
        """
        n_origins = whole_number("n_origins", n_origins, low=1)
        listed = listed_series(series)
        if listed is None:
            return self._display(series, n_origins).plot(ax)
        return plot_each([self._display(each, n_origins) for each in listed], ax)

    def _display(self, series: Any, n_origins: int) -> BacktestDisplay:
        series_index = 0
        if series is not None:
            if series not in self._ids:
                known = self._ids[:5]
                raise ValueError(f"series must be one of the ids, such as {known}; got {series!r}.")
            series_index = self._ids.index(series)
        drawn = {
            name: self._last_forecasts(folds, series_index, n_origins)
            for name, folds in self._folds.items()
        }
        first = next(iter(drawn.values()))
        labels = next(iter(self._folds.values()))[0].times.with_values(first["time"])
        times = labels.local_times() if labels.kind == "date" else plot_times(labels.native())
        times = times.reshape(-1, self.steps)
        means = {name: each["mean"].reshape(-1, self.steps) for name, each in drawn.items()}
        interval = None
        if len(drawn) == 1 and not np.isnan(first["lower"]).all():
            interval = (first["lower"].reshape(times.shape), first["upper"].reshape(times.shape))
        actual = first["y"].reshape(times.shape)
        name = self._ids[series_index] if self._has_many_series else None
        return BacktestDisplay(times, actual, means, interval=interval, name=name)

    def __repr__(self) -> str:
        names = [name for name in LOSSES if self.level is not None or name not in NEED_QUANTILES]
        width = max(len(str(name)) for name in self._folds)
        lines = [" " * width + "".join(f" {name:>{max(len(name), 9)}}" for name in names)]
        for model, folds in self._folds.items():
            scores = scores_from(self._grouped(folds, [])[1])
            cells = [f" {scores[name].item():{max(len(name), 9)}.4g}" for name in names]
            lines.append(str(model).ljust(width) + "".join(cells))
        return "\n".join([self._title(), *lines, *self._notes()])

    def _title(self) -> str:
        folds = next(iter(self._folds.values()))
        n_origins = len(self._grouped(folds, ["origin"])[0][0])
        parts = [counted(self.steps, "step"), "from", counted(n_origins, "origin")]
        parts += ["in", counted(len(folds), "fold")]
        if self._has_many_series:
            parts.append(f"of {len(self._ids):,} series")
        interval = "" if self.level is None else f", with {100 * self.level:g}% intervals"
        return f"Forecasts of {' '.join(parts)}{interval}"

    def _notes(self) -> list[str]:
        each = (fold.regressor_names for folds in self._folds.values() for fold in folds)
        names = list(dict.fromkeys(chain.from_iterable(each)))
        notes = []
        if names:
            more = f" and {len(names) - 10} more" if len(names) > 10 else ""
            notes.append(f"Regressors taken as known in advance: {', '.join(names[:10])}{more}")
        if self._n_gap_steps:
            notes.append(
                f"The splitter's gap of {counted(self._n_gap_steps, 'step')} was not fitted to, "
                "but its rows were known at the origins. To score a lead time, add it to steps, "
                "and read scores(by='step')."
            )
        if self._n_dropped:
            n_rows = counted(self._n_dropped, "row")
            notes.append(f"Left out for all models, as one has no forecast for them: {n_rows}")
        return [textwrap.fill(note, 88, subsequent_indent="  ") for note in notes]

    @property
    def _has_many_series(self) -> bool:
        return next(iter(self._folds.values()))[0].ids is not None

    @property
    def _ids(self) -> list[Any]:
        each = (fold.ids or [0] for folds in self._folds.values() for fold in reversed(folds))
        return list(dict.fromkeys(chain.from_iterable(each)))

    def _series_indices(self, fold: FoldForecasts, block: Block) -> Array:
        """The position in `_ids` of each origin's series."""
        index_of = {key: i for i, key in enumerate(self._ids)}
        return np.array([index_of[key] for key in fold.ids or [0]])[block.series_indices]

    def _checked_groupings(self, by: Any) -> list[Any]:
        listed = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        known = [*_GROUPINGS, *([] if self._layout is None else self._layout.id_names)]
        if any(name not in known or listed.count(name) > 1 for name in listed):
            raise ValueError(f"by must be one of {known}, or list several of them; got {by!r}.")
        return listed

    def _grouped(self, folds: list[FoldForecasts], by: list[Any]) -> tuple[list[Array], Array]:
        """For each of ``by`` the key of each group, and the sums and counts of the groups' losses.

        The key of a series, or of a value of an id column, is a position in `_ids`.
        """
        blocks = list(_blocks(folds))
        steps = np.arange(1, self.steps + 1)
        if by in ([], ["step"]):
            sums = np.sum([block.by_step for _, block in blocks], axis=0)
            return ([steps], sums) if by else ([], sums.sum(axis=-1, keepdims=True))
        # A group of origins has a code for each of `by` but the step.
        distinct = {}
        codes = []
        for name in by:
            if name != "step":
                distinct[name], own = self._codes(blocks, name)
                codes.append(own)
        groups, of_origins = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        n_steps = self.steps if "step" in by else 1
        sums = np.zeros((2, len(LOSSES), len(groups) * n_steps))
        stops = np.cumsum([len(block.rows) for _, block in blocks])
        for (_, block), own in zip(blocks, np.split(of_origins.ravel(), stops[:-1]), strict=True):
            cells = (own * n_steps + np.arange(n_steps)[:, None]).ravel()
            pairs = block.summands(self.level) if "step" in by else block.by_origin.swapaxes(0, 1)
            for i, pair in enumerate(pairs):
                sums[:, i] += [np.bincount(cells, each.ravel(), sums.shape[-1]) for each in pair]
        columns = dict(zip(distinct, np.repeat(groups, n_steps, axis=0).T, strict=True))
        columns["step"] = np.tile(np.arange(n_steps), len(groups))
        distinct["step"] = steps
        order = np.lexsort([columns[name] for name in reversed(by)])
        return [distinct[name][columns[name][order]] for name in by], sums[..., order]

    def _codes(self, blocks: list[tuple[FoldForecasts, Block]], name: Any) -> tuple[Array, Array]:
        """The distinct keys of one grouping, and the position of each origin's among them."""
        if name == "origin":
            keys = np.concatenate([fold.labels(block, 0) for fold, block in blocks])
        else:
            keys = np.concatenate([self._series_indices(fold, block) for fold, block in blocks])
        if name not in _GROUPINGS and self._layout is not None:
            grouping = Grouping.read(name, self._ids, self._layout.id_names)
            used, codes = np.unique(grouping.groups[keys], return_inverse=True)
            return grouping.first_members[used], codes
        return np.unique(keys, return_inverse=True)

    def _rows_of(
        self, fold: FoldForecasts, block: Block, keeps_all: bool = False
    ) -> dict[str, Array]:
        """The columns of the long table, with the steps of each origin together."""
        steps = np.arange(1, self.steps + 1)[:, None]
        lower, upper = (np.nan, np.nan) if block.bounds is None else block.bounds
        columns = {
            "series": self._series_indices(fold, block),
            "origin": fold.labels(block, 0),
            "step": steps,
            "time": fold.labels(block, steps),
            "y": block.y,
            "mean": block.mean,
            "lower": lower,
            "upper": upper,
        }
        is_kept = (~np.isnan(block.y) | ~np.isnan(block.mean) | keeps_all).T
        return {
            name: np.broadcast_to(each, block.y.shape).T[is_kept] for name, each in columns.items()
        }

    def _last_forecasts(
        self, folds: list[FoldForecasts], series_index: int, n: int
    ) -> dict[str, Array]:
        """The rows of up to n last forecasts of one series, which do not overlap."""
        chosen: list[dict[str, Array]] = []
        for fold, block in reversed(list(_blocks(folds))):
            for i in np.flatnonzero(self._series_indices(fold, block) == series_index)[::-1]:
                one = block.take([i])
                if len(chosen) < n and (
                    not chosen or fold.labels(one, self.steps) <= chosen[-1]["origin"][0]
                ):
                    chosen.append(self._rows_of(fold, one, keeps_all=True))
        if not chosen:
            raise ValueError(f"Series {self._ids[series_index]!r} has no forecasts. Name another.")
        return {name: np.concatenate([each[name] for each in chosen[::-1]]) for name in chosen[0]}

    def _model_column(self, counts: list[int]) -> Array:
        return np.repeat(self._labels_column(list(self._folds)), counts)

    def _labels_column(self, labels: list[Any]) -> Array:
        column = np.fromiter(labels, object)
        return column if self._library in (None, "pandas") else np.array(list(map(str, labels)))

    def _native_times(self, values: Array) -> Any:
        times = next(iter(self._folds.values()))[0].times
        if self._layout is not None:
            distinct, positions = np.unique(values, return_inverse=True)
            return self._layout.time_column(times.with_values(distinct), positions)
        return replace(times.with_values(values), library=self._library or "pandas").native()

    def _id_columns(self, indices: Array) -> dict[Any, Any]:
        if not self._has_many_series:
            return {}
        if self._layout is None:
            return {"series": self._labels_column(self._ids)[indices]}
        columns = self._layout.id_columns(self._ids, indices)
        # An id column that is named like one of the result's own gets a trailing underscore.
        return {free_name(name, _OWN_COLUMNS): each for name, each in columns.items()}

    def _frame(self, keys: dict[Any, Any], values: dict[str, Any], *, is_indexed: bool) -> Any:
        library = self._library or installed_library()
        if library != "pandas":
            return nw.from_dict(keys | values, backend=library).to_native()  # type: ignore[arg-type]
        import pandas as pd

        frame = pd.DataFrame(keys | values)
        return frame.set_index(list(keys)) if is_indexed else frame


def _blocks(folds: list[FoldForecasts]) -> Iterator[tuple[FoldForecasts, Block]]:
    return ((fold, block) for fold in folds for block in fold.blocks)
