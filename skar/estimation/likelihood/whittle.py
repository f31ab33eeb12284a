"""Whittle's likelihood: the Fourier coefficients of a long series are nearly independent.

    -2 log L = 2 sum over frequencies of (log f + I / f) + constant

with I the periodogram and f the model's spectrum. It costs one FFT, then O(n) an evaluation.
Frequency zero is left out, so the mean plays no part. A missing value is an unknown to be
integrated out, which for m of them costs O(m**3).
"""

import numpy as np
from scipy import fft
from scipy.linalg import solve_triangular

from skar.arguments import MAX_LONG_MEMORY_HOLES
from skar.arrays import Array
from skar.estimation.likelihood.search import Likelihood, Shape
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import ar_polynomial, ma_polynomial


class WhittleLikelihood(Likelihood):
    """``columns`` holds the series and the regressors as rows, with any values at ``holes``."""

    def __init__(self, columns: Array, holes: Array) -> None:
        self.length = n = columns.shape[1]
        most = min(MAX_LONG_MEMORY_HOLES, n // 3)
        if len(holes) > most:
            raise ValueError(
                f"An ARFIMA model of this series can bridge {most:,} missing values, and the "
                f"holes hold {len(holes):,}. Fit a stretch with fewer, or use ARMARegressor."
            )
        frequencies = np.arange(1, (n - 1) // 2 + 1)
        self.n, self.holes = 2 * len(frequencies) - len(holes), holes
        self.transforms = fft.rfft(columns)[:, 1 : len(frequencies) + 1] * np.sqrt(2 / n)
        self.backshift = np.exp(-2j * np.pi * frequencies / n)
        self.log_difference = 2 * np.log(np.abs(1 - self.backshift))

    def gram(self, shape: Shape) -> tuple[Array, float]:
        ar, ma = ar_polynomial(pacf_to_ar(shape.pacf)), ma_polynomial(shape.ma)
        log_gain = self._log_power(ma) - self._log_power(ar) - shape.d * self.log_difference
        whitened = (self.transforms * np.exp(-log_gain / 2)).view(np.float64)
        gram, logdet = whitened @ whitened.T, 2 * float(log_gain.sum())
        if len(self.holes) == 0:
            return gram, logdet
        # The model's precision matrix is circulant, so inverse FFTs apply it.
        spectra = np.vstack([np.ones(len(log_gain)), self.transforms * np.sqrt(self.length / 2)])
        applied = fft.irfft(np.pad(spectra * np.exp(-log_gain), ((0, 0), (1, 0))), self.length)
        try:
            root = np.linalg.cholesky(applied[0, np.abs(self.holes[:, None] - self.holes)])
        except np.linalg.LinAlgError:
            return gram, np.inf
        cross = solve_triangular(root, applied[1:, self.holes].T, lower=True, check_finite=False)
        return gram - cross.T @ cross, logdet + 2 * float(np.log(np.diagonal(root)).sum())

    def _log_power(self, polynomial: Array) -> Array | float:
        if len(polynomial) == 1:
            return 0.0
        response = np.polyval(polynomial[::-1], self.backshift)
        return np.asarray(np.log(response.real**2 + response.imag**2))
