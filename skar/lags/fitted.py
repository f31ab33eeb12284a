"""The state of a `LagRegressor`, and its forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from skar.arrays import Array, full_nan, last_complete_window, run_lengths
from skar.base.fitted import FittedModel, PoolUnits
from skar.filtering.combined import Joined
from skar.filtering.counts import Counts, order_dispersions
from skar.filtering.distributions import PATH_NUMBERS, Distribution
from skar.filtering.origins import Origins
from skar.filtering.shared_errors import ErrorPaths, SharedErrors
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import start_by_labels
from skar.inputs.roles.columns import Predictors
from skar.lags.errors import (
    N_IMPUTATIONS,
    HeldOutErrors,
    errors_on_held_out_rows,
    imputation_noise,
    simulate_errors,
)
from skar.lags.estimates import LagEstimates, floor_of, training_table
from skar.storage.state import stored_as

MAX_SIMULATED_STEPS = 10_000
# The time step of a history that has no dates. No real step lies so far from the training rows.
_UNKNOWN_STEP = -(2**60)


class _EndToEnd(NamedTuple):
    """Series one after another. Padding keeps the lags of each from the one before it."""

    values: Array  # (rows,)
    regressors: Array  # (rows, k)
    rows: Array  # (origins,) the row of `values` of each origin
    has_past: Array  # (origins,) whether any value is known at each origin


@stored_as("fitted_lags")
@dataclass(frozen=True)
class FittedLags(FittedModel):
    """The state of a `LagRegressor`. Each step takes one call of its estimator for all origins."""

    estimates: LagEstimates

    @property
    def notes(self) -> tuple[str, ...]:
        return self.estimates.notes

    @property
    def n_lags(self) -> int:
        return self.estimates.terms.depth

    def forecast(self, origins: Origins) -> Distribution:
        is_lacking = self.estimates.lacks(origins.future_regressors())
        origins = origins._replace(future=self.estimates.usable(origins.future))
        recursion = self.estimates.recursion
        joined = self._end_to_end(origins)
        filled = recursion.fill(joined.values, joined.regressors)
        mean = recursion.ahead(filled, joined.rows, joined.has_past, origins)[0]
        mean[is_lacking] = np.nan
        forecast = SharedErrors(mean, partial(self._error_paths, origins, joined, mean))
        if self.pooled_rows is not None:  # the pool bounds it, in the units of each series
            return forecast
        if "bounds" not in self.statistics:
            y = self.known.y[: self.known.n_fitted or None]
            self.statistics["bounds"] = _bounds_of(y, np.array([len(y)]))
        return _within(forecast, np.repeat(self.statistics["bounds"], len(origins.rows), axis=1))

    def bounded(
        self, forecast: Distribution, origins: Origins, training: Callable[[], tuple[Array, Array]]
    ) -> Distribution:
        assert isinstance(forecast, SharedErrors)
        return _within(forecast, np.repeat(_bounds_of(*training()), origins.counts, axis=1))

    def error_sizes(self, one_step: Distribution) -> Array:
        return self.held_out_errors().size.at(one_step.mean[0])

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        return last_complete_window(y, self.n_lags)

    def start_of(self, history: KnownRows, X: Predictors | None = None) -> int:
        if self.estimates.period == 1:
            return 0
        start = start_by_labels(self.known, history, X)
        return _UNKNOWN_STEP if start is None else start

    def rescaled(self, units: PoolUnits) -> Self:
        scale = units.scale
        # The differences of a series do not change with its offset.
        offset = 0.0 if self.estimates.terms.diff else units.offset
        lowest, highest, _ = self.estimates.limits
        floor = float(floor_of(np.fmin.reduce(self.known.y, initial=np.nan)))
        estimates = replace(
            self.estimates,
            mean=self.estimates.mean * scale + units.offset,
            regressor_means=self.estimates.regressor_means * units.regressor_scales,
            scale=scale,
            offset=offset,
            regressor_scales=units.regressor_scales,
            limits=(lowest * scale + offset, highest * scale + offset, floor),
        )
        errors = self.held_out_errors()
        size = errors.size._replace(
            factor=errors.size.factor * scale * units.error_factor,
            lowest=errors.size.lowest * scale + units.offset,
            offset=errors.size.offset * scale,
        )
        errors = errors._replace(
            size=size,
            steps=errors.steps - units.first_step,
            root_mean_square=errors.root_mean_square * scale * units.error_factor,
        )
        return replace(self, estimates=estimates, statistics={"held_out": errors}, pooled_rows=None)

    def revised(self) -> Self:
        if self.estimates.regressor_scales is None:
            return super().revised()
        # A model that was taken from a pool has the pool's errors, and lacks the pool's rows.
        kept = {name: each for name, each in self.statistics.items() if name != "bounds"}
        return replace(self, statistics=kept)

    def held_out_errors(self) -> HeldOutErrors:
        """One-step errors on held-out rows. They take three more fits, on first use."""
        if "held_out" not in self.statistics:
            self.statistics["held_out"] = self._find_held_out_errors()
        found: HeldOutErrors = self.statistics["held_out"]
        return found

    def training_rows(self) -> tuple[Array, Array, Array]:
        """The table and the target that the estimator was fitted to, and their rows in y."""
        y, regressors, _ = self._training_series()
        table, target, rows = training_table(self.estimates.terms, y, regressors)
        is_usable = ~self.estimates.lacks(table[:, self.estimates.terms.width :])
        return table[is_usable], target[is_usable], rows[is_usable]

    def _find_held_out_errors(self) -> HeldOutErrors:
        if self.estimates.regressor_scales is not None:
            # An older release took this model from a pool, and stored nothing but the errors.
            errors = self.statistics["errors"]
            return HeldOutErrors.of(errors, errors, np.zeros(len(errors), np.int64))
        y, _, steps = self._training_series()
        table, target, rows = self.training_rows()
        with self.estimates.as_in_fit():
            errors = errors_on_held_out_rows(self.estimates, table, target)
        if np.ptp(target) == 0 and not self.estimates.terms.diff:
            # The series has varied only in its first rows, which are no targets.
            return HeldOutErrors.of(y, y - target[0], steps)
        return HeldOutErrors.of(y[rows], errors, steps[rows])

    def _training_series(self) -> tuple[Array, Array, Array]:
        """y, the regressors, and the time step of each row."""
        if self.pooled_rows is not None:
            return self.pooled_rows()
        y, regressors = self.known.series(self.known.n_fitted or None)
        return y, regressors, np.arange(len(y))

    def _error_paths(self, origins: Origins, joined: _EndToEnd, mean: Array) -> ErrorPaths:
        """The errors of the forecasts ``mean``. Origins at one phase share their paths."""
        held_out = self.held_out_errors()
        series = origins.series
        steps = origins.rows + np.repeat(series.first_steps - series.first_rows, origins.counts)
        phases = np.where(steps < _UNKNOWN_STEP // 2, -1, steps % self.estimates.period)
        phases, set_indices = np.unique(phases, return_inverse=True)
        simulate = partial(simulate_errors, self.estimates, held_out, self._training_series())
        try:
            sets = [
                simulate(None if phase < 0 else phase, origins.leads, origins.generator())
                for phase in phases.tolist()
            ]
            of_holes = self._errors_of_holes(origins, joined)
        except Exception as error:  # of whatever kind the estimator raises
            raise ValueError(f"The estimator failed on the simulated paths: {error}") from error
        return ErrorPaths(np.stack(sets, axis=1), set_indices, held_out.size.at(mean), of_holes)

    def _errors_of_holes(self, origins: Origins, joined: _EndToEnd) -> Array:
        """The (leads, origins) standard deviations that imputed lags give the forecasts."""
        deviations = np.zeros((len(origins.leads), len(origins.rows)))
        lacks_lags = run_lengths(~np.isnan(joined.values))[joined.rows - 1] < self.n_lags
        holed = np.flatnonzero(np.logical_or.reduceat(lacks_lags, origins.bounds[:-1]))
        recursion = self.estimates.recursion
        noise = imputation_noise(self.estimates, self.held_out_errors())
        per_series = len(joined.values) // origins.n_series + origins.n_steps
        size = max(PATH_NUMBERS // (N_IMPUTATIONS * per_series), 1)
        for first in range(0, len(holed), size):
            own, positions = origins.take(holed[first : first + size])
            part = self._end_to_end(own)
            paths = recursion.fill(part.values, part.regressors, 1 + N_IMPUTATIONS, noise)
            unsure = np.flatnonzero(lacks_lags[positions])
            own = own._replace(future_rows=own.future_rows[unsure])
            ahead = recursion.ahead(paths[1:], part.rows[unsure], part.has_past[unsure], own)
            deviations[:, positions[unsure]] = ahead.std(axis=0)
        return deviations

    def _padded(self, origins: Origins) -> _EndToEnd:
        """One series, from the first row that matters to its last origin."""
        y = origins.series.y
        first_origin = int(origins.rows[0])
        start = last_complete_window(y[:first_origin], self.n_lags)
        if np.isnan(y[start:]).all():  # with no observation at all, the path starts from the mean
            start = first_origin
            values = np.append(np.full(self.n_lags, self.estimates.mean), y[start:])
            first_known = -1
        else:
            values, first_known = self.estimates.recursion.padded(y[start:])
        regressors = origins.series.regressors[start:]
        regressors = np.concatenate([full_nan(self.n_lags, regressors.shape[1]), regressors])
        rows = origins.rows - start
        return _EndToEnd(values, regressors, self.n_lags + rows, rows > first_known)

    def _end_to_end(self, origins: Origins) -> _EndToEnd:
        parts = [self._padded(own) for own, _ in origins.each_series()]
        lengths = [len(part.values) for part in parts]
        offsets = np.cumsum(lengths) - lengths
        values = np.concatenate([part.values for part in parts])
        regressors = np.concatenate([part.regressors for part in parts])
        is_hole = np.isnan(values)  # no other row is predicted from these regressors
        regressors[is_hole] = self.estimates.usable(regressors[is_hole])
        return _EndToEnd(
            values=values,
            regressors=regressors,
            rows=np.concatenate([part.rows + at for part, at in zip(parts, offsets, strict=True)]),
            has_past=np.concatenate([part.has_past for part in parts]),
        )


def _bounds_of(y: Array, lengths: Array) -> Array:
    """The floor of each series in y, and the dispersion of its orders if it is one of counts."""
    lowest = full_nan(len(lengths))
    has_rows = lengths > 0
    lowest[has_rows] = np.fmin.reduceat(y, (np.cumsum(lengths) - lengths)[has_rows])
    return np.array([floor_of(lowest), order_dispersions(y, lengths)])


def _within(forecast: SharedErrors, bounds: Array) -> Distribution:
    """The forecast held to the (2, origins) ``bounds``, which are as `_bounds_of` gives them."""
    floors, dispersions = bounds
    # A trend may take a series below its floor, unless it has rested on zero.
    floor = np.where((floors == 0) | (forecast.mean >= floors), floors, -np.inf)
    forecast = SharedErrors(forecast.mean, forecast.errors, floor)
    is_count = ~np.isnan(dispersions)
    if not is_count.any():
        return forecast
    if is_count.all():
        return Counts(forecast, dispersions)
    counted = np.flatnonzero(is_count)
    others = np.flatnonzero(~is_count)
    counts = Counts(forecast.take(counted), dispersions[counted])
    return Joined(forecast.mean.shape, [(counted, counts), (others, forecast.take(others))])
