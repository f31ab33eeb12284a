"""Which parameter the selector varies, and over which orders."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array
from skar.estimation.criteria import default_arma_order, default_max_order
from skar.estimation.records import ARSettings
from skar.estimation.working_series import WorkingSeries
from skar.estimators.ar import ARRegressor
from skar.estimators.linear import LinearSeriesRegressor
from skar.inputs.containers.frames import as_slice
from skar.inputs.time.clock import Clock
from skar.model_selection.pipelines import last_step
from skar.model_selection.splits import Fold
from skar.storage.estimator import StoredEstimator


def order_parameter(estimator: Any) -> str:
    """The name of the estimator's ``order`` or, in a pipeline, of the last step's that has one."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names = [name for name in parameters if name.rpartition("__")[2] == "order"]
    # Other estimators have an order too, such as the memory layout of PolynomialFeatures.
    owners = {name: parameters.get(name.rpartition("__")[0], estimator) for name in names}
    own = [name for name in names if isinstance(owners[name], StoredEstimator)]
    names = own or [name for name in names if isinstance(parameters[name], int | np.integer)]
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


def default_orders(estimator: Any, y: Array, folds: list[Fold], clock: Clock | None) -> Array:
    """The orders that a criterion would try, as far as every fold has the rows for them."""
    last = last_step(estimator)
    settings = last._settings() if isinstance(last, ARRegressor) else ARSettings("aic", "ols")
    diff = 1 if isinstance(settings.diff, str) else settings.diff
    period = getattr(last, "period", "auto")
    period = (clock and clock.seasonal_period) or 0 if isinstance(period, str) else period
    lag = period if getattr(last, "seasonal_diff", 0) else 0
    # Without holes the shortest fold is the weakest.
    weakest = folds if np.isnan(y.sum()) else [min(folds, key=lambda fold: len(fold.train))]
    fold_series = [
        WorkingSeries(y[as_slice(fold.train)], diff, seasonal_lag=lag) for fold in weakest
    ]
    max_order = min(default_max_order(series, settings) for series in fold_series)
    if not isinstance(last, LinearSeriesRegressor):
        return np.arange(1, max(max_order, 1) + 1)
    if not isinstance(last, ARRegressor):
        max_order = min(map(default_arma_order, fold_series))
    return np.arange((max_order if last.max_order is None else last.max_order) + 1)
