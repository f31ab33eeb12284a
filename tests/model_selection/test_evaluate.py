"""`evaluate` and `forecast_scorer`, against a plain loop of fit, forecast and update."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import max_error, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skar
from skar import (
    ARFIMARegressor,
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    InputWarning,
    LagFeatures,
    LagRegressor,
    NaiveForecaster,
    PanelRegressor,
    PanelSplit,
    TimeSeriesOrderSelector,
    backtest,
    evaluate,
    forecast_scorer,
)
from tests.frames import long_frame
from tests.series import noise, polars_dates, simulate, walk, with_holes

MONTHS = pd.date_range("2001", periods=120, freq="MS", name="month")
PROMO = noise(120, 5)
VALUES = simulate([0.7], 120, mean=40) + 5 * np.sin(2 * np.pi * np.arange(120) / 12)
SALES = pd.Series(VALUES, MONTHS, name="sales")
TABLE = pd.DataFrame({"sales": SALES + 2 * PROMO, "promo": PROMO})
CV = TimeSeriesSplit(2, test_size=14)
METRICS = ["mae", "rmse", "mase", "rmsse", "coverage", "interval_score", "pinball"]


class Clipped(ARRegressor):
    def forecast(self, steps, **options):
        result = super().forecast(steps, **options)
        np.minimum(result.mean, 41, out=result.mean)
        return result


MODELS = {
    "ar": ARRegressor(3),
    "ar of logs": ARRegressor("aic", diff=1, box_cox=0),
    "short history": ARRegressor(2, max_history=10),
    "seasonal": ARMARegressor(1, 1, seasonal_diff=1),
    "arfima": ARFIMARegressor(1, d=0.3),
    "auto": AutoForecaster(),
    "naive": NaiveForecaster(),
    "lags": LagRegressor(Ridge(), 4, windows=[6], diff=1),
    "selector": TimeSeriesOrderSelector(orders=[1, 4], cv=2),
    "subclass": Clipped(2),
}


def by_hand(model, X, y, steps, stride, cv=CV):
    """Each forecast, with the true values and the training values of its fold."""
    has_regressors = X.ndim == 2 and X.shape[1] > 1
    for train, test in cv.split(X):
        fitted = clone(model).fit(X.iloc[train], y.iloc[train])
        known = train[-1] + 1
        for first in range(test[0], test[-1] + 2 - steps, stride):
            if first > known:
                skar.update(fitted, X.iloc[known:first], y.iloc[known:first])
            known = first
            rows = slice(first, first + steps)
            future = X.iloc[rows].drop(columns=y.name) if has_regressors else None
            yield skar.forecast(fitted, steps, X=future), y.iloc[rows], y.iloc[train]


def assert_as_by_hand(model, X, y, cv=CV):
    table = evaluate(model, X, y, steps=4, stride=3, cv=cv).to_frame()
    forecasts, actual, _ = zip(*by_hand(model, X, y, 4, 3, cv), strict=True)
    actual = pd.concat(actual)
    assert_array_equal(table["time"], actual.index)
    assert_array_equal(table["origin"], actual.index[::4].shift(-1, "MS").repeat(4))
    assert_array_equal(table["step"], [1, 2, 3, 4] * len(forecasts))
    assert_array_equal(table["y"], actual)
    assert_allclose(table["mean"], np.concatenate([each.mean for each in forecasts]), 1e-8)
    # Simulated bounds differ by the luck of 1,000 paths.
    is_simulated = isinstance(model, LagRegressor)
    for name in ("lower", "upper"):
        expected = np.concatenate([getattr(each, name) for each in forecasts])
        assert_allclose(table[name], expected, 0.05 if is_simulated else 1e-7)


@pytest.mark.parametrize("holes", [[], [30, 93, 94, 105]], ids=["complete", "holes"])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_a_loop_of_fit_forecast_and_update(name, holes):
    y = pd.Series(with_holes(VALUES, holes), MONTHS, name="sales")
    assert_as_by_hand(MODELS[name], y, y)


@pytest.mark.parametrize(
    "model",
    [
        ARRegressor(2),
        AutoForecaster(),
        LagRegressor(Ridge(), 3),
        make_pipeline(StandardScaler().set_output(transform="pandas"), ARRegressor(2)),
        GridSearchCV(ARRegressor(), {"order": [1, 3]}, cv=TimeSeriesSplit(2)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_with_regressors(model):
    assert_as_by_hand(model, TABLE, TABLE["sales"])
    assert "known in advance: promo" in repr(evaluate(model, TABLE, TABLE["sales"], steps=4, cv=CV))


def test_the_rows_of_a_gap_are_known_but_not_fitted():
    assert_as_by_hand(ARRegressor(3), SALES, SALES, TimeSeriesSplit(2, test_size=9, gap=5))
    rolling = TimeSeriesSplit(2, test_size=9, max_train_size=40)
    assert_as_by_hand(ARRegressor(3), SALES, SALES, rolling)


def test_each_score_by_its_definition():
    y = pd.Series(with_holes(VALUES, [30, 100]), MONTHS, name="sales")
    deciles = np.arange(1, 10) / 10
    rows = []
    for forecast, actual, training in by_hand(ARRegressor(3), y, y, 4, 2):
        naive = training.diff(12).dropna()
        error = actual - forecast.mean
        miss = (forecast.lower - actual).clip(0) + (actual - forecast.upper).clip(0)
        excess = actual.to_numpy()[:, None] - forecast.quantile(deciles)
        losses = {
            "step": [1, 2, 3, 4],
            "mae": error.abs(),
            "rmse": error**2,
            "mase": error.abs() / naive.abs().mean(),
            "rmsse": error**2 / (naive**2).mean(),
            "coverage": miss == 0,
            "interval_score": forecast.upper - forecast.lower + 40 * miss,
            "pinball": np.maximum(deciles * excess, (deciles - 1) * excess).mean(axis=1),
        }
        rows.append(pd.DataFrame(losses).assign(origin=actual.index[0]).dropna())
    losses = pd.concat(rows).assign(all=0)
    result = evaluate(ARRegressor(3), y, steps=4, stride=2, cv=CV)
    for by in (None, "step", "origin"):
        expected = losses.groupby(by or "all")[METRICS].mean()
        expected[["rmse", "rmsse"]] **= 0.5
        assert list(result.scores(by)) == METRICS
        assert_allclose(result.scores(by), expected, 1e-9)


def test_the_pinball_loss_of_one_quantile_is_scikit_learns():
    forecasts, actual, _ = zip(*by_hand(ARRegressor(3), SALES, SALES, 4, 4), strict=True)
    quantiles = np.concatenate([each.quantile(0.9) for each in forecasts])
    result = evaluate(ARRegressor(3), SALES, steps=4, cv=CV, quantiles=0.9)
    expected = mean_pinball_loss(pd.concat(actual), quantiles, alpha=0.9)
    assert result.scores()["pinball"].item() == pytest.approx(expected)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("model", [ARRegressor(3), LagRegressor(Ridge(), 3)], ids=["ar", "lags"])
def test_the_scorer_gives_the_same_number(model, metric):
    split = [(np.arange(90), np.arange(90, 120))]
    expected = evaluate(model, TABLE, TABLE["sales"], steps=5, stride=2, cv=split).scores()[metric]
    scorer = forecast_scorer(metric, steps=5, stride=2)
    found = cross_validate(model, TABLE, TABLE["sales"], cv=split, scoring=scorer)["test_score"]
    assert_allclose(-found, expected)


def test_a_scorer_of_any_function_in_a_search_and_in_the_selector():
    options = {"scoring": forecast_scorer(max_error, steps=7), "cv": CV}
    search = GridSearchCV(ARRegressor(), {"order": [1, 12]}, **options).fit(SALES)
    selector = TimeSeriesOrderSelector(orders=[1, 12], **options).fit(SALES)
    table = evaluate(ARRegressor(12), SALES, steps=7, cv=CV).to_frame()
    worst = (table["y"] - table["mean"]).abs().to_numpy().reshape(2, -1).max(axis=1)
    for each in (search, pickle.loads(pickle.dumps(selector))):
        assert each.cv_results_["mean_test_score"][1] == pytest.approx(-worst.mean())


def test_a_scorer_leaves_the_model_as_it_was():
    model = ARRegressor(3).fit(SALES[:90])
    before = pickle.dumps(model)
    forecast_scorer(steps=5)(model, SALES[90:])
    assert pickle.dumps(model) == before


def test_any_other_regressor_is_fed_its_own_predictions():
    models = {
        "pipeline": make_pipeline(LagFeatures(3), LinearRegression()),
        "own": LagRegressor(LinearRegression(), 3),
    }
    table = evaluate(models, VALUES[:, None], VALUES, steps=4, cv=CV).to_frame()
    train, test = next(CV.split(VALUES))
    fitted = clone(models["pipeline"]).fit(VALUES[train, None], VALUES[train])[-1]
    path = list(VALUES[: test[4]])
    for _ in range(4):
        path.append(fitted.predict([path[:-4:-1]]).item())
    assert_allclose(table["mean"][4:8], path[-4:])
    assert table.groupby("model")["lower"].count().to_dict() == {"own": 24, "pipeline": 0}


def test_polars_gives_the_same_in_polars():
    frame = pl.DataFrame({"month": polars_dates(MONTHS), **TABLE.to_dict("list")})
    models = {"ar": ARRegressor(2), "naive": NaiveForecaster()}
    ours = evaluate(models, frame, frame["sales"], steps=4, cv=CV)
    expected = evaluate(models, TABLE, TABLE["sales"], steps=4, cv=CV)
    assert ours.scores("step").columns == ["model", "step", *METRICS]
    assert_allclose(ours.scores("step")[METRICS], expected.scores("step"))
    assert ours.to_frame()["time"].to_list() == expected.to_frame()["time"].to_list()


def test_workers_change_nothing_and_a_bar_shows_the_fits(capsys):
    models = {"ar": ARRegressor(2), "lags": LagRegressor(Ridge(), 2)}
    alone = evaluate(models, SALES, steps=4, cv=CV)
    with parallel_config("threading"):
        shared = evaluate(models, SALES, steps=4, cv=CV, n_jobs=2, verbose=1)
    pd.testing.assert_frame_equal(alone.to_frame(), shared.to_frame())
    assert "4/4" in capsys.readouterr().err


def test_without_a_level_there_are_only_errors():
    result = evaluate(ARRegressor(2), SALES, steps=4, cv=CV, level=None)
    full = evaluate(ARRegressor(2), SALES, steps=4, cv=CV).scores()
    assert_allclose(result.scores()[METRICS[:4]], full[METRICS[:4]])
    assert result.scores()[METRICS[4:]].isna().all(axis=None)
    assert "coverage" not in repr(result)


def test_an_evaluation_is_stored_as_data():
    result = evaluate(ARRegressor(2), SALES.tz_localize("Asia/Tokyo"), steps=4, cv=CV)
    stored = pickle.dumps(result)
    assert b"pandas." not in stored
    assert pickle.loads(stored).to_frame().to_csv() == result.to_frame().to_csv()


def test_the_plots_show_the_scores_and_the_last_forecasts():
    result = evaluate({"ar": ARRegressor(2), "$naive$": NaiveForecaster()}, SALES, steps=4, cv=CV)
    line = result.plot(metric="rmse").lines_["ar"]
    assert_allclose(line.get_ydata(), result.scores("step").loc["ar", "rmse"])
    display = result.plot_forecasts(n_origins=2)
    table = result.to_frame()
    assert_allclose(display.means["$naive$"].ravel(), table["mean"][-8:])
    assert_allclose(display.actual_line_.get_ydata(), table["y"][-8:])


# Panels

PANEL = long_frame(4, 70, holes=0.04, promo=True)
PANELS = {
    "separate": PanelRegressor(ARRegressor(2)),
    "pooled": PanelRegressor(ARRegressor(2), pooled=True),
    "pooled lags": PanelRegressor(LagRegressor(Ridge(), 2), pooled=True),
    "naive": PanelRegressor(NaiveForecaster()),
}


@pytest.mark.parametrize("name", PANELS)
def test_a_panel_is_a_loop_over_its_times(name):
    frame = PANEL[PANEL["ds"] < PANEL.groupby("unique_id")["ds"].max().min()]
    cv = PanelSplit(2, test_size=7)
    parts = []
    for train, test in cv.split(frame):
        fitted = clone(PANELS[name]).fit(frame.iloc[train], frame["y"].iloc[train])
        times = np.unique(frame["ds"].iloc[test])
        for first in (0, 3):
            rows = frame[frame["ds"].isin(times[first : first + 3])]
            parts.append(fitted.forecast(3, X=rows.drop(columns="y")).to_frame())
            fitted.update(rows, rows["y"])
    expected = pd.concat(parts).rename(columns={"ds": "time"})
    result = evaluate(PANELS[name], frame, frame["y"], steps=3, cv=cv)
    both = result.to_frame().merge(expected, on=["unique_id", "time"], how="outer")
    assert len(both) == len(expected) == 48
    assert_allclose(both["mean_x"], both["mean_y"], 1e-8)
    assert_allclose(both["upper_x"], both["upper_y"], 0.06 if name == "pooled lags" else 1e-8)
    errors = (both["y"] - both["mean_y"]).abs().groupby(both["unique_id"]).mean()
    assert_allclose(result.scores("series")["mae"].droplevel("model")[errors.index], errors)


@pytest.mark.parametrize("name", PANELS)
def test_the_scorer_of_a_panel_whose_series_end_at_different_times(name):
    split = list(PanelSplit(2, test_size=18).split(PANEL))[1:]
    scorer = forecast_scorer("mase", steps=6)
    found = cross_validate(PANELS[name], PANEL, PANEL["y"], cv=split, scoring=scorer)["test_score"]
    fitted = clone(PANELS[name]).fit(PANEL.iloc[split[0][0]], PANEL["y"].iloc[split[0][0]])
    assert scorer(fitted, PANEL.iloc[split[0][1]], PANEL["y"].iloc[split[0][1]]) == found
    whole = evaluate(PANELS[name], PANEL, PANEL["y"], steps=6, cv=TimeSeriesSplit(2, test_size=18))
    table = whole.to_frame().dropna()
    table = table[table["time"] >= PANEL["ds"].iloc[split[0][1]].min()]
    training = PANEL.iloc[split[0][0]].sort_values("ds").groupby("unique_id")["y"]
    scales = training.apply(lambda y: y.diff(12).abs().mean())
    expected = ((table["y"] - table["mean"]).abs() / table["unique_id"].map(scales)).mean()
    assert -found.item() == pytest.approx(expected)


def test_panel_split_is_a_time_series_split_of_the_distinct_times():
    options = {"test_size": 5, "gap": 2, "max_train_size": 30}
    times = np.unique(PANEL["ds"])
    in_polars = pl.DataFrame(PANEL.to_dict("list"))
    for frame in (PANEL, PANEL.set_index(["unique_id", "ds"]), in_polars):
        found = PanelSplit(3, **options).split(frame)
        for ours, theirs in zip(found, TimeSeriesSplit(3, **options).split(times), strict=True):
            for rows, steps in zip(ours, theirs, strict=True):
                assert_array_equal(rows, np.flatnonzero(PANEL["ds"].isin(times[steps])))


# No leak


def changed_from(values, row):
    values = np.array(values)
    values[row:] += 3 * np.abs(noise(len(values) - row, 9))
    return values


LEAKY = {
    "tree": LagRegressor(DecisionTreeRegressor(random_state=0), 3, diff=1),
    "ar": ARRegressor("aic", box_cox="auto"),
    "scaled": make_pipeline(StandardScaler(), LagFeatures(3), Ridge(30)),
}


@pytest.mark.parametrize("name", LEAKY)
@pytest.mark.parametrize("row", [88, 91, 92, 99, 104])
def test_no_value_after_an_origin_changes_its_forecast(name, row):
    """Rows 88, 91 and 104 are also among the last training rows of a fold."""
    both = (VALUES, changed_from(VALUES, row))
    one, other = (backtest(LEAKY[name], y[:, None], y, cv=CV, horizon=6) for y in both)
    assert_allclose(one[: row + 6], other[: row + 6], 1e-10)
    assert not np.allclose(one[row + 6 :], other[row + 6 :])
    one, other = (
        evaluate(LEAKY[name], y[:, None], y, steps=6, stride=1, cv=CV).to_frame() for y in both
    )
    columns = ["mean", "lower", "upper"]
    is_before = one["origin"] < row
    assert_allclose(one[is_before][columns], other[is_before][columns], 1e-10)
    assert not np.allclose(one["mean"], other["mean"])


@pytest.mark.parametrize("name", ["separate", "pooled", "pooled lags"])
def test_nor_does_a_later_value_of_another_series(name):
    times = np.unique(PANEL["ds"])
    cv = TimeSeriesSplit(2, test_size=8)
    changed = PANEL.assign(y=PANEL["y"] + 9 * (PANEL["ds"] >= times[-18]))
    one, other = (backtest(PANELS[name], X, X["y"], cv=cv, horizon=6) for X in (PANEL, changed))
    is_before = PANEL["ds"] < times[-12]
    assert np.isfinite(one[is_before]).any()
    assert_allclose(one[is_before], other[is_before], 1e-10)


def test_a_tree_does_not_beat_a_random_walk():
    y = walk(400)
    tree = LagRegressor(DecisionTreeRegressor(random_state=0), 5, diff=1)
    found = backtest(tree, y, cv=TimeSeriesSplit(60, test_size=1), horizon=12)
    with_gap = backtest(tree, y, cv=TimeSeriesSplit(60, test_size=1, gap=11), horizon=12)
    assert_array_equal(found, with_gap)
    assert np.nanmean(np.abs(found - y)) > np.abs(y[-60:] - y[-72:-12]).mean()


@pytest.mark.parametrize("model", [ARRegressor(), LagRegressor(Ridge())], ids=["ar", "lags"])
def test_the_selector_averages_its_horizons(model):
    selector = TimeSeriesOrderSelector(model, orders=[1, 5], cv=CV, horizon=[2, 6, 3]).fit(VALUES)
    cut = TimeSeriesSplit(2, test_size=14, gap=5)
    model = clone(model).set_params(order=5)
    errors = [backtest(model, VALUES, cv=cut, horizon=h) - VALUES for h in (2, 3, 6)]
    assert selector.cv_results_["mean_test_score"][1] == pytest.approx(
        -np.nanmean(np.square(errors))
    )


def test_the_selector_says_when_it_stopped_at_its_largest_order():
    with pytest.warns(UserWarning, match="is the largest that was tried"):
        TimeSeriesOrderSelector().fit(skar.datasets.load_airline().data)


# Bad input


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"steps": 15}, ValueError, "14 time steps, which is fewer than steps=15"),
        ({"steps": 0}, ValueError, "steps"),
        ({"stride": 0}, ValueError, "stride"),
        ({"level": 95}, ValueError, "level"),
        ({"quantiles": [1.0]}, ValueError, "quantiles"),
        ({"estimator": {}}, TypeError, "a dict of them"),
        ({"estimator": [ARRegressor()]}, TypeError, "a dict of them"),
        ({"estimator": ARRegressor}, TypeError, "such as ARRegressor"),
        ({"estimator": ARRegressor(99)}, ValueError, "a fold of 92 rows failed"),
        ({"estimator": {1: ARRegressor(), 2: PanelRegressor()}}, ValueError, "Some of the models"),
        (
            {
                "estimator": {
                    "plain": ARRegressor(),
                    "logs": make_pipeline(FunctionTransformer(np.log), ARRegressor()),
                }
            },
            ValueError,
            "in different units",
        ),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        evaluate(**{"estimator": ARRegressor(), "X": SALES, "steps": 4, "cv": CV} | options)


def test_folds_that_train_on_the_future_are_refused():
    with pytest.warns(InputWarning, match="future"), pytest.raises(ValueError, match="come after"):
        evaluate(ARRegressor(), SALES, steps=4, cv=KFold())


@pytest.mark.parametrize("y", [SALES, VALUES], ids=["dated", "bare"])
def test_a_scorer_refuses_the_training_rows_and_too_few_rows(y):
    model = ARRegressor().fit(y[:100])
    with pytest.raises(ValueError, match="has seen them"):
        forecast_scorer(steps=4)(model, y[:100])
    with pytest.raises(ValueError, match="fewer than steps=24"):
        forecast_scorer(steps=24)(model, y[100:])


# Pipelines and searches


def test_forecast_and_update_reach_through_a_search_around_a_pipeline():
    scale = make_column_transformer((StandardScaler(), ["promo"]), remainder="passthrough")
    pipeline = make_pipeline(scale.set_output(transform="pandas"), ARRegressor())
    search = GridSearchCV(pipeline, {"arregressor__order": [2]}, cv=CV)
    y = TABLE["sales"]
    search.fit(TABLE[:100], y[:100])
    plain = ARRegressor(2).fit(TABLE[:100], y[:100]).update(TABLE[100:110], y[100:110])
    expected = plain.forecast(10, X=TABLE[["promo"]][110:]).to_frame()
    assert skar.update(search, TABLE[["promo"]][100:110], y[100:110]) is search
    for future in (TABLE[["promo"]], TABLE.assign(sales=np.nan)):
        pd.testing.assert_frame_equal(
            skar.forecast(search, 10, X=future[110:]).to_frame(), expected
        )


@pytest.mark.parametrize("columns", [[0, 1], [1, 0]])
def test_the_series_may_be_absent_from_an_array_too(columns):
    X = TABLE.to_numpy()[:, columns]
    y = TABLE["sales"].to_numpy()
    pipeline = make_pipeline(StandardScaler(), ARRegressor(2)).fit(X[:110], y[:110])
    expected = ARRegressor(2).fit(X[:110], y[:110]).forecast(10, X=PROMO[110:])
    assert_allclose(skar.forecast(pipeline, 10, X=PROMO[110:]).mean, expected.mean)


def test_what_cannot_forecast_says_why():
    X = VALUES[:, None]
    with pytest.raises(TypeError, match="inside a LagRegressor"):
        skar.forecast(make_pipeline(LagFeatures(), Ridge()).fit(X, VALUES), 3)
    with pytest.raises(ValueError, match="refit=True"):
        skar.forecast(GridSearchCV(ARRegressor(), {"order": [1]}, cv=CV, refit=False).fit(X), 3)
    pipeline = make_pipeline(StandardScaler(), ARRegressor()).fit(TABLE, TABLE["sales"])
    with pytest.raises(ValueError, match="Only the series may be left out"):
        skar.forecast(pipeline, 3, X=TABLE[["sales"]][:3])


@pytest.mark.parametrize("model", [LinearRegression(), DecisionTreeRegressor()], ids=repr)
def test_a_regressor_that_is_shown_the_answer_is_refused(model):
    with pytest.raises(ValueError, match=r"leaks the answer.*LagRegressor"):
        evaluate(model, SALES, steps=4, cv=CV)
    with pytest.raises(ValueError, match="leaks the answer"):
        backtest(model, TABLE, TABLE["sales"])


def test_a_scorer_refuses_the_units_of_a_transformer():
    X = SALES.to_frame()
    pipeline = make_pipeline(StandardScaler(), ARRegressor()).fit(X[:100])
    with pytest.raises(ValueError, match="Pass the series as y too"):
        forecast_scorer(steps=4)(pipeline, X[100:])


@pytest.mark.filterwarnings("ignore:The dates are not evenly spaced")
def test_an_absent_row_changes_neither_the_scale_nor_the_baseline():
    holed = SALES.mask(SALES.index == MONTHS[30])
    absent, missing = (
        evaluate(NaiveForecaster(), y, steps=4, cv=CV) for y in (holed.dropna(), holed)
    )
    assert_allclose(absent.scores()[METRICS[:4]], missing.scores()[METRICS[:4]])


def test_the_forecasts_of_a_panel_are_drawn_with_the_truth_broken_between_them():
    result = evaluate(PanelRegressor(), PANEL[["unique_id", "ds", "y"]], steps=3, stride=5, cv=0.3)
    display = result.plot_forecasts(series="s001", n_origins=2)
    assert display.ax_.get_ylabel() == "s001"
    assert_array_equal(display.actual_line_.get_ydata(), np.insert(display.actual, 3, np.nan))


@pytest.mark.parametrize("wrap", [lambda X: X, np.asarray], ids=["frame", "array"])
def test_the_series_may_be_left_out_of_the_update_of_a_bare_model(wrap):
    X = TABLE[["promo", "sales"]]
    model = ARRegressor(2).fit(wrap(X[:100]), wrap(X["sales"][:100]))
    expected = model.forecast(1, X=[0], history=wrap(X)).mean
    skar.update(model, wrap(X[["promo"]][100:]), wrap(X["sales"][100:]))
    assert_allclose(model.forecast(1, X=[0]).mean, expected)
