"""The exact ARMA likelihood of a long series without holes, at a cost that is free of its length.

Away from its corners V^-1 is Toeplitz, and holds the autocovariances of the inverse model
ar(B) / ma(B). If those have died out by lag L, the series enters only through its first and last L
values and its lagged products. So join the two ends into a short series, take that one's exact
likelihood, and add the inverse autocovariances times the lagged products that it lacks.
"""

from functools import cached_property

import numpy as np
from scipy import fft

from skar.arrays import Array
from skar.estimation.lagged_products import lagged_products
from skar.estimation.likelihood.banded import usable_polynomials, whiten
from skar.estimation.likelihood.gaussian import blocks
from skar.estimation.likelihood.parameters import Parameters

_NEGLIGIBLE = 1e-13
# A sum of squares this much smaller than the terms that it is made of still has twelve digits,
# which finite differences need.
_MAX_CANCELLATION = 1e4


class LaggedProductsSummary:
    """The ends of ``columns``, and their lagged products up to ``n_lags``."""

    def __init__(self, columns: Array, n_lags: int) -> None:
        self.columns, self.n_lags = columns, n_lags
        self.ends = np.hstack([columns[:, :n_lags], columns[:, -n_lags:]])

    @cached_property
    def _products(self) -> Array:
        products = _cross_products(self.columns, self.n_lags - 1)
        products -= _cross_products(self.ends, self.n_lags - 1)
        products[1:] *= 2  # a lag and its negative
        return products

    def grams(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Gram matrices, log det V, and for which models this summary suffices."""
        ar, ma, failed = usable_polynomials(parameters)
        n_lags, width = self.n_lags, len(self.columns)
        grams, logdets = np.zeros((len(ar), width, width)), np.zeros(len(ar))
        suffices, degree = np.zeros(len(ar), bool), max(ar.shape[1], ma.shape[1])
        if 4 * degree > n_lags:
            return grams, logdets, suffices
        for part in blocks(len(ar), 2 * n_lags * max(degree, width)):
            gain = _power(ar[part], 2 * n_lags) / np.maximum(_power(ma[part], 2 * n_lags), 1e-200)
            inverse_acov = fft.irfft(gain)[:, :n_lags]
            tail = np.abs(inverse_acov[:, -degree:]).max(axis=1)
            has_died_out = (tail < _NEGLIGIBLE * inverse_acov[:, 0]) & ~failed[part]
            if not has_died_out.any():
                continue
            models, inverse_acov = (
                part.start + has_died_out.nonzero()[0],
                inverse_acov[has_died_out],
            )
            ends = np.broadcast_to(self.ends, (len(models), *self.ends.shape))
            whitened, log_variances = whiten(ends, ar[models], ma[models])
            middle = (inverse_acov @ self._products.reshape(n_lags, -1)).reshape(-1, width, width)
            grams[models] = whitened @ whitened.swapaxes(1, 2) + middle
            logdets[models] = log_variances.sum(axis=1)
            terms = inverse_acov[:, :1] * np.diagonal(self._products[0])
            left = np.diagonal(grams[models], 0, 1, 2)
            # The other columns only correct the first, so they can spare more digits.
            suffices[models] = (terms[:, 0] <= _MAX_CANCELLATION * left[:, 0]) & (
                terms <= _MAX_CANCELLATION**2 * left
            ).all(axis=1)
        return grams, logdets, suffices


def _power(polynomials: Array, size: int) -> Array:
    response = fft.rfft(polynomials, size)
    return np.asarray(response.real**2 + response.imag**2)


def _cross_products(columns: Array, nlags: int) -> Array:
    """Entry [k, i, j] is the mean of sum x_i[t] x_j[t+k] and sum x_j[t] x_i[t+k]."""
    width = len(columns)
    products = np.zeros((nlags + 1, width, width))
    for i, column in enumerate(columns):
        products[:, i, i] = lagged_products(column, nlags)
        for j in range(i):
            if products[0, i, i] and products[0, j, j]:
                # The products of a sum hold the cross terms. Equal sizes lose the fewest digits.
                scale = np.sqrt(products[0, i, i]) / np.sqrt(products[0, j, j])
                joint = scale * columns[j]
                joint += column
                own = products[:, i, i] + scale * (scale * products[:, j, j])
                cross = (lagged_products(joint, nlags) - own) / (2 * scale)
                products[:, i, j] = products[:, j, i] = cross
    return products
