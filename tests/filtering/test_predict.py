from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skar.filtering.model import ARIMAModel
from skar.filtering.predict import forecast_series, predict_rows
from skar.process.levinson import pacf_to_ar
from tests import brute_force
from tests.filtering.ahead import predict_ahead
from tests.series import noise, walk, with_holes

terms = st.lists(st.floats(-0.8, 0.8), max_size=3).map(lambda k: pacf_to_ar(np.array(k)))
holes = st.lists(st.integers(0, 39), max_size=20)


@given(terms, terms, holes, st.integers(0, 39), st.integers(1, 4))
def test_the_exact_filter_is_the_gaussian_conditional(ar, ma, rows, first, horizon):
    x, acov = with_holes(2 + noise(40), rows), brute_force.arma_acovf(ar, -ma, 39, 1.5)
    model = ARIMAModel(ar, 1.5, 2.0, 2.0, acov[0], ma_coef=-ma, exact=True)
    expected = brute_force.conditional(x, 2.0, acov)[:, first:]
    assert_allclose(predict_rows(model, x, first, with_variance=True), expected, atol=1e-8)
    ahead = brute_force.conditional(x, 2.0, acov, horizon)[:, first:]
    assert_allclose(predict_ahead(model, x, first, horizon), ahead, atol=1e-8)


@given(terms, holes, st.integers(0, 15))
def test_forecasts_stand_in_for_holes(ar, rows, long_hole):
    x = np.append(noise(3), with_holes(noise(40, 1), [*rows, *range(10, 10 + long_hole)]))
    model = ARIMAModel(ar, 1.0, 0.0, 0.0, 1.0, constant=0.3)
    expected = brute_force.recursion(ar, 0.3, x[:3], x[3:])
    assert_allclose(predict_rows(model, x, 3).mean, expected, atol=1e-10)


@given(terms, holes)
def test_variances_of_the_plug_in_rule_are_its_true_errors(ar, rows):
    # Errors are linear in the shocks, so a unit shock at each row gives their variance.
    model, variance = ARIMAModel(ar, 1.0, 0.0, 0.0, 1.0), np.zeros(40)
    for shock in range(40):
        path = np.append(np.zeros(shock), model.impulse_response(40 - shock))
        variance += (
            path - predict_rows(model, np.append([0] * 3, with_holes(path, rows)), 3).mean
        ) ** 2
    x = np.append(np.zeros(3), with_holes(noise(40), rows))
    assert_allclose(predict_rows(model, x, 3, with_variance=True).variance, variance, rtol=1e-9)


@given(terms, terms, holes, st.integers(0, 2), st.booleans(), st.sampled_from([0.0, 0.3]))
def test_predicting_ahead_is_hiding_the_last_rows(ar, ma, rows, diff, exact, d):
    exact = exact or bool(len(ma)) or bool(d)
    model = ARIMAModel(ar, 1.0, 0.1, 0.5, 1.0, diff=diff, ma_coef=-ma, d=d, exact=exact)
    x = with_holes(walk(40), rows)
    hidden = [with_holes(x[: t + 1], slice(max(t - 2, 0), None)) for t in range(40)]
    expected = [np.array(predict_rows(model, each, with_variance=True))[:, -1] for each in hidden]
    assert_allclose(predict_ahead(model, x, 0, 3), np.transpose(expected), atol=1e-7)


@given(terms, terms, holes, st.integers(0, 2), st.booleans(), st.integers(1, 40), st.booleans())
def test_many_origins_get_what_each_gets_alone(ar, ma, rows, diff, exact, stride, is_seasonal):
    model = ARIMAModel(
        ar, 1.5, 0.1, 0.5, 1.0, constant=0.2, diff=diff, ma_coef=-ma, exact=exact or bool(len(ma))
    )
    if is_seasonal:
        model = replace(model, period=4, seasonal_diff=1)
    x = with_holes(walk(300), [*rows, *(150 + row for row in rows[:2])])
    origins, leads = np.arange(0, 301, stride)[-60:], np.array([0, 2, 7])
    found = forecast_series(model, x, origins, leads)
    alone = [forecast_series(model, x, origins[[i]], leads) for i in range(len(origins))]
    assert_allclose(found.mean, np.hstack([each.mean for each in alone]), rtol=1e-7, atol=1e-6)
    assert_allclose(found.variance(), np.hstack([each.variance() for each in alone]), rtol=1e-7)


def test_the_first_rows_get_the_best_prediction_from_what_there_is():
    ar, x = np.array([0.5, -0.3, 0.2]), noise(6)
    acov = brute_force.arma_acovf(ar, [], 5)
    found = predict_rows(ARIMAModel(ar, 1.0, 0.0, 0.0, acov[0]), x, with_variance=True)
    assert_allclose(found, brute_force.conditional(x, 0.0, acov), atol=1e-12)


def test_an_explosive_model_starts_from_the_last_value():
    model = ARIMAModel(np.array([2.0, 1.0, 0.0]), 1.0, 0.0, 7.0, 9.0)
    mean, variance = predict_rows(model, np.array([1.0, 2, 5, 12]), with_variance=True)
    assert_allclose(mean, [7, 1, 2, 12])
    assert_allclose(variance, [9, 9, 9, 1])
