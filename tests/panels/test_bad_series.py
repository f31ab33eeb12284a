"""One series neither stops the others, nor takes the memory of the machine."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from skar import LagRegressor, PanelRegressor
from tests.frames import long_frame

FRAME = long_frame(3, 30)
WITH_ZEROS = FRAME.assign(y=FRAME["y"].mask(FRAME["unique_id"] == "s001", 0.0))


class Fussy(Ridge):
    def fit(self, X, y):
        if not np.any(y):
            raise RuntimeError("The labels add up to zero.")
        return super().fit(X, y)

    def predict(self, X):
        if np.max(X) > 1e6:
            raise KeyError("Out of range.")
        return super().predict(X)


class OwnFit(LagRegressor):
    def fit(self, X, y=None):
        return super().fit(X, y)


class Noisy(Ridge):
    def fit(self, X, y):
        warnings.warn("Look here.", UserWarning, stacklevel=1)


@pytest.mark.parametrize("kind", [LagRegressor, OwnFit])
def test_any_exception_of_one_series_is_its_failure(kind):
    with pytest.warns(UserWarning, match="1 of 3 series"):
        panel = PanelRegressor(kind(Fussy(), 2)).fit(WITH_ZEROS)
    assert panel.failures_ == {"s001": "RuntimeError: The labels add up to zero."}
    assert np.isnan(panel.forecast(1).mean[0]).tolist() == [False, True, False]
    huge = FRAME.assign(y=FRAME["y"].mask(FRAME["unique_id"] == "s002", 1e7))
    with pytest.warns(UserWarning, match="'s002': KeyError"):
        mean = panel.forecast(1, history=huge).mean[0]
    assert np.isnan(mean).tolist() == [False, True, True]


def test_a_warning_that_is_made_an_error_stops_the_fit():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="Look here"):
        PanelRegressor(LagRegressor(Noisy(), 2)).fit(FRAME)


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is that of Linux.")
def test_gaps_are_refused_or_cheap_under_a_cap_on_memory():
    command = [sys.executable, "-m", "tests.panels.capped_memory"]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
