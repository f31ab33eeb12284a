"""ARMA and ARFIMA: speed, the quality of the search, and bias."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter
from statsforecast.models import ARIMA as CompiledARIMA
from statsmodels.tsa.arima.model import ARIMA

from benchmarks.measure import Row, best_time, duration, memory, race
from skar import ARFIMAProcess, ARFIMARegressor, ARMAProcess, ARMARegressor, ARProcess, ARRegressor

PROCESS = ARMAProcess([0.6, -0.3], [0.4], intercept=1.0)


def arma_speed() -> Iterator[Row]:
    x = PROCESS.simulate(10_000, random_state=0)

    def ours() -> np.ndarray:
        model = ARMARegressor(2, 1).fit(x)
        return np.append(model.coef_, model.ma_coef_)

    def compiled() -> list[float]:
        return list(CompiledARIMA(order=(2, 0, 1)).fit(x).model_["coef"].values())[:3]

    work = "ARMA(2, 1), n = 10^4"
    # The tolerance is the precision of the peers' searches.
    yield race(
        work, ours, "`ARIMA`", lambda: ARIMA(x, order=(2, 0, 1)).fit().params[1:4], 30, atol=1e-3
    )
    yield race(work, ours, "statsforecast's `ARIMA`", compiled, 1, atol=1e-3)
    long = PROCESS.simulate(10**6, random_state=0)
    work = "Peak memory, ARMA(2, 1), n = 10^6"
    yield memory(work, lambda: ARMARegressor(2, 1).fit(long), long, 20)


def arma_search() -> Iterator[Row]:
    gains = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        p, q = rng.integers(0, 4, 2).tolist()
        ar, ma = (ARProcess.from_pacf(rng.uniform(-0.9, 0.9, k)).coef for k in (p, q))
        x = ARMAProcess(ar, -ma).simulate(int(rng.integers(100, 501)), random_state=rng)
        theirs = ARIMA(x, order=(p, 0, q)).fit().llf
        gains.append(ARMARegressor(p, q).fit(x).log_likelihood_ - theirs)
    lower, higher = (int((sign * np.array(gains) > 1e-4).sum()) for sign in (-1, 1))
    yield Row(
        "Log-likelihood no lower than `ARIMA`'s, 200 random ARMA(p <= 3, q <= 3), n = 100..500",
        f"higher on {higher}",
        f"`ARIMA`: higher on {lower}",
        100 - lower / 2,
        "%",
        at_least=98,
    )


def arfima_bias() -> Iterator[Row]:
    for d in (-0.2, 0.1, 0.3):
        paths = ARFIMAProcess(d=d).simulate(2000, n_paths=200, random_state=0)
        mean = np.mean([ARFIMARegressor().fit(x).d_ for x in paths.T])
        work = "Error of the mean estimate of d, 200 series, n = 2,000"
        yield Row(work, f"{mean:.4f}", f"the truth: {d}", abs(mean - d), "", at_most=0.02)


def arfima_holes() -> Iterator[Row]:
    whole = ARFIMAProcess([0.5], 0.3, [0.3], mean=5).simulate(1150, random_state=0)
    holed = whole.copy()
    holed[np.random.default_rng(0).choice(np.arange(1, 1149), 350, replace=False)] = np.nan
    models = {
        "ARFIMA(1, d, 1)": ARFIMARegressor(1, 1),
        "ARFIMA, orders up to 2 by AIC": ARFIMARegressor("aic", "aic", max_order=2, max_ma_order=2),
    }
    for name, model in models.items():
        slow = best_time(partial(model.fit, holed))
        fast = best_time(partial(model.fit, whole))
        work = f"{name}, n = 1,150 with 350 holes"
        yield Row(work, duration(slow), f"without holes: {duration(fast)}", slow / fast)


def hard_series(seed: int) -> np.ndarray:
    """A short series that is persistent, or whose ARMA terms cancel. Every other has holes."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(20, 201))
    ar = rng.uniform(0.8, 0.99)
    filters = [
        ([1], [1, -ar]),
        ([1], [1, -1]),
        ([1, rng.uniform(0.02, 0.15) - ar], [1, -ar]),
        ([1], [1]),
    ]
    x = 10 + lfilter(*filters[rng.integers(4)], rng.normal(size=n))
    if seed % 2:
        n_holes = int(rng.integers(1, n // 4))
        x[rng.choice(np.arange(1, n - 1), n_holes, replace=False)] = np.nan
    return x


def absurdity(model: ARFIMARegressor, x: np.ndarray) -> float:
    """By how many standard errors 12 steps stray from both an AR forecast and the data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean = model.fit(x).forecast(12).mean
        plain = ARRegressor(2, method="mle").fit(x).forecast(12)
    from_range = np.abs(mean - np.clip(mean, np.nanmin(x), np.nanmax(x)))
    return float((np.minimum(np.abs(mean - plain.mean), from_range) / plain.se).max())


def arfima_sweep(n_series: int = 2100) -> Iterator[Row]:
    models = [
        ARFIMARegressor(),
        ARFIMARegressor(1),
        ARFIMARegressor(1, 1),
        ARFIMARegressor(2, 1),
        ARFIMARegressor(2, 2),
        ARFIMARegressor(1, 1, d=0.3),
        ARFIMARegressor("aic", "aic", max_order=2, max_ma_order=2),
    ]
    distances = np.array(
        [absurdity(models[seed % len(models)], hard_series(seed)) for seed in range(n_series)]
    )
    yield Row(
        f"ARFIMA forecasts over 5 standard errors astray, {n_series:,} hard series, n = 20..200",
        f"the farthest: {distances.max():.1f}",
        "",
        int((~(distances <= 5)).sum()),
        "",
        at_most=0,
    )


BENCHMARKS = [arma_speed, arma_search, arfima_bias, arfima_holes, arfima_sweep]
