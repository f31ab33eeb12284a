"""The distributions of an automatic forecast: Student's t, leaning upwards, or with closures."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from skar.arrays import Array
from skar.automatic.past_errors import SHAPE_PROBABILITIES
from skar.filtering.counts import Counts
from skar.filtering.distributions import Distribution, Spread
from skar.filtering.error_terms import Term
from skar.storage.state import stored_as

# A smaller mean counts as the first of these, so that a forecast of zero still has an interval.
_MEANS_OVER_SE = np.geomspace(0.1, 1000, 50)


@stored_as("error_shape")
class ErrorShape(NamedTuple):
    """The shape of a series' past errors, in units of the scale of its forecast."""

    quantiles: Array  # (probabilities, origins) at `SHAPE_PROBABILITIES`, less the median
    shares: Array  # (origins,) the weight of these quantiles beside Student's

    def variance_ratio(self) -> Array:
        """For each origin, how many times this shape raises the variance of normal errors."""
        normal = ndtri(SHAPE_PROBABILITIES)[:, None]
        squares = (normal + self.shares * (self.quantiles - normal)) ** 2
        return np.asarray(squares.sum(axis=0) / (normal**2).sum())


@stored_as("student")
class Student(Distribution):
    """Student's distribution with the mean and the covariances of ``inner``.

    It allows for the error of the estimated noise variance, which all steps share. With a
    ``shape``, each quantile is averaged with that of the past errors.
    """

    def __init__(
        self,
        inner: Distribution,
        df: float,
        shape: ErrorShape | Callable[[], ErrorShape] | None = None,
    ) -> None:
        super().__init__(inner.mean)
        self.inner = inner
        self.df = df
        self._shape = shape

    @property
    def shape(self) -> ErrorShape | None:
        """The shape of the past errors, which is worked out on first use."""
        if callable(self._shape):
            self._shape = self._shape()
        return self._shape

    def variance(self) -> Array:
        return self.inner.variance()

    def terms(self) -> Sequence[Term] | None:
        return self.inner.terms()

    @np.errstate(over="ignore", invalid="ignore")
    def spread(self, probabilities: Array) -> Spread:
        se = np.sqrt(self.variance())
        self.record_fault(
            np.isinf(self.mean) | np.isinf(se),
            "At step {step} the forecast outgrows floating point. Forecast fewer steps, or refit "
            "with box_cox=None.",
        )
        return Spread(se, self.quantiles(probabilities[:, None, None]))

    def quantiles(self, probabilities: Array) -> Array:
        """The quantiles at (k, leads, origins) ``probabilities``, whose last axes may be 1."""
        return self._at(stdtrit(self.df, probabilities))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        scores = self.inner.scores(n_paths, rng, shocks)
        chi_squares = rng.chisquare(self.df, (n_paths, 1, self.mean.shape[1]))
        return np.moveaxis(self._at(scores * np.sqrt(self.df / chi_squares)), 0, -1)

    def cumsum(self) -> Distribution:
        if self.shape is None:
            return Student(self.inner.cumsum(), self.df)
        return super().cumsum()

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "df": self.df, "shape": self.shape}

    def _at(self, scores: Array) -> Array:
        """The values at these quantiles of Student's t. ``scores`` has a first axis of its own."""
        scale = np.sqrt(self.variance())
        if self.shape is not None:
            scale = scale / np.sqrt(self.shape.variance_ratio())
        errors = self._leaning(scores * scale)
        if self.shape is not None:
            own = _interpolated(scores, stdtrit(self.df, SHAPE_PROBABILITIES), self.shape.quantiles)
            errors = errors + self.shape.shares * (own * scale - errors)
        return np.asarray(np.maximum(self.mean + errors, self.floor))

    def _leaning(self, errors: Array) -> Array:
        return errors


def _interpolated(points: Array, knots: Array, values: Array) -> Array:
    """Interpolate the (knots, origins) ``values`` at ``points``, whose last axis is of origins."""
    positions = np.nan_to_num(np.interp(points, knots, np.arange(len(knots))))
    below = np.minimum(positions.astype(np.int64), len(knots) - 2)
    origins = np.arange(values.shape[1])
    low = values[below, origins]
    return np.asarray(low + (values[below + 1, origins] - low) * (positions - below))


@stored_as("skewed_student")
class SkewedStudent(Student):
    """For the origins that ``is_positive`` marks, the intervals lean upwards at the same width.

    The point forecast is the median. With ``keeps_mean`` all values are lowered until it is their
    expectation, or else the lean and the floor would add to every step of a total.
    """

    def __init__(
        self,
        inner: Distribution,
        df: float,
        is_positive: Array,
        *,
        has_floor: bool,
        keeps_mean: bool = False,
        shape: ErrorShape | Callable[[], ErrorShape] | None = None,
    ) -> None:
        super().__init__(inner, df, shape)
        self.is_positive = is_positive
        self.has_floor = has_floor
        self.keeps_mean = keeps_mean
        self.floor = np.where(is_positive & has_floor, 0.0, -np.inf)
        self.mean = np.maximum(self.mean, self.floor)

    def cumsum(self) -> Distribution:
        return Distribution.cumsum(self)

    def stored_fields(self) -> dict[str, Any]:
        own = {"is_positive": self.is_positive, "has_floor": self.has_floor}
        return super().stored_fields() | own | {"keeps_mean": self.keeps_mean}

    def _leaning(self, errors: Array) -> Array:
        lean = _lean(self.mean, errors)
        if self.keeps_mean:
            se = np.sqrt(self.variance())
            drops = _drops_that_keep_the_mean(self.df)
            lean = lean - se * np.interp(self.mean / np.maximum(se, 1e-150), _MEANS_OVER_SE, drops)
        return np.asarray(errors + np.where(self.is_positive, lean, 0.0))


def _lean(mean: Array, errors: Array) -> Array:
    """What makes bounds symmetric in the square root of y, until the lower one comes to zero."""
    size = np.abs(errors)
    return np.asarray(size * np.minimum(size / np.maximum(4 * np.abs(mean), 1e-150), 0.5))


def _drops_that_keep_the_mean(df: float) -> Array:
    """For each of `_MEANS_OVER_SE`, the d at which max(value - d, 0) has that expectation."""
    n = 500
    errors = stdtrit(df, 1 - (np.arange(n) + 0.5) / n)[:, None]
    values = _MEANS_OVER_SE + _lean(_MEANS_OVER_SE, errors) + errors
    # If the largest j values stay above zero, they alone make up the sum. The true j needs most.
    excess = np.cumsum(values, axis=0) - n * _MEANS_OVER_SE
    return np.asarray((excess / np.arange(1, n + 1)[:, None]).max(axis=0))


@stored_as("zero_inflated")
class ZeroInflated(Distribution):
    """``inner`` with the probability ``chance``, and otherwise 0. The likelier one is ``mean``."""

    def __init__(self, inner: Student | Counts, chance: Array) -> None:
        super().__init__(inner.mean * (chance > 0.5))
        self.inner = inner
        self.chance = chance
        self.faults = inner.faults

    def variance(self) -> Array:
        if_open = self.inner.variance() + (self.inner.mean - self.mean) ** 2
        return np.asarray(self.chance * if_open + (1 - self.chance) * self.mean**2)

    @np.errstate(divide="ignore", invalid="ignore")
    def spread(self, probabilities: Array) -> Spread:
        zeros = 0 * self.inner.spread(np.empty(0)).se  # NaN where a regressor is missing
        # A quantile lies above the zeros, below them, or among them.
        upper = 1 - np.divide.outer(1 - probabilities, self.chance)
        lower = np.divide.outer(probabilities, self.chance)
        above = np.where(upper > 0, self.inner.quantiles(upper), zeros)
        below = np.where(lower < 1, self.inner.quantiles(lower), zeros)
        return Spread(np.sqrt(self.variance()), np.maximum(above, 0) + np.minimum(below, 0))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        # One draw serves all the steps of a path, so what has opened stays open.
        draws = rng.random((self.mean.shape[1], n_paths))
        is_open = draws < self.chance[..., None]
        return np.asarray(self.inner.sample(n_paths, rng, shocks) * is_open)

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "chance": self.chance}
