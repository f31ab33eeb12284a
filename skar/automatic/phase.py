"""Where a ``history=`` lies among the known rows and in the seasons, and which clock those keep."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from skar.arrays import Array, interpolate_holes, observed_span
from skar.automatic.local_clock import LocalClock, at_local_rows
from skar.estimation.seasons import MAX_ROWS, Season, decompose, find_season, positive_part
from skar.exceptions import warn_of_input
from skar.filtering.origins import Origins, Series
from skar.inputs.known_rows import KnownRows, scatter

_MOST_CANDIDATES = 200
_FEWEST_SHARED = 8
# A season keeps to the sun only if that lowers -2 log L by this much.
_EVIDENCE_FOR_SUN = 20.0


def start_by_values(known: Array, history: Array) -> int | None:
    """The step at which ``history`` begins, if it overlaps the ``known`` values."""
    if np.isnan(history).all():
        return 0
    start = _start_among(known, history)
    if start is not None:
        return start
    lead = _start_among(history[: observed_span(history).stop], known)
    return None if lead is None else -lead


def _start_among(whole: Array, part: Array) -> int | None:
    """The row of ``whole`` at which ``part`` begins, if the two agree wherever they overlap."""

    def agree_from(start: int) -> bool:
        n = min(len(part), len(whole) - start)
        return not (np.abs(whole[start : start + n] - part[:n]) > 0).any()

    if agree_from(0):
        return 0
    first = int(np.argmax(~np.isnan(part)))
    candidates = np.flatnonzero(whole[first:] == part[first])[::-1][:_MOST_CANDIDATES]
    needed = min(len(part), _FEWEST_SHARED)
    starts = [start for start in candidates.tolist() if len(whole) - start >= needed]
    # A complete overlap says more than one that runs off the end, so those are tried first.
    starts.sort(key=lambda start: start + len(part) > len(whole))
    return next(filter(agree_from, starts), None)


def with_known_past(known: KnownRows, origins: Origins) -> Origins:
    """Origins in a series that repeats some of the known rows, with the rows before those."""
    series = origins.series
    start = int(series.first_steps[0])
    y, regressors = known.series()
    n_shared = min(len(y) - start, int(origins.rows[0]))
    if start <= 0 or n_shared < _FEWEST_SHARED:
        return origins
    if not np.array_equal(series.y[:n_shared], y[start : start + n_shared], equal_nan=True):
        return origins
    whole = Series.single(
        y=np.concatenate([y[:start], series.y]),
        regressors=np.concatenate([regressors[:start], series.regressors]),
    )
    return origins._replace(series=whole, rows=origins.rows + start)


def start_by_shape(
    seasons: Sequence[Season], closed: Sequence[Array], history: Array, n_known: int
) -> int:
    """The step at which the ``closed`` phases and the seasons best match ``history``."""
    n_skipped = max(len(history) - MAX_ROWS, 0)
    values = history[n_skipped:]
    start = n_known - len(values)
    settled = 1  # the start is known up to a multiple of this
    # A cycle of closures is a season in whether the values are zero.
    is_zero = np.where(np.isnan(values), np.nan, values == 0)
    cycles = [Season(each.astype(float), is_multiplicative=False, n_params=0) for each in closed]
    for i, season in enumerate([*cycles, *seasons]):
        is_closure = i < len(cycles)
        distances = _distances_by_phase(season, is_zero if is_closure else values)
        if distances is None:
            warn_of_input(
                f"The history has no dates, and is too short to show where in the season of "
                f"{season.period} rows it lies. It is taken to end at the same point of the season "
                "as the known rows. Give it dates, or pass at least a whole cycle.",
            )
            break
        candidates = start + settled * np.arange(season.period)
        start = int(candidates[distances[candidates % season.period].argmin()])
        settled = math.lcm(settled, season.period)
        if is_closure:
            is_zero = season.removed(is_zero, start)
        else:
            values = season.removed(values, start)
    return start - n_skipped


def _distances_by_phase(season: Season, values: Array) -> Array | None:
    """For each phase of the first value, the squared distance of the changes, up to a constant."""
    period = season.period
    pattern = season.indices
    if season.is_multiplicative:
        values = np.log(positive_part(values))
        pattern = np.log(pattern)
    if np.count_nonzero(~np.isnan(values)) < period:
        return None
    changes = np.diff(interpolate_holes(values))
    phases = np.arange(len(changes)) % period
    sums = np.bincount(phases, changes - changes.mean(), period)
    counts = np.bincount(phases, minlength=period)
    steps = np.roll(pattern, -1) - pattern
    # Both terms are circular correlations.
    squares = fft.rfft(steps**2) * fft.rfft(counts).conj()
    products = fft.rfft(steps) * fft.rfft(sums).conj()
    return np.asarray(fft.irfft(squares - 2 * products, period))


def clock_of_seasons(known: KnownRows, period: int) -> LocalClock | None:
    """The local clock, unless the season has kept to solar time across a change of it."""
    if period == 1 or known.breaks is not None:
        return None
    clock = LocalClock.of(known.clock, len(known.y))
    if clock is None:
        return None
    y = known.y
    steps = clock.steps(0, len(y))
    if (steps == np.arange(len(y))).all() or np.isnan(y).all():
        return clock
    by_sun = decompose(y, period)
    by_clock = decompose(at_local_rows(y, steps, steps.max() + 1), period)
    if by_sun is None or by_clock is None:
        return clock
    gain = np.count_nonzero(~np.isnan(y)) * (by_clock.log_variance - by_sun.log_variance)
    return None if gain > _EVIDENCE_FOR_SUN else clock


def warn_if_holidays_hide_a_season(known: KnownRows, period: int) -> None:
    """Warn if absent business days shift the later weekdays against a weekly season."""
    clock = known.clock
    if clock is None or clock.is_even or clock.grid is None or not clock.grid.is_business:
        return
    steps = clock.grid.count(clock.labels[:1], clock.labels)
    if period == 1 or steps is None or len(steps) != len(known.y):
        return
    if steps[-1] >= len(steps) and find_season(scatter(known.y, steps), period, False):
        warn_of_input(
            f"The series has a season of {period} business days, but each day that is left out "
            "shifts the later rows against it, so most of it is lost. Give those days a row of "
            "NaN, as with series.asfreq('B'), or pass period=1.",
        )
