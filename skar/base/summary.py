"""A fitted model at a glance, as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from skar.base.forecast import normal_bounds
from skar.storage.state import Stored

# A name, an estimate, its standard error, and the bounds of its 95% interval.
Row = tuple[str, float, float, float, float]


@dataclass(frozen=True, repr=False)
class Summary(Stored):
    """The result of ``summary()``. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    title : str
        One line that names the model and says how many rows it was fitted to.
    rows : tuple of tuples of length 5
        The rows of the table. Each holds a name, an estimate, its standard error, and the lower and
        upper bounds of its 95% interval. For an `AutoForecaster`, the estimates are
        each model's next forecast. A column that is NaN throughout is not shown.
    notes : tuple of str
        The remarks under the table. They give the likelihood, the roots, the residual test, any
        warnings, and the reason for any standard error that is NaN.

    Examples
    --------
    >>> from skar import ARRegressor, datasets
    >>> ARRegressor(2).fit(datasets.load_sunspots().data).summary().title
    'AR(2) by burg, 309 rows'
    """

    title: str
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    _heading: str = "estimate"  # that of the first column of numbers

    def __repr__(self) -> str:
        cells = self._cells()
        width = max(len(row[0]) for row in cells)
        table = [row[0].ljust(width) + "".join(f" {cell:>11}" for cell in row[1:]) for row in cells]
        notes = [textwrap.fill(note, 88, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self.title, *filter(None, map(str.rstrip, table)), *notes])

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _repr_html_(self) -> str:
        header, *body = self._cells()
        table = _html_row(header, "th") + "".join(_html_row(row, "td") for row in body)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><table><caption>{escape(self.title)}</caption>{table}</table>{notes}</div>"

    def _cells(self) -> list[tuple[str, ...]]:
        headings = ("", self._heading, "se", "95% lower", "95% upper")
        shown = [j for j in range(1, 5) if any(not np.isnan(row[j]) for row in self.rows)]
        body = [(row[0], *(f"{row[j]:.5g}" for j in shown)) for row in self.rows]
        return [("", *(headings[j] for j in shown)), *body]


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def summary_row(name: str, estimate: Any, se: Any) -> Row:
    """A row of the table: an estimate with its standard error and its normal 95% interval."""
    lower, upper = normal_bounds(estimate, se, 0.95)
    return name, float(estimate), float(se), float(lower), float(upper)


def describe_ljung_box(test: Any, lags: int) -> str:
    """The result of a Ljung-Box test, in words."""
    finding = "autocorrelation remains" if test.pvalue < 0.05 else "consistent with white noise"
    return (
        f"Ljung-Box at {lags} lags: {test.statistic:.2f} on {test.df} df, p={test.pvalue:.3f}: "
        f"{finding}"
    )
