import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skar
from skar import ARRegressor
from tests.inputs.cases import says
from tests.series import A, noise, polars_dates

X = A[:60]
PLAIN = ARRegressor(2).fit(X)
DAYS = pd.date_range("2024-01-01", periods=500)
DAILY = pd.Series(A, DAYS)
WORKDAY = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())

# The last three rows of those in a zone lie across a change of the clocks.
CALENDARS = {
    freq: pd.date_range("2001-01-01", periods=63, freq=freq)
    for freq in (
        "D",
        "3D",
        "B",
        "W",
        "2W",
        "MS",
        "ME",
        "QS",
        "QE",
        "YS",
        "YE",
        "BMS",
        "BME",
        "15min",
    )
} | {
    "mid-month": pd.date_range("2001-01-01", periods=63, freq="MS") + pd.Timedelta(days=14),
    "days into summer": pd.date_range(end="2024-04-01", periods=63, tz="Europe/Berlin"),
    "days from summer": pd.date_range(end="2024-11-20", periods=63, tz="America/New_York"),
    "hours": pd.date_range(end="2024-10-27 03:00", periods=63, freq="h", tz="Europe/Berlin"),
}
each_calendar = pytest.mark.parametrize("dates", CALENDARS.values(), ids=list(CALENDARS))


def undeclared(dates):
    return pd.DatetimeIndex(dates.tolist())


def polars_frame(dates, values):
    return pl.DataFrame({"when": polars_dates(dates), "y": values})


@each_calendar
def test_an_index_is_continued(dates):
    for index in (dates[:60], undeclared(dates[:60])):
        model = pickle.loads(pickle.dumps(ARRegressor(2).fit(pd.Series(X, index))))
        forecast = model.forecast(3)
        assert list(forecast.index) == list(forecast.to_frame().index) == list(dates[60:])
        assert_array_equal(forecast.mean, PLAIN.forecast(3).mean)
        assert_allclose(model.predict(pd.Series([0.0], dates[62:])), forecast.mean[2])
        assert_allclose(model.predict(pd.Series(X[20:30], dates[20:30])), PLAIN.predict(X)[20:30])


@each_calendar
def test_a_date_column_is_the_timeline(dates):
    for frame in (pd.DataFrame({"when": dates[:60], "y": X}), polars_frame(dates[:60], X)):
        for arguments in ((frame,), (frame, frame["y"])):
            model = ARRegressor(2).fit(*arguments)
            forecast = model.forecast(3)
            assert (model.observed_, model.exog_coef_.size, model.n_features_in_) == ({1: 0}, 0, 2)
            assert [pd.Timestamp(each).value for each in forecast.index] == [
                each.value for each in dates[60:]
            ]
            assert type(forecast.to_frame()) is type(frame)
            assert_allclose(model.predict(frame[20:30]), PLAIN.predict(X)[20:30])


@pytest.mark.parametrize("freq", ["M", "Q", "Y", "2D", "h"])
def test_periods_are_continued(freq):
    periods = pd.period_range("2001", periods=63, freq=freq)
    for data in (pd.Series(X, periods[:60]), pd.DataFrame({"when": periods[:60], "y": X})):
        assert list(ARRegressor().fit(data).forecast(3).index) == list(periods[60:])


@pytest.mark.parametrize("freq", [WORKDAY, "SMS", "WOM-3FRI", "bh"], ids=str)
def test_other_pandas_frequencies_are_continued(freq):
    dates = pd.date_range("2023-10-02", periods=65, freq=freq)
    model = ARRegressor(2).fit(pd.Series(X, dates[:60]))
    assert list(model.forecast(5).index) == list(dates[60:])
    assert_allclose(model.predict(pd.Series([0.0], dates[64:])), model.forecast(5).mean[4])
    assert model.update(pd.Series([0.0], dates[61:62])).forecast(1).index[0] == dates[62]


def test_iso_text_and_date_objects_are_dates():
    months = CALENDARS["MS"]
    for labels in (months.strftime("%Y-%m-%d"), months.strftime("%Y-%m"), months.date):
        labels = list(labels[:60])
        for data in (
            pd.Series(X, labels),
            pd.DataFrame({"when": labels, "y": X}),
            pl.DataFrame({"when": labels, "y": X}),
        ):
            found = ARRegressor().fit(data).forecast(3).index
            assert list(map(pd.Timestamp, found)) == list(months[60:])


def test_iso_text_with_offsets_across_a_clock_change():
    for name in ("hours", "days from summer"):
        dates = CALENDARS[name]
        data = pd.DataFrame({"when": [each.isoformat() for each in dates[:60]], "y": X})
        found = ARRegressor().fit(data).forecast(3).index
        assert list(found) == list(dates[60:] if name == "hours" else dates[60:].tz_localize(None))


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (undeclared(pd.date_range("2020-01-02", periods=500, freq=WORKDAY)), [500, 501]),
        ([f"row {i}" for i in range(500)], [500, 501]),
        (range(100, 600), [600, 601]),
        (range(1000, 6000, 10), [6000, 6010]),
    ],
    ids=["holidays", "strings", "from 100", "by tens"],
)
def test_other_labels_give_the_numbers_of_the_array(index, following):
    series, plain = pd.Series(A, index), ARRegressor(2).fit(A)
    model = ARRegressor(2).fit(series)
    assert_array_equal(model.forecast(2).mean, plain.forecast(2).mean)
    assert list(model.forecast(2).index) == following
    assert_array_equal(model.predict(series), plain.predict(A))
    early = ARRegressor(2).fit(series.iloc[:400])
    expected = ARRegressor(2).fit(A[:400]).predict(A[400:])
    assert_array_equal(early.predict(series.iloc[400:]), expected)
    assert_allclose(early.update(series.iloc[400:]).resid_[400:], A[400:] - expected)


@pytest.mark.parametrize("index", [np.cumsum(np.arange(500)), range(500, 0, -1), [7] * 500])
def test_numbers_that_tell_no_time_give_the_results_of_the_array_and_a_warning(index):
    series, plain = pd.Series(A, index), ARRegressor(2).fit(A[:400])
    with pytest.warns(skar.InputWarning, match="reset_index"):
        model = ARRegressor(2).fit(series.iloc[:400])
    assert list(model.forecast(2).index) == [400, 401]
    with warnings.catch_warnings(action="ignore", category=skar.InputWarning):
        assert_array_equal(model.predict(series.iloc[400:]), plain.predict(A[400:]))
        assert_array_equal(model.update(series.iloc[400:]).resid_, plain.update(A[400:]).resid_)


def test_absent_rows_count_as_consecutive_with_one_warning():
    dates = pd.date_range("2024-01-01", periods=63).delete([10, 11, 40])
    for estimator in (ARRegressor(2), skar.TimeSeriesOrderSelector(orders=[2])):
        with pytest.warns(UserWarning, match="asfreq") as caught:
            estimator.fit(pd.Series(X, dates))
        assert len(caught) == 1
        assert_array_equal(estimator.forecast(2).mean, PLAIN.forecast(2).mean)
        assert estimator.forecast(1).index[0] == pd.Timestamp("2024-03-04")
        assert_allclose(estimator.predict(pd.Series(X, dates)[30:]), PLAIN.predict(X)[30:])
    with pytest.warns(UserWarning, match="asfreq"):
        ARRegressor().fit(DAILY[:400]).predict(DAILY.iloc[[400, 401, 405]])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DAILY[::-1], "descend.*Sort"),
        (pd.Series(A, DAYS[:250].repeat(2)), "repeat"),
        (polars_frame(DAYS[::-1], A), "'when' has dates that descend"),
        (pd.Series(A, DAYS.where(DAYS[3] != DAYS)), "missing dates"),
        (pd.DataFrame({"day": DAYS.strftime("%d %b"), "y": A}), "'day'.*ISO"),
        (pd.DataFrame({"day": ["2024-01-01", "soon"], "y": A[:2]}), "'day'.*'soon'"),
        (pd.DataFrame({"a": DAYS, "b": DAYS, "y": A}), "several date columns"),
        (pd.Series(A[:2], ["2024-01-01T05:00", "2024-01-01T06:00+00:00"]), "with and without"),
    ],
)
def test_bad_dates_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        ARRegressor().fit(data)


@pytest.mark.parametrize("index", [DAYS, DAYS.to_period(), pd.RangeIndex(500)])
def test_an_index_shows_the_gap_to_a_grid_search(index):
    series, cv = pd.Series(A, index), TimeSeriesSplit(3, gap=3)
    search = GridSearchCV(ARRegressor(), {"order": [2]}, cv=cv, scoring="neg_mean_squared_error")
    search.fit(series, series)
    for i, (train, test) in enumerate(cv.split(A)):
        predictions = ARRegressor(2).fit(A[train]).predict(np.append([np.nan] * 3, A[test]))[3:]
        error = np.mean((A[test] - predictions) ** 2)
        assert search.cv_results_[f"split{i}_test_score"][0] == pytest.approx(-error)


def test_a_default_index_says_nothing():
    model = ARRegressor(2).fit(pd.Series(X))
    for rows in (pd.Series(A[60:70]), pd.Series(A[60:70], range(30, 40))):
        assert_array_equal(model.predict(rows), PLAIN.predict(A[60:70]))


def test_dated_regressors_inside_across_and_after_the_training_span():
    features = pd.DataFrame({"x": noise(500, 1)}, DAYS)
    model = ARRegressor(2).fit(features[100:400], (DAILY + features["x"])[100:400])
    whole = model.predict(features[100:])
    for start in (150, 390, 400, 405):
        assert_allclose(model.predict(features[start:]), whole[start - 100 :])
    assert_allclose(model.predict(features)[102:], whole[2:])
    assert_allclose(model.forecast(5, X=features[400:405]).mean, whole[300:305])
    with pytest.raises(ValueError, match="starts at step 3"):
        model.forecast(5, X=features[402:407])


def test_update_moves_the_timeline():
    model = ARRegressor(2).fit(DAILY[:60])
    assert model.update(DAILY[60:62]).forecast(1).index[0] == DAYS[62]
    assert model.update(A[62:64]).forecast(1).index[0] == DAYS[64]
    assert model.update(DAILY[66:67]).forecast(1).index[0] == DAYS[67]
    history = [*A[:64], np.nan, np.nan, A[66]]
    assert_allclose(model.forecast(2).mean, PLAIN.forecast(2, history=history).mean)
    with pytest.raises(ValueError, match="only the new rows"):
        model.update(DAILY[60:70])
    assert model.forecast(1, history=DAILY[:9]).index[0] == DAYS[9]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS[400:402] + pd.Timedelta(hours=5), "no whole number of steps"),
        (DAYS[400:402].tz_localize("UTC"), "time zone"),
        (DAYS[400:402].to_period(), "periods of D"),
    ],
)
def test_new_dates_that_do_not_fit_are_refused(index, message):
    with pytest.raises(ValueError, match=message):
        ARRegressor().fit(DAILY[:400]).predict(pd.Series([1.0, 2.0], index))


def test_a_huge_gap_is_refused():
    with pytest.raises(ValueError, match="limit"):
        ARRegressor().fit(pd.Series(A)).predict(pd.Series([1.0], [10**12]))


def test_dates_that_would_overflow_give_step_numbers():
    series = pd.Series(X, pd.date_range("2200", periods=60, freq="YS", unit="ns"))
    for data in (series, series.set_axis(undeclared(series.index).as_unit("ns"))):
        assert list(ARRegressor().fit(data).forecast(10).index) == list(range(60, 70))


@pytest.mark.parametrize(
    "estimator",
    [
        skar.ARMARegressor(),
        skar.ARFIMARegressor(1, d=0.1),
        skar.TimeSeriesOrderSelector(),
        skar.MultiSeriesARRegressor(),
    ],
    ids=repr,
)
def test_every_estimator_keeps_dates(estimator):
    for data in (DAILY[:497].to_frame("y"), polars_frame(DAYS[:497], A[:497])):
        assert list(map(pd.Timestamp, estimator.fit(data).forecast(3).index)) == list(DAYS[497:])


def test_opening_hours_from_eight_are_not_taken_for_business_hours_from_nine():
    hours = pd.date_range("2024-01-01", periods=24 * 28, freq="h")
    hours = pd.DatetimeIndex(hours[(hours.hour >= 8) & (hours.hour < 16)].to_numpy())
    with says("not evenly spaced"):
        model = ARRegressor().fit(pd.Series(noise(len(hours)), hours))
    assert "frequency" not in model.summary()
