"""The exact ARIMA likelihood, with regressors and holes, in time and memory O(n).

A missing value is an unknown under a flat prior, to be integrated out. If B is the whitened
effect of the unknowns, that projects B out of the columns and adds log det B'B to log det V.
The unknowns are levels, so a differenced model still learns from the change across a hole.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dgbsv
from scipy.signal import lfilter

from skar.arrays import Array, observed_span
from skar.estimation.likelihood.search import Likelihood, Shape
from skar.process.levinson import innovation_variance_ratios, nested_coefficients, pacf_to_ar
from skar.process.polynomials import (
    ar_polynomial,
    divide,
    filtered_covariance_bands,
    lower_toeplitz,
    ma_polynomial,
    presample_covariance,
)


def differenced_columns(levels: Array, diff: int, centre: float | None) -> Array:
    """Differences of (time, column) levels as (column, time) rows.

    With a ``centre``, it is taken from the first and a constant joins as the last.
    """
    columns = np.diff(levels, diff, axis=0).T
    if centre is None:
        return np.ascontiguousarray(columns)
    columns = np.vstack([columns, np.ones(columns.shape[1])])
    columns[0] -= centre
    return np.ascontiguousarray(columns)


class FilteredLikelihood(Likelihood):
    """``levels`` holds the series and then the regressors. NaN in the series marks a hole."""

    def __init__(self, levels: Array, diff: int, centre: float | None) -> None:
        levels = levels[observed_span(levels[:, 0])]
        missing = np.isnan(levels[:, 0])
        self.holes, self.diff = np.flatnonzero(missing), diff
        if len(self.holes):
            # Any filling gives the same likelihood. One near the data loses the fewest digits.
            known, levels = np.flatnonzero(~missing), levels.copy()
            for column in levels.T:
                column[self.holes] = np.interp(self.holes, known, column[known])
        self.columns = differenced_columns(levels, diff, centre)
        self.n = self.columns.shape[1] - len(self.holes)

    def gram(self, shape: Shape) -> tuple[Array, float]:
        try:
            if len(shape.ma) == 0:
                return self._autoregression(shape.pacf)
            return self._arma_with_holes(shape) if len(self.holes) else self._arma(shape)
        except np.linalg.LinAlgError:
            return np.eye(len(self.columns)), np.inf

    def _autoregression(self, pacf: Array) -> tuple[Array, float]:
        p, shares = len(pacf), innovation_variance_ratios(pacf)
        start_up = np.eye(p)
        for k, coef in enumerate(nested_coefficients(pacf)):
            if k < p:
                start_up[k, :k] = -coef[::-1]
        scales = np.sqrt(shares[-1] / shares[:-1])
        start_up *= scales[:, None]
        whitened = _convolve_rows(ar_polynomial(coef), self.columns)
        whitened[:, :p] = self.columns[:, :p] @ start_up.T
        logdet = -2 * float(np.log(scales).sum())
        if len(self.holes):
            logdet += _project_out(whitened, *self._hole_effects(coef, start_up))
        return whitened @ whitened.T, logdet

    def _hole_effects(self, coef: Array, start_up: Array) -> tuple[Array, Array]:
        """The rows that each missing level touches, and with what weights.

        ``start_up`` is the filter of the first p rows.
        """
        p, d, n_rows = len(coef), self.diff, self.columns.shape[1]
        rows = self.holes[:, None] - d + np.arange(p + d + 1)
        weights = np.where((rows >= 0) & (rows < n_rows), ar_polynomial(coef, d), 0.0)
        hole, lag = np.nonzero((rows >= 0) & (rows < p))
        on_levels = start_up @ np.diff(np.eye(p + d), d, axis=0)
        weights[hole, lag] = on_levels[rows[hole, lag], self.holes[hole]]
        return rows, weights

    def _arma(self, shape: Shape) -> tuple[Array, float]:
        # Shocks computed from a past of zeros are e + H s, where s is what the true past adds.
        ma = ma_polynomial(shape.ma)
        innovations = lfilter(ar_polynomial(pacf_to_ar(shape.pacf)), ma, self.columns)
        covariance = presample_covariance(shape.pacf, shape.ma)
        decay = _until_negligible(ma, innovations.shape[1])
        effect = lower_toeplitz(decay, len(decay), len(covariance))
        cross = innovations[:, : len(decay)] @ effect
        system = np.eye(len(covariance)) + effect.T @ effect @ covariance
        explained = cross @ covariance @ np.linalg.solve(system, cross.T)
        sign, logdet = np.linalg.slogdet(system)
        return innovations @ innovations.T - explained, float(logdet) if sign > 0 else np.inf

    def _arma_with_holes(self, shape: Shape) -> tuple[Array, float]:
        # After the AR filter the covariance W is banded, and so is [[W, B], [B', 0]] once each
        # unknown is placed beside its row. Its determinant is det W det(B' W^-1 B).
        coef, n_rows = pacf_to_ar(shape.pacf), self.columns.shape[1]
        filtered = _convolve_rows(ar_polynomial(coef), self.columns)
        rows, weights = self._hole_effects(
            coef, lower_toeplitz(ar_polynomial(coef), len(coef), len(coef))
        )
        beside = np.clip(self.holes - self.diff, 0, n_rows - 1)
        row_at = np.arange(n_rows) + np.searchsorted(beside, np.arange(n_rows))
        hole_at = beside + np.arange(len(beside)) + 1
        inside = (rows >= 0) & (rows < n_rows)
        entries = [(row_at[rows[inside]], hole_at[np.nonzero(inside)[0]], weights[inside])]
        for lag, diagonal in enumerate(
            filtered_covariance_bands(shape.pacf, shape.ma, n_rows)[:n_rows]
        ):
            entries.append((row_at[lag:], row_at[: n_rows - lag], diagonal[: n_rows - lag]))
        i, j, values = map(np.concatenate, zip(*entries, strict=True))
        width = int(np.abs(i - j).max())
        bands = np.zeros((3 * width + 1, n_rows + len(beside)), order="F")
        bands[2 * width + i - j, j] = bands[2 * width + j - i, i] = values
        right = np.zeros((bands.shape[1], len(filtered)), order="F")
        right[row_at] = filtered.T
        factor, _, solution, info = dgbsv(width, width, bands, right, overwrite_ab=True)
        if info:
            raise np.linalg.LinAlgError
        return filtered @ solution[row_at], float(np.log(np.abs(factor[2 * width])).sum())


class ConditionalLikelihood(Likelihood):
    """The ARMA likelihood given the first ``skip`` values, and no shocks before those after."""

    def __init__(self, columns: Array, skip: int) -> None:
        self.columns, self.skip, self.n = columns, skip, columns.shape[1] - skip

    def gram(self, shape: Shape) -> tuple[Array, float]:
        filtered = _convolve_rows(ar_polynomial(pacf_to_ar(shape.pacf)), self.columns)
        innovations = lfilter([1.0], ma_polynomial(shape.ma), filtered[:, self.skip :])
        return innovations @ innovations.T, 0.0


def _convolve_rows(polynomial: Array, columns: Array) -> Array:
    return np.array([np.convolve(column, polynomial)[: len(column)] for column in columns])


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
    shifted = np.pad(weights, ((0, 0), (0, length)))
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
