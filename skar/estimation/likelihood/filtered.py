"""The exact likelihood of one model by linear filters, which suit long series and high AR orders.

If B is the whitened effect of the missing values, integrating them out projects B out of the
columns and adds log det B'B to log det V.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.signal import lfilter

from skar.arrays import Array
from skar.estimation.likelihood.banded import MAX_VARIANCE, DifferencedData, solve_each
from skar.estimation.likelihood.gaussian import blocks
from skar.process.levinson import (
    ar_to_pacf,
    innovation_variance_ratios,
    nested_coefficients,
)
from skar.process.polynomials import (
    ar_polynomial,
    divide,
    lower_toeplitz,
    matrix_square_root,
    presample_covariance,
)


def autoregression_gram(data: DifferencedData, pacf: Array) -> tuple[Array, float]:
    """The Gram matrix and log det V under an AR model, with or without holes."""
    p, shares = len(pacf), innovation_variance_ratios(pacf)
    start_up = np.eye(p)
    for k, coef in enumerate(nested_coefficients(pacf)):
        if k < p:
            start_up[k, :k] = -coef[::-1]
    scales = np.sqrt(shares[-1] / shares[:-1])
    start_up *= scales[:, None]
    polynomial = ar_polynomial(coef)
    whitened = convolve_rows(polynomial, data.columns)
    whitened[:, :p] = data.columns[:, :p] @ start_up.T
    logdet = -2 * float(np.log(scales).sum())
    if len(data.holes):
        try:
            logdet += _project_out(whitened, *_hole_effects(data, polynomial, start_up))
        except np.linalg.LinAlgError:
            logdet = np.inf
    return whitened @ whitened.T, logdet


def autoregression_grams(columns: Array, width: int, pacf: Array) -> tuple[Array, Array]:
    """The same for (lag, models) ``pacf`` at once, on a short series with more rows than lags.

    After the first ``width``, the ``columns`` hold the effect of each missing level.
    """
    (p, n_models), (n_columns, n) = pacf.shape, columns.shape
    shares = innovation_variance_ratios(pacf)
    scales = np.sqrt(shares[-1] / shares[:-1]).T
    # Row k holds the weights of the error of order k, from the earliest value to the latest.
    filters = np.tile(np.eye(p + 1), (n_models, 1, 1))
    for k, coef in enumerate(nested_coefficients(pacf)):
        filters[:, k, :k] = -coef[::-1].T
    start_up = filters[:, :p, :p] * scales[:, :, None]
    lagged = np.array([columns[:, k : n - p + k].ravel() for k in range(p + 1)])
    grams, logdets = np.empty((n_models, width, width)), -2 * np.log(scales).sum(axis=1)
    for part in blocks(n_models, columns.size):
        early = columns[:, :p] @ start_up[part].swapaxes(1, 2)
        late = (filters[part, p] @ lagged).reshape(-1, n_columns, n - p)
        whitened = np.concatenate([early, late], axis=2)
        known, effects = whitened[:, :width], whitened[:, width:]
        products = effects @ whitened.swapaxes(1, 2)
        signs, log_volumes = np.linalg.slogdet(products[:, :, width:])
        unknowns = solve_each(products[:, :, width:], products[:, :, :width])
        left = known - np.nan_to_num(unknowns).swapaxes(1, 2) @ effects
        grams[part] = left @ left.swapaxes(1, 2)
        logdets[part] = np.where(signs > 0, logdets[part] + log_volumes, np.inf)
    return grams, logdets


def arma_gram(columns: Array, ar: Array, ma: Array) -> tuple[Array, float]:
    """The same under the polynomials of an ARMA model, without holes.

    Shocks computed from a past of zeros are e + H s, where s is what the true past adds. Written
    as s = L z, with z standard normal, that is a ridge regression of the shocks on H L.
    """
    failure = np.eye(len(columns)), np.inf
    pacf = ar_to_pacf(-ar[1:])
    if pacf is None or innovation_variance_ratios(pacf)[-1] * MAX_VARIANCE < 1:
        return failure
    shocks = lfilter(ar, ma, columns)
    if len(ar) == len(ma) == 1:
        return shocks @ shocks.T, 0.0
    root = matrix_square_root(presample_covariance(pacf, ma[1:]))
    decay = _until_negligible(ma, shocks.shape[1])
    effect = lower_toeplitz(decay, len(decay), len(root)) @ root
    system = np.eye(len(root)) + effect.T @ effect
    if not system.max() < MAX_VARIANCE**2:
        return failure
    try:
        logdet = 2 * float(np.log(np.diagonal(np.linalg.cholesky(system))).sum())
        past = np.linalg.solve(system, (shocks[:, : len(decay)] @ effect).T).T
    except np.linalg.LinAlgError:
        return failure
    # Residuals are formed and then squared, so the sum cannot fall below its true minimum.
    shocks[:, : len(decay)] -= past @ effect.T
    return shocks @ shocks.T + past @ past.T, logdet


def convolve_rows(polynomial: Array, columns: Array) -> Array:
    """Each row through a filter, from a past of zeros."""
    return np.array([np.convolve(column, polynomial)[: len(column)] for column in columns])


def _hole_effects(data: DifferencedData, polynomial: Array, start_up: Array) -> tuple[Array, Array]:
    """The rows that each missing level touches, and with what weights.

    ``start_up`` is the filter of the first p rows.
    """
    p, d, n_rows = len(start_up), len(data.differences) - 1, data.columns.shape[1]
    rows = data.holes[:, None] - d + np.arange(p + d + 1)
    weights = np.where((rows >= 0) & (rows < n_rows), np.convolve(polynomial, data.differences), 0)
    hole, lag = np.nonzero((rows >= 0) & (rows < p))
    on_levels = start_up @ lower_toeplitz(data.differences, p + d, p + d)[d:]
    weights[hole, lag] = on_levels[rows[hole, lag], data.holes[hole]]
    return rows, weights


def _until_negligible(polynomial: Array, n: int) -> Array:
    """The impulse response of 1 / polynomial, up to n terms or until it has died out."""
    length = 128 + 4 * len(polynomial)
    while True:
        response = divide(np.ones(1), polynomial, min(length, n))
        if length >= n or np.abs(response[-len(polynomial) :]).max() < 1e-17:
            return response
        length *= 4


def _project_out(whitened: Array, rows: Array, weights: Array) -> float:
    """Remove the unknowns' effects B from ``whitened`` in place, and return log det B'B."""
    m, length = weights.shape
    shifted = np.hstack([weights, np.zeros_like(weights)])
    bands = []
    for offset in range(min(length, m)):
        apart = np.minimum(rows[offset:, 0] - rows[: m - offset, 0], length)
        near = np.flatnonzero(apart < length)
        if len(near) == 0:
            break
        overlap = shifted[near[:, None], apart[near, None] + np.arange(length)]
        bands.append(np.zeros(m))
        bands[-1][near] = np.einsum("ij,ij->i", overlap, weights[near + offset])
    factor = cholesky_banded(np.array(bands), lower=True, check_finite=False)
    rows = np.clip(rows, 0, whitened.shape[1] - 1)
    cross = np.einsum("cij,ij->ic", whitened[:, rows], weights)
    unknowns = cho_solve_banded((factor, True), cross, check_finite=False)
    for column, sizes in zip(whitened, unknowns.T, strict=True):
        column -= np.bincount(rows.ravel(), (weights * sizes[:, None]).ravel(), len(column))
    return 2 * float(np.log(factor[0]).sum())
