"""What all Gaussian likelihoods here have in common.

Each one whitens the columns [series, regressors..., constant] under a model's covariance V, and
returns their inner products (a Gram matrix) with log det V. The linear coefficients and the noise
variance then have closed forms, which leaves a search over the AR and MA terms alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from skar.arrays import Array, observed_span
from skar.estimation.likelihood.parameters import Parameters

# Autocovariances this many times the noise variance leave the likelihood about six digits.
MAX_VARIANCE = 1e10

# Work on many models is cut into blocks of about this many numbers, which stay in the cache.
_NUMBERS_IN_CACHE = 1 << 17


class Likelihood(ABC):
    """The Gaussian likelihood of ``n`` values, whose Gram matrices have ``width`` columns."""

    n: int
    width: int

    @abstractmethod
    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        """A Gram matrix and log det V for each model.

        Where rounding has spoilt an evaluation, its log det V is infinite.
        """

    def gram(self, parameters: Parameters) -> tuple[Array, float]:
        """The Gram matrix and log det V of a single model."""
        grams, logdets = self.grams(parameters)
        return grams[0], float(logdets[0])


class RestrictedLikelihood(Likelihood):
    """The likelihood of what is left of the series once the linear terms are projected out (REML).

    A fitted mean takes up much of the slow variation of a series with long memory. The plain
    likelihood reads that as a lower d, and this one allows for it.
    """

    def __init__(self, full: Likelihood) -> None:
        n_linear = full.width - 1
        self.full = full
        self.width = full.width
        self.n = max(full.n - n_linear, 1)
        white_noise, _ = full.gram(Parameters.of_one(np.empty(0)))
        _, self._design_logdet = np.linalg.slogdet(white_noise[1:, 1:])

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        # REML adds log det X'V^-1 X - log det X'X, for X the columns of the linear terms.
        grams, logdets = self.full.grams(parameters)
        signs, whitened_logdets = np.linalg.slogdet(grams[:, 1:, 1:])
        restricted = logdets + whitened_logdets - self._design_logdet
        return grams, np.where(signs > 0, restricted, np.inf)


class IdentifiedLikelihood(RestrictedLikelihood):
    """The restricted likelihood, with a barrier before an AR root of 1.

    The plain likelihood falls to zero there, because the variance of the level grows without
    bound. REML projects the level out, so it can peak there, where no data can tell the mean.

    The barrier is log(1 + tau / n), for tau the sum of the AR part's autocorrelations at all lags.
    It vanishes while the series holds many independent stretches, and near the root it grows as
    the plain likelihood's own term does.
    """

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        grams, logdets = super().grams(parameters)
        if self.width == 1:  # nothing was projected out
            return grams, logdets
        pacf = parameters.ar_pacf
        tau = ((1 + pacf) / (1 - pacf)).prod(axis=0)
        return grams, logdets + np.log1p(tau / self.n)


class DifferencedData(NamedTuple):
    """A series and its regressors after differencing, with arbitrary values at the holes."""

    columns: Array  # (columns, rows) the series, the regressors' basis and any constant
    holes: Array  # the rows of the missing levels, before differencing, from the first observation
    differences: Array  # the polynomial that was applied to the levels, from B**0


def differenced_data(levels: Array, differences: Array, centre: float | None) -> DifferencedData:
    """``levels`` holds the series and then the regressors. NaN in the series marks a hole."""
    levels = levels[observed_span(levels[:, 0])]
    missing = np.isnan(levels[:, 0])
    holes = missing.nonzero()[0]
    if len(holes):
        # Any filling gives the same likelihood. One near the data loses the fewest digits.
        known = np.flatnonzero(~missing)
        levels = levels.copy()
        for column in levels.T:
            column[holes] = np.interp(holes, known, column[known])
        holes = np.setdiff1d(holes, _undetermined(known, differences), assume_unique=True)
    columns = differenced_columns(levels, differences, centre)
    return DifferencedData(columns=columns, holes=holes, differences=differences)


def differenced_columns(levels: Array, differences: Array, centre: float | None) -> Array:
    """(time, column) levels through the polynomial ``differences``, as (column, time) rows.

    With a ``centre``, it is taken from the first and a constant joins as the last.
    """
    degree = len(differences) - 1
    width = levels.shape[1]
    n = max(len(levels) - degree, 0)
    columns = np.ones((width + (centre is not None), n))
    columns[:width] = 0 if degree else levels.T
    # The weights sum to zero, so they can be applied to changes in place of levels. A series that
    # lies far from zero then loses no digits.
    for lag in differences.nonzero()[0][1:]:
        changes = levels[degree - lag :][:n] - levels[degree:]
        columns[:width] += differences[lag] * changes.T
    if centre is not None:
        columns[0] -= centre
    return columns


def _undetermined(known: Array, differences: Array) -> Array:
    """The first row of each season that is missing from every cycle.

    A seasonal difference hides the level of such a season. So one of its values may stay as it was
    filled in, and must, or the unknowns would be collinear.
    """
    while len(differences) > 1 and differences.sum() == 0:
        # Dividing by 1 - B in the end leaves 1 + B + ... + B**(period - 1).
        differences = np.cumsum(differences)[:-1]
    return np.setdiff1d(np.arange(len(differences)), known % len(differences))


def with_hole_columns(data: DifferencedData) -> Array:
    """The columns, and after them the effect of each missing level."""
    width, n_rows = data.columns.shape
    degree = len(data.differences) - 1
    columns = np.vstack([data.columns, np.zeros((len(data.holes), n_rows))])
    for lag in np.flatnonzero(data.differences):
        rows = data.holes + lag - degree
        inside = np.flatnonzero((rows >= 0) & (rows < n_rows))
        columns[width + inside, rows[inside]] = data.differences[lag]
    return columns


def concentrate(grams: Array) -> tuple[Array, Array]:
    """Residual sum of squares and coefficients of the first column on the others.

    The sum is never less than the rounding error of the subtraction that gives it. Where it is
    plainly negative the Gram matrix has lost its digits, and the sum is NaN.
    """
    total = grams[..., 0, 0]
    cross = grams[..., 1:, 0]
    inner = grams[..., 1:, 1:]
    if cross.shape[-1] <= 1:
        linear = cross / np.maximum(np.diagonal(inner, 0, -2, -1), 1e-300)
    else:
        linear = _solve_normal_equations(inner, cross)
    squares = total - (linear * cross).sum(axis=-1)
    is_sound = squares >= -1e-9 * np.abs(total)
    squares = np.maximum(squares, 1e-15 * total)
    return np.where(is_sound, squares, np.nan), linear


def _solve_normal_equations(inner: Array, cross: Array) -> Array:
    """Solve inner @ x = cross, with a ridge at the level of rounding to keep it regular."""
    norms = _column_norms(inner)
    scaled = inner / (norms[..., :, None] * norms[..., None, :])
    scaled += 1e-14 * np.eye(norms.shape[-1])
    solution = np.linalg.solve(scaled, (cross / norms)[..., None])
    return np.asarray(solution[..., 0] / norms)


def symmetric_inverse(grams: Array) -> Array:
    """Pseudo-inverse of Gram matrices, whatever the scales of their columns."""
    norms = _column_norms(grams)
    scale = norms[..., :, None] * norms[..., None, :]
    return np.asarray(np.linalg.pinv(grams / scale, 1e-13, hermitian=True) / scale)


def _column_norms(grams: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(np.diagonal(grams, 0, -2, -1), 1e-150)))


def integrate_out(inner: Array, cross: Array) -> tuple[Array | float, float]:
    """What unknowns with these inner and cross products explain, and log det of ``inner``."""
    try:
        root = np.linalg.cholesky(inner)
    except np.linalg.LinAlgError:
        return 0.0, np.inf
    cross = solve_triangular(root, cross, lower=True, check_finite=False)
    return cross.T @ cross, 2 * float(np.log(np.diagonal(root)).sum())


def solve_each(systems: Array, right: Array) -> Array:
    """Solve a stack of systems. One that is singular gets NaN, and does not stop the others."""
    try:
        return np.asarray(np.linalg.solve(systems, right))
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(systems)[0] != 0
        solutions = np.full(right.shape, np.nan)
        solutions[regular] = np.linalg.solve(systems[regular], right[regular])
        return solutions


def blocks(n_models: int, numbers_each: int) -> Iterator[slice]:
    """Slices of the models, each of which needs a bounded amount of memory."""
    size = max(_NUMBERS_IN_CACHE // max(numbers_each, 1), 1)
    return (slice(start, start + size) for start in range(0, n_models, size))


def sorted_blocks(degrees: Array, lengths: Array, numbers_each: int) -> list[slice] | list[Array]:
    """`blocks` of similar models, since each costs as much as the largest in its block."""
    parts = list(blocks(len(degrees), numbers_each))
    if len(parts) == 1:
        return parts
    order = np.lexsort((lengths, degrees))
    return [order[part] for part in parts]
