import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import skar
from skar import ARFIMARegressor, ARMARegressor, ARRegressor
from skar.inputs.containers import frames
from tests.series import AR2, A, noise, simulate, walk, with_holes


def test_the_summary_holds_the_models_numbers():
    model = ARRegressor(2).fit(AR2)
    summary, test = model.summary(), skar.ljung_box(model.resid_, 10, n_params=2)
    names, estimates, errors, lower, _ = zip(*summary.rows, strict=True)
    assert names == ("ar[1]", "ar[2]", "mean")
    assert_allclose(estimates, [*model.coef_, model.mean_])
    assert_allclose(errors[:2], model.coef_se_)
    assert_allclose(lower, np.array(estimates) - 1.959964 * np.array(errors), rtol=1e-6)
    for text in (
        f"AIC {model.aic_:.2f}",
        f"{abs(model.process_.roots[0]):.3f} (period",
        f"{test.statistic:.2f} on 8 df",
        "consistent with white noise",
    ):
        assert text in summary
    assert "non-stationary" not in summary
    assert "autocorrelation remains" in ARRegressor(0).fit(AR2).summary()


@pytest.mark.parametrize(
    ("model", "title", "names"),
    [
        (
            ARRegressor(lags=[2], alpha=3, diff=1),
            "AR(2) with diff=1 by ols, alpha=3",
            "ar[2] drift",
        ),
        (
            ARMARegressor(fit_intercept=False, diff=1),
            "ARMA(1, 1) with diff=1 by mle",
            "ar[1] ma[1]",
        ),
        (ARFIMARegressor(1), "ARFIMA(1, d, 0) by mle", "ar[1] d mean"),
    ],
)
def test_titles_and_rows(model, title, names):
    summary = model.fit(A).summary()
    assert summary.title == f"{title}, 500 rows"
    assert [row[0] for row in summary.rows] == names.split()


@pytest.mark.parametrize("x", [walk(500), np.arange(80.0), 1.05 ** np.arange(80) + noise(80)])
@pytest.mark.parametrize("method", ["burg", "yule-walker", "ols"])
def test_a_plainly_non_stationary_series_is_called_so(x, method):
    assert "looks non-stationary" in ARRegressor(1, method=method).fit(x).summary()


def test_differencing_clears_the_warning():
    assert "non-stationary" not in ARRegressor(1, diff=1).fit(walk(500)).summary()


def test_html_escapes_column_names():
    X = pd.DataFrame({"<script>": noise(500, 1)})
    html = ARRegressor().fit(X, A).summary()._repr_html_()
    assert "<td>&lt;script&gt;</td>" in html
    assert "<script>" not in html


def test_a_forecast_prints_its_dates_and_elides_its_middle():
    model = ARRegressor().fit(pd.Series(A, pd.date_range(end="2024-12-31", periods=500)))
    lines = repr(model.forecast(2)).splitlines()
    assert lines[0] == "Forecast of 2 steps, 95% interval"
    assert lines[2].split()[:2] == ["2025-01-01", f"{model.forecast(1).mean[0]:.6g}"]
    assert len(repr(model.forecast(100)).splitlines()) == 13


def test_frames_of_a_forecast(monkeypatch):
    forecast = ARRegressor().fit(A).forecast(2)
    assert_allclose(
        forecast.to_frame().T, [forecast.mean, forecast.se, forecast.lower, forecast.upper]
    )
    frame = ARRegressor().fit(pl.Series(A)).forecast(2).to_frame()
    assert frame.columns == ["step", "mean", "se", "lower", "upper"]
    monkeypatch.setattr(frames, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pandas or polars"):
        forecast.to_frame()


@pytest.mark.parametrize("method", ["burg", "mle"])
def test_holes_do_not_pass_for_autocorrelation_in_the_residuals(method):
    def complains(order, seed):
        x = with_holes(simulate([1.4, -0.7], 300, seed), noise(300, seed + 99) > 0.84)
        return "autocorrelation remains" in ARRegressor(order, method=method).fit(x).summary()

    assert sum(complains(2, seed) for seed in range(15)) <= 3
    assert complains(1, 0)


def test_a_missing_standard_error_has_its_reason():
    assert "mean gets no standard error" in " ".join(ARFIMARegressor().fit(A).summary().notes)
