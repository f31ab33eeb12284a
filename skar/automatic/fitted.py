"""A fitted average of models and baselines, and its forecasts.

The models' mean is the weighted mean of the members. Their variance is the weighted mean of the
members' variances, each with the error of its estimates, plus their disagreement. The series' past
errors then say how much the baselines add to that mean, and how much to widen that variance.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Self

import numpy as np

from skar.arima.distributions import BoxCox
from skar.arrays import Array
from skar.automatic.fit import MIN_WEIGHT, TEMPERATURE, Ensemble
from skar.automatic.local_clock import LocalClock, at_local_rows
from skar.automatic.member_forecasts import (
    Average,
    LocalOrigins,
    Past,
    forecast_members,
    member_weights,
    residual_rows,
)
from skar.automatic.phase import start_by_shape, start_by_values, with_known_past
from skar.automatic.replay import Verdict, replay
from skar.automatic.student import SkewedStudent, Student, ZeroInflated
from skar.base.fitted import FittedModel
from skar.estimation.box_cox import box_cox, inverse_box_cox
from skar.exceptions import warn_of_input
from skar.filtering.combined import Joined
from skar.filtering.counts import Counts
from skar.filtering.distributions import Distribution, Normal
from skar.filtering.origins import Origins, Series
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import start_by_labels
from skar.inputs.roles.columns import Predictors
from skar.storage.state import NOT_STORED, stored_as

# Under weights that grow as t**2, n values are worth this share of n.
_EFFECTIVE_SHARE = 5 / 9
# The weight of the pooled model in a series' average, before that series' errors are looked at.
_PRIOR_WEIGHT = 1 / 3
_ERRORS_FOR_WEIGHT = 200
# Origins are answered in spans of so many rows, which bounds the memory of their past errors.
_ROWS_AT_ONCE = 8192


@stored_as("added_member")
@dataclass(frozen=True)
class AddedMember:
    """A model that was fitted elsewhere, and predicts y in its own units."""

    name: str  # as the summary shows it
    fitted: FittedModel
    weight: float  # its share of the average


@stored_as("fitted_ensemble")
@dataclass(frozen=True)
class FittedEnsemble(FittedModel):
    """The state of an `AutoForecaster`."""

    estimates: Ensemble
    added: tuple[AddedMember, ...] = ()
    local_clock: LocalClock | None = None  # if the seasons follow one
    # Whether a history that overlaps the known rows gets the earlier ones too.
    recalls_known: bool = False
    # Whether past errors weigh the baselines and set the width. Older models do so once updated.
    uses_past_errors: bool = False
    # Whether an older release fitted the members to the series less its level shifts.
    had_shifts: bool = field(default=False, metadata=NOT_STORED)

    @property
    def names(self) -> list[str]:
        """The names of all members, the added ones last."""
        return [each.name for each in self.estimates.members] + [each.name for each in self.added]

    @property
    def weights(self) -> Array:
        """The weights of all members, the added ones last. They sum to 1."""
        added = [each.weight for each in self.added]
        return np.concatenate([self.estimates.weights * (1 - sum(added)), added])

    @property
    def needs_regressors(self) -> bool:
        effect = self.estimates.effect
        is_used = effect is not None and bool(effect.coef.any())
        closures = self.estimates.closures
        is_used |= closures is not None and bool(closures.flags)
        return is_used or any(each.fitted.needs_regressors for each in self.added)

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.estimates.effect is None else self.estimates.effect.notes

    @property
    def is_outdated(self) -> bool:
        return self.had_shifts

    def with_member(self, name: str, fitted: FittedModel, weight: float) -> Self:
        """The average with one more member at ``weight``. The others shrink in proportion."""
        if not 0 < weight < 1:
            raise ValueError(f"A member's weight must lie between 0 and 1; got {weight}.")
        others = [replace(each, weight=each.weight * (1 - weight)) for each in self.added]
        return replace(self, added=(*others, AddedMember(name=name, fitted=fitted, weight=weight)))

    def with_known_rows(self, known: KnownRows, n_same: int) -> Self:
        # A new value that the transform cannot take is refused before it is stored.
        box_cox(known.y[n_same:], self.estimates.box_cox)
        return super().with_known_rows(known, n_same)

    def updated(self) -> Self:
        return self if self.uses_past_errors else replace(self, uses_past_errors=True)

    def weight_of_pooled(self, pooled: FittedModel) -> float:
        """The pooled model loses weight if it predicts the last rows worse than this one does.

        It gains none if it does better, as one step ahead says too little of the later ones.
        """
        loss = _loss_in_fit(pooled, replace(self, uses_past_errors=False))
        odds = _PRIOR_WEIGHT / (1 - _PRIOR_WEIGHT) * np.exp(-max(loss, 0) / TEMPERATURE)
        return float(odds / (1 + odds))

    def with_pooled(self, pooled: FittedModel, weight: float | None) -> Self:
        if weight is None:
            weight = _PRIOR_WEIGHT
        return self if weight < MIN_WEIGHT else self.with_member("pooled AR", pooled, weight)

    def start_of(self, history: KnownRows, X: Predictors | None = None) -> int:
        ensemble = self.estimates
        cycles = [season.period for season in ensemble.seasons]
        if ensemble.effect is not None:
            cycles += [len(ensemble.effect.usual), ensemble.effect.cycle]
        if math.lcm(*cycles) == 1 and not self.recalls_known:
            return 0
        start = start_by_labels(self.known, history, X)
        known = self.known.series()[0]
        if start is None:
            start = start_by_values(known, history.y)
        if start is not None:
            return start
        values = box_cox(history.y, ensemble.box_cox)
        closed = () if ensemble.closures is None else ensemble.closures.phases
        start = start_by_shape(ensemble.seasons, closed, values, len(known))
        if self.local_clock is not None:  # the shape gives a local step
            start -= int(self.local_clock.steps(start, 1)[0]) - start
        return start

    def forecast(self, origins: Origins) -> Distribution:
        if self.recalls_known:
            origins = with_known_past(self.known, origins)
        return self._forecast(origins)

    def _forecast(self, origins: Origins) -> Distribution:
        ensemble = self.estimates
        local = LocalOrigins.of(origins, self.local_clock)
        past = Past.of(ensemble, local.y, local.regressors, local.start)
        # Later values may show that earlier ones began a closure or were no outliers. The origins
        # between them must not know that, so they are answered apart.
        revised = np.searchsorted(local.rows, past.revisions)
        # The past errors also start afresh at a new level, and are kept for a span at a time.
        since_jump = local.start + local.after_last_observation() - ensemble.first_step
        spans = (since_jump - 1) // _ROWS_AT_ONCE
        cuts = np.unique([0, *revised, *(np.flatnonzero(np.diff(spans)) + 1), len(local.rows)])
        if len(cuts) > 2:
            parts = [slice(first, stop) for first, stop in pairwise(cuts.tolist())]
            answers = [(part, self._forecast(origins.part(part))) for part in parts]
            return Joined(local.steps.shape, answers)

        _warn_if_no_longer_constant(ensemble, past.shared)
        models = self._average_of_models(origins, local, past)
        average = models.forecast
        n_closed = np.broadcast_to(past.n_closed[local.rows], local.steps.shape)
        verdict = self._verdict(past, local)
        if verdict is not None:
            average = verdict.applied(models, n_closed > 0)
            average = _within_reach(average, ensemble, box_cox(local.y, self._power), local)
            n_closed = np.where(verdict.ends_closure, 0, n_closed)
        while_open = _distribution(ensemble, average, local.rows <= past.n_positive, verdict)
        if self._power is not None:
            return BoxCox(while_open, self._power)
        if ensemble.closures is None:
            return while_open
        chance = _chance_of_reopening(n_closed, local.leads)
        is_scheduled = ensemble.closures.are_scheduled(
            local.y, local.start, local.rows, local.steps, local.future
        )
        chance[is_scheduled] = 0.0
        return while_open if (chance == 1).all() else ZeroInflated(while_open, chance)

    @property
    def _power(self) -> float | None:
        """The Box-Cox power under which all is averaged. An added member knows only y's units."""
        return None if self.added else self.estimates.box_cox

    def _average_of_models(self, origins: Origins, local: LocalOrigins, past: Past) -> Average:
        ensemble = self.estimates
        members = forecast_members(ensemble, past, local)
        average = Average.of(members, member_weights(ensemble, local.rows <= past.n_positive))
        if not self.added:
            return average
        own: Distribution = average.forecast
        if ensemble.box_cox is not None:
            own = BoxCox(Student(own, degrees_of_freedom(ensemble)), ensemble.box_cox)
        weights = [each.weight for each in self.added]
        others = self._forecast_added(origins, local, past)
        whole = Average.of([own, *others], np.array([1 - sum(weights), *weights]))
        if ensemble.box_cox is not None:
            return whole
        among_own = (1 - sum(weights)) * average.disagreement
        return whole._replace(disagreement=whole.disagreement + among_own)

    def _verdict(self, past: Past, local: LocalOrigins) -> Verdict | None:
        """What the past errors say at these origins, or None for an older model."""
        n_fitted = self.known.n_fitted
        # An older model followed a jump after its fit by a rule, whose work the baselines now do.
        if not (self.uses_past_errors or past.has_lasting_jump(n_fitted - local.start)):
            return None
        verdict = replay(self.estimates, past, local, n_fitted)
        if self.added:
            in_units = inverse_box_cox(verdict.forecasts, self.estimates.box_cox)
            return verdict._replace(forecasts=in_units)
        return verdict

    def _forecast_added(
        self, origins: Origins, local: LocalOrigins, past: Past
    ) -> list[Distribution]:
        """The forecasts of the added members, from the series without its outliers."""
        if past.screened is not None and len(past.screened.outliers):
            series = origins.series
            rows = np.arange(len(series.y))
            if self.local_clock is not None:
                rows = self.local_clock.steps(int(series.first_steps[0]), len(rows)) - local.start
            y = np.where(np.isin(rows, past.screened.outliers), np.nan, series.y)
            origins = origins._replace(series=series._replace(y=y))
        return [each.fitted.forecast(origins) for each in self.added]

    def forecast_each_member(self, origins: Origins) -> tuple[list[Distribution], Verdict | None]:
        """What each member and each baseline forecasts from one origin, in y's units."""
        ensemble = self.estimates
        local = LocalOrigins.of(origins, self.local_clock)
        past = Past.of(ensemble, local.y, local.regressors, local.start)
        own = [BoxCox(each, ensemble.box_cox) for each in forecast_members(ensemble, past, local)]
        verdict = self._verdict(past, local)
        if verdict is not None:
            verdict = verdict._replace(forecasts=inverse_box_cox(verdict.forecasts, self._power))
        return [*own, *self._forecast_added(origins, local, past)], verdict

    def known_past(self) -> Past:
        """The known rows as the members see them. Its rows are steps of any local clock."""
        y, regressors = self.known.series()
        if self.local_clock is not None:
            steps = self.local_clock.steps(0, len(y))
            y = at_local_rows(y, steps, steps.max() + 1)
            regressors = at_local_rows(regressors, steps, steps.max() + 1)
        return Past.of(self.estimates, y, regressors, 0)

    def known_rows_of(self, rows: Array) -> Array:
        """The positions among the known rows of these rows of `known_past`."""
        known = self.known
        if self.local_clock is not None:
            steps = self.local_clock.steps(0, len(known.y))
            return np.searchsorted(np.maximum.accumulate(steps), rows)
        if known.breaks is not None:
            return np.flatnonzero(np.isin(known.breaks.positions(len(known.y)), rows))
        return rows

    @property
    def outliers(self) -> Array:
        """The positions of the outliers among the known rows."""
        screened = self.known_past().screened
        return np.empty(0, np.int64) if screened is None else self.known_rows_of(screened.outliers)


def _warn_if_no_longer_constant(ensemble: Ensemble, y: Array) -> None:
    if ensemble.extent is None or ensemble.extent.width > 0:
        return
    observed = y[~np.isnan(y)]
    if not np.allclose(observed, observed[:1], atol=0):
        warn_of_input(
            "The series was constant in fit, and has moved since. The model knows of no noise or "
            "season, so it repeats the last value, with intervals of no width. Call fit again.",
        )


def _chance_of_reopening(n_closed: Array, leads: Array) -> Array:
    """The (leads, origins) chance of being open, after so many closed rows.

    A closure is as likely as not to be for good. If it is not, it is as likely as not to last as
    long again.
    """
    ahead = leads[:, None] + 1
    return np.where(n_closed > 0, 0.5 * ahead / (ahead + n_closed), 1.0)


def _within_reach(average: Normal, ensemble: Ensemble, y: Array, local: LocalOrigins) -> Normal:
    """The forecast, with no standard error far beyond the range of the series and the forecast.

    The limit is that range, and twice as much again for each span of the series that lies ahead.
    """
    before = np.append(np.nan, y)
    low = np.fmin(np.fmin.accumulate(before)[local.rows], average.mean)
    high = np.fmax(np.fmax.accumulate(before)[local.rows], average.mean)
    width = np.maximum(high - low, ensemble.width)
    n_observed = np.maximum(np.cumsum(~np.isnan(before))[local.rows], 1)
    ahead = local.leads[:, None] + 1 + local.rows - local.after_last_observation()
    limit = width * (1 + 2 * ahead / n_observed)
    return Normal(average.mean, lambda: np.minimum(average.variance(), limit**2), average.terms)


def _distribution(
    ensemble: Ensemble, average: Normal, is_positive: Array, verdict: Verdict | None
) -> Student | Counts:
    df = degrees_of_freedom(ensemble)
    shape = None if verdict is None else verdict.shape
    if ensemble.dispersion is not None and is_positive.all():
        above_zero = Normal(np.maximum(average.mean, 0), average.variance, average.terms)
        return Counts(above_zero, ensemble.dispersion)
    if not ensemble.is_skewed:
        return Student(average, df, shape)
    return SkewedStudent(
        average,
        df,
        is_positive,
        has_floor=ensemble.has_floor,
        keeps_mean=ensemble.keeps_mean,
        shape=shape,
    )


def degrees_of_freedom(ensemble: Ensemble) -> float:
    """The degrees of freedom of the ensemble's estimated noise variance."""
    each = [_EFFECTIVE_SHARE * residual_rows(member) for member in ensemble.members]
    return max(float(ensemble.weights @ each), 2.0)


def _loss_in_fit(pooled: FittedModel, own: FittedEnsemble) -> float:
    """How much higher -2 log L of a series' last one-step errors is under the pooled model."""
    y = own.known.y.copy()
    y[own.outliers] = np.nan
    rows = np.arange(max(len(y) - _ERRORS_FOR_WEIGHT, 1), len(y))
    rows = rows[rows >= min(pooled.n_lags, len(y) // 2)]
    origins = Origins.within(Series.single(y, own.known.regressors), rows, np.arange(1))
    errors = np.array([each.forecast(origins).mean[0] for each in (pooled, own)]) - y[rows]
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    # Absolute errors, so that one jump does not make the two look alike.
    of_pooled, of_own = np.abs(errors).sum(axis=1) + 1e-300
    return float(2 * errors.shape[1] * (np.log(of_pooled) - np.log(of_own)))
