import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skar
from skar import ARRegressor, LagFeatures, TimeSeriesOrderSelector, backtest
from skar.model_selection.scoring import OrderScorer
from tests import brute_force
from tests.series import AR2, A, each_closed_form, each_method, noise, simulate, with_holes

MSE = "neg_mean_squared_error"
FRAME = pd.DataFrame({"y": AR2 + noise(300, 3), "x": noise(300, 3)})


def assert_equals_grid_search(estimator, X, y, cv, scoring=MSE, orders=(0, 1, 2, 5)):
    ours = TimeSeriesOrderSelector(estimator, orders=orders, cv=cv, scoring=scoring).fit(X, y)
    (name,) = ours.best_params_
    grid = GridSearchCV(estimator, {name: list(orders)}, cv=cv, scoring=scoring).fit(X, y)
    assert set(ours.cv_results_) == {*grid.cv_results_, "mean_sigma2"}
    for key in (key for key in grid.cv_results_ if key.endswith("test_score")):
        assert_allclose(ours.cv_results_[key], grid.cv_results_[key], rtol=1e-8, err_msg=key)
    for name in ("best_params_", "best_index_", "best_score_", "n_splits_"):
        assert getattr(ours, name) == pytest.approx(getattr(grid, name))
    assert_allclose(ours.predict(X[:50]), grid.predict(X[:50]))


@each_method
@pytest.mark.parametrize(
    "cv",
    [TimeSeriesSplit(3), TimeSeriesSplit(3, max_train_size=60), TimeSeriesSplit(4, test_size=1)],
    ids=["expanding", "sliding", "one row"],
)
@pytest.mark.parametrize(
    "scoring", [MSE, make_scorer(mean_pinball_loss, alpha=0.3)], ids=["name", "callable"]
)
def test_scores_are_those_of_grid_search(method, cv, scoring):
    assert_equals_grid_search(ARRegressor(method=method), AR2, AR2, cv, scoring)


@pytest.mark.parametrize(
    "scoring",
    [
        None,
        "r2",
        "neg_root_mean_squared_error",
        "neg_mean_absolute_error",
        "neg_mean_absolute_percentage_error",
        "neg_median_absolute_error",
        lambda model, X, y: model.score(X, y) - model.aic_ / 100,
        lambda model, X, y: -model.predict(X, return_std=True)[1].mean(),
    ],
)
def test_every_kind_of_scorer(scoring):
    assert_equals_grid_search(ARRegressor(), AR2, AR2, TimeSeriesSplit(2), scoring)


@pytest.mark.parametrize(
    ("estimator", "X", "y"),
    [
        (ARRegressor(diff=1, method="ols"), AR2, AR2),
        (ARRegressor(diff=2), AR2, AR2),
        (ARRegressor(diff="auto"), np.cumsum(AR2), np.cumsum(AR2)),
        (ARRegressor(fit_intercept=False, method="ols"), AR2, AR2),
        (ARRegressor(alpha=9.0), AR2, AR2),
        (ARRegressor(method="ols"), AR2 + 1e6, AR2 + 1e6),
        (ARRegressor(), AR2[:-1, None], AR2[1:]),
        (ARRegressor(), FRAME, FRAME["y"]),
        (ARRegressor(), FRAME[["x"]], FRAME["y"]),
        (ARRegressor(), np.zeros((299, 1)), AR2[1:]),
        (make_pipeline(StandardScaler(), ARRegressor()), FRAME, FRAME["y"]),
    ],
)
def test_every_kind_of_model_and_input(estimator, X, y):
    assert_equals_grid_search(estimator, X, y, TimeSeriesSplit(2))


@pytest.mark.filterwarnings("ignore:The estimate d")
@pytest.mark.parametrize(
    "estimator",
    [
        skar.ARMARegressor(),
        skar.ARFIMARegressor(),
        make_pipeline(LagFeatures(), LinearRegression()),
    ],
    ids=["arma", "arfima", "lags"],
)
def test_other_estimators_take_the_plain_path(estimator):
    assert_equals_grid_search(estimator, A[:, None], A, TimeSeriesSplit(2), orders=(1, 2))
    selector = TimeSeriesOrderSelector(estimator, cv=0.5).fit(A[:60])
    assert selector.orders_[-1] == (3 if hasattr(estimator, "forecast") else 10)
    assert selector.score(A[60:]) == pytest.approx(selector.score(A[60:, None], A[60:]))


@each_method
def test_holes_are_predicted_across_and_not_scored(method):
    x = with_holes(AR2, [30, 99, 100, 150, 250])
    assert_equals_grid_search(ARRegressor(method=method), x, x, TimeSeriesSplit(2), None)


def test_the_bare_series_takes_the_fast_path(monkeypatch):
    monkeypatch.setattr(OrderScorer, "_fit_alone", lambda *_: pytest.fail("fitted alone"))
    x = skar.datasets.load_sunspots().data
    assert_equals_grid_search(ARRegressor(), x, x, TimeSeriesSplit(5), orders=range(18))
    assert list(TimeSeriesOrderSelector().fit(x).orders_) == list(range(18))


def test_the_classic_experiment():
    x = simulate([0.5, -0.3, 0.2, -0.2, 0.4], 10_000)
    selector = TimeSeriesOrderSelector(orders=range(101), cv=0.1).fit(x)
    errors, sigma2 = -selector.cv_results_["mean_test_score"], selector.cv_results_["mean_sigma2"]
    assert errors[:5].min() > 1.1 * errors[5]
    assert_allclose(errors[5:], errors[5], rtol=0.03)
    assert sigma2[7] == pytest.approx(ARRegressor(7).fit(x[:9000]).sigma2_)


@each_closed_form
@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("diff", [0, 1])
def test_rows_are_predicted_from_their_true_past_across_a_gap(method, horizon, diff):
    cv, orders = TimeSeriesSplit(2, test_size=15, gap=3), [0, 1, 3]
    options = {"orders": orders, "cv": cv, "horizon": horizon}
    estimator = ARRegressor(method=method, diff=diff)
    fast = TimeSeriesOrderSelector(estimator, **options).fit(AR2).cv_results_
    plain = TimeSeriesOrderSelector(make_pipeline(estimator), **options).fit(AR2).cv_results_
    train, test = next(cv.split(AR2))
    for i, order in enumerate(orders):
        model = estimator.set_params(order=order).fit(AR2[train])
        ahead = [model.forecast(horizon, history=AR2[: t - horizon + 1]).mean[-1] for t in test]
        error = np.mean((AR2[test] - ahead) ** 2)
        assert (fast["split0_test_score"][i], plain["split0_test_score"][i]) == pytest.approx(
            (-error, -error)
        )
        assert_allclose(backtest(model, AR2, cv=cv, horizon=horizon)[test], ahead)


def test_one_se_takes_the_smallest_order_that_is_about_as_good():
    x = skar.datasets.load_sunspots().data
    selector = TimeSeriesOrderSelector(selection="one-se").fit(x)
    scores = np.array([selector.cv_results_[f"split{i}_test_score"] for i in range(5)])
    means, best = scores.mean(axis=0), scores.mean(axis=0).argmax()
    good = means >= means[best] - scores[:, best].std(ddof=1) / np.sqrt(5)
    assert selector.best_order_ == good.argmax() < best


def test_ties_go_to_the_smaller_order():
    assert TimeSeriesOrderSelector(orders=[3, 1, 2]).fit([0.1] * 60).best_order_ == 1


@pytest.mark.parametrize("estimator", [ARRegressor(), make_pipeline(ARRegressor())])
def test_orders_that_a_fold_cannot_carry(estimator):
    with pytest.warns(UserWarning, match=r"Orders \[9, 10, 11, 12, 13, 14, 15\]"):
        selector = TimeSeriesOrderSelector(estimator, orders=range(1, 16)).fit(A[:60])
    assert_array_equal(np.isnan(selector.cv_results_["mean_test_score"]), selector.orders_ > 8)
    assert selector.best_order_ <= 8


@each_closed_form
@pytest.mark.parametrize("n", [18, 60, 61])
@pytest.mark.parametrize("diff", [0, 1, "auto"])
@pytest.mark.filterwarnings("ignore:The best order, .* is the largest")
def test_every_default_order_can_be_scored(method, n, diff):
    selector = TimeSeriesOrderSelector(ARRegressor(method=method, diff=diff)).fit(A[:n])
    assert np.isfinite(selector.cv_results_["mean_test_score"]).all()


def test_yule_walker_fails_only_the_orders_that_holes_deny_it():
    x = with_holes(A, np.arange(500) % 4 > 1)
    with pytest.warns(UserWarning, match=r"Orders \[2\]"):
        TimeSeriesOrderSelector(ARRegressor(method="yule-walker"), orders=[1, 2]).fit(x)


def test_pairs_masks_and_a_splitter_that_trains_on_the_future():
    rows = np.arange(300)
    expected = TimeSeriesOrderSelector(cv=0.1).fit(AR2).best_score_
    for cv in ([(range(270), range(270, 300))], [(rows < 270, rows >= 270)]):
        assert TimeSeriesOrderSelector(cv=cv).fit(None, AR2).best_score_ == expected
    with pytest.warns(UserWarning, match="from the future"):
        assert TimeSeriesOrderSelector(orders=[0, 1, 2], cv=KFold(3)).fit(AR2).best_order_ == 2


def test_calls_go_to_the_refitted_model():
    selector, model = TimeSeriesOrderSelector(orders=[2]).fit(AR2), ARRegressor(2).fit(AR2)
    assert_allclose(selector.predict(A, history=[]), model.predict(A, history=[]))
    assert selector.score(A, sample_weight=A) == model.score(A, sample_weight=A)
    assert_allclose(selector.forecast(3, level=0.5).lower, model.forecast(3, level=0.5).lower)
    assert not hasattr(selector.set_params(refit=False).fit(AR2), "predict")
    assert not hasattr(selector, "best_estimator_")


def test_a_pipeline_forecasts_through_its_steps():
    pipeline = make_pipeline(StandardScaler(), ARRegressor())
    selector = TimeSeriesOrderSelector(pipeline, orders=[2]).fit(FRAME[:297], FRAME["y"][:297])
    future = FRAME[297:].assign(y=np.nan)
    assert_allclose(selector.forecast(3, X=future).mean, selector.predict(future))
    lags = TimeSeriesOrderSelector(make_pipeline(LagFeatures(), LinearRegression()), orders=[1])
    with pytest.raises(TypeError, match="no forecast method"):
        lags.fit(A).forecast(1)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_workers_and_the_progress_bar(backend, capsys):
    expected = TimeSeriesOrderSelector().fit(AR2).cv_results_["mean_test_score"]
    assert capsys.readouterr().err == ""
    with parallel_config(backend):
        selector = TimeSeriesOrderSelector(n_jobs=2, verbose=1).fit(AR2)
    assert_allclose(selector.cv_results_["mean_test_score"], expected)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orders": 5}, r"range\(21\)"),
        ({"orders": []}, "at least one"),
        ({"orders": [1, 1]}, "each once"),
        ({"orders": range(10**12)}, "limit"),
        ({"orders": [400]}, "No order could be scored"),
        ({"cv": 1}, "2 or more"),
        ({"cv": 1.5}, "between 0 and 1"),
        ({"cv": 600}, "fewer splits"),
        ({"cv": "five"}, "number of splits"),
        ({"cv": []}, "no splits"),
        ({"cv": [([0, 1], [500])]}, "0 to 499"),
        ({"cv": 0.2, "selection": "one-se"}, "spread across folds"),
        ({"scoring": ["r2"]}, "one scorer"),
        ({"selection": "worst"}, "'one-se'"),
        ({"horizon": 0}, "horizon"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"estimator": LinearRegression()}, "no parameter named order"),
        ({"estimator": ARRegressor(lags=[1])}, "overrides order"),
        ({"estimator": ARRegressor(method="fast")}, "'burg'"),
        ({"scoring": lambda model, X, y: np.nan}, "Every order scored NaN"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TimeSeriesOrderSelector(**options).fit(A)


def test_the_scorer_is_the_one_that_chose():
    selector = TimeSeriesOrderSelector(orders=[2], scoring="neg_mean_absolute_error").fit(AR2)
    errors = selector.predict(A) - A
    assert selector.scorer_(selector, A, A) == pytest.approx(-np.abs(errors).mean())


def test_backtest_gives_the_out_of_fold_predictions():
    found = backtest(ARRegressor(2), pl.Series(AR2), cv=2)
    assert np.isnan(found[:100]).all()
    for start in (100, 200):
        model, rows = ARRegressor(2).fit(AR2[:start]), slice(start, start + 100)
        expected = brute_force.recursion(model.coef_, model.intercept_, AR2[:start], AR2[rows])
        assert_allclose(found[rows], expected)
    assert_allclose(backtest(TimeSeriesOrderSelector(orders=[2]), AR2, cv=2), found)


@pytest.mark.parametrize("wrap", [np.array, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("horizon", [1, 3])
def test_backtest_of_any_regressor_feeds_its_predictions_back(wrap, horizon):
    X, y, cv = AR2[:-1, None], AR2[1:], TimeSeriesSplit(2, test_size=4)
    found = backtest(LinearRegression(), wrap(X), y, cv=cv, horizon=horizon)
    for train, test in cv.split(X):
        known = train[train <= test[0] - horizon]
        line = LinearRegression().fit(X[known], y[known])
        expected = y[test - horizon]
        for _ in range(horizon):
            expected = line.predict(expected[:, None])
        assert_allclose(found[test], expected)


@pytest.mark.parametrize("estimator", [ARRegressor(), LinearRegression()])
def test_a_horizon_needs_the_series_in_x(estimator):
    with pytest.raises(ValueError, match="Add the series to X"):
        backtest(estimator, FRAME[["x"]], FRAME["y"], horizon=2)
    with pytest.raises(ValueError, match="300 rows and y has 500"):
        backtest(estimator, FRAME, A)


@pytest.mark.parametrize("is_pipeline", [False, True])
def test_a_scorer_may_ask_the_model_for_more_than_its_predictions(is_pipeline):
    def log_density(model, X, y):
        mean, std = model.predict(X, return_std=True)
        penalty = (model[-1] if is_pipeline else model).order_ / 100
        return np.mean(-np.log(std) - ((y - mean) / std) ** 2 / 2) - penalty

    estimator = make_pipeline(StandardScaler(), ARRegressor()) if is_pipeline else ARRegressor()
    assert_equals_grid_search(estimator, AR2[:, None], AR2, TimeSeriesSplit(2), log_density)


def test_a_test_set_of_holes_is_refused():
    with pytest.raises(ValueError, match="Use longer test sets"):
        TimeSeriesOrderSelector(cv=0.01).fit(with_holes(AR2, slice(-3, None)))
