import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import r2_score

from skar import ARFIMARegressor, ARMARegressor, ARRegressor
from tests.series import AR2, CRITERIA, A, B, each_method, noise, walk, with_holes


def test_a_series_without_noise():
    model = ARRegressor(1, method="ols").fit(B)
    assert (*model.coef_, model.intercept_, model.mean_) == pytest.approx((0.5, 5, 10))
    assert_allclose(model.forecast(3).mean, [12, 11, 10.5])
    assert_allclose(model.predict([20, 0, 6]), [12, 15, 5])
    assert_allclose(model.update([20]).forecast(1).mean, [15])
    assert_allclose(model.coef_, [0.5])


def test_an_explosive_recursion():
    model = ARRegressor(2, method="ols", fit_intercept=False).fit([1, 2, 5, 12, 29, 70, 169, 408])
    assert_allclose([*model.coef_, *model.forecast(1).mean], [2, 1, 985])
    assert not model.process_.is_stationary
    with pytest.raises(ValueError, match="explosive"):
        model.forecast(2000)


@each_method
def test_order_zero(method):
    model = ARRegressor(0, method=method).fit([1, 2, 3, 6])
    assert model.coef_.shape == model.coef_se_.shape == (0,)
    assert_allclose(model.forecast(2).mean, [3, 3])
    assert model.sigma2_ == pytest.approx(3.5)


@pytest.mark.parametrize("value", [12.5, 0.1, 0.0])
@pytest.mark.parametrize(
    "model",
    [
        *(
            ARRegressor(order, method=method, diff=diff)
            for order, diff in ((2, 0), ("aic", "auto"), ("fpe", 1))
            for method in ("yule-walker", "burg", "ols", "mle")
        ),
        ARMARegressor(),
        ARMARegressor("aic", "aic", method="css"),
        ARFIMARegressor(),
    ],
    ids=repr,
)
def test_a_constant_series(model, value):
    forecast = model.fit([value] * 40).forecast(3)
    assert_array_equal([forecast.mean, forecast.lower, forecast.upper], value)
    assert_array_equal([*model.coef_, *forecast.se], 0)
    assert_array_equal(model.predict([value] * 40), value)
    assert "constant" in model.summary()


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("x", "following"), [(range(50), [50, 51, 52]), ([2, 9] * 25, [2, 9, 2])])
def test_exact_fits_tie_at_the_smallest_order(criterion, x, following):
    model = ARRegressor(criterion, method="ols").fit(list(x))
    assert model.order_ == 1
    assert_allclose(model.forecast(3).mean, following)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 5e9)])
@pytest.mark.parametrize(
    "model",
    [
        *(ARRegressor("aic", method=m, max_order=6) for m in ("yule-walker", "burg", "ols", "mle")),
        ARRegressor("aic", diff=1),
        ARMARegressor(),
        ARFIMARegressor(1),
    ],
    ids=repr,
)
def test_units_and_offset_do_not_matter(model, scale, shift):
    coef, forecast = model.fit(A).coef_, model.forecast(3)
    moved = model.fit(A * scale + shift).forecast(3)
    assert_allclose(model.coef_, coef, atol=1e-5)  # adding 5e9 rounds each value to 1e-6
    assert_allclose(
        [(moved.mean - shift) / scale, moved.se / scale], [forecast.mean, forecast.se], atol=1e-5
    )


@each_method
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_pure_tone(method):
    wave = np.sin(0.25 * np.arange(210))
    model = ARRegressor(20, method=method).fit(wave[:200])
    assert np.isfinite(model.coef_).all()
    assert model.sigma2_ >= 0
    if method in ("burg", "ols"):
        assert_allclose(model.forecast(10).mean, wave[200:], atol=1e-4)


@each_method
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_very_short_series(method):
    x = [3, 1, 4, 1, 5, 9]
    for order in (1, *CRITERIA):
        assert np.isfinite(ARRegressor(order, method=method).fit(x).forecast(2).upper).all()
    with pytest.raises(ValueError, match=rf"n=6 .* at least {14 if method == 'ols' else 8}"):
        ARRegressor(6, method=method).fit(x)
    with pytest.raises(ValueError, match="max_order=6"):
        ARRegressor("aic", method=method, max_order=6).fit(x)


@pytest.mark.parametrize(("x", "order"), [(np.arange(100.0), 10), (walk(200), 1), (walk(5000), 1)])
def test_mle_at_the_boundary_suggests_diff(x, order):
    with pytest.warns(ConvergenceWarning, match="diff=1"):
        model = ARRegressor(order, method="mle").fit(x)
    forecast = model.forecast(3)
    assert np.isfinite([*model.coef_, model.log_likelihood_, *forecast.upper]).all()
    assert forecast.mean[0] == pytest.approx(x[-1], abs=1.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": -1}, "order must be an integer, 0 or more"),
        ({"order": 1.5}, "order must be an integer"),
        ({"order": True}, "order must be an integer"),
        ({"order": "best"}, "'aic'"),
        ({"order": (1, 1, 1)}, r"\(p, d, q\)"),
        ({"order": 10**6}, "limit of 10,000"),
        ({"method": "yw"}, "'yule-walker'"),
        ({"diff": 3}, "limit of 2"),
        ({"diff": "yes"}, "'auto'"),
        ({"alpha": -1}, "alpha"),
        ({"lags": 7}, "list of lags"),
        ({"lags": [0]}, "each of lags"),
        ({"lags": [1, 1]}, "twice"),
        ({"order": 1, "lags": [499]}, "too short"),
        ({"lags": [2], "method": "burg"}, "method='ols'"),
        ({"fit_intercept": "no"}, "True or False"),
        ({"max_history": -1}, "max_history"),
    ],
    ids=str,
)
def test_bad_parameters_are_named_and_lose_nothing(settings, message):
    model = ARRegressor(2).fit(AR2)
    before = model.forecast(2).mean
    with pytest.raises((ValueError, TypeError), match=message):
        model.set_params(**settings).fit(A)
    assert_array_equal(model.forecast(2).mean, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be an integer, 1 or more"),
        ({"steps": 10**10}, "limit of 10,000,000"),
        ({"steps": 1, "level": 95}, "such as 0.95"),
        ({"steps": 1, "interval": "exact"}, "'bootstrap'"),
    ],
)
def test_bad_forecast_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ARRegressor().fit(A).forecast(**options)


def test_an_unfitted_model_says_so():
    for call in (lambda m: m.forecast(1), lambda m: m.summary(), lambda m: m.update(A)):
        with pytest.raises(NotFittedError):
            call(ARRegressor())
    assert not hasattr(ARRegressor(), "resid_")


def test_intervals_are_normal():
    model = ARRegressor(1).fit(A)
    forecast = model.forecast(3, level=0.8)
    assert_allclose(
        forecast.se**2, model.sigma2_ * np.cumsum(model.coef_[0] ** np.array([0, 2, 4]))
    )
    assert_allclose(
        [forecast.lower, forecast.upper], norm.interval(0.8, forecast.mean, forecast.se)
    )


def test_score_takes_weights():
    model, weights = ARRegressor(1).fit(A[:400]), np.arange(100)
    expected = r2_score(A[400:], model.predict(A[400:]), sample_weight=weights)
    assert model.score(A[400:], sample_weight=weights) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model", [ARRegressor(2), ARRegressor(2, diff=1), ARMARegressor()], ids=repr
)
def test_update_keeps_the_estimates(model):
    expected, aic = model.fit(A[:400]).predict(A[400:]), model.aic_
    model.fit(A[:400]).update(A[400:450]).update(None, A[450:499])
    assert model.forecast(1).mean[0] == pytest.approx(expected[-1])
    assert model.aic_ == aic
    assert_allclose(model.predict(A)[400:], expected)


@pytest.mark.parametrize("settings", [{}, {"diff": 1}, {"method": "mle"}], ids=str)
@pytest.mark.parametrize("holes", [[], [4995, 4998]])
@pytest.mark.parametrize("kept", [0, 20])
def test_max_history_gives_small_pickles_and_the_same_answers(settings, holes, kept):
    X = np.column_stack([with_holes(noise(5010), holes), noise(5010, 1)])
    whole = ARRegressor(3, **settings).fit(X[:5000], X[:5000, 0])
    stored = pickle.dumps(ARRegressor(3, max_history=kept, **settings).fit(X[:5000], X[:5000, 0]))
    small = pickle.loads(stored)
    assert len(stored) < 4000
    assert (small.aic_, *small.coef_se_) == (whole.aic_, *whole.coef_se_)
    assert_allclose(small.predict(X), whole.predict(X))
    for rows in (X[5000:5005], X[5005:]):
        ours, expected = (model.forecast(5, X=rows) for model in (small, whole))
        assert_allclose(
            [ours.mean, ours.se, ours.index], [expected.mean, expected.se, expected.index]
        )
        small.update(rows)
        whole.update(rows)


def test_a_fitted_model_keeps_one_copy_of_the_series():
    x = noise(20_000)
    assert len(pickle.dumps(ARRegressor(50).fit(x, x.copy()))) < 1.05 * x.nbytes


def test_a_refit_forgets_the_old_names():
    model = ARRegressor().fit(pd.DataFrame({"a": A}))
    assert not hasattr(model.fit(A), "feature_names_in_")
