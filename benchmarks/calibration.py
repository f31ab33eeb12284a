"""Do the printed standard errors cover, and do the stationarity tests keep their levels?"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter
from sklearn.base import clone

from benchmarks.measure import Row
from skar import ARFIMAProcess, ARFIMARegressor, ARMARegressor, ARRegressor, check_stationarity

N = 300
MISSING = 0.2
BATCH = 50
MOST_RUNS = 2000
CPU_SECONDS = 8  # for one case
# Coverage should be 92% to 97%. A case is replicated until every estimate is this many Monte Carlo
# errors from both, or until its runs or its time are spent. It fails if one is that far outside.
CLEARANCE = 2.0
LEVELS = {"mean": 4.0, "variance": 1.0, "acf": 0.2}

Draw = Callable[[np.random.Generator, int], np.ndarray]


def arma(ar: list[float], ma: tuple[float, ...] = ()) -> Draw:
    return lambda rng, n: lfilter([1, *ma], [1, *-np.array(ar)], rng.normal(size=n + 200))[200:]


def long_memory(rng: np.random.Generator, n: int) -> np.ndarray:
    return ARFIMAProcess(d=0.25).simulate(n, random_state=rng)


class Case(NamedTuple):
    """A model, and the series that it is fitted to. The mean or drift is 1, and a regressor 2."""

    name: str
    model: Any
    draw: Draw
    truth: dict[str, float]
    has_holes: bool = False
    has_regressor: bool = False


def cases() -> Iterator[Case]:
    ar2, truth = arma([1.4, -0.7]), {"ar[1]": 1.4, "ar[2]": -0.7}
    mixed, mixed_truth = arma([0.6], (0.3,)), {"ar[1]": 0.6, "ma[1]": 0.3}
    bases = [
        *(
            Case(f"AR(2), {method}", ARRegressor(2, method=method), ar2, truth)
            for method in ("yule-walker", "burg", "ols", "mle")
        ),
        *(
            Case(f"ARMA(1, 1), {method}", ARMARegressor(1, 1, method=method), mixed, mixed_truth)
            for method in ("mle", "css")
        ),
        Case("ARFIMA(0, d, 0)", ARFIMARegressor(0), long_memory, {"d": 0.25}),
    ]
    for base in bases:
        differenced = clone(base.model).set_params(diff=1)
        for has_holes in (False, True):
            yield base._replace(has_holes=has_holes)
            yield base._replace(model=differenced, has_holes=has_holes, has_regressor=True)
        yield base._replace(has_holes=True, has_regressor=True)
    subset = arma([0.5, 0, 0, 0.2]), {"ar[1]": 0.5, "ar[4]": 0.2}
    yield Case("lags=[1, 4]", ARRegressor(lags=[1, 4]), *subset, has_holes=True)
    for base in bases[:4]:
        penalised = clone(base.model).set_params(alpha=200)
        yield base._replace(name=f"{base.name}, alpha=200", model=penalised)


def replicate(case: Case, rng: np.random.Generator) -> dict[str, float]:
    """For each printed row, 1 if its interval covers, 0 if not, and NaN if it has none."""
    y = case.draw(rng, N) + 1
    y = np.cumsum(y) if case.model.diff else y
    X = arma([0.5])(rng, N)[:, None] + 1 if case.has_regressor else None
    y = y if X is None else y + 2 * X[:, 0]
    if case.has_holes:
        y[rng.random(N) < MISSING] = np.nan
    with warnings.catch_warnings(action="ignore"):
        rows = case.model.fit(X, y).summary().rows
    truth = case.truth | {"mean": 1, "drift": 1}
    return {
        name: np.nan if np.isnan(se) else float(lower <= truth.get(name, 2) <= upper)
        for name, _, se, lower, upper in rows
    }


def coverage_of(case: Case, seed: int) -> Row:
    rng, results = np.random.default_rng(seed), []
    deadline = time.process_time() + CPU_SECONDS
    while True:
        results += [replicate(case, rng) for _ in range(BATCH)]
        table = np.array([list(each.values()) for each in results])
        given = np.count_nonzero(~np.isnan(table), axis=0)
        is_printed = given >= len(table) / 2
        shares = 100 * np.nansum(table, axis=0) / np.maximum(given, 1)
        error = 100 * math.sqrt(0.95 * 0.05 / len(table))
        margins = np.minimum(np.abs(shares - 92), np.abs(shares - 97))[is_printed]
        is_settled = (margins > CLEARANCE * error).all()
        is_spent = len(table) >= MOST_RUNS or time.process_time() > deadline
        if is_spent or (is_settled and len(table) >= 300):
            break
    cells = [
        f"{name} {share:.1f}%" if printed else f"{name} withheld"
        for name, share, printed in zip(results[0], shares, is_printed, strict=True)
    ]
    extras = {"diff=1": case.model.diff, "a regressor": case.has_regressor, "holes": case.has_holes}
    work = ", ".join([case.name, *(name for name, is_on in extras.items() if is_on)])
    runs = f"{len(table):,} runs, ± {error:.1f}" + ("" if is_settled else ", not settled")
    worst = max(shares[is_printed], key=lambda share: abs(share - 94.5))
    # Yule-Walker is biased where the autocorrelation is strong.
    lowest = 90 if case.model.get_params().get("method") == "yule-walker" else 92
    at_least = round(lowest - CLEARANCE * error, 1)
    at_most = round(97 + CLEARANCE * error, 1)
    return Row(f"Coverage: {work}", ", ".join(cells), runs, worst, "%", at_least, at_most)


def coverage() -> Iterator[Row]:
    jobs = (delayed(coverage_of)(case, seed) for seed, case in enumerate(cases()))
    yield from Parallel(n_jobs=-1, return_as="generator")(jobs)


def reports(draw: Draw, n: int, runs: int) -> list[Any]:
    rng = np.random.default_rng(n)
    series = (draw(rng, n) for _ in range(runs))
    return [check_stationarity(x) for x in series if np.ptp(x)]


def false_alarms_of(name: str, draw: Draw, n: int) -> list[Row]:
    found, rows = reports(draw, n, 500), []
    undecided = np.mean(["too short to tell" in report.verdict for report in found])
    for test, level in LEVELS.items():
        count = sum(test in report.problems for report in found)
        # Near the level: within half as much again, and two Monte Carlo errors.
        bound = round(1.5 * level + 2 * math.sqrt(level * (100 - level) / len(found)), 1)
        rows.append(
            Row(
                work=f"False alarms of {test}: {name}, n = {n}",
                ours=f"{count} of {len(found)}; too short to tell: {undecided:.0%}",
                theirs=f"its level: {level:g}%",
                result=100 * count / len(found),
                unit="%",
                at_most=bound,
            )
        )
    return rows


def false_alarms() -> Iterator[Row]:
    steady: dict[str, tuple[Draw, tuple[int, ...]]] = {
        "Poisson(0.3)": (lambda rng, n: rng.poisson(0.3, n), (60, 300)),
        "Bernoulli(0.05)": (lambda rng, n: rng.binomial(1, 0.05, n), (100, 300)),
        "lognormal": (lambda rng, n: rng.lognormal(size=n), (60, 300)),
        "AR(1), 0.8": (arma([0.8]), (50, 100, 200)),
    }
    jobs = (
        delayed(false_alarms_of)(name, draw, n)
        for name, (draw, lengths) in steady.items()
        for n in lengths
    )
    for rows in Parallel(n_jobs=-1, return_as="generator")(jobs):
        yield from rows


def power_of(name: str, draw: Draw, n: int, finding: str) -> Row:
    count = sum(finding in report.verdict for report in reports(draw, n, 200))
    return Row(
        f"Power: {name}, n = {n}", f'"{finding}" in {count} of 200', "", count / 2, "%", at_least=80
    )


def power() -> Iterator[Row]:
    def halves(first: Draw, second: Draw) -> Draw:
        return lambda rng, n: np.append(first(rng, n // 2), second(rng, n // 2))

    white = arma([])
    changes: list[tuple[str, Draw, int, str]] = [
        ("a random walk", lambda rng, n: white(rng, n).cumsum(), 50, "unit root"),
        ("a random walk", lambda rng, n: white(rng, n).cumsum(), 100, "Difference it"),
        (
            "a step of 1.5 deviations",
            halves(white, lambda rng, n: white(rng, n) + 1.5),
            100,
            "mean moves",
        ),
        (
            "a doubled spread",
            halves(white, lambda rng, n: 2 * white(rng, n)),
            200,
            "variance changes",
        ),
        ("AR(1), 0.5 then -0.5", halves(arma([0.5]), arma([-0.5])), 300, "autocorrelation changes"),
        (
            "a line plus noise",
            lambda rng, n: white(rng, n) + np.linspace(0, 4, n),
            100,
            "straight trend",
        ),
        (
            "a season plus noise",
            lambda rng, n: white(rng, n) + 2 * np.sin(np.arange(n) * np.pi / 6),
            72,
            "season of 12",
        ),
    ]
    yield from Parallel(n_jobs=-1)(delayed(power_of)(*change) for change in changes)


BENCHMARKS = [coverage, false_alarms, power]
