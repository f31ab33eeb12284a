"""Choosing the order."""

from collections.abc import Callable, Iterator

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from statsmodels.regression.linear_model import yule_walker
from statsmodels.tsa.ar_model import AutoReg, ar_select_order

from benchmarks.measure import AR5, Row, memory, race
from skar import ARRegressor, TimeSeriesOrderSelector, datasets

SERIES = AR5.simulate(10_000, random_state=0)
ORDERS = range(101)
MSE = "neg_mean_squared_error"

Estimate = Callable[[np.ndarray, int], tuple[float, np.ndarray]]  # gives intercept, coefficients


def selector_scores(method: str, x: np.ndarray = SERIES, orders: range = ORDERS) -> np.ndarray:
    selector = TimeSeriesOrderSelector(ARRegressor(method=method), orders=orders).fit(x)
    return selector.cv_results_["mean_test_score"]


def loop_scores(estimate: Estimate) -> np.ndarray:
    """The peer only estimates. One convolution predicts, which is faster than its own way."""
    scores = np.zeros(len(ORDERS))
    for train, test in TimeSeriesSplit(5).split(SERIES):
        for order in ORDERS:
            intercept, coef = estimate(SERIES[train], order)
            rows = SERIES[test[0] - order : test[-1] + 1]
            errors = np.convolve(rows, np.append(1, -coef), "valid") - intercept
            scores[order] -= np.mean(errors**2) / 5
    return scores


def by_autoreg(x: np.ndarray, order: int) -> tuple[float, np.ndarray]:
    params = AutoReg(x, order).fit().params
    return params[0], params[1:]


def by_yule_walker(x: np.ndarray, order: int) -> tuple[float, np.ndarray]:
    coef = yule_walker(x, order, method="mle")[0] if order else np.empty(0)
    return x.mean() * (1 - coef.sum()), coef


def held_out() -> Iterator[Row]:
    yield race(
        "Orders 0..100, 5 folds, n = 10^4, OLS",
        lambda: selector_scores("ols"),
        "a loop over `AutoReg`",
        lambda: loop_scores(by_autoreg),
        200,
    )
    yield race(
        "The same, Yule-Walker",
        lambda: selector_scores("yule-walker"),
        "a loop over `yule_walker`",
        lambda: loop_scores(by_yule_walker),
        5,
    )
    long = AR5.simulate(10**6, random_state=0)
    for method in ("ols", "burg"):
        work = f"Peak memory, orders 0..100, n = 10^6, {method}"
        yield memory(work, lambda method=method: selector_scores(method, long), long, 8)


def criterion() -> Iterator[Row]:
    yield race(
        "AIC up to order 100, n = 10^4, OLS",
        lambda: ARRegressor("aic", method="ols", max_order=100).fit(SERIES).order_,
        "`ar_select_order`",
        lambda: len(ar_select_order(SERIES, 100, ic="aic").ar_lags),
        300,
    )


def first_columns(X: np.ndarray, order: int) -> np.ndarray:
    return X[:, :order]


def lag_matrix_scores() -> np.ndarray:
    """What a scikit-learn user does today. All orders lose the rows that the largest loses."""
    top = ORDERS[-1]
    X = np.lib.stride_tricks.sliding_window_view(SERIES[:-1], top)[:, ::-1].copy()
    cv = [(train[top:] - top, test - top) for train, test in TimeSeriesSplit(5).split(SERIES)]
    model = Pipeline([("lags", FunctionTransformer(first_columns)), ("ols", LinearRegression())])
    grid = {"lags__kw_args": [{"order": order} for order in ORDERS[1:]]}
    search = GridSearchCV(model, grid, cv=cv, scoring=MSE).fit(X, SERIES[top:])
    return search.cv_results_["mean_test_score"]


def grid_search_scores() -> np.ndarray:
    model, grid = ARRegressor(method="ols"), {"order": ORDERS[1:]}
    search = GridSearchCV(model, grid, cv=TimeSeriesSplit(5), scoring=MSE).fit(SERIES, SERIES)
    return search.cv_results_["mean_test_score"]


def grid_search() -> Iterator[Row]:
    # skar trains each order on up to 99 more rows, so the scores are close, not equal.
    peer = "`GridSearchCV` over a lag matrix and `LinearRegression`"
    for work, ours in (
        ("Orders 1..100 by `GridSearchCV` over `ARRegressor`", grid_search_scores),
        ("Orders 1..100 by the selector", lambda: selector_scores("ols", orders=ORDERS[1:])),
    ):
        yield race(work, ours, peer, lag_matrix_scores, None, atol=0.005)


def readme() -> Iterator[Row]:
    """The README's first example."""
    y = datasets.load_sunspots().data
    model = Pipeline([("scale", StandardScaler()), ("ar", ARRegressor())])
    orders, cv = range(1, 16), TimeSeriesSplit(5)
    selector = TimeSeriesOrderSelector(model, orders=orders, cv=cv)
    search = GridSearchCV(model, {"ar__order": orders}, cv=cv, scoring=MSE)
    yield race(
        "Orders 1..15 of a pipeline on the sunspots, by the selector",
        lambda: selector.fit(y[:, None], y).cv_results_["mean_test_score"],
        "`GridSearchCV`",
        lambda: search.fit(y[:, None], y).cv_results_["mean_test_score"],
        5,
    )


BENCHMARKS = [held_out, criterion, grid_search, readme]
