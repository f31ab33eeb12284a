"""What is stored: builtins, NumPy arrays and public skar classes, under a format number.

Anything else of skar's becomes a dict of its fields, with its kind under the key `KIND`. So the
stored form names no private class, and a field that is added later takes its default on loading.

- A new parameter needs nothing, and neither does a class that is moved or renamed.
- A new field needs a default that means what older models did.
- A renamed field keeps its stored name, as in ``@stored_as(kind, new_name="stored_name")``.
- A new kind of record needs a frozen pickle that holds it, as `tests/promises/models.py` says.
- A field that is removed, or that older releases would misread, needs a higher `FORMAT_VERSION`
  and a step among the migrations. The new format gets its pickles, and a row in `docs/promises.md`.
  The old pickles stay, because the tests load every format.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from skar.storage import format_1, format_3, labels

# Raise this when a stored field is removed or given another meaning, or when older
# releases would misread a new one. Add a step to `_MIGRATIONS`.
FORMAT_VERSION = 4
FORMAT = "__format__"
KIND = format_3.KIND
# The metadata of a dataclass field that only speeds things up.
NOT_STORED = {"stored": False}

_PLAIN = frozenset({type(None), bool, int, float, str, np.ndarray})
_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}
_STORED_NAMES: dict[str, dict[str, str]] = {}

Record = TypeVar("Record", bound=type)


def stored_as(kind: str, **stored_names: str) -> Callable[[Record], Record]:
    """Mark a class to be stored as data. ``kind`` and the names of its fields are the format.

    It is a dataclass, a named tuple, or a class whose ``stored_fields()`` gives its arguments. A
    field that is renamed in the code keeps its stored name by ``new_name="stored_name"``.
    """

    def register(cls: Record) -> Record:
        _CLASSES[kind] = cls
        _KINDS[cls] = kind
        if stored_names:
            _STORED_NAMES[kind] = stored_names
        return cls

    return register


class Stored:
    """The base of the public classes that can be stored."""

    def __getstate__(self) -> dict[str, Any]:
        state = {name: to_data(value) for name, value in vars(self).items()}
        state[FORMAT] = FORMAT_VERSION
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = max(state.pop(FORMAT, 1), state.get("format_version_", 1))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release of "
                f"skar reads formats up to {FORMAT_VERSION}. Upgrade skar to load it."
            )
        for step in range(version, FORMAT_VERSION):
            state = _MIGRATIONS[step](state)
        if "format_version_" in state:
            state["format_version_"] = FORMAT_VERSION
        vars(self).update({name: from_data(value) for name, value in state.items()})


def to_data(value: Any) -> Any:
    """``value`` in its stored form. What skar does not know, such as a user's splitter, stays."""
    cls = type(value)
    if cls in _PLAIN:
        return value
    if cls is list or cls is tuple:
        return cls(to_data(item) for item in value)
    if cls is dict and KIND not in value and all(type(key) is str for key in value):
        return {key: to_data(item) for key, item in value.items()}
    described = _describe(value)
    if described is None:
        return value
    kind, fields = described
    return {KIND: kind} | {name: to_data(item) for name, item in fields.items()}


def from_data(data: Any) -> Any:
    """The inverse of `to_data`."""
    cls = type(data)
    if cls is list or cls is tuple:
        return cls(from_data(item) for item in data)
    if cls is np.memmap:
        return np.asarray(data)  # still mapped, but results computed from it are plain arrays
    if cls is not dict:
        return data
    fields = {name: from_data(item) for name, item in data.items() if name != KIND}
    kind = data.get(KIND)
    if kind is None:
        return fields
    if kind == "dict":
        return dict(zip(fields["keys"], fields["values"], strict=True))
    if kind == "range":
        return range(fields["start"], fields["stop"], fields["step"])
    if kind == "slice":
        return slice(fields["start"], fields["stop"])
    if kind in _CLASSES:
        for name, stored_name in _STORED_NAMES.get(kind, {}).items():
            if stored_name in fields:
                fields[name] = fields.pop(stored_name)
        return _CLASSES[kind](**fields)
    return labels.build(kind, fields)


def _describe(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The kind and the fields of a value that is not plain data."""
    if type(value) is dict:
        return "dict", {"keys": list(value), "values": list(value.values())}
    if type(value) is range:
        return "range", {"start": value.start, "stop": value.stop, "step": value.step}
    if type(value) is slice:
        return "slice", {"start": value.start, "stop": value.stop}
    if type(value) in _KINDS:
        kind = _KINDS[type(value)]
        fields = _fields_of(value)
        for name, stored_name in _STORED_NAMES.get(kind, {}).items():
            fields[stored_name] = fields.pop(name)
        return kind, fields
    return format_1.describe_placeholder(value) or labels.describe(value)


def _fields_of(record: Any) -> dict[str, Any]:
    """The fields to store of a record that is marked with `stored_as`."""
    if hasattr(record, "stored_fields"):
        return dict(record.stored_fields())
    if dataclasses.is_dataclass(record):
        fields = dataclasses.fields(record)
        names = [field.name for field in fields if field.metadata != NOT_STORED]
    else:
        names = record._fields
    return {name: getattr(record, name) for name in names}


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held objects where format 2 holds their data."""
    return {name: to_data(value) for name, value in format_1.attributes(state).items()}


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had a kind of pooled models for each family, where format 3 has one for all."""
    if "_panel" not in state:
        return state
    return state | {"_panel": _with_one_kind_of_pool(state["_panel"])}


def _with_one_kind_of_pool(data: dict[str, Any]) -> dict[str, Any]:
    kind = data[KIND]
    if kind == "distributed_panel":
        return data | {"parts": [_with_one_kind_of_pool(part) for part in data["parts"]]}
    if kind == "fitted_panel":
        return data | {"models": _with_one_kind_of_pool(data["models"])}
    if kind == "pooled_average":
        return data | {"pooled": _with_one_kind_of_pool(data["pooled"])}
    if kind not in ("pooled_ar", "pooled_lags"):
        return data
    model = {
        KIND: "fitted_model" if kind == "pooled_ar" else "fitted_lags",
        "estimates": data["estimates"],
        "roles": None,
        "known": None,
        "statistics": data.get("statistics", {}),
    }
    kept = {name: data[name] for name in ("failures", "notes", "scales")}
    scaling = data["gauge"] | {KIND: "pool_scaling"}
    return {KIND: "pooled_models", "scaling": scaling, "model": model} | kept


# For each format, the step that takes its state to the next format.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: format_3.migrated,
}
