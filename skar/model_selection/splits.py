"""The `cv` argument as folds, and a splitter for long frames."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import BaseCrossValidator, TimeSeriesSplit

from skar.arguments import whole_number
from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.panels.long_frames.table import time_codes


class PanelSplit(BaseCrossValidator):
    """``TimeSeriesSplit`` for a long frame, which splits its distinct times and not its rows.

    All series are cut at the same times, and the rows may come in any order.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds, which is at least 2.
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
        self._over_times()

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
        steps = np.arange(len(times))
        try:
            pairs = list(self._over_times().split(steps))
        except ValueError as error:
            raise ValueError(
                f"X has {len(times)} distinct times, which are too few for {self!r}. Use fewer "
                "splits, or a smaller test_size or gap."
            ) from error
        for train, test in pairs:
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

    def _over_times(self) -> TimeSeriesSplit:
        sizes = {name: getattr(self, name) for name in ("test_size", "max_train_size")}
        for name, size in sizes.items():
            if size is not None:
                whole_number(name, size, low=1)
        n_splits = whole_number("n_splits", self.n_splits, low=2)
        return TimeSeriesSplit(n_splits, gap=whole_number("gap", self.gap), **sizes)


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
    def offset(self) -> int:
        """How many rows `start` lies after the first training row."""
        return self.start - int(self.train[0])

    @property
    def past_and_test(self) -> slice:
        """All rows from `start` to the last test row."""
        return slice(self.start, int(self.test[-1]) + 1)

    @property
    def is_range(self) -> bool:
        """Whether the training rows are consecutive, and come before the test rows."""
        is_consecutive = self.train[-1] - self.train[0] + 1 == len(self.train)
        return bool(is_consecutive and self.train[-1] < self.test[0])


def make_folds(cv: Any, X: Any, y: Array, groups: Any = None) -> list[Fold]:
    """The folds of a number of splits, a share to hold out, a splitter, or pairs of rows."""
    n = len(y)
    pairs = _pairs(cv, X, y, groups)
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
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise TypeError(
            "cv must be a number of splits, a share to hold out, a splitter or a list of "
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
