"""The exact ARIMA likelihood of a series with regressors and holes, and the conditional one."""

from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from skar.arrays import Array, observed_span
from skar.estimation.likelihood.banded import BandedStack, DifferencedData
from skar.estimation.likelihood.filtered import (
    arma_gram,
    autoregression_gram,
    autoregression_grams,
    convolve_rows,
)
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.long_periods import seasonal_gram
from skar.estimation.likelihood.long_series import LaggedProductsSummary
from skar.estimation.likelihood.parameters import Orders, Parameters

# Beyond this many rows, arithmetic outweighs Python's overhead, and shortcuts pay.
LONG_SERIES = 1000
_SUMMARY_LAGS = (64, 256, 1024)
_HIGH_AR_ORDER = 12
# From this period and this much work on the bands, the seasonal factors are best taken apart.
_LONG_PERIOD, _MUCH_BANDED_WORK = 20, 3e6
# That takes a column for each hole. These may hold this many numbers.
_MAX_HOLE_COLUMNS = 4e6
# Up to this many numbers in such columns, AR models are cheaper all together than one by one.
_FEW_HOLE_COLUMNS = 20_000


def differenced_columns(levels: Array, differences: Array, centre: float | None) -> Array:
    """(time, column) levels through the polynomial ``differences``, as (column, time) rows.

    With a ``centre``, it is taken from the first and a constant joins as the last.
    """
    degree, width = len(differences) - 1, levels.shape[1]
    n = max(len(levels) - degree, 0)
    columns = np.ones((width + (centre is not None), n))
    columns[:width] = 0 if degree else levels.T
    # The weights sum to zero, so each applies to a change, in which a far level has cancelled.
    for lag in differences.nonzero()[0][1:]:
        columns[:width] += differences[lag] * (levels[degree - lag :][:n] - levels[degree:]).T
    if centre is not None:
        columns[0] -= centre
    return columns


def differenced_data(levels: Array, differences: Array, centre: float | None) -> DifferencedData:
    """``levels`` holds the series and then the regressors. NaN in the series marks a hole."""
    levels = levels[observed_span(levels[:, 0])]
    missing = np.isnan(levels[:, 0])
    holes = missing.nonzero()[0]
    if len(holes):
        # Any filling gives the same likelihood. One near the data loses the fewest digits.
        known, levels = np.flatnonzero(~missing), levels.copy()
        for column in levels.T:
            column[holes] = np.interp(holes, known, column[known])
        holes = np.setdiff1d(holes, _undetermined(known, differences), assume_unique=True)
    columns = differenced_columns(levels, differences, centre)
    return DifferencedData(columns=columns, holes=holes, differences=differences)


def _undetermined(known: Array, differences: Array) -> Array:
    """The first row of each season that is missing from every cycle.

    A seasonal difference hides the level of such a season. So one of its values may stay as it was
    filled in, and must, or the unknowns would be collinear.
    """
    while len(differences) > 1 and differences.sum() == 0:
        # Dividing by 1 - B in the end leaves 1 + B + ... + B**(period - 1).
        differences = np.cumsum(differences)[:-1]
    return np.setdiff1d(np.arange(len(differences)), known % len(differences))


def with_hole_columns(data: DifferencedData) -> Array:
    """The columns, and after them the effect of each missing level."""
    width, n_rows = data.columns.shape
    columns = np.vstack([data.columns, np.zeros((len(data.holes), n_rows))])
    for lag in np.flatnonzero(data.differences):
        rows = data.holes + lag - (len(data.differences) - 1)
        touches = np.flatnonzero((rows >= 0) & (rows < n_rows))
        columns[width + touches, rows[touches]] = data.differences[lag]
    return columns


class ExactLikelihood(Likelihood):
    """It takes the cheapest route that is exact for each model. All give the banded one's value."""

    def __init__(self, data: DifferencedData) -> None:
        self.data = data
        self.width, n_rows = data.columns.shape
        self.n, self.is_long = n_rows - len(data.holes), n_rows > LONG_SERIES

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        seasonal = (parameters.seasonal_ar_pacf, parameters.seasonal_ma_pacf)
        order = max(np.flatnonzero(each.any(axis=1)).max(initial=-1) + 1 for each in seasonal)
        if not self._has_long_period(parameters.period, order):
            return self._product_grams(parameters)
        models = [parameters.take(slice(i, i + 1)) for i in range(len(parameters.d))]
        each = [self._seasonal_gram(model) for model in models]
        return np.array([gram for gram, _ in each]), np.array([logdet for _, logdet in each])

    def _seasonal_gram(self, model: Parameters) -> tuple[Array, float]:
        found = seasonal_gram(self._with_hole_columns, self.width, model)
        if found is not None:
            return found
        grams, logdets = self._product_grams(model)
        return grams[0], float(logdets[0])

    def _has_long_period(self, period: int, seasonal_order: int) -> bool:
        n_rows, n_holes = self.data.columns.shape[1], len(self.data.holes)
        n_bands = period * seasonal_order
        # With holes the bands are not definite, and take several times the work.
        work = n_rows * n_bands**2 * (8 if n_holes else 1)
        has_few_holes = n_holes < 2 * n_bands and n_rows * n_holes <= _MAX_HOLE_COLUMNS
        return period >= _LONG_PERIOD and work > _MUCH_BANDED_WORK and has_few_holes

    @cached_property
    def _with_hole_columns(self) -> Array:
        return with_hole_columns(self.data)

    def _product_grams(self, parameters: Parameters) -> tuple[Array, Array]:
        """By the routes that multiply the plain and the seasonal factors out."""
        is_plain_ar = not (
            parameters.ma_pacf.any()
            or parameters.seasonal_ar_pacf.any()
            or parameters.seasonal_ma_pacf.any()
        )
        if self.is_long and len(self.data.holes) == 0:
            return self._long_grams(parameters)
        if is_plain_ar and (self.is_long or parameters.ar_pacf[_HIGH_AR_ORDER:].any()):
            return self._ar_grams(parameters.ar_pacf)
        return self._stack.grams(np.zeros(len(parameters.d), int), parameters)

    def is_stackable(self, orders: Orders) -> bool:
        """Whether models of these orders go by the banded route, and so can join other series."""
        if self._has_long_period(orders.period, max(orders.seasonal_p, orders.seasonal_q)):
            return False
        return not self.is_long and (orders.q > 0 or orders.p <= _HIGH_AR_ORDER)

    @cached_property
    def _stack(self) -> BandedStack:
        return BandedStack([self.data])

    @cached_property
    def _summaries(self) -> list[LaggedProductsSummary]:
        columns = self.data.columns
        return [LaggedProductsSummary(columns, lags) for lags in _SUMMARY_LAGS if 8 * lags < self.n]

    def _ar_grams(self, pacf: Array) -> tuple[Array, Array]:
        order = int(np.flatnonzero(pacf.any(axis=1)).max(initial=-1)) + 1
        n_rows, n_holes = self.data.columns.shape[1], len(self.data.holes)
        if n_holes and order < n_rows and n_rows * (self.width + n_holes) <= _FEW_HOLE_COLUMNS:
            return autoregression_grams(self._with_hole_columns, self.width, pacf[:order])
        each = [autoregression_gram(self.data, own) for own in pacf[:order].T]
        return np.array([gram for gram, _ in each]), np.array([logdet for _, logdet in each])

    def _long_grams(self, parameters: Parameters) -> tuple[Array, Array]:
        left = np.arange(len(parameters.d))
        grams, logdets = np.empty((len(left), self.width, self.width)), np.empty(len(left))
        for summary in self._summaries:
            grams[left], logdets[left], suffices = summary.grams(parameters.take(left))
            left = left[~suffices]
            if len(left) == 0:
                break
        for i in left:
            model = parameters.take(slice(i, i + 1))
            ar, ma = model.ar_polynomials()[0], model.ma_polynomials()[0]
            if len(ma) == 1 and not model.seasonal_ar_pacf.any():
                pacf = model.ar_pacf[: len(ar) - 1, 0]
                grams[i], logdets[i] = autoregression_gram(self.data, pacf)
            else:
                grams[i], logdets[i] = arma_gram(self.data.columns, ar, ma)
        return grams, logdets


class ConditionalLikelihood(Likelihood):
    """The ARMA likelihood given the first ``skip`` values, and no shocks before those after."""

    def __init__(self, columns: Array, skip: int) -> None:
        self.columns, self.skip = columns, skip
        self.width, self.n = len(columns), columns.shape[1] - skip

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        grams = []
        for ar, ma in zip(parameters.ar_polynomials(), parameters.ma_polynomials(), strict=True):
            filtered = convolve_rows(ar, self.columns)[:, self.skip :]
            shocks = lfilter([1.0], ma, filtered) if len(ma) > 1 else filtered
            grams.append(shocks @ shocks.T)
        return np.array(grams), np.zeros(len(grams))
