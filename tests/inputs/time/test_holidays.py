"""How many absent working days are holidays, and how many are a gap.

Each result is compared with that of bare values, in which a gap is written out as NaN.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skar import ARRegressor
from tests.inputs.cases import after_gap, says, x, z

N = 300  # so many that a closure is too short to pass for an absent fold of K-fold
DAYS = pd.bdate_range("2024", periods=400)

# The working days that are absent from training, and the most that are then holidays after it.
TRAINING = {
    "unbroken": ([], 2),
    "one holiday": ([40], 2),
    "closed for four days": ([40, 41, 42, 43], 4),
}
CASES = [
    pytest.param(absent, n_absent, gap, id=f"{name}, then {n_absent} absent")
    for name, (absent, most) in TRAINING.items()
    for n_absent, gap in [(1, 0), (most, 0), (most + 1, most + 1)]
]


def dates(absent, n_absent):
    """N training dates, and five more after ``n_absent`` days. Neither declares a frequency."""
    days = pd.DatetimeIndex(np.delete(DAYS.to_numpy(), absent))
    return days[:N], days[N + n_absent :][:5]


@pytest.mark.parametrize(("absent", "n_absent", "gap"), CASES)
def test_predict_after_absent_days(absent, n_absent, gap):
    known, new = dates(absent, n_absent)
    model = ARRegressor(2).fit(pd.Series(x[:N], known))
    expected = ARRegressor(2).fit(x[:N]).predict(after_gap(x[N : N + 5], gap))[gap:]
    assert_allclose(model.predict(pd.Series(x[N : N + 5], new)), expected)


@pytest.mark.parametrize(("absent", "n_absent", "gap"), CASES)
def test_update_after_absent_days(absent, n_absent, gap):
    known, new = dates(absent, n_absent)
    model = ARRegressor(2).fit(pd.Series(x[:N], known)).update(pd.Series(x[N : N + 5], new))
    plain = ARRegressor(2).fit(x[:N]).update(after_gap(x[N : N + 5], gap))
    assert_allclose(model.resid_, plain.resid_)


@pytest.mark.parametrize(("absent", "n_absent", "gap"), CASES)
def test_forecast_after_absent_days(absent, n_absent, gap):
    known, new = dates(absent, n_absent)
    model = ARRegressor(2).fit(pd.DataFrame({"z": z[:N]}, known), x[:N] + z[:N])
    future = pd.DataFrame({"z": z[N : N + 5]}, new)
    if gap and not absent:
        # After unbroken rows the first date of a forecast is certain, so a gap contradicts it.
        with pytest.raises(ValueError, match=f"starts at step {gap + 1} of the forecast"):
            model.forecast(5, X=future)
        return
    forecast = model.forecast(5, X=future)
    expected = model.forecast(gap + 5, X=z[N - gap : N + 5])
    assert_allclose(forecast.mean, expected.mean[gap:])
    assert_allclose(forecast.se, expected.se[gap:])
    assert list(forecast.index) == list(new)


@pytest.mark.parametrize(("n_absent", "gap"), [(1, 0), (2, 0), (3, 3)])
def test_holidays_after_training_rows_that_were_closed_up(n_absent, gap):
    known, new = dates(range(40, 50), n_absent)
    with says("not evenly spaced"):
        model = ARRegressor(2).fit(pd.Series(x[:N], known))
    expected = ARRegressor(2).fit(x[:N]).predict(after_gap(x[N : N + 5], gap))[gap:]
    assert_allclose(model.predict(pd.Series(x[N : N + 5], new)), expected)


def test_a_declared_frequency_leaves_no_room_for_a_holiday():
    model = ARRegressor(2).fit(pd.Series(x[:N], DAYS[:N]))
    expected = model.predict(after_gap(x[N : N + 5], 1))[1:]
    assert_allclose(model.predict(pd.Series(x[N : N + 5], DAYS[N + 1 : N + 6])), expected)


def test_a_closure_among_new_rows_lasts_up_to_seven_days():
    model = ARRegressor(2).fit(pd.Series(x[:N], DAYS[:N]))
    values = x[N : N + 4]
    closed = pd.Series(values, DAYS[N + np.array([0, 1, 9, 10])])
    assert_allclose(model.predict(closed), model.predict(values))
    with says("absent among the new rows"):
        predicted = model.predict(pd.Series(values, DAYS[N + np.array([0, 1, 10, 11])]))
    expected = model.predict(np.append(values[:2], after_gap(values[2:], 8)))
    assert_allclose(predicted, expected[[0, 1, 10, 11]])


def test_a_closure_among_training_rows_lasts_up_to_seven_days():
    known, _ = dates(range(40, 47), 0)
    model = ARRegressor(2).fit(pd.Series(x[:N], known))  # a warning would fail the test
    assert "1 business day" in str(model.summary())
    known, _ = dates(range(40, 48), 0)
    with says("not evenly spaced"):
        ARRegressor(2).fit(pd.Series(x[:N], known))


def test_a_closure_of_the_size_of_a_fold_is_no_fold():
    for first in range(5, 100, 4):
        days = DAYS[:107].delete(range(first, first + 7))
        closed = ARRegressor().fit(pd.Series(x[:100], days))
        assert_allclose(closed.coef_, ARRegressor().fit(x[:100]).coef_)


def test_a_fold_of_the_size_of_a_closure_shows_when_it_is_predicted():
    series = pd.Series(x[:105], DAYS[:105])
    model = ARRegressor().fit(series.drop(DAYS[49:56]))
    with says("K-fold.*trains on the future"):
        model.predict(series[49:56])
    with says("training set of K-fold"):
        ARRegressor().fit(series.drop(DAYS[42:63]))
