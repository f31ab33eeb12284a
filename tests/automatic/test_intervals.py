"""The intervals of the models' average, before any past errors, against their formulas."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skar import AutoForecaster
from skar.datasets import load_airline
from tests.series import noise

STEPS = np.arange(1, 9)
TRENDING = 50 + (0.3 + noise(40, 2)).cumsum()


def models_alone(model):
    return AutoForecaster()._adopt(replace(model._fitted, uses_past_errors=False))


def only(model, i):
    """The average that has member i alone."""
    ensemble = model._fitted.estimates
    alone = replace(ensemble, members=ensemble.members[i : i + 1], weights=np.ones(1))
    return AutoForecaster()._adopt(replace(model._fitted, estimates=alone, uses_past_errors=False))


@pytest.mark.parametrize("series", [TRENDING, load_airline().data], ids=["trend", "season"])
def test_the_variance_is_that_of_the_members_plus_their_disagreement(series):
    model = models_alone(AutoForecaster().fit(series))
    members = [only(model, i).forecast(8) for i in range(len(model.weights_))]
    means = np.array([each.mean for each in members])
    within = model.weights_ @ np.array([each.se**2 for each in members])
    between = model.weights_ @ (means - model.weights_ @ means) ** 2
    assert between[-1] > 0.01 * within[-1]
    assert_allclose(model.forecast(8).se ** 2, within + between)


@pytest.mark.parametrize("has_drift", [False, True])
def test_a_walk_has_the_textbook_interval(has_drift):
    y = np.array([-3.0, 1, 2, 7, 8])
    model = AutoForecaster(1).fit(y)
    names = [member.name for member in model._fitted.estimates.members]
    walk = only(model, names.index("random walk" + " with drift" * has_drift))
    changes = np.diff(y)
    n = len(changes)
    errors = changes - has_drift * changes.mean()
    # Later errors count for more, and a fitted drift costs a degree of freedom.
    sigma2 = np.average(errors**2, weights=np.arange(1, n + 1) ** 2) * n / (n - has_drift)
    se = np.sqrt(sigma2 * (STEPS + has_drift * STEPS**2 / n))
    mean = y[-1] + has_drift * changes.mean() * STEPS
    expected = stats.t(max(5 / 9 * (n - has_drift), 2), mean, se).interval(0.9)
    forecast = walk.forecast(8, level=0.9)
    assert_allclose([forecast.se, forecast.lower, forecast.upper], [se, *expected])


def test_the_error_of_the_coefficients_and_the_season_widens_a_member():
    y = np.resize([3.0, -1, 0, 5, -4, -3], 60) + noise(60, 1)
    model = only(AutoForecaster(6).fit(y), 0)
    (member,) = model._fitted.estimates.members
    (own,) = model.estimators_
    (season,) = member.seasons
    assert (own.diff_, own.seasonal_diff_) == (0, 0)
    # Far ahead, the forecast is the estimated mean, whose error then counts in full.
    n_coef = member.n_params - 1
    far = own.process_.acovf(0)[0] * (1 + n_coef / 60)
    far += own.sigma2_ * (season.n_params / 60 + member.constant_variance)
    far *= member.recency * 60 / (60 - member.n_params - season.n_params)
    assert model.forecast(200).se[-1] ** 2 == pytest.approx(far)


def test_the_error_of_a_regressor_s_coefficient_grows_with_its_distance():
    x = noise(80, 4)
    model = models_alone(AutoForecaster(1).fit(x[:, None], 2 * x + noise(80, 5)))
    _, _, se, _, _ = model.summary().rows[-1]
    low, middle, high = (model.forecast(1, X=[[each]]).se[0] ** 2 for each in (-10, 0, 10))
    assert low - 2 * middle + high == pytest.approx(2 * (10 * se) ** 2)


def test_a_positive_series_has_bounds_that_are_symmetric_in_its_square_root():
    leaning = models_alone(AutoForecaster(1).fit(TRENDING)).forecast(8)
    plain = models_alone(AutoForecaster(1, box_cox=None).fit(TRENDING)).forecast(8)
    assert_allclose(np.sqrt(leaning.lower) + np.sqrt(leaning.upper), 2 * np.sqrt(leaning.mean))
    assert_allclose(leaning.upper - leaning.lower, plain.upper - plain.lower)
    assert_allclose(plain.upper + plain.lower, 2 * plain.mean)
