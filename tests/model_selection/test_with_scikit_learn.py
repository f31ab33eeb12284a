"""The selector among scorers, pipelines and metadata routing."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    PowerTransformer,
    StandardScaler,
)

from skar import ARRegressor, LagFeatures, MultiSeriesARRegressor, backtest
from skar import TimeSeriesOrderSelector as Selector
from tests.inputs.cases import X, s, says, x, z

SCALED = make_pipeline(StandardScaler(), ARRegressor())


def scores(selector):
    return selector.cv_results_["mean_test_score"]


@pytest.mark.parametrize("options", [{"horizon": 7, "cv": 2}, {"cv": TimeSeriesSplit(2, gap=5)}])
@pytest.mark.parametrize("estimator", [ARRegressor(), SCALED], ids=["bare", "pipeline"])
@pytest.mark.parametrize(
    "predict",
    [
        lambda model, X: model.predict(X, return_std=True)[0],
        lambda model, X: model.predict(np.asarray(X)),
        lambda model, X: model.predict(X.copy(), return_std=False),
    ],
)
def test_a_scorer_of_ones_own_gets_the_same_predictions(predict, estimator, options):
    def scorer(model, X, y):
        return -np.mean((predict(model, X) - y) ** 2)

    own = Selector(estimator, orders=[1, 3], scoring=scorer, **options).fit(X, s)
    assert_allclose(scores(own), scores(Selector(estimator, orders=[1, 3], **options).fit(X, s)))


def test_a_scorer_gets_the_spread_at_the_horizon():
    def spread(model, X, y):
        return model.predict(X, return_std=True)[1].mean()

    selector = Selector(orders=[2], scoring=spread, cv=0.5, horizon=7).fit(x)
    assert selector.best_score_ == pytest.approx(ARRegressor(2).fit(x[:294]).forecast(7).se[6])
    bayes = make_pipeline(LagFeatures(), BayesianRidge())
    centred = x - x.mean()  # old scikit-learn overstates the spread of uncentred columns
    selector = Selector(bayes, orders=[2], scoring=spread, cv=0.5).fit(centred)
    assert selector.best_score_ == pytest.approx(1, 0.1)
    with pytest.raises(ValueError, match="only skar's own"):
        Selector(bayes, orders=[2], scoring=spread, cv=0.003, horizon=2).fit(x)


def test_a_scorer_that_predicts_other_rows_is_told_so_once():
    selector = Selector(
        orders=[1, 2], horizon=2, scoring=lambda model, X, y: model.predict(X[:5])[0]
    )
    with says("rows other than"):
        selector.fit(x)


def test_history_passes_through_the_pipeline():
    frame = pd.DataFrame({"y": x + 2 * z, "z": 10 * z + 3})
    selector = Selector(SCALED, orders=[2]).fit(frame[:400], frame["y"][:400])
    plain = ARRegressor(2).fit(frame[:400], frame["y"][:400])
    expected = plain.predict(frame[500:501], history=frame[:500])
    for history in (frame[:500], (frame[:500], frame["y"][:500])):
        assert_allclose(selector.forecast(1, X=frame[500:501], history=history).mean, expected)
        assert_allclose(selector.predict(frame[500:501], history=history), expected)
    selector = Selector(SCALED, orders=[2]).fit(X, s)
    for history in (x[:500], X[:500]):
        expected = ARRegressor(2).fit(x).forecast(1, history=x[:500]).mean
        assert_allclose(selector.forecast(1, history=history).mean, expected)


def test_the_order_that_varies_is_that_of_the_lags():
    pipeline = make_pipeline(LagFeatures(), PolynomialFeatures(2), Ridge())
    selector = Selector(pipeline, orders=[1, 2], cv=2).fit(X, s)
    assert list(selector.best_params_) == ["lagfeatures__order"]
    with pytest.raises(ValueError, match="no parameter named order"):
        Selector(pipeline[1:]).fit(X, s)


def test_a_pipeline_that_transforms_the_series_needs_no_y():
    selector = Selector(make_pipeline(FunctionTransformer(np.log), ARRegressor()), orders=[1, 2])
    expected = Selector(orders=[1, 2]).fit(np.log(x))
    assert_allclose(scores(selector.fit(X)), scores(expected))
    assert_allclose(selector.forecast(2).mean, expected.forecast(2).mean)
    assert selector.score(X) == pytest.approx(expected.score(np.log(x)))
    with pytest.raises(ValueError, match="learns a transform"):
        Selector(make_pipeline(PowerTransformer(), ARRegressor())).fit(np.exp(X - 50))


@pytest.mark.parametrize("model", [[ARRegressor()], [LagFeatures(), Ridge()]], ids=["ar", "ridge"])
def test_a_horizon_with_a_text_column(model):
    text = X.assign(day=np.where(s.index.day_of_week > 4, "weekend", "workday"))
    encoder = OneHotEncoder(drop="first", sparse_output=False)
    encode = make_column_transformer((encoder, ["day"]), remainder="passthrough")
    found = backtest(make_pipeline(encode, *model), text, s, cv=0.005, horizon=2)
    assert_allclose(
        found, backtest(make_pipeline(*model), encode.fit_transform(text), x, cv=0.005, horizon=2)
    )


@pytest.mark.parametrize("scoring", ["neg_median_absolute_error", "neg_max_error"])
def test_a_frame_with_a_date_column_as_y(scoring):
    frame, selector = s.reset_index(), Selector(orders=[1, 2], scoring=scoring)
    expected = scores(selector.fit(x))
    assert_allclose(scores(selector.fit(frame, frame)), expected)
    assert_allclose(scores(selector.fit(frame)), expected)


class LastGroup:
    def split(self, X, y=None, groups=None):
        yield np.flatnonzero(groups < groups.max()), np.flatnonzero(groups == groups.max())


@pytest.mark.parametrize("routing", [False, True])
def test_metadata_reaches_its_place(routing):
    wide, groups = np.column_stack([x, z]), np.arange(600) // 150
    with sklearn.config_context(enable_metadata_routing=routing):
        many = make_pipeline(MultiSeriesARRegressor()).fit(wide)
        assert many.score(wide) == many[-1].score(wide, sample_weight=np.ones(600))
        expected = ARRegressor().fit(x).predict(x, return_std=True)
        for model in (
            Selector(SCALED, orders=[1]),
            make_pipeline(StandardScaler(), Selector(orders=[1])),
            SCALED,
        ):
            assert_allclose(sklearn.clone(model).fit(X, s).predict(X, return_std=True), expected)
        grouped = Selector(orders=[1], cv=LastGroup())
        assert (
            grouped.fit(x, groups=groups).best_score_
            == Selector(orders=[1], cv=0.25).fit(x).best_score_
        )
        results = cross_validate(grouped, X, s, cv=TimeSeriesSplit(2), params={"groups": groups})
        assert np.isfinite(results["test_score"]).all()


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_doubt_of_every_fold_is_reported_once(n_jobs):
    with says("nearly the same row's y"), joblib.parallel_config("threading"):
        Selector(SCALED, orders=[1, 2], cv=2, n_jobs=n_jobs).fit(X.clip(upper=52), s)
