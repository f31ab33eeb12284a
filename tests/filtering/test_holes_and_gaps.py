"""The shortcuts across holes, against a Kalman filter that takes every step."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skar.filtering.autoregression import plug_in_variances
from skar.filtering.kalman import _KalmanFilter, kalman_filter
from skar.filtering.model import ARIMAModel
from skar.process.levinson import pacf_to_ar
from tests.series import noise, with_holes

terms = st.lists(st.floats(-0.8, 0.8), max_size=4).map(lambda k: pacf_to_ar(np.array(k)))


def step_by_step(model, values):
    plain = _KalmanFilter(model, values)
    for t in range(plain._start(0), len(values)):
        plain._step(t)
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
