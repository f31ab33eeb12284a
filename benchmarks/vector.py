"""Vector autoregression: the choice of its order, and its held-out error beside separate models."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit
from statsmodels.tsa.api import VAR

from benchmarks.measure import Row, race
from skar import MultiSeriesARRegressor, VARProcess, VARRegressor, datasets, evaluate


def beside_separate(work: str, Y: Any, order: int, steps: int, cv: Any, at_most: float) -> Row:
    """The RMSE of each series as a share of that of its own AR model, averaged over the series."""
    models = {
        "separate": MultiSeriesARRegressor(order, method="ols"),
        "plain": VARRegressor(order),
        "shrunk": VARRegressor(order, alpha="auto"),
    }
    errors = evaluate(models, Y, steps=steps, stride=1, cv=cv, level=None).scores("series")["rmse"]
    plain, shrunk = ((errors[name] / errors["separate"]).mean() for name in ("plain", "shrunk"))
    work = f"The error of VAR({order}) with `alpha='auto'`, up to {steps} ahead: {work}"
    return Row(work, f"{plain:.3f} with `alpha=0`", "separate AR models", shrunk, at_most=at_most)


def shrinkage() -> Iterator[Row]:
    macro = datasets.load_us_macro().data
    stationary = np.hstack([400 * np.diff(np.log(macro[:, :4]), axis=0), macro[1:, 4:]])
    leading = VARProcess([[[0.7, 0, 0], [1.0, 0.3, 0], [0, 0, 0.5]]]).simulate(400, random_state=0)
    cv = TimeSeriesSplit(5, test_size=20)
    for steps, at_most in ((1, 1.05), (4, 1.02)):
        yield beside_separate("US growth and rates", stationary, 4, steps, cv, at_most)
    yield beside_separate("one of three simulated series leads another", leading, 4, 1, cv, 0.95)


def etth1_var(data: Path) -> Iterator[Row]:
    """ETTh1.csv is published by Zhou et al. (2021) at https://github.com/zhouhaoyi/ETDataset."""
    Y = pd.read_csv(data / "ETTh1.csv", index_col="date").to_numpy()
    yield race(
        "The order of a VAR up to 48, for the seven series of ETTh1",
        lambda: VARRegressor("aic", max_order=48).fit(Y).criterion_,
        "statsmodels' `select_order`",
        lambda: VAR(Y).select_order(48).ics["aic"],
        at_least=35,
    )
    for steps in (1, 24):
        yield beside_separate("ETTh1", Y, 48, steps, TimeSeriesSplit(3, test_size=2880), 1.02)


BENCHMARKS = [shrinkage, etth1_var]
