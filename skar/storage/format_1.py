"""Format 1 held objects of skar's private classes, where later formats hold plain data.

Such an object loads as a placeholder that only has its fields, until its estimator converts them.
"""

from typing import Any, NamedTuple

_MODEL_FIELDS = {
    "ar": "coef",
    "ma": "ma_coef",
    "fraction": "d",
    "level": "marginal_mean",
    "spread": "marginal_variance",
}

# For each private class: its kind in format 2, and the fields that have other names there.
_RECORDS: dict[str, tuple[str, dict[str, str]]] = {
    "skar.estimation.fit.Fit": (
        "estimates",
        {"dynamics": "model", "fraction_is_estimated": "d_is_estimated"},
    ),
    "skar.estimation.inference.Evidence": ("log_likelihood", {"log_likelihood": "value"}),
    "skar.estimation.inference.Uncertainty": ("standard_errors", _MODEL_FIELDS),
    "skar.estimators.fitted.Fitted": (
        "fitted_model",
        {"fit": "estimates", "columns": "roles", "record": "known"},
    ),
    "skar.estimators.forecast.Context": ("forecast_context", {}),
    "skar.inputs.calendar.GridStep": ("calendar_grid", {"grid": "unit"}),
    "skar.inputs.calendar.OffsetStep": ("offset_grid", {}),
    "skar.inputs.columns.Columns": ("column_roles", {}),
    "skar.inputs.record.Record": ("known_rows", {"shown": "series_in_x", "timeline": "clock"}),
    "skar.inputs.stamps.Stamps": ("time_index", {}),
    "skar.inputs.timeline.Timeline": ("clock", {"stamps": "labels", "step": "grid"}),
    "skar.process.dynamics.Dynamics": ("arima_model", _MODEL_FIELDS),
    "skar.process.panel.PanelDynamics": ("ar_models", _MODEL_FIELDS),
}
_STATISTIC_NAMES = {"evidence": "log_likelihood", "uncertainty": "standard_errors"}


class _Placeholder:
    path: str


class _Observation(NamedTuple):
    lag: int
    origin: float
    scale: float
    shift: float


def private_classes() -> dict[str, type]:
    """A class that can load each private one of format 1, by its path."""
    classes: dict[str, type] = {"skar.inputs.recognition.Observation": _Observation}
    for path in _RECORDS:
        classes[path] = type(path.rpartition(".")[2], (_Placeholder,), {"path": path})
    return classes


def describe_placeholder(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The kind and the fields, in format 2, of a placeholder. None for anything else."""
    if isinstance(value, _Observation):
        return "series_column", value._asdict()
    if not isinstance(value, _Placeholder):
        return None
    kind, new_names = _RECORDS[value.path]
    fields = _renamed(vars(value), new_names)
    if kind == "fitted_model":
        fields["statistics"] = _renamed(fields["statistics"], _STATISTIC_NAMES)
    if kind == "calendar_grid":
        if fields["unit"] == "plain":
            return "uniform_grid", {"size": fields["size"]}
        unit = "business day" if fields["unit"] == "weekday" else fields["unit"]
        days = (fields["day"],) if unit == "month" else ()
        return kind, {"unit": unit, "size": int(fields["size"]), "days": days}
    return kind, fields


def attributes(state: dict[str, Any]) -> dict[str, Any]:
    """An object's attributes under their names in format 2."""
    return _renamed(state, {"_record": "_known", "_columns": "_roles"})


def _renamed(fields: dict[str, Any], new_names: dict[str, str]) -> dict[str, Any]:
    return {new_names.get(name, name): value for name, value in fields.items()}
