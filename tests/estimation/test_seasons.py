import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import zscore

from skar import ARProcess
from skar.datasets import load_nile, load_sunspots
from skar.estimation.seasons import find_periods, find_season

NOISE = np.random.default_rng(0).normal(size=(200, 6000))


@pytest.mark.parametrize("has_holes", [False, True])
@pytest.mark.parametrize(("n", "period"), [(120, 12), (70, 7), (6000, 24)])
def test_each_kind_of_season_is_recovered(n, period, has_holes):
    pattern, level = NOISE[0, :period] - NOISE[0, :period].mean(), np.linspace(20, 90, n)
    noise = np.where(has_holes & (NOISE[2, :n] > 1.3), np.nan, NOISE[1, :n])
    added = find_season(level + np.resize(3 * pattern, n) + 0.1 * noise, period, True)
    assert not added.is_multiplicative
    assert_allclose(added.indices, 3 * pattern, atol=0.15)
    scaled = find_season(level * np.exp(np.resize(pattern, n) + 0.01 * noise), period, True)
    assert scaled.is_multiplicative
    assert_allclose(scaled.indices, np.exp(pattern), rtol=0.03)


@pytest.mark.parametrize(("n", "period"), [(40, 4), (60, 12), (160, 52)])
def test_noise_and_walks_are_seldom_called_seasonal(n, period):
    series = [*NOISE[:100, :n], *NOISE[100:, :n].cumsum(axis=1)]
    assert np.mean([find_season(each, period, False) is not None for each in series]) <= 0.04


def test_a_long_season_comes_out_smooth():
    wave = np.sin(np.arange(365) * 2 * np.pi / 365)
    season = find_season(np.resize(3 * wave, 1100) + NOISE[0, :1100], 365, False)
    # The plain means of three cycles would be off by 0.58.
    assert np.std(season.indices - 3 * wave) < 0.25


@pytest.mark.parametrize("period", [2, 4, 7, 10, 12, 17, 24, 48, 100])
def test_the_period_is_found(period):
    n = 12 * period + 40
    assert find_periods(np.resize(3 * zscore(NOISE[3, :period]), n) + NOISE[4, :n]) == (period,)


def test_cycles_of_varying_length_are_no_season():
    cycle = ARProcess([1.3, -0.7]).simulate(300, random_state=0)
    assert not any(find_periods(y) for y in (load_sunspots().data, load_nile().data, cycle))


@pytest.mark.parametrize("period", [4, 5, 12, 30])
def test_a_season_without_noise_is_no_multiple_of_itself(period):
    y = np.resize(NOISE[3, :period], 20 * period + 1)
    assert find_periods(y) == find_periods(y + 0.1 * np.arange(len(y))) == (period,)


@pytest.mark.parametrize("period", [95, 165, 168, 170, 360, 365])
def test_a_long_period_is_told_from_its_neighbours(period):
    wave = np.sin(np.arange(8 * period) * 2 * np.pi / period)
    assert find_periods(wave + 0.2 * NOISE[5, : len(wave)]) == (period,)


@pytest.mark.parametrize("periods", [(48, 336), (24, 168), (7, 30), (7, 365), (10, 50)])
def test_two_periods_are_found(periods):
    short, long = periods
    t = np.arange(10 * long)
    y = 2 * np.sin(t * 2 * np.pi / short) + 1.5 * (t % long > 0.7 * long)
    assert find_periods(y + 0.3 * NOISE[6, t]) == periods
