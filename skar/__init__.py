"""Autoregressive time-series models as scikit-learn estimators."""

from skar import datasets
from skar.diagnostics.correlograms import acf, acovf, pacf, tamsd, white_noise_band
from skar.diagnostics.fractional_diff import fractional_diff
from skar.diagnostics.hypothesis_tests import adf, kpss, ljung_box
from skar.diagnostics.plot_functions import (
    plot_acf,
    plot_impulse_response,
    plot_pacf,
    plot_residuals,
    plot_roots,
    plot_spectrum,
)
from skar.diagnostics.stationarity import StationarityReport, check_stationarity
from skar.estimators.ar import ARRegressor
from skar.estimators.arfima import ARFIMARegressor
from skar.estimators.arma import ARMARegressor
from skar.estimators.auto import AutoForecaster
from skar.estimators.lag_features import LagFeatures
from skar.estimators.lag_regressor import LagRegressor
from skar.estimators.multi import MultiSeriesARRegressor
from skar.estimators.naive import NaiveForecaster
from skar.estimators.var import VARRegressor
from skar.exceptions import InputWarning
from skar.model_selection.backtest import backtest
from skar.model_selection.evaluate import evaluate
from skar.model_selection.evaluation import Evaluation
from skar.model_selection.forecast_scorer import forecast_scorer
from skar.model_selection.pipelines import forecast, update
from skar.model_selection.selector import TimeSeriesOrderSelector
from skar.model_selection.splits import PanelSplit
from skar.panels.regressor import PanelRegressor
from skar.plots.diagnostics import CorrelogramDisplay, ResidualDisplay, StationarityDisplay
from skar.plots.evaluation import BacktestDisplay, StepErrorDisplay
from skar.plots.forecast import ForecastDisplay
from skar.plots.order_selection import OrderSelectionDisplay
from skar.plots.process import (
    ImpulseResponseDisplay,
    ImpulseResponseGridDisplay,
    RootsDisplay,
    SpectrumDisplay,
)
from skar.process.ar import ARProcess
from skar.process.arfima import ARFIMAProcess
from skar.process.arma import ARMAProcess
from skar.process.var import VARProcess
from skar.results.forecast import Forecast
from skar.results.summary import Summary
from skar.storage.format_1 import install_paths as _install_format_1_paths

_install_format_1_paths(
    {"skar.estimators.forecast.Forecast": Forecast, "skar.estimators.summary.Summary": Summary}
)

__version__ = "1.1.0"

__all__ = [
    "ARFIMAProcess",
    "ARFIMARegressor",
    "ARMAProcess",
    "ARMARegressor",
    "ARProcess",
    "ARRegressor",
    "AutoForecaster",
    "BacktestDisplay",
    "CorrelogramDisplay",
    "Evaluation",
    "Forecast",
    "ForecastDisplay",
    "ImpulseResponseDisplay",
    "ImpulseResponseGridDisplay",
    "InputWarning",
    "LagFeatures",
    "LagRegressor",
    "MultiSeriesARRegressor",
    "NaiveForecaster",
    "OrderSelectionDisplay",
    "PanelRegressor",
    "PanelSplit",
    "ResidualDisplay",
    "RootsDisplay",
    "SpectrumDisplay",
    "StationarityDisplay",
    "StationarityReport",
    "StepErrorDisplay",
    "Summary",
    "TimeSeriesOrderSelector",
    "VARProcess",
    "VARRegressor",
    "acf",
    "acovf",
    "adf",
    "backtest",
    "check_stationarity",
    "datasets",
    "evaluate",
    "forecast",
    "forecast_scorer",
    "fractional_diff",
    "kpss",
    "ljung_box",
    "pacf",
    "plot_acf",
    "plot_impulse_response",
    "plot_pacf",
    "plot_residuals",
    "plot_roots",
    "plot_spectrum",
    "tamsd",
    "update",
    "white_noise_band",
]
