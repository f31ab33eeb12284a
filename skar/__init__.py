"""Autoregressive time-series models as scikit-learn estimators."""

from skar import datasets
from skar.arima.ar import ARRegressor
from skar.arima.arfima import ARFIMARegressor
from skar.arima.arma import ARMARegressor
from skar.arima.wide import MultiSeriesARRegressor
from skar.automatic.estimator import AutoForecaster
from skar.base.forecast import Forecast
from skar.base.summary import Summary
from skar.diagnostics.correlograms import acf, acovf, pacf, tamsd, white_noise_band
from skar.diagnostics.fractional_diff import fractional_diff
from skar.diagnostics.hypothesis_tests import LjungBoxResult, UnitRootResult, adf, kpss, ljung_box
from skar.diagnostics.plot_functions import (
    plot_acf,
    plot_impulse_response,
    plot_pacf,
    plot_residuals,
    plot_roots,
    plot_spectrum,
)
from skar.diagnostics.stationarity import Segment, StationarityReport, check_stationarity
from skar.exceptions import InputWarning
from skar.lags.estimator import LagRegressor
from skar.lags.transformer import LagFeatures
from skar.model_selection.backtest import backtest
from skar.model_selection.evaluate import evaluate
from skar.model_selection.evaluation import Evaluation
from skar.model_selection.forecast_scorer import ForecastScorer, forecast_scorer
from skar.model_selection.pipelines import forecast, update
from skar.model_selection.selector import TimeSeriesOrderSelector
from skar.model_selection.splits import PanelSplit
from skar.naive import NaiveForecaster
from skar.panels.estimator import PanelRegressor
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
from skar.process.ar import ARProcess, Mode
from skar.process.arfima import ARFIMAProcess
from skar.process.arma import ARMAProcess
from skar.process.var import VARProcess
from skar.storage.paths import install_paths as _install_paths
from skar.var.estimator import VARRegressor
from skar.var.inference import GrangerResult

__version__ = "1.2.0"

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


# Users get objects of these classes from functions, and may pickle them, but never build them.
_RETURNED = (ForecastScorer, GrangerResult, LjungBoxResult, Mode, Segment, UnitRootResult)

_install_paths(
    {name: globals()[name] for name in __all__ if name != "datasets"}
    | {cls.__name__: cls for cls in _RETURNED}
)
