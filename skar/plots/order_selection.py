"""The plot of held-out error against order."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.plots.canvas import ACCENT, MAIN, legend_above, one_axes, whole_ticks


class OrderSelectionDisplay:
    """Held-out error against order, with its spread across folds and the chosen order.

    `TimeSeriesOrderSelector.plot` makes one.

    Parameters
    ----------
    orders : array-like of shape (n_orders,)
    errors : array-like of shape (n_orders, n_folds)
    best_order : int
    sigma2 : array-like of shape (n_orders,), optional
        The noise variance that each order predicts.
    name : str, default="Mean squared error"
        What ``errors`` measures. Under any other name, ``sigma2`` gets an axis of its own.

    Attributes
    ----------
    figure_, ax_, line_, band_, sigma2_line_, best_line_
        What `plot` drew; None for what it did not.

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
        self.orders, self.errors = np.asarray(orders), np.asarray(errors)
        self.sigma2 = None if sigma2 is None else np.asarray(sigma2)
        self.best_order, self.name = best_order, name

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.ax_ = ax = one_axes(ax, (7.2, 3.8))
        self.figure_ = ax.figure
        rank = np.argsort(self.orders)
        orders, errors = self.orders[rank], self.errors[rank]
        marker = "o" if len(orders) <= 40 else None
        style = {"color": MAIN, "marker": marker, "markersize": 3.5, "label": "Held out"}
        (self.line_,) = ax.plot(orders, errors.mean(axis=1), **style)
        self.band_ = self.sigma2_line_ = None
        if errors.shape[1] > 1:
            low, high = errors.min(axis=1), errors.max(axis=1)
            self.band_ = ax.fill_between(
                orders, low, high, color=MAIN, alpha=0.15, linewidth=0, label="Range over folds"
            )
        if self.sigma2 is not None:
            self._draw_sigma2(orders, self.sigma2[rank])
        label = f"Chosen order: {self.best_order}"
        self.best_line_ = ax.axvline(self.best_order, color="black", linestyle=":", label=label)
        ax.set(xlabel="Order", ylabel=self.name)
        whole_ticks(ax)
        legend_above(ax)
        return self

    def _draw_sigma2(self, orders: ArrayLike, sigma2: ArrayLike) -> None:
        style = {"color": ACCENT, "linestyle": "--", "label": "Predicted noise variance"}
        ax = self.ax_
        if self.name != "Mean squared error":
            ax.plot([], [], **style)
            ax = ax.twinx()
            ax.set_ylabel("Noise variance")
            ax.spines["top"].set_visible(False)
        (self.sigma2_line_,) = ax.plot(orders, sigma2, **style)
