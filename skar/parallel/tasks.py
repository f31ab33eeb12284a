"""Run independent tasks through joblib or Dask, with a progress bar on request."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed

from skar.arguments import whole_number

Result = TypeVar("Result")


def check_parallel(n_jobs: Any, verbose: Any) -> None:
    """Refuse values that joblib or tqdm would misread."""
    if n_jobs is not None and whole_number("n_jobs", n_jobs, low=-1024) == 0:
        raise ValueError("n_jobs cannot be 0. Use None for one worker, or -1 for all cores.")
    if not isinstance(verbose, bool):
        whole_number("verbose", verbose)


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    progress: str | None,
) -> list[Result]:
    """``function(*task)`` for each task, in order. ``progress`` labels a bar, if one is wanted."""
    calls = (delayed(function)(*task) for task in tasks)
    if progress is None:
        return list(Parallel(n_jobs=n_jobs)(calls))
    from tqdm import tqdm

    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this backend cannot hand over results early, so count tasks sent
        return list(Parallel(n_jobs=n_jobs)(tqdm(calls, progress, len(tasks))))
    return list(tqdm(parallel(calls), progress, len(tasks)))


def compute(tasks: list[Any], progress: str | None = None) -> list[Any]:
    """The results of Dask's delayed tasks. ``progress`` labels a bar, if one is wanted."""
    import dask

    if progress is None:
        return list(dask.compute(*tasks))
    from tqdm import tqdm

    client: Any = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
    if type(client).__module__.startswith("distributed"):
        from dask.distributed import as_completed

        futures = client.compute(tasks)
        for _ in tqdm(as_completed(futures, loop=client.loop), progress, len(futures)):
            pass
        return [future.result() for future in futures]
    from tqdm.dask import TqdmCallback

    with TqdmCallback(tqdm_class=tqdm, desc=progress):
        return list(dask.compute(*tasks))
