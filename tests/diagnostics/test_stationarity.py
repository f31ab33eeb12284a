import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa import stattools

import skar
from tests.series import AR2, A, each_r_series, noise, simulate, walk, with_holes


@each_r_series
def test_ljung_box_and_kpss_are_those_of_r(r):
    expected = r["ljung_box_10"]
    assert skar.ljung_box(r["x"])[:2] == pytest.approx((expected["statistic"], expected["pvalue"]))
    assert skar.kpss(r["x"], lags=4).statistic == pytest.approx(r["kpss"]["statistic"], rel=1e-10)


@pytest.mark.parametrize(
    "x", [A, AR2, walk(300), walk(40, 3), noise(2000), 1.02 ** np.arange(300) + AR2]
)
@pytest.mark.parametrize("lags", [None, 0, 3])
def test_kpss_and_adf_are_those_of_statsmodels(x, lags):
    with warnings.catch_warnings(action="ignore"):
        kpss = stattools.kpss(x, nlags="auto" if lags is None else lags)
        adf = stattools.adfuller(x, lags, autolag="AIC" if lags is None else None)
    assert_allclose(skar.kpss(x, lags=lags), kpss[:3], rtol=1e-8)
    assert_allclose(skar.adf(x, lags=lags), adf[:3], rtol=1e-7)


def test_ljung_box_of_residuals_loses_degrees_of_freedom():
    residuals = skar.ARRegressor(2).fit(AR2).resid_
    peer = acorr_ljungbox(residuals[2:], [10], model_df=2).iloc[0]
    assert skar.ljung_box(residuals, 10, n_params=2) == pytest.approx((*peer, 8))
    with pytest.raises(ValueError, match="no degrees of freedom"):
        skar.ljung_box(residuals, 2, n_params=2)


@pytest.mark.parametrize(
    ("test", "make"), [(skar.ljung_box, noise), (skar.kpss, noise), (skar.adf, walk)]
)
def test_holes_leave_the_tests_their_level(test, make):
    holed = (with_holes(make(500, seed), noise(500, seed + 999) > 1.3) for seed in range(300))
    assert 0.02 < np.mean([test(x).pvalue < 0.05 for x in holed]) < 0.09


LATE = np.arange(2000) >= 1000


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda seed: simulate([0.8], 2000, seed), None),
        (lambda seed: walk(2000, seed), "unit root"),
        (lambda seed: simulate([0.8], 2000, seed) + LATE, "mean"),
        (lambda seed: simulate([0.8], 2000, seed) * (1 + LATE), "variance"),
    ],
)
def test_the_verdict_is_right_nine_times_in_ten(make, problem):
    reports = [skar.check_stationarity(make(seed)) for seed in range(100)]
    assert np.mean([report.is_stationary == (problem is None) for report in reports]) >= 0.9
    assert problem is None or np.mean([problem in report.problems for report in reports]) > 0.8


def test_a_change_of_autocorrelation_alone_is_found():
    x = np.where(LATE, *(lfilter([1], [1, a], noise(2000)) for a in (0.5, -0.5)))
    assert "acf" in skar.check_stationarity(x).problems


def test_segments_describe_their_rows():
    x = simulate([0.8], 20_000)
    report = skar.check_stationarity(x, n_segments=4)
    for segment, part in zip(report.segments, np.split(x, 4), strict=True):
        assert (segment.mean, segment.variance) == pytest.approx((part.mean(), part.var()))
        assert_allclose(segment.acf, skar.acf(part, 10))
        assert segment.mean_se == pytest.approx(1 / 0.2 / np.sqrt(5000), rel=0.15)


def test_the_verdict_gives_a_reason_and_a_remedy():
    assert "looks stationary" in repr(skar.check_stationarity(A))
    for x in (walk(500), np.arange(100.0)):
        text = skar.check_stationarity(x).verdict
        assert "not stationary: " in text
        assert "diff=1" in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: skar.check_stationarity(A[:30]), "at least 40 values"),
        (lambda: skar.ljung_box(A[:10]), "at least 11 values"),
        (lambda: skar.adf(np.arange(50)), "exact recursion"),
        (lambda: skar.adf(with_holes(A, slice(1, None, 2))), "holes leave 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "x",
    [
        np.tile([2.0, 9.0], 250),
        np.sin(0.25 * np.arange(500)) + 0.1 * noise(500),
        np.sin(0.25 * np.arange(500)) + 0.01 * noise(500),
    ],
    ids=["alternating", "noisy wave", "clean wave"],
)
def test_a_cycle_is_no_moving_mean_and_hides_none(x):
    assert "mean" not in skar.check_stationarity(x).problems
    assert "mean" in skar.check_stationarity(x + 0.5 * (np.arange(500) >= 250)).problems
