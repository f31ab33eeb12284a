"""The series that get no model or no prediction, and how the user hears of them."""

from typing import Any

import numpy as np

from skar.estimation.ar.fit_many import BlockEstimates
from skar.exceptions import warn
from skar.inputs.containers.reading import size_fault
from skar.inputs.panel.rows import PanelRows
from skar.panels.stretches import Stretches


def data_faults(rows: PanelRows) -> dict[int, str]:
    """The series that no model can be fitted to, with the reasons."""
    starts = rows.bounds[:-1]
    faults: dict[int, str] = {}
    for j, column in enumerate([rows.y, *rows.regressors.T]):
        largest = np.fmax(np.fmax.reduceat(column, starts), -np.fmin.reduceat(column, starts))
        for i in np.flatnonzero(~((largest > 1e-50) & (largest < 1e50))).tolist():
            fault = size_fault(column[starts[i] : rows.bounds[i + 1]], allow_tiny=j > 0)
            if np.isnan(largest[i]):
                faults.setdefault(
                    i, "A regressor is NaN throughout." if j else BlockEstimates.ALL_MISSING
                )
            elif fault:
                faults.setdefault(i, f"{'A regressor' if j else 'The series'} {fault}")
    return faults


def sound_series(rows: PanelRows, faults: dict[int, str]) -> Stretches:
    """The series that have none of the ``faults``."""
    return Stretches.after(rows).take(np.setdiff1d(np.arange(len(rows.ids)), list(faults)))


def warn_of_errors(errors: dict[Any, str]) -> None:
    """Warn once of the series that have a model, but could not be predicted."""
    if errors:
        first, reason = next(iter(errors.items()))
        warn(
            f"{len(errors)} series could not be predicted, and get NaN. The first is {first!r}: "
            f"{reason}",
            UserWarning,
        )
