"""One small fitted model of each kind, and what each answers.

After raising FORMAT_VERSION, add its pickles with: python -m tests.promises.models
Run that on the oldest NumPy and pandas that pyproject.toml admits, so that all can read them.
"""

import json
import pickle
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

import skar
from skar.estimators.storage import FORMAT_VERSION
from tests.series import AR2, noise, with_holes

STORED = Path(__file__).parent / "pickles"
SERIES = np.array(AR2[:60])
REGRESSOR = noise(66, 3)
NEW_SERIES = np.array(AR2[60:66])


def fit_all():
    hours = pd.date_range("2024-03-28 12:00", periods=60, freq="h", tz=ZoneInfo("Europe/Paris"))
    days = pd.bdate_range("2024-01-01", periods=60)
    frame = pd.DataFrame({"y": SERIES + 2 * REGRESSOR[:60], "x": REGRESSOR[:60]}, index=days)
    inspected = skar.ARMARegressor(1, 1).fit(SERIES)
    inspected.summary()  # so that its statistics are stored too
    return {
        "ar": skar.ARRegressor("aic").fit(SERIES),
        "ar_with_holes": skar.ARRegressor(2, method="mle").fit(with_holes(SERIES, [9, 59])),
        "ar_with_regressor": skar.ARRegressor(2, method="ols").fit(frame, frame["y"]),
        "ar_short_history": skar.ARRegressor(2, diff=1, max_history=20).fit(
            pd.Series(SERIES, index=hours)
        ),
        "arma": inspected,
        "arfima": skar.ARFIMARegressor().fit(noise(60)),
        "multi": skar.MultiSeriesARRegressor("bic").fit(np.column_stack([SERIES, noise(60)])),
        "lag_features": skar.LagFeatures(3).fit(SERIES),
        "selector": skar.TimeSeriesOrderSelector(orders=range(4), cv=3).fit(SERIES),
    }


def answers(model):
    """Numbers by name, and the forecast's labels as text."""
    fitted = {name: value for name, value in vars(model).items() if name.endswith("_")}
    found = {name: value for name, value in fitted.items() if np.asarray(value).dtype.kind in "fi"}
    del found["format_version_"]
    if isinstance(model, skar.LagFeatures):
        return found | {"transform": model.transform(NEW_SERIES)}, []
    is_wide = model.n_features_in_ == 2
    future = {"X": REGRESSOR[60:]} if len(fitted.get("exog_coef_", ())) else {}
    forecast = model.forecast(6, **future)
    rows = np.column_stack([NEW_SERIES, REGRESSOR[60:]]) if is_wide else NEW_SERIES
    found |= {"mean": forecast.mean, "se": forecast.se, "predict": model.predict(rows)}
    if hasattr(model, "summary"):
        found |= {"aic_": model.aic_, "coef_se_": model.coef_se_}
    return found, [str(label) for label in forecast.index]


if __name__ == "__main__":
    folder = STORED / f"format_{FORMAT_VERSION}"
    folder.mkdir(parents=True)  # fails if it exists: released pickles never change
    for name, model in fit_all().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        numbers, labels = answers(model)
        listed = {key: np.asarray(value).tolist() for key, value in numbers.items()}
        (folder / f"{name}.json").write_text(json.dumps([listed, labels]) + "\n")
