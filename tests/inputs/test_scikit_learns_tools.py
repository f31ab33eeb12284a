"""Each row of the table of tools in docs/x-and-y.md. Any warning that is not expected fails."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import AdaBoostRegressor, BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    RandomizedSearchCV,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_predict,
    cross_validate,
    learning_curve,
    train_test_split,
    validation_curve,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from benchmarks.inputs import BESIDE, IN_PLACE, gain, honest_model, leaky_model, verdict
from skar import ARRegressor, LagFeatures, LagRegressor, TimeSeriesOrderSelector, backtest
from tests.inputs.cases import s, says, x, z
from tests.series import noise

X = pd.DataFrame({"y": s + z, "z": z, "w": noise(600, 9)})
y, CV, AR = X["y"], TimeSeriesSplit(2), ARRegressor(2)
FITTED = ARRegressor(2).fit(X[:400], y[:400])


def by_hand(cv):
    return [
        ARRegressor(2).fit(X.iloc[train], y.iloc[train]).score(X.iloc[test], y.iloc[test])
        for train, test in cv.split(X)
    ]


def on_regressors(transformer):
    columns = ColumnTransformer([("made", transformer, ["z", "w"])], remainder="passthrough")
    return Pipeline([("columns", columns), ("model", ARRegressor(2))])


def test_every_tool_in_the_table_is_run_here():
    page = (Path(__file__).parents[2] / "docs" / "x-and-y.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (.*?) \|", page.partition("## scikit-learn's tools")[2], re.MULTILINE)
    tools = set(re.findall(r"`(\w+)", " ".join(cells))) - {"scoring", "cv"}
    assert len(tools) > 20
    assert tools <= set(globals())


def test_halving_over_a_parameter_keeps_the_rows():
    model = LagRegressor(Ridge(solver="lsqr"))
    budget = {"resource": "estimator__max_iter", "min_resources": 20, "max_resources": 20}
    search = HalvingGridSearchCV(model, {"order": [1, 2]}, cv=CV, **budget).fit(X, y)
    plain = GridSearchCV(model, {"order": [1, 2]}, cv=CV).fit(X, y)
    assert search.best_score_ == pytest.approx(plain.best_score_)


def test_the_searches():
    expected, grid = by_hand(CV), {"order": [2]}
    for search in (GridSearchCV(AR, grid, cv=CV), RandomizedSearchCV(AR, grid, n_iter=1, cv=CV)):
        assert search.fit(X, y).best_score_ == pytest.approx(np.mean(expected))
    assert_allclose(cross_validate(AR, X, y, cv=CV)["test_score"], expected)
    curve = validation_curve(AR, X, y, param_name="order", param_range=[2], cv=CV)
    assert_allclose(curve[1], [expected])


def test_voting_and_importance():
    voting = VotingRegressor([("one", ARRegressor(1)), ("two", AR)]).fit(X[:400], y[:400])
    one = ARRegressor(1).fit(X[:400], y[:400]).predict(X[400:])
    assert_allclose(voting.predict(X[400:]), (one + FITTED.predict(X[400:])) / 2)
    importance = permutation_importance(FITTED, X[400:], y[400:], random_state=0).importances_mean
    assert min(importance[:2]) > 10 * abs(importance[2])


def test_splits_in_time_order():
    train, test = train_test_split(X, test_size=200, shuffle=False)
    assert_allclose(ARRegressor(2).fit(train, train["y"]).predict(test), FITTED.predict(X[400:]))
    gapped = TimeSeriesSplit(2, gap=5)
    assert_allclose(cross_validate(AR, X, y, cv=gapped)["test_score"], by_hand(gapped))
    assert not np.allclose(
        cross_validate(AR, X.to_numpy(), y.to_numpy(), cv=gapped)["test_score"], by_hand(gapped)
    )
    scores = learning_curve(AR, X, y, train_sizes=[100], cv=CV)[2]
    assert scores[0, 1] == pytest.approx(
        ARRegressor(2).fit(X[:100], y[:100]).score(X[400:], y[400:])
    )


def test_a_scaler_keeps_the_dates_only_with_pandas_output():
    pipeline = make_pipeline(StandardScaler(), ARRegressor(2)).fit(X[:400], y[:400])
    assert pipeline.predict(X[410:])[0] != pytest.approx(FITTED.predict(X[410:])[0])
    pipeline.set_output(transform="pandas").fit(X[:400], y[:400])
    assert_allclose(pipeline.predict(X[410:]), FITTED.predict(X[410:]))


def test_an_imputer_fills_the_rows_that_mean_forecast():
    future, expected = X[400:405].assign(y=np.nan), FITTED.forecast(5, X=X[400:405]).mean
    careless = make_pipeline(SimpleImputer(), ARRegressor(2)).fit(X[:400], y[:400])
    assert_allclose(careless.predict(future), FITTED.predict(future.assign(y=y[:400].mean())))
    assert_allclose(on_regressors(SimpleImputer()).fit(X[:400], y[:400]).predict(future), expected)


def test_transformers_that_mix_columns():
    for transformer in (PCA(), PolynomialFeatures(include_bias=False)):
        score = on_regressors(transformer).fit(X[:400], y[:400]).score(X[400:], y[400:])
        assert score == pytest.approx(FITTED.score(X[400:], y[400:]), abs=0.01)
    with says("leaks"):
        make_pipeline(PCA(), AR).fit(X, y)
    with pytest.raises(ValueError, match="leak"):
        make_pipeline(PolynomialFeatures(), AR).fit(X, y)


def test_a_transformed_target():
    inner = make_pipeline(FunctionTransformer(np.log), ARRegressor(2))
    model = TransformedTargetRegressor(inner, func=np.log, inverse_func=np.exp).fit(x[:, None], x)
    assert_allclose(
        model.predict(x[:, None]), np.exp(ARRegressor(2).fit(np.log(x)).predict(np.log(x)))
    )


def test_named_scorers():
    options, holed = {"cv": CV, "scoring": "r2", "error_score": "raise"}, s.mask(z > 2)
    with pytest.raises(TypeError, match="y_true"):
        cross_validate(AR, s, **options)
    with pytest.raises(ValueError, match="NaN"):
        cross_validate(AR, holed, holed, **options)
    selector = TimeSeriesOrderSelector(orders=[2], cv=CV, scoring="r2").fit(holed)
    assert selector.best_score_ == pytest.approx(
        cross_validate(AR, holed, cv=CV)["test_score"].mean()
    )


def test_feature_selection_reads_lags_as_columns():
    assert len(SelectFromModel(AR).fit(X, y).get_support()) == AR.order != X.shape[1]
    with pytest.raises(IndexError):
        RFE(ARRegressor(5), n_features_to_select=1).fit(X, y)


@pytest.mark.parametrize("cv", [KFold(), ShuffleSplit(2, random_state=0)], ids=repr)
def test_splits_that_train_on_the_future(cv):
    with says("future|shuffled", times=None):
        cross_validate(AR, X.reset_index(drop=True), y.to_numpy(), cv=cv)


def test_tools_that_test_every_row():
    with pytest.raises(ValueError, match="partitions"):
        cross_val_predict(AR, X, y, cv=CV)
    with pytest.raises(ValueError, match="partitions"):
        StackingRegressor([("ar", AR)], cv=CV).fit(X, y)
    assert_allclose(backtest(AR, X, y, cv=CV)[400:], FITTED.predict(X[400:]))


@pytest.mark.parametrize("ensemble", [BaggingRegressor, AdaBoostRegressor])
def test_tools_that_resample_the_rows(ensemble):
    with says("resampled", times=None):
        ensemble(AR, n_estimators=2, random_state=0).fit(X, y)
    bagged = make_pipeline(LagFeatures(2), ensemble(Ridge(), n_estimators=2, random_state=0))
    assert bagged.fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.5


def test_honest_models_are_rarely_warned_of_and_leaks_are():
    assert sum(bool(verdict(*honest_model(seed))) for seed in range(200)) <= 2
    leaks = [(leaky_model(kind, 0), kind in BESIDE) for kind in IN_PLACE | BESIDE]
    found = [bool(verdict(*data)) for data, has_series in leaks if gain(*data, has_series) >= 0.1]
    assert len(found) >= 20
    assert np.mean(found) >= 0.95
