"""Small stored objects of every kind, and what each answers.

To add the pickles that the current format lacks, run: python -m tests.promises.models
Run that on the oldest dependencies that pyproject.toml admits, so that all can read them.
"""

import copy
import json
import pickle
from datetime import timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import skar
from tests.brute_force import lag_matrix
from tests.frames import long_frame, two_keys
from tests.series import AR2, noise, polars_dates, with_holes

STORED = Path(__file__).parent / "pickles"
SERIES = np.array(AR2[:60])
REGRESSOR = noise(66, 3)
SKY = np.where(REGRESSOR > 0, "sun", "rain")
SHIFTED = SERIES + 50 * (np.arange(60) >= 40)
NEW_SERIES = np.array(AR2[60:66])
PASSENGERS = pd.Series(
    skar.datasets.load_airline().data[:60], pd.period_range("1949", periods=60, freq="M")
)
PANEL = long_frame(3, 40, holes=0.05)
APART = {"s000": "a", "s001": "b", "s002": "c"}
TYPED_PANEL = two_keys(PANEL).astype({"store": "category", "ds": "date32[pyarrow]"})

# Sixty training rows and six later ones. The later ones cross a holiday or a change of the clocks.
WORKDAY = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=["2024-03-26"])
INDEXES = {
    "months": pd.date_range("2019-01-31", periods=66, freq="ME", name="month"),
    "undeclared_quarters": pd.DatetimeIndex(list(pd.date_range("2001", periods=66, freq="QS"))),
    "periods": pd.period_range("2001Q2", periods=66, freq="Q-MAR"),
    "named_zone": pd.date_range("2024-01-29 09:00", periods=66, tz="Europe/Berlin"),
    "fixed_zone": pd.date_range("2024", periods=66, freq="30min", tz=timezone(timedelta(hours=-3))),
    "custom_business_days": pd.date_range("2024-01-01", periods=66, freq=WORKDAY),
    "business_hours": pd.date_range("2024-01-01", periods=66, freq="bh"),
    "years": pd.RangeIndex(1900, 1966),
    "months_as_integers": pd.Index([100 * (2019 + i // 12) + i % 12 + 1 for i in range(66)]),
}


class OwnForecast(skar.ARRegressor):
    """A subclass that a panel has to ask through its public method."""

    def forecast(self, steps, **options):
        return super().forecast(steps, **options)


def fit_all():
    """The estimators, by name."""
    hours = pd.date_range("2024-03-28 12:00", periods=60, freq="h", tz=ZoneInfo("Europe/Paris"))
    days = pd.bdate_range("2024-01-01", periods=60)
    frame = pd.DataFrame({"y": SERIES + 2 * REGRESSOR[:60], "x": REGRESSOR[:60]}, index=days)
    with_sky = pd.DataFrame({"y": SERIES, "sky": SKY[:60]}, index=days)
    inspected = skar.ARMARegressor(1, 1).fit(SERIES)
    inspected.summary()  # so that its statistics are stored too
    with_errors = skar.LagRegressor(Ridge(), 2).fit(PASSENGERS)
    with_errors.summary()
    wide = np.column_stack([SERIES, noise(60)])
    in_polars = pl.DataFrame({"when": polars_dates(INDEXES["named_zone"][:60]), "y": SERIES})
    holidays = pd.bdate_range("2024-01-01", periods=61).delete(20)
    pooled_average = skar.PanelRegressor(skar.AutoForecaster(), pooled=True).fit(PANEL)
    dated = {
        name: skar.ARRegressor(2).fit(pd.Series(SERIES, index[:60]))
        for name, index in INDEXES.items()
    }
    return dated | {
        "ar": skar.ARRegressor("aic").fit(SERIES),
        "ar_with_holes": skar.ARRegressor(2, method="mle").fit(with_holes(SERIES, [9, 59])),
        "ar_with_regressor": skar.ARRegressor(2, method="ols").fit(frame, frame["y"]),
        "ar_short_history": skar.ARRegressor(2, diff=1, max_history=20).fit(
            pd.Series(SERIES, index=hours)
        ),
        "ar_updated": skar.ARRegressor(lags=[1, 3], max_history=9).fit(AR2[:50]).update(AR2[50:60]),
        "ar_with_holidays": skar.ARRegressor(2).fit(pd.Series(SERIES, holidays)),
        "ar_on_polars": skar.ARRegressor(2).fit(in_polars),
        "ar_on_a_lag_table": skar.ARRegressor(2).fit(3 * lag_matrix(SERIES, 2) + 1, SERIES[2:]),
        "ar_on_a_lag_table_with_a_break": skar.ARRegressor(2).fit(
            np.delete(3 * lag_matrix(SERIES, 2) + 1, 30, axis=0), np.delete(SERIES[2:], 30)
        ),
        "arma": inspected,
        "arfima": skar.ARFIMARegressor().fit(noise(60)),
        "multi": skar.MultiSeriesARRegressor("bic").fit(wide),
        "multi_pooled": skar.MultiSeriesARRegressor(2, pooled=True).fit(wide),
        "multi_by_date": skar.MultiSeriesARRegressor().fit(pd.DataFrame(wide, days, days[:2])),
        "lag_features": skar.LagFeatures(3).fit(SERIES),
        "lag_features_with_windows": skar.LagFeatures(lags=[1, 3], windows=[4]).fit(SERIES),
        "lag_regressor": skar.LagRegressor(Ridge(), 2, windows=[4], diff=1).fit(frame, frame["y"]),
        "lags_with_their_errors": with_errors,
        "ar_with_category": skar.ARRegressor(2).fit(with_sky, SERIES),
        "lag_regressor_with_columns": skar.LagRegressor(Ridge(), 2, calendar=["dayofweek"]).fit(
            with_sky.assign(y=3 * SERIES + 1), SERIES
        ),
        "lag_features_in_other_units": skar.LagFeatures(2).fit(3 * SERIES[:, None] + 1, SERIES),
        "panel_with_columns": skar.PanelRegressor(
            skar.LagRegressor(Ridge(), 2, calendar=["quarter"]), pooled=True
        ).fit(_with_region(PANEL)),
        "seasonal": skar.ARMARegressor(
            0, 1, diff=1, seasonal_ma_order=1, seasonal_diff=1, box_cox=0
        ).fit(PASSENGERS),
        "automatic": skar.AutoForecaster().fit(PASSENGERS),
        "automatic_with_regressor": skar.AutoForecaster().fit(frame, frame["y"]),
        "automatic_with_a_shift": skar.AutoForecaster().fit(SHIFTED),
        "automatic_on_a_local_clock": skar.AutoForecaster().fit(pd.Series(SERIES, hours)),
        "automatic_of_a_pool": pooled_average.get_estimator("s001"),
        "panel": skar.PanelRegressor(skar.ARRegressor("aic")).fit(PANEL),
        "panel_of_arma": skar.PanelRegressor(skar.ARMARegressor()).fit(
            PANEL.set_index(["unique_id", "ds"])
        ),
        "panel_pooled_lags": skar.PanelRegressor(skar.LagRegressor(Ridge(), 2), pooled=True).fit(
            PANEL
        ),
        "panel_of_lags": skar.PanelRegressor(skar.LagRegressor(Ridge())).fit(PANEL),
        "panel_pooled_average": pooled_average,
        "panel_on_dask": skar.PanelRegressor().fit(dd.from_pandas(PANEL, npartitions=2)),
        "vector": skar.VARRegressor(2, alpha=3).fit(pd.DataFrame(with_holes(wide, [59]), days)),
        "naive": skar.NaiveForecaster().fit(PASSENGERS),
        "selector_of_forecasts": skar.TimeSeriesOrderSelector(
            orders=[1, 2], cv=2, scoring=skar.forecast_scorer(steps=3)
        ).fit(SERIES),
        "panel_of_two_ids": skar.PanelRegressor(id_column=["store", "item"]).fit(TYPED_PANEL),
        "ar_partly_fitted": skar.ARRegressor(2, max_history=9).partial_fit(SERIES),
        "selector": skar.TimeSeriesOrderSelector(orders=range(4), cv=3).fit(SERIES),
        "unfitted": skar.ARRegressor(3, method="ols", observed={0: 0}),
        "unfitted_selector": skar.TimeSeriesOrderSelector(skar.ARMARegressor(), orders=[0, 1]),
    }


def _with_region(panel):
    return panel.assign(region=np.where(panel["unique_id"] == "s001", "north", "south"))


def wrapped():
    """skar's estimators inside scikit-learn's."""
    X, search = SERIES[:, None], {"order": [1, 2]}
    return {
        "pipeline": make_pipeline(StandardScaler(), skar.ARRegressor(2)).fit(X, SERIES),
        "pipeline_of_lags": make_pipeline(skar.LagFeatures(2), Ridge()).fit(X, SERIES),
        "grid_search": GridSearchCV(skar.ARRegressor(), search, cv=TimeSeriesSplit(2)).fit(
            X, SERIES
        ),
    }


def results():
    """What estimators and functions hand out."""
    models = fit_all()
    in_a_zone = PANEL.assign(ds=PANEL["ds"].dt.tz_localize(ZoneInfo("Asia/Tokyo")))
    closed = np.append(SERIES + 50, np.zeros(6))
    return {
        "distribution_of_an_average": models["automatic"].forecast(3),
        "distribution_under_box_cox": models["seasonal"].forecast(3),
        "distribution_without_skew": skar.AutoForecaster(box_cox=None).fit(SERIES + 9).forecast(3),
        "distribution_while_closed": skar.AutoForecaster().fit(closed).forecast(3),
        "distribution_of_counts": skar.AutoForecaster().fit(np.floor(SERIES % 3)).forecast(3),
        "distribution_of_a_pool": models["panel_pooled_lags"].forecast(3),
        "distribution_of_pooled_totals": models["panel_pooled_lags"].forecast(3).cumsum(),
        "distribution_of_a_sum": models["multi"].forecast(3).sum(),
        "distribution_of_sums": models["panel_of_lags"].forecast(3).cumsum().sum(APART),
        "distribution_of_a_subclass": skar.PanelRegressor(OwnForecast()).fit(PANEL).forecast(3),
        "forecast": models["ar"].forecast(3, interval="bootstrap", random_state=0),
        "forecast_by_date": models["custom_business_days"].forecast(6),
        "forecast_by_period": models["periods"].forecast(3),
        "forecast_in_a_zone": models["ar_short_history"].forecast(6),
        "forecast_of_many": models["multi"].forecast(3),
        "forecast_of_a_panel": models["panel"].forecast(3),
        "forecast_of_a_vector": models["vector"].forecast(3),
        "var_process": skar.VARProcess([[[0.5, 0], [0.8, 0.2]]], intercept=[1, 2]),
        "totals": models["seasonal"].forecast(3).cumsum(),
        "totals_of_lags": models["lag_regressor"].forecast(2, X=REGRESSOR[60:62]).cumsum(),
        "totals_of_an_average": models["automatic"].forecast(3).cumsum(),
        "totals_of_an_arma": models["arma"].forecast(3).cumsum(),
        "evaluation": skar.evaluate(skar.ARRegressor(2), PASSENGERS, steps=3, cv=2),
        "evaluation_of_a_panel": skar.evaluate(skar.PanelRegressor(), PANEL, steps=3, cv=0.3),
        "forecast_of_a_panel_in_a_zone": skar.PanelRegressor().fit(in_a_zone).forecast(3),
        "summary": models["ar_with_regressor"].summary(),
        "report": skar.check_stationarity(AR2),
        "ar_process": skar.ARProcess([0.5, -0.2], intercept=1),
        "arma_process": skar.ARMAProcess([0.5], [0.3], sigma2=2),
        "arfima_process": skar.ARFIMAProcess([0.2], 0.3, mean=4),
        "named_tuples": (skar.ljung_box(SERIES), skar.ARProcess([0.5]).modes),
    }


def answers(stored, name):
    """Numbers by name, and labels as text."""
    if isinstance(stored, Pipeline | GridSearchCV):
        return {"predict": stored.predict(NEW_SERIES[:, None])}, []
    if name.startswith("distribution"):
        # A pickle holds the bounds themselves. These are worked out anew from the distribution.
        return {
            "mean": stored.mean,
            "quantiles": stored.quantile([0.05, 0.6, 0.99]),
            "paths": stored.sample(4, random_state=0),
            "totals": stored.cumsum().upper,
        }, [*map(str, np.ravel(stored.index))]
    if name == "panel_of_two_ids":
        table = stored.forecast(3).to_frame()
        keys = table[["store", "item", "ds"]]
        numbers = {"upper": table["upper"], "predict": stored.predict(TYPED_PANEL)}
        return numbers, [*map(str, keys.to_numpy().ravel()), *map(str, keys.dtypes)]
    if name == "forecast_of_a_panel_in_a_zone":
        return {"history": stored.plot(series="s001").history}, [*map(str, stored.index.ravel())]
    if isinstance(stored, skar.PanelRegressor):
        table = stored.forecast(3).to_frame()
        table = (table.compute() if hasattr(table, "compute") else table).reset_index()
        table = table.sort_values(["unique_id", "ds"])
        numbers = {"upper": table["upper"], "predict": stored.predict(_with_region(PANEL))}
        return numbers, [
            *map(str, table["ds"]),
            *map(str, stored.get_estimator("s001").forecast(1).index),
        ]
    if name == "forecast_of_a_panel":
        table = stored.to_frame()
        return {"inner": stored.plot(series="s001").intervals[0.5]}, [*map(str, table["ds"])]
    if isinstance(stored, BaseEstimator):
        return _estimator_answers(stored, name)
    if isinstance(stored, skar.Forecast):
        bands = stored.plot(series=0).intervals
        numbers = {"frame": stored.to_frame().to_numpy(), "inner": bands[0.5]}
        return numbers, [*map(str, stored.index), repr(stored)]
    if isinstance(stored, skar.Evaluation):
        table = stored.to_frame()
        return {"scores": stored.scores("series"), "upper": table["upper"]}, [
            *map(str, table["time"])
        ]
    if isinstance(stored, skar.StationarityReport):
        numbers = {"series": stored.series, "acf": stored.segments[1].acf, "adf": stored.adf.pvalue}
        return numbers, [*stored.problems, *stored.pvalues]
    if isinstance(stored, skar.VARProcess):
        return {"responses": stored.impulse_response(3), "intercept": stored.intercept}, []
    if hasattr(stored, "acovf"):
        return {"acovf": stored.acovf(3), "forecast": stored.forecast(3, history=SERIES)}, []
    return {}, [repr(stored)]


def _estimator_answers(model, name):
    if name.startswith("unfitted"):
        assert not hasattr(model, "n_features_in_")
        return {"predict": clone(model).fit(SERIES).predict(NEW_SERIES).round(3)}, []
    fitted = {key: value for key, value in vars(model).items() if key.endswith("_")}
    found = {key: value for key, value in fitted.items() if np.asarray(value).dtype.kind in "fi"}
    del found["format_version_"]
    if isinstance(model, skar.LagFeatures):
        return found | {"transform": model.transform(NEW_SERIES)}, []
    future = {"X": REGRESSOR[60:]} if name.endswith("_regressor") else {}
    if "sky" in getattr(model, "feature_names_in_", ()):
        future = {"X": _new_rows(model, name)}
    forecast = model.forecast(6, **future)
    found |= {
        "mean": forecast.mean,
        "se": forecast.se,
        "predict": model.predict(_new_rows(model, name)),
    }
    if name == "ar_partly_fitted":
        found["refitted"] = copy.deepcopy(model).partial_fit(NEW_SERIES).coef_
    if name in INDEXES:
        found["after_a_gap"] = model.predict(pd.Series(NEW_SERIES[3:], INDEXES[name][63:]))
    if hasattr(type(model), "aic_"):
        found |= {"aic_": model.aic_, "coef_se_": model.coef_se_}
    return found, [str(label) for label in forecast.index]


def _new_rows(model, name):
    if "sky" in getattr(model, "feature_names_in_", ()):
        days = pd.bdate_range("2024-01-01", periods=66)[60:]
        return pd.DataFrame({"y": NEW_SERIES, "sky": SKY[60:]}, index=days)
    if name.startswith("ar_on_a_lag_table"):
        return 3 * lag_matrix(AR2[58:66], 2) + 1
    if name in ("seasonal", "automatic"):
        return 200 + 10 * NEW_SERIES
    if model.n_features_in_ == 2 and name != "ar_on_polars":
        return np.column_stack([NEW_SERIES, REGRESSOR[60:]])
    return NEW_SERIES


if __name__ == "__main__":
    everything = fit_all() | wrapped() | results()
    folder = STORED / f"format_{everything['ar'].format_version_}"
    folder.mkdir(exist_ok=True)
    for name, stored in everything.items():
        path = folder / f"{name}.pickle"
        if not path.exists():  # released pickles never change
            path.write_bytes(pickle.dumps(stored, protocol=4))
            numbers, labels = answers(stored, name)
            listed = {key: np.asarray(value).tolist() for key, value in numbers.items()}
            path.with_suffix(".json").write_text(json.dumps([listed, labels]) + "\n")
