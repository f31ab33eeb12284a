"""Two ways in which an AR fit can mislead, and the warnings for them.

Least squares can take a spike in the last rows for explosive growth.

Holes can keep a criterion from lags that matter, such as those of a season. If the chosen model is
right, its errors are unrelated to everything before them. That can be checked at any lag from
pairs of rows, which survive where whole stretches do not.
"""

from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimation.criteria import usual_max_order
from skar.estimation.records import ARSettings
from skar.estimation.working_series import RaggedBatch, WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.polynomials import largest_pole

LOST_LAGS = (
    "The holes leave too few unbroken stretches to try the higher orders, and the series depends "
    "on lags beyond those tried, perhaps through a season. Use method='mle' with a max_order that "
    "reaches them, or ARMARegressor with seasonal orders."
)

# A spike at the end of a series takes up at most this many rows.
SPIKE_ROWS = 3

# Lost lags are sought in this many of the last rows, so that the cost does not grow with n.
_EVIDENCE_ROWS = 1000
_FEWEST_PAIRS_FOR_A_LAG = 12


def can_explode(coef: Array) -> Any:
    """False for a model whose coefficients are too small for a root inside the unit circle."""
    return np.abs(coef).sum(axis=0) > 1


def ends_in_spike(series: WorkingSeries | RaggedBatch, last_values: Array) -> Any:
    """Whether the last centred values hold over a third of the series' sum of squares."""
    is_long_enough = series.n >= 3 * SPIKE_ROWS
    last_squares = np.nansum(last_values**2, axis=0)
    return is_long_enough & (last_squares > series.n_observed * series.variance / 3)


def spike_notes(series: WorkingSeries, model: ARIMAModel) -> tuple[str, ...]:
    """A warning if least squares took a spike in the last rows for explosive growth."""
    # Of a series that is read in chunks, only the last levels are at hand.
    is_in_memory = len(series.levels) >= series.n
    if not (is_in_memory and can_explode(model.coef)):
        return ()
    if not ends_in_spike(series, series.values[-SPIKE_ROWS:] - series.centre):
        return ()
    growth = largest_pole(model.coef)
    # A random walk is seldom mistaken for growth of more than e**2 over the series.
    is_slow = growth < max(np.exp(2 / series.n), 1.05)
    is_exact = model.sigma2 <= 1e4 * series.noise_floor
    if is_slow or is_exact:
        return ()
    # Real growth shows in the earlier rows too: their size rises from each third to the next.
    earlier = series.values[:-SPIKE_ROWS]
    earlier = earlier[~np.isnan(earlier)]
    if len(earlier) < 2 * SPIKE_ROWS:
        return ()
    thirds = np.array_split(np.abs(earlier - earlier[0]), 3)
    first, middle, last = map(np.median, thirds)
    if first < middle < last / 1.5:
        return ()
    return (
        f"The fitted model is explosive: its forecasts grow {growth:.3g} times a step. That rests "
        "on the last few values alone, which stand far out from the rest. Use method='burg', "
        "which is always stable, or set an outlier to NaN.",
    )


def has_default_range(settings: ARSettings) -> bool:
    """Whether a criterion chooses among as many orders as the data allow."""
    return settings.largest_order is None and settings.lags is None


def is_cut_short(tried: Any, usual: Any) -> Any:
    """Whether more than a quarter of the usual orders went untried."""
    return 4 * tried < 3 * usual


def lost_lag_notes(series: WorkingSeries, coef: Array, tried: int) -> tuple[str, ...]:
    """A warning if a search that stopped at order ``tried`` stopped too soon."""
    usual = usual_max_order(series.n_observed)
    if not (series.is_broken and is_cut_short(tried, usual)):
        return ()
    rows = series.latest(_EVIDENCE_ROWS)[None]
    matters = lost_lags_matter(rows, coef[:, None], np.array([tried]), np.array([usual]))
    return (LOST_LAGS,) if matters[0] else ()


def lost_lags_matter(rows: Array, coef: Array, tried: Array, usual: Array) -> Array:
    """For each series, whether its errors depend on a lag above ``tried`` and up to ``usual``.

    ``rows`` is (series, time), and ``coef`` is (lag, series).
    """
    n_series, n = rows.shape
    known = ~np.isnan(rows)
    if n > _EVIDENCE_ROWS:
        stops = n - known[:, ::-1].argmax(axis=1)
        known &= np.arange(n) >= (stops - _EVIDENCE_ROWS)[:, None]
    values = _standardise_rows(rows, known)
    errors, has_error = _centred_errors(values, known, coef)

    # The errors are compared with the shocks of an AR(1) model. The values of a persistent series
    # would not do, because they are much the same at every lag.
    n_neighbours = (known[:, 1:] & known[:, :-1]).sum(axis=1)
    lag_one = _sum_over_time(values[:, 1:], values[:, :-1]) / np.maximum(n_neighbours, 1)
    shocks, has_shock = _centred_errors(values, known, np.clip(lag_one, -1, 1)[None])

    error_squares = errors**2
    shock_squares = shocks**2
    matters = np.zeros(n_series, bool)
    for lag in range(int(tried.min()) + 1, min(int(usual.max()) + 1, n)):
        cross = _sum_over_time(errors[:, lag:], shocks[:, :-lag])
        # A robust t statistic above 2.8 shows that the sum does not rest on a few outliers.
        robust_variance = _sum_over_time(error_squares[:, lag:], shock_squares[:, :-lag])
        is_steady = cross**2 > 2.8**2 * robust_variance
        which = np.flatnonzero(is_steady & (tried < lag) & (lag <= usual) & ~matters)
        if len(which) == 0:
            continue
        is_pair = has_error[which, lag:] & has_shock[which, :-lag]
        n_pairs = is_pair.sum(axis=1)
        paired_errors = _sum_over_time(error_squares[which, lag:], is_pair)
        paired_shocks = _sum_over_time(shock_squares[which, :-lag], is_pair)
        correlation = cross[which] / np.sqrt(paired_errors * paired_shocks)
        # Fisher's atanh(r) has the variance 1 / (pairs - 3). Below 0.3, a lag explains little.
        four_deviations = np.tanh(4 / np.sqrt(np.maximum(n_pairs - 3, 1)))
        is_large = np.abs(correlation) > np.maximum(four_deviations, 0.3)
        matters[which] = is_large & (n_pairs >= _FEWEST_PAIRS_FOR_A_LAG)
    return matters


def _sum_over_time(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("st,st->s", a, b))


def _standardise_rows(rows: Array, known: Array) -> Array:
    """Mean 0 and variance 1 over the known values, and 0 elsewhere."""
    values = np.where(known, rows, 0.0)
    counts = np.maximum(known.sum(axis=1), 1)
    means = values.sum(axis=1) / counts
    centred = (values - means[:, None]) * known
    deviations = np.sqrt(_sum_over_time(centred, centred) / counts)
    centred /= np.maximum(deviations, 1e-150)[:, None]
    return np.asarray(centred)


def _centred_errors(values: Array, known: Array, coef: Array) -> tuple[Array, Array]:
    """The centred errors of AR models, and the rows that have one. The others are 0."""
    errors = values.copy()
    has_error = known.copy()
    for lag, weights in enumerate(coef, 1):
        used = np.flatnonzero(weights)
        errors[used, lag:] -= weights[used, None] * values[used, :-lag]
        has_error[used, lag:] &= known[used, :-lag]
        has_error[used, :lag] = False
    errors *= has_error
    means = errors.sum(axis=1) / np.maximum(has_error.sum(axis=1), 1)
    errors -= means[:, None]
    # The errors of an exact fit are only rounding, so a pattern in them is no evidence.
    has_error &= np.abs(errors * has_error).max(axis=1, keepdims=True) > 1e-6
    return errors * has_error, has_error
