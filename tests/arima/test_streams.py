import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skar import ARRegressor, MultiSeriesARRegressor
from skar.arima import streams
from skar.inputs.containers import chunked
from tests.series import each_closed_form, noise, simulate, walk, with_holes

LONG = simulate([0.5, -0.3, 0.2], 120_001, mean=1e4)


@pytest.fixture(autouse=True)
def _small_chunks_and_no_loading(monkeypatch):
    monkeypatch.setattr(chunked, "_CHUNK", 20_000)
    monkeypatch.setattr(streams, "LONGEST_LOADED", 0)


@pytest.fixture(params=["memmap", "dask"])
def stored(request, tmp_path):
    def store(values):
        if request.param == "dask":
            return da.from_array(
                values, chunks=((3, 50_000, len(values) - 50_003), *values.shape[1:])
            )
        np.save(tmp_path / "series.npy", values)
        return np.load(tmp_path / "series.npy", mmap_mode="r")

    return store


@each_closed_form
@pytest.mark.parametrize(
    "settings", [{"order": 0}, {"order": 7}, {"order": "bic"}, {"order": 2, "diff": 1}], ids=str
)
def test_a_fit_in_chunks_equals_the_fit_in_memory(stored, method, settings):
    ours = ARRegressor(method=method, **settings).fit(stored(LONG))
    expected = ARRegressor(method=method, **settings).fit(LONG)
    for name in ("coef_", "intercept_", "sigma2_", "coef_se_", "aic_"):
        assert_allclose(getattr(ours, name), getattr(expected, name), rtol=1e-9, atol=1e-11)
    for name in ("mean", "se", "index"):
        assert_allclose(getattr(ours.forecast(3), name), getattr(expected.forecast(3), name))
    assert len(pickle.dumps(ours)) < 90_000


def test_a_float32_column_by_likelihood_and_a_constant(stored):
    values = (LONG - 1e4).astype(np.float32)[:, None]
    ours, expected = (ARRegressor(3, method="mle").fit(x) for x in (stored(values), values))
    assert_allclose(ours.coef_, expected.coef_, atol=1e-7)
    assert_allclose(ours.predict(values)[3:], expected.predict(values)[3:], atol=1e-6)
    flat = ARRegressor(2, method="yule-walker").fit(stored(np.full(60_000, 0.1)))
    assert flat.forecast(1).upper[0] == 0.1


def test_memory_does_not_grow_with_the_series(tmp_path):
    np.save(tmp_path / "series.npy", noise(2_000_000))
    series = np.load(tmp_path / "series.npy", mmap_mode="r")
    tracemalloc.start()
    ARRegressor(5).fit(series)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < series.nbytes / 10


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (np.cumsum(walk(60_000)), {}, "ill-conditioned"),
        (np.cumsum(walk(60_000)), {"method": "ols"}, "ill-conditioned"),
        (with_holes(LONG, 70_000), {}, "missing"),
        (LONG * 1e150, {}, "rescaled"),
        (LONG, {"diff": "auto"}, "all the values at once"),
    ],
)
def test_what_chunks_cannot_give_is_refused(stored, values, settings, message):
    with pytest.raises(ValueError, match=message):
        ARRegressor(3, **settings).fit(stored(values))


def test_a_series_that_fits_in_memory_is_loaded_instead(stored, monkeypatch):
    monkeypatch.setattr(streams, "LONGEST_LOADED", 10**6)
    values = with_holes(LONG, 70_000)
    assert_allclose(ARRegressor(3).fit(stored(values)).coef_, ARRegressor(3).fit(values).coef_)


def test_many_series_in_a_dask_array(capsys):
    X = with_holes(noise(200 * 12).reshape(200, 12), (slice(120, None), 5))
    ours = MultiSeriesARRegressor("aic", verbose=1).fit(da.from_array(X, chunks=(150, 5)))
    expected = MultiSeriesARRegressor("aic").fit(X)
    assert_allclose(ours.forecast(3).upper, expected.forecast(3).upper)
    assert list(ours.forecast(1).index) == [200]
    assert "100%" in capsys.readouterr().err
    with pytest.raises(ValueError, match="in memory"):
        MultiSeriesARRegressor(pooled=True).fit(da.from_array(X))
    series = da.from_array(LONG)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ARRegressor().fit(series[series > 0])


@pytest.mark.parametrize("settings", [{"box_cox": 0}, {"seasonal_diff": 1, "period": 7}], ids=str)
def test_a_season_or_a_transform_is_never_ignored(stored, settings, monkeypatch):
    with pytest.raises(ValueError, match="seasonal_diff= and box_cox= need all the values"):
        ARRegressor(**settings).fit(stored(LONG))
    monkeypatch.setattr(streams, "LONGEST_LOADED", len(LONG))
    loaded, expected = (ARRegressor(**settings).fit(x) for x in (stored(LONG), LONG))
    assert_allclose(loaded.forecast(9).upper, expected.forecast(9).upper)
