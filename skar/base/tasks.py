"""Run independent tasks through joblib or Dask, with a progress bar on request."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed

from skar.arguments import whole_number
from skar.exceptions import Warnings, collected_warnings, pass_on_warnings

Outcome = TypeVar("Outcome")


def check_parallel(n_jobs: Any, verbose: Any) -> None:
    """Refuse values of ``n_jobs`` and ``verbose`` that joblib or tqdm would misread."""
    if n_jobs is not None and whole_number("n_jobs", n_jobs, low=-1024) == 0:
        raise ValueError("n_jobs cannot be 0. Use None for one worker, or -1 for all cores.")
    if not isinstance(verbose, bool):
        whole_number("verbose", verbose)


def run_tasks(
    function: Callable[..., Outcome],
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None,
    progress: str | None,
) -> list[Outcome]:
    """``function(*task)`` for each task, in order. ``progress`` labels a bar, if one is wanted.

    ``tasks`` may be a generator, so that only the arguments of the running ones are in memory. The
    tasks may run in other processes, so their warnings are brought back and given here.
    """
    calls = (delayed(_with_warnings)(function, *task) for task in tasks)
    done = list(_run(calls, n_tasks, n_jobs, progress))
    for _, messages in done:
        pass_on_warnings(messages)
    return [outcome for outcome, _ in done]


def with_progress(items: list[Outcome], progress: str | None) -> Iterable[Outcome]:
    """The items, with a bar that ``progress`` labels if one is wanted. It goes when it is full."""
    if progress is None:
        return items
    from tqdm import tqdm

    bar: Iterable[Outcome] = tqdm(items, progress, leave=False)
    return bar


def _with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Warnings]:
    with collected_warnings() as messages:
        return function(*arguments), messages


def _run(calls: Iterable[Any], n_calls: int, n_jobs: int | None, progress: str | None) -> Any:
    if progress is None:
        return Parallel(n_jobs=n_jobs)(calls)
    from tqdm import tqdm

    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this backend cannot hand over results early, so count tasks sent
        return Parallel(n_jobs=n_jobs)(tqdm(calls, progress, n_calls))
    return tqdm(parallel(calls), progress, n_calls)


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
