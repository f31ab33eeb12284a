"""The regressors of a panel: the levels and static columns of all series, and what these imply."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skar.arrays import Array, full_nan, ranges
from skar.exceptions import warn_of_input
from skar.inputs.containers.categories import Coded
from skar.inputs.placement import check_next_dates
from skar.inputs.roles.calendar import calendar_at, calendar_values
from skar.inputs.roles.categories import UNSEEN, Category, Coding
from skar.inputs.roles.columns import ColumnRoles
from skar.panels.long_frames.rows import PanelRows
from skar.panels.long_frames.table import Table


@dataclass(frozen=True)
class ColumnFacts:
    """What a table, such as one partition, shows of its regressors.

    The keys are columns, as `ColumnRoles` counts them.
    """

    levels: dict[int, Coded]  # the levels of each category, without any rows
    counts: dict[int, Array]  # for each level, how many rows have it and a value of the series
    constant: set[int]  # the columns that are constant within each series
    has_repeats: bool  # whether any series has two rows, without which all columns are constant

    @classmethod
    def of(cls, roles: ColumnRoles, table: Table) -> Self:
        """The facts that a table of training rows shows."""
        assert table.target is not None
        levels = {}
        counts = {}
        constant = set()
        for i, name in zip(roles.regressors, roles.names_of(roles.regressors), strict=True):
            values = table.columns[name]
            if name in table.categories:
                coded = table.categories[name]
                levels[i] = replace(coded, codes=np.empty(0, np.int32))
                counts[i] = coded[~np.isnan(table.target)].counts()
                values = coded.codes
            of_series = np.empty(len(table.ids), values.dtype)
            of_series[table.series] = values
            if np.array_equal(of_series[table.series], values, equal_nan=True):
                constant.add(i)
        return cls(levels, counts, constant, len(table.series) > len(table.ids))


def with_facts(
    roles: ColumnRoles, parts: Sequence[ColumnFacts], coding: Coding, is_pooled: bool
) -> ColumnRoles:
    """The roles with the categories and the static columns of all the parts of a panel."""
    static: set[int] = set()
    if any(part.has_repeats for part in parts):
        static = set.intersection(*(part.constant for part in parts))
    categories = {}
    for i in sorted({i for part in parts for i in part.levels}):
        column, counts = _joined([(p.levels[i], p.counts[i]) for p in parts if i in p.levels])
        # The model of a single series has no use for the indicators of a level that never changes.
        is_idle = i in static and not is_pooled and coding != "codes"
        categories[i] = Category.learn(
            roles.label(i), column, counts, "unused" if is_idle else coding
        )
    return replace(roles, categories=categories, static=tuple(sorted(static)))


def _joined(parts: list[tuple[Coded, Array]]) -> tuple[Coded, Array]:
    """The levels of all parts, and their counts. They keep their order if the parts agree on it."""
    first = parts[0][0]
    totals: Counter[Any] = Counter()
    for column, counts in parts:
        totals.update(dict(zip(column.levels, counts.tolist(), strict=True)))
    levels = (
        first.levels if all(each.levels == first.levels for each, _ in parts) else sorted(totals)
    )
    return replace(first, levels=levels), np.array([totals[level] for level in levels])


def regressors_in(
    roles: ColumnRoles,
    table: Table,
    name: str = "X",
    *,
    is_new: bool = True,
    optional: Sequence[int] = (),
) -> list[Array]:
    """A column for each regressor that the models get. The ``optional`` ones may be absent."""
    names = dict(zip(roles.regressors, roles.names_of(roles.regressors), strict=True))
    if absent := [
        key for i, key in names.items() if key not in table.columns and i not in optional
    ]:
        raise ValueError(f"{name} lacks the regressors {absent}. Supply their values.")
    columns: list[Array] = []
    for i, key in names.items():
        column = table.column(key) if key in table.columns else full_nan(len(table.series))
        columns.extend(roles.encode_column(i, column, is_new).T)
    by_time = calendar_values(roles.calendar, table.times, len(table.times))
    return [*columns, *(each[table.time_indices] for each in by_time.T)]


def with_own_levels(
    roles: ColumnRoles, known: PanelRows, table: Table, columns: list[Array]
) -> list[Array]:
    """The regressors of new rows, with the levels that their own series never had as unseen.

    Without pooling, the model of a series knows only that series' levels.
    """
    varying = [i for i in roles.varying if i in roles.categories]
    if not varying:
        return columns
    own = known.take(table.ids)
    rows = ranges(own.bounds[:-1], own.n_fitted)
    series_indices = np.repeat(np.arange(len(table.ids)), own.n_fitted)
    regressors = np.column_stack(columns)
    for i in varying:
        category = roles.categories[i]
        which = np.flatnonzero(roles.sources == i)
        trained = own.regressors[np.ix_(rows, which)]
        is_used = ~np.isnan(own.y[rows] + trained[:, 0])
        trained = trained[is_used]
        codes = category.decode(regressors[:, which]).codes
        n_levels = np.int64(len(category.levels))
        pairs = series_indices[is_used] * n_levels + category.decode(trained).codes
        counts = np.bincount(series_indices[is_used], minlength=len(table.ids))
        is_seen = np.isin(table.series * n_levels + codes, pairs) & (codes >= 0)
        is_unseen = ~is_seen & ~np.isnan(regressors[:, which[0]]) & (counts[table.series] > 0)
        series = table.series[is_unseen]
        for j, values in zip(which, trained.T, strict=True):
            shares = (
                np.bincount(series_indices[is_used], values, len(counts))[series] / counts[series]
            )
            regressors[is_unseen, j] = UNSEEN if category.coding == "codes" else shares
        for row in np.flatnonzero(is_unseen & (codes >= 0))[:1]:
            warn_of_input(
                f"Column {roles.label(i)!r} has levels that fit never saw in their series, such as "
                f"{category.levels[codes[row]]!r} in {table.ids[table.series[row]]!r}, and they "
                "are treated as any unseen level. With pooled=True the series share their effects.",
                topic=f"levels of {roles.label(i)}",
            )
    return list(regressors.T)


def with_implied(roles: ColumnRoles, rows: PanelRows) -> PanelRows:
    """The rows with the calendar and the static columns filled in where rows were absent."""
    sources = roles.sources
    implied = np.flatnonzero((sources < 0) | np.isin(sources, roles.static))
    if len(implied) == 0 or not np.isnan(rows.regressors.sum(axis=0)[implied]).any():
        return rows
    regressors = rows.regressors.copy()
    series_indices = np.repeat(np.arange(len(rows.ids)), rows.lengths)
    positions = np.arange(len(series_indices))
    for j in implied[sources[implied] >= 0]:
        latest = np.maximum.accumulate(np.where(np.isnan(regressors[:, j]), -1, positions))
        has_own = latest >= rows.bounds[series_indices]
        regressors[has_own, j] = regressors[latest[has_own], j]
    if roles.calendar:
        holes = np.flatnonzero(np.isnan(regressors[:, -1]))
        offsets = holes + (rows.first_offsets - rows.bounds[:-1])[series_indices[holes]]
        regressors[holes, -len(roles.calendar) :] = _calendar(
            roles, rows, series_indices[holes], offsets
        )
    return replace(rows, regressors=regressors)


def implied_future(roles: ColumnRoles, rows: PanelRows, given: Array) -> Array:
    """The (series, step, regressor) values, with any calendar and static ones filled in."""
    future = given.copy()
    is_static = np.isin(roles.sources, roles.static)
    last = rows.regressors[rows.bounds[1:] - 1][:, None]
    np.copyto(future, last, where=np.isnan(future) & is_static)
    if roles.calendar:
        series, steps = np.nonzero(np.isnan(future[..., -1]))
        offsets = rows.ends[series] + steps
        for c in np.unique(rows.clock_of[series[offsets >= 0]]).tolist():
            check_next_dates(roles.calendar, rows.clocks[c])
        future[series, steps, -len(roles.calendar) :] = _calendar(roles, rows, series, offsets)
    return future


def _calendar(roles: ColumnRoles, rows: PanelRows, series: Array, offsets: Array) -> Array:
    """The calendar at these offsets, each on the clock of its series."""
    values = np.empty((len(series), len(roles.calendar)))
    clock_of = rows.clock_of[series]
    for c in np.unique(clock_of).tolist():
        own = clock_of == c
        values[own] = calendar_at(roles.calendar, rows.clocks[c], offsets[own])
    return values
