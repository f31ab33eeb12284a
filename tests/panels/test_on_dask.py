"""A panel on Dask equals the same in memory."""

import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.local_cluster import two_workers
from skar import ARRegressor, AutoForecaster, InputWarning, LagRegressor, PanelRegressor
from tests.frames import long_frame, split

pytestmark = pytest.mark.xdist_group("processes")

FRAME = long_frame(12, 50, holes=0.03).reset_index(drop=True)
STATISTICS = ["mean", "se", "lower", "upper"]


@pytest.fixture(autouse=True)
def in_this_thread(request):
    if "client" in request.fixturenames:
        yield
    else:
        with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
            yield


@pytest.fixture
def client():
    with two_workers() as it:
        yield it


def spread(frame, n=3):
    """The rows are shuffled, so every series spans the partitions."""
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=n)


def assert_same(table, forecast):
    table, expected = (each.sort_values(list(each)[:2]) for each in (table, forecast.to_frame()))
    assert list(table) == list(expected)
    assert_array_equal(table.iloc[:, :2], expected.iloc[:, :2])
    assert_allclose(table[STATISTICS], expected[STATISTICS], rtol=1e-6)


@pytest.mark.parametrize(
    "panel",
    [
        PanelRegressor(ARRegressor("aic")),
        PanelRegressor(LagRegressor(order=2)),
        PanelRegressor(ARRegressor("aic", diff="auto"), pooled=True),
        PanelRegressor(ARRegressor(5, method="ols"), pooled=True),
        PanelRegressor(AutoForecaster(), pooled=True),
    ],
)
def test_forecasts_equal_those_in_memory(panel):
    lazy = panel.fit(spread(FRAME)).forecast(3).to_frame()
    assert isinstance(lazy, dd.DataFrame)
    assert_same(lazy.compute(), panel.fit(FRAME).forecast(3))


def test_regressors_updates_and_predictions():
    frame = (
        long_frame(6, 50, promo=True)
        .astype({"unique_id": "category"})
        .rename(columns={"y": "sales"})
    )
    known, future = split(frame, 2)
    train, test = split(known, 4)
    on_dask = spread(train)
    far, near = (
        PanelRegressor().fit(on_dask, on_dask["sales"]),
        PanelRegressor().fit(train, train["sales"]),
    )
    for rows in (test, spread(test)):
        assert_allclose(far.predict(rows, return_std=True), near.predict(test, return_std=True))
    assert far.score(test) == pytest.approx(near.score(test))
    with pytest.raises(ValueError, match="Pass only the new rows"):
        far.update(known)
    with pytest.raises(ValueError, match="never saw"):
        far.predict(test[:1].assign(unique_id="new"))
    expected = near.update(test).forecast(2, X=future)
    assert_same(far.forecast(2, X=future, history=spread(known)).to_frame().compute(), expected)
    far.update(spread(test, 2))
    assert_same(
        far.forecast(2, X=spread(future.astype({"unique_id": str}))).to_frame().compute(), expected
    )
    assert_allclose(far.get_estimator("s004").resid_, near.get_estimator("s004").resid_)


def test_more_partitions_than_series_and_new_ids():
    frame = FRAME[FRAME["unique_id"] < "s002"]
    far, near = (PanelRegressor(pooled=True).fit(each) for each in (spread(frame, 6), frame))
    assert_same(far.forecast(2).to_frame().compute(), near.forecast(2))
    assert_same(
        far.forecast(2, history=FRAME).to_frame().compute(), near.forecast(2, history=FRAME)
    )


def test_a_pickle_holds_every_partition():
    panel = PanelRegressor().fit(
        spread(FRAME.assign(unique_id=FRAME["unique_id"].str[1:].astype(int)))
    )
    stored = pickle.dumps(panel)
    assert b"dask" not in stored
    pd.testing.assert_frame_equal(
        *(each.forecast(2).to_frame().compute() for each in (pickle.loads(stored), panel))
    )


def test_failures_and_doubts_reach_the_client_once(capsys):
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["unique_id"] == "s003"))
    with pytest.warns(UserWarning, match="1 of 12 series"):
        assert list(PanelRegressor(verbose=1).fit(spread(frame)).failures_) == ["s003"]
    assert "Partitions" in capsys.readouterr().err
    seconds = np.random.default_rng(0).integers(1e6, size=len(FRAME)).astype("m8[s]")
    with pytest.warns(InputWarning, match="not evenly spaced"):
        uneven = PanelRegressor().fit(spread(FRAME.assign(ds=FRAME["ds"] + seconds)))
    assert len(uneven.forecast(1).to_frame().compute()) == 12
    with pytest.raises(ValueError, match="several rows"):
        PanelRegressor().fit(spread(pd.concat([FRAME, FRAME[:1]])))
    with pytest.raises(TypeError, match="compute"):
        PanelRegressor().fit(FRAME).predict(spread(FRAME))
    with pytest.raises(ValueError, match="needs all rows in one place"):
        PanelRegressor(LagRegressor(), pooled=True).fit(spread(FRAME))


def test_a_lazy_forecast_plots():
    import matplotlib.pyplot as plt

    lazy, expected = (PanelRegressor().fit(each).forecast(3) for each in (spread(FRAME), FRAME))
    assert_allclose(lazy.plot(series=["s001", "s007"])[1].mean, expected.mean[:, 7])
    with pytest.raises(AttributeError, match="to_frame"):
        _ = lazy.mean
    plt.close("all")


def test_parquet_to_parquet_on_a_cluster_that_loses_a_worker(client, tmp_path):
    spread(FRAME).to_parquet(tmp_path / "in")
    panel = PanelRegressor(ARRegressor("aic")).fit(dd.read_parquet(tmp_path / "in"))
    victim = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
    death = client.submit(os._exit, 1, workers=[victim], pure=False)
    client.run_on_scheduler(wait_for_loss, victim)
    death.cancel()
    panel.forecast(3).to_frame().to_parquet(tmp_path / "out")
    assert_same(
        pd.read_parquet(tmp_path / "out"), PanelRegressor(ARRegressor("aic")).fit(FRAME).forecast(3)
    )


async def wait_for_loss(address, dask_scheduler):
    import asyncio

    for _ in range(200):
        if address not in dask_scheduler.workers:
            return
        await asyncio.sleep(0.05)
    raise TimeoutError
