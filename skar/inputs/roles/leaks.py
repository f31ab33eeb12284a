"""Tell a regressor from a function of the same row's y, which would give the answer away."""

import numpy as np

from skar.arrays import Array

_HANDFUL = 8
_FEWEST_VALUES = 12
_CHECKED_ROWS = 20_000


def find_leak(regressors: Array, y: Array) -> int | None:
    """The first column that is a function of y, if any."""
    stride = -(-len(y) // _CHECKED_ROWS)
    regressors, y = regressors[::stride], y[::stride]
    for i, column in enumerate(regressors.T):
        both = ~(np.isnan(column) | np.isnan(y))
        if both.sum() >= _FEWEST_VALUES and _is_function(column[both], y[both]):
            return i
    return None


def _turns(values: Array, tolerance: float = 0.0) -> int:
    """How often a sequence changes direction."""
    steps = np.diff(values)
    signs = np.sign(steps[np.abs(steps) > tolerance])
    return int(np.count_nonzero(signs[1:] != signs[:-1]))


def _is_function(column: Array, y: Array) -> bool:
    by_y = np.argsort(y, kind="stable")
    sorted_column, sorted_y = column[by_y], y[by_y]
    rounding = 1e-6 * float(column.std())
    handful = min(_HANDFUL, len(y) // 10)
    turns = _turns(sorted_column, rounding)
    if turns > handful:
        return False
    is_new = np.diff(sorted_y) > 0
    changes = np.abs(np.diff(sorted_column)) > 1e-6 * rounding
    # A function is the same wherever y is. A dummy with a large effect also sorts neatly.
    if (changes & ~is_new).any() or changes.sum() < max(is_new.sum() / 4, 2):
        return False
    if _turns(column, rounding) <= handful:
        return _tracks_the_noise(column, y)
    is_rounded_copy = turns == 0 and changes.sum() < is_new.sum()
    return is_rounded_copy or not _is_line_plus_noise(sorted_column, sorted_y)


def _tracks_the_noise(column: Array, y: Array) -> bool:
    """Where y mostly rises or falls, any smooth function of time is also a function of y.

    A leak has y's own uneven steps, and so a slope against y that changes smoothly.
    """
    moves = np.diff(y) != 0
    steps = np.diff(column)[moves]
    slopes = steps / np.diff(y)[moves]
    return _is_uneven(steps) and not _is_uneven(slopes)


def _is_uneven(values: Array) -> bool:
    return _turns(values, 1e-6 * float(np.abs(values).max())) > len(values) / 4


def _is_line_plus_noise(column: Array, y: Array) -> bool:
    """A very strong regressor sorts almost perfectly, but strays from its line at random."""
    column, y = column - column.mean(), y - y.mean()
    rest = column - y * (column @ y) / (y @ y)
    is_line = rest @ rest < 0.02 * (column @ column)
    return bool(is_line and _turns(rest) > len(rest) / 3 and rest[1:] @ rest[:-1] < rest @ rest / 2)
