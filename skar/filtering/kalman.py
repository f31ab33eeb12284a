"""The Kalman filter of an ARIMA model, for exact predictions and for their variances.

The state is what the past adds to each of the next predictions, as in `scipy.signal.lfilter`.
Its covariance is zero once the past is known well enough. From there `lfilter` runs to the next
hole. Until then a stretch without holes takes one banded factorisation, or else single steps.

A hole among the values that a seasonal difference starts from is an unknown under a flat prior
(a diffuse start). The first later observation that depends on it settles it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.signal import lfilter

from skar.arrays import Array, full_nan, observed_span, run_lengths, runs
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, innovation_variance_ratios
from skar.process.polynomials import (
    ar_polynomial,
    covariance_bands,
    divide,
    lower_toeplitz,
    ma_polynomial,
    padded,
    presample_covariance,
    presample_terms,
)

_SETTLED = 1e-14
# An unknown's weight in a prediction is a ratio of small whole numbers, or else rounding.
_NO_WEIGHT = 1e-6
# Work on many rows is cut into blocks of about this many numbers.
_BLOCK = 1 << 19


@dataclass
class FilterOutput:
    """A value per row. Variances are in units of the noise variance."""

    mean: Array
    variance: Array
    # Until the filter settles, its gain differs from the steady-state one. This is what that
    # difference, over the last horizon - 1 rows, has added to `mean`.
    gain_excess: Array
    # What the doubt about the state at this row adds to the variance of a prediction horizon - 1
    # rows on. It is NaN where the filter has not worked it out.
    state_variance: Array


def kalman_filter(
    model: ARIMAModel, values: Array, first: int = 0, horizon: int = 1
) -> FilterOutput:
    """Filter a series less its trend. The result is valid from row ``first``.

    Unless ``model.revises_holes``, an observation does not revise what stood in for earlier holes.
    """
    return _KalmanFilter(model, values, horizon).run(first)


class _KalmanFilter:
    def __init__(self, model: ARIMAModel, values: Array, horizon: int) -> None:
        n = len(values)
        self.model, self.values = model, values
        self.size = max(model.n_lags, model.n_ma_lags, 1)
        self.ar = padded(model.polynomial, self.size + 1)
        self.ma = padded(ma_polynomial(model.full_ma_coef), self.size + 1)
        self.steady_gain = self.ma[1:] - self.ar[1:]
        # Row k holds the weights of the state in the forecast k steps on.
        self.response = lower_toeplitz(divide(np.ones(1), self.ar, horizon), horizon, self.size)
        self.run_length = run_lengths(~np.isnan(values))
        self.state = np.zeros(self.size)
        self.covariance: Array | None = None
        self.unknowns: Array | None = None  # what each diffuse unknown adds to the state
        self.can_factorise = horizon == 1 and model.revises_holes and model.n_ma_lags > 0
        self.out = FilterOutput(
            mean=np.zeros(n),
            variance=np.ones(n),
            gain_excess=np.zeros(n + horizon),
            state_variance=full_nan(n if horizon > 1 else 0),
        )

    def run(self, first: int) -> FilterOutput:
        n, end = len(self.values), observed_span(self.values).stop
        hole_runs = runs(self.run_length == 0)
        starts, stops = np.append(hole_runs[:, 0], n), hole_runs[:, 1]
        t = self._start(first)
        while t < end:
            stop = int(starts[np.searchsorted(starts, t)])
            is_plain = self.run_length[t] and self.unknowns is None
            if is_plain and self.covariance is None:
                self._run_steady_state(t, stop)
            elif is_plain and self.can_factorise and stop - t > 8 + self.size // 4:
                # The filter may settle soon, so the stretches start short.
                stop = min(stop, t + 256 + min(t, _BLOCK // self.size))
                self.can_factorise = self._run_banded(t, stop)
                stop = stop if self.can_factorise else t
            elif (
                not self.run_length[t]
                and (stop := int(stops[np.searchsorted(stops, t, "right")])) - t
                > 32 + 4 * self.size
            ):
                if stop > first:
                    self._forecast(t, stop)
                self._jump(stop - t)
            else:
                stop = t + 1
                self._step(t)
            t = stop
        if t < n:
            self._forecast(t, n)
        self.out.gain_excess = self.out.gain_excess[:n]
        return self.out

    def _start(self, first: int) -> int:
        """Set the first state, and return its row."""
        model, n_lags = self.model, self.model.n_lags
        if (
            model.is_autoregression
            and 0 < n_lags <= len(self.run_length)
            and self._has_all_lags(n_lags - 1)
        ):
            self._set_state_from_lags(n_lags)
            if first >= n_lags:
                return n_lags
            if not model.exact:
                self.out.variance[model.diff_lags : n_lags] = self._start_up_variance()
                return n_lags
            self.state = np.zeros(self.size)
        pacf = ar_to_pacf(model.full_coef)
        if pacf is not None and (len(pacf) or model.n_ma_lags):
            stationary = presample_covariance(pacf, model.full_ma_coef)
            self.covariance = np.zeros((self.size, self.size))
            self.covariance[: len(stationary), : len(stationary)] = stationary
        holes = np.flatnonzero(self.run_length[: model.diff_lags] == 0)
        if len(holes):
            factor, differences = ar_polynomial(model.full_coef), model.differences
            effects = [np.convolve(factor, differences[model.diff_lags - t :]) for t in holes]
            self.unknowns = np.column_stack([padded(-effect, self.size) for effect in effects])
        return model.diff_lags

    def _start_up_variance(self) -> Array | float:
        pacf = ar_to_pacf(self.model.coef)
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
        self.out.state_variance[start:stop] = 0
        self.state = -state

    def _run_banded(self, start: int, stop: int) -> bool:
        """Filter a stretch without holes at once. False if rounding does not allow it."""
        assert self.covariance is not None
        n, size, stretch = stop - start, self.size, self.values[start:stop]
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
        columns = np.arange(max(n - size, 0), n + size)
        lags = n + np.arange(size)[:, None] - columns
        to_come = np.where((lags >= 0) & (lags <= size), factor[np.clip(lags, 0, size), columns], 0)
        seen, unseen = to_come[:, :-size], to_come[:, -size:]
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
        if len(self.response) > 1:
            self.out.state_variance[t] = self._state_variance(self.response[-1:])[0]
        # The transition is a shift plus a matrix of rank one, so the covariance is shifted and
        # then corrected by a few outer products.
        moved, shifted = self._advance(before[0]), np.append(before[0, 1:], 0.0)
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
            extra = self.response[:-1] @ (gain - self.steady_gain) * innovation
            self.out.gain_excess[t + 1 : t + 1 + len(extra)] += extra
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
        weights, self.unknowns = self.unknowns[0], self._advance(self.unknowns)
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
        """For a row of which the model can say nothing, the series' own variance stands in."""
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
        steps = stop - start
        self.out.mean[start:stop] = divide(self.state, self.ar, steps)
        self.out.variance[start:stop] = np.cumsum(self.model.impulse_response(steps) ** 2)
        if self.covariance is None and self.unknowns is None:
            return
        response = np.append(np.zeros(self.size - 1), divide(np.ones(1), self.ar, steps))
        rows = sliding_window_view(response, self.size)[:, ::-1]
        variance, block = self.out.variance[start:stop], _BLOCK // self.size + 1
        for part in (slice(first, first + block) for first in range(0, steps, block)):
            variance[part] += self._state_variance(rows[part].copy())

    def _state_variance(self, weights: Array) -> Array:
        """The variance of the state's error, under each row of ``weights``."""
        variance = np.zeros(len(weights))
        if self.covariance is not None:
            variance += np.maximum((weights @ self.covariance * weights).sum(axis=1), 0)
        if self.unknowns is not None:
            is_unknown = np.abs(weights @ self.unknowns).max(axis=1) > _NO_WEIGHT
            variance += is_unknown * self._unknown_variance
        return variance
