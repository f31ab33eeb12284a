"""Folds and forecasts through pipelines, searches and subclasses, and what they must tell."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OneHotEncoder, StandardScaler

import skar
from skar import (
    ARRegressor,
    LagRegressor,
    MultiSeriesARRegressor,
    NaiveForecaster,
    PanelRegressor,
    PanelSplit,
    TimeSeriesOrderSelector,
    VARRegressor,
    backtest,
    evaluate,
    forecast_scorer,
)
from tests.frames import from_columns, long_frame, two_keys
from tests.inputs.cases import says
from tests.series import AR2, noise, simulate

AIR = skar.datasets.load_airline().data
SUN = skar.datasets.load_sunspots().data
DAYS = pd.date_range("2024", periods=300)
Y = pd.Series(np.array(AR2), DAYS, name="y")
X = pd.DataFrame({"y": Y, "x": noise(300, 4)})


def test_absent_dates_among_the_test_rows_are_holes_in_folds_too():
    y = Y.drop(DAYS[250:260])
    cv = [np.split(np.arange(290), [200])]
    with says("Some steps are absent"):
        expected = ARRegressor().fit(y[:200]).predict(y[200:])
    with says("Some steps are absent", times=3):
        predicted = backtest(ARRegressor(), y, cv=cv)
        table = evaluate(ARRegressor(), y, steps=1, cv=cv).to_frame().dropna()
        selector = TimeSeriesOrderSelector(orders=[1], cv=cv, refit=False).fit(y)
    assert_allclose(predicted[200:], expected)
    assert_allclose(table["mean"], expected)
    assert_array_equal(table["time"], y.index[200:])
    assert -selector.best_score_ == pytest.approx(np.mean((y[200:] - expected) ** 2))


def test_k_fold_is_told_once_and_predicts_from_the_true_past():
    with says("cv trains on rows from the future"):
        found = backtest(ARRegressor(1, method="ols"), Y, cv=KFold(3))
    model = ARRegressor(1, method="ols").fit(np.delete(AR2, slice(100, 200)))
    assert_allclose(found[100:200], model.intercept_ + model.coef_ * AR2[99:199])


def test_the_models_of_one_evaluation_are_scored_on_the_same_rows():
    frame = X.assign(x=X["x"].mask((DAYS[280] <= DAYS) & (DAYS[290] > DAYS)))
    models = {"AR": ARRegressor(), "naive": NaiveForecaster(1)}
    result = evaluate(models, frame, Y, steps=7, cv=[np.split(np.arange(300), [272])])
    table = result.to_frame().dropna()
    assert table.groupby("model").size().tolist() == [18, 18]
    errors = (table["y"] - table["mean"]).abs().groupby(table["model"]).mean()
    assert_allclose(result.scores()["mae"], errors)
    assert "no forecast for them: 10 rows" in repr(result)


@pytest.mark.parametrize(
    "make",
    [
        lambda y: np.log(y.shift(1)),
        lambda y: 1 / y.shift(2),
        lambda y: y.shift(1).rank(),
        lambda y: np.log(y.shift(1).rolling(6).mean()),
        lambda y: np.log(y).shift(1).rolling(3).mean(),
        lambda y: y.shift(1) // 20,
        lambda y: y.shift(1) / y.shift(13),
        lambda y: y.shift(1).pct_change(),
    ],
)
def test_a_monotone_function_of_the_past_is_not_taken_as_known_in_silence(make):
    y = pd.Series(AIR)
    frame = pd.DataFrame({"y": y, "made": make(y)}).bfill()
    with says("'made' of X is computed from y", times=None):
        evaluate(ARRegressor(observed={"y": 0}), frame, y, steps=12, cv=0.2)


def test_nor_are_the_logarithms_of_lags_for_a_transformed_target():
    lags = pd.concat({k: np.log(pd.Series(AIR)).shift(k) for k in range(1, 14)}, axis=1).to_numpy()
    model = TransformedTargetRegressor(func=np.log, inverse_func=np.exp)
    with says("computed from y up to 1 rows"):
        evaluate(model, lags[13:], AIR[13:], steps=12, cv=0.2)


def test_honest_regressors_are_not_taken_for_the_past():
    for seed in range(30):
        x = simulate([0.9], 200, seed)
        y = np.exp((x + simulate([0.5], 200, seed + 100)) / 5 + np.arange(200) / 100)
        frame = np.column_stack([y, x, np.arange(200), np.arange(200) % 7])
        evaluate(ARRegressor(), frame, y, steps=12, cv=0.2)


def test_a_scorer_says_when_it_has_too_few_rows_to_judge_a_column():
    frame = Y.shift(1).rolling(2).mean().to_frame("mean")[2:]
    with says("7 test rows are too few"):
        forecast_scorer(steps=7)(Ridge().fit(frame[:-7], Y[2:-7]), frame[-7:], Y[-7:])


def test_a_gap_is_told():
    result = evaluate(ARRegressor(), Y, steps=2, cv=TimeSeriesSplit(2, gap=30))
    assert "gap of 30 steps" in repr(result)


def test_rounding_is_no_scale():
    values = np.column_stack([AR2[:60], 0.1 * np.arange(1, 61) / np.arange(1, 61)])
    values[50:, 1] = 1
    result = evaluate(PanelRegressor(NaiveForecaster()), from_columns(values), steps=5, cv=10 / 60)
    assert result.scores("series")["mase"].isna().tolist() == [False, True]


def test_a_panel_that_is_scaled_without_y_is_scored_as_with_y():
    frame = from_columns(100 + 9 * noise(180).reshape(60, 3))
    scaler = make_column_transformer(
        (StandardScaler(), ["y"]), remainder="passthrough", verbose_feature_names_out=False
    )
    model = make_pipeline(scaler, PanelRegressor()).set_output(transform="pandas")
    found, expected = (
        evaluate(model, frame, y, steps=3, cv=2).scores() for y in (None, frame["y"])
    )
    pd.testing.assert_frame_equal(found, expected)
    by_series = FunctionTransformer(
        lambda each: each.assign(y=each["y"] / each.groupby("unique_id")["y"].transform("std"))
    )
    with pytest.raises(ValueError, match="learns a transform"):
        evaluate(make_pipeline(by_series, PanelRegressor()), frame, steps=3, cv=2)


def test_a_late_zero_under_a_logarithm_spoils_only_the_later_forecasts():
    values = 10 + noise(180).reshape(60, 3)
    panel = PanelRegressor(ARRegressor(box_cox=0))
    expected = evaluate(panel, from_columns(values), steps=2, cv=1 / 3).to_frame()
    values[54, 1] = 0
    with says("no forecast for some rows.*positive"):
        found = evaluate(panel, from_columns(values), steps=2, cv=1 / 3).to_frame()
    is_lost = (found["unique_id"] == 1) & (found["origin"] >= "2020-02-24")
    assert_array_equal(found["mean"].isna(), is_lost)
    assert_allclose(found["upper"][~is_lost], expected["upper"][~is_lost])


def test_a_forecast_in_the_units_of_a_scaler_is_told():
    pipeline = make_pipeline(StandardScaler(), ARRegressor(2))
    with says("z-scores"):
        skar.forecast(pipeline.fit(SUN[:, None]), 3)
    skar.forecast(pipeline.fit(SUN[:, None], SUN), 3)
    skar.forecast(make_pipeline(SimpleImputer(), ARRegressor(2)).fit(SUN[:, None]), 3)


def test_a_history_of_one_column_passes_through_the_steps():
    pipeline = make_pipeline(FunctionTransformer(np.log), ARRegressor(2)).fit(AIR[:, None])
    expected = skar.forecast(pipeline, 3).mean
    assert_allclose(skar.forecast(pipeline, 3, history=AIR[:, None]).mean, expected)
    assert_allclose(skar.forecast(pipeline, 3, history=np.log(AIR)).mean, expected)
    with says("looks like rows from before"):
        skar.forecast(pipeline, 3, history=AIR)


@pytest.mark.parametrize(
    ("step", "future"),
    [
        (make_column_transformer(("passthrough", ["y", "x"])), {"x": [0.5]}),
        (FunctionTransformer(lambda frame: frame.drop(columns="note")), {"x": [0.5]}),
        (MinMaxScaler(clip=True), {"x": [0.5], "note": [1.0]}),
        (SimpleImputer(), {"x": [np.nan], "note": [1.0]}),
    ],
)
def test_a_future_x_needs_only_what_the_model_gets(step, future):
    frame = X.assign(y=Y + 500, note=noise(300, 9)).reset_index(drop=True)
    pipeline = make_pipeline(step, ARRegressor()).fit(frame, frame["y"])
    whole = pd.DataFrame({"y": 500.0, "note": 1.0} | future)[list(frame)]
    assert_allclose(
        skar.forecast(pipeline, 1, X=pd.DataFrame(future)).mean, pipeline.predict(whole)
    )


@pytest.mark.parametrize("step", [FunctionTransformer(np.log), StandardScaler()])
def test_an_update_does_not_mix_the_units_before_and_after_the_steps(step):
    pipeline = make_pipeline(step, ARRegressor(2)).fit(AIR[:-3, None])
    with pytest.raises(ValueError, match="leave y out"):
        skar.update(pipeline, AIR[-3:, None], AIR[-3:])
    skar.update(pipeline, AIR[-3:, None], pipeline[0].transform(AIR[-3:, None])[:, 0])
    expected = pipeline[-1].forecast(2, history=pipeline[0].transform(AIR[:, None]))
    assert_allclose(pipeline[-1].forecast(2).mean, expected.mean)


def test_a_future_x_may_hold_nothing_but_dropped_columns():
    step = make_column_transformer(("passthrough", ["y"]))
    pipeline = make_pipeline(step, ARRegressor(2)).fit(X.reset_index(drop=True), Y.to_numpy())
    found = skar.forecast(pipeline, 1, X=pd.DataFrame({"x": [0.5]}))
    assert_allclose(found.mean, ARRegressor(2).fit(Y).forecast(1).mean)


def test_a_transformed_target_is_told_how_to_forecast():
    inner = make_pipeline(FunctionTransformer(np.log), ARRegressor(2))
    model = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp)
    with pytest.raises(TypeError, match="predict on rows whose series is NaN"):
        skar.forecast(model.fit(AIR[:, None], AIR), 3)
    expected = np.exp(ARRegressor(2).fit(np.log(AIR)).forecast(3).mean)
    assert_allclose(model.predict(np.full((3, 1), np.nan)), expected)


def test_a_future_x_that_lacks_an_encoded_column_is_refused():
    frame = X.assign(store=10 * (1 + np.arange(300) % 3))
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    step = make_column_transformer((encoder, ["store"]), remainder="passthrough")
    pipeline = make_pipeline(step, ARRegressor()).fit(frame, Y)
    with pytest.raises(ValueError, match="Only the series may be left out"):
        skar.forecast(pipeline, 1, X=pd.DataFrame({"x": [0.5]}))


class OtherSearch(RegressorMixin, BaseEstimator):
    """A search that inherits from none of scikit-learn's, as Optuna's does not."""

    def __init__(self, estimator, cv=None, refit=True):
        self.estimator = estimator
        self.cv = cv
        self.refit = refit

    def fit(self, X, y=None):
        self.best_estimator_ = clone(self.estimator).fit(X, y)
        return self

    @property
    def predict(self):
        return self.best_estimator_.predict


def test_any_search_is_seen_through():
    search = OtherSearch(ARRegressor(2))
    assert_allclose(skar.forecast(search.fit(Y), 3).upper, ARRegressor(2).fit(Y).forecast(3).upper)
    found, expected = (evaluate(each, Y, steps=3).scores() for each in (search, ARRegressor(2)))
    assert_allclose(found, expected)
    unrefitted = GridSearchCV(ARRegressor(), {"order": [1]}, cv=TimeSeriesSplit(2), refit=False)
    with pytest.raises(ValueError, match="refit=True"):
        evaluate(unrefitted, Y, steps=3)


@pytest.mark.parametrize("y", [Y, np.array(AR2)], ids=["dated", "bare"])
def test_a_frozen_model_is_judged_as_it_is(y):
    frozen = FrozenEstimator(ARRegressor(2).fit(y[:100]))
    found = evaluate(frozen, y, steps=5, cv=2).to_frame()
    expected = evaluate(ARRegressor(2), y, steps=5, cv=2 / 3).to_frame()
    assert_allclose(found[["mean", "upper"]], expected[["mean", "upper"]])
    with says("frozen, and was fitted to some of the test rows"):
        evaluate(FrozenEstimator(ARRegressor(2).fit(y)), y, steps=5, cv=2)


@pytest.mark.filterwarnings("ignore:.*sample_weight")
def test_the_scorer_in_a_dict_beside_weights():
    scoring = {"ahead": forecast_scorer(steps=2), "r2": "r2"}
    lags = pd.DataFrame({"lag": Y.shift(1)})[1:]
    search = GridSearchCV(
        Ridge(), {"alpha": [1]}, cv=TimeSeriesSplit(2), scoring=scoring, refit=False
    )
    search.fit(lags, Y[1:], sample_weight=np.ones(299))
    assert np.isfinite(search.cv_results_["mean_test_ahead"]).all()


def test_a_subclass_that_only_fits_in_its_own_way_costs_no_more():
    class Counting(Ridge):
        n_fits = 0

        def fit(self, X, y):
            Counting.n_fits += 1
            return super().fit(X, y)

    class OwnFit(LagRegressor):
        def fit(self, X, y=None):
            return super().fit(X, y)

    evaluate(OwnFit(Counting()), Y, steps=7, cv=2)
    assert Counting.n_fits == 8


@pytest.mark.parametrize(
    ("index", "cv"),
    [
        (DAYS, ["2024-06-01", "2024-08-15"]),
        (DAYS.to_period(), [pd.Period("2024-06-01"), np.datetime64("2024-08-15")]),
        (DAYS.tz_localize("Asia/Tokyo"), pd.to_datetime(["2024-06-01", "2024-08-15"])),
        (DAYS.tz_localize("Asia/Tokyo"), ["2024-05-31T15:00Z", "2024-08-14 12:00"]),
    ],
)
def test_dates_begin_the_test_sets(index, cv):
    y = Y.set_axis(index)
    pairs = [np.split(np.arange(227), [152]), np.split(np.arange(300), [227])]
    assert_array_equal(*(backtest(ARRegressor(), y, cv=each) for each in (cv, pairs)))


def test_dates_in_panels_and_their_misuse():
    frame = from_columns(noise(180).reshape(60, 3))
    found = [
        evaluate(PanelRegressor(), frame, steps=5, cv=cv)
        for cv in ("2020-02-10", 1 / 3, PanelSplit(1, test_size=20))
    ]
    assert repr(found[0]) == repr(found[1]) == repr(found[2])
    for y, cv, message in (
        (AR2, "2024-06-01", "the rows have none"),
        (Y, "2030-01-01", "rows run from 2024-01-01"),
        (Y, ["2024-08-01", "2024-06-01"], "must rise"),
        (Y, "June", "dates such as"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            evaluate(ARRegressor(), y, steps=2, cv=cv)


@pytest.mark.parametrize(
    "by", [["store"], ["store", "step"], ["step", "item"], ["origin", "series"], ["step", "origin"]]
)
def test_scores_by_several_things_are_those_of_the_table(by):
    frame = two_keys(long_frame(6, holes=0.05))
    panel = PanelRegressor(id_column=["store", "item"])
    result = evaluate(panel, frame, steps=3, cv=2)
    table = result.to_frame().assign(error=lambda each: (each["y"] - each["mean"]).abs())
    names = [name for each in by for name in (["store", "item"] if each == "series" else [each])]
    expected = table.groupby(["model", *names], observed=True)["error"].mean().dropna()
    assert_allclose(result.scores(by)["mae"].dropna().sort_index(), expected)
    assert_array_equal(pickle.loads(pickle.dumps(result)).scores(by), result.scores(by))
    with pytest.raises(ValueError, match=r"one of \['step', 'origin', 'series', 'store', 'item'\]"):
        result.scores([*by, "state"])


def test_any_names_of_models_and_a_list_of_series():
    frame = pl.from_pandas(from_columns(noise(180).reshape(60, 3)))
    models = {("AR", 1): PanelRegressor(), "_naive": PanelRegressor(NaiveForecaster())}
    result = evaluate(models, frame, steps=5, cv=2)
    assert result.scores()["model"].to_list() == ["('AR', 1)", "_naive"]
    texts = result.plot().ax_.get_legend().get_texts()
    assert [each.get_text().strip() for each in texts] == ["('AR', 1)", "_naive"]
    assert [each.name for each in result.plot_forecasts(series=[2, 0])] == [2, 0]


def test_progress_shows_within_one_fold_of_a_panel(capsys):
    frame = from_columns(noise(180).reshape(60, 3))
    found = evaluate(PanelRegressor(LagRegressor()), frame, steps=5, cv=0.5, verbose=1)
    assert {"Blocks of series", "Forecasts"} <= {
        line.partition(":")[0] for line in capsys.readouterr().err.split("\r")
    }
    assert repr(found) == repr(evaluate(PanelRegressor(LagRegressor()), frame, steps=5, cv=0.5))


def test_two_warnings_on_the_order_do_not_hide_each_other():
    with says("lags|order|index", times=2):
        ARRegressor(3, lags=[1, 7]).fit(pd.Series(AR2).sample(frac=1, random_state=0))


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_sizes_are_refused_at_once_or_taken_in_blocks():
    with pytest.raises(ValueError, match="above the limit"):
        evaluate(MultiSeriesARRegressor(), np.zeros((1200, 700)), steps=200, stride=1)
    quantiles = np.arange(1, 1000) / 1000
    options = {"steps": 168, "stride": 1, "cv": 0.7, "quantiles": quantiles}
    assert peak_megabytes(lambda: evaluate(ARRegressor(), noise(800), **options)) < 450


def test_a_forecast_of_a_large_var_is_stored_as_its_model():
    forecast = VARRegressor(1).fit(noise(12_000).reshape(200, 60)).forecast(300)
    assert len(pickle.dumps(forecast)) < 300 * 60 * 60 * 8 / 8


def test_test_rows_that_repeat_the_training_rows_are_no_training_rows():
    y = np.tile([1.0, 5, 2, 7], 20)
    assert_allclose(backtest(NaiveForecaster(4), y, cv=0.5)[40:], y[40:])


def test_the_zeros_of_a_closure_stay_zeros_behind_a_scaler():
    y = 50.3 + 3 * noise(100, 1)
    y[90:96] = 0
    pipeline = make_pipeline(StandardScaler(), skar.AutoForecaster()).fit(y[:84, None], y[:84])
    expected = skar.AutoForecaster().fit(y[:84]).predict(y[84:])
    assert_allclose(pipeline.predict(y[84:, None]), expected, rtol=1e-9)
