"""The levels that a category had in training, and the regressors that stand for them.

A model works on numbers. One that knows of categories gets a single column of codes. Any other gets
an indicator for each level, which is 1 in the rows of that level and 0 in the rest.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from skar.arrays import Array
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.storage.state import stored_as

# "contrasts" are the indicators of all levels but the first, which an intercept stands for.
Coding = Literal["codes", "contrasts", "indicators", "unused"]

# The code of a level that training did not have.
UNSEEN = -1
MOST_INDICATORS = 500
# Text with up to this many levels is a category even in a few rows, as the months of one year are.
_FEW_LEVELS = 12
_SPELLS_A_FRACTION = re.compile(r"\s*[-+]?[\d,]*\d[.,]\d+\s*")


@stored_as("category")
@dataclass(frozen=True)
class Category:
    """A column of categories, as training showed it."""

    levels: tuple[Any, ...]  # those that occurred. A level's code is its position here
    shares: Array  # (levels,) the share of the training rows that had each
    coding: Coding  # which regressors are made from it
    is_ordered: bool = False

    @classmethod
    def learn(cls, name: Any, column: Coded, counts: Array, coding: Coding) -> Self:
        """The category of a training column, given how many rows have each of its levels."""
        used = np.flatnonzero(counts)
        levels = tuple(column.levels[i] for i in used.tolist())
        if not levels:
            raise ValueError(f"Column {name!r} of X has no value in any row that has y. Drop it.")
        if not column.is_declared:
            _check_text(name, levels, int(counts.sum()))
        category = cls(levels, counts[used] / counts.sum(), coding, column.is_ordered)
        category.check_width(name)
        return category

    def among(self, codes: Array, counts: Array) -> Self:
        """The category with only the levels ``codes``, which occur ``counts`` times."""
        levels = tuple(self.levels[i] for i in codes.tolist())
        return replace(self, levels=levels, shares=counts / counts.sum())

    def check_width(self, name: Any) -> None:
        """Refuse more indicators than a fit can afford."""
        if self.width > MOST_INDICATORS:
            raise ValueError(
                f"Column {name!r} of X has {len(self.levels):,} levels. This model needs a column "
                f"for each, and the limit is {MOST_INDICATORS}. Drop it, merge its rare levels, or "
                "use a LagRegressor whose estimator takes that many categories, as LightGBM does."
            )

    @property
    def is_text(self) -> bool:
        """Whether the levels are text, and not numbers."""
        return isinstance(self.levels[0], str)

    @property
    def width(self) -> int:
        """How many regressors stand for the category."""
        if self.coding == "codes":
            return 1
        return len(self._indicated)

    @property
    def _indicated(self) -> Sequence[int]:
        """The codes of the levels that have an indicator. A single level always has one."""
        if self.coding == "unused":
            return range(0)
        has_reference = self.coding == "contrasts" and len(self.levels) > 1
        return range(int(has_reference), len(self.levels))

    def names(self, name: str) -> list[str]:
        """A name for each regressor, such as "weekday=Tue"."""
        if self.coding == "codes":
            return [name]
        return [f"{name}={self.levels[i]}" for i in self._indicated]

    def codes_of(self, name: Any, column: Array | Coded, *, is_new: bool) -> Array:
        """The position of each row's level, `UNSEEN`, or NaN. Levels match by value."""
        if not isinstance(column, Coded):
            column = Coded.of_numbers(column)
        used = np.flatnonzero(column.counts())
        if len(used) and column.is_text != self.is_text:
            raise ValueError(
                f"Column {name!r} has values such as {column.levels[used[0]]!r}, and in fit it had "
                f"levels such as {self.levels[0]!r}. Give it the same kind of value."
            )
        known = {level: code for code, level in enumerate(self.levels)}
        codes = [known.get(level, UNSEEN) for level in column.levels]
        unseen = [column.levels[i] for i in used.tolist() if codes[i] == UNSEEN]
        if unseen and is_new and self.coding != "unused":
            self._warn_of_unseen(name, unseen)
        return column.by_row(codes)

    def encode(self, codes: Array) -> Array:
        """The (rows, width) regressors. An unseen level is the average of the training rows."""
        if self.coding == "codes":
            return codes[:, None]
        indicated = np.array(self._indicated, np.int64)
        regressors = (codes[:, None] == indicated).astype(np.float64)
        regressors[codes == UNSEEN] = self.shares[indicated]
        regressors[np.isnan(codes)] = np.nan
        return np.asarray(regressors)

    def decode(self, regressors: Array) -> Coded:
        """The column that `encode` turned into these regressors. An unseen level goes missing."""
        if self.coding == "codes":
            return self.column_of(regressors[:, 0])
        codes = regressors @ np.array(self._indicated, np.float64)
        return self.column_of(np.where((regressors % 1 > 0).any(axis=1), UNSEEN, codes))

    def column_of(self, codes: Array) -> Coded:
        """The column with these codes, in which NaN and `UNSEEN` are missing."""
        whole = np.where(codes >= 0, codes, -1).astype(np.int32)
        return Coded(list(self.levels), whole, is_declared=True, is_ordered=self.is_ordered)

    def _warn_of_unseen(self, name: Any, unseen: list[Any]) -> None:
        answer = "the average effect of the known levels"
        if self.coding == "codes":
            answer += (
                ", unless the estimator takes categories itself. That is given a missing value, "
                "or the commonest level if it refuses one"
            )
        warn_of_input(
            f"Column {name!r} has levels that fit never saw, such as {unseen[:5]}; it saw such as "
            f"{list(self.levels[:5])}. Their rows get {answer}. Refit with rows that have them, "
            "unless they are misspelt.",
            topic=f"levels of {name}",
        )


def _check_text(name: Any, levels: tuple[str, ...], n_rows: int) -> None:
    """Refuse text with too many values for a category, and warn of numbers as text."""
    remedy = "If it is a category all the same, give it a categorical dtype."
    if len(levels) == n_rows > 2 or len(levels) > max(_FEW_LEVELS, 2 * n_rows / 3):
        raise ValueError(
            f"Column {name!r} of X holds text, with {len(levels):,} different values in {n_rows:,} "
            f"rows, such as {levels[0]!r}. No effect can be learnt for each. Drop it, or convert "
            f"it to numbers or dates. {remedy}"
        )
    decimals = [level for level in levels if _SPELLS_A_FRACTION.fullmatch(level)]
    if len(decimals) > len(levels) / 2:
        warn_of_input(
            f"Column {name!r} of X holds numbers as text, such as {decimals[0]!r}, and is taken "
            f"for a category. Convert it, such as with .astype(float). {remedy}",
        )
