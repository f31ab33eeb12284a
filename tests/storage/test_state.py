import copy
import io
import pickle
from datetime import UTC, date, datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytz
import skops.io
from dateutil import tz
from dateutil.relativedelta import MO
from numpy.testing import assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

import skar
from skar.storage.state import KIND, from_data, to_data
from tests.promises.models import INDEXES, SERIES, STORED, answers, fit_all, results
from tests.series import polars_dates

MODELS = fit_all()
EVERYTHING = MODELS | results()
EVERYTHING["forecast_in_polars"] = MODELS["ar_on_polars"].forecast(3)
del EVERYTHING["named_tuples"]
CLASSES = [each for name in skar.__all__ if isinstance(each := getattr(skar, name), type)]
PUBLIC = {f"skar.{cls.__name__}" for cls in CLASSES}
USERS_OWN = {"sklearn.linear_model._ridge.Ridge"}  # the estimator that a LagRegressor was given


class StrictUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] == "numpy" or f"{module}.{name}" in PUBLIC | USERS_OWN
        return super().find_class(module, name)


def through_pickle(value, folder=None):
    return StrictUnpickler(io.BytesIO(pickle.dumps(value))).load()


def through_skops(value, folder):
    content = skops.io.dumps(value)
    untrusted = skops.io.get_untrusted_types(data=content)
    assert set(untrusted) <= PUBLIC
    return skops.io.loads(content, trusted=untrusted)


def through_a_memory_map(value, folder):
    joblib.dump(value, folder / "stored")
    return joblib.load(folder / "stored", mmap_mode="r")


def through_a_copy(value, folder):
    return copy.deepcopy(value)


@pytest.mark.parametrize(
    "store", [through_pickle, through_skops, through_a_memory_map, through_a_copy]
)
def test_everything_comes_back_whole(store, tmp_path):
    for name, original in EVERYTHING.items():
        (folder := tmp_path / name).mkdir()
        numbers, labels = answers(store(original, folder), name)
        expected, expected_labels = answers(original, name)
        plt.close("all")
        assert labels == expected_labels, name
        for key, values in expected.items():
            assert_array_equal(numbers[key], values, err_msg=f"{name}: {key}")


def test_a_memory_mapped_model_can_be_updated(tmp_path):
    model = through_a_memory_map(MODELS["months"], tmp_path).update([1.0, 2.0])
    expected = copy.deepcopy(MODELS["months"]).update([1.0, 2.0]).forecast(2)
    assert type(model.coef_) is type(model.forecast(2).mean) is np.ndarray
    assert model.forecast(2).to_frame().equals(expected.to_frame())


def test_storing_leaves_the_original_alone():
    model = skar.ARRegressor().fit(SERIES)
    before = dict(vars(model))
    copy.copy(model).fit(SERIES[:30])
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


class Subclass(skar.ARRegressor):
    def __init__(self, order=2):
        super().__init__(order)


@pytest.mark.parametrize("cls", [skar.ARRegressor, Subclass])
def test_a_parameter_that_was_not_stored_takes_its_default(cls):
    state = cls(3).fit(SERIES).__getstate__()
    del state["alpha"], state["observed"]
    model = cls.__new__(cls)
    model.__setstate__(state)
    assert (model.order, model.alpha, model.observed) == (3, 0.0, "auto")
    assert_array_equal(model.fit(SERIES).coef_, skar.ARRegressor(3).fit(SERIES).coef_)


def test_a_field_that_was_not_stored_takes_its_default():
    data = to_data(MODELS["ar"]._fitted.estimates)
    del data["alpha"]
    assert from_data(data).alpha == 0


def round_trip(value):
    return from_data(through_pickle(to_data(value)))


OFFSETS = [
    *map(
        pd.tseries.frequencies.to_offset,
        ["3D", "2W-TUE", "BME", "QS-FEB", "YE-JUN", "SMS", "WOM-3FRI", "15min"],
    ),
    pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    pd.offsets.CustomBusinessDay(calendar=np.busdaycalendar("1111001", ["2024-01-03"])),
    pd.offsets.CustomBusinessMonthEnd(holidays=["2024-01-31"]),
    pd.offsets.CustomBusinessHour(start="08:30", end="12:30", holidays=["2024-01-02"]),
    pd.offsets.FY5253(weekday=5, startingMonth=1),
    pd.offsets.Easter(),
    pd.DateOffset(months=2, day=3, weekday=MO(2)),
]


@pytest.mark.parametrize("offset", OFFSETS, ids=repr)
def test_a_frequency_gives_the_same_dates(offset):
    found, expected = (
        pd.date_range("2024", periods=30, freq=each) for each in (round_trip(offset), offset)
    )
    assert found.equals(expected)


@pytest.mark.parametrize(
    "zone",
    [
        UTC,
        timezone(timedelta(hours=5, minutes=30)),
        ZoneInfo("America/Santiago"),
        pytz.UTC,
        pytz.FixedOffset(-90),
        pytz.timezone("Australia/Sydney"),
        tz.UTC,
        tz.tzoffset(None, 3600),
        tz.tzlocal(),
        tz.gettz("America/New_York"),
    ],
    ids=repr,
)
def test_a_zone_gives_the_same_local_times(zone):
    instants = pd.date_range("2024", periods=12, freq="MS", tz="UTC")
    try:
        instants.tz_convert(zone).tz_localize(None)
    except AttributeError:
        pytest.skip("pandas 2 cannot use the zones of dateutil 4")
    found, expected = (instants.tz_convert(each) for each in (round_trip(zone), zone))
    assert found.tz_localize(None).equals(expected.tz_localize(None))


@pytest.mark.parametrize(
    "value",
    [
        {KIND: "estimates"},
        {("a", 1): [range(2, 9, 3)], 4: None},
        [date(2024, 2, 29), time(9, 30), datetime(2024, 1, 1, 5, tzinfo=UTC), timedelta(1, 2, 3)],
        [pd.Timestamp("2024-01-01 00:00:00.000000001", tz="Asia/Tokyo"), pd.Timedelta(5)],
        [pd.Period("2024Q3"), pd.Interval(0, 1.5, "left")],
    ],
    ids=repr,
)
def test_labels_come_back_equal(value):
    assert round_trip(value) == value


def test_indexes_and_columns_come_back_equal():
    others = [
        pd.timedelta_range(0, periods=3, freq="h"),
        pd.MultiIndex.from_arrays([[1, 2], [3, 4]]),
    ]
    for index in [*INDEXES.values(), *others]:
        found, is_zoned = round_trip(index), getattr(index, "tz", None) is not None
        assert getattr(found, "freq", None) == getattr(index, "freq", None)
        if is_zoned:  # pandas 2 uses pytz, and a named zone comes back as zoneinfo's
            assert str(found.tz) == str(index.tz)
        pair = [each.tz_convert("UTC") if is_zoned else each for each in (found, index)]
        pd.testing.assert_index_equal(*pair, exact="equiv")
    dates = polars_dates(INDEXES["named_zone"])
    for column in (dates, dates.dt.date(), pl.Series("step", [1, 2])):
        assert round_trip(column).equals(column, check_dtypes=True, check_names=True)
    assert round_trip(pa.chunked_array([dates.to_arrow()])).to_pylist() == dates.to_list()


@pytest.mark.parametrize("name", ["ar", "arma", "arfima"])
def test_a_model_of_format_1_has_no_season_and_no_transform(name):
    model = pickle.loads((STORED / "format_1" / f"{name}.pickle").read_bytes())
    assert (model.period_, model.seasonal_diff_, model.box_cox_) == (1, 0, None)
    if name == "arma":
        assert model.seasonal_order_ == model.seasonal_ma_order_ == 0
        assert model.seasonal_coef_se_.shape == model.seasonal_ma_coef_se_.shape == (0,)
