"""Cut many series into blocks, and fit the blocks wherever they lie."""

import math
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from skar.arrays import Array, full_nan
from skar.estimation.ar.fit_many import BLOCK_VALUES, BlockEstimates, fit_columns
from skar.estimation.settings import ARSettings
from skar.filtering.lockstep import resume_rows
from skar.inputs.containers.numbers import as_floats, size_fault
from skar.parallel.tasks import compute, run_tasks

_KEPT_ROWS = 32


def fit_in_memory(
    settings: ARSettings, values: Array, n_jobs: int | None, verbose: int
) -> BlockEstimates:
    """Fit the columns of an array, through joblib."""
    workers = effective_n_jobs(n_jobs)
    width = _block_width(values) if settings.method != "mle" else 16
    if workers > 1:
        width = min(width, math.ceil(values.shape[1] / (2 * workers)))
    tasks = [(settings, values[:, i : i + width]) for i in range(0, values.shape[1], width)]
    progress = "Blocks of series" if verbose else None
    return BlockEstimates.joined(run_tasks(_fit_block, tasks, n_jobs, progress))


def fit_on_dask(settings: ARSettings, array: Any, verbose: int) -> tuple[BlockEstimates, Array]:
    """Fit each chunk of a Dask array where it lies. Only models and last rows come back."""
    import dask

    tasks = [
        dask.delayed(_fit_chunk)(settings, each) for each in array.rechunk({0: -1}).to_delayed()[0]
    ]
    fits, tails = zip(*compute(tasks, "Chunks of series" if verbose else None), strict=True)
    n = max(map(len, tails))
    padded = [np.vstack([full_nan(n - len(tail), tail.shape[1]), tail]) for tail in tails]
    return BlockEstimates.joined(list(fits)), np.hstack(padded)


def size_faults(values: Array) -> dict[int, str]:
    """The columns that hold infinity or the like, with what is wrong."""
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", values, values)
    if np.isnan(squares).any():
        squares = np.fmax(np.fmax.reduce(values), -np.fmin.reduce(values)).clip(0, 1e60) ** 2
    doubtful = np.flatnonzero(~((squares > 1e-100) & (squares < 1e100))).tolist()
    return {i: f"The series {fault}" for i in doubtful if (fault := size_fault(values[:, i]))}


def blank_columns(values: Array, faults: dict[int, str]) -> Array:
    """``values`` with NaN throughout the faulty columns."""
    if not faults:
        return values
    values = values.copy()
    values[:, list(faults)] = np.nan
    return values


def _block_width(values: Array) -> int:
    return max(BLOCK_VALUES // len(values), 1)


def _fit_block(settings: ARSettings, values: Array) -> BlockEstimates:
    faults = size_faults(values)
    result = fit_columns(settings, blank_columns(values, faults), warns=True)
    result.failures.update(faults)
    return result


def _fit_chunk(settings: ARSettings, chunk: Any) -> tuple[BlockEstimates, Array]:
    values = as_floats(chunk, "X")
    n, width = len(values), _block_width(values)
    blocks = range(0, values.shape[1], width)
    result = BlockEstimates.joined([_fit_block(settings, values[:, i : i + width]) for i in blocks])
    models = result.models
    start = max(n - max(len(models.coef) + 2, _KEPT_ROWS), 0)
    start = min(start, max((resume_rows(values, models.n_lags) - models.n_lags).min(), 0))
    return result, values[start:].copy()
