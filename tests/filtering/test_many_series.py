"""Series that are filtered side by side get what each gets on its own."""

import numpy as np
import pytest

from skar.arima.wide import FittedColumns
from skar.filtering import many_series
from skar.filtering.many_series import ARModels
from skar.filtering.origins import Origins, Series
from skar.filtering.predict import predict_rows
from skar.process.levinson import pacf_to_ar

N_SERIES = 60


def panel(n, seed, exact=False):
    """Models of all orders and differences, and values with every kind of hole."""
    rng = np.random.default_rng(seed)
    order = rng.integers(0, 7, N_SERIES)
    coef = pacf_to_ar(rng.uniform(-0.7, 0.7, (6, N_SERIES)) * (np.arange(6)[:, None] < order))
    models = ARModels(
        coef=coef,
        order=order,
        diff=rng.integers(0, 3, N_SERIES),
        sigma2=rng.uniform(0.5, 2, N_SERIES),
        centre=rng.normal(size=N_SERIES),
        constant=rng.normal(size=N_SERIES) * (not exact),
        marginal_mean=rng.normal(size=N_SERIES),
        marginal_variance=rng.uniform(2, 3, N_SERIES),
    )
    models.assign(np.array([0]), ARModels.unfitted(1))
    models.coef[:, 1], models.order[1] = [1.02, 0, 0, 0, 0, 0], 1
    values, times = rng.normal(size=(n, N_SERIES)).cumsum(axis=0), np.arange(n)[:, None]
    values[rng.random(values.shape) < rng.choice([0, 0.03, 0.2, 0.5], N_SERIES)] = np.nan
    values[times < rng.integers(-n, n + 1, N_SERIES)] = np.nan
    values[times > rng.integers(0, 3 * n + 1, N_SERIES)] = np.nan
    return models, values


@pytest.fixture(params=[4096, 25])
def in_blocks(request, monkeypatch):
    monkeypatch.setattr(many_series, "_BLOCK_ORIGINS", request.param)


def forecast_columns(models, values, rows, steps, exact):
    series = Series.single(values, np.empty((len(values), 0)))
    origins = Origins.within(series, np.array(rows), np.arange(steps))
    found = FittedColumns(models, None, None, exact=exact).forecast(origins)
    return np.array([found.mean, found.variance()])


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("n", [0, 3, 20, 90])
def test_forecasts(n, exact, in_blocks):
    models, history = panel(n, n, exact)
    history.flags.writeable = False
    found = forecast_columns(models, history, [n], 5, exact)[:, :, 0]
    assert np.isnan(found[..., 0]).all()
    for i in range(1, N_SERIES):
        values = np.append(history[:, i], np.full(5, np.nan))
        alone = predict_rows(models.single(i, exact), values, n, with_variance=True)
        np.testing.assert_allclose(found[..., i], alone, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("n", "first"), [(1, 0), (4, 1), (60, 0), (60, 5), (60, 40), (60, 59)])
def test_predictions(n, first, exact, in_blocks):
    models, values = panel(n, n + first, exact)
    values.flags.writeable = False
    found = forecast_columns(models, values, range(first, n), 1, exact)[:, 0]
    assert np.isnan(found[..., 0]).all()
    for i in range(1, N_SERIES):
        alone = predict_rows(models.single(i, exact), values[:, i], first, with_variance=True)
        np.testing.assert_allclose(found[..., i], alone, rtol=1e-9, atol=1e-9)


def test_series_whose_last_values_are_known_need_no_filter_of_their_own(monkeypatch):
    models, values = panel(60, 0)
    models = models.select(np.arange(1, N_SERIES))
    values = values[:, 1:]
    values[-20:] = 1.0
    monkeypatch.delattr(many_series, "forecast_series")
    assert np.isfinite(forecast_columns(models, values, range(50, 61), 3, False)).all()
