"""How often the intervals of a total over many steps hold the true total."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.linear_model import Ridge

from benchmarks.measure import Row
from benchmarks.real_series import read_cases
from skar import ARMARegressor, ARRegressor, AutoForecaster, Forecast, LagRegressor

N, STEPS, RUN_IN = 365, 14, 100
N_SERIES, N_FUTURES = 100, 400
LEVELS = np.array([0.8, 0.95])
WEEK = np.resize([0, 0, 0, 0, 2, 6, 4], N + STEPS)


def ar1(noise: np.ndarray) -> np.ndarray:
    return lfilter([1], [1, -0.7], noise)[:, RUN_IN:]


def arima(noise: np.ndarray) -> np.ndarray:
    return lfilter([1, -0.4], [1, -1], noise)[:, RUN_IN:]


def lognormal(noise: np.ndarray) -> np.ndarray:
    return np.exp(0.3 * ar1(noise))


def weekly(noise: np.ndarray) -> np.ndarray:
    return 50 + WEEK + ar1(noise)


CASES: list[tuple[str, Callable[[np.ndarray], np.ndarray], Any, dict[str, Any]]] = [
    ("AR(1)", ar1, ARRegressor("aic"), {}),
    ("AR(1), by the bootstrap", ar1, ARRegressor(1), {"interval": "bootstrap", "random_state": 0}),
    ("AR(1), by Ridge on lags", ar1, LagRegressor(Ridge(), 3), {}),
    ("ARIMA(0, 1, 1)", arima, ARMARegressor(0, 1, diff=1, fit_intercept=False), {}),
    ("lognormal AR(1)", lognormal, ARRegressor(1, box_cox=0), {}),
    ("a week's pattern on AR(1), by `AutoForecaster`", weekly, AutoForecaster(period=7), {}),
]


def shares_inside(forecast: Forecast, totals: np.ndarray) -> np.ndarray:
    """For each of the levels."""
    lower, upper = (
        forecast.cumsum().quantile(np.append(1 - LEVELS, 1 + LEVELS) / 2)[-1].reshape(2, -1)
    )
    return ((lower <= totals[:, None]) & (totals[:, None] <= upper)).mean(axis=0)


def as_text(shares: np.ndarray) -> str:
    return " and ".join(f"{100 * share:.1f}%" for share in shares)


def coverage_row(work: str, covered: np.ndarray) -> Row:
    worst = max(100 * (covered - LEVELS), key=abs)
    return Row(work, as_text(covered), as_text(LEVELS), worst, " points")


def simulated_totals() -> Iterator[Row]:
    """Each series is judged on many true futures, which share its past."""
    for name, process, model, options in CASES:
        rng = np.random.default_rng(0)
        shares = []
        for _ in range(N_SERIES):
            noise = rng.standard_normal((N_FUTURES, RUN_IN + N + STEPS))
            noise[:, :-STEPS] = noise[0, :-STEPS]
            paths = process(noise)
            forecast = clone(model).fit(paths[0, :N]).forecast(STEPS, **options)
            shares.append(shares_inside(forecast, paths[:, N:].sum(axis=1)))
        covered = np.mean(shares, axis=0)
        work = f"Coverage of a 14-step total: {name}"
        # AutoForecaster allows for a level and a season that move, which these do not.
        most = 15 if isinstance(model, AutoForecaster) else 3
        yield coverage_row(work, covered)._replace(at_least=-3.5, at_most=most)


def real_totals() -> Iterator[Row]:
    """The total of the held-out end of each of the series that `real_series` scores."""
    cases = read_cases()
    cases = [case for case in cases if not np.isnan(case.actual).any()]
    for model in (AutoForecaster(), ARRegressor("aic", diff="auto")):
        shares = []
        for case in cases:
            forecast = clone(model).fit(case.past).forecast(len(case.actual))
            shares.append(shares_inside(forecast, case.actual.sum(keepdims=True)))
        covered = np.mean(shares, axis=0)
        yield coverage_row(
            f"Coverage of the total on {len(cases)} real series: `{model!r}`", covered
        )


BENCHMARKS = [simulated_totals, real_totals]
