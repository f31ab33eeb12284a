"""A forecast without tuning: the average of a few small models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skar.arguments import flag
from skar.arima.fitted import FittedARIMA
from skar.arima.holders import linear_estimator
from skar.arrays import Array
from skar.automatic.cleaning import rough_outliers
from skar.automatic.fit import EnsembleTask, fit_ensembles
from skar.automatic.fitted import FittedEnsemble
from skar.automatic.local_clock import LocalClock, at_local_rows
from skar.automatic.member_forecasts import member_series
from skar.automatic.members import Member
from skar.automatic.phase import clock_of_seasons, warn_if_holidays_hide_a_season
from skar.automatic.summary import summarise_ensemble
from skar.base.estimator import SeriesRegressor
from skar.base.parameters import checked_box_cox, checked_period
from skar.base.summary import Summary
from skar.estimation.pool import LONGEST_COUNTED, Pool, fit_pooled
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.season_search import shortest_period
from skar.exceptions import collected_warnings
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.time.clock import Clock
from skar.inputs.training import read_training


class _Settings(NamedTuple):
    period: int | str  # or "auto"
    box_cox: float | str | None  # a power, "auto" or None
    robust: bool  # whether outliers are set aside


class AutoForecaster(SeriesRegressor[FittedEnsemble]):
    """A forecast without tuning, which tests for a season and averages a few small ARIMA models.

    X and y mean the same as in `ARRegressor`. It takes dates, missing values, regressors and any
    series of at least three values. Where simple baselines have lately done better than the models,
    as after a jump, they take over. The series' past errors also set the width of the intervals.

    Parameters
    ----------
    period : int or "auto", default="auto"
        The number of rows in a seasonal cycle, which is used if the data show one. 1 means no
        season. "auto" takes it from the dates, and then also tests days for a yearly season and
        hours for a weekly one. Without dates it looks for a period in the data.
    box_cox : "auto", float or None, default="auto"
        How swings that grow with the level are treated. With "auto", a series without negative
        values stays so, its zeros may be closures, and its trend, season and noise may be
        proportional to its level. A number is the power of a Box-Cox transform for every model,
        where 0 is the logarithm. None keeps everything additive and has no floor at zero.
        Predictions are always in y's units.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.
    robust : bool, default=True
        Whether an outlier is set aside, in `fit` and after `update`. The models are then also
        fitted between the far jumps, if there is room. False takes every value as it is.

    Attributes
    ----------
    estimators_ : list of length n_members
        The averaged models, as fitted `ARRegressor` and `ARMARegressor` objects. Each describes the
        series as it saw it: cleaned, less the regressors' effect, and seasonally adjusted unless it
        has a seasonal difference. They are copies to inspect.
    weights_ : ndarray of shape (n_members,)
        The weight of each model in their average. The weights sum to 1. `summary` shows what share
        the baselines have beside that average.
    period_ : int
        The number of rows in the season, or in the shorter of two. It is 1 if none was found.
    outliers_ : ndarray of shape (n_outliers,)
        The positions of the values that are set aside, among the rows of `fit` and `update`.
    observed_ : dict
        The columns of X that were read as the series, as ``{position: lag}``.
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

    Examples
    --------
    >>> from skar import AutoForecaster, datasets
    >>> model = AutoForecaster().fit(datasets.load_airline().data)
    >>> model.period_, model.forecast(3).mean.round(-1)
    (12, array([450., 430., 480.]))
    """

    _keeps_own_models = True

    def __init__(
        self,
        period: int | str = "auto",
        *,
        box_cox: float | str | None = "auto",
        observed: str | Mapping[Any, int] = "auto",
        robust: bool = True,
    ) -> None:
        self.period = period
        self.box_cox = box_cox
        self.observed = observed
        self.robust = robust

    def summary(self) -> Summary:
        """Report what was found in the series, and each averaged forecast of the next step.

        Returns
        -------
        Summary
            A table with notes, which prints as text and shows as HTML in a notebook.
        """
        return summarise_ensemble(self._require_fit())

    @property
    def estimators_(self) -> list[Any]:
        """The averaged models. They are built on request, which spares a large panel the cost."""
        fitted = self._require_fit()
        ensemble = fitted.estimates
        shared = fitted.known_past().shared
        own = [
            _member_record(member, member_series(member, shared, 0), fitted)
            for member in ensemble.members
        ]
        added = [each.fitted for each in fitted.added]
        return [linear_estimator(each) for each in own + added]

    @property
    def outliers_(self) -> Array:
        """The positions of the outliers that are set aside. They follow each `update`."""
        return self._require_fit().outliers

    def _settings(self) -> _Settings:
        return _Settings(
            period=checked_period(self.period),
            box_cox=checked_box_cox(self.box_cox),
            robust=flag("robust", self.robust),
        )

    def _fit_rows(
        self, settings: _Settings, roles: ColumnRoles, known: KnownRows
    ) -> FittedEnsemble:
        (fitted,) = self._fit_each(settings, [(roles, known)])
        if isinstance(fitted, ValueError):
            raise fitted
        return fitted

    def _fit_each(
        self, settings: _Settings, problems: Sequence[tuple[ColumnRoles, KnownRows]]
    ) -> list[FittedEnsemble | ValueError]:
        tasks = [_task(settings, known) for _, known in problems]
        ensembles = fit_ensembles([task for task, _ in tasks])
        results: list[FittedEnsemble | ValueError] = []
        for ensemble, (_, clock), (roles, known) in zip(ensembles, tasks, problems, strict=True):
            if isinstance(ensemble, ValueError):
                results.append(ensemble)
                continue
            known.warn_of_lost_season(shortest_period(ensemble.seasons, ensemble.closures))
            results.append(
                FittedEnsemble(
                    ensemble,
                    roles,
                    known,
                    local_clock=clock,
                    recalls_known=True,
                    uses_past_errors=True,
                )
            )
        return results

    def _fit_pooled(
        self, settings: _Settings, pool: Pool, roles: ColumnRoles, known: KnownRows
    ) -> FittedARIMA:
        ar_settings = ARSettings(_pooled_order(pool), "ols", fit_intercept=False)
        return FittedARIMA(fit_pooled(ar_settings, pool), roles, known)

    def _outliers_for_pool(
        self, settings: _Settings, y: Array, regressors: Array, period: int
    ) -> Array:
        if not settings.robust:
            return np.empty(0, np.int64)
        return rough_outliers(y, regressors, period, may_be_positive=settings.box_cox is not None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        old = vars(self).get("_fitted")
        if old is not None and old.is_outdated:
            self._adopt(self._refitted(old))

    def _refitted(self, old: FittedEnsemble) -> FittedEnsemble:
        """An outdated model, fitted again to the same rows. Later rows stay updates."""
        known = old.known
        rows = slice(known.n_fitted)
        clock = known.clock
        if clock is not None and known.n_fitted < known.n_rows:
            labels = clock.labels_before(known.n_rows)
            clock = Clock.of(labels[rows], warn=False) if labels else clock
        training = replace(known, y=known.y[rows], regressors=known.regressors[rows], clock=clock)
        with collected_warnings():
            new = self._fit_rows(self._settings(), old.roles, training)
        return replace(new, known=known, added=old.added)

    def _attributes(self, fitted: FittedEnsemble) -> dict[str, Any]:
        period = shortest_period(fitted.estimates.seasons, fitted.estimates.closures)
        return {"weights_": fitted.weights, "period_": period}


def _task(settings: _Settings, known: KnownRows) -> tuple[EnsembleTask, LocalClock | None]:
    """The series to fit, and the local clock if the series has been moved onto its steps."""
    y, regressors = known.series()
    if isinstance(settings.period, str):
        period = None if known.clock is None else known.clock.seasonal_period
    else:
        period = settings.period
    warn_if_holidays_hide_a_season(known, period or 1)
    clock = clock_of_seasons(known, period or 1)
    if clock is not None:
        steps = clock.steps(0, len(y))
        y = at_local_rows(y, steps, steps.max() + 1)
        regressors = at_local_rows(regressors, steps, steps.max() + 1)
    task = EnsembleTask(
        y=y,
        regressors=regressors,
        period=period,
        box_cox=settings.box_cox,
        may_have_longer_season=settings.period == "auto" and period is not None,
        robust=settings.robust,
    )
    return task, clock


def _member_record(member: Member, y: Array, whole: FittedEnsemble) -> FittedARIMA:
    """A member as a `FittedARIMA` of ``y``, the series that the member describes."""
    roles, known = read_training(y, None, "auto")
    if len(y) == len(whole.known.y):
        own = whole.known
        known = replace(known, clock=own.clock, library=own.library, n_fitted=own.n_fitted)
    estimates = Estimates(
        model=member.model,
        exog_coef=np.empty(0),
        method="mle" if member.model.exact else "burg",
        fit_intercept=member.has_constant,
        box_cox=member.box_cox,
    )
    return FittedARIMA(estimates, roles, known)


def _pooled_order(pool: Pool) -> int:
    """As many lags as 95% of the series allow, with ten rows for each coefficient."""
    counts = pool.counts
    shares = np.cumsum(counts.lengths) / counts.lengths.sum()
    order = min(int(np.searchsorted(shares, 0.05)) - 1, max(4 * pool.period, 50), LONGEST_COUNTED)
    while order > 1 and counts.depths[order + 1 :].sum() < 10 * order:
        order -= 1
    return max(order, 1) if counts.depths[2:].sum() >= 2 else 0
