"""The scale of each series, by which it is divided before it is pooled with others.

It is the mean absolute change over one season. A few changes tell that poorly, so the scale of a
short series leans on its level, in the ratio that is usual in the panel. A series whose level is
very large beside its changes is called flat. It would distort a pooled model, so it has no scale
and stays out.

Where the series return to means of their own, each is also moved to one common level. Otherwise
the model would take the differences between their levels for persistence.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from skar.arrays import Array, blocks_of_like_length, full_nan, ranges, side_by_side
from skar.estimation.ar.fit_many import BLOCK_VALUES
from skar.estimation.pool import PoolPart
from skar.filtering.origins import Origins, Series
from skar.panels.long_frames.rows import PanelRows
from skar.panels.models import data_faults
from skar.storage.state import stored_as

FLAT = 0.0
# A series is flat if its level over its change is this many times the upper quartile of that ratio.
_FAR_OUT = 20
_FEWEST_CHANGES = 3
_ENOUGH_CHANGES = 12
# The variance of the logarithm of a mean of n absolute normal changes is about this over n.
_VARIANCE_OF_ONE = np.pi / 2 - 1
_NORMAL_QUARTILES = 1.349  # how many standard deviations lie between them
# Sizes are counted in these bins of their logarithm, so that the parts of a panel add up.
_BIN_WIDTH = 1 / 32
_BINS = np.arange(-330, 330, _BIN_WIDTH)
# The series get their own means if those have, on average, at most this share of the errors.
_MOST_SHARE_OF_MEANS = 0.52
# Series whose level is fewer of their changes than this lie near zero, and are left there.
_LEAST_LEVEL = 1.25
# A regressor's means differ if they spread over this share of its spread within the series.
_DIFFERENT_MEANS = 0.5


class Sizes(NamedTuple):
    """How large each series and its changes are. Each field has the shape (series,)."""

    change: Array  # the mean absolute change; NaN if no two values are consecutive
    level: Array  # the mean absolute value
    n_values: Array  # how many values are known
    n_changes: Array  # how many changes over a season there are

    @classmethod
    def of(cls, y: Array, first_rows: Array, stops: Array, period: int) -> "Sizes":
        """The sizes of ranges of y. Changes are over ``period`` rows, or else over one row."""
        n = len(first_rows)
        sizes = cls(full_nan(n), full_nan(n), np.zeros(n, np.int64), np.zeros(n, np.int64))
        for which in blocks_of_like_length(stops - first_rows, BLOCK_VALUES):
            block = side_by_side(y, first_rows[which], stops[which])
            level, sizes.n_values[which] = _mean_size(block)
            change, n_changes = _mean_size(block[period:] - block[:-period])
            # A season that repeats exactly leaves only rounding.
            tells_little = (n_changes < _FEWEST_CHANGES) | ~(change > 1e-9 * level)
            if period > 1 and tells_little.any():
                change[tells_little] = _mean_size(np.diff(block[:, tells_little], axis=0))[0]
            sizes.change[which] = change
            sizes.level[which] = level
            sizes.n_changes[which] = n_changes
        return sizes

    def histograms(self) -> Array:
        """The histograms of the changes, and of the levels in units of the changes."""
        moves = self.change > 0
        change = self.change[moves]
        ratio = self.level[moves] / change
        return np.array([np.histogram(np.log(each), _BINS)[0] for each in (change, ratio)])


def _mean_size(block: Array) -> tuple[Array, Array]:
    count = (~np.isnan(block)).sum(axis=0)
    return np.nansum(np.abs(block), axis=0) / np.where(count > 0, count, np.nan), count


def training_sizes(period: int, rows: PanelRows) -> Sizes:
    """The sizes of a panel's series. One that cannot be fitted counts as empty."""
    stops = rows.bounds[1:].copy()
    faulty = list(data_faults(rows))
    stops[faulty] = rows.bounds[faulty]
    return Sizes.of(rows.y, rows.bounds[:-1], stops, period)


def votes_on_means(period: int, rows: PanelRows, sizes: Sizes) -> Array:
    """How well their own means forecast the series: a sum of shares, and the number of series.

    The last quarter of a series is forecast by the mean of all the earlier rows, and by the mean of
    their last cycle. The share is that of the former in the absolute errors of both.
    """
    is_sound = sizes.change > 0
    firsts = rows.bounds[:-1][is_sound]
    lengths = rows.lengths[is_sound]
    n_held = lengths // 4
    cuts = firsts + lengths - n_held
    held = rows.y[ranges(cuts, n_held)]
    stops = np.cumsum(n_held)
    errors = []
    for starts in (firsts, np.maximum(cuts - period, firsts)):
        deviations = np.abs(held - np.repeat(means_of_ranges(rows.y, starts, cuts), n_held))
        errors.append(means_of_ranges(deviations, stops - n_held, stops))
    both = errors[0] + errors[1]
    shares = errors[0][both > 0] / both[both > 0]
    return np.array([shares.sum(), len(shares)])


def means_of_ranges(values: Array, starts: Array, stops: Array) -> Array:
    """The mean of the finite values in each range, or NaN if it has none."""
    values = values[ranges(starts, stops - starts)]
    is_known = np.isfinite(values)
    series_indices = np.repeat(np.arange(len(starts)), stops - starts)[is_known]
    counts = np.bincount(series_indices, minlength=len(starts))
    sums = np.bincount(series_indices, values[is_known], len(starts))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


@stored_as("pool_scaling")
@dataclass(frozen=True)
class Scaling:
    """How the series of one panel are scaled."""

    period: int  # the lag of the changes
    usual_scale: float  # the median scale of the series
    usual_level: float  # their median level, in units of their scales
    highest_level: float  # in the same units, the level above which a series is flat
    in_units: Array  # for each regressor, whether it is divided by the scale too
    # The variance of the log level among the series. Older models lack it.
    level_variance: float | None = None
    # In units of their scales, the mean that all series are moved to; None if they stay put.
    common_level: float | None = None
    # (2, regressors) the slope and the mean of each. Their effect is no part of a series' mean.
    effects: Array | None = None

    @classmethod
    def of(cls, period: int, histograms: Array, n_regressors: int) -> Self:
        """The scaling of a panel, from the sum of `Sizes.histograms` over its parts."""
        changes, levels = histograms
        deviation = np.log(_quantile(levels, 0.75) / _quantile(levels, 0.25)) / _NORMAL_QUARTILES
        return cls(
            period=period,
            usual_scale=_quantile(changes, 0.5),
            usual_level=_quantile(levels, 0.5),
            highest_level=_FAR_OUT * max(_quantile(levels, 0.75), 5),
            in_units=np.zeros(n_regressors, bool),
            level_variance=float(deviation**2),
        )

    def scales(self, sizes: Sizes) -> Array:
        """The scale of each series, or `FLAT`."""
        change, level, n_values, _ = sizes
        # Two or three changes may be small by chance, so the scale is at least what is usual for
        # a series of that level.
        is_short = (n_values <= _FEWEST_CHANGES) | np.isnan(change)
        scales = np.where(is_short, np.fmax(change, level / self.usual_level), change)
        if self.level_variance is not None:
            scales = self._leaning_on_level(scales, sizes, self.level_variance)
        scales = np.where(scales > 0, scales, self.usual_scale)
        is_flat = (change == 0) | (~is_short & (level > self.highest_level * change))
        return np.where(is_flat, FLAT, scales)

    def _leaning_on_level(self, scales: Array, sizes: Sizes, level_variance: float) -> Array:
        """Each short series' own scale and the usual one for its level, by their precisions."""
        n = sizes.n_changes
        own = n * level_variance / (n * level_variance + _VARIANCE_OF_ONE)
        # With so few, `change` is over one row. Within a season that is another quantity.
        own[n < _FEWEST_CHANGES] = 0.0
        own[n >= _ENOUGH_CHANGES] = 1.0
        return np.asarray(scales**own * (sizes.level / self.usual_level) ** (1 - own))

    def training_scales(self, sizes: Sizes) -> Array:
        """The scale of each series, with NaN for one that stays out of the pool."""
        scales = self.scales(sizes)
        return np.where((scales > 0) & (sizes.n_values > 0), scales, np.nan)

    def with_units_of(self, rows: PanelRows, scales: Array, are_quantities: Array) -> Self:
        """The scaling with ``in_units`` set for each regressor that grows with its series.

        Such a regressor is far more alike across the series once it is divided by their scales.
        """
        in_units = np.zeros(len(are_quantities), bool)
        for j in np.flatnonzero(are_quantities):
            column = rows.regressors[:, j]
            absolute = np.where(np.isfinite(column), np.abs(column), 0)
            sizes = np.add.reduceat(absolute, rows.bounds[:-1]) / rows.lengths
            used = (sizes > 0) & (scales > 0)
            own = np.log(sizes[used])
            divided = np.log(sizes[used] / scales[used])
            is_flag = np.isin(absolute, (0, 1)).all()
            in_units[j] = len(own) > 1 and not is_flag and divided.var() < own.var() / 2
        return replace(self, in_units=in_units)

    def with_own_means(self, histograms: Array, votes: Array) -> Self:
        """The scaling with a common level, if the sum of `votes_on_means` is for one.

        That level is the highest in the pool, so no series that is positive turns negative.
        """
        _, levels = histograms
        shares, n_series = votes
        if shares >= _MOST_SHARE_OF_MEANS * n_series or _quantile(levels, 0.75) < _LEAST_LEVEL:
            return self
        highest = min(_quantile(levels, 1.0) * np.exp(_BIN_WIDTH), self.highest_level)
        return replace(self, common_level=float(highest), effects=np.zeros((2, len(self.in_units))))

    def with_effects(self, rows: PanelRows, scales: Array, are_quantities: Array) -> Self:
        """The scaling with the effects of the regressors whose means differ among the series.

        They come from least squares within the series. A flag counts as a category, and has none.
        """
        if self.common_level is None or not are_quantities.any():
            return self
        y, regressors, lengths = self.scaled_rows(rows, scales, np.zeros(len(scales)))
        stops = np.cumsum(lengths)
        table = np.column_stack([regressors, y])
        table[np.isnan(table).any(axis=1)] = np.nan
        means = np.column_stack(
            [means_of_ranges(column, stops - lengths, stops) for column in table.T]
        )
        within = np.nan_to_num(table - np.repeat(means, lengths, axis=0))
        means = np.ma.masked_invalid(means[:, :-1])
        between = means.std(axis=0).filled(0)
        sizes = within[:, :-1].std(axis=0)
        is_flag = np.isin(np.nan_to_num(regressors), (0, 1)).all(axis=0)
        is_static = sizes <= 1e-9 * np.abs(means).max(axis=0).filled(0)
        used = are_quantities & ~is_flag & ~is_static & (between > _DIFFERENT_MEANS * sizes)
        effects = np.zeros((2, len(used)))
        slopes = np.linalg.lstsq(within[:, :-1][:, used] / sizes[used], within[:, -1], rcond=None)
        effects[:, used] = slopes[0] / sizes[used], means.mean(axis=0)[used]
        return replace(self, effects=effects)

    def offsets(self, series: Series, stops: Array, scales: Array) -> Array:
        """What is taken from each series before it is scaled, by its rows up to ``stops``."""
        if self.common_level is None or self.effects is None:
            return np.zeros(len(scales))
        offsets = means_of_ranges(series.y, series.first_rows, stops) - self.common_level * scales
        slopes, usual = self.effects
        divisors = self.regressor_scales(scales)
        for j in np.flatnonzero(slopes).tolist():
            means = means_of_ranges(series.regressors[:, j], series.first_rows, stops)
            offsets -= scales * slopes[j] * np.nan_to_num(means / divisors[:, j] - usual[j])
        return np.nan_to_num(offsets)

    def regressor_scales(self, scales: Array | float) -> Array:
        """What each regressor is divided by, for each scale."""
        return np.where(self.in_units, np.asarray(scales)[..., None], 1.0)

    def training_offsets(self, rows: PanelRows, scales: Array) -> Array:
        """The offset of each series of a panel, by its training rows."""
        firsts = rows.bounds[:-1]
        series = Series(rows.y, rows.regressors, firsts, 0 * firsts, 0 * firsts)
        return self.offsets(series, firsts + rows.n_fitted * (scales > 0), scales)

    def scaled_rows(self, rows: PanelRows, scales: Array, offsets: Array) -> PoolPart:
        """The training rows of the series that have a scale, less their offsets and divided."""
        members = np.flatnonzero(~np.isnan(scales))
        lengths = rows.n_fitted[members]
        source = ranges(rows.bounds[members], lengths)
        of_row = np.repeat(scales[members], lengths)
        regressors = rows.regressors[source] / self.regressor_scales(of_row)
        y = rows.y[source]
        if offsets.any():
            y -= np.repeat(offsets[members], lengths)
        return PoolPart(y / of_row, regressors, lengths)

    def with_scales(self, origins: Origins, scales: Array) -> tuple[Origins, Array]:
        """The origins, and a scale for each of their series, where NaN in ``scales`` lacks one.

        Such a series must not be scaled by values after an origin. So its origins are cut into
        groups, whose pasts double in length, and each group has the scale of its shortest past.
        """
        if not np.isnan(scales).any():
            return origins, scales
        series = origins.series
        series_indices = np.repeat(np.arange(origins.n_series), origins.counts)
        lengths = origins.rows - series.first_rows[series_indices]
        shortest = np.maximum(lengths[origins.bounds[:-1]], 1)[series_indices]
        n_doublings = np.where(
            np.isnan(scales)[series_indices], np.frexp(lengths // shortest)[1], 0
        )
        opens_group = (np.diff(series_indices, prepend=-1) > 0) | (
            np.diff(n_doublings, prepend=0) != 0
        )
        firsts = np.flatnonzero(opens_group)
        grouped = origins._replace(
            series=series.take(series_indices[firsts]),
            bounds=np.append(firsts, len(series_indices)),
        )
        scales = scales[series_indices[firsts]]
        new = np.flatnonzero(np.isnan(scales))
        first_rows = grouped.series.first_rows[new]
        scales[new] = self.scales(
            Sizes.of(series.y, first_rows, origins.rows[firsts[new]], self.period)
        )
        return grouped, scales


def _quantile(histogram: Array, share: float) -> float:
    totals = np.cumsum(histogram)
    if totals[-1] == 0:
        return 1.0
    rank = int(share * (totals[-1] - 1)) + 1
    return float(np.exp(_BINS[np.searchsorted(totals, rank)] + _BIN_WIDTH / 2))
