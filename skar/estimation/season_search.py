"""Look for a season in a series whose closures and outliers could hide it.

`AutoForecaster` and `check_stationarity` both come here, so that they report the same period.
"""

import numpy as np

from skar.arrays import Array
from skar.estimation.closures import Closures, find_closures
from skar.estimation.outliers import fit_screen
from skar.estimation.regression import Regression
from skar.estimation.seasons import Season, calendar_periods, find_periods

FEWEST_USABLE_ROWS = 3
# So few negative values, such as refunds or a code for "missing", leave zeros their meaning.
_STRAY_SHARE = 0.05


def candidate_periods(
    y: Array,
    regressors: Array,
    period: int | None,
    *,
    may_have_longer: bool,
    may_be_positive: bool = True,
    robust: bool = True,
) -> tuple[int, ...]:
    """The periods to test for a season. They are looked for in y if ``period`` is None."""
    if period is None:
        return _periods_in(y, regressors, may_be_positive, robust)
    return calendar_periods(y, period, may_have_longer)


def without_closures(
    y: Array, regressors: Array, periods: tuple[int, ...]
) -> tuple[Array, Closures | None]:
    """y with holes where it is closed, and its closures. None if its zeros cannot be closures."""
    most_strays = max(_STRAY_SHARE * np.count_nonzero(y > 0), 1)
    if np.count_nonzero(y < 0) > most_strays:
        return y, None
    closures = find_closures(y, regressors, periods)
    opened = closures.open_rows(y, regressors, 0).y
    if np.count_nonzero(~np.isnan(opened + regressors.sum(axis=1))) < FEWEST_USABLE_ROWS:
        return y, None
    return opened, closures


def shortest_period(seasons: tuple[Season, ...], closures: Closures | None) -> int:
    """The shortest period of the seasons and of the cyclic closures; 1 if there is none."""
    periods = [season.period for season in seasons]
    if closures is not None:
        periods += [len(closed) for closed in closures.phases]
    return min(periods, default=1)


def _periods_in(
    y: Array, regressors: Array, may_be_positive: bool, robust: bool
) -> tuple[int, ...]:
    """Search y for periods, first without its outliers and then with them.

    One outlier can hide a season, but so can the removal of a season's own peaks.
    """
    if may_be_positive:
        opened = find_closures(y, regressors[:, :0], ()).open_rows(y, regressors, 0).y
        y = opened if np.count_nonzero(~np.isnan(opened + regressors.sum(axis=1))) > 2 else y
    if regressors.shape[1]:
        rough = Regression(y, regressors, "auto", fit_intercept=True)
        # A flag for the closed days would take their cycle with it.
        if (y == 0).any() and (periods := find_periods(y)):
            return periods
        y = rough.disturbances(rough.ols_exog_coef)
    screen = fit_screen(y, (), may_be_positive) if robust else None
    if screen is not None:
        screened = screen.apply(y, 0).values
        if not np.array_equal(screened, y, equal_nan=True) and (periods := find_periods(screened)):
            return periods
    return find_periods(y)
