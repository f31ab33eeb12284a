"""The likelihood of an ARFIMA model, in time O(n log n), by one of three routes.

`FractionalLikelihood` whitens the columns exactly for the ARMA part, and the result exactly for
fractional noise. That is the exact likelihood if either part is absent. With both it differs from
it only in how the first rows are treated, since the two filters commute once they have settled.
Each hole costs it a column.

`FilteredLikelihood` is exact. It costs as much as some tens of columns, whatever the holes.
`WhittleLikelihood` replaces it on a long series whose holes are a small share.

Where d is estimated, the likelihood is restricted: the mean and the regressors are projected out.
A barrier keeps the search from an AR root of 1, and the standard errors leave that barrier out.
"""

import numpy as np
from scipy import fft
from scipy.special import gammaln

from skar.arguments import MAX_LONG_MEMORY_HOLES
from skar.arrays import Array
from skar.estimation.likelihood.banded import usable_polynomials, whiten
from skar.estimation.likelihood.gaussian import (
    MAX_VARIANCE,
    DifferencedData,
    Likelihood,
    blocks,
    integrate_out,
    with_hole_columns,
)
from skar.estimation.likelihood.parameters import Parameters
from skar.process.block_filter import BlockFilter
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import divide
from skar.process.state_space import FULL_DIGITS, arfima_state_space

# Each missing value is one more column to whiten. The filter costs as much as this many columns,
# and this many numbers in columns to set it up.
_COLUMNS_OF_FILTER = 40
_SETUP_OF_FILTER = 8_000
# Beyond this many numbers in those columns, Whittle's approximation is used. Its cost grows with
# the pairs of holes, of which this many cost as much as a row of the filter.
MAX_HOLE_COLUMNS = 1_000_000
_PAIRS_PER_ROW = 100
# A search needs the fractional weights to no more digits than this, which halves the state.
_SEARCH_DIGITS = 6


def fractional_likelihood(data: DifferencedData) -> Likelihood:
    """The ARFIMA likelihood that suits the length of the series and the number of its holes."""
    n_rows = data.columns.shape[1]
    n_holes = len(data.holes)
    most = min(MAX_LONG_MEMORY_HOLES, n_rows // 3)
    if n_holes > most:
        raise ValueError(
            f"An ARFIMA model of this series can bridge {most:,} missing values, and the "
            f"holes hold {n_holes:,}. Fit a stretch with fewer, or use ARMARegressor."
        )
    has_large_columns = n_holes > 8 and n_rows * n_holes > MAX_HOLE_COLUMNS
    if has_large_columns and n_holes**2 < _PAIRS_PER_ROW * n_rows:
        return WhittleLikelihood(data)
    if n_rows * (n_holes - _COLUMNS_OF_FILTER) > _SETUP_OF_FILTER:
        return FilteredLikelihood(data, _SEARCH_DIGITS)
    return FractionalLikelihood(data)


class FilteredLikelihood(Likelihood):
    """The exact likelihood, by a Kalman filter on the levels that skips the missing ones."""

    def __init__(self, data: DifferencedData, digits: int = FULL_DIGITS) -> None:
        self.digits = digits
        self.width, n_rows = data.columns.shape
        self.n = n_rows - len(data.holes)
        self.diff = len(data.differences) - 1
        # A missing level that the differences start from is an unknown, with a column.
        is_early = data.holes < self.diff
        columns = with_hole_columns(data._replace(holes=data.holes[is_early]))
        self.levels = divide(columns.T, data.differences, n_rows).T
        self.levels[0, data.holes[~is_early] - self.diff] = np.nan

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        grams = np.tile(np.eye(self.width), (len(parameters.d), 1, 1))
        logdets = np.full(len(grams), np.inf)
        ma_coef = -pacf_to_ar(parameters.ma_pacf)
        for i in np.flatnonzero(parameters.ar_variances() <= MAX_VARIANCE):
            pacf = parameters.ar_pacf[:, i]
            grams[i], logdets[i] = self._filter(pacf, parameters.d[i], ma_coef[:, i])
        return grams, logdets

    def _filter(self, pacf: Array, d: float, ma_coef: Array) -> tuple[Array, float]:
        width = self.width
        n_rows = self.levels.shape[1]
        system, covariance = arfima_state_space(pacf, d, ma_coef, self.diff, n_rows, self.digits)
        kalman = BlockFilter(system, covariance, self.levels)
        kalman.move_to(n_rows)
        gram = kalman.gram
        if len(gram) == width:
            return gram, kalman.logdet
        explained, logdet = integrate_out(gram[width:, width:], gram[width:, :width])
        return gram[:width, :width] - explained, kalman.logdet + logdet


class FractionalLikelihood(Likelihood):
    """The likelihood by two whitenings. Each missing level is an unknown with a column."""

    def __init__(self, data: DifferencedData) -> None:
        self.width, n_rows = data.columns.shape
        self.n = n_rows - len(data.holes)
        self.columns = with_hole_columns(data)

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        ar, ma, failed = usable_polynomials(parameters)
        width = self.width
        n_bands = max(ar.shape[1], ma.shape[1])
        grams = np.empty((len(ar), width, width))
        logdets = np.where(failed, np.inf, 0.0)
        for part in blocks(len(ar), self.columns.size + self.n * n_bands):
            d = parameters.d[part]
            whitened = np.broadcast_to(self.columns, (len(d), *self.columns.shape))
            if n_bands > 1:
                whitened, log_variances = whiten(whitened, ar[part], ma[part])
                logdets[part] += log_variances.sum(axis=1)
            if d.any():
                whitened, log_variances = _whiten_fractional_noise(whitened, d[:, None])
                logdets[part] += log_variances.sum(axis=1)
            products = whitened @ whitened.swapaxes(1, 2)
            grams[part] = products[:, :width, :width]
            if len(self.columns) > width:
                for i, gram in enumerate(products, part.start):
                    explained, logdet = integrate_out(gram[width:, width:], gram[width:, :width])
                    grams[i] -= explained
                    logdets[i] += logdet
        return grams, logdets


def _whiten_fractional_noise(columns: Array, d: Array) -> tuple[Array, Array]:
    """Standardised innovations of (models, columns, rows), and each row's log variance.

    The partial autocorrelations are d / (t - d) (Hosking, 1981). Row t's prediction error puts the
    weight w[j] a[t-j] / a[t] on lag j, where w are the weights of (1 - B)**d and a[t] is the
    product of 1 - d / k up to k = t. So one convolution gives them all.
    """
    n = columns.shape[2]
    t = np.arange(1, n)
    one = np.ones_like(d)
    weights = np.cumprod(np.hstack([one, (t - 1 - d) / t]), axis=1)
    taper = np.cumprod(np.hstack([one, 1 - d / t]), axis=1)

    # The first row has the variance of the process. Each later one has 1 - pacf**2 of the last.
    pacf = d / (t - d)
    log_first = gammaln(1 - 2 * d) - 2 * gammaln(1 - d)
    log_variances = np.cumsum(np.hstack([log_first, np.log1p(-(pacf**2))]), axis=1)

    size = fft.next_fast_len(2 * n - 1, real=True)
    spectra = fft.rfft(columns * taper[:, None], size) * fft.rfft(weights, size)[:, None]
    errors = fft.irfft(spectra, size)[:, :, :n]
    scales = np.exp(-log_variances / 2) / taper
    return errors * scales[:, None], log_variances


class WhittleLikelihood(Likelihood):
    """Whittle's approximation: the series as a circle, with independent Fourier terms.

    The missing differences are integrated out, which for m of them costs O(m**3).
    """

    def __init__(self, data: DifferencedData) -> None:
        self.width, self.length = data.columns.shape
        touched = (data.holes[:, None] - np.arange(len(data.differences))).ravel()
        self.holes = np.unique(touched[(touched >= 0) & (touched < self.length)])
        self.n = self.length - len(self.holes)
        self.columns = data.columns
        self.transforms = fft.rfft(data.columns)
        frequencies = 2 * np.pi * np.arange(self.transforms.shape[1]) / self.length
        # The spectrum is infinite or zero at frequency 0. Its value at 1 / n is used, since
        # that is of the order of n times the variance of the mean.
        frequencies[0] = 1 / self.length
        self.backshift = np.exp(-1j * frequencies)
        self.log_difference = 2 * np.log(2 * np.sin(frequencies / 2))

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        models = zip(
            parameters.ar_polynomials(), parameters.ma_polynomials(), parameters.d, strict=True
        )
        grams = []
        logdets = []
        for ar, ma, d in models:
            log_spectrum = self._log_power(ma) - self._log_power(ar) - d * self.log_difference
            # The precision matrix is circulant, so inverse FFTs give it and apply it.
            precision = np.exp(-log_spectrum)
            first_row = fft.irfft(precision, self.length)
            applied = fft.irfft(self.transforms * precision, self.length)
            among_holes = first_row[np.abs(self.holes[:, None] - self.holes)]
            explained, hole_logdet = integrate_out(among_holes, applied[:, self.holes].T)
            grams.append(self.columns @ applied.T - explained)
            # The real FFT leaves out the negative frequencies, which count in the determinant.
            mirrored = log_spectrum[1 : (self.length + 1) // 2]
            logdets.append(hole_logdet + log_spectrum.sum() + mirrored.sum())
        return np.array(grams), np.array(logdets)

    def _log_power(self, polynomial: Array) -> Array:
        response = np.polyval(polynomial[::-1], self.backshift)
        return np.asarray(np.log(response.real**2 + response.imag**2))
