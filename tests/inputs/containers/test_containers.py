import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

import skar
from skar import ARRegressor
from tests.series import A, each_method, with_holes

HOLED = with_holes(A, [10, 200, 201])
WITH_NONE = [None if np.isnan(value) else value for value in HOLED]

COMPLETE = {
    "list": A.tolist(),
    "tuple": tuple(A),
    "column": A[:, None],
    "pandas series": pd.Series(A),
    "pandas frame": pd.DataFrame({"a": A}),
    "polars series": pl.Series(A),
    "polars frame": pl.DataFrame({"a": A}),
    "nullable": pd.Series(A, dtype="Float64"),
    "masked": np.ma.masked_array(A),
    "objects": A.astype(object),
    "read-only": A,
    "strided": np.repeat(A, 2)[::2],
    "reversed": A[::-1].copy()[::-1],
    "big-endian": A.astype(">f8"),
}
MISSING = {
    "none": WITH_NONE,
    "nullable": pd.Series(WITH_NONE, dtype="Float64"),
    "nullable frame": pd.DataFrame({"a": WITH_NONE}, dtype="Float64"),
    "objects": pd.Series([pd.NA if each is None else each for each in WITH_NONE], dtype=object),
    "polars series": pl.Series(WITH_NONE),
    "polars frame": pl.DataFrame({"a": WITH_NONE}),
    "masked": np.ma.masked_array(A, np.isnan(HOLED)),
}

# Everything that takes one series, as a function from it to numbers.
READERS = {
    "ARRegressor": lambda x: ARRegressor("aic").fit(x).predict(x),
    "ARMARegressor": lambda x: skar.ARMARegressor(0, 1).fit(x).forecast(2).mean,
    "selector": lambda x: skar.TimeSeriesOrderSelector(orders=[1, 2], cv=2).fit(x).best_score_,
    "backtest": lambda x: skar.backtest(ARRegressor(), x, cv=2),
    "LagFeatures": lambda x: skar.LagFeatures(2).fit_transform(x),
    "history": lambda x: ARRegressor(2).fit(A).forecast(2, history=x).mean,
    "update": lambda x: ARRegressor(2).fit(A).update(x).resid_,
    "acovf": skar.acovf,
    "acf": skar.acf,
    "pacf": skar.pacf,
    "tamsd": skar.tamsd,
    "ljung_box": skar.ljung_box,
    "kpss": skar.kpss,
    "adf": skar.adf,
    "check_stationarity": lambda x: list(skar.check_stationarity(x).pvalues.values()),
}
each_reader = pytest.mark.parametrize("read", READERS.values(), ids=list(READERS))


@each_reader
def test_every_container_gives_the_result_of_the_array(read):
    for plain, containers in ((A, COMPLETE), (HOLED, MISSING)):
        expected = read(plain.copy())
        for name, data in containers.items():
            assert_allclose(read(data), expected, rtol=1e-6, err_msg=name)


@each_reader
def test_narrow_types_give_the_result_of_their_float64_copy(read):
    wave = np.round(30000 * np.sin(0.2 * np.arange(300))).astype(np.int16)
    counts = np.random.default_rng(0).poisson(200, 300).astype(np.uint8)
    for data in (wave, counts, A.astype(np.float32)):
        before = data.copy()
        assert_array_equal(read(data), read(data.astype(np.float64)))
        assert_array_equal(data, before, strict=True)


BAD = [
    (np.append(A, np.inf), "infinity"),
    (["a", "b", "c"], "text"),
    (np.array([1.0, "2"], object), "text"),
    (pd.Series(["a", "b", "c"]), "text"),
    (np.zeros((4, 3, 2)), "3-D"),
    (np.array(3.0), "0-D"),
    ([[1, 2], [3]], "equal length"),
    (A + 1j, "Complex"),
    ([{}, {}], "must hold numbers"),
    (np.arange(9).astype("M8[D]"), "dates"),
    (sparse.csr_array(A[:, None]), "sparse"),
    (pl.LazyFrame({"a": A}), "collect"),
    (A * 1e200, "Rescale"),
]


@each_reader
def test_bad_input_is_named(read):
    for data, message in BAD:
        with pytest.raises((ValueError, TypeError), match=message):
            read(data)


@pytest.mark.parametrize("name", [name for name in READERS if name not in ("history", "update")])
def test_nothing_to_estimate_from(name):
    for data, message in (([], "empty"), ([np.nan] * 50, "all are NaN"), (A * 1e-200, "Rescale")):
        with pytest.raises(ValueError, match=message):
            READERS[name](data)


def snapshot(model):
    """The pickled state, apart from which objects happen to be shared."""
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True
    pickler.dump(model)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "model",
    [
        ARRegressor(2),
        skar.ARMARegressor(),
        skar.ARFIMARegressor(1),
        skar.TimeSeriesOrderSelector(),
        skar.MultiSeriesARRegressor(2),
        skar.LagFeatures(),
    ],
    ids=repr,
)
def test_a_failed_call_leaves_the_model_as_it_was(model):
    model = clone(model).fit(pd.DataFrame({"a": A}))
    before = snapshot(model)
    for method in ("fit", "update", "predict", "transform"):
        for data in (np.append(A, np.inf), ["a"], [], np.zeros((4, 3, 2))):
            with pytest.raises((ValueError, TypeError, AttributeError)):
                getattr(model, method)(data)
    with pytest.raises(ValueError, match="NaN"):
        model.fit([np.nan] * 9)
    assert snapshot(model) == before


def test_the_model_owns_its_data():
    X = np.column_stack([A, np.sin(np.arange(500))])
    y, model = A.copy(), ARRegressor(2)
    before = model.fit(X, y).forecast(1, X=[[0]]).mean
    X[:], y[:] = 0, 0
    assert_array_equal(model.forecast(1, X=[[0]]).mean, before)


@each_method
def test_missing_ends_change_nothing_and_holes_keep_their_place(method):
    model = ARRegressor(2, method=method)
    plain = clone(model).fit(A)
    model.fit([np.nan] * 3 + A.tolist() + [np.nan] * 2)
    assert_allclose(model.coef_, plain.coef_, atol=1e-12)
    assert_allclose(model.forecast(2).mean, plain.forecast(4).mean[2:])
    assert_allclose(model.forecast(2).se, plain.forecast(4).se[2:])
    # With its holes closed up, this series would lose its alternation.
    alternating = with_holes(A + 30 * (-1) ** np.arange(500), slice(6, None, 7))
    assert ARRegressor(1, method=method).fit(alternating).coef_[0] < -0.98
