"""Fit one series that is read in chunks."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skar.estimation.ar.fit import fit_working_series
from skar.estimation.inference.log_likelihood import log_likelihood
from skar.estimation.inference.standard_errors import standard_errors
from skar.estimation.order_limits import largest_order_to_fit
from skar.estimation.regression import Regression
from skar.estimation.settings import ARSettings
from skar.estimation.streaming import Chunked, NeedsMemoryError, StreamedSeries
from skar.inputs.known_rows import OPENING_ROWS
from skar.inputs.training import read_training
from skar.results.fitted_arima import FittedARIMA

KEPT_ROWS = 10_000
# A series up to this long is loaded if it cannot be fitted in chunks.
LONGEST_LOADED = 1 << 24


def fit_chunked(
    settings: ARSettings, chunks: Chunked, observed: Any, max_history: int | None
) -> FittedARIMA | None:
    """The fitted model, or None if the series is to be loaded and fitted as usual."""
    try:
        return _fit(settings, chunks, observed, KEPT_ROWS if max_history is None else max_history)
    except NeedsMemoryError as error:
        if len(chunks) <= LONGEST_LOADED:
            return None
        raise ValueError(
            f"This series of {len(chunks):,} values cannot be fitted in chunks: {error}. To fit "
            "it in memory instead, pass numpy.array(series)."
        ) from None


def _fit(settings: ARSettings, chunks: Chunked, observed: Any, max_history: int) -> FittedARIMA:
    if isinstance(settings.diff, str) or settings.lags is not None or settings.alpha:
        raise NeedsMemoryError("diff='auto', lags= and alpha= need all the values at once")
    if settings.seasonal_diff or settings.box_cox is not None:
        raise NeedsMemoryError("seasonal_diff= and box_cox= need all the values at once")
    n = len(chunks)
    n_kept = min(max(max_history, KEPT_ROWS, (settings.largest_order or 0) + 2), n)
    tail = chunks.read(n - n_kept, n)
    series = StreamedSeries(chunks, tail, settings.diff, settings.fit_intercept)
    series.sufficient_statistics(
        largest_order_to_fit(series, settings)
    )  # one pass serves all that follows
    estimates = fit_working_series(settings, series)
    roles, known = read_training(tail, None, observed)
    opening = np.array(chunks.read(0, OPENING_ROWS)), np.empty((OPENING_ROWS, 0))
    known = replace(known, n_fitted=n, n_dropped=n - n_kept, opening=opening)
    fitted = FittedARIMA(estimates, roles, known, max_history)
    # The data are at hand only now. Yule-Walker can fit a series too ill-conditioned for these.
    regression = Regression(known.y, known.regressors, settings.diff, settings.fit_intercept)
    with suppress(NeedsMemoryError):
        fitted.statistics["standard_errors"] = standard_errors(estimates, regression, series)
        fitted.statistics["log_likelihood"] = log_likelihood(estimates, regression, series)
    return fitted
