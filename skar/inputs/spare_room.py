"""Arrays whose last rows can be added to, or replaced, without a copy of all the earlier ones.

No row that anything can still read is ever overwritten, so older versions of a model stay whole.
"""

import weakref
from typing import NamedTuple

import numpy as np

from skar.arrays import Array


class _Retired(NamedTuple):
    """The memory of the version before a revision. The next revision may use it again."""

    memory: list[Array]
    buffers: list[weakref.ref[Array]]  # each is dead once nothing reads that memory
    n_same: int  # how many of its first rows the latest version has too


class SpareRoom:
    """Buffers with room at their end. Versions may share them, as each sees only its own rows."""

    def __init__(self, memory: list[Array], retired: _Retired | None) -> None:
        self.memory = memory
        # Behind a memoryview, each slice keeps its buffer alive, and not just the memory.
        self.buffers = [np.asarray(each.data) for each in memory]
        self.retired = retired
        self.n_used = 0
        self.is_retired = False  # whether a later version has a claim on the memory

    def holds(self, arrays: list[Array]) -> bool:
        """Whether ``arrays`` are the latest version in the buffers."""
        if self.is_retired or len(arrays) != len(self.buffers) or len(arrays[0]) != self.n_used:
            return False
        return all(array.base is buffer for array, buffer in zip(arrays, self.buffers, strict=True))

    def write(self, start: int, parts: list[Array]) -> list[Array]:
        """Put ``parts`` after the first ``start`` rows, and return the arrays up to their end."""
        self.n_used = start + len(parts[0])
        for buffer, part in zip(self.buffers, parts, strict=True):
            buffer[start : self.n_used] = part
        return [buffer[: self.n_used] for buffer in self.buffers]


def written(
    room: SpareRoom | None, arrays: list[Array], start: int, ends: list[Array]
) -> tuple[SpareRoom, list[Array]]:
    """The first ``start`` rows of ``arrays`` followed by ``ends``, and the room that holds them."""
    n_rows = start + len(ends[0])
    memory = retired = None
    n_same = 0
    if room is not None and room.holds(arrays) and n_rows <= len(room.memory[0]):
        if start == room.n_used:
            return room, room.write(start, ends)
        room.is_retired = True
        retired = _Retired(room.memory, [weakref.ref(each) for each in room.buffers], start)
        if room.retired is not None and not any(
            each() is not None for each in room.retired.buffers
        ):
            memory = room.retired.memory
            n_same = min(room.retired.n_same, start)
            room.retired = None
    if memory is None or n_rows > len(memory[0]):
        memory = [np.empty((2 * n_rows + 8, *each.shape[1:])) for each in arrays]
        n_same = 0
    new = SpareRoom(memory, retired)
    new.write(n_same, [each[n_same:start] for each in arrays])
    return new, new.write(start, ends)
