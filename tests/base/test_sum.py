"""Totals over series, against closed forms and against the paths of the series."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from sklearn.ensemble import ExtraTreesRegressor

from skar import (
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    LagRegressor,
    MultiSeriesARRegressor,
    PanelRegressor,
    VARRegressor,
)
from skar.filtering import dependence
from tests.frames import from_columns, long_frame
from tests.series import AR2, noise

RNG = np.random.default_rng(0)
COMMON = 100 + 3 * RNG.standard_normal((240, 1)) + RNG.standard_normal((240, 8))
HOLED = np.where(RNG.random(COMMON.shape) < 0.2, np.nan, COMMON)
HALVES = {i: "ab"[i // 4] for i in range(8)}
STORES = from_columns(COMMON).pipe(
    lambda frame: frame.assign(
        store=pd.Categorical(frame["unique_id"].map(HALVES)), item=frame["unique_id"] % 4
    ).drop(columns="unique_id")
)
MODELS = {
    "ar": PanelRegressor(ARRegressor(1)),
    "pooled ar": PanelRegressor(ARRegressor(1), pooled=True),
    "box_cox": PanelRegressor(ARRegressor(1, box_cox=0)),
    "arma": PanelRegressor(ARMARegressor(0, 1)),
    "automatic": PanelRegressor(AutoForecaster()),
    "lags": PanelRegressor(LagRegressor()),
    "pooled lags": PanelRegressor(LagRegressor(), pooled=True),
    "wide": MultiSeriesARRegressor(),
    "vector": VARRegressor(),
}


def forecast_of(model, values, steps=4):
    is_panel = isinstance(model, PanelRegressor)
    return model.fit(from_columns(values) if is_panel else values).forecast(steps)


@pytest.mark.parametrize("values", [COMMON, HOLED], ids=["whole", "holed"])
@pytest.mark.parametrize("name", MODELS)
def test_a_common_shock_adds_up_and_all_answers_agree(name, values):
    forecast = forecast_of(MODELS[name], values)
    total = forecast.sum()
    assert total.columns is None
    assert_allclose(total.se, np.sqrt(8**2 * 9 + 8), rtol=0.15)
    assert_allclose(
        total.mean, forecast.mean.sum(axis=1), rtol=1e-3 if name == "box_cox" else 1e-12
    )

    paths = forecast.sample(6000, random_state=0)
    assert_allclose(paths.std(axis=-1), forecast.se, rtol=0.06)
    assert_allclose(paths.sum(axis=0).std(axis=-1), forecast.cumsum().se[-1], rtol=0.06)
    assert_allclose(paths.sum(axis=1).std(axis=-1), total.se, rtol=0.05)
    assert_allclose(total.sample(6000, random_state=0).std(axis=-1), total.se, rtol=0.05)
    assert_allclose((paths.sum(axis=1) <= total.quantile(0.9)[:, None]).mean(), 0.9, atol=0.015)
    assert_allclose(paths.sum(axis=(0, 1)).std(), total.cumsum().se[-1], rtol=0.05)
    assert_allclose(forecast.cumsum().sum().upper, total.cumsum().upper)

    halves = forecast.sum(HALVES)
    assert halves.columns == ["a", "b"]
    assert_allclose(halves.se[:, 1], paths[:, 4:].sum(axis=1).std(axis=-1), rtol=0.05)
    assert_allclose(halves.sum().upper, total.upper)
    loaded = pickle.loads(pickle.dumps(forecast))
    assert_array_equal(loaded.sum().upper, total.upper)
    assert_array_equal(pickle.loads(pickle.dumps(halves)).quantile(0.3), halves.quantile(0.3))


def test_one_step_has_the_variance_of_the_summed_standardised_errors():
    model = MultiSeriesARRegressor(2).fit(COMMON)
    errors = (COMMON - model.predict(COMMON))[48:]
    z = errors / np.sqrt((errors**2).mean(axis=0))
    forecast = model.forecast(1)
    assert_allclose(forecast.sum().se, np.sqrt(np.mean((z @ forecast.se[0]) ** 2)), rtol=1e-6)


@pytest.mark.parametrize("steps", [3, 60])
def test_twins_double_and_opposites_cancel_and_one_series_is_itself(steps):
    x = np.array(AR2[:80])
    x[-2] = np.nan
    forecast = MultiSeriesARRegressor(2).fit(np.column_stack([x, x, -x])).forecast(steps)
    for each in (forecast, forecast.cumsum()):
        twins = each.sum({0: 0, 1: 0, 2: 1})
        assert_allclose(twins.se, each.se[:, :2] * [2, 1], rtol=1e-8)
        assert_allclose(each.sum({0: 0, 1: 1, 2: 1}).se[:, 1], 0, atol=1e-6)


def test_independent_series_add_their_variances():
    forecast = MultiSeriesARRegressor().fit(noise(250 * 40).reshape(250, 40)).forecast(5)
    assert_allclose(forecast.sum().se, np.sqrt((forecast.se**2).sum(axis=1)), rtol=0.12)


def test_a_shock_that_reaches_one_series_later_shows_in_the_total_of_several_steps():
    shocks = noise(251)
    forecast = (
        MultiSeriesARRegressor(0).fit(np.column_stack([shocks[1:], shocks[:-1]])).forecast(12)
    )
    assert forecast.sum().cumsum().se[-1] == pytest.approx(np.sqrt(4 * 11 + 2), rel=0.1)


def test_the_weights_of_the_shocks_are_the_shifted_errors_made_orthonormal():
    errors = noise(30).reshape(15, 2)
    weights = dependence._shock_weights(errors, 20)
    for i, own in enumerate(errors.T):
        q, r = np.linalg.qr(toeplitz(np.append(own[::-1], np.zeros(19)), np.zeros(20)))
        assert_allclose(weights[:, i], (q * np.sign(np.diag(r))).T, atol=1e-10)


def test_a_vector_model_has_the_exact_variance():
    model = VARRegressor().fit(COMMON[:, :3])
    after_two = model.sigma_ + model.coef_[0] @ model.sigma_ @ model.coef_[0].T
    assert_allclose(model.forecast(2).sum().se ** 2, [model.sigma_.sum(), after_two.sum()])


@pytest.mark.parametrize("name", ["wide", "pooled lags"])
def test_series_taken_a_few_at_a_time_give_the_same(name, monkeypatch):
    forecast = forecast_of(MODELS[name], COMMON if "lags" in name else HOLED, steps=30)
    expected = forecast.sum(HALVES).se
    monkeypatch.setattr(dependence, "PATH_NUMBERS", 5_000 if name == "wide" else 250_000)
    assert_allclose(forecast.sum(HALVES).se, expected, rtol=1e-9 if name == "wide" else 0.06)


def test_an_estimator_that_learns_its_rows_by_heart_still_shows_the_dependence():
    trees = LagRegressor(ExtraTreesRegressor(5, random_state=0), 3)
    forecast = forecast_of(PanelRegressor(trees, pooled=True), HOLED, steps=1)
    assert forecast.sum().se > 0.85 * forecast.se.sum()


def test_counts_add_up_to_whole_numbers():
    rates = np.random.default_rng(0).gamma(2, 0.3, (200, 1))
    values = np.random.default_rng(1).poisson(rates, (200, 12))
    total = forecast_of(PanelRegressor(AutoForecaster()), values).sum()
    assert not np.any(total.quantile([0.1, 0.5, 0.9]) % 1)
    assert_allclose(total.se, values.sum(axis=1).std(), rtol=0.2)


@pytest.mark.parametrize("library", ["pandas", "polars", "index"])
def test_the_frames_of_totals_by_an_id_column_and_by_a_mapping(library):
    frame = {
        "pandas": STORES,
        "polars": pl.from_pandas(STORES),
        "index": STORES.set_index(["store", "item", "ds"]),
    }[library]
    forecast = PanelRegressor(id_column=["store", "item"]).fit(frame).forecast(2)
    parity = pd.Series({key: key[1] % 2 for key in forecast.columns}, name="parity")
    for by, name in (("store", "store"), (["item"], "item"), (parity, "parity")):
        table, each = (found.to_frame() for found in (forecast.sum(by), forecast))
        if library != "pandas":
            table, each = (
                t.reset_index() if library == "index" else t.to_pandas() for t in (table, each)
            )
        assert list(table) == [name, "ds", "mean", "se", "lower", "upper"]
        each["parity"] = each["item"] % 2
        expected = each.groupby([name, "ds"], observed=True)["mean"].sum().reset_index()
        pd.testing.assert_frame_equal(table[list(expected)], expected)
    assert forecast.sum(["item", "store"]).columns[:2] == [(0, "a"), (0, "b")]
    assert len(forecast.sum().to_frame()) == 2


@pytest.mark.parametrize("name", ["ar", "wide", "vector"])
def test_the_plot_of_a_total_has_the_total_history(name):
    forecast = forecast_of(MODELS[name], COMMON)
    assert_allclose(forecast.sum().plot().history, COMMON[-30:].sum(axis=1))
    assert_allclose(forecast.sum(HALVES).plot(series="b").history, COMMON[-30:, 4:].sum(axis=1))
    assert len(forecast.cumsum().sum().plot().history) == 0


def test_series_that_end_apart_are_refused_unless_their_groups_differ():
    frame = from_columns(COMMON)
    forecast = (
        PanelRegressor()
        .fit(frame[(frame["unique_id"] < 4) | (frame["ds"] < "2020-08")])
        .forecast(2)
    )
    with pytest.raises(ValueError, match=r"end at different times.*0 and 4.*NaN"):
        forecast.sum()
    halves = forecast.sum(HALVES)
    assert_array_equal(halves.index, forecast.index[:, [0, 4]])
    with pytest.raises(ValueError, match="end at different times"):
        halves.sum()
    with pytest.raises(ValueError, match="end at different times"):
        PanelRegressor().fit(long_frame(4)).forecast(2).sum()


def test_a_series_without_a_forecast_leaves_its_total_unknown_and_says_so():
    values = np.where(np.arange(8) == 6, np.nan, COMMON)
    with pytest.warns(UserWarning, match="1 of 8"):
        forecast = forecast_of(PanelRegressor(), values)
    with pytest.warns(UserWarning, match=r"lack a forecast, such as \[6\]"):
        halves = forecast.sum(HALVES)
    assert np.isnan(halves.upper).all(axis=0).tolist() == [False, True]


def test_too_few_rows_or_too_many_steps_are_told():
    model = MultiSeriesARRegressor().fit(COMMON)
    forecast = model.forecast(2, history=COMMON[-2:])
    with pytest.warns(UserWarning, match="taken as independent.*history="):
        total = forecast.sum()
    assert_allclose(total.se, np.sqrt((forecast.se**2).sum(axis=1)), rtol=0.15)
    with pytest.raises(ValueError, match="limited to 2,000 steps"):
        model.forecast(2001).sum()
    with pytest.warns(UserWarning, match="drawn independently"):
        assert model.forecast(2001).sample(1).shape == (2001, 8, 1)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("region", r"id columns \['store', 'item'\], or a mapping"),
        (["store", "store"], "id columns"),
        ({("a", 0): "x"}, r"no group for 7 of the series, such as \[\('a', 1\)"),
        ({(s, i): np.nan for s in "ab" for i in range(4)}, "no group for 8"),
        (pd.Series(["x", "y"], [("a", 0), ("a", 0)]), "several groups"),
        ({"x": [("a", 0)]}, "mapping from each id to its group"),
    ],
)
def test_misuse_is_explained(by, message):
    forecast = PanelRegressor(id_column=["store", "item"]).fit(STORES).forecast(2)
    with pytest.raises((ValueError, TypeError), match=message):
        forecast.sum(by)
    with pytest.raises(ValueError, match=r"only one.*cumsum"):
        forecast.sum().sum()
