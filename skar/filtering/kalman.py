"""The Kalman filter of an ARIMA model, for exact predictions and for their variances.

The state is what the past adds to each of the next predictions, as in `scipy.signal.lfilter`.
Its covariance is zero once the past is known well enough. From there `lfilter` runs to the next
hole. Until then a `StretchFilter` takes many rows at once, and single steps take what it cannot.

A hole among the values that a seasonal difference starts from is an unknown under a flat prior
(a diffuse start). The first later observation that depends on it settles it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.blas import dgemm
from scipy.signal import lfilter

from skar.arrays import Array, observed_span
from skar.filtering.model import ARIMAModel
from skar.filtering.stretches import Stretch, StretchFilter
from skar.process.levinson import ar_to_pacf, innovation_variance_ratios
from skar.process.polynomials import (
    ar_polynomial,
    divide,
    largest_pole,
    lower_toeplitz,
    ma_polynomial,
    matrix_square_root,
    padded,
    presample_covariance,
    presample_terms,
    shifted_copies,
)

_SETTLED = 1e-14
# An unknown's weight in a prediction is a ratio of small whole numbers, or else rounding.
_NO_WEIGHT = 1e-6
# Work on many rows is cut into blocks of about this many numbers.
_BLOCK_NUMBERS = 1 << 19
# Up to so many runs of values and of holes are faster one by one than as one stretch with holes.
_MOST_RUNS_APART = 5
# A model whose slowest mode grows by less than this in a step starts up as a stationary one does.
_BARELY_EXPLOSIVE = 1.02
_START_UP_POLE = 0.9995

# Gives `Stretch.ma_inputs` for the rows that were just filtered. A single step has no need of it.
MAInputs = Callable[[], Array | float]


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


def kalman_forecasts(model: ARIMAModel, values: Array, origins: Array, leads: Array) -> Array:
    """The (leads, origins) forecasts of a series less its trend."""
    return _KalmanFilter(model, values[: origins[-1]]).forecasts(origins, leads)


def state_variances(model: ARIMAModel, values: Array, origins: Array, leads: Array) -> Array:
    """What the error of the state adds to the variance of the (leads, origins) forecasts."""
    return _KalmanFilter(model, values[: origins[-1]]).state_variances(origins, leads)


def state_loadings(model: ARIMAModel, values: Array, leads: Array) -> Array:
    """What the error of the state after ``values`` adds to each lead, as (leads, k) loadings."""
    kalman = _KalmanFilter(model, values)
    kalman.start(len(values))
    kalman.move_to(len(values), first=len(values))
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
    return shifted_copies(response, size)[leads]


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


class _KalmanFilter:
    def __init__(self, model: ARIMAModel, values: Array) -> None:
        self.model = model
        self.values = values
        self.size = max(model.n_lags, model.n_ma_lags, 1)
        self.ar = padded(model.polynomial, self.size + 1)
        self.ma = padded(ma_polynomial(model.full_ma_coef), self.size + 1)
        self.steady_gain = self.ma[1:] - self.ar[1:]
        self.stretches = StretchFilter(self.ar, self.ma)
        self.is_observed = ~np.isnan(values)
        (changes,) = (self.is_observed[1:] != self.is_observed[:-1]).nonzero()
        # The rows at which a run of values or of holes ends.
        self.run_stops = np.concatenate([changes + 1, [len(values)]])
        self.row = 0  # the row that the state predicts
        self.state = np.zeros(self.size)
        self.covariance: Array | None = None  # None once the filter has settled
        self.unknowns: Array | None = None  # what each diffuse unknown adds to the state
        self.can_factorise = model.revises_holes
        self.out = FilterOutput(mean=np.zeros(len(values)), variance=np.ones(len(values)))

    def run(self, first: int) -> None:
        """Predict the rows from ``first`` on."""
        self.start(first)
        self.move_to(observed_span(self.values).stop, first)
        if self.row < len(self.values):
            self._forecast(len(self.values))

    def move_to(self, row: int, first: int) -> None:
        """Filter the rows before ``row``. Only those from ``first`` on need their predictions."""
        while self.row < row:
            self._move_on(row, first)

    def forecasts(self, origins: Array, leads: Array) -> Array:
        """The (leads, origins) forecasts, from the state at each origin."""
        response = state_response(self.ar, leads, self.size)
        mean = np.empty((len(leads), len(origins)))
        first = int(origins[0])
        self.start(first)
        n_done = int(np.searchsorted(origins, self.row, "right"))
        mean[:, :n_done] = (response @ self.state)[:, None]
        while n_done < len(origins):
            start = self.row
            before = self.state
            limit = max(start + _BLOCK_NUMBERS // self.size, int(origins[n_done]))
            ma_inputs = self._move_on(min(limit, len(self.values)), first)
            passed = slice(n_done, int(np.searchsorted(origins, self.row, "right")))
            if origins[n_done] < self.row:
                states = self._states_since(start, before, ma_inputs())
                mean[:, passed] = response @ states[:, origins[passed] - start]
            else:
                mean[:, passed] = (response @ self.state)[:, None]
            n_done = passed.stop
        return mean

    def state_variances(self, origins: Array, leads: Array) -> Array:
        """The (leads, origins) variances that the error of the state adds to the forecasts."""
        response = state_response(self.ar, leads, self.size)
        variance = np.zeros((len(leads), len(origins)))
        self.start(int(origins[0]))
        i = 0
        while i < len(origins):
            self.move_to(int(origins[i]), first=len(self.values))
            variance[:, i] = self._state_variance(response)
            i += 1
            if i < len(origins) and self._is_steady():  # and so it stays, up to the next hole
                i = int(np.searchsorted(origins, self._end_of_run(), "right"))
        return variance

    def _states_since(self, start: int, before: Array, ma_inputs: Array | float) -> Array:
        """The (size, rows + 1) states from the row ``start``, which had the state ``before``."""
        rows = slice(start, self.row)
        imputed = np.where(self.is_observed[rows], self.values[rows], self.out.mean[rows])
        states = np.empty((self.size, len(imputed) + 1))
        states[:, 0] = before
        states[:, 1:] = ma_inputs - self.ar[1:, None] * imputed
        for i in range(self.size - 2, -1, -1):
            states[i, 1:] += states[i + 1, :-1]
        return states

    def _is_steady(self) -> bool:
        is_settled = self.covariance is None and self.unknowns is None
        return is_settled and bool(self.is_observed[self.row])

    def _end_of_run(self) -> int:
        return int(self.run_stops[self.run_stops.searchsorted(self.row, "right")])

    def _move_on(self, limit: int, first: int) -> MAInputs:
        """Filter as many rows as can be taken at once, up to ``limit``."""
        t = self.row
        stop = min(self._end_of_run(), limit)
        if self._is_steady():
            return self._run_steady_state(stop)
        if not self.is_observed[t] and stop - t > 32 + 4 * self.size:
            if stop > first:
                self._forecast(stop)
            self._jump(stop - t)
            return lambda: 0.0
        stretch = None
        if self.can_factorise and limit - t > self._fewest_at_once:
            stretch = self._next_stretch(stop, limit)
        if stretch is None:
            self._step()
        else:
            self._take(stretch)
        if self.model.is_autoregression and self._has_lags(self.row):
            self._set_state_from_lags(self.row)
        return (lambda: 0.0) if stretch is None else stretch.ma_inputs

    @property
    def _fewest_at_once(self) -> int:
        """Up to so many single steps are faster than a factorisation."""
        return 3 + self.size // 16

    def _next_stretch(self, end_of_run: int, limit: int) -> Stretch | None:
        """Filter the next rows by a factorisation, if there are enough that allow it."""
        t = self.row
        stop = min(t + self.stretches.most_holed_rows, limit)
        n_runs = self.run_stops.searchsorted(stop) - self.run_stops.searchsorted(t, "right") + 1
        method = self.stretches.holed
        if self.unknowns is not None:
            settles = self._depend_on_unknowns(stop - t) & self.is_observed[t:stop]
            stop = t + int(np.append(settles, True).argmax())
        elif n_runs <= _MOST_RUNS_APART and self.is_observed[t]:
            # The filter may settle soon, so the stretches start short.
            longest = 256 + (4096 + min(t * self.size, _BLOCK_NUMBERS)) // self.size
            stop = min(end_of_run, t + longest)
            method = self.stretches.complete
        elif n_runs <= _MOST_RUNS_APART and end_of_run - t <= self._fewest_at_once:
            return None
        if stop - t <= self._fewest_at_once:
            return None
        before = np.zeros((self.size, self.size)) if self.covariance is None else self.covariance
        stretch = method(self.values[t:stop], self.state, before)
        self.can_factorise = stretch is not None
        return stretch

    def _take(self, stretch: Stretch) -> None:
        n = len(stretch.mean)
        rows = slice(self.row, self.row + n)
        self.out.mean[rows] = stretch.mean
        self.out.variance[rows] = stretch.variance
        if self.unknowns is not None:
            self.out.variance[rows] += self._depend_on_unknowns(n) * self._unknown_variance
            self.unknowns = self._carried(self.unknowns, n)[1]
        self.row += n
        self.state = stretch.state
        self._set_covariance(stretch.covariance)

    def _carried(self, states: Array, n: int) -> tuple[Array, Array]:
        """What each column of ``states`` adds to the next n rows, and to the state after them."""
        effects, after = lfilter([1.0], self.ar, np.zeros((n, states.shape[1])), axis=0, zi=states)
        return effects, after

    def _depend_on_unknowns(self, n: int) -> Array:
        assert self.unknowns is not None
        return np.asarray(np.abs(self._carried(self.unknowns, n)[0]).max(axis=1) >= _NO_WEIGHT)

    def start(self, first: int) -> None:
        """Set the first state and its row, for predictions from row ``first`` on."""
        model = self.model
        n_lags = model.n_lags
        has_first_lags = model.is_autoregression and self._has_lags(n_lags)
        if has_first_lags and (first >= n_lags or not model.exact):
            self.row = n_lags
            self._set_state_from_lags(n_lags)
            if first < n_lags:
                self.out.variance[model.diff_lags : n_lags] = self._start_up_variance()
            return
        self.row = model.diff_lags
        pacf = start_up_pacf(model.full_coef)
        if pacf is not None and (len(pacf) or model.n_ma_lags):
            stationary = presample_covariance(pacf, model.full_ma_coef)
            self.covariance = np.zeros((self.size, self.size))
            self.covariance[: len(stationary), : len(stationary)] = stationary
        holes = (~self.is_observed[: model.diff_lags]).nonzero()[0]
        if len(holes):
            factor = ar_polynomial(model.full_coef)
            differences = model.differences
            effects = [np.convolve(factor, differences[model.diff_lags - t :]) for t in holes]
            self.unknowns = np.column_stack([padded(-effect, self.size) for effect in effects])

    def _start_up_variance(self) -> Array | float:
        pacf = start_up_pacf(self.model.coef)
        if pacf is None:
            return self._unknown_variance
        shares = innovation_variance_ratios(pacf)
        variances: Array = shares[:-1] / shares[-1]
        return variances

    def _has_lags(self, t: int) -> bool:
        """Whether all the ``size`` values before row t are known."""
        is_inside = self.size <= t <= len(self.values)
        return is_inside and bool(self.is_observed[t - self.size : t].all())

    def _set_state_from_lags(self, t: int) -> None:
        """The state of an autoregression is a function of the last values alone."""
        self.state = presample_terms(self.ar, self.values[:t])
        self.covariance = self.unknowns = None

    def _run_steady_state(self, stop: int) -> MAInputs:
        values = self.values[self.row : stop]
        innovations, state = lfilter(self.ar, self.ma, values, zi=-self.state)
        self.out.mean[self.row : stop] = values - innovations
        self.row = stop
        self.state = -state
        return lambda: self.ma[1:, None] * innovations

    def _set_covariance(self, covariance: Array) -> None:
        self.covariance = covariance if np.abs(covariance.diagonal()).max() > _SETTLED else None

    def _advance(self, state: Array) -> Array:
        """The transition matrix times ``state``, a vector or a matrix."""
        moved: Array = np.multiply.outer(-self.ar[1:], state[0])
        moved[:-1] += state[1:]
        return moved

    def _step(self) -> None:
        t = self.row
        self.row += 1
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
        if self.is_observed[t]:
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

    def _advance_unknowns(self, t: int) -> Array | None:
        """Move the unknowns past row t. If its value settles one, this is the gain that does so."""
        if self.unknowns is None:
            return None
        weights = self.unknowns[0]
        self.unknowns = self._advance(self.unknowns)
        if np.abs(weights).max() < _NO_WEIGHT:
            return None
        self.out.variance[t] += self._unknown_variance
        if not self.is_observed[t]:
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
        self.row += steps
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

    def _forecast(self, stop: int) -> None:
        """Predict the missing rows up to ``stop``, and leave the state where it is."""
        start = self.row
        steps = stop - start
        self.out.mean[start:stop] = divide(self.state, self.ar, steps)
        variance = self.out.variance[start:stop]
        np.cumsum(self.model.impulse_response(steps) ** 2, out=variance)
        if self.covariance is None and self.unknowns is None:
            return
        response = shifted_copies(divide(np.ones(1), self.ar, steps), self.size)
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
