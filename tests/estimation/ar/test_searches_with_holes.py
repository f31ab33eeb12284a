"""What holes do to a criterion's default range of orders, and what the user is told of it."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skar import ARRegressor, MultiSeriesARRegressor, datasets
from skar.estimation.ar.fit import fit_autoregression
from skar.estimation.ar.fit_many import fit_columns
from skar.estimation.ar.notes import LOST_LAGS
from skar.estimation.records import ARSettings
from tests.series import noise, simulate, with_holes

AIR = np.asarray(datasets.load_airline().data, float)
HOLED_AIR = with_holes(AIR, slice(5, None, 10))


def holed(columns, share):
    block = np.column_stack(columns)
    return np.where(np.random.default_rng(0).random(block.shape) < share, np.nan, block)


def test_least_squares_does_not_explode_on_a_few_complete_rows():
    y = [4762, 4773, 4831, 4847, 4842, 4845, 4898, np.nan, 4884, 4869, 4894, 4894, 4865, 4850]
    y += [4889, np.nan, 4884, 4889, 4903, 4966]
    model = ARRegressor("aic", method="ols", diff=1).fit(y)
    assert np.abs(model.forecast(6).mean - 5000).max() < 100


def test_the_gaps_between_pooled_series_are_no_holes():
    block = np.column_stack([noise(12, seed) for seed in range(3)])
    # Order 7 leaves 15 rows, two for each lag. One series with holes would stop at order 3.
    assert (
        len(MultiSeriesARRegressor("aic", method="ols", pooled=True).fit(block).criterion_) - 1 == 7
    )


@pytest.mark.parametrize("method", ["burg", "ols", "yule-walker"])
def test_a_season_beyond_the_reach_of_the_search_is_reported(method):
    settings = ARSettings("aic", method, diff=1)
    for regressors in (np.empty((144, 0)), noise(144, 1)[:, None]):
        assert LOST_LAGS in fit_autoregression(settings, HOLED_AIR, regressors).notes
    asked = settings._replace(max_order=4)
    assert LOST_LAGS not in fit_autoregression(asked, HOLED_AIR, np.empty((144, 0))).notes


@pytest.mark.parametrize("share", [0.01, 0.05, 0.1])
@pytest.mark.parametrize("coef", [[0.6], [1.5, -0.8], [0.95]])
def test_low_orders_with_holes_get_no_note(coef, share):
    block = holed([simulate(coef, 150, seed) for seed in range(50)], share)
    assert not fit_columns(ARSettings("aic", "burg"), block, warns=True).notes


@pytest.mark.parametrize("method", ["burg", "ols"])
@pytest.mark.parametrize("n", [150, 1200])
def test_batches_and_streams_agree_with_single_fits(method, n):
    block = holed([simulate([0] * 11 + [c], n, 3) for c in np.linspace(0, 0.9, 8)], 0.15)
    batch = fit_columns(ARSettings("aic", method), block, warns=True)
    assert 0 < len(batch.notes) < 8
    for i, y in enumerate(block.T):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            stream = ARRegressor("aic", method=method).partial_fit(y[:100])
        for call in (ARRegressor("aic", method=method).fit, lambda y: stream.partial_fit(y[100:])):  # noqa: B023
            with warnings.catch_warnings(record=True, action="always") as caught:
                assert call(y).order_ == batch.models.order[i]
            assert tuple(str(each.message) for each in caught) == batch.notes.get(i, ())
