"""The partitions of a long Dask frame, after each series has been brought into one of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skar.exceptions import collected_warnings, pass_on_warnings
from skar.inputs.containers.reading import as_floats, as_frame_or_series, is_from
from skar.inputs.panel.table import Layout

TARGET = "__target__"
PARTITION = "__partition__"
ROW = "__row__"
_KEY = "__key__"


@dataclass(frozen=True)  # Dask would search a tuple for tasks, item by item
class TaskResult:
    """What a task returned, or the error that it raised, and its input warnings."""

    value: Any
    messages: dict[str, str]
    error: ValueError | TypeError | None = None


def as_dask(X: Any, y: Any, layout: Layout) -> Any:
    """A Dask frame with the id and the time as columns, and with y as the column `TARGET`."""
    import dask.dataframe as dd

    if not is_from(X, "dask.dataframe", "DataFrame"):
        frame = X if is_from(X, "pandas", "DataFrame") else as_frame_or_series(X)
        if frame is None:
            raise TypeError(f"X must be a long frame, as in training; got {type(X).__name__}.")
        frame = frame if frame is X else frame.to_pandas()
        frame = frame if y is None else frame.assign(**{TARGET: as_floats(y, "y")})
        return dd.from_pandas(_with_keys(frame, layout).reset_index(drop=True), npartitions=1)
    if y is not None:
        if not is_from(y, "dask.dataframe", "Series"):
            raise TypeError("With a Dask frame, y must be a Dask Series, such as frame['sales'].")
        X = X.assign(**{TARGET: y})
    return _with_keys(X, layout)


def by_series(
    frame: Any, layout: Layout, n_partitions: int, *, numbered: bool = False
) -> list[Any]:
    """Delayed partitions. An id goes to the same one in every frame, whatever its dtype.

    With ``numbered``, each row carries the `PARTITION` and the `ROW` that it came from.
    """
    wanted = (layout.id_name, layout.time_name, *layout.value_names, TARGET)
    frame = frame[[name for name in frame.columns if name in wanted]]
    keyed = frame.map_partitions(_keyed, layout.id_name, meta=_keyed(frame._meta, layout.id_name))
    keyed = keyed if numbered else keyed.drop(columns=[PARTITION, ROW])
    return list(keyed.shuffle(_KEY, npartitions=n_partitions, ignore_index=True).to_delayed())


def task(
    function: Callable[..., Any], fixed: tuple[Any, ...], *parts: Any, is_new_call: bool = False
) -> Any:
    """``function(*fixed, *parts)`` as a delayed `TaskResult`.

    A part that is a `TaskResult` is unwrapped. Its warnings are passed on, unless an earlier call
    has given them.
    """
    import dask

    attempt = partial(_attempt, function, fixed, is_new_call)
    return dask.delayed(attempt, name=function.__name__.strip("_"))(*parts)


def results(done: list[TaskResult]) -> list[Any]:
    """The values, after raising the first error and passing on the warnings."""
    for each in done:
        if each.error is not None:
            raise each.error
    for each in done:
        pass_on_warnings(each.messages)
    return [each.value for each in done]


def _attempt(
    function: Callable[..., Any], fixed: tuple[Any, ...], is_new_call: bool, *parts: Any
) -> TaskResult:
    earlier = [each for each in parts if isinstance(each, TaskResult)]
    with collected_warnings() as messages:
        try:
            results([replace(each, messages={}) for each in earlier] if is_new_call else earlier)
            values = [each.value if isinstance(each, TaskResult) else each for each in parts]
            return TaskResult(function(*fixed, *values), messages)
        except (ValueError, TypeError) as error:
            return TaskResult(None, messages, error)


def _with_keys(frame: Any, layout: Layout) -> Any:
    names = (layout.id_name, layout.time_name)
    if any(name not in frame.columns for name in names):
        frame = frame.reset_index().rename(columns={"index": "level_0"})
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(f"X lacks {absent}. Each row needs its id and its time, as in training.")
    return frame


def _keyed(frame: Any, id_name: Any, partition_info: Any = None) -> Any:
    import pandas as pd

    codes, ids = pd.factorize(frame[id_name], use_na_sentinel=False)
    texts = [f"{key:.17g}" if isinstance(key, float) else str(key) for key in ids.tolist()]
    keys = (pd.util.hash_array(np.array(texts, object)) >> np.uint64(12)).astype(np.int64)
    number = (partition_info or {}).get("number", 0)
    return frame.assign(
        **{_KEY: keys[codes], PARTITION: np.int32(number), ROW: np.arange(len(frame))}
    )
