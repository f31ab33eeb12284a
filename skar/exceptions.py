"""The warnings that skar gives. Each points at the user's own line, and fires once per call."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from sklearn.exceptions import ConvergenceWarning

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Frames of these packages lie between the user's line and a warning.
_LIBRARIES = ("skar", "sklearn", "joblib", "contextlib")


class InputWarning(UserWarning):
    """skar had to guess where rows lie in time, or what a column is.

    The message says what was assumed, and how to state it outright. To make every guess an error,
    call ``warnings.simplefilter("error", skar.InputWarning)``.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> from skar import ARRegressor, InputWarning
    >>> with warnings.catch_warnings(action="error", category=InputWarning):
    ...     ARRegressor().fit(pd.Series([1.0, 4, 2, 3], index=[2024, 2023, 2022, 2021]))
    Traceback (most recent call last):
    skar.InputWarning: The index descends...
    """


# The topics that some caller looks for. Any other warning has its place in the code as its topic.
ABSENT_ROWS = "absent rows"
UNCOUNTED_GAP = "uncounted gap"
FAILED_SERIES = "failed series"

# The first warning on each topic.
Warnings = dict[Hashable, Warning]


@dataclass
class _Call:
    """The warnings that one public call has met."""

    is_silent: bool  # whether the warnings are only collected, and not given
    found: Warnings = field(default_factory=dict)


_current_call: ContextVar[_Call | None] = ContextVar("current_call", default=None)


def warns_once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a public call, within which each warning of the input or the fit is given only once."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _current_call.get() is not None:
            return function(*args, **kwargs)
        token = _current_call.set(_Call(is_silent=False))
        try:
            return function(*args, **kwargs)
        finally:
            _current_call.reset(token)

    return call


@contextmanager
def collected_warnings() -> Iterator[Warnings]:
    """Gather warnings by topic without giving them, so that a worker can send them back."""
    call = _Call(is_silent=True)
    token = _current_call.set(call)
    try:
        yield call.found
    finally:
        _current_call.reset(token)


def warn_of_input(message: str, topic: str | None = None) -> None:
    """Give an input warning, unless this call has already given one from the same line.

    So two warnings can hide each other only if they name the same ``topic``.
    """
    frame = inspect.currentframe()
    caller = frame and frame.f_back
    line = (caller.f_globals["__name__"], caller.f_lineno) if caller else message
    pass_on_warnings({topic or line: InputWarning(message)})


def warn_of_convergence(notes: Iterable[str]) -> None:
    """Give each distinct note of a fit as a ConvergenceWarning."""
    pass_on_warnings({note: ConvergenceWarning(note) for note in notes})


def pass_on_warnings(found: Warnings) -> None:
    """Give the warnings on the topics that are new to this call."""
    call = _current_call.get() or _Call(is_silent=False)
    for topic, warning in found.items():
        if topic not in call.found:
            call.found[topic] = warning
            if not call.is_silent:
                warn(str(warning), type(warning))


def report_failures(
    failures: dict[Any, str], notes: dict[Any, tuple[str, ...]], n_series: int
) -> None:
    """Warn once of the series that failed, and once of each kind of note. Raise if all failed."""
    if failures:
        first, reason = next(iter(failures.items()))
        if len(failures) == n_series:
            raise ValueError(f"None of the {n_series} series could be fitted. The first: {reason}")
        message = (
            f"{len(failures)} of {n_series} series could not be fitted, and get NaN; failures_ has "
            f"the reasons. The first is {first!r}: {reason}"
        )
        pass_on_warnings({FAILED_SERIES: UserWarning(message)})
    by_note: dict[str, list[Any]] = {}
    for label, each in notes.items():
        for note in each:
            by_note.setdefault(note, []).append(label)
    for note, labels in by_note.items():
        is_of_all = labels == [None]
        prefix = "" if is_of_all else f"For {len(labels)} series, such as {labels[:5]}: "
        warn_of_convergence([prefix + note])


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the nearest line that is the user's own."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            break
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def counted(n: int, noun: str) -> str:
    """A number with its noun, such as "1 step" or "1,200 rows", for a message."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"
