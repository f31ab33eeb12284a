"""The Kalman filter of an ARIMA model, for exact predictions and for their variances.

The state is what the past adds to each of the next predictions, as in `scipy.signal.lfilter`.
Its covariance is zero once the past is known well enough. From there `lfilter` runs to the next
hole. Until then a stretch without holes takes one banded factorisation, or else single steps.

A hole among the values that a seasonal difference starts from is an unknown under a flat prior
(a diffuse start). The first later observation that depends on it settles it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.signal import lfilter

from skar.arrays import Array, observed_span, run_lengths, runs
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, innovation_variance_ratios
from skar.process.polynomials import (
    ar_polynomial,
    covariance_bands,
    divide,
    largest_pole,
    lower_toeplitz,
    ma_polynomial,
    matrix_square_root,
    padded,
    presample_covariance,
    presample_terms,
)

_SETTLED = 1e-14
# An unknown's weight in a prediction is a ratio of small whole numbers, or else rounding.
_NO_WEIGHT = 1e-6
# Work on many rows is cut into blocks of about this many numbers.
_BLOCK_NUMBERS = 1 << 19
# A model whose slowest mode grows by less than this in a step starts up as a stationary one does.
_BARELY_EXPLOSIVE = 1.02
_START_UP_POLE = 0.9995


class FilterOutput(NamedTuple):
    """Predictions, and the variances of their errors in units of the noise variance."""

    mean: Array  # (rows,) for one step, or (leads, origins)
    variance: Array  # of the same shape


def kalman_filter(model: ARIMAModel, values: Array, first: int = 0) -> FilterOutput:
    """One-step predictions for a series less its trend. They are valid from row ``first``.

    Unless ``model.revises_holes``, an observation does not revise earlier imputed values.
    """
    kalman = _KalmanFilter(model, values)
    kalman.run(first)
    return kalman.out


def kalman_forecasts(
    model: ARIMAModel, values: Array, origins: Array, leads: Array
) -> FilterOutput:
    """The (leads, origins) forecasts, and what the error of the state adds to their variances."""
    kalman = _KalmanFilter(model, values[: origins[-1]])
    kalman.forecast_from(origins, leads)
    return kalman.ahead


def state_loadings(model: ARIMAModel, values: Array, leads: Array) -> Array:
    """What the error of the state after ``values`` adds to each lead, as (leads, k) loadings."""
    kalman = _KalmanFilter(model, values)
    t = kalman._start(len(values))
    while t < len(values):
        t = kalman._move_on(t, len(values), first=len(values))
    roots = [np.empty((kalman.size, 0))]
    if kalman.covariance is not None:
        root = matrix_square_root(kalman.covariance)
        roots.append(root[:, (root**2).sum(axis=0) > _SETTLED])
    if kalman.unknowns is not None:
        roots.append(kalman.unknowns * np.sqrt(kalman._unknown_variance))
    loadings: Array = state_response(kalman.ar, leads, kalman.size) @ np.hstack(roots)
    if loadings.shape[1] > len(leads):  # fewer variables give the same covariances
        loadings = np.asarray(np.linalg.qr(loadings.T, mode="r")).T
    return loadings


def start_up_pacf(coef: Array) -> Array | None:
    """The partial autocorrelations by which the first rows are predicted, if there are any.

    Least squares leaves a unit root on either side of the circle by chance. So a model that is
    barely explosive borrows those of its stationary neighbour.
    """
    pacf = ar_to_pacf(coef)
    if pacf is not None or not np.isfinite(coef).all():
        return pacf
    pole = largest_pole(coef)
    if pole > _BARELY_EXPLOSIVE:
        return None
    return ar_to_pacf(coef * (_START_UP_POLE / pole) ** np.arange(1, len(coef) + 1))


def state_response(polynomial: Array, leads: Array, size: int) -> Array:
    """For each lead, the weights of the state in the forecast of an AR recursion."""
    response = divide(np.ones(1), polynomial, int(leads[-1]) + 1)
    return _shifted_copies(response, size)[leads]


def through_state(response: Array, polynomial: Array, values: Array, origins: Array) -> Array:
    """The (leads, origins) effect of the values before each origin, as they enter the state.

    The state is ``presample_terms(polynomial, values[:origin])``.
    """
    size = response.shape[1]
    weights = -response @ lower_toeplitz(polynomial[::-1], size, size).T
    pasts = sliding_window_view(values, size)
    effect = np.empty((len(response), len(origins)))
    block = _BLOCK_NUMBERS // size + 1
    for first in range(0, len(origins), block):
        part = slice(first, first + block)
        effect[:, part] = weights @ pasts[origins[part] - size].T
    return effect


def _shifted_copies(weights: Array, size: int) -> Array:
    """A view whose row k holds weights k, k - 1, ..., k - size + 1, with zeros before the first."""
    return sliding_window_view(np.append(np.zeros(size - 1), weights), size)[:, ::-1]


class _KalmanFilter:
    def __init__(self, model: ARIMAModel, values: Array) -> None:
        self.model = model
        self.values = values
        self.size = max(model.n_lags, model.n_ma_lags, 1)
        self.ar = padded(model.polynomial, self.size + 1)
        self.ma = padded(ma_polynomial(model.full_ma_coef), self.size + 1)
        self.steady_gain = self.ma[1:] - self.ar[1:]
        self.run_length = run_lengths(~np.isnan(values))
        self.hole_starts, self.hole_stops = runs(self.run_length == 0).T
        self.state = np.zeros(self.size)
        self.covariance: Array | None = None  # None once the filter has settled
        self.unknowns: Array | None = None  # what each diffuse unknown adds to the state
        self.can_factorise = model.revises_holes and model.n_ma_lags > 0
        self.out = FilterOutput(mean=np.zeros(len(values)), variance=np.ones(len(values)))

    def run(self, first: int) -> None:
        """Predict the rows from ``first`` on."""
        end = observed_span(self.values).stop
        t = self._start(first)
        while t < end:
            t = self._move_on(t, end, first)
        if t < len(self.values):
            self._forecast(t, len(self.values))

    def forecast_from(self, origins: Array, leads: Array) -> None:
        """Stop at each origin, and forecast from the state there."""
        response = state_response(self.ar, leads, self.size)
        shape = (len(leads), len(origins))
        self.ahead = FilterOutput(mean=np.zeros(shape), variance=np.zeros(shape))
        end = len(self.values)
        t = self._start(int(origins[0]))
        steady_since = t  # every row from here to t was observed, and found the filter settled
        i = 0
        while i < len(origins):
            while t < origins[i]:
                was_steady = self._is_steady(t)
                t = self._move_on(t, int(origins[i]), first=end)
                if not was_steady:
                    steady_since = t
            self.ahead.mean[:, i] = response @ self.state
            self.ahead.variance[:, i] = self._state_variance(response)
            i += 1
            if t - steady_since >= self.size:
                # Up to the next hole, the state is a function of the last values and innovations.
                n_steady = int(np.searchsorted(origins, self._next_hole(t), "right"))
                if n_steady > i:
                    steady = origins[i:n_steady]
                    t = self._move_on(t, int(steady[-1]), first=end)
                    self.ahead.mean[:, i:n_steady] = self._steady_forecasts(response, steady)
                    i = n_steady

    def _steady_forecasts(self, response: Array, origins: Array) -> Array:
        rows = slice(origins[0] - self.size, origins[-1])
        values = self.values[rows]
        innovations = values - self.out.mean[rows]
        of_values = through_state(response, self.ar, values, origins - rows.start)
        return of_values - through_state(response, self.ma, innovations, origins - rows.start)

    def _is_steady(self, t: int) -> bool:
        return bool(self.run_length[t]) and self.covariance is None and self.unknowns is None

    def _next_hole(self, t: int) -> int:
        i = np.searchsorted(self.hole_starts, t)
        return int(self.hole_starts[i]) if i < len(self.hole_starts) else len(self.values)

    def _move_on(self, t: int, limit: int, first: int) -> int:
        """Filter as many rows from t as can be taken at once, up to ``limit``. Returns the next."""
        if self.run_length[t]:
            stop = min(self._next_hole(t), limit)
            if self._is_steady(t):
                self._run_steady_state(t, stop)
                return stop
            if self.can_factorise and self.unknowns is None and stop - t > 8 + self.size // 4:
                # The filter may settle soon, so the stretches start short.
                stop = min(stop, t + 256 + min(t, _BLOCK_NUMBERS // self.size))
                self.can_factorise = self._run_banded(t, stop)
                return stop if self.can_factorise else t
        else:
            stop = min(int(self.hole_stops[np.searchsorted(self.hole_stops, t, "right")]), limit)
            if stop - t > 32 + 4 * self.size:
                if stop > first:
                    self._forecast(t, stop)
                self._jump(stop - t)
                return stop
        self._step(t)
        return t + 1

    def _start(self, first: int) -> int:
        """Set the first state, and return its row."""
        model = self.model
        n_lags = self.model.n_lags
        has_first_lags = 0 < n_lags <= len(self.values) and self._has_all_lags(n_lags - 1)
        if model.is_autoregression and has_first_lags:
            self._set_state_from_lags(n_lags)
            if first >= n_lags:
                return n_lags
            if not model.exact:
                self.out.variance[model.diff_lags : n_lags] = self._start_up_variance()
                return n_lags
            self.state = np.zeros(self.size)
        pacf = start_up_pacf(model.full_coef)
        if pacf is not None and (len(pacf) or model.n_ma_lags):
            stationary = presample_covariance(pacf, model.full_ma_coef)
            self.covariance = np.zeros((self.size, self.size))
            self.covariance[: len(stationary), : len(stationary)] = stationary
        holes = np.flatnonzero(self.run_length[: model.diff_lags] == 0)
        if len(holes):
            factor = ar_polynomial(model.full_coef)
            differences = model.differences
            effects = [np.convolve(factor, differences[model.diff_lags - t :]) for t in holes]
            self.unknowns = np.column_stack([padded(-effect, self.size) for effect in effects])
        return model.diff_lags

    def _start_up_variance(self) -> Array | float:
        pacf = start_up_pacf(self.model.coef)
        if pacf is None:
            return self._unknown_variance
        shares = innovation_variance_ratios(pacf)
        variances: Array = shares[:-1] / shares[-1]
        return variances

    def _has_all_lags(self, t: int) -> bool:
        return bool(self.run_length[t] >= self.size)

    def _set_state_from_lags(self, t: int) -> None:
        """The state of an autoregression is a function of the last values alone."""
        self.state = presample_terms(self.ar, self.values[:t])
        self.covariance = self.unknowns = None

    def _run_steady_state(self, start: int, stop: int) -> None:
        stretch = self.values[start:stop]
        innovations, state = lfilter(self.ar, self.ma, stretch, zi=-self.state)
        self.out.mean[start:stop] = stretch - innovations
        self.state = -state

    def _run_banded(self, start: int, stop: int) -> bool:
        """Filter a stretch without holes at once. False if rounding does not allow it."""
        assert self.covariance is not None
        n = stop - start
        size = self.size
        stretch = self.values[start:stop]
        # The AR filter leaves the state plus a moving average, here and in `size` rows to come.
        bands = covariance_bands(self.covariance, self.ma, n + size)
        factor, failed = dpbtrf(bands, lower=1, overwrite_ab=True)
        if failed:
            return False
        filtered = np.convolve(self.ar, stretch)
        filtered[:size] -= self.state
        whitened = dtbtrs(factor[:, :n], filtered[:n, None], uplo="L")[0][:, 0]
        self.out.mean[start:stop] = stretch - factor[0, :n] * whitened
        self.out.variance[start:stop] = factor[0, :n] ** 2
        # The factor's rows for the steps to come weigh innovations that are seen, and others.
        columns = np.arange(max(n - size, 0), n + size)
        lags = n + np.arange(size)[:, None] - columns
        is_in_band = (lags >= 0) & (lags <= size)
        to_come = np.where(is_in_band, factor[np.clip(lags, 0, size), columns], 0)
        seen = to_come[:, :-size]
        unseen = to_come[:, -size:]
        self.state = seen @ whitened[columns[0] :] - filtered[n:]
        noise = lower_toeplitz(self.ma, size, size)
        self._set_covariance(unseen @ unseen.T - noise @ noise.T)
        return True

    def _set_covariance(self, covariance: Array) -> None:
        self.covariance = covariance if np.abs(covariance.diagonal()).max() > _SETTLED else None

    def _advance(self, state: Array) -> Array:
        """The transition matrix times ``state``, a vector or a matrix."""
        moved: Array = np.multiply.outer(-self.ar[1:], state[0])
        moved[:-1] += state[1:]
        return moved

    def _step(self, t: int) -> None:
        before = np.zeros((self.size, self.size)) if self.covariance is None else self.covariance
        mean = self.out.mean[t] = self.state[0]
        variance = self.out.variance[t] = 1 + max(before[0, 0], 0.0)
        # The transition is a shift plus a matrix of rank one, so the covariance is shifted and
        # then corrected by a few outer products.
        moved = self._advance(before[0])
        shifted = np.append(before[0, 1:], 0.0)
        left = [-self.ar[1:], shifted, self.steady_gain]
        right = [moved, -self.ar[1:], self.steady_gain]
        self.state = self._advance(self.state)
        diffuse_gain = self._advance_unknowns(t)
        if self.run_length[t]:
            innovation = self.values[t] - mean
            gain = optimal_gain = (moved + self.steady_gain) / variance
            if diffuse_gain is not None:
                gain = diffuse_gain
            elif not self.model.revises_holes and t >= self.model.n_lags:
                gain = self.steady_gain
            self.state += gain * innovation
            left += [gain - optimal_gain, optimal_gain]
            right += [variance * (gain - optimal_gain), -variance * optimal_gain]
        after = np.zeros_like(before)
        after[:-1, :-1] = before[1:, 1:]
        after = dgemm(1.0, np.array(right).T, np.array(left), 1.0, after.T, overwrite_c=True).T
        self._set_covariance(after)
        if self.model.is_autoregression and self._has_all_lags(t):
            self._set_state_from_lags(t + 1)

    def _advance_unknowns(self, t: int) -> Array | None:
        """Move the unknowns past row t. If its value settles one, this is the gain that does so."""
        if self.unknowns is None:
            return None
        weights = self.unknowns[0]
        self.unknowns = self._advance(self.unknowns)
        if np.abs(weights).max() < _NO_WEIGHT:
            return None
        self.out.variance[t] += self._unknown_variance
        if not self.run_length[t]:
            return None
        gain: Array = self.unknowns @ weights / (weights @ weights)
        self.unknowns -= np.outer(gain, weights)
        is_left = np.abs(self.unknowns).max(axis=0) > _NO_WEIGHT
        self.unknowns = self.unknowns[:, is_left] if is_left.any() else None
        return gain

    @property
    def _unknown_variance(self) -> float:
        """The variance of a row of which the model can say nothing: the series' own."""
        return self.model.marginal_variance / self.model.sigma2 if self.model.sigma2 else 1.0

    def _jump(self, steps: int) -> None:
        """Move the state and its covariance across many missing values, by repeated squaring."""
        transition = self._advance(np.eye(self.size))
        noise = np.outer(self.steady_gain, self.steady_gain)
        covariance = np.zeros_like(noise) if self.covariance is None else self.covariance
        while steps:
            steps, is_odd = divmod(steps, 2)
            if is_odd:
                self.state = transition @ self.state
                if self.unknowns is not None:
                    self.unknowns = transition @ self.unknowns
                covariance = transition @ covariance @ transition.T + noise
            noise = transition @ noise @ transition.T + noise
            transition = transition @ transition
        self.covariance = covariance

    def _forecast(self, start: int, stop: int) -> None:
        """Predict a run of missing rows, and leave the state at its beginning."""
        steps = stop - start
        self.out.mean[start:stop] = divide(self.state, self.ar, steps)
        variance = self.out.variance[start:stop]
        np.cumsum(self.model.impulse_response(steps) ** 2, out=variance)
        if self.covariance is None and self.unknowns is None:
            return
        response = _shifted_copies(divide(np.ones(1), self.ar, steps), self.size)
        block = _BLOCK_NUMBERS // self.size + 1
        for first in range(0, steps, block):
            part = slice(first, first + block)
            variance[part] += self._state_variance(response[part].copy())

    def _state_variance(self, weights: Array) -> Array:
        """The variance of the state's error, under each row of ``weights``."""
        variance = np.zeros(len(weights))
        if self.covariance is not None:
            variance += np.maximum((weights @ self.covariance * weights).sum(axis=1), 0)
        if self.unknowns is not None:
            is_unknown = np.abs(weights @ self.unknowns).max(axis=1) > _NO_WEIGHT
            variance += is_unknown * self._unknown_variance
        return variance
