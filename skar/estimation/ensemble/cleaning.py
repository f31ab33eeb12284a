"""From a series as it came to the one that the members share, and the seasons of that.

Closures become holes, the regressors' effect is taken out, and what is left is screened for wild
values and shifts. A fit finds each of these. A forecast applies them to the past of its origins.
"""

from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.ensemble.closures import Closures, find_closures
from skar.estimation.ensemble.effect import Effect, fit_effect
from skar.estimation.ensemble.outliers import Screen, fit_screen
from skar.estimation.regression import Regression
from skar.estimation.seasons import Season, calendar_periods, find_periods, find_seasons

FEWEST_USABLE_ROWS = 3
# So few negative values, such as refunds or a code for "missing", leave zeros their meaning.
_STRAY_SHARE = 0.05


class Cleaned(NamedTuple):
    """The shared series, and what was found on the way to it."""

    y: Array
    periods: tuple[int, ...]  # that were tested for a season
    seasons: tuple[Season, ...]
    closures: Closures | None
    effect: Effect | None
    screen: Screen | None
    is_positive: bool  # no sound value is negative, and the caller lets that count


def clean(
    y: Array,
    regressors: Array,
    period: int | None,
    *,
    may_have_longer: bool,
    may_be_positive: bool = True,
    robust: bool = True,
) -> Cleaned:
    """A ``period`` of None is looked for in the data."""
    if period is None:
        periods = _periods_in(y, regressors, may_be_positive, robust)
    else:
        periods = calendar_periods(y, period, may_have_longer)
    closures = None
    most_strays = max(_STRAY_SHARE * np.count_nonzero(y > 0), 1)
    if may_be_positive and np.count_nonzero(y < 0) <= most_strays:
        closures = find_closures(y, regressors, periods)
        opened = closures.open_rows(y, regressors, 0).y
        if np.count_nonzero(~np.isnan(opened + regressors.sum(axis=1))) >= FEWEST_USABLE_ROWS:
            y = opened
        else:
            closures = None

    effect = None
    rest = y
    if regressors.shape[1]:
        effect = fit_effect(y, regressors, periods, may_be_positive)
        rest = effect.removed(y, regressors, 0)
    screen = fit_screen(rest, periods, may_be_positive) if robust else None
    if screen is not None and effect is not None:
        screened = screen.apply(rest, 0)
        if len(screened.outliers) or len(screened.shifts):  # they have distorted the effect
            sound = effect.restored(screened.values, regressors, 0)
            effect = fit_effect(sound, regressors, periods, may_be_positive)
            rest = effect.removed(y, regressors, 0)
            screen = fit_screen(rest, periods, may_be_positive)
    if screen is not None:
        rest = screen.apply(rest, 0).values

    is_positive = may_be_positive and not (y[~np.isnan(rest)] < 0).any()
    seasons = find_seasons(rest, periods, may_multiply=is_positive)
    return Cleaned(rest, periods, seasons, closures, effect, screen, is_positive)


def shortest_period(seasons: tuple[Season, ...], closures: Closures | None) -> int:
    """That of the seasons and of the closures that come in a cycle; 1 if there is none."""
    periods = [season.period for season in seasons]
    if closures is not None:
        periods += [len(closed) for closed in closures.phases]
    return min(periods, default=1)


def _periods_in(
    y: Array, regressors: Array, may_be_positive: bool, robust: bool
) -> tuple[int, ...]:
    """One wild value can hide a season, but so can the removal of a season's own peaks."""
    if may_be_positive:
        opened = find_closures(y, regressors[:, :0], ()).open_rows(y, regressors, 0).y
        y = opened if np.count_nonzero(~np.isnan(opened + regressors.sum(axis=1))) > 2 else y
    if regressors.shape[1]:
        rough = Regression(y, regressors, "auto", fit_intercept=True)
        # A flag for the closed days would take their cycle with it.
        if (y == 0).any() and (periods := find_periods(y)):
            return periods
        y = rough.errors(rough.ols_exog_coef)
    screen = fit_screen(y, (), may_be_positive) if robust else None
    if screen is not None:
        screened = screen.apply(y, 0).values
        if not np.array_equal(screened, y, equal_nan=True) and (periods := find_periods(screened)):
            return periods
    return find_periods(y)
