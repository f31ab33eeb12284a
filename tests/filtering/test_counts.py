"""Counts with many zeros, against known distributions and the processes that made them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

from skar import AutoForecaster, LagRegressor, PanelRegressor
from skar.filtering.counts import Counts
from skar.filtering.distributions import Normal
from tests.frames import from_columns

PROBABILITIES = np.linspace(0.005, 0.995, 60)
SIZES = [
    stats.nbinom(0.3, 0.1),
    stats.nbinom(2, 0.002),
    stats.poisson(0.4),
    stats.poisson(5e4),
    stats.binom(6, 0.3),
    stats.binom(1, 0.0),
]


def test_orders_of_known_sizes_have_their_quantiles_side_by_side():
    chance = 0.3
    size, variance = np.array([(1 + each.mean(), each.var()) for each in SIZES]).T
    mean = chance * size
    inner = Normal(mean[None], (chance * (variance + size**2) - mean**2)[None])
    found = Counts(inner, variance / size**2).spread(PROBABILITIES).quantiles[:, 0]
    among_orders = 1 - (1 - PROBABILITIES) / chance
    for own, sizes in zip(found.T, SIZES, strict=True):
        assert_allclose(own, np.where(among_orders > 0, 1 + sizes.ppf(among_orders), 0), 0.01)


@pytest.mark.parametrize("known", [stats.poisson(0.4), stats.poisson(3), stats.nbinom(2, 0.3)])
def test_plain_counts_are_nearly_what_they_are(known):
    dispersion = known.moment(2) * known.sf(0) / known.mean() ** 2 - 1
    counts = Counts(Normal(np.full((1, 1), known.mean()), np.full((1, 1), known.var())), dispersion)
    found = counts.spread((np.arange(2000) + 0.5) / 2000).quantiles.ravel()
    assert_allclose([(found <= k).mean() for k in range(9)], known.cdf(range(9)), atol=0.015)


@pytest.mark.parametrize("model", [AutoForecaster(), LagRegressor()])
def test_rare_large_orders_give_the_totals_of_their_process(model):
    rng = np.random.default_rng(0)
    y = (rng.random(365) < 0.1) * rng.poisson(20, 365)
    forecast = model.fit(y).forecast(14)
    paths = forecast.sample(20_000, random_state=0)
    assert not np.any(paths % 1)
    assert (paths == 0).mean() == pytest.approx(0.9, abs=0.02)
    assert_allclose([paths.mean(axis=1), paths.std(axis=1)], [forecast.mean, forecast.se], 0.08)
    totals = forecast.cumsum().quantile([0.025, 0.9, 0.975])[-1]
    assert not np.any(totals % 1)
    assert_allclose(totals, [0, 60, 81], rtol=0.12)


def test_a_large_order_of_a_slow_item_is_no_outlier():
    rng = np.random.default_rng(1)
    y = (rng.random(300) < 0.3) * (1 + rng.poisson(1, 300))
    y[[40, 130, 260]] = 48
    assert AutoForecaster().fit(y).forecast(14).mean.mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("rate", [0.1, 0.5])
@pytest.mark.parametrize("estimator", [None, HistGradientBoostingRegressor(max_iter=20)])
def test_a_pool_of_small_counts_covers_them(estimator, rate):
    values = np.random.default_rng(0).poisson(rate, (250, 20)).astype(float)
    values[:, 0] += 0.5  # which is no count
    panel = PanelRegressor(LagRegressor(estimator, 7), pooled=True)
    forecast = panel.fit(from_columns(values[:200])).forecast(50)
    is_inside = (forecast.lower <= values[200:]) & (values[200:] <= forecast.upper)
    assert is_inside[:, 1:].mean() >= 0.95
    assert (forecast.lower[:, 1:] == 0).all()
    assert np.flatnonzero((forecast.upper % 1).any(axis=0)).tolist() == [0]
    assert_allclose(panel.get_estimator(3).forecast(50).se, forecast.se[:, 3], rtol=0.15)


@pytest.mark.parametrize("dispersion", [0.0, 0.1, 3.0])
def test_the_quantiles_have_the_mean_and_the_se_whatever_those_are(dispersion):
    mean, ratio = np.meshgrid([0.2, 0.77, 0.9, 1.0, 2.5, 40.3], [0, 0.1, 0.25, 0.6, 1, 1.5, 4])
    counts = Counts(Normal(mean, mean * ratio), dispersion)
    se, values = counts.spread((np.arange(200_000) + 0.5) / 200_000)
    assert_allclose(values.mean(axis=0), mean, rtol=0.01)
    assert_allclose(values.std(axis=0), se, rtol=0.02, atol=1e-5)
    assert (se**2 < mean * ratio + 1).all()  # whole trials add up to 1


def test_zeros_before_the_first_order_make_no_counts():
    y = np.append(np.zeros(20), np.random.default_rng(0).poisson(200, 400))
    assert LagRegressor(order=7).fit(y).forecast(14).lower.min() > 100


def test_an_item_that_sold_only_in_its_first_rows_may_sell_again():
    forecast = LagRegressor(order=6).fit(np.append([0, 1, 1], np.zeros(21))).forecast(12)
    assert forecast.cumsum().quantile(0.99)[-1] >= 1
