"""Find leaking columns by regressions on the neighbouring rows of y and of the columns.

The innovation of y is what its own past, and the columns' past, leave unexplained. A column that
explains nearly all of it either leaks the answer or is an uncommonly strong regressor. A column
that follows from its own past, such as time, a dummy or a Fourier term, is never suspected.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg.lapack import dpotrf
from scipy.special import chdtri

from skar.arrays import Array

# The share of y's innovation variance that honest regressors are expected to leave.
LEAST_UNEXPLAINED = 0.01
# A column is a filter of y if y's values leave less than this share of the column's innovation.
_EXACT = 1e-3
_MOST_LAGS = 31
_MOST_LEADS = 4
_FEWEST_SPARE_ROWS = 8
_JITTER = 1e-12  # which lets collinear columns through a Cholesky factorisation


class LinearEvidence(NamedTuple):
    """The suspect columns, by their positions among the regressors that were tested."""

    leaking_columns: list[int]  # together they explain the same row's innovation of y
    filters: list[int]  # each is a weighted sum of y's values, with the same row's or later ones
    noisy_copies: list[int]  # each is y plus noise of its own
    lag_copies: dict[int, int]  # each is nearly y at the given lag


class _Window(NamedTuple):
    """The correlations among neighbouring rows of y and of the columns."""

    # The correlation matrix of [y's lags from the oldest, y, y's leads, the columns at lag 1, the
    # columns].
    gram: Array
    n_rows: int  # how many complete rows it comes from
    n_lags: int
    n_leads: int
    n_columns: int

    @property
    def width(self) -> int:
        """How many of the variables are values of y."""
        return self.n_lags + 1 + self.n_leads

    @property
    def columns(self) -> Array:
        """The positions of the columns among the variables."""
        return np.arange(len(self.gram) - self.n_columns, len(self.gram))


def _unexplained(gram: Array, target: int, predictors: Array) -> Array:
    """The share of the target's variance that the first 0, 1, 2... predictors leave."""
    order = np.append(predictors, target)
    factor, _ = dpotrf(gram.take(order, 0).take(order, 1), lower=True)
    # In the last row of the Cholesky factor, each square is the share that one predictor adds.
    shares = factor[-1] ** 2
    return np.asarray(np.cumsum(shares[::-1])[::-1])


def _gain(left: Array, n_rows: int) -> float:
    """The Wald statistic of all predictors but the first, from the result of `_unexplained`."""
    return float(n_rows * (left[1] / left[-1] - 1))


def linear_evidence(
    regressors: Array, y: Array, long_regressors: Array, long_y: Array
) -> LinearEvidence:
    """Test the columns on the recent rows. Distant lags are looked for in the long arrays."""
    window = _window(regressors, y)
    if window is None:
        return LinearEvidence(leaking_columns=[], filters=[], noisy_copies=[], lag_copies={})
    left_by_past, left_by_all = _column_shares(window)

    is_filter = (left_by_all < _EXACT) & (left_by_past > 10 * left_by_all + _EXACT / 10)
    filters = np.flatnonzero(is_filter).tolist()
    if len(long_y) > 60:
        # A long moving average has half of its innovation at its far end, beyond the window's lags.
        is_partly_explained = (left_by_all >= _EXACT) & (left_by_all < 0.6)
        for i in np.flatnonzero(is_partly_explained).tolist():
            nearest = nearest_lag(long_regressors[:, i], long_y, lags_only=False)
            if nearest is not None and nearest <= 0:
                filters.append(i)
    for i in np.flatnonzero(left_by_all < 0.25 * left_by_past).tolist():
        if _looks_back(window, i):
            filters.append(i)
    filters = [i for i in filters if not follows_own_past(regressors[:, i])]

    leaking_columns = []
    share_left = _share_left(window, window.columns)
    if share_left < LEAST_UNEXPLAINED:
        leaking_columns = _leaking_columns(window, regressors, LEAST_UNEXPLAINED)
    if not (leaking_columns or filters) and share_left < 0.2:
        leaking_columns = _leaking_columns_in_logs(regressors, y)

    noisy_copies = []
    for i in np.flatnonzero(left_by_all < 0.35).tolist():
        column = long_regressors[:, i]
        if not _is_noisy_copy(column, long_y) or follows_own_past(regressors[:, i]):
            continue
        if nearest_lag(column, long_y) is None:
            noisy_copies.append(i)

    lag_copies = _lag_copies(window, regressors, candidates=np.flatnonzero(left_by_past < 0.05))
    return LinearEvidence(leaking_columns, filters, noisy_copies, lag_copies)


def nearest_lag(column: Array, y: Array, *, lags_only: bool = True) -> int | None:
    """The smallest lag of y that ``column`` uses, if it is a weighted sum of y's values.

    Its own last value may take part, as in an exponential average or a running total.
    """
    n = len(y)
    telling = _telling_lags(column, y)
    if not lags_only and np.abs(telling).max(initial=0) <= _MOST_LEADS:
        return None  # the caller has tried these
    lags = np.union1d(np.arange(0, min(n // 10, 8) + 1), telling)
    if lags_only:
        lags = lags[lags > 0]
    lags = lags[::-1]  # the most distant first, so that the last one needed is the nearest
    start = max(lags.max(initial=0), 1)
    stop = n + min(lags.min(initial=0), 0)
    rows = np.arange(start, stop)
    table = np.column_stack([column[rows - 1], y[rows[:, None] - lags], column[rows]])
    table = table[~np.isnan(table).any(axis=1)]
    if len(table) < len(lags) + _FEWEST_SPARE_ROWS or not len(lags):
        return None
    gram = _correlations(table.T.copy())
    # This is the share left by the column's own last value, and then by each further lag.
    left = _unexplained(gram, target=len(lags) + 1, predictors=np.arange(len(lags) + 1))[1:]
    if left[0] < 1e-8 or left[-1] > _EXACT * left[0]:
        return None
    is_enough = left[1:] <= max(2 * left[-1], 1e-6 * left[0])
    return int(lags[np.argmax(is_enough)])


def _telling_lags(column: Array, y: Array) -> Array:
    """The few lags of y, negative for leads, at which the column responds most to it."""
    size = 1 << (5 * len(y) // 3).bit_length()
    # Differences sharpen the two ends of a moving average into peaks.
    steps = np.diff([y, column], 2)
    steps[np.isnan(steps)] = 0
    of_y, of_column = fft.rfft(steps, size)
    power = of_y.real**2 + of_y.imag**2
    # The column's impulse response to y, by a deconvolution that is damped where y has no power.
    response = fft.irfft(of_column * of_y.conj() / (power + 0.01 * power.mean() + 1e-300))
    lags = np.arange(-(len(y) // 4), 2 * len(y) // 3)
    sizes = np.abs(response[lags])
    peaks = np.flatnonzero(sizes > 0.3 * sizes.max())
    n_peaks = max(min(len(y) // 30, 4), 1)
    peaks = peaks[np.argsort(sizes[peaks])[-n_peaks:]]
    return np.ravel(lags[peaks, None] + np.array([-1, 0, 1]))


def _window(regressors: Array, y: Array) -> _Window | None:
    """The window with as many lags as the complete rows allow; None if they are too few."""
    n, k = regressors.shape
    n_lags = min(max((n - 2 * k - _FEWEST_SPARE_ROWS) // 4, 1), _MOST_LAGS)
    while True:
        n_leads = min(n_lags // 3, _MOST_LEADS)
        width = n_lags + 1 + n_leads
        n_rows = n - n_lags - n_leads
        if n_rows < _FEWEST_SPARE_ROWS:
            return None
        table = np.empty((width + 2 * k, n_rows))
        table[:width] = y[np.arange(width)[:, None] + np.arange(n_rows)]
        table[width : width + k] = regressors[n_lags - 1 : n - n_leads - 1].T
        table[width + k :] = regressors[n_lags : n - n_leads].T
        is_complete = ~np.isnan(table.sum(axis=0))
        n_rows = int(is_complete.sum())
        if n_rows >= 2 * width + 2 * k + _FEWEST_SPARE_ROWS or n_lags == 1:
            break
        n_lags = 2 * n_lags // 3
    if n_rows < width + 2 + _FEWEST_SPARE_ROWS:
        return None
    if not is_complete.all():
        table = table[:, is_complete]
    return _Window(_correlations(table), n_rows=n_rows, n_lags=n_lags, n_leads=n_leads, n_columns=k)


def _correlations(variables: Array) -> Array:
    """The correlations between the rows of ``variables``, which are centred in place."""
    variables -= variables[:, :1].copy()  # so that a constant row becomes exactly zero
    variables -= variables.mean(axis=1, keepdims=True)
    gram = variables @ variables.T
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram /= lengths
    gram /= lengths[:, None]
    np.fill_diagonal(gram, 1 + _JITTER)
    return np.asarray(gram)


def _column_shares(window: _Window) -> tuple[Array, Array]:
    """The share of each column's innovation that y's lags leave, and that all its values leave."""
    gram = window.gram
    width = window.width
    k = window.n_columns
    # The columns' loadings on y's values are a block of the Cholesky factor. Raising the rest of
    # the diagonal leaves that block alone, and keeps collinear columns from stopping the work.
    raised = gram + np.diag(np.arange(len(gram)) >= width)
    loadings = dpotrf(raised, lower=True)[0][width:, :width].T
    lagged = loadings[:, :k]
    own = loadings[:, k:]
    lag_one = gram[width:, width:].diagonal(k)  # each column's autocorrelation
    innovation = 1 - lag_one**2
    shares = []
    for stop in (window.n_lags, width):
        # Given those values of y, these are the variances of a column and of its lag, and their
        # covariance. Regressing the one on the other takes out the column's own past too.
        own_variance = 1 - (own[:stop] ** 2).sum(axis=0)
        lagged_variance = np.maximum(1 + 1e-9 - (lagged[:stop] ** 2).sum(axis=0), 1e-9)
        covariance = lag_one - (lagged[:stop] * own[:stop]).sum(axis=0)
        left = np.maximum(own_variance - covariance**2 / lagged_variance, 0)
        n_spare = window.n_rows - stop - 2
        share = left / np.maximum(innovation, 1e-300) * window.n_rows / n_spare
        shares.append(np.where(innovation > 1e-7, share, 1.0))
    return shares[0], shares[1]


def _share_left(window: _Window, suspects: Array, harmless: Array | None = None) -> float:
    """An upper confidence bound on the share of y's innovation that ``suspects`` leave."""
    known = [np.arange(window.n_lags)]
    if harmless is not None:
        known.append(harmless)
    if window.n_rows >= window.n_lags + 2 * window.n_columns + 2 * _FEWEST_SPARE_ROWS:
        known.append(window.columns - window.n_columns)  # the columns' own lag 1
    predictors = np.concatenate([*known, suspects])
    left = _unexplained(window.gram, target=window.n_lags, predictors=predictors)
    before = left[-1 - len(suspects)]
    n_spare = window.n_rows - len(predictors) - 1
    if n_spare < 4 or before < 1e-8:
        return 1.0
    variance_before = before / (n_spare + len(suspects))
    most_variance_after = left[-1] / chdtri(n_spare, 0.99)
    return float(most_variance_after / variance_before)


def _leaking_columns(window: _Window, regressors: Array, least: float) -> list[int]:
    """A smallest set of columns that leaves less than ``least`` of y's innovation, if any does."""
    is_harmless = np.array([follows_own_past(column) for column in regressors.T])
    suspects = window.columns[~is_harmless]
    harmless = window.columns[is_harmless]
    if len(suspects) == 0 or _share_left(window, suspects, harmless) >= least:
        return []
    for column in suspects.tolist():
        others = suspects[suspects != column]
        if len(others) and _share_left(window, others, harmless) < least:
            suspects = others
    return [int(i) for i in suspects - window.columns[0]]


def _leaking_columns_in_logs(regressors: Array, y: Array) -> list[int]:
    """The leaking columns on the log scale, where a ratio or a product with y is linear."""
    positive = np.flatnonzero(np.fmin.reduce(regressors) > 0)
    if len(positive) == 0 or np.fmin.reduce(y) <= 0:
        return []
    logs = np.log(regressors[:, positive])
    window = _window(logs, np.log(y))
    if window is None:
        return []
    return [int(positive[i]) for i in _leaking_columns(window, logs, _EXACT)]


def _looks_back(window: _Window, i: int) -> bool:
    """Whether, given y, a column depends on y's past far more than on its future.

    A rolling statistic does. A true regressor shows in y's past and future alike, or, if its
    effect lingers, more in the future.
    """
    y = window.n_lags
    column = int(window.columns[i])
    steps = np.arange(window.n_leads + 1)
    gain_of_lags = _gain(_unexplained(window.gram, column, y - steps), window.n_rows)
    gain_of_leads = _gain(_unexplained(window.gram, column, y + steps), window.n_rows)
    return gain_of_lags > 25 + 5 * gain_of_leads


def _is_noisy_copy(column: Array, y: Array) -> bool:
    """Whether a column is y but for some noise that belongs to the column.

    Given y, the row before then says nothing more about the column. Given the column, it still
    says much about y. With a true regressor, the noise belongs to y and it is the other way round.
    """
    table = np.array([y[:-1], column[:-1], y[1:], column[1:]])
    y_before, column_before, y_now, column_now = range(4)
    table = table[:, ~np.isnan(table.sum(axis=0))]
    misfit = np.mean((table[column_now] - table[y_now]) ** 2)
    variance = table[y_now].var()
    gram = _correlations(table)
    innovation = _unexplained(gram, y_now, np.array([y_before, column_before]))[-1]
    if misfit < 0.15 * innovation * variance:
        return True  # it is close to y even in y's own units
    of_y = _unexplained(gram, y_now, np.array([column_now, y_before, column_before]))
    of_column = _unexplained(gram, column_now, np.array([y_now, y_before, column_before]))
    # Each gain is chi-squared on 2 degrees of freedom where the row before says nothing.
    gain_y = _gain(of_y, table.shape[1])
    gain_column = _gain(of_column, table.shape[1])
    return bool(of_y[-1] < 0.4 * innovation and gain_column < 7 and gain_y > 16 + 3 * gain_column)


def _lag_copies(window: _Window, regressors: Array, candidates: Array) -> dict[int, int]:
    """The candidates that are nearly y at one lag, with that lag."""
    found = {}
    for i in candidates.tolist():
        left = 1 - window.gram[window.columns[i], : window.n_lags] ** 2
        y_innovation = 1 - window.gram[window.n_lags, window.n_lags - 1] ** 2
        if left.min() < 0.02 * y_innovation and not follows_own_past(regressors[:, i]):
            found[i] = window.n_lags - int(left.argmin())
    return found


_MOST_OWN_LAGS = 12


def follows_own_past(column: Array) -> bool:
    """Whether ``column`` can be foreseen: it is a flag, smooth, periodic or mostly straight."""
    values = column[~np.isnan(column)]
    if len(np.unique(values)) <= 2:
        return True
    rounding = 1e-6 * float(values.std())
    share_straight = np.mean(np.abs(np.diff(values, 2)) <= rounding)
    if share_straight > 0.6 or has_a_period(values):
        return True
    order = min(_MOST_OWN_LAGS, len(values) // 4)
    windows = np.lib.stride_tricks.sliding_window_view(values - values.mean(), order + 1)
    past = np.column_stack([np.ones(len(windows)), windows[:, :-1]])
    present = windows[:, -1]
    coef = np.linalg.lstsq(past, present, rcond=None)[0]
    typical_error = np.median(np.abs(present - past @ coef))
    typical_step = np.median(np.abs(np.diff(values)))
    return bool(typical_error < 1e-2 * typical_step)


def has_a_period(values: Array) -> bool:
    """Whether the rows of ``values`` repeat themselves at least once, up to rounding."""
    rows = values.reshape(len(values), -1)
    tolerance = 1e-6 * (np.fmax.reduce(rows) - np.fmin.reduce(rows))
    periods = np.arange(1, len(rows) // 2 + 1)
    # Each row that is tried rules out most of the periods that are left.
    for t in np.linspace(0, len(rows) // 2 - 1, 16).astype(int):
        periods = periods[(np.abs(rows[t + periods] - rows[t]) <= tolerance).all(axis=1)]
    return any((np.abs(rows[k:] - rows[:-k]) <= tolerance).all() for k in periods[:50])
