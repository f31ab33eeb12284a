import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import periodogram

import skar
from tests.series import AR2, A, polars_dates

MODEL = skar.ARRegressor(2).fit(AR2)
SELECTOR = skar.TimeSeriesOrderSelector(orders=[3, 0, 1, 2]).fit(AR2)
PLOTS = {
    "acf": (1, lambda ax: skar.plot_acf(AR2, ax=ax)),
    "pacf": (1, lambda ax: skar.plot_pacf(AR2, ax=ax)),
    "spectrum": (1, lambda ax: skar.plot_spectrum(MODEL.process_, ax=ax)),
    "roots": (1, lambda ax: skar.plot_roots(MODEL, ax=ax)),
    "impulse": (1, lambda ax: skar.plot_impulse_response(MODEL, ax=ax)),
    "forecast": (1, lambda ax: MODEL.forecast(5).plot(ax)),
    "orders": (1, SELECTOR.plot),
    "stationarity": (2, lambda ax: skar.check_stationarity(AR2).plot(ax)),
    "residuals": (4, lambda ax: skar.plot_residuals(MODEL, ax=ax)),
}


@pytest.mark.parametrize(("count", "draw"), PLOTS.values(), ids=list(PLOTS))
def test_each_draws_on_given_axes_or_its_own(count, draw):
    figure, axes = plt.subplots(count)
    display = draw(axes)
    assert display.figure_ is figure
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.lines for ax in figure.axes)
    assert display.plot().figure_ is not figure
    display.figure_.savefig(io.BytesIO(), dpi=30)
    with pytest.raises(ValueError, match=f"needs {count} matplotlib Axes"):
        draw(figure)


def test_correlograms_show_their_numbers():
    display = skar.plot_pacf(A, 10, level=0.9)
    assert_allclose(display.markers_.get_ydata(), skar.pacf(A, 10)[1:])
    assert_allclose(display.band, skar.white_noise_band(500, range(11), level=0.9))


def test_the_periodogram_is_on_the_scale_of_the_spectrum():
    display = skar.plot_spectrum(MODEL, AR2, fs=12)
    expected = periodogram(AR2, 12, return_onesided=False)[1][1:151]
    assert_allclose(display.periodogram_line_.get_ydata(), expected)
    assert_allclose(display.line_.get_ydata(), MODEL.process_.spectrum(display.freqs, fs=12))


def test_the_order_plot_shows_the_errors_and_the_choice():
    display, results = SELECTOR.plot(), SELECTOR.cv_results_
    assert_allclose(display.line_.get_ydata(), -results["mean_test_score"][[1, 2, 3, 0]])
    assert_allclose(display.sigma2_line_.get_ydata(), results["mean_sigma2"][[1, 2, 3, 0]])
    assert display.best_line_.get_xdata()[0] == SELECTOR.best_order_
    other = skar.TimeSeriesOrderSelector(cv=0.2, scoring="r2").fit(AR2).plot()
    assert (other.band_, other.ax_.get_ylabel()) == (None, "R²")
    assert other.sigma2_line_.axes is not other.ax_


def test_the_fan_follows_dated_history():
    dates = pd.date_range("2024", periods=302, tz="Europe/Berlin")
    for data in (
        pd.Series(AR2, dates[:300]),
        pd.Series(AR2, dates[:300].tz_localize(None).to_period()),
        pl.DataFrame({"day": polars_dates(dates[:300]), "y": AR2}),
    ):
        display = skar.ARRegressor(2).fit(data).forecast(2).plot()
        assert_array_equal(display.line_.get_xdata(), dates[299:].tz_localize(None))
        assert_allclose(display.line_.get_ydata(), [AR2[-1], *MODEL.forecast(2).mean])
        assert len(display.bands_) == 3


def test_far_roots_are_counted():
    legend = skar.plot_roots(skar.ARMAProcess([0.1], [0.5])).ax_.get_legend()
    assert [text.get_text() for text in legend.texts][1:] == [
        "AR roots (1 off the plot)",
        "MA roots",
    ]


def test_the_wrong_object_is_named():
    for plot in (skar.plot_roots, skar.plot_residuals):
        with pytest.raises(TypeError, match="best_estimator_"):
            plot(SELECTOR)
    with pytest.raises(ValueError, match="at least 2 values"):
        skar.plot_spectrum(MODEL, np.ones(1))
    with pytest.raises(ValueError, match="fits the series exactly"):
        skar.plot_residuals(skar.ARRegressor().fit([12.5] * 40))


def test_without_matplotlib_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        skar.plot_acf(A)
    monkeypatch.undo()


@pytest.mark.parametrize("scoring", ["neg_mean_squared_error", "r2"])
def test_the_best_order_stands_out_and_far_ones_are_named(scoring):
    x = np.sqrt(skar.datasets.load_sunspots().data)
    display = skar.TimeSeriesOrderSelector(scoring=scoring).fit(x).plot()
    errors, (low, high) = display.line_.get_ydata(), display.ax_.get_ylim()
    assert ((low < errors[2:]) & (errors[2:] < high)).all()
    assert abs(errors[2] - errors[display.best_order]) > 0.2 * (high - low)
    assert f"{errors[0]:.5g} at order 0" in display.ax_.texts[0].get_text()


def test_the_order_plot_survives_ties_and_failed_fits():
    for errors in ([1, 1, 1], [np.nan, 1, np.inf]):
        display = skar.OrderSelectionDisplay(range(3), np.c_[errors, errors], 1, sigma2=[1, 1, 1])
        low, high = display.plot().ax_.get_ylim()
        assert low < 1 < high


@pytest.mark.parametrize("model", [skar.AutoForecaster(), skar.LagRegressor(order=12)], ids=repr)
def test_the_residuals_of_any_regressor_are_its_one_step_errors(model):
    air = skar.datasets.load_airline().data
    display = skar.plot_residuals(model.fit(air))
    np.testing.assert_allclose(display.residuals[30:], (air - model.predict(air))[30:])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_line_of_the_chosen_order_crosses_no_label(sign):
    errors = sign * np.array([900, 800, 700, 5, 4, 3, 2, 1, 1.5, 2])[:, None]
    display = skar.OrderSelectionDisplay(range(10), errors, 7).plot()
    display.figure_.draw_without_rendering()
    (label,) = display.ax_.texts
    assert not label.get_window_extent().overlaps(display.best_line_.get_window_extent())
