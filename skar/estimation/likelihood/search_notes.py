"""What the user should be told about where a search of the likelihood ended."""

import numpy as np

from skar.estimation.likelihood.gaussian import MAX_VARIANCE
from skar.estimation.likelihood.parameters import D_BOUND
from skar.estimation.likelihood.search import Optimum
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import poles

SIGN_UNKNOWN = (
    "The observed values are all an even number of rows apart, so the sign of the coefficients at "
    "odd lags is unknown: the opposite signs fit as well. Fit the observed rows alone, as a series "
    "with a longer step."
)

# -2 log L differs by less than this between two values that a 99% interval would both hold.
_PLAUSIBLE = 6.63


def search_notes(optimum: Optimum, series: WorkingSeries) -> tuple[str, ...]:
    """What to tell the user about where a search for a stationary model ended."""
    notes = []
    if optimum.orders.d is None and series.variance > series.noise_floor:
        notes += _long_memory_notes(optimum, series.n_bridged, series.diff)
    if np.abs(optimum.parameters.seasonal_ar_pacf).max(initial=0) > 1 - 1e-4:
        remedy = "Lower seasonal_order" if series.seasonal_lag else "Use seasonal_diff=1"
        notes.append(
            "The seasonal AR factor has a root that cannot be told from the unit circle, so the "
            f"season does not fade. {remedy}."
        )
    if not notes and _is_at_the_boundary(optimum, series.n_bridged):
        notes.append(_boundary_note(optimum, series))
    if not notes and not optimum.converged:
        notes.append(
            "The likelihood search did not converge, so the estimates may be off. Try a lower "
            f"order, or {trend_remedy(series.diff)} if the series trends."
        )
    if optimum.orders.size and _shows_only_even_lags(series):
        notes.append(SIGN_UNKNOWN)
    return tuple(notes)


def trend_remedy(diff: int) -> str:
    """What to try on a series that still trends or wanders after ``diff`` differences."""
    return f"diff={diff + 1}" if diff < 2 else "a transform such as box_cox=0"


def _shows_only_even_lags(series: WorkingSeries) -> bool:
    if series.is_complete or series.diff_lags or series.pooled:
        return False
    observed = np.flatnonzero(series.run_length)
    return not (observed % 2).any()


def _is_at_the_boundary(optimum: Optimum, n: int) -> bool:
    parameters = optimum.parameters
    pacf = parameters.ar_pacf[:, 0]
    if len(pacf) == 0:
        return False
    if np.abs(pacf).max() > 1 - 1e-6:
        return True
    if parameters.ar_variances()[0] > MAX_VARIANCE / 100:
        return True
    ar_poles = poles(pacf_to_ar(pacf))
    slowest = ar_poles.real[ar_poles.imag == 0].max(initial=0)
    # Under a unit root, n (1 - pole) stays below 14 in 95% of samples (Dickey and Fuller).
    return bool(1 - slowest < min(14 / n, 0.03))


def _boundary_note(optimum: Optimum, series: WorkingSeries) -> str:
    remedy = f"If the series trends or wanders, use {trend_remedy(series.diff)}."
    if series.diff:
        remedy = f"If the differences still trend or wander, use {trend_remedy(series.diff)}."
        fewer = "the AR and MA terms may nearly cancel: " if optimum.orders.q else ""
        remedy += f" If not, {fewer}try a lower order."
    return (
        "The fitted model lies at the boundary of stationarity: it has a root that cannot be "
        f"told from the unit circle. {remedy}"
    )


def _long_memory_notes(optimum: Optimum, n: int, diff: int) -> list[str]:
    d = float(optimum.parameters.d[0])
    has_arma_terms = optimum.orders.size > 1
    if abs(d) > D_BOUND - 0.009:
        if d > 0:
            remedy = f"The series is probably not stationary: use {trend_remedy(diff)}."
        else:
            action = f"use diff={diff - 1}" if diff else "undo a difference"
            remedy = f"The series is probably differenced too often: {action}."
        if d < 0 and has_arma_terms:
            remedy += " Or d cannot be told apart from the AR and MA terms: fix d, or drop those."
        return [f"The estimate d={d:.3f} lies at the edge of its range, -0.5..0.5. {remedy}"]
    if has_arma_terms and not _is_at_the_boundary(optimum, n) and _is_d_confounded(optimum, d, n):
        return [
            f"In {n} values, d={d:.2f} cannot be told apart from the AR and MA terms: a quite "
            "different d fits nearly as well, so the standard errors are not to be trusted. Fix "
            "d, lower the orders, or supply more data."
        ]
    return []


def _is_d_confounded(optimum: Optimum, d: float, n: int) -> bool:
    """Whether the AR and MA terms blur d, or another start found a different d nearly as good."""
    information = optimum.orders.information(optimum.point[None])[0]
    information += 1e-9 * np.eye(len(information))
    variance = np.linalg.inv(information)[-1, -1]
    # The coordinate is u, with d = D_BOUND sin(u), so the squared slope is D_BOUND**2 - d**2.
    standard_error = np.sqrt(2 * variance / n * (D_BOUND**2 - d**2))
    variance_inflation = variance * information[-1, -1]
    if standard_error > 0.1 and variance_inflation > 2:
        return True
    plausible_ends = optimum.ends[optimum.shortfalls < _PLAUSIBLE]
    other_d = optimum.orders.parameters(plausible_ends).d
    return bool(np.abs(other_d - d).max(initial=0) > max(2 * standard_error, 0.1))
