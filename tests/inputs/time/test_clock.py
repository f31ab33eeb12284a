"""Labels that once put rows in the wrong place, each with its right result."""

import copy
from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import BaggingRegressor
from sklearn.inspection import permutation_importance
from sklearn.model_selection import cross_val_score, train_test_split

import skar
from skar import ARRegressor, LagFeatures, MultiSeriesARRegressor, TimeSeriesOrderSelector
from skar.inputs.time.clock import Clock
from skar.inputs.time.labels import from_pandas_index
from tests.inputs.cases import X, after_gap, b, input_warnings, s, says, x, z

PLAIN = ARRegressor().fit(x[:400])
Z = pd.DataFrame({"z": z}, b.index)


def test_a_gap_among_business_days_with_holidays():
    gap = 61  # sixty rows and a holiday
    model = ARRegressor().fit(b[:400])
    assert_allclose(model.predict(b[460:]), PLAIN.predict(after_gap(x[460:], gap))[gap:])
    assert_allclose(model.predict(b[405:]), PLAIN.predict(after_gap(x[405:], 5))[5:])
    model.update(b[460:470])
    assert_allclose(model.resid_, copy.copy(PLAIN).update(after_gap(x[460:470], gap)).resid_)
    assert_allclose(model.predict(b[465:]), PLAIN.predict(x[465:], history=x[:465]))
    model = ARRegressor().fit(Z[:400], (b + z)[:400])
    forecast = model.forecast(3, X=Z[405:408])
    expected = model.forecast(8, X=z[400:408])
    assert_allclose([forecast.mean, forecast.se], [expected.mean[5:], expected.se[5:]])
    assert list(forecast.index) == list(b.index[405:408])
    bootstrap = model.forecast(3, X=Z[405:408], interval="bootstrap", random_state=0)
    assert_allclose(bootstrap.se, forecast.se, rtol=0.1)


def test_a_later_holiday_leaves_the_training_rows_their_fitted_values():
    features = pd.DataFrame({"z": z[:120]}, pd.bdate_range("2024", periods=121).delete(110))
    model = ARRegressor().fit(features[:100], x[:100] + z[:100])
    plain = ARRegressor().fit(z[:100, None], x[:100] + z[:100])
    assert_allclose(model.predict(features), plain.predict(z[:120, None]))


def test_a_forecast_may_start_after_a_holiday():
    features = pd.DataFrame({"z": z[:106]}, pd.bdate_range("2024", periods=106))
    model = ARRegressor().fit(features[:100], x[:100] + z[:100])
    forecast = model.forecast(5, X=features[101:])
    assert (features.index[99].day_name(), forecast.index[0].day_name()) == ("Friday", "Tuesday")
    assert_allclose(forecast.mean, model.forecast(5, X=z[101:106]).mean)


def test_a_holiday_in_an_update_is_no_gap():
    model = ARRegressor().fit(b[11:430]).update(b[430:434]).update(b[434:440])
    plain = ARRegressor().fit(x[11:430]).update(x[430:440])
    assert_allclose(model.resid_, plain.resid_)
    assert_allclose(model.predict(b[420:450]), plain.predict(x[11:450])[409:])


@pytest.mark.parametrize("index", [range(1900, 2000), range(100), 1949 + np.arange(100) / 12])
def test_a_slice_of_the_training_rows_is_those_rows(index):
    series = pd.Series(x[:100], index)
    model = ARRegressor(2).fit(series)
    for rows in (slice(50, 53), slice(1), slice(4), slice(99, None), slice(3, None, 5)):
        assert_allclose(model.predict(series.iloc[rows]), model.predict(series)[rows])
    others = pd.Series(x[100:103], series.index[50:53])
    with says("but other values") if series.index[0] else nullcontext():
        assert_allclose(model.predict(others), model.predict(x[100:103]))
    expected = model.forecast(3, history=x[:50]).mean
    assert_allclose(model.predict(others * np.nan), expected)


@pytest.mark.parametrize("series", [s, pd.Series(x, range(1400, 2000))], ids=["days", "years"])
def test_rows_whose_past_was_dropped(series):
    model = ARRegressor(2, max_history=10).fit(series)
    with says("not kept"):
        found = model.predict(series.iloc[50:55])
    assert_allclose(found, model.predict(x[50:55], history=[]))
    assert_allclose(model.predict(series.iloc[-5:]), model.predict(series)[-5:])
    assert "non-stationary" not in model.summary()


def test_first_rows_that_recur_may_be_later_ones():
    weekdays = pd.DataFrame(np.eye(7)[np.arange(100) % 7])
    model = ARRegressor().fit(weekdays, x[:100])
    with says("could look the same"):
        assert_allclose(model.predict(weekdays[:14]), model.forecast(14, X=weekdays[:14]).mean)
    assert_allclose(model.predict(weekdays[14:28]), model.predict(weekdays)[14:28])


@pytest.mark.parametrize(
    ("dates", "n"),
    [
        (pd.date_range("2023", periods=30, freq="MS").strftime("%Y%m"), 12),
        (pd.date_range("2020", periods=50, freq="MS").strftime("%Y%m"), 36),
        (pd.date_range("2023-01-02", periods=70, freq="7D").strftime("%G%V"), 52),
        (pd.date_range("2019-01-07", periods=120, freq="7D").strftime("%G%V"), 104),
        (pd.date_range("2024", periods=50).strftime("%Y%m%d"), 31),
        (pd.period_range("2020", periods=20, freq="Q").strftime("%Y%q"), 12),
    ],
)
def test_dates_written_as_integers(dates, n):
    series = pd.Series(x[: len(dates)], dates.astype(int))
    model, plain = ARRegressor().fit(series.iloc[:n]), ARRegressor().fit(x[:n])
    assert list(model.forecast(3).index) == list(series.index[n : n + 3])
    assert_allclose(model.predict(series.iloc[n:]), plain.predict(x[n : len(dates)]))
    assert_allclose(model.predict(series.iloc[n + 2 :])[0], plain.forecast(3).mean[2])


SPELLINGS = [
    "%b %d, %Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%Y/%m/%d",
    "%A, %d %B %Y",
    "%d-%b-%y",
    "%m/%d/%y",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_as_text(spelling):
    text = s.index.strftime(spelling)
    frame = pd.DataFrame({"day": text, "y": x})
    for data in (pd.Series(x, text), frame, pl.DataFrame(frame.to_dict("list"))):
        model = ARRegressor().fit(data[:400])
        assert pd.Timestamp(model.forecast(1).index[0]) == s.index[400]
        assert_allclose(model.predict(data[402:403]), PLAIN.forecast(3).mean[2])
        with pytest.raises(ValueError, match="descend"):
            ARRegressor().fit(data[::-1])


@pytest.mark.parametrize("spelling", ["%YQ%q", "Q%q %Y", "%b %Y", "%b-%y", "%YM%m"])
def test_quarters_and_months_as_text(spelling):
    periods = pd.period_range("2001", periods=41, freq="Q" if "q" in spelling else "M")
    model = ARRegressor().fit(pd.Series(x[:40], periods[:40].strftime(spelling)))
    assert model.forecast(1).index[0] == periods[40].start_time


def test_an_ambiguous_spelling_is_said_to_be():
    months = pd.date_range("2020", periods=31, freq="MS")
    with says("day or with the month first"):
        model = ARRegressor().fit(pd.Series(x[:30], months[:30].strftime("%d/%m/%Y")))
    assert model.forecast(1).index[0] == months[30]
    days = s.index[:12].strftime("%d/%m/%Y")
    with says("ambiguous or unknown"):
        ARRegressor().fit(pd.Series(x[:12], days))
    with pytest.raises(ValueError, match="ambiguous or unknown"):
        ARRegressor().fit(pd.DataFrame({"day": days, "y": x[:12]}))


CONTAINERS = {
    "durations": lambda series: series.set_axis(series.index - s.index[0]),
    "multi-index": lambda series: pd.concat({"one": series}),
    "xarray": lambda series: xr.DataArray(series.to_numpy(), {"time": series.index.to_numpy()}),
    "dask": lambda series: dd.from_pandas(series, 3, sort=False),
    "polars durations": lambda series: pl.DataFrame(
        {"t": (series.index - s.index[0]).to_numpy().astype("m8[us]"), "y": series.to_numpy()}
    ),
}


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=list(CONTAINERS))
def test_other_labels_are_as_good_as_dates(wrap):
    model = ARRegressor().fit(wrap(s[:400]))
    assert_allclose(model.predict(wrap(s[403:])), PLAIN.predict(after_gap(x[403:], 3))[3:])
    assert len(model.forecast(2).plot().ax_.lines) == 2
    with pytest.raises(ValueError, match="descend"):
        ARRegressor().fit(wrap(s[::-1]))
    with says("not evenly spaced"):
        ARRegressor().fit(wrap(s.drop(s.index[[5, 77, 78]])))
    expected = TimeSeriesOrderSelector(orders=[1], cv=2).fit(x).best_score_
    assert TimeSeriesOrderSelector(orders=[1], cv=2).fit(wrap(s)).best_score_ == expected


def test_shuffled_and_resampled_rows():
    train, _ = train_test_split(pd.Series(x), random_state=0)
    with says("shuffled"):
        ARRegressor().fit(train)
    with pytest.raises(ValueError, match="shuffle=False"):
        ARRegressor().fit(train_test_split(s, random_state=0)[0])
    with says("resampled", times=3):
        BaggingRegressor(ARRegressor(3), 3, random_state=0).fit(X, s)


def test_gaps_in_an_integer_index():
    series = pd.Series(x).mask(z > 2).dropna()
    for call in (ARRegressor().fit, skar.acf, TimeSeriesOrderSelector(cv=2).fit):
        with says("dropna.*NaN"):
            call(series)


@pytest.mark.parametrize("series", [s, b, pd.Series(x)], ids=["days", "business days", "integers"])
def test_k_fold_is_said_to_train_on_the_future(series):
    with says("K-fold.*trains on the future", times=None):
        cross_val_score(ARRegressor(), series.to_frame(), series)


def test_x_and_y_with_different_dates():
    features = pd.DataFrame({"z": z}, s.index)
    with says("paired by position"):
        model = ARRegressor().fit(features[:390], s[10:400])
    plain = ARRegressor().fit(z[:390, None], x[10:400])
    assert model.forecast(1, X=features[390:391]).index[0] == s.index[400]
    assert_allclose(model.predict(features[380:420]), plain.predict(z[:420, None])[380:])
    model = ARRegressor().fit(features[:400], s[:400])
    for call in (model.score, model.update):
        with says("paired by position"):
            call(features[400:410], s[401:411])


def test_a_lag_table_may_have_other_dates_than_y():
    model = ARRegressor(3).fit(X[:399], s[1:400])
    assert_allclose(model.predict(X[399:-1]), ARRegressor(3).fit(x[1:400]).predict(x[400:]))
    assert model.update(X[399:402], s[400:403]).forecast(1).index[0] == s.index[403]


@pytest.mark.parametrize("series", [s, b, pd.Series(x)], ids=["days", "business days", "integers"])
def test_history_counts_only_up_to_the_rows(series):
    expected = PLAIN.predict(x[150:151], history=x[:150])
    model, many = ARRegressor().fit(series[:400]), MultiSeriesARRegressor().fit(series[:400])
    assert_allclose(model.predict(series[150:151], history=series), expected)
    assert_allclose(many.predict(series[150:151], history=series), [expected])
    with says("6 steps after history ends"):
        found = model.predict(series[156:157], history=series[100:150])
    assert_allclose(found, PLAIN.forecast(7, history=x[:150]).mean[6])


@pytest.mark.parametrize("wrap", [pd.DataFrame, np.array])
def test_permutation_importance_on_the_training_rows(wrap):
    regressors = np.column_stack([z, np.random.default_rng(1).normal(size=600)])

    def importances(features):
        model = ARRegressor().fit(features, x + 0.3 * z)
        return permutation_importance(model, features, x + 0.3 * z, n_repeats=2, random_state=0)

    expected = importances(pd.DataFrame(regressors, s.index)).importances_mean
    assert_allclose(importances(wrap(regressors)).importances_mean, expected)
    assert expected[0] > 10 * abs(expected[1])


WIDE = pd.DataFrame({"a": x[:50], "b": x[50:100]}, s.index[:50])
LONG = WIDE.melt(ignore_index=False, var_name="id").rename_axis("day").reset_index()


@pytest.mark.parametrize(
    "data",
    [
        WIDE.stack(),
        WIDE.unstack(),
        WIDE.reset_index(drop=True).stack(),
        LONG,
        LONG.drop(columns="day"),
    ],
)
@pytest.mark.parametrize(
    "estimator",
    [
        ARRegressor(),
        skar.ARMARegressor(),
        LagFeatures(),
        TimeSeriesOrderSelector(),
        MultiSeriesARRegressor(),
    ],
    ids=repr,
)
def test_a_panel_is_not_joined_into_one_series(estimator, data):
    with pytest.raises(ValueError, match="PanelRegressor"):
        estimator.fit(data)


@pytest.mark.parametrize(
    "months", [range(1, 13), pd.date_range("2020", periods=12, freq="MS").month_name()]
)
def test_years_by_months_are_one_series(months):
    series = pd.DataFrame(x[:120].reshape(10, 12), range(1990, 2000), months).stack()
    assert_array_equal(ARRegressor().fit(series).coef_, ARRegressor().fit(x[:120]).coef_)
    with says("descends"):
        ARRegressor().fit(series[::-1])


def test_listed_series_that_end_at_different_dates():
    with says("end together.*concat"):
        MultiSeriesARRegressor().fit([s, s[:60]])
    MultiSeriesARRegressor().fit([s, s[-60:]]).fit([pd.Series(x), pd.Series(x[:60])])


MORNINGS = pd.date_range("2024-02-01 09:00", periods=70, tz="Europe/Berlin")


@pytest.mark.parametrize("n", [58, 65], ids=["before the change", "after it"])
def test_the_local_clock_continues(n):
    arrow = pd.array(MORNINGS, pd.ArrowDtype(pa.timestamp("us", "Europe/Berlin")))
    series = [pd.Series(x[:70], labels) for labels in (arrow, MORNINGS.astype(object))]
    for data in (*series, pd.DataFrame({"t": arrow, "y": x[:70]})):
        assert list(ARRegressor().fit(data[:n]).forecast(4).index) == list(MORNINGS[n : n + 4])
    text = pd.Series(x[:70], [each.isoformat() for each in MORNINGS])
    model = ARRegressor().fit(text[:n])
    assert [each.hour for each in model.forecast(4).index] == [9] * 4
    assert_allclose(model.predict(text[n:]), ARRegressor().fit(x[:n]).predict(x[n:70]))
    assert model.update(text[n:69]).forecast(1).index[0] == MORNINGS[69]


def test_an_hourly_update_at_midnight():
    hours = pd.date_range(end="2024-06-01 01:00", periods=50, freq="h", tz="Europe/Berlin")
    text = pd.Series(x[:50], [each.isoformat() for each in hours])
    assert ARRegressor().fit(text[:48]).update(text[48:49]).forecast(1).index[0] == hours[49]


def test_a_pyarrow_zone_that_is_an_offset():
    times = pa.array(MORNINGS[:31].tz_convert("UTC"), pa.timestamp("us", "+01:00"))
    try:
        pc.local_timestamp(times)
    except pa.ArrowInvalid:
        pytest.skip("this pyarrow cannot compute in such a zone")
    forecast = ARRegressor().fit(pa.table({"t": times[:30], "y": x[:30]})).forecast(1)
    assert forecast.index[0].as_py().isoformat() == "2024-03-02T09:00:00+01:00"
    assert forecast.plot().index[0] == np.datetime64("2024-03-02T09:00")


@pytest.mark.parametrize("n", [36, 39, 41])
def test_days_whose_midnight_does_not_exist(n):
    days = pd.date_range("2024-08", periods=45).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    )
    model = ARRegressor().fit(pd.Series(x[:n], days[:n]))
    assert str(days[38]) == "2024-09-08 01:00:00-03:00"
    assert list(model.forecast(4).index) == list(days[n : n + 4])
    assert_allclose(model.predict(pd.Series(x[n:45], days[n:])), model.predict(x[n:45]))


@pytest.mark.parametrize(
    "dates",
    [
        pd.DatetimeIndex(list(pd.date_range("2020", periods=63, freq="SMS"))),
        pd.DatetimeIndex(list(pd.date_range("2020", periods=63, freq="SME"))),
        pd.date_range("1500", periods=63, freq="YS", unit="s"),
        pd.DatetimeIndex(np.arange("1500", "1563", dtype="M8[Y]").astype("M8[s]")),
        pd.DatetimeIndex(list(pd.bdate_range("2024", periods=63, freq="C", weekmask="1111110"))),
    ],
    ids=["1st and 15th", "15th and last", "from 1500", "from 1500, undeclared", "six days a week"],
)
def test_the_dates_continue(dates):
    assert list(ARRegressor().fit(pd.Series(x[:60], dates[:60])).forecast(3).index) == list(
        dates[60:]
    )


def test_the_last_trading_day_of_each_month_is_a_month():
    dates = pd.date_range("2020", periods=63, freq="ME") - pd.to_timedelta(np.arange(63) % 4, "D")
    model = ARRegressor().fit(pd.Series(x[:60], dates[:60]))
    assert_allclose(model.predict(pd.Series([0.0], dates[62:])), model.forecast(3).mean[2])


def test_steps_that_are_absent_among_new_rows_are_missing_values():
    rows, model = [400, 401, 405], ARRegressor().fit(s[:400])
    with says("missing values"):
        found = model.predict(s.iloc[rows])
    assert_allclose(found, PLAIN.predict(s.iloc[rows].asfreq("D").to_numpy())[[0, 1, 5]])


def test_a_grid_survives_absent_rows():
    with says("not evenly spaced"):
        model = ARRegressor().fit(s[:403].drop(s.index[[7, 8, 90]]))
    assert_allclose(model.predict(s[406:407]), model.forecast(4).mean[3])


def test_the_night_is_no_gap_between_opening_hours():
    hours = pd.date_range("2024", periods=24 * 30, freq="h")
    series = pd.Series(x[:480], hours[(hours.hour >= 6) & (hours.hour < 22)])
    with input_warnings():
        found = ARRegressor().fit(series[:400]).predict(series[400:])
    assert_allclose(found, PLAIN.predict(x[400:480]))


def test_a_gap_that_cannot_be_counted_is_said_to_be():
    times = pd.Timestamp("2024") + pd.to_timedelta(np.cumsum(np.abs(z)), "h")
    with says("not evenly spaced"):
        model = ARRegressor().fit(pd.Series(x[:400], times[:400]))
    with says("cannot count"):
        model.predict(pd.Series(x[500:], times[500:]))


def test_integer_labels_that_contradict_the_call():
    series, features = pd.Series(x), pd.DataFrame({"z": z})
    with says("known already"):
        ARRegressor().fit(series[:400]).update(series[390:410])
    with says("but other values"):
        ARRegressor().fit(series[:400]).update(series[390:410] + 1)
    with says("starts at step 6"):
        ARRegressor().fit(features[:400], series[:400]).forecast(2, X=features[405:407])
    with says("does not keep to the step"):
        ARRegressor().fit(series[:400:10]).predict(series[403:404])
    with says("may be a default one"):
        PLAIN.predict(series[460:], history=series[:400])


PERIODS = {"YS": 1, "QE": 4, "MS": 12, "BME": 12, "SMS": 24, "W": 52, "D": 7, "3D": 1, "B": 5}
PERIODS |= {"h": 24, "bh": 8, "30min": 48, "min": 60, "s": 60}


@pytest.mark.parametrize(("freq", "period"), PERIODS.items())
def test_the_seasonal_period_of_each_step(freq, period):
    dates = pd.date_range("2024", periods=40, freq=freq)
    indexes = [dates, pd.DatetimeIndex(dates.tolist())]
    if freq in ("YS", "QE", "MS", "W", "D", "h"):
        indexes.append(dates.to_period())
    for index in indexes:
        assert Clock.of(from_pandas_index(index)).seasonal_period == period
    assert Clock.of(from_pandas_index(pd.Index(1949 + np.arange(9) / 12))).seasonal_period == 12
    assert Clock.of(from_pandas_index(pd.RangeIndex(9))).seasonal_period is None
