"""The estimates of a VAR, against statsmodels and against plain regressions."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.tsa.vector_ar.tests as statsmodels_tests
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tsa.api import VAR

from skar import ARRegressor, VARProcess, VARRegressor, datasets
from skar.var.design import Design
from tests.brute_force import lag_matrix
from tests.series import noise

MACRO = datasets.load_us_macro()
LEVELS = np.log(MACRO.data[:, :3])
GROWTH = np.diff(LEVELS, axis=0)
REGRESSORS = noise(2 * 214).reshape(-1, 2) + 3
LEADING = VARProcess([[[0.6, 0.0], [0.8, 0.3]], [[-0.2, 0.0], [0.0, 0.1]]], intercept=[1, 2])
CLOSE = {"rtol": 1e-8, "atol": 1e-12}


def lutkepohl():
    """West German investment, income and consumption: the growth from 1960 to 1978."""
    path = Path(statsmodels_tests.__file__).parent / "results" / "e1.dat"
    lines = path.read_text(encoding="latin-1").splitlines()
    rows = [line.split() for line in lines if line.strip()[:1].isdigit()]
    return np.diff(np.log(np.array(rows, float)), axis=0)[:75]


CASES = {"growth": GROWTH, "levels": LEVELS, "rates": MACRO.data[:, 4:], "lutkepohl": lutkepohl()}


@pytest.mark.parametrize("trend", ["c", "n"])
@pytest.mark.parametrize("n_regressors", [0, 2])
@pytest.mark.parametrize("name", CASES)
def test_everything_equals_statsmodels(name, n_regressors, trend):
    Y = CASES[name]
    x, future = np.split(REGRESSORS[: len(Y) + 8, :n_regressors], [len(Y)])
    theirs = VAR(Y, exog=x if n_regressors else None).fit(3, trend=trend)
    model = VARRegressor(3, fit_intercept=trend == "c").fit(np.hstack([Y, x]), Y)
    assert_allclose(model.coef_, theirs.coefs, rtol=1e-8, atol=1e-9)
    exogenous = np.column_stack([model.intercept_, model.exog_coef_])[:, int(trend == "n") :]
    assert_allclose(exogenous, theirs.coefs_exog, rtol=1e-8, atol=1e-9)
    assert_allclose(model.sigma_, theirs.sigma_u, **CLOSE)
    assert_allclose(model.resid_[3:], theirs.resid, atol=1e-9)
    assert np.isnan(model.resid_[:3]).all()
    assert_allclose([row[2] for row in model.summary().rows], theirs.stderr.T.ravel(), 1e-7)

    future = future if n_regressors else None
    forecast = model.forecast(8, X=future, level=0.9)
    expected = theirs.forecast_interval(Y, 8, alpha=0.1, exog_future=future)
    assert_allclose([forecast.mean, forecast.lower, forecast.upper], expected, rtol=1e-8, atol=1e-9)

    process = model.process_
    assert process.is_stationary == theirs.is_stable()
    assert_allclose(process.impulse_response(11), theirs.irf(10).irfs, rtol=1e-8, atol=1e-9)
    assert_allclose(process.impulse_response(11, True), theirs.irf(10).orth_irfs, 1e-8, 1e-9)
    shares = theirs.fevd(10).decomp.swapaxes(0, 1)
    assert_allclose(process.variance_decomposition(10), shares, atol=1e-8)
    for cause in (1, [*range(1, Y.shape[1])]):
        test = theirs.test_causality(0, cause)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The series may not be stationary")
            found = model.granger(cause, 0)
        assert found.statistic == pytest.approx(test.test_statistic, rel=1e-8)
        assert found.pvalue == pytest.approx(test.pvalue, abs=1e-8)
        assert found.df == test.df


@pytest.mark.parametrize("criterion", ["aic", "bic", "hqic", "fpe"])
@pytest.mark.parametrize("name", CASES)
def test_criteria_equal_statsmodels(name, criterion):
    theirs = VAR(CASES[name]).select_order(6)
    model = VARRegressor(criterion, max_order=6).fit(CASES[name])
    assert_allclose(model.criterion_, theirs.ics[criterion], 1e-8)
    assert model.order_ == theirs.selected_orders[criterion]
    assert_allclose(model.coef_, VARRegressor(model.order_).fit(CASES[name]).coef_)


def test_the_example_of_lutkepohl_as_the_book_prints_it():
    model = VARRegressor(2).fit(CASES["lutkepohl"])
    first_lag = [[-0.320, 0.146, 0.961], [0.044, -0.153, 0.289], [-0.002, 0.225, -0.264]]
    assert_allclose(model.coef_[0], first_lag, atol=5e-4)
    assert_allclose(model.forecast(1).mean[0], [-0.011, 0.020, 0.022], atol=5e-4)


def test_aicc_of_one_series_is_that_of_an_ar_model():
    y = GROWTH[:40, 0]
    ours = VARRegressor("aicc", max_order=5).fit(y).criterion_ * 35
    theirs = ARRegressor("aicc", method="ols", max_order=5).fit(y).criterion_
    assert_allclose(np.diff(ours), np.diff(theirs))


@pytest.mark.parametrize("order", [0, 1, 4])
def test_the_products_give_the_factor_that_the_rows_do(order):
    Y = GROWTH.copy()
    Y[[0, 30, 31, 90, 200], [0, 1, 2, 0, 1]] = np.nan
    design = Design.of(Y, REGRESSORS[:202], 0, True, list("abc"))
    rows = design.rows(order)
    slow = design.r_factor_by_qr(rows, order)
    assert_allclose(design.gram(rows, order), slow.T @ slow, atol=1e-9)


def test_few_holes_leave_their_rows_out():
    Y = GROWTH.copy()
    Y[[30, 90, 91], [0, 1, 2]] = np.nan
    table = np.column_stack([np.ones(200), Y[1:-1], Y[:-2], Y[2:]])
    table = table[~np.isnan(table).any(axis=1)]
    weights = np.linalg.lstsq(table[:, :7], table[:, 7:], rcond=None)[0]
    assert_allclose(np.hstack(VARRegressor(2).fit(Y).coef_), weights[1:].T, 1e-8)


def test_many_holes_are_filled_by_predictions():
    Y = LEADING.simulate(6000, random_state=0)
    Y[np.random.default_rng(0).random(Y.shape) < 0.1] = np.nan
    model = VARRegressor(8).fit(Y)
    assert_allclose(model.coef_[:2], LEADING.coef, atol=0.06)
    assert_allclose(model.coef_[2:], 0, atol=0.06)


def test_alpha_is_the_stated_penalty():
    order, alpha = 3, 20.0
    model = VARRegressor(order, alpha=alpha).fit(GROWTH)
    lagged = np.stack([lag_matrix(y, order) for y in GROWTH.T], axis=-1).reshape(-1, 3 * order)
    table = np.column_stack([np.ones(len(lagged)), lagged])
    noises = np.array([ARRegressor(order, method="ols").fit(y).sigma2_ for y in GROWTH.T])
    for i in range(3):
        sizes = np.outer(np.arange(1, order + 1) ** 2, noises * (np.arange(3) != i))
        system = table.T @ table + alpha * np.diag(np.append(0, sizes))
        weights = np.linalg.solve(system, table.T @ GROWTH[order:, i])
        assert_allclose(model.coef_[:, i].ravel(), weights[1:], 1e-7)
        df = len(table) - np.trace(np.linalg.solve(system, table.T @ table))
        squares = np.nansum(model.resid_[:, i] ** 2)
        assert model.sigma_[i, i] == pytest.approx(squares / df)


def test_the_limit_of_alpha_is_separate_ar_models():
    forecast = VARRegressor(4, alpha=1e15).fit(GROWTH).forecast(6)
    separate = [ARRegressor(4, method="ols").fit(y).forecast(6).mean for y in GROWTH.T]
    assert_allclose(forecast.mean.T, separate, 1e-8)


def test_auto_shrinks_unrelated_series_and_not_a_leading_one():
    unrelated = VARProcess([0.6 * np.eye(6)]).simulate(300, random_state=0)
    assert VARRegressor(4, alpha="auto").fit(unrelated).alpha_ >= 1000
    model = VARRegressor(4, alpha="auto").fit(LEADING.simulate(300, random_state=0))
    assert model.coef_[0, 1, 0] > 0.6


def test_shrinkage_fits_more_coefficients_than_rows():
    Y = noise(40 * 30).reshape(40, 30)
    with pytest.raises(ValueError, match=r"38 rows have all their lags.*needs 62.*alpha='auto'"):
        VARRegressor(2).fit(Y)
    assert np.isfinite(VARRegressor(2, alpha="auto").fit(Y).forecast(3).upper).all()


@pytest.mark.parametrize("alpha", [0, 10])
def test_faults_are_named(alpha):
    frame = pd.DataFrame(GROWTH, columns=list("abc"))
    model = VARRegressor(2, alpha=alpha)
    with pytest.raises(ValueError, match="Series 'total' is collinear"):
        model.fit(frame.assign(total=frame.sum(axis=1)))
    with pytest.raises(ValueError, match="Series 'b' is constant"):
        model.fit(frame.assign(b=0.1))
    with pytest.raises(ValueError, match="Series 'b' has no observed value"):
        model.fit(frame.assign(b=np.nan))
    with pytest.warns(ConvergenceWarning, match=r"explosive.*1\.1 times a step"):
        model.fit(frame[:80].assign(b=1.1 ** np.arange(80) + noise(80)))
    with pytest.raises(ValueError, match="above the limit of 2,000"):
        model.set_params(order=700).fit(frame)


def test_a_singular_noise_is_named():
    frame = pd.DataFrame(GROWTH, columns=list("abc"))
    with pytest.warns(ConvergenceWarning, match="Series 'late' follows exactly"):
        VARRegressor().fit(frame.assign(late=frame["a"].shift()))
    with pytest.warns(ConvergenceWarning, match="too few to estimate the noise|explosive"):
        VARRegressor().fit(frame[:7])


def test_filled_lags_do_not_inflate_the_noise():
    Y = VARProcess([[[0.9, 0], [0.5, 0.7]]]).simulate(3000, random_state=0)
    Y[np.random.default_rng(0).random(Y.shape) < 0.3] = np.nan
    assert_allclose(VARRegressor(2).fit(Y).sigma_, np.eye(2), atol=0.15)


def test_a_series_that_is_observed_less_often_is_named():
    Y = GROWTH.copy()
    Y[::2, 1] = np.nan
    with pytest.raises(ValueError, match=r"Series 1 is missing 1 step before.*less often"):
        VARRegressor().fit(Y)


def unlinked(n, coef, seed):
    """Two AR(1) series whose noise has a correlation of 0.8, and whose pasts say nothing else."""
    process = VARProcess([coef * np.eye(2)], sigma=[[1, 0.8], [0.8, 1]])
    return process.simulate(n, random_state=seed)


def test_granger_keeps_its_level_with_holes():
    pvalues = []
    for seed in range(120):
        Y = unlinked(400, 0.6, seed)
        Y[np.random.default_rng(seed).random(Y.shape) < 0.25] = np.nan
        model = VARRegressor(2).fit(Y)
        pvalues.append(model.granger(0, 1).pvalue)
    assert 0.01 < np.mean(np.array(pvalues) < 0.05) < 0.11
    assert "Missing lags were imputed" in str(model.summary())


def test_granger_says_when_it_has_to_impute_lags():
    Y = unlinked(400, 0.6, 0)
    Y[np.random.default_rng(0).random(Y.shape) < 0.3] = np.nan
    with pytest.warns(UserWarning, match="Too few rows have all their lags"):
        VARRegressor(6).fit(Y).granger(0, 1)


@pytest.mark.parametrize("n", [60, 500])
def test_granger_warns_of_random_walks(n):
    for seed in range(20):
        walks = np.random.default_rng(seed).normal(size=(n, 2)).cumsum(axis=0)
        with warnings.catch_warnings(action="ignore"):  # a walk may look explosive
            model = VARRegressor(2).fit(walks)
        with pytest.warns(UserWarning, match="may not be stationary.*diff=1"):
            model.granger(0, 1)
        VARRegressor(1, diff=1).fit(walks).granger(0, 1)
