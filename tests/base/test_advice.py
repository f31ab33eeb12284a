"""Warnings and notes fit the model that they are about."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skar import ARFIMARegressor, ARMARegressor, ARRegressor, AutoForecaster
from tests.series import noise, walk


@pytest.mark.parametrize("kind", [ARMARegressor, ARFIMARegressor])
@pytest.mark.parametrize(("diff", "remedy"), [(0, "diff=1"), (1, "diff=2"), (2, "box_cox=0")])
def test_the_remedy_for_a_unit_root_goes_beyond_the_differences_taken(kind, diff, remedy):
    y = walk(300)
    for _ in range(diff):
        y = np.cumsum(y)
    with pytest.warns(ConvergenceWarning, match=remedy) as caught:
        kind(int(kind is ARMARegressor), 0, diff=diff).fit(y)
    assert f"diff={diff}" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("model", "idle"),
    [
        (ARRegressor(1), np.zeros(80)),
        (ARRegressor(1, method="ols", diff=1), np.arange(80.0)),
        (ARMARegressor(1, 0), np.full(80, 3.0)),
    ],
)
def test_a_regressor_that_cannot_be_estimated_has_no_standard_error(model, idle):
    X = np.column_stack([noise(80, 1), idle])
    summary = model.fit(X, noise(80) + X[:, 0]).summary()
    used, unused = summary.rows[-2:]
    assert used[2] > 0
    assert unused[1] == 0
    assert np.isnan(unused[2:]).all()
    assert sum(unused[0] in note and "cannot be estimated" in note for note in summary.notes) == 1
    assert not any("No standard error" in note for note in summary.notes)
    interval = "bootstrap" if isinstance(model, ARRegressor) else "normal"
    ahead = model.forecast(2, X=np.ones((2, 2)), interval=interval, random_state=0)
    assert np.isfinite(ahead.se).all()


def test_the_automatic_forecast_has_a_variance_despite_such_a_regressor():
    X = np.column_stack([noise(80, 1), np.zeros(80)])
    ahead = AutoForecaster().fit(X, noise(80) + X[:, 0]).forecast(2, X=np.ones((2, 2)))
    assert np.isfinite(ahead.se).all()


def test_a_forecast_that_is_cut_off_at_zero_warns():
    model = ARMARegressor(0, 0, diff=1, box_cox=1).fit([130, 110, 91, 70, 51, 30.0])
    assert model.forecast(1).mean[0] == pytest.approx(10)
    with pytest.warns(UserWarning, match="edge of the range of the Box-Cox"):
        assert model.forecast(3).mean[-1] == 0
