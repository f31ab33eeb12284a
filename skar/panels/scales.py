"""The scale of each series, by which it is divided before it is pooled with others."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.panel.rows import PanelRows, ranges
from skar.panels.faults import data_faults, sound_series
from skar.panels.stretches import Stretches
from skar.storage.state import stored_as

# The scale of a series that moves too little for its level to be pooled with the others.
FLAT = 0.0
# That is one whose level, in units of its own changes, is this many times the upper quartile.
_FAR_OUT = 20
_FEWEST_CHANGES = 3
# Sizes are counted in these bins of their logarithm, so that the parts of a panel add up.
_BINS = np.arange(-4 * 330, 4 * 330) / 4


class Sizes(NamedTuple):
    """A value per series."""

    change: Array  # the mean absolute one; NaN if no two values stand in a row
    level: Array  # the mean absolute value
    n_values: Array


def sizes_of(stretches: Stretches, period: int) -> Sizes:
    """Of each past. Changes are over ``period`` rows, or over one where those tell too little."""
    n = len(stretches.begins)
    sizes = Sizes(full_nan(n), full_nan(n), np.zeros(n, np.int64))
    for which in stretches.blocks():
        block = stretches.take(which).pasts()
        level, sizes.n_values[which] = _mean_size(block)
        change, n_changes = _mean_size(block[period:] - block[:-period])
        # A season that repeats exactly leaves only rounding.
        is_open = (n_changes < _FEWEST_CHANGES) | ~(change > 1e-9 * level)
        if period > 1 and is_open.any():
            change[is_open] = _mean_size(np.diff(block[:, is_open], axis=0))[0]
        sizes.change[which], sizes.level[which] = change, level
    return sizes


def _mean_size(block: Array) -> tuple[Array, Array]:
    count = (~np.isnan(block)).sum(axis=0)
    return np.nansum(np.abs(block), axis=0) / np.where(count > 0, count, np.nan), count


def count_sizes(period: int, rows: PanelRows) -> Array:
    """The histograms of the changes, and of the levels in units of those."""
    change, level, _ = sizes_of(sound_series(rows, data_faults(rows)), period)
    change, level = change[change > 0], level[change > 0]
    return np.array([np.histogram(np.log(each), _BINS)[0] for each in (change, level / change)])


@stored_as("pool_gauge")
@dataclass(frozen=True)
class Gauge:
    """How the series of one panel are scaled."""

    period: int
    usual_scale: float
    usual_level: float  # in units of the scale, as is the next
    highest_level: float
    in_units: Array  # for each regressor, whether it is divided by the scale too

    @classmethod
    def of(cls, period: int, counts: Array, n_regressors: int) -> Self:
        """From the sum of `count_sizes` over the parts of a panel."""
        totals = np.cumsum(counts, axis=1)

        def quantile(i: int, share: float) -> float:
            if totals[i, -1] == 0:
                return 1.0
            rank = int(share * (totals[i, -1] - 1)) + 1
            return float(np.exp(_BINS[np.searchsorted(totals[i], rank)] + 1 / 8))

        highest = _FAR_OUT * max(quantile(1, 0.75), 5)
        return cls(
            period, quantile(0, 0.5), quantile(1, 0.5), highest, np.zeros(n_regressors, bool)
        )

    def scales(self, stretches: Stretches) -> Array:
        """That of each past, or `FLAT`. A few values tell less than the level does."""
        change, level, count = sizes_of(stretches, self.period)
        is_few = (count <= _FEWEST_CHANGES) | np.isnan(change)
        scales = np.where(is_few, np.fmax(change, level / self.usual_level), change)
        is_flat = (change == 0) | (~is_few & (level > self.highest_level * change))
        return np.where(is_flat, FLAT, np.where(scales > 0, scales, self.usual_scale))

    def training_scales(self, rows: PanelRows) -> Array:
        """NaN for a series that stays out of the pool."""
        sound, scales = sound_series(rows, data_faults(rows)), full_nan(len(rows.ids))
        scales[sound.numbers] = self.scales(sound)
        return np.where(scales > 0, scales, np.nan)

    def with_units_of(self, rows: PanelRows) -> Self:
        """A regressor is in its series' units if dividing it makes the series far more alike."""
        scales, found = self.training_scales(rows), []
        for column in rows.regressors.T:
            known = np.where(np.isfinite(column), np.abs(column), 0)
            sizes = np.add.reduceat(known, rows.bounds[:-1]) / rows.lengths
            used = (sizes > 0) & (scales > 0)
            own, divided = np.log(sizes[used]), np.log(sizes[used] / scales[used])
            is_flag = np.isin(known, (0, 1)).all()
            found.append(len(own) > 1 and not is_flag and divided.var() < own.var() / 2)
        return replace(self, in_units=np.array(found, bool))

    def divisors(self, scales: Array | float) -> Array:
        """What each regressor is divided by, for each scale."""
        return np.where(self.in_units, np.asarray(scales)[..., None], 1.0)

    def joined(self, rows: PanelRows, scales: Array, gap: int) -> tuple[Array, Array]:
        """The scaled training rows and regressors, with ``gap`` rows of NaN before each series."""
        lengths = np.where(np.isnan(scales), 0, rows.n_fitted[: len(scales)])
        starts = np.cumsum(lengths + gap) - lengths
        source, target = ranges(rows.bounds[: len(scales)], lengths), ranges(starts, lengths)
        n, of_row = int(starts[-1] + lengths[-1]), np.repeat(scales, lengths)
        y, regressors = full_nan(n), full_nan(n, rows.regressors.shape[1])
        y[target] = rows.y[source] / of_row
        regressors[target] = rows.regressors[source] / self.divisors(of_row)
        return y, regressors

    def parts(self, stretches: Stretches, scales: Array) -> tuple[Stretches, Array, Array]:
        """The stretches in parts, the scale of each, and which stretch it is a part of.

        A stretch whose scale is NaN must not be scaled by rows that are yet to be predicted. So it
        is cut into parts of doubling length, each with the scale of its own past.
        """
        sources, firsts, stops = [np.arange(len(scales))], [], []
        first = stretches.firsts
        while len(first):
            rest = stretches.take(sources[-1])
            doubled = np.minimum(first + np.maximum(first - rest.begins, 1), rest.stops)
            stop = np.where(np.isnan(scales[sources[-1]]), doubled, rest.stops)
            firsts.append(first)
            stops.append(stop)
            sources.append(sources[-1][stop < rest.stops])
            first = stop[stop < rest.stops]
        source = np.concatenate(sources)
        parts = stretches.take(source)._replace(
            firsts=np.concatenate(firsts), stops=np.concatenate(stops)
        )
        found, new = scales[source], np.flatnonzero(np.isnan(scales[source]))
        found[new] = self.scales(parts.take(new))
        return parts, found, source
