import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skar import ARRegressor, LagFeatures
from tests.brute_force import lag_matrix
from tests.series import AR2, noise

FRAME = pd.DataFrame({"temp": noise(300, 4), "sales": AR2}, pd.date_range("2024", periods=300))


@pytest.mark.filterwarnings("ignore:No column of X is the series")
@parametrize_with_checks(
    [LagFeatures(2)],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
        "rows are time steps",
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_rows_in_rows_out_with_the_history_carried_over():
    lags = LagFeatures(3)
    table = np.vstack([lags.fit_transform(AR2[:250]), lags.transform(AR2[250:])])
    assert_array_equal(table[3:], lag_matrix(AR2, 3))
    assert_allclose(table[:3], [[AR2[:250].mean()] * 3, [AR2[0]] * 3, [AR2[1], AR2[0], AR2[0]]])


def test_holes_and_gaps_stay_missing():
    lags = LagFeatures(2).fit(FRAME["sales"][:250])
    assert_array_equal(lags.transform([np.nan, 1])[1], [np.nan, AR2[249]])
    assert_array_equal(lags.transform(FRAME["sales"][251:252]), [[np.nan, AR2[249]]])


def test_a_lag_table_is_extended():
    table = LagFeatures(3).fit_transform(AR2[:-1, None], AR2[1:])
    assert_array_equal(table[2:], lag_matrix(AR2, 3))


def test_names_and_set_output():
    lags = LagFeatures(2).set_output(transform="pandas")
    table = lags.fit_transform(FRAME, FRAME["sales"])
    assert list(table) == ["sales_lag1", "sales_lag2", "temp"]
    assert table.index.equals(FRAME.index)
    assert list(LagFeatures(1).fit(AR2).get_feature_names_out(["a"])) == ["a_lag1"]
    with pytest.raises(ValueError, match="not equal to feature_names_in_"):
        lags.get_feature_names_out(["a", "b"])
    with pytest.raises(ValueError, match="length equal to 1"):
        LagFeatures(1).fit(AR2).get_feature_names_out(["a", "b"])


def test_without_the_series_in_x_it_warns():
    with pytest.warns(UserWarning, match="No column of X is the series"):
        LagFeatures().fit(FRAME[["temp"]], AR2)


def test_other_regressors_compete_in_one_grid_search():
    models = [
        ARRegressor(2),
        make_pipeline(LagFeatures(2), LinearRegression()),
        make_pipeline(LagFeatures(12), HistGradientBoostingRegressor(max_iter=20)),
    ]
    search = GridSearchCV(
        Pipeline([("model", models[0])]), {"model": models}, cv=TimeSeriesSplit(2)
    )
    ours, linear, trees = search.fit(FRAME, FRAME["sales"]).cv_results_["mean_test_score"]
    assert linear == pytest.approx(ours, abs=0.02)
    assert 0.3 < trees < ours
