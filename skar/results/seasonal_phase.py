"""Where in its cycles a stretch of a series begins, which seasonal indices must know."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from skar.arrays import Array, interpolate_holes, observed_span
from skar.estimation.seasons import MAX_ROWS, Season, find_season, positive_part
from skar.exceptions import collected_doubts, warn_of_input
from skar.inputs.known_rows import KnownRows, scatter

_MAX_TRIES, _FEWEST_SHARED = 200, 8


def time_step_of(known: KnownRows, offset: int) -> int:
    """The step, counted from the first training row, at ``offset`` from the end of the rows."""
    row = known.n_rows + offset
    if known.breaks is None:
        return row
    positions, inside = known.breaks.positions(len(known.y)), min(max(row, 0), len(known.y) - 1)
    return int(positions[inside]) + row - inside


def start_by_labels(known: KnownRows, history: KnownRows) -> int | None:
    """The step at which ``history`` begins, if its labels tell."""
    if known.clock is None or history.clock is None:
        return None
    if history.clock.labels.is_numeric and history.starts_at_zero:
        return None  # it may be a default index
    last = history.clock.labels_before(1)
    try:
        with collected_doubts():  # a history may lie anywhere, so a gap before it is no doubt
            located = known.clock.locate(last) if last and known.clock.understands(last) else None
    except ValueError:
        return None
    if located is None:
        return None
    return time_step_of(known, int(located.offsets[0])) + 1 - len(history.y)


def start_by_values(known: Array, past: Array, rows: Array) -> int | None:
    """The step at which ``past`` begins, if it and the ``rows`` after it overlap ``known``."""
    has_past = not np.isnan(past).all()
    if has_past and (start := _start_among(known, past)) is not None:
        return start
    # They may begin before the known rows do, as the first lags of a table do.
    joined = np.concatenate([past, rows])
    lead = _start_among(joined[: observed_span(joined).stop], known)
    if lead is not None:
        return -lead
    return None if has_past else 0


def _start_among(known: Array, past: Array) -> int | None:
    """The row of ``known`` at which ``past`` begins, if the two agree wherever they overlap."""
    if _agree(known, past, 0):
        return 0
    first = int(np.argmax(~np.isnan(past)))
    candidates = np.flatnonzero(known[first:] == past[first])[::-1][:_MAX_TRIES]
    needed = min(len(past), _FEWEST_SHARED)
    found = [start for start in candidates.tolist() if len(known) - start >= needed]
    # An overlap that is whole says more than one that runs off the end.
    found.sort(key=lambda start: start + len(past) > len(known))
    return next((start for start in found if _agree(known, past, start)), None)


def starts_by_shape(seasons: Sequence[Season], past: Array, n_known: int) -> dict[int, int]:
    """For each period, the phase at which the season's changes best match those of ``past``."""
    starts = {}
    n_skipped, past = max(len(past) - MAX_ROWS, 0), past[-MAX_ROWS:]
    for season in seasons:
        period, values, pattern = season.period, past, season.indices
        if season.is_multiplicative:
            values, pattern = np.log(positive_part(past)), np.log(pattern)
        if np.count_nonzero(~np.isnan(values)) < period:
            start = n_known - len(past)
            warn_of_input(
                "phase",
                f"The history has no dates, and is too short to show where in the season of "
                f"{period} rows it lies. It is taken to end at the same point of the season as "
                "the known rows. Give it dates, or pass at least a whole cycle.",
            )
        else:
            changes = np.diff(interpolate_holes(values))
            phases = np.arange(len(changes)) % period
            sums = np.bincount(phases, changes - changes.mean(), period)
            steps = np.roll(pattern, -1) - pattern
            # The squared distance at every shift, up to a constant, by circular correlation.
            distances = fft.irfft(
                fft.rfft(steps**2) * fft.rfft(np.bincount(phases, minlength=period)).conj()
                - 2 * fft.rfft(steps) * fft.rfft(sums).conj(),
                period,
            )
            start = int(np.argmin(distances))
        starts[period], past = start - n_skipped, season.removed(past, start)
    return starts


def warn_if_holidays_hide_a_season(known: KnownRows, period: int) -> None:
    """Seasons count rows, so each business day that is left out shifts the later weekdays."""
    clock = known.clock
    if clock is None or clock.is_even or clock.grid is None or not clock.grid.is_business:
        return
    steps = clock.grid.count(clock.labels[:1], clock.labels)
    if period == 1 or steps is None or len(steps) != len(known.y):
        return
    if steps[-1] >= len(steps) and find_season(scatter(known.y, steps), period, False):
        warn_of_input(
            "holidays",
            f"The series has a season of {period} business days, but each day that is left out "
            "shifts the later rows against it, so most of it is lost. Give those days a row of "
            "NaN, as with series.asfreq('B'), or pass period=1.",
        )


def _agree(known: Array, past: Array, start: int) -> bool:
    n = min(len(past), len(known) - start)
    return not (np.abs(known[start : start + n] - past[:n]) > 0).any()
