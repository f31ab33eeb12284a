"""Axes to draw on, and the look that all plots share."""

from typing import Any

import numpy as np

from skar.arrays import Array

# These stay distinct in grey, and to colour-blind readers.
MAIN, ACCENT, MUTED = "#0072B2", "#D55E00", "#7F7F7F"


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
    (markers,) = ax.plot(x, heights, "o", color=MAIN, markersize=3.5 if len(x) <= 80 else 1.5)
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
