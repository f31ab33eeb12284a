"""Ordinary calls of an experiment script, each beside one that should cost about as much."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.measure import AR5, Row, Work, by_turns, duration
from skar import ARRegressor, LagFeatures, LagRegressor, TimeSeriesOrderSelector, backtest
from skar.filtering.kalman import kalman_filter
from skar.model_selection.recursion import Recursion

N = 10_000
SERIES = AR5.simulate(N, random_state=0)
REGRESSORS = np.random.default_rng(1).standard_normal((N, 10))


def at_most(work: str, ours: Work, name: str, other: Work, limit: float) -> Row:
    mine, theirs = by_turns(ours, other)
    return Row(work, duration(mine), f"{name}: {duration(theirs)}", mine / theirs, at_most=limit)


def selector_scores(estimator: object, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    selector = TimeSeriesOrderSelector(estimator, orders=range(51)).fit(X, y)
    return selector.cv_results_["mean_test_score"]


def selector() -> Iterator[Row]:
    bare = partial(selector_scores, ARRegressor(), SERIES, SERIES)
    y = SERIES + REGRESSORS.sum(axis=1)
    scaled = make_pipeline(StandardScaler(), ARRegressor())
    for work, estimator, X, target, name, limit in (
        ("ten regressors", ARRegressor(), np.column_stack([y, REGRESSORS]), y, "order", 20),
        ("a scaler before it", scaled, SERIES[:, None], SERIES, "arregressor__order", 3),
    ):
        orders = [0, 5, 50]
        plain = GridSearchCV(
            estimator, {name: orders}, cv=TimeSeriesSplit(5), scoring="neg_mean_squared_error"
        )
        ours = partial(selector_scores, estimator, X, target)
        np.testing.assert_allclose(
            ours()[orders], plain.fit(X, target).cv_results_["mean_test_score"], 1e-8
        )
        yield at_most(
            f"The selector, orders 0..50, with {work}", ours, "the bare series", bare, limit
        )


def rolling_origin() -> Iterator[Row]:
    def ours() -> np.ndarray:
        return backtest(ARRegressor(5), SERIES, cv=TimeSeriesSplit(1000, test_size=1))[-1000:]

    def loop() -> list[float]:
        return [
            ARRegressor(5).fit(SERIES[:t]).predict(SERIES[t : t + 1])[0] for t in range(N - 1000, N)
        ]

    np.testing.assert_allclose(ours(), loop(), 1e-8)
    yield at_most("`backtest` over 1,000 origins", ours, "a loop of fits", loop, 0.1)


def far_ahead() -> Iterator[Row]:
    model, X, cut = make_pipeline(LagFeatures(5), Ridge()), SERIES[:, None], N - N // 6
    ours, test = partial(backtest, model, X, SERIES, horizon=6), np.arange(cut, cut + 5)
    fitted = model.fit(X[: cut - 5], SERIES[: cut - 5])
    (plain,) = Recursion(fitted, X, SERIES).origin_by_origin(test - 5, np.array([5]))
    np.testing.assert_allclose(ours()[test], plain, 1e-8)
    work = "`backtest(horizon=6)` of a `LagFeatures` pipeline"
    yield at_most(work, ours, "one step ahead", partial(backtest, model, X, SERIES), 10)


def streaming() -> Iterator[Row]:
    long = AR5.simulate(10**6, random_state=0)
    dated = pd.Series(long, pd.date_range("2020", periods=len(long), freq="min"))

    def step(model: ARRegressor, method: str) -> np.ndarray:
        return getattr(model, method)(1.0).forecast(1).mean

    for method, data, kind in (
        ("update", long, ""),
        ("update", dated, " dated"),
        ("partial_fit", long, ""),
    ):
        large, small = (ARRegressor(5).fit(data[-n:]) for n in (10**6, 10**3))
        plain = ARRegressor(5).fit(np.append(long, 1.0) if method == "partial_fit" else long)
        np.testing.assert_allclose(
            step(large, method), plain.forecast(1, history=np.append(long, 1.0)).mean
        )
        work = f"`{method}` and `forecast(1)` after 10^6{kind} rows"
        yield at_most(
            work, partial(step, large, method), "after 10^3", partial(step, small, method), 1.5
        )


def spread() -> Iterator[Row]:
    model = ARRegressor(20).fit(pd.Series(SERIES))
    holed = np.where(np.random.default_rng(0).random(N) < 0.05, np.nan, SERIES)
    ours, arima = partial(model.predict, holed, return_std=True), model._fitted.estimates.model
    plain = kalman_filter(arima, np.append(SERIES[-20:], holed) - arima.centre, 20).variance[20:]
    np.testing.assert_allclose(ours()[1] ** 2, plain * model.sigma2_, 1e-8)
    work = "`predict(return_std=True)`, order 20, 5% holes"
    yield at_most(work, ours, "without `return_std`", partial(model.predict, holed), 10)
    gap = 5 * 10**6
    ours = partial(
        model.predict, pd.Series(SERIES[:100], range(N + gap, N + gap + 100)), return_std=True
    )
    np.testing.assert_allclose(ours()[1][0], model.forecast(gap + 1).se[-1], 1e-8)
    work = "The same after a gap of 5 x 10^6 steps"
    yield at_most(work, ours, "a forecast of that length", partial(model.forecast, gap), 2)


def threshold_paths(start: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """(steps, paths) of a series that has one regime above zero and another below."""
    paths = [start]
    for noise in rng.standard_normal((steps, len(start))):
        paths.append(np.where(paths[-1] > 0, 1 - 0.6 * paths[-1], 0.5 + 0.8 * paths[-1]) + noise)
    return np.array(paths[1:])


def forest_coverage() -> Iterator[Row]:
    rng, covered = np.random.default_rng(0), []
    for x in threshold_paths(np.zeros(25), 500, rng).T:
        model = LagRegressor(RandomForestRegressor(50, random_state=0), 3).fit(x[:400])
        for origin in range(400, 500, 25):
            forecast = model.forecast(10, history=x[:origin])
            futures = threshold_paths(np.full(400, x[origin - 1]), 10, rng).T
            covered.append(((forecast.lower <= futures) & (futures <= forecast.upper)).mean(axis=0))
    shares = 100 * np.mean(covered, axis=0)
    work = (
        "Coverage at the worst of steps 1 to 10: a random forest on a threshold AR series, n = 400"
    )
    worst = shares.max() if shares.max() > 98 else shares.min()
    yield Row(
        work, f"{shares.min():.1f}% to {shares.max():.1f}%", "", worst, "%", at_least=90, at_most=98
    )


BENCHMARKS = [selector, rolling_origin, far_ahead, streaming, spread, forest_coverage]
