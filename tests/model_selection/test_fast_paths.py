"""Each shortcut of the selector and of backtests, against the public `fit` and `predict`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from skar import ARRegressor, LagFeatures, TimeSeriesOrderSelector, backtest
from skar.model_selection.dataset import Dataset
from skar.model_selection.recursion import Recursion
from skar.model_selection.scoring import OrderScorer
from skar.model_selection.shared_sums import rolling_predictions
from tests.brute_force import lag_matrix
from tests.series import CLOSED_FORMS, noise, simulate, with_holes

N = 400
REGRESSORS = np.column_stack([noise(N, 1), simulate([0.9], N, 2), np.eye(3)[np.arange(N) % 3]])
Y = simulate([0.6, 0.2], N, 3, mean=1e4) + REGRESSORS[:, :3].sum(axis=1)
X = np.column_stack([Y, REGRESSORS])
models = st.builds(
    ARRegressor,
    method=st.sampled_from(CLOSED_FORMS),
    diff=st.integers(0, 2),
    fit_intercept=st.just(True),
)


def predicted_ahead(fitted, X, first, row, horizon):
    """A row's prediction from the rows since ``first``, with those after its origin hidden."""
    shown = np.array(X[first : row + 1]).reshape(row + 1 - first, -1)
    shown[len(shown) - horizon :, 0] = np.nan
    return fitted.predict(shown)[-1]


def one_by_one(model, X, y, cv, horizon):
    """The test rows of each fold, and their predictions. The series is X's first column."""
    found = []
    for train, test in (TimeSeriesSplit(cv) if isinstance(cv, int) else cv).split(y):
        train = train[train <= test[0] - horizon]
        fitted = clone(model).fit(X[train], y[train])
        if horizon == 1:
            predicted = fitted.predict(X[train[-1] + 1 : test[-1] + 1])[-len(test) :]
        else:
            predicted = [predicted_ahead(fitted, X, train[-1] + 1, row, horizon) for row in test]
        found.append((test, np.array(predicted)))
    return found


@settings(max_examples=25)
@given(
    models,
    st.integers(1, 3),
    st.sampled_from(
        [
            TimeSeriesSplit(3, test_size=25),
            TimeSeriesSplit(2, test_size=20, gap=2, max_train_size=120),
        ]
    ),
    st.sampled_from(["neg_mean_absolute_error", "neg_median_absolute_error"]),
    st.booleans(),
    st.booleans(),
)
def test_the_selector_with_regressors(model, horizon, cv, scoring, is_scaled, fit_intercept):
    model.set_params(fit_intercept=fit_intercept or not model.diff)
    orders, average = [3, 0, 12], np.median if "median" in scoring else np.mean
    wrap = (
        (lambda each: make_pipeline(StandardScaler(), each)) if is_scaled else (lambda each: each)
    )
    selector = TimeSeriesOrderSelector(
        wrap(model), orders=orders, cv=cv, scoring=scoring, horizon=horizon, refit=False
    )
    found = selector.fit(X, Y).cv_results_["mean_test_score"]
    for order, score in zip(orders, found, strict=True):
        folds = one_by_one(wrap(clone(model).set_params(order=order)), X, Y, cv, horizon)
        errors = [average(np.abs(predicted - Y[test])) for test, predicted in folds]
        assert -score == pytest.approx(np.mean(errors), rel=1e-8)


@pytest.mark.parametrize("method", CLOSED_FORMS)
@pytest.mark.parametrize("columns", [1, 6])
def test_no_order_is_fitted_by_itself_and_a_scaler_once_per_fold(method, columns, monkeypatch):
    monkeypatch.setattr(OrderScorer, "_fit_alone", lambda *_: pytest.fail("fitted alone"))
    model, fits, fit = ARRegressor(method=method), [], StandardScaler.fit
    monkeypatch.setattr(StandardScaler, "fit", lambda *arguments: fits.append(1) or fit(*arguments))
    for estimator in (model, make_pipeline(StandardScaler(), model)):
        TimeSeriesOrderSelector(estimator, orders=range(6), cv=2, refit=False).fit(
            X[:, :columns], Y
        )
    assert len(fits) == 2


def test_a_regressor_that_is_constant_in_one_fold():
    late = np.column_stack([Y, REGRESSORS[:, 0], np.arange(N) > 150])
    selector = TimeSeriesOrderSelector(orders=[2], cv=3).fit(late, Y)
    errors = [
        np.mean((each - Y[test]) ** 2) for test, each in one_by_one(ARRegressor(2), late, Y, 3, 1)
    ]
    assert -selector.best_score_ == pytest.approx(np.mean(errors), rel=1e-8)


@settings(max_examples=30)
@given(
    models,
    st.sampled_from([0, 3, "aic", "bic"]),
    st.integers(1, 3),
    st.sampled_from([1, 3]),
    st.fixed_dictionaries(
        {
            "test_size": st.integers(1, 3),
            "gap": st.integers(0, 1),
            "max_train_size": st.sampled_from([None, 90]),
        }
    ),
    st.sampled_from([12, 30]),
)
def test_rolling_origins(model, order, horizon, columns, options, n_splits):
    model.set_params(order=order if columns == 1 else 3)
    cv = TimeSeriesSplit(n_splits, **options)
    features = X[:, :columns]
    dataset = Dataset.read(model, features, Y)
    fast = rolling_predictions(
        dataset, model, dataset.before_origins(dataset.folds(cv), horizon), horizon
    )
    assert all(each is not None for each in fast)
    found = backtest(model, features, Y, cv=cv, horizon=horizon)
    for test, expected in one_by_one(model, features, Y, cv, horizon):
        assert_allclose(found[test], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "y", [with_holes(Y, [100, 330]), np.cumsum(np.cumsum(noise(N))), np.ones(N)]
)
@pytest.mark.parametrize("model", [ARRegressor("aic"), ARRegressor(2, method="ols")], ids=repr)
def test_rolling_origins_leave_what_is_unsafe_to_plain_fits(model, y):
    cv = TimeSeriesSplit(40, test_size=9, max_train_size=60)
    found = backtest(model, y, cv=cv)
    for test, expected in one_by_one(model, y, y, cv, 1):
        assert_allclose(found[test], expected, rtol=1e-9, atol=1e-8)


FRAME = pd.DataFrame({"y": Y - 1e4, "z": REGRESSORS[:, 0]})
LAGS = LagFeatures(lags=[1, 4], windows=[3])
MIXING = FunctionTransformer(lambda frame: frame.assign(z=frame["y"].shift(1).fillna(0) ** 2))


@pytest.mark.parametrize(
    ("model", "features"),
    [
        (make_pipeline(LAGS, Ridge()), FRAME),
        (make_pipeline(StandardScaler(), LAGS, PolynomialFeatures(), Ridge()), FRAME),
        (make_pipeline(clone(LAGS), Ridge()).set_output(transform="pandas"), FRAME),
        (make_pipeline(MIXING, LAGS, Ridge()), FRAME),
        (make_pipeline(make_column_transformer((LAGS, ["y"])), Ridge()), FRAME),
        (Ridge(), np.vstack([np.zeros((3, 3)), lag_matrix(Y - 1e4, 3)])),
    ],
)
def test_many_steps_ahead_with_any_regressor(model, features):
    y, test = FRAME["y"].to_numpy(), np.array([300, 301, 310])
    found = backtest(model, features, y, cv=[(np.arange(300), test)], horizon=3)
    fitted = clone(model).fit(features[:298], y[:298])
    (expected,) = Recursion(fitted, features, y).origin_by_origin(test - 2, np.array([2]))
    assert_allclose(found[test], expected)
