"""Find the columns of X that are y itself, or y some rows earlier, up to a linear rescaling."""

from typing import NamedTuple

import numpy as np

from skar.arrays import EPS, Array
from skar.storage.state import stored_as

_FLOAT32 = float(np.finfo(np.float32).eps)
# A column may show y though the rows break off this many times.
_MAX_BREAKS = 5
# With more breaks than that, the series must move this often to show its lags.
_FEWEST_MOVES = 20
# This many rows are enough to rule out most columns cheaply.
_SCREENED_ROWS = 250


@stored_as("series_column", centre="origin")
class SeriesColumn(NamedTuple):
    """A column that shows the series: y[t - lag] = (column[t] - centre) * scale + shift."""

    lag: int  # 0 is the series itself
    centre: float = 0.0  # in the column's units
    scale: float = 1.0  # y's units for one of the column's
    shift: float = 0.0  # in y's units

    @property
    def is_plain(self) -> bool:
        """Whether the column is in y's own units."""
        return self.centre == 0 and self.scale == 1 and self.shift == 0

    def in_units_of_y(self, column: Array) -> Array:
        """The values of y that ``column`` shows."""
        if self.is_plain:
            return column
        y = (column - self.centre) * self.scale + self.shift
        # A zero that came back as 1e-15 would no longer be a closure, nor a count a count.
        whole = np.round(y)
        rounding = 64 * EPS * (np.abs(y) + abs(self.shift) + abs(self.centre * self.scale))
        return np.where(np.abs(y - whole) <= rounding, whole, y)

    def in_own_units(self, y: Array) -> Array:
        """What the column holds where it shows ``y``."""
        return (y - self.shift) / self.scale + self.centre


class Match(NamedTuple):
    """How well a column shows y."""

    reading: SeriesColumn  # how the column converts to y
    error: float  # the mean absolute error, over the rows that agree
    n_spoilt: int  # how many rows disagree


def recognise(values: Array, y: Array) -> dict[int, SeriesColumn]:
    """The columns of ``values`` that show y, by position.

    They are those at lag 0, and those at lags 1, 2, 3... as far as no lag is skipped.
    """
    found: dict[int, SeriesColumn] = {}
    previous = y  # the series at the lag before, in y's units
    for lag in range(len(y) - 1):
        if len(found) == values.shape[1]:
            break
        others = [i for i in range(values.shape[1]) if i not in found]
        for i in _moving_alike(values, others, previous, min(lag, 1)):
            column = values[:, i]
            match = match_column(column, y, lag)
            if match is not None:
                if not _fits_a_later_lag(column, y, match):
                    found[i] = match.reading
            elif lag > 0 and (reading := _match_across_breaks(column, previous)):
                found[i] = reading._replace(lag=lag)
        if lag:
            at_lag = [i for i, each in found.items() if each.lag == lag]
            if not at_lag:
                break
            previous = found[at_lag[0]].in_units_of_y(values[:, at_lag[0]])
    return dict(sorted(found.items()))


def match_column(column: Array, y: Array, lag: int, *, allowed: int | None = None) -> Match | None:
    """How ``column`` shows y at ``lag``; None if it does not.

    Up to ``allowed`` rows may disagree.
    """
    column = column[lag:]
    y = y[: max(len(y) - lag, 0)]
    both = ~(np.isnan(column) | np.isnan(y))
    if not both.all():
        column = column[both]
        y = y[both]
    if len(y) < 2:
        return None
    if np.array_equal(column, y):
        return Match(SeriesColumn(lag), error=0.0, n_spoilt=0)
    if allowed is None:
        # Each break in the rows, as in a K-fold training set, spoils as many rows as the lag.
        n_breaks = min(_MAX_BREAKS, len(y) // 10 + (lag > 0))
        allowed = n_breaks * max(lag, 1)
    allowed = min(allowed, len(y) // 3)
    for reading in (SeriesColumn(lag), _fit_line(column, y, lag, allowed)):
        if reading is not None:
            errors = np.abs(reading.in_units_of_y(column) - y)
            agrees = errors <= _tolerance(column, y, reading.scale)
            n_spoilt = len(y) - int(agrees.sum())
            if n_spoilt > allowed:
                continue
            # Agreement on one repeated value, such as the zeros of a sparse series, says nothing.
            n_unusual = np.count_nonzero(y[agrees] != np.median(y[agrees]))
            if n_unusual > 2 * n_spoilt:
                return Match(reading, float(errors[agrees].mean()), n_spoilt)
    return None


def _match_across_breaks(column: Array, previous: Array) -> SeriesColumn | None:
    """How ``column`` shows ``previous`` a row later, in a table that has lost many rows."""
    # Where the series stands still, its lags all agree, so only its moves count.
    moves = np.flatnonzero(previous[1:-1] != previous[:-2])
    if len(moves) < _FEWEST_MOVES:
        return None
    at_moves = match_column(column[moves + 1], previous[moves], lag=0, allowed=len(moves))
    after_moves = match_column(column[moves + 2], previous[moves + 1], lag=0, allowed=len(moves))
    if at_moves is None or after_moves is None:
        return None
    return at_moves.reading


def _moving_alike(values: Array, candidates: list[int], target: Array, lag: int) -> list[int]:
    """The candidate columns that rise and fall nearly always with ``target``, or against it."""
    start = int(np.argmax(~np.isnan(target)))
    rows = values[start + lag : start + lag + _SCREENED_ROWS]
    directions = np.sign(np.diff(target[start : start + len(rows)]))
    agreement = (rows[1:] - rows[:-1]) * directions[:, None]
    n_with = (agreement > 0).sum(axis=0)
    n_against = (agreement < 0).sum(axis=0)
    # A lag table may have lost rows, and each such break upsets a step or two.
    most_exceptions: int | Array = min(2 * _MAX_BREAKS, len(agreement) // 3 + 1)
    if lag > 0:
        most_exceptions = np.maximum(most_exceptions, (n_with + n_against) // 4)
    is_alike = np.minimum(n_with, n_against) <= most_exceptions
    return [i for i in candidates if is_alike[i]]


def _fits_a_later_lag(column: Array, y: Array, match: Match) -> bool:
    """Whether the column is better read at a later lag than that of ``match``.

    Many lags look alike if the series is a straight line, is very smooth or seldom moves.
    """
    lag = match.reading.lag
    if match.reading.is_plain and match.error == 0 and match.n_spoilt == 0:
        return False
    if match.n_spoilt == 0 and not _moving_alike(column[:, None], [0], y, lag + 1):
        return False
    rival = match_column(column, y, lag + 1)
    if rival is None:
        return False
    if rival.n_spoilt < match.n_spoilt:
        return True
    if not match.reading.is_plain:
        # A rescaled copy at this lag may be a plain copy at a later one, further along the run.
        later = lag + 1 + np.flatnonzero(y[: -lag - 1][::-1] == column[-1])[:1]
        if any(np.array_equal(column[k:], y[:-k], equal_nan=True) for k in later):
            return True
    rounding = 1e-13 * float(np.nanmax(np.abs(y)))
    return bool(2 * rival.error + rounding < match.error)


def _fit_line(column: Array, y: Array, lag: int, allowed: int) -> SeriesColumn | None:
    """The line from ``column`` to y, disregarding the ``allowed`` rows that fit it worst."""
    if len(y) - allowed < 3:
        return None
    keep = np.ones(len(y), bool)
    for _ in range(4 if allowed else 1):
        centre = column[keep].mean()
        shift = y[keep].mean()
        x = column[keep] - centre
        target = y[keep] - shift
        if np.ptp(x) == 0 or np.ptp(target) == 0:
            return None
        slope = x @ target / (x @ x)
        line = SeriesColumn(lag, centre=float(centre), scale=float(slope), shift=float(shift))
        errors = np.abs(line.in_units_of_y(column) - y)
        if errors.max() <= _tolerance(column, y, line.scale):
            break
        last_kept = len(y) - 1 - allowed
        keep = errors <= np.partition(errors, last_kept)[last_kept]
    return line


def _tolerance(column: Array, y: Array, scale: float) -> float:
    """How far a column may miss y: float32 rounding, but never enough for a noisy regressor."""
    size = float(np.abs(y).max() + abs(scale) * np.abs(column).max())
    share = 0.05 if _is_float32(column) or _is_float32(y) else 1e-4
    return min(2 * _FLOAT32 * size, max(share * float(y.std()), 1e-15 * size))


def _is_float32(values: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((values[:100].astype(np.float32) == values[:100]).all())
