"""The residual panel."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from skar.plots.canvas import ACCENT, MAIN, axes_grid, legend_above
from skar.plots.correlogram import CorrelogramDisplay


class ResidualDisplay:
    """Residuals over time, their ACF, their histogram and their normal quantile plot.

    `plot_residuals` makes one from a fitted model.

    Parameters
    ----------
    residuals : array-like of shape (n,)
        NaN where there is none.
    acf, band : array-like of shape (nlags + 1,)
        Their autocorrelations, and the half-width of the 95% band.

    Attributes
    ----------
    figure_, ax_, line_, correlogram_, quantiles_
        What `plot` drew. ``ax_`` holds four Axes.

    Examples
    --------
    >>> from skar import ResidualDisplay
    >>> ResidualDisplay([1, -2, 0.5], [1, -0.6], [1.1, 1.4]).plot().ax_.shape
    (4,)
    """

    def __init__(self, residuals: ArrayLike, acf: ArrayLike, band: ArrayLike) -> None:
        self.residuals, self.acf, self.band = (
            np.asarray(residuals),
            np.asarray(acf),
            np.asarray(band),
        )

    def plot(self, ax: Any = None) -> Self:
        """Draw on four Axes, or on a new figure."""
        self.ax_ = axes_grid(ax, (2, 2), (9, 6))
        time, correlogram, histogram, quantiles = self.ax_
        self.figure_ = time.figure
        time.axhline(0, color="black", linewidth=0.6)
        (self.line_,) = time.plot(self.residuals, color=MAIN, linewidth=0.8)
        time.set(xlabel="Row", ylabel="Residual")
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
