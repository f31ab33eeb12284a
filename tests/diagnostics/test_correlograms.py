import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.special import binom
from statsmodels.tsa import stattools

import skar
from skar.diagnostics.correlograms import expected_products
from tests.series import AR2, A, each_closed_form, each_r_series, noise, simulate, walk, with_holes


@each_r_series
def test_acf_and_pacf_are_those_of_r(r):
    assert_allclose(skar.acf(r["x"], 20), r["acf"], atol=1e-10)
    assert_allclose(skar.pacf(r["x"], 20), r["pacf"], atol=1e-10)


@pytest.mark.parametrize("adjusted", [False, True])
def test_autocovariances_are_those_of_statsmodels(adjusted):
    assert_allclose(skar.acovf(A, 499, adjusted=adjusted), stattools.acovf(A, adjusted), atol=1e-12)
    assert_allclose(skar.acf(A, adjusted=adjusted), stattools.acf(A, adjusted), atol=1e-12)


@pytest.mark.parametrize(
    ("method", "name"), [("yule-walker", "ywm"), ("burg", "burg"), ("ols", "ols")]
)
def test_pacf_is_that_of_statsmodels(method, name):
    assert_allclose(skar.pacf(AR2, method=method), stattools.pacf(AR2, 24, name), atol=1e-10)


def test_a_short_ramp():
    assert_allclose(skar.acf([1, 2, 3, 4, 5])[:3], [1, 0.4, -0.1])


@pytest.mark.parametrize("method", ["yule-walker", "burg", "ols"])
def test_the_pacf_of_a_tone_stays_within_one(method):
    assert np.abs(skar.pacf(np.cos(0.3 * np.arange(300)), 40, method=method)).max() <= 1


@each_closed_form
def test_holes_do_not_bias_the_correlations(method):
    x = with_holes(simulate([0.7], 20_000), np.random.default_rng(1).random(20_000) < 0.2)
    assert_allclose(skar.acf(x, 3), 0.7 ** np.arange(4), atol=0.025)
    assert_allclose(skar.pacf(x, 3, method=method), [1, 0.7, 0, 0], atol=0.025)


@pytest.mark.parametrize(
    "x", [A, with_holes(A, [3, 99]), np.cumsum(walk(5000)), np.arange(1e4) + 1e-3 * noise(10_000)]
)
def test_tamsd_is_its_definition(x):
    expected = [np.nanmean((x[k:] - x[: len(x) - k]) ** 2) for k in range(31)]
    assert_allclose(skar.tamsd(x, 30), expected, rtol=1e-8)


def test_the_band_holds_white_noise():
    band = skar.white_noise_band(400, np.arange(1, 6))
    assert_allclose(band, 1.959964 / np.sqrt(400 - np.arange(1, 6)), rtol=1e-6)
    inside = [np.abs(skar.acf(noise(400, seed), 5)[1:]) < band for seed in range(400)]
    assert np.mean(inside) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("value", [12.5, 0.1])
@pytest.mark.parametrize(
    "function", [skar.acf, skar.pacf, skar.ljung_box, skar.kpss, skar.adf, skar.check_stationarity]
)
def test_a_constant_series_is_refused(function, value):
    with pytest.raises(ValueError, match="series is constant"):
        function([value] * 40)


def test_fractional_differences():
    assert_allclose(skar.fractional_diff([1, 0, 0, 0], 0.4), [1, -0.4, -0.12, -0.064])
    assert_allclose(skar.fractional_diff(A, 1)[1:], np.diff(A))
    x, k = noise(5000), np.arange(5000)
    expected = np.convolve(x, binom(1.3, k) * (-1.0) ** k)[:5000]
    assert_allclose(skar.fractional_diff(x, 1.3), expected, atol=1e-10)


@pytest.mark.parametrize("d", [0.4, -0.45, 1.2])
@pytest.mark.parametrize("x", [A, walk(20_000) + 100])
def test_fractional_differences_can_be_undone(d, x):
    assert_allclose(skar.fractional_diff(skar.fractional_diff(x, d), -d), x, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: skar.acf(A, 500), "at least 501 values"),
        (lambda: skar.acf(np.column_stack([A, A])), "one series"),
        (lambda: skar.pacf(A, 300, method="ols"), "too short"),
        (lambda: skar.pacf(A, method="mle"), "'burg'"),
        (lambda: skar.pacf(with_holes(A, slice(0, None, 2))), "No two observed values"),
        (lambda: skar.white_noise_band(10, [10]), "n - 1 = 9"),
        (lambda: skar.fractional_diff([1, np.nan], 0.3), "missing"),
        (lambda: skar.fractional_diff(A, 99), "limit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_correlograms_of_a_persistent_series_with_holes():
    series = [with_holes(simulate([0.95], 300, s), noise(300, s + 99) > 0.84) for s in range(25)]
    acfs = np.array([skar.acf(x, 20) for x in series])
    pacfs = np.array([skar.pacf(x, 20) for x in series])
    whole = np.array([skar.acf(simulate([0.95], 300, s), 20) for s in range(25)])
    assert np.abs([acfs, pacfs]).max() <= 1
    assert np.abs(acfs - whole)[:, 1].max() < 0.03
    assert pacfs[:, 1].mean() == pytest.approx(whole[:, 1].mean(), abs=0.01)
    assert np.mean(np.abs(pacfs[:, 2:]) < 1.96 / np.sqrt(300) / 0.8) > 0.9


@pytest.mark.parametrize("x", [np.sin(np.arange(99) / 9), np.arange(99.0), walk(99), noise(20)])
@pytest.mark.parametrize("holes", [slice(0, None, 3), slice(5, 15), [7]])
def test_no_holes_take_a_correlation_beyond_one(x, holes):
    x = with_holes(x, holes)
    for values in (skar.acf(x), skar.acf(x, adjusted=True), skar.pacf(x)):
        assert np.abs(values).max() <= 1
    assert_allclose(skar.acovf(x), np.nanvar(x) * skar.acf(x))
    assert_allclose(skar.pacf(x, 2), skar.pacf(x)[:3])


def test_the_acf_with_holes_is_its_definition():
    x = with_holes(A[:60], [1, 9, 10, 33, 58])
    centred = x - np.nanmean(x)
    for lag, value in enumerate(skar.acf(x, 4)[1:], 1):
        products = centred[lag:] * centred[:-lag]
        squares = np.nansum(centred[lag:] ** 2 + centred[:-lag] ** 2)
        ends = np.nansum(centred[:lag] ** 2) + np.nansum(centred[-lag:] ** 2)
        assert value == pytest.approx(2 * np.nansum(products) / (squares + 55 / 60 * ends))


def test_expected_products_equal_dense_conditioning():
    n, polynomial, is_hole = 200, np.array([1, -0.9, 0.2, 0.1]), noise(200, 3) > 0.2
    x, holes = np.where(is_hole, 0, noise(n)), np.flatnonzero(is_hole)
    filter_ = toeplitz(np.pad(polynomial, (0, n - 1)), np.eye(n)[0])
    precision = filter_.T @ filter_ / 0.7
    covariance = np.linalg.inv(precision[np.ix_(holes, holes)])
    filled = x.copy()
    filled[holes] = -covariance @ precision[holes] @ x
    moments = np.outer(filled, filled)
    moments[np.ix_(holes, holes)] += covariance
    expected = [np.trace(moments, lag) for lag in range(4)]
    assert_allclose(expected_products(x, holes, polynomial, 0.7), expected)
