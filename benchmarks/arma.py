"""ARMA and ARFIMA: speed, the quality of the search, and bias."""

from collections.abc import Iterator

import numpy as np
from statsforecast.models import ARIMA as CompiledARIMA
from statsmodels.tsa.arima.model import ARIMA

from benchmarks.measure import Row, memory, race
from skar import ARFIMAProcess, ARFIMARegressor, ARMAProcess, ARMARegressor, ARProcess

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


BENCHMARKS = [arma_speed, arma_search, arfima_bias]
