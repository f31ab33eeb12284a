"""An AR model for each series, with the recursions vectorised across them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.fit_many import BlockEstimates, fit_columns
from skar.estimation.records import ARSettings, Estimates
from skar.estimators.ar import ARRegressor
from skar.filtering.many_series import ARModels, forecast_columns, predict_columns
from skar.filtering.predict import Prediction
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import ranges
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.faults import data_faults, sound_series
from skar.panels.models import (
    Answers,
    Outlook,
    PanelModels,
    Trained,
    no_forecasts,
    normal_forecasts,
)
from skar.panels.stretches import Stretches
from skar.parallel.tasks import run_tasks
from skar.results.extrapolation import refuse_overflow
from skar.results.fitted_arima import FittedARIMA
from skar.storage.state import stored_as


def can_batch(estimator: Any, roles: ColumnRoles) -> bool:
    """Whether the models are plain closed forms. A subclass may fit in its own way."""
    if type(estimator) is not ARRegressor or roles.regressors:
        return False
    settings = estimator._settings()
    is_plain = settings.lags is None and settings.box_cox is None
    return is_plain and not (settings.method == "mle" or settings.alpha or settings.seasonal_diff)


@stored_as("batched_models")
@dataclass(frozen=True)
class BatchedModels(PanelModels):
    """A column of ``models`` and of ``criterion`` for each series."""

    models: ARModels
    criterion: Array
    method: str
    fit_intercept: bool

    @classmethod
    def fit(cls, settings: ARSettings, trained: Trained, n_jobs: int | None, verbose: int) -> Self:
        """Fit the series, a block at a time."""
        rows, failures = trained.rows, data_faults(trained.rows)
        sound = sound_series(rows, failures)
        blocks = [sound.take(which) for which in sound.blocks()]
        tasks = [(settings, block) for block in blocks]
        parts = run_tasks(_fit_block, tasks, n_jobs, "Blocks of series" if verbose else None)
        whole, notes = BlockEstimates(len(rows.ids)), {}
        for block, part in zip(blocks, parts, strict=True):
            whole.store(block.numbers, part.models, part.criterion)
            failures.update({int(block.numbers[j]): why for j, why in part.failures.items()})
            notes.update({int(block.numbers[j]): each for j, each in part.notes.items()})
        return cls(
            failures=dict(sorted(failures.items())),
            notes=notes,
            models=whole.models,
            criterion=whole.criterion,
            method=settings.method,
            fit_intercept=settings.fit_intercept,
        )

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedARIMA:
        criterion = self.criterion[:, i]
        estimates = Estimates(
            model=self.models.single(i, exact=False),
            exog_coef=np.empty(0),
            method=self.method,
            fit_intercept=self.fit_intercept,
            criterion=criterion[~np.isnan(criterion)] if len(criterion) else None,
            notes=self.notes.get(i, ()),
        )
        return FittedARIMA(estimates, roles, known)

    def predict(
        self, trained: Trained, stretches: Stretches, horizon: int, out: Prediction
    ) -> dict[int, str]:
        if horizon > 1 or len(out.variance):
            return super().predict(trained, stretches, horizon, out)
        for which in stretches.blocks():
            block = stretches.take(which)
            lengths = block.stops - block.firsts
            rows, is_own = (
                ranges(block.firsts, lengths),
                np.arange(lengths.max()) < lengths[:, None],
            )
            values = np.zeros(is_own.shape)
            values[is_own] = block.y[rows]
            mean = predict_columns(
                self.models.select(block.numbers), block.pasts(), values.T, exact=False
            )
            out.mean[rows] = mean.T[is_own]
        return {}

    def forecast(self, trained: Trained, stretches: Stretches, outlook: Outlook) -> Answers:
        if outlook.bootstrap:
            return super().forecast(trained, stretches, outlook)
        answers = no_forecasts(outlook)
        for which in stretches.blocks():
            block = stretches.take(which)
            ahead = forecast_columns(
                self.models.select(block.numbers), block.pasts(), outlook.steps, exact=False
            )
            with np.errstate(invalid="ignore"):
                answers.values[..., which] = normal_forecasts(ahead, outlook)
        for j in np.flatnonzero(~np.isfinite(answers.values[:2]).all(axis=(0, 1))).tolist():
            with answers.attempt(j):
                refuse_overflow(*answers.values[:2, :, j])
        return answers


def _fit_block(settings: ARSettings, block: Stretches) -> BlockEstimates:
    return fit_columns(settings, block.pasts(), warns=True)
