"""Memory-mapped and Dask arrays, read a chunk at a time."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimation.streaming import Chunked
from skar.inputs.containers.reading import as_floats

# A shorter series is simply loaded.
SHORTEST_STREAMED = 50_000
_CHUNK = 1 << 20


def is_dask_array(data: Any) -> bool:
    """Whether ``data`` is a Dask array. Dask is not imported to find out."""
    module = sys.modules.get("dask.array")
    if module is None or not isinstance(data, module.Array):
        return False
    if np.isnan(data.shape).any():
        raise ValueError("The Dask array's chunk sizes are unknown. Call .compute_chunk_sizes().")
    return True


def as_chunked(X: Any, y: Any) -> Chunked | None:
    """The series given to ``fit``, if it is a long memory map or Dask array; else None."""
    data = y if X is None else X
    if y is not None and y is not data:
        return None
    if not (_is_own_file(data) or is_dask_array(data)):
        return None
    is_one_series = data.ndim == 1 or data.shape[1:] == (1,)
    if not is_one_series or len(data) < SHORTEST_STREAMED:
        return None
    series = data if data.ndim == 1 else data[:, 0]
    if isinstance(data, np.memmap):
        return _Mapped(series)
    return _Distributed(series)


def _is_own_file(data: Any) -> bool:
    """Whether ``data`` is a memory map that the user made."""
    if not isinstance(data, np.memmap) or data.filename is None:
        return False
    # joblib sends large arrays to its workers as memory maps too, but those fit in memory.
    return "joblib_memmapping_folder" not in str(data.filename)


class _Mapped:
    def __init__(self, series: Any) -> None:
        self.series = series

    def __len__(self) -> int:
        return len(self.series)

    def read(self, start: int, stop: int) -> Array:
        return as_floats(self.series[start:stop], "The series")

    def map(self, function: Callable[[Array, int], Any], overlap: int) -> list[Any]:
        results = []
        for start in range(0, len(self), _CHUNK):
            n_shared = min(start, overlap)
            chunk = self.read(start - n_shared, start + _CHUNK)
            results.append(function(chunk, n_shared))
        return results


class _Distributed(_Mapped):
    def map(self, function: Callable[[Array, int], Any], overlap: int) -> list[Any]:
        import dask
        from dask.array.overlap import overlap as with_overlap

        blocks = self.series
        if overlap:
            blocks = with_overlap(blocks, depth={0: (overlap, 0)}, boundary="none")
        tasks = []
        for i, block in enumerate(blocks.to_delayed()):
            n_shared = overlap if i else 0
            tasks.append(dask.delayed(_apply_to_floats)(function, block, n_shared))
        return list(dask.compute(*tasks))


def _apply_to_floats(function: Callable[[Array, int], Any], block: Any, n_shared: int) -> Any:
    return function(as_floats(block, "The series"), n_shared)
