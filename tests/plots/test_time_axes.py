import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skar
from tests.series import AR2

# pandas 2 sets an attribute that newer matplotlib has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:The locs attribute was deprecated")

N, STEPS = 60, 6
Y = AR2[: N + STEPS]


def dates(freq, **options):
    return pd.date_range("2021-03-01", periods=len(Y), freq=freq, **options)


INDEXES = {
    **{freq: dates(freq) for freq in ("YS", "QE", "MS", "ME", "W", "2W", "B", "D", "h", "15min")},
    "zone": dates("h", tz="Asia/Tokyo"),
    "zone, not in periods": dates("h", tz="Asia/Tokyo") + pd.Timedelta(minutes=30),
    "undeclared": pd.DatetimeIndex(dates("MS").to_numpy()),
    "months": dates("MS").to_period("M"),
    "fiscal quarters": dates("QS").to_period("Q-MAR"),
    "years": pd.Index(np.arange(len(Y)) + 1900),
    "durations": pd.timedelta_range(0, periods=len(Y), freq="h"),
    "text": dates("D").strftime("%Y-%m-%d"),
}


def assert_continues(display, whole):
    """The forecast lies in view, where pandas draws those rows of the whole series."""
    expected = whole.plot(ax=plt.figure().gca()).lines[0].get_xydata()[N - 1 :, 0]
    drawn, (left, right) = display.line_.get_xydata()[:, 0], display.ax_.get_xlim()
    assert_allclose(drawn, expected, rtol=1e-12)
    assert left < drawn[0] < drawn[-1] <= right
    assert right - left < 2 * len(Y) * (drawn[1] - drawn[0])


@pytest.mark.parametrize("index", INDEXES.values(), ids=list(INDEXES))
def test_a_forecast_continues_pandas_own_plot(index):
    whole = pd.Series(Y, index)
    train = whole.iloc[:N]
    assert_continues(skar.ARRegressor(1).fit(train).forecast(STEPS).plot(train.plot()), whole)


@pytest.mark.parametrize("name", ["ME", "W", "B", "15min", "fiscal quarters"])
def test_dates_place_a_forecast_beside_another_series(name):
    whole = pd.Series(Y, INDEXES[name])
    train = whole.iloc[:N]
    ax = (train + 1).plot(ylabel="Sales")
    assert_continues(skar.ARRegressor(1).fit(train).forecast(STEPS).plot(ax), whole)
    assert ax.get_ylabel() == "Sales"


def test_a_model_of_bare_values_continues_the_dated_plot():
    whole = pd.Series(Y, INDEXES["MS"])
    forecast = skar.ARRegressor(1).fit(Y[:N]).forecast(STEPS)
    assert_continues(forecast.plot(whole.iloc[:N].plot()), whole)


def test_days_fall_inside_the_months_of_a_coarser_plot():
    daily = pd.Series(Y, INDEXES["D"])
    ax = daily.resample("MS").mean().plot()
    drawn = skar.ARRegressor(1).fit(daily).forecast(2).plot(ax).line_.get_xdata()
    assert_allclose(drawn - pd.Period("2021-05").ordinal, np.array([4, 5, 6]) / 31, atol=1e-6)


def test_a_panels_forecast_continues_pandas_own_plot():
    whole = pd.Series(Y, INDEXES["MS"])
    train = whole.iloc[:N]
    panel = pd.concat({"a": train.iloc[:40], "b": train}, names=["id", "month"])
    forecast = skar.PanelRegressor().fit(panel).forecast(STEPS)
    assert_continues(forecast.plot(train.plot(), series="b"), whole)


@pytest.mark.parametrize("name", ["years", "MS", "months", "zone", "polars", "none"])
def test_residuals_and_segments_are_drawn_against_time(name):
    index = INDEXES.get(name, INDEXES["MS"])
    data, times = pd.Series(Y, index), index
    if name == "months":
        times = INDEXES["MS"]
    elif name == "zone":
        times = index.tz_localize(None)
    elif name == "polars":
        data = pl.DataFrame({"month": index.to_numpy(), "y": Y})
    elif name == "none":
        data, times = pd.Series(Y), np.arange(len(Y))
    report = pickle.loads(pickle.dumps(skar.check_stationarity(data)))
    for display in (report.plot(), skar.plot_residuals(skar.ARRegressor(1).fit(data))):
        assert_array_equal(display.line_.get_xdata(), times)
        assert display.ax_[0].get_xlabel() == ("Row" if name == "none" else "Time")


def test_times_keep_to_their_rows_after_leading_holes_and_updates():
    nile = skar.datasets.load_nile()
    flow = pd.Series(nile.data, nile.year).reindex(range(1860, 1971))
    report = skar.check_stationarity(flow)
    assert_array_equal(report.plot().line_.get_xdata(), nile.year)
    assert "step at row 28 (1899)" in report.verdict
    assert "1871..1890" in repr(report)
    by_month = pd.Series(nile.data, 1949 + np.arange(100) / 12)
    assert "row 28 (1951.333333)" in skar.check_stationarity(by_month).verdict
    model = skar.ARRegressor(1).fit(flow.loc[:1950]).update(flow.loc[1951:])
    x, residuals = skar.plot_residuals(model).line_.get_data()
    assert (x[~np.isnan(residuals)][0], x[-1]) == (1872, 1970)
