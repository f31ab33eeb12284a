"""Series on which a likelihood or its search is easily led astray."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

from skar import ARFIMAProcess, ARFIMARegressor, ARMARegressor, ARRegressor
from tests.estimation.likelihood.hard_fits import (
    R_OPTIMA,
    R_SERIES,
    gains_over_r,
    judge_hard_fit,
    quietly_fitted,
)
from tests.series import AR2, CLOSED_FORMS, noise, simulate, walk, with_holes

NILE, SALES = R_SERIES["nile"], R_SERIES["bj_sales"]
EVERY_OTHER = slice(1, None, 2)
each_exact_ar1 = pytest.mark.parametrize(
    "make",
    [
        lambda **given: ARRegressor(1, method="mle", **given),
        lambda **given: ARMARegressor(1, 0, **given),
    ],
    ids=["ar", "arma"],
)


def test_an_over_fitted_model_of_white_noise_does_not_collapse():
    model = quietly_fitted(ARMARegressor(3, 2), noise(50, 11))
    assert -59.52 <= model.log_likelihood_ < -50
    assert 0.3 < model.sigma2_ < 1
    assert np.abs(model.forecast(10).mean).max() < 3


def test_a_slice_of_the_sweep_of_hard_fits():
    verdicts = [judge_hard_fit(seed) for seed in range(42)]
    assert all(verdict.is_sensible for verdict in verdicts)
    assert max(verdict.error for verdict in verdicts) < 1e-6


def test_a_slice_of_the_optima_of_r():
    assert gains_over_r(R_OPTIMA["fits"][::11]).min() > -1e-3


def test_a_step_at_a_hole_is_measured_across_it():
    r, step = R_OPTIMA["cases"]["nile_step"], (np.arange(100.0) >= 28)[:, None] * 1.0
    model = ARMARegressor(0, 1, diff=1, fit_intercept=False).fit(step, with_holes(NILE, 28))
    assert model.log_likelihood_ == pytest.approx(r["loglik"], abs=1e-3)
    assert model.summary().rows[-1][1:3] == pytest.approx((r["coef"][1], r["se"][1]), abs=0.1)


@pytest.mark.parametrize("method", [*CLOSED_FORMS, "mle"])
def test_every_ar_method_sees_a_step_at_a_hole(method):
    step = (np.arange(200.0) >= 90)[:, None] * 1.0
    y = with_holes(np.cumsum(simulate([0.5], 200)) + 30 * step[:, 0], 90)
    _, estimate, se, *_ = ARRegressor(1, method=method, diff=1).fit(step, y).summary().rows[-1]
    assert 1 < se < 2
    assert estimate == pytest.approx(30, abs=3 * se)


@each_exact_ar1
def test_differences_need_no_two_values_in_a_row(make):
    r = R_OPTIMA["cases"]["bj_sales_alternate"]
    model = make(diff=1, fit_intercept=False).fit(with_holes(SALES, EVERY_OTHER))
    assert_allclose([*model.coef_, *model.coef_se_], r["coef"] + r["se"], atol=2e-4)
    assert model.log_likelihood_ == pytest.approx(r["loglik"], abs=1e-3)
    assert model.forecast(1).mean[0] == pytest.approx(SALES[-1], abs=2)


@each_exact_ar1
def test_every_other_row_gives_the_size_but_not_the_sign(make):
    with pytest.warns(ConvergenceWarning, match="sign .* is unknown"):
        model = make().fit(with_holes(R_SERIES["lake_huron"], EVERY_OTHER))
    assert model.coef_[0] == pytest.approx(0.769, abs=5e-4)
    assert model.log_likelihood_ == pytest.approx(-71.67, abs=5e-3)


def test_a_candidate_that_could_win_gets_the_full_search():
    model = ARMARegressor("aic", "aic", max_order=3, max_ma_order=3).fit(NILE)
    assert model.criterion_[3, 3] < 1283.31 + 0.01
    assert model.criterion_[model.order_, model.ma_order_] == pytest.approx(model.aic_)


def test_a_search_passes_over_models_with_an_ma_root_at_the_edge():
    for name in ("passengers", "air"):
        model = ARMARegressor("aicc", "aicc", diff="auto").fit(R_SERIES[name])
        assert np.abs(model.process_.ma_roots).min(initial=np.inf) > 1.01
        assert model.criterion_.min() < model.aicc_


@pytest.mark.parametrize(
    ("x", "diff", "remedy"),
    [
        (noise(100) + 0.1 * np.arange(100), 1, "diff=0, with a trend"),
        (np.diff(noise(300)), 0, "differenced too often"),
    ],
)
def test_a_search_says_so_when_one_difference_too_many_is_plain(x, diff, remedy):
    with pytest.warns(ConvergenceWarning, match=remedy):
        model = ARMARegressor("bic", "bic", diff=diff, max_order=1, max_ma_order=1).fit(x)
    assert model.ma_coef_ == pytest.approx([-1], abs=0.01)


def test_a_fit_at_the_limit_of_what_can_be_evaluated_has_a_likelihood():
    with pytest.warns(ConvergenceWarning, match="boundary"):
        model = ARMARegressor(2, 1).fit(np.arange(40.0))
    assert 100 < model.log_likelihood_ < np.inf
    assert_allclose(model.forecast(2).mean, [40, 41], atol=0.01)


def test_the_variance_of_arfima_near_a_unit_root():
    model = quietly_fitted(ARFIMARegressor(2, d=0), R_SERIES["www"])
    assert model.sigma2_ == pytest.approx(R_OPTIMA["cases"]["www_ar2"]["sigma2"], rel=1e-3)
    model = quietly_fitted(ARFIMARegressor(1), SALES)
    errors, shape = SALES - model.mean_, toeplitz(model.process_.acovf(149)) / model.sigma2_
    assert model.sigma2_ == pytest.approx(errors @ np.linalg.solve(shape, errors) / 149, rel=0.02)
    assert 1.7 < model.sigma2_ < np.mean(np.diff(SALES) ** 2)
    assert np.isfinite(model.summary().rows[0][1])


@pytest.mark.parametrize(
    ("column", "given"),
    [
        (np.arange(200.0) % 2, {}),
        (np.arange(200.0), {"diff": 1, "fit_intercept": False}),
        (np.ones(200), {"fit_intercept": False}),
    ],
    ids=["alternating", "trend", "ones"],
)
def test_arfima_sees_regressors_at_either_end_of_the_spectrum(column, given):
    y = 3 * column + (walk(200) if given.get("diff") else noise(200))
    expected = ARMARegressor(0, 0, **given).fit(column[:, None], y).exog_coef_
    assert_allclose(
        ARFIMARegressor(**given).fit(column[:, None], y).exog_coef_, expected, atol=0.02
    )


def test_arfima_says_when_d_and_phi_cannot_be_told_apart():
    for x in ARFIMAProcess([0.5], 0.3).simulate(100, n_paths=10, random_state=0).T:
        with pytest.warns(ConvergenceWarning, match="told apart|edge|boundary"):
            model = ARFIMARegressor(1).fit(x)
        assert np.isfinite(model.log_likelihood_)
        assert len(model.summary().rows) == 3
    with warnings.catch_warnings(action="error"):
        ARFIMARegressor(1).fit(ARFIMAProcess([-0.4], 0.2).simulate(300, random_state=0))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_least_squares_says_when_a_last_spike_makes_it_explosive(order):
    x = np.array([0, 0, 1, 0, 0, 0, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 3, 40.0])
    with pytest.warns(ConvergenceWarning, match="explosive.*burg"):
        ARRegressor(order, method="ols").fit(x)


def test_least_squares_is_silent_on_real_growth_and_on_walks():
    t = np.arange(24)
    honest = [2.0**t, 1.5**t + 3, R_SERIES["airmiles"], np.exp(R_SERIES["airmiles"])]
    for seed in range(30):
        honest += [walk(24, seed), 1.3**t * np.exp(0.05 * noise(24, seed))]
        honest.append(lfilter([1], [1, -1.2], 1 + noise(24, seed)))
    with warnings.catch_warnings(action="error"):
        for x in honest:
            ARRegressor(1, method="ols").fit(x)


def test_a_penalised_likelihood_claims_no_standard_errors():
    assert np.isnan(ARRegressor(2, method="mle", alpha=200).fit(AR2).coef_se_).all()
