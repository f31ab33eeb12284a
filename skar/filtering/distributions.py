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
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from skar.arrays import Array, full_nan
from skar.filtering.error_terms import (
    EVERY_ORIGIN,
    Loadings,
    Positions,
    Term,
    averaged_innovations,
    scaled_terms,
    terms_at,
)
from skar.storage.state import stored_as

# Totals without a closed form come from this many paths, or from fewer if there are many steps.
PATHS_FOR_TOTALS = 4096
FEWEST_PATHS = 200
# Paths are simulated, and kept, in arrays of up to this many numbers.
PATH_NUMBERS = 20_000_000

Value = TypeVar("Value")


def resolved(value: Value | Callable[[], Value]) -> Value:
    """``value``, or its result if it is a function."""
    return value() if callable(value) else value


class Spread(NamedTuple):
    """How widely forecasts are spread: their standard errors, and some quantiles."""

    se: Array  # (leads, origins)
    quantiles: Array  # (probabilities, leads, origins)


class Distribution(ABC):
    """The forecasts from some origins.

    ``mean`` is the (leads, origins) point forecast. ``faults`` says why an origin, named by its
    position, cannot be answered. A fault is recorded, and not raised, so that one series of a panel
    does not stop the others.
    """

    # Whether the spread takes a simulation, which is put off until it is asked for.
    is_simulated = False
    # Whether it is exactly normal, and whether `mean` is a median that does not add up.
    is_normal = False
    is_median = False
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
    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        """Possible futures along a last axis, with the dependence between their steps.

        ``shocks`` are standard normal numbers of the result's shape, and independent within an
        origin. Each then gives the part of its step's error that the earlier steps do not foretell.
        That is how `Dependent` makes the paths of separate series go together.
        """

    @abstractmethod
    def stored_fields(self) -> dict[str, Any]:
        """The arguments of the constructor that rebuild this distribution, as data."""

    def scores(self, n_paths: int, rng: np.random.Generator, shocks: Array | None) -> Array:
        """Standard normal (paths, leads, origins) numbers that go together as the errors do."""
        errors = np.moveaxis(self.sample(n_paths, rng, shocks), -1, 0) - self.mean
        return np.asarray(errors / np.maximum(np.sqrt(self.variance()), 1e-300))

    def cumsum(self) -> "Distribution":
        """The distribution of the running totals over the leads."""
        return Paths(np.cumsum(self.mean, axis=0), lambda: [self._simulated_totals()])

    def terms(self) -> Sequence[Term] | None:
        """Normal error terms with this distribution's correlations between steps, if known."""
        return None

    def summed(self, groups: Array) -> "Distribution":
        """The distribution of the totals over series, given the group of each from 0."""
        raise ValueError(
            "This forecast was stored by an earlier release, without the dependence between its "
            "series, so it has no totals over them. Call forecast on its model again."
        )

    def take(self, origins: Positions) -> "Distribution":
        """The forecasts from some of the origins, in a distribution that may hold many series."""
        raise NotImplementedError

    def pieces(self, size: int) -> Iterator[tuple[Positions, "Distribution"]]:
        """The forecasts from up to ``size`` origins at a time, with their positions."""
        n_origins = self.mean.shape[1]
        if n_origins <= size:
            yield EVERY_ORIGIN, self
            return
        for first in range(0, n_origins, size):
            yield slice(first, first + size), self.take(slice(first, first + size))

    def in_units(
        self, scales: Array, offsets: Array, error_factors: Callable[[], Array]
    ) -> "Distribution":
        """A pooled model's forecast in the units of the series at each origin.

        It is multiplied by ``scales`` and moved by ``offsets``, and its errors are multiplied by
        ``error_factors`` too.
        """
        raise NotImplementedError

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
        """The (leads, origins, paths) running totals of simulated futures.

        Each step's draws are replaced by its exact quantiles, in the same order. So only the
        dependence between the steps is left to chance.
        """
        n_paths = min(max(PATH_NUMBERS // self.mean.size, FEWEST_PATHS), PATHS_FOR_TOTALS)
        paths = self.sample(n_paths, np.random.default_rng(0))
        exact = self.spread((np.arange(n_paths) + 0.5) / n_paths).quantiles
        np.put_along_axis(paths, paths.argsort(axis=-1), np.moveaxis(exact, 0, -1), axis=-1)
        return np.cumsum(paths, axis=0, out=paths)


@stored_as("normal")
class Normal(Distribution):
    """The errors are weighted sums of normal innovations, as those of a linear model are.

    ``terms`` give the correlations between the steps, and ``variance`` gives their sizes.
    """

    is_normal = True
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
    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        if shocks is not None:
            errors = self.factors() @ shocks.swapaxes(0, 1)
            return np.asarray(self.mean[..., None] + errors.swapaxes(0, 1))
        terms = self._sized_terms()
        paths = np.repeat(self.mean[..., None], n_paths, axis=-1)
        size = max(PATH_NUMBERS // self.mean.size, 1)
        for first in range(0, n_paths, size):
            part = paths[..., first : first + size]
            for term in terms:
                part[:, term.origins] += term.draw(part.shape[-1], rng)
        return paths

    @np.errstate(over="ignore", invalid="ignore")
    def factors(self) -> Array:
        """The (origins, leads, leads) Cholesky factors of the covariances between the steps."""
        n_leads, n_origins = self.mean.shape
        covariances = np.zeros((n_origins, n_leads, n_leads))
        for term in self._sized_terms():
            covariances[term.origins] += term.covariances()
        return np.asarray(_correlation_factors(covariances) * np.sqrt(self.variance()).T[..., None])

    def cumsum(self) -> Distribution:
        return _NormalTotals(self)

    def take(self, origins: Positions) -> "Normal":
        terms = terms_at(self.terms() or (), origins, self.mean.shape[1])
        return Normal(self.mean[:, origins], self.variance()[:, origins], terms)

    def in_units(
        self, scales: Array, offsets: Array, error_factors: Callable[[], Array]
    ) -> "Normal":
        def variance() -> Array:
            return np.asarray(self.variance() * (scales * error_factors()) ** 2)

        return Normal(self.mean * scales + offsets, variance, self.terms)

    def shifted(self, change: Array) -> "Normal":
        """The distribution with ``change`` added to its mean."""
        return Normal(self.mean + change, self.variance, self.terms)

    def scaled(self, factor: Array | float) -> "Normal":
        """The distribution with its mean and its errors multiplied by ``factor``."""
        return Normal(
            mean=self.mean * factor,
            variance=lambda: self.variance() * factor**2,
            terms=lambda: scaled_terms(self.terms() or (), factor),
        )

    def widened(self, loadings: Callable[[], Array]) -> "Normal":
        """The distribution with a further, independent error, given as for `Loadings`."""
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
    """The running totals of a normal forecast, whose variances have a closed form."""

    overflow = None

    def __init__(self, steps: Normal) -> None:
        variance = np.zeros(steps.mean.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in steps._sized_terms():
                variance[:, term.origins] += term.total_variance()
        super().__init__(np.cumsum(steps.mean, axis=0), variance)
        self.steps = steps

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        paths = self.steps.sample(n_paths, rng)
        return np.cumsum(paths, axis=0, out=paths)

    def cumsum(self) -> Distribution:
        return Distribution.cumsum(self)

    def stored_fields(self) -> dict[str, Any]:
        return {"steps": self.steps}


@stored_as("paths")
class Paths(Distribution):
    """Simulated futures, with the shape (leads, origins, paths).

    ``parts`` gives them for some origins at a time, in order.
    """

    is_simulated = True

    def __init__(self, mean: Array, parts: Iterable[Array] | Callable[[], Iterable[Array]]) -> None:
        super().__init__(mean)
        self._simulate = parts
        self._kept: list[Array] = []

    def variance(self) -> Array:
        return np.asarray(self.spread(np.empty(0)).se ** 2)

    def spread(self, probabilities: Array) -> Spread:
        se = []
        quantiles = []
        for paths in self.parts():
            se.append(standard_deviation(paths))
            quantiles.append(quantiles_of(paths, probabilities))
        return Spread(np.concatenate(se, axis=1), np.concatenate(quantiles, axis=2))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        if shocks is not None:  # each series of a panel has paths of its own
            (paths,) = self.parts()
            return paths_from_shocks(paths[:, 0], shocks)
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


@np.errstate(over="ignore", invalid="ignore")
def mixture(members: Sequence[Distribution], weights: Array) -> Normal:
    """The weighted mean of forecasts. Its covariance is theirs, plus their disagreement.

    ``weights`` has the shape (members,) or (members, origins).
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
        of_members = []
        for member, weight in zip(members, weights, strict=True):
            own = member.terms()
            if own is None:
                return None
            of_members.append(scaled_terms(own, np.sqrt(weight)))
        shared = averaged_innovations([own[0] for own in of_members], weights[:, 0])
        others = [term for own in of_members for term in own[1:]]
        return [shared, *others, Loadings(EVERY_ORIGIN, np.nan_to_num(disagreement))]

    return Normal(mean, variance, terms)


def paths_from_shocks(paths: Array, shocks: Array) -> Array:
    """Futures for (leads, origins, n) ``shocks``, from the values of (leads, paths) ``paths``."""
    n_paths = paths.shape[-1]
    shares = ndtr(scores_from_shocks(paths, shocks)).reshape(len(shocks), -1)
    chosen = np.minimum((shares * n_paths).astype(np.int64), n_paths - 1)
    return np.take_along_axis(np.sort(paths, axis=-1), chosen, axis=-1).reshape(shocks.shape)


def scores_from_shocks(paths: Array, shocks: Array) -> Array:
    """Standard normal numbers for ``shocks``, whose steps go together as those of ``paths`` do."""
    ranks = rankdata(paths, axis=-1)
    scores = ndtri((ranks - 0.5) / paths.shape[-1])
    scores -= scores.mean(axis=-1, keepdims=True)
    factor = _correlation_factors((scores @ scores.T)[None])[0]
    return np.asarray(np.tensordot(factor, shocks, axes=1))


def _correlation_factors(covariances: Array) -> Array:
    """The Cholesky factors of the correlations in (origins, leads, leads) covariances.

    Those may be singular. A step whose variance is 0 or NaN counts as independent of the others.
    """
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = np.nan_to_num(covariances / deviations / deviations.swapaxes(1, 2))
    steps = np.arange(covariances.shape[1])
    correlations[:, steps, steps] = 1 + 1e-10
    return np.asarray(np.linalg.cholesky(correlations))


def quantiles_of(paths: Array, probabilities: Array) -> Array:
    """Quantiles over the last axis of ``paths``, which come first in the result.

    A quantile between two infinite paths is infinite, and not NaN. Whole paths give whole ones.
    """
    if all((each == np.round(each)).all() for each in (paths[..., 0], paths)):
        return np.asarray(np.quantile(paths, probabilities, axis=-1, method="inverted_cdf"))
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
    """The standard deviation over the last axis. It is infinite if any path is."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(paths).any(axis=-1), np.inf, paths.std(axis=-1))


def interval_probabilities(levels: Sequence[float]) -> Array:
    """The probabilities of the lower and the upper bound of each central interval, in turn."""
    return np.array([(1 + sign * level) / 2 for level in levels for sign in (-1, 1)])
