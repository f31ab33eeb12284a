"""The plot of a series' segments."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.plots.canvas import ACCENT, MAIN, MUTED, axes_grid, legend_above, whole_ticks
from skar.plots.time_axis import draw_series


class StationarityDisplay:
    """A series with each segment's mean and spread, beside the segments' ACFs.

    ``check_stationarity(x).plot()`` makes one.

    Parameters
    ----------
    series : array-like of shape (n,)
        The values of the series.
    edges : array-like of shape (n_segments + 1,)
        The rows at which the segments start, and the end of the last.
    means : array-like of shape (n_segments,)
        The mean of each segment.
    mean_errors : array-like of shape (n_segments,)
        The standard error of each mean.
    variances : array-like of shape (n_segments,)
        The variance of each segment.
    acfs : array-like of shape (n_segments, nlags + 1)
        The autocorrelations of each segment, from lag 0.
    index : array-like of shape (n,), optional
        The time of each row, as numbers or datetime64. By default, the rows are numbered.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : ndarray of shape (2,)
        The Axes of the series and of the autocorrelations.
    line_ : matplotlib Line2D
        The line of the series.
    acf_lines_ : list of matplotlib Line2D
        The autocorrelations of each segment.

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
        *,
        index: ArrayLike | None = None,
    ) -> None:
        self.index = None if index is None else np.asarray(index)
        self.series, self.edges, self.acfs = np.asarray(series), np.asarray(edges), np.asarray(acfs)
        self.means, self.mean_errors = np.asarray(means), np.asarray(mean_errors)
        self.variances = np.asarray(variances)

    def plot(self, ax: Any = None) -> Self:
        """Draw the two panels.

        Parameters
        ----------
        ax : array-like of shape (2,), optional
            The two matplotlib Axes to draw on. By default a new figure is made.

        Returns
        -------
        self
            This display, which now holds the figure, the axes and what was drawn.
        """
        self.ax_ = axes_grid(ax, (1, 2), (10, 3.6))
        left, right = self.ax_
        self.figure_ = left.figure
        if ax is None:
            left.get_gridspec().set_width_ratios([2, 1])
        self.line_, times = draw_series(left, self.index, self.series, color=MUTED, linewidth=0.7)
        edges = times[np.minimum(self.edges, len(times) - 1).astype(np.int64)]
        x, means = np.repeat(edges, 2)[1:-1], np.repeat(self.means, 2)
        spread, error = np.repeat(np.sqrt(self.variances), 2), 2 * np.repeat(self.mean_errors, 2)
        left.hlines(self.means, edges[:-1], edges[1:], color=ACCENT, label="Segment mean")
        for width, colour, alpha, label in (
            (error, ACCENT, 0.3, "± 2 standard errors"),
            (spread, MAIN, 0.15, "± 1 standard deviation"),
        ):
            style = {"color": colour, "alpha": alpha, "linewidth": 0, "label": label}
            left.fill_between(x, means - width, means + width, **style)
        left.set(ylabel="Value", xlim=(edges[0], edges[-1]))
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
