"""The plot of held-out error against order."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.arrays import Array
from skar.plots.axes import ACCENT, MAIN, legend_above, one_axes, whole_ticks

# An order is off the scale if it lies so many times further from the chosen one than is typical.
_FAR = 4
# The noise variance shares the axis if that leaves the held-out error this share of its height.
_LEAST_SHARE = 0.25
_MOST_VALUES_WRITTEN = 4


class OrderSelectionDisplay:
    """Held-out error against order, with its variation across folds and the chosen order.

    `TimeSeriesOrderSelector.plot` makes one. The scale is set by the orders that come close to the
    chosen one, and those far from it are marked at the edge. The band is one standard error, across
    folds, of each order's difference from the chosen one.

    Parameters
    ----------
    orders : array-like of shape (n_orders,)
        The orders that were compared.
    errors : array-like of shape (n_orders, n_folds)
        The held-out error, or the score, of each order in each fold.
    best_order : int
        The order that was chosen.
    sigma2 : array-like of shape (n_orders,), optional
        The noise variance that each order predicts.
    name : str, default="Mean squared error"
        What ``errors`` measures. Under any other name, or where it would flatten the curve of
        errors, ``sigma2`` gets an axis of its own.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure that holds the plot.
    ax_ : matplotlib Axes
        The Axes that hold the plot.
    line_ : matplotlib Line2D
        The mean error over the folds.
    band_ : matplotlib PolyCollection or None
        The band of one standard error, if there are several folds.
    sigma2_line_ : matplotlib Line2D or None
        The noise variance, if it was given.
    best_line_ : matplotlib Line2D
        The vertical line at the chosen order.

    Examples
    --------
    >>> from skar import OrderSelectionDisplay
    >>> OrderSelectionDisplay([0, 1], [[4, 5], [1, 2]], 1).plot().line_.get_ydata()
    array([4.5, 1.5])
    """

    def __init__(
        self,
        orders: ArrayLike,
        errors: ArrayLike,
        best_order: int,
        *,
        sigma2: ArrayLike | None = None,
        name: str = "Mean squared error",
    ) -> None:
        self.orders = np.asarray(orders)
        self.errors = np.asarray(errors)
        self.sigma2 = None if sigma2 is None else np.asarray(sigma2)
        self.best_order = best_order
        self.name = name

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
        self.ax_ = ax = one_axes(ax, size=(7.2, 3.8))
        self.figure_ = ax.figure
        rank = np.argsort(self.orders)
        orders = self.orders[rank]
        errors = self.errors[rank]
        mean = errors.mean(axis=1)
        best = int(np.abs(orders - self.best_order).argmin())
        marker = "o" if len(orders) <= 40 else None
        style = {"color": MAIN, "marker": marker, "markersize": 3.5, "label": "Held out"}
        (self.line_,) = ax.plot(orders, mean, **style)
        self.band_ = self.sigma2_line_ = None
        n_folds = errors.shape[1]
        if n_folds > 1:
            # Some folds are hard for every order. Differences from the chosen order cancel that.
            with np.errstate(invalid="ignore"):
                se = (errors - errors[best]).std(axis=1, ddof=1) / np.sqrt(n_folds)
            label = "± 1 paired s.e."
            self.band_ = ax.fill_between(
                orders, mean - se, mean + se, color=MAIN, alpha=0.15, linewidth=0, label=label
            )
        is_near = _is_near(mean, mean[best])
        shown = mean[is_near]
        if self.sigma2 is not None:
            shown = self._draw_sigma2(orders, self.sigma2[rank], is_near, shown)
        _fit_scale(ax, shown)
        low, high = ax.get_ylim()
        _mark_off_scale(ax, orders[mean > high], mean[mean > high], at_top=True)
        _mark_off_scale(ax, orders[mean < low], mean[mean < low], at_top=False)
        label = f"Chosen order: {self.best_order}"
        # The line ends at the chosen error on a side where values are written.
        height = float(np.clip(np.nan_to_num((mean[best] - low) / (high - low)), 0, 1))
        span = (height if (mean < low).any() else 0, height if (mean > high).any() else 1)
        self.best_line_ = ax.axvline(self.best_order, *span, c="black", ls=":", label=label)
        ax.plot(orders[best], mean[best], "o", color="black", fillstyle="none", markersize=9)
        ax.set(xlabel="Order", ylabel=self.name)
        whole_ticks(ax)
        legend_above(ax)
        return self

    def _draw_sigma2(self, orders: Array, sigma2: Array, is_near: Array, errors: Array) -> Array:
        """Draw the noise variance, and give the values that the main axis must now show."""
        style = {"color": ACCENT, "linestyle": "--", "label": "Predicted noise variance"}
        ax = self.ax_
        near = sigma2[is_near & np.isfinite(sigma2)]
        both = np.append(errors, near)
        is_flattened = len(errors) > 1 and np.ptp(errors) < _LEAST_SHARE * np.ptp(both)
        if self.name == "Mean squared error" and not is_flattened:
            (self.sigma2_line_,) = ax.plot(orders, sigma2, **style)
            return both
        ax.plot([], [], **style)  # an entry in the main legend for the line on the twin axis
        twin = ax.twinx()
        twin.set_ylabel("Noise variance", color=ACCENT)
        twin.spines["top"].set_visible(False)
        (self.sigma2_line_,) = twin.plot(orders, sigma2, **style)
        _fit_scale(twin, near)
        return errors


def _is_near(errors: Array, chosen: float) -> Array:
    """Which errors are close enough to the chosen one to share its scale."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(errors - chosen)
    others = np.sort(distance[np.isfinite(distance) & (distance > 0)])
    if len(others) < 3:
        return np.asarray(np.isfinite(errors))
    typical = others[len(others) // 2]
    return np.asarray(distance <= _FAR * typical)


def _fit_scale(ax: Any, values: Array) -> None:
    if len(values) and (span := np.ptp(values)):
        ax.set_ylim(values.min() - 0.25 * span, values.max() + 0.25 * span)


def _mark_off_scale(ax: Any, orders: Array, errors: Array, *, at_top: bool) -> None:
    """Put an arrowhead at the edge for each of these errors, and write the first few values."""
    if len(orders) == 0:
        return
    edge = 1 if at_top else 0
    ax.plot(
        orders,
        np.full(len(orders), edge),
        "^" if at_top else "v",
        color=MAIN,
        transform=ax.get_xaxis_transform(),
        clip_on=False,
    )
    values = [f"{error:.5g} at order {order}" for order, error in zip(orders, errors, strict=True)]
    if len(values) > _MOST_VALUES_WRITTEN:
        values[_MOST_VALUES_WRITTEN - 1 :] = ["..."]
    ax.annotate(
        f"Off the scale: {', '.join(values)}",
        xy=(1, edge),
        xycoords="axes fraction",
        xytext=(-4, -13 if at_top else 13),
        textcoords="offset points",
        ha="right",
        va="center",
        fontsize="small",
        color=MAIN,
        bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
        zorder=3,
    )
