"""The forecast of a panel on Dask. Each result is a task that forecasts one partition."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.arguments import Seed, checked_probabilities, generator, whole_number
from skar.arrays import Array
from skar.base.forecast import (
    STEPS_FOR_TOTALS,
    Forecast,
    quantile_name,
    refuse_size,
    statistics_at,
)
from skar.base.tasks import compute
from skar.panels.fitted import FittedPanel, ForecastRequest, SeriesEnds
from skar.panels.labels import PanelLabels, has_times
from skar.panels.partitions import refuse_lost, results, task
from skar.plots.forecast import ForecastDisplay, listed_series, plot_each


class _Outline(NamedTuple):
    """What the client needs to know of one partition's forecast."""

    n_series: int
    are_told: list[bool]  # whether its clocks can tell the next times: [True], [False] or both
    has_numbers: bool  # whether the times are numbers


@dataclass(frozen=True, repr=False, eq=False)
class LazyForecast:
    """The forecast of a panel on Dask, which its workers make when it is asked for.

    Its frames have the ids and the time, and then their values. A series' rows are together.
    """

    _request: ForecastRequest
    _parts: list[tuple[Any, Any]]  # the delayed `FittedPanel` and `SeriesEnds` of each partition
    _sizes: list[int]  # their numbers of series
    _n_sums: int = 0  # how often `cumsum` is applied

    @classmethod
    def of(cls, request: ForecastRequest, panels: list[Any], ends: list[Any]) -> Self:
        """Ask the partitions for their labels, so that all can give the same columns."""
        tasks = [task(_outline, (request.steps,), each) for each in ends]
        outlines = results(compute(tasks))
        filled = [i for i, each in enumerate(outlines) if each is not None]
        if not filled:
            raise ValueError("history has no rows, so there is nothing to forecast.")
        are_told = [is_told for i in filled for is_told in outlines[i].are_told]
        with_times = has_times(are_told, are_numbers=outlines[filled[0]].has_numbers)
        return cls(
            request._replace(with_times=with_times),
            [(panels[i], ends[i]) for i in filled],
            [outlines[i].n_series for i in filled],
        )

    def to_frame(self, *, quantiles: ArrayLike | None = None) -> Any:
        """A lazy Dask DataFrame with mean, se, lower, upper and a column for each quantile."""
        names = list(statistics_at(self._request.level))
        probabilities = None
        if quantiles is not None:
            probabilities = self._checked("quantiles", quantiles)
            names += map(quantile_name, probabilities)
        works = [partial(Forecast.to_frame, quantiles=probabilities)] * len(self._parts)
        return self._frame(works, dict.fromkeys(names, float))

    def quantile(self, q: ArrayLike) -> Any:
        """A lazy Dask DataFrame with a column for each probability, such as "q0.9"."""
        probabilities = self._checked("q", q)
        works = [partial(_quantile_frame, probabilities)] * len(self._parts)
        return self._frame(works, dict.fromkeys(map(quantile_name, probabilities), float))

    def sample(self, n_paths: int, random_state: Seed = None) -> Any:
        """A lazy Dask DataFrame of possible futures, with the number of a path and its value.

        The paths are fixed by this call, so they are the same however often they are computed.
        """
        n_paths = whole_number("n_paths", n_paths, low=1)
        self._refuse_size(n_paths, "paths")
        # One seed for all partitions carries the dependence between their series.
        seed = generator(random_state).integers(2**32, size=4).tolist()
        works = [partial(_path_frame, n_paths, seed)] * len(self._parts)
        return self._frame(works, {"path": np.int64, "value": float})

    def cumsum(self) -> Self:
        """The lazy forecast of the running totals."""
        totals = replace(self, _n_sums=self._n_sums + 1)
        if self._request.steps > STEPS_FOR_TOTALS:  # whether the limit applies is up to the models
            results(compute([totals._task(len, int(np.argmax(self._sizes)))]))
        return totals

    def sum(self, by: Any = None) -> NoReturn:
        """Refuse totals over series, which would need all partitions in one place."""
        raise ValueError(
            "A forecast on Dask has no totals over series. Its paths go together across all "
            "partitions, so add up the frame of sample(n_paths) by path and time. Or fit the model "
            "to the frame's .compute()."
        )

    def plot(self, ax: Any = None, *, series: Any = None) -> Any:
        """Draw the fan of the series with this id, or of each in a list."""
        listed = listed_series(series)
        keys = [series] if listed is None else listed
        tasks = [self._task(partial(_displays, keys), i) for i in range(len(self._parts))]
        displays = {key: each for found in results(compute(tasks)) for key, each in found.items()}
        if absent := [key for key in keys if key not in list(displays)]:
            raise ValueError(f"series must be the id of one of the series; got {absent[0]!r}.")
        if listed is None:
            return displays[series].plot(ax)
        return plot_each([displays[key] for key in keys], ax)

    def _checked(self, name: str, values: ArrayLike) -> Array:
        probabilities = checked_probabilities(name, values)
        self._refuse_size(len(probabilities), "quantiles")
        return probabilities

    def _refuse_size(self, n: int, what: str) -> None:
        """The limit holds for each partition, since that is what a worker has in memory."""
        refuse_size(n, what, max(self._sizes) * self._request.steps)

    def _task(self, work: Callable[[Forecast], Any], i: int) -> Any:
        panel, ends = self._parts[i]
        refuse_lost(ends)
        fixed = (work, self._request, self._n_sums)
        return task(_of_forecast, fixed, panel, ends, is_new_call=True)

    def _frame(self, works: list[Any], dtypes: dict[str, Any]) -> Any:
        import dask
        import dask.dataframe as dd

        tasks = [self._task(work, i) for i, work in enumerate(works)]
        empty = task(_empty_frame, (self._request, dtypes), self._parts[0][1], is_new_call=True)
        (meta,) = results(compute([empty]))
        frames = [dask.delayed(_value, pure=False)(each) for each in tasks]
        return dd.from_delayed(frames, meta=meta, verify_meta=False)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A forecast on Dask is lazy, and has no {name}. Call to_frame(), and compute or "
            "store that."
        )

    def __repr__(self) -> str:
        return f"Lazy forecast in {len(self._parts)} partitions. Call to_frame()."


def _outline(steps: int, ends: SeriesEnds | None) -> _Outline | None:
    if ends is None:
        return None
    _, are_told = PanelLabels.on_clocks(ends.layout, ends.rows, steps)
    has_numbers = ends.rows.clocks[0].labels.is_numeric
    return _Outline(len(ends.rows.ids), sorted(set(are_told)), has_numbers)


def _empty_frame(request: ForecastRequest, dtypes: dict[str, Any], ends: SeriesEnds) -> Any:
    labels = PanelLabels.after(ends.layout, ends.rows, request.steps, request.with_times)
    n_series = len(ends.rows.ids)
    values = {name: np.zeros((1, n_series), dtype) for name, dtype in dtypes.items()}
    return labels.long_frame(ends.rows.ids, values).iloc[:0]


def _of_forecast(
    work: Callable[[Forecast], Any],
    request: ForecastRequest,
    n_sums: int,
    panel: FittedPanel,
    ends: SeriesEnds,
) -> Any:
    forecast = panel.forecast_after(ends, request)
    for _ in range(n_sums):
        forecast = forecast.cumsum()
    return work(forecast)


def _value(outcome: Any) -> Any:
    return results([outcome])[0]


def _quantile_frame(probabilities: Array, forecast: Forecast) -> Any:
    return forecast._long_frame(forecast._quantile_columns(probabilities))


def _path_frame(n_paths: int, seed: list[int], forecast: Forecast) -> Any:
    paths = forecast.sample(n_paths, np.random.default_rng(seed))
    numbers = np.broadcast_to(np.arange(n_paths, dtype=np.int64), paths.shape)
    return forecast._long_frame({"path": numbers, "value": paths})


def _displays(keys: list[Any], forecast: Forecast) -> dict[Any, ForecastDisplay]:
    ids = forecast.columns or []
    return {key: forecast._display(i) for i, key in enumerate(ids) if key in keys}
