"""The rows that `forecast` is asked for, and their regressors."""

from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_input
from skar.inputs.containers.reading import read_array
from skar.inputs.known_rows import KnownRows, scatter
from skar.inputs.placement import Aligned, locate
from skar.inputs.roles.columns import ColumnRoles, Predictors
from skar.inputs.time.index import TimeIndex


class Future(NamedTuple):
    """Rows after the known ones."""

    regressors: Array
    offsets: Array  # from the end of the known rows
    labels: TimeIndex | None = None  # their own, where they have some that the clock accepts

    def after(self, known: KnownRows) -> Aligned:
        """The series in which these rows follow ``known``."""
        past_y, past_regressors = known.series()
        regressors = scatter(self.regressors, self.offsets)
        return Aligned(past_y, past_regressors, full_nan(len(regressors)), regressors, self.offsets)


def read_future(
    roles: ColumnRoles, known: KnownRows, X: Any, steps: int, needs_regressors: bool, owner: str
) -> Future:
    """The next ``steps`` rows, with the regressors in X."""
    following = np.arange(steps)
    if X is None:
        if needs_regressors:
            raise ValueError(
                f"This model has the regressors {roles.regressor_names}. Pass their next {steps} "
                f"rows: forecast({steps}, X=...)."
            )
        return Future(np.zeros((steps, len(roles.regressors))), following)
    if not roles.regressors:
        raise ValueError(
            "X holds future regressors, and this model has none. To forecast after other values "
            "of the series, pass them as history=."
        )
    array = read_array(X, date_format=roles.date_format)
    if len(array.values) != steps:
        raise ValueError(f"X must have a row per step, {steps}; it has {len(array.values)}.")
    regressors, labels = roles.future_regressors(array, owner), array.labels
    located = locate(known, Predictors({}, regressors, labels), warn=False, allow_holidays=True)
    if located is None or labels is None or known.clock is None:
        return Future(regressors, following)
    start = int(located.offsets[0])
    # Where the known rows are even, the next label is certain. Among uneven ones it is not.
    if start < 0 or (start > 0 and known.clock.is_even):
        where = f"starts at step {start + 1} of the forecast, not at step 1"
        if start < 0:
            where = f"starts {-start} steps before the end of the known rows"
        remedy = "Pass the rows right after the known ones, or use predict, which places any rows."
        if not labels.is_numeric:
            raise ValueError(f"By its dates, X {where}. {remedy}")
        warn_of_input(
            "gap",
            f"By its index, X {where}, but its rows are taken as the next {steps} steps. {remedy} "
            "If the index does not tell the time, pass bare values.",
        )
        return Future(regressors, following)
    return Future(regressors, located.offsets, None if known.label_shift else labels)
