"""What a moving mean looks like: a season, a straight line or a step."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from skar.arrays import Array
from skar.diagnostics.hypothesis_tests import adf, adf_order
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.lagged_products import lagged_products
from skar.estimation.records import ARSettings
from skar.estimation.working_series import WorkingSeries

_FEWEST_CYCLES = 3
_LONGEST_PERIOD = 400
_CALENDAR_PERIODS = (4, 5, 7, 12, 24, 48, 52, 168)
# The share of the variance, around a line or of the differences, that a season must explain.
_SEASONAL_SHARE = 0.4
# The level is strict for a period that is merely the best of many.
_LEVEL_IN_CALENDAR, _LEVEL_OTHERWISE = 0.01, 1e-5


class Pattern(NamedTuple):
    """A mean that moves, around which the series has no unit root."""

    kind: str  # "line" or "step"
    row: int  # the first after the step
    residuals: Array


def find_season(values: Array) -> tuple[int, Array]:
    """The period of a pattern that repeats, or 0, and the series without that pattern."""
    detrended = line_residuals(values)
    best_pvalue, best = 1.0, (0, values)
    # The differences show a season on a series that wanders, and the levels show a slow one.
    for view, diff in ((detrended, 0), (np.diff(values, prepend=np.nan), 1)):
        period = _likeliest_period(view)
        if not period:
            continue
        pattern = _means_by_phase(view, period)
        if diff:
            pattern = np.cumsum(pattern) - np.cumsum(pattern).mean()
        is_usual = period in _CALENDAR_PERIODS
        if not is_usual and not _has_its_fundamental(pattern):
            continue
        season = np.resize(pattern, len(values))
        pvalue = _season_pvalue(detrended, line_residuals(values - season), period)
        if pvalue < min(best_pvalue, _LEVEL_IN_CALENDAR if is_usual else _LEVEL_OTHERWISE):
            best_pvalue, best = pvalue, (period, values - season)
    return best


def find_pattern(values: Array) -> Pattern | None:
    """The line or the step that fits better, if it leaves no unit root."""
    n = np.count_nonzero(~np.isnan(values))
    line, step = Pattern("line", 0, line_residuals(values)), best_step(values)
    # Fitting either moves the Dickey-Fuller statistic down. These are its 2.5% points under a
    # random walk, by simulation.
    pattern, critical = line, -3.66 - 7 / n
    # The step's row was chosen to fit, so it has to do better by a margin.
    if np.nanvar(step.residuals) * (1 + 4 / n) < np.nanvar(line.residuals):
        pattern, critical = step, -4.6 - 10 / n
    if is_rounding(pattern.residuals, values):
        return pattern
    return pattern if dickey_fuller(pattern.residuals) < critical else None


def dickey_fuller(values: Array) -> float:
    """The ADF statistic with lags by BIC, which wastes fewer rows than AIC; NaN if it has none."""
    try:
        return adf(values, lags=adf_order(WorkingSeries(values), "bic") - 1).statistic
    except ValueError:
        return np.nan


def is_rounding(residuals: Array, values: Array) -> bool:
    """Whether what a fit leaves of ``values`` is no more than rounding error."""
    return bool(np.nanstd(residuals) <= 1e-14 * np.nanmax(np.abs(values)))


def line_residuals(values: Array) -> Array:
    """The series less its least-squares line."""
    rows = np.where(np.isnan(values), np.nan, np.arange(len(values)))
    rows, centred = rows - np.nanmean(rows), values - np.nanmean(values)
    return np.asarray(centred - rows * np.nansum(rows * centred) / np.nansum(rows**2))


def best_step(values: Array) -> Pattern:
    """The single shift of the mean that leaves the least variance."""
    present = np.flatnonzero(~np.isnan(values))
    n, before = len(present), np.arange(1.0, len(present))
    sums = np.cumsum(values[present] - values[present].mean())[:-1]
    row = int(present[1 + np.argmax(sums**2 / (before * (n - before)))])
    parts = [part - np.nanmean(part) for part in np.split(values, [row])]
    return Pattern("step", row, np.concatenate(parts))


def _likeliest_period(view: Array) -> int:
    n = int(np.count_nonzero(~np.isnan(view)))
    periods = np.arange(2, min(n // _FEWEST_CYCLES, _LONGEST_PERIOD) + 1)
    if len(periods) == 0:
        return 0
    products = lagged_products(np.nan_to_num(view - np.nanmean(view)), len(view) - 1)
    if products[0] == 0:
        return 0
    # The sum of squares between phases follows from the products at multiples of the period.
    totals = np.array([2 * products[::period].sum() - products[0] for period in periods])
    shares = np.minimum(periods * totals / (n * products[0]), 0.98)
    best = int(periods[np.argmin(n * np.log1p(-shares) + 3 * periods)])

    def unexplained(period: int) -> float:
        left = view - np.resize(_means_by_phase(view, period), len(view))
        return max(float(np.nanvar(left) / np.nanvar(view)) * (n - 1) / (n - period), 1e-20)

    # Those sums are inexact where the last cycle is incomplete, and may favour a multiple.
    divisors = [each for each in range(2, best + 1) if best % each == 0]
    period = min(divisors, key=lambda each: n * np.log(unexplained(each)) + 2 * each)
    return period if unexplained(period) < 1 - _SEASONAL_SHARE else 0


def _means_by_phase(view: Array, period: int) -> Array:
    """Their mean is zero."""
    present = np.flatnonzero(~np.isnan(view))
    sums = np.bincount(present % period, view[present] - view[present].mean(), period)
    means = sums / np.maximum(np.bincount(present % period, minlength=period), 1)
    return np.asarray(means - means.mean())


def _has_its_fundamental(pattern: Array) -> bool:
    """Two turns of a cycle of 9.5 rows repeat after 19, but have no power at that period."""
    power = np.abs(np.fft.rfft(pattern)[1:]) ** 2
    return bool(power[0] >= 0.3 * power.max())


def _season_pvalue(plain: Array, adjusted: Array, period: int) -> float:
    """A likelihood-ratio test against a short autoregression, which can make cycles of its own."""
    if is_rounding(adjusted, plain):
        return 0.0
    order = 1 if period <= 4 else 2  # two lags can mimic nearly all of so short a season
    try:
        without, within = (
            fit_working_series(ARSettings(order, "ols"), WorkingSeries(each)).model.sigma2
            for each in (plain, adjusted)
        )
    except ValueError:
        return 1.0
    if not without > within > 0:
        return 1.0
    n_rows = WorkingSeries(plain).n_complete_rows(order)
    # Bartlett's correction allows for the many means that a short series spends.
    return float(chdtrc(period - 1, max(n_rows - period / 2 - 4, 0) * np.log(without / within)))
