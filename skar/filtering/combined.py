"""One distribution for many series, whose answers stand side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from skar.arrays import Array, full_nan
from skar.filtering.distributions import (
    PATH_NUMBERS,
    PATHS_FOR_TOTALS,
    Distribution,
    Spread,
    resolved,
)
from skar.filtering.error_terms import Positions
from skar.storage.state import stored_as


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

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        paths = full_nan(*self.mean.shape, n_paths)

        def fill(positions: Positions, part: Distribution) -> None:
            paths[:, positions] = part.sample(n_paths, rng)

        self._for_each_part(fill)
        return paths

    def cumsum(self) -> Distribution:
        totals = []
        self._for_each_part(lambda positions, part: totals.append((positions, part.cumsum())))
        return Joined(self.mean.shape, totals)

    def pieces(self, size: int) -> Iterator[tuple[Positions, Distribution]]:
        for positions, part in self.parts:
            origins = self._origins[positions]
            for own, piece in part.pieces(size):
                yield origins[own], piece
            if not self._has_room:
                part.forget_paths()

    def in_units(
        self, scales: Array, offsets: Array, error_factors: Callable[[], Array]
    ) -> Distribution:
        def part_in_units(positions: Positions, part: Distribution) -> Distribution:
            return part.in_units(
                scales[positions], offsets[positions], lambda: error_factors()[positions]
            )

        found = Joined(self.mean.shape, [(at, part_in_units(at, part)) for at, part in self.parts])
        found.faults.update(self.faults)
        return found

    def forget_paths(self) -> None:
        for _, part in self.parts:
            part.forget_paths()

    def stored_fields(self) -> dict[str, Any]:
        failed = list(self.faults)
        sound = [each for each in self.parts if not np.isin(self._origins[each[0]], failed).all()]
        return {"shape": self.mean.shape, "parts": sound}

    @property
    def _has_room(self) -> bool:
        """Whether the paths of all parts can stay in memory together."""
        return self.mean.size * PATHS_FOR_TOTALS <= PATH_NUMBERS

    def _for_each_part(self, work: Callable[[Positions, Distribution], None]) -> None:
        for positions, part in self.parts:
            try:
                work(positions, part)
            except ValueError as error:
                self._fail(positions, error)
            self._take_faults(positions, part)
            if not self._has_room:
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
        self.is_simulated = inner.is_simulated

    def variance(self) -> Array:
        return self._by_column(self.inner.variance(), 1)

    def spread(self, probabilities: Array) -> Spread:
        se, quantiles = self.inner.spread(probabilities)
        return Spread(self._by_column(se, 1), self._by_column(quantiles, 2))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        return self._by_column(self.inner.sample(n_paths, rng), 1)

    def cumsum(self) -> Distribution:
        return ByColumn(self.inner.cumsum(), self.n_columns)

    def summed(self, groups: Array) -> Distribution:
        return ByColumn(self.inner.summed(groups), int(groups.max()) + 1)

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "n_columns": self.n_columns}

    def _by_column(self, values: Array, axis: int) -> Array:
        n_origins = values.shape[axis] // self.n_columns
        shape = (*values.shape[:axis], self.n_columns, n_origins, *values.shape[axis + 1 :])
        return values.reshape(shape).swapaxes(axis, axis + 1)
