"""Small fits that are hard on a likelihood, and R's optima. The benchmarks use them too."""

import json
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from skar import ARMARegressor
from tests import brute_force

R_OPTIMA = json.loads((Path(__file__).parents[2] / "reference" / "r_optima.json").read_text())
R_SERIES = {name: np.array(values, float) for name, values in R_OPTIMA["series"].items()}

KINDS = {
    "white noise": lambda rng, n: rng.normal(size=n),
    "over-fitted": lambda rng, n: lfilter([1], [1, -0.5], rng.normal(size=n)) + 10,
    "near-cancelling": lambda rng, n: lfilter([1, -0.85], [1, -0.9], rng.normal(size=n)),
    "near a unit root": lambda rng, n: lfilter([1], [1, -0.99], rng.normal(size=n)),
    "over-differenced": lambda rng, n: np.diff(rng.normal(size=n + 1)),
    "counts": lambda rng, n: rng.poisson(0.7, n).astype(float),
    "a noisy cycle": lambda rng, n: np.sin(0.5 * np.arange(n)) + 0.1 * rng.normal(size=n),
}


class Verdict(NamedTuple):
    is_sensible: bool
    error: float  # of the log-likelihood, against a dense Cholesky factor


def quietly_fitted(model, *data):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(*data)


def judge_hard_fit(seed):
    """Fit a random hard case of 20 to 200 values, of which a quarter have holes."""
    rng = np.random.default_rng(seed)
    n = round(20 * 10 ** (rng.random() ** 2))  # the shortest series are the hardest
    x = list(KINDS.values())[seed % len(KINDS)](rng, n)
    if rng.random() < 0.25:
        x[rng.choice(n, n // 7, replace=False)] = np.nan
    p, q, diff = int(rng.integers(4)), int(rng.integers(1, 4)), int(rng.random() < 0.2)
    model = quietly_fitted(ARMARegressor(p, q, diff=diff), x)
    forecast, spread = model.forecast(10), np.nanmax(x) - np.nanmin(x)
    is_sensible = (
        1e-6 * spread**2 < model.sigma2_ < 2 * spread**2
        and np.abs(forecast.mean - np.nanmean(x)).max() < 5 * spread
        and 0 < forecast.se.min() <= forecast.se.max() < 20 * spread
    )
    dense = brute_force.dense_log_likelihood(
        x, model.mean_, model.coef_, model.ma_coef_, model.sigma2_, diff
    )
    return Verdict(bool(is_sensible), abs(model.log_likelihood_ - dense))


def gains_over_r(fits):
    """How much higher each log-likelihood is than that at the estimates of R's ``arima``."""
    return np.array(
        [
            quietly_fitted(ARMARegressor(p, q, diff=d), R_SERIES[name]).log_likelihood_ - theirs
            for name, p, d, q, theirs in fits
        ]
    )
