"""The partitions of a long Dask frame, after each series has been brought into one of them.

Dask's optimiser rewrites the expression of a frame anew for each thing that is asked of it, and may
then cut it into other partitions. So a frame is asked for one thing only: its partitions, whole.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skar.base.tasks import compute
from skar.exceptions import Warnings, collected_warnings, pass_on_warnings, warn_of_input
from skar.inputs.containers.reading import is_from
from skar.panels.long_frames.layout import Layout, named_columns
from skar.panels.long_frames.table import read_target_of, refuse_absent_keys

TARGET = "__target__"
PARTITION = "__partition__"
ROW = "__row__"
_KEY = "__key__"
_DECIMAL = r"-?\d+(?:\.\d+)?(?:E[+-]?\d+)?|NaN"


@dataclass(frozen=True)  # Dask would search a tuple for tasks, item by item
class TaskResult:
    """The outcome of a task on one partition."""

    value: Any  # what it returned, or None if it raised
    messages: Warnings
    error: ValueError | TypeError | None = None  # what it raised


class Partitions(NamedTuple):
    """The partitions of a frame."""

    parts: list[Any]  # delayed pandas frames, with y as the column `TARGET`
    meta: Any  # an empty frame with the same columns

    @classmethod
    def of_dask(cls, X: Any, y: Any) -> Self:
        """The partitions of a Dask frame. Its rows are paired with those of y by position."""
        if y is None or y is X:
            return cls(X.to_delayed(), X._meta)
        if not is_from(y, "dask.dataframe", "Series"):
            raise TypeError("With a Dask frame, y must be a Dask Series, such as frame['sales'].")
        joined = X.assign(**{TARGET: y})
        # Dask makes a plain assignment only if both come from the same partitions. Else it would
        # align them by an index that may start anew in each file.
        if type(joined.expr).__name__ == "Assign":
            return cls(joined.to_delayed(), joined._meta)
        return cls(_paired(X.to_delayed(), y.to_delayed()), joined._meta)

    @classmethod
    def of(cls, X: Any, y: Any, layout: Layout) -> Self:
        """The partitions of a Dask frame, or a copy of a frame in memory as the only one."""
        if is_from(X, "dask.dataframe", "DataFrame"):
            return cls.of_dask(X, y)
        if is_from(X, "dask.dataframe", "Series"):
            return cls.of_dask(X.to_frame("y" if X.name is None else X.name), y)
        columns = named_columns(X)
        refuse_absent_keys(layout, columns)
        frame = _as_pandas({key: columns[key] for key in _wanted(layout) if key in columns})
        if y is not None and y is not X:
            frame[TARGET] = read_target_of(X, y, len(frame))
        return cls([as_delayed(frame)], frame.iloc[:0])

    def persisted(self) -> Self:
        """The partitions, computed once and kept for as long as they are used."""
        return self._replace(parts=persist(self.parts))

    def first_rows(self) -> Any:
        """Some rows that show what each column holds."""
        heads = (results(compute([task(_head, (), each)]))[0] for each in self.parts)
        head = next((each for each in heads if len(each)), self.meta)
        has_values = TARGET in head or any(dtype.kind == "f" for dtype in head.dtypes)
        for name in head.columns:
            # Text with a decimal point is the series, rather than its ids, if nothing else can be.
            if name == "y" or (not has_values and _has_decimal_point(head[name])):
                head[name] = _without_decimal_text(head[name])
        return head

    def keyed(self, layout: Layout, *, numbered: bool = False) -> Any:
        """A Dask frame with a key for each id, whose columns are named by `_wanted` position.

        With ``numbered``, each row carries the `PARTITION` and the `ROW` that it came from.
        """
        import dask
        import dask.dataframe as dd
        from dask.dataframe.utils import clear_known_categories

        meta = clear_known_categories(_keyed(layout, 0 if numbered else None, self.meta))
        parts = [
            dask.delayed(partial(_keyed, layout, i if numbered else None), "key", pure=False)(each)
            for i, each in enumerate(self.parts)
        ]
        with dask.config.set({"dataframe.convert-string": False}):  # of Decimals and dates too
            return dd.from_delayed(parts, meta=meta, verify_meta=False)


def by_series(keyed: Any, n_partitions: int) -> list[Any]:
    """Shuffle the rows so that each series lies in one of the delayed partitions.

    An id goes to the same partition in every frame, whatever its dtype.
    """
    return list(keyed.shuffle(_KEY, npartitions=n_partitions, ignore_index=True).to_delayed())


def distinct_times(keyed: Any, layout: Layout) -> Any:
    """The times of all partitions, as a pandas Series."""
    position = _wanted(layout).index(layout.time_name)
    return keyed[str(position)].drop_duplicates(split_out=1).compute()


def text_columns(head: Any, layout: Layout) -> tuple[Any, ...]:
    """The value columns whose text is a category, though it may spell numbers as a postcode does.

    The others are taken for Decimals: those with a decimal point, and the series itself.
    """
    names = [name for name in layout.value_names if name in head and _is_text(head[name])]
    if TARGET in head:
        names = [name for name in names if not head[name].equals(head[TARGET])]
    elif len(layout.value_names) == 1:
        return ()
    return tuple(name for name in names if not _has_decimal_point(head[name]))


def with_own_names(layout: Layout, frame: Any) -> Any:
    """A partition of `by_series` with the user's names of the columns, and numbers as values."""
    import pandas as pd

    names = {str(i): name for i, name in enumerate(_wanted(layout))}
    columns = {names.get(key, key): column for key, column in frame.items()}
    for name in (*layout.value_names, TARGET):
        if name in columns and name not in layout.text_names:
            columns[name] = _without_decimal_text(columns[name])
    return pd.DataFrame(columns, copy=False).reset_index(drop=True)


def task(
    function: Callable[..., Any], fixed: tuple[Any, ...], *parts: Any, is_new_call: bool = False
) -> Any:
    """``function(*fixed, *parts)`` as a delayed `TaskResult`.

    A part that is a `TaskResult` is unwrapped. Its warnings are passed on, unless an earlier call
    has given them.
    """
    import dask

    attempt = partial(_attempt, function, fixed, is_new_call)
    # The key of a pure task would come from its name and its parts alone, without ``fixed``.
    return dask.delayed(attempt, name=function.__name__.strip("_"), pure=False)(*parts)


def as_delayed(value: Any) -> Any:
    """Wrap a value on the client, so that tasks can take it as a part."""
    import dask

    return dask.delayed(value, traverse=False, pure=False)


def persist(tasks: list[Any]) -> list[Any]:
    """Start the tasks, and keep their results where they are computed."""
    import dask

    return list(dask.persist(*tasks))


def results(done: list[TaskResult]) -> list[Any]:
    """The values, after raising the first error and passing on the warnings."""
    for each in done:
        if each.error is not None:
            raise each.error
    for each in done:
        pass_on_warnings(each.messages)
    return [each.value for each in done]


def refuse_lost(part: Any) -> None:
    """Raise if a persisted task lay on a cluster that has since let it go."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return
    for future in distributed.futures_of(part):
        if future.client.status in ("closing", "closed") or future.cancelled():
            raise ValueError(
                "The models were kept on the workers of a Dask client that has since been closed "
                "or restarted, so they are gone. Fit again. To keep a model beyond its client, "
                "pickle it while the client is open."
            )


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


def _paired(frames: list[Any], targets: list[Any]) -> list[Any]:
    """Each frame with its own rows of y, however the two are cut into partitions."""
    import dask

    both = persist([*frames, *targets])
    lengths = results(compute([task(len, (), each) for each in both]))
    n_frames = len(frames)
    bounds = np.cumsum([0, *lengths[:n_frames]]).tolist()
    target_bounds = np.cumsum([0, *lengths[n_frames:]])
    if bounds[-1] != target_bounds[-1]:
        raise ValueError(
            f"y must have one value for each of the {bounds[-1]} rows; got {target_bounds[-1]}."
        )
    paired = []
    for i, frame in enumerate(both[:n_frames]):
        first = min(int(np.searchsorted(target_bounds, bounds[i], "right")), len(targets)) - 1
        stop = max(int(np.searchsorted(target_bounds, bounds[i + 1])), first + 1)
        n_skipped = bounds[i] - int(target_bounds[first])
        pieces = both[n_frames + first : n_frames + stop]
        paired.append(dask.delayed(_with_target, pure=False, nout=2)(n_skipped, frame, *pieces))
    paired = persist([each for pair in paired for each in pair])
    if not all(compute(paired[1::2])):
        warn_of_input(
            "X and y have different indexes, and their rows are paired by position all the same. "
            "To be sure of the pairs, keep y in the frame, and call fit(frame, frame['sales']).",
        )
    return paired[::2]


def _with_target(n_skipped: int, frame: Any, *pieces: Any) -> tuple[Any, bool]:
    """The frame with y, and whether their indexes allow that the rows belong together."""
    import pandas as pd

    y = pd.concat(pieces).iloc[n_skipped : n_skipped + len(frame)]
    agree = frame.index.equals(y.index) or (_counts_rows(frame.index) and _counts_rows(y.index))
    return frame.assign(**{TARGET: y.array}), agree


def _counts_rows(index: Any) -> bool:
    """Whether an index merely numbers the rows, perhaps anew in each file."""
    if index.dtype.kind != "i" or index.name is not None:
        return False
    numbers = index.to_numpy()
    return bool(((np.diff(numbers) == 1) | (numbers[1:] == 0)).all())


def _head(frame: Any) -> Any:
    return frame.head(100).copy()


def _wanted(layout: Layout) -> list[Any]:
    return [*layout.key_names, *layout.value_names, TARGET]


def _as_pandas(columns: dict[Any, Any]) -> Any:
    """A new pandas frame, from narwhals Series by name."""
    import pandas as pd

    native = {}
    for name, column in columns.items():
        if column.dtype.is_integer() and "128" in str(column.dtype):  # which Arrow lacks
            native[name] = pd.Series(column.to_list())
        else:
            native[name] = column.to_pandas().reset_index(drop=True)
    return pd.DataFrame(native)


def _keyed(layout: Layout, number: int | None, frame: Any) -> Any:
    """A partition with a hash of each row's id, ready for Dask's shuffle.

    The shuffle wants column names that are text, and has no use for the index.
    """
    import pandas as pd

    columns = named_columns(frame)
    refuse_absent_keys(layout, columns)
    keys = np.zeros(len(frame), np.uint64)
    for name in layout.id_names:
        codes, ids = pd.factorize(columns[name].to_native(), use_na_sentinel=False)
        texts = [f"{key:.17g}" if isinstance(key, float) else str(key) for key in ids.tolist()]
        keys = keys * np.uint64(1_000_003) + pd.util.hash_array(np.array(texts, object))[codes]
    wanted = enumerate(_wanted(layout))
    keyed = _as_pandas({str(i): columns[name] for i, name in wanted if name in columns})
    keyed[_KEY] = (keys >> np.uint64(12)).astype(np.int64)
    if number is not None:
        keyed[PARTITION] = np.int32(number)
        keyed[ROW] = np.arange(len(frame))
    return keyed


def _is_text(column: Any) -> bool:
    return is_from(column.dtype, "pandas", "StringDtype")


def _has_decimal_point(column: Any) -> bool:
    return _is_text(column) and bool(column.str.contains(".", regex=False).any())


def _without_decimal_text(column: Any) -> Any:
    """The numbers in a column of Decimals that Dask has turned into text; else the column."""
    if _is_text(column) and column.dropna().str.fullmatch(f"(?:{_DECIMAL})").all():
        return column.fillna("NaN").astype(object).astype(float)
    return column
