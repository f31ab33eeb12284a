"""ACF and PACF plots."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.plots.canvas import MUTED, draw_stems, legend_above, one_axes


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
        self.values, self.band = np.asarray(values), np.asarray(band)
        self.name, self.level = name, level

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
        edges, band = (
            np.append(lags, len(self.values)) - 0.5,
            np.append(self.band[1:], self.band[-1]),
        )
        label = f"{100 * self.level:g}% band of white noise"
        self.band_ = ax.fill_between(
            edges, -band, band, step="post", color=MUTED, alpha=0.22, linewidth=0, label=label
        )
        self.stems_, self.markers_ = draw_stems(ax, lags, self.values[1:])
        ax.set(xlabel="Lag", ylabel=self.name, xlim=(0, len(self.values)))
        legend_above(ax)
        return self
