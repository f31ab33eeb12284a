"""A model of any kind for each series."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from joblib import effective_n_jobs

from skar.exceptions import collected_doubts, warn_of_input
from skar.inputs.known_rows import KnownRows
from skar.inputs.panel.rows import PanelRows
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.faults import data_faults
from skar.panels.models import PanelModels, Trained
from skar.parallel.tasks import run_tasks
from skar.results.fitted_regressor import FittedRegressor
from skar.storage.state import stored_as

# Enough series for a batched likelihood to pay, and few enough for a progress bar to move.
_SERIES_PER_TASK = 256


@stored_as("separate_models")
@dataclass(frozen=True)
class SeparateModels(PanelModels):
    """The records lack their rows, which the panel holds. A series that failed has None."""

    records: list[Any]

    @classmethod
    def fit(cls, estimator: Any, trained: Trained, n_jobs: int | None, verbose: int) -> Self:
        """Fit ``estimator`` to each series, as it would be fitted alone."""
        roles, rows = trained
        failures = data_faults(rows)
        which = [i for i in range(len(rows.ids)) if i not in failures]
        n_tasks = max(4 * (effective_n_jobs(n_jobs) - 1), 20 if verbose else 1)
        size = min(max(math.ceil(len(which) / n_tasks), 1), _SERIES_PER_TASK)
        problems = [(roles, _with_step(rows, i, roles)) for i in which]
        tasks = [(estimator, problems[i : i + size]) for i in range(0, len(which), size)]
        results = []
        for fits, doubts in run_tasks(
            _fit_some, tasks, n_jobs, "Blocks of series" if verbose else None
        ):
            results += fits
            for topic, message in doubts.items():
                warn_of_input(topic, message)
        records: list[Any] = [None] * len(rows.ids)
        notes = {}
        for i, result in zip(which, results, strict=True):
            if isinstance(result, str):
                failures[i] = result
            else:
                records[i] = result
                notes.update({i: result.notes} if result.notes else {})
        return cls(dict(sorted(failures.items())), notes, records)

    def single(self, i: int, roles: ColumnRoles, known: KnownRows) -> FittedRegressor:
        fitted: FittedRegressor = replace(self.records[i], roles=roles, known=known)
        return fitted


def _with_step(rows: PanelRows, i: int, roles: ColumnRoles) -> KnownRows:
    """A fit needs no more of a clock than its step, so the panel's own serves."""
    return rows.known(i, bool(roles.observed), rows.clocks[rows.clock_of[i]], None)


def _fit_some(
    estimator: Any, problems: list[tuple[ColumnRoles, KnownRows]]
) -> tuple[list[Any], dict[str, str]]:
    with collected_doubts() as doubts:
        fits = estimator._fit_each(problems)
    return [
        str(each) if isinstance(each, ValueError) else replace(each, roles=None, known=None)
        for each in fits
    ], doubts
