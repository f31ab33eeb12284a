"""Which series are added up by `Forecast.sum`."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from skar.arrays import Array, ranges

_MAPPING_ADVICE = "a mapping from each id to its group, such as a dict or a pandas Series"


class Grouping(NamedTuple):
    """Groups of series."""

    names: list[Any]  # the name of each group
    groups: Array  # (series,) the position in `names` of each series' group
    id_name: Any  # the column of the groups' names in a long frame, or a list of columns
    is_of_id_columns: bool = False  # whether those are columns of the series' own ids

    @classmethod
    def read(cls, by: Any, ids: list[Any], id_names: list[Any]) -> "Grouping":
        """The groups that ``by`` asks for. ``id_names`` are the columns of a panel's ids."""
        if by is None:
            return cls(["Total"], np.zeros(len(ids), np.int64), None)
        if hasattr(by, "items"):
            name = getattr(by, "name", None)
            return cls(*_numbered(_mapped(by, ids)), "group" if name is None else name)
        is_many = isinstance(by, list) or (isinstance(by, tuple) and by not in id_names)
        listed = list(by) if is_many else [by]
        is_column = [isinstance(name, Hashable) and name in id_names for name in listed]
        if not listed or not all(is_column) or len(set(listed)) < len(listed):
            columns = f"one or more of the id columns {id_names}, or " if id_names else ""
            raise ValueError(f"by must be {columns}{_MAPPING_ADVICE}; got {by!r:.200}.")
        keys = [key if len(id_names) > 1 else (key,) for key in ids]
        positions = [id_names.index(name) for name in listed]
        if len(listed) == 1:
            return cls(*_numbered([key[positions[0]] for key in keys]), listed[0], True)
        return cls(*_numbered([tuple(key[j] for j in positions) for key in keys]), listed, True)

    @property
    def first_members(self) -> Array:
        """For each group, the position of its first series."""
        return np.asarray(np.unique(self.groups, return_index=True)[1])

    def summed_ends(self, values: Array, bounds: Array) -> tuple[Array, Array]:
        """Add up series that lie end to end, over as many last rows as all of a group have.

        Series i is values[bounds[i]:bounds[i + 1]]. The totals and their bounds have that form.
        """
        lengths = np.full(len(self.names), len(values))
        np.minimum.at(lengths, self.groups, np.diff(bounds))
        stops = np.cumsum(lengths)
        own = lengths[self.groups]
        targets = ranges(stops[self.groups] - own, own)
        totals = np.bincount(targets, values[ranges(bounds[1:] - own, own)], stops[-1])
        return totals.astype(np.float64), np.append(0, stops)


def _mapped(mapping: Any, ids: list[Any]) -> list[Any]:
    """The group of each id."""
    group_of: dict[Any, Any] = {}
    for key, group in mapping.items():
        if not isinstance(group, Hashable):
            raise TypeError(f"by must be {_MAPPING_ADVICE}; got {group!r:.200} for {key!r}.")
        if not _is_missing(group) and group_of.setdefault(key, group) != group:
            raise ValueError(f"by gives {key!r} several groups. Give each series one.")
    if lacking := [key for key in ids if key not in group_of]:
        raise ValueError(
            f"by has no group for {len(lacking)} of the series, such as {lacking[:5]}. It must be "
            f"{_MAPPING_ADVICE}."
        )
    return [group_of[key] for key in ids]


def _is_missing(group: Any) -> bool:
    """Whether a group is None, NaN or pandas' NA, whose comparisons give no boolean."""
    return group is None or not isinstance(group == group, bool | np.bool_) or group != group


def _numbered(keys: list[Any]) -> tuple[list[Any], Array]:
    """The distinct keys, sorted if they can be, and the position of each key among them."""
    names = list(dict.fromkeys(keys))
    with suppress(TypeError):
        names = sorted(names)
    position_of = {name: i for i, name in enumerate(names)}
    return names, np.array([position_of[key] for key in keys], np.int64)
