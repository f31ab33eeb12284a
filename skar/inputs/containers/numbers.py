"""Array-likes as float64, with NaN for each way of marking a missing value."""

from typing import Any

import numpy as np
from scipy import sparse

from skar.arguments import MAX_SIZE, MIN_SIZE
from skar.arrays import Array


def as_floats(data: Any, name: str) -> Array:
    """``data`` as float64. The result may share memory with it, and must not be written to."""
    if sparse.issparse(data):
        raise TypeError(f"{name} is sparse, and sparse input is not supported. Call .toarray().")
    library = type(data).__module__.partition(".")[0]
    if library == "dask":
        data = data.compute()  # NumPy's own conversion would drop a mask
    elif library == "pyarrow" and hasattr(data, "to_pylist") and data.null_count:
        data = np.array(data.to_pylist(), object)  # and it fills the nulls of a dictionary array
    if isinstance(data, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(data)
        return np.where(mask, np.nan, as_floats(data.filled(0), name))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length: {error}") from error
    kind = array.dtype.kind
    if kind in "fiub":
        return array.astype(np.float64, copy=False)
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind == "O":
        return np.array([_as_float(item, name) for item in array.flat]).reshape(array.shape)
    if kind in "Mm":
        raise TypeError(
            f"{name} holds dates or durations, not numbers. Put dates in a frame's index or in a "
            "column of it."
        )
    raise ValueError(f"{name} holds text, not numbers. Convert it, such as with .astype(float).")


def _as_float(item: Any, name: str) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    if isinstance(item, str | bytes):
        raise ValueError(f"{name} holds text, such as {item!r}, not numbers. Convert or drop it.")
    try:
        return float(item)
    except TypeError as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from error


def size_fault(values: Array, *, allow_tiny: bool = False) -> str | None:
    """What is wrong with the sizes of ``values``, if anything."""
    flat = values.ravel(order="K")
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        squares = flat @ flat  # one quick pass clears nearly all input
    if MIN_SIZE < squares < MAX_SIZE:
        return None
    largest = np.fmax.reduce(np.abs(flat), initial=0.0)
    if largest == np.inf:
        return "holds infinity (inf). Replace it, with NaN if the value is missing."
    if largest > MAX_SIZE or (0 < largest < MIN_SIZE and not allow_tiny):
        return f"has values of size {largest:.1e}, whose squares do not fit float64. Rescale it."
    return None


def check_sizes(values: Array, name: str, *, allow_tiny: bool = False) -> None:
    """Refuse infinity, and values too large or too small to square."""
    fault = size_fault(values, allow_tiny=allow_tiny)
    if fault:
        raise ValueError(f"{name} {fault}")
