"""Forecasts after a history without holes, by one banded factorisation and one filter.

They equal those of `skar.filtering`, at a fraction of its cost on a short series, and bring the
forecast's slope in the mean or drift along. A model is an autoregression, or has at most one AR
coefficient.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbmv
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.signal import lfilter

from skar.arrays import Array
from skar.filtering.model import ARIMAModel
from skar.process.polynomials import difference_polynomial, differenced


class Factorised(NamedTuple):
    """The Cholesky factor of a series' covariance after its AR filter, and what it whitens."""

    bands: Array  # entry [t, lag] is the weight of innovation t in row t + lag
    innovations: Array  # (rows, 2): of the series, and of a column of ones


class Ahead(NamedTuple):
    """A value per row that is predicted."""

    mean: Array
    variance: Array
    slope: Array  # of the mean, in the model's mean or drift


@cache
def differences(diff: int, seasonal_lag: int) -> Array:
    """`difference_polynomial`, made once. It must not be changed."""
    return difference_polynomial(diff, seasonal_lag)


def factorise(model: ARIMAModel, centred: Array, steps: int) -> Factorised | None:
    """For a differenced and centred series and ``steps`` more rows. None if rounding spoils it."""
    n, ma = len(centred), np.concatenate([[1.0], model.full_ma_coef])
    q, columns = len(ma) - 1, np.ones((2, n))
    columns[0] = centred
    bands = np.empty((n + steps, q + 1))
    bands[:] = np.correlate(ma, ma, "full")[q:]
    if len(model.coef):
        # The first row is left unfiltered (Ansley, 1979), so it has covariances of its own.
        (ar,) = model.coef
        bands[0] = np.correlate(ma, np.convolve(ma, ar ** np.arange(q + 1))[: q + 1], "full")[q:]
        bands[0, 0] = (bands[0, 0] + ar * bands[0, 1]) / (1 - ar * ar)
        columns[:, 1:] -= ar * columns[:, :-1]
    factor, failed = dpbtrf(bands.T, lower=1, overwrite_ab=True)
    if failed:
        return None
    innovations, _ = dtbtrs(factor[:, :n], columns.T, uplo="L", overwrite_b=True)
    return Factorised(bands=factor.T, innovations=innovations)


def forecast_unbroken(model: ARIMAModel, past: Array, steps: int) -> Ahead | None:
    """The next ``steps`` rows after more than ``model.n_lags`` values. It costs steps**2."""
    n_lags, gain = model.n_lags, 1 - float(model.coef.sum())
    polynomial = np.concatenate([[1.0], -model.coef])
    if model.diff_lags:
        polynomial = np.convolve(polynomial, differences(model.diff, model.seasonal_lag))
    # What drives the AR recursion: for the mean, for the slope, and for each future innovation.
    forcing = np.zeros((2 + steps, steps + max(n_lags, model.n_ma_lags) + 1))
    level = past[-1] if model.diff_lags else model.centre
    forcing[0], forcing[1] = model.centre * gain if model.diff_lags else 0.0, gain
    if n_lags:
        forcing[0, :n_lags] -= np.convolve(polynomial, past[-n_lags:] - level)[n_lags:]
    weights = np.ones((steps, 1))
    if model.n_ma_lags:
        centred = differenced(past, model.diff, model.seasonal_lag) - model.centre
        factorised = factorise(model, centred, steps)
        if factorised is None:
            return None
        n, q = len(centred), model.n_ma_lags
        first, weights = max(n - q, 0), factorised.bands[n:]
        known = np.zeros((2, n - first + steps))
        known[:, : n - first] = factorised.innovations[first:].T
        for row, sign in ((0, 1), (1, -1)):
            carried = dtbmv(q, factorised.bands[first:].T, known[row], lower=1)
            forcing[row, :steps] += sign * carried[n - first :]
    rows = np.arange(steps)[:, None]
    forcing[2 + rows, rows + np.arange(weights.shape[1])] = weights
    paths = lfilter([1.0], polynomial, forcing[:, :steps]) if n_lags else forcing[:, :steps]
    variance = model.sigma2 * np.einsum("ij,ij->j", paths[2:], paths[2:])
    return Ahead(mean=paths[0] + level, variance=variance, slope=paths[1])
