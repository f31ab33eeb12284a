"""What format 3 held in another form than format 4. All here works on stored data."""

from typing import Any

import numpy as np

from skar.arrays import Array

# The key under which a stored record has its kind. It is part of every format.
KIND = "__kind__"

Record = dict[str, Any]


def migrated(data: Any) -> Any:
    """Stored data of format 3, in format 4."""
    if type(data) is list or type(data) is tuple:
        return type(data)(migrated(item) for item in data)
    if type(data) is not dict:
        return data
    data = {name: migrated(item) for name, item in data.items()}
    step = _STEPS.get(data.get(KIND, ""))
    return data if step is None else step(data)


def _without_shifts(ensemble: Record) -> Record:
    """The outlier screen kept level shifts. A model that has any is to be refitted."""
    screen = ensemble["estimates"].get("screen")
    if screen is None:
        return ensemble
    kept = {name: item for name, item in screen.items() if name not in ("shifts", "shift_steps")}
    estimates = ensemble["estimates"] | {"screen": kept}
    return ensemble | {"estimates": estimates, "had_shifts": bool(screen["shifts"])}


def _with_plain_factors(pool: Record) -> Record:
    """A pool kept its mean squared error beside the error factors of its series."""
    spreads = pool.get("spreads")
    return pool | {"spreads": None if spreads is None else spreads["factors"]}


def _with_present_codes(features: Record) -> Record:
    """The features kept a new code for every level of X, which was -1 for one that they lacked."""
    recodings = features.get("recodings") or {"keys": [], "values": []}
    present = [np.flatnonzero(codes >= 0) for codes in recodings["values"]]
    kept = {name: item for name, item in features.items() if name != "recodings"}
    return kept | {"present_codes": {KIND: "dict", "keys": recodings["keys"], "values": present}}


def _with_calendar_from_starts(roles: Record) -> Record:
    """The calendar of a period was that of its start. A fitted model has to go on with that."""
    return roles | {"calendar": tuple(f"{name} at start" for name in roles.get("calendar", ()))}


def _with_error_paths(forecast: Record) -> Record:
    """All origins had the same (leads, paths) errors."""
    shape = forecast["mean"].shape
    errors = {
        KIND: "error_paths",
        "sets": forecast["errors"][:, None],
        "set_indices": np.zeros(shape[1], np.int64),
        "widths": np.ones(shape),
        "of_holes": np.zeros(shape),
    }
    return forecast | {"errors": errors}


def _unwrapped(rescaled: Record) -> Record:
    """A pool's forecast was kept in the pool's units, with the scales of the series beside it."""
    return _in_units(
        rescaled["inner"], rescaled["scales"], rescaled["scales"] * rescaled["spreads"]
    )


def _in_units(forecast: Record, scales: Array, error_scales: Array) -> Record:
    if forecast[KIND] == "normal_totals":
        return forecast | {"steps": _in_units(forecast["steps"], scales, error_scales)}
    if forecast[KIND] == "joined":
        parts = []
        for stored, part in forecast["parts"]:
            at = slice(stored["start"], stored["stop"]) if type(stored) is dict else stored
            parts.append((stored, _in_units(part, scales[at], error_scales[at])))
        return forecast | {"parts": parts}
    forecast = forecast | {"mean": forecast["mean"] * scales}
    if forecast[KIND] == "normal":
        return forecast | {"variance": forecast["variance"] * error_scales**2}
    errors = forecast["errors"] | {"widths": forecast["errors"]["widths"] * error_scales}
    return forecast | {"errors": errors, "floor": forecast["floor"] * scales}


_STEPS = {
    "fitted_ensemble": _without_shifts,
    "features": _with_present_codes,
    "column_roles": _with_calendar_from_starts,
    "pooled_models": _with_plain_factors,
    "shared_errors": _with_error_paths,
    "rescaled": _unwrapped,
}
