"""What a fitted model answers: the distribution of the steps after each origin.

Arrays have the shape (leads, origins), with a last axis of series where a model predicts several at
once. Only the mean is worked out at once, so a caller who wants no more pays for no more.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from skar.arrays import Array, full_nan

# Which origins a part of a distribution stands for.
Positions = Array | slice


class Spread(NamedTuple):
    """The standard errors of forecasts, and their quantiles along a first axis."""

    se: Array
    quantiles: Array


class Distribution(ABC):
    """``mean`` is the point forecast. ``faults`` says why some origins cannot be answered.

    A fault is recorded, and not raised, so that one series of a panel does not stop the others.
    """

    def __init__(self, mean: Array) -> None:
        self.mean = mean
        self.faults: dict[int, str] = {}

    @abstractmethod
    def variance(self) -> Array:
        """The variance of each forecast's error."""

    @abstractmethod
    def spread(self, probabilities: Array) -> Spread:
        """The standard errors, and the quantiles at these probabilities."""

    def record_fault(self, is_faulty: Array, message: str) -> None:
        """Record ``message`` for each origin that has a faulty step. It may name that {step}."""
        if is_faulty.any():
            for origin in np.flatnonzero(is_faulty.any(axis=0)).tolist():
                step = int(is_faulty[:, origin].argmax()) + 1
                self.faults.setdefault(origin, message.format(step=step))


class Normal(Distribution):
    """The errors are weighted sums of normal innovations, as those of a linear model are."""

    overflow: str | None = (
        "The model is explosive, and its forecast overflows at step {step}. Forecast fewer steps, "
        "or refit with a higher diff or with method='burg', which is always stable."
    )

    def __init__(self, mean: Array, variance: Callable[[], Array]) -> None:
        super().__init__(mean)
        self._variance = variance

    def variance(self) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._variance()

    def spread(self, probabilities: Array) -> Spread:
        se = np.sqrt(self.variance())
        if self.overflow is not None:
            self.record_fault(np.isinf(self.mean) | ~np.isfinite(se), self.overflow)
        with np.errstate(invalid="ignore"):
            return Spread(se, self.mean + np.multiply.outer(ndtri(probabilities), se))

    def shifted(self, change: Array) -> "Normal":
        """The same errors about another mean."""
        return Normal(self.mean + change, self._variance)


class Student(Distribution):
    """The mean and the variance of ``inner``, with the quantiles of Student's distribution.

    They allow for the error of the estimated noise variance.
    """

    def __init__(self, inner: Distribution, df: float) -> None:
        super().__init__(inner.mean)
        self.inner = inner
        self.df = df

    def variance(self) -> Array:
        return self.inner.variance()

    @np.errstate(over="ignore", invalid="ignore")
    def spread(self, probabilities: Array) -> Spread:
        se = np.sqrt(self.variance())
        self.record_fault(
            np.isinf(self.mean) | np.isinf(se),
            "At step {step} the forecast outgrows floating point. Forecast fewer steps, or refit "
            "with box_cox=None.",
        )
        reach = np.multiply.outer(stdtrit(self.df, probabilities), se)
        return Spread(se, self._quantiles(reach))

    def _quantiles(self, reach: Array) -> Array:
        return np.asarray(self.mean + reach)


class SkewedStudent(Student):
    """For the origins that ``is_positive`` marks, the intervals lean upwards at the same width."""

    def __init__(
        self, inner: Distribution, df: float, is_positive: Array, *, has_floor: bool
    ) -> None:
        super().__init__(inner, df)
        self.is_positive = is_positive
        self.floor = np.where(is_positive & has_floor, 0.0, -np.inf)
        self.mean = np.maximum(self.mean, self.floor)

    def _quantiles(self, reach: Array) -> Array:
        # The bounds are symmetric in the square root of y, until the lower one comes to zero.
        size = np.abs(reach)
        lean = size * np.minimum(size / np.maximum(4 * np.abs(self.mean), 1e-150), 0.5)
        lean = np.where(self.is_positive, lean, 0.0)
        return np.asarray(np.maximum(self.mean + lean + reach, self.floor))


class Paths(Distribution):
    """Simulated futures. ``simulate`` yields them for some origins at a time, in their order.

    Each part has the shape (leads, origins, paths).
    """

    def __init__(self, mean: Array, simulate: Callable[[], Iterator[Array]]) -> None:
        super().__init__(mean)
        self.simulate = simulate

    def variance(self) -> Array:
        return np.asarray(self.spread(np.empty(0)).se ** 2)

    def spread(self, probabilities: Array) -> Spread:
        se = []
        quantiles = []
        for paths in self.simulate():
            se.append(standard_deviation(paths))
            quantiles.append(np.quantile(paths, probabilities, axis=-1))
        return Spread(np.concatenate(se, axis=1), np.concatenate(quantiles, axis=2))


class Rescaled(Distribution):
    """A distribution that is multiplied by a positive scale for each origin."""

    def __init__(self, inner: Distribution, scales: Array) -> None:
        super().__init__(inner.mean * scales)
        self.inner = inner
        self.scales = scales
        self.faults = inner.faults

    def variance(self) -> Array:
        return np.asarray(self.inner.variance() * self.scales**2)

    def spread(self, probabilities: Array) -> Spread:
        se, quantiles = self.inner.spread(probabilities)
        return Spread(se * self.scales, quantiles * self.scales)


class Joined(Distribution):
    """The answers to separate sets of origins, side by side. An origin of no part gets NaN.

    Each part comes as a function, so that its ValueError becomes a fault of its own origins.
    """

    def __init__(
        self, shape: Sequence[int], parts: Iterable[tuple[Positions, Callable[[], Distribution]]]
    ) -> None:
        super().__init__(full_nan(*shape))
        self._origins = np.arange(shape[1])
        self.parts: list[tuple[Positions, Distribution]] = []
        for positions, answer in parts:
            try:
                part = answer()
            except ValueError as error:
                self._fail(positions, error)
                continue
            self.mean[:, positions] = part.mean
            self.parts.append((positions, part))
            self._take_faults(positions, part)

    def variance(self) -> Array:
        variance = full_nan(*self.mean.shape)

        def fill(positions: Positions, part: Distribution) -> None:
            variance[:, positions] = part.variance()

        self._for_each_part(fill)
        return variance

    def spread(self, probabilities: Array) -> Spread:
        se = full_nan(*self.mean.shape)
        quantiles = full_nan(len(probabilities), *self.mean.shape)

        def fill(positions: Positions, part: Distribution) -> None:
            se[:, positions], quantiles[:, :, positions] = part.spread(probabilities)

        self._for_each_part(fill)
        return Spread(se, quantiles)

    def _for_each_part(self, work: Callable[[Positions, Distribution], None]) -> None:
        for positions, part in self.parts:
            try:
                work(positions, part)
            except ValueError as error:
                self._fail(positions, error)
            self._take_faults(positions, part)

    def _fail(self, positions: Positions, error: ValueError) -> None:
        self.faults.update(dict.fromkeys(self._origins[positions].tolist(), str(error)))

    def _take_faults(self, positions: Positions, part: Distribution) -> None:
        for origin, reason in part.faults.items():
            self.faults.setdefault(int(self._origins[positions][origin]), reason)


@np.errstate(over="ignore", invalid="ignore")
def mixture(members: Sequence[Distribution], weights: Array) -> Distribution:
    """The weighted mean. Its variance is that of the members plus their disagreement."""
    means = np.array([each.mean for each in members])
    # As changes from the first, equal forecasts stay exactly what they are.
    mean = means[0] + np.einsum("m,m...->...", weights, means - means[0])

    def variance() -> Array:
        variances = np.array([each.variance() for each in members])
        return np.asarray(np.einsum("m,m...->...", weights, variances + (means - mean) ** 2))

    return Normal(mean, variance)


def standard_deviation(paths: Array) -> Array:
    """That of paths along the last axis. It is infinite where one of them is."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(paths).any(axis=-1), np.inf, paths.std(axis=-1))


def interval_probabilities(levels: Sequence[float]) -> Array:
    """The probabilities of the lower and the upper bound of each central interval, in turn."""
    return np.array([(1 + sign * level) / 2 for level in levels for sign in (-1, 1)])
