"""The X and y of one series: their folds, the fit to each, and its held-out rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skar.arrays import Array, has_nan
from skar.base.estimator import lag_orders
from skar.estimation.working_series import WorkingSeries
from skar.exceptions import ABSENT_ROWS, FAILED_SERIES, collected_warnings, pass_on_warnings
from skar.inputs.containers.frames import as_columns, as_slice, take_rows
from skar.inputs.containers.reading import (
    as_frame_or_series,
    in_memory,
    numeric_columns,
    read_array,
    read_series,
)
from skar.inputs.roles.recognition import match_column
from skar.inputs.time.clock import Clock, warn_if_uneven
from skar.inputs.time.index import TimeIndex
from skar.inputs.training import read_target
from skar.model_selection.held_out import (
    HeldOutRows,
    NewRows,
    held_out_rows,
    labels_of,
    naive_errors_of,
)
from skar.model_selection.recursion import warn_of_columns
from skar.model_selection.splits import Fold, make_folds
from skar.model_selection.wrappers import Unwrapped


@dataclass(frozen=True)
class Dataset:
    """The data, as the estimator will get them and as plain values."""

    X: Any
    y: Any  # None where X is the series, for one of skar's own estimators
    values: Array
    n_features: int | None = None  # the columns of X, if one of skar's estimators has read it

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any) -> Self:
        """Read X and y for ``estimator``. Without y, X is the series and serves as both."""
        if X is None:
            X = y
            y = None
        is_same = y is X
        X = in_memory(X)
        y = X if is_same else in_memory(y)
        parts = Unwrapped.before_fit(estimator)
        if parts.is_of_one_family and parts.model is estimator:
            with collected_warnings() as found:
                roles, known = estimator._read_training(estimator._settings(), X, y)
            found.pop(ABSENT_ROWS, None)  # which matter only if a fold has to close them up
            pass_on_warnings(found)
            return cls(X, y, known.y, roles.n_features)
        if parts.predicts_columns:
            table = read_array(X if y is None else y, "X" if y is None else "y")
            return cls(X, X if y is None else y, table.values)
        target = read_series(X, "X, without y,") if y is None else read_target(y)
        if not parts.is_own:
            warn_if_uneven(target.labels)
        values = target.values[:, 0]
        if y is None:
            series = _series_after_steps(parts, as_columns(X), values)
            is_series = series is values and target.is_flat and as_frame_or_series(X) is not None
            y = X if is_series else series
            values = series
        elif len(X) != len(values):
            raise ValueError(f"X has {len(X)} rows and y has {len(values)}. They must be as many.")
        if parts.steps or not parts.is_own:  # skar's own estimators take a series as it is
            X = as_columns(X)
        return cls(X, y if target.date_column is None else values, values)

    def folds(self, cv: Any, groups: Any = None) -> list[Fold]:
        """The rows of each fold."""
        return make_folds(cv, self.X, self.values, lambda: self.labels, groups)

    @cached_property
    def labels(self) -> TimeIndex:
        """The labels of all the rows."""
        return labels_of(self.X, self.y)

    def n_gap_steps(self, fold: Fold) -> int:
        """How many time steps a splitter has left out between the training and the test rows."""
        return int(fold.test[0] - fold.train[-1] - 1)

    def n_test_steps(self, fold: Fold) -> int:
        """How many time steps the test rows have."""
        return len(fold.test)

    def is_in_time_order(self, fold: Fold) -> bool:
        """Whether the test rows are consecutive, and come after the training rows."""
        train, test = fold
        return bool(train[-1] < test[0] and test[-1] - test[0] + 1 == len(test))

    def before_origins(self, folds: list[Fold], horizon: int) -> list[Fold]:
        """The folds without the training rows that come after the origin of a test row.

        A prediction ``horizon`` steps ahead must not come from a model that has seen those.
        """
        if horizon == 1:
            return folds
        result = []
        for fold in folds:
            train = self._rows_before_origins(fold, horizon)
            if len(train) == 0:
                raise ValueError(
                    f"horizon={horizon} puts the origin of a fold's first test row before all its "
                    "training rows. Use a shorter horizon, or folds that start later."
                )
            result.append(Fold(train, fold.test))
        return result

    def _rows_before_origins(self, fold: Fold, horizon: int) -> Array:
        if fold.train[-1] >= fold.test[0]:  # it trains on the future anyway, and has been warned of
            return fold.train
        return fold.train[: np.searchsorted(fold.train, fold.test[0] - horizon, "right")]

    def default_orders(self, estimator: Any, folds: list[Fold]) -> Array:
        """The orders that a criterion would try, as far as every fold has the rows for them."""
        model = Unwrapped.before_fit(estimator).model
        if self.values.ndim > 1:
            n_rows = min(np.count_nonzero(~has_nan(self.values[fold.train])) for fold in folds)
            return np.arange(model._largest_default_order(n_rows, self.values.shape[1]) + 1)
        if not np.isnan(self.values.sum()):  # without holes, the shortest fold is the weakest
            folds = [min(folds, key=lambda fold: len(fold.train))]
        values = [self.values[as_slice(fold.train)] for fold in folds]
        return orders_for(model, values, Clock.of(self.labels, warn=False))

    def fit(self, estimator: Any, rows: Array, **parameters: Any) -> Any:
        """A clone of ``estimator`` with these parameters, fitted to ``rows`` by its own `fit`."""
        model = clone(estimator).set_params(**parameters) if parameters else clone(estimator)
        y = None if self.y is None else take_rows(self.y, rows)
        with collected_warnings() as found:
            fitted = model.fit(take_rows(self.X, rows), y)
        found.pop(FAILED_SERIES, None)  # their test rows are told of instead
        if found.pop(ABSENT_ROWS, None):  # of which those that the splitter left out are no news
            warn_if_uneven(self.labels)
        pass_on_warnings(found)
        return fitted

    def fit_fold(self, estimator: Any, fold: Fold) -> Any:
        """`fit` to a fold's training rows, with an error that says what can be done in a fold."""
        try:
            return self.fit(estimator, fold.train)
        except ValueError as error:
            message = f"The fit to a fold of {len(fold.train)} rows failed. {error}"
            if "too short" in message or "n_samples=" in message:
                message += " For longer folds, pass a cv such as TimeSeriesSplit(3, test_size=...)."
            raise ValueError(message) from error

    def held_out(self, fitted: Any, fold: Fold, methods: Sequence[str]) -> HeldOutRows:
        """The test rows of a fold, for an estimator that was fitted to it. A gap's rows are known.

        ``methods`` are as in `NewRows`.
        """
        parts = Unwrapped.after_fit(fitted)
        follows = parts.is_own and fold.is_range and not parts.is_frozen
        first = int(fold.train[-1]) + 1 if follows else fold.start
        rows = slice(first, int(fold.test[-1]) + 1)
        y = take_rows(self.y, rows) if parts.is_own and self.y is not None else self.values[rows]
        start = None if follows else first - int(fold.train[0])
        new = NewRows(take_rows(self.X, rows), y, fold.test - first, methods, start)
        held_out = held_out_rows(fitted, new)

        def naive_errors() -> Array:
            training = as_slice(fold.train)
            clock = Clock.of(self.labels[training], warn=False)
            return naive_errors_of(self.values[training], clock)

        def warn_of_horizon(steps: int) -> None:
            held_out.warn_of_horizon(steps)
            if steps > 1 and parts.steps and parts.is_own and held_out.regressor_names:
                past = fold.past_and_test  # the steps may hide what a column was made from
                warn_of_columns(take_rows(self.X, past), self.values[past], steps)

        # Every model gets the data's own scale and labels, even behind a step that drops the dates.
        times = partial(self._times, held_out, first)
        return held_out._replace(
            naive_errors=naive_errors, times=times, warn_of_horizon=warn_of_horizon
        )

    def _times(self, held_out: HeldOutRows, first: int) -> tuple[TimeIndex, Array]:
        """`HeldOutRows.times`, where the new rows begin at row ``first`` of the data."""
        rows = held_out.rows
        if rows[-1] - rows[0] < len(rows):
            return self.labels, first - rows[:1]
        # Rows are absent. The model's clock may know their times, or else they repeat the last.
        given = np.searchsorted(rows, np.arange(rows[-1] + 1), "right") - 1
        return held_out.times() or (self.labels[np.maximum(first + given, 0)], 0 * rows[:1])

    def can_be_scored(self, fold: Fold, held_out: HeldOutRows, predictions: Array) -> Array:
        """Which test rows have a value and their regressors."""
        lacks_regressors = np.isnan(held_out.series.regressors[held_out.tests]).any(axis=1)
        lacks_regressors &= has_nan(predictions)
        return np.asarray(~has_nan(self.values[fold.test]) & ~lacks_regressors)

    def warn_of_lost_rows(self, is_tested: Array, predictions: Array) -> None:
        """Warn of test rows that have a value and got no prediction, where that may surprise."""

    def target(self, rows: Array) -> Any:
        """y at ``rows`` for a scorer, which can take numbers only."""
        wrapped = as_frame_or_series(self.y)
        is_plain = wrapped is not None and wrapped.shape[1:] in ((), (1,))
        return take_rows(self.y if is_plain else self.values, rows)


def effective_horizons(estimator: Any, horizons: Sequence[int]) -> list[int]:
    """The horizons, raised to the smallest lag at which X is said to show the series."""
    parts = Unwrapped.before_fit(estimator)
    stated = [getattr(step, "observed", None) for step in [*parts.steps, parts.model]]
    lags = [min(each.values()) for each in stated if isinstance(each, Mapping) and each]
    return sorted({int(max([horizon, *lags])) for horizon in horizons})


def orders_for(estimator: Any, training: list[Array], clock: Clock | None) -> Array:
    """The default orders of a pipeline's last step, for folds with these training values."""
    period: Any = getattr(estimator, "period", "auto")
    if period == "auto":
        period = None if clock is None else clock.seasonal_period
    seasonal_lag = (period or 0) if getattr(estimator, "seasonal_diff", 0) else 0
    if not Unwrapped([], estimator).is_of_one_family:
        return lag_orders([WorkingSeries(y) for y in training])
    diff = getattr(estimator._settings(), "diff", 0)
    diff = 1 if diff == "auto" else diff
    folds = [WorkingSeries(y, diff, seasonal_lag=seasonal_lag) for y in training]
    return np.asarray(estimator._default_orders(folds))


def _series_after_steps(parts: Unwrapped, X: Any, values: Array) -> Array:
    """The series that a pipeline models when it is fitted without y, such as the logarithm of X."""
    if not parts.is_of_one_family:
        return values
    columns = list(numeric_columns(parts.fit_transformed(X, values)).values())
    if len(columns) != 1 or match_column(columns[0], values, 0) or not np.nanstd(values):
        return values
    half = np.arange(len(values) // 2 + 1)
    (from_half,) = numeric_columns(parts.fit_transformed(take_rows(X, half), values[half])).values()
    refuse_learnt_transform(from_half, columns[0][half])
    return columns[0]


def refuse_learnt_transform(from_some_rows: Array, from_all_rows: Array) -> None:
    """Raise if the steps of a pipeline make another series of some rows when they see no others."""
    if not np.allclose(from_some_rows, from_all_rows, equal_nan=True):
        raise ValueError(
            "The pipeline learns a transform of the series from the data, so each fold would model "
            "another series. Use the regressor's own box_cox='auto', which scores in the series' "
            "units, or a fixed transform, such as FunctionTransformer(np.log)."
        )
