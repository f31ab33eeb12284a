"""The baselines, their weights and the widths, against loops over their definitions."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skar import ARProcess, AutoForecaster
from skar.automatic import fitted
from skar.automatic.baselines import forecast_baselines
from skar.automatic.past_errors import candidate_weights, width_factors
from tests.automatic.test_in_operation import assert_as_alone
from tests.series import noise, with_holes

WEEKS = np.resize([10.0, 12, 14, 12, 10, 5, 3], 1300) * (1 + 0.05 * noise(1300, 1))
WEEKLY = AutoForecaster(7).fit(WEEKS[:100])
LEADS = np.array([0, 1, 2, 3, 5])
SPANS = np.array([1, 1, 1, 1.5, 2])


def latest_median(values, count):
    known = values[~np.isnan(values)][-count:]
    return np.median(known) if len(known) else np.nan


@given(st.lists(st.integers(0, 399), max_size=60), st.integers(1, 399), st.integers(0, 400))
def test_baselines_are_medians_of_the_latest_observations(holes, origin, lead):
    y = with_holes(WEEKS[:400], holes)
    ensemble = WEEKLY._fitted.estimates
    names, found = forecast_baselines(ensemble, y, np.array([origin, 400]), np.array([[lead]]))

    def at_phase(row, stop, period, count):
        return latest_median(y[row % period : stop : period], count)

    target = origin + lead
    usual = np.array([at_phase(row, row, 7, 12) for row in range(origin)])
    ratios = y[:origin] / np.where(np.isnan(usual), y[:origin], usual)
    expected = [
        *(latest_median(y[:origin], count) for count in (1, 8, 50)),
        *(at_phase(target, origin, 7, count) for count in (1, 4, 12)),
        *(at_phase(target, origin, 7, 12) * latest_median(ratios, count) for count in (1, 8)),
        at_phase(target, origin, 364, 1),
    ]
    assert len(names) == len(expected)
    assert_allclose(found[:, 0, 0], expected)


def discounted(values, lead, origin, half_life, n_rows):
    """The sum and the count of what is known at ``origin``, among forecasts at this lead."""
    known = values[: max(origin - lead, 0)][::-1][:n_rows]
    weights = 0.5 ** (np.arange(len(known)) / half_life)
    return np.array([np.nansum(weights * known), weights[~np.isnan(known)].sum()])


@pytest.mark.parametrize("origin", [4, 40, 699])
@pytest.mark.parametrize(("for_mean", "power"), [(False, 0.75), (True, 2)])
def test_weights_follow_their_formula(origin, for_mean, power):
    errors = noise(3 * 5 * 700, 2).reshape(3, 5, 700) * np.array([3, 1, 1.1])[:, None, None]
    errors[:, :, 7::11] = np.nan
    found = candidate_weights(errors, np.ones(errors.shape, bool), 3, for_mean, 1e-20)

    def lasting(losses, last):
        sums = [discounted(losses[i], h, origin, 40 + 2 * h, 500) for i, h in enumerate(LEADS)]
        total, count = SPANS[: last + 1] @ np.array(sums[: last + 1])
        return total / count, sums[last][1]

    losses = np.abs(errors) ** power
    for i, lead in enumerate(LEADS):
        odds = []
        for own, prior in zip(losses, [1, 0.02, 0.02], strict=True):
            b, n_b = lasting(own, max(i, 2))
            a = np.divide(*discounted(own[0], 0, origin, 4, 500)) + 0.05 * lasting(losses[0], 2)[0]
            n_a = discounted(own[0], 0, origin, 40, 500)[1]
            of_a = 8 * n_a / (n_a + 6) / (1 + lead / 45)
            odds.append(prior * (a**of_a * b ** (6 * n_b / (n_b + 10))) ** (-1 / power))
        plain = np.array(odds) / sum(odds)
        share = max(plain[1:].sum() - 0.3, 0) / 0.7
        expected = [1 - share, *share * plain[1:] / plain[1:].sum()]
        assert_allclose(found[:, i, origin], expected, atol=1e-12)


@pytest.mark.parametrize("for_mean", [False, True])
def test_widths_find_the_size_of_normal_errors(for_mean):
    errors = 3 * noise(5 * 4000, 3).reshape(5, 4000)
    widths = width_factors(errors, for_mean)
    assert_array_equal(widths[:, 0], 1)
    power = 2 if for_mean else 0.75
    n = (0.5 ** (np.arange(240) / 60)).sum()
    assert_allclose((widths[:, 300:] ** power).mean(axis=1), (n * 3**power + 15) / (n + 15), 0.06)


def test_many_origins_in_a_long_broken_series_get_what_each_gets_alone(monkeypatch):
    y = with_holes(WEEKS * np.where(np.arange(1300) < 1230, 1, 0.5), [700, 1250, 1251, 1269])
    monkeypatch.setattr(fitted, "_ROWS_AT_ONCE", 631)
    model = AutoForecaster(7).fit(y[:900])
    assert "baselines" in model.update(y[900:1240]).summary()
    assert_as_alone(model, y, [3, 20, 363, 366, *range(1228, 1275, 3)], 9)


def test_a_step_does_not_depend_on_how_many_are_asked_for_or_on_how():
    model = AutoForecaster(7).fit(WEEKS[:700]).update(2 * WEEKS[700:712])
    far = model.forecast(600)
    for steps in (1, 5, 9, 100):
        near = model.forecast(steps)
        assert_allclose([near.mean, near.upper], [far.mean[:steps], far.upper[:steps]])
    assert_allclose(model.predict(np.full(600, np.nan), return_std=True), [far.mean, far.se])


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_baselines_take_over_in_any_units(unit):
    y = (10 + noise(120, 5)) * np.repeat([1, 6], [114, 6])
    plain, scaled = (AutoForecaster(1).fit(each).forecast(5) for each in (y, unit * y))
    assert_allclose([scaled.mean, scaled.upper], unit * np.array([plain.mean, plain.upper]), 1e-4)
    assert "baselines" in AutoForecaster(1).fit(unit * y).summary()


def test_a_clean_series_is_left_to_the_models():
    for seed in range(5):
        model = AutoForecaster().fit(ARProcess([0.7, 0.2]).simulate(200, random_state=seed) + 50)
        alone = AutoForecaster()._adopt(replace(model._fitted, uses_past_errors=False))
        assert_allclose(model.forecast(10).mean, alone.forecast(10).mean, atol=0.2)
        assert_allclose(model.forecast(10).se, alone.forecast(10).se, rtol=0.25)


def test_the_interval_follows_noise_that_has_grown_since_the_fit():
    y = 100 + noise(900, 4) * np.repeat([1, 3], [300, 600])
    mean, std = AutoForecaster(1).fit(y[:300]).predict(y[300:], return_std=True)
    assert std[0] == pytest.approx(1, rel=0.2)
    assert std[300:].mean() == pytest.approx(np.std((y[300:] - mean)[300:]), rel=0.15)


def test_models_that_have_lost_their_weight_do_not_widen_the_interval_by_disagreeing():
    y = (1000 + 10 * noise(140, 0)) * np.repeat([1, 0.1], [100, 40])
    model = AutoForecaster().fit(y[:100]).update(y[100:])
    assert model.forecast(1).se[0] < 20  # the noise was 10, and is now 1


def test_a_fit_after_a_jump_is_judged_by_the_rows_since():
    y = (1000 + 10 * noise(140, 0)) * np.repeat([1, 0.1], [100, 40])
    model = AutoForecaster().fit(y)
    assert 0.8 < model.forecast(1).se[0] < 2
    assert_allclose(model.predict(y)[40:100], 1000, rtol=0.05)
    assert_as_alone(model, y, range(96, 125, 2), 3)


def test_skewed_errors_give_one_skewed_distribution_also_when_stored():
    y = np.random.default_rng(0).exponential(size=400) - 5
    forecast = pickle.loads(pickle.dumps(AutoForecaster(1).fit(y).forecast(3, level=0.9)))
    assert (forecast.upper - forecast.mean > 1.4 * (forecast.mean - forecast.lower)).all()
    assert_allclose(forecast.quantile(0.5), forecast.mean, atol=0.01)
    paths = forecast.sample(40_000, random_state=0)
    assert_allclose(
        np.quantile(paths, [0.05, 0.95], 1), [forecast.lower, forecast.upper], atol=0.04
    )
    assert_allclose(np.sqrt(((paths.T - forecast.mean) ** 2).mean(axis=0)), forecast.se, rtol=0.04)
    total = np.quantile(paths.sum(axis=0), 0.95)
    assert forecast.cumsum().upper[-1] == pytest.approx(total, abs=0.15)


def test_sparse_counts_get_whole_numbers_that_agree_with_their_moments():
    forecast = AutoForecaster(1).fit(np.random.default_rng(2).poisson(0.6, 300)).forecast(4)
    paths = forecast.sample(20_000, random_state=0)
    assert not np.any(paths % 1)
    assert not np.any(forecast.quantile([0.3, 0.6, 0.9]) % 1)
    assert_allclose([paths.mean(axis=1), paths.std(axis=1)], [forecast.mean, forecast.se], 0.03)
