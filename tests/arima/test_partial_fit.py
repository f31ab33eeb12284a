import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skar import ARMARegressor, ARRegressor
from skar.arima import streams
from tests.series import AR2, CLOSED_FORMS, ILL_CONDITIONED, each_closed_form, noise, with_holes


def assert_same_fit(model, expected, tolerance=1e-9):
    assert_allclose(model.coef_, expected.coef_, atol=tolerance)
    assert_allclose(
        [model.intercept_, model.sigma2_], [expected.intercept_, expected.sigma2_], 1e-7
    )
    assert_allclose(model.forecast(3).upper, expected.forecast(3).upper, 1e-7)
    assert_allclose(
        *(each.predict([1.0], history=[], return_std=True) for each in (model, expected)), 1e-7
    )


@given(
    st.sampled_from(CLOSED_FORMS),
    st.sampled_from([0, 1, 4, "aic", "bic"]),
    st.fixed_dictionaries(
        {
            "diff": st.integers(0, 2),
            "fit_intercept": st.booleans(),
            "max_history": st.sampled_from([None, 0, 20]),
        }
    ),
    st.lists(st.integers(60, 299), max_size=4, unique=True),
    st.lists(st.integers(0, 299), max_size=6),
)
def test_it_is_a_fit_on_all_rows_so_far(method, order, options, cuts, holes):
    x = with_holes(AR2, [] if method == "yule-walker" else holes)
    model = ARRegressor(order, method=method, max_order=6, **options)
    for part in np.split(x, sorted(cuts)):
        model.partial_fit(part)
    expected = ARRegressor(order, method=method, max_order=6, **options | {"max_history": None})
    assert_same_fit(model, expected.fit(x))


@pytest.mark.parametrize("method", ["burg", "ols"])
@pytest.mark.parametrize("name", ["summed walk", "offset"])
def test_ill_conditioned_series_keep_their_digits(method, name):
    x, model = ILL_CONDITIONED[name], ARRegressor(3, method=method, max_history=10)
    for part in np.array_split(x, 7):
        model.partial_fit(part)
    assert_allclose(model.coef_, ARRegressor(3, method=method).fit(x).coef_, atol=1e-8)


@each_closed_form
def test_it_needs_neither_the_earlier_rows_nor_more_memory(method, monkeypatch):
    monkeypatch.delattr(streams, "fit_autoregression")
    x, sizes = noise(3000), []
    model = ARRegressor(3, method=method, max_history=10).fit(x[:500]).update(x[500:900])
    for part in np.split(x[900:], 7):
        stored = pickle.dumps(model.partial_fit(part))
        model = pickle.loads(stored)
        sizes.append(len(stored))
    assert len(set(sizes[1:])) == 1
    assert_same_fit(model, ARRegressor(3, method=method).fit(x))


def test_a_criterion_tries_more_orders_as_the_series_grows():
    for max_history in (None, 5):
        model = (
            ARRegressor("aic", max_history=max_history).partial_fit(AR2[:12]).partial_fit(AR2[12:])
        )
        assert_allclose(model.criterion_, ARRegressor("aic").fit(AR2).criterion_)


def test_dates_gaps_and_single_values():
    series = pd.Series(AR2, pd.date_range("2024", periods=300))
    model = (
        ARRegressor(2).partial_fit(series[:200]).partial_fit(series[205:299]).partial_fit(AR2[299])
    )
    expected = ARRegressor(2).fit(with_holes(AR2, slice(200, 205)))
    assert_same_fit(model, expected)
    assert_allclose([*model.coef_se_, model.aic_], [*expected.coef_se_, expected.aic_])
    assert model.forecast(1).index[0] == series.index[-1] + pd.Timedelta(days=1)
    constant = ARRegressor(2).partial_fit([3.0] * 9).partial_fit([3.0])
    assert (*constant.coef_, constant.sigma2_, constant.mean_) == (0, 0, 0, 3)


@pytest.mark.parametrize(
    ("options", "X", "reason"),
    [
        ({"method": "mle"}, AR2, "mle"),
        ({"lags": [2]}, AR2, "lags="),
        ({"alpha": 3.0}, AR2, "alpha="),
        ({"diff": "auto"}, AR2, "diff='auto'"),
        ({"observed": {0: 0}}, np.column_stack([AR2, noise(300, 4)]), "regressors"),
        ({"method": "yule-walker"}, with_holes(AR2, 250), "holes"),
    ],
)
def test_other_settings_refit_or_say_why_not(options, X, reason):
    model = ARRegressor(2, **options).partial_fit(X[:200]).partial_fit(X[200:])
    assert_array_equal(model.coef_, ARRegressor(2, **options).fit(X).coef_)
    model = ARRegressor(2, max_history=9, **options).partial_fit(X[:200])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=f"{reason}.*max_history"):
        model.partial_fit(X[200:])
    assert pickle.dumps(model) == before


def test_other_parameters_need_the_earlier_rows():
    model = ARRegressor(2).partial_fit(AR2[:200]).set_params(order=4, diff=1).partial_fit(AR2[200:])
    assert_same_fit(model, ARRegressor(4, diff=1).fit(AR2))
    model = ARRegressor(2, max_history=9).partial_fit(AR2[:200]).set_params(order=4)
    with pytest.raises(ValueError, match="keep the parameters"):
        model.partial_fit(AR2[200:])


def test_copies_of_a_model_append_their_own_rows():
    model = ARRegressor(2).fit(AR2).update(1.0)
    one, other = copy.copy(model).update(2.0), copy.copy(model).update([3.0, 4.0])
    for each, rows in ((model, [1]), (one, [1, 2]), (other, [1, 3, 4])):
        assert_array_equal(each.resid_, ARRegressor(2).fit(AR2).update(rows).resid_)


def test_a_long_history_of_a_moving_average_is_cut_without_a_trace():
    x = with_holes(noise(5000), [4950])
    model = ARMARegressor(1, 1).fit(AR2).update(x)
    assert model.forecast(1).mean[0] == pytest.approx(model.predict([*x, 0], history=[])[-1], 1e-12)
