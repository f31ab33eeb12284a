import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.arima.model import ARIMA

from skar import ARMARegressor, ARRegressor
from skar.estimation.ar import fit as autoregression
from skar.estimation.likelihood import search
from tests import brute_force
from tests.series import AR2, A, each_method, noise, simulate, walk, with_holes


@pytest.mark.parametrize("method", ["yule-walker", "burg", "mle"])
@pytest.mark.parametrize("holes", [[], [3, 40, 41]])
def test_the_log_likelihood_is_the_density_at_the_estimates(method, holes):
    x = with_holes(AR2[:80], holes)
    model = ARRegressor(2, method=method).fit(x)
    acov = brute_force.arma_acovf(model.coef_, [], 79, model.sigma2_)
    assert model.log_likelihood_ == pytest.approx(brute_force.log_density(x, model.mean_, acov))


def test_criteria_of_mle_are_those_of_its_fits():
    chosen = ARRegressor("aicc", method="mle", max_order=4).fit(AR2)
    each = [ARRegressor(p, method="mle").fit(AR2).aicc_ for p in range(5)]
    assert_allclose(chosen.criterion_, each)
    assert chosen.order_ == 2


@pytest.mark.parametrize("model", [ARRegressor(4, method="mle"), ARMARegressor(2, 1)])
def test_a_search_that_is_cut_short_warns(model, monkeypatch):
    monkeypatch.setattr(search, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit(AR2[:30])


def test_an_alternation_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(autoregression, "MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        ARRegressor(2).fit(noise(300)[:, None], AR2)


def test_mle_needs_no_two_values_in_a_row():
    x = with_holes(simulate([0.7], 3000), np.arange(3000) % 5 % 2 == 1)
    assert ARRegressor(3, method="mle").fit(x).coef_ == pytest.approx([0.7, 0, 0], abs=0.1)


@pytest.mark.parametrize("diff", [1, 2])
@pytest.mark.parametrize("holes", [[], [17, 18, 60, 148, 149]])
@pytest.mark.parametrize("q", [0, 1])
def test_integrated_models_agree_with_statsmodels(diff, holes, q):
    x = simulate([0.5], 150, ma=[0.4] * q, mean=0.3)
    for _ in range(diff):
        x = np.cumsum(x)
    x = with_holes(x, holes)
    model = ARMARegressor(1, 1, diff=diff) if q else ARRegressor(1, method="mle", diff=diff)
    forecast = model.fit(x).forecast(8)
    peer = ARIMA(x, order=(1, diff, q), trend=[0] * diff + [1])
    peer.ssm.initialization.approximate_diffuse_variance = 1e9
    drift, ma = model.mean_ / diff, getattr(model, "ma_coef_", [])
    result = peer.filter([drift, *model.coef_, *ma, model.sigma2_])
    assert_allclose(forecast.mean, result.get_forecast(8).predicted_mean, rtol=1e-6)
    assert_allclose(forecast.se, result.get_forecast(8).se_mean, rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(result.llf, abs=1e-4)
    with warnings.catch_warnings(action="ignore"):
        assert peer.fit(result.params).llf < result.llf + 1e-4


@each_method
def test_differencing_is_a_fit_to_the_differences(method):
    x = np.cumsum(AR2)
    model = ARRegressor(2, method=method, diff=1).fit(x)
    plain = ARRegressor(2, method=method).fit(np.diff(x))
    assert_allclose([*model.coef_, model.intercept_], [*plain.coef_, plain.intercept_])
    assert_allclose(model.forecast(6).mean, x[-1] + np.cumsum(plain.forecast(6).mean))
    weights = np.cumsum(plain.process_.impulse_response(6))
    assert_allclose(model.forecast(6).se ** 2, plain.sigma2_ * np.cumsum(weights**2))


@pytest.mark.parametrize(
    ("make", "diff"),
    [
        (lambda seed: simulate([0.8], 500, seed), 0),
        (lambda seed: noise(100, seed), 0),
        (lambda seed: walk(500, seed), 1),
        (lambda seed: noise(100, seed) + 0.2 * np.arange(100), 1),
        (lambda seed: with_holes(walk(500, seed), slice(5, None, 9)), 1),
        (lambda seed: np.cumsum(walk(500, seed)), 2),
    ],
)
def test_automatic_differencing_is_mostly_right(make, diff):
    chosen = [ARRegressor(diff="auto").fit(make(seed)).diff_ for seed in range(100)]
    assert chosen.count(diff) >= 90


@each_method
def test_regressors_are_settled_with_the_errors(method):
    X = np.column_stack([noise(300, 5), np.arange(300) / 100])
    y = X @ [2, -1] + AR2
    model = ARRegressor(2, method=method).fit(X, y)
    errors = ARRegressor(2, method=method).fit(y - X @ model.exog_coef_)
    assert_allclose(model.coef_, errors.coef_, atol=1e-6)
    design = np.column_stack([X, np.ones(300)])
    if method == "ols":
        whiten = sum(c * np.eye(298, 300, 2 - k) for k, c in enumerate([1, *-model.coef_]))
        precision = whiten.T @ whiten
    else:
        precision = np.linalg.inv(toeplitz(brute_force.arma_acovf(model.coef_, [], 299)))
    information = design.T @ precision @ design
    gls = np.linalg.solve(information, design.T @ precision @ y)
    assert_allclose(model.exog_coef_, gls[:2], atol=1e-6)
    expected = np.sqrt(model.sigma2_ * np.diag(np.linalg.inv(information)))[:2]
    assert_allclose([row[2] for row in model.summary().rows[-2:]], expected, rtol=0.01)


@each_method
def test_the_order_is_chosen_for_the_errors(method):
    X = walk(300, 3)[:, None]
    model = ARRegressor("bic", method=method, max_order=5, diff="auto").fit(X, 5 * X[:, 0] + AR2)
    assert (model.order_, model.diff_) == (2, 0)
    assert model.exog_coef_ == pytest.approx([5], abs=0.15)


@each_method
def test_constant_and_collinear_regressors_do_no_harm(method):
    days = np.eye(3)[np.arange(500) % 3]
    y, spare = A + days @ [0, 1, 4], np.column_stack([days, np.zeros(500), np.full(500, 0.1)])
    lean = ARRegressor(method=method).fit(days[:-5, 1:], y[:-5])
    full = ARRegressor(method=method).fit(spare[:-5], y[:-5])
    assert_allclose(full.predict(spare[-5:]), lean.predict(days[-5:, 1:]))
    assert full.aic_ == pytest.approx(lean.aic_)
    dummy = ARRegressor(method=method).fit(np.zeros((500, 1)), A)
    assert_allclose(dummy.forecast(3).mean, ARRegressor(method=method).fit(A).forecast(3).mean)


def test_as_many_regressors_as_rows_warn():
    with pytest.warns(ConvergenceWarning, match="fit all 6 usable rows exactly"):
        ARRegressor().fit(noise(60).reshape(6, 10), noise(6, 1))
