"""The exact ARIMA likelihood of a series with regressors and holes, and the conditional one.

The banded route suits any model. The routes in this file use linear filters, and are faster for
long series, high AR orders and long periods.

If B is the whitened effect of the missing values, integrating them out projects B out of the
columns and adds log det B'B to log det V.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.signal import fftconvolve, lfilter

from skar.arrays import Array
from skar.estimation.likelihood.banded import BandedStack, whiten
from skar.estimation.likelihood.gaussian import (
    MAX_VARIANCE,
    DifferencedData,
    Likelihood,
    blocks,
    integrate_out,
    solve_each,
    with_hole_columns,
)
from skar.estimation.likelihood.parameters import Orders, Parameters
from skar.process.levinson import (
    ar_to_pacf,
    innovation_variance_ratios,
    nested_coefficients,
    pacf_to_ar,
)
from skar.process.polynomials import (
    ar_polynomial,
    arma_acovf,
    divide,
    lower_toeplitz,
    matrix_square_root,
    padded,
    presample_covariance,
)

# Beyond this many rows, arithmetic outweighs Python's overhead, and filters beat the bands.
LONG_SERIES = 1000
# So they do beyond this order of an AR model.
_HIGH_AR_ORDER = 12
# AR models are cheaper all together than one by one while their columns, with one for each hole,
# hold no more than this many numbers.
_FEW_HOLE_COLUMNS = 20_000
# From this period, and this much work on the bands, it pays to whiten season by season.
_MIN_PERIOD_BY_SEASON = 20
_MUCH_BANDED_WORK = 3e6
# That takes a column for each hole. These may hold this many numbers.
_MAX_HOLE_COLUMNS = 4e6
# It follows the past back until that has died out, but no further than this many rows.
_LONGEST_PAST = 1 << 17


class ExactLikelihood(Likelihood):
    """The exact ARIMA likelihood, by the cheapest route for each model. All routes agree."""

    def __init__(self, data: DifferencedData) -> None:
        self.data = data
        self.width, n_rows = data.columns.shape
        self.n = n_rows - len(data.holes)
        self.is_long = n_rows > LONG_SERIES

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        seasonal_order = max(
            _highest_order(parameters.seasonal_ar_pacf), _highest_order(parameters.seasonal_ma_pacf)
        )
        if self._has_long_period(parameters.period, seasonal_order):
            return _gather_grams(map(self._seasonal_gram, _one_by_one(parameters)))
        return self._product_grams(parameters)

    def is_stackable(self, orders: Orders) -> bool:
        """Whether models of these orders go by the banded route, and so can join other series."""
        if self._has_long_period(orders.period, max(orders.seasonal_p, orders.seasonal_q)):
            return False
        return not self.is_long and (orders.q > 0 or orders.p <= _HIGH_AR_ORDER)

    def _has_long_period(self, period: int, seasonal_order: int) -> bool:
        n_rows = self.data.columns.shape[1]
        n_holes = len(self.data.holes)
        n_bands = period * seasonal_order
        work = n_rows * n_bands**2
        if n_holes:
            work *= 8  # the bands are then not definite, and need an LU factorisation
        has_few_holes = n_holes < 2 * n_bands and n_rows * n_holes <= _MAX_HOLE_COLUMNS
        return period >= _MIN_PERIOD_BY_SEASON and work > _MUCH_BANDED_WORK and has_few_holes

    def _seasonal_gram(self, model: Parameters) -> tuple[Array, float]:
        found = seasonal_gram(self._with_hole_columns, self.width, model)
        if found is not None:
            return found
        grams, logdets = self._product_grams(model)
        return grams[0], float(logdets[0])

    def _product_grams(self, parameters: Parameters) -> tuple[Array, Array]:
        """The Gram matrices and log det V, with the plain and seasonal factors multiplied out."""
        if self.is_long and len(self.data.holes) == 0:
            return _gather_grams(map(self._filtered_gram, _one_by_one(parameters)))
        has_high_order = parameters.ar_pacf[_HIGH_AR_ORDER:].any()
        if (self.is_long or has_high_order) and _is_plain_ar(parameters):
            return self._ar_grams(parameters.ar_pacf)
        return self._stack.grams(np.zeros(len(parameters.d), int), parameters)

    def _filtered_gram(self, model: Parameters) -> tuple[Array, float]:
        if _is_plain_ar(model):
            order = _highest_order(model.ar_pacf)
            return autoregression_gram(self.data, model.ar_pacf[:order, 0])
        return arma_gram(self.data.columns, model.ar_polynomials()[0], model.ma_polynomials()[0])

    def _ar_grams(self, pacf: Array) -> tuple[Array, Array]:
        pacf = pacf[: _highest_order(pacf)]
        n_rows = self.data.columns.shape[1]
        n_holes = len(self.data.holes)
        is_small = n_rows * (self.width + n_holes) <= _FEW_HOLE_COLUMNS
        if n_holes and is_small and len(pacf) < n_rows:
            return autoregression_grams(self._with_hole_columns, self.width, pacf)
        return _gather_grams(autoregression_gram(self.data, each) for each in pacf.T)

    @cached_property
    def _with_hole_columns(self) -> Array:
        return with_hole_columns(self.data)

    @cached_property
    def _stack(self) -> BandedStack:
        return BandedStack([self.data])


class ConditionalLikelihood(Likelihood):
    """The ARMA likelihood given the first ``skip`` values, whose shocks are taken as zero."""

    def __init__(self, columns: Array, skip: int) -> None:
        self.columns = columns
        self.skip = skip
        self.width = len(columns)
        self.n = columns.shape[1] - skip

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        grams = []
        for ar, ma in zip(parameters.ar_polynomials(), parameters.ma_polynomials(), strict=True):
            filtered = _convolve_rows(ar, self.columns)[:, self.skip :]
            shocks = lfilter([1.0], ma, filtered) if len(ma) > 1 else filtered
            grams.append(shocks @ shocks.T)
        return np.array(grams), np.zeros(len(grams))


def _highest_order(pacf: Array) -> int:
    """The last lag at which any of the models has a partial autocorrelation."""
    used = np.flatnonzero(pacf.any(axis=1))
    return int(used.max(initial=-1)) + 1


def _is_plain_ar(models: Parameters) -> bool:
    other_factors = (models.ma_pacf, models.seasonal_ar_pacf, models.seasonal_ma_pacf)
    return not any(pacf.any() for pacf in other_factors)


def _one_by_one(models: Parameters) -> list[Parameters]:
    return [models.take(slice(i, i + 1)) for i in range(len(models.d))]


def _gather_grams(results: Iterable[tuple[Array, float]]) -> tuple[Array, Array]:
    grams, logdets = zip(*results, strict=True)
    return np.array(grams), np.array(logdets)


def _convolve_rows(polynomial: Array, columns: Array) -> Array:
    """Each row through a filter, from a past of zeros."""
    return np.array([np.convolve(column, polynomial)[: len(column)] for column in columns])


def autoregression_gram(data: DifferencedData, pacf: Array) -> tuple[Array, float]:
    """The Gram matrix and log det V under an AR model, with or without holes."""
    p = len(pacf)
    # Row k < p has only k values before it, so the model of order k predicts it. Its error is
    # then scaled down to the variance of the noise.
    start_up = np.eye(p)
    for k, coef in enumerate(nested_coefficients(pacf)):
        if k < p:
            start_up[k, :k] = -coef[::-1]
    variance_ratios = innovation_variance_ratios(pacf)
    scales = np.sqrt(variance_ratios[-1] / variance_ratios[:-1])
    start_up *= scales[:, None]

    polynomial = ar_polynomial(coef)
    whitened = _convolve_rows(polynomial, data.columns)
    whitened[:, :p] = data.columns[:, :p] @ start_up.T
    logdet = -2 * float(np.log(scales).sum())
    if len(data.holes):
        rows, weights = _hole_effects(data, polynomial, start_up)
        try:
            logdet += _project_out(whitened, rows, weights)
        except np.linalg.LinAlgError:
            logdet = np.inf
    return whitened @ whitened.T, logdet


def _hole_effects(data: DifferencedData, polynomial: Array, start_up: Array) -> tuple[Array, Array]:
    """The rows that each missing level touches, and with what weights.

    ``start_up`` is the filter of the first p rows.
    """
    p = len(start_up)
    d = len(data.differences) - 1
    n_rows = data.columns.shape[1]
    rows = data.holes[:, None] - d + np.arange(p + d + 1)
    inside = (rows >= 0) & (rows < n_rows)
    weights = np.where(inside, np.convolve(polynomial, data.differences), 0)
    hole, lag = np.nonzero((rows >= 0) & (rows < p))
    start_up_on_levels = start_up @ lower_toeplitz(data.differences, p + d, p + d)[d:]
    weights[hole, lag] = start_up_on_levels[rows[hole, lag], data.holes[hole]]
    return rows, weights


def _project_out(whitened: Array, rows: Array, weights: Array) -> float:
    """Remove the unknowns' effects B from ``whitened`` in place, and return log det B'B."""
    n_holes, length = weights.shape
    # B'B is banded, because the effects of two holes overlap only if they are near each other.
    padded_weights = np.hstack([weights, np.zeros_like(weights)])
    bands = []
    for offset in range(min(length, n_holes)):
        distance = rows[offset:, 0] - rows[: n_holes - offset, 0]
        near = np.flatnonzero(distance < length)
        if len(near) == 0:
            break
        overlap = padded_weights[near[:, None], distance[near, None] + np.arange(length)]
        band = np.zeros(n_holes)
        band[near] = np.einsum("ij,ij->i", overlap, weights[near + offset])
        bands.append(band)
    factor = cholesky_banded(np.array(bands), lower=True, check_finite=False)

    rows = np.clip(rows, 0, whitened.shape[1] - 1)
    cross = np.einsum("cij,ij->ic", whitened[:, rows], weights)
    unknowns = cho_solve_banded((factor, True), cross, check_finite=False)
    for column, sizes in zip(whitened, unknowns.T, strict=True):
        effects = weights * sizes[:, None]
        column -= np.bincount(rows.ravel(), weights=effects.ravel(), minlength=len(column))
    return 2 * float(np.log(factor[0]).sum())


def autoregression_grams(columns: Array, width: int, pacf: Array) -> tuple[Array, Array]:
    """`autoregression_gram` for (lag, models) ``pacf``, on a short series with more rows than lags.

    After the first ``width``, the ``columns`` hold the effect of each missing level.
    """
    p, n_models = pacf.shape
    n_columns, n = columns.shape
    # Row k holds the weights of the error of order k, from the earliest value to the latest.
    filters = np.tile(np.eye(p + 1), (n_models, 1, 1))
    for k, coef in enumerate(nested_coefficients(pacf)):
        filters[:, k, :k] = -coef[::-1].T
    variance_ratios = innovation_variance_ratios(pacf)
    scales = np.sqrt(variance_ratios[-1] / variance_ratios[:-1]).T
    start_up = filters[:, :p, :p] * scales[:, :, None]

    lagged = np.array([columns[:, k : n - p + k].ravel() for k in range(p + 1)])
    grams = np.empty((n_models, width, width))
    logdets = -2 * np.log(scales).sum(axis=1)
    for part in blocks(n_models, columns.size):
        early = columns[:, :p] @ start_up[part].swapaxes(1, 2)
        late = (filters[part, p] @ lagged).reshape(-1, n_columns, n - p)
        whitened = np.concatenate([early, late], axis=2)
        effects = whitened[:, width:]
        products = effects @ whitened.swapaxes(1, 2)
        cross = products[:, :, :width]
        inner = products[:, :, width:]
        unknowns = np.nan_to_num(solve_each(inner, cross))
        residuals = whitened[:, :width] - unknowns.swapaxes(1, 2) @ effects
        grams[part] = residuals @ residuals.swapaxes(1, 2)
        signs, hole_logdets = np.linalg.slogdet(inner)
        logdets[part] = np.where(signs > 0, logdets[part] + hole_logdets, np.inf)
    return grams, logdets


def arma_gram(columns: Array, ar: Array, ma: Array) -> tuple[Array, float]:
    """The Gram matrix and log det V under the polynomials of an ARMA model, without holes.

    Shocks computed from a past of zeros are e + H s, where s is what the true past adds. Written
    as s = L z, with z standard normal, that is a ridge regression of the shocks on H L.
    """
    failure = (np.eye(len(columns)), np.inf)
    pacf = ar_to_pacf(-ar[1:])
    if pacf is None or innovation_variance_ratios(pacf)[-1] * MAX_VARIANCE < 1:
        return failure
    shocks = lfilter(ar, ma, columns)
    if len(ar) == len(ma) == 1:
        return shocks @ shocks.T, 0.0
    root = matrix_square_root(presample_covariance(pacf, ma[1:]))
    response = _until_negligible(ma, shocks.shape[1])
    n_affected = len(response)
    effect = lower_toeplitz(response, n_affected, len(root)) @ root
    system = np.eye(len(root)) + effect.T @ effect
    if not system.max() < MAX_VARIANCE**2:
        return failure
    try:
        factor = np.linalg.cholesky(system)
        past = np.linalg.solve(system, (shocks[:, :n_affected] @ effect).T).T
    except np.linalg.LinAlgError:
        return failure
    # Residuals are formed and then squared, so the sum cannot fall below its true minimum.
    shocks[:, :n_affected] -= past @ effect.T
    logdet = 2 * float(np.log(np.diagonal(factor)).sum())
    return shocks @ shocks.T + past @ past.T, logdet


def _until_negligible(polynomial: Array, n: int) -> Array:
    """The impulse response of 1 / polynomial, up to n terms or until it has died out."""
    length = 128 + 4 * len(polynomial)
    while True:
        response = divide(np.ones(1), polynomial, min(length, n))
        if length >= n or np.abs(response[-len(polynomial) :]).max() < 1e-17:
            return response
        length *= 4


def seasonal_gram(columns: Array, width: int, model: Parameters) -> tuple[Array, float] | None:
    """The Gram matrix and log det V under one model, at a cost that does not grow with its period.

    The series is w = ma(B) / ar(B) s, where s follows the seasonal factors alone. The seasons of s
    are independent, so it is whitened as many short series. Undoing the plain factors from a past
    of zeros gives s + H z, where z is what the past of s adds to the first r = max(p, q) rows, and
    H holds r shifts of the impulse response of 1 / ma(B). With K = Cov(s, z) and C = Cov z, its
    covariance is

        Cov s + H K' + K H' + H C H',

    which differs from Cov s by a matrix of rank 2r. Woodbury's identity takes care of that.

    After the first ``width``, the ``columns`` hold the effect of each missing level. The result is
    None if the plain AR factor remembers too long for this route.
    """
    failure = (np.eye(width), np.inf)
    if model.ar_variances()[0] > MAX_VARIANCE:
        return failure
    ar = _factor_polynomial(model.ar_pacf)
    ma = _factor_polynomial(model.ma_pacf)
    k, n = columns.shape
    r = max(len(ar), len(ma)) - 1
    if r:
        weights = _weights_of_the_past(ar, ma, model.period)
        if weights is None:
            return None
        cross_covariance, past_covariance = _covariances_with_the_past(weights, model, n)
        effects = lower_toeplitz(divide(np.ones(1), ma, n), n, r).T
        columns = np.vstack([lfilter(ar, ma, columns), effects, cross_covariance])
    whitened, logdet = _whiten_by_season(columns, model)
    gram = whitened @ whitened.T
    if r:
        # The matrix of rank 2r is [H, K] core [H, K]', with core = [[C, I], [I, 0]].
        core = np.eye(2 * r, k=r) + np.eye(2 * r, k=-r)
        core[:r, :r] = past_covariance
        system = np.eye(2 * r) + core @ gram[k:, k:]
        sign, system_logdet = np.linalg.slogdet(system)
        if not sign > 0:
            return failure
        gram = gram[:k, :k] - gram[:k, k:] @ np.linalg.solve(system, core @ gram[k:, :k])
        logdet += system_logdet
    if k == width:
        return gram, logdet
    explained, hole_logdet = integrate_out(gram[width:, width:], gram[width:, :width])
    return gram[:width, :width] - explained, logdet + hole_logdet


def _factor_polynomial(pacf: Array) -> Array:
    polynomial = ar_polynomial(pacf_to_ar(pacf[:, 0]))
    return polynomial[: np.flatnonzero(polynomial)[-1] + 1]


def _weights_of_the_past(ar: Array, ma: Array, period: int) -> Array | None:
    """The weight in z of each value of s in whole cycles of the past, the latest last."""
    r = max(len(ar), len(ma)) - 1
    length = period * (r // period + 1)
    response = divide(ma, ar, length + r)
    while np.abs(response[-r:]).max() > 1e-15:
        length *= 2
        if length > _LONGEST_PAST:
            return None
        response = divide(ma, ar, length + r)
    # The value k rows back adds response[k], response[k + 1]... to the first rows of w.
    added = np.array([response[1 + row : 1 + row + length] for row in range(r)])
    return np.asarray(lower_toeplitz(ar, r, r) @ added[:, ::-1])


def _covariances_with_the_past(weights: Array, model: Parameters, n: int) -> tuple[Array, Array]:
    """The matrices K' and C of `seasonal_gram`."""
    r, length = weights.shape
    period = model.period
    n_past = length // period
    n_cycles = math.ceil(n / period)
    seasonal_ma = -pacf_to_ar(model.seasonal_ma_pacf[:, 0])
    acov = arma_acovf(model.seasonal_ar_pacf[:, 0], seasonal_ma, n_past + n_cycles - 1)
    two_sided = np.concatenate([acov[n_past - 1 : 0 : -1], acov])[None, :, None]
    by_cycle = fftconvolve(weights.reshape(r, n_past, period), two_sided, axes=1)
    covariances = by_cycle[:, n_past - 1 :].reshape(r, -1)
    return covariances[:, length : length + n], covariances[:, :length] @ weights.T


def _whiten_by_season(columns: Array, model: Parameters) -> tuple[Array, float]:
    """The standardised innovations of each column under the seasonal factors, and log det Cov s."""
    k, n = columns.shape
    period = model.period
    n_cycles = math.ceil(n / period)
    cycles = padded(columns.T, n_cycles * period).reshape(n_cycles, -1)
    ar = _factor_polynomial(model.seasonal_ar_pacf)
    ma = _factor_polynomial(model.seasonal_ma_pacf)
    whitened, log_variances = whiten(cycles.T[None], ar[None], ma[None])
    logdet = float(np.repeat(log_variances[0], period)[:n].sum())
    return whitened[0].T.reshape(-1, k)[:n].T, logdet
