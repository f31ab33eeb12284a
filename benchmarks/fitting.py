"""One AR fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from statsmodels.regression.linear_model import burg, yule_walker
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

from benchmarks.measure import AR5, Row, best_time, duration, growth, memory, race, rounded
from skar import ARRegressor, acf

# For each method: the peer's name, its coefficients, and the least speed-up at n = 10^6.
PEERS = {
    "ols": ("`AutoReg`", lambda x, p: AutoReg(x, p).fit().params[1:], 200),
    "burg": ("`burg`", lambda x, p: burg(x, p)[0], 15),
    "yule-walker": ("`yule_walker`", lambda x, p: yule_walker(x, p, method="mle")[0], 2),
}


def fit(x: np.ndarray, order: int, method: str) -> np.ndarray:
    return ARRegressor(order, method=method).fit(x).coef_


def long_fit() -> Iterator[Row]:
    x = AR5.simulate(10**6, random_state=0)
    for method, (peer, theirs, at_least) in PEERS.items():
        work = f"n = 10^6, order 50, {method}"
        yield race(work, partial(fit, x, 50, method), peer, partial(theirs, x, 50), at_least)


def short_fit() -> Iterator[Row]:
    x, (peer, theirs, _) = AR5.simulate(200, random_state=0), PEERS["ols"]
    yield race("n = 200, order 5, ols", partial(fit, x, 5, "ols"), peer, partial(theirs, x, 5), 3)


def likelihood() -> Iterator[Row]:
    x = AR5.simulate(10_000, random_state=0)
    yield race(
        "n = 10^4, order 10, mle",
        partial(fit, x, 10, "mle"),
        "`ARIMA`",
        lambda: ARIMA(x, order=(10, 0, 0)).fit().arparams,
        100,
        atol=1e-4,  # the precision of the peer's search
    )


def fit_memory() -> Iterator[Row]:
    x = AR5.simulate(10**6, random_state=0)
    for method in PEERS:
        work = f"Peak memory, n = 10^6, order 100, {method}"
        yield memory(work, partial(fit, x, 100, method), x, 3)


def machine_limit() -> Iterator[Row]:
    n, order, size = 10**7, 100, 2000
    x, square = AR5.simulate(n, random_state=0), np.random.default_rng(0).random((2, size, size))
    rate = 2 * size**3 / best_time(lambda: square[0] @ square[1])
    floor = 2 * n * order / rate
    limit = f"2np operations at {rounded(rate / 1e9)} GFLOPS of `dgemm`: {duration(floor)}"
    times = {method: best_time(partial(fit, x, order, method)) for method in PEERS}
    for method, seconds in times.items():
        work = f"n = 10^7, order 100, {method}"
        yield Row(work, duration(seconds), limit, seconds / floor, at_most=12)
    yield growth(
        "The same by OLS, against n = 10^6",
        partial(fit, x[: n // 10], order, "ols"),
        partial(fit, x, order, "ols"),
    )
    seconds, beside = best_time(partial(acf, x, order)), times["burg"]
    work = "`acf`, 100 lags of 10^7 points"
    yield Row(work, duration(seconds), f"a fit: {duration(beside)}", seconds / beside, at_most=1.5)


BENCHMARKS = [long_fit, short_fit, likelihood, fit_memory, machine_limit]
