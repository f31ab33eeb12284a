import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from skar import ARMAProcess, ARMARegressor, ARProcess, AutoForecaster
from skar.automatic import members
from skar.automatic.member_forecasts import _first_remembered
from skar.automatic.members import Sample, fit_autoregression_average, fit_forms
from skar.datasets import load_airline
from skar.filtering.predict import predict_rows
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import arma_acovf

LOGS = np.log(load_airline().data)
FORMS = [each for each in vars(members).values() if isinstance(each, members.Form)]
STATIONARY = ARProcess([1.2, -0.5]).simulate(80, random_state=0) + 9


def test_recency_weighs_the_innovations_of_the_kalman_filter():
    for member in fit_forms([(form, Sample(LOGS, 12)) for form in FORMS]):
        mean, variance = predict_rows(member.model, LOGS, with_variance=True)
        squares = ((LOGS - mean) ** 2 / variance)[member.model.diff_lags :]
        weighted = np.average(squares, weights=np.arange(1, len(squares) + 1) ** 2)
        assert member.recency == pytest.approx(weighted / squares.mean()), member.name


def test_the_airline_member_has_the_published_estimates():
    (member,) = fit_forms([(members.AIRLINE, Sample(LOGS, 12))])
    assert_allclose(
        [*member.model.ma_coef, *member.model.seasonal_ma_coef], [-0.402, -0.557], atol=0.01
    )


@pytest.mark.parametrize("holes", [[], [3, 30, 31]])
def test_the_drift_and_its_error_are_those_of_a_full_fit(holes):
    y = (ARMAProcess([], [-0.4]).simulate(150, random_state=1) + 0.2).cumsum()
    y[holes] = np.nan
    (member,) = fit_forms([(members.DRIFT, Sample(y))])
    name, drift, se, *_ = ARMARegressor(0, 1, diff=1).fit(y).summary().rows[-1]
    assert name == "drift"
    own_se = np.sqrt(member.constant_variance * member.model.sigma2)
    assert_allclose([member.model.centre, own_se], [drift, se], rtol=0.02)


def test_the_error_of_an_autoregression_s_mean_is_that_of_least_squares():
    member = fit_autoregression_average(STATIONARY)
    covariance = toeplitz(arma_acovf(ar_to_pacf(member.model.coef), np.empty(0), 79))
    assert member.constant_variance == pytest.approx(1 / np.linalg.inv(covariance).sum())
    assert_allclose(member.model.coef[:2], [1.2, -0.5], atol=0.2)


def test_what_a_long_history_forgets_makes_no_difference():
    y = (ARMAProcess([], [-0.9]).simulate(3000, random_state=2)).cumsum()
    y[::97] = np.nan
    (member,) = fit_forms([(members.SMOOTHING, Sample(y))])
    start, future = _first_remembered(member.model, y, len(y)), np.full(2, np.nan)
    assert start > 1000
    whole, recent = (
        predict_rows(member.model, np.append(each, future), len(each), with_variance=True)
        for each in (y, y[start:])
    )
    assert_allclose(whole, recent)


def test_decisive_evidence_outweighs_the_equal_weights():
    cycle = ARProcess([1.6, -0.9]).simulate(499, random_state=3)
    model = AutoForecaster(1).fit(cycle)
    assert model.weights_[0] > 0.9
    assert_allclose(model.estimators_[0].coef_[:2], [1.6, -0.9], atol=0.06)
