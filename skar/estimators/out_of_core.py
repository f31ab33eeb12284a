"""Fit one series that is read in chunks."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skar.estimation.autoregression import fit_sample
from skar.estimation.capacity import top_order
from skar.estimation.inference import evidence, uncertainty
from skar.estimation.regression import Regression
from skar.estimation.settings import Settings
from skar.estimation.streaming import Chunked, NeedsMemoryError, StreamedSample
from skar.estimators.fitted import Fitted
from skar.inputs.record import OPENING_ROWS
from skar.inputs.training import read_training

KEPT_ROWS = 10_000
# A series up to this long is loaded if it cannot be fitted in chunks.
LONGEST_LOADED = 1 << 24


def fit_chunked(
    settings: Settings, series: Chunked, observed: Any, max_history: int | None
) -> Fitted | None:
    """The fitted model, or None if the series is to be loaded and fitted as usual."""
    try:
        return _fit(settings, series, observed, KEPT_ROWS if max_history is None else max_history)
    except NeedsMemoryError as error:
        if len(series) <= LONGEST_LOADED:
            return None
        raise ValueError(
            f"This series of {len(series):,} values cannot be fitted in chunks: {error}. To fit "
            "it in memory instead, pass numpy.array(series)."
        ) from None


def _fit(settings: Settings, series: Chunked, observed: Any, max_history: int) -> Fitted:
    if isinstance(settings.diff, str) or settings.lags is not None or settings.alpha:
        raise NeedsMemoryError("diff='auto', lags= and alpha= need all the values at once")
    n = len(series)
    n_kept = min(max(max_history, KEPT_ROWS, (settings.largest_order or 0) + 2), n)
    tail = series.read(n - n_kept, n)
    sample = StreamedSample(series, tail, settings.diff, settings.fit_intercept)
    sample.moments(top_order(sample, settings))  # one pass serves all that follows
    fit = fit_sample(settings, sample)
    columns, record = read_training(tail, None, observed)
    opening = np.array(series.read(0, OPENING_ROWS)), np.empty((OPENING_ROWS, 0))
    record = replace(record, n_fitted=n, n_dropped=n - n_kept, opening=opening)
    fitted = Fitted(fit, columns, record, max_history)
    # The data are at hand only now. Yule-Walker can fit a series too ill-conditioned for these.
    regression = Regression(record.y, record.regressors, settings.diff, settings.fit_intercept)
    with suppress(NeedsMemoryError):
        fitted.statistics["uncertainty"] = uncertainty(fit, regression, sample)
        fitted.statistics["evidence"] = evidence(fit, regression, sample)
    return fitted
