"""The ids and the times of a long frame: how they are found, and how results give them back."""

import pickle
from datetime import date
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skar import ARRegressor, PanelRegressor, backtest
from tests.frames import long_frame, two_keys

N = 30
DAYS = pd.date_range("2024-01-01", periods=N)
Y = np.random.default_rng(0).normal(size=2 * N) + np.repeat([10, 20], N)
MEANS = [ARRegressor().fit(each).forecast(1).mean[0] for each in (Y[:N], Y[N:])]


def two_series(ids, times=DAYS, names=("shop", "day")):
    columns = [[key for key in ids for _ in range(N)], [*times, *times]]
    return pd.DataFrame(dict(zip(names, columns, strict=True)) | {"y": Y})


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: frame.set_index(["store", "item", "ds"]),
        pl.from_pandas,
        lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    ],
)
def test_several_columns_make_an_id(form):
    plain = long_frame(6, 30)
    plain.loc[plain["unique_id"] == "s005", "y"] = np.nan
    frame = form(two_keys(plain))
    with pytest.warns(UserWarning, match="1 of 6 series"):
        panel = PanelRegressor(id_column=["store", "item"]).fit(frame)
    with pytest.warns(UserWarning, match="1 of 6 series"):
        expected = PanelRegressor().fit(plain)
    forecast = panel.forecast(2)
    assert forecast.columns == [(store, item) for store in "ab" for item in range(3)]
    assert list(panel.failures_) == [("b", 2)]
    assert_allclose(forecast.upper, expected.forecast(2).upper)
    assert_allclose(panel.predict(frame), expected.predict(plain))
    assert_allclose(panel.get_estimator(("b", 0)).coef_, expected.get_estimator("s003").coef_)
    assert_allclose(forecast.plot(series=("a", 1)).mean, forecast.mean[:, 1])
    table = forecast.to_frame()
    assert type(table) is type(frame)
    table = table.reset_index() if isinstance(table, pd.DataFrame) else table.to_pandas()
    assert list(zip(table["store"], table["item"], strict=True))[::2] == forecast.columns
    assert table["item"].dtype == np.int16
    with pytest.raises(ValueError, match="Pass a tuple"):
        panel.get_estimator("a")


def test_several_id_columns_in_folds_and_in_errors():
    plain = long_frame(6, 30)
    frame = two_keys(plain)
    panel = make_pipeline(FunctionTransformer(), PanelRegressor(id_column=["store", "item"]))
    cv = TimeSeriesSplit(2, test_size=3)
    assert_allclose(backtest(panel, frame, cv=cv), backtest(PanelRegressor(), plain, cv=cv))
    for wrong in ([], ["store", "store"], ["store", "aisle"]):
        with pytest.raises(ValueError, match="id_column must name"):
            PanelRegressor(id_column=wrong).fit(frame)
    with pytest.raises(ValueError, match=r"lacks \['item'\]"):
        panel.fit(frame).predict(frame.drop(columns="item"))


LIKE_DATES = [
    ["market1", "market2"],
    ["Junction 1", "Junction 2"],
    ["Market 2020", "Market 2021"],
    ["SKU-1001-1", "SKU-1001-2"],
    ["123e4567-1234-5678-9012-426614174000", "223e4567-1234-5678-9012-426614174000"],
]


@pytest.mark.parametrize("times", [DAYS, DAYS.strftime("%Y-%m-%d"), range(N)])
def test_ids_that_resemble_dates(times):
    for ids in LIKE_DATES + [["2020-01", "2020-02"], ["1/2/2020", "1/3/2020"]] * (times is DAYS):
        assert PanelRegressor().fit(two_series(ids, times)).forecast(1).columns == ids


def test_dates_in_text_are_not_passed_over_for_a_number():
    frame = two_series([1, 2], DAYS.strftime("%d/%m/%Y"), ("id", "when")).assign(month=1)
    with pytest.raises(ValueError, match="'when' must hold dates"):
        PanelRegressor().fit(frame)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("names", [("mean", "se"), ("q0.9", "upper")])
def test_keys_that_are_named_like_results_survive(library, names):
    frame = library(two_series("ab", names=names))
    table = PanelRegressor().fit(frame).forecast(1).to_frame(quantiles=0.9)
    assert list(table[names[0]]) == ["a", "b"]
    assert table[names[1]].dtype == frame[names[1]].dtype
    assert len(table.columns) == 7
    assert {name + "_" for name in names} < set(table.columns)


def test_an_id_named_step_survives_without_times():
    times = np.cumsum(np.random.default_rng(0).uniform(1, 9, N))
    with pytest.warns(UserWarning, match="gaps"):
        panel = PanelRegressor().fit(two_series("ab", times, ("step", "t")))
    table = panel.forecast(1).to_frame()
    assert table[["step", "step_"]].to_numpy().tolist() == [["a", 1], ["b", 1]]


def in_arrow(ids, times):
    return pa.table({"shop": ids, "day": times, "y": Y})


TEXT = two_series("ab")
NUMBERED = two_series([7, 10], range(N))
POLARS = pl.from_pandas(TEXT)
DATES = list(TEXT["day"].dt.date)
TYPED = {
    "categories": TEXT.astype({"shop": pd.CategoricalDtype(["z", "b", "a"], ordered=True)}),
    "strings": TEXT.astype({"shop": "string[pyarrow]", "day": "M8[s]"}),
    "python dates": TEXT.assign(day=DATES),
    "arrow dates": TEXT.astype({"day": "date32[pyarrow]"}),
    "arrow times": TEXT.astype({"day": "timestamp[ms][pyarrow]", "shop": pd.ArrowDtype(pa.utf8())}),
    "small integers": NUMBERED.astype({"shop": "UInt8", "day": "int16"}),
    "sparse values": TEXT.astype({"y": "Sparse[float]"}),
    "uuids": two_series([UUID(int=1), UUID(int=2)]),
    "enum": POLARS.cast({"shop": pl.Enum(["z", "b", "a"]), "day": pl.Date}),
    "int128": pl.from_pandas(NUMBERED).cast({"shop": pl.Int128, "day": pl.UInt16}),
    "binary": POLARS.cast({"shop": pl.Binary, "day": pl.Datetime("ms")}),
    "dictionary": in_arrow(pa.array(NUMBERED["shop"]).dictionary_encode(), DATES),
    "views": in_arrow(pa.array(list(TEXT["shop"]), pa.string_view()), pa.array(DATES, pa.date64())),
    "decimals": in_arrow([*map(Decimal, NUMBERED["shop"])], pa.array(NUMBERED["day"], pa.int32())),
}


@pytest.mark.parametrize("name", TYPED)
def test_the_keys_come_back_as_they_were(name):
    frame = TYPED[name]
    is_past = np.tile(np.arange(N) < N - 1, 2)
    if isinstance(frame, pd.DataFrame):
        past, last = frame[is_past], frame[~is_past].reset_index(drop=True)
    elif isinstance(frame, pl.DataFrame):
        past, last = frame.filter(is_past), frame.filter(~is_past)
    else:
        past = pa.concat_tables([frame.slice(0, N - 1), frame.slice(N, N - 1)])
        last = pa.concat_tables([frame.slice(N - 1, 1), frame.slice(2 * N - 1)])
    id_column = "auto" if name in ("dictionary", "sparse values", "views") else "shop"
    panel = pickle.loads(pickle.dumps(PanelRegressor(id_column=id_column).fit(past)))
    table = panel.forecast(1).to_frame()
    for key in ("shop", "day"):
        if isinstance(frame, pa.Table):
            assert table[key].type == last[key].type
            assert table[key].to_pylist() == last[key].to_pylist()
        else:
            assert table[key].dtype == last[key].dtype
            assert table[key].to_list() == last[key].to_list()
    assert_allclose(panel.fit(frame).forecast(1).mean[0], MEANS)


def test_a_pool_knows_the_integers_of_a_dictionary():
    panel = PanelRegressor(pooled=True).fit(TYPED["dictionary"])
    assert panel.forecast(1).columns == [7, 10]
    assert_array_equal(
        panel.predict(TYPED["dictionary"]), panel.predict(TEXT.assign(shop=NUMBERED["shop"]))
    )


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.table])
def test_keys_that_outgrow_their_dtype_keep_their_values(library):
    frame = two_series([1, 2], range(98, 98 + N)).astype({"shop": "int8", "day": "int8"})
    panel = PanelRegressor(pooled=True).fit(library(frame))
    table = panel.forecast(1, history=library(two_series([300, 400], range(98, 98 + N)))).to_frame()
    assert np.asarray(table["shop"]).tolist() == [300, 400]
    assert np.asarray(table["day"]).tolist() == [128, 128]


def test_new_ids_extend_the_categories():
    history = two_series("bc")
    for name in ("categories", "enum"):
        table = PanelRegressor(pooled=True).fit(TYPED[name]).forecast(1, history=history).to_frame()
        assert table["shop"].to_list() == ["b", "c"]
        assert list(table["shop"].dtype.categories) == ["z", "b", "a", "c"]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_text_with_offsets_across_the_autumn_change(library):
    times = pd.date_range("2024-10-26 20:00", periods=N + 1, freq="30min", tz="Europe/Berlin")
    frame = two_series("ab", [each.isoformat() for each in times[:N]])
    frame.loc[N:, "day"] = [str(each) for each in times[:N]]  # the same instants, spelled otherwise
    forecast = PanelRegressor().fit(library(frame.sample(frac=1, random_state=0))).forecast(1)
    assert_allclose(forecast.mean[0], MEANS)
    assert list(forecast.index[0]) == [times[N]] * 2


@pytest.mark.parametrize("times", [DAYS.tz_localize(ZoneInfo("Asia/Tokyo")), DAYS.to_period()])
def test_a_stored_forecast_holds_no_object_of_pandas(times):
    ids = [date(2020, 1, 1), date(2020, 1, 2)]
    forecast = PanelRegressor(id_column="shop").fit(two_series(ids, times)).forecast(2)
    stored = pickle.dumps(forecast)
    assert b"pandas._libs" not in stored
    by_skops = skops.io.dumps(forecast)
    trusted = skops.io.get_untrusted_types(data=by_skops)
    assert not [name for name in trusted if name.startswith("pandas")]
    for opened in (pickle.loads(stored), skops.io.loads(by_skops, trusted=trusted)):
        assert_array_equal(opened.index, forecast.index)
        pd.testing.assert_frame_equal(opened.to_frame(), forecast.to_frame())
