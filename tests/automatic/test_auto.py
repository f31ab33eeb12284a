import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from skar import ARProcess, ARRegressor, AutoForecaster, InputWarning, backtest
from skar.datasets import load_airline
from skar.inputs.training import read_training

AIRLINE = pd.Series(load_airline().data, pd.date_range("1949", periods=144, freq="MS"))
NOISE = np.random.default_rng(0).normal(size=(4000, 3))
PATTERN = np.array([3.0, -1, 0, 5, -4, -2, 1, 6, -3, -5, 2, -2])
SEASONAL = 30 + np.resize(PATTERN, 120) + 0.5 * NOISE[:120, 0]
HOLED = AIRLINE.mask(np.isin(np.arange(144), [0, 5, 40, 41, 42, 90, 130]))


@parametrize_with_checks(
    [AutoForecaster()],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
        "rows are time steps",
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


def fit_each(estimator, problems):
    return estimator._fit_each(estimator._settings(), problems)


def test_no_tag_merely_skips_checks():
    tags = get_tags(AutoForecaster())
    assert not any([tags.no_validation, tags.non_deterministic, tags.regressor_tags.poor_score])


@pytest.mark.parametrize(
    "series", [AIRLINE, HOLED, AIRLINE.to_numpy()], ids=["dated", "holed", "bare"]
)
def test_it_forecasts_the_last_year_of_the_airline_passengers(series):
    model, actual = AutoForecaster().fit(series[:132]), AIRLINE[132:].to_numpy()
    forecast = model.forecast(12)
    assert model.period_ == 12
    assert np.abs(forecast.mean / actual - 1).mean() < 0.04
    assert ((forecast.lower < actual) & (actual < forecast.upper)).sum() >= 11
    mean, std = model.predict(np.full(12, np.nan), return_std=True)
    assert_allclose([mean, std], [forecast.mean, forecast.se])


def test_a_stray_zero_leaves_the_season_multiplicative():
    model = AutoForecaster().fit(AIRLINE[:132].mask(np.arange(132) == 60, 0))
    assert "multiplies" in model.summary()
    assert np.abs(model.forecast(12).mean / AIRLINE[132:] - 1).mean() < 0.04


def test_a_given_period_needs_less_than_two_cycles():
    wave = 10 * np.sin(np.arange(120) * np.pi / 26)
    forecast = AutoForecaster(52).fit(wave[:90] + NOISE[:90, 0]).forecast(30)
    assert np.abs(forecast.mean - wave[90:]).mean() < 1


def test_the_forecast_is_the_weighted_mean_of_its_estimators():
    series = 50 + NOISE[:60, 0].cumsum()
    model = AutoForecaster(1).fit(series)
    each = np.array([member.forecast(8).mean for member in model.estimators_])
    assert len(each) == 4
    assert model.weights_.sum() == pytest.approx(1)
    assert_allclose(model.forecast(8).mean, model.weights_ @ each)


def test_a_batch_gives_each_series_what_it_gets_alone():
    series = [AIRLINE, HOLED, SEASONAL, [1.0, 2], NOISE[:30, 1], [4.0] * 9, AIRLINE[:50]]
    problems = [read_training(each, None, "auto") for each in series]
    for values, fitted in zip(series, fit_each(AutoForecaster(), problems), strict=True):
        if len(values) == 2:
            assert "too short" in str(fitted)
            continue
        alone, batched = AutoForecaster().fit(values), AutoForecaster()._adopt(fitted)
        assert_allclose(batched.forecast(6).upper, alone.forecast(6).upper, rtol=1e-6)


@pytest.mark.parametrize("series", [AIRLINE, HOLED], ids=["whole", "holed"])
def test_predictions_see_neither_their_own_row_nor_later_ones(series):
    model, changed = AutoForecaster().fit(series), series.copy()
    changed.iloc[100:] = -changed.iloc[100:]
    before, after = (np.array(model.predict(each, return_std=True)) for each in (series, changed))
    assert_allclose(before[:, :101], after[:, :101])
    assert np.isfinite(after).all()
    assert_allclose(model.predict(series[77:90]), before[0, 77:90])
    assert_allclose(model.predict(series[77:78]), before[0, 77])


def test_a_history_is_placed_in_the_season_by_its_dates_or_else_its_values():
    dated = pd.Series(SEASONAL, AIRLINE.index[:120])
    model = AutoForecaster().fit(dated[5:77])
    for stop, history in [
        (100, dated[81:100]),
        (100, SEASONAL[81:100]),
        (40, SEASONAL[33:40]),
        (100, dated[94:100]),
    ]:
        truth = 30 + PATTERN[np.arange(stop, stop + 12) % 12]
        forecast = model.forecast(12, history=history)
        assert (
            np.abs(forecast.mean - truth) < (1.2 if len(history) > 12 else 2 * forecast.se)
        ).all()
        assert_allclose(model.predict([np.nan] * 12, history=history), forecast.mean)
    # These rows begin before the training rows do.
    assert np.abs(model.predict(dated) - dated)[24:].max() < 2
    with pytest.warns(InputWarning, match="where in the season"):
        model.forecast(3, history=[31.0, 29.0, 33.0])


def test_score_places_rows_in_the_season_as_predict_does():
    table = np.column_stack([SEASONAL[2:-1], SEASONAL[1:-2], SEASONAL[:-3]])
    dated = pd.Series(SEASONAL, AIRLINE.index[:120])
    holed = dated.mask(np.arange(120) == 40)
    lags = pd.concat({f"lag {k}": holed.shift(k) for k in range(3)}, axis=1).dropna()
    target = lags.pop("lag 0")
    for model, X, y in [
        (AutoForecaster().fit(lags, target), lags, target),
        (AutoForecaster().fit(table, SEASONAL[3:]), table, SEASONAL[3:]),
        (AutoForecaster().fit(dated[29:]), dated, dated),
    ]:
        assert model.score(X, y) == pytest.approx(r2_score(y, model.predict(X)))
        assert np.abs(model.predict(X) - y)[24:].max() < 2


def test_holidays_that_shift_the_weekdays_are_reported():
    days, holidays = pd.bdate_range("2024", periods=200), [20, 77, 140]
    noise = pd.Series(NOISE[:200, 0], days).drop(days[holidays])
    weekly = noise + PATTERN[noise.index.day_of_week]
    with pytest.warns(InputWarning, match="asfreq"):
        AutoForecaster().fit(weekly)
    assert AutoForecaster().fit(noise).period_ == 1
    forecast = AutoForecaster().fit(weekly.asfreq("B")).forecast(5)
    assert_allclose(forecast.mean, PATTERN[:5], atol=0.7)


def test_a_constant_series_follows_an_update():
    with pytest.warns(InputWarning, match="constant in fit"):
        assert AutoForecaster().fit([0.0] * 20).update([3.0, 5.0]).forecast(1).mean[0] == 5


def test_update_moves_the_origin_and_keeps_the_weights():
    model = AutoForecaster().fit(AIRLINE[:115])
    expected, weights = model.forecast(5, history=AIRLINE[:130]), model.weights_
    forecast = model.update(AIRLINE[115:130]).forecast(5)
    assert_allclose([forecast.mean, forecast.lower], [expected.mean, expected.lower])
    assert forecast.index[0] == AIRLINE.index[130]
    assert model.weights_ is weights


def test_backtests_equal_a_loop_of_forecasts():
    cv = TimeSeriesSplit(2, test_size=4)
    predicted = backtest(AutoForecaster(), AIRLINE, cv=cv, horizon=3)
    for train, test in cv.split(AIRLINE):
        model = AutoForecaster().fit(AIRLINE.iloc[train[:-2]])  # up to the first origin
        expected = [model.forecast(3, history=AIRLINE[: t - 2]).mean[-1] for t in test]
        assert_allclose(predicted[test], expected, rtol=1e-6)


def test_regressors_beside_a_season_in_a_pipeline():
    X = np.column_stack([NOISE[:120, 1], np.sin(np.arange(120) * np.pi / 6) + NOISE[:120, 2]])
    y = SEASONAL + X @ [4, -2]
    pipeline = make_pipeline(StandardScaler(), AutoForecaster()).fit(X[:101], y[:101])
    assert pipeline[-1].period_ == 12
    assert np.std(pipeline.predict(X[101:]) - y[101:]) < 0.8
    model = AutoForecaster().fit(X[:101], y[:101])
    assert_allclose([row[1] for row in model.summary().rows[-2:]], [4, -2], atol=0.2)
    near, far = (model.forecast(1, X=[[x, 0]]) for x in (0, 100))
    assert far.se[0] == pytest.approx(100 * model.summary().rows[-2][2], rel=0.05)
    assert near.se[0] < 1
    with pytest.raises(ValueError, match="regressors"):
        model.forecast(2)


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        ([5.0] * 3, [5, 5]),
        ([0.0] * 40, [0, 0]),
        ([-0.1] * 40, [-0.1, -0.1]),
        (20.0 - np.arange(20), [0, 0]),
        (10.0 - np.arange(20), [-10, -11]),
        (np.resize([1.0, 5, 2, 8], 22), [2, 8]),
        (np.resize([1.0, 5, 0, 8], 22) + np.arange(22), [22, 31]),
    ],
)
def test_exact_series_are_continued(series, expected):
    assert_allclose(AutoForecaster().fit(series).forecast(2).mean, expected, atol=1e-6)


@pytest.mark.parametrize("n", [3, 4, 5, 6, 9, 10, 25])
def test_short_series_get_finite_intervals(n):
    for series in (NOISE[:n, 0], np.insert(NOISE[:n, 1], [1, 2], np.nan)):
        model = AutoForecaster(12).fit(series)
        forecast = model.forecast(3)
        assert ((forecast.lower < forecast.mean) & (forecast.mean < forecast.upper)).all()
        assert np.isfinite(model.predict(series, return_std=True)).all()
        assert "season of 12" in model.summary()


def test_intermittent_counts_are_not_forecast_below_zero():
    counts = np.random.default_rng(1).poisson(np.linspace(1, 0, 60) ** 2)
    model = AutoForecaster().fit(counts)
    forecast = model.forecast(100)
    assert forecast.lower.min() == 0
    assert forecast.mean.min() >= 0
    assert model.update([-5.0] * 9).forecast(1).mean[0] < 0


def test_hours_get_a_daily_and_a_weekly_season():
    hours = np.arange(24 * 7 * 6)
    truth = (20 + 10 * np.sin(hours * np.pi / 12)) * np.where(hours // 24 % 7 > 4, 0.6, 1)
    series = pd.Series(truth + 0.3 * NOISE[hours, 0], pd.date_range("2024", periods=1008, freq="h"))
    model = AutoForecaster().fit(series[:-168])
    assert np.abs(model.forecast(168).mean - truth[-168:]).mean() < 0.6
    assert "season of 168" in model.summary()


def test_intervals_cover_walks_whose_drift_is_estimated():
    paths = 0.3 * np.arange(30) + ARProcess([1.0]).simulate(30, n_paths=300, random_state=0).T
    fits = fit_each(
        AutoForecaster(1, box_cox=None), [read_training(path[:15], None, "auto") for path in paths]
    )
    ends = [AutoForecaster()._adopt(each).forecast(15) for each in fits]
    covered = [
        end.lower[-1] < path[-1] < end.upper[-1] for end, path in zip(ends, paths, strict=True)
    ]
    assert 0.88 < np.mean(covered) < 0.99


def test_without_a_transform_it_follows_shifts_and_scales():
    plain, moved = (
        AutoForecaster(box_cox=None).fit(each).forecast(5) for each in (AIRLINE, 7 - AIRLINE / 1000)
    )
    assert_allclose([7 - plain.mean / 1000, 7 - plain.upper / 1000], [moved.mean, moved.lower])


def test_a_given_power_is_a_forecast_of_the_transformed_series():
    model = AutoForecaster(box_cox=0).fit(AIRLINE)
    forecast, logs = (
        model.forecast(5),
        AutoForecaster(box_cox=None).fit(np.log(AIRLINE)).forecast(5),
    )
    assert_allclose([forecast.mean, forecast.lower], np.exp([logs.mean, logs.lower]))
    for call in (model.update, model.fit):
        with pytest.raises(ValueError, match="positive"):
            call([3.0, 0.0, 1.0])
    assert_array_equal(model.forecast(5).mean, forecast.mean)


def test_added_members_show_everywhere_and_are_stored():
    own, first, second = (
        each.fit(AIRLINE) for each in (AutoForecaster(), ARRegressor(13), ARRegressor(lags=[1, 2]))
    )
    fitted = own._fitted.with_member("AR(13)", first._fitted, 1 / 3)
    fitted = fitted.with_member("lags", second._fitted, 1 / 4)
    model = pickle.loads(pickle.dumps(AutoForecaster()._adopt(fitted)))
    assert_allclose(model.weights_, [*own.weights_ / 2, 1 / 4, 1 / 4])
    for call in (lambda each: each.forecast(4).mean, lambda each: each.predict(AIRLINE)):
        assert_allclose(call(model), call(own) / 2 + call(first) / 4 + call(second) / 4)
    assert "25% AR(13)" in model.summary()
    assert_array_equal(model.estimators_[-2].coef_, first.coef_)
    assert model.estimators_[-1].lags == (1, 2)


def test_it_is_stored_as_data():
    model = AutoForecaster().fit(NOISE[:144, :1], HOLED.to_numpy())
    stored = pickle.dumps(model)
    assert stored.count(b"skar") == 1
    assert repr(pickle.loads(stored).summary()) == repr(model.summary())


@pytest.mark.parametrize("bad", [{"period": 0}, {"period": "monthly"}, {"box_cox": "log"}])
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        AutoForecaster(**bad).fit(AIRLINE)
