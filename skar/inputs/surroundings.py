"""The series before and at new rows, from all the sources that show some of it."""

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import Rows
from skar.inputs.training import History


def surroundings(
    record: KnownRows, rows: Rows, history: History | None
) -> tuple[Array, Array, Array]:
    """y and the regressors before ``rows``, and y at them; NaN where nothing shows a value."""
    own_past, y = rows.series()
    if history is not None:
        past, regressors = history.y, history.regressors
    else:
        place = record.place(rows)
        past, regressors = record.before(place)
        if not rows.lagged:
            y = record.at(place, len(y))
    if np.isnan(own_past).all():
        return past, regressors, y
    # A lag table brings its own history. What lies further back counts only if the two agree.
    depth, width = len(own_past), regressors.shape[1]
    past, regressors = _at_least(past, depth), _at_least(regressors, depth)
    recent = past[-depth:]
    if not _agree(own_past, recent, record.y):
        if history is None:
            return own_past, full_nan(depth, width), y
        return past, regressors, y
    return np.append(past[:-depth], np.where(np.isnan(recent), own_past, recent)), regressors, y


def _at_least(values: Array, n: int) -> Array:
    return np.concatenate([full_nan(max(n - len(values), 0), *values.shape[1:]), values])


def _agree(one: Array, other: Array, series: Array) -> bool:
    """Equal wherever both are known, but for float32 rounding."""
    size = np.fmax.reduce(np.abs(series), initial=0.0)
    spread = np.fmax.reduce(series, initial=-np.inf) - np.fmin.reduce(series, initial=np.inf)
    return not (np.abs(one - other) > min(1e-6 * size, max(1e-3 * spread, 1e-14 * size))).any()
