"""A fitted average of models: its predictions, and its forecasts with their intervals."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from skar.arrays import Array
from skar.estimation.box_cox import box_cox, inverse_box_cox, variance_in_units
from skar.estimation.ensemble.fit import Ensemble
from skar.estimation.ensemble.predict import (
    Starts,
    degrees_of_freedom,
    mixture,
    predict_members,
)
from skar.filtering.predict import Prediction
from skar.inputs.future import Future
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import Aligned
from skar.results.extrapolation import read_steps
from skar.results.fitted_regressor import FittedRegressor
from skar.results.forecast import FAN_LEVELS, Forecast, forecast_labels
from skar.results.seasonal_phase import start_by_labels, start_by_values, starts_by_shape
from skar.storage.state import NOT_STORED, stored_as


@stored_as("added_member")
@dataclass(frozen=True)
class AddedMember:
    """A model that was fitted elsewhere, and predicts y in its own units."""

    name: str
    fitted: FittedRegressor
    weight: float


@stored_as("fitted_ensemble")
@dataclass(frozen=True)
class FittedEnsemble(FittedRegressor):
    """The state of an `AutoForecaster`."""

    estimates: Ensemble
    added: tuple[AddedMember, ...] = ()
    # Where one call's rows lie, in steps from the first training row, if their labels have told.
    past_starts_at: int | None = field(default=None, metadata=NOT_STORED)
    rows_start_at: int | None = field(default=None, metadata=NOT_STORED)

    @property
    def names(self) -> list[str]:
        """Of all members, the added ones last."""
        return [each.name for each in self.estimates.members] + [each.name for each in self.added]

    @property
    def weights(self) -> Array:
        """Of all members. They sum to 1."""
        added = [each.weight for each in self.added]
        return np.concatenate([self.estimates.weights * (1 - sum(added)), added])

    @property
    def needs_regressors(self) -> bool:
        effect = self.estimates.effect
        is_used = effect is not None and bool(effect.coef.any())
        return is_used or any(each.fitted.needs_regressors for each in self.added)

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.estimates.effect is None else self.estimates.effect.notes

    def with_member(self, name: str, fitted: FittedRegressor, weight: float) -> Self:
        """The average with one more member at ``weight``. The others shrink in proportion."""
        if not 0 < weight < 1:
            raise ValueError(f"A member's weight must lie between 0 and 1; got {weight}.")
        others = [replace(each, weight=each.weight * (1 - weight)) for each in self.added]
        return replace(self, added=(*others, AddedMember(name=name, fitted=fitted, weight=weight)))

    def with_known_rows(self, known: KnownRows) -> Self:
        # A new value that the transform cannot take is refused before it is stored.
        box_cox(known.y[len(self.known.y) :], self.estimates.box_cox)
        return replace(self, known=known)

    def after(self, history: KnownRows) -> Self:
        """The model, told where in its seasons ``history`` lies if the labels show that."""
        return replace(self, past_starts_at=start_by_labels(self.known, history))

    def predict_series(self, series: Aligned, with_variance: bool, horizon: int) -> Prediction:
        own = mixture(self._predict_own(series, with_variance, horizon), self.estimates.weights)
        return self._with_added(own, series, with_variance, horizon)

    def predict_each(self, series: Aligned) -> list[Prediction]:
        """What each member predicts, in y's units."""
        own = [self._in_units(each) for each in self._predict_own(series, True, 1)]
        return own + [each.fitted.predict_series(series, True, 1) for each in self.added]

    def forecast(
        self, steps: int, X: Any, history: KnownRows | None, level: float, owner: str
    ) -> Forecast:
        """The forecast after the known rows, or after ``history``."""
        known, fitted = (self.known, self) if history is None else (history, self.after(history))
        return fitted.forecast_rows(known, read_steps(self, known, X, steps, owner), level)

    def forecast_rows(self, known: KnownRows, future: Future, level: float) -> Forecast:
        """The forecast for rows that have been read."""
        ensemble, series = self.estimates, future.after(known)
        levels = np.array([level, *FAN_LEVELS])
        quantiles = stdtrit(degrees_of_freedom(ensemble), 0.5 + levels / 2)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            own = mixture(self._predict_own(series, True, 1), ensemble.weights)
            mean, variance = self._with_added(own, series, True, 1)
            se = np.sqrt(variance)
            if ensemble.box_cox is None or self.added:
                bounds = self._bounds(mean, quantiles * se, series.past_y)
            else:
                reach = quantiles * np.sqrt(own.variance)
                bounds = np.array([own.mean - reach, own.mean + reach])
                bounds = inverse_box_cox(bounds, ensemble.box_cox)
        mean, se, bounds = mean[future.offsets], se[future.offsets], bounds[..., future.offsets]
        is_missing = np.isnan(future.regressors).any(axis=1)
        mean[is_missing] = se[is_missing] = bounds[..., is_missing] = np.nan
        if (overflows := ~np.isfinite(mean + se) & ~is_missing).any():
            raise ValueError(
                f"At step {np.argmax(overflows) + 1} the forecast outgrows floating point. "
                "Forecast fewer steps, or refit with box_cox=None."
            )
        index, context = forecast_labels(known, future.offsets, future.labels)
        inner = {each: bounds[:, i + 1] for i, each in enumerate(FAN_LEVELS)}
        context, (lower, upper) = replace(context, inner_bounds=inner), bounds[:, 0]
        return Forecast(mean, se, lower, upper, index=index, level=level, _context=context)

    def _bounds(self, mean: Array, reach: Array, past: Array) -> Array:
        """Lower and upper bounds that lie ``2 * reach`` apart."""
        if not self.estimates.is_skewed or (past < 0).any():
            return np.array([mean - reach, mean + reach])
        # Such bounds are symmetric in the square root of y, until the lower one comes to zero.
        lean = reach * np.minimum(reach / np.maximum(4 * np.abs(mean), 1e-150), 0.5)
        bounds = np.array([mean + lean - reach, mean + lean + reach])
        return np.maximum(bounds, 0) if self.estimates.has_floor else bounds

    def _predict_own(self, series: Aligned, with_variance: bool, horizon: int) -> list[Prediction]:
        return predict_members(
            self.estimates,
            np.concatenate([series.past_y, series.y]),
            np.concatenate([series.past_regressors, series.regressors]),
            len(series.past_y),
            self._starts(series),
            with_variance=with_variance,
            horizon=horizon,
        )

    def _in_units(self, prediction: Prediction) -> Prediction:
        (mean, variance), power = prediction, self.estimates.box_cox
        if len(variance):
            variance = variance_in_units(mean, variance, power)
        return Prediction(inverse_box_cox(mean, power), variance)

    def _with_added(
        self, own: Prediction, series: Aligned, with_variance: bool, horizon: int
    ) -> Prediction:
        """The whole average in y's units, from that of the ensemble's own members."""
        mean, variance = self._in_units(own)
        if self.added:
            others = [
                each.fitted.predict_series(series, with_variance, horizon) for each in self.added
            ]
            weights = [each.weight for each in self.added]
            mean, variance = mixture(
                [Prediction(mean, variance), *others], np.array([1 - sum(weights), *weights])
            )
        if self.estimates.has_floor:
            # The floor holds until a negative value has been seen.
            y = np.concatenate([np.zeros(horizon), series.past_y, series.y])
            is_broken = np.logical_or.accumulate(y < 0)[len(series.past_y) : -horizon]
            mean = np.where(is_broken, mean, np.maximum(mean, 0))
        return Prediction(mean, variance)

    def _starts(self, series: Aligned) -> Starts:
        seasons, effect = self.estimates.seasons, self.estimates.effect
        periods = [season.period for season in seasons]
        if effect is not None and len(effect.usual) > 1:
            periods.append(len(effect.usual))
        if not periods:
            return {}
        start, past = self.past_starts_at, series.past_y
        if self.rows_start_at is not None:
            start = self.rows_start_at - len(past)
        if start is not None:
            return dict.fromkeys(periods, start)
        known = self.known.series()[0]
        if (start := start_by_values(known, past, series.y)) is not None:
            return dict.fromkeys(periods, start)
        found = starts_by_shape(seasons, box_cox(past, self.estimates.box_cox), len(known))
        return dict.fromkeys(periods, len(known) - len(past)) | found
