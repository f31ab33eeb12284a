"""Dates that are written as integers: 20240331, 202403, 20241 or the ISO week 202413."""

import numpy as np

from skar.arrays import Array
from skar.inputs.time.index import TimeIndex

# For each code, what the year is multiplied by.
CODES = {"YYYYMMDD": 10_000, "YYYYMM": 100, "YYYYWW": 100, "YYYYQ": 10}
_YEARS = range(1700, 2200)


def decode(labels: TimeIndex, code: str) -> TimeIndex | None:
    """The dates that ``labels`` stand for, or None if any is not a valid ``code``."""
    if labels.kind != "integer":
        return None
    if any(int(labels.values[end]) // CODES[code] not in _YEARS for end in (0, -1)):
        return None
    year, rest = np.divmod(labels.values, CODES[code])
    january = (year - 1970).astype("M8[Y]").astype("M8[M]")
    if code == "YYYYWW":
        # The first ISO week is the one that holds the 4th of January.
        monday = np.busday_offset(january.astype("M8[D]"), 0, "forward", "Thu") - 3
        days = monday + 7 * (rest - 1)
    elif code == "YYYYMMDD":
        days = (january + (rest // 100 - 1)).astype("M8[D]") + (rest % 100 - 1)
    else:
        days = (january + (rest - 1) * (3 if code == "YYYYQ" else 1)).astype("M8[D]")
    return TimeIndex(days, "date") if np.array_equal(encode(days, code), labels.values) else None


def encode(days: Array, code: str) -> Array:
    """The integers that stand for ``days``."""
    if code == "YYYYWW":
        days = days + 3  # a week belongs to the year of its Thursday
    years, months = days.astype("M8[Y]"), days.astype("M8[M]")
    month = (months - years).astype(np.int64)
    rest = {
        "YYYYMMDD": 100 * (month + 1) + (days - months).astype(np.int64) + 1,
        "YYYYMM": month + 1,
        "YYYYWW": (days - years).astype(np.int64) // 7 + 1,
        "YYYYQ": month // 3 + 1,
    }[code]
    return np.asarray((years.astype(np.int64) + 1970) * CODES[code] + rest)
