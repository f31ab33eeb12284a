"""The X and y of one series, read once for all folds, and the model of each fold."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone

from skar.arrays import Array
from skar.estimation.working_series import WorkingSeries
from skar.estimators.base import SeriesRegressor, lag_orders
from skar.estimators.subclasses import PREDICTING, ThroughPredict, overrides
from skar.filtering.distributions import Distribution
from skar.filtering.origins import Origins, Series
from skar.inputs.containers.frames import as_columns, as_slice, take_rows
from skar.inputs.containers.reading import (
    as_frame_or_series,
    in_memory,
    numeric_columns,
    read_series,
)
from skar.inputs.known_rows import Breaks, KnownRows
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.roles.evidence import lags_of_regressors, warn_of_horizon
from skar.inputs.roles.recognition import match_column
from skar.inputs.time.clock import Clock
from skar.inputs.training import read_target, read_training
from skar.model_selection.pipelines import (
    earlier_steps,
    fit_transform,
    is_plain,
    last_step,
    transformed,
    unwrapped,
)
from skar.model_selection.recursion import Recursion, series_columns
from skar.model_selection.splits import Fold, make_folds
from skar.models.base import FittedRegressor, Operation, RowPredictions

MAX_HORIZON = 10_000
_FOLDS_AT_ONCE = 32


class FoldModel(NamedTuple):
    """A fitted model, and the series in which its test rows lie."""

    forecast: Operation
    series: Series
    test: Array  # the position of each test row in the series
    shows_series: Callable[[], bool]  # whether X has a column of the series
    shortest_horizon: int = 1  # X may show the series only from some later lag
    sigma2: float = np.nan
    notes: tuple[str, ...] = ()
    estimator: Any = None  # the fitted clone, where there had to be one

    def predict(self, horizon: int) -> RowPredictions:
        """Each test row, from its true past up to ``horizon`` steps before it."""
        if horizon > 1 and not self.shows_series():
            raise ValueError(
                f"horizon={horizon} hides the last observations from each prediction, but no "
                "column of X is the series, so each fold is one long forecast anyway. Add the "
                "series to X."
            )
        horizon = max(horizon, self.shortest_horizon)
        return RowPredictions(self.forecast, self.series, self.test, horizon)


class FoldData(ABC):
    """One fold, ready to be fitted by estimators that differ only in their last step's model."""

    @abstractmethod
    def fit(self, estimator: Any) -> FoldModel:
        """The model of the training rows."""


@dataclass(frozen=True)
class FoldArrays(FoldData):
    """A fold as one of skar's own regressors gets it, after any earlier steps."""

    roles: ColumnRoles
    known: KnownRows  # the training rows
    X: Predictors  # from the first row that the test rows may be predicted from, to the last
    y: Array
    test: Array  # which of those are tested
    start: int  # how many rows after the first training row they begin

    def fit(self, estimator: Any) -> FoldModel:
        return self.model(last_step(estimator)._fit_rows(self.roles, self.known))

    def model(self, fitted: FittedRegressor) -> FoldModel:
        """The same for a model that has been fitted already."""
        series, test = self._series
        return FoldModel(
            forecast=fitted.forecast,
            series=series,
            test=test,
            shows_series=lambda: bool(self.roles.observed),
            shortest_horizon=self.roles.horizon,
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
            y, regressors = breaks.spread(y, regressors)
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
        if not isinstance(last, SeriesRegressor):
            recursion = Recursion(fitted, X, y)
            return FoldModel(
                forecast=recursion.forecast,
                series=Series.single(y, np.empty((len(y), 0))),
                test=test,
                shows_series=lambda: bool(recursion.columns),
                sigma2=getattr(last, "sigma2_", np.nan),
                estimator=fitted,
            )
        own = last._fitted
        X = transformed(steps, X)
        if not overrides(last, PREDICTING):
            predictors = own.roles.read(X, type(last).__name__)
            arrays = FoldArrays(own.roles, own.known, predictors, y, test, fold.offset)
            # Its fit has given the notes already.
            return arrays.model(own)._replace(estimator=fitted, notes=())
        n_training = int(fold.train[-1]) + 1 - fold.start if fold.is_range else 0

        def forecast(origins: Origins) -> Distribution:
            follows = 0 < n_training <= origins.rows[0] + origins.series.starts[0]
            rows = np.arange(n_training if follows else 0, len(y))
            shown = take_rows(X, rows)
            through = ThroughPredict(last, shown, last.observed_, 0 * rows, rows, follows)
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
    y: Any  # None where X is the series, for one of skar's own regressors
    values: Array
    # These are known beforehand only for one of skar's own regressors.
    roles: ColumnRoles | None = None
    predictors: Predictors | None = None
    clock: Clock | None = None

    @classmethod
    def read(cls, estimator: Any, X: Any, y: Any) -> Self:
        """Where there is no y, X is the series and serves as both."""
        if X is None:
            X = y
            y = None
        is_same = y is X
        X = in_memory(X)
        y = X if is_same else in_memory(y)
        if isinstance(estimator, SeriesRegressor):
            estimator._settings()
            roles, known = read_training(X, y, estimator.observed)
            lagged = roles.read(X, "").lagged if 1 in roles.lags.values() else {}
            predictors = Predictors(lagged, known.regressors, None)
            return cls(X, y, known.y, roles, predictors, known.clock)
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
        return cls(as_columns(X), y if target.date_column is None else values, values)

    def folds(self, cv: Any, groups: Any = None) -> list[Fold]:
        """The rows of each fold."""
        return make_folds(cv, self.X, self.values, groups)

    def default_orders(self, estimator: Any, folds: list[Fold]) -> Array:
        """The orders that a criterion would try, as far as every fold has the rows for them."""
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
            last._settings()
            X_train = take_rows(self.X, train)
            y_train = take_rows(self.y, train)
            shown = take_rows(self.X, rows)
            for step in map(clone, earlier_steps(estimator)):
                X_train = fit_transform(step, X_train, y_train)
                shown = step.transform(shown)
            roles, known = read_training(X_train, y_train, last.observed)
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
        """The model of each fold. skar's own regressors fit many folds in one batch."""
        for start in range(0, len(folds), _FOLDS_AT_ONCE):
            batch = [self.fold_data(estimator, each) for each in folds[start:][:_FOLDS_AT_ONCE]]
            arrays = [each for each in batch if isinstance(each, FoldArrays)]
            if not arrays:
                yield from (each.fit(estimator) for each in batch)
                continue
            fits = last_step(estimator)._fit_each([(each.roles, each.known) for each in arrays])
            for each, fitted in zip(arrays, fits, strict=True):
                if isinstance(fitted, ValueError):
                    raise ValueError(
                        f"The fit to a fold of {len(each.known.y)} rows failed. {fitted} For "
                        "longer folds, pass a cv such as TimeSeriesSplit(3, test_size=...)."
                    ) from fitted
                yield each.model(fitted)

    def can_be_scored(self, fold: Fold, model: FoldModel, predictions: Array) -> Array:
        """Which test rows have a value and their regressors."""
        lacks_regressors = np.isnan(model.series.regressors[model.test]).any(axis=1)
        if model.estimator is not None and self.predictors is not None:
            lacks_regressors = np.isnan(self.predictors.regressors[fold.test]).any(axis=1)
        return np.asarray(~np.isnan(self.values[fold.test]) & ~lacks_regressors)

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
        self._warn_of_columns(self.X, horizon)
        if isinstance(last_step(estimator), SeriesRegressor):  # its steps may have made others
            self._warn_of_columns(_fit_transform(estimator, self.X, self.y), horizon)

    def _warn_of_columns(self, X: Any, horizon: int) -> None:
        columns = numeric_columns(X)
        series = series_columns(X, self.values)
        others = [i for i in columns if i not in series]
        if others:
            names = getattr(as_frame_or_series(X), "columns", None)
            lags = lags_of_regressors(np.array([columns[i] for i in others]).T, self.values)
            warn_of_horizon(lags, [str(names[i]) if names else f"x{i}" for i in others], horizon)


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
