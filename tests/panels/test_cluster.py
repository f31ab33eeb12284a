"""Fits on a real Dask cluster: two worker processes on the loopback interface."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream
from joblib import parallel_config
from numpy.testing import assert_allclose

from benchmarks.local_cluster import two_workers
from skar import ARProcess, ARRegressor, MultiSeriesARRegressor, TimeSeriesOrderSelector
from tests.series import CLOSED_FORMS, A, simulate

pytestmark = pytest.mark.xdist_group("processes")

X = ARProcess([0.6, -0.3]).simulate(200, n_paths=60, random_state=0)
LOCAL = MultiSeriesARRegressor("aic").fit(X)


@pytest.fixture(scope="module")
def client():
    with two_workers() as it:
        yield it


def assert_equals_local(model):
    assert_allclose(model.coef_, LOCAL.coef_, atol=1e-12)
    assert_allclose(model.forecast(3).upper, LOCAL.forecast(3).upper)


def test_joblib_spreads_the_work(client):
    with parallel_config(backend="dask"):
        with get_task_stream() as many:
            assert_equals_local(MultiSeriesARRegressor("aic", n_jobs=2).fit(X))
        with get_task_stream() as folds:
            selector = TimeSeriesOrderSelector(n_jobs=2, verbose=1).fit(A)
    assert selector.best_score_ == pytest.approx(TimeSeriesOrderSelector().fit(A).best_score_)
    assert many.data
    assert folds.data


def test_progress_on_a_client_that_is_not_the_default(client, monkeypatch):
    monkeypatch.setattr("distributed.client._global_clients", {})
    with dask.config.set(scheduler=client):
        model = MultiSeriesARRegressor("aic", verbose=1).fit(da.from_array(X, chunks=(-1, 30)))
    assert_equals_local(model)


def test_chunks_of_series_are_fitted_where_they_lie(client):
    array = da.from_array(X, chunks=(-1, 10)).persist()
    with get_task_stream() as stream:
        model = MultiSeriesARRegressor("aic", verbose=1).fit(array)
    assert_equals_local(model)
    assert sum("fit_chunk" in str(task["key"]) for task in stream.data) == 6
    assert len(model.get_estimator(0).resid_) < len(X) / 4


def test_one_series_in_chunks_of_time(client):
    x = simulate([0.5, 0.2], 60_000)
    for method in CLOSED_FORMS:
        model = ARRegressor("aic", method=method)
        assert_allclose(model.fit(da.from_array(x, 15_000)).criterion_, model.fit(x).criterion_)


def test_a_worker_that_dies_in_mid_fit_loses_nothing(client, tmp_path):
    marker, test_process = tmp_path / "died", os.getpid()

    def end_this_worker_once(block, block_id=None):
        if block_id == (0, 3) and os.getpid() != test_process and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    array = da.from_array(X, chunks=(-1, 10)).map_blocks(
        end_this_worker_once, meta=np.empty((0, 0))
    )
    assert_equals_local(MultiSeriesARRegressor("aic").fit(array))
    assert marker.exists()
