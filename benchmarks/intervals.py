"""How often 95% forecast intervals hold the future, 1 to 10 steps ahead."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

from benchmarks.measure import Row, best_time, duration
from skar import ARProcess, ARRegressor

STEPS, N_SERIES, N_FUTURES, RUN_IN = 10, 500, 400, 500
NOISES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "t(3)": lambda rng, shape: rng.standard_t(3, shape),
}
CASES = [
    ([0.9], 50, "normal"),
    ([0.9], 50, "exponential"),
    ([0.5], 50, "t(3)"),
    ([1.2, -0.5], 50, "normal"),
    ([0.98], 100, "normal"),
    ([0.9], 500, "exponential"),
]


def shares_covered(coef: list[float], n: int, noise: str) -> np.ndarray:
    """Per step, for the bootstrap and for AutoReg. Each series is judged on many true futures."""
    rng, polynomial = np.random.default_rng(0), np.append(1, -np.array(coef))
    covered = np.zeros((2, STEPS))
    for _ in range(N_SERIES):
        x = lfilter([1], polynomial, NOISES[noise](rng, RUN_IN + n))[RUN_IN:]
        futures = lfilter([1], polynomial, NOISES[noise](rng, (N_FUTURES, STEPS)))
        futures += ARProcess(coef).forecast(STEPS, history=x)
        ours = ARRegressor(len(coef)).fit(x).forecast(STEPS, interval="bootstrap", random_state=rng)
        theirs = AutoReg(x, len(coef)).fit().get_prediction(n, n + STEPS - 1).conf_int().T
        for share, (lower, upper) in zip(covered, [(ours.lower, ours.upper), theirs], strict=True):
            share += ((lower <= futures) & (futures <= upper)).mean(axis=0)
    return 100 * covered / N_SERIES


def coverage() -> Iterator[Row]:
    for coef, n, noise in CASES:
        ours, theirs = shares_covered(coef, n, noise)
        yield Row(
            f"Coverage at the worst step: AR {coef}, n = {n}, {noise} noise",
            f"{ours.min():.1f}% to {ours.max():.1f}%",
            f"`AutoReg`: {theirs.min():.1f}% to {theirs.max():.1f}%",
            ours.max() if ours.max() > 97 else ours.min(),
            "%",
            at_least=90,
            at_most=97,
        )


def bootstrap_time() -> Iterator[Row]:
    model = ARRegressor(1).fit(ARProcess([0.9]).simulate(50, random_state=0))
    seconds = best_time(lambda: model.forecast(STEPS, interval="bootstrap"))
    normal = f"a normal one: {duration(best_time(lambda: model.forecast(STEPS)))}"
    work = "A 10-step bootstrap forecast, n = 50"
    yield Row(work, duration(seconds), normal, 1000 * seconds, " ms", at_most=30)


BENCHMARKS = [coverage, bootstrap_time]
