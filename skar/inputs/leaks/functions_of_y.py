"""Find columns that were computed from the same row's y, in ways that no line describes.

Sorted by y, such a column is a smooth curve or a staircase, where a true regressor scatters.
"""

import numpy as np

from skar.arrays import Array
from skar.inputs.leaks.linear_evidence import follows_own_past, has_a_period
from skar.inputs.roles.recognition import SeriesColumn

_FEWEST_ROWS = 12
_MOST_TURNS = 8
# A monotone function of the past is looked for among these lags, and means of so many values.
_MOST_LAGS = 400
_LAGS_OF_MEANS = 30
_WIDEST_MEAN = 60
# It shows in the column's last moves, of which some must go each way.
_MOVES_TRIED = 40
_FEWEST_MOVES = 12
_FEWEST_TURNS = 3


def curves_and_staircases(regressors: Array, key: Array) -> tuple[list[int], list[int]]:
    """The columns that are exact functions of ``key``, and those that are cut from it in steps."""
    n_observed = np.count_nonzero(~np.isnan(key))
    order = np.argsort(key)[:n_observed]  # NaN sorts last
    if len(order) < _FEWEST_ROWS:
        return [], []
    in_order = regressors[order]
    rises = in_order[1:] > in_order[:-1]
    falls = in_order[1:] < in_order[:-1]
    turns = (rises[1:] & falls[:-1]) | (falls[1:] & rises[:-1])
    ones = np.ones(len(rises))  # a product counts faster than a sum of booleans
    n_rises = ones @ rises
    n_falls = ones @ falls
    n_turns = ones[1:] @ turns
    is_monotonic = (n_rises > 0) != (n_falls > 0)
    is_one_hot_bin = (n_rises == 1) & (n_falls == 1)
    is_stepped = is_monotonic | is_one_hot_bin
    n_values = np.count_nonzero(np.diff(key[order]))
    is_curved = (n_turns <= _MOST_TURNS) & (n_rises + n_falls >= n_values / 8)
    curves = []
    staircases = []
    for i in np.flatnonzero(is_stepped | is_curved).tolist():
        both = ~(np.isnan(regressors[:, i]) | np.isnan(key))
        column = regressors[both, i]
        values = key[both]
        if len(values) >= _FEWEST_ROWS and _is_curve(column, values):
            curves.append(i)
        elif is_stepped[i] and _is_staircase(column, values):
            staircases.append(i)
    return curves, staircases


def lag_of_monotone_function(column: Array, y: Array) -> int | None:
    """The nearest lag of y that the column is a monotone function of, alone or in a rolling mean.

    Such a column moves from row to row in the direction in which that lag does, or always against
    it. The mean of w values moves as the newest does against the one w rows earlier.
    """
    moves = np.sign(np.nan_to_num(np.diff(column, prepend=np.nan)))
    lags = np.arange(1, min(len(y) // 2, _MOST_LAGS) + 1)
    rows = np.flatnonzero(moves)[-_MOVES_TRIED:]
    n_up = np.count_nonzero(moves[rows] > 0)
    if min(n_up, len(rows) - n_up) < _FEWEST_TURNS:
        return None  # it rises with time, as y may do too
    padded = np.append(np.full(2 * len(lags), np.nan), y)
    newest = (rows - lags[:, None]) + 2 * len(lags)
    for width in lags[:_WIDEST_MEAN].tolist():
        own = newest if width == 1 else newest[:_LAGS_OF_MEANS]
        agreement = np.sign(padded[own] - padded[own - width]) * moves[rows]
        n_known = np.count_nonzero(~np.isnan(agreement), axis=1)
        is_monotone = (np.abs(np.nansum(agreement, axis=1)) == n_known) & (n_known >= _FEWEST_MOVES)
        for lag in lags[np.flatnonzero(is_monotone)].tolist():
            if _sorts_with(column, y, lag, width):
                return int(lag)
    return None


def _sorts_with(column: Array, y: Array, lag: int, width: int) -> bool:
    """Whether the column is monotone in the mean of ``width`` values of y, from this lag back."""
    means = np.convolve(y, np.ones(width), "valid")[:-lag]
    column = column[lag + width - 1 :]
    both = ~np.isnan(means + column)
    means = means[both]
    order = np.argsort(means)
    is_apart = np.diff(means[order]) > 1e-9 * np.abs(means).max(initial=0)
    steps = np.diff(column[both][order])[is_apart]
    return bool((steps >= 0).all() or (steps <= 0).all())


def partial_copies(regressors: Array, y: Array) -> dict[int, SeriesColumn]:
    """The columns that equal y, up to a rescaling, in far more rows than chance would have it."""
    steps = np.diff(y)
    moves = np.flatnonzero(np.abs(steps) > 0)
    if len(moves) < _FEWEST_ROWS:
        return {}
    # Wherever a column copies y in two rows running, its step is the same multiple of y's.
    slopes = (regressors[moves + 1] - regressors[moves]) / steps[moves, None]
    slopes = np.sort(slopes, axis=0)
    span = max(len(moves) // 12, 4)
    is_shared = np.abs(slopes[span:] - slopes[:-span]) < 1e-4 * np.abs(slopes[span:])
    is_often_equal = (regressors == y[:, None]).sum(axis=0) > span
    found = {}
    for i in np.flatnonzero(is_shared.any(axis=0) | is_often_equal).tolist():
        shared = slopes[span:, i][is_shared[:, i]]
        candidates = {1.0}
        if len(shared):
            candidates.add(float(shared[len(shared) // 2]))
        for slope in candidates:
            offset = _common_offset(regressors[:, i] / slope, y)
            if offset is not None:
                found[i] = SeriesColumn(0, scale=1 / slope, shift=-offset)
    return found


def group_means(regressors: Array, y: Array) -> list[int]:
    """The columns that hold y's own mean or sum over stretches of rows, such as over each month."""
    changes = regressors[1:] != regressors[:-1]
    n_changes = changes.sum(axis=0)
    found = []
    for i in np.flatnonzero((n_changes >= 7) & (n_changes <= len(y) / 2)).tolist():
        # The first and last stretches may have been cut short.
        starts = np.flatnonzero(changes[:, i]) + 1
        levels = regressors[starts[:-1], i]
        if np.isnan(levels).any() or len(set(levels.tolist())) < 5:
            continue
        sums = np.add.reduceat(np.nan_to_num(y), starts)[:-1]
        counts = np.maximum(np.add.reduceat(~np.isnan(y), starts)[:-1], 1)
        for summary in (sums / counts, sums):
            if summary.std() and 1 - np.corrcoef(levels, summary)[0, 1] ** 2 < 1e-9:
                found.append(i)
    return found


def _common_offset(column: Array, y: Array) -> float | None:
    """The value that column - y takes far more often than any other, if there is one."""
    both = ~(np.isnan(column) | np.isnan(y))
    if both.sum() < _FEWEST_ROWS:
        return None
    values, counts = np.unique(y[both], return_counts=True)
    # Agreement on y's commonest value, such as the zeros of a sparse series, says nothing.
    telling = both & (y != values[counts.argmax()])
    differences = (column - y)[telling]
    by_size = np.argsort(differences)
    is_new = np.diff(differences[by_size], prepend=-np.inf) > 1e-4 * values.std()
    groups = np.cumsum(is_new)
    sizes = np.bincount(groups, minlength=2)
    second_largest, largest = np.sort(sizes)[-2:]
    if largest < max(8, 0.12 * len(differences), 4 * second_largest):
        return None
    members = by_size[groups == sizes.argmax()]
    if len(set(y[telling][members])) < 5:
        return None
    return float(differences[members].mean())


def _n_turns(values: Array, tolerance: float = 0.0) -> int:
    """How often a sequence changes direction."""
    steps = np.diff(values)
    signs = np.sign(steps[np.abs(steps) > tolerance])
    return int(np.count_nonzero(signs[1:] != signs[:-1]))


def _is_curve(column: Array, y: Array) -> bool:
    """Whether the column is a smooth function of y."""
    by_y = np.argsort(y, kind="stable")
    sorted_column = column[by_y]
    sorted_y = y[by_y]
    rounding = 1e-6 * float(column.std())
    most_turns = min(_MOST_TURNS, len(y) // 10)
    n_turns = _n_turns(sorted_column, rounding)
    if n_turns > most_turns:
        return False
    y_rises = np.diff(sorted_y) > 0
    changes = np.abs(np.diff(sorted_column)) > 1e-6 * rounding
    if (changes & ~y_rises).any():
        return False  # a function of y has one value for each y
    if changes.sum() < max(y_rises.sum() / 4, 2):
        return False  # a dummy with a large effect sorts neatly too, but seldom changes
    if _n_turns(column, rounding) <= most_turns:
        # Where y mostly rises, any smooth function of time is a function of y too. Only a function
        # of y shares its uneven steps, and so has a slope against y that changes smoothly.
        moves = np.diff(y) != 0
        steps = np.diff(column)[moves]
        return _is_jagged(steps) and not _is_jagged(steps / np.diff(y)[moves])
    is_rounded_copy = n_turns == 0 and changes.sum() < y_rises.sum()
    return is_rounded_copy or not _is_line_plus_noise(sorted_column, sorted_y)


def _is_jagged(values: Array) -> bool:
    return _n_turns(values, 1e-6 * float(np.abs(values).max())) > len(values) / 4


def _is_line_plus_noise(column: Array, y: Array) -> bool:
    """Whether the column is linear in y with small white noise, as a strong regressor is."""
    column = column - column.mean()
    y = y - y.mean()
    residuals = column - y * (column @ y) / (y @ y)
    squares = residuals @ residuals
    is_noise = _n_turns(residuals) > len(y) / 3 and residuals[1:] @ residuals[:-1] < squares / 2
    return bool(is_noise and squares < 0.02 * (column @ column))


def _is_staircase(column: Array, y: Array) -> bool:
    """Whether the column is y cut into bins.

    A dummy with a large effect also splits y in two, but it leaves a wide gap between the parts.
    """
    n_switches = np.count_nonzero(np.diff(column))
    if n_switches < 8:
        return False
    if np.gcd.reduce(np.diff(np.flatnonzero(np.diff(column)))) > 2:
        return False  # it switches only at set times, as a flag for whole days does
    values, first = np.unique(y, return_index=True)
    levels = column[first]
    if (levels[np.searchsorted(values, y)] != column).any():
        return False
    cuts = np.flatnonzero(np.diff(levels))
    if len(cuts) == 0 or n_switches < 2 * len(cuts):
        return False
    n_below = np.searchsorted(np.sort(y), values[cuts], side="right")
    cuts = cuts[np.minimum(n_below, len(y) - n_below) >= 8]
    if len(cuts) == 0:
        return False
    # The values of y must lie about as densely around the cuts as they do elsewhere.
    reach = min(3, len(values) // 8)
    gaps = np.arange(len(values) - 1)
    above = values[np.minimum(gaps + 1 + reach, len(values) - 1)]
    below = values[np.maximum(gaps - reach, 0)]
    widths = above - below
    if np.median(widths[cuts]) > 2.5 * np.median(widths):
        return False
    if len(set(levels)) > 2:
        return not follows_own_past(column)
    return not (has_a_period(column) or (cuts[0] == 0 and _is_closure(y)))


def _is_closure(y: Array) -> bool:
    """Whether y's lowest value stands apart from the rest, as the zeros of a closed shop do.

    The zeros of a series that is merely small have many values near them.
    """
    above = y[y > y.min()] - y.min()
    n_near = np.count_nonzero(above <= max(np.median(above) / 3, above.min()))
    return bool(n_near <= 0.15 * len(above) and len(y) - len(above) > 2 * n_near)
