"""Whittle's likelihood: the Fourier coefficients of a long series are nearly independent.

    -2 log L = 2 sum over frequencies of (log f + I / f) + constant

with I the periodogram and f the model's spectrum. It costs one FFT, then O(n) an evaluation.
Frequency zero is left out, so the mean plays no part.
"""

import numpy as np
from scipy import fft

from skar.estimation.likelihood import Likelihood, Shape
from skar.process.arrays import Array
from skar.process.levinson import step_up
from skar.process.polynomials import ar_polynomial, ma_polynomial


class WhittleLikelihood(Likelihood):
    """``columns`` holds the series and the regressors as rows, without holes."""

    def __init__(self, columns: Array) -> None:
        n = columns.shape[1]
        frequencies = np.arange(1, (n - 1) // 2 + 1)
        self.n = 2 * len(frequencies)
        self.transforms = fft.rfft(columns)[:, 1 : len(frequencies) + 1] * np.sqrt(2 / n)
        self.backshift = np.exp(-2j * np.pi * frequencies / n)
        self.log_difference = 2 * np.log(np.abs(1 - self.backshift))

    def gram(self, shape: Shape) -> tuple[Array, float]:
        ar, ma = ar_polynomial(step_up(shape.reflections)), ma_polynomial(shape.ma)
        log_gain = self._log_power(ma) - self._log_power(ar) - shape.fraction * self.log_difference
        whitened = (self.transforms * np.exp(-log_gain / 2)).view(np.float64)
        return whitened @ whitened.T, 2 * float(log_gain.sum())

    def _log_power(self, polynomial: Array) -> Array | float:
        if len(polynomial) == 1:
            return 0.0
        response = np.polyval(polynomial[::-1], self.backshift)
        return np.asarray(np.log(response.real**2 + response.imag**2))
