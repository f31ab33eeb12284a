"""A pooled LightGBM on a simulated retail panel, beside mlforecast with the same features."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean
from mlforecast.target_transforms import LocalStandardScaler
from scipy.signal import lfilter

from benchmarks.measure import Row, duration
from skar import LagRegressor, PanelRegressor

N_STORES, N_ITEMS, N_DAYS, STEPS = 20, 50, 730, 28
N_PANELS = 3
LAGS = [1, 2, 3, 4, 5, 6, 7, 14, 21, 28]
WINDOWS = [7, 28]
CALENDAR = ["dayofweek", "day", "month"]
STATIC = ["store", "item", "department"]


def retail_panel(seed: int) -> pd.DataFrame:
    """Daily counts. Each department has its own week and year, and each store its own payday."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2022-01-01", periods=N_DAYS + STEPS)
    store, item = np.divmod(np.arange(N_STORES * N_ITEMS), N_ITEMS)
    department = item % 7
    level = 2 + rng.normal(0, 0.4, N_STORES)[store] + rng.normal(0, 0.9, N_ITEMS)[item]
    week = rng.normal(0, 0.25, (7, 7))[department][:, dates.day_of_week]
    angle = 2 * np.pi * dates.day_of_year.to_numpy() / 365.25
    year = 0.25 * np.sin(angle + rng.uniform(0, 2 * np.pi, 7)[department, None])
    payday = rng.uniform(0, 0.4, N_STORES)[store, None] * (dates.day <= 3)
    drift = lfilter([1], [1, -0.97], rng.normal(0, 0.04, week.shape))
    rate = np.exp(level[:, None] + week + year + payday + drift)
    columns = {"unique_id": np.arange(len(store)), "store": store, "item": item}
    frame = pd.DataFrame(columns | {"department": department}).astype(str).astype("category")
    frame = frame.loc[frame.index.repeat(len(dates))].reset_index(drop=True)
    sales = rng.poisson(rate * rng.gamma(20, 1 / 20, rate.shape))
    return frame.assign(ds=np.tile(dates, len(store)), y=sales.ravel().astype(float))


def boosting() -> LGBMRegressor:
    return LGBMRegressor(n_jobs=1, verbose=-1, random_state=0)


def by_skar(train: pd.DataFrame) -> pd.Series:
    model = LagRegressor(boosting(), lags=LAGS, windows=WINDOWS, calendar=CALENDAR)
    forecast = PanelRegressor(model, pooled=True).fit(train).forecast(STEPS)
    return pd.Series(forecast.mean.T.ravel(), np.repeat(forecast.columns, STEPS))


def by_mlforecast(train: pd.DataFrame, is_scaled: bool = False) -> pd.Series:
    model = MLForecast(
        {"mean": boosting()},
        freq="D",
        lags=LAGS,
        lag_transforms={1: [RollingMean(size) for size in WINDOWS]},
        date_features=CALENDAR,
        target_transforms=[LocalStandardScaler()] if is_scaled else None,
    )
    forecast = model.fit(train, static_features=STATIC).predict(STEPS)
    return pd.Series(forecast["mean"].to_numpy(), forecast["unique_id"].astype(str))


def seconds_and_error(work: Callable[[pd.DataFrame], pd.Series], frame: pd.DataFrame) -> np.ndarray:
    """The best CPU time of two runs, and the mean absolute error of the last `STEPS` days."""
    is_test = frame["ds"] > frame["ds"].max() - pd.Timedelta(days=STEPS)
    train = frame[~is_test]
    actual = frame[is_test].set_index(frame["unique_id"][is_test].astype(str))["y"]
    times = []
    for _ in range(2):
        start = time.process_time()
        forecast = work(train)
        times.append(time.process_time() - start)
    forecast, actual = (each.sort_index(kind="stable").to_numpy() for each in (forecast, actual))
    return np.array([min(times), np.abs(forecast - actual).mean()])


def pooled_boosting() -> Iterator[Row]:
    peers = {
        "mlforecast": by_mlforecast,
        "mlforecast with LocalStandardScaler": lambda train: by_mlforecast(train, is_scaled=True),
    }
    results = [
        [seconds_and_error(work, frame) for work in (by_skar, *peers.values())]
        for frame in map(retail_panel, range(N_PANELS))
    ]
    (seconds, error), *others = np.mean(results, axis=0)
    for peer, (their_seconds, their_error) in zip(peers, others, strict=True):
        work = f"Pooled LightGBM, 1,000 series of {N_DAYS} days: fit and {STEPS} steps, CPU time"
        theirs = f"{peer}: {duration(their_seconds)}"
        yield Row(work, duration(seconds), theirs, their_seconds / seconds, at_least=0.5)
        work = f"The same: mean absolute error over {N_PANELS} panels"
        yield Row(
            work, f"{error:.4f}", f"{peer}: {their_error:.4f}", error / their_error, at_most=1.01
        )


BENCHMARKS = [pooled_boosting]
