"""The X and y of one series, read once for all folds, and the model of each fold."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import clone

from skar.arrays import Array, has_nan
from skar.base.estimator import SeriesRegressor, lag_orders
from skar.base.fitted import FittedModel, Operation, RowPredictions
from skar.base.subclasses import PREDICTING, ThroughPredict, overrides
from skar.estimation.working_series import WorkingSeries
from skar.exceptions import collected_warnings
from skar.filtering.distributions import Distribution
from skar.filtering.origins import Origins, Series
from skar.inputs.containers.frames import as_columns, as_slice, take_rows
from skar.inputs.containers.reading import (
    as_frame_or_series,
    in_memory,
    is_from,
    numeric_columns,
    read_array,
    read_series,
)
from skar.inputs.known_rows import Breaks, KnownRows
from skar.inputs.leaks.checks import lags_of_regressors, warn_of_horizon
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.roles.recognition import match_column
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.inputs.time.labels import from_column, from_pandas_index
from skar.inputs.training import read_target
from skar.model_selection.pipelines import (
    OwnRegressor,
    earlier_steps,
    final_estimator,
    fit_transform,
    is_plain,
    last_step,
    predicts_columns,
    transformed,
    unwrapped,
)
from skar.model_selection.recursion import Recursion, series_columns
from skar.model_selection.splits import Fold, make_folds

MAX_HORIZON = 10_000
_FOLDS_AT_ONCE = 32


class FoldModel(NamedTuple):
    """A fitted model, and the series in which its test rows lie."""

    forecast: Operation
    series: Series
    test: Array  # the position of each test row in the series
    shows_series: Callable[[], bool]  # whether X has a column of the series
    sigma2: float = np.nan
    notes: tuple[str, ...] = ()
    estimator: Any = None  # the fitted clone, where there had to be one

    def predict(self, horizons: Sequence[int]) -> RowPredictions:
        """Each test row, from its true past up to each of ``horizons`` steps before it."""
        if horizons[-1] > 1 and not self.shows_series():
            raise ValueError(
                f"horizon={horizons[-1]} hides the last observations from each prediction, but no "
                "column of X is the series, so each fold is one long forecast anyway. Add the "
                "series to X."
            )
        return RowPredictions(self.forecast, self.series, self.test, horizons)


class FoldData(ABC):
    """One fold, ready to be fitted by estimators that differ only in their last step's model."""

    @abstractmethod
    def fit(self, estimator: Any) -> FoldModel:
        """The model of the training rows."""


@dataclass(frozen=True)
class FoldArrays(FoldData):
    """A fold as one of skar's own estimators gets it, after any earlier steps."""

    roles: ColumnRoles
    known: KnownRows  # the training rows
    X: Predictors  # from the first row that the test rows may be predicted from, to the last
    y: Array
    test: Array  # which of those are tested
    start: int  # how many rows after the first training row they begin

    def fit(self, estimator: Any) -> FoldModel:
        last = last_step(estimator)
        return self.model(last._fit_rows(last._settings(), self.roles, self.known))

    def model(self, fitted: FittedModel) -> FoldModel:
        """The fold's model, from one that has been fitted already."""
        series, test = self._series
        return FoldModel(
            forecast=fitted.forecast,
            series=series,
            test=test,
            shows_series=lambda: bool(self.roles.observed),
            sigma2=fitted.sigma2,
            notes=fitted.notes,
        )

    @cached_property
    def _series(self) -> tuple[Series, Array]:
        y = self.y
        regressors = self.X.regressors
        test = self.test
        breaks = Breaks.find(self.X.lagged, y)
        if breaks is not None:
            test = breaks.positions(len(y))[test]
            y, regressors = breaks.separated(y, regressors)
        if not self.roles.observed:  # X does not show the test values, so `predict` cannot see them
            y = y.copy()
            y[test] = np.nan
        return Series.single(y, regressors, self.start), test


@dataclass(frozen=True)
class _FoldFrames(FoldData):
    """A fold for any other estimator, which is fitted by its own `fit`."""

    dataset: "Dataset"
    fold: Fold

    def fit(self, estimator: Any) -> FoldModel:
        fold = self.fold
        fitted = self.dataset.fit(estimator, fold.train)
        X = take_rows(self.dataset.X, fold.past_and_test)
        y = self.dataset.values[fold.past_and_test]
        test = fold.test - fold.start
        steps, last = unwrapped(fitted)
        if not isinstance(last, OwnRegressor):
            recursion = Recursion(fitted, X, y)
            return FoldModel(
                forecast=recursion.forecast,
                series=Series.single(y, np.empty((len(y), 0))),
                test=test,
                shows_series=lambda: bool(recursion.columns),
                sigma2=getattr(last, "sigma2_", np.nan),
                estimator=fitted,
            )
        own = last._require_fit()
        X = transformed(steps, X)
        if not overrides(last, PREDICTING):
            predictors = own.roles.read(X, type(last).__name__)
            arrays = FoldArrays(own.roles, own.known, predictors, y, test, fold.offset)
            # Its fit has given the notes already.
            return arrays.model(own)._replace(estimator=fitted, notes=())
        n_training = int(fold.train[-1]) + 1 - fold.start if fold.is_range else 0

        def forecast(origins: Origins) -> Distribution:
            follows = 0 < n_training <= origins.rows[0] + origins.series.first_steps[0]
            rows = np.arange(n_training if follows else 0, len(y))
            shown = take_rows(X, rows)
            through = ThroughPredict(last, shown, own.roles.lags, 0 * rows, rows, follows)
            return through.forecast(origins)

        return FoldModel(
            forecast=forecast,
            series=Series.single(y, np.empty((len(y), 0))),
            test=test,
            shows_series=lambda: bool(own.roles.observed),
            sigma2=own.sigma2,
            estimator=fitted,
        )


@dataclass(frozen=True)
class Dataset:
    """The data, as the estimator will get them and as plain arrays."""

    X: Any
    y: Any  # None where X is the series, for one of skar's own estimators
    values: Array
    # These are known beforehand only for one of skar's own estimators.
    roles: ColumnRoles | None = None
    predictors: Predictors | None = None
    clock: Clock | None = None

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any) -> Self:
        """Read X and y for ``estimator``. Without y, X is the series and serves as both."""
        if X is None:
            X = y
            y = None
        is_same = y is X
        X = in_memory(X)
        y = X if is_same else in_memory(y)
        if isinstance(estimator, SeriesRegressor):
            roles, known = estimator._read_training(estimator._settings(), X, y)
            if roles.categories or roles.calendar:  # each fold must learn its own levels and dates
                return cls(X, y, known.y, clock=known.clock)
            lagged = roles.read(X, "").lagged if 1 in roles.lags.values() else {}
            predictors = Predictors(lagged, known.regressors, None)
            return cls(X, y, known.y, roles, predictors, known.clock)
        if predicts_columns(estimator):
            table = read_array(X if y is None else y, "X" if y is None else "y")
            Clock.of(table.labels)
            return cls(X, X if y is None else y, table.values)
        target = read_series(X, "X, without y,") if y is None else read_target(y)
        Clock.of(target.labels)  # which warns if rows are absent
        values = target.values[:, 0]
        if y is None:
            series = _series_after_steps(estimator, as_columns(X), values)
            is_series = series is values and target.is_flat and as_frame_or_series(X) is not None
            y = X if is_series else series
            values = series
        elif len(X) != len(values):
            raise ValueError(f"X has {len(X)} rows and y has {len(values)}. They must be as many.")
        # A search over one of skar's own estimators takes a series as it is.
        if not isinstance(getattr(estimator, "estimator", None), SeriesRegressor):
            X = as_columns(X)
        return cls(X, y if target.date_column is None else values, values)

    def folds(self, cv: Any, groups: Any = None) -> list[Fold]:
        """The rows of each fold."""
        return make_folds(cv, self.X, self.values, groups)

    @cached_property
    def labels(self) -> TimeIndex:
        """The labels of all the rows."""
        return labels_of(self.X, self.y)

    def later_rows(self, fold: Fold) -> Array:
        """The test rows, and those of a splitter's gap, which are known by then."""
        return np.arange(fold.train[-1] + 1, fold.test[-1] + 1)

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
        if self.values.ndim > 1:
            n_rows = min(np.count_nonzero(~has_nan(self.values[fold.train])) for fold in folds)
            largest = last_step(estimator)._largest_default_order(n_rows, self.values.shape[1])
            return np.arange(largest + 1)
        if not np.isnan(self.values.sum()):  # without holes, the shortest fold is the weakest
            folds = [min(folds, key=lambda fold: len(fold.train))]
        values = [self.values[as_slice(fold.train)] for fold in folds]
        return orders_for(last_step(estimator), values, self.clock)

    def fit(self, estimator: Any, rows: Array) -> Any:
        """A clone of ``estimator``, fitted to ``rows``."""
        y = None if self.y is None else take_rows(self.y, rows)
        return clone(estimator).fit(take_rows(self.X, rows), y)

    def fold_data(self, estimator: Any, fold: Fold, *, shares_steps: bool = True) -> FoldData:
        """With ``shares_steps``, the earlier steps of a pipeline are fitted once, here."""
        last = last_step(estimator)
        is_own = isinstance(last, SeriesRegressor) and is_plain(estimator, PREDICTING)
        if not (is_own and shares_steps):
            return _FoldFrames(self, fold)
        train = as_slice(fold.train)
        rows = fold.past_and_test
        if self.roles is not None and self.predictors is not None:
            roles = self.roles
            X = self.predictors.take(rows)
            training = self.predictors.take(train)
            known = KnownRows(
                y=self.values[train],
                regressors=training.regressors,
                series_in_x=None,
                clock=self._clock_until(int(fold.train[-1])),
                library=None,
                n_fitted=len(fold.train),
                breaks=Breaks.find(training.lagged, self.values[train]),
            )
        else:
            settings = last._settings()
            X_train = take_rows(self.X, train)
            y_train = None if self.y is None else take_rows(self.y, train)
            shown = take_rows(self.X, rows)
            for step in map(clone, earlier_steps(estimator)):
                X_train = fit_transform(step, X_train, y_train)
                shown = step.transform(shown)
            roles, known = last._read_training(settings, X_train, y_train)
            X = roles.read(shown, type(last).__name__)
        return FoldArrays(roles, known, X, self.values[rows], fold.test - fold.start, fold.offset)

    def _clock_until(self, row: int) -> Clock | None:
        """The clock of the rows up to this one. Without a time zone, only its step counts."""
        clock = self.clock
        if clock is None or clock.labels.zone is None or not clock.is_even:
            return clock
        labels = clock.labels_before(len(self.values) - row)
        return replace(clock, labels=labels[:1]) if labels else clock

    def fit_folds(self, estimator: Any, folds: list[Fold]) -> Iterator[FoldModel]:
        """The model of each fold. skar's own estimators fit many folds in one batch."""
        for start in range(0, len(folds), _FOLDS_AT_ONCE):
            batch = [self.fold_data(estimator, each) for each in folds[start:][:_FOLDS_AT_ONCE]]
            arrays = [each for each in batch if isinstance(each, FoldArrays)]
            if not arrays:
                yield from (each.fit(estimator) for each in batch)
                continue
            last = last_step(estimator)
            fits = last._fit_each(last._settings(), [(each.roles, each.known) for each in arrays])
            for each, fitted in zip(arrays, fits, strict=True):
                if isinstance(fitted, ValueError):
                    raise failed_fold_error(len(each.known.y), fitted) from fitted
                yield each.model(fitted)

    def can_be_scored(self, fold: Fold, model: FoldModel, predictions: Array) -> Array:
        """Which test rows have a value and their regressors."""
        lacks_regressors = np.isnan(model.series.regressors[model.test]).any(axis=1)
        if model.estimator is not None and self.predictors is not None:
            lacks_regressors = np.isnan(self.predictors.regressors[fold.test]).any(axis=1)
        lacks_regressors &= has_nan(predictions)
        return np.asarray(~has_nan(self.values[fold.test]) & ~lacks_regressors)

    def warn_of_lost_rows(self, is_tested: Array, predictions: Array) -> None:
        """Warn of test rows that have a value and got no prediction, where that may surprise."""

    def target(self, rows: Array) -> Any:
        """y at ``rows`` for a scorer, which can take numbers only."""
        wrapped = as_frame_or_series(self.y)
        is_plain = wrapped is not None and wrapped.shape[1:] in ((), (1,))
        return take_rows(self.y if is_plain else self.values, rows)

    def warn_of_horizon(self, estimator: Any, horizon: int) -> None:
        """Warn if a regressor is made from values of y that are unknown so many steps ahead."""
        if horizon == 1:
            return
        if self.roles is not None and self.predictors is not None:
            lags = lags_of_regressors(self.predictors.regressors, self.values)
            warn_of_horizon(lags, self.roles.regressor_names, horizon)
            return
        warn_of_columns(self.X, self.values, horizon)
        if isinstance(last_step(estimator), SeriesRegressor):  # its steps may have made others
            warn_of_columns(_fit_transform(estimator, self.X, self.y), self.values, horizon)


def failed_fold_error(n_rows: int, error: ValueError) -> ValueError:
    """The error of a fit, with what can be done about it in a fold."""
    return ValueError(
        f"The fit to a fold of {n_rows} rows failed. {error} For longer folds, pass a cv such as "
        "TimeSeriesSplit(3, test_size=...)."
    )


def warn_of_columns(X: Any, y: Array, horizon: int) -> None:
    """Warn if a column is made from values of y that are unknown so many steps ahead."""
    columns = numeric_columns(X)
    series = {i for each in y.reshape(len(y), -1).T for i in series_columns(X, each)}
    others = [i for i in columns if i not in series]
    if others and horizon > 1:
        names = getattr(as_frame_or_series(X), "columns", None)
        lags = lags_of_regressors(np.array([columns[i] for i in others]).T, y)
        warn_of_horizon(lags, [str(names[i]) if names else f"x{i}" for i in others], horizon)


def labels_of(X: Any, y: Any) -> TimeIndex:
    """The dates of the rows if X or y has any, else the numbers of an index, else row numbers."""
    found = []
    frame = as_frame_or_series(X)
    if isinstance(frame, nw.DataFrame):  # whose other columns may hold anything
        times = [name for name, dtype in frame.schema.items() if dtype.is_temporal()]
        if len(times) == 1:
            found.append(from_column(frame[times[0]], times[0], None))
    for data in (y, X):
        with suppress(TypeError, ValueError), collected_warnings():
            if is_from(data, "pandas", "DataFrame"):
                found.append(from_pandas_index(data.index, None))
            found.append(None if data is None else read_array(data).labels)
    usable = [each for each in found if each is not None]
    usable.sort(key=lambda labels: labels.is_numeric)
    return usable[0] if usable else TimeIndex(np.arange(len(X)), "integer")


def effective_horizons(estimator: Any, horizons: Sequence[int]) -> list[int]:
    """The horizons, raised to the smallest lag at which X is said to show the series."""
    steps = [*earlier_steps(estimator), final_estimator(estimator)]
    stated = [getattr(step, "observed", None) for step in steps]
    lags = [min(each.values()) for each in stated if isinstance(each, Mapping) and each]
    return sorted({int(max([horizon, *lags])) for horizon in horizons})


def orders_for(estimator: Any, training: list[Array], clock: Clock | None) -> Array:
    """The default orders of a pipeline's last step, for folds with these training values."""
    period: Any = getattr(estimator, "period", "auto")
    if period == "auto":
        period = None if clock is None else clock.seasonal_period
    seasonal_lag = (period or 0) if getattr(estimator, "seasonal_diff", 0) else 0
    if not isinstance(estimator, SeriesRegressor):
        return lag_orders([WorkingSeries(y) for y in training])
    diff = getattr(estimator._settings(), "diff", 0)
    diff = 1 if diff == "auto" else diff
    return estimator._default_orders(
        [WorkingSeries(y, diff, seasonal_lag=seasonal_lag) for y in training]
    )


def _fit_transform(estimator: Any, X: Any, y: Any) -> Any:
    for step in earlier_steps(estimator):
        X = fit_transform(clone(step), X, y)
    return X


def _series_after_steps(estimator: Any, X: Any, values: Array) -> Array:
    """The series that a pipeline models when it is fitted without y, such as the logarithm of X."""
    if not isinstance(last_step(estimator), SeriesRegressor):
        return values
    columns = list(numeric_columns(_fit_transform(estimator, X, values)).values())
    if len(columns) != 1 or match_column(columns[0], values, 0) or not np.nanstd(values):
        return values
    half = np.arange(len(values) // 2 + 1)
    changed = _fit_transform(estimator, take_rows(X, half), values[half])
    (from_half,) = numeric_columns(changed).values()
    if not np.allclose(from_half, columns[0][half], equal_nan=True):
        raise ValueError(
            "The pipeline learns a transform of the series from the data, so each fold would model "
            "another series. Use the regressor's own box_cox='auto', which scores in the series' "
            "units, or a fixed transform, such as FunctionTransformer(np.log)."
        )
    return columns[0]
