"""Seasonal models and Box-Cox, as users call them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import TimeSeriesSplit

import skar
from skar import ARMAProcess, ARMARegressor, ARRegressor, TimeSeriesOrderSelector, backtest
from skar.estimation.box_cox import guerrero, variance_in_units
from skar.estimation.likelihood.banded import BandedStack
from skar.estimation.likelihood.exact import seasonal_gram
from skar.estimation.likelihood.gaussian import differenced_data, with_hole_columns
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.seasons import seasonal_strength
from skar.inputs.training import read_training
from skar.process.polynomials import difference_polynomial

AIRLINE = skar.datasets.load_airline()
Y, LOG_Y = AIRLINE.data, np.log(AIRLINE.data)
DATED = pd.Series(Y, index=AIRLINE.month)


def airline(**given):
    settings = {
        "diff": 1,
        "fit_intercept": False,
        "period": 12,
        "seasonal_ma_order": 1,
        "seasonal_diff": 1,
        "box_cox": 0,
    }
    return ARMARegressor(0, 1, **settings | given)


def autoregression(**given):
    return ARRegressor(2, **{"period": 12, "seasonal_diff": 1, "box_cox": 0} | given)


def test_the_airline_model():
    model = airline(period="auto").fit(DATED)
    assert model.ma_coef_ == pytest.approx([-0.402], abs=5e-4)
    assert model.seasonal_ma_coef_ == pytest.approx([-0.557], abs=5e-4)
    assert model.log_likelihood_ == pytest.approx(244.70, abs=5e-3)
    assert (model.period_, model.seasonal_order_, model.seasonal_ma_order_) == (12, 0, 1)
    assert_allclose(model.process_.ma[[0, 11, 12]], [-0.402, -0.557, 0.402 * 0.557], atol=1e-3)
    assert model.summary().title == "ARIMA(0, 1, 1)(0, 1, 1)[12] by mle, box_cox=0, 144 rows"
    assert "Ljung-Box at 24 lags" in model.summary()
    assert len(skar.plot_residuals(model).acf) > 24
    assert len(skar.plot_spectrum(model, Y).periodogram) == 131 // 2
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.forecast(3).upper, model.forecast(3).upper)
    assert_array_equal(loaded.seasonal_ma_coef_se_, model.seasonal_ma_coef_se_)


@pytest.mark.parametrize("method", ["burg", "ols", "yule-walker", "mle"])
def test_a_seasonal_difference_is_the_model_of_the_differences(method):
    model = autoregression(method=method).fit(Y)
    changes = LOG_Y[12:] - LOG_Y[:-12]
    plain = ARRegressor(2, method=method).fit(changes)
    for name in ("coef_", "mean_", "coef_se_", "log_likelihood_"):
        assert_allclose(getattr(model, name), getattr(plain, name), rtol=1e-6)
    assert_allclose(model.resid_[12:], plain.resid_, atol=1e-7)
    assert_allclose(np.log(model.forecast(12).mean), LOG_Y[-12:] + plain.forecast(12).mean)
    # An early hole calls on the exact filter, which must agree once the hole is out of reach.
    holed = np.where(np.arange(144) == 5, np.nan, Y)
    assert_allclose(model.predict(holed, history=[])[40:], model.predict(Y)[40:])


def test_the_seasonal_bootstrap_is_near_the_normal_interval():
    X = np.sin(np.arange(168.0))[:, None]
    model = autoregression().fit(X[:144], Y)
    normal = model.forecast(24, X=X[144:])
    drawn = model.forecast(24, X=X[144:], interval="bootstrap", random_state=0)
    assert_array_equal(drawn.mean, normal.mean)
    assert_allclose([drawn.lower, drawn.upper], [normal.lower, normal.upper], rtol=0.07)
    assert (drawn.se > 0.95 * normal.se).all()


@pytest.mark.parametrize("make", [airline, autoregression])
def test_box_cox_is_the_model_of_the_transformed_series(make):
    model, logged = make().fit(Y[:120]), make(box_cox=None).fit(LOG_Y[:120])
    mean, std = logged.predict(LOG_Y[120:], return_std=True)
    expected = np.exp(mean), stats.lognorm(std, scale=np.exp(mean)).std()
    assert_allclose(model.predict(Y[120:], return_std=True), expected, rtol=1e-6)
    assert_allclose(model.resid_, logged.resid_, atol=1e-7)
    assert model.score(Y[120:]) == pytest.approx(
        1 - np.mean((Y[120:] - np.exp(mean)) ** 2) / Y[120:].var()
    )
    ours, theirs = model.forecast(5, history=Y), logged.forecast(5, history=LOG_Y, level=0.5)
    assert_allclose(ours.plot().intervals[0.5], np.exp([theirs.lower, theirs.upper]), rtol=1e-6)
    assert_allclose(model.update(Y[120:]).forecast(5).upper, ours.upper)


@pytest.mark.parametrize("make", [airline, autoregression])
@pytest.mark.parametrize("horizon", [1, 3])
def test_folds_get_what_they_would_get_alone(make, horizon):
    estimator, cv = make(period="auto", box_cox="auto"), TimeSeriesSplit(3, test_size=6)
    found, errors = backtest(estimator, DATED, cv=cv, horizon=horizon), []
    for train, test in cv.split(Y):
        alone = clone(estimator).fit(DATED.iloc[: len(train) + 1 - horizon])  # to the first origin
        expected = [alone.forecast(horizon, history=Y[: t + 1 - horizon]).mean[-1] for t in test]
        assert_allclose(found[test], expected, rtol=1e-6)
        errors.append(np.abs(expected - Y[test]).mean())
    selector = TimeSeriesOrderSelector(
        estimator,
        orders=[estimator.order],
        cv=cv,
        horizon=horizon,
        scoring="neg_mean_absolute_error",
    )
    assert selector.fit(DATED).best_score_ == pytest.approx(-np.mean(errors), rel=1e-5)


def test_partial_fit_and_a_short_history_keep_the_season_and_the_transform():
    whole = autoregression().fit(Y)
    stream = autoregression(period="auto").partial_fit(DATED[:60]).partial_fit(DATED[60:])
    short = autoregression(max_history=1).fit(Y)
    for model in (stream, short):
        assert_allclose(model.forecast(14).upper, whole.forecast(14).upper)
        assert_allclose(model.coef_se_, whole.coef_se_)
    with pytest.raises(ValueError, match="refit from all rows for seasonal_diff"):
        short.partial_fit(Y[:3])
    draws = whole.sample_posterior(400, random_state=0)
    assert_allclose(draws.coef.mean(axis=0), whole.coef_, atol=0.05)


def test_a_value_that_is_not_positive_is_refused_and_changes_nothing():
    model = autoregression().fit(Y)
    before = model.forecast(2).mean
    for call in (model.fit, model.update, model.partial_fit, model.predict):
        with pytest.raises(ValueError, match=r"needs positive values.*Add a constant"):
            call(Y - 104)
    assert_array_equal(model.forecast(2).mean, before)
    assert ARRegressor(box_cox="auto").fit(Y - 104).box_cox_ is None


@pytest.mark.parametrize(
    ("given", "data", "message"),
    [
        ({"period": "auto"}, Y, "Pass it as period="),
        ({"period": 1}, Y, "needs a season"),
        ({"period": 10**6}, Y, "sines and cosines"),
        ({"seasonal_diff": 12}, Y, "seasonal_diff=1 with period=12"),
        ({"seasonal_order": (0, 1, 1, 12)}, Y, r"\(P, D, Q, m\)"),
        ({"seasonal_order": "aic", "seasonal_ma_order": "bic"}, Y, "one criterion"),
        ({"box_cox": "log"}, Y, "0 is the logarithm"),
        ({"box_cox": -3}, 1e6 * Y, "Rescale"),
        ({}, Y[:14], "n=14 .* at least 16"),
    ],
)
def test_bad_settings_name_the_remedy(given, data, message):
    with pytest.raises(ValueError, match=message):
        airline(**given).fit(data)


def test_absent_dates_would_shift_the_season():
    with pytest.warns(skar.InputWarning), pytest.raises(ValueError, match="Put them back as NaN"):
        airline(period="auto").fit(DATED.drop(DATED.index[[30, 31, 70]]))


def test_a_seasonal_lag_beyond_the_data_is_left_at_zero():
    with pytest.warns(ConvergenceWarning, match="too few cycles"):
        model = airline().fit(Y[:24])
    without = airline(seasonal_ma_order=0).fit(Y[:24])
    assert_array_equal(model.seasonal_ma_coef_, [0])
    assert_allclose(model.forecast(14).upper, without.forecast(14).upper)
    assert "too few cycles" in " ".join(model.summary().notes)


def test_the_summary_finds_a_season_that_the_model_left_out():
    noise = ARMAProcess(ma=[0] * 11 + [0.8]).simulate(144, random_state=2)
    notes = ARRegressor(0).fit(pd.Series(noise, index=AIRLINE.month)).summary().notes
    short, long = (note for note in notes if note.startswith("Ljung-Box"))
    assert "at 10 lags" in short
    assert "at 24 lags" in long
    assert "autocorrelation remains" in long


def test_a_negative_power_can_leave_the_interval_open():
    forecast = autoregression(box_cox=-1).fit(Y).forecast(30, interval="bootstrap", random_state=0)
    assert np.isfinite(forecast.upper[0])
    assert forecast.upper[-1] == forecast.se[-1] == np.inf


def test_a_season_that_never_shows_is_as_if_it_did_not_exist():
    y = LOG_Y.reshape(12, 12).copy()
    y[:, 4] = np.nan
    settings = {"seasonal_diff": 1, "seasonal_ma_order": 1}
    holed = ARMARegressor(0, 0, period=12, **settings).fit(y.ravel())
    closed = ARMARegressor(0, 0, period=11, **settings).fit(np.delete(y, 4, axis=1).ravel())
    assert holed.log_likelihood_ == pytest.approx(closed.log_likelihood_)
    assert_allclose(np.delete(holed.forecast(12).upper, 4), closed.forecast(11).upper, rtol=1e-6)


def test_regressors_that_the_seasonal_difference_removes_get_no_coefficient():
    angle = 2 * np.pi * np.arange(20_000, 20_144) / 12
    model = airline().fit(np.column_stack([np.sin(angle), np.cos(5 * angle), angle]), Y)
    assert_array_equal(model.exog_coef_, 0)


def test_a_stepwise_search_ends_at_a_model_that_no_neighbour_beats():
    chosen = {"seasonal_order": "bic", "seasonal_ma_order": "bic"}
    model = ARMARegressor("bic", "bic", diff=1, seasonal_diff="auto", box_cox=0, **chosen).fit(
        DATED
    )
    orders = (model.order_, model.ma_order_, model.seasonal_order_, model.seasonal_ma_order_)
    assert orders == (0, 1, 0, 1)
    assert model.intercept_ == 0
    assert model.criterion_.shape == (6, 6, 3, 3)
    assert model.criterion_[orders] == np.nanmin(model.criterion_) == pytest.approx(model.bic_)
    assert np.isfinite(model.criterion_[:2, :3, 0, 1]).all()
    assert np.isfinite(model.criterion_[0, 1, :2]).all()
    yearly = pd.Series(Y, index=pd.period_range("1800", periods=144, freq="Y"))
    assert ARMARegressor(0, 0, seasonal_diff="auto", **chosen).fit(yearly).criterion_.shape == (
        1,
        1,
    )


@pytest.mark.parametrize("orders", [(0, 0, 1, 0), (0, 1, 0, 1), (2, 0, 2, 1), (2, 3, 1, 2)])
@pytest.mark.parametrize("holes", [[], [2, 40, 41, 65, 198]])
@pytest.mark.parametrize("period", [2, 25])
def test_the_route_for_long_periods_gives_the_banded_likelihood(orders, holes, period):
    rng, orders = np.random.default_rng(0), Orders(*orders, period=period)
    levels = rng.normal(size=(201, 2)).cumsum(axis=0)
    levels[holes, 0] = np.nan
    data = differenced_data(levels, difference_polynomial(1, period), 0.0)
    for point in rng.uniform(-1.4, 1.4, (3, 1, orders.size)):
        model = orders.parameters(point)
        grams, logdets = BandedStack([data]).grams(np.zeros(1, int), model)
        gram, logdet = seasonal_gram(with_hole_columns(data), 3, model)
        assert_allclose(gram, grams[0], rtol=1e-6, atol=1e-8 * grams.max())
        assert logdet == pytest.approx(logdets[0], abs=1e-6)


def test_a_year_of_days():
    ma = np.zeros(365)
    ma[-1] = -0.6
    changes = ARMAProcess([0.5], ma).simulate(4 * 365, random_state=0)
    y = changes.reshape(4, 365).cumsum(axis=0).ravel()
    y[[10, 500, 1400]] = np.nan
    model = ARMARegressor(1, 0, period=365, seasonal_diff=1, seasonal_ma_order=1).fit(y)
    assert abs(model.coef_ - 0.5) < 3 * model.coef_se_ < 0.1
    assert abs(model.seasonal_ma_coef_ + 0.6) < 3 * model.seasonal_ma_coef_se_ < 0.2
    assert np.nanstd(model.resid_[-365:]) == pytest.approx(1, abs=0.1)


def test_the_strength_of_a_season_is_the_share_that_it_explains():
    rng = np.random.default_rng(0)
    for n_cycles, share in ((3, 0.0), (3, 0.8), (20, 0.0), (20, 0.5)):
        t = np.arange(52 * n_cycles)
        y = 0.1 * t + np.sqrt(2 * share) * np.sin(2 * np.pi * t / 52)
        y += np.sqrt(1 - share) * rng.normal(size=len(t))
        y[rng.choice(len(t), 10)] = np.nan
        assert seasonal_strength(y, 52) == pytest.approx(share, abs=0.12)
    assert seasonal_strength(np.arange(100.0), 12) == seasonal_strength(Y[:24], 12) == 0
    assert guerrero(np.ones(50), 12) is guerrero(Y[:20], 12) is None


def test_the_variance_in_units_is_that_of_the_transformed_normal():
    def moment(k):
        return integrate.quad(
            lambda z: (1 + 0.3 * z) ** (k / 0.3) * stats.norm.pdf(z, 5, 0.7), -2, 12
        )[0]

    found = variance_in_units(np.array([5.0]), np.array([0.49]), 0.3)
    assert found == pytest.approx(moment(2) - moment(1) ** 2)


@pytest.mark.parametrize("estimator", [airline(period="auto"), skar.ARFIMARegressor(0, 1, d=0.2)])
def test_a_series_that_fails_leaves_the_rest_of_its_batch_alone(estimator):
    data = [DATED, DATED[:2], DATED[:60], Y[:2]]
    found = estimator._fit_each(
        estimator._settings(), [read_training(y, None, "auto") for y in data]
    )
    assert [isinstance(each, ValueError) for each in found] == [False, True, False, True]
    for y, fitted in zip(data[::2], found[::2], strict=True):
        assert_allclose(fitted.estimates.model.ma_coef, clone(estimator).fit(y).ma_coef_, atol=1e-5)
