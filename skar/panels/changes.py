"""How a fitted panel changes from day to day: rows are added or revised, and series come and go."""

from dataclasses import replace
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.fit_many import BlockEstimates
from skar.exceptions import warn_of_input
from skar.inputs.known_rows import has_changed
from skar.panels.fitted import FittedPanel
from skar.panels.long_frames.rows import PanelRows
from skar.panels.long_frames.table import Table
from skar.panels.long_frames.training import observations_in, without_infinity
from skar.panels.models import PanelSettings

_CAME_AFTER_THE_FIT = (
    "The series came after the fit, so it has no model. Fit again with it, or use pooled=True, "
    "which serves any series that has a past."
)


def updated(panel: FittedPanel, table: Table, settings: PanelSettings, revise: bool) -> FittedPanel:
    """The panel with the rows of ``table``. Without a pool, a new series is one that has failed."""
    table = without_infinity(table)
    y = observations_in(panel.roles, table)
    is_kept = _are_of_series_with_values(panel.rows, table, y)
    if not is_kept.any():
        return panel
    if not is_kept.all():
        table = table.take(is_kept)
        y = y[is_kept]
    new = [key for key in table.ids if key not in panel.rows.index_of]
    _refuse_other_type(panel.rows.ids, new)
    old = panel.rows.take([*panel.rows.ids, *new]) if new else panel.rows
    rows, positions = old.merged(table, y, panel.regressors_of(table))

    series = old.indices_of(table.ids)[table.series]
    # Each row's place in its series as that was, which is negative before the series' first row.
    places = positions - (rows.bounds[:-1] + rows.training_offsets - rows.first_offsets)[series]
    is_late = (places < old.lengths[series]) & (old.lengths > 0)[series]
    if is_late.any() and not revise:
        raise ValueError(
            "update appends observations, but some of these rows are no later than the known ones "
            f"of their series, such as {_pair(table, is_late)}. Pass only the new rows, or "
            "revise=True to replace the known ones."
        )
    was_fitted = is_late & (places < old.n_fitted[series]) & (old.n_fitted > 0)[series]
    if (is_early := was_fitted & (places < 0)).any():
        raise ValueError(
            f"The row {_pair(table, is_early)} cannot be revised, as it comes before the first "
            "known row of its series. Fit again with it."
        )
    is_known = is_late & (places >= 0)
    before = (old.bounds[series] + places)[is_known]
    is_changed = np.zeros(len(y), bool)
    is_changed[is_known] = _keep_known_values(old, before, rows, positions[is_known])

    rows = replace(rows, training_offsets=rows.first_offsets)
    models = panel.models.with_each(lambda _, record: record.updated())
    if panel.is_pooled:  # which serves a series that was empty in the fit as it does a new one
        begun = set(series[~np.isnan(y)].tolist())
        failures = {
            i: reason
            for i, reason in models.failures.items()
            if not (i in begun and reason == BlockEstimates.ALL_MISSING)
        }
        models = replace(models, failures=failures)
    elif new:
        failures = dict.fromkeys(range(len(panel.rows.ids), len(rows.ids)), _CAME_AFTER_THE_FIT)
        models = replace(models, failures=models.failures | failures)
    panel = replace(panel, rows=rows, models=models)
    touched = np.unique(series[is_changed & was_fitted])
    if len(touched) == 0:
        return panel
    if any(models.stored_estimator(i) is not None for i in touched.tolist()):
        raise ValueError(
            f"The row {_pair(table, is_changed & was_fitted)} cannot be revised, as "
            f"{type(settings.estimator).__name__} has taken it in by a fit of its own. Fit again."
        )
    return replace(panel, models=models.revised(touched, panel.training, settings))


def without(panel: FittedPanel, ids: list[Any]) -> FittedPanel:
    """The panel without the rows and the models of those of ``ids`` that it has."""
    kept = np.setdiff1d(np.arange(len(panel.rows.ids)), panel.rows.indices_of(ids))
    if len(kept) == len(panel.rows.ids):
        return panel
    models = panel.models.reduced_to(kept, panel.training) if len(kept) else panel.models.take(kept)
    return replace(panel, rows=panel.rows.take([panel.rows.ids[i] for i in kept]), models=models)


def _are_of_series_with_values(known: PanelRows, table: Table, y: Array) -> Array:
    """For each row, whether its series is known or brings a value. The others get a warning."""
    has_values = np.bincount(table.series, ~np.isnan(y)) > 0
    is_empty = ~has_values & (known.indices_of(table.ids) < 0)
    if is_empty.any():
        warn_of_input(
            f"New series such as {table.ids[is_empty.argmax()]!r} have no value yet, so their rows "
            "are left out. A series joins with its first value."
        )
    return np.asarray(~is_empty[table.series])


def _refuse_other_type(known: list[Any], new: list[Any]) -> None:
    """Raise if new ids are numbers where the known ones are text, or the other way round."""

    def are_text(key: Any) -> list[bool]:
        return [isinstance(part, str) for part in (key if isinstance(key, tuple) else [key])]

    if known and new and are_text(new[0]) != are_text(known[0]):
        raise ValueError(
            f"The ids are such as {new[0]!r}, and the model's are such as {known[0]!r}, so every "
            "series would be taken for a new one. Give the id column the dtype that it had in fit."
        )


def _keep_known_values(old: PanelRows, before: Array, rows: PanelRows, after: Array) -> Array:
    """Put the old values back where a revision has NaN, and say which of its rows change any."""
    known = np.column_stack([old.y[before], old.regressors[before]])
    given = np.column_stack([rows.y[after], rows.regressors[after]])
    is_changed = has_changed(known, given)
    values = np.where(is_changed, given, known)
    rows.y[after] = values[:, 0]
    rows.regressors[after] = values[:, 1:]
    return np.asarray(is_changed.any(axis=1))


def _pair(table: Table, is_wanted: Array) -> str:
    """The id and the time of the first such row."""
    row = int(is_wanted.argmax())
    return f"({table.ids[table.series[row]]!r}, {table.times.text(table.time_indices[row])})"
