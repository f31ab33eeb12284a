"""Axes to draw on, the look that all plots share, and times on the x axis.

That axis may be new, or may already show the series in units that pandas or matplotlib chose.
"""

import textwrap
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skar.arrays import Array

# These stay distinct in grey, and to colour-blind readers.
MAIN = "#0072B2"
ACCENT = "#D55E00"
MUTED = "#7F7F7F"
# A name has up to so many lines of so many letters. It must fit beside the least tall of the plots.
_NAME_LINES = 3
_NAME_WIDTH = 20
_NAME_POINTS = 115


def axes_grid(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> Array:
    """The caller's Axes, or new ones, as a flat array."""
    count = shape[0] * shape[1]
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) != count or not all(hasattr(each, "plot") for each in given):
            raise ValueError(f"This plot needs {count} matplotlib Axes in ax; got {ax!r}.")
        return given
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib "
            "(it is the 'plot' extra of scikit-ar)."
        ) from error
    _, created = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)
    for each in created.flat:
        each.spines[["top", "right"]].set_visible(False)
    return np.ravel(created)


def one_axes(ax: Any, size: tuple[float, float] = (6.4, 3.6)) -> Any:
    """The caller's Axes, or a new one."""
    return axes_grid(ax, (1, 1), size)[0]


def whole_ticks(ax: Any) -> None:
    """Label the x axis at integers only."""
    ax.xaxis.get_major_locator().set_params(integer=True)


def draw_stems(ax: Any, x: Array, heights: Array) -> tuple[Any, Any]:
    """Stems from a zero line, and the markers on them."""
    ax.axhline(0, color="black", linewidth=0.6)
    stems = ax.vlines(x, 0, heights, color=MAIN, linewidth=1.2)
    size = 3.5 if len(x) <= 80 else 1.5
    (markers,) = ax.plot(x, heights, "o", color=MAIN, markersize=size)
    whole_ticks(ax)
    return stems, markers


def legend_above(ax: Any, n_columns: int = 4) -> None:
    """A legend that cannot cover the data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )


def label_values(ax: Any, name: Any) -> None:
    """A name is the user's own text, so dollar signs in it are no mathematics."""
    from matplotlib.textpath import text_to_path

    text = "Value" if name is None else str(name)
    if isinstance(name, tuple):
        text = ", ".join(map(str, name))
    lines = textwrap.wrap(text, _NAME_WIDTH)
    if len(lines) > _NAME_LINES:  # long ids tend to differ at their start or at their end
        lines = [*lines[: _NAME_LINES - 1], "…" + text[1 - _NAME_WIDTH :]]
    label = ax.set_ylabel("\n".join(lines), parse_math=False, usetex=False)
    font = label.get_fontproperties()
    lengths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    if max(lengths, default=0) > _NAME_POINTS:
        label.set_fontsize(label.get_fontsize() * _NAME_POINTS / max(lengths))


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
    if positions.dtype.kind == "m":
        return np.asarray(positions / np.timedelta64(1, "s"))
    return positions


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

    If ``ax`` already shows the last observed values, ``drawn`` holds their positions, and the
    result lines up with them. This matters where the axis has other units than ``times``: pandas
    rescales durations, and numbers the rows of bare values and of dates that are text.
    """
    x = time_positions(ax, times)
    if drawn is None:
        return x
    last = n_past - 1
    shown = slice(n_past - len(drawn), n_past)
    if times.dtype.kind == "M" and _shows_dates(ax):
        # `times` are local, but matplotlib has drawn dates that have a time zone in UTC.
        return np.asarray(x + (drawn[-1] - x[last]))
    if x.dtype.kind != "M" and np.array_equal(x[shown], drawn):
        return x
    step = (drawn[-1] - drawn[0]) / (len(drawn) - 1)
    positions = drawn[-1] + step * (np.arange(len(x)) - last)
    positions[shown] = drawn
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
