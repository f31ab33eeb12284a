"""A forecast without tuning: the average of a few small models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from skar.arguments import MAX_STEPS, confidence_level, flag, whole_number
from skar.arrays import Array
from skar.estimation.ensemble.fit import EnsembleTask, fit_ensembles
from skar.estimation.ensemble.members import Member
from skar.estimation.ensemble.predict import on_own_scale, without_effect
from skar.estimation.records import Estimates
from skar.estimation.seasons import positive_part
from skar.estimators.ar import ARRegressor
from skar.estimators.arma import ARMARegressor
from skar.estimators.base import SeriesRegressor
from skar.estimators.lag_regressor import LagRegressor
from skar.estimators.parameters import checked_box_cox, checked_period
from skar.exceptions import warns_once
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import place
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.training import read_training
from skar.results.ensemble_summary import summarise_ensemble
from skar.results.fitted_arima import FittedARIMA
from skar.results.fitted_ensemble import FittedEnsemble
from skar.results.fitted_lags import FittedLags
from skar.results.fitted_regressor import FittedRegressor
from skar.results.forecast import Forecast
from skar.results.predictions import predict
from skar.results.seasonal_phase import time_step_of, warn_if_holidays_hide_a_season
from skar.results.summary import Summary


class _Settings(NamedTuple):
    period: int | str
    box_cox: float | str | None


class AutoForecaster(SeriesRegressor[FittedEnsemble]):
    """A forecast without tuning, which tests for a season and averages a few small ARIMA models.

    X and y mean the same as in `ARRegressor`. It takes dates, missing values, regressors and any
    series of at least three values. Its intervals allow for the error of the estimates, and for the
    disagreement among the models.

    Parameters
    ----------
    period : int or "auto", default="auto"
        The number of rows in a seasonal cycle, which is used if the data show one. 1 means no
        season. "auto" takes it from the dates, and then also tests days for a yearly season and
        hours for a weekly one. Without dates it looks for a period in the data.
    box_cox : "auto", float or None, default="auto"
        How swings that grow with the level are treated. "auto" lets the season and the spread grow
        if the series has no negative values. A number is the power of a Box-Cox transform for every
        model, where 0 is the logarithm. None keeps everything additive and the intervals symmetric.
        Predictions are always in y's units.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.

    Attributes
    ----------
    estimators_ : list of length n_members
        The averaged models, as fitted `ARRegressor` and `ARMARegressor` objects. Each describes the
        series as it saw it: less the regressors' effect, and seasonally adjusted unless it has a
        seasonal difference. They are copies to inspect.
    weights_ : ndarray of shape (n_members,)
        The weight of each model in the average. The weights sum to 1.
    period_ : int
        The number of rows in the season, or in the shorter of two. It is 1 if none was found.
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

    def __init__(
        self,
        period: int | str = "auto",
        *,
        box_cox: float | str | None = "auto",
        observed: str | Mapping[Any, int] = "auto",
    ) -> None:
        self.period = period
        self.box_cox = box_cox
        self.observed = observed

    @warns_once
    def predict(
        self, X: ArrayLike, *, history: Any = None, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        # Seasonal indices must know where the rows lie, which their values alone may not show.
        fitted = self._require_fit()
        rows, past = fitted.roles.read(X, type(self).__name__), self._history(history)
        if past is None:
            offset = int(place(fitted.known, rows).offsets[0])
            fitted = replace(fitted, rows_start_at=time_step_of(fitted.known, offset))
        else:
            fitted = fitted.after(past)
        mean, variance = predict(fitted, rows, past, flag("return_std", return_std))
        return (mean, np.sqrt(variance)) if return_std else mean

    @warns_once
    def forecast(
        self, steps: int, *, X: ArrayLike | None = None, history: Any = None, level: float = 0.95
    ) -> Forecast:
        """Forecast the steps after the last known row.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.
        X : array-like of shape (steps, n_regressors) or (steps, n_features), optional
            The values of the regressors at those steps. Only a model with regressors needs them.
        history : array-like of shape (k,) or (k, n_features), or a pair (X, y), optional
            Earlier values to forecast from, in place of the training data, given as for `predict`.
            Their dates say where in the season they lie, and failing those the values do.
        level : float, default=0.95
            The probability with which each prediction interval should hold the true value.

        Returns
        -------
        Forecast
            The forecasts in ``mean``, their standard errors in ``se``, and the intervals in
            ``lower`` and ``upper``. Each has the shape (steps,).
        """
        fitted = self._require_fit()
        steps, level = whole_number("steps", steps, low=1, high=MAX_STEPS), confidence_level(level)
        return fitted.forecast(steps, X, self._history(history), level, type(self).__name__)

    def summary(self) -> Summary:
        """Report what was found in the series, and each model's weight and next forecast.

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
        ensemble, (y, regressors) = fitted.estimates, fitted.known.series()
        starts = {season.period: 0 for season in ensemble.seasons}
        shared = without_effect(ensemble, y, regressors, starts)
        own = [
            _member_record(
                member, on_own_scale(replace(member, box_cox=None), shared, starts), fitted
            )
            for member in ensemble.members
        ]
        return [_as_estimator(each) for each in (*own, *(each.fitted for each in fitted.added))]

    def _settings(self) -> _Settings:
        return _Settings(period=checked_period(self.period), box_cox=checked_box_cox(self.box_cox))

    def _fit_rows(self, roles: ColumnRoles, known: KnownRows) -> FittedEnsemble:
        (fitted,) = self._fit_each([(roles, known)])
        if isinstance(fitted, ValueError):
            raise fitted
        return fitted

    def _fit_each(
        self, problems: Sequence[tuple[ColumnRoles, KnownRows]]
    ) -> list[FittedEnsemble | ValueError]:
        settings = self._settings()
        ensembles = fit_ensembles([_task(settings, known) for _, known in problems])
        for each, (_, known) in zip(ensembles, problems, strict=True):
            if not isinstance(each, ValueError) and each.seasons:
                known.warn_of_lost_season(each.seasons[0].period)
        return [
            each if isinstance(each, ValueError) else FittedEnsemble(each, roles, known)
            for each, (roles, known) in zip(ensembles, problems, strict=True)
        ]

    def _adopt(self, fitted: FittedEnsemble) -> Self:
        roles, seasons = fitted.roles, fitted.estimates.seasons
        self._store(
            roles.n_features,
            roles.names,
            _fitted=fitted,
            weights_=fitted.weights,
            period_=seasons[0].period if seasons else 1,
            observed_=roles.lags,
        )
        return self


def _task(settings: _Settings, known: KnownRows) -> EnsembleTask:
    y, regressors = known.series()
    if isinstance(settings.period, str):
        period = None if known.clock is None else known.clock.seasonal_period
    else:
        period = settings.period
    warn_if_holidays_hide_a_season(known, period or 1)
    return EnsembleTask(
        y=y,
        regressors=regressors,
        period=period,
        box_cox=settings.box_cox,
        may_have_longer_season=settings.period == "auto" and period is not None,
    )


def _member_record(member: Member, y: Array, whole: FittedEnsemble) -> FittedARIMA:
    """A member as a model of ``y`` alone."""
    if member.box_cox is not None:
        y = positive_part(y)
    roles, known = read_training(y, None, "auto")
    if whole.known.breaks is None:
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


def _as_estimator(fitted: FittedRegressor) -> Any:
    """The public estimator that holds ``fitted``, with the parameters that describe it."""
    if isinstance(fitted, FittedLags):
        estimator, terms = fitted.estimates.estimator, fitted.estimates.terms
        lagged = LagRegressor(estimator, lags=terms.lags, windows=terms.windows, diff=terms.diff)
        return lagged._adopt(fitted)
    if not isinstance(fitted, FittedARIMA):
        return fitted
    estimates, model = fitted.estimates, fitted.estimates.model
    shared: dict[str, Any] = {
        "order": len(model.coef),
        "fit_intercept": estimates.fit_intercept,
        "diff": model.diff,
        "period": model.period if model.period > 1 else "auto",
        "seasonal_diff": model.seasonal_diff,
        "box_cox": estimates.box_cox,
    }
    if model.is_autoregression:
        method = "auto" if estimates.method == "burg" else estimates.method
        return ARRegressor(method=method, **shared)._adopt(fitted)
    return ARMARegressor(
        ma_order=len(model.ma_coef), seasonal_ma_order=len(model.seasonal_ma_coef), **shared
    )._adopt(fitted)
