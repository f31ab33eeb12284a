"""The conditional distribution of a linear system's output, given some of its earlier values.

This is the Kalman filter for a large and dense state, which never settles. It takes a block of rows
at a time. The observed ones and the next state are weighted sums of independent standard normal
variables, and one QR factorisation rotates those so that the first are the rows' innovations. A
hole is a row that is left out, so it costs nothing.

Covariances are kept as square roots. They would otherwise lose their digits after a long hole in a
summed series, or near a unit root.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgemqrt, dgeqrt
from scipy.signal import fftconvolve

from skar.arrays import EPS, Array
from skar.process.polynomials import lower_toeplitz, matrix_square_root
from skar.process.state_space import StateSpace

_BLOCK_ROWS = 64
# LAPACK groups this many reflections of a QR factorisation.
_GROUPED_REFLECTIONS = 8
# So many rows without a hole are crossed in one leap, unless the inverse system grows this much.
_LEAP_ROWS = 1024
_MAX_LEAP_GROWTH = 100.0
# Long forecasts are worked out this many leads at a time.
_LEADS_AT_ONCE = 4096
# A share of a forecast's variance that is lost in the error of the state's own.
_NEGLIGIBLE = 1e-12


class _Innovations(NamedTuple):
    """The innovations of the observed rows of one block."""

    rows: Array  # (observed,) their positions, counted from the block's first row
    whitened: Array  # (columns, observed) the innovations, scaled to unit variance
    # The rotation from the block's variables to the innovations, in LAPACK's form.
    rotation: tuple[Array, Array]


class _Leap(NamedTuple):
    """The responses of the inverse system, which turns values into noise, over one leap."""

    state_response: Array  # (rows, state) the weights of the first state in each row's noise
    information_root: Array  # (state, state) the R factor of `state_response`
    impulse_response: Array  # (rows,) the weight of a value in the noise, by lag
    input_response: Array  # (state, rows) the weight of each value in the state after the leap
    transition: Array  # (state, state) the weights of the first state in that state


class BlockFilter:
    """A Kalman filter that moves forward through the (columns, rows) ``values``.

    NaN in the first column is a hole. Variances are in units of the noise variance.
    """

    def __init__(self, system: StateSpace, covariance: Array, values: Array) -> None:
        self.system = system
        self.values = values
        self.is_known = ~np.isnan(values[0])
        self.row = 0
        self.state = np.zeros((len(values), len(covariance)))
        self.root = _square_root(covariance)
        # The Gram matrix and log det V of the rows so far.
        self.gram = np.zeros((len(values), len(values)))
        self.logdet = 0.0
        self._blocks: dict[int, tuple[Array, Array]] = {}

    def move_to(self, row: int) -> None:
        """Condition on the values before ``row``."""
        while self.row < row:
            stop = self.row + _LEAP_ROWS
            if stop <= row and self.is_known[self.row : stop].all() and self._leap is not None:
                self._take_leap(self._leap)
            else:
                self._take_block(min(_BLOCK_ROWS, row - self.row))

    def forecast(self, origins: Array, leads: Array) -> tuple[Array, Array]:
        """The (leads, origins) means of the first column, and the variances that the state adds.

        The variance of the noise after the origin is left out. The filter ends at the last origin.
        """
        self.move_to(int(origins[0]))
        at_first = self.row, self.state, self.root
        mean = np.empty((len(leads), len(origins)))
        variance = np.empty_like(mean)
        for part in _parts(len(leads)):
            self.row, self.state, self.root = at_first
            mean[part], variance[part] = self._from_states(origins, leads[part])
        return mean, variance

    def loadings(self, leads: Array, scales: Array) -> Array:
        """What the error of the present state adds to each lead, as (leads, k) loadings.

        Variables are left out if they add nothing to errors of the sizes in ``scales``.
        """
        root = self.root
        products = np.zeros_like(root)
        for part in _parts(len(leads)):
            relative = self._state_response(leads[part]) @ root / scales[part, None]
            products += relative.T @ relative
        shares, directions = np.linalg.eigh(products)
        root = root @ directions[:, shares > max(_NEGLIGIBLE, 4 * EPS * shares[-1])]
        return np.vstack([self._state_response(leads[part]) @ root for part in _parts(len(leads))])

    def _from_states(self, origins: Array, leads: Array) -> tuple[Array, Array]:
        """The means, and what the error of the state at each origin adds to their variances.

        A forecast is that from the start of its block, revised by the innovations up to its origin.
        """
        last = int(origins[-1])
        span = min(_BLOCK_ROWS, last - self.row + 1)
        targets = np.add.outer(leads, np.arange(span))
        steps = np.unique(targets)
        positions = np.searchsorted(steps, targets)
        weights = self._state_response(steps)
        # The effect of the noise in each row of a block on each target.
        lags = steps[:, None] - np.arange(min(span, last - self.row))
        distinct = np.unique(np.maximum(lags, 1))
        response = self._state_response(distinct - 1) @ self.system.gain
        shocks = np.where(lags > 0, response[np.searchsorted(distinct, lags)], lags == 0)

        mean = np.empty((len(leads), len(origins)))
        variance = np.empty_like(mean)
        done = 0
        while done < len(origins):
            self.move_to(int(origins[done]))
            stop = int(np.searchsorted(origins, self.row + span))
            offsets = origins[done:stop] - self.row
            wanted = positions[:, offsets]
            n = min(span, last - self.row)
            from_start = weights @ self.state[0]
            loadings = np.hstack([weights @ self.root, shocks[:, :n]])

            seen = self._take_block(n)
            n_seen = np.searchsorted(seen.rows, offsets)
            loadings = dgemqrt(*seen.rotation, loadings, side="R")[0]
            revisions = _sums_before(loadings[:, : len(seen.rows)] * seen.whitened[0])
            mean[:, done:stop] = from_start[wanted] + revisions[wanted, n_seen]
            unseen = _sums_from(loadings**2)[wanted, n_seen]
            variance[:, done:stop] = unseen - _sums_from(shocks[:, :n] ** 2)[wanted, offsets]
            done = stop
        return mean, np.maximum(variance, 0)

    def _take_block(self, n: int) -> _Innovations:
        weights, shocks = self._block(n)
        rows = self.is_known[self.row : self.row + n].nonzero()[0]
        k = len(rows)
        if k < n:
            kept = np.concatenate([rows, np.arange(n, len(weights))])
            weights = weights.take(kept, axis=0)
            shocks = shocks.take(kept, axis=0)
        loadings = np.concatenate([weights @ self.root, shocks], axis=1)
        reflections, groups, _ = dgeqrt(_GROUPED_REFLECTIONS, loadings.T, overwrite_a=True)
        # The upper triangle is a factor of the joint covariance of the rows and the next state.
        of_rows = reflections[:k, :k]
        gains = reflections[:k, k:]
        of_state = reflections[k : len(weights), k:]

        expected = self.state @ weights.T
        errors = self.values[:, self.row + rows] - expected[:, :k]
        whitened = dtrsm(1.0, of_rows, errors, side=1) if k else errors
        self.state = expected[:, k:] + whitened @ gains
        self.root = of_state.T * self._lower_triangle
        self.gram += whitened @ whitened.T
        self.logdet += float(np.log(of_rows.diagonal() ** 2).sum())
        self.row += n
        return _Innovations(rows, whitened, rotation=(reflections, groups))

    def _take_leap(self, leap: _Leap) -> None:
        """Without holes the first state fixes the noise, so it follows from a ridge regression."""
        values = self.values[:, self.row : self.row + _LEAP_ROWS]
        shocks = fftconvolve(values, leap.impulse_response[None], axes=1)[:, :_LEAP_ROWS]
        shocks += self.state @ leap.state_response.T
        design = np.vstack([leap.information_root @ self.root, np.eye(len(self.root))])
        factor = np.asarray(np.linalg.qr(design, mode="r"))
        posterior_root = dtrsm(1.0, factor, self.root, side=1)
        explained = shocks @ leap.state_response @ posterior_root
        first_state = self.state - explained @ posterior_root.T

        self.state = first_state @ leap.transition.T + values @ leap.input_response.T
        self.root = leap.transition @ posterior_root
        self.gram += shocks @ shocks.T - explained @ explained.T
        self.logdet += float(np.log(factor.diagonal() ** 2).sum())
        self.row += _LEAP_ROWS

    def _block(self, n: int) -> tuple[Array, Array]:
        """The weights of the state and of the noise in n rows, and in the state after them."""
        if n not in self._blocks:
            transition = np.linalg.matrix_power(self.system.transition, n)
            weights = np.vstack([self._first_rows[:n], transition])
            shocks = np.vstack([self._shocks[:n, :n], self._inputs[:, _BLOCK_ROWS - n :]])
            self._blocks[n] = weights, shocks
        return self._blocks[n]

    def _state_response(self, steps: Array) -> Array:
        """The weights of the state in the rows so many ``steps`` on."""
        if steps.max(initial=0) < _BLOCK_ROWS:
            return np.asarray(self._first_rows[steps])
        strides, within = np.divmod(steps, _LEADS_AT_ONCE)
        is_near = steps.max() < _LEADS_AT_ONCE
        near = self.system.state_response(steps.max() + 1) if is_near else self._many_rows
        weights = near[within]
        for stride in np.unique(strides[strides > 0]).tolist():
            transition = np.linalg.matrix_power(self.system.transition, stride * _LEADS_AT_ONCE)
            is_there = strides == stride
            weights[is_there] = weights[is_there] @ transition
        return np.asarray(weights)

    @cached_property
    def _lower_triangle(self) -> Array:
        return np.tri(len(self.root))

    @cached_property
    def _first_rows(self) -> Array:
        return self.system.state_response(_BLOCK_ROWS)

    @cached_property
    def _many_rows(self) -> Array:
        return self.system.state_response(_LEADS_AT_ONCE)

    @cached_property
    def _inputs(self) -> Array:
        return self.system.input_response(_BLOCK_ROWS)

    @cached_property
    def _shocks(self) -> Array:
        """The effect of the noise in a block on its rows."""
        response = np.append(1.0, self._first_rows @ self.system.gain)
        return lower_toeplitz(response, _BLOCK_ROWS, _BLOCK_ROWS)

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def _leap(self) -> _Leap | None:
        inverse = self.system.inverse()
        response = inverse.state_response(_LEAP_ROWS)
        if not np.abs(response).max() < _MAX_LEAP_GROWTH:
            return None
        return _Leap(
            state_response=response,
            information_root=np.asarray(np.linalg.qr(response, mode="r")),
            impulse_response=np.append(1.0, response[:-1] @ inverse.gain),
            input_response=inverse.input_response(_LEAP_ROWS),
            transition=np.linalg.matrix_power(inverse.transition, _LEAP_ROWS),
        )


def _square_root(covariance: Array) -> Array:
    """A square root of ``covariance`` that keeps the digits of a small variance beside a large."""
    scales = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    divisors = np.where(scales > 0, scales, 1.0)
    return np.asarray(
        scales[:, None] * matrix_square_root(covariance / divisors / divisors[:, None])
    )


def _sums_before(terms: Array) -> Array:
    """Running sums along each row: column j holds the sum of the first j columns."""
    sums = np.zeros((len(terms), terms.shape[1] + 1))
    np.cumsum(terms, axis=1, out=sums[:, 1:])
    return sums


def _sums_from(terms: Array) -> Array:
    """Remaining sums along each row: column j holds the sum of all but the first j columns."""
    return _sums_before(terms[:, ::-1])[:, ::-1]


def _parts(n_leads: int) -> Iterator[slice]:
    return (slice(first, first + _LEADS_AT_ONCE) for first in range(0, n_leads, _LEADS_AT_ONCE))
