"""The X and y of a search or a backtest, read once for all the folds."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import clone

from skar.arrays import Array
from skar.estimators.base import SeriesRegressor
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
from skar.inputs.roles.recognition import SeriesColumn, match_column, recognise
from skar.inputs.time.clock import Clock
from skar.inputs.training import read_target, read_training
from skar.model_selection.pipelines import (
    earlier_steps,
    ends_in_own_regressor,
    fit_transform,
    last_step,
)
from skar.model_selection.splits import Fold


class FoldRows(NamedTuple):
    """A fold, as arrays."""

    roles: ColumnRoles
    known: KnownRows  # the training rows
    X: Predictors  # from the first row that the test rows may be predicted from, to the last
    y: Array
    test: Array  # which of those are tested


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
            X, y = y, None
        X, y = (in_memory(X),) * 2 if y is X else (in_memory(X), in_memory(y))
        if isinstance(estimator, SeriesRegressor):
            estimator._settings()
            roles, known = read_training(X, y, estimator.observed)
            lagged = roles.read(X, "").lagged if 1 in roles.lags.values() else {}
            return cls(
                X, y, known.y, roles, Predictors(lagged, known.regressors, None), known.clock
            )
        target = read_series(X, "X, without y,") if y is None else read_target(y)
        Clock.of(target.labels)  # which warns if rows are absent
        values = target.values[:, 0]
        if y is None:
            series = _series_after_steps(estimator, as_columns(X), values)
            is_series = series is values and target.is_flat and as_frame_or_series(X) is not None
            y, values = X if is_series else series, series
        elif len(X) != len(values):
            raise ValueError(f"X has {len(X)} rows and y has {len(values)}. They must be as many.")
        return cls(as_columns(X), y if target.date_column is None else values, values)

    def fit(self, estimator: Any, rows: Array) -> Any:
        """A clone of ``estimator``, fitted to ``rows``."""
        y = None if self.y is None else take_rows(self.y, rows)
        return clone(estimator).fit(take_rows(self.X, rows), y)

    def fold_rows(self, estimator: Any, fold: Fold) -> FoldRows | None:
        """The fold as one of skar's regressors gets it. A pipeline's earlier steps are fitted here.

        None if the estimator does not end in such a regressor.
        """
        train, rows = as_slice(fold.train), fold.past_and_test
        y, test = self.values[rows], fold.test - fold.start
        if self.roles is not None and self.predictors is not None:
            X, values = self.predictors.take(train), self.values[train]
            known = KnownRows(
                y=values,
                regressors=X.regressors,
                series_in_x=None,
                clock=self.clock,
                library=None,
                n_fitted=len(values),
                breaks=Breaks.find(X.lagged, values),
            )
            return FoldRows(self.roles, known, self.predictors.take(rows), y, test)
        last = last_step(estimator)
        if not ends_in_own_regressor(estimator):
            return None
        last._settings()
        X_train, y_train, X = (
            take_rows(self.X, train),
            take_rows(self.y, train),
            take_rows(self.X, rows),
        )
        for step in earlier_steps(estimator):
            step = clone(step)
            X_train, X = fit_transform(step, X_train, y_train), step.transform(X)
        roles, known = read_training(X_train, y_train, last.observed)
        return FoldRows(roles, known, roles.read(X, type(last).__name__), y, test)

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
        columns, series = numeric_columns(X), series_columns(X, self.values)
        others = [i for i in columns if i not in series]
        if others:
            names = getattr(as_frame_or_series(X), "columns", None)
            lags = lags_of_regressors(np.array([columns[i] for i in others]).T, self.values)
            warn_of_horizon(lags, [str(names[i]) if names else f"x{i}" for i in others], horizon)


def series_columns(X: Any, y: Array) -> dict[int, SeriesColumn]:
    """The columns that are y or its lags, by position, in an X that may hold text too."""
    columns = numeric_columns(X)
    if not columns:
        return {}
    found = recognise(np.array(list(columns.values())).T, y)
    return {position: found[i] for i, position in enumerate(columns) if i in found}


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
    (from_half,) = numeric_columns(
        _fit_transform(estimator, take_rows(X, half), values[half])
    ).values()
    if not np.allclose(from_half, columns[0][half], equal_nan=True):
        raise ValueError(
            "The pipeline learns a transform of the series from the data, so each fold would model "
            "another series. Use the regressor's own box_cox='auto', which scores in the series' "
            "units, or a fixed transform, such as FunctionTransformer(np.log)."
        )
    return columns[0]
