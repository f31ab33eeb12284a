"""ARFIMA forecasts against the conditional distribution that dense matrices give."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from skar import ARFIMAProcess, ARFIMARegressor
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import forecast_series, predict_rows
from skar.process.fractional import fractional_acovf
from tests import brute_force
from tests.series import noise, with_holes

MODELS = [([], 0.45, []), ([0.9], -0.45, [0.3]), ([0.5, -0.3], 0.2, [-0.99]), ([0.95], 0.499, [])]
HOLES = [2, 7, 8, *range(40, 110), 138, 139]


def model_of(ar, d, ma, diff=0):
    variance = brute_force.arfima_acovf(ar, d, ma, 0, 1.5)[0]
    return ARIMAModel(
        np.array(ar), 1.5, 0.0, 0.0, variance, diff=diff, ma_coef=np.array(ma), d=d, exact=True
    )


def covariance_of(model, n):
    """That of n levels, of which the first ``diff`` are zero."""
    acov = brute_force.arfima_acovf(model.coef, model.d, model.ma_coef, n - 1 - model.diff, 1.5)
    covariance = np.pad(toeplitz(acov), (model.diff, 0))
    for _ in range(model.diff):
        covariance = covariance.cumsum(axis=0).cumsum(axis=1)
    return covariance


def conditional(covariance, past, rows, diff=0):
    """The mean and the covariance of ``rows``."""
    known = np.flatnonzero(~np.isnan(past))[diff:]
    cross = covariance[np.ix_(known, rows)]
    weights = np.linalg.solve(covariance[np.ix_(known, known)], cross)
    return past[known] @ weights, covariance[np.ix_(rows, rows)] - cross.T @ weights


@pytest.mark.parametrize("holes", [[], [0, *HOLES]])
@pytest.mark.parametrize(("ar", "d", "ma"), MODELS)
def test_one_step_predictions(ar, d, ma, holes):
    model = model_of(ar, d, ma)
    x = with_holes(noise(140), holes)
    expected = brute_force.conditional(x, 0.0, covariance_of(model, 140)[0])
    assert_allclose(predict_rows(model, x, with_variance=True), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("origins", [[140], [2, 3, 9, 45, 111, 112, 139], range(60, 141, 4)])
@pytest.mark.parametrize(("kind", "diff"), [(0, 0), (3, 0), (0, 1), (2, 1), (1, 2)])
def test_forecasts_from_any_origins(kind, diff, origins):
    model = model_of(*MODELS[kind], diff)
    x = with_holes(np.append(np.zeros(diff), noise(140 - diff)), HOLES)
    leads = np.array([0, 1, 5, 70])
    covariance = covariance_of(model, 211)
    found = forecast_series(model, x, np.array(origins), leads)
    for i, origin in enumerate(origins):
        mean, errors = conditional(covariance, x[:origin], origin + leads, diff)
        se = np.sqrt(np.diagonal(errors))
        assert_allclose(found.mean[:, i] / se, mean / se, atol=1e-6)
        assert_allclose(found.variance()[:, i], se**2, rtol=1e-6)


@pytest.mark.parametrize("n", [1, 6, 140])
@pytest.mark.parametrize(("kind", "diff"), [(0, 0), (3, 0), (1, 1)])
def test_the_terms_give_the_covariances_between_steps(kind, diff, n):
    model = model_of(*MODELS[kind], diff)
    x = with_holes(noise(140), HOLES)[:n]
    leads = np.arange(30)
    _, expected = conditional(covariance_of(model, n + 30), x, n + leads, diff)
    innovations, past = forecast_series(model, x, np.array([n]), leads).terms()
    root = np.hstack([np.tril(toeplitz(innovations.response[:, 0])), past.loadings[:, 0]])
    assert_allclose(root @ root.T, expected, rtol=1e-7)


def test_a_long_past_and_a_far_future():
    x = noise(1100)
    leads = np.arange(9000)
    found = forecast_series(model_of([], 0.4, []), x, np.array([1100]), leads)
    acov = 1.5 * fractional_acovf(0.4, 10_100)
    some = np.array([0, 4095, 4096, 8999])
    cross = acov[1100 + some - np.arange(1100)[:, None]]
    weights = np.linalg.solve(toeplitz(acov[:1100]), cross)
    variance = acov[0] - (weights * cross).sum(axis=0)
    assert_allclose(found.mean[some, 0], x @ weights, atol=1e-9)
    assert_allclose(found.variance()[some, 0], variance, rtol=1e-9)
    assert_allclose(sum(term.variance() for term in found.terms())[some, 0], variance, rtol=1e-9)


def test_thousands_of_holes_are_no_limit():
    x = with_holes(noise(3000), slice(1, -2))
    mean, variance = predict_rows(model_of([], 0.3, []), x, with_variance=True)
    acov = 1.5 * fractional_acovf(0.3, 2999)
    weights = np.linalg.solve(toeplitz(acov[[0, 2998]]), acov[[2999, 1]])
    assert mean[-1] == pytest.approx(weights @ x[[0, 2998]], rel=1e-9)
    assert variance[-1] == pytest.approx(acov[0] - weights @ acov[[2999, 1]], rel=1e-9)


def test_totals_are_exact_and_a_stored_forecast_is_small():
    x = ARFIMAProcess(d=0.4).simulate(40, random_state=0)
    model = ARFIMARegressor(d=0.4).fit(x)
    _, errors = conditional(toeplitz(model.process_.acovf(339)), x, np.arange(40, 340))
    stored = pickle.dumps(model.forecast(300))
    totals = np.diagonal(errors.cumsum(axis=0).cumsum(axis=1))
    assert_allclose(pickle.loads(stored).cumsum().se ** 2, totals, rtol=1e-8)
    assert len(stored) < errors.nbytes / 15
