"""Series that many tests use, and R's results for four of them."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

CLOSED_FORMS = ("yule-walker", "burg", "ols")
METHODS = (*CLOSED_FORMS, "mle")
CRITERIA = ("aic", "aicc", "bic", "hqic", "fpe")

R_VALUES = json.loads((Path(__file__).parent / "reference" / "r_values.json").read_text())
each_r_series = pytest.mark.parametrize("r", R_VALUES.values(), ids=list(R_VALUES))
each_method = pytest.mark.parametrize("method", METHODS)
each_closed_form = pytest.mark.parametrize("method", CLOSED_FORMS)


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def simulate(ar, n, seed=0, *, ma=(), mean=0.0):
    """An ARMA path after a run-in, made without skar."""
    return mean + lfilter([1, *ma], [1, *-np.array(ar, float)], noise(n + 500, seed))[500:]


def walk(n, seed=0):
    return np.cumsum(noise(n, seed))


def with_holes(values, rows):
    values = np.array(values, float)
    values[rows] = np.nan
    return values


def polars_dates(index):
    """A pandas DatetimeIndex as a polars Series, in the same time zone."""
    if index.tz is None:
        return pl.Series(index.to_numpy().astype("M8[us]"))
    utc = polars_dates(index.tz_convert(None)).dt.replace_time_zone("UTC")
    return utc.dt.convert_time_zone(str(index.tz))


A = simulate([0.5], 500, mean=10)
A.flags.writeable = False
B = [74, 42, 26, 18, 14]
AR2 = simulate([1.2, -0.5], 300, seed=1, mean=3)
AR2.flags.writeable = False

ILL_CONDITIONED = {
    "close tones": np.sin(0.3 * np.arange(5000))
    + np.sin(0.31 * np.arange(5000))
    + 1e-7 * noise(5000),
    "summed twice": np.cumsum(np.cumsum(walk(5000))),
    "summed walk": np.cumsum(walk(5000)),
    "offset": simulate([0.7], 5000) + 1e8,
}
