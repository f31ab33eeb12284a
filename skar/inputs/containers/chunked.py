"""Memory-mapped and Dask arrays, read a chunk at a time."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimation.streaming import Chunked
from skar.inputs.containers.numbers import as_floats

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
    """The series in the arguments of ``fit``, if it is one to read in chunks."""
    data = y if X is None else X
    if not (y is None or y is data) or not (_is_own_file(data) or is_dask_array(data)):
        return None
    if data.ndim == 0 or data.shape[1:] not in ((), (1,)) or len(data) < SHORTEST_STREAMED:
        return None
    series = data if data.ndim == 1 else data[:, 0]
    return _Mapped(series) if isinstance(data, np.memmap) else _Distributed(series)


def _is_own_file(data: Any) -> bool:
    """joblib also sends large arrays to its workers as memory maps, but those were in memory."""
    return (
        isinstance(data, np.memmap)
        and data.filename is not None
        and "joblib_memmapping_folder" not in str(data.filename)
    )


class _Mapped:
    def __init__(self, series: Any) -> None:
        self.series = series

    def __len__(self) -> int:
        return len(self.series)

    def read(self, start: int, stop: int) -> Array:
        return as_floats(self.series[start:stop], "The series")

    def map(self, function: Callable[[Array, int], Any], overlap: int) -> list[Any]:
        return [
            function(self.read(max(start - overlap, 0), start + _CHUNK), min(start, overlap))
            for start in range(0, len(self), _CHUNK)
        ]


class _Distributed(_Mapped):
    def map(self, function: Callable[[Array, int], Any], overlap: int) -> list[Any]:
        import dask
        from dask.array.overlap import overlap as with_overlap

        blocks = with_overlap(self.series, {0: (overlap, 0)}, "none") if overlap else self.series
        tasks = [
            dask.delayed(_apply)(function, block, overlap if i else 0)
            for i, block in enumerate(blocks.to_delayed())
        ]
        return list(dask.compute(*tasks))


def _apply(function: Callable[[Array, int], Any], block: Any, n_shared: int) -> Any:
    return function(as_floats(block, "The series"), n_shared)
