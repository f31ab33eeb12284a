"""Invariants over random combinations of a model, a wrapper, a panel form and awkward data.

Each test draws its case from a seed. To run further seeds: SKAR_SEEDS=1000:3000 pytest this file.
"""

import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skar
from skar import (
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    LagRegressor,
    NaiveForecaster,
    PanelRegressor,
    PanelSplit,
    backtest,
    evaluate,
    forecast_scorer,
)

SEEDS = range(*map(int, os.environ.get("SKAR_SEEDS", "0:14").split(":")))
N_TRAIN, N_TEST, STEPS = 84, 12, 4
DAYS = pd.date_range("2024", periods=N_TRAIN + N_TEST, name="ds")
CV = [np.split(np.arange(len(DAYS)), [N_TRAIN])]

each_seed = pytest.mark.parametrize("seed", SEEDS)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # awkward data deserve them


def awkward_series(rng, is_positive):
    """Daily values with some of: a season, a trend, an outlier, a shift, zeros and holes."""
    n = len(DAYS)
    y = 50 + 3 * lfilter([1], [1, -rng.choice([0, 0.6, 0.95])], rng.standard_normal(n))
    y += rng.choice([0, 8]) * np.sin(2 * np.pi * np.arange(n) / 7)
    y += rng.choice([0, 0, 0.3]) * np.arange(n)
    y = np.maximum(y, 1)
    if rng.random() < 0.3:
        y[rng.integers(n)] *= 5
    if rng.random() < 0.3:
        y[rng.integers(20, n) :] *= rng.choice([0.3, 3])
    zeros = "none" if is_positive else rng.choice(["none", "none", "counts", "sundays", "run"])
    if zeros == "counts":
        y = rng.poisson(y / 50).astype(float)
    elif zeros == "sundays":
        y[DAYS.day_of_week == 6] = 0
    elif zeros == "run":
        y[rng.integers(20, n) :][:6] = 0
    y[1:][rng.random(n - 1) < rng.choice([0, 0, 0.08])] = np.nan
    return y


@dataclass(frozen=True)
class Case:
    """A model of one series, how it is wrapped, and a long frame."""

    model: object
    form: str  # "single", "apart" or "pooled"
    wrapper: str  # "none", "scaler" or "search"
    frame: pd.DataFrame

    @classmethod
    def draw(cls, seed, forms=("single", "apart", "pooled")):
        rng = np.random.default_rng(seed)
        form = rng.choice(forms)
        power = rng.choice([None, None, 0])
        own_power = None if form == "pooled" else power
        tree = DecisionTreeRegressor(min_samples_leaf=8, random_state=0)
        models = [
            ARRegressor(2, diff=int(rng.integers(2)), box_cox=own_power),
            ARRegressor("aic", method="ols", max_order=7, box_cox=own_power),
            AutoForecaster(box_cox="auto" if power is None else power),
            AutoForecaster(),
            LagRegressor(order=2, windows=[3], diff=int(rng.integers(2))),
            LagRegressor(tree, lags=[1, 7], calendar=["dayofweek"]),
            *([] if form == "pooled" else [ARMARegressor(1, 1, box_cox=power), NaiveForecaster()]),
        ]
        model = models[rng.integers(len(models))]
        regressors = [name for name in ("price", "sky") if rng.random() < 0.35]
        parts = []
        for key in "a" if form == "single" else "abc":
            part = pd.DataFrame({"id": key, "ds": DAYS, "y": awkward_series(rng, power == 0)})
            part["price"] = rng.uniform(1, 2, len(DAYS))
            part["sky"] = rng.choice(["rain", "sun"], len(DAYS))
            parts.append(part[["id", "ds", "y", *regressors]][rng.integers(10) * (key == "c") :])
        wrapper = rng.choice(["none", "none", "scaler", "search"])
        return cls(model, form, wrapper, pd.concat(parts, ignore_index=True))

    def __repr__(self):
        return f"{self.model!r}, {self.form}, in {self.wrapper}, on {list(self.frame)}"

    def estimator(self):
        model = self.model
        if self.form != "single":
            model = PanelRegressor(model, id_column="id", pooled=bool(self.form == "pooled"))
        if self.wrapper == "search":
            cv = (
                TimeSeriesSplit(2, test_size=4)
                if self.form == "single"
                else PanelSplit(1, test_size=4)
            )
            return GridSearchCV(model, {}, cv=cv, scoring=lambda *_: 0.0)
        if self.wrapper == "scaler":
            scaler = make_column_transformer(
                (StandardScaler(), ["y"]), remainder="passthrough", verbose_feature_names_out=False
            )
            return make_pipeline(scaler, model).set_output(transform="pandas")
        return clone(model)

    def rows(self, start=0, stop=None):
        """X and y between two time steps."""
        rows = self.frame[self.frame["ds"].isin(DAYS[start:stop])]
        if self.form == "single":
            rows = rows.drop(columns="id").set_index("ds")
        return rows, rows["y"]

    def with_y(self, y):
        return replace(self, frame=self.frame.assign(y=y))

    def fit(self):
        return self.estimator().fit(*self.rows(stop=N_TRAIN))

    def forecast(self, fitted, origin=N_TRAIN):
        X = self.rows(origin, origin + STEPS)[0].drop(columns="y")
        has_regressors = self.frame.shape[1] > 3
        return skar.forecast(fitted, STEPS, **({"X": X} if has_regressors else {}))

    def evaluate(self, steps=STEPS):
        return evaluate(self.estimator(), *self.rows(), steps=steps, cv=CV)


def numbers(forecast):
    """The (statistics, steps, series) mean and bounds."""
    return np.array([forecast.mean, forecast.lower, forecast.upper]).reshape(3, STEPS, -1)


def assert_near(found, expected, case, tolerance=1e-6):
    size = np.nanmax(np.abs(expected), initial=1e-9)
    assert_allclose(found, expected, rtol=0, atol=tolerance * size, err_msg=repr(case))


@each_seed
def test_no_value_after_an_origin_changes_its_forecast(seed):
    case = Case.draw(seed)
    origin = DAYS[N_TRAIN + STEPS * (seed % 3)]
    rng = np.random.default_rng(seed)
    factors = rng.choice([np.nan, 0.2, 7.3, 1], len(case.frame), p=[0.2, 0.3, 0.3, 0.2])
    changed = case.with_y(case.frame["y"] * np.where(case.frame["ds"] < origin, 1, factors))
    tables = [each.evaluate().to_frame() for each in (case, changed)]
    one, other = (each[each["origin"] < origin][["mean", "lower", "upper"]] for each in tables)
    assert_near(other, one, case)


@each_seed
def test_evaluate_the_scorer_backtest_and_a_loop_agree(seed):
    case = Case.draw(seed)
    result = case.evaluate()
    fitted = case.fit()
    score = forecast_scorer(steps=STEPS)(fitted, *case.rows(N_TRAIN))
    assert -score == pytest.approx(result.scores()["mae"].item()), case
    loop = []
    for origin in range(N_TRAIN, len(DAYS), STEPS):
        loop.append(numbers(case.forecast(fitted, origin)))
        skar.update(fitted, *case.rows(origin, origin + 1))
        skar.update(fitted, *case.rows(origin + 1, origin + STEPS))
    by_series = np.concatenate(loop, axis=1).T.reshape(-1, 3)
    assert_near(result.to_frame()[["mean", "lower", "upper"]], by_series, case)

    predicted = backtest(case.estimator(), *case.rows(), cv=CV)[case.frame["ds"] >= DAYS[N_TRAIN]]
    assert_near(predicted, case.evaluate(steps=1).to_frame()["mean"], case)
    assert_near(predicted, case.fit().predict(case.rows(N_TRAIN)[0]), case)


@each_seed
def test_a_panel_apart_equals_its_series_alone(seed):
    case = Case.draw(seed, ["apart"])
    found = numbers(case.forecast(case.fit()))
    alone = replace(case, form="single", frame=case.frame[case.frame["id"] == "abc"[seed % 3]])
    if case.wrapper == "scaler" and isinstance(case.model, LagRegressor):
        alone = replace(alone, wrapper="none")  # a scaler of other rows may round a split otherwise
    assert_near(found[..., [seed % 3]], numbers(alone.forecast(alone.fit())), case, 1e-5)


@each_seed
def test_holes_in_one_series_of_a_pool_hardly_move_the_others(seed):
    case = Case.draw(seed, ["pooled"])
    if hasattr(case.model, "estimator") and case.model.estimator is not None:
        case = replace(case, model=LagRegressor(Ridge(), 2))  # a few rows can change a tree at will
    is_hole = (case.frame["id"] == "c") & case.frame["ds"].isin(DAYS[N_TRAIN - 3 : N_TRAIN])
    holed = case.with_y(case.frame["y"].mask(is_hole))
    one, other = (each.forecast(each.fit()) for each in (case, holed))
    ranges = case.frame.groupby("id")["y"].agg(lambda y: y.max() - y.min()).to_numpy()
    assert (np.abs(numbers(one) - numbers(other)) < ranges / 2)[..., :2].all(), case


@each_seed
def test_all_answers_describe_one_distribution(seed):
    case = Case.draw(seed)
    forecast = case.forecast(case.fit())
    paths = forecast.sample(4000, random_state=0)
    pairs = [(forecast, paths), (forecast.cumsum(), paths.cumsum(axis=0))]
    if case.form != "single":
        pairs.append((forecast.sum(), paths.sum(axis=1)))
    for each, own in pairs:
        bounds = each.quantile([0.025, 0.975])
        assert_near(np.moveaxis(bounds, -1, 0), [each.lower, each.upper], case)
        for q in (0.1, 0.5, 0.9):
            quantile = each.quantile(q)[..., None]
            slack = 1e-9 * (1 + np.abs(quantile))
            assert ((own < quantile - slack).mean(axis=-1) < q + 0.07).all(), case
            assert ((own <= quantile + slack).mean(axis=-1) > q - 0.07).all(), case
    # The standard error is the size of the errors, as far as a floor or a heavy tail lets it be.
    sizes = np.sqrt(((paths - forecast.mean[..., None]) ** 2).mean(axis=-1))
    assert (np.abs(sizes - forecast.se) <= 0.5 * forecast.se + 1e-5).all(), case


@each_seed
def test_forecasts_scale_with_y_and_ignore_the_names_and_the_order_of_columns(seed):
    case = Case.draw(seed)
    case = case.with_y(case.frame["y"] * 1.0625)  # since counts are forecast as counts
    expected = numbers(case.forecast(case.fit()))
    scaled = case.with_y(64 * case.frame["y"] + 0.0)
    if (scaled.frame["y"].dropna() % 1 == 0).groupby(scaled.frame["id"]).all().any():
        scaled = case.with_y(case.frame["y"] / 64)
    factor = np.nanmax(scaled.frame["y"]) / np.nanmax(case.frame["y"])
    assert_near(numbers(scaled.forecast(scaled.fit())) / factor, expected, case, 1e-3)
    other = case.frame.rename(columns={"price": "cost", "sky": "above"}).iloc[:, ::-1]
    renamed = replace(case, frame=other)
    if not isinstance(getattr(case.model, "estimator", None), DecisionTreeRegressor):
        assert_near(numbers(renamed.forecast(renamed.fit())), expected, case, 1e-3)


@each_seed
def test_an_automatic_forecast_stays_near_its_series(seed):
    case = replace(Case.draw(seed), model=AutoForecaster())
    found = numbers(case.forecast(case.fit()))
    training = case.frame[case.frame["ds"] < DAYS[N_TRAIN]].groupby("id")["y"]
    low, high = training.min().to_numpy(), training.max().to_numpy()
    assert ((found >= low - 3 * (high - low)) & (found <= high + 3 * (high - low))).all(), case
