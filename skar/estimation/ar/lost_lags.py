"""Whether holes have kept a criterion from lags that matter, such as those of a season.

If the chosen model is right, its errors are unrelated to everything before them. That can be
checked at any lag from pairs of rows, which survive where whole stretches do not.
"""

import numpy as np

from skar.arrays import Array
from skar.estimation.order_limits import default_nlags
from skar.estimation.settings import ARSettings
from skar.estimation.working_series import WorkingSeries

LOST_LAGS = (
    "The holes leave too few unbroken stretches to try the higher orders, and the series depends "
    "on lags beyond those tried, perhaps through a season. Use method='mle' with a max_order that "
    "reaches them, or ARMARegressor with seasonal orders."
)

# Only this many of the last rows are examined, so that the cost does not grow with the series.
EVIDENCE_ROWS = 1000
_FEWEST_PAIRS = 12


def has_default_range(settings: ARSettings) -> bool:
    """Whether a criterion chooses among as many orders as the data allow."""
    return settings.largest_order is None and settings.lags is None


def lost_lag_notes(series: WorkingSeries, coef: Array, tried: int) -> tuple[str, ...]:
    """A warning if a search that stopped at order ``tried`` stopped too soon."""
    if not series.is_broken:
        return ()
    usual = usual_max_orders(np.array([series.n_observed]))
    if not is_cut_short(np.array([tried]), usual)[0]:
        return ()
    rows = series.latest(EVIDENCE_ROWS)[None]
    return (
        (LOST_LAGS,) if lost_lags_matter(rows, coef[:, None], np.array([tried]), usual)[0] else ()
    )


def usual_max_orders(n: Array) -> Array:
    """The default largest order of series of ``n`` values without holes."""
    sizes, size_of = np.unique(np.maximum(n, 1), return_inverse=True)
    nlags = np.array([default_nlags(size) for size in sizes], dtype=int)
    return np.asarray(np.minimum(nlags[size_of], n // 3))


def is_cut_short(tried: Array, usual: Array) -> Array:
    """Whether more than a quarter of the usual orders went untried."""
    return np.asarray(4 * tried < 3 * usual)


def lost_lags_matter(rows: Array, coef: Array, tried: Array, usual: Array) -> Array:
    """For (series, time) ``rows`` and (lag, series) ``coef``, whether a lag in between matters."""
    known = ~np.isnan(rows)
    n, matters = rows.shape[1], np.zeros(len(rows), bool)
    if n > EVIDENCE_ROWS:
        known &= np.arange(n) >= (n - known[:, ::-1].argmax(axis=1) - EVIDENCE_ROWS)[:, None]
    values = _standardised(np.where(known, rows, 0.0), known)
    errors, has_error = _filtered(values, known, coef)
    # Without its first autocorrelation, a lagged value stands for that lag and not for the level.
    pairs = known[:, 1:] & known[:, :-1]
    first = _sums(values[:, 1:], values[:, :-1]) / np.maximum(pairs.sum(axis=1), 1)
    news, has_news = _filtered(values, known, np.clip(first, -1, 1)[None])
    error_squares, news_squares = errors**2, news**2
    for lag in range(int(tried.min()) + 1, min(int(usual.max()) + 1, n)):
        cross = _sums(errors[:, lag:], news[:, :-lag])
        # A sum that is large against its own terms does not rest on a few outliers.
        is_steady = cross**2 > 2.8**2 * _sums(error_squares[:, lag:], news_squares[:, :-lag])
        which = np.flatnonzero(is_steady & (tried < lag) & (lag <= usual) & ~matters)
        if len(which) == 0:
            continue
        is_pair = has_error[which, lag:] & has_news[which, :-lag]
        scale = _sums(error_squares[which, lag:], is_pair) * _sums(
            news_squares[which, :-lag], is_pair
        )
        size, n_pairs = np.abs(cross[which]) / np.sqrt(scale), is_pair.sum(axis=1)
        # Fisher's atanh(r) has the variance 1 / (pairs - 3). Below 0.3, a lag explains little.
        least = np.maximum(np.tanh(4 / np.sqrt(np.maximum(n_pairs - 3, 1))), 0.3)
        matters[which] = (n_pairs >= _FEWEST_PAIRS) & (size > least)
    return matters


def _sums(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("st,st->s", a, b))


def _standardised(values: Array, known: Array) -> Array:
    """Mean 0 and variance 1 over the known values, and 0 elsewhere."""
    counts = np.maximum(known.sum(axis=1), 1)
    centred = (values - (values.sum(axis=1) / counts)[:, None]) * known
    centred /= np.maximum(np.sqrt(_sums(centred, centred) / counts), 1e-150)[:, None]
    return np.asarray(centred)


def _filtered(values: Array, known: Array, coef: Array) -> tuple[Array, Array]:
    """The centred errors of AR models, and the rows that have one. The others are 0."""
    errors, has_error = values.copy(), known.copy()
    for lag, weights in enumerate(coef, 1):
        used = np.flatnonzero(weights)
        errors[used, lag:] -= weights[used, None] * values[used, :-lag]
        has_error[used, lag:] &= known[used, :-lag]
        has_error[used, :lag] = False
    errors *= has_error
    errors -= (errors.sum(axis=1) / np.maximum(has_error.sum(axis=1), 1))[:, None]
    # What an exact fit leaves is rounding, whose pattern is no evidence.
    has_error &= np.abs(errors * has_error).max(axis=1, keepdims=True) > 1e-6
    return errors * has_error, has_error
