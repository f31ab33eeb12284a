"""`VARRegressor` with holes, dates and frames, and among the tools that judge models."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skar
from skar import (
    ARRegressor,
    MultiSeriesARRegressor,
    PanelRegressor,
    TimeSeriesOrderSelector,
    VARProcess,
    VARRegressor,
    backtest,
    evaluate,
    forecast_scorer,
)
from tests.series import noise, polars_dates

PROCESS = VARProcess(
    [[[0.6, 0.0], [0.8, 0.3]], [[-0.2, 0.1], [0.0, 0.1]]],
    intercept=[1, 2],
    sigma=[[1, 0.6], [0.6, 2]],
)
VALUES = PROCESS.simulate(200, random_state=0)
DAYS = pd.date_range("2024", periods=200)
Y = pd.DataFrame(VALUES, DAYS, ["orders", "sales"])
X = Y.assign(price=noise(200, 4), day=DAYS.day_name())
HOLED = VALUES.copy()
HOLED[[50, 150, 196, 198, 199, 199], [0, 1, 0, 1, 0, 1]] = np.nan
CV = TimeSeriesSplit(2, test_size=12)


def by_recursion(model, values, shocks):
    """Levels in which each missing value is its prediction, plus its shock."""
    order = model.order_ + model.diff
    values = values.copy()
    for t in range(order, len(values)):
        changes = np.diff(np.vstack([values[t - order : t], np.zeros(2)]), model.diff, axis=0)
        predicted = model.intercept_ - changes[-1]
        for lag, matrix in enumerate(model.coef_, 1):
            predicted = predicted + matrix @ changes[-1 - lag]
        values[t] = np.where(np.isnan(values[t]), predicted + shocks[t], values[t])
    return values


@pytest.mark.filterwarnings("ignore:The fitted model is explosive")
@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("diff", [0, 1, 2])
def test_a_missing_value_is_its_prediction_and_widens_the_intervals(diff, order):
    model = VARRegressor(order, diff=diff).fit(HOLED)
    forecast = model.forecast(4)
    unknown = np.vstack([HOLED, np.full((4, 2), np.nan)])[190:]
    mean = by_recursion(model, unknown, 0 * np.nan_to_num(unknown))[-4:]
    assert_allclose(forecast.mean, mean)
    assert_allclose(model.predict(np.full((4, 2), np.nan)), mean)
    # The errors are linear in the shocks, so each unit shock gives a column of their weights.
    root = np.linalg.cholesky(model.sigma_)
    weights = []
    for t, j in np.ndindex(unknown.shape):
        shocks = np.zeros(unknown.shape)
        shocks[t] = root[:, j]
        weights.append(by_recursion(model, unknown, shocks)[-4:] - mean)
    assert_allclose(forecast.se, np.linalg.norm(weights, axis=0))
    assert_allclose(forecast.cumsum().se, np.linalg.norm(np.cumsum(weights, axis=1), axis=0))
    paths = forecast.sample(40_000, random_state=0).reshape(8, -1)
    weights = np.reshape(weights, (-1, 8))
    scales = np.outer(forecast.se, forecast.se)
    assert_allclose(np.cov(paths) / scales, weights.T @ weights / scales, atol=0.03)
    loaded = pickle.loads(pickle.dumps(forecast))
    assert_array_equal(loaded.cumsum().sample(3, 0), forecast.cumsum().sample(3, 0))


@pytest.mark.parametrize("diff", [0, 1, 2])
def test_any_slice_is_predicted_as_in_the_whole_and_never_from_later_rows(diff):
    frame = pd.DataFrame(HOLED, DAYS)
    model = VARRegressor(2, diff=diff).fit(frame[:120])
    whole = model.predict(frame, return_std=True)
    for rows in (slice(40, 60), slice(120, 200)):
        assert_allclose(model.predict(frame[rows], return_std=True), np.array(whole)[:, rows])
    for row in (0, 1, 2, 151):
        changed = frame.copy()
        changed[row:] += 5
        assert_allclose(model.predict(changed)[: row + 1], whole[0][: row + 1])


def test_differences_are_those_of_the_series_and_of_the_regressors():
    table = X[["orders", "sales", "price"]].cumsum()
    model = VARRegressor(2, diff=1).fit(table[:190], table[["orders", "sales"]][:190])
    changes = table.diff()
    plain = VARRegressor(2).fit(changes[1:190], changes[["orders", "sales"]][1:190])
    assert_allclose(model.exog_coef_, plain.exog_coef_)
    expected = plain.forecast(10, X=changes[["price"]][190:]).cumsum()
    forecast = model.forecast(10, X=table[["price"]][190:])
    assert_allclose(forecast.upper, expected.upper + table.iloc[189, :2].to_numpy())


def test_update_and_history_with_dates_and_categories():
    model = VARRegressor(2).fit(X[:180], Y[:180])
    assert model.exog_coef_.shape == (2, 7)
    future = X[["price", "day"]][190:]
    by_history = model.forecast(10, X=future, history=X[170:190])
    forecast = model.update(X[180:190]).forecast(10, X=future)
    assert_allclose(by_history.upper, forecast.upper)
    assert_allclose(forecast.mean[0], model.predict(X[190:])[0])
    assert_array_equal(forecast.index, DAYS[190:])
    assert list(forecast.to_frame()["mean"]) == ["orders", "sales"]
    stated = VARRegressor(2, observed={"orders": 0, "sales": 0}).fit(X[:180])
    assert_allclose(stated.coef_, model.coef_)


def test_the_series_may_stand_in_x_in_any_order_and_units():
    model = VARRegressor(2).fit(Y[:180])
    pipeline = make_pipeline(StandardScaler(), VARRegressor(2))
    pipeline.fit(Y[["sales", "orders"]][:180], Y[:180])
    assert_allclose(pipeline.predict(Y[["sales", "orders"]][180:]), model.predict(Y[180:]))
    assert_allclose(skar.forecast(pipeline, 5).upper, model.forecast(5).upper)
    frame = pl.DataFrame({"day": polars_dates(DAYS), **Y.to_dict("list")})[:180]
    assert_allclose(VARRegressor(2).fit(frame).forecast(5).mean, model.forecast(5).mean)


def test_bad_input():
    with pytest.raises(ValueError, match=r"some of the series, but not \['sales'\]"):
        VARRegressor().fit(X[["orders", "price"]], Y)
    with pytest.raises(ValueError, match="function of the same row's y"):
        VARRegressor().fit(Y.assign(leak=np.exp(Y["sales"] / 5)), Y)
    with pytest.raises(TypeError, match="of one series"):
        PanelRegressor(VARRegressor()).fit(Y)
    model = VARRegressor().fit(Y[:190])
    with pytest.raises(ValueError, match="in that order"):
        model.update(Y[190:], Y[["sales", "orders"]][190:])
    with pytest.raises(ValueError, match="must be different series"):
        model.granger("sales", 1)
    with pytest.raises(ValueError, match="predicts other series"):
        evaluate({"var": model, "ar": ARRegressor(observed={"sales": 0})}, Y, steps=2)


class Clipped(VARRegressor):
    def predict(self, X, **options):
        return np.minimum(super().predict(X, **options), 5)


MODELS = [
    VARRegressor(2),
    VARRegressor(2, diff=1, alpha=5),
    MultiSeriesARRegressor(2),
    make_pipeline(StandardScaler().set_output(transform="pandas"), VARRegressor(2)),
]


@pytest.mark.parametrize("model", MODELS, ids=["var", "shrunk", "separate", "pipeline"])
def test_evaluate_backtest_and_the_scorer_are_a_loop_over_origins(model):
    frame = pd.DataFrame(HOLED, DAYS, Y.columns)
    parts = []
    for train, test in CV.split(frame):
        fitted = clone(model).fit(frame.iloc[train], frame.iloc[train])
        for first in test[::4]:
            table = skar.forecast(fitted, 4, history=frame[:first]).to_frame()
            parts.append(pd.DataFrame({name: table[name].unstack() for name in ("mean", "upper")}))
    expected = pd.concat(parts).sort_index()
    result = evaluate(model, frame, steps=4, cv=CV)
    found = result.to_frame().set_index(["series", "time"]).sort_index()
    assert_allclose(found[["mean", "upper"]], expected)
    errors = (found["y"] - found["mean"]).abs()
    assert_allclose(result.scores("series")["mae"], errors.groupby("series").mean())

    split = [next(CV.split(frame))]
    scorer = forecast_scorer("mase", steps=4)
    scores = cross_validate(model, frame, frame, cv=split, scoring=scorer)["test_score"]
    scales = frame[:176].diff(7).abs().mean()
    assert_allclose(-scores, (errors.unstack("series")[:12] / scales).mean(axis=None))
    predicted = backtest(model, frame, cv=CV)
    assert_allclose(predicted[176::4], found["mean"].unstack("series")[::4])


@pytest.mark.parametrize("model", [VARRegressor(), MultiSeriesARRegressor(), Clipped()], ids=repr)
def test_the_selector_equals_a_grid_search(model):
    selector = TimeSeriesOrderSelector(model, orders=range(4), cv=CV).fit(Y)
    grid = {"order": range(4)}
    search = GridSearchCV(model, grid, cv=CV, scoring="neg_mean_squared_error").fit(Y, Y)
    assert_allclose(selector.cv_results_["mean_test_score"], search.cv_results_["mean_test_score"])
    assert selector.forecast(3).columns == ["orders", "sales"]
    assert selector.score(Y) == pytest.approx(search.best_estimator_.score(Y))


def test_default_orders_leave_three_rows_for_each_coefficient():
    selector = TimeSeriesOrderSelector(VARRegressor(), cv=2, horizon=[1, 3]).fit(Y)
    assert_array_equal(selector.orders_, np.arange(9))  # the first fold has 66 rows


def test_a_simulated_process_starts_in_its_stationary_distribution():
    paths = PROCESS.simulate(60, n_paths=20_000, random_state=0)
    responses = PROCESS.impulse_response(200, orthogonal=True)
    covariance = (responses @ responses.swapaxes(1, 2)).sum(axis=0)
    mean = PROCESS.impulse_response(200).sum(axis=0) @ PROCESS.intercept
    for step in (0, -1):
        assert_allclose(np.cov(paths[step]), covariance, rtol=0.05)
        assert_allclose(paths[step].mean(axis=1), mean, rtol=0.02)
    assert pickle.loads(pickle.dumps(PROCESS)) == PROCESS
    assert not VARProcess([np.eye(2)]).is_stationary
    with pytest.raises(ValueError, match="must be a covariance"):
        VARProcess([np.eye(2)], sigma=[[1, 2], [2, 1]])


def test_the_bands_of_the_first_response_are_as_wide_as_its_standard_error_says():
    model = VARRegressor(2).fit(Y)
    display = skar.plot_impulse_response(model, 5)
    assert_allclose(display.lines_[1, 0].get_ydata(), model.process_.impulse_response(5)[:, 1, 0])
    rows = {row[0]: row for row in model.summary().rows}
    _, _, se, lower, upper = rows["sales: orders[1]"]
    assert_allclose(display.bands[:, 1, 1, 0], [lower, upper], atol=0.5 * se)
    assert display.ax_[0, 1].get_title() == "Shock to sales"


def test_one_row_may_be_given_flat():
    expected = VARRegressor().fit(Y[:190]).update(Y[190:191]).forecast(2).to_frame()
    for row in (Y.iloc[190], list(VALUES[190])):
        found = VARRegressor().fit(Y[:190]).update(row).forecast(2).to_frame()
        pd.testing.assert_frame_equal(found, expected)
