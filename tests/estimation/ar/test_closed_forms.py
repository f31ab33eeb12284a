import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from statsmodels.tsa.ar_model import AutoReg, ar_select_order

from skar import ARRegressor
from skar.estimation import lag_regression
from skar.estimation.ar import burg as burg_module
from skar.estimation.ar.burg import burg, burg_from_statistics, burg_lattice
from skar.estimation.ar.ols import ols, ols_by_qr
from skar.estimation.lagged_products import cross_products, lagged_products
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import pacf_to_ar
from tests import brute_force
from tests.brute_force import lag_matrix
from tests.series import (
    AR2,
    CLOSED_FORMS,
    CRITERIA,
    ILL_CONDITIONED,
    A,
    each_closed_form,
    each_method,
    each_r_series,
    noise,
    simulate,
    with_holes,
)

series = st.builds(
    lambda k, n, seed: simulate(pacf_to_ar(np.array(k)), n, seed, mean=seed % 7),
    st.lists(st.floats(-0.98, 0.98), max_size=5),
    st.integers(40, 400),
    st.integers(0, 10**6),
)


@pytest.mark.parametrize(
    ("n", "nlags"),
    [
        (5, 0),
        (5, 9),
        (8193, 3),
        (20_000, 40),
        (140_000, 21),
        (140_000, 128),
        (270_001, 131),
        (3000, 1200),
    ],
)
def test_every_route_to_the_lagged_products(n, nlags):
    x = noise(n) + 3
    expected = [(x[k:] - 3) @ (x[: max(n - k, 0)] - 3) for k in range(nlags + 1)]
    assert_allclose(lagged_products(x, nlags, 3.0), expected, atol=1e-13 * n)
    rows = np.array([x - 3, 2 * x - 6])
    both = cross_products(rows, rows, min(nlags, 9))
    assert_allclose(both, np.outer(expected[:10], [1, 4]), atol=1e-12 * n)


@given(series, st.integers(0, 12), st.sampled_from(CLOSED_FORMS))
def test_fast_equals_slow(x, order, method):
    model = ARRegressor(order, method=method).fit(x)
    coef, *_, sigma2 = getattr(brute_force, method.replace("-", "_"))(x, order)
    assert_allclose(model.coef_, coef, atol=1e-8)
    assert model.sigma2_ == pytest.approx(sigma2, rel=1e-8)


@given(series, st.booleans())
def test_both_least_squares_routes_give_every_order(x, fit_intercept):
    sample, orders = WorkingSeries(x, fit_intercept=fit_intercept), np.array([8, 0, 3, 1, 2, 7])
    fast, slow = ols(sample, 8), ols_by_qr(sample, 8)
    for ours, expected in zip(fast.solve(orders)[:3], slow.solve(orders)[:3], strict=True):
        assert_allclose(ours, expected, rtol=1e-8, atol=1e-8)
    assert_allclose(fast.compare()[0], slow.compare()[0], atol=1e-8)


@given(series, st.sampled_from(CLOSED_FORMS), st.integers(-12, 12), st.floats(-1e4, 1e4))
def test_units_do_not_matter(x, method, power, offset):
    plain = ARRegressor("aic", method=method).fit(x)
    other = ARRegressor("aic", method=method).fit((x + offset) * 10.0**power)
    assert_allclose(other.coef_, plain.coef_, atol=1e-7)
    assert_allclose(
        other.forecast(3).mean / 10.0**power - offset, plain.forecast(3).mean, atol=1e-6
    )


@given(
    st.lists(st.integers(-1000, 1000), min_size=12, max_size=60),
    st.integers(1, 6),
    st.sampled_from(["burg", "yule-walker"]),
)
def test_burg_and_yule_walker_are_stable(values, order, method):
    model = ARRegressor(order, method=method).fit(values)
    # An exact recursion puts repeated roots on the circle, and rounding splits those.
    assert np.abs(model.process_.roots).min(initial=2) > 1 - 1e-6
    assert model.sigma2_ >= 0


@each_r_series
@pytest.mark.parametrize("trend", ["c", "n"])
def test_ols_is_autoreg(r, trend):
    x, p = np.array(r["x"]), r["order"]
    ours = ARRegressor(p, method="ols", fit_intercept=trend == "c").fit(x)
    peer = AutoReg(x, p, trend=trend).fit()
    assert_allclose([ours.intercept_, *ours.coef_][trend == "n" :], peer.params, rtol=1e-8)
    assert_allclose(ours.coef_se_, peer.bse[-p:], rtol=1e-7)
    assert_allclose(ours.resid_[p:], peer.resid, atol=1e-8)
    assert np.isnan(ours.resid_[:p]).all()
    found = ours.sigma2_, ours.log_likelihood_, ours.aic_, ours.aicc_, ours.bic_
    assert_allclose(found, [peer.sigma2, peer.llf, peer.aic, peer.aicc, peer.bic], rtol=1e-8)


@each_r_series
@pytest.mark.parametrize("criterion", ["aic", "bic", "hqic"])
def test_ols_chooses_as_ar_select_order(r, criterion):
    peer = ar_select_order(np.array(r["x"]), 12, ic=criterion).ar_lags or []
    assert ARRegressor(criterion, method="ols", max_order=12).fit(r["x"]).order_ == len(peer)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_criteria_judge_all_orders_on_the_same_rows(criterion):
    peer = [getattr(AutoReg(AR2, p, hold_back=6).fit(), criterion) for p in range(7)]
    model = ARRegressor(criterion, method="ols", max_order=6).fit(AR2)
    assert_allclose(model.criterion_, peer, rtol=1e-10)
    assert_allclose(model.coef_, brute_force.ols(AR2, np.argmin(peer))[0])


@pytest.mark.parametrize("x", ILL_CONDITIONED.values(), ids=list(ILL_CONDITIONED))
@pytest.mark.parametrize("order", [2, 6, 20])
def test_ill_conditioned_series_keep_their_digits(x, order):
    assert ARRegressor(order, method="ols").fit(x).sigma2_ == pytest.approx(
        brute_force.ols(x, order)[2], rel=1e-5, abs=0
    )
    model, (coef, sigma2) = ARRegressor(order).fit(x), brute_force.burg(x, order)
    assert_allclose(model.coef_, coef, atol=1e-6)
    assert model.sigma2_ == pytest.approx(sigma2, rel=1e-5, abs=0)


def test_the_shortcut_is_taken_where_it_is_safe_and_only_there():
    assert burg_from_statistics(WorkingSeries(A).sufficient_statistics(20))[1]
    assert not burg_from_statistics(
        WorkingSeries(ILL_CONDITIONED["close tones"]).sufficient_statistics(20)
    )[1]


@pytest.mark.parametrize(("n", "order"), [(300, 5), (40, 30)])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_alpha_is_ridge_on_the_lag_matrix(n, order, fit_intercept):
    x = AR2[:n]
    ours = ARRegressor(order, alpha=7.0, fit_intercept=fit_intercept).fit(x)
    peer = Ridge(7.0, fit_intercept=fit_intercept).fit(lag_matrix(x, order), x[order:])
    assert ours.method_ == "ols"
    assert_allclose([ours.intercept_, *ours.coef_], [peer.intercept_, *peer.coef_], atol=1e-10)


def test_a_criterion_judges_the_penalised_fits():
    model, table = ARRegressor("aic", alpha=50.0, max_order=4).fit(AR2), lag_matrix(AR2, 4)
    errors = AR2[4:] - Ridge(50.0).fit(table[:, :2], AR2[4:]).predict(table[:, :2])
    deviance = len(errors) * (np.log(2 * np.pi * np.mean(errors**2)) + 1)
    assert model.criterion_[2] == pytest.approx(deviance + 2 * 4)


@each_method
def test_alpha_shrinks_every_method_much_as_it_does_ols(method):
    free, slight, strong = (
        ARRegressor(1, method=method, alpha=alpha).fit(A) for alpha in (0, 1e-9, 300)
    )
    ridge = ARRegressor(1, alpha=300).fit(A)
    assert_allclose(slight.coef_, free.coef_, atol=1e-6)
    assert_allclose([*strong.coef_, strong.sigma2_], [*ridge.coef_, ridge.sigma2_], rtol=0.01)


def test_lags_are_those_of_autoreg():
    ours, peer = ARRegressor(lags=[7, 1, 3]).fit(AR2), AutoReg(AR2, [1, 3, 7]).fit()
    assert (ours.order_, ours.method_) == (7, "ols")
    assert_allclose([ours.intercept_, *ours.coef_[[0, 2, 6]]], peer.params)
    assert_array_equal(ours.coef_[[1, 3, 4, 5]], 0)
    assert_allclose(ours.coef_se_[[0, 2, 6]], peer.bse[1:])
    assert_allclose(ours.forecast(9).mean, peer.forecast(9))
    assert ours.aic_ == pytest.approx(peer.aic)


@each_closed_form
def test_standard_errors_match_the_spread_over_simulations(method):
    fits = [ARRegressor(2, method=method).fit(simulate([0.6, -0.3], 400, s)) for s in range(400)]
    spread = np.std([[*fit.coef_, fit.mean_] for fit in fits], axis=0)
    assert_allclose([row[2] for row in fits[0].summary().rows], spread, rtol=0.15)


@each_method
def test_a_tenth_missing_at_random(method):
    x = with_holes(simulate([1.2, -0.5], 20_000), np.random.default_rng(1).random(20_000) < 0.1)
    model = ARRegressor(2, method=method).fit(x)
    assert_allclose(model.coef_, [1.2, -0.5], atol=0.05)
    assert model.sigma2_ == pytest.approx(1, abs=0.1)


def test_ols_with_holes_uses_every_complete_row():
    x = with_holes(AR2, [20, 21, 57, 100, 103, 250])
    model = ARRegressor(3, method="ols").fit(x)
    found = [*model.coef_, model.intercept_, model.sigma2_]
    assert_allclose(found, np.hstack(brute_force.ols(x, 3)))
    table = np.column_stack([np.ones(295), x[4:-1], x[:-5], x[5:]])
    table = table[~np.isnan(table).any(axis=1)]
    expected = np.linalg.lstsq(table[:, :3], table[:, 3], rcond=None)[0][1:]
    assert_allclose(ARRegressor(lags=[1, 5]).fit(x).coef_[[0, 4]], expected)


# Runs that are long, shorter than the order, and of one value.
FEW_HOLES = [3, 900, 905, 907, 2500, 2501, 2502, 19_990]


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("order", [1, 12])
def test_long_runs_are_fitted_from_their_lagged_products(order, fit_intercept, monkeypatch):
    x = with_holes(simulate([1.2, -0.5], 20_000, mean=3), FEW_HOLES)
    sample, orders = WorkingSeries(x, fit_intercept=fit_intercept), np.arange(order + 1)
    slow, (pacf, ratios) = ols_by_qr(sample, order), burg_lattice(sample, order)
    monkeypatch.delattr(lag_regression, "add_rows")
    monkeypatch.delattr(burg_module, "burg_lattice")
    fast = ols(sample, order)
    for ours, expected in zip(fast.solve(orders)[:3], slow.solve(orders)[:3], strict=True):
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-10)
    assert_allclose(fast.compare()[0], slow.compare()[0], atol=1e-10)
    found = burg(sample, order).solve(orders)
    assert_allclose(found.coef[:, -1], pacf_to_ar(pacf), atol=1e-10)
    assert_allclose(found.sigma2, sample.variance * ratios, rtol=1e-10)


def test_ill_conditioned_long_runs_keep_their_digits():
    x = with_holes(np.sin(0.01 * np.arange(20_000)) + 1e-7 * noise(20_000), FEW_HOLES)
    sample, order = WorkingSeries(x), np.array([6])
    assert sample.has_long_runs(6)
    assert_array_equal(ols(sample, 6).solve(order).coef, ols_by_qr(sample, 6).solve(order).coef)
    pacf, _ = burg_lattice(sample, 6)
    assert_array_equal(burg(sample, 6).solve(order).coef[:, 0], pacf_to_ar(pacf))


@each_method
def test_a_criterion_works_with_holes(method):
    x = with_holes(simulate([1.2, -0.5], 2000), slice(30, None, 41))
    assert ARRegressor("bic", method=method, max_order=5).fit(x).order_ == 2


@each_closed_form
def test_holes_that_leave_nothing_to_go_on_point_to_mle(method):
    with pytest.raises(ValueError, match="method='mle'"):
        ARRegressor(1, method=method).fit(with_holes(A, slice(1, None, 2)))


def test_yule_walker_says_when_holes_spoil_its_autocovariances():
    x = with_holes(np.sin(0.1 * np.arange(200)), np.random.default_rng(0).random(200) < 0.4)
    with pytest.warns(UserWarning, match="fit no stationary model"):
        model = ARRegressor(10, method="yule-walker").fit(x)
    assert model.process_.is_stationary
