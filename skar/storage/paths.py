"""The paths by which pickles name skar's classes and functions.

Each is named as ``skar.Name``, wherever it is defined, so its file can move freely. Older releases
named it by that file, and those paths stay loadable.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from skar.storage import format_1

# The modules below skar by which older releases named each. This list is final.
_OLD_MODULES = {
    "diagnostics.correlograms": ["acf", "acovf", "pacf", "tamsd", "white_noise_band"],
    "diagnostics.fractional": ["fractional_diff"],
    "diagnostics.fractional_diff": ["fractional_diff"],
    "diagnostics.hypothesis_tests": [
        "LjungBoxResult",
        "UnitRootResult",
        "adf",
        "kpss",
        "ljung_box",
    ],
    "diagnostics.plot_functions": [
        "plot_acf",
        "plot_impulse_response",
        "plot_pacf",
        "plot_residuals",
        "plot_roots",
        "plot_spectrum",
    ],
    "diagnostics.plotting": [
        "plot_acf",
        "plot_impulse_response",
        "plot_pacf",
        "plot_residuals",
        "plot_roots",
        "plot_spectrum",
    ],
    "diagnostics.stationarity": ["Segment", "StationarityReport", "check_stationarity"],
    "estimation.var.inference": ["GrangerResult"],
    "estimators.ar": ["ARRegressor"],
    "estimators.arfima": ["ARFIMARegressor"],
    "estimators.arma": ["ARMARegressor"],
    "estimators.auto": ["AutoForecaster"],
    "estimators.forecast": ["Forecast"],
    "estimators.lag_features": ["LagFeatures"],
    "estimators.lag_regressor": ["LagRegressor"],
    "estimators.multi": ["MultiSeriesARRegressor"],
    "estimators.naive": ["NaiveForecaster"],
    "estimators.summary": ["Summary"],
    "estimators.var": ["VARRegressor"],
    "exceptions": ["InputWarning"],
    "model_selection.backtest": ["backtest"],
    "model_selection.evaluate": ["evaluate"],
    "model_selection.evaluation": ["Evaluation"],
    "model_selection.forecast_scorer": ["ForecastScorer", "forecast_scorer"],
    "model_selection.pipelines": ["forecast", "update"],
    "model_selection.selector": ["TimeSeriesOrderSelector"],
    "model_selection.splits": ["PanelSplit"],
    "panels.regressor": ["PanelRegressor"],
    "plots.correlogram": ["CorrelogramDisplay"],
    "plots.diagnostics": ["CorrelogramDisplay", "ResidualDisplay", "StationarityDisplay"],
    "plots.evaluation": ["BacktestDisplay", "StepErrorDisplay"],
    "plots.forecast": ["ForecastDisplay"],
    "plots.order_selection": ["OrderSelectionDisplay"],
    "plots.process": [
        "ImpulseResponseDisplay",
        "ImpulseResponseGridDisplay",
        "RootsDisplay",
        "SpectrumDisplay",
    ],
    "plots.residuals": ["ResidualDisplay"],
    "plots.stationarity": ["StationarityDisplay"],
    "process.ar": ["ARProcess", "Mode"],
    "process.arfima": ["ARFIMAProcess"],
    "process.arma": ["ARMAProcess"],
    "process.var": ["VARProcess"],
    "results.forecast": ["Forecast"],
    "results.summary": ["Summary"],
}


def install_paths(public: Mapping[str, Any]) -> None:
    """Have pickles name each of ``public`` as ``skar.Name``, and make the old paths importable.

    All of today's modules must have been imported, or an empty module would hide one.
    """
    for each in public.values():
        each.__module__ = "skar"
    for module, names in _OLD_MODULES.items():
        for name in public.keys() & names:  # a copy of skar may lack a family
            _install(f"skar.{module}.{name}", public[name])
    for path, cls in format_1.private_classes().items():
        _install(path, cls)


def _install(path: str, value: Any) -> None:
    """Put ``value`` at a dotted path, with empty modules for the parts that no longer exist."""
    *parts, name = path.split(".")
    for stop in range(1, len(parts) + 1):
        module_name = ".".join(parts[:stop])
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
    setattr(module, name, value)
