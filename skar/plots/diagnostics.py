"""Plots that check a series or a fit: correlograms, residuals and stationarity."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from skar.arrays import Array
from skar.plots.axes import (
    ACCENT,
    MAIN,
    MUTED,
    axes_grid,
    draw_series,
    draw_stems,
    legend_above,
    one_axes,
    whole_ticks,
)


class CorrelogramDisplay:
    """Correlations by lag, with the band that holds those of white noise.

    `plot_acf` and `plot_pacf` make one from a series.

    Parameters
    ----------
    values : array-like of shape (nlags + 1,)
        The correlations from lag 0, which is not drawn.
    band : array-like of shape (nlags + 1,)
        The half-width of the band at each lag.
    name : str, default="Autocorrelation"
        The label of the y axis.
    level : float, default=0.95
        The band's level, for the legend.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    stems_ : matplotlib LineCollection
        A stem for each lag.
    markers_ : matplotlib Line2D
        The markers at the ends of the stems.
    band_ : matplotlib PolyCollection
        The band of white noise.

    Examples
    --------
    >>> from skar import CorrelogramDisplay
    >>> CorrelogramDisplay([1, 0.5, 0.2], [0.2, 0.2, 0.2]).plot().ax_.get_xlabel()
    'Lag'
    """

    def __init__(
        self,
        values: ArrayLike,
        band: ArrayLike,
        *,
        name: str = "Autocorrelation",
        level: float = 0.95,
    ) -> None:
        self.values = np.asarray(values)
        self.band = np.asarray(band)
        self.name = name
        self.level = level

    def plot(self, ax: Any = None) -> Self:
        """Draw the plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        self
            This display, which now holds the figure, the axes and what was drawn.
        """
        self.ax_ = ax = one_axes(ax)
        self.figure_ = ax.figure
        lags = np.arange(1, len(self.values))
        # The band is a step around each lag, so it needs one more edge than there are lags.
        edges = np.append(lags, len(self.values)) - 0.5
        band = np.append(self.band[1:], self.band[-1])
        label = f"{100 * self.level:g}% band of white noise"
        self.band_ = ax.fill_between(
            edges, -band, band, step="post", color=MUTED, alpha=0.22, linewidth=0, label=label
        )
        self.stems_, self.markers_ = draw_stems(ax, lags, self.values[1:])
        ax.set(xlabel="Lag", ylabel=self.name, xlim=(0, len(self.values)))
        legend_above(ax)
        return self


class ResidualDisplay:
    """Residuals over time, their ACF, their histogram and their normal quantile plot.

    `plot_residuals` makes one from a fitted model.

    Parameters
    ----------
    residuals : array-like of shape (n,)
        The residuals, with NaN where there is none.
    acf : array-like of shape (nlags + 1,)
        Their autocorrelations, from lag 0.
    band : array-like of shape (nlags + 1,)
        The half-width of the 95% band at each lag.
    index : array-like of shape (n,), optional
        The time of each row, as numbers or datetime64. By default, the rows are numbered.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : ndarray of shape (4,)
        The Axes of the four panels.
    line_ : matplotlib Line2D
        The residuals over time.
    correlogram_ : CorrelogramDisplay
        The panel of autocorrelations.
    quantiles_ : matplotlib Line2D
        The points of the normal quantile plot.

    Examples
    --------
    >>> from skar import ResidualDisplay
    >>> ResidualDisplay([1, -2, 0.5], [1, -0.6], [1.1, 1.4]).plot().ax_.shape
    (4,)
    """

    def __init__(
        self,
        residuals: ArrayLike,
        acf: ArrayLike,
        band: ArrayLike,
        *,
        index: ArrayLike | None = None,
    ) -> None:
        self.index = None if index is None else np.asarray(index)
        self.residuals = np.asarray(residuals)
        self.acf = np.asarray(acf)
        self.band = np.asarray(band)

    def plot(self, ax: Any = None) -> Self:
        """Draw the four panels.

        Parameters
        ----------
        ax : array-like of shape (4,) or (2, 2), optional
            The four matplotlib Axes to draw on. By default a new figure is made.

        Returns
        -------
        self
            This display, which now holds the figure, the axes and what was drawn.
        """
        self.ax_ = axes_grid(ax, shape=(2, 2), size=(9, 6))
        time, correlogram, histogram, quantiles = self.ax_
        self.figure_ = time.figure
        self.line_, _ = draw_series(time, self.index, self.residuals, color=MAIN, linewidth=0.8)
        time.axhline(0, color="black", linewidth=0.6)
        time.set(ylabel="Residual")
        self.correlogram_ = CorrelogramDisplay(self.acf, self.band).plot(correlogram)
        ordered = np.sort(self.residuals[~np.isnan(self.residuals)])
        _draw_histogram(histogram, ordered)
        self.quantiles_ = _draw_normal_quantiles(quantiles, ordered)
        return self


def _draw_histogram(ax: Any, residuals: Array) -> None:
    n_bins = min(int(np.sqrt(len(residuals))) + 3, 60)
    ax.hist(residuals, bins=n_bins, density=True, color=MAIN, alpha=0.5)
    deviation = residuals.std()
    z = np.linspace(-3.5, 3.5, 200)
    density = np.exp(-(z**2) / 2) / (deviation * np.sqrt(2 * np.pi))
    ax.plot(residuals.mean() + deviation * z, density, color=ACCENT, label="Normal")
    ax.set(xlabel="Residual", ylabel="Density")
    legend_above(ax)


def _draw_normal_quantiles(ax: Any, ordered: Array) -> Any:
    n = len(ordered)
    expected = ndtri((np.arange(n) + 0.5) / n)
    (points,) = ax.plot(expected, ordered, "o", color=MAIN, markersize=2.5)
    ends = expected[[0, -1]]
    ax.plot(ends, ordered.mean() + ordered.std() * ends, color=ACCENT)
    ax.set(xlabel="Normal quantile", ylabel="Residual quantile")
    return points


class StationarityDisplay:
    """A series with each segment's mean and standard deviation, beside the segments' ACFs.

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
        self.series = np.asarray(series)
        self.edges = np.asarray(edges)
        self.means = np.asarray(means)
        self.mean_errors = np.asarray(mean_errors)
        self.variances = np.asarray(variances)
        self.acfs = np.asarray(acfs)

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
        self.ax_ = axes_grid(ax, shape=(1, 2), size=(10, 3.6))
        left, right = self.ax_
        self.figure_ = left.figure
        if ax is None:
            left.get_gridspec().set_width_ratios([2, 1])
        self._draw_segments(left)
        self._draw_acfs(right)
        return self

    def _draw_segments(self, ax: Any) -> None:
        self.line_, times = draw_series(ax, self.index, self.series, color=MUTED, linewidth=0.7)
        edges = times[np.minimum(self.edges, len(times) - 1).astype(np.int64)]
        ax.hlines(self.means, edges[:-1], edges[1:], color=ACCENT, label="Segment mean")

        def draw_band(half_widths: Array, **style: Any) -> None:
            starts_and_stops = np.repeat(edges, 2)[1:-1]
            lower = np.repeat(self.means - half_widths, 2)
            upper = np.repeat(self.means + half_widths, 2)
            ax.fill_between(starts_and_stops, lower, upper, linewidth=0, **style)

        draw_band(2 * self.mean_errors, color=ACCENT, alpha=0.3, label="± 2 standard errors")
        draw_band(np.sqrt(self.variances), color=MAIN, alpha=0.15, label="± 1 standard deviation")
        ax.set(ylabel="Value", xlim=(edges[0], edges[-1]))
        legend_above(ax)

    def _draw_acfs(self, ax: Any) -> None:
        from matplotlib import colormaps

        colours = colormaps["viridis"](np.linspace(0, 0.85, len(self.acfs)))
        ax.axhline(0, color="black", linewidth=0.6)
        self.acf_lines_ = []
        for i, rho in enumerate(self.acfs):
            style = {"color": colours[i], "markersize": 2.5, "linewidth": 1}
            self.acf_lines_ += ax.plot(rho, "o-", label=str(i + 1), **style)
        ax.set(xlabel="Lag", ylabel="Autocorrelation by segment")
        whole_ticks(ax)
        legend_above(ax, n_columns=5)
