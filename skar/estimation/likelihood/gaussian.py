"""What all Gaussian likelihoods here have in common.

Each one whitens the columns [series, regressors..., constant] under a model's covariance V, and
returns their inner products (a Gram matrix) with log det V. The linear coefficients and the noise
variance then have closed forms, which leaves a search over the AR and MA terms alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from skar.arrays import Array
from skar.estimation.likelihood.parameters import Parameters

# Work on many models is cut into blocks of about this many numbers, which stay in the cache.
_BLOCK = 1 << 17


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
        """The same for one model."""
        grams, logdets = self.grams(parameters)
        return grams[0], float(logdets[0])


class RestrictedLikelihood(Likelihood):
    """The likelihood of what is left of the series once the linear terms are projected out (REML).

    A fitted mean takes up much of the slow variation of a series with long memory. The plain
    likelihood reads that as a lower d, and this one allows for it.
    """

    def __init__(self, full: Likelihood) -> None:
        self.full, self.width, self.n = full, full.width, max(full.n - (full.width - 1), 1)
        white_noise, _ = full.gram(Parameters.of_one(np.empty(0)))
        self._log_volume = np.linalg.slogdet(white_noise[1:, 1:])[1]

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        grams, logdets = self.full.grams(parameters)
        signs, log_volumes = np.linalg.slogdet(grams[:, 1:, 1:])
        return grams, np.where(signs > 0, logdets + log_volumes - self._log_volume, np.inf)


def blocks(n_models: int, numbers_each: int) -> Iterator[slice]:
    """Slices of the models, each of which needs a bounded amount of memory."""
    size = max(_BLOCK // max(numbers_each, 1), 1)
    return (slice(start, start + size) for start in range(0, n_models, size))


def sorted_blocks(degrees: Array, lengths: Array, numbers_each: int) -> list[slice] | list[Array]:
    """The same with like beside like, as a block costs what its longest and highest model does."""
    parts = list(blocks(len(degrees), numbers_each))
    if len(parts) == 1:
        return parts
    order = np.lexsort((lengths, degrees))
    return [order[part] for part in parts]


def concentrate(grams: Array) -> tuple[Array, Array]:
    """Residual sum of squares and coefficients of the first column on the others.

    The sum is never less than the rounding error of the subtraction that gives it. Where it is
    plainly negative the Gram matrix has lost its digits, and the sum is NaN.
    """
    total, cross, inner = grams[..., 0, 0], grams[..., 1:, 0], grams[..., 1:, 1:]
    if cross.shape[-1] <= 1:
        linear = cross / np.maximum(np.diagonal(inner, 0, -2, -1), 1e-300)
    else:
        linear = _solve(inner, cross)
    squares = total - (linear * cross).sum(axis=-1)
    is_sound = squares >= -1e-9 * np.abs(total)
    return np.where(is_sound, np.maximum(squares, 1e-15 * total), np.nan), linear


def symmetric_inverse(grams: Array) -> Array:
    """Pseudo-inverse of Gram matrices, whatever the scales of their columns."""
    scale = np.sqrt(np.maximum(np.diagonal(grams, 0, -2, -1), 1e-150))
    scale = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(grams / scale, 1e-13, hermitian=True) / scale)


def _solve(inner: Array, cross: Array) -> Array:
    """Solve the normal equations. A ridge at the level of rounding keeps them regular."""
    scale = np.sqrt(np.maximum(np.diagonal(inner, 0, -2, -1), 1e-150))
    scaled = inner / (scale[..., :, None] * scale[..., None, :]) + 1e-14 * np.eye(scale.shape[-1])
    return np.asarray(np.linalg.solve(scaled, (cross / scale)[..., None])[..., 0] / scale)


def integrate_out(inner: Array, cross: Array) -> tuple[Array | float, float]:
    """What unknowns with these inner and cross products explain, and log det of ``inner``."""
    try:
        root = np.linalg.cholesky(inner)
    except np.linalg.LinAlgError:
        return 0.0, np.inf
    cross = solve_triangular(root, cross, lower=True, check_finite=False)
    return cross.T @ cross, 2 * float(np.log(np.diagonal(root)).sum())
