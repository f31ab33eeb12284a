"""Whether intervals hold where people act on them: at each hour, for slow items, and for totals.

The files are long frames or tables of public data:

- bikes.csv.gz has hourly rentals (Fanaee-T and Gama, 2013), and tourism.csv.gz quarterly trips
  (Tourism Research Australia), as https://github.com/skforecast/skforecast-datasets has them.
- retail.csv.gz has the columns unique_id, ds and y, with the daily sales of 90 items of UCI's
  Online Retail (Chen et al., 2012).
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.measure import Row, duration, peak_bytes
from skar import (
    ARRegressor,
    AutoForecaster,
    Forecast,
    LagRegressor,
    MultiSeriesARRegressor,
    PanelRegressor,
    evaluate,
)

DAY = 24
N_TEST_HOURS = 180 * DAY
FORTNIGHT = 14


def interval_score(table: pd.DataFrame) -> float:
    """At 80%."""
    miss = np.maximum(table["lower"] - table["y"], table["y"] - table["upper"]).clip(lower=0)
    return float((table["upper"] - table["lower"] + 10 * miss).mean())


def conformal_of_skforecast(X: pd.DataFrame, y: pd.Series, *, is_held_out: bool) -> pd.DataFrame:
    """Its binned conformal intervals, from the errors in training or on 90 held-out days."""
    from skforecast.model_selection import TimeSeriesFold, backtesting_forecaster
    from skforecast.recursive import ForecasterRecursive

    model = ForecasterRecursive(HistGradientBoostingRegressor(random_state=0), lags=DAY)
    n = len(y) - N_TEST_HOURS

    def backtest(stop: int, n_training: int, **options: Any) -> pd.DataFrame:
        cv = TimeSeriesFold(DAY, initial_train_size=n_training, verbose=False)
        options |= {"exog": X[:stop], "show_progress": False, "n_jobs": 1}
        return backtesting_forecaster(model, y[:stop], cv, "mean_absolute_error", **options)[1]

    if is_held_out:
        held_out = backtest(n, n - 90 * DAY)["pred"]
        model.fit(y[:n], exog=X[:n])
        model.set_out_sample_residuals(y_true=y[held_out.index], y_pred=held_out)
    options = {"interval_method": "conformal", "use_in_sample_residuals": not is_held_out}
    table = backtest(len(y), n, interval=[0.1, 0.9], **options)
    return table.rename(columns={"lower_bound": "lower", "upper_bound": "upper"}).assign(y=y)


def by_hour_and_level(data: Path) -> Iterator[Row]:
    frame = pd.read_csv(data / "bikes.csv.gz", parse_dates=["date_time"], index_col="date_time")
    frame = frame.asfreq("h")[["users", "holiday", "workingday", "temp", "hum", "hour", "weekday"]]
    frame = frame.astype(float)
    y = frame["users"]
    model = LagRegressor(HistGradientBoostingRegressor(random_state=0), DAY)
    cv = [np.split(np.arange(len(y)), [len(y) - N_TEST_HOURS])]
    start = time.process_time()
    table = evaluate(model, frame, y, steps=DAY, level=0.8, cv=cv).to_frame()
    ours = time.process_time() - start

    is_inside = table["y"].between(table["lower"], table["upper"])
    groups = {"hour": table["time"].dt.hour, "tenth of the forecasts": pd.qcut(table["mean"], 10)}
    for name, group in groups.items():
        shares = 100 * is_inside.groupby(group, observed=True).mean()
        worst = shares.max() if shares.max() > 95 else shares.min()
        work = f"Boosting on bike rentals, a day ahead: coverage of each {name}"
        found = f"{shares.min():.0f}% to {shares.max():.0f}%"
        yield Row(work, found, "80%", worst, "%", at_least=60, at_most=95)

    score = interval_score(table)
    for is_held_out, errors in ((True, "held-out"), (False, "training")):
        start = time.process_time()
        other = conformal_of_skforecast(frame.drop(columns="users"), y, is_held_out=is_held_out)
        theirs = time.process_time() - start
        peer = f"skforecast's conformal intervals from {errors} errors"
        found = f"{peer}: {interval_score(other):.0f}"
        yield Row(
            "Its interval score", f"{score:.0f}", found, score / interval_score(other), at_most=1
        )
        yield Row(
            "Its CPU time", duration(ours), f"{peer}: {duration(theirs)}", ours / theirs, at_most=3
        )


def forecast_columns(model: Any, wide: pd.DataFrame, steps: int) -> Forecast:
    frame = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    return PanelRegressor(model).fit(frame).forecast(steps)


def read_wide(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["ds"]).pivot(index="ds", columns="unique_id", values="y")


def slow_items(data: Path) -> Iterator[Row]:
    """The items that are mostly zero, in each of the last ten fortnights."""
    sales = read_wide(data / "retail.csv.gz")
    sales = sales.loc[:, (sales == 0).mean() > 0.5]
    found = []
    for n in len(sales) - FORTNIGHT * np.arange(1, 11):
        totals = forecast_columns(AutoForecaster(), sales[:n], FORTNIGHT).cumsum()
        empirical = sales[:n].rolling(FORTNIGHT).sum().quantile(0.9)
        found.append([sales[n : n + FORTNIGHT].sum(), totals.quantile(0.9)[-1], empirical])
    actual, *quantiles = np.swapaxes(found, 0, 1)
    excess = actual - np.array(quantiles)
    ours, theirs = 100 * (excess <= 0).mean(axis=(1, 2))
    work = f"{sales.shape[1]} slow items: fortnights within the 0.9 quantile of their total"
    peer = "that of the past fortnights"
    yield Row(work, f"{ours:.1f}%", f"{peer}: {theirs:.1f}%", ours, "%", at_least=86, at_most=94)
    ours, theirs = (excess * (0.9 - (excess < 0))).mean(axis=(1, 2))
    yield Row("Its pinball loss", f"{ours:.2f}", f"{peer}: {theirs:.2f}", ours / theirs, at_most=1)


def share_inside(forecast: Forecast, actual: pd.DataFrame) -> float:
    values = actual[forecast.columns].to_numpy()
    return float(100 * ((forecast.lower <= values) & (values <= forecast.upper)).mean())


def simulated_sums() -> Iterator[Row]:
    """Twenty AR(1) series of 150 values, whose noise has a common part of three times their own."""
    rng = np.random.default_rng(0)
    for model, n_runs in ((ARRegressor(1), 300), (LagRegressor(), 60), (AutoForecaster(), 60)):
        shares = []
        for _ in range(n_runs):
            shocks = 3 * rng.standard_normal((162, 1)) + rng.standard_normal((162, 20))
            wide = pd.DataFrame(100 + lfilter([1], [1, -0.5], shocks, axis=0))
            total = forecast_columns(model, wide[:150], 12).sum(dict.fromkeys(wide, "all"))
            shares.append(share_inside(total, wide[150:].sum(axis=1).to_frame("all")))
        share = np.mean(shares)
        work = f"Coverage of the total of 20 series with a common shock: `{model!r}`"
        yield Row(work, f"{share:.1f}%", "95%", share, "%", at_least=90, at_most=98)


def real_sums(data: Path) -> Iterator[Row]:
    """`AutoForecaster` on each series, and on the totals themselves, from six origins."""
    patients = read_wide(data / "collections/hospital.csv.gz")
    trips = pd.read_csv(data / "tourism.csv.gz", parse_dates=["date_time"])
    trips["id"] = trips["Region"] + trips["Purpose"]
    states = trips.groupby("id")["State"].first().to_dict()
    trips = trips.pivot(index="date_time", columns="id", values="Trips")
    twenties = {key: i // 20 for i, key in enumerate(patients)}
    for name, wide, steps, (kind, groups), least in (
        ("patients", patients, 12, ("in groups of 20 series", twenties), (90, 90)),
        ("Australian trips", trips, 8, ("by state", states), (75, 60)),
    ):
        groupings = {kind: groups, "in all": dict.fromkeys(wide, 0)}
        shares: dict[str, list[Any]] = {key: [] for key in groupings}
        for n in len(wide) - steps - steps // 2 * np.arange(6):
            forecast = forecast_columns(AutoForecaster(), wide[:n], steps)
            for key, by in groupings.items():
                totals = wide.T.groupby(by).sum().T
                direct = forecast_columns(AutoForecaster(), totals[:n], steps)
                actual = totals[n : n + steps]
                shares[key].append(
                    [share_inside(each, actual) for each in (forecast.sum(by), direct)]
                )
        for (key, found), bound in zip(shares.items(), least, strict=True):
            ours, direct = np.mean(found, axis=0)
            peer = f"a forecast of the totals themselves: {direct:.0f}%"
            work = f"Coverage of the 95% intervals of {name} {key}"
            yield Row(work, f"{ours:.0f}%", peer, ours, "%", at_least=bound, at_most=98)


def check_total(forecast: Forecast) -> None:
    assert np.isfinite(forecast.sum().se).all()


def growth_of_sums() -> Iterator[Row]:
    costs = []
    for n_series in (10_000, 100_000):
        values = np.random.default_rng(0).standard_normal((100, n_series))
        forecast = MultiSeriesARRegressor(2).fit(values).forecast(12)
        start = time.process_time()
        peak = peak_bytes(partial(check_total, forecast))
        costs.append([time.process_time() - start, peak / 1e6])
    (few_seconds, few_mb), (seconds, mb) = costs
    work = "The total of 100,000 AR forecasts of 12 steps"
    tenth = "of a tenth of them"
    yield Row(
        work,
        duration(seconds),
        f"{tenth}: {duration(few_seconds)}",
        seconds / few_seconds,
        at_most=15,
    )
    yield Row("Its memory", f"{mb:.0f} MB", f"{tenth}: {few_mb:.0f} MB", mb / few_mb, at_most=11)


BENCHMARKS = [by_hour_and_level, slow_items, simulated_sums, real_sums, growth_of_sums]
