"""Which parameter the selector varies, and over which orders."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from skar.estimation.capacity import default_arma_order, default_max_order
from skar.estimation.sample import Sample
from skar.estimation.settings import Settings
from skar.estimators.ar import ARRegressor
from skar.estimators.base import SeriesRegressor
from skar.inputs.frames import as_slice
from skar.model_selection.held_out import last_step
from skar.model_selection.splits import Fold
from skar.process.arguments import MAX_ORDER, whole_number
from skar.process.arrays import Array


def order_parameter(estimator: Any) -> str:
    """The name of the estimator's ``order`` or, in a pipeline, of the last step's that has one."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names = [name for name in parameters if name.rpartition("__")[2] == "order"]
    if not names:
        raise ValueError(
            f"{type(estimator).__name__} has no parameter named order. Pass an estimator or a "
            "pipeline that has one, such as make_pipeline(LagFeatures(), regressor)."
        )
    name = "order" if "order" in names else names[-1]
    if parameters.get(name.removesuffix("order") + "lags") is not None:
        raise ValueError("lags= overrides order, so every order would score alike. Leave it unset.")
    return name


def checked_orders(orders: Any) -> Array:
    """The user's orders as an array."""
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise TypeError(f"orders must list the orders to try, such as range(21); got {orders!r}.")
    listed = [
        whole_number("each of orders", k, high=MAX_ORDER) for k in islice(orders, MAX_ORDER + 2)
    ]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"orders must name at least one order, and each once; got {listed[:20]}.")
    return np.array(listed)


def default_orders(estimator: Any, y: Array, folds: list[Fold]) -> Array:
    """The orders that a criterion would try, as far as every fold can carry them."""
    last, _ = last_step(estimator)
    settings = last._settings() if isinstance(last, ARRegressor) else Settings("aic", "ols")
    diff = 1 if isinstance(settings.diff, str) else settings.diff
    # Without holes the shortest fold is the weakest.
    weakest = folds if np.isnan(y.sum()) else [min(folds, key=lambda fold: len(fold.train))]
    samples = [Sample(y[as_slice(fold.train)], diff) for fold in weakest]
    top = min(default_max_order(sample, settings) for sample in samples)
    if not isinstance(last, SeriesRegressor):
        return np.arange(1, max(top, 1) + 1)
    if not isinstance(last, ARRegressor):
        top = min(map(default_arma_order, samples))
    return np.arange((top if last.max_order is None else last.max_order) + 1)
