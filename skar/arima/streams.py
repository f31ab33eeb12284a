"""Fit an AR model without holding the whole series.

`fit_chunked` reads a long series a chunk at a time. `refitted` serves `partial_fit`, at a cost
that does not grow with the rows before.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skar.arima.fitted import FittedARIMA, with_period_of
from skar.estimation.ar.fit import fit_autoregression, fit_summary, fit_working_series
from skar.estimation.criteria import default_nlags, largest_order_to_fit
from skar.estimation.inference.log_likelihood import log_likelihood
from skar.estimation.inference.standard_errors import standard_errors
from skar.estimation.records import ARSettings
from skar.estimation.regression import Regression
from skar.estimation.streaming import (
    Chunked,
    NeedsMemoryError,
    RunningSummary,
    StreamedSeries,
    SummarisedWindows,
)
from skar.inputs.known_rows import OPENING_ROWS, KnownRows
from skar.inputs.training import read_training

# A fit in chunks keeps this many of the last rows, unless ``max_history`` is set.
KEPT_ROWS = 10_000
# A series up to this long is loaded if it cannot be fitted in chunks.
LONGEST_LOADED = 1 << 24

# A summary takes 16 p**2 bytes, so beyond this order only `partial_fit` itself keeps one.
LARGEST_ORDER_KEPT = 50
_LONGEST_STREAM = 10**9


def fit_chunked(settings: ARSettings, chunks: Chunked, observed: Any) -> FittedARIMA | None:
    """The fitted model, or None if the series is to be loaded and fitted as usual."""
    max_history = KEPT_ROWS if settings.max_history is None else settings.max_history
    try:
        return _fit_in_chunks(settings, chunks, observed, max_history)
    except NeedsMemoryError as error:
        if len(chunks) <= LONGEST_LOADED:
            return None
        raise ValueError(
            f"This series of {len(chunks):,} values cannot be fitted in chunks: {error}. To fit "
            "it in memory instead, pass numpy.array(series)."
        ) from None


def _fit_in_chunks(
    settings: ARSettings, chunks: Chunked, observed: Any, max_history: int
) -> FittedARIMA:
    if isinstance(settings.diff, str) or settings.lags is not None or settings.alpha:
        raise NeedsMemoryError("diff='auto', lags= and alpha= need all the values at once")
    if settings.seasonal_diff or settings.box_cox is not None:
        raise NeedsMemoryError("seasonal_diff= and box_cox= need all the values at once")
    n = len(chunks)
    n_for_lags = (settings.largest_order or 0) + 2
    n_kept = min(max(max_history, KEPT_ROWS, n_for_lags), n)
    tail = chunks.read(n - n_kept, n)
    series = StreamedSeries(chunks, tail, settings.diff, settings.fit_intercept)
    # The series keeps the statistics of the largest order, so one pass serves all that follows.
    series.sufficient_statistics(largest_order_to_fit(series, settings))
    estimates = fit_working_series(settings, series)
    roles, known = read_training(tail, None, observed)
    opening_y = np.array(chunks.read(0, OPENING_ROWS))
    opening = (opening_y, np.empty((OPENING_ROWS, 0)))
    known = replace(known, n_fitted=n, n_dropped=n - n_kept, opening=opening)
    fitted = FittedARIMA(estimates, roles, known, max_history)
    # The chunks cannot be read later, so work out the statistics now. They are left out if the
    # series is too ill-conditioned for them, which does not stop a Yule-Walker fit.
    regression = Regression(known.y, known.regressors, settings.diff, settings.fit_intercept)
    with suppress(NeedsMemoryError):
        fitted.statistics["standard_errors"] = standard_errors(estimates, regression, series)
        fitted.statistics["log_likelihood"] = log_likelihood(estimates, regression, series)
    return fitted


def obstacle(settings: ARSettings, known: KnownRows) -> str | None:
    """The setting or the input that rules out a fit from a running summary, if any does."""
    obstacles = {
        f"method={settings.method!r}": settings.method not in ("yule-walker", "burg", "ols"),
        "diff='auto'": isinstance(settings.diff, str),
        "seasonal_diff=": settings.seasonal_diff != 0,
        "box_cox=": settings.box_cox is not None,
        "lags=": settings.lags is not None,
        "alpha=": settings.alpha > 0,
        "a model with regressors": known.regressors.shape[1] > 0,
        "a table of lags with breaks": known.breaks is not None,
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def with_limited_history(fitted: FittedARIMA, settings: ARSettings) -> FittedARIMA:
    """The model without the rows beyond ``max_history``, and with a running summary of them."""
    if fitted.max_history is None:
        if settings.max_history is None:
            return fitted
        fitted = replace(fitted, max_history=settings.max_history)
    if fitted.running is None:
        fitted = with_summary(fitted, settings, for_stream=False)
    return fitted.with_known_rows(fitted.known, fitted.known.n_rows)


def with_summary(fitted: FittedARIMA, settings: ARSettings, *, for_stream: bool) -> FittedARIMA:
    """The model with a running summary of its rows, if it has them all and can use one."""
    known = fitted.known
    order = _summary_order(fitted, settings, for_stream)
    if order is None or known.n_dropped or obstacle(settings, known):
        return replace(fitted, running=None, of_dropped=None)
    return replace(fitted, running=RunningSummary.of(known.y, order, int(settings.diff)))


def _summary_order(fitted: FittedARIMA, settings: ARSettings, for_stream: bool) -> int | None:
    """The largest order that a summary should serve, or None if none should be kept."""
    order = settings.largest_order
    if not for_stream:
        is_small = order is not None and order <= LARGEST_ORDER_KEPT
        return order if is_small else None
    if order is not None:
        return order
    # A criterion tries more orders as the series grows. A summary that has become too small can
    # be made afresh only if all rows are kept.
    if fitted.max_history is None:
        return default_nlags(100 * fitted.known.n_rows)
    return default_nlags(_LONGEST_STREAM)


def refitted(fitted: FittedARIMA, settings: ARSettings, known: KnownRows) -> FittedARIMA:
    """The model refitted to ``known``, which are its own rows and some later ones."""
    reason = obstacle(settings, known)
    fitted = replace(fitted, known=replace(known, n_fitted=known.n_rows), statistics={})
    order = settings.largest_order
    if order is None:
        order = default_nlags(known.n_rows)

    running = fitted.running
    if running is None or reason or running.order < order or running.diff != settings.diff:
        running = with_summary(fitted, settings, for_stream=True).running
    else:
        running = running.extended(known.y[running.n_rows - known.n_dropped :])
    if running is not None and running.has_holes and settings.method == "yule-walker":
        reason = "method='yule-walker' on a series with holes"
    if running is not None and not reason:
        series = SummarisedWindows(running, settings.fit_intercept, kept=known.y)
        estimates = fit_summary(settings, series)
    elif known.n_dropped:
        raise ValueError(_all_rows_needed(reason))
    else:
        estimates = fit_autoregression(with_period_of(known, settings), *known.series())
    return replace(fitted, estimates=estimates, running=running)


def _all_rows_needed(reason: str | None) -> str:
    if reason is None:
        return (
            "This model has dropped its older rows, and has no summary of them that serves these "
            "parameters. Start with partial_fit in place of fit, and keep the parameters as they "
            "are."
        )
    return (
        f"partial_fit has to refit from all rows for {reason}, and max_history has dropped the "
        "older ones. Leave max_history unset, or use update, which keeps the coefficients. "
        "method='burg' or 'ols' on the series alone needs no older rows."
    )
