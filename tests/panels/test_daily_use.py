"""A stored panel whose feed is revised, and whose series come and go."""

import copy
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from skar import ARMARegressor, ARRegressor, AutoForecaster, LagRegressor, PanelRegressor
from tests.frames import from_columns
from tests.inputs.cases import says
from tests.series import noise, simulate

DAYS = pd.date_range("2024", periods=90)
FRAME = pd.concat(
    pd.DataFrame({"id": key, "ds": DAYS, "y": size * (30 + simulate([0.6], 90, size))})[size:]
    for size, key in enumerate("abcde", 1)
).reset_index(drop=True)
TRAINING = FRAME[(FRAME["ds"] < DAYS[80]) & (FRAME["id"] != "e")]
LATER = FRAME[(FRAME["ds"] >= DAYS[80]) & (FRAME["id"] != "e")]
NEW = FRAME[(FRAME["ds"] >= DAYS[80]) & (FRAME["id"] == "e")]
POOLS = [
    PanelRegressor(each, pooled=True)
    for each in (ARRegressor(2), LagRegressor(order=2), AutoForecaster())
]
APART = [PanelRegressor(each) for each in (ARRegressor(2), ARMARegressor(1, 1), LagRegressor())]
each_panel = pytest.mark.parametrize("panel", POOLS + APART, ids=repr)


def table(panel, **options):
    found = panel.forecast(3, **options).to_frame()
    found = found.compute() if hasattr(found, "compute") else found
    return found.astype({"id": object}).sort_values(["id", "ds"], ignore_index=True)


def of_ids(frame, ids):
    return frame[frame["id"].isin(list(ids))].reset_index(drop=True)


def revised_feed(panel):
    panel.update(LATER.assign(y=2 * LATER["y"]).drop(LATER.index[[8, 19]]))
    panel.update(LATER, revise=True).update(LATER[::-1], revise=True)
    return panel.update(LATER.assign(y=np.nan), revise=True)


@each_panel
def test_a_revised_feed_gives_the_forecast_of_the_clean_one(panel):
    fitted = clone(panel).fit(TRAINING)
    clean = copy.deepcopy(fitted).update(LATER)
    assert_frame_equal(table(revised_feed(fitted)), table(clean))


@each_panel
def test_what_comes_from_the_training_rows_follows_their_revision(panel):
    fitted = clone(panel).fit(TRAINING).update(LATER)
    before = table(fitted)
    row = of_ids(TRAINING, "b")[-2:-1]
    wrong = table(fitted.update(row.assign(y=row["y"] * 1.2), revise=True))
    assert_frame_equal(table(fitted.update(row, revise=True)), before)
    if panel in POOLS:
        assert (of_ids(wrong, "b")["se"] != of_ids(before, "b")["se"]).all()
        assert_allclose(of_ids(wrong, "acd")["mean"], of_ids(before, "acd")["mean"])


def test_the_scale_in_a_pool_forgets_a_typo():
    spoilt = TRAINING.copy()
    spoilt.loc[spoilt.index[-1], "y"] *= 100
    panel = clone(POOLS[0]).fit(spoilt)
    assert panel.forecast(1, series="d").se > 100
    panel.update(TRAINING[-1:], revise=True)
    right = clone(POOLS[0]).fit(TRAINING).forecast(1, series="d").se
    assert right < panel.forecast(1, series="d").se < 2 * right  # the coefficients stay spoilt


def test_a_late_first_row_of_a_new_series():
    fitted = clone(POOLS[0]).fit(TRAINING)
    clean = copy.deepcopy(fitted).update(NEW)
    assert_frame_equal(table(fitted.update(NEW[2:]).update(NEW[:2], revise=True)), table(clean))


def test_a_refused_revision_loses_nothing():
    panel = PanelRegressor().fit(TRAINING)
    before = table(panel)
    with pytest.raises(ValueError, match=r"\('a', 2024-03-20\).*revise=True"):
        panel.update(pd.concat([LATER, of_ids(TRAINING, "a")[-1:]]))
    early = pd.DataFrame({"id": ["c"], "ds": DAYS[:1], "y": 1.0})
    with pytest.raises(ValueError, match="before the first known row"):
        panel.update(pd.concat([LATER, early]), revise=True)
    assert_frame_equal(table(panel), before)


@pytest.mark.parametrize("panel", APART, ids=repr)
def test_a_new_id_does_not_stop_the_others(panel):
    fitted = clone(panel).fit(TRAINING)
    expected = table(copy.deepcopy(fitted).update(LATER))
    with says("1 of the series are new"):
        fitted.update(pd.concat([LATER, NEW[:5]]))
    fitted.update(NEW[5:])
    assert list(fitted.failures_) == ["e"]
    assert of_ids(table(fitted), "e")["mean"].isna().all()
    assert fitted.drop("e").failures_ == {}
    assert_frame_equal(table(fitted), expected)


def test_a_new_series_joins_with_its_first_value():
    panel = clone(POOLS[0]).fit(TRAINING)
    with says("'e' have no value yet"):
        panel.update(pd.concat([LATER, NEW[:1].assign(y=np.nan)]))
    assert panel.forecast(1).columns == list("abcd")
    assert panel.update(NEW[1:]).forecast(1).columns == list("abcde")


@each_panel
def test_some_series_are_forecast_as_among_all(panel):
    fitted = clone(panel).fit(TRAINING)
    if panel in POOLS:
        fitted.update(NEW)
    whole = table(fitted)
    assert fitted.forecast(1, series=["d", "b"]).columns == ["d", "b"]
    assert_frame_equal(table(fitted, series=np.array(["d", "b"])), of_ids(whole, "bd"))
    assert_frame_equal(table(fitted, series="c", level=None), of_ids(whole, "c").iloc[:, :3])
    size = len(pickle.dumps(fitted))
    stored = pickle.dumps(fitted.drop(["a", "c"]))
    assert len(stored) < size
    assert_frame_equal(table(pickle.loads(stored)), of_ids(whole, "bde"))
    assert_allclose(fitted.get_estimator("d").forecast(3).mean, of_ids(whole, "d")["mean"])


def test_a_series_that_has_ended_needs_no_regressors():
    frame = FRAME.assign(price=np.sin(np.arange(len(FRAME))))
    past = frame[frame["ds"] < frame["id"].map({"a": DAYS[50]}).fillna(DAYS[87])]
    future = frame[(frame["ds"] >= DAYS[87]) & (frame["id"] != "a")].drop(columns="y")
    panel = PanelRegressor().fit(past)
    with says("series= or drop"):
        whole = table(panel, X=future)
    assert_frame_equal(table(panel, X=future, series=["b", "c"]), of_ids(whole, "bc"))
    assert_frame_equal(table(panel.drop("a"), X=future), of_ids(whole, "bcde"))


def test_ids_of_several_columns_and_ids_that_are_wrong():
    panel = PanelRegressor(id_column=["id", "part"]).fit(TRAINING.assign(part=1))
    assert panel.drop(("a", 1)).drop([]).forecast(1, series=("b", 1)).columns == [("b", 1)]
    for call in (panel.drop, lambda key: panel.forecast(1, series=key)):
        with pytest.raises(ValueError, match=r"does not hold, such as \[\('a', 1\)\]"):
            call(("a", 1))
    with pytest.raises(ValueError, match="every series"):
        panel.drop({(key, 1) for key in "bcd"})


def test_a_pool_that_simulates_keeps_one_of_its_own_series():
    panel = clone(POOLS[1]).fit(TRAINING).update(NEW)
    with pytest.raises(ValueError, match="the last of the series"):
        panel.drop(list("abcd"))


@pytest.mark.filterwarnings("ignore:1 of the series are new")
@pytest.mark.parametrize("panel", [POOLS[0], APART[0]], ids=repr)
def test_dask_does_as_memory_does(panel):
    found = []
    for training in (TRAINING, dd.from_pandas(TRAINING, 3)):
        fitted = revised_feed(clone(panel).fit(training)).update(NEW)
        fitted.update(TRAINING[-1:].assign(y=130.0), revise=True).drop(["a", "b"])
        with pytest.raises(ValueError, match="does not hold"):
            fitted.forecast(3, series=["a", "c"])
        assert list(fitted.failures_) == ([] if panel.pooled else ["e"])
        found.append(pd.concat([table(fitted), table(fitted, series="d", level=None)]))
    assert_frame_equal(*found)


@pytest.mark.parametrize("values", [[20.0], [20.0, 22, 19]])
def test_a_young_series_is_forecast_at_its_level(values):
    weeks = np.resize([30.0, 10, 20, 25, 35, 15, 5], 200)
    frame = from_columns(weeks[:, None] * (1 + noise(2400).reshape(200, 12) / 20))
    panel = PanelRegressor(AutoForecaster(7), pooled=True).fit(frame)
    last = frame[frame["unique_id"] == frame["unique_id"].iloc[0]][-len(values) :]
    key = 2 * frame["unique_id"].max()
    panel.update(last.assign(unique_id=key, y=values))
    assert_allclose(panel.forecast(7, series=key).mean, 20, atol=6)
    assert_allclose(panel.get_estimator(key).forecast(7).mean, 20, atol=6)


def test_a_typo_in_one_series_does_not_narrow_the_intervals_of_a_pool():
    panel = clone(POOLS[1]).fit(from_columns(50 + noise(4000).reshape(200, 20)))
    before = panel.forecast(1)
    typo = before.to_frame().iloc[:1, :2].assign(y=1e5)
    panel.update(typo.assign(ds=typo["ds"] - pd.Timedelta(days=1)), revise=True)
    after = panel.forecast(1)
    assert_allclose((after.upper - after.lower)[0, 1:], (before.upper - before.lower)[0, 1:], 0.3)


def test_ids_that_have_changed_their_type_are_refused():
    numbered = LATER.assign(id=LATER["id"].map(ord))
    with pytest.raises(ValueError, match="such as 97, and the model's are such as 'a'"):
        clone(POOLS[0]).fit(TRAINING).update(numbered)


@pytest.mark.parametrize("panel", POOLS, ids=repr)
def test_a_series_that_was_empty_in_the_fit_is_served_like_a_new_one(panel):
    listed = pd.concat([TRAINING, TRAINING[-9:].assign(id="e", y=np.nan)])
    with pytest.warns(UserWarning, match="1 of 5 series"):
        fitted = clone(panel).fit(listed)
    means = fitted.update(pd.concat([NEW, NEW.assign(id="f")])).forecast(3, series=["e", "f"]).mean
    assert fitted.failures_ == {}
    assert_allclose(means[:, 0], means[:, 1])


def test_a_new_series_with_a_longer_step_is_told():
    weekly = of_ids(FRAME, "e")[::7]
    with says("'e' lie 7 of the panel's time steps apart"):
        clone(POOLS[0]).fit(TRAINING).update(weekly)
