"""The Kalman filter of an ARIMA model, for exact predictions and for their variances.

The state is what the past adds to each of the next predictions, as in `scipy.signal.lfilter`.
Its covariance is zero once the past is known well enough. From there `lfilter` runs to the next
hole, so single steps are taken only at the start and after holes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from skar.arrays import Array, observed_span, run_lengths, runs
from skar.filtering.model import ARIMAModel
from skar.process.levinson import ar_to_pacf, innovation_variance_ratios
from skar.process.polynomials import (
    divide,
    lower_toeplitz,
    ma_polynomial,
    matrix_square_root,
    padded,
    presample_covariance,
    presample_terms,
)

_SETTLED = 1e-14


@dataclass
class FilterOutput:
    """A value per row. Variances are in units of the noise variance."""

    mean: Array
    variance: Array
    # Until the filter settles, its gain differs from the steady-state one. This is what that
    # difference, over the last horizon - 1 rows, has added to `mean`.
    gain_excess: Array


def kalman_filter(
    model: ARIMAModel, values: Array, first: int = 0, horizon: int = 1
) -> FilterOutput:
    """Filter a series less its trend. The result is valid from row ``first``.

    Unless ``model.exact``, an observation does not revise what stood in for earlier holes.
    """
    return _KalmanFilter(model, values, horizon).run(first)


class _KalmanFilter:
    def __init__(self, model: ARIMAModel, values: Array, horizon: int) -> None:
        n = len(values)
        self.model, self.values = model, values
        self.size = max(model.n_lags, len(model.ma_coef), 1)
        self.ar = padded(model.polynomial, self.size + 1)
        self.ma = padded(ma_polynomial(model.ma_coef), self.size + 1)
        self.steady_gain = self.ma[1:] - self.ar[1:]
        self.response = lower_toeplitz(
            divide(np.ones(1), self.ar, horizon - 1), horizon - 1, self.size
        )
        self.run_length = run_lengths(~np.isnan(values))
        self.state = np.zeros(self.size)
        self.covariance: Array | None = None
        self.out = FilterOutput(
            mean=np.zeros(n), variance=np.ones(n), gain_excess=np.zeros(n + horizon)
        )

    def run(self, first: int) -> FilterOutput:
        n, end = len(self.values), observed_span(self.values).stop
        hole_runs = runs(self.run_length == 0)
        starts, stops = np.append(hole_runs[:, 0], n), hole_runs[:, 1]
        t = self._start(first)
        while t < end:
            if self.covariance is None and self.run_length[t]:
                stop = int(starts[np.searchsorted(starts, t)])
                self._run_steady_state(t, stop)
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
                self.out.variance[model.diff : n_lags] = self._start_up_variance()
                return n_lags
            self.state = np.zeros(self.size)
        pacf = ar_to_pacf(model.coef)
        if pacf is not None and (len(model.coef) or len(model.ma_coef)):
            stationary = presample_covariance(pacf, model.ma_coef)
            self.covariance = np.pad(stationary, (0, self.size - len(stationary)))
        return model.diff

    def _start_up_variance(self) -> Array | float:
        pacf = ar_to_pacf(self.model.coef)
        if pacf is None:
            return self.model.marginal_variance / self.model.sigma2 if self.model.sigma2 else 1.0
        shares = innovation_variance_ratios(pacf)
        variances: Array = shares[:-1] / shares[-1]
        return variances

    def _has_all_lags(self, t: int) -> bool:
        return bool(self.run_length[t] >= self.size)

    def _set_state_from_lags(self, t: int) -> None:
        """The state of an autoregression is a function of the last values alone."""
        self.state = presample_terms(self.ar, self.values[:t])
        self.covariance = None

    def _run_steady_state(self, start: int, stop: int) -> None:
        stretch = self.values[start:stop]
        innovations, state = lfilter(self.ar, self.ma, stretch, zi=-self.state)
        self.out.mean[start:stop] = stretch - innovations
        self.state = -state

    def _advance(self, state: Array) -> Array:
        """The transition matrix times ``state``, a vector or a matrix."""
        moved: Array = np.multiply.outer(-self.ar[1:], state[0])
        moved[:-1] += state[1:]
        return moved

    def _step(self, t: int) -> None:
        before = np.zeros((self.size, self.size)) if self.covariance is None else self.covariance
        mean = self.out.mean[t] = self.state[0]
        variance = self.out.variance[t] = 1 + max(before[0, 0], 0.0)
        moved = self._advance(before)
        after = self._advance(moved.T) + np.outer(self.steady_gain, self.steady_gain)
        self.state = self._advance(self.state)
        if self.run_length[t]:
            innovation = self.values[t] - mean
            optimal_gain = (moved[:, 0] + self.steady_gain) / variance
            gain = optimal_gain if self.model.exact or t < self.model.n_lags else self.steady_gain
            self.state += gain * innovation
            after += variance * (
                np.outer(gain - optimal_gain, gain - optimal_gain)
                - np.outer(optimal_gain, optimal_gain)
            )
            extra = self.response @ (gain - self.steady_gain) * innovation
            self.out.gain_excess[t + 1 : t + 1 + len(extra)] += extra
        self.covariance = after if np.abs(after).max() > _SETTLED else None
        if self.model.is_autoregression and self._has_all_lags(t):
            self._set_state_from_lags(t + 1)

    def _jump(self, steps: int) -> None:
        """Move the state and its covariance across many missing values, by repeated squaring."""
        transition = self._advance(np.eye(self.size))
        noise = np.outer(self.steady_gain, self.steady_gain)
        covariance = np.zeros_like(noise) if self.covariance is None else self.covariance
        while steps:
            steps, is_odd = divmod(steps, 2)
            if is_odd:
                self.state = transition @ self.state
                covariance = transition @ covariance @ transition.T + noise
            noise = transition @ noise @ transition.T + noise
            transition = transition @ transition
        self.covariance = covariance

    def _forecast(self, start: int, stop: int) -> None:
        steps = stop - start
        self.out.mean[start:stop] = divide(self.state, self.ar, steps)
        self.out.variance[start:stop] = np.cumsum(self.model.impulse_response(steps) ** 2)
        if self.covariance is not None:
            for direction in matrix_square_root(self.covariance).T:
                self.out.variance[start:stop] += divide(direction, self.ar, steps) ** 2
