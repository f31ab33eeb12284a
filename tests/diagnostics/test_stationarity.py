import re
import warnings

import numpy as np
import pandas as pd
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
    assert "looks stationary" in repr(skar.check_stationarity(AR2))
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


def test_ljung_box_counts_only_the_lags_that_have_pairs():
    x = noise(400)
    holed = skar.ljung_box(with_holes(x, slice(1, None, 2)), 10)
    assert holed == pytest.approx(skar.ljung_box(x[::2], 5))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.poisson(0.3, 200),
        lambda rng: rng.binomial(1, 0.05, 200),
        lambda rng: rng.lognormal(size=200),
    ],
    ids=["Poisson", "Bernoulli", "lognormal"],
)
def test_skewed_and_discrete_values_raise_few_alarms(draw):
    rng = np.random.default_rng(0)
    reports = [skar.check_stationarity(draw(rng)) for _ in range(160)]
    assert sum("variance" in report.problems for report in reports) <= 6
    assert sum(not report.is_stationary for report in reports) <= 16


def test_a_short_persistent_series_is_too_short_to_tell_and_a_walk_is_caught():
    reports = [skar.check_stationarity(simulate([0.8], 50, seed)) for seed in range(100)]
    assert sum("mean" in report.problems for report in reports) <= 8
    assert sum("is not stationary" in report.verdict for report in reports) <= 12
    assert sum("too short to tell" in report.verdict for report in reports) >= 40
    walks = [skar.check_stationarity(walk(100, seed)) for seed in range(60)]
    assert sum("Difference it" in report.verdict for report in walks) >= 50


# Monthly deaths from lung diseases in the UK, 1974 to 1979: R's ldeaths.
LDEATHS = """
3035 2552 2704 2554 2014 1655 1721 1524 1596 2074 2199 2512 2933 2889 2938 2497 1870 1726
1607 1545 1396 1787 2076 2837 2787 3891 3179 2011 1636 1580 1489 1300 1356 1653 2013 2823
3102 2294 2385 2444 1748 1554 1498 1361 1346 1564 1640 2293 2815 3137 2679 1969 1870 1633
1529 1366 1357 1570 1535 2491 3084 2605 2573 2143 1693 1504 1461 1354 1333 1492 1781 1915
"""


@pytest.mark.parametrize("holes", [[], [5, 17, 18, 40, 66]])
def test_a_season_is_named(holes):
    verdict = skar.check_stationarity(with_holes(LDEATHS.split(), holes)).verdict
    assert "season of 12" in verdict
    assert "Difference it" not in verdict


def test_a_season_is_told_from_what_lies_under_it():
    season = np.resize([4.0, 0, 1, -2, 0, -6, 3], 200)
    steady = skar.check_stationarity(season + noise(200, 1))
    wandering = [skar.check_stationarity(season + walk(200, seed)) for seed in range(10)]
    assert steady.is_stationary
    assert sum("unit root" in report.problems for report in wandering) >= 8
    assert all("season of 7" in report.verdict for report in (steady, *wandering))
    assert "season" not in skar.check_stationarity(skar.datasets.load_sunspots().data).verdict


def ridership(n):
    """Daily counts with quiet weekends, a level that drifts, and a few holidays."""
    week = np.resize([1.0, 1.05, 1.05, 1.05, 1.0, 0.3, 0.25], n)
    week[noise(n, 1) > 1.9] = 0.25
    return week * np.exp(3 + 0.004 * walk(n, 2) + 0.05 * noise(n, 3))


def wave(n, period, size):
    return size * np.sin(2 * np.pi * np.arange(n) / period) + noise(n)


@pytest.mark.parametrize(
    ("x", "freq", "period"),
    [
        (ridership(5600), None, 7),
        (ridership(5600), "D", 7),
        (wave(240, 12, size=0.6), None, 12),
        (with_holes(wave(240, 12, size=0.6), [0, 1, 50, 239]), "MS", 12),
        (wave(200, 10, size=3), None, 10),
        (wave(200, 10, size=3), "MS", 1),
        (wave(120, 4, size=3), "YS", 1),
        (wave(1100, 365, size=3), "D", 365),
        (walk(200), None, 1),
    ],
)
def test_the_season_is_the_one_that_the_automatic_forecast_finds(x, freq, period):
    if freq:
        x = pd.Series(x, pd.date_range("1950-01-01", periods=len(x), freq=freq))
    assert skar.AutoForecaster().fit(x).period_ == period
    named = re.findall(r"season of (\d+) rows", skar.check_stationarity(x).verdict)
    assert named == ([str(period)] if period > 1 else [])


@pytest.mark.parametrize("holes", [[], [5, 17, 18]])
@pytest.mark.parametrize("level", [-3.3, 0.1, 1e4])
@pytest.mark.parametrize(("period", "n"), [(4, 50), (7, 300), (12, 6000)])
def test_a_season_without_noise_is_stationary(period, n, level, holes):
    x = with_holes(level + np.resize(noise(period) ** 2, n), holes)
    report = skar.check_stationarity(x)
    assert f"season of {skar.AutoForecaster().fit(x).period_} rows" in report.verdict
    assert report.is_stationary


@pytest.mark.parametrize("slope", [0.03, -1, 100])
@pytest.mark.parametrize("holes", [[], slice(3, None, 7)])
def test_a_line_is_named_with_its_regressor(slope, holes):
    report = skar.check_stationarity(with_holes(slope * np.arange(120) + noise(120), holes))
    assert report.problems == ("mean",)
    assert "straight trend. Add the time as a regressor" in report.verdict


def test_the_shift_of_the_nile_is_placed():
    report = skar.check_stationarity(skar.datasets.load_nile().data)
    assert report.problems == ("mean",)
    assert "step at row 28" in report.verdict
    assert "The mean changes (p<0.001, below" in repr(report)
    assert "No change was found in the variance" in repr(report)


def test_the_tests_for_a_change_read_as_the_verdict_does():
    noise = np.random.default_rng(0).normal(size=400)
    text = repr(skar.check_stationarity(noise * np.linspace(1, 3, 400)))
    assert "its variance changes" in text
    assert "The variance changes (p<0.001" in text
    assert "No change was found in the variance" not in text
    assert "No change was found in the mean" in text
