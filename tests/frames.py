"""Long frames of many series."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def long_frame(n_series=5, length=60, *, freq="MS", holes=0.0, promo=False, seed=0, shuffle=True):
    """Seasonal series of different sizes, which start and end at different dates."""
    rng, parts = np.random.default_rng(seed), []
    dates = pd.date_range("2015-01-01", periods=length + 12, freq=freq)
    for i in range(n_series):
        start, n = int(rng.integers(6)) * (i > 0), length - int(rng.integers(length // 4)) * (i > 0)
        noise = lfilter([1], [1, -0.6], rng.standard_normal(n))
        y = 20 + 3 * np.sin(2 * np.pi * (np.arange(n) + i) / 12) + noise
        columns = {"promo": rng.integers(2, size=n).astype(float)} if promo else {}
        y = (y + 4 * columns.get("promo", 0)) * (1 + i % 7)
        y[1:-1][rng.random(n - 2) < holes] = np.nan
        parts.append(
            pd.DataFrame(
                {"unique_id": f"s{i:03}", "ds": dates[start : start + n], "y": y, **columns}
            )
        )
    frame = pd.concat(parts, ignore_index=True)
    return frame.sample(frac=1, random_state=seed) if shuffle else frame


def from_columns(values, freq="D"):
    """The long frame of a (time, series) array. The ids are the positions of its columns."""
    wide = pd.DataFrame(values, pd.date_range("2020", periods=len(values), freq=freq, name="ds"))
    return wide.reset_index().melt("ds", var_name="unique_id", value_name="y").infer_objects()


def each_series(frame):
    """The id, and the rows of that series alone, indexed by date."""
    for key, rows in frame.groupby("unique_id", observed=True):
        yield key, rows.drop(columns="unique_id").set_index("ds").sort_index()


def split(frame, n):
    """The rows before the last n of each series, and those."""
    is_last = frame.groupby("unique_id", observed=True)["ds"].rank(ascending=False) <= n
    return frame[~is_last], frame[is_last]


def two_keys(frame):
    """The same series, with a store and an item in place of each of up to six ids."""
    number = frame["unique_id"].str[1:].astype("int16")
    keys = {"store": np.where(number < 3, "a", "b"), "item": number % 3}
    return frame.drop(columns="unique_id").assign(**keys)
