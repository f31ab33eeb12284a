"""The `cv` argument as folds, and a splitter for long frames."""

import math
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import BaseCrossValidator, TimeSeriesSplit

from skar.arguments import whole_number
from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.reading import is_from
from skar.inputs.time.index import TimeIndex
from skar.panels.long_frames.table import time_codes


class PanelSplit(BaseCrossValidator):
    """``TimeSeriesSplit`` for a long frame, which splits its distinct times and not its rows.

    All series are cut at the same times, and the rows may come in any order.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    test_size : int, optional
        The number of distinct times in each test set. By default the times are shared equally
        between the test sets and the first training set.
    gap : int, default=0
        The number of distinct times that are left out between the training and the test rows.
    max_train_size : int, optional
        The most distinct times that a training set has. By default it has all the earlier ones.

    Examples
    --------
    >>> import pandas as pd
    >>> from skar import PanelSplit
    >>> frame = pd.DataFrame({"shop": list("aaabbb"), "year": [2022, 2023, 2024] * 2, "y": 1.0})
    >>> for train, test in PanelSplit(2).split(frame):
    ...     print(train, test)
    [0 3] [1 4]
    [0 1 3 4] [2 5]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        test_size: int | None = None,
        gap: int = 0,
        max_train_size: int | None = None,
    ) -> None:
        self.n_splits = n_splits
        self.test_size = test_size
        self.gap = gap
        self.max_train_size = max_train_size
        self._checked_sizes()

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the test rows of each fold.

        Parameters
        ----------
        X : frame of shape (n, n_features)
            The long frame. Its times are found as `PanelRegressor` finds them.
        y : None
            It is not used. The signature is scikit-learn's.
        groups : None
            It is not used either.

        Returns
        -------
        iterator of pairs
            Each pair holds the rising positions of the training rows, and those of the test rows.
        """
        times, codes = time_codes(X)
        for train, test in self._pairs_of_times(len(times)):
            yield rows_at(codes, train, len(times)), rows_at(codes, test, len(times))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X : None
            It is not used. The signature is scikit-learn's.
        y : None
            It is not used either.
        groups : None
            It is not used either.

        Returns
        -------
        int
            The value of ``n_splits``.
        """
        return self.n_splits

    def _checked_sizes(self) -> tuple[int, int]:
        """Check the parameters, and return the number of splits and the gap."""
        for name in ("test_size", "max_train_size"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), low=1)
        return whole_number("n_splits", self.n_splits, low=1), whole_number("gap", self.gap)

    def _pairs_of_times(self, n_times: int) -> list[tuple[Array, Array]]:
        """The training and the test positions of each fold, among so many distinct times."""
        n_splits, gap = self._checked_sizes()
        size = self.test_size or n_times // (n_splits + 1)
        if size == 0 or n_times - gap <= size * n_splits:
            raise ValueError(
                f"X has {n_times} distinct times, which are too few for {self!r}. Use fewer "
                "splits, or a smaller test_size or gap."
            )
        times = np.arange(n_times)
        return [
            (times[: first - gap][-(self.max_train_size or n_times) :], times[first : first + size])
            for first in range(n_times - size * n_splits, n_times, size)
        ]


def rows_at(codes: Array, times: Array, n_times: int) -> Array:
    """The rows whose time, given by its position among all times, is one of ``times``."""
    is_wanted = np.zeros(n_times, bool)
    is_wanted[times] = True
    return np.flatnonzero(is_wanted[codes])


class Fold(NamedTuple):
    """The training rows and the test rows of one split."""

    train: Array  # rising positions in X
    test: Array  # likewise

    @property
    def start(self) -> int:
        """The first row that the test rows may be predicted from."""
        return int(self.train[0]) if self.train[0] < self.test[0] else 0

    @property
    def past_and_test(self) -> slice:
        """All rows from `start` to the last test row."""
        return slice(self.start, int(self.test[-1]) + 1)

    @property
    def is_range(self) -> bool:
        """Whether the training rows are consecutive, and come before the test rows."""
        is_consecutive = self.train[-1] - self.train[0] + 1 == len(self.train)
        return bool(is_consecutive and self.train[-1] < self.test[0])


def make_folds(
    cv: Any, X: Any, y: Array, labels: Callable[[], TimeIndex], groups: Any = None
) -> list[Fold]:
    """The folds of a number of splits, a share to hold out, dates, a splitter, or pairs of rows."""
    n = len(y)
    dates = _as_dates(cv)
    pairs = _pairs(cv, X, y, groups) if dates is None else _pairs_from_dates(dates, labels())
    if type(cv) is TimeSeriesSplit or isinstance(cv, int | float):  # whose rows need no check
        folds = [Fold(train, test) for train, test in pairs]
    else:
        folds = [Fold(_rows(train, n), _rows(test, n)) for train, test in pairs]
    if not folds:
        raise ValueError("cv gave no splits. If it is a generator, it is used up: pass a list.")
    if any(fold.train[-1] >= fold.test[0] for fold in folds):
        warn_of_input(
            "cv trains on rows from the future of those that it tests, so the errors will look "
            "smaller than they are. Use an integer or a TimeSeriesSplit.",
        )
    return folds


def are_pairs(cv: Any) -> bool:
    """Whether ``cv`` lists pairs of training and test positions."""
    return isinstance(cv, list | tuple) and _as_dates(cv) is None


def _as_dates(cv: Any) -> list[Any] | None:
    """The dates that ``cv`` is or lists, or None if it is something else."""

    def is_date(item: Any) -> bool:
        return isinstance(item, str | date | np.datetime64) or is_from(item, "pandas", "Period")

    if is_date(cv):
        return [cv]
    is_listed = hasattr(cv, "__len__") and not hasattr(cv, "split")
    return list(cv) if is_listed and len(cv) and is_date(next(iter(cv))) else None


def _pairs_from_dates(dates: list[Any], labels: TimeIndex) -> list[tuple[Array, Array]]:
    """Each date begins a test set, which lasts until the next date or the end."""
    if labels.kind not in ("date", "period"):
        raise ValueError(
            f"cv is given as dates, such as {dates[0]!r}, and the rows have none. Give them an "
            "index or a column of dates, or pass a number of splits, a share or a splitter."
        )
    firsts = [_first_row_from(each, labels) for each in dates]
    rows = np.arange(len(labels))
    stops = [*firsts[1:], len(rows)]
    if firsts[0] == 0 or any(stop <= first for first, stop in zip(firsts, stops, strict=True)):
        raise ValueError(
            f"The dates in cv must rise, with rows before, between and from the last of them. They "
            f"are {[str(each) for each in dates[:5]]}, and the rows run from {labels.text(0)} to "
            f"{labels.text(-1)}."
        )
    return [(rows[:first], rows[first:stop]) for first, stop in zip(firsts, stops, strict=True)]


def _first_row_from(moment: Any, labels: TimeIndex) -> int:
    """The first row at or after a date. A date without a zone is read on the rows' own clock."""
    given = moment
    try:
        if isinstance(moment, str):
            has_time = len(moment) > len("2024-06-01")
            moment = datetime.fromisoformat(moment) if has_time else np.datetime64(moment)
    except ValueError as error:
        raise TypeError(
            "cv must be a number of splits, a share to hold out, dates such as '2024-06-01', a "
            f"splitter or a list of (train, test) pairs; got {given!r}."
        ) from error
    moment = getattr(moment, "start_time", moment)
    times = labels.native().start_time.to_numpy() if labels.kind == "period" else labels.values
    if getattr(moment, "tzinfo", None) is not None:
        is_in_utc = labels.zone is not None
        moment = (moment.astimezone(UTC) if is_in_utc else moment).replace(tzinfo=None)
    elif labels.kind == "date":
        times = labels.local_times()
    return int(np.searchsorted(np.maximum.accumulate(times), np.datetime64(moment)))


def _pairs(cv: Any, X: Any, y: Array, groups: Any) -> Any:
    n = len(y)
    if isinstance(cv, float | np.floating):
        n_test = math.ceil(n * cv - 1e-9) if 0 < cv < 1 else 0
        if not 0 < n_test < n:
            raise ValueError(
                f"A float cv is the share of the n_samples={n} rows to hold out, between 0 and 1, "
                f"and must leave some on each side; got {cv}."
            )
        rows = np.arange(n)
        return [(rows[:-n_test], rows[-n_test:])]
    if isinstance(cv, int | np.integer):
        if whole_number("cv", cv, low=2) >= n:
            raise ValueError(
                f"cv={cv} needs more than {cv} rows, and there are n_samples={n}. Use fewer splits."
            )
        return TimeSeriesSplit(int(cv)).split(y)
    if not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(
            "cv must be a number of splits, a share to hold out, dates, a splitter or a list of "
            f"(train, test) pairs; got {cv!r}."
        )
    if not hasattr(cv, "split"):
        return cv
    has_no_use = groups is None or isinstance(cv, TimeSeriesSplit)
    return cv.split(X, y) if has_no_use else cv.split(X, y, groups)


def _rows(given: Any, n: int) -> Array:
    rows = np.asarray(given)
    if rows.dtype == bool and rows.shape == (n,):
        rows = np.flatnonzero(rows)
    is_valid = rows.ndim == 1 and len(rows) > 0 and rows.dtype.kind in "iu"
    if is_valid and not (rows[1:] > rows[:-1]).all():
        rows = np.unique(rows)
    if not is_valid or rows[0] < 0 or rows[-1] >= n:
        raise ValueError(f"Each part of a split must hold some row numbers from 0 to {n - 1}.")
    return rows
