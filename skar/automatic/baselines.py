"""Simple forecasts that have no parameters, and so follow a series that has broken with its past.

Each repeats the median of the latest values at the same phase of a cycle. With a cycle of one row,
those are simply the latest values. A profile is such a pattern, moved to the latest level.
"""

from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan, known_medians
from skar.automatic.fit import Ensemble

# How many values each median is taken over.
_LEVEL_COUNTS = (1, 8, 50)
_CYCLE_COUNTS = (1, 4, 12)
_PROFILE_COUNTS = (1, 8)
# For a cycle that is a week, the rows in 52 of them.
_YEARS = {5: 260, 7: 364}
_YEAR_OF_DAYS = 365


class Baselines(NamedTuple):
    """The forecasts of some baselines. One is NaN where the series is too short for it."""

    names: list[str]
    forecasts: Array  # (baselines, targets, origins)


def forecast_baselines(ensemble: Ensemble, y: Array, origins: Array, ahead: Array) -> Baselines:
    """Forecast the rows of y that lie ``ahead`` of the rising ``origins``, where 0 is one step.

    ``ahead`` has the shape (targets, origins) or (targets, 1).
    """
    periods = _periods(ensemble)
    counts: dict[int, tuple[int, ...]] = {1: _LEVEL_COUNTS}
    counts |= dict.fromkeys(periods, _CYCLE_COUNTS)
    if ensemble.period in _YEARS and len(y) >= _YEARS[ensemble.period]:
        counts[_YEARS[ensemble.period]] = (1,)
    # A profile's level comes from the last observations before the first origin, and later ones.
    observed = np.flatnonzero(~np.isnan(y[: origins[0]]))[-max(_PROFILE_COUNTS) :]
    begin = int(observed[0]) if len(observed) else int(origins[0])

    names = []
    forecasts = []
    for period, own_counts in counts.items():
        first = begin - period
        medians = _latest_medians(y, period, own_counts, np.arange(first, origins[-1]))
        same_phase = medians[:, origins - period + ahead % period - first]
        names += [_name(period, count) for count in own_counts]
        forecasts.append(same_phase)
        if ensemble.seasons and period == max(periods, default=0):
            recent = y[begin : origins[-1]]
            usual = medians[-1, : len(recent)]
            multiplies = ensemble.is_skewed and not ensemble.keeps_mean
            levels = _levels(recent, usual, origins - begin, multiplies)[:, None]
            names += [f"usual cycle at the {_name(1, count)}" for count in _PROFILE_COUNTS]
            forecasts.append(same_phase[-1] * levels if multiplies else same_phase[-1] + levels)
    return Baselines(names, np.concatenate(forecasts))


def _periods(ensemble: Ensemble) -> list[int]:
    """The period that was tested, and those that were found. A year of days has too few cycles."""
    periods = {ensemble.period, *(season.period for season in ensemble.seasons)}
    return sorted(periods - {1} - ({_YEAR_OF_DAYS} - {ensemble.period}))


def _name(period: int, count: int) -> str:
    if period == 1:
        return "last value" if count == 1 else f"median of {count} values"
    if count == 1:
        return f"value {period} rows earlier"
    return f"median of {count} cycles of {period} rows"


def _levels(y: Array, usual: Array, origins: Array, multiplies: bool) -> Array:
    """The (counts, origins) medians of the latest ratios to, or differences from, ``usual``."""
    usual = np.where(usual > 0 if multiplies else ~np.isnan(usual), usual, y)
    departures = y - usual
    if multiplies:
        departures = 1 + departures / np.where(usual > 0, usual, 1.0)
    return _latest_medians(departures, 1, _PROFILE_COUNTS, origins - 1)


def _latest_medians(y: Array, period: int, counts: tuple[int, ...], rows: Array) -> Array:
    """The (counts, rows) medians of the latest observations at each row's phase, its own included.

    A row may be negative. The median is NaN if there is no observation.
    """
    most = max(counts)
    cycles = np.concatenate([full_nan(period), y, full_nan(-len(y) % period)]).reshape(-1, period)
    is_known = ~np.isnan(cycles)
    # Each phase's observations are closed up, below `most` rows of NaN.
    positions = np.cumsum(is_known, axis=0) + (most - 1)
    closed_up = full_nan(len(cycles) + most, period)
    closed_up[positions[is_known], is_known.nonzero()[1]] = cycles[is_known]
    last = positions.ravel()[rows + period] * period + rows % period
    latest = closed_up.ravel()[last[:, None] - period * np.arange(most)]
    return np.array(
        [known_medians(latest[:, :count]) if count > 1 else latest[:, 0] for count in counts]
    )
