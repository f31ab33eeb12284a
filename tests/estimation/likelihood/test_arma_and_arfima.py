import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_toeplitz
from scipy.optimize import least_squares
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.arima.model import ARIMA

from skar import ARFIMAProcess, ARFIMARegressor, ARMARegressor, ARRegressor
from tests import brute_force
from tests.series import A, noise, simulate, walk, with_holes

ARMA11 = simulate([0.7], 400, ma=[0.5], mean=4)


def test_a_pure_moving_average():
    x = simulate([], 400, ma=[0.6, 0.3], mean=1)
    ours, peer = ARMARegressor(0, 2).fit(x), ARIMA(x, order=(0, 0, 2)).fit()
    assert_allclose([ours.mean_, *ours.ma_coef_, ours.sigma2_], peer.params, atol=1e-4)
    assert_allclose(ours.forecast(4).mean[2:], ours.mean_)
    assert ours.coef_.shape == (0,)


@pytest.mark.parametrize("holes", [[], [0, 30, 31, 32, 200, 399]])
def test_regressors_and_holes_agree_with_statsmodels(holes):
    X = noise(405, 3)[:, None]
    y = with_holes(ARMA11 + 2 * X[:400, 0], holes)
    ours = ARMARegressor(1, 1).fit(X[:400], y)
    peer = ARIMA(y, X[:400], order=(1, 0, 1)).fit(
        cov_type="approx", method_kwargs={"factr": 1e3, "pgtol": 1e-7}
    )
    found = [ours.mean_, *ours.exog_coef_, *ours.coef_, *ours.ma_coef_, ours.sigma2_]
    assert_allclose(found, peer.params, atol=2e-4)
    assert ours.log_likelihood_ == pytest.approx(peer.llf, abs=1e-5)
    assert_allclose([*ours.coef_se_, *ours.ma_coef_se_], peer.bse[2:4], rtol=0.01)
    expected, forecast = peer.get_forecast(5, exog=X[400:]), ours.forecast(5, X=X[400:])
    assert_allclose(
        [forecast.mean, forecast.se], [expected.predicted_mean, expected.se_mean], atol=1e-3
    )
    assert_allclose(ours.predict(X[:400]), peer.fittedvalues, atol=2e-3)


def test_css_minimises_the_conditional_squares():
    def shocks(theta):
        centred = ARMA11 - theta[0]
        return lfilter([1], [1, theta[2]], centred[1:] - theta[1] * centred[:-1])

    expected = least_squares(shocks, [4, 0.5, 0.3], xtol=1e-14, ftol=1e-14)
    model = ARMARegressor(1, 1, method="css").fit(ARMA11)
    assert_allclose([model.mean_, *model.coef_, *model.ma_coef_], expected.x, atol=1e-5)
    assert model.sigma2_ == pytest.approx(np.mean(expected.fun**2))
    assert model.log_likelihood_ == pytest.approx(
        -399 / 2 * (np.log(2 * np.pi * model.sigma2_) + 1)
    )
    assert model.fit(with_holes(ARMA11, 9)).method_ == "mle"


@pytest.mark.parametrize("method", ["mle", "css"])
def test_each_order_takes_a_criterion(method):
    limits = {"method": method, "max_order": 2, "max_ma_order": 3}
    for orders, shape in ((("bic", "bic"), (3, 4)), (("bic", 1), (3,)), ((1, "bic"), (4,))):
        model = ARMARegressor(*orders, **limits).fit(ARMA11)
        assert (model.order_, model.ma_order_, model.criterion_.shape) == (1, 1, shape)
    if method == "mle":
        assert model.criterion_.min() == pytest.approx(model.bic_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "x",
    [np.diff(noise(200)), walk(200), np.arange(50.0), np.sin(0.25 * np.arange(200)), noise(8)],
    ids=["over-differenced", "walk", "ramp", "tone", "short"],
)
@pytest.mark.parametrize("method", ["mle", "css"])
def test_the_fit_is_always_stationary_and_invertible(x, method):
    model = ARMARegressor(2, 2, method=method).fit(x)
    assert model.process_.is_stationary
    assert model.process_.is_invertible
    assert np.isfinite(model.forecast(3).upper).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_likelihood_is_no_lower_than_that_of_statsmodels(seed):
    x = simulate([0.5, -0.3], 150, seed, ma=[-0.4, 0.3])
    with warnings.catch_warnings(action="ignore"):
        ours, peer = ARMARegressor(3, 2).fit(x), ARIMA(x, order=(3, 0, 2)).fit()
    acov = ours.process_.acovf(149)
    assert ours.log_likelihood_ == pytest.approx(brute_force.log_density(x, ours.mean_, acov))
    assert ours.log_likelihood_ > peer.llf - 1e-4


@pytest.mark.parametrize("d", [-0.2, 0.1, 0.3])
def test_d_is_estimated_without_bias_and_with_its_error(d):
    paths = ARFIMAProcess(d=d, mean=5).simulate(2000, n_paths=60, random_state=0).T
    fits = [ARFIMARegressor().fit(x) for x in paths]
    assert np.mean([fit.d_ for fit in fits]) == pytest.approx(d, abs=0.02)
    assert fits[0].d_se_ == pytest.approx(np.sqrt(6 / np.pi**2 / 2000), rel=0.15)


def test_d_with_arma_terms_a_regressor_and_a_difference():
    X = noise(6000, 1)[:, None]
    errors = ARFIMAProcess([-0.5], 0.25, [-0.3], sigma2=4).simulate(6000, random_state=0)
    model = ARFIMARegressor(1, 1, diff=1).fit(X, np.cumsum(errors) + 3 * X[:, 0])
    found = [*model.coef_, model.d_, *model.ma_coef_, *model.exog_coef_, model.sigma2_ / 4]
    assert_allclose(found, [-0.5, 0.25, -0.3, 3, 1], atol=0.06)


@pytest.mark.parametrize("diff", [0, 1])
def test_d_with_a_tenth_missing(diff):
    paths = ARFIMAProcess(d=0.3).simulate(1000, n_paths=8, random_state=0).T
    paths = np.cumsum(paths, axis=1) if diff else paths
    holes = np.random.default_rng(0).random(1000) < 0.1
    whole, holed = (
        [ARFIMARegressor(diff=diff).fit(with_holes(x, rows)) for x in paths] for rows in ([], holes)
    )
    for name in ("d_", "sigma2_"):
        found, expected = ([getattr(fit, name) for fit in fits] for fits in (holed, whole))
        assert np.mean(found) == pytest.approx(np.mean(expected), abs=0.02)
    assert holed[0].forecast(1).se[0] == pytest.approx(np.sqrt(holed[0].sigma2_), rel=0.1)


def test_the_likelihood_with_holes_is_the_exact_one():
    x = with_holes(LONG, slice(5, None, 9))
    model = ARFIMARegressor(1).fit(x)
    expected = brute_force.log_density(x, model.mean_, model.process_.acovf(599))
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-8)


LONG = ARFIMAProcess([0.4], 0.2, mean=50).simulate(600, random_state=2)


def test_a_fixed_d_and_a_criterion():
    model = ARFIMARegressor("bic", d=0.2, max_order=3).fit(LONG)
    assert (model.order_, model.d_, model.d_se_) == (1, 0.2, 0)
    assert_allclose(ARFIMARegressor(1, d=0).fit(A).coef_, ARRegressor(1).fit(A).coef_, atol=0.01)


def test_long_memory_forecasts_are_the_exact_conditional_ones():
    model = ARFIMARegressor(1).fit(LONG[:200])
    acov, forecast = model.process_.acovf(209), model.forecast(10)
    mean, variance = brute_force.conditional(
        np.append(LONG[:200], [np.nan] * 10), model.mean_, acov
    )
    assert_allclose(forecast.mean, mean[200:], atol=1e-9)
    assert_allclose(forecast.se**2, variance[200:], rtol=1e-9)
    expected = brute_force.log_density(LONG[:200], model.mean_, acov[:200])
    assert model.log_likelihood_ == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("holes", [[], slice(3, -1, 7)])
@pytest.mark.parametrize(
    ("ar", "seed", "n", "order"),
    [(0.8, 7, 80, 1), (0.0, 47, 80, "aic"), (0.95, 3, 30, 1), (1.0, 0, 50, 1), (1.0, 2, 120, 2)],
)
def test_a_short_series_keeps_its_mean_and_a_plain_forecast(ar, seed, n, order, holes):
    x = 10 + lfilter([1], [1, -ar], np.random.default_rng(seed).normal(size=n))
    x = with_holes(x, holes)
    model = ARFIMARegressor(order, order, max_order=2, max_ma_order=2).fit(x)
    plain = ARRegressor(1, method="mle").fit(x).forecast(3)
    assert np.nanmin(x) < model.mean_ < np.nanmax(x)
    assert model.coef_.sum() < 0.999
    assert (np.abs(model.forecast(3).mean - plain.mean) < plain.se).all()


def test_the_mean_is_the_generalised_least_squares_one():
    x = LONG[:60]
    model = ARFIMARegressor(1, d=0.3).fit(x)
    weights = solve_toeplitz(model.process_.acovf(59), np.ones(60))
    assert model.mean_ == pytest.approx(weights @ x / weights.sum(), abs=1e-9)
    assert model.method_ == "mle"


@pytest.mark.parametrize(
    ("x", "remedy"), [(walk(500), "diff=1"), (np.diff(noise(500)), "differenced too often")]
)
def test_d_at_the_edge_warns(x, remedy):
    with pytest.warns(ConvergenceWarning, match=remedy):
        ARFIMARegressor().fit(x)


@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (ARFIMARegressor(), with_holes(A, slice(9, 400)), "bridge 166 missing"),
        (ARFIMARegressor(d=0.7), A, "diff=1 and d=-0.3"),
        (ARFIMARegressor(d="estimate"), A, "'auto'"),
        (ARMARegressor("aic", "bic"), A, "same one"),
        (ARMARegressor(method="burg"), A, "'mle', 'css'"),
        (ARMARegressor(1, 101), A, "limit"),
        (ARMARegressor(2, 2), A[:5], "n=5.*at least 6"),
    ],
)
def test_refusals(model, x, message):
    with pytest.raises(ValueError, match=message):
        model.fit(x)
