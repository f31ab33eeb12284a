"""Every way of holding a panel gives the same forecast."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skar import ARRegressor, InputWarning, PanelRegressor
from tests.frames import each_series, long_frame, split

FRAME = long_frame(4, 40, holes=0.05)
EXPECTED = PanelRegressor(ARRegressor(2)).fit(FRAME).forecast(3)
NUMBERS = FRAME["unique_id"].str[1:].astype(int)
MONTHS = FRAME["ds"].dt.year * 12 + FRAME["ds"].dt.month
NAMED = FRAME.set_axis(["shop", "day", "sales"], axis=1)
NUMBERED = FRAME.assign(unique_id=NUMBERS, ds=MONTHS)

FORMS = {
    "named": NAMED,
    "sorted by time": NAMED.sort_values("day"),
    "absent rows": NAMED.dropna(),
    "categories": NAMED.astype(
        {"shop": pd.CategoricalDtype(["x", "s003", "s002", "s001", "s000"])}
    ),
    "integers": NAMED.assign(shop=NUMBERS),
    "objects": NAMED.astype({"shop": object, "sales": object}),
    "multi-index": NAMED.set_index(["shop", "day"]),
    "time first": NAMED.assign(shop=NUMBERS).set_index(["day", "shop"]),
    "series": NAMED.set_index(["shop", "day"])["sales"].rename_axis([None, None]),
    "date index": NAMED.set_index("day"),
    "id index": NAMED.set_index("shop"),
    "numbered": NUMBERED,
    "numbered levels": NUMBERED.set_index(["unique_id", "ds"]).rename_axis([None, None]),
    "coded": FRAME.assign(ds=FRAME["ds"].dt.strftime("%Y%m").astype(int)),
    "text": NAMED.assign(day=NAMED["day"].dt.strftime("%Y-%m-%d")),
    "python dates": NAMED.assign(day=NAMED["day"].dt.date),
    "periods": NAMED.assign(day=NAMED["day"].dt.to_period("M")),
    "zoned": NAMED.assign(day=NAMED["day"].dt.tz_localize("Europe/Berlin")),
    "polars": pl.from_pandas(NAMED),
    "polars categories": pl.from_pandas(NAMED).cast({"shop": pl.Categorical, "day": pl.Date}),
    "polars integers": pl.from_pandas(NAMED.assign(shop=NUMBERS)),
    "polars zoned": pl.from_pandas(NAMED).with_columns(
        pl.col("day").dt.replace_time_zone("Asia/Tokyo")
    ),
    "arrow": pa.Table.from_pandas(NAMED, preserve_index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    frame = FORMS[form]
    panel = PanelRegressor(ARRegressor(2)).fit(frame)
    forecast = panel.forecast(3)
    assert_allclose(forecast.upper, EXPECTED.upper)
    assert forecast.index.shape == (3, 4)
    table = forecast.to_frame()
    assert type(table).__module__.split(".")[0] == type(frame).__module__.split(".")[0]
    # The forecast's own ids and times can be read back.
    assert_allclose(
        [panel.predict(table), np.asarray(table["mean"])], [EXPECTED.mean.T.ravel()] * 2
    )
    assert np.isfinite(panel.predict(frame)).all()


def test_the_frame_of_a_forecast_is_laid_out_as_the_training_frame():
    def table_of(form):
        return PanelRegressor().fit(FORMS[form]).forecast(1).to_frame()

    table = EXPECTED.to_frame()
    assert list(table) == ["unique_id", "ds", "mean", "se", "lower", "upper"]
    assert_array_equal(
        table["ds"][::3], FRAME.groupby("unique_id")["ds"].max() + pd.offsets.MonthBegin()
    )
    assert table_of("multi-index").index.names == ["shop", "day"]
    for form in ("periods", "zoned", "polars zoned", "polars categories"):
        assert table_of(form)["day"].dtype == FORMS[form]["day"].dtype
    assert table_of("polars categories")["shop"].dtype == pl.Categorical


def test_predictions_come_in_the_order_of_the_rows():
    panel = PanelRegressor().fit(FRAME)
    assert_array_equal(panel.predict(FRAME[::-1]), panel.predict(FRAME)[::-1])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (NAMED.assign(region="north"), r"among \['shop', 'region'\]. Name it with id_column"),
        (NAMED.assign(shop=NUMBERS, size=1), "id_column"),
        (NAMED[NAMED["shop"] == "s000"].assign(shop=np.arange(40) % 2), "id_column"),
        (NAMED[["day", "sales"]], "id_column"),
        (NAMED.drop(columns="day"), "no column of dates"),
        (NAMED.assign(paid=NAMED["day"]), "several columns that may tell the time"),
        (NAMED.assign(price=np.arange(len(NAMED)) / 2), "which is the series"),
        (FRAME.assign(region=FRAME.index.astype(str)), "holds text"),
        (pd.concat([FRAME, FRAME.sort_index()[:1]]), r"several rows: \('s000', 2015-01-01\)"),
        (FRAME.assign(unique_id=FRAME["unique_id"].mask(NUMBERS == 1)), "'unique_id' has missing"),
        (FRAME.assign(ds=FRAME["ds"].mask(NUMBERS == 1)), "'ds' has missing"),
        (FRAME.assign(ds=FRAME["ds"].dt.strftime("%d/%m/%Y")), "to_datetime"),
        (
            FRAME.assign(lag=FRAME.sort_values("ds").groupby("unique_id")["y"].shift()),
            "its own lags",
        ),
        (FRAME[:0], "empty"),
    ],
)
def test_unclear_frames_are_refused(frame, message):
    with pytest.raises(ValueError, match=message):
        PanelRegressor().fit(frame)


def test_the_id_can_be_named():
    frame = NAMED.assign(shop=NUMBERS, sales=NAMED["sales"].fillna(0).astype(int))
    assert PanelRegressor(id_column="shop").fit(frame).forecast(1).columns == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="id_column must name one of"):
        PanelRegressor(id_column="store").fit(frame)
    with pytest.raises(TypeError, match="MultiSeriesARRegressor"):
        PanelRegressor().fit(np.ones((9, 3)))


def test_other_estimators_point_to_the_panel():
    for frame in (NAMED, FORMS["multi-index"]):
        with pytest.raises(ValueError, match="PanelRegressor"):
            ARRegressor().fit(frame)


def test_a_rescaled_series_is_recognised_only_if_it_is_so_throughout():
    X = FRAME.assign(y=(FRAME["y"] - 50) / 20)
    panel = PanelRegressor(ARRegressor(2)).fit(X, FRAME["y"])
    assert_allclose(panel.predict(X), PanelRegressor(ARRegressor(2)).fit(FRAME).predict(FRAME))
    with pytest.raises(ValueError, match="in some series, but differs"):
        panel.fit(FRAME.assign(y=FRAME["y"] / (1 + NUMBERS)), FRAME["y"])
    with pytest.warns(InputWarning, match="different indexes"):
        panel.fit(FRAME[["unique_id", "ds"]], FRAME["y"].sort_index())


def dated(**dates):
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"unique_id": key, "ds": each, "y": rng.standard_normal(len(each))})
        for key, each in dates.items()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "freqs",
    [("W-MON", "W-THU"), ("W-MON", "W-TUE"), ("MS", "QS"), ("D", "B"), ("MS", "ME"), ("h", "D")],
)
def test_series_with_different_steps_keep_them(freqs):
    frame = dated(**{freq: pd.date_range("2024-01-01", periods=40, freq=freq) for freq in freqs})
    train, test = split(frame, 3)
    panel = PanelRegressor(ARRegressor(2)).fit(train)
    table = panel.update(test).forecast(7).to_frame().set_index(["unique_id", "ds"])
    for key, rows in each_series(frame):
        alone = ARRegressor(2).fit(rows[:-3]).update(rows[-3:]).forecast(7)
        assert_allclose(table.loc[key, "mean"], alone.mean)
        assert_array_equal(table.loc[key].index, alone.index)


def test_holidays_are_no_holes_but_a_day_that_only_one_series_lacks_is():
    days = pd.bdate_range("2024-01-01", periods=63).delete([10, 30, 59])
    frame = dated(a=days, b=days.delete(20))
    train, test = split(frame, 5)
    panel = PanelRegressor(ARRegressor(2)).fit(train)
    predicted = panel.predict(test).reshape(2, 5)
    forecast = panel.update(test).forecast(2)
    for i, (key, present) in enumerate(each_series(frame)):
        rows = present.reindex(days)
        alone = ARRegressor(2).fit(rows[:-5])
        assert_allclose(predicted[i], alone.predict(rows[-5:]))
        assert_allclose(forecast.mean[:, i], alone.update(rows[-5:]).forecast(2).mean)
        assert_allclose(panel.get_estimator(key).predict(rows[25:35]), alone.predict(rows[25:35]))
    assert_array_equal(forecast.index[:, 0], pd.bdate_range(days[-1], periods=3)[1:])


def test_a_date_that_every_series_lacks_is_a_hole():
    days = pd.date_range("2024-01-01", periods=40)
    frame = dated(a=days.delete([7, 20]), b=days.delete([7, 20]))
    alone = ARRegressor(2).fit(dict(each_series(frame))["b"].asfreq("D"))
    assert_allclose(PanelRegressor(ARRegressor(2)).fit(frame).get_estimator("b").coef_, alone.coef_)


def test_uneven_times_are_closed_up_with_a_warning():
    seconds = np.cumsum(np.random.default_rng(1).integers(60, 9000, (2, 30)), axis=1)
    a, b = (pd.to_datetime(each, unit="s") for each in seconds)
    frame = dated(a=a, b=b)
    with pytest.warns(InputWarning, match="not evenly spaced"):
        panel = PanelRegressor(ARRegressor(2)).fit(frame)
    assert_allclose(
        panel.forecast(2).mean[:, 1],
        ARRegressor(2).fit(frame["y"].to_numpy()[30:]).forecast(2).mean,
    )


def test_infinity_in_new_rows_is_missing():
    train, test = split(long_frame(), 3)
    panel = PanelRegressor().fit(train)
    is_first = np.arange(len(test)) == 0
    with pytest.warns(InputWarning, match="infinity"):
        predicted = panel.predict(test.assign(y=test["y"].mask(is_first, np.inf)))
    assert_array_equal(predicted, panel.predict(test.assign(y=test["y"].mask(is_first))))


def test_training_on_the_future_is_warned_of():
    before, after = split(long_frame(), 30)
    with pytest.warns(InputWarning, match="K-fold"):
        PanelRegressor().fit(after).predict(before)


@pytest.mark.parametrize("stray", ["2024-02-03", "2024-02-04", "2024-02-05 09:30"])
def test_a_stray_time_does_not_touch_the_other_series(stray):
    days = pd.bdate_range("2024-01-01", periods=60)
    frame = dated(a=days, b=days.insert(0, pd.Timestamp(stray)))
    with warnings.catch_warnings(action="ignore"):
        forecast = PanelRegressor(ARRegressor(5)).fit(frame).forecast(3)
    alone = ARRegressor(5).fit(dict(each_series(frame))["a"]).forecast(3)
    assert_allclose(forecast.upper[:, 0], alone.upper)
    assert_array_equal(forecast.index[:, 0], alone.index)


def test_a_few_sparse_rows_keep_the_step_of_the_panel():
    days = pd.date_range("2024-01-01", periods=60)
    panel = PanelRegressor(ARRegressor(0)).fit(dated(a=days, b=days[[14, 21, 35, 56]]))
    assert_array_equal(panel.forecast(2).index[:, 1], days[57:59])


def test_a_failure_names_a_step_that_is_too_fine():
    with pytest.raises(
        ValueError, match="The time step is 1 in the index, and 10 of the series' 22"
    ):
        PanelRegressor(ARRegressor(2)).fit(dated(a=[*range(0, 21, 2), 21]))
