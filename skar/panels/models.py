"""What the models of a panel can do, however they were fitted and are held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skar.arguments import Seed, generator
from skar.arrays import Array, full_nan
from skar.filtering.predict import Prediction
from skar.inputs.future import Future
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import PanelRows
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.stretches import Stretches
from skar.results.extrapolation import forecast_rows
from skar.results.fitted_arima import FittedARIMA
from skar.results.fitted_ensemble import FittedEnsemble
from skar.results.fitted_lags import FittedLags
from skar.results.fitted_regressor import FittedRegressor
from skar.results.forecast import FAN_LEVELS, Forecast, normal_bounds


class Trained(NamedTuple):
    """What the models were fitted to, with any later rows."""

    roles: ColumnRoles
    rows: PanelRows

    def known(self, i: int) -> KnownRows:
        """Series i without labels, or no rows at all if the panel has no such series."""
        if 0 <= i < len(self.rows.ids):
            return self.rows.known(i, bool(self.roles.observed), None, None)
        return KnownRows(self.rows.y[:0], self.rows.regressors[:0], None, None, None, n_fitted=0)

    def without_rows(self) -> "Trained":
        """For models that belong to no series of the panel."""
        return self._replace(rows=self.rows.take([]))


class Outlook(NamedTuple):
    """What a forecast is asked for."""

    regressors: Array  # (stretches, steps, regressors)
    level: float
    bootstrap: bool
    random_state: Seed

    @property
    def steps(self) -> int:
        """How many."""
        return int(self.regressors.shape[1])

    @property
    def levels(self) -> list[float]:
        """Those of the interval, and of the inner ones of a fan."""
        return [self.level, *FAN_LEVELS]

    def take(self, which: Array) -> "Outlook":
        """That of some of the stretches."""
        return self._replace(regressors=self.regressors[which])


class Answers(NamedTuple):
    """An array of results, and why some stretches got none."""

    values: Array
    errors: dict[int, str]

    def fill(self, which: Array, part: "Answers") -> None:
        """Take over the forecasts of the stretches ``which``."""
        self.values[..., which] = part.values
        self.errors.update({int(which[j]): reason for j, reason in part.errors.items()})

    @contextmanager
    def attempt(self, j: int) -> Iterator[None]:
        """One bad series must not stop the others."""
        try:
            yield
        except ValueError as error:
            self.errors[j] = str(error)


@dataclass(frozen=True)
class PanelModels(ABC):
    """The loops here serve any model. Subclasses take many series at once where they can."""

    failures: dict[int, str]
    notes: dict[int, tuple[str, ...]]  # by series; -1 for all of them

    @abstractmethod
    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        """The model of series i."""

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        """Write predictions for the stretches into ``out``, and return what went wrong."""
        answers = Answers(out.mean, {})
        for j, fitted in self._each(trained, stretches):
            with answers.attempt(j):
                own = fitted.predict_series(stretches.aligned(j), len(out.variance) > 0, horizon)
                rows = slice(stretches.firsts[j], stretches.stops[j])
                out.mean[rows] = own.mean
                if len(out.variance):
                    out.variance[rows] = own.variance
        return answers.errors

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        """The (statistic, step, stretch) forecasts: mean, se, and the bounds at each level."""
        answers = no_forecasts(outlook)
        for j, fitted in self._each(trained, stretches):
            with answers.attempt(j):
                future = Future(outlook.regressors[j], np.arange(outlook.steps))
                own = _forecast_one(fitted, stretches.past(j), future, outlook)
                inner = [bound for level in FAN_LEVELS for bound in own._bounds_at(level)]
                answers.values[..., j] = [own.mean, own.se, own.lower, own.upper, *inner]
        return answers

    def _each(self, trained: Trained, stretches: Stretches) -> Iterator[tuple[int, Any]]:
        for j, i in enumerate(stretches.numbers.tolist()):
            fitted = self.single(i, trained.roles, trained.known(i))
            if isinstance(fitted, FittedEnsemble):  # whose seasonal indices must know the phase
                fitted = replace(fitted, past_starts_at=int(stretches.shifts[j]))
            yield j, fitted


def no_forecasts(outlook: Outlook) -> Answers:
    """Room for the forecasts."""
    n_statistics = 2 + 2 * len(outlook.levels)
    return Answers(full_nan(n_statistics, outlook.steps, len(outlook.regressors)), {})


def normal_forecasts(prediction: Prediction, outlook: Outlook) -> Array:
    """The statistics of forecasts whose errors are normal."""
    mean, se = prediction.mean, np.sqrt(prediction.variance)
    bounds = [bound for level in outlook.levels for bound in normal_bounds(mean, se, level)]
    return np.array([mean, se, *bounds])


def _forecast_one(
    fitted: FittedRegressor, past: KnownRows, future: Future, outlook: Outlook
) -> Forecast:
    if isinstance(fitted, FittedEnsemble):
        return fitted.forecast_rows(past, future, outlook.level)
    if isinstance(fitted, FittedLags):
        rng = generator(0 if outlook.random_state is None else outlook.random_state)
        return fitted.forecast_rows(past, future, outlook.level, rng)
    assert isinstance(fitted, FittedARIMA)
    draws = generator(outlook.random_state) if outlook.bootstrap else None
    return forecast_rows(fitted, past, future, outlook.level, draws)
