"""The plot of a series' segments."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.plots.canvas import ACCENT, MAIN, MUTED, axes_grid, legend_above, whole_ticks


class StationarityDisplay:
    """A series with each segment's mean and spread, beside the segments' ACFs.

    ``check_stationarity(x).plot()`` makes one.

    Parameters
    ----------
    series : array-like of shape (n,)
    edges : array-like of shape (n_segments + 1,)
        The rows at which the segments start, and the end of the last.
    means, mean_errors, variances : array-like of shape (n_segments,)
    acfs : array-like of shape (n_segments, nlags + 1)

    Attributes
    ----------
    figure_, ax_, line_, acf_lines_
        What `plot` drew. ``ax_`` holds two Axes.

    Examples
    --------
    >>> from skar import check_stationarity, datasets
    >>> len(check_stationarity(datasets.load_nile().data).plot().acf_lines_)
    5
    """

    def __init__(
        self,
        series: ArrayLike,
        edges: ArrayLike,
        means: ArrayLike,
        mean_errors: ArrayLike,
        variances: ArrayLike,
        acfs: ArrayLike,
    ) -> None:
        self.series, self.edges, self.acfs = np.asarray(series), np.asarray(edges), np.asarray(acfs)
        self.means, self.mean_errors = np.asarray(means), np.asarray(mean_errors)
        self.variances = np.asarray(variances)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two Axes, or on a new figure."""
        self.ax_ = axes_grid(ax, (1, 2), (10, 3.6))
        left, right = self.ax_
        self.figure_ = left.figure
        if ax is None:
            left.get_gridspec().set_width_ratios([2, 1])
        (self.line_,) = left.plot(self.series, color=MUTED, linewidth=0.7)
        x, means = np.repeat(self.edges, 2)[1:-1], np.repeat(self.means, 2)
        spread, error = np.repeat(np.sqrt(self.variances), 2), 2 * np.repeat(self.mean_errors, 2)
        left.hlines(self.means, self.edges[:-1], self.edges[1:], color=ACCENT, label="Segment mean")
        for width, colour, alpha, label in (
            (error, ACCENT, 0.3, "± 2 standard errors"),
            (spread, MAIN, 0.15, "± 1 standard deviation"),
        ):
            style = {"color": colour, "alpha": alpha, "linewidth": 0, "label": label}
            left.fill_between(x, means - width, means + width, **style)
        left.set(xlabel="Row", ylabel="Value", xlim=(self.edges[0], self.edges[-1]))
        legend_above(left)
        self._draw_acfs(right)
        return self

    def _draw_acfs(self, ax: Any) -> None:
        from matplotlib import colormaps

        colours = colormaps["viridis"](np.linspace(0, 0.85, len(self.acfs)))
        ax.axhline(0, color="black", linewidth=0.6)
        self.acf_lines_ = [
            ax.plot(rho, "o-", color=colour, markersize=2.5, linewidth=1, label=str(i + 1))[0]
            for i, (rho, colour) in enumerate(zip(self.acfs, colours, strict=True))
        ]
        ax.set(xlabel="Lag", ylabel="Autocorrelation by segment")
        whole_ticks(ax)
        legend_above(ax, 5)
