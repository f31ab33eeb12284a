"""The baseline that every model has to beat."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skar.arrays import Array, observed_span
from skar.base.estimator import SeriesRegressor
from skar.base.fitted import FittedModel
from skar.base.parameters import checked_period
from skar.filtering.distributions import Distribution
from skar.filtering.model import ARIMAModel
from skar.filtering.origins import Origins
from skar.filtering.predict import forecast_series
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.time.clock import Clock
from skar.inputs.time.grids import infer_grid
from skar.storage.state import stored_as


@stored_as("fitted_naive")
@dataclass(frozen=True)
class FittedNaive(FittedModel):
    """A random walk, from one row to the next or from one cycle to the next."""

    estimates: ARIMAModel  # one plain or seasonal difference, and no coefficients

    @property
    def needs_regressors(self) -> bool:
        return False

    @property
    def n_lags(self) -> int:
        return self.estimates.n_lags

    @property
    def sigma2(self) -> float:
        return self.estimates.sigma2

    def forecast(self, origins: Origins) -> Distribution:
        return forecast_series(self.estimates, origins.series.y, origins.rows, origins.leads)


class NaiveForecaster(SeriesRegressor[FittedNaive]):
    """A baseline that repeats the last cycle of the series, or its last value if there is none.

    X and y mean the same as in `ARRegressor`, and any regressors are ignored. Where a value is
    missing, the one from the cycle before it is repeated. The intervals are those of a random walk.

    Parameters
    ----------
    period : int or "auto", default="auto"
        The number of rows in a cycle, where 1 means the last value. "auto" takes it from the dates,
        such as 12 for months or 24 for hours. It is then 1 without dates, if over a tenth of
        them are absent, and for a series that is no longer than a cycle.

    Attributes
    ----------
    period_ : int
        The number of rows in the cycle that is repeated.
    observed : str
        It is always "auto", so the columns that hold the series are found from their values.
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
    >>> from skar import NaiveForecaster
    >>> NaiveForecaster(3).fit([1, 5, 9, 2, 6, 8]).forecast(4).mean
    array([2., 6., 8., 2.])
    """

    observed = "auto"

    def __init__(self, period: int | str = "auto") -> None:
        self.period = period

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on regressors alone, which it ignores
        return tags

    def _settings(self) -> int | str:
        return checked_period(self.period)

    def _fit_rows(self, settings: int | str, roles: ColumnRoles, known: KnownRows) -> FittedNaive:
        y, _ = known.series()
        wanted = settings
        period = _period_of_dates(known.clock) if isinstance(wanted, str) else wanted
        n_rows = len(y[observed_span(y)])
        if n_rows < period and wanted != "auto":
            raise ValueError(
                f"The series is too short: it has n_samples={n_rows} rows, and period={period} "
                "needs a whole cycle. Supply more data, or use period=1."
            )
        if n_rows <= period and wanted == "auto":
            period = 1
        known.warn_of_lost_season(period)
        changes = seasonal_changes(y, period)
        variance = float(np.nanvar(y))
        model = ARIMAModel(
            coef=np.empty(0),
            sigma2=float(np.mean(changes**2)) if len(changes) else variance,
            centre=0.0,
            marginal_mean=float(np.nanmean(y)),
            marginal_variance=variance,
            diff=int(period == 1),
            period=period,
            seasonal_diff=int(period > 1),
        )
        return FittedNaive(model, roles, known)

    def _attributes(self, fitted: FittedNaive) -> dict[str, Any]:
        return {"period_": fitted.estimates.period}


def _period_of_dates(clock: Clock | None) -> int:
    """The period that the dates suggest.

    It is 1 if over a tenth of the rows are absent, since each absent row shifts the season.
    """
    if clock is None or not (clock.is_even or infer_grid(clock.labels).share_absent <= 0.1):
        return 1
    return clock.seasonal_period or 1


def seasonal_changes(y: Array, period: int) -> Array:
    """The errors of the seasonal naive forecast, without NaN.

    If y has no two values a period apart, they are the changes from row to row.
    """
    for lag in (period, 1):
        changes = y[lag:] - y[:-lag]
        changes = changes[~np.isnan(changes)]
        if len(changes):
            break
    return np.asarray(changes)
