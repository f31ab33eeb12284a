"""Many-step evaluation and tuning, beside loops and beside the peers' own tools."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from benchmarks.measure import AR5, Row, best_time, by_turns, duration, peak_bytes, race, rounded
from skar import (
    ARRegressor,
    LagRegressor,
    NaiveForecaster,
    PanelRegressor,
    evaluate,
    forecast_scorer,
)

DAY = 24
HOURS = pd.date_range("2024", periods=365 * DAY, freq="h")
CYCLES = sum(3 * np.sin(2 * np.pi * np.arange(len(HOURS)) / period) for period in (DAY, 7 * DAY))
LOAD = pd.Series(50 + CYCLES + AR5.simulate(len(HOURS), random_state=0), HOURS, name="load")
N_TRAINING = len(HOURS) - 90 * DAY
LAST_QUARTER = [(np.arange(N_TRAINING), np.arange(N_TRAINING, len(HOURS)))]


def all_origins() -> Iterator[Row]:
    def ours(model: object) -> np.ndarray:
        result = evaluate(model, LOAD, steps=DAY, cv=LAST_QUARTER, level=None)
        return result.to_frame()["mean"].to_numpy()

    def loop(model: object) -> np.ndarray:
        fitted = clone(model).fit(LOAD[:N_TRAINING])
        means = []
        for first in range(N_TRAINING, len(LOAD), DAY):
            means.append(fitted.forecast(DAY).mean)
            fitted.update(LOAD[first : first + DAY])
        return np.concatenate(means)

    trees = HistGradientBoostingRegressor(max_iter=30, random_state=0)
    for name, model in (("AR(168)", ARRegressor(168)), ("boosting", LagRegressor(trees, DAY))):
        work = f"`evaluate` of {name}, a day ahead from 90 origins"
        peer = "`forecast` and `update` in a loop"
        yield race(work, partial(ours, model), peer, partial(loop, model), at_least=3)


def grid_search() -> Iterator[Row]:
    """Both fit each of nine candidates once, and forecast the 90 days after its training rows."""
    from skforecast.model_selection import TimeSeriesFold, grid_search_forecaster
    from skforecast.recursive import ForecasterRecursive

    orders = [DAY, 2 * DAY, 7 * DAY]
    alphas = [0.1, 100.0, 10_000.0]

    def ours() -> np.ndarray:
        search = GridSearchCV(
            LagRegressor(Ridge()),
            {"order": orders, "estimator__alpha": alphas},
            scoring=forecast_scorer("mae", steps=DAY),
            cv=LAST_QUARTER,
            refit=False,
        )
        return np.sort(-search.fit(LOAD).cv_results_["mean_test_score"])

    def theirs() -> np.ndarray:
        results = grid_search_forecaster(
            ForecasterRecursive(Ridge(), lags=DAY),
            LOAD,
            cv=TimeSeriesFold(DAY, initial_train_size=N_TRAINING, verbose=False),
            param_grid={"alpha": alphas},
            lags_grid=orders,
            metric="mean_absolute_error",
            return_best=False,
            show_progress=False,
        )
        return np.sort(results["mean_absolute_error"].to_numpy())

    work = "A grid search of Ridge on lags, a day ahead on a year of hours"
    yield race(work, ours, "skforecast", theirs, at_least=1.3, atol=1e-6)


def cross_validation() -> Iterator[Row]:
    from statsforecast import StatsForecast
    from statsforecast.models import SeasonalNaive

    days = pd.date_range("2024", periods=400, name="ds")
    wide = pd.DataFrame(AR5.simulate(400 * 300, random_state=0).reshape(400, -1), days)
    frame = wide.reset_index().melt("ds", var_name="unique_id", value_name="y")

    def ours() -> np.ndarray:
        panel = PanelRegressor(NaiveForecaster(), id_column="unique_id")
        cv = TimeSeriesSplit(4, test_size=14)
        table = evaluate(panel, frame, steps=14, cv=cv).to_frame()
        return table.sort_values(["unique_id", "time"])[["y", "mean", "lower", "upper"]].to_numpy()

    def theirs() -> np.ndarray:
        models = StatsForecast([SeasonalNaive(7)], freq="D")
        table = models.cross_validation(14, frame, n_windows=4, step_size=14, level=[95])
        return table.sort_values(["unique_id", "ds"]).iloc[:, 3:].to_numpy()

    work = "The seasonal naive forecast of 300 series, with intervals, in four folds"
    yield race(work, ours, "statsforecast's `cross_validation`", theirs, None, atol=1e-4)


def mean_alone() -> Iterator[Row]:
    """The first forecast after a fit, which has nothing to reuse."""
    from skforecast.recursive import ForecasterRecursive

    trees = HistGradientBoostingRegressor(early_stopping=False)
    ours = LagRegressor(trees, DAY).fit(LOAD)
    theirs = ForecasterRecursive(trees, lags=DAY)
    theirs.fit(LOAD)
    work = "The mean of a day's forecast by gradient boosting"
    yield race(
        work, lambda: ours.forecast(DAY).mean, "skforecast", lambda: theirs.predict(DAY), 0.6
    )
    mine, other = by_turns(lambda: ours.forecast(DAY).upper, lambda: ours.forecast(DAY).mean)
    yield Row(
        "The same with intervals", duration(mine), f"without: {duration(other)}", mine / other
    )


def etth1(data: Path) -> Iterator[Row]:
    """ETTh1.csv is published by Zhou et al. (2021) at https://github.com/zhouhaoyi/ETDataset."""
    table = pd.read_csv(data / "ETTh1.csv", parse_dates=["date"], index_col="date")[:14400]
    table = (table - table[:8640].mean()) / table[:8640].std(ddof=0)
    frame = table.reset_index().melt("date", var_name="id", value_name="y")
    model = PanelRegressor(ARRegressor(719, diff=1, fit_intercept=False), pooled=True)
    split = [(np.arange(8640), np.arange(11520, 14400))]
    published = {96: 0.370, 192: 0.413, 336: 0.422, 720: 0.447}
    errors = {}

    def run() -> None:
        for steps in published:
            result = evaluate(model, frame, steps=steps, stride=1, cv=split, level=None)
            errors[steps] = result.scores()["rmse"].item() ** 2

    seconds = best_time(run)
    peak = peak_bytes(run) / 1e9
    ours, theirs = (", ".join(f"{e:.3f}" for e in each.values()) for each in (errors, published))
    ratio = sum(errors.values()) / sum(published.values())
    work = "ETTh1, 96 to 720 steps: the MSE of a pooled AR(719)"
    yield Row(work, ours, f"PatchTST, as published: {theirs}", ratio, at_most=1)
    yield Row("Its time, for all four", duration(seconds), "", seconds, " s", at_most=20)
    yield Row("Its memory", f"{rounded(peak)} GB", "", peak, " GB", at_most=2)


BENCHMARKS = [all_origins, grid_search, cross_validation, mean_alone, etth1]
