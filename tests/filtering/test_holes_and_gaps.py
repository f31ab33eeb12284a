"""The shortcuts across holes, against a Kalman filter that takes every step."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skar.filtering.autoregression import plug_in_variances
from skar.filtering.kalman import _KalmanFilter, kalman_filter, kalman_forecasts
from skar.filtering.model import ARIMAModel
from skar.process.levinson import pacf_to_ar
from tests.series import noise, with_holes

terms = st.lists(st.floats(-0.8, 0.8), max_size=4).map(lambda k: pacf_to_ar(np.array(k)))


def step_by_step(model, values):
    plain = _KalmanFilter(model, values)
    plain.start(0)
    while plain.row < len(values):
        plain._step()
    return plain.out


@given(
    terms,
    st.integers(0, 1),
    st.lists(st.integers(1, 199), max_size=50),
    st.integers(0, 80),
    st.integers(0, 30),
)
def test_variances_after_many_holes(coef, diff, holes, gap, first):
    model = ARIMAModel(np.append(coef, 0.01), 1.0, 0.0, 0.0, 1.0, diff=diff)
    values = with_holes(noise(200), [*holes, *range(100, 100 + gap)])
    found = plug_in_variances(model, values, first)
    assert_allclose(found[first:], step_by_step(model, values).variance[first:], rtol=1e-7)


@given(terms, terms, st.integers(0, 1), st.integers(50, 130), st.sampled_from([10, 100, 160]))
def test_a_jump_across_a_long_gap(coef, ma_coef, diff, gap, first):
    model = ARIMAModel(coef, 1.0, 0.0, 0.0, 1.0, diff=diff, ma_coef=-ma_coef, exact=True)
    values = with_holes(noise(170), slice(20, 20 + gap))
    found, expected = kalman_filter(model, values, first), step_by_step(model, values)
    assert_allclose(found.mean[first:], expected.mean[first:], atol=1e-7)
    assert_allclose(found.variance[first:], expected.variance[first:], rtol=1e-7)


@given(
    terms,
    terms,
    st.integers(0, 2),
    st.sampled_from([1, 4, 7]),
    st.lists(st.integers(1, 399), max_size=120),
    st.integers(0, 70),
    st.booleans(),
)
def test_stretches_equal_single_steps(coef, ma_coef, diff, period, holes, gap, has_closed_day):
    seasonal = {"seasonal_diff": 1, "seasonal_ma_coef": np.array([-0.9])} if period > 1 else {}
    diff = min(diff, 2 - len(seasonal) // 2)
    model = ARIMAModel(
        coef, 1.0, 0.0, 0.0, 1.0, diff=diff, ma_coef=-ma_coef, exact=True, period=period, **seasonal
    )
    closed = range(3, 300, 7) if has_closed_day else []  # which leaves the start diffuse
    values = with_holes(noise(400), [*holes, *closed, *range(150, 150 + gap)])
    values[:2] = 0
    values[: model.diff_lags] *= 0
    found, expected = kalman_filter(model, values), step_by_step(model, values)
    scale = np.sqrt(expected.variance)
    assert_allclose(found.mean / scale, expected.mean / scale, atol=1e-6)
    assert_allclose(found.variance, expected.variance, rtol=1e-6)
    origins = np.arange(model.n_lags + 1, 400)
    (from_states,) = kalman_forecasts(model, values, origins, np.arange(1))
    assert_allclose(from_states / scale[origins], (expected.mean / scale)[origins], atol=1e-6)
