"""What a fitted model answers: the distribution of the steps after each origin.

Arrays have the shape (leads, origins), with a last axis of series where a model predicts several at
once. Only the mean is worked out at once, so a caller who wants no more pays for no more. Whatever
is still a function when a distribution is stored is called then, so that only data are stored.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri, stdtrit

from skar.arrays import Array, full_nan
from skar.filtering.errors import EVERY_ORIGIN, Loadings, Positions, Term, scaled_terms
from skar.storage.state import stored_as

# Totals without a closed form come from this many paths, or from fewer if there are many steps.
_PATHS_FOR_TOTALS = 4096
FEWEST_PATHS = 200
# Paths are simulated, and kept, in arrays of up to this many numbers.
PATH_NUMBERS = 20_000_000
# A smaller mean counts as the first of these, so that a forecast of zero still has an interval.
_MEANS_OVER_SE = np.geomspace(0.1, 1000, 50)

Value = TypeVar("Value")


def resolved(value: Value | Callable[[], Value]) -> Value:
    """A value that may have been given as a function."""
    return value() if callable(value) else value


class Spread(NamedTuple):
    """The standard errors of forecasts, and their quantiles along a first axis."""

    se: Array
    quantiles: Array


class Distribution(ABC):
    """``mean`` is the point forecast. ``faults`` says why some origins cannot be answered.

    A fault is recorded, and not raised, so that one series of a panel does not stop the others.
    """

    # Whether the spread takes a simulation, which is put off until it is asked for.
    is_simulated = False
    # The lowest value that the series can take.
    floor: Any = -np.inf

    def __init__(self, mean: Array) -> None:
        self.mean = mean
        self.faults: dict[int, str] = {}

    @abstractmethod
    def variance(self) -> Array:
        """The variance of each forecast's error."""

    @abstractmethod
    def spread(self, probabilities: Array) -> Spread:
        """The standard errors, and the quantiles at these probabilities."""

    @abstractmethod
    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        """Possible futures along a last axis, with the dependence between their steps."""

    @abstractmethod
    def stored_fields(self) -> dict[str, Any]:
        """The arguments that make the same distribution again, as data."""

    def cumsum(self) -> "Distribution":
        """The distribution of the running totals over the leads."""
        return Paths(np.cumsum(self.mean, axis=0), lambda: [self._simulated_totals()])

    def terms(self) -> Sequence[Term] | None:
        """Normal errors whose steps go together as this distribution's do, if they are known."""
        return None

    def forget_paths(self) -> None:
        """Free the memory of paths that can be simulated again."""
        return

    def record_fault(self, is_faulty: Array, message: str) -> None:
        """Record ``message`` for each origin that has a faulty step. It may name that {step}."""
        if is_faulty.any():
            is_faulty = np.asarray(is_faulty.reshape(*is_faulty.shape[:2], -1).any(axis=2))
            for origin in np.flatnonzero(is_faulty.any(axis=0)).tolist():
                step = int(is_faulty[:, origin].argmax()) + 1
                self.faults.setdefault(origin, message.format(step=step))

    def _simulated_totals(self) -> Array:
        """Each step's draws are replaced by its exact quantiles, in the same order.

        So only the dependence between the steps is left to chance.
        """
        n_paths = min(max(PATH_NUMBERS // self.mean.size, FEWEST_PATHS), _PATHS_FOR_TOTALS)
        paths = self.sample(n_paths, np.random.default_rng(0))
        exact = self.spread((np.arange(n_paths) + 0.5) / n_paths).quantiles
        np.put_along_axis(paths, paths.argsort(axis=-1), np.moveaxis(exact, 0, -1), axis=-1)
        return np.cumsum(paths, axis=0, out=paths)


@stored_as("normal")
class Normal(Distribution):
    """The errors are weighted sums of normal innovations, as those of a linear model are.

    ``terms`` give the correlations between the steps, and ``variance`` gives their sizes.
    """

    overflow: ClassVar[str | None] = (
        "The model is explosive, and its forecast overflows at step {step}. Forecast fewer steps, "
        "or refit with a higher diff or with method='burg', which is always stable."
    )

    def __init__(
        self,
        mean: Array,
        variance: Array | Callable[[], Array],
        terms: Sequence[Term] | Callable[[], Sequence[Term] | None] | None = None,
    ) -> None:
        super().__init__(mean)
        self._variance = variance
        self._terms = terms

    def variance(self) -> Array:
        if callable(self._variance):
            with np.errstate(over="ignore", invalid="ignore"):
                self._variance = self._variance()
        return self._variance

    def terms(self) -> Sequence[Term] | None:
        if callable(self._terms):
            with np.errstate(over="ignore", invalid="ignore"):
                self._terms = self._terms()
        return self._terms

    def spread(self, probabilities: Array) -> Spread:
        se = np.sqrt(self.variance())
        if self.overflow is not None:
            self.record_fault(np.isinf(self.mean) | ~np.isfinite(se), self.overflow)
        with np.errstate(invalid="ignore"):
            return Spread(se, self.mean + np.multiply.outer(ndtri(probabilities), se))

    @np.errstate(over="ignore", invalid="ignore")
    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        terms = self._sized_terms()
        paths = np.repeat(self.mean[..., None], n_paths, axis=-1)
        size = max(PATH_NUMBERS // self.mean.size, 1)
        for first in range(0, n_paths, size):
            part = paths[..., first : first + size]
            for term in terms:
                part[:, term.origins] += term.draw(part.shape[-1], rng)
        return paths

    def cumsum(self) -> Distribution:
        return _NormalTotals(self)

    def shifted(self, change: Array) -> "Normal":
        """The same errors about another mean."""
        return Normal(self.mean + change, self.variance, self.terms)

    def scaled(self, factor: Array | float) -> "Normal":
        """The mean and the errors times ``factor``."""
        return Normal(
            mean=self.mean * factor,
            variance=lambda: self.variance() * factor**2,
            terms=lambda: scaled_terms(self.terms() or (), factor),
        )

    def widened(self, loadings: Callable[[], Array]) -> "Normal":
        """The same mean with a further, independent error, as in `Loadings`."""
        return Normal(
            mean=self.mean,
            variance=lambda: self.variance() + (loadings() ** 2).sum(axis=-1),
            terms=lambda: [*(self.terms() or ()), Loadings(EVERY_ORIGIN, loadings())],
        )

    def stored_fields(self) -> dict[str, Any]:
        return {"mean": self.mean, "variance": self.variance(), "terms": self.terms()}

    @np.errstate(over="ignore", invalid="ignore")
    def _sized_terms(self) -> list[Term]:
        """The terms, scaled so that their variances add up to the forecast's own."""
        terms = self.terms()
        if terms is None:
            raise ValueError(
                "This model does not say how the errors of its steps go together, so it has no "
                "paths or totals. Use quantile, which takes each step by itself."
            )
        total = np.zeros(self.mean.shape)
        for term in terms:
            total[:, term.origins] += term.variance()
        return scaled_terms(terms, np.sqrt(self.variance() / np.where(total > 0, total, 1.0)))


@stored_as("normal_totals")
class _NormalTotals(Normal):
    overflow = None

    def __init__(self, steps: Normal) -> None:
        variance = np.zeros(steps.mean.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in steps._sized_terms():
                variance[:, term.origins] += term.total_variance()
        super().__init__(np.cumsum(steps.mean, axis=0), variance)
        self.steps = steps

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        paths = self.steps.sample(n_paths, rng)
        return np.cumsum(paths, axis=0, out=paths)

    def cumsum(self) -> Distribution:
        return Distribution.cumsum(self)

    def stored_fields(self) -> dict[str, Any]:
        return {"steps": self.steps}


@stored_as("student")
class Student(Distribution):
    """The mean and the covariances of ``inner``, in Student's distribution.

    That allows for the error of the estimated noise variance, which all steps share.
    """

    def __init__(self, inner: Distribution, df: float) -> None:
        super().__init__(inner.mean)
        self.inner = inner
        self.df = df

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
        return Spread(se, self._at(np.multiply.outer(stdtrit(self.df, probabilities), se)))

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        errors = np.moveaxis(self.inner.sample(n_paths, rng), -1, 0) - self.inner.mean
        chi_squares = rng.chisquare(self.df, (n_paths, 1, self.mean.shape[1]))
        return np.moveaxis(self._at(errors * np.sqrt(self.df / chi_squares)), 0, -1)

    def cumsum(self) -> Distribution:
        return Student(self.inner.cumsum(), self.df)

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "df": self.df}

    def _at(self, errors: Array) -> Array:
        """The values that lie so far from the mean. ``errors`` has a first axis of its own."""
        return np.asarray(self.mean + errors)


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
    ) -> None:
        super().__init__(inner, df)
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

    def _at(self, errors: Array) -> Array:
        lean = _lean(self.mean, errors)
        if self.keeps_mean:
            se = np.sqrt(self.variance())
            drops = _drops_that_keep_the_mean(self.df)
            lean = lean - se * np.interp(self.mean / np.maximum(se, 1e-150), _MEANS_OVER_SE, drops)
        lean = np.where(self.is_positive, lean, 0.0)
        return np.asarray(np.maximum(self.mean + lean + errors, self.floor))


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

    def __init__(self, inner: Student, chance: Array) -> None:
        super().__init__(inner.mean * (chance > 0.5))
        self.inner = inner
        self.chance = chance
        self.faults = inner.faults

    def variance(self) -> Array:
        if_open = self.inner.variance() + (self.inner.mean - self.mean) ** 2
        return np.asarray(self.chance * if_open + (1 - self.chance) * self.mean**2)

    @np.errstate(divide="ignore", invalid="ignore")
    def spread(self, probabilities: Array) -> Spread:
        se = self.inner.spread(np.empty(0)).se
        # A quantile lies above the zeros, below them, or among them.
        upper = 1 - np.divide.outer(1 - probabilities, self.chance)
        lower = np.divide.outer(probabilities, self.chance)
        above = np.where(upper > 0, self.inner._at(stdtrit(self.inner.df, upper) * se), 0 * se)
        below = np.where(lower < 1, self.inner._at(stdtrit(self.inner.df, lower) * se), 0 * se)
        return Spread(np.sqrt(self.variance()), np.maximum(above, 0) + np.minimum(below, 0))

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        # One draw serves all the steps of a path, so what has opened stays open.
        draws = rng.random((self.mean.shape[1], n_paths))
        return np.asarray(self.inner.sample(n_paths, rng) * (draws < self.chance[..., None]))

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "chance": self.chance}


@stored_as("paths")
class Paths(Distribution):
    """Simulated futures, with the shape (leads, origins, paths).

    ``parts`` has them for some origins at a time, in their order. ``variance`` may know better.
    """

    is_simulated = True

    def __init__(
        self,
        mean: Array,
        parts: Iterable[Array] | Callable[[], Iterable[Array]],
        variance: Callable[[], Array] | None = None,
    ) -> None:
        super().__init__(mean)
        self._simulate = parts
        self._variance = variance
        self._kept: list[Array] = []

    def variance(self) -> Array:
        if self._variance is not None:
            return self._variance()
        return np.asarray(self.spread(np.empty(0)).se ** 2)

    def spread(self, probabilities: Array) -> Spread:
        se = []
        quantiles = []
        for paths in self.parts():
            se.append(standard_deviation(paths))
            quantiles.append(quantiles_of(paths, probabilities))
        return Spread(np.concatenate(se, axis=1), np.concatenate(quantiles, axis=2))

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        return np.concatenate([resampled(paths, n_paths, rng) for paths in self.parts()], axis=1)

    def cumsum(self) -> Distribution:
        mean = np.cumsum(self.mean, axis=0)
        return Paths(mean, lambda: (np.cumsum(paths, axis=0) for paths in self.parts()))

    def forget_paths(self) -> None:
        self._kept = []

    def stored_fields(self) -> dict[str, Any]:
        try:
            parts = list(self.parts())
        except ValueError:  # the mean is worth storing all the same
            parts = [full_nan(*self.mean.shape, 1)]
        return {"mean": self.mean, "parts": parts}

    def parts(self) -> Iterator[Array]:
        if self._kept:
            yield from self._kept
            return
        for paths in resolved(self._simulate):
            if paths.shape[:-1] == self.mean.shape:  # they are few enough to come in one part
                self._kept = [paths]
            yield paths


@stored_as("shared_errors")
class SharedErrors(Distribution):
    """Forecasts that all have the same simulated (leads, paths) errors, down to a ``floor``."""

    is_simulated = True

    def __init__(
        self,
        mean: Array,
        errors: Array | Callable[[], Array],
        variance: Callable[[], Array] | None = None,
        floor: Any = -np.inf,
    ) -> None:
        super().__init__(mean)
        self._errors = errors
        self._variance = variance
        self.floor = floor

    def errors(self) -> Array:
        """They are simulated on first use."""
        self._errors = resolved(self._errors)
        return self._errors

    def variance(self) -> Array:
        if self._variance is not None:
            return self._variance()
        return np.asarray(self.spread(np.empty(0)).se ** 2)

    def spread(self, probabilities: Array) -> Spread:
        se = np.repeat(self.errors().std(axis=1)[:, None], self.mean.shape[1], axis=1)
        return Spread(se, self.mean + quantiles_of(self.errors(), probabilities)[..., None])

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        chosen = rng.integers(self.errors().shape[1], size=(self.mean.shape[1], n_paths))
        return np.asarray(self.mean[..., None] + self.errors()[:, chosen])

    def cumsum(self) -> Distribution:
        def errors() -> Array:
            return np.cumsum(self.errors(), axis=0)

        floor = np.cumsum(np.broadcast_to(self.floor, self.mean.shape), axis=0)
        return SharedErrors(np.cumsum(self.mean, axis=0), errors, floor=floor)

    def stored_fields(self) -> dict[str, Any]:
        try:
            errors = self.errors()
        except ValueError:
            errors = full_nan(len(self.mean), 1)
        return {"mean": self.mean, "errors": errors, "floor": self.floor}


@stored_as("rescaled")
class Rescaled(Distribution):
    """``inner`` times a scale for each origin. Its errors are widened by ``spreads`` as well."""

    def __init__(
        self, inner: Distribution, scales: Array, spreads: Array | Callable[[], Array]
    ) -> None:
        super().__init__(inner.mean * scales)
        self.inner = inner
        self.scales = scales
        self._spreads = spreads
        self.faults = inner.faults
        self.is_simulated = inner.is_simulated

    def error_scales(self) -> Array:
        """What the errors are multiplied by."""
        self._spreads = resolved(self._spreads)
        return np.asarray(self.scales * self._spreads)

    def variance(self) -> Array:
        return np.asarray(self.inner.variance() * self.error_scales() ** 2)

    def spread(self, probabilities: Array) -> Spread:
        se, quantiles = self.inner.spread(probabilities)
        return Spread(se * self.error_scales(), self._from_inner(quantiles))

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        paths = np.moveaxis(self.inner.sample(n_paths, rng), -1, 0)
        return np.moveaxis(self._from_inner(paths), 0, -1)

    def cumsum(self) -> Distribution:
        if np.isfinite(self.inner.floor).any():  # which cuts each step off, and not the total
            return _TotalsBySeries(self)
        return Rescaled(self.inner.cumsum(), self.scales, self._spreads)

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "scales": self.scales, "spreads": resolved(self._spreads)}

    @np.errstate(over="ignore", invalid="ignore")
    def _from_inner(self, values: Array) -> Array:
        values = self.mean + (values - self.inner.mean) * self.error_scales()
        return np.asarray(np.maximum(values, self.inner.floor * self.scales))


@stored_as("pooled_totals")
class _TotalsBySeries(Paths):
    """The totals of rescaled `SharedErrors`. Only those are stored, and not each series' paths."""

    def __init__(self, steps: Rescaled) -> None:
        super().__init__(np.cumsum(steps.mean, axis=0), self._totals)
        self.steps = steps

    def stored_fields(self) -> dict[str, Any]:
        return {"steps": self.steps}

    def _totals(self) -> Iterator[Array]:
        steps = self.steps
        assert isinstance(steps.inner, SharedErrors)
        errors = steps.inner.errors()[:, None]
        floor = np.broadcast_to(steps.inner.floor * steps.scales, steps.mean.shape)
        size = max(PATH_NUMBERS // 4 // errors.size, 1)
        for first in range(0, len(steps.scales), size):
            part = slice(first, first + size)
            paths = steps.mean[:, part, None] + errors * steps.error_scales()[part, None]
            yield np.cumsum(np.maximum(paths, floor[:, part, None]), axis=0)


@stored_as("joined")
class Joined(Distribution):
    """The answers to separate sets of origins, side by side. An origin of no part gets NaN.

    The ValueError of a part becomes a fault of its own origins.
    """

    def __init__(
        self,
        shape: Sequence[int],
        parts: Iterable[tuple[Positions, Distribution | Callable[[], Distribution]]],
    ) -> None:
        super().__init__(full_nan(*shape))
        self._origins = np.arange(shape[1])
        self.parts: list[tuple[Positions, Distribution]] = []
        for positions, answer in parts:
            try:
                part: Distribution = resolved(answer)
            except ValueError as error:
                self._fail(positions, error)
                continue
            self.mean[:, positions] = part.mean
            self.parts.append((positions, part))
            self._take_faults(positions, part)
        self.is_simulated = any(part.is_simulated for _, part in self.parts)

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

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        paths = full_nan(*self.mean.shape, n_paths)

        def fill(positions: Positions, part: Distribution) -> None:
            paths[:, positions] = part.sample(n_paths, rng)

        self._for_each_part(fill)
        return paths

    def cumsum(self) -> Distribution:
        totals = []
        self._for_each_part(lambda positions, part: totals.append((positions, part.cumsum())))
        return Joined(self.mean.shape, totals)

    def forget_paths(self) -> None:
        for _, part in self.parts:
            part.forget_paths()

    def stored_fields(self) -> dict[str, Any]:
        failed = list(self.faults)
        sound = [each for each in self.parts if not np.isin(self._origins[each[0]], failed).all()]
        return {"shape": self.mean.shape, "parts": sound}

    def _for_each_part(self, work: Callable[[Positions, Distribution], None]) -> None:
        has_room = self.mean.size * _PATHS_FOR_TOTALS <= PATH_NUMBERS
        for positions, part in self.parts:
            try:
                work(positions, part)
            except ValueError as error:
                self._fail(positions, error)
            self._take_faults(positions, part)
            if not has_room:
                part.forget_paths()

    def _fail(self, positions: Positions, error: ValueError) -> None:
        self.faults.update(dict.fromkeys(self._origins[positions].tolist(), str(error)))

    def _take_faults(self, positions: Positions, part: Distribution) -> None:
        for origin, reason in part.faults.items():
            self.faults.setdefault(int(self._origins[positions][origin]), reason)


@stored_as("by_column")
class ByColumn(Distribution):
    """Separate series as a last axis. ``inner`` has all the origins of one column after another."""

    def __init__(self, inner: Distribution, n_columns: int) -> None:
        self.inner = inner
        self.n_columns = n_columns
        super().__init__(self._by_column(inner.mean, 1))

    def variance(self) -> Array:
        return self._by_column(self.inner.variance(), 1)

    def spread(self, probabilities: Array) -> Spread:
        se, quantiles = self.inner.spread(probabilities)
        return Spread(self._by_column(se, 1), self._by_column(quantiles, 2))

    def sample(self, n_paths: int, rng: np.random.Generator) -> Array:
        return self._by_column(self.inner.sample(n_paths, rng), 1)

    def cumsum(self) -> Distribution:
        return ByColumn(self.inner.cumsum(), self.n_columns)

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "n_columns": self.n_columns}

    def _by_column(self, values: Array, axis: int) -> Array:
        n_origins = values.shape[axis] // self.n_columns
        shape = (*values.shape[:axis], self.n_columns, n_origins, *values.shape[axis + 1 :])
        return values.reshape(shape).swapaxes(axis, axis + 1)


@np.errstate(over="ignore", invalid="ignore")
def mixture(members: Sequence[Distribution], weights: Array) -> Normal:
    """The weighted mean. Its covariance is that of the members plus their disagreement.

    ``weights`` has a value for each member, or a row with one for each origin.
    """
    means = np.array([each.mean for each in members])
    weights = np.broadcast_to(weights.reshape(len(members), 1, -1), means.shape)
    # As changes from the first, equal forecasts stay exactly what they are.
    mean = means[0] + (weights * (means - means[0])).sum(axis=0)

    def variance() -> Array:
        variances = np.array([each.variance() for each in members])
        return np.asarray((weights * (variances + (means - mean) ** 2)).sum(axis=0))

    def terms() -> list[Term] | None:
        disagreement = np.moveaxis((means - mean) * np.sqrt(weights), 0, -1)
        found: list[Term] = [Loadings(EVERY_ORIGIN, np.nan_to_num(disagreement))]
        for member, weight in zip(members, weights, strict=True):
            own = member.terms()
            if own is None:
                return None
            found += scaled_terms(own, np.sqrt(weight))
        return found

    return Normal(mean, variance, terms)


def quantiles_of(paths: Array, probabilities: Array) -> Array:
    """Those of paths along the last axis, along a first one. Between infinities lies infinity."""
    with np.errstate(invalid="ignore"):
        quantiles: Array = np.quantile(paths, probabilities, axis=-1)
    if np.isinf(paths).any():
        higher = np.quantile(paths, probabilities, axis=-1, method="higher")
        quantiles = np.where(np.isnan(quantiles), higher, quantiles)
    return quantiles


def resampled(paths: Array, n_paths: int, rng: np.random.Generator) -> Array:
    """``n_paths`` of the paths. None comes twice before all have come once."""
    n_rounds = math.ceil(n_paths / paths.shape[-1])
    order = np.concatenate([rng.permutation(paths.shape[-1]) for _ in range(n_rounds)])
    return np.asarray(paths[..., order[:n_paths]])


def standard_deviation(paths: Array) -> Array:
    """That of paths along the last axis. It is infinite where one of them is."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(paths).any(axis=-1), np.inf, paths.std(axis=-1))


def interval_probabilities(levels: Sequence[float]) -> Array:
    """The probabilities of the lower and the upper bound of each central interval, in turn."""
    return np.array([(1 + sign * level) / 2 for level in levels for sign in (-1, 1)])
