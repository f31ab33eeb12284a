"""A panel is split by time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.metrics import median_absolute_error
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skar import (
    ARRegressor,
    AutoForecaster,
    LagRegressor,
    PanelRegressor,
    TimeSeriesOrderSelector,
    backtest,
)
from tests.frames import each_series, long_frame

FRAME = long_frame(4, 60, holes=0.03)
TIMES = np.unique(FRAME["ds"])
CV = TimeSeriesSplit(3, test_size=5, gap=1)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("estimator", [ARRegressor(3), LagRegressor(order=2), AutoForecaster()])
def test_a_backtest_is_that_of_each_series_at_the_same_dates(estimator, horizon):
    found = FRAME.assign(p=backtest(PanelRegressor(estimator), FRAME, cv=CV, horizon=horizon))
    for _, rows in each_series(found):
        folds = [
            [np.flatnonzero(rows.index.isin(TIMES[part])) for part in fold]
            for fold in CV.split(TIMES)
        ]
        alone = backtest(
            estimator, rows["y"], cv=[fold for fold in folds if len(fold[1])], horizon=horizon
        )
        assert_allclose(rows["p"], alone, rtol=1e-5)


@pytest.mark.parametrize("estimator", [ARRegressor(3), LagRegressor(order=3, windows=[6])])
def test_a_pooled_backtest_sees_neither_the_future_nor_the_next_series(estimator):
    panel, last = PanelRegressor(estimator, pooled=True), TIMES[-8]
    folds = [(np.arange(40), np.arange(40, len(TIMES)))]
    found = backtest(panel, FRAME, cv=folds, horizon=2)
    fitted = panel.fit(FRAME[FRAME["ds"] <= TIMES[38]])  # the origin of the first test row
    ahead = fitted.forecast(2, history=FRAME[FRAME["ds"] <= TIMES[-10]]).to_frame()
    rows = FRAME.assign(p=found)[FRAME["ds"] == last].merge(ahead)
    assert len(rows) > 0
    assert_allclose(rows["p"], rows["mean"])


def test_the_selector_scores_the_rows_of_all_series():
    selector = TimeSeriesOrderSelector(
        PanelRegressor(), orders=[0, 1, 4], cv=CV, scoring="neg_median_absolute_error"
    ).fit(FRAME)
    for i, order in enumerate([0, 1, 4]):
        rows = FRAME.assign(p=backtest(PanelRegressor(ARRegressor(order)), FRAME, cv=CV)).dropna()
        for k, (_, test) in enumerate(CV.split(TIMES)):
            own = rows[rows["ds"].isin(TIMES[test])]
            assert selector.cv_results_[f"split{k}_test_score"][i] == pytest.approx(
                -median_absolute_error(own["y"], own["p"])
            )
    best = PanelRegressor(ARRegressor(selector.best_order_)).fit(FRAME)
    assert selector.best_order_ > 0
    assert_allclose(selector.forecast(2).mean, best.forecast(2).mean)
    assert_allclose(selector.predict(FRAME), best.predict(FRAME))
    assert selector.score(FRAME) == best.score(FRAME)


def test_default_orders_and_orders_that_are_too_high():
    pooled = TimeSeriesOrderSelector(PanelRegressor(LagRegressor(), pooled=True), cv=CV).fit(FRAME)
    assert pooled.orders_[0] == 1
    assert pooled.best_order_ > 1
    with pytest.warns(UserWarning, match=r"Orders \[41, 70\] could not be scored"):
        TimeSeriesOrderSelector(PanelRegressor(), orders=[1, 41, 70], cv=CV).fit(long_frame(8, 60))


def test_a_series_that_starts_late_is_reported():
    late = FRAME[(FRAME["unique_id"] != "s000") | (FRAME["ds"] >= TIMES[-12])]
    with pytest.warns(UserWarning, match="test rows get NaN, such as of series 's000'"):
        found = backtest(PanelRegressor(), late, cv=CV)
    assert np.isfinite(found[late["ds"] == TIMES[-1]]).all()


def test_pipelines_and_grid_searches():
    frame = long_frame(4, 60, promo=True).sort_values("ds")
    X, y = frame.rename(columns={"y": "sales"}), frame["y"]
    scale = make_column_transformer(
        (StandardScaler(), ["promo", "sales"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), PanelRegressor(ARRegressor(2)))
    assert_allclose(backtest(pipeline, X, y, cv=CV), backtest(pipeline[-1], X, y, cv=CV), rtol=1e-6)
    selector = TimeSeriesOrderSelector(pipeline, orders=[0, 2], cv=CV).fit(X, y)
    assert_allclose(selector.predict(X), pipeline.fit(X, y).predict(X))
    search = GridSearchCV(
        PanelRegressor(ARRegressor()), {"estimator__order": [0, 2]}, cv=TimeSeriesSplit(2)
    )
    assert search.fit(X, y).best_params_ == {"estimator__order": 2}


def test_folds_of_rows_are_refused():
    with pytest.raises(ValueError, match="split by time"):
        backtest(PanelRegressor(), FRAME, cv=[(np.arange(100), np.arange(100, 150))])
    with pytest.raises(ValueError, match="no use for groups"):
        TimeSeriesOrderSelector(PanelRegressor()).fit(
            FRAME, groups=pd.factorize(FRAME["unique_id"])[0]
        )


@pytest.mark.filterwarnings("ignore:The best order, 2, is the largest")
def test_default_orders_leave_room_for_a_seasonal_difference():
    model, frame = ARRegressor(seasonal_diff=1, method="ols"), long_frame(1, 40, shuffle=False)
    for estimator, X in ((PanelRegressor(model), frame), (model, frame.set_index("ds")["y"])):
        assert TimeSeriesOrderSelector(estimator, cv=0.5).fit(X).orders_.max() == 2


def test_the_selector_says_which_series_it_cannot_score():
    frame = long_frame(14, 60)
    late = frame[(frame["unique_id"] != "s000") | (frame["ds"] >= "2018-10")]
    with pytest.warns(UserWarning, match="left out of every order's score.*'s000'"):
        TimeSeriesOrderSelector(PanelRegressor(), orders=[0, 6], cv=0.25).fit(late)


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
@pytest.mark.parametrize("pooled", [False, True])
def test_a_split_by_series_names_the_splitter_that_cuts_by_time(pooled):
    frame = long_frame(12, 30).sort_values(["unique_id", "ds"])
    search = GridSearchCV(
        PanelRegressor(pooled=pooled), {"estimator": [ARRegressor(2)]}, cv=TimeSeriesSplit(2)
    )
    with pytest.warns(UserWarning, match="PanelSplit"):
        search.fit(frame, frame["y"])
