"""Many series, and one that is larger than the memory that its fit may use."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from statsmodels.tsa.ar_model import ar_select_order

from benchmarks.measure import AR5, Row, best_time, duration, growth, memory, peak_bytes
from skar import ARRegressor, MultiSeriesARRegressor

SAMPLED = 200


def forecast_all(X: np.ndarray, method: str = "ols") -> np.ndarray:
    return MultiSeriesARRegressor("aic", method=method, max_order=20).fit(X).forecast(12).mean


def forecast_each(X: np.ndarray) -> np.ndarray:
    return np.array([ar_select_order(x, 20, ic="aic").model.fit().forecast(12) for x in X.T]).T


def many_series() -> Iterator[Row]:
    X = AR5.simulate(500, n_paths=10_000, random_state=0)
    sample = X[:, :SAMPLED]
    np.testing.assert_allclose(forecast_all(X)[:, :SAMPLED], forecast_each(sample), atol=1e-8)
    loop = best_time(partial(forecast_each, sample)) * X.shape[1] / SAMPLED
    peer = f"a loop over `ar_select_order`, timed on {SAMPLED} series: {duration(loop)}"
    for method in ("ols", "burg"):
        seconds = best_time(partial(forecast_all, X, method))
        work = f"10,000 series of 500 points, AIC up to 20, 12 steps, {method}"
        yield Row(work, duration(seconds), peer, loop / seconds, at_least=200)
    yield memory("Peak memory of the same, ols", partial(forecast_all, X), X, 3)
    more = AR5.simulate(500, n_paths=100_000, random_state=0)
    yield growth("100,000 series, ols", partial(forecast_all, X), partial(forecast_all, more))


def memory_map() -> Iterator[Row]:
    n, piece = 2 * 10**8, 10**7
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.bin"
        with path.open("wb") as file:
            for seed in range(n // piece):
                AR5.simulate(piece, random_state=seed).tofile(file)
        series = np.memmap(path, np.float64, "r")
        for method in ("ols", "burg", "yule-walker"):
            model = ARRegressor("bic", method=method, max_order=50)
            expected = model.fit(np.asarray(series)).coef_
            peak = peak_bytes(partial(model.fit, series))
            np.testing.assert_allclose(model.coef_, expected, atol=1e-10)
            seconds = duration(best_time(partial(model.fit, series)))
            work = f"Peak memory, memmap of 2 x 10^8 points, BIC up to 50, {method}"
            yield Row(work, seconds, "the input: 1,600 MB", peak / 1e6, " MB", at_most=300)


BENCHMARKS = [many_series, memory_map]
