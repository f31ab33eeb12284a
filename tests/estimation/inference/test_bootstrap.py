import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import ndtr

from skar import ARMARegressor, ARRegressor
from tests.series import AR2, A, noise, simulate, with_holes


def bootstrap(model, steps=5, **options):
    return model.forecast(steps, interval="bootstrap", random_state=0, **options)


def test_intervals_cover_on_a_short_persistent_series():
    steps, covered = np.arange(1, 11), []
    spread = np.sqrt((1 - 0.81**steps) / 0.19)
    for seed in range(250):
        x = simulate([0.9], 50, seed)
        found = ARRegressor(1).fit(x).forecast(10, interval="bootstrap", random_state=seed)
        mean = x[-1] * 0.9**steps
        covered.append(ndtr((found.upper - mean) / spread) - ndtr((found.lower - mean) / spread))
    coverage = np.mean(covered, axis=0)
    assert ((coverage >= 0.90) & (coverage <= 0.97)).all(), coverage


@pytest.mark.parametrize(
    "settings",
    [
        {"order": 0},
        {"order": 2, "method": "ols"},
        {"order": 2, "method": "yule-walker"},
        {"order": 2, "method": "mle"},
        {"order": 2, "diff": 1},
        {"order": 1, "diff": 2},
        {"order": 2, "fit_intercept": False},
        {"order": 2, "alpha": 1.0},
        {"order": 2, "max_history": 2000},
        {"lags": [1, 3]},
    ],
    ids=str,
)
def test_with_much_gaussian_data_they_are_the_normal_ones(settings):
    x = simulate([0.6, -0.3], 3000, mean=0.5)
    for _ in range(settings.get("diff", 0)):
        x = np.cumsum(x)
    model = ARRegressor(**settings).fit(with_holes(x, [100, 2998]))
    found, normal = bootstrap(model), model.forecast(5)
    assert_array_equal(found.mean, normal.mean)
    assert_allclose(found.se, normal.se, rtol=0.08)
    assert (
        np.abs([found.lower - normal.lower, found.upper - normal.upper]) < 0.25 * normal.se
    ).all()


def test_skewed_noise_gives_skewed_intervals():
    x = lfilter([1], [1, -0.5], np.random.default_rng(0).exponential(size=3000))
    found = bootstrap(ARRegressor(1).fit(x), 1)
    expected = 0.5 * x[-1] - np.log([0.975, 0.025])
    assert_allclose([found.lower[0], found.upper[0]], expected, rtol=0.1)


@pytest.mark.parametrize("diff", [0, 1])
def test_a_far_regressor_widens_them_by_its_coefficients_error(diff):
    X = noise(300, 2)[:, None]
    model = ARRegressor(2, diff=diff).fit(X, (np.cumsum(AR2) if diff else AR2) + X[:, 0])
    error = model.summary().rows[-1][2]
    assert bootstrap(model, 1, X=[[1e4]]).se[0] == pytest.approx(1e4 * error, rel=0.06)


def test_a_seed_repeats_and_a_constant_has_no_spread():
    model = ARRegressor(1).fit(A)
    assert_array_equal(bootstrap(model).lower, bootstrap(model).lower)
    flat = bootstrap(ARRegressor(1).fit([2.5] * 40))
    assert_array_equal([flat.lower, flat.upper], 2.5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ARRegressor(2), {"history": [1.0]}, "2 consecutive values"),
        (ARRegressor(2, max_history=3), {}, "Raise max_history"),
        (ARRegressor(2), {"steps": 10**5}, "limit"),
        (ARMARegressor(), {}, "interval='normal'"),
    ],
)
def test_what_cannot_be_bootstrapped_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(model.fit(A), **options)
