"""Plots of a process: its spectrum, roots and impulse response."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.arrays import Array
from skar.plots.axes import (
    ACCENT,
    MAIN,
    MUTED,
    axes_grid,
    draw_stems,
    label_values,
    legend_above,
    one_axes,
    whole_ticks,
)

# Roots further out would shrink the unit circle to a dot.
_FURTHEST = 4.0
_MOST_IN_GRID = 8


class SpectrumDisplay:
    """A model's spectrum, over a periodogram. `plot_spectrum` makes one.

    Parameters
    ----------
    freqs : array-like of shape (n_freqs,)
        The frequencies at which the spectrum is given.
    spectrum : array-like of shape (n_freqs,)
        The model's spectral density.
    periodogram_freqs : array-like of shape (n,), default=()
        The frequencies of the periodogram.
    periodogram : array-like of shape (n,), default=()
        The periodogram of the series, on the scale of ``spectrum``.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    line_ : matplotlib Line2D
        The line of the spectrum.
    periodogram_line_ : matplotlib Line2D or None
        The periodogram, if there is one.

    Examples
    --------
    >>> from skar import SpectrumDisplay
    >>> SpectrumDisplay([0.1, 0.2], [3, 1]).plot().ax_.get_yscale()
    'log'
    """

    def __init__(
        self,
        freqs: ArrayLike,
        spectrum: ArrayLike,
        periodogram_freqs: ArrayLike = (),
        periodogram: ArrayLike = (),
    ) -> None:
        self.freqs = np.asarray(freqs)
        self.spectrum = np.asarray(spectrum)
        self.periodogram_freqs = np.asarray(periodogram_freqs)
        self.periodogram = np.asarray(periodogram)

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
        self.periodogram_line_ = None
        if len(self.periodogram):
            style = {"color": MUTED, "alpha": 0.7, "linewidth": 0.7, "label": "Periodogram"}
            (self.periodogram_line_,) = ax.plot(self.periodogram_freqs, self.periodogram, **style)
        (self.line_,) = ax.plot(self.freqs, self.spectrum, color=MAIN, linewidth=1.8, label="Model")
        ax.set(xlabel="Frequency", ylabel="Spectral density", yscale="log")
        ax.set_xlim(0, self.freqs.max())
        legend_above(ax)
        return self


class RootsDisplay:
    """Roots in the complex plane. A stationary, invertible model has all outside the circle.

    `plot_roots` makes one. Roots of modulus above 4 lie off the plot; the legend counts them.

    Parameters
    ----------
    roots : array-like of shape (p,)
        The roots of the AR polynomial.
    ma_roots : array-like of shape (q,), default=()
        The roots of the MA polynomial.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    circle_ : matplotlib Line2D
        The unit circle.
    markers_ : list of matplotlib Line2D
        The AR roots and then the MA roots, for each kind that the model has.

    Examples
    --------
    >>> from skar import RootsDisplay
    >>> len(RootsDisplay([1 + 1j, 1 - 1j], [-2]).plot().markers_)
    2
    """

    def __init__(self, roots: ArrayLike, ma_roots: ArrayLike = ()) -> None:
        self.roots = np.asarray(roots)
        self.ma_roots = np.asarray(ma_roots)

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
        self.ax_ = ax = one_axes(ax, size=(4.4, 4.4))
        self.figure_ = ax.figure
        ax.axhline(0, color=MUTED, linewidth=0.5)
        ax.axvline(0, color=MUTED, linewidth=0.5)
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        (self.circle_,) = ax.plot(circle.real, circle.imag, "k", linewidth=0.9, label="Unit circle")
        self.markers_: list[Any] = []
        self._draw_roots(self.roots, name="AR", marker="o", colour=MAIN)
        self._draw_roots(self.ma_roots, name="MA", marker="x", colour=ACCENT)
        moduli = np.abs(np.append(self.roots, self.ma_roots))
        reach = 1.15 * moduli[moduli <= _FURTHEST].max(initial=1.0)
        limits = (-reach, reach)
        ax.set(xlabel="Real part", ylabel="Imaginary part", xlim=limits, ylim=limits, aspect=1)
        legend_above(ax, n_columns=2)
        return self

    def _draw_roots(self, roots: Array, name: str, marker: str, colour: str) -> None:
        if len(roots) == 0:
            return
        label = f"{name} roots"
        n_far = np.count_nonzero(np.abs(roots) > _FURTHEST)
        if n_far:
            label += f" ({n_far} off the plot)"
        self.markers_ += self.ax_.plot(roots.real, roots.imag, marker, color=colour, label=label)


class ImpulseResponseDisplay:
    """The effect of one unit shock on later values. `plot_impulse_response` makes one.

    Parameters
    ----------
    weights : array-like of shape (n,)
        The MA(inf) weights, from lag 0.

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

    Examples
    --------
    >>> from skar import ImpulseResponseDisplay
    >>> ImpulseResponseDisplay([1, 0.5]).plot().markers_.get_xdata()
    array([0, 1])
    """

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = np.asarray(weights)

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
        self.stems_, self.markers_ = draw_stems(ax, np.arange(len(self.weights)), self.weights)
        ax.set(xlabel="Steps after a unit shock", ylabel="Response")
        return self


class ImpulseResponseGridDisplay:
    """How each of several series answers a shock to each. `plot_impulse_response` makes one.

    Parameters
    ----------
    responses : array-like of shape (n, k, k)
        Entry ``[step, i, j]`` is the response of series i to a shock to series j.
    names : list of length k, optional
        The names of the series. By default they are numbered.
    bands : array-like of shape (2, n, k, k), optional
        The lower and the upper bounds of the responses.
    level : float, default=0.95
        The level of those bounds, for the legend.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : ndarray of shape (k, k)
        The Axes, with a row for each series that responds, and a column for each shock.
    lines_ : ndarray of shape (k, k)
        The line of each response.

    Examples
    --------
    >>> from skar import ImpulseResponseGridDisplay
    >>> ImpulseResponseGridDisplay([[[1, 0], [0, 1]], [[0.5, 0], [0.8, 0.2]]]).plot().ax_.shape
    (2, 2)
    """

    def __init__(
        self,
        responses: ArrayLike,
        *,
        names: Sequence[Any] | None = None,
        bands: ArrayLike | None = None,
        level: float = 0.95,
    ) -> None:
        self.responses = np.asarray(responses)
        self.names = list(range(self.responses.shape[1]) if names is None else names)
        self.bands = None if bands is None else np.asarray(bands)
        self.level = level

    def plot(self, ax: Any = None) -> Self:
        """Draw the grid.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, of shape (k, k), optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        self
            This display, which now holds the figure, the axes and what was drawn.
        """
        n, k, _ = self.responses.shape
        check_grid_size(k)
        self.ax_ = axes_grid(ax, (k, k), size=(1.2 + 2.1 * k, 0.9 + 1.6 * k)).reshape(k, k)
        self.figure_ = self.ax_[0, 0].figure
        self.lines_ = np.empty((k, k), object)
        for (i, j), axes in np.ndenumerate(self.ax_):
            axes.axhline(0, color="black", linewidth=0.6)
            (self.lines_[i, j],) = axes.plot(self.responses[:, i, j], color=MAIN)
            if self.bands is not None:
                lower, upper = self.bands[..., i, j]
                axes.fill_between(np.arange(n), lower, upper, color=MAIN, alpha=0.2, linewidth=0)
            whole_ticks(axes)
            axes.tick_params(labelsize="small")
        for i, name in enumerate(self.names):
            self.ax_[0, i].set_title(f"Shock to {name}", fontsize="medium", parse_math=False)
            label_values(self.ax_[i, 0], name)
        if ax is None:
            bands = "" if self.bands is None else f", with {100 * self.level:g}% bootstrap bands"
            self.figure_.supxlabel(f"Steps after the shock{bands}", fontsize="medium")
        return self


def check_grid_size(n_series: int) -> None:
    """Refuse a grid that nobody could read."""
    if n_series > _MOST_IN_GRID:
        raise ValueError(
            f"A grid shows up to {_MOST_IN_GRID} series, and there are {n_series}. Draw some of "
            "process_.impulse_response(n) with ImpulseResponseGridDisplay."
        )
