import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skar import ARProcess, ARRegressor, MultiSeriesARRegressor
from tests import brute_force
from tests.brute_force import lag_matrix
from tests.series import each_closed_form, each_method, noise, simulate, walk, with_holes

PLAIN = np.column_stack([simulate([0.9 - 0.2 * i, -0.3], 160, i, mean=i) for i in range(8)])
MIXED = np.column_stack(
    [
        PLAIN,
        walk(160),
        np.cumsum(walk(160, 1)),
        PLAIN[:, 0] * 1e-6 + 5,
        np.full(160, 0.1),
        np.sin(0.2 * np.arange(160)) + 1e-4 * noise(160),
        with_holes(PLAIN[:, 1], slice(40)),
        with_holes(PLAIN[:, 2], slice(40)),
        with_holes(PLAIN[:, 3], slice(110, None)),
        with_holes(PLAIN[:, 4], [50, 148, 153]),
    ]
)


def assert_equals_separate_models(X, **settings):
    train, new = X[:150], X[150:]
    multi = MultiSeriesARRegressor(**settings).fit(train)
    forecast, predicted, fitted = multi.forecast(4), multi.predict(new), multi.predict(train)
    assert multi.coef_.shape == (X.shape[1], multi.order_.max())
    for i, column in enumerate(train.T):
        one = ARRegressor(**settings).fit(column)
        assert (multi.order_[i], multi.diff_[i]) == (one.order_, one.diff_)
        assert_allclose(
            multi.coef_[i], np.pad(one.coef_, (0, multi.order_.max() - one.order_)), atol=1e-8
        )
        for ours, expected in (
            (multi.sigma2_[i], one.sigma2_),
            (multi.intercept_[i], one.intercept_),
            (forecast.mean[:, i], one.forecast(4).mean),
            (forecast.se[:, i], one.forecast(4).se),
            (predicted[:, i], one.predict(new[:, i])),
            (fitted[:, i], one.predict(column)),
            (multi.get_estimator(i).forecast(4).upper, one.forecast(4).upper),
            (multi.get_estimator(i).aic_, one.aic_),
        ):
            assert_allclose(
                ours, expected, rtol=1e-8, atol=1e-8 * np.nanstd(column), err_msg=str(i)
            )


@each_closed_form
@pytest.mark.parametrize(
    "settings",
    [{"order": 0}, {"order": 3, "diff": 1}, {"order": "aic"}, {"order": "bic", "diff": "auto"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*fit no stationary model")
def test_each_series_gets_the_model_of_a_separate_regressor(method, settings):
    assert_equals_separate_models(MIXED, method=method, **settings)


def test_so_it_does_by_maximum_likelihood():
    assert_equals_separate_models(MIXED[:, [0, 1, -1]], order=2, method="mle")
    with pytest.warns(ConvergenceWarning, match=r"For 1 series, such as \[1\].*diff=1"):
        MultiSeriesARRegressor(method="mle").fit(np.column_stack([PLAIN[:, 0], np.arange(160)]))


def test_a_list_of_series_ends_together():
    series = [PLAIN[:, 0], PLAIN[100:, 1].tolist(), pd.Series(PLAIN[20:, 2])]
    forecast = MultiSeriesARRegressor("aic").fit(series).forecast(2)
    expected = [ARRegressor("aic").fit(each).forecast(2).mean for each in series]
    assert_allclose(forecast.mean.T, expected)


def test_names_and_dates_are_kept():
    dates = pd.date_range("2020", periods=162, freq="MS")
    frame = pd.DataFrame(PLAIN[:, :2], dates[:160], ["a", "b"])
    for X in (frame, [frame["a"], frame["b"][30:]]):
        model = MultiSeriesARRegressor("bic").fit(X)
        table = model.forecast(2).to_frame()["mean"]
        assert (list(table), list(table.index)) == (["a", "b"], list(dates[160:]))
        assert model.get_estimator("b").forecast(1).index[0] == dates[160]
    predicted = model.predict(frame[100:])
    assert predicted.index.equals(dates[100:160])
    assert_allclose(predicted["a"], ARRegressor("bic").fit(frame["a"]).predict(frame["a"])[100:])
    assert_allclose(model.forecast(2).plot(series="b").mean, table["b"])
    assert "2 series" in repr(model.forecast(2))
    polars = pl.DataFrame({"a": PLAIN[:, 0], "month": dates[:160].date.tolist(), "b": PLAIN[:, 1]})
    assert model.fit(polars).predict(polars).columns == polars.columns
    assert model.forecast(2).to_frame().columns[:3] == ["month", "mean_a", "mean_b"]


def test_history_and_score():
    model = MultiSeriesARRegressor(2).fit(PLAIN)
    assert_allclose(model.predict(PLAIN[50:], history=PLAIN[:50]), model.predict(PLAIN)[50:])
    assert_allclose(model.forecast(1, history=PLAIN[:50]).mean, model.predict(PLAIN)[[50]])
    assert_allclose(model.forecast(1, history=[]).mean[0], model.mean_)
    scores = [ARRegressor(2).fit(column).score(column) for column in PLAIN.T]
    assert model.score(PLAIN) == pytest.approx(np.mean(scores))
    search = GridSearchCV(model, {"order": [0, 2, 20]}, cv=TimeSeriesSplit(2))
    assert search.fit(PLAIN, PLAIN).best_params_ == {"order": 2}


@pytest.mark.parametrize("pooled", [False, True])
def test_a_bad_series_costs_only_itself(pooled):
    short = with_holes(PLAIN[:, 0], slice(157))
    frame = pd.DataFrame(PLAIN[:, :2], columns=["a", "b"]).assign(empty=np.nan, infinite=np.inf)
    frame = frame if pooled else frame.assign(short=short, shorter=short)
    with pytest.warns(UserWarning, match="could not be fitted") as caught:
        model = MultiSeriesARRegressor(3, pooled=pooled).fit(frame)
    assert len(caught) == 1
    assert list(model.failures_) == list(frame)[2:]
    for reason, word in zip(
        model.failures_.values(), ["NaN", "infinity", "too short"], strict=False
    ):
        assert word in reason
    good = MultiSeriesARRegressor(3, pooled=pooled).fit(PLAIN[:, :2])
    for found, expected in (
        (model.forecast(2).mean, good.forecast(2).mean),
        (model.predict(frame).to_numpy(), good.predict(PLAIN[:, :2])),
    ):
        assert_allclose(found[:, :2], expected)
        assert np.isnan(found[:, 2:]).all()
    with pytest.raises(ValueError, match="has no model"):
        model.get_estimator("empty")


AR5 = ARProcess([0.5, -0.3, 0.2, -0.2, 0.4], intercept=2)
TRIALS = AR5.simulate(20, n_paths=10_000, random_state=0)


@each_method
def test_pooling_recovers_an_ar5_from_short_trials(method):
    model = MultiSeriesARRegressor(5, method=method, pooled=True).fit(TRIALS)
    assert_allclose(model.coef_, AR5.coef, atol=0.015)
    assert (model.mean_, model.sigma2_) == pytest.approx((AR5.mean, 1), abs=0.02)
    expected = brute_force.recursion(model.coef_, model.intercept_, TRIALS[:, 7], [np.nan] * 3)
    assert_allclose(model.forecast(3).mean[:, 7], expected)
    assert_allclose(model.get_estimator(7).forecast(3).mean, expected)


@pytest.mark.parametrize("diff", [0, "auto"])
def test_pooling_chooses_the_order(diff):
    model = MultiSeriesARRegressor("bic", diff=diff, pooled=True).fit(TRIALS[:, :1000])
    assert (model.order_, model.diff_) == (5, 0)


def test_no_lag_crosses_a_join():
    table = np.vstack([np.column_stack([np.ones(158), lag_matrix(x, 2)]) for x in PLAIN.T])
    expected = np.linalg.lstsq(table, PLAIN[2:].T.ravel(), rcond=None)[0]
    model = MultiSeriesARRegressor(2, method="ols", pooled=True).fit(PLAIN)
    assert_allclose([model.intercept_, *model.coef_], expected)


def test_workers_and_the_progress_bar(capsys):
    with parallel_config("threading"):
        model = MultiSeriesARRegressor("aic", n_jobs=2, verbose=1).fit(MIXED)
    expected = MultiSeriesARRegressor("aic").fit(MIXED)
    assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    assert_array_equal(np.isnan(model.criterion_), np.isnan(expected.criterion_))
    assert "100%" in capsys.readouterr().err


FITTED = MultiSeriesARRegressor().fit(PLAIN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultiSeriesARRegressor(200).fit(PLAIN), "None of the 8 series"),
        (lambda: MultiSeriesARRegressor(200, pooled=True).fit(PLAIN), "too short"),
        (lambda: MultiSeriesARRegressor().fit(PLAIN, PLAIN[:, 0]), "leave y out"),
        (lambda: MultiSeriesARRegressor().fit([PLAIN, PLAIN]), "one series"),
        (lambda: MultiSeriesARRegressor().fit([[], []]), "empty"),
        (lambda: FITTED.predict(PLAIN[:, :3]), "expecting 8"),
        (lambda: FITTED.get_estimator(8), "one of the 8 series"),
        (lambda: FITTED.forecast(1).plot(series=8), "name or position"),
        (lambda: FITTED.forecast(10**10), "limit"),
        (lambda: FITTED.score(PLAIN[:1]), "none can be scored"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_series_with_too_many_holes_fails_alone():
    X = np.column_stack([PLAIN[:, 0], with_holes(PLAIN[:, 1], slice(1, None, 2))])
    with pytest.warns(UserWarning, match="1 of 2 series"):
        model = MultiSeriesARRegressor(2).fit(X)
    assert "stretches without holes" in model.failures_[1]
    assert_allclose(model.coef_[0], ARRegressor(2).fit(PLAIN[:, 0]).coef_)
