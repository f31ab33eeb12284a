"""What a series' own rolling-origin errors say of some candidate forecasts.

Let a be a candidate's mean error one step ahead over the last few rows, and b its mean error over
the leads up to the wanted one, over many more rows. Its weight is proportional to

    prior * a**-8 * b**-6.

The powers shrink where there are few errors, and that of a also fades with the lead. The errors of
the weighted forecast, in units of a model's standard error, then say how to widen its intervals.

Arrays have a last axis of consecutive origins. What is found for an origin comes from a fixed
number of rows before it, and from nothing else.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from skar.arrays import Array, full_nan

# Errors are measured at these leads. Neighbours would say much the same, so the gaps grow.
_LEADS = np.array([0, 1, 2, 3, 5, 7, 10, 15, 22, 31, 44, 63, 90, 127, 180, 255, 361, 511])
_SPANS = np.gradient(_LEADS)

_PRIOR_OF_BASELINE = 0.02
# The baselines must earn this share before they get any, so a clean series is left to the models.
_THRESHOLD = 0.3
_LATEST_POWER = 8.0
_LATEST_HALF_LIFE = 4.0
_LEAD_THAT_HALVES_POWER = 45.0
_LASTING_POWER = 6.0
# Errors of many steps overlap, so the half-life grows by two rows with each lead.
_LASTING_HALF_LIFE = 40.0
_ROWS_FOR_WEIGHTS = 500
# The powers are halved at so many errors.
_FEW_LATEST = 6.0
_FEW_LASTING = 10.0

_WIDTH_HALF_LIFE = 60.0
_ROWS_FOR_WIDTH = 240
# The model's own standard error counts as this many errors, both for the width and for the shape.
_PRIOR_ERRORS = 15.0
_MOST_SHAPE = 0.5
SHAPE_PROBABILITIES = (np.arange(64) + 0.5) / 64


def judged_leads(last_lead: int) -> Array:
    """The leads whose errors are needed for the leads up to ``last_lead``."""
    return _LEADS[: np.searchsorted(_LEADS, last_lead) + 1]


def origins_needed(leads: Array) -> tuple[int, int]:
    """How many earlier origins bear on the weights at an origin, and how many on the width."""
    delay = int(leads[-1]) + 1
    return _ROWS_FOR_WEIGHTS + delay, _ROWS_FOR_WIDTH + delay


def at_leads(values: Array, leads: Array, origins: Array) -> Array:
    """Interpolate ``values``, whose last axes are the judged leads and all origins.

    ``leads`` has a column for each of the positions ``origins``.
    """
    n_judged = values.shape[-2]
    positions = np.interp(leads, _LEADS[:n_judged], np.arange(n_judged))
    below = positions.astype(np.int64)
    low = values[..., below, origins]
    high = values[..., np.minimum(below + 1, n_judged - 1), origins]
    return np.asarray(low + (high - low) * (positions - below))


def candidate_weights(
    errors: Array, is_available: Array, period: int, for_mean: bool, resolution: float
) -> Array:
    """The weights of the candidates, of which the first is the model, at the last origins.

    ``errors`` has the shape (candidates, leads, origins), and NaN where a target is unknown. The
    weights have the shape of ``is_available``, which covers only the last of those origins. Errors
    count as equal below ``resolution``. No lead is judged by less than a whole ``period``.
    """
    n_leads = errors.shape[1]
    leads = _LEADS[:n_leads]
    losses, power = _losses(errors, for_mean)
    losses = np.concatenate([~np.isnan(errors[:1]), losses])
    floor = resolution**power
    last = slice(-is_available.shape[-1], None)

    half_lives = _LASTING_HALF_LIFE + 2 * leads
    sums = _discounted_sums(losses, half_lives, _ROWS_FOR_WEIGHTS)[..., last]
    up_to = np.minimum(np.searchsorted(leads, np.maximum(leads, period - 1)), n_leads - 1)
    counts = sums[0, up_to]
    totals = np.cumsum(sums * _SPANS[:n_leads, None], axis=1)[:, up_to]
    lasting = totals[1:] / np.maximum(totals[0], 1e-9) + floor
    scores = np.log(lasting) * (_LASTING_POWER * counts / (counts + _FEW_LASTING))

    latest = _discounted_sums(losses[:, :1], np.array([_LATEST_HALF_LIFE]), _ROWS_FOR_WEIGHTS)
    latest = latest[..., last]
    # A few errors near zero are luck, so a part of the model's usual error is added to them all.
    latest = latest[1:] / np.maximum(latest[0], 1e-9) + 0.05 * lasting[:1, :1]
    fading = 1 / (1 + leads[:, None] / _LEAD_THAT_HALVES_POWER)
    scores += np.log(latest) * (_LATEST_POWER * fading * sums[0, 0] / (sums[0, 0] + _FEW_LATEST))

    log_odds = (scores[0] - scores) / power
    log_odds[1:] += math.log(_PRIOR_OF_BASELINE)
    weights = np.exp(np.clip(log_odds, -600.0, 600.0)) * is_available
    of_baselines = weights[1:].sum(axis=0)
    share = np.maximum(of_baselines / (1 + of_baselines) - _THRESHOLD, 0) / (1 - _THRESHOLD)
    weights *= share / np.maximum(of_baselines, 1e-300)
    weights[0] = 1 - share
    return np.asarray(weights)


def width_factors(standardised: Array, for_mean: bool) -> Array:
    """The (leads, origins) factors that would have made these errors standard normal in size."""
    n_leads = len(standardised)
    is_known = ~np.isnan(standardised)
    losses, power = _losses(standardised, for_mean)
    sizes = losses / (2 ** (power / 2) * math.gamma((power + 1) / 2) / math.sqrt(math.pi))
    half_lives = np.full(n_leads, _WIDTH_HALF_LIFE)
    sums = _discounted_sums(np.array([is_known, sizes]), half_lives, _ROWS_FOR_WIDTH)
    # The errors at earlier leads steady those at a lead, and the nearest of them count most.
    weights = (_SPANS * (_LEADS + 1) ** 2)[:n_leads, None]
    counts, totals = np.cumsum(sums * weights, axis=1) / np.cumsum(weights, axis=0)
    return np.asarray(((totals + _PRIOR_ERRORS) / (counts + _PRIOR_ERRORS)) ** (1 / power))


def error_quantiles(one_step: Array, origins: Array) -> tuple[Array, Array]:
    """The quantiles of the errors before each of ``origins``, and the share that they deserve.

    The quantiles are at `SHAPE_PROBABILITIES`, less the median, with a last axis of origins.
    """
    padded = np.append(full_nan(_ROWS_FOR_WIDTH), one_step)
    ordered = np.sort(sliding_window_view(padded, _ROWS_FOR_WIDTH)[origins])  # NaN goes last
    counts = _ROWS_FOR_WIDTH - np.isnan(ordered).sum(axis=1)
    ranks = np.append(0.5, SHAPE_PROBABILITIES)[:, None] * np.maximum(counts - 1, 0)
    below = ordered[np.arange(len(origins)), np.floor(ranks).astype(np.int64)]
    above = ordered[np.arange(len(origins)), np.ceil(ranks).astype(np.int64)]
    quantiles = np.where(counts > 0, below + (above - below) * (ranks % 1), 0.0)
    return quantiles[1:] - quantiles[0], _MOST_SHAPE * counts / (counts + _PRIOR_ERRORS)


def _losses(errors: Array, for_mean: bool) -> tuple[Array, float]:
    """A power of the size of each error, or 0 for NaN, and that power.

    Squares favour a mean. Under a power below 1, one surprise does not drown the errors after it.
    """
    sizes = np.fmax(np.abs(errors), 0.0)
    return (sizes**2, 2.0) if for_mean else (np.sqrt(sizes * np.sqrt(sizes)), 0.75)


def _discounted_sums(values: Array, half_lives: Array, n_rows: int) -> Array:
    """For each origin, the discounted sum of the last ``n_rows`` values that are known at it.

    ``values`` has the shape (k, leads, origins), and belongs to forecasts from those origins. The
    value at a lead is known lead + 1 origins later.
    """
    n_origins = values.shape[-1]
    sums = np.zeros(values.shape)
    for i, half_life in enumerate(half_lives.tolist()):
        delay = int(_LEADS[i]) + 1
        if delay >= n_origins:
            break
        decay = 0.5 ** (1 / half_life)
        own = lfilter([1.0], [1.0, -decay], values[:, i, :-delay])
        if own.shape[1] > n_rows:
            own[:, n_rows:] = np.maximum(own[:, n_rows:] - decay**n_rows * own[:, :-n_rows], 0)
        sums[:, i, delay:] = own
    return sums
