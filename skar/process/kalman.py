"""The Kalman filter of an ARIMA model, for exact predictions and for their variances.

The state is what the past adds to each of the next predictions, as in `scipy.signal.lfilter`.
Its covariance is zero once the past is known well enough. From there `lfilter` runs to the next
hole, so single steps are taken only at the start and after holes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from skar.process.arrays import Array, observed_span, run_lengths
from skar.process.dynamics import Dynamics
from skar.process.levinson import step_down, unexplained
from skar.process.polynomials import (
    divide,
    lower_toeplitz,
    ma_polynomial,
    matrix_root,
    padded,
    presample_covariance,
    presample_terms,
)

_SETTLED = 1e-14


@dataclass
class Filtered:
    """A value per row. Variances are in units of the noise variance."""

    mean: Array
    variance: Array
    early_gain: Array  # what gains above the steady one added to `mean` within the horizon


def kalman(model: Dynamics, values: Array, first: int = 0, horizon: int = 1) -> Filtered:
    """Filter a series less its trend. The result is valid from row ``first``.

    Unless ``model.exact``, an observation does not revise what stood in for earlier holes.
    """
    return _Filter(model, values, horizon).run(first)


class _Filter:
    def __init__(self, model: Dynamics, values: Array, horizon: int) -> None:
        n = len(values)
        self.model, self.values = model, values
        self.size = max(model.reach, len(model.ma), 1)
        self.ar = padded(model.polynomial, self.size + 1)
        self.ma = padded(ma_polynomial(model.ma), self.size + 1)
        self.steady_gain = self.ma[1:] - self.ar[1:]
        self.response = lower_toeplitz(
            divide(np.ones(1), self.ar, horizon - 1), horizon - 1, self.size
        )
        self.known = run_lengths(~np.isnan(values))
        self.state = np.zeros(self.size)
        self.covariance: Array | None = None
        self.out = Filtered(np.zeros(n), np.ones(n), np.zeros(n + horizon))

    def run(self, first: int) -> Filtered:
        n, end = len(self.values), observed_span(self.values).stop
        holes = np.append(np.flatnonzero(self.known == 0), n)
        t = self._start(first)
        while t < end:
            if self.covariance is None and self.known[t]:
                stop = int(holes[np.searchsorted(holes, t)])
                self._steady(t, stop)
                t = stop
            else:
                self._step(t)
                t += 1
        if t < n:
            self._forecast(t)
        self.out.early_gain = self.out.early_gain[:n]
        return self.out

    def _start(self, first: int) -> int:
        """Set the first state, and return its row."""
        model, reach = self.model, self.model.reach
        if model.is_autoregression and 0 < reach <= len(self.known) and self._is_known(reach - 1):
            self._recall(reach)
            if first >= reach:
                return reach
            if not model.exact:
                self.out.variance[model.diff : reach] = self._start_up_variance()
                return reach
            self.state = np.zeros(self.size)
        reflections = step_down(model.ar)
        if reflections is not None and (len(model.ar) or len(model.ma)):
            stationary = presample_covariance(reflections, model.ma)
            self.covariance = np.pad(stationary, (0, self.size - len(stationary)))
        return model.diff

    def _start_up_variance(self) -> Array | float:
        reflections = step_down(self.model.ar)
        if reflections is None:
            return self.model.spread / self.model.sigma2 if self.model.sigma2 else 1.0
        shares = unexplained(reflections)
        variances: Array = shares[:-1] / shares[-1]
        return variances

    def _is_known(self, t: int) -> bool:
        return bool(self.known[t] >= self.size)

    def _recall(self, t: int) -> None:
        """The state of an autoregression is a function of the last values alone."""
        self.state = presample_terms(self.ar, self.values[:t])
        self.covariance = None

    def _steady(self, start: int, stop: int) -> None:
        stretch = self.values[start:stop]
        shocks, state = lfilter(self.ar, self.ma, stretch, zi=-self.state)
        self.out.mean[start:stop] = stretch - shocks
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
        if self.known[t]:
            shock = self.values[t] - mean
            best = (moved[:, 0] + self.steady_gain) / variance
            gain = best if self.model.exact or t < self.model.reach else self.steady_gain
            self.state += gain * shock
            after += variance * (np.outer(gain - best, gain - best) - np.outer(best, best))
            extra = self.response @ (gain - self.steady_gain) * shock
            self.out.early_gain[t + 1 : t + 1 + len(extra)] += extra
        self.covariance = after if np.abs(after).max() > _SETTLED else None
        if self.model.is_autoregression and self._is_known(t):
            self._recall(t + 1)

    def _forecast(self, start: int) -> None:
        steps = len(self.values) - start
        self.out.mean[start:] = divide(self.state, self.ar, steps)
        self.out.variance[start:] = np.cumsum(self.model.impulse_response(steps) ** 2)
        if self.covariance is not None:
            for direction in matrix_root(self.covariance).T:
                self.out.variance[start:] += divide(direction, self.ar, steps) ** 2
