"""One distribution for many series: a pool's answer in their units, or answers side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from skar.arrays import Array, full_nan
from skar.filtering.distributions import (
    PATH_NUMBERS,
    PATHS_FOR_TOTALS,
    Distribution,
    Paths,
    SharedErrors,
    Spread,
    resolved,
)
from skar.filtering.error_terms import Positions
from skar.storage.state import stored_as


@stored_as("rescaled", error_factors="spreads")
class Rescaled(Distribution):
    """``inner`` times a scale for each origin, with its errors also times ``error_factors``."""

    def __init__(
        self, inner: Distribution, scales: Array, error_factors: Array | Callable[[], Array]
    ) -> None:
        super().__init__(inner.mean * scales)
        self.inner = inner
        self.scales = scales
        self._error_factors = error_factors
        self.faults = inner.faults
        self.is_simulated = inner.is_simulated

    def error_scales(self) -> Array:
        """For each origin, the factor from the errors of ``inner`` to this distribution's."""
        self._error_factors = resolved(self._error_factors)
        return np.asarray(self.scales * self._error_factors)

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
        return Rescaled(self.inner.cumsum(), self.scales, self._error_factors)

    def stored_fields(self) -> dict[str, Any]:
        return {
            "inner": self.inner,
            "scales": self.scales,
            "error_factors": resolved(self._error_factors),
        }

    @np.errstate(over="ignore", invalid="ignore")
    def _from_inner(self, values: Array) -> Array:
        values = self.mean + (values - self.inner.mean) * self.error_scales()
        return np.asarray(np.maximum(values, self.inner.floor * self.scales))


@stored_as("pooled_totals")
class _TotalsBySeries(Paths):
    """The running totals of rescaled `SharedErrors`.

    Only the shared errors are stored, and each series' paths are made from them when needed.
    """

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
        has_room = self.mean.size * PATHS_FOR_TOTALS <= PATH_NUMBERS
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
    """Separate series along a last axis.

    The origins of ``inner`` are all those of the first column, then all of the second, and so on.
    """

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
