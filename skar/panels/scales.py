"""The scale of each series, by which it is divided before it is pooled with others."""

import numpy as np

from skar.arrays import Array, full_nan
from skar.inputs.panel.rows import PanelRows, ranges
from skar.panels.stretches import Stretches


def own_scales(stretches: Stretches, period: int, fallback: float) -> Array:
    """The mean absolute change over ``period`` rows, in the past of each stretch.

    Where that is zero or unknown, it is the change over one row, or else the mean absolute value.
    """
    scales = np.full(len(stretches.begins), fallback)
    for which in stretches.blocks():
        block, found = stretches.take(which).pasts(), full_nan(len(which))
        for lag in dict.fromkeys((period, 1, 0)):
            is_open = np.isnan(found)
            values = block if is_open.all() else block[:, is_open]
            sizes = np.abs(values[lag:] - values[:-lag] if lag else values)
            means = np.nansum(sizes, axis=0) / np.maximum((~np.isnan(sizes)).sum(axis=0), 1)
            # A season that repeats exactly leaves only rounding.
            floor = 1e-9 * np.fmax.reduce(np.abs(values), axis=0)
            found[is_open] = np.where(means > floor, means, np.nan)
        scales[which] = np.where(np.isnan(found), fallback, found)
    return scales


def with_scales_of_new(
    stretches: Stretches, scales: Array, period: int, fallback: float
) -> tuple[Stretches, Array, Array]:
    """The stretches, the scale of each, and which of the given ones it is a part of.

    A new series must not be scaled by rows that are yet to be predicted. So it is cut into parts
    of doubling length, each with the scale of its own past.
    """
    sources, firsts, stops = [np.arange(len(stretches.begins))], [], []
    first = stretches.firsts
    while len(first):
        rest = stretches.take(sources[-1])
        doubled = np.minimum(first + np.maximum(first - rest.begins, 1), rest.stops)
        stop = np.where(rest.numbers >= 0, rest.stops, doubled)
        firsts.append(first)
        stops.append(stop)
        sources.append(sources[-1][stop < rest.stops])
        first = stop[stop < rest.stops]
    source = np.concatenate(sources)
    parts = stretches.take(source)._replace(
        firsts=np.concatenate(firsts), stops=np.concatenate(stops)
    )
    found, new = np.append(scales, np.nan)[parts.numbers], np.flatnonzero(parts.numbers < 0)
    found[new] = own_scales(parts.take(new), period, fallback)
    return parts, found, source


def joined(rows: PanelRows, scales: Array, gap: int) -> tuple[Array, Array]:
    """The scaled training rows and their regressors, with ``gap`` rows of NaN before each series.

    A series whose scale is NaN is left out.
    """
    lengths = np.where(np.isnan(scales), 0, rows.n_fitted)
    starts = np.cumsum(lengths + gap) - lengths
    source, target = ranges(rows.bounds[:-1], lengths), ranges(starts, lengths)
    n = int(starts[-1] + lengths[-1])
    y, regressors = full_nan(n), full_nan(n, rows.regressors.shape[1])
    y[target] = rows.y[source] / np.repeat(scales, lengths)
    regressors[target] = rows.regressors[source]
    return y, regressors
