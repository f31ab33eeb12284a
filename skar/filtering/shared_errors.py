"""Forecasts that share some simulated paths of errors, which each scales to its own size."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from skar.arrays import Array, full_nan
from skar.filtering.distributions import (
    PATH_NUMBERS,
    Distribution,
    Paths,
    Spread,
    paths_from_shocks,
    quantiles_of,
    resolved,
    scores_from_shocks,
)
from skar.filtering.error_terms import Positions
from skar.storage.state import stored_as


@stored_as("error_paths")
class ErrorPaths(NamedTuple):
    """An origin's error is its width times a path of its set, plus an error from its holes."""

    sets: Array  # (leads, sets, paths)
    set_indices: Array  # (origins,) the set of each origin
    widths: Array  # (leads, origins)
    # (leads, origins) the standard deviation of a normal error, which all steps of a path share.
    of_holes: Array

    def take(self, origins: Positions) -> "ErrorPaths":
        """The errors of some of the origins."""
        return self._replace(
            set_indices=self.set_indices[origins],
            widths=self.widths[:, origins],
            of_holes=self.of_holes[:, origins],
        )

    def scaled(self, factors: Array) -> "ErrorPaths":
        """The errors times a factor for each origin."""
        return self._replace(widths=self.widths * factors, of_holes=self.of_holes * factors)


@stored_as("shared_errors")
class SharedErrors(Distribution):
    """``mean`` plus ``errors``, down to a ``floor`` for each lead and origin."""

    is_simulated = True

    def __init__(
        self,
        mean: Array,
        errors: ErrorPaths | Callable[[], ErrorPaths],
        floor: Array | float = -np.inf,
    ) -> None:
        super().__init__(mean)
        self._errors = errors
        self.floor = np.broadcast_to(floor, mean.shape)

    def errors(self) -> ErrorPaths:
        """The errors, which are simulated on first use."""
        self._errors = resolved(self._errors)
        return self._errors

    def variance(self) -> Array:
        sets, set_indices, widths, of_holes = self.errors()
        return np.asarray(sets.var(axis=-1)[:, set_indices] * widths**2 + of_holes**2)

    def spread(self, probabilities: Array) -> Spread:
        sets, set_indices, widths, of_holes = self.errors()
        errors = quantiles_of(sets, probabilities)[..., set_indices] * widths
        quantiles = np.maximum(self.mean + errors, self.floor)
        holed = np.flatnonzero(of_holes.any(axis=0))
        if len(holed):
            own = [quantiles_of(paths, probabilities) for paths in self.take(holed).parts()]
            quantiles[..., holed] = np.concatenate(own, axis=-1)
        return Spread(np.sqrt(self.variance()), quantiles)

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        sets, set_indices, _, _ = self.errors()
        chosen = rng.integers(sets.shape[-1], size=(len(set_indices), n_paths))
        if shocks is None:
            return self._values(sets[:, set_indices[:, None], chosen], chosen)
        return self._values(self._by_set(paths_from_shocks, shocks), chosen)

    def scores(self, n_paths: int, rng: np.random.Generator, shocks: Array | None) -> Array:
        if shocks is None:
            shocks = rng.standard_normal((*self.mean.shape, n_paths))
        return np.moveaxis(self._by_set(scores_from_shocks, shocks), -1, 0)

    def cumsum(self) -> Distribution:
        return _SharedTotals(self)

    def take(self, origins: Positions) -> "SharedErrors":
        def errors() -> ErrorPaths:
            return self.errors().take(origins)

        return SharedErrors(self.mean[:, origins], errors, self.floor[:, origins])

    def in_units(
        self, scales: Array, offsets: Array, error_factors: Callable[[], Array]
    ) -> "SharedErrors":
        def errors() -> ErrorPaths:
            return self.errors().scaled(scales * error_factors())

        return SharedErrors(self.mean * scales + offsets, errors, self.floor * scales + offsets)

    def stored_fields(self) -> dict[str, Any]:
        try:
            errors = self.errors()
        except ValueError:  # the mean is worth storing all the same
            zeros = np.zeros(self.mean.shape)
            errors = ErrorPaths(
                full_nan(len(zeros), 1, 1), zeros[0].astype(int), zeros + np.nan, zeros
            )
        return {"mean": self.mean, "errors": errors, "floor": np.array(self.floor)}

    def parts(self) -> Iterator[Array]:
        """All the (leads, origins, paths) futures, for some origins at a time."""
        sets = self.errors().sets
        n_leads, _, n_paths = sets.shape
        for _, piece in self.pieces(max(PATH_NUMBERS // 4 // (n_leads * n_paths), 1)):
            assert isinstance(piece, SharedErrors)
            yield piece._values(sets[:, piece.errors().set_indices], np.arange(n_paths))

    def _by_set(self, convert: Callable[[Array, Array], Array], shocks: Array) -> Array:
        """What ``convert`` makes of the shocks of each origin, given the paths of its set."""
        sets, set_indices, _, _ = self.errors()
        converted = np.empty(shocks.shape)
        for i in np.unique(set_indices).tolist():
            is_own = set_indices == i
            converted[:, is_own] = convert(np.nan_to_num(sets[:, i]), shocks[:, is_own])
        return converted

    @np.errstate(over="ignore", invalid="ignore")
    def _values(self, shared: Array, chosen: Array) -> Array:
        """The futures with these errors from the sets, and the ``chosen`` errors from holes."""
        sets, _, widths, of_holes = self.errors()
        values = self.mean[..., None] + shared * widths[..., None]
        if of_holes.any():
            n_paths = sets.shape[-1]
            scores = ndtri((np.random.default_rng(0).permutation(n_paths) + 0.5) / n_paths)
            values += of_holes[..., None] * scores[chosen]
        return np.asarray(np.maximum(values, self.floor[..., None]))


@stored_as("pooled_totals")
class _SharedTotals(Paths):
    """The running totals of `SharedErrors`. Each origin's paths are made when they are needed."""

    def __init__(self, steps: SharedErrors) -> None:
        super().__init__(np.cumsum(steps.mean, axis=0), self._totals)
        self.steps = steps

    def stored_fields(self) -> dict[str, Any]:
        return {"steps": self.steps}

    def _totals(self) -> Iterator[Array]:
        return (np.cumsum(paths, axis=0) for paths in self.steps.parts())
