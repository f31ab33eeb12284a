"""The gradient of the exact ARMA likelihood, for series without holes and models without a season.

Finite differences cost an evaluation for each parameter. This costs about two in all.

Let A and M apply the two polynomials from a past of zeros. Then M^-1 A x = e + H s, where e are the
shocks, s is what the unseen past adds to the first r = max(p, q) rows, and H holds r shifts of the
impulse response of 1 / M. With C = Cov s, and S = I + H'H C,

    x' V^-1 x = the minimum over s of  e'e + s' C^-1 s,        log det V = log det S.

Each step is differentiated in reverse. ``by_x`` is the derivative of the objective by x.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dtbtrs

from skar.arrays import Array
from skar.estimation.likelihood.gaussian import MAX_VARIANCE, concentrate, solve_each

MAX_GRADIENT_ORDER = 12
# On a longer series it saves little time, and takes ten times the memory of finite differences.
MAX_GRADIENT_ROWS = 100_000


class ValueAndGradient(NamedTuple):
    """The objective log(variance) + logdet of each model, and its gradient."""

    variance: Array  # (models,) the noise variance plus its floor; NaN where the evaluation failed
    logdet: Array  # (models,) log det V / n
    by_ar_pacf: Array  # (r, models) the derivatives by the AR partial autocorrelations
    by_ma_pacf: Array  # (r, models) and by the MA ones


def value_and_gradient(
    columns: Array, lengths: Array, floors: Array, ar_pacf: Array, ma_pacf: Array
) -> ValueAndGradient:
    """The objective and its gradient, for ``columns`` of the shape (models, columns, rows).

    The partial autocorrelations have the shape (r, models).
    """
    n_models, width, n = columns.shape
    r = len(ar_pacf)
    index = _indices(r)
    failed = (1 - ar_pacf**2).prod(axis=0) * MAX_VARIANCE < 1
    pacf = np.concatenate([np.where(failed, 0.0, ar_pacf), ma_pacf], axis=1)
    nested = _nested_polynomials(pacf)
    polynomials = np.ascontiguousarray(nested[-1].T)
    ar = polynomials[:n_models]
    ma = polynomials[n_models:]
    presample = _Presample(ar, ma)
    covariance = presample.covariance

    # One solve with M gives the shocks M^-1 A x, and the impulse response that makes up H.
    bands = np.repeat(ma[:, None], n, axis=1)
    bands[:, n - r - 1 :] *= index.within_the_model
    bands = bands.reshape(-1, r + 1).T
    right = np.zeros((width + 1, n_models, n))
    np.einsum("mcjt,mj->cmt", _lagged(columns, r), ar, out=right[:width])
    right[width, :, 0] = 1
    solved = _solve_bands(bands, right, trans="N")
    shocks = solved[:width].swapaxes(0, 1)
    lagged_response = _lagged(solved[width], r)
    effects = lagged_response[:, :r].copy()
    if lengths.min() < n:
        is_row = (np.arange(n) < lengths[:, None])[:, None]
        shocks *= is_row
        effects *= is_row

    # S = I + H'H C. Given the series, s has the covariance C S^-1.
    inner = effects @ effects.swapaxes(1, 2)
    cross = effects @ shocks.swapaxes(1, 2)
    system = inner @ covariance + index.identity
    sign, logdet = np.linalg.slogdet(system)
    failed |= presample.failed | ~((sign > 0) & (logdet > -1e-6))
    system[failed] = index.identity
    inverse = np.linalg.inv(system)
    posterior = covariance @ inverse

    # Take out the linear terms, and then the best s, which is C times the multipliers.
    grams = shocks @ shocks.swapaxes(1, 2) - cross.swapaxes(1, 2) @ posterior @ cross
    _, linear = concentrate(grams)
    weights = np.ones((n_models, 1, width))
    weights[:, 0, 1:] = -linear
    multipliers = inverse @ (cross @ weights.swapaxes(1, 2))
    past = covariance @ multipliers
    errors = (weights @ shocks - past.swapaxes(1, 2) @ effects)[:, 0]
    # These are the squares at one s, so rounding cannot take them below their minimum.
    squares = np.einsum("mt,mt->m", errors, errors) + (multipliers * past).sum(axis=(1, 2))
    variance = squares / lengths + floors

    # The reverse pass differentiates n times the objective. It starts with a solve with M'.
    right = np.zeros((2, n_models, n))
    right[0] = errors / variance[:, None]
    by_effects = posterior @ effects
    for shift in range(r):
        right[1, :, : n - shift] += by_effects[:, shift, shift:]
    by_filtered, by_impulse = _solve_bands(bands, right, trans="T")

    # The polynomials act through C, through the errors and through H.
    by_covariance = inverse @ inner
    by_covariance -= multipliers * multipliers.swapaxes(1, 2) / variance[:, None, None]
    by_ar, by_ma = presample.slopes(by_covariance)
    less_linear_terms = (weights @ columns)[:, 0]
    by_ar += 2 * np.einsum("mjt,mt->mj", _lagged(less_linear_terms, r), by_filtered)
    by_ma -= 2 * np.einsum("mjt,mt->mj", _lagged(errors, r), by_filtered)
    by_ma -= 2 * np.einsum("mjt,mt->mj", lagged_response, by_impulse)
    by_pacf = _by_pacf(pacf, nested, np.concatenate([by_ar, by_ma]).T)
    return ValueAndGradient(
        variance=np.where(failed | ~(squares >= 0), np.nan, variance),
        logdet=logdet / lengths,
        by_ar_pacf=by_pacf[:, :n_models] / lengths,
        by_ma_pacf=by_pacf[:, n_models:] / lengths,
    )


class _Presample:
    """C = A G A' - M M', with G the covariance of r values. All vectors are columns."""

    def __init__(self, ar: Array, ma: Array) -> None:
        r = ar.shape[1] - 1
        index = _indices(r)
        inverse_ar = np.zeros_like(ar)
        inverse_ar[:, 0] = 1
        for j in range(r):
            inverse_ar[:, j + 1 :] -= inverse_ar[:, j, None] * ar[:, 1 : r + 1 - j]
        padded = np.zeros((3, len(ar), 2 * r + 1))
        padded[:, :, : r + 1] = [ar, ma, inverse_ar]
        ar_toeplitz, ma_toeplitz, self.inverse_ar = padded[:, :, index.toeplitz]
        ar_hankel, self.ma_hankel = padded[:2, :, index.hankel]
        self.response = self.inverse_ar @ ma[:, :, None]

        # The autocovariances solve  sum over j of ar[j] acov[|k - j|] = (ma_hankel response)[k].
        ar_hankel[:, :, 0] = 0
        self.system = ar_toeplitz + ar_hankel
        acov = solve_each(self.system, self.ma_hankel @ self.response)[:, :, 0]
        self.failed = ~((acov[:, 0] > 0.5) & (acov[:, 0] < MAX_VARIANCE))
        acov[self.failed] = 0
        self.acov_matrix = acov[:, index.distance]

        self.ar_matrix = ar_toeplitz[:, :r, :r]
        self.ma_matrix = ma_toeplitz[:, :r, :r]
        self.filtered_acov = self.ar_matrix @ self.acov_matrix[:, :r, :r]
        self.covariance = self.filtered_acov @ self.ar_matrix.swapaxes(1, 2)
        self.covariance -= self.ma_matrix @ self.ma_matrix.swapaxes(1, 2)

    def slopes(self, by_covariance: Array) -> tuple[Array, Array]:
        """The derivatives by the two polynomials, through C."""
        n_models, r, _ = by_covariance.shape
        index = _indices(r)
        # First through A and M, with G held fixed.
        by_ar = (by_covariance @ self.filtered_acov).reshape(n_models, -1) @ index.lower_sums
        by_ma = (by_covariance @ self.ma_matrix).reshape(n_models, -1) @ index.lower_sums

        # Then through G, and the system that its autocovariances solve.
        by_acov_matrix = self.ar_matrix.swapaxes(1, 2) @ by_covariance @ self.ar_matrix
        by_acov = by_acov_matrix.reshape(n_models, -1) @ index.symmetric_sums
        by_right = solve_each(self.system.swapaxes(1, 2), by_acov[:, :, None])
        through_response = self.inverse_ar.swapaxes(1, 2) @ (self.ma_hankel @ by_right)
        response_matrix = self.response[:, index.distance, 0] * (index.toeplitz >= 0)
        by_system = self.acov_matrix @ by_right + response_matrix.swapaxes(1, 2) @ through_response
        by_hankel = response_matrix @ by_right + through_response
        return 2 * by_ar - by_system[:, :, 0], by_hankel[:, :, 0] - 2 * by_ma


class _Indices(NamedTuple):
    """Index matrices for the order r. Row i and column j count from 0."""

    toeplitz: Array  # (r + 1, r + 1) i - j
    hankel: Array  # (r + 1, r + 1) i + j
    distance: Array  # (r + 1, r + 1) |i - j|
    # (r + 1, r + 1) whether a band entry of a model's last rows stays short of the next model.
    within_the_model: Array
    identity: Array  # (r, r)
    lower_sums: Array  # (r * r, r + 1) takes a flattened matrix to the sums of its lower diagonals
    symmetric_sums: Array  # (r * r, r + 1) adds each upper diagonal to its lower one as well


@cache
def _indices(r: int) -> _Indices:
    lags = np.arange(r + 1)
    toeplitz = lags[:, None] - lags
    flat = toeplitz[:r, :r].reshape(-1, 1)
    return _Indices(
        toeplitz=toeplitz,
        hankel=lags[:, None] + lags,
        distance=np.abs(toeplitz),
        within_the_model=lags[:, None] + lags <= r,
        identity=np.eye(r),
        lower_sums=(flat == lags).astype(float),
        symmetric_sums=(np.abs(flat) == lags).astype(float),
    )


def _lagged(rows: Array, r: int) -> Array:
    """A view whose entry [..., j, t] is rows[..., t - j], or zero before the first, for j <= r."""
    padded = np.zeros((*rows.shape[:-1], r + rows.shape[-1]))
    padded[..., r:] = rows
    *outer, step = padded.strides
    shape = (*rows.shape[:-1], r + 1, rows.shape[-1])
    return as_strided(padded[..., r:], shape, (*outer, -step, step))


def _solve_bands(bands: Array, right: Array, trans: str) -> Array:
    stacked = right.reshape(len(right), -1).T
    solved, _ = dtbtrs(bands, stacked, uplo="L", trans=trans, diag="U", overwrite_b=True)
    return np.asarray(solved.T.reshape(right.shape))


def _nested_polynomials(pacf: Array) -> Array:
    """Levinson's recursion: the polynomials of orders 0..r, with the shape (order, lag, models)."""
    nested = np.zeros((len(pacf) + 1, len(pacf) + 1, pacf.shape[1]))
    nested[0, 0] = 1
    for k, partial in enumerate(pacf, 1):
        nested[k, : k + 1] = nested[k - 1, : k + 1] - partial * nested[k - 1, k::-1]
    return nested


def _by_pacf(pacf: Array, nested: Array, by_polynomial: Array) -> Array:
    """The chain rule, backwards through Levinson's recursion."""
    by_pacf = np.empty_like(pacf)
    for k in range(len(pacf), 0, -1):
        by_pacf[k - 1] = -np.einsum("jm,jm->m", by_polynomial, nested[k - 1, k::-1])
        by_polynomial = by_polynomial[:k] - pacf[k - 1] * by_polynomial[:0:-1]
    return by_pacf
