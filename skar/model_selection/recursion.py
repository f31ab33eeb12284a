"""Forecast with an estimator that can only predict one step, by feeding its predictions back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.filtering.distributions import Distribution, Normal
from skar.filtering.origins import Origins
from skar.inputs.containers.frames import take_rows, with_column
from skar.inputs.containers.reading import as_frame_or_series, numeric_columns
from skar.inputs.leaks.checks import lags_of_regressors, warn_of_horizon
from skar.inputs.roles.recognition import SeriesColumn, recognise
from skar.model_selection.wrappers import Unwrapped, is_of_skar, transformed

# From so many rows on, a column that is made from the recent past of y shows as such.
_ROWS_TO_TELL = 40


@dataclass(frozen=True)
class Recursion:
    """A fitted estimator, with X and y from the first row that any origin may need."""

    fitted: Any
    X: Any
    y: Array

    @cached_property
    def columns(self) -> dict[int, SeriesColumn]:
        """The columns of X that are the series or its lags."""
        return series_columns(self.X, self.y)

    @cached_property
    def one_step(self) -> Array:
        """The prediction of every row."""
        return np.ravel(self.fitted.predict(self.X))

    def forecast(self, origins: Origins) -> Distribution:
        """The operation of a fitted model. Only a single step can have a variance."""
        self._refuse_own_values()
        rows = origins.rows + origins.series.first_steps[0]

        def variance() -> Array:
            if origins.n_steps > 1:
                raise ValueError(
                    f"With horizon={origins.n_steps}, only skar's own estimators can give "
                    "return_std=True. Use a scorer that does without it."
                )
            return np.ravel(self.fitted.predict(self.X, return_std=True)[1])[None, rows] ** 2

        return Normal(self._means(rows, origins.leads), variance)

    def _refuse_own_values(self) -> None:
        """Raise if the prediction of the last row changes with that row's own value."""
        own = [i for i, column in self.columns.items() if column.lag == 0]
        if not own or _has_memory(self.fitted):
            return
        X = self.X
        numbers = numeric_columns(X)
        for i in own:
            values = numbers[i].copy()
            values[-1] = values[np.nanargmax(np.abs(values - np.nan_to_num(values[-1])))]
            X = with_column(X, i, values)
        if not np.isclose(np.ravel(self.fitted.predict(X))[-1], self.one_step[-1], 1e-9, 0, True):
            model = Unwrapped.after_fit(self.fitted, honours_predict=False).model
            raise ValueError(
                f"X holds the series itself, and {type(model).__name__} predicts "
                "each row from that row's own value, which leaks the answer. Put it inside a "
                "LagRegressor, which gives it the earlier values alone."
            )

    def _means(self, origins: Array, leads: Array) -> Array:
        n_steps = int(leads[-1]) + 1
        found = None
        if n_steps > 1 and origins[0] > 0:
            found = self._after_lag_features(origins, leads)
            if found is None:
                found = self._by_lag_columns(origins, leads)
        if found is not None:
            return found
        if n_steps == 1 or not self.columns:
            return self.one_step.take(leads[:, None] + origins, mode="clip")
        return self.origin_by_origin(origins, leads)

    def origin_by_origin(self, origins: Array, leads: Array) -> Array:
        """The (leads, origins) forecasts of any estimator, by a `predict` for each step."""
        numbers = numeric_columns(self.X)
        means = np.empty((len(leads), len(origins)))
        for j, origin in enumerate(origins.tolist()):
            stop = min(origin + int(leads[-1]) + 1, len(self.y))
            values = {i: numbers[i][:stop].copy() for i in self.columns}
            predicted = self.one_step
            for t in range(max(origin, 0), stop - 1):
                part = take_rows(self.X, slice(stop))
                for i, column in self.columns.items():
                    if t + column.lag < stop:
                        values[i][t + column.lag] = column.in_own_units(predicted[t])
                    part = with_column(part, i, values[i])
                predicted = np.ravel(self.fitted.predict(part))
            means[:, j] = predicted.take(origin + leads, mode="clip")
        return means

    def _by_lag_columns(self, origins: Array, leads: Array) -> Array | None:
        """The forecasts of all origins together, if X is a table of lags; else None."""
        lags = [column.lag for column in self.columns.values()]
        if not lags or 0 in lags or _has_memory(self.fitted):
            return None
        steps = [self.one_step[origins]]
        if not np.allclose(np.ravel(self.fitted.predict(take_rows(self.X, origins))), steps[0]):
            return None
        for step in range(1, int(leads[-1]) + 1):
            part = take_rows(self.X, np.minimum(origins + step, len(self.y) - 1))
            for i, column in self.columns.items():
                if column.lag <= step:
                    part = with_column(part, i, column.in_own_units(steps[step - column.lag]))
            steps.append(np.ravel(self.fitted.predict(part)))
        return np.array(steps)[leads]

    def _after_lag_features(self, origins: Array, leads: Array) -> Array | None:
        """The forecasts of all origins together, in a pipeline with one `LagFeatures`."""
        transformers, last, *_ = Unwrapped.after_fit(self.fitted)
        steps = [*transformers, last]
        with_memory = [i for i, step in enumerate(steps) if _has_memory(step)]
        # A subclass only inherits the hook, and may transform in a way of its own.
        if len(with_memory) != 1 or "_feed_back" not in vars(type(steps[with_memory[0]])):
            return None
        before = transformers[: with_memory[0]]
        lags, *after = transformers[with_memory[0] :]
        changed = transformed(before, self.X)
        if before and _mixes_the_series(before, self.X, self.y, changed, lags):
            return None

        def predict(features: Any) -> Array:
            return np.ravel(last.predict(transformed(after, features)))

        means: Array | None = lags._feed_back(changed, self.y, predict, origins, leads)
        return means


def series_columns(X: Any, y: Array) -> dict[int, SeriesColumn]:
    """The columns that are y or its lags, by position, in an X that may hold text too."""
    columns = numeric_columns(X)
    if not columns:
        return {}
    found = recognise(np.array(list(columns.values())).T, y)
    return {position: found[i] for i, position in enumerate(columns) if i in found}


def warn_of_columns(X: Any, y: Array, horizon: int, *, has_past: bool = True) -> None:
    """Warn if a column is made from values of y that are unknown so many steps ahead.

    Without ``has_past`` the rows are test rows alone, which may be too few to tell.
    """
    if horizon == 1:
        return
    columns = numeric_columns(X)
    series = {i for each in y.reshape(len(y), -1).T for i in series_columns(X, each)}
    others = [i for i in columns if i not in series]
    if not others:
        return
    labels = getattr(as_frame_or_series(X), "columns", None)
    names = [str(labels[i]) if labels else f"x{i}" for i in others]
    lags = lags_of_regressors(np.array([columns[i] for i in others]).T, y)
    warn_of_horizon(lags, names, horizon)
    if not (has_past or lags) and len(y) < _ROWS_TO_TELL:
        warn_of_input(
            f"The columns {names[:5]} are taken as known {horizon} steps ahead, and {len(y)} test "
            "rows are too few to tell whether they were computed from y's past, which would leak. "
            "Use evaluate, which sees the training rows too, or a LagRegressor."
        )


def _has_memory(estimator: Any) -> bool:
    """Whether any part of it is skar's, and so looks beyond the row at hand."""
    parts = [estimator, *estimator.get_params().values()]
    return any(map(is_of_skar, parts))


def _mixes_the_series(steps: list[Any], X: Any, y: Array, changed: Any, lags: Any) -> bool:
    """Whether the steps make regressors from the series, which would then have to be made anew."""
    regressors = lags._read(changed).regressors
    if regressors.size == 0:
        return False
    numbers = numeric_columns(X)
    for i in series_columns(X, y):
        X = with_column(X, i, numbers[i][::-1].copy())
    of_other_series = lags._read(transformed(steps, X)).regressors
    return not np.array_equal(regressors, of_other_series, equal_nan=True)
