"""The Kalman filter's work on a stretch of rows at once, by one Cholesky factorisation.

The AR filter turns the values into the error of the first state plus a moving average, whose
covariance is known. Its Cholesky factor gives the innovations. The factor's rows for the steps
after the stretch give the next state. Without holes the covariance is banded.

With holes, the AR filter imputes each by its own recursion. That is a triangular transform of the
same variables, after which the rows of the holes are simply left out of the factorisation.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpotrf, dtbtrs, dtrtri, dtrtrs

from skar.arrays import Array
from skar.process.polynomials import covariance_bands, lower_toeplitz


class Stretch(NamedTuple):
    """The filter's result on some rows. Variances are in units of the noise variance."""

    mean: Array  # (rows,) the one-step predictions
    variance: Array  # (rows,) the variances of their errors
    state: Array  # (size,) the state after the last row
    covariance: Array  # (size, size) the covariance of its error
    # (size, rows) what each row's innovation adds to the next state, through the MA part.
    ma_inputs: Callable[[], Array]


class StretchFilter:
    """Filters stretches under the polynomials ``ar`` and ``ma``, each of size + 1 coefficients.

    A method returns None if rounding spoils its factorisation.
    """

    def __init__(self, ar: Array, ma: Array) -> None:
        self.ar = ar
        self.ma = ma
        self.size = len(ar) - 1
        self.most_holed_rows = min(80 + self.size, 256)

    def complete(self, values: Array, state: Array, covariance: Array) -> Stretch | None:
        """Filter a stretch without holes, from a ``state`` whose error has this ``covariance``."""
        n = len(values)
        size = self.size
        bands = covariance_bands(covariance, self.ma, n + size)
        factor, failed = dpbtrf(bands, lower=1, overwrite_ab=True)
        if failed:
            return None
        filtered = np.convolve(self.ar, values)
        filtered[:size] -= state
        whitened = dtbtrs(factor[:, :n], filtered[:n, None], uplo="L")[0][:, 0]
        # The factor's rows for the steps to come weigh innovations that are seen, and others.
        columns = np.arange(max(n - size, 0), n + size)
        lags = n + np.arange(size)[:, None] - columns
        is_in_band = (lags >= 0) & (lags <= size)
        to_come = factor[lags * is_in_band, columns] * is_in_band
        seen = to_come[:, :-size]
        unseen = to_come[:, -size:]
        noise = lower_toeplitz(self.ma, size, size)
        return Stretch(
            mean=values - factor[0, :n] * whitened,
            variance=factor[0, :n] ** 2,
            state=seen @ whitened[columns[0] :] - filtered[n:],
            covariance=unseen @ unseen.T - noise @ noise.T,
            ma_inputs=lambda: factor[1:, :n] * whitened,
        )

    def holed(self, values: Array, state: Array, covariance: Array) -> Stretch | None:
        """Filter up to `most_holed_rows` values, of which any may be NaN."""
        n = len(values)
        size = self.size
        is_hole = np.isnan(values)
        holes = is_hole.nonzero()[0]
        seen = (~is_hole).nonzero()[0]
        of_holes = self._ar_matrix[: n + size, holes]
        imputing = np.eye(n + size, order="F")
        imputing[:, holes] = of_holes
        imputing = dtrtri(imputing, lower=1, unitdiag=1, overwrite_c=True)[0]
        of_noise = imputing @ self._ma_matrix[: n + size, :n]
        of_state = imputing[:, :size]
        joint = of_noise @ of_noise.T + of_state @ covariance @ of_state.T

        known = np.where(is_hole, 0.0, values)
        filtered = np.convolve(self.ar, known)
        filtered[:size] -= state
        filtered = imputing @ filtered
        # Each variable's loadings on the innovations, and in the last column those innovations.
        solved = np.column_stack([joint[seen], filtered[seen]])
        if len(seen):
            factor, failed = dpotrf(solved[:, seen], lower=1, clean=False)
            if failed:
                return None
            solved = dtrtrs(factor, solved, lower=1)[0]
        whitened = solved[:, -1]
        loadings = solved[:, :-1] * (seen[:, None] < np.arange(n + size))
        errors = whitened @ loadings - filtered
        own = loadings[:, :n]
        later = loadings[:, n:]

        def ma_inputs() -> Array:
            # This undoes the imputation of the holes that come after each innovation.
            plain = loadings + loadings[:, holes] @ of_holes.T
            plain[:, holes] -= loadings[:, holes]
            inputs = np.zeros((size, n))
            rows = seen + np.arange(1, size + 1)[:, None]
            inputs[:, seen] = plain[np.arange(len(seen)), rows] * whitened
            return inputs

        return Stretch(
            mean=known + errors[:n],
            variance=np.maximum(joint.diagonal()[:n] - (own * own).sum(axis=0), 1.0),
            state=errors[n:],
            covariance=joint[n:, n:] - later.T @ later,
            ma_inputs=ma_inputs,
        )

    @cached_property
    def _ar_matrix(self) -> Array:
        return lower_toeplitz(self.ar, self.most_holed_rows + self.size, self.most_holed_rows)

    @cached_property
    def _ma_matrix(self) -> Array:
        return lower_toeplitz(self.ma, self.most_holed_rows + self.size, self.most_holed_rows)
