"""A user's subclass that overrides a public method is asked through that method.

skar's own estimators are asked through their fitted model, which is faster and would pass the
subclass by. The classes here give the same operation, by calls of `predict` or of `forecast`.
"""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, full_nan, ranges
from skar.base.forecast import Forecast
from skar.filtering.distributions import (
    PATHS_FOR_TOTALS,
    Distribution,
    Normal,
    Spread,
    paths_from_shocks,
)
from skar.filtering.origins import Origins
from skar.inputs.containers.frames import as_columns, take_rows, with_column
from skar.inputs.containers.reading import as_frame_or_series, numeric_columns
from skar.storage.state import stored_as

# A subclass that overrides one of these must be asked through `predict`, or through `forecast`.
PREDICTING = ("predict",)
FORECASTING = ("update", "forecast")


def overrides(estimator: Any, methods: Sequence[str]) -> bool:
    """Whether a subclass has put any of these methods in place of skar's or scikit-learn's."""
    for name in methods:
        owners = [cls for cls in type(estimator).__mro__ if name in vars(cls)]
        are_ours = [cls.__module__.partition(".")[0] in ("skar", "sklearn") for cls in owners]
        if any(are_ours) and not are_ours[0]:
            return True
    return False


class ThroughPredict(NamedTuple):
    """Forecasts by calls of an estimator's public `predict`.

    To forecast several steps, the values after the origin are hidden as NaN.
    """

    estimator: Any  # fitted
    X: Any  # the rows to predict, as its `predict` takes them
    lags: dict[int, int]  # the lag of each column of X that shows the series, by position
    series_indices: Array  # (rows,) the series of each row, as in `Series.indices`
    steps: Array  # (rows,) the time step of each row
    follows_training: bool  # whether the rows come after the estimator's own, or bring their past

    def forecast(self, origins: Origins) -> Distribution:
        """Single steps take one call. Longer forecasts take a call for each origin of a series."""
        series = origins.series
        series_indices = np.repeat(series.indices, origins.counts)
        steps = origins.rows + np.repeat(series.first_steps - series.first_rows, origins.counts)
        turns = np.zeros(len(steps), np.int64)
        if origins.n_steps > 1:
            turns = ranges(0 * origins.counts, origins.counts)
        keys = zip(self.series_indices.tolist(), self.steps.tolist(), strict=True)
        row_of = {key: row for row, key in enumerate(keys)}
        targets = np.array(
            [
                [row_of.get(key, -1) for key in zip(series_indices, steps + lead, strict=True)]
                for lead in origins.leads
            ]
        )

        def predicted(return_std: bool) -> Array:
            result = full_nan(*targets.shape, *series.y.shape[1:])
            for turn in range(turns.max() + 1):
                which = np.flatnonzero(turns == turn)
                X = (
                    self.X
                    if origins.n_steps == 1
                    else self._hidden(series_indices[which], steps[which])
                )
                result[:, which] = self._predict(X, return_std)[targets[:, which]]
            result[targets < 0] = np.nan
            return result

        return Normal(predicted(return_std=False), lambda: predicted(return_std=True) ** 2)

    def _hidden(self, series_indices: Array, origins: Array) -> Any:
        """X without the values that are unknown at the origin of each of these series."""
        first_hidden = np.full(self.series_indices.max() + 1, np.inf)
        first_hidden[series_indices] = origins
        X = as_columns(self.X)
        columns = numeric_columns(X)
        for position, lag in self.lags.items():
            is_hidden = self.steps - lag >= first_hidden[self.series_indices]
            X = with_column(X, position, np.where(is_hidden, np.nan, columns[position]))
        if np.ndim(self.X) > 1:
            return X
        frame = as_frame_or_series(X)
        return X[:, 0] if frame is None else frame[:, 0].to_native()

    def _predict(self, X: Any, return_std: bool) -> Array:
        options: dict[str, Any] = {}
        if self.lags and not self.follows_training and _takes(self.estimator.predict, "history"):
            options["history"] = []
        if return_std:
            return np.asarray(self.estimator.predict(X, return_std=True, **options)[1])
        return np.asarray(self.estimator.predict(X, **options))


class ThroughForecast(NamedTuple):
    """Forecasts of one series by calls of an estimator's public `update` and `forecast`."""

    estimator: Any  # fitted
    X: Any  # consecutive rows, as its `update` takes them
    y: Any  # the series at those rows
    start: int  # the time step of the first row
    follows_training: bool  # whether the rows come after the estimator's own, or bring their past

    def forecast(self, origins: Origins) -> Distribution:
        """Update a copy of the estimator from origin to origin, and forecast at each."""
        estimator = self.estimator
        calls = []
        n_seen = 0
        for row in (origins.rows + origins.series.first_steps[0] - self.start).tolist():
            options: dict[str, Any] = {}
            if not self.follows_training:
                options["history"] = self._rows(slice(row))
            elif row > n_seen:
                estimator = copy.deepcopy(estimator)
                estimator.update(*self._rows(slice(n_seen, row)))
                n_seen = row
            if origins.future.shape[1]:
                options["X"] = take_rows(self.X, slice(row, row + origins.n_steps))
            if origins.bootstrap:
                options["interval"] = "bootstrap"
            if origins.random_state is not None and _takes(estimator.forecast, "random_state"):
                options["random_state"] = origins.generator()
            calls.append(partial(estimator.forecast, origins.n_steps, **options))
        return _CalledForecasts([call() for call in calls], origins.leads, calls)

    def _rows(self, rows: slice) -> tuple[Any, Any]:
        return take_rows(self.X, rows), take_rows(self.y, rows)


@stored_as("called_forecasts")
class _CalledForecasts(Distribution):
    """A `Forecast` from each origin, side by side.

    The ``calls`` that made them are repeated for intervals at other levels. They are not stored.
    """

    def __init__(
        self, forecasts: list[Forecast], leads: Array, calls: Sequence[Callable[..., Forecast]] = ()
    ) -> None:
        self.forecasts = forecasts
        self.leads = leads
        self.calls = calls
        super().__init__(self._side_by_side(each.mean for each in forecasts))

    def variance(self) -> Array:
        return self._side_by_side(each.se for each in self.forecasts) ** 2

    def spread(self, probabilities: Array) -> Spread:
        by_level = {self.forecasts[0].level: self.forecasts}
        quantiles = []
        for probability in probabilities.tolist():
            level = round(abs(2 * probability - 1), 12)
            if level not in by_level and level and self.calls:
                by_level[level] = [call(level=level) for call in self.calls]
            if level in by_level:
                bound = "lower" if probability < 0.5 else "upper"
                values = [getattr(each, bound) for each in by_level[level]]
            else:
                values = [each.quantile(probability) for each in self.forecasts]
            quantiles.append(self._side_by_side(values))
        return Spread(np.sqrt(self.variance()), np.array(quantiles))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        if shocks is not None:  # each series of a panel has a forecast of its own
            (forecast,) = self.forecasts
            return paths_from_shocks(forecast.sample(PATHS_FOR_TOTALS, rng)[self.leads], shocks)
        return self._side_by_side(each.sample(n_paths, rng) for each in self.forecasts)

    def cumsum(self) -> Distribution:
        return _CalledForecasts([each.cumsum() for each in self.forecasts], self.leads)

    def stored_fields(self) -> dict[str, Any]:
        return {"forecasts": self.forecasts, "leads": self.leads}

    def _side_by_side(self, values: Iterable[Array]) -> Array:
        return np.stack([each[self.leads] for each in values], axis=1)


def _takes(method: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(method).parameters
    return name in parameters or any(each.kind == each.VAR_KEYWORD for each in parameters.values())
