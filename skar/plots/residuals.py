"""The residual panel."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from skar.plots.canvas import ACCENT, MAIN, axes_grid, legend_above
from skar.plots.correlogram import CorrelogramDisplay
from skar.plots.time_axis import draw_series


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
        self.residuals, self.acf, self.band = (
            np.asarray(residuals),
            np.asarray(acf),
            np.asarray(band),
        )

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
        self.ax_ = axes_grid(ax, (2, 2), (9, 6))
        time, correlogram, histogram, quantiles = self.ax_
        self.figure_ = time.figure
        self.line_, _ = draw_series(time, self.index, self.residuals, color=MAIN, linewidth=0.8)
        time.axhline(0, color="black", linewidth=0.6)
        time.set(ylabel="Residual")
        self.correlogram_ = CorrelogramDisplay(self.acf, self.band).plot(correlogram)

        ordered = np.sort(self.residuals[~np.isnan(self.residuals)])
        n, mean, spread = len(ordered), ordered.mean(), ordered.std()
        histogram.hist(
            ordered, bins=min(int(np.sqrt(n)) + 3, 60), density=True, color=MAIN, alpha=0.5
        )
        z = np.linspace(-3.5, 3.5, 200)
        density = np.exp(-(z**2) / 2) / (spread * np.sqrt(2 * np.pi))
        histogram.plot(mean + spread * z, density, color=ACCENT, label="Normal")
        histogram.set(xlabel="Residual", ylabel="Density")
        legend_above(histogram)

        expected = ndtri((np.arange(n) + 0.5) / n)
        (self.quantiles_,) = quantiles.plot(expected, ordered, "o", color=MAIN, markersize=2.5)
        quantiles.plot(expected[[0, -1]], mean + spread * expected[[0, -1]], color=ACCENT)
        quantiles.set(xlabel="Normal quantile", ylabel="Residual quantile")
        return self
