"""`AutoForecaster` on eight public collections with zeros, holes, floods, bursts and a lockdown.

``collections/`` holds a long frame of each. Its ``protocols.csv`` gives the steps, the number of
windows and their stride, the lag that scales the errors, and the MASE and the pinball loss of
version 1.1.0 with ``robust=False``.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import Row
from skar import AutoForecaster, PanelRegressor

DECILES = np.arange(1, 10) / 10
# Its series are cumulative, and grow faster than any past error can show.
EPIDEMIC = "covid_deaths"
REFERENCE = "version 1.1.0 with `robust=False`"


def scores_of(past: pd.Series, actual: np.ndarray, quantiles: np.ndarray, lag: int) -> dict:
    """Of one forecast, whose quantiles are at 2.5%, the deciles and 97.5%."""
    scale = past.diff(lag).abs().mean()
    is_known = ~np.isnan(actual)
    if not (scale > 0 and is_known.any()):
        return {}
    beyond = max(quantiles.max() - past.max(), past.min() - quantiles.min())
    errors = (actual[:, None] - quantiles)[is_known]
    of_deciles = errors[:, 1:-1]
    return {
        "mase": np.abs(errors[:, 5]).mean() / scale,
        "pinball": 2 * np.maximum(DECILES * of_deciles, (DECILES - 1) * of_deciles).mean() / scale,
        "inside_80": np.mean((errors[:, 1] >= 0) & (errors[:, -2] <= 0)),
        "inside_95": np.mean((errors[:, 0] >= 0) & (errors[:, -1] <= 0)),
        "absurd": float(beyond > 10 * (past.max() - past.min())),
    }


def score_collection(frame: pd.DataFrame, protocol: Any, pooled: bool) -> pd.Series:
    model = PanelRegressor(AutoForecaster(), pooled=pooled)
    series = dict(list(frame.groupby("unique_id").y))
    rows = []
    for window in range(protocol.windows):
        n_held = protocol.steps + window * protocol.stride
        forecast = model.fit(frame.groupby("unique_id").head(-n_held)).forecast(protocol.steps)
        quantiles = forecast.quantile([0.025, *DECILES, 0.975])
        for i, name in enumerate(forecast.columns):
            y = series[name]
            actual = y.to_numpy(float)[-n_held:][: protocol.steps]
            rows.append(scores_of(y.iloc[:-n_held], actual, quantiles[:, i], protocol.lag))
    table = pd.DataFrame(rows)
    return pd.concat([table.drop(columns="absurd").mean(), table[["absurd"]].sum()])


def listed(values: pd.Series) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items())


def eight_collections(data: Path) -> Iterator[Row]:
    folder = data / "collections"
    protocols = pd.read_csv(folder / "protocols.csv", index_col=0)

    def score_all(pooled: bool) -> pd.DataFrame:
        scores = {}
        for protocol in protocols.itertuples():
            frame = pd.read_csv(folder / f"{protocol.Index}.csv.gz", parse_dates=["ds"])
            scores[protocol.Index] = score_collection(frame, protocol, pooled)
        return pd.DataFrame(scores).T

    apart = score_all(pooled=False)
    pooled = score_all(pooled=True)
    for measure, name, bound in (("mase", "MASE", 0.96), ("pinball", "pinball loss", 0.93)):
        ratios = apart[measure] / protocols[measure]
        mean = np.exp(np.log(ratios).mean())
        yield Row(
            f"The {name}, as a geometric mean", listed(ratios), REFERENCE, mean, at_most=bound
        )
        yield Row("The same, at worst", ratios.idxmax(), REFERENCE, ratios.max(), at_most=1.02)
        change = pooled[measure] / apart[measure]
        yield Row("The same pooled, at worst", listed(change), "apart", change.max(), at_most=1.02)
    work = "Forecasts with a bound that lies ten ranges outside the series' range"
    yield Row(work, listed(apart.absurd), "", apart.absurd.sum(), "", at_most=2)
    lowest = 100 * apart.inside_95.drop(EPIDEMIC).min()
    work = "Inside the 95% interval, at worst but for the epidemic"
    yield Row(work, listed(100 * apart.inside_95), "", lowest, "%", at_least=92)
    mean = 100 * apart.inside_80.mean()
    work = "Inside the 80% interval, on average"
    yield Row(work, listed(100 * apart.inside_80), "", mean, "%", at_least=77, at_most=86)


BENCHMARKS = [eight_collections]
