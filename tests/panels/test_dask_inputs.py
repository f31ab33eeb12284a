"""What a Dask frame may be, and the lazy results of a panel that was fitted to one."""

import pickle
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skar import ARRegressor, InputWarning, PanelRegressor
from tests.frames import from_columns, long_frame, split, two_keys
from tests.series import noise

FRAME = long_frame(6, 30).reset_index(drop=True)
KEYS = ["unique_id", "ds"]
NEAR = PanelRegressor().fit(FRAME)


@pytest.fixture(autouse=True)
def scheduler():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


def spread(frame, n=2):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=n)


def assert_same(lazy, expected, n_keys=2):
    table = lazy.compute()
    assert table.dtypes.equals(lazy.dtypes)
    table, expected = (each.sort_values(list(each)[:n_keys]) for each in (table, expected))
    assert list(table) == list(expected)
    assert (
        table.iloc[:, :n_keys].to_numpy().tolist() == expected.iloc[:, :n_keys].to_numpy().tolist()
    )
    assert_allclose(table.iloc[:, n_keys:], expected.iloc[:, n_keys:])


def assert_as_in_memory(panel, near=NEAR):
    assert_same(panel.forecast(2).to_frame(), near.forecast(2).to_frame())


def test_y_is_paired_by_position(tmp_path):
    spread(FRAME, 4).to_parquet(tmp_path, write_index=False)
    files = dd.read_parquet(tmp_path)
    for X, y in [
        (files[KEYS].persist(), files["y"]),
        (files[KEYS], files["y"]),
        (spread(FRAME[KEYS], 2), spread(FRAME, 3)["y"]),
    ]:
        assert_as_in_memory(PanelRegressor().fit(X, y))
    with pytest.raises(ValueError, match="one value for each"):
        PanelRegressor().fit(files[KEYS], spread(FRAME[1:])["y"])
    backwards = dd.from_pandas(FRAME["y"][::-1], npartitions=2, sort=False)
    with pytest.warns(InputWarning, match="paired by position"):
        PanelRegressor().fit(spread(FRAME[KEYS]), backwards)


def test_the_result_of_a_groupby():
    sums = spread(FRAME).groupby(KEYS).y.sum()
    for frame in (sums.reset_index(), sums.to_frame()):
        assert_as_in_memory(PanelRegressor().fit(frame))


def test_pure_tasks_do_not_share_models():
    frame = spread(FRAME)
    with dask.config.set(delayed_pure=True):
        panels = [PanelRegressor(ARRegressor(order)).fit(frame) for order in (1, 3)]
        tables = dask.compute(*(each.forecast(2).to_frame() for each in panels))
    for order, table in zip((1, 3), tables, strict=True):
        expected = PanelRegressor(ARRegressor(order)).fit(FRAME).forecast(2).mean
        assert_allclose(table.sort_values(KEYS)["mean"], expected.T.ravel())


@pytest.mark.parametrize("has_dates", [False, True])
def test_partitions_agree_on_their_columns(has_dates):
    t = FRAME.groupby("unique_id")["ds"].rank()
    t += (FRAME["unique_id"] == "s000") * np.random.default_rng(0).uniform(0, 0.9, len(t))
    frame = FRAME.assign(ds=pd.Timestamp("2024") + pd.to_timedelta(t, "D") if has_dates else t)
    with pytest.warns(InputWarning):
        far, near = (PanelRegressor().fit(each) for each in (spread(frame, 4), frame))
    lazy = far.forecast(2).to_frame()
    expected = near.forecast(2).to_frame()
    assert list(expected)[1] == ("ds" if has_dates else "step")
    table = lazy.compute().sort_values("unique_id", kind="stable", ignore_index=True)
    assert_frame_equal(table.iloc[:, 1:], expected.iloc[:, 1:])


def test_a_flag_of_one_series_is_no_id():
    one = long_frame(1, 30, promo=True).drop(columns="unique_id").astype({"promo": int})
    with pytest.raises(ValueError, match="not plain which column"):
        PanelRegressor().fit(spread(one))


def test_the_source_is_computed_once(tmp_path):
    def read(i):
        with (tmp_path / "reads").open("a") as log:
            log.write(str(i))
        return FRAME[i::2]

    frame = dd.from_map(read, range(2), meta=FRAME[:0])
    panel = PanelRegressor(pooled=True).fit(frame, frame["y"])
    panel.forecast(1).to_frame().compute()
    assert sorted((tmp_path / "reads").read_text()) == ["0", "1"]


def test_decimals_integer_names_and_a_series_with_a_multiindex():
    train, test = split(FRAME, 2)
    expected = PanelRegressor().fit(train).predict(test)
    train_decimals, test_decimals = (
        each.assign(y=[Decimal(repr(value)) for value in each["y"]]) for each in (train, test)
    )
    panel = PanelRegressor().fit(spread(train_decimals))
    for rows in (test_decimals, spread(test_decimals), test.set_index(KEYS)["y"]):
        assert_allclose(panel.predict(rows), expected)
    train, test = (each.set_axis([2, 0, 1], axis=1) for each in (train, test))
    panel = PanelRegressor().fit(spread(train))
    assert_allclose(panel.predict(test), expected)
    assert list(panel.forecast(1).to_frame().compute())[:3] == [2, 0, "mean"]


def test_several_id_columns():
    train, test = (two_keys(each) for each in split(FRAME, 2))
    far, near = (
        PanelRegressor(id_column=["store", "item"]).fit(each) for each in (spread(train, 3), train)
    )
    assert_allclose(far.predict(pl.from_pandas(test).cast({"item": pl.Int64})), near.predict(test))
    forecast = far.update(spread(test)).forecast(2)
    expected = near.update(test).forecast(2)
    assert_same(forecast.to_frame(), expected.to_frame(), n_keys=3)
    assert_allclose(far.get_estimator(("b", 1)).coef_, near.get_estimator(("b", 1)).coef_)
    assert_allclose(forecast.plot(series=("b", 1)).mean, expected.mean[:, 4])


def test_the_limit_on_gaps_is_shared_among_the_partitions():
    frame = FRAME.assign(ds=FRAME.groupby("unique_id")["ds"].rank().astype(int))
    late = frame.drop_duplicates("unique_id").assign(ds=2_000_000)
    with pytest.raises(ValueError, match="above the limit"):
        PanelRegressor().fit(spread(frame, 4)).update(late)


def test_a_closed_client_is_named():
    in_threads = Client(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with in_threads as client, dask.config.set(scheduler=client):
        panel = PanelRegressor().fit(spread(FRAME))
        forecast = panel.forecast(1)
        stored = pickle.dumps(panel)
    for call in (
        forecast.to_frame,
        lambda: panel.forecast(1),
        lambda: panel.predict(FRAME),
        lambda: panel.get_estimator("s000"),
        lambda: pickle.dumps(panel),
    ):
        with pytest.raises(ValueError, match="closed or restarted"):
            call()
    assert_as_in_memory(pickle.loads(stored))


def test_quantiles_and_totals_equal_those_in_memory():
    far = PanelRegressor().fit(spread(FRAME)).forecast(3)
    near = NEAR.forecast(3)
    for lazy, forecast in [(far, near), (far.cumsum(), near.cumsum())]:
        expected = forecast.to_frame(quantiles=[0.1, 0.9])
        assert_same(lazy.to_frame(quantiles=[0.1, 0.9]), expected)
        assert_same(lazy.quantile(0.9), expected[[*KEYS, "q0.9"]])
    for call, message in [
        (lambda: far.quantile(1.5), "between 0 and 1"),
        (lambda: far.to_frame(quantiles=[]), "between 0 and 1"),
        (lambda: far.sample(0), "n_paths"),
        (lambda: far.sample(2, random_state=-1), "random_state"),
        (lambda: far.sample(10**9), "above the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_paths_are_repeatable_and_go_together_across_partitions():
    values = noise(1200).reshape(200, 6) + np.outer(noise(200, 1), [0, 0, 0, 2, 2, 2])
    near = PanelRegressor().fit(from_columns(values)).forecast(2)
    far = PanelRegressor().fit(spread(from_columns(values), 3)).forecast(2)
    lazy = far.sample(2000, random_state=0)
    table = lazy.compute()
    assert list(table) == [*KEYS, "path", "value"]
    assert table.dtypes.equals(lazy.dtypes)
    assert_frame_equal(far.sample(2000, random_state=0).compute(), table)
    assert not far.sample(2000, random_state=1).compute().equals(table)
    paths = table.pivot(index="path", columns=KEYS, values="value").sort_index(axis=1).to_numpy()
    assert_allclose(np.corrcoef(paths[:, ::2].T), np.corrcoef(values[40:].T), atol=0.07)
    assert_allclose(paths.sum(axis=1).std(), near.sum().cumsum().se[-1], rtol=0.04)
    with pytest.raises(ValueError, match=r"no totals over series.*sample.*compute"):
        far.sum()


def test_what_has_no_seed_is_the_same_when_computed_twice():
    far = PanelRegressor().fit(spread(FRAME[FRAME["unique_id"] < "s002"]))
    for lazy in (far.forecast(2, interval="bootstrap").to_frame(), far.forecast(2).sample(3)):
        assert_frame_equal(lazy.compute(), lazy.compute())
