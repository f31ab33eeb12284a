"""Fit an AR model to each of many series, a block of series at a time.

A wide table, a chunk of a Dask array and a long frame all come to `fit_in_blocks`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from skar.arrays import Array, blocks_of_like_length, full_nan
from skar.base.tasks import compute, run_tasks
from skar.estimation.ar.fit_many import BLOCK_VALUES, BlockEstimates, fit_columns
from skar.estimation.records import ARSettings
from skar.filtering.many_series import resume_rows
from skar.inputs.containers.frames import as_slice
from skar.inputs.containers.reading import as_floats, size_fault

# At least this many of the last rows of a Dask chunk come back, for forecasts to start from.
_RETURNED_ROWS = 32
# Each series needs a search of its own, so a few of them are work enough for a task.
_MLE_BLOCK_WIDTH = 16


def fit_in_blocks(
    settings: ARSettings,
    lengths: Array,
    block_of: Callable[[Array], Array],
    n_jobs: int | None,
    verbose: int,
) -> BlockEstimates:
    """Fit series of these ``lengths`` through joblib.

    ``block_of`` takes some series indices, and gives those series as a (time, series) block.
    """
    n_series = len(lengths)
    most_series = _MLE_BLOCK_WIDTH if settings.method == "mle" else n_series
    workers = effective_n_jobs(n_jobs)
    if workers > 1:
        most_series = min(most_series, math.ceil(n_series / (2 * workers)))
    blocks = list(blocks_of_like_length(lengths, BLOCK_VALUES, most_series))
    tasks = ((settings, block_of(which)) for which in blocks)
    progress = "Blocks of series" if verbose else None
    parts = run_tasks(_fit_block, tasks, len(blocks), n_jobs, progress)
    return BlockEstimates.gathered(blocks, parts)


def fit_table(
    settings: ARSettings, values: Array, n_jobs: int | None, verbose: int
) -> BlockEstimates:
    """Fit each column of a (time, series) array."""
    n_rows, n_series = values.shape
    lengths = np.full(n_series, n_rows)
    return fit_in_blocks(
        settings, lengths, lambda which: values[:, as_slice(which)], n_jobs, verbose
    )


def fit_on_dask(settings: ARSettings, array: Any, verbose: int) -> tuple[BlockEstimates, Array]:
    """Fit each chunk of a Dask array where it lies. Only models and last rows come back."""
    import dask

    chunks = array.rechunk({0: -1}).to_delayed()[0]
    tasks = [dask.delayed(_fit_chunk)(settings, chunk) for chunk in chunks]
    progress = "Chunks of series" if verbose else None
    fits, tails = zip(*compute(tasks, progress), strict=True)
    n_rows = max(map(len, tails))
    padded = [np.vstack([full_nan(n_rows - len(tail), tail.shape[1]), tail]) for tail in tails]
    columns = np.split(np.arange(array.shape[1]), np.cumsum(array.chunks[1])[:-1])
    return BlockEstimates.gathered(columns, fits), np.hstack(padded)


def size_faults(values: Array) -> dict[int, str]:
    """What is wrong with each column that holds infinity or values too large to square."""
    # One pass over the block clears most columns. Only the others are examined one by one.
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", values, values)
    if np.isnan(squares).any():
        largest = np.fmax(np.fmax.reduce(values), -np.fmin.reduce(values))
        squares = largest.clip(0, 1e60) ** 2
    is_ordinary = (squares > 1e-100) & (squares < 1e100)
    faults = {}
    for i in np.flatnonzero(~is_ordinary).tolist():
        fault = size_fault(values[:, i])
        if fault:
            faults[i] = f"The series {fault}"
    return faults


def blank_columns(values: Array, faults: dict[int, str]) -> Array:
    """``values`` with NaN throughout the faulty columns."""
    if not faults:
        return values
    values = values.copy()
    values[:, list(faults)] = np.nan
    return values


def _fit_block(settings: ARSettings, values: Array) -> BlockEstimates:
    """Fit each column of a (time, series) block. A faulty column is recorded as a failure."""
    faults = size_faults(values)
    result = fit_columns(settings, blank_columns(values, faults), warns=True)
    result.failures.update(faults)
    return result


def _fit_chunk(settings: ARSettings, chunk: Any) -> tuple[BlockEstimates, Array]:
    """The models of a Dask chunk's columns, and the last rows that their forecasts need."""
    values = as_floats(chunk, "X")
    result = fit_table(settings, values, n_jobs=1, verbose=0)
    n_lags = result.models.n_lags
    n_returned = max(len(result.models.coef) + 2, _RETURNED_ROWS)
    # A series with holes near its end needs the rows from its last unbroken stretch on.
    first_needed = (resume_rows(values, n_lags) - n_lags).min()
    start = max(min(len(values) - n_returned, first_needed), 0)
    return result, values[start:].copy()
