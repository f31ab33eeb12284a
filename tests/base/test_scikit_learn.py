import pickle
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

import skar
from skar import ARRegressor, TimeSeriesOrderSelector
from tests.frames import long_frame
from tests.series import AR2, METHODS, A, noise

ROWS_ARE_TIME_STEPS = dict.fromkeys(
    ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
    "rows are time steps",
)
ESTIMATORS = [
    *(ARRegressor(order, method=method) for order in (0, 1) for method in METHODS),
    skar.ARMARegressor(),
    skar.ARFIMARegressor(),
    skar.LagRegressor(),
    skar.NaiveForecaster(),
    skar.VARRegressor(),
    TimeSeriesOrderSelector(orders=[1, 2], cv=2),
]


# The checks fit tables of unrelated rows, on which a time-series model has much to warn of.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:Orders")
@parametrize_with_checks(
    ESTIMATORS,
    expected_failed_checks=lambda model: (
        {} if isinstance(model, ARRegressor) and model.order == 0 else ROWS_ARE_TIME_STEPS
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_no_tag_merely_skips_checks(estimator):
    tags = get_tags(estimator)
    assert not (tags.no_validation)
    assert not (tags.non_deterministic)
    assert tags.regressor_tags.poor_score == isinstance(estimator, skar.NaiveForecaster)
    assert tags.input_tags.two_d_array
    assert tags.requires_fit


def test_clone_and_pickle():
    model = ARRegressor(lags=[1, 3], observed={0: 0}).fit(A)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "coef_")
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(A), model.predict(A))


def test_a_column_transformer_with_calendar_features():
    day = np.arange(300) % 7
    frame = pd.DataFrame({"day": day, "sales": AR2 + 5 * (day == 6)})
    features = ColumnTransformer(
        [("day", OneHotEncoder(sparse_output=False), ["day"]), ("y", StandardScaler(), ["sales"])]
    )
    pipeline = make_pipeline(features, ARRegressor(2)).fit(frame[:250], frame["sales"][:250])
    assert pipeline[-1].observed_ == {7: 0}
    assert np.ptp(pipeline[-1].exog_coef_) == pytest.approx(5, abs=0.5)
    assert np.std(frame["sales"][250:] - pipeline.predict(frame[250:])) < 1.2


def test_a_rescaled_target():
    model = TransformedTargetRegressor(ARRegressor(2), transformer=StandardScaler())
    expected = ARRegressor(2).fit(A[:400]).predict(A[400:])
    assert_allclose(model.fit(A[:400, None], A[:400]).predict(A[400:, None]), expected)


@pytest.mark.parametrize(
    "estimator",
    [
        skar.ARRegressor(2, max_history=20),
        skar.ARMARegressor(),
        skar.ARFIMARegressor(),
        skar.AutoForecaster(),
        skar.LagRegressor(),
        skar.NaiveForecaster(),
        skar.VARRegressor(),
        skar.PanelRegressor(skar.ARRegressor()),
        skar.PanelRegressor(skar.LagRegressor()),
        skar.PanelRegressor(skar.AutoForecaster(), pooled=True),
    ],
    ids=repr,
)
def test_a_fit_checks_its_settings_once(estimator):
    is_panel = isinstance(estimator, skar.PanelRegressor)
    cls = type(estimator.estimator if is_panel else estimator)
    with patch.object(cls, "_settings", autospec=True, side_effect=cls._settings) as check:
        clone(estimator).fit(long_frame(3, 40) if is_panel else noise(80))
    assert check.call_count == 1
