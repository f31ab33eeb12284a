"""A fitted average of models, and its forecasts.

The mean is the weighted mean of the members. The variance is the weighted mean of their variances,
each with the error of its estimates, plus their disagreement. Quantiles are Student's.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from skar.arrays import Array
from skar.estimation.box_cox import box_cox, inverse_box_cox
from skar.estimation.ensemble.fit import Ensemble
from skar.estimation.ensemble.members import Member
from skar.estimation.seasons import positive_part
from skar.filtering.distributions import Distribution, Normal, SkewedStudent, Student, mixture
from skar.filtering.errors import EVERY_ORIGIN, Innovations, Loadings, Term, scaled_terms
from skar.filtering.model import ARIMAModel
from skar.filtering.origins import Origins
from skar.filtering.predict import first_relevant_row, forecast_series
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import Predictors
from skar.models.arima import BoxCox
from skar.models.base import FittedRegressor
from skar.models.phase import start_by_labels, start_by_shape, start_by_values
from skar.process.polynomials import largest_pole
from skar.storage.state import stored_as

# The weight of a pooled model in the average.
POOLED_WEIGHT = 1 / 3
# A history up to this long is never cut short.
_REMEMBERED_ROWS = 1000
_FORGOTTEN = 1e-10
# Under weights that grow as t**2, n values are worth this share of n.
_EFFECTIVE_SHARE = 5 / 9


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

    def with_pooled(self, pooled: FittedRegressor) -> Self:
        return self.with_member("pooled AR", pooled, POOLED_WEIGHT)

    def start_of(self, history: KnownRows, X: Predictors | None = None) -> int:
        ensemble = self.estimates
        if not ensemble.seasons and (ensemble.effect is None or len(ensemble.effect.usual) == 1):
            return 0
        start = start_by_labels(self.known, history, X)
        known = self.known.series()[0]
        if start is None:
            start = start_by_values(known, history.y)
        if start is None:
            values = box_cox(history.y, ensemble.box_cox)
            start = start_by_shape(ensemble.seasons, values, len(known))
        return start

    def forecast(self, origins: Origins) -> Distribution:
        ensemble = self.estimates
        y = origins.series.y
        average: Distribution = mixture(forecast_members(ensemble, origins), ensemble.weights)
        df = degrees_of_freedom(ensemble)
        if ensemble.box_cox is not None:
            average = BoxCox(Student(average, df), ensemble.box_cox)
            if not self.added:
                return average
        if self.added:
            weights = [each.weight for each in self.added]
            others = [each.fitted.forecast(origins) for each in self.added]
            average = mixture([average, *others], np.array([1 - sum(weights), *weights]))
        if not ensemble.is_skewed:
            return Student(average, df)
        # A series is taken never to be negative until a negative value has been seen.
        negative = np.flatnonzero(y[: origins.rows[-1]] < 0)
        is_positive = origins.rows <= (negative[0] if len(negative) else len(y))
        return SkewedStudent(average, df, is_positive, has_floor=ensemble.has_floor)

    def forecast_each_member(self, origins: Origins) -> list[Distribution]:
        """What each member forecasts, in y's units."""
        power = self.estimates.box_cox
        own = [BoxCox(each, power) for each in forecast_members(self.estimates, origins)]
        return [*own, *(each.fitted.forecast(origins) for each in self.added)]


def degrees_of_freedom(ensemble: Ensemble) -> float:
    """Those of the estimated noise variance."""
    each = [_EFFECTIVE_SHARE * _residual_rows(member) for member in ensemble.members]
    return max(float(ensemble.weights @ each), 2.0)


@np.errstate(over="ignore", invalid="ignore")
def forecast_members(ensemble: Ensemble, origins: Origins) -> list[Normal]:
    """Each member's forecasts, on the scale of ``ensemble.box_cox``."""
    y, regressors = origins.series[:2]
    start = int(origins.series.starts[0])
    steps = start + origins.leads[:, None] + origins.rows
    shared = without_effect(ensemble, y, regressors, start)
    members = [_forecast_member(each, shared, start, origins, steps) for each in ensemble.members]
    effect = ensemble.effect
    if effect is None:
        return members
    future = effect.departures(origins.future_regressors(), steps)

    @cache
    def of_effect() -> Loadings:
        past = effect.departures(regressors, np.arange(start, start + len(y)))
        past[np.isnan(shared)] = np.nan
        loadings = effect.loadings(past, future, origins.rows, origins.leads)
        return Loadings(EVERY_ORIGIN, np.nan_to_num(loadings))

    def with_effect(member: Normal) -> Normal:
        return Normal(
            mean=member.mean + future @ effect.coef,
            variance=lambda: member.variance() + of_effect().variance(),
            terms=lambda: [*(member.terms() or ()), of_effect()],
        )

    return [with_effect(member) for member in members]


def without_effect(ensemble: Ensemble, y: Array, regressors: Array, start: int) -> Array:
    """The series that the members share. Its first row has the time step ``start``."""
    y = box_cox(y, ensemble.box_cox)
    return y if ensemble.effect is None else y - ensemble.effect.at(regressors, start)


def seasonally_adjusted(member: Member, values: Array, start: int) -> Array:
    """The shared series without the seasons that the member's model does not follow itself."""
    for season in member.seasons:
        values = season.removed(values, start)
    return values


def _forecast_member(
    member: Member, shared: Array, start: int, origins: Origins, steps: Array
) -> Normal:
    """``steps`` are the time steps that are forecast."""
    values = seasonally_adjusted(member, shared, start)
    if member.box_cox is not None:
        values = box_cox(positive_part(values), member.box_cox)
    first = _first_remembered(member.model, values, int(origins.rows[0]))
    values = values[first:]
    rows = origins.rows - first
    own = forecast_series(member.model, values, rows, origins.leads)

    mean = inverse_box_cox(own.mean, member.box_cox)
    factor: Array | float = 1.0
    for season in reversed(member.seasons):
        indices = season.indices[steps % season.period]
        if season.is_multiplicative:
            mean = mean * indices
            factor = factor * indices
        else:
            mean = mean + indices

    full = _with_estimation_error(member, own, values, rows, origins.leads)

    def variance() -> Array:
        deviation = np.sqrt(full.variance())
        if member.box_cox is not None:
            lower = inverse_box_cox(own.mean - deviation, member.box_cox)
            upper = inverse_box_cox(own.mean + deviation, member.box_cox)
            deviation = (upper - lower) / 2
        return np.asarray((deviation * factor) ** 2)

    def terms() -> list[Term]:
        ratio = variance() / np.maximum(full.variance(), 1e-300)
        return scaled_terms(full.terms() or (), np.sqrt(ratio))

    return Normal(mean, variance, terms)


def _with_estimation_error(
    member: Member, own: Normal, values: Array, rows: Array, leads: Array
) -> Normal:
    """The forecasts with the errors of the coefficients, the indices and the mean or drift."""
    n = member.n_rows
    sigma2 = member.model.sigma2
    # Residuals are smaller than the errors to come, by what was fitted to them.
    scale = member.recency * n / _residual_rows(member)
    widening = scale * (1 + (member.n_params - member.has_constant) / n)
    of_indices = scale * sigma2 * sum(season.n_params for season in member.seasons) / n
    of_constant = scale * sigma2 * member.constant_variance
    # A drift that counts with the share s is off by s (1 - s) drift**2 in mean square.
    of_constant += member.withheld_drift * member.model.centre

    @cache
    def slope() -> Array:
        # Forecasts are linear in the values and the constant together, so those of a series of
        # zeros under a constant of 1 are their slope in the constant.
        if not member.has_constant:
            return np.zeros(own.mean.shape)
        unit = replace(member.model, centre=1.0, marginal_mean=0.0)
        return forecast_series(unit, 0 * values, rows, leads).mean

    def variance() -> Array:
        return np.asarray(widening * own.variance() + of_indices + of_constant * slope() ** 2)

    def terms() -> list[Term]:
        white_noise = np.eye(int(leads[-1]) + 1, 1) * np.full(len(rows), np.sqrt(of_indices))
        return [
            *scaled_terms(own.terms() or (), np.sqrt(widening)),
            Innovations(EVERY_ORIGIN, white_noise, leads),
            Loadings(EVERY_ORIGIN, np.sqrt(of_constant) * slope()[..., None]),
        ]

    return Normal(own.mean, variance, terms)


def _residual_rows(member: Member) -> float:
    n_params = member.n_params + sum(season.n_params for season in member.seasons)
    return max(member.n_rows - n_params, member.n_rows / 4, 1)


def _first_remembered(model: ARIMAModel, values: Array, origin: int) -> int:
    """The earliest row that bears on forecasts from ``origin``, with or without holes."""
    if origin <= _REMEMBERED_ROWS:
        return 0
    if model.is_autoregression:
        return first_relevant_row(model, values, origin)
    seasonal_pole = np.abs(model.seasonal_ma_coef).sum() ** (1 / model.period)
    pole = max(largest_pole(-model.ma_coef), seasonal_pole, 0.5)
    memory = max(int(np.log(_FORGOTTEN) / np.log(pole)) + model.n_lags, _REMEMBERED_ROWS)
    observed = np.flatnonzero(~np.isnan(values[:origin]))
    return int(observed[-memory]) if len(observed) > memory else 0
