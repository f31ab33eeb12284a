"""The quantiles, paths and totals of a `Forecast`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm, norm
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from statsmodels.tsa.statespace.sarimax import SARIMAX

from skar import (
    ARFIMARegressor,
    ARMARegressor,
    ARRegressor,
    AutoForecaster,
    LagRegressor,
    MultiSeriesARRegressor,
    NaiveForecaster,
    PanelRegressor,
    datasets,
)
from tests.frames import each_series, long_frame
from tests.promises.models import STORED
from tests.series import AR2, noise, simulate, with_holes

AIR = pd.Series(datasets.load_airline().data, pd.period_range("1949", periods=144, freq="M"))
SUN = datasets.load_sunspots().data
PANEL = long_frame(3, 60, holes=0.05)
HOLED = with_holes(AR2, [50, 296, 298, 299])
WIDE = np.column_stack([AR2, noise(300)])
FORECASTS = {
    "ar": lambda: ARRegressor(2).fit(AR2).forecast(6),
    "holes at the end": lambda: ARMARegressor(2, 1).fit(HOLED).forecast(6),
    "bootstrap": lambda: ARRegressor(2).fit(AR2).forecast(6, interval="bootstrap", random_state=0),
    "box-cox": lambda: ARRegressor(12, diff=1, box_cox=0).fit(AIR).forecast(6),
    "arfima": lambda: ARFIMARegressor().fit(noise(200)).forecast(6),
    "naive": lambda: NaiveForecaster().fit(AIR).forecast(6),
    "auto": lambda: AutoForecaster().fit(AIR).forecast(6),
    "lags": lambda: LagRegressor(Ridge(), 2).fit(AR2).forecast(6),
    "wide": lambda: MultiSeriesARRegressor(2).fit(WIDE).forecast(6),
    "panel": lambda: PanelRegressor(ARRegressor(2)).fit(PANEL).forecast(6),
    "panel of arma": lambda: PanelRegressor(ARMARegressor(box_cox=0)).fit(PANEL).forecast(6),
    "pooled": lambda: PanelRegressor(ARRegressor(2), pooled=True).fit(PANEL).forecast(6),
    "pooled lags": lambda: PanelRegressor(LagRegressor(), pooled=True).fit(PANEL).forecast(6),
    "pooled auto": lambda: PanelRegressor(AutoForecaster(), pooled=True).fit(PANEL).forecast(6),
}


@pytest.fixture(scope="module", params=FORECASTS)
def forecast(request):
    return FORECASTS[request.param]()


def share_below(paths, bound):
    return (paths < bound[..., None]).mean(axis=-1)


def test_quantiles_agree_with_the_interval(forecast):
    quantiles = forecast.quantile([0.025, 0.5, 0.975])
    assert quantiles.shape == (*forecast.mean.shape, 3)
    assert_allclose(quantiles[..., 0], forecast.lower)
    assert_allclose(quantiles[..., 2], forecast.upper)
    assert_allclose(forecast.quantile(0.5), quantiles[..., 1])


def test_paths_agree_with_the_quantiles_of_steps_and_of_totals(forecast):
    paths = forecast.sample(4000, random_state=1)
    assert paths.shape == (*forecast.mean.shape, 4000)
    totals = forecast.cumsum()
    for q in (0.1, 0.5, 0.9):
        # Quantiles from 1,000 paths and a share of 4,000 differ by this standard error.
        tolerance = 4 * np.sqrt(q * (1 - q) * (1 / 1000 + 1 / 4000))
        assert_allclose(share_below(paths, forecast.quantile(q)), q, atol=tolerance)
        assert_allclose(share_below(paths.cumsum(axis=0), totals.quantile(q)), q, atol=tolerance)
    assert_allclose(totals.quantile(0.975), totals.upper)
    assert_array_equal(totals.index, forecast.index)


def test_a_stored_forecast_is_small_and_answers_alike(forecast):
    stored = pickle.dumps(forecast)
    # One that is simulated holds 1,000 paths for each month in which a series ends.
    assert len(stored) < 20_000 + 3 * 1000 * len(forecast) * 8
    loaded = pickle.loads(stored)
    assert_array_equal(loaded.quantile(0.3), forecast.quantile(0.3))
    assert_array_equal(loaded.sample(5, 0), forecast.sample(5, 0))
    assert_array_equal(loaded.cumsum().upper, forecast.cumsum().upper)
    assert not np.array_equal(forecast.sample(5, 0), forecast.sample(5, 1))


def test_the_total_of_an_ar1_in_closed_form():
    model = ARRegressor(1).fit(simulate([0.8], 200))
    (phi,) = model.coef_
    totals = model.forecast(14).cumsum()
    weights = (1 - phi ** np.arange(1, 15)) / (1 - phi)
    se = np.sqrt(model.sigma2_ * np.cumsum(weights**2))
    assert_allclose(totals.mean, model.forecast(14).mean.cumsum())
    assert_allclose(totals.se, se)
    assert_allclose(totals.quantile(0.9), norm.ppf(0.9, totals.mean, se))


def test_under_logarithms_a_step_is_lognormal_and_a_total_is_skewed():
    model = ARRegressor(0, box_cox=0).fit(np.exp(noise(300)))
    forecast = model.forecast(30)
    expected = lognorm(np.sqrt(model.sigma2_), scale=forecast.mean[0])
    assert_allclose(forecast.quantile([0.1, 0.9])[0], expected.ppf([0.1, 0.9]))
    totals = expected.rvs((30, 50_000), random_state=0).sum(axis=0)
    assert forecast.cumsum().mean[-1] == pytest.approx(np.median(totals), rel=0.02)
    assert forecast.cumsum().mean[-1] > 1.4 * forecast.mean.sum()


def test_paths_after_holes_vary_together_as_those_of_statsmodels():
    model = ARMARegressor(1, 1, diff=1, fit_intercept=False).fit(HOLED)
    parameters = [*model.coef_, *model.ma_coef_, model.sigma2_]
    fitted = SARIMAX(HOLED, order=(1, 1, 1)).filter(parameters)
    rng = np.random.default_rng(0)
    state = fitted.predicted_state[:, -1], fitted.predicted_state_cov[:, :, -1]
    theirs = np.empty((5, 1500))
    for i, start in enumerate(rng.multivariate_normal(*state, size=1500)):
        shocks = rng.normal(0, np.sqrt(model.sigma2_), 5)
        theirs[:, i] = fitted.simulate(5, anchor="end", initial_state=start, state_shocks=shocks)
    forecast = model.forecast(5)
    ours = forecast.sample(20_000, random_state=0)
    assert_allclose(np.cov(ours), np.cov(theirs), rtol=0.15)
    assert_allclose(forecast.cumsum().se, theirs.cumsum(axis=0).std(axis=1), rtol=0.06)


def test_each_series_of_a_panel_has_the_totals_of_its_own_model():
    totals = PanelRegressor(ARRegressor(2)).fit(PANEL).forecast(6).cumsum()
    for key, rows in each_series(PANEL):
        expected = ARRegressor(2).fit(rows["y"]).forecast(6).cumsum()
        assert_allclose(totals.upper[:, totals.columns.index(key)], expected.upper)


@pytest.mark.parametrize("name", ["ar", "panel"])
def test_quantiles_as_columns(name):
    forecast = FORECASTS[name]()
    table = forecast.to_frame(quantiles=[0.1, 0.975])
    assert list(table)[-2:] == ["q0.1", "q0.975"]
    assert_allclose(table["q0.975"], table["upper"])


def test_a_forecast_from_an_earlier_release_answers_what_it_can():
    normal, bootstrap = (
        pickle.loads((STORED / "format_2" / f"{name}.pickle").read_bytes())
        for name in ("forecast_by_period", "forecast")
    )
    assert_allclose(normal.quantile(0.9), norm.ppf(0.9, normal.mean, normal.se))
    assert_array_equal(bootstrap.quantile(0.975), bootstrap.upper)
    for ask in (normal.cumsum, lambda: normal.sample(1), lambda: bootstrap.quantile(0.3)):
        with pytest.raises(ValueError, match=r"earlier release.*forecast on its model again"):
            ask()


def test_bad_and_oversized_requests_are_refused():
    forecast = ARRegressor(2).fit(AR2).forecast(1000)
    for q in (0, 1, 90, np.nan, [], [[0.5]]):
        with pytest.raises(ValueError, match="q must"):
            forecast.quantile(q)
    with pytest.raises(ValueError, match="above the limit"):
        forecast.sample(10**7)


# The intervals of a LagRegressor


class Counting(Ridge):
    n_rows = 0

    def predict(self, X):
        Counting.n_rows += len(X)
        return super().predict(X)


class FailsOnPaths(Ridge):
    def predict(self, X):
        if len(X) >= 1000:
            raise ValueError("Too many rows.")
        return super().predict(X)


def test_the_mean_alone_simulates_nothing():
    model = LagRegressor(Counting(), 2).fit(AR2)
    Counting.n_rows = 0
    forecast = model.forecast(5)
    assert forecast.mean.shape == (5,)
    assert Counting.n_rows == 5
    assert (forecast.lower < forecast.upper).all()
    assert Counting.n_rows > 1000


def test_the_mean_survives_a_failure_of_the_intervals():
    forecast = LagRegressor(FailsOnPaths(), 2).fit(AR2).forecast(5)
    assert_allclose(forecast.mean, LagRegressor(Ridge(), 2).fit(AR2).forecast(5).mean)
    with pytest.warns(UserWarning, match="has no intervals.*Too many rows"):
        assert np.isnan(forecast.upper).all()


def test_a_forecast_does_not_change_with_its_model():
    model = LagRegressor(Ridge(), 2).fit(AR2[:200])
    expected = model.forecast(5).upper
    forecast = model.forecast(5)
    model.update(AR2[200:]).fit(SUN)
    assert_array_equal(forecast.upper, expected)


@pytest.mark.parametrize(
    "regressor",
    [
        PoissonRegressor(max_iter=500),
        TransformedTargetRegressor(Ridge(), func=np.log1p, inverse_func=np.expm1),
    ],
    ids=["poisson", "log target"],
)
def test_paths_stay_where_the_data_can_be(regressor):
    forecast = LagRegressor(regressor, 3).fit(SUN).forecast(6)
    assert forecast.sample(500, random_state=0).min() >= 0
    assert (forecast.upper < 3 * SUN.max()).all()
    assert (forecast.se < 3 * SUN.std()).all()


def test_intervals_where_a_refit_to_fewer_rows_fails():
    forecast = LagRegressor(KNeighborsRegressor(8), 1).fit(AR2[:10]).forecast(2)
    assert (forecast.lower < forecast.upper).all()
    rare = np.arange(300) == 290
    counts = np.where(rare, 9, np.arange(300) % 3)
    model = LagRegressor(make_pipeline(OneHotEncoder(), Ridge()), 1).fit(counts)
    assert np.isfinite(model.forecast(1).upper).all()


@pytest.mark.parametrize("estimator", [ARRegressor(1), LagRegressor(Ridge(), 1)])
def test_each_series_of_a_pool_has_its_own_spread(estimator):
    """Both vary as much, but one is far easier to predict."""
    smooth = simulate([0.99], 400, 1)
    rough = simulate([0.8], 400, 2)
    values = {"smooth": smooth / smooth.std(), "rough": rough / rough.std()}
    frame = pd.DataFrame(values).rename_axis("t").reset_index().melt("t", value_name="y")
    model = PanelRegressor(estimator, pooled=True, id_column="variable").fit(frame)
    errors = (frame["y"] - model.predict(frame)).groupby(frame["variable"]).std()
    forecast = model.forecast(1)
    assert errors["rough"] > 2 * errors["smooth"]
    assert_allclose(forecast.se[0], errors[forecast.columns], rtol=0.2)
