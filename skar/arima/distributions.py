"""Forecasts that go back through a Box-Cox transform, or take their spread from a bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.estimation.box_cox import inverse_box_cox, variance_in_units
from skar.exceptions import warn
from skar.filtering.distributions import Distribution, Paths, Spread, standard_deviation
from skar.filtering.error_terms import Term, scaled_terms
from skar.storage.state import stored_as


@stored_as("box_cox")
class BoxCox(Distribution):
    """The distribution of y, given the distribution ``inner`` of its Box-Cox transform.

    ``mean`` is the median. ``is_checked`` says that the range of the transform has been checked, so
    that its warning is given once.
    """

    def __init__(self, inner: Distribution, power: float | None, is_checked: bool = False) -> None:
        super().__init__(inverse_box_cox(inner.mean, power))
        self.is_checked = is_checked
        self.inner = inner
        self.power = power
        self.faults = inner.faults
        self.is_median = power is not None

    def variance(self) -> Array:
        return variance_in_units(self.inner.mean, self.inner.variance(), self.power)

    def spread(self, probabilities: Array) -> Spread:
        se, quantiles = self.inner.spread(probabilities)
        self._check_range()
        variance = variance_in_units(self.inner.mean, se**2, self.power)
        return Spread(np.sqrt(variance), inverse_box_cox(quantiles, self.power))

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        return inverse_box_cox(self.inner.sample(n_paths, rng, shocks), self.power)

    def cumsum(self) -> Distribution:
        if self.power is None:
            return self.inner.cumsum()
        # Medians do not add up, so the point forecast is the median of the totals.
        totals = super().cumsum()
        totals.mean[1:] = totals.spread(np.array([0.5])).quantiles[0, 1:]
        return totals

    def terms(self) -> Sequence[Term] | None:
        terms = self.inner.terms()
        if terms is None:
            return None
        ratio = self.variance() / np.maximum(self.inner.variance(), 1e-300)
        return scaled_terms(terms, np.sqrt(ratio))

    def stored_fields(self) -> dict[str, Any]:
        return {"inner": self.inner, "power": self.power, "is_checked": self.is_checked}

    def _check_range(self) -> None:
        if self.power is None or self.is_checked:
            return
        self.is_checked = True
        self.record_fault(
            np.isinf(self.mean),
            f"At step {{step}} the forecast leaves the range that box_cox={self.power:g} can take "
            "back to y's units. Forecast fewer steps, or refit with a higher power.",
        )
        if not self.faults and (self.power * self.inner.mean <= -1).any():
            warn(
                "The forecast falls to 0, which is the edge of the range of the Box-Cox transform. "
                "The model would go on below it, so from there the forecast and its interval are "
                "cut off at 0. Forecast fewer steps, or refit with box_cox=0, which never reaches "
                "0, or with box_cox=None if the series can be negative.",
                UserWarning,
            )


@stored_as("bootstrapped")
class Bootstrapped(BoxCox):
    """The point forecasts of ``inner``, with quantiles from bootstrap ``paths``.

    Both are on the scale of the Box-Cox transform.
    """

    def __init__(
        self, inner: Distribution, power: float | None, paths: Paths, is_checked: bool = False
    ) -> None:
        super().__init__(inner, power, is_checked)
        self.paths = paths

    def spread(self, probabilities: Array) -> Spread:
        normal = super().spread(probabilities)
        if self.faults:
            return normal
        quantiles = inverse_box_cox(self.paths.spread(probabilities).quantiles, self.power)
        return Spread(standard_deviation(self._in_units()), quantiles)

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        return inverse_box_cox(self.paths.sample(n_paths, rng, shocks), self.power)

    def cumsum(self) -> Distribution:
        return super().cumsum() if self.power is not None else self.paths.cumsum()

    def forget_paths(self) -> None:
        self.paths.forget_paths()

    def stored_fields(self) -> dict[str, Any]:
        return super().stored_fields() | {"paths": self.paths}

    def _simulated_totals(self) -> Array:
        return np.cumsum(self._in_units(), axis=0)

    def _in_units(self) -> Array:
        (paths,) = self.paths.parts()
        return inverse_box_cox(paths, self.power)
