"""Times on the x axis, which may be new or may already show the series in units of its own."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array
from skar.plots.canvas import whole_ticks


def plot_times(index: Any) -> Array:
    """Labels of any library as numbers, seconds, or datetime64 on the local clock."""
    if type(index).__module__.startswith("pyarrow"):
        index = nw.from_native(index, series_only=True)
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    elif getattr(index.dtype, "time_zone", None) is not None:
        index = index.dt.replace_time_zone(None)
    positions = np.asarray(index)
    return positions / np.timedelta64(1, "s") if positions.dtype.kind == "m" else positions


def time_positions(ax: Any, times: Array) -> Array:
    """``times`` as the axis takes them. pandas draws regular dates as the ordinals of periods."""
    freq = getattr(ax.xaxis, "freq", None)
    if times.dtype.kind != "M":
        return times
    if freq is None:
        from matplotlib.dates import date2num

        # Given dates, matplotlib would replace the converter that pandas has set, and warn.
        return np.asarray(date2num(times)) if _shows_dates(ax) else times
    if getattr(freq, "name", freq) == "B":  # pandas has deprecated periods of business days
        return np.asarray(np.busday_count("1970-01-01", times.astype("M8[D]")))
    import pandas as pd

    dates = pd.DatetimeIndex(times)
    periods = dates.to_period(freq)
    if periods.is_unique:
        return np.asarray(periods.asi8)
    # The times are finer than the axis, so each goes some way into its period.
    elapsed = (dates - periods.start_time) / (periods.end_time - periods.start_time)
    return np.asarray(periods.asi8 + periods.freq.n * elapsed)


def continued_positions(ax: Any, times: Array, n_past: int, drawn: Array | None) -> Array:
    """Positions for ``times``, of which the first ``n_past`` are those of observed values.

    ``drawn`` is where ``ax`` already shows the last of those, which settles where all go. That
    covers durations and dates as text, which pandas draws in other units, and bare values.
    """
    x, last = time_positions(ax, times), n_past - 1
    if drawn is None:
        return x
    if times.dtype.kind == "M" and _shows_dates(ax):
        # Ours are local times, and matplotlib draws those of a time zone in UTC.
        return np.asarray(x + (drawn[-1] - x[last]))
    if x.dtype.kind != "M" and np.array_equal(x[last + 1 - len(drawn) : last + 1], drawn):
        return x
    step = (drawn[-1] - drawn[0]) / (len(drawn) - 1)
    positions = drawn[-1] + step * (np.arange(len(x)) - last)
    positions[last + 1 - len(drawn) : last + 1] = drawn
    return np.asarray(positions)


def draw_series(ax: Any, times: Array | None, values: Array, **style: Any) -> tuple[Any, Array]:
    """Draw ``values`` against their times, or else their rows. Give the line and its positions."""
    is_new = not ax.has_data()
    x = np.arange(len(values)) if times is None else time_positions(ax, times)
    (line,) = ax.plot(x, values, **style)
    if is_new:
        format_time(ax, x)
    ax.set(xlabel="Row" if times is None else "Time")
    return line, x


def format_time(ax: Any, x: Array) -> None:
    """Set the ticks of a new axis that shows the positions ``x``."""
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif (x == np.round(x)).all() and not ax.xaxis.have_units():
        whole_ticks(ax)


def _shows_dates(ax: Any) -> bool:
    from matplotlib.dates import DateLocator

    return isinstance(ax.xaxis.get_major_locator(), DateLocator)


def drawn_positions(ax: Any, values: Array) -> Array | None:
    """Where a line shows the last of ``values``, if it does so in exactly one place."""
    for line in ax.lines:
        x, y = line.get_xydata().T
        tail = values[max(len(values) - len(y), 0) :]
        observed = np.flatnonzero(~np.isnan(tail))
        if len(observed) < 3:
            continue
        starts = np.arange(len(y) - len(tail) + 1)
        for row in observed:
            starts = starts[y[starts + row] == tail[row]]
        if len(starts) == 1:
            return np.asarray(x[starts[0] : starts[0] + len(tail)])
    return None
