import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.signal import argrelmax
from statsmodels.tsa.arima_process import ArmaProcess

from skar import ARMAProcess, ARProcess
from tests import brute_force

COEFS = [[0.5], [-0.8], [1.0, -0.5], [1.0, -0.25], [0.3, 0.2, -0.4, 0.1, 0.25]]


def test_ar1_closed_forms():
    process, k = ARProcess([0.5], intercept=5, sigma2=2), np.arange(6)
    assert (process.mean, process.variance) == pytest.approx((10, 8 / 3))
    assert_allclose(process.roots, [2])
    assert_allclose(process.acovf(5), 8 / 3 * 0.5**k)
    assert_allclose(process.pacf(3), [1, 0.5, 0, 0])
    assert_allclose(process.tamsd(5), 16 / 3 * (1 - 0.5**k))
    assert_allclose(process.impulse_response(6), 0.5**k)
    assert_allclose(process.ar_weights(3), [0.5, 0, 0])
    assert_allclose(process.forecast(3, history=[74, 14]), [12, 11, 10.5])
    assert process.is_invertible


def test_ar2_closed_forms():
    a, b = 1.0, -0.5
    process = ARProcess([a, b])
    assert process.variance == pytest.approx((1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2)))
    assert_allclose(process.acf(2), [1, a / (1 - b), a**2 / (1 - b) + b])
    assert_allclose(sorted(process.roots, key=np.imag), [1 - 1j, 1 + 1j])


def test_forecast_errors_and_spectrum_of_ar1():
    process = ARProcess([0.5])
    assert_allclose(np.sqrt(process.forecast_variance(3)), [1, 1.118, 1.146], atol=5e-4)
    assert process.spectrum(0, fs=100) == pytest.approx(0.04)
    assert quad(lambda f: process.spectrum(f, fs=100), -50, 50)[0] == pytest.approx(4 / 3)


@pytest.mark.parametrize("coef", COEFS)
def test_agrees_with_statsmodels(coef):
    ours, peer = ARProcess(coef), ArmaProcess.from_coeffs(coef)
    assert_allclose(ours.acovf(30), peer.acovf(31), atol=1e-12)
    assert_allclose(ours.pacf(10), peer.pacf(11), atol=1e-12)
    assert_allclose(ours.impulse_response(30), peer.arma2ma(30), atol=1e-12)
    assert_allclose(np.abs(ours.roots), np.sort(np.abs(peer.arroots)), rtol=1e-7)
    assert ours.forecast_variance(500)[-1] == pytest.approx(ours.variance)


def test_stationarity_needs_roots_outside_the_circle():
    growing, damped = ARProcess([1, 0.25]), ARProcess([1, -0.25])
    assert not growing.is_stationary
    assert abs(growing.roots[0]) == pytest.approx(0.828, abs=5e-4)
    assert damped.is_stationary
    assert_allclose(damped.roots, [2, 2], atol=1e-7)


def test_ar2_peak_and_complex_roots_without_one():
    assert_allclose(ARProcess([1, -0.5]).spectral_peaks(), [0.11503], atol=5e-6)
    assert_allclose(ARProcess([1, -0.5]).spectral_peaks(fs=100), [11.503], atol=5e-4)
    flat = ARProcess([1, -0.3])
    assert flat.roots.imag.all()
    assert len(flat.spectral_peaks()) == len(ARProcess([]).spectral_peaks()) == 0


@pytest.mark.parametrize("seed", range(5))
def test_peaks_are_the_maxima_on_a_fine_grid(seed):
    process = ARProcess.from_pacf(np.random.default_rng(seed).uniform(-0.6, 0.6, 12))
    freqs = np.linspace(0, 0.5, 50_001)
    assert_allclose(process.spectral_peaks(), freqs[argrelmax(process.spectrum(freqs))], atol=1e-5)


def test_modes_add_up_to_the_impulse_response():
    process, lags = ARProcess(COEFS[-1]), np.arange(20)
    parts = [(1 + (m.pole.imag > 0)) * (m.weight * m.pole**lags).real for m in process.modes]
    assert_allclose(sum(parts), process.impulse_response(20), atol=1e-12)


def test_decay_times_and_periods():
    assert ARProcess([0.5]).modes[0][:3] == pytest.approx((1 / np.log(2), np.inf, 1))
    assert ARProcess([-0.5]).modes[0].period == pytest.approx(2)
    assert ARProcess([1]).modes[0].decay_time == np.inf
    assert ARProcess([1, -0.5]).modes[0][:2] == pytest.approx((2 / np.log(2), 8))
    assert ARProcess([]).modes == ()


@pytest.mark.parametrize("coef", [[1, -0.25], [1.5, -0.75, 0.125], [1.8, -0.81]])
def test_repeated_roots_have_no_modes(coef):
    with pytest.raises(ValueError, match="repeated roots"):
        _ = ARProcess(coef).modes


@pytest.mark.parametrize("coef", COEFS)
def test_constructors_invert_the_theory(coef):
    process, p = ARProcess(coef, sigma2=3), len(coef)
    for rebuilt in (
        ARProcess.from_acovf(process.acovf(p)),
        ARProcess.from_pacf(process.pacf(p), sigma2=3),
        ARProcess.from_pacf(process.pacf(p)[1:], sigma2=3),
        ARProcess.from_tamsd(process.tamsd(p + 1)),
        ARProcess.from_tamsd(process.tamsd(p + 3)),
    ):
        assert_allclose(rebuilt.coef, coef, atol=1e-9)
        assert rebuilt.sigma2 == pytest.approx(3)


def test_a_straight_displacement_curve_is_a_random_walk():
    process = ARProcess.from_tamsd([0, 2, 4, 6])
    assert (*process.coef, process.sigma2) == pytest.approx((1, 2))
    # Steps of variance 1 and correlation 1/2 add up to a variance of 3.
    process = ARProcess.from_tamsd([0, 1, 3])
    assert (*process.coef, process.sigma2) == pytest.approx((1.5, -0.5, 0.75))


@pytest.mark.parametrize(("ar", "ma"), [([0.95], []), ([1.2, -0.5], []), ([0.7], [0.5, 0.3])])
def test_paths_start_in_the_stationary_distribution(ar, ma):
    process = ARMAProcess(ar, ma, intercept=1, sigma2=2)
    paths = process.simulate(4, n_paths=100_000, random_state=0)
    acov = brute_force.arma_acovf(ar, ma, 3, 2)
    assert_allclose(paths.mean(axis=1), 1 / (1 - sum(ar)), atol=4 * np.sqrt(acov[0] / 1e5))
    assert_allclose(np.cov(paths)[0], acov, atol=0.02 * acov[0])
    assert_allclose(paths.var(axis=1), acov[0], rtol=0.02)


def test_every_kind_of_seed_repeats():
    process = ARProcess([0.5])
    for make in (int, np.random.default_rng, np.random.RandomState):
        first, again, other = (process.simulate(5, random_state=make(s)) for s in (1, 1, 2))
        assert first.shape == (5,)
        assert_array_equal(first, again)
        assert (first != other).all()


def test_a_random_walk_simulates_and_forecasts_but_has_no_variance():
    process = ARProcess([1], intercept=0.5)
    ends = process.simulate(100, n_paths=20_000, random_state=0)[-1]
    assert (ends.mean(), ends.var()) == pytest.approx((50, 100), rel=0.03)
    assert_allclose(process.forecast(3, history=[7]), [7.5, 8, 8.5])
    assert_allclose(process.forecast_variance(3), [1, 2, 3])
    for name in ("mean", "variance"):
        with pytest.raises(ValueError, match=f"no {name}, because it is not stationary"):
            getattr(process, name)
    with pytest.raises(ValueError, match="needs 1 values of history"):
        process.forecast(1, history=[])


def test_a_process_is_an_immutable_value():
    coef = np.array([0.5])
    process = ARProcess(coef)
    coef[0] = 9
    with pytest.raises(ValueError, match="read-only"):
        process.coef[0] = 1
    with pytest.raises(AttributeError):
        process.sigma2 = 2
    assert {process, pickle.loads(pickle.dumps(process))} == {ARProcess([0.5])}
    assert process != ARProcess([0.5], intercept=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ARProcess([np.nan]), "finite"),
        (lambda: ARProcess([0.5]).forecast(1, history=np.ma.array([1, 9], mask=[0, 1])), "masked"),
        (lambda: ARProcess([[0.5]]), "flat"),
        (lambda: ARProcess(["a"]), "real numbers"),
        (lambda: ARProcess([1j]), "complex"),
        (lambda: ARProcess([0.5], sigma2=-1), "sigma2"),
        (lambda: ARProcess([0.5], intercept="1"), "intercept"),
        (lambda: ARProcess([0.5]).acf(-1), "nlags"),
        (lambda: ARProcess([0.5]).spectrum([0.1], fs=0), "fs"),
        (lambda: ARProcess([0.5]).simulate(10**10), "limit"),
        (lambda: ARProcess([0.5]).forecast_variance(10**10), "limit"),
        (lambda: ARProcess.from_acovf([1, 2]), "positive definite"),
        (lambda: ARProcess.from_pacf([0.5, 1]), "between -1 and 1"),
        (lambda: ARProcess.from_tamsd([1, 2]), "0 at lag 0"),
        (lambda: ARProcess.from_tamsd([0, 1, 9]), "No AR process"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
