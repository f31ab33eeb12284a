"""From a series as it came to the one that the members share, and the seasons of that.

Closures become holes, the regressors' effect is taken out, and what is left is screened for
outliers. A fit finds each of these. A forecast applies them to the past of its origins.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan
from skar.automatic.effect import Effect, fit_effect
from skar.estimation.closures import Closures
from skar.estimation.outliers import Screen, fit_screen
from skar.estimation.regression import Regression
from skar.estimation.season_search import candidate_periods, without_closures
from skar.estimation.seasons import Season, find_seasons
from skar.filtering.counts import order_dispersions

# A stretch between two jumps is fitted alone if it has this many values, and this many cycles.
_FEWEST_UNBROKEN = 32
_FEWEST_UNBROKEN_CYCLES = 3
# Counts are intermittent if over this share of them are zero.
_INTERMITTENT_ZEROS = 0.2


class Cleaned(NamedTuple):
    """The shared series, and what was found on the way to it."""

    y: Array  # (rows,) without closures, the regressors' effect and outliers
    periods: tuple[int, ...]  # the periods that were tested for a season
    seasons: tuple[Season, ...]  # the seasons that were found, the shortest first
    closures: Closures | None
    effect: Effect | None
    screen: Screen | None
    breaks: Array  # the rows after the far jumps that have lasted
    is_positive: bool  # whether the series is modelled as one that cannot be negative
    dispersion: float | None  # that of the orders, if the open rows are counts with many zeros
    is_intermittent: bool  # whether the zeros of those counts are common


def clean(
    y: Array,
    regressors: Array,
    period: int | None,
    *,
    may_have_longer: bool,
    may_be_positive: bool = True,
    robust: bool = True,
) -> Cleaned:
    """Clean y for the members, and find its seasons. A ``period`` of None is searched for."""
    periods = candidate_periods(
        y,
        regressors,
        period,
        may_have_longer=may_have_longer,
        may_be_positive=may_be_positive,
        robust=robust,
    )
    closures = None
    if may_be_positive:
        y, closures = without_closures(y, regressors, periods)

    dispersion = _dispersion(y) if may_be_positive else None
    is_intermittent = may_be_positive and _is_intermittent(y)
    effect = None
    rest = y
    if regressors.shape[1]:
        effect = fit_effect(y, regressors, periods, may_be_positive)
        rest = effect.removed(y, regressors, 0)
    screen = fit_screen(rest, periods, may_be_positive) if robust and not is_intermittent else None
    if screen is not None and effect is not None:
        screened = screen.apply(rest, 0)
        if len(screened.outliers):  # they have distorted the effect
            sound = effect.restored(screened.values, regressors, 0)
            effect = fit_effect(sound, regressors, periods, may_be_positive)
            rest = effect.removed(y, regressors, 0)
            screen = fit_screen(rest, periods, may_be_positive)
    breaks = np.empty(0, np.int64)
    if screen is not None:
        screened = screen.apply(rest, 0)
        rest = screened.values
        breaks = screened.breaks

    is_positive = may_be_positive and not (y[~np.isnan(rest)] < 0).any()
    # A season needs many cycles, so it is fitted across a jump sooner than to a short stretch.
    seasonal = latest_unbroken(rest, breaks, max(periods, default=1), least_share=1 / 3)
    seasons = find_seasons(seasonal, periods, may_multiply=is_positive)
    return Cleaned(
        y=rest,
        periods=periods,
        seasons=seasons,
        closures=closures,
        effect=effect,
        screen=screen,
        breaks=breaks,
        is_positive=is_positive,
        dispersion=dispersion,
        is_intermittent=is_intermittent,
    )


def latest_unbroken(y: Array, breaks: Array, period: int, least_share: float = 0.0) -> Array:
    """y with holes outside the latest stretch between ``breaks`` that has enough to fit.

    One jump would otherwise pass for a drift, and two for a cycle. The stretch must vary, and hold
    ``least_share`` of the observations. Without such a stretch, the result is y.
    """
    is_known = ~np.isnan(y)
    fewest = max(_FEWEST_UNBROKEN, _FEWEST_UNBROKEN_CYCLES * period, least_share * is_known.sum())
    for first, stop in reversed(list(pairwise([0, *breaks.tolist(), len(y)]))):
        observed = y[first:stop][is_known[first:stop]]
        if len(observed) >= fewest and np.ptp(observed) > 0:
            stretch = full_nan(len(y))
            stretch[first:stop] = y[first:stop]
            return stretch
    return y


def rough_outliers(y: Array, regressors: Array, period: int, *, may_be_positive: bool) -> Array:
    """The rows of the outliers, found quickly: by least squares, and with no test of the period."""
    if may_be_positive and _is_intermittent(y):
        return np.empty(0, np.int64)
    n_usable = np.count_nonzero(~np.isnan(y + regressors.sum(axis=1)))
    if 0 < 5 * regressors.shape[1] < n_usable:
        rough = Regression(y, regressors, "auto", fit_intercept=True)
        y = rough.disturbances(rough.ols_exog_coef)
    screen = fit_screen(y, (period,), may_be_positive)
    return np.empty(0, np.int64) if screen is None else screen.apply(y, 0).outliers


def _dispersion(y: Array) -> float | None:
    (dispersion,) = order_dispersions(y, np.array([len(y)]))
    return None if np.isnan(dispersion) else float(dispersion)


def _is_intermittent(y: Array) -> bool:
    """Whether y is counts that are often zero. Their large orders are no outliers."""
    is_often_zero = np.count_nonzero(y == 0) > _INTERMITTENT_ZEROS * np.count_nonzero(y >= 0)
    return bool(is_often_zero) and _dispersion(y) is not None
