"""Arrays with room at their end, so that appending a row does not copy all the earlier ones."""

import numpy as np

from skar.arrays import Array


class SpareRoom:
    """Buffers that versions of the known rows may share, as each sees only its own rows."""

    def __init__(self, arrays: list[Array], n_rows: int) -> None:
        self.buffers = [np.empty((2 * n_rows + 8, *each.shape[1:])) for each in arrays]
        self.n_used = len(arrays[0])
        for buffer, array in zip(self.buffers, arrays, strict=True):
            buffer[: self.n_used] = array

    def can_extend(self, arrays: list[Array], n_rows: int) -> bool:
        """Whether ``arrays`` are the latest version, and ``n_rows`` would fit."""
        return (
            len(arrays) == len(self.buffers)
            and len(arrays[0]) == self.n_used
            and n_rows <= len(self.buffers[0])
            and all(
                array.base is buffer for array, buffer in zip(arrays, self.buffers, strict=True)
            )
        )

    def extend(self, additions: list[Array]) -> list[Array]:
        """The arrays with more rows."""
        start, self.n_used = self.n_used, self.n_used + len(additions[0])
        for buffer, addition in zip(self.buffers, additions, strict=True):
            buffer[start : self.n_used] = addition
        return [buffer[: self.n_used] for buffer in self.buffers]
