"""What regressions on the neighbouring rows show of how the columns and y depend on each other.

The innovation of y is what its own past, and that of the columns, leave unexplained. A column that
carries it almost whole either gives the answer away or is an uncommonly strong regressor.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg.lapack import dpotrf
from scipy.special import chdtri

from skar.arrays import Array
from skar.inputs.roles.own_past import follows_own_past

# The share of y's innovation variance that honest regressors are expected to leave.
LEAST_UNEXPLAINED = 0.01
# A column is a filter of y if y's values leave less than this share of the column's innovation.
_EXACT = 1e-3
_MOST_LAGS = 31
_MOST_LEADS = 4
_FEWEST_SPARE_ROWS = 8
_RIDGE = 1e-12  # which lets collinear columns through a Cholesky factorisation


class LinearEvidence(NamedTuple):
    """Columns by what they do."""

    carriers: list[int]  # together, they carry the same row's innovation of y
    filters: list[int]  # each is a weighted sum of y's values, with the same row's or later ones
    noisy_copies: list[int]  # each is y plus noise of its own
    lag_copies: dict[int, int]  # each is nearly y at the given lag


class _Window(NamedTuple):
    """Correlations of [y's lags, y, y's leads, the columns' lag 1, the columns]."""

    gram: Array
    n_rows: int
    n_lags: int
    n_leads: int
    n_columns: int

    @property
    def columns(self) -> Array:
        return np.arange(len(self.gram) - self.n_columns, len(self.gram))

    def unexplained(self, target: int, predictors: Array) -> Array:
        """The share of the target that the first 0, 1, 2... predictors leave."""
        order = np.append(predictors, target)
        last_row = dpotrf(self.gram.take(order, 0).take(order, 1), lower=True)[0][-1]
        return np.asarray(np.cumsum(last_row[::-1] ** 2)[::-1])


def linear_evidence(regressors: Array, y: Array, whole: tuple[Array, Array]) -> LinearEvidence:
    """From the given rows. Distant lags are looked for in the longer arrays ``whole``."""
    window = _window(regressors, y)
    if window is None:
        return LinearEvidence([], [], [], {})
    from_past, from_all = _column_shares(window)
    is_filter = (from_all < _EXACT) & (from_past > 10 * from_all + _EXACT / 10)
    filters = np.flatnonzero(is_filter).tolist()
    # Half of a long moving average's innovation lies at its window's far end.
    for i in np.flatnonzero(
        (from_all >= _EXACT) & (from_all < 0.6) & (len(whole[1]) > 60)
    ).tolist():
        nearest = nearest_lag(whole[0][:, i], whole[1], lags_only=False)
        if nearest is not None and nearest <= 0:
            filters.append(i)
    filters += [
        i for i in np.flatnonzero(from_all < 0.25 * from_past).tolist() if _looks_back(window, i)
    ]
    filters = [i for i in filters if not follows_own_past(regressors[:, i])]
    share_left = _share_left(window, window.columns)
    carriers = (
        _carriers(window, regressors, LEAST_UNEXPLAINED) if share_left < LEAST_UNEXPLAINED else []
    )
    if not (carriers or filters) and share_left < 0.2:
        carriers = _carriers_in_logs(regressors, y)
    noisy = [
        i
        for i in np.flatnonzero(from_all < 0.35).tolist()
        if _is_noisy_copy(whole[0][:, i], whole[1])
        and not follows_own_past(regressors[:, i])
        and nearest_lag(whole[0][:, i], whole[1]) is None
    ]
    lag_copies = _lag_copies(window, regressors, np.flatnonzero(from_past < 0.05))
    return LinearEvidence(carriers, filters, noisy, lag_copies)


def nearest_lag(column: Array, y: Array, *, lags_only: bool = True) -> int | None:
    """The smallest lag of y that ``column`` uses, if it is a weighted sum of y's values.

    Its own last value may take part, as in an exponential average or a running total.
    """
    n = len(y)
    telling = _telling_lags(column, y)
    if not lags_only and np.abs(telling).max(initial=0) <= _MOST_LEADS:
        return None  # the caller has tried these
    lags = np.union1d(np.arange(0, min(n // 10, 8) + 1), telling)
    lags = lags[lags > 0] if lags_only else lags
    rows = np.arange(max(lags.max(initial=0), 1), n + min(lags.min(initial=0), 0))
    table = np.column_stack([column[rows - 1], y[rows[:, None] - lags[::-1]], column[rows]])
    table = table[~np.isnan(table).any(axis=1)]
    if len(table) < len(lags) + _FEWEST_SPARE_ROWS or not len(lags):
        return None
    window = _Window(_correlations(table.T.copy()), len(table), 0, 0, 0)
    left = window.unexplained(len(lags) + 1, np.arange(len(lags) + 1))[1:]
    if left[0] < 1e-8 or left[-1] > _EXACT * left[0]:
        return None
    return int(lags[::-1][np.argmax(left[1:] <= max(2 * left[-1], 1e-6 * left[0]))])


def _telling_lags(column: Array, y: Array) -> Array:
    """The few lags, and leads, at which the steps of the column and of y agree most."""
    size = 1 << (5 * len(y) // 3).bit_length()
    # Differences sharpen the two ends of a moving average into peaks.
    steps = np.diff([y, column], 2)
    steps[np.isnan(steps)] = 0
    spectra = fft.rfft(steps, size)
    power = spectra[0].real ** 2 + spectra[0].imag ** 2
    response = fft.irfft(spectra[1] * spectra[0].conj() / (power + 0.01 * power.mean() + 1e-300))
    lags = np.arange(-(len(y) // 4), 2 * len(y) // 3)
    sizes = np.abs(response[lags])
    peaks = np.flatnonzero(sizes > 0.3 * sizes.max())
    peaks = peaks[np.argsort(sizes[peaks])[-max(min(len(y) // 30, 4), 1) :]]
    return np.ravel(lags[peaks, None] + np.array([-1, 0, 1]))


def _window(regressors: Array, y: Array) -> _Window | None:
    """As many lags as the complete rows allow."""
    n, k = regressors.shape
    n_lags = min(max((n - 2 * k - _FEWEST_SPARE_ROWS) // 4, 1), _MOST_LAGS)
    while True:
        n_leads = min(n_lags // 3, _MOST_LEADS)
        width, n_rows = n_lags + 1 + n_leads, n - n_lags - n_leads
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
    table = table if is_complete.all() else table[:, is_complete]
    return _Window(_correlations(table), n_rows, n_lags, n_leads, k)


def _correlations(variables: Array) -> Array:
    """Of the rows of ``variables``, which are centred in place."""
    variables -= variables[:, :1].copy()  # so that a constant row becomes exactly zero
    variables -= variables.mean(axis=1, keepdims=True)
    gram = variables @ variables.T
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram /= lengths
    gram /= lengths[:, None]
    np.fill_diagonal(gram, 1 + _RIDGE)
    return np.asarray(gram)


def _column_shares(window: _Window) -> tuple[Array, Array]:
    """The share of each column's innovation that y's lags leave, and that all its values leave."""
    gram, k, width = window.gram, window.n_columns, window.n_lags + 1 + window.n_leads
    # The columns' loadings on y's values are a block of the Cholesky factor. Raising the rest of
    # the diagonal leaves that block alone, and keeps collinear columns from stopping the work.
    raised = gram + np.diag(np.arange(len(gram)) >= width)
    loadings = dpotrf(raised, lower=True)[0][width:, :width].T
    lagged, own = loadings[:, :k], loadings[:, k:]
    lag_one = gram[width:, width:].diagonal(k)
    innovation = 1 - lag_one**2
    shares = []
    for stop in (window.n_lags, width):
        cross = lag_one - (lagged[:stop] * own[:stop]).sum(axis=0)
        lagged_left = np.maximum(1 + 1e-9 - (lagged[:stop] ** 2).sum(axis=0), 1e-9)
        left = np.maximum(1 - (own[:stop] ** 2).sum(axis=0) - cross**2 / lagged_left, 0)
        share = left / np.maximum(innovation, 1e-300) * window.n_rows / (window.n_rows - stop - 2)
        shares.append(np.where(innovation > 1e-7, share, 1.0))
    return shares[0], shares[1]


def _share_left(window: _Window, suspects: Array, harmless: Array | None = None) -> float:
    """An upper confidence bound on the share of y's innovation that ``suspects`` leave."""
    known = [np.arange(window.n_lags)] if harmless is None else [np.arange(window.n_lags), harmless]
    if window.n_rows >= window.n_lags + 2 * window.n_columns + 2 * _FEWEST_SPARE_ROWS:
        known.append(window.columns - window.n_columns)
    predictors = np.concatenate([*known, suspects])
    left = window.unexplained(window.n_lags, predictors)
    before, n_spare = left[-1 - len(suspects)], window.n_rows - len(predictors) - 1
    if n_spare < 4 or before < 1e-8:
        return 1.0
    return float(left[-1] / chdtri(n_spare, 0.99) / (before / (n_spare + len(suspects))))


def _carriers(window: _Window, regressors: Array, least: float) -> list[int]:
    """A smallest set of columns that leaves less than ``least`` of y's innovation, if any does."""
    is_harmless = np.array([follows_own_past(column) for column in regressors.T])
    suspects, harmless = window.columns[~is_harmless], window.columns[is_harmless]
    if len(suspects) == 0 or _share_left(window, suspects, harmless) >= least:
        return []
    for column in suspects.tolist():
        others = suspects[suspects != column]
        if len(others) and _share_left(window, others, harmless) < least:
            suspects = others
    return [int(i) for i in suspects - window.columns[0]]


def _carriers_in_logs(regressors: Array, y: Array) -> list[int]:
    """A ratio or a product of y and another column gives y away only in logarithms."""
    positive = np.flatnonzero(np.fmin.reduce(regressors) > 0)
    if len(positive) == 0 or np.fmin.reduce(y) <= 0:
        return []
    logs = np.log(regressors[:, positive])
    window = _window(logs, np.log(y))
    return [] if window is None else positive[_carriers(window, logs, _EXACT)].tolist()


def _looks_back(window: _Window, i: int) -> bool:
    """Whether, given y, a column depends on y's past far more than on its future.

    A rolling statistic does. A true regressor shows in y's past and future alike, or, if its
    effect lingers, more in the future.
    """
    y, column, steps = window.n_lags, int(window.columns[i]), np.arange(1, window.n_leads + 1)
    lags, leads = (window.unexplained(column, np.append(y, y + sign * steps)) for sign in (-1, 1))
    gain_lags, gain_leads = (window.n_rows * (each[1] / each[-1] - 1) for each in (lags, leads))
    return bool(gain_lags > 25 + 5 * gain_leads)


def _is_noisy_copy(column: Array, y: Array) -> bool:
    """Whether a column is y but for some noise that belongs to the column.

    Given y, the row before then says nothing more about the column. Given the column, it still
    says much about y. With a true regressor, the noise belongs to y and it is the other way round.
    """
    table = np.array([y[:-1], column[:-1], y[1:], column[1:]])
    table = table[:, ~np.isnan(table.sum(axis=0))]
    n, misfit, variance = table.shape[1], np.mean((table[3] - table[2]) ** 2), table[2].var()
    window = _Window(_correlations(table), n, 1, 0, 1)
    innovation = window.unexplained(2, np.array([0, 1]))[-1]
    if misfit < 0.15 * innovation * variance:
        return True  # it is close to y even in y's own units
    of_y = window.unexplained(2, np.array([3, 0, 1]))
    of_column = window.unexplained(3, np.array([2, 0, 1]))
    # Each gain is chi-squared on 2 degrees of freedom where the row before says nothing.
    gain_y, gain_column = (n * (each[1] / each[-1] - 1) for each in (of_y, of_column))
    return bool(of_y[-1] < 0.4 * innovation and gain_column < 7 and gain_y > 16 + 3 * gain_column)


def _lag_copies(window: _Window, regressors: Array, candidates: Array) -> dict[int, int]:
    found = {}
    for i in candidates.tolist():
        left = 1 - window.gram[window.columns[i], : window.n_lags] ** 2
        y_innovation = 1 - window.gram[window.n_lags, window.n_lags - 1] ** 2
        if left.min() < 0.02 * y_innovation and not follows_own_past(regressors[:, i]):
            found[i] = window.n_lags - int(left.argmin())
    return found
