import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import toeplitz
from scipy.special import binom, gamma
from statsmodels.tsa.arima_process import ArmaProcess

from skar import ARFIMAProcess, ARMAProcess
from tests import brute_force
from tests.series import noise


@pytest.mark.parametrize(
    ("ar", "ma"),
    [([0.5], [0.4]), ([], [0.5, -0.3]), ([1, -0.5], [0.2, 0.1, 0.3]), ([0.2] * 4, [0.9])],
)
def test_arma_agrees_with_statsmodels(ar, ma):
    ours, peer = ARMAProcess(ar, ma), ArmaProcess.from_coeffs(ar, ma)
    for nlags in (0, 1, 20):
        assert_allclose(ours.acovf(nlags), peer.acovf(21)[: nlags + 1], atol=1e-12)
    assert_allclose(ours.pacf(10), peer.pacf(11), atol=1e-12)
    assert_allclose(ours.impulse_response(20), peer.arma2ma(20), atol=1e-12)
    assert_allclose(ours.ar_weights(20), -peer.arma2ar(21)[1:], atol=1e-12)
    assert quad(ours.spectrum, -0.5, 0.5, limit=200)[0] == pytest.approx(ours.variance)


def test_the_acf_of_a_moving_average_ends_at_its_order():
    assert_allclose(ARMAProcess(ma=[0.5, 0.2]).acovf(5), [1.29, 0.6, 0.2, 0, 0, 0], atol=1e-15)


def test_exponential_smoothing_is_an_integrated_ma1():
    alpha = 0.3
    process = ARMAProcess([1], [alpha - 1])
    assert_allclose(process.ar_weights(10), alpha * (1 - alpha) ** np.arange(10))
    assert_allclose(process.forecast_variance(5), 1 + alpha**2 * np.arange(5))
    x, level = np.random.default_rng(0).normal(size=200), 0.0
    for value in x:
        level += alpha * (value - level)
    assert_allclose(process.forecast(2, history=x), level)


def test_without_invertibility_there_is_no_ar_form():
    for process in (ARMAProcess(ma=[2]), ARFIMAProcess(d=-0.6), ARFIMAProcess(d=0.1, ma=[1])):
        assert process.is_stationary
        assert not process.is_invertible
        with pytest.raises(ValueError, match="not invertible"):
            process.ar_weights(3)


@pytest.mark.parametrize("d", [-0.3, 0.1, 0.4])
def test_fractional_noise_closed_forms(d):
    process, k = ARFIMAProcess(d=d, mean=2), np.arange(1, 11)
    assert process.mean == 2
    assert process.variance == pytest.approx(gamma(1 - 2 * d) / gamma(1 - d) ** 2)
    assert_allclose(process.pacf(10)[1:], d / (k - d))
    assert process.acf(5000)[-1] == pytest.approx(gamma(1 - d) / gamma(d) * 5000 ** (2 * d - 1))
    assert_allclose(process.ar_weights(10), -binom(d, k) * (-1.0) ** k)
    assert_allclose(process.impulse_response(11)[1:], gamma(k + d) / gamma(d) / gamma(k + 1))


@pytest.mark.parametrize("d", [-0.3, 0.25])
def test_autocovariances_are_the_transform_of_the_spectrum(d):
    process = ARFIMAProcess([0.6, -0.2], d, [0.4], sigma2=2)
    integrals = [
        2 * quad(lambda f, k=k: process.spectrum(f) * np.cos(2 * np.pi * f * k), 0, 0.5)[0]
        for k in range(5)
    ]
    assert_allclose(process.acovf(4), integrals, rtol=1e-7)


def test_with_d_of_zero_it_is_arma():
    long, short = ARFIMAProcess([0.5], 0, [0.3], mean=2), ARMAProcess([0.5], [0.3], intercept=1)
    assert_allclose(long.acovf(10), short.acovf(10))
    assert_allclose(long.forecast(3, history=[1, 4, 2]), short.forecast(3, history=[1, 4, 2]))


@pytest.mark.parametrize(("ar", "d", "ma"), [([], 0.4, []), ([0.5], -0.3, [0.4]), ([], -0.8, [])])
def test_simulation_has_the_exact_covariance(ar, d, ma):
    process = ARFIMAProcess(ar, d, ma, mean=5, sigma2=2)
    paths = process.simulate(20, n_paths=30_000, random_state=0)
    assert_allclose(np.cov(paths)[0], process.acovf(19), atol=0.03 * process.variance)
    assert paths.mean() == pytest.approx(5, abs=0.05)


def test_beyond_one_half_it_simulates_but_has_no_variance():
    process = ARFIMAProcess(d=1.2)
    steps = np.diff(process.simulate(5, n_paths=30_000, random_state=0), axis=0)
    assert_allclose(np.cov(steps)[0], ARFIMAProcess(d=0.2).acovf(3), atol=0.03)
    assert not process.is_stationary
    with pytest.raises(ValueError, match=r"below 0\.5"):
        _ = process.variance


@pytest.mark.parametrize("n", [0, 30])
@pytest.mark.parametrize("ma", [0.2, 2.0])
def test_a_long_memory_forecast_is_the_gaussian_conditional_mean(ma, n):
    acov = brute_force.arfima_acovf([0.3], 0.3, [ma], n + 4)
    expected = brute_force.conditional(np.append(noise(n), [np.nan] * 5), 1, acov)[0, n:]
    forecast = ARFIMAProcess([0.3], 0.3, [ma], mean=1).forecast(5, history=noise(n))
    assert_allclose(forecast, expected, atol=1e-10)


def test_beyond_one_half_forecasts_follow_the_ar_weights():
    process = ARFIMAProcess([0.3], 0.7, [0.2], mean=1)
    values = [3.0, 0.5, 2.0, 1.5]
    forecast = process.forecast(12, history=values)
    for _ in range(12):
        values.append(1 + process.ar_weights(len(values)) @ (np.array(values[::-1]) - 1))
    assert_allclose(forecast, values[4:])


def test_arfima_limits_and_repr():
    assert repr(ARFIMAProcess(d=0.25)) == "ARFIMAProcess(ar=[], d=0.25, ma=[], mean=0, sigma2=1)"
    with pytest.raises(ValueError, match="limit"):
        ARFIMAProcess(d=11)
    with pytest.raises(ValueError, match="too close to 1"):
        ARFIMAProcess([1 - 1e-9], 0.2).acovf(1)
    with pytest.raises(ValueError, match="burn-in"):
        ARFIMAProcess([0.9999], 0.2).simulate(10, n_paths=10**6)


@pytest.mark.parametrize("n", [0, 1, 2, 30])
@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.3, 0.2], []), ([0.6], [0.4, 0.3]), ([], [2.0])])
def test_a_forecast_is_the_gaussian_conditional_mean(ar, ma, n):
    process, past = ARMAProcess(ar, ma, intercept=1), noise(n)
    values, acov = np.append(past, [np.nan] * 5), brute_force.arma_acovf(ar, ma, n + 4)
    expected = brute_force.conditional(values, process.mean, acov)[0, n:]
    assert_allclose(process.forecast(5, history=past), expected, atol=1e-10)


@pytest.mark.parametrize("level", [0, 1e6])
def test_an_integrated_process_forecasts_from_its_differences(level):
    changes = np.array([2.5, 1.0, 3.5, 1.5, 2.2, 0.4])
    past = level + np.cumsum([7, *changes])
    covariance = toeplitz([1.81, -0.9, 0, 0, 0, 0, 0])
    first = 2 + covariance[6, :6] @ np.linalg.solve(covariance[:6, :6], changes - 2)
    forecast = ARMAProcess([1], [-0.9], intercept=2).forecast(3, history=past)
    assert_allclose(forecast - past[-1], first + np.array([0, 2, 4]), atol=1e-8)
