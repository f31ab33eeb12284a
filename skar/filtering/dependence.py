"""How the errors of separate series go together, and the totals over series that follow from it.

Let z be the last one-step errors of each series, and w one sequence of independent normal numbers.
A series' shock at step h is the sum over t of z[t + h] w[t]. So the shocks of two series have the
correlations that their errors had, at the same time and some steps apart. Each series' own shocks
are then made independent, and its distribution turns them into a path.

No matrix of series by series is built, and the series are taken some at a time.
"""

import math
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skar.arrays import Array, full_nan
from skar.exceptions import warn
from skar.filtering.distributions import (
    FEWEST_PATHS,
    PATH_NUMBERS,
    PATHS_FOR_TOTALS,
    Distribution,
    Normal,
    Spread,
    quantiles_of,
    resampled,
    resolved,
    standard_deviation,
)
from skar.filtering.error_terms import Positions
from skar.storage.state import stored_as

# The dependence comes from up to so many of the last errors.
N_ERRORS = 200
_FEWEST_ERRORS = 5
# Each span of so many steps has a sequence w of its own. Longer ones would rest on too few errors.
_SPAN = 24
# Turning shocks into paths takes a matrix of steps by steps.
MAX_DEPENDENT_STEPS = 2000
# Totals without a closed form come from about this many simulated values.
_NUMBERS_FOR_SUMS = 100_000_000


@stored_as("dependent")
class Dependent(Distribution):
    """Separate series, one at each origin, whose paths go together as their past errors did.

    ``errors`` has the shape (times, series), as `standardised_errors` gives it. ``totals`` is the
    distribution after ``n_cumsums`` running totals of ``steps``.
    """

    def __init__(
        self,
        steps: Distribution,
        errors: Array | Callable[[], Array],
        totals: Distribution | None = None,
        n_cumsums: int = 0,
    ) -> None:
        self._each = steps if totals is None else totals
        super().__init__(self._each.mean)
        self.steps = steps
        self._errors = errors
        self.n_cumsums = n_cumsums
        self.faults = self._each.faults
        self.is_simulated = self._each.is_simulated

    def errors(self) -> Array:
        """The past errors, which are worked out on first use."""
        self._errors = resolved(self._errors)
        return self._errors

    @cached_property
    def _errors_or_noise(self) -> Array:
        """The past errors, or independent noise if there are none."""
        if len(self.errors()):
            return self.errors()
        rng = np.random.default_rng(_fingerprint(self.steps.mean))
        return rng.standard_normal((N_ERRORS, self.mean.shape[1]))

    def variance(self) -> Array:
        return self._each.variance()

    def spread(self, probabilities: Array) -> Spread:
        return self._each.spread(probabilities)

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        if len(self.mean) > MAX_DEPENDENT_STEPS:
            warn(
                f"Beyond {MAX_DEPENDENT_STEPS:,} steps the series are drawn independently, so a "
                "total over them may be too narrow. For that, forecast fewer steps.",
                UserWarning,
            )
            own = _own_generator(rng, self.steps.mean)
            return self._each.sample(n_paths, own)
        paths = full_nan(*self.mean.shape, n_paths)
        for origins, which, part in self.simulate(n_paths, rng):
            paths[:, origins, which] = part
        return paths

    def cumsum(self) -> "Dependent":
        return Dependent(self.steps, self.errors, self._each.cumsum(), self.n_cumsums + 1)

    def summed(self, groups: Array) -> Distribution:
        if len(self.mean) > MAX_DEPENDENT_STEPS:
            raise ValueError(
                f"Totals over series are limited to {MAX_DEPENDENT_STEPS:,} steps, and the "
                f"forecast has {len(self.mean):,}. Forecast fewer steps, or add up the series "
                "before the fit."
            )
        if len(self.errors()) == 0:
            warn(
                "The model holds too few rows to tell how the series go together, so they are "
                "taken as independent, and the totals may be too narrow. Pass more of their past "
                "as history=.",
                UserWarning,
            )
        return Sums(self, groups)

    def stored_fields(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "errors": self.errors(),
            "totals": self._each if self.n_cumsums else None,
            "n_cumsums": self.n_cumsums,
        }

    def simulate(
        self, n_paths: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, slice, Array]]:
        """Some of the origins, some of the paths, and those futures, until all have been given.

        Under one seed, the forecasts of separate sets of series share w, and nothing else.
        """
        common = np.random.default_rng(rng.integers(2**63))
        own = _own_generator(rng, self._errors_or_noise)
        n_spans, _ = self.shape_of_w
        size = max(PATH_NUMBERS // (n_spans * (N_ERRORS + _SPAN)), 1)
        for first in range(0, n_paths, size):
            which = slice(first, min(first + size, n_paths))
            w = common.standard_normal((n_spans, N_ERRORS + _SPAN, which.stop - first))
            for origins, piece, weights in self._pieces(w.shape[-1]):
                by_span = [weights @ each[: weights.shape[-1]] for each in w]
                shocks = np.concatenate(by_span)[: len(self.mean)]
                try:
                    paths = piece.sample(w.shape[-1], own, shocks)
                except ValueError as error:
                    self.faults.update(dict.fromkeys(origins.tolist(), str(error)))
                    paths = full_nan(*shocks.shape)
                yield origins, which, self._running_totals(paths)

    @property
    def shape_of_w(self) -> tuple[int, int]:
        """How many spans of steps there are, and how many numbers of w bear on each."""
        n_steps = len(self.mean)
        return math.ceil(n_steps / _SPAN), len(self._errors_or_noise) + min(n_steps, _SPAN) - 1

    def loadings(self, numbers: Array) -> Iterator[tuple[Array, slice, Array]]:
        """The effect on normal forecasts of the rising ``numbers`` of w, counted across spans.

        It gives some of the origins, the positions of some of the numbers, and their effect as a
        (leads, origins, numbers) array, until all have been given.
        """
        spans, times = np.divmod(numbers, self.shape_of_w[1])
        for origins, piece, weights in self._pieces(N_ERRORS):
            assert isinstance(piece, Normal)
            factors = piece.factors()
            for span in np.unique(spans).tolist():
                which = slice(*np.searchsorted(spans, [span, span + 1]))
                own = factors[..., span * _SPAN : (span + 1) * _SPAN]
                effect = own @ weights[: own.shape[-1], :, times[which]].swapaxes(0, 1)
                yield origins, which, self._running_totals(effect.swapaxes(0, 1))

    def _pieces(self, n_paths: int) -> Iterator[tuple[Array, Distribution, Array]]:
        """Some of the origins at a time, with their forecasts and the weights of their shocks."""
        n_steps, n_series = self.mean.shape
        size = max(PATH_NUMBERS // 4 // (n_steps * max(n_paths, n_steps, N_ERRORS)), 1)
        for positions, piece in self.steps.pieces(size):
            origins = _indices(positions, n_series)
            weights = _shock_weights(self._errors_or_noise[:, origins], min(n_steps, _SPAN))
            yield origins, piece, weights

    def _running_totals(self, values: Array) -> Array:
        for _ in range(self.n_cumsums):
            values = np.cumsum(values, axis=0)
        return values


@stored_as("sums")
class Sums(Distribution):
    """The total of each group of series. ``groups`` has the group of each, counted from 0.

    The totals of normal forecasts are normal, exactly. All others come from simulated paths.
    """

    # Even the exact spread takes a pass over the past errors, so it waits until it is needed.
    is_simulated = True

    def __init__(self, series: Dependent, groups: Array) -> None:
        super().__init__(sums_by_group(series.mean, groups))
        self.series = series
        self.groups = groups
        self._kept: list[Array] = []
        pieces = list(series.steps.pieces(len(groups)))
        self._is_normal = all(piece.is_normal for _, piece in pieces)
        # Medians do not add up, so the point forecast is then the median of the totals.
        medians = [groups[at] for at, piece in pieces if piece.is_median]
        if medians:
            own = np.intersect1d(np.concatenate(medians), np.flatnonzero(np.bincount(groups) > 1))
            self.mean[:, own] = np.median(self._paths()[:, own], axis=-1)

    def variance(self) -> Array:
        if self._is_normal:
            return np.asarray(sum((each**2).sum(axis=-1) for each in self._loadings()))
        return np.asarray(standard_deviation(self._paths()) ** 2)

    def spread(self, probabilities: Array) -> Spread:
        if self._is_normal:
            return Normal(self.mean, self.variance()).spread(probabilities)
        return Spread(np.sqrt(self.variance()), quantiles_of(self._paths(), probabilities))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        if not self._is_normal:
            return resampled(self._paths(), n_paths, rng)
        paths = np.repeat(self.mean[..., None], n_paths, axis=-1)
        for loadings in self._loadings():
            paths += loadings @ rng.standard_normal((loadings.shape[-1], n_paths))
        return paths

    def cumsum(self) -> Distribution:
        return Sums(self.series.cumsum(), self.groups)

    def summed(self, groups: Array) -> Distribution:
        return Sums(self.series, groups[self.groups])

    def stored_fields(self) -> dict[str, Any]:
        return {"series": self.series, "groups": self.groups}

    def _paths(self) -> Array:
        """The (leads, groups, paths) totals of simulated futures."""
        if not self._kept:
            most = min(_NUMBERS_FOR_SUMS // self.series.mean.size, PATH_NUMBERS // self.mean.size)
            n_paths = min(max(most, FEWEST_PATHS), PATHS_FOR_TOTALS)
            totals = np.zeros((*self.mean.shape, n_paths))
            for origins, which, paths in self.series.simulate(n_paths, np.random.default_rng(0)):
                self._add(totals[..., which], origins, paths)
            self._kept = [totals]
            if failed := [i for i in self.series.faults if not np.isnan(self.series.mean[0, i])]:
                warn(
                    f"{len(failed)} series have no intervals, so neither have their totals. "
                    f"{self.series.faults[failed[0]]}",
                    UserWarning,
                )
        return self._kept[0]

    def _loadings(self) -> Iterator[Array]:
        """The (leads, groups, numbers) effect on the totals of each number of w, some at a time."""
        if self._kept:
            yield from self._kept
            return
        n_numbers = math.prod(self.series.shape_of_w)
        size = max(PATH_NUMBERS // self.mean.size, 1)
        for first in range(0, n_numbers, size):
            numbers = np.arange(first, min(first + size, n_numbers))
            loadings = np.zeros((*self.mean.shape, len(numbers)))
            for origins, which, effect in self.series.loadings(numbers):
                self._add(loadings[..., which], origins, effect)
            if size >= n_numbers:
                self._kept = [loadings]
            yield loadings

    def _add(self, totals: Array, origins: Array, values: Array) -> None:
        """Add the (leads, origins, paths) values to the totals of their groups."""
        groups, own = np.unique(self.groups[origins], return_inverse=True)
        totals[:, groups] += sums_by_group(values, own)


def sums_by_group(values: Array, groups: Array, axis: int = 1) -> Array:
    """Add up ``values`` along ``axis``, which then has an entry for each group."""
    values = np.moveaxis(values, axis, 0)
    members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    sums = members @ values.reshape(len(groups), -1)
    return np.moveaxis(np.asarray(sums).reshape(members.shape[0], *values.shape[1:]), 0, axis)


def standardised_errors(errors: Array) -> Array:
    """The (times, series) errors over each series' root mean square, with none missing.

    A missing error is drawn from its regression on the mean error of the other series at that
    time. The result has no rows if the errors are too few to tell anything.
    """
    is_known = np.isfinite(errors)
    is_used = is_known.any(axis=1)
    if np.count_nonzero(is_used) < _FEWEST_ERRORS:
        return np.empty((0, errors.shape[1]), np.float32)
    errors = np.where(is_known, errors, 0.0)[is_used.argmax() :]
    is_known = is_known[is_used.argmax() :] & errors.any(axis=0)
    n_known = is_known.sum(axis=0)
    errors /= np.maximum(np.abs(errors).max(axis=0), 1e-300)  # or the squares may overflow
    errors /= np.maximum(np.sqrt((errors**2).sum(axis=0) / np.maximum(n_known, 1)), 1e-300)

    holed = np.flatnonzero(n_known < len(errors))
    own = errors[:, holed]
    is_seen = is_known[:, holed]
    n_others = is_known.sum(axis=1, keepdims=True) - is_seen
    others = (errors.sum(axis=1, keepdims=True) - own) / np.maximum(n_others, 1)
    # A series with few errors leans on a slope of 1, which is that of the average series.
    prior = _FEWEST_ERRORS * np.mean(others**2, axis=0) * (errors.shape[1] > _FEWEST_ERRORS)
    squares = (is_seen * others**2).sum(axis=0)
    slopes = ((own * others).sum(axis=0) + prior) / np.maximum(squares + prior, 1e-300)
    unexplained = np.sqrt(np.maximum(1 - slopes**2 * np.mean(others**2, axis=0), 1e-6))
    noise = np.random.default_rng(_fingerprint(errors)).standard_normal(own.shape)
    drawn = slopes * others + unexplained * noise
    errors[:, holed] = np.where(is_seen, own, drawn * is_known.any(axis=1, keepdims=True))
    return errors.astype(np.float32)


def _shock_weights(errors: Array, n_steps: int) -> Array:
    """The (steps, series, times) weights of w in the shocks. Those of a series are orthonormal.

    The weights of step h are the errors h rows later, less what the weights of the earlier steps
    explain of them. That is the lattice of Levinson's recursion. Time runs backwards, so that w
    serves errors of any length alike.
    """
    n_times, n_series = errors.shape
    forward = np.zeros((n_series, n_times + n_steps - 1))
    forward[:, :n_times] = errors[::-1].T
    backward = forward.copy()
    weights = np.empty((n_steps, *forward.shape))
    for step in range(n_steps):
        squares = np.einsum("st,st->s", backward, backward)[:, None]
        np.divide(backward, np.sqrt(squares), out=weights[step])
        backward = np.roll(backward, 1, axis=1)
        reflection = np.einsum("st,st->s", forward, backward)[:, None] / squares
        forward, backward = forward - reflection * backward, backward - reflection * forward
    return weights


def _indices(positions: Positions, n: int) -> Array:
    return np.arange(*positions.indices(n)) if isinstance(positions, slice) else positions


def _own_generator(rng: np.random.Generator, values: Array) -> np.random.Generator:
    """A source of random numbers that differs between sets of series, even under one seed."""
    return np.random.default_rng([int(rng.integers(2**63)), _fingerprint(values)])


def _fingerprint(values: Array) -> int:
    """A seed that differs between sets of series, from the last row of their values."""
    return zlib.crc32((np.round(np.nan_to_num(values[-1]), 3) + 0.0).tobytes())
