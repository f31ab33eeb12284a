"""Timing, memory, and the rows that the benchmarks print."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skar import ARProcess

Work = Callable[[], Any]

AR5 = ARProcess([0.5, -0.3, 0.2, -0.2, 0.3], intercept=1.0)


class Row(NamedTuple):
    """One result. Its bounds guard what skar has reached, with room for the noise of a machine."""

    work: str
    ours: str
    theirs: str
    result: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self) -> bool:
        low = -np.inf if self.at_least is None else self.at_least
        return low <= self.result <= (np.inf if self.at_most is None else self.at_most)

    def __str__(self) -> str:
        bounds = ((">=", self.at_least), ("<=", self.at_most))
        limits = ", ".join(f"{sign} {at:g}{self.unit}" for sign, at in bounds if at is not None)
        cells = (self.work, self.ours, self.theirs, rounded(self.result) + self.unit, limits)
        return f"| {' | '.join(cells)}{'' if self.is_met else ' FAILED'} |"


def rounded(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1000 * seconds)} ms"


def elapsed(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_time(work: Work) -> float:
    """The shortest of as many runs as fit into two seconds, and of at least two."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < 2:
        times.append(elapsed(work))
    return min(times)


def by_turns(one: Work, other: Work) -> np.ndarray:
    """The best time of each, from at least four runs and two seconds.

    The side that is further from that runs next, so a slow spell of the machine meets both.
    """
    best = np.full(2, np.inf)
    spent = np.zeros(2)
    n_runs = np.zeros(2)
    while (progress := np.minimum(n_runs / 4, spent / 2)).min() < 1:
        side = progress.argmin()
        seconds = elapsed((one, other)[side])
        best[side] = min(best[side], seconds)
        spent[side] += seconds
        n_runs[side] += 1
    return best


def peak_bytes(work: Work) -> int:
    """The most memory that Python and NumPy had allocated for ``work`` at any one time."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def race(
    work: str, ours: Work, peer: str, theirs: Work, at_least: float | None, atol: float = 1e-8
) -> Row:
    """Check that both sides return the same numbers, then time them."""
    np.testing.assert_allclose(ours(), theirs(), rtol=0, atol=atol, err_msg=work)
    mine, other = by_turns(ours, theirs)
    return Row(work, duration(mine), f"{peer}: {duration(other)}", other / mine, at_least=at_least)


def growth(work: str, small: Work, large: Work) -> Row:
    """Ten times the data should take ten times as long, and a little more beyond the cache."""
    # Ten small runs in a row last as long as the large one, and so meet as much noise.
    short, long = by_turns(lambda: [small() for _ in range(10)], large) / (10, 1)
    return Row(work, duration(long), f"a tenth of it: {duration(short)}", long / short, at_most=18)


def memory(work: str, fit: Work, data: np.ndarray, at_most: float) -> Row:
    peak = peak_bytes(fit)
    sizes = f"{rounded(peak / 1e6)} MB", f"the input: {rounded(data.nbytes / 1e6)} MB"
    return Row(work, *sizes, peak / data.nbytes, at_most=at_most)
