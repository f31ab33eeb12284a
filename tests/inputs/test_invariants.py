"""What must hold for every kind of label, container, estimator and call."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skar
from skar import (
    ARFIMARegressor,
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    InputWarning,
    LagFeatures,
    backtest,
    datasets,
)
from tests.series import noise, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore::skar.InputWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)

N, N_TRAIN = 90, 60
Z = noise(N, 4)
Y = simulate([0.7], N, seed=2, mean=20) + Z


def dates(freq, start="2024-01-29", **options):
    return pd.date_range(start, periods=N + 8, freq=freq, **options)


LABELS = {
    **{
        freq: dates(freq) for freq in ("D", "B", "W", "MS", "QE", "YS", "SMS", "BME", "bh", "15min")
    },
    "Berlin days": dates("D", "2024-01-29 09:00", tz="Europe/Berlin"),
    "New York hours": dates("h", "2024-10-31 14:00", tz="America/New_York"),
    "holidays": dates(pd.offsets.CustomBusinessDay(holidays=["2024-02-19", "2024-05-01"])),
    "periods": dates("MS").to_period("M"),
    "durations": pd.to_timedelta(np.arange(N + 8) * 250, "ms"),
    "ISO text": dates("D").strftime("%Y-%m-%d"),
    "other text": dates("W").strftime("%b %d, %Y"),
    "date objects": pd.Index(dates("B").date),
    "default": pd.RangeIndex(N + 8),
    "decades": pd.Index(1000 + 10 * np.arange(N + 8)),
    "coded months": dates("MS").strftime("%Y%m").astype(int),
    "floats": pd.Index((1949 + np.arange(N + 8) / 12).round(3)),
}
each_label_kind = st.sampled_from(list(LABELS))


def as_arrow(frame):
    return pa.table(
        {"when": pa.array(frame.index), **{name: frame[name].to_numpy() for name in frame}}
    )


# Each takes a pandas frame. The last three hold only dates and durations.
CONTAINERS = {
    "pandas": lambda frame: frame,
    "multi-index": lambda frame: pd.concat({"one": frame}),
    "xarray": lambda frame: xr.DataArray(
        frame.to_numpy(), {"time": frame.index, "column": list(frame)}
    ),
    "date column": lambda frame: frame.rename_axis("when").reset_index(),
    "pyarrow": as_arrow,
    "polars": lambda frame: pl.from_arrow(as_arrow(frame)),
}
ESTIMATORS = {
    "ar": ARRegressor(3),
    "differenced": ARRegressor(2, method="ols", diff=1),
    "mle": ARRegressor(1, method="mle"),
    "arma": ARMARegressor(0, 1),
    "arfima": ARFIMARegressor(d=0.2),
    "selector": skar.TimeSeriesOrderSelector(orders=[1, 2], cv=2),
    "lags": LagFeatures(2),
    "many": skar.MultiSeriesARRegressor(2),
}
COLUMNS = {"series": ["y"], "both": ["y", "z"], "regressors": ["z"], "lags": ["lag1", "lag2"]}


@st.composite
def problems(draw, absent_rows=True):
    """A labelled frame, its container, an estimator, and the columns that make X."""
    labels = LABELS[draw(each_label_kind)]
    absent = draw(st.lists(st.integers(3, N), max_size=6, unique=True)) if absent_rows else []
    if absent or draw(st.booleans()):
        labels = labels.delete([*absent, -1]).union(labels[:1], sort=False)
    y = pd.Series(Y, labels[:N]).mask(
        np.isin(np.arange(N), draw(st.lists(st.integers(5, 80), max_size=2)))
    )
    frame = pd.DataFrame({"y": y, "z": Z, "lag1": y.shift(1), "lag2": y.shift(2)})
    is_typed = isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex)
    wrap = CONTAINERS[draw(st.sampled_from(list(CONTAINERS)[: None if is_typed else 3]))]
    name = draw(st.sampled_from(list(ESTIMATORS)))
    kinds = {"many": ["series", "both"], "lags": ["series", "both", "lags"]}.get(
        name, list(COLUMNS)
    )
    return frame, wrap, name, COLUMNS[draw(st.sampled_from(kinds))]


def fit(name, X, y):
    return clone(ESTIMATORS[name]).fit(X, None if name == "many" else y)


def outputs(model, X, **options):
    if isinstance(model, LagFeatures):
        return model.transform(X)
    found = model.predict(X, **options)
    return (
        found
        if isinstance(found, np.ndarray)
        else np.column_stack([found[name] for name in ("y", "z") if name in names_of(found)])
    )


def names_of(frame):
    return getattr(frame, "column_names", None) or list(frame.columns)


@settings(max_examples=150)
@given(problems(), st.integers(0, N_TRAIN), st.integers(1, N))
def test_a_slice_is_predicted_as_in_the_whole(problem, start, length):
    frame, wrap, name, columns = problem
    model = fit(name, wrap(frame[columns].iloc[:N_TRAIN]), frame["y"].to_numpy()[:N_TRAIN])
    part = frame[columns].iloc[start : start + length]
    if start == 0 and part.isna().all(axis=None):
        return  # rows of NaN under a default index ask for a forecast
    whole = outputs(model, wrap(frame[columns]))
    assert_allclose(outputs(model, wrap(part)), whole[start : start + length], atol=1e-9)


@settings(max_examples=80)
@given(
    problems(absent_rows=False),
    st.integers(3, 20),
    st.sampled_from(["predict", "update", "history"]),
)
def test_a_gap_is_as_many_missing_rows(problem, gap, call):
    frame, wrap, name, columns = problem
    if "y" not in columns or (call != "predict" and name in ("lags", "selector", "many")):
        columns, name = ["y", "z"], "ar"
    is_undeclared = isinstance(frame.index, pd.DatetimeIndex) and frame.index.freq is None
    if is_undeclared and frame.index.equals(LABELS["holidays"][:N]):
        return  # unnamed holidays in a gap cannot be known
    if frame.index[1] == LABELS["bh"][1] and not isinstance(wrap(frame), pd.DataFrame):
        return  # only pandas has business hours, and other dates like them get a warning
    model = fit(name, wrap(frame[columns].iloc[:N_TRAIN]), frame["y"].to_numpy()[:N_TRAIN])
    hidden, start = frame[columns].copy(), N_TRAIN + gap
    hidden.iloc[N_TRAIN:start] = np.nan
    expected = outputs(model, wrap(hidden))[start + 2 * (call == "update") :]
    if call == "update":
        found = model.update(wrap(hidden.iloc[start : start + 2])).predict(
            wrap(hidden.iloc[start + 2 :])
        )
    elif call == "history":
        found = model.predict(wrap(hidden.iloc[start:]), history=wrap(hidden.iloc[:start]))
    else:
        found = outputs(model, wrap(hidden.iloc[start:]))
    assert_allclose(found, expected, atol=1e-9)


@settings(max_examples=100)
@given(problems(), st.integers(N_TRAIN - 20, N_TRAIN + 5), st.integers(0, 20), st.booleans())
def test_no_prediction_sees_its_own_row_or_a_later_one(problem, start, row, changes_all_later):
    frame, wrap, name, columns = problem
    if "y" not in columns:
        columns = ["y", "z"]
    model = fit(name, wrap(frame[columns].iloc[:N_TRAIN]), frame["y"].to_numpy()[:N_TRAIN])
    rows = frame[columns].iloc[start:]
    if frame.index.dtype.kind in "if" and start < N_TRAIN:
        row = max(row, 3)  # only their first values can tell that these are training rows
    changed = rows.copy()
    changed.iloc[row : None if changes_all_later else row + 1, 0] += 7
    before, after = (outputs(model, wrap(each))[: row + 1] for each in (rows, changed))
    assert_allclose(after, before, atol=1e-9)


FAR_AHEAD = {
    "ar": ARRegressor(3),
    "arma": ARMARegressor(0, 1, diff=1),
    "scaled": make_pipeline(StandardScaler(), ARRegressor(2)),
    "ridge": make_pipeline(LagFeatures(2), Ridge()),
}


@settings(max_examples=30)
@given(
    st.sampled_from(list(FAR_AHEAD)),
    st.sampled_from([["y"], ["y", "z"], ["lag1", "lag2"]]),
    st.integers(1, 4),
    st.integers(0, 5),
    st.booleans(),
)
def test_a_prediction_far_ahead_ignores_its_last_steps(name, columns, horizon, back, is_dated):
    def predicted(values):
        y = pd.Series(values, LABELS["D" if is_dated else "default"][:N])
        frame = pd.DataFrame({"y": y, "z": Z, "lag1": y.shift(1), "lag2": y.shift(2)})[2:]
        split = [(np.arange(N_TRAIN), np.array([78, 79, 80]))]
        return backtest(FAR_AHEAD[name], frame[columns], frame["y"], cv=split, horizon=horizon)[78]

    changed = Y.copy()
    changed[80 - back] += 7
    is_unseen = back < horizon
    if is_unseen or back == horizon:
        assert (predicted(changed) == pytest.approx(predicted(Y), abs=1e-9)) == is_unseen


@given(st.integers(1, 5), st.integers(0, 20), st.sampled_from(["ar", "arma", "lags"]))
def test_a_direct_target_ignores_later_rows(horizon, row, name):
    model, rows = fitted_directly(name, horizon), Y[N_TRAIN:, None].copy()
    before = outputs(model, rows)
    rows[row + 1 :] += 7
    assert_allclose(outputs(model, rows)[: row + 1], before[: row + 1], atol=1e-9)


@cache
def fitted_directly(name, horizon):
    model = clone(ESTIMATORS[name]).set_params(observed={0: horizon})
    return model.fit(Y[:N_TRAIN, None], Y[horizon : N_TRAIN + horizon])


@settings(max_examples=100)
@given(problems(absent_rows=False), st.booleans())
def test_any_way_of_passing_the_data_gives_the_same_numbers(problem, is_y_labelled):
    frame, wrap, name, columns = problem
    values, y = frame[columns].to_numpy(), frame["y"] if is_y_labelled else frame["y"].to_numpy()
    y_train, y_test = y.take(range(N_TRAIN)), y.take(range(N_TRAIN, N))
    train, test = wrap(frame[columns].iloc[:N_TRAIN]), wrap(frame[columns].iloc[N_TRAIN:])
    model, plain = fit(name, train, y_train), fit(name, values[:N_TRAIN], np.array(y_train))
    assert_allclose(outputs(model, test), outputs(plain, values[N_TRAIN:]), atol=1e-6)
    if name in ("lags", "many"):
        return
    assert model.score(test, y_test) == pytest.approx(
        plain.score(values[N_TRAIN:], np.array(y_test)), abs=1e-6
    )
    future = ({"X": test}, {"X": values[N_TRAIN:]}) if "z" in columns else ({}, {})
    forecasts = [
        each.forecast(N - N_TRAIN, **X) for each, X in zip((model, plain), future, strict=True)
    ]
    assert_allclose(forecasts[0].upper, forecasts[1].upper, atol=1e-6)
    if name != "selector":
        updated = copy.copy(plain).update(values[N_TRAIN:], np.array(y_test))
        assert_allclose(model.update(test, y_test).resid_, updated.resid_, atol=1e-6)


@pytest.mark.parametrize("model", [ARRegressor(1, seasonal_diff=1, period=12), AutoForecaster(12)])
def test_a_lag_table_that_loses_its_season_is_warned_of(model):
    def table(holes):
        y = pd.Series(datasets.load_airline().data, pd.period_range("1949", periods=144, freq="M"))
        y.iloc[holes] = np.nan
        rows = pd.DataFrame({"y": y, "lag1": y.shift(1), "lag2": y.shift(2)}).dropna()
        return rows[["lag1", "lag2"]], rows["y"]

    model.fit(*table([60]))  # one hole takes just the rows that a break makes room for
    with pytest.warns(InputWarning, match="another point of the season"):
        model.fit(*table([60, 61, 62]))


def test_habits_from_other_libraries_are_caught():
    months = pd.date_range("1949", periods=144, freq="MS")
    y = pd.Series(datasets.load_airline().data, months, name="sales")
    X = pd.DataFrame({"price": np.random.default_rng(0).standard_normal(144)}, months)
    model = ARRegressor(diff=1).fit(X[:100], y[:100])
    for call in (
        lambda: model.predict(y[100:]),
        lambda: model.forecast(3, X=y[100:103]),
        lambda: model.update(y[100:], X["price"][100:]),
    ):
        with pytest.warns(InputWarning, match="is named 'sales'.*swapped"):
            call()
    with pytest.warns(InputWarning, match="history is 1 quarter.*steps of 1 month"):
        ARRegressor().fit(y).forecast(1, history=y.resample("QS").sum())
    with pytest.warns(InputWarning, match="shifts any season.*the step of 1 month"):
        ARRegressor().fit(y.drop(months[50]))
    with pytest.raises(ValueError, match=r"forecast\(steps\)"):
        model.predict(10)
    with pytest.raises(ValueError, match=r"a fold of 24 rows failed.*too short"):
        backtest(ARRegressor(30), y)
    long = pd.DataFrame({"unique_id": np.arange(144) // 48, "y": y.to_numpy()})
    with pytest.warns(InputWarning, match="ids of several series.*PanelRegressor"):
        ARRegressor().fit(long, long["y"])
