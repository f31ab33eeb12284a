"""How often skar doubts honest columns and misses leaks, and what judging them costs."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter, savgol_filter
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.preprocessing import KBinsDiscretizer, QuantileTransformer, StandardScaler

from benchmarks.measure import Row, by_turns, duration
from skar import ARRegressor, InputWarning

N_HONEST, N_PER_LEAK = 2000, 12


def autoregression(rng: np.random.Generator, n: int, *coef: float) -> np.ndarray:
    return lfilter([1], [1, *-np.array(coef)], rng.standard_normal(n + 100))[100:]


def honest_columns(rng: np.random.Generator, n: int) -> dict[str, Callable[[], np.ndarray]]:
    t = np.arange(n, dtype=float)
    period = rng.choice([7, 12, 24, 365.25])

    def weather() -> np.ndarray:
        return (
            12 + 9 * np.sin(2 * np.pi * t / 365) + 2 * autoregression(rng, n, rng.uniform(0.3, 0.9))
        )

    return {
        "temperature": lambda: weather().round(1),
        "heating degrees": lambda: np.maximum(15 - weather(), 0),
        "rain": lambda: rng.exponential(5, n) * (autoregression(rng, n, 0.5) > 0.3),
        "price": lambda: 100 * np.exp(np.cumsum(rng.normal(0.001, 0.02, n))),
        "price index": lambda: 100 + np.cumsum(rng.exponential(0.3, n)),
        "list price": lambda: np.repeat(rng.uniform(4, 6, n).round(2), rng.integers(3, 15))[:n],
        "promotion": lambda: 1.0 * (rng.random(n) < rng.uniform(0.05, 0.5)),
        "step": lambda: 1.0 * (t > rng.uniform(0.2, 0.8) * n),
        "weekdays": lambda: np.eye(7)[np.arange(n) % 7, 1:],
        "month number": lambda: t % 12 + 1,
        "trend": lambda: np.column_stack([t, t**2])[:, : rng.integers(1, 3)],
        "log time": lambda: np.log1p(t),
        "fourier": lambda: np.column_stack([f(2 * np.pi * t / period) for f in (np.sin, np.cos)]),
        "visitors": lambda: 1.0 * rng.poisson(rng.choice([1, 5, 50]), n),
        "noise": lambda: rng.standard_normal(n),
    }


def honest_model(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to four kinds of regressor, whose steps are up to seven times as large as the noise."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(np.log(30), np.log(5000))))
    makers = honest_columns(rng, n + 12)
    X = np.column_stack(
        [makers[kind]() for kind in rng.choice(list(makers), rng.integers(1, 5), False)]
    )
    effect = X @ (rng.standard_normal(X.shape[1]) / np.maximum(X.std(axis=0), 1e-9))
    size = max(np.diff(effect).std(), effect.std() / 30, 1e-9)
    effect *= np.exp(rng.uniform(np.log(0.5), np.log(7))) / size
    coef = [(0.0,), (0.5,), (0.8,), (0.98,), (1.2, -0.5), (-0.4,)][rng.integers(6)]
    y = rng.choice([0, 100]) + effect + autoregression(rng, n + 12, *coef)
    form = rng.random()
    if form < 0.2:
        y = 1.0 * rng.poisson(rng.choice([0.5, 5, 100]) * np.exp(0.7 * (y - y.mean()) / y.std()))
    elif form < 0.4:
        y = y.round(1)
    if rng.random() < 0.15:
        y[rng.random(len(y)) < 0.05] = np.nan
    series = pd.Series(y)
    own = [
        [],
        [series],
        [series, series.shift(1).rolling(6).mean(), series.shift(12)],
        [series.shift(lag) for lag in (1, 2, 3)],
    ][rng.integers(4)]
    return np.column_stack([*own, X])[12:], y[12:]


def honest_counts(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Hourly or daily counts, which may be 0 when closed, beside small integers and categories."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(np.log(60), np.log(5000))))
    is_hourly = rng.random() < 0.6
    start = pd.Timestamp("2020") + pd.Timedelta(days=rng.integers(365))
    dates = pd.date_range(start, periods=n, freq="h" if is_hourly else "D")
    is_holiday = (rng.random(367) < 0.04)[dates.day_of_year]
    is_open = ~is_holiday if rng.random() < 0.5 else np.ones(n, bool)
    is_open &= (dates.hour >= 8) & (dates.hour < 20) if is_hourly else dates.day_of_week < 6
    weather = np.digitize(autoregression(rng, n, 0.9), [0, 2, 4])
    columns = {
        "weekday": dates.day_of_week,
        "hour": dates.hour,
        "day": dates.day,
        "month": dates.month,
        "open": is_open,
        "holiday": is_holiday,
        "weather": weather,
        "staff": is_open * np.repeat(rng.integers(1, 6, n), rng.integers(1, 9))[:n],
        "promotion": rng.random(n) < 0.2,
        "day's name": dates.day_name(),
        "sky": np.array(["clear", "cloudy", "rain", "storm"])[weather],
        "state": np.where(is_open, "open", "closed"),
    }
    daily = rng.uniform(0, 3) * np.cos(2 * np.pi * (dates.hour.to_numpy() - 15) / 24)
    effects = daily + rng.normal(0, 0.3, 7)[dates.day_of_week] - 0.3 * weather
    effects += 0.4 * columns["promotion"] + rng.uniform(0, 0.3) * autoregression(rng, n, 0.8)
    rate = np.exp(rng.uniform(np.log(0.3), np.log(100)) + effects)
    y = rng.poisson(rate * is_open if rng.random() < 0.5 else rate)
    chosen = rng.choice(list(columns), rng.integers(1, 5), replace=False)
    return pd.DataFrame({"y": y} | {name: columns[name] for name in chosen}), y


def verdict(X: np.ndarray | pd.DataFrame, y: np.ndarray, steps: int = 0) -> str:
    """What skar says against the columns in a fit and a forecast of ``steps``, or nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", InputWarning)
        try:
            model = ARRegressor(0).fit(X, y)
            if steps:
                model.forecast(steps, X=X[-steps:].set_axis(range(len(X), len(X) + steps)))
        except (InputWarning, ValueError) as doubt:
            return str(doubt)
    return ""


def false_alarms() -> Iterator[Row]:
    n = sum(bool(verdict(*honest_model(seed))) for seed in range(N_HONEST))
    work = "Honest models that get a warning or an error, n = 30..5,000"
    yield Row(work, f"{n} of {N_HONEST:,}", "", 100 * n / N_HONEST, "%", at_most=1)
    n = sum(bool(verdict(*honest_counts(seed), steps=48)) for seed in range(N_HONEST))
    work = "The same for counts beside small integers and categories, with a forecast of 48 steps"
    yield Row(work, f"{n} of {N_HONEST:,}", "", 100 * n / N_HONEST, "%", at_most=1)


def through(transformer: object, *columns: object) -> np.ndarray:
    return transformer.fit_transform(StandardScaler().fit_transform(np.column_stack(columns)))


# From y and two honest regressors u and v. The first group stands in place of the series.
IN_PLACE = {
    "rounded": lambda y, u, v: y.round(1),
    "rounded to integers": lambda y, u, v: y.round(),
    "clipped": lambda y, u, v: y.clip(upper=y.quantile(0.9)),
    "with a little noise": lambda y, u, v: y + 0.1 * u,
    "with much noise": lambda y, u, v: y + 0.35 * u,
    "with noise, in other units": lambda y, u, v: 3 * y + 0.2 * u,
    "imputed": lambda y, u, v: y.mask(u > 1.3, y.mean()),
    "interpolated": lambda y, u, v: y.mask(u > 0.8).interpolate(limit_direction="both"),
    "logarithm": lambda y, u, v: np.log(y),
    "ranks": lambda y, u, v: y.rank(),
    "quantiles": lambda y, u, v: through(QuantileTransformer(n_quantiles=30), y),
    "principal components": lambda y, u, v: through(PCA(), y, u, v),
    "factors": lambda y, u, v: through(FactorAnalysis(1), y, y + 0.05 * u, y + 0.05 * v),
    "smoothed both ways": lambda y, u, v: savgol_filter(y, 7, 2),
}
BESIDE = {
    "difference": lambda y, u, v: y.diff(),
    "seasonal difference": lambda y, u, v: y.diff(12),
    "growth": lambda y, u, v: y.pct_change(),
    "rolling mean of 3": lambda y, u, v: y.rolling(3).mean(),
    "rolling mean of 7": lambda y, u, v: y.rolling(7).mean(),
    "centred mean": lambda y, u, v: y.rolling(3, center=True).mean(),
    "exponential mean": lambda y, u, v: y.ewm(alpha=0.5).mean(),
    "rolling maximum": lambda y, u, v: y.rolling(2).max(),
    "rolling median": lambda y, u, v: y.rolling(3, center=True).median(),
    "less its rolling mean": lambda y, u, v: y - y.rolling(28).mean(),
    "rolling z-score": lambda y, u, v: (y - y.rolling(20).mean()) / y.rolling(20).std(),
    "the next value": lambda y, u, v: y.shift(-1),
    "above its median": lambda y, u, v: y > y.median(),
    "whether it rose": lambda y, u, v: y.diff() > 0,
    "bins": lambda y, u, v: through(
        KBinsDiscretizer(5, encode="onehot-dense", strategy="uniform"), y
    ),
    "mean of its pair of rows": lambda y, u, v: y.groupby(y.index // 2).transform("mean"),
    "parts that sum to it": lambda y, u, v: np.column_stack([y / 2 + u, y / 2 - u]),
    "times a price": lambda y, u, v: np.column_stack([y * np.exp(0.1 * u), np.exp(0.1 * u)]),
}


def leaky_model(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(np.log(80), np.log(3000))))
    y = pd.Series(20 + autoregression(rng, n, rng.uniform(0.3, 0.8)))
    u, v = rng.standard_normal((2, n))
    leak = (IN_PLACE | BESIDE)[kind](y, u, v)
    return np.column_stack([y, leak] if kind in BESIDE else [leak]).astype(float), y.to_numpy()


def gain(X: np.ndarray, y: np.ndarray, has_series: bool) -> float:
    """How much the leak raises R² on the last third of the rows, once the check is switched off."""
    cut = 2 * len(y) // 3
    leaky = ARRegressor(2, observed={0: 0} if has_series else {}).fit(X[:cut], y[:cut])
    return leaky.score(X[cut:], y[cut:]) - ARRegressor(2).fit(y[:cut]).score(y[cut:])


def missed_leaks() -> Iterator[Row]:
    caught: dict[str, list[bool]] = {}
    for kind in IN_PLACE | BESIDE:
        for seed in range(N_PER_LEAK):
            X, y = leaky_model(kind, seed)
            if gain(X, y, kind in BESIDE) >= 0.1:
                caught.setdefault(kind, []).append(bool(verdict(X, y)))
    flat = [each for kind in caught.values() for each in kind]
    misses = ", ".join(
        f"{kind} ({each.count(False)})" for kind, each in caught.items() if not all(each)
    )
    work = (
        f"Leaks of {len(caught)} kinds that raise held-out R² by 0.1, and get a warning or an error"
    )
    ours = f"{sum(flat)} of {len(flat)}"
    yield Row(work, ours, f"missed: {misses or 'none'}", 100 * np.mean(flat), "%", at_least=95)


def cost() -> Iterator[Row]:
    for n in (100, 1000, 10_000):
        rng = np.random.default_rng(0)
        regressors = np.column_stack([autoregression(rng, n, k / 10) for k in range(10)])
        y = regressors @ rng.standard_normal(10) + autoregression(rng, n, 0.6, 0.2)
        X = np.column_stack([y, regressors])
        # Naming the series skips both the search for it and the checks of the other columns.
        judged, stated = by_turns(
            partial(ARRegressor(2).fit, X, y), partial(ARRegressor(2, observed={0: 0}).fit, X, y)
        )
        work = f"Time added to a fit with ten regressors, n = {n:,}"
        peer = f"with `observed=`: {duration(stated)}"
        yield Row(work, duration(judged), peer, 100 * (judged / stated - 1), "%", at_most=45)


BENCHMARKS = [false_alarms, missed_leaks, cost]
