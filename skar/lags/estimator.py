"""Any scikit-learn estimator, made autoregressive."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MetaEstimatorMixin
from sklearn.linear_model import LinearRegression

from skar.arguments import Seed
from skar.arrays import Array
from skar.base.estimator import SeriesRegressor
from skar.base.forecast import Forecast
from skar.base.parameters import checked_diff
from skar.base.summary import Summary
from skar.estimation.pool import Pool
from skar.estimation.regression import Regression
from skar.exceptions import warns_once
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles, Encoding
from skar.lags.estimates import LagEstimates
from skar.lags.features import TermUnits, column_names
from skar.lags.fitted import MAX_SIMULATED_STEPS, FittedLags
from skar.lags.recursion import LagTerms
from skar.lags.settings import checked_calendar, lag_terms
from skar.lags.summary import summarise_lags


class _Settings(NamedTuple):
    """The checked parameters of a `LagRegressor`."""

    estimator: Any  # the one to clone and fit to the lags
    terms: LagTerms  # without the differences
    diff: int | str  # or "auto"
    calendar: tuple[str, ...]  # the names of the features to make from the dates


class LagRegressor(MetaEstimatorMixin, SeriesRegressor[FittedLags]):
    """A forecaster made of any scikit-learn regressor, with earlier values as its features.

    X and y mean the same as in `ARRegressor`. An unknown value is imputed by the model's own
    prediction, which is how it forecasts several steps. Rows that lack a lag are left out of
    the fit, and so are those that lack a regressor, unless ``estimator`` takes missing values.

    Parameters
    ----------
    estimator : regressor, optional
        The estimator to clone and fit. Its features are the lags, then the rolling means, then the
        regressors and the calendar. If X is a frame, it gets one too. It gets a category as such if
        it can take one, and else as an indicator for each level but the first. The default is
        ``LinearRegression()``, which with regressors is the ARX model.
    order : int, default=1
        The number of earlier values (lags) to use as features.
    lags : sequence of int, optional
        The particular lags to use, such as ``[1, 2, 12]``. It overrides ``order``.
    windows : sequence of int, optional
        The sizes of rolling means to add as features. A size of 7 adds the mean of the 7 values
        before each row.
    diff : {0, 1, 2, "auto"}, default=0
        How many times the series is first replaced by its changes from row to row. Trees cannot
        follow a trend without that. "auto" lets a test decide. The regressors are not differenced,
        and predictions stay in y's units.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.
    calendar : sequence of str, optional
        Features to make from the dates, in local time: any of "minute", "hour", "dayofweek", "day",
        "dayofyear", "week", "month", "quarter" and "year". A forecast needs no X for them. They are
        integers, as in pandas. scikit-learn's linear models get indicators, except for the year.

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone of ``estimator``.
    resid_ : ndarray of shape (n_rows,)
        The one-step error of each known row. It is NaN at holes, and for the first rows, which
        lack their lags. A flexible estimator errs far less on these rows than on new ones.
    diff_ : int
        The number of differences that were taken.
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
    >>> from sklearn.ensemble import RandomForestRegressor
    >>> from skar import LagRegressor, datasets
    >>> forest = RandomForestRegressor(20, random_state=0)
    >>> model = LagRegressor(forest, 9).fit(datasets.load_sunspots().data)
    >>> model.forecast(11).mean.shape
    (11,)
    """

    _max_steps = MAX_SIMULATED_STEPS

    def __init__(
        self,
        estimator: Any = None,
        order: int = 1,
        *,
        lags: Sequence[int] | None = None,
        windows: Sequence[int] | None = None,
        diff: int | str = 0,
        observed: str | Mapping[Any, int] = "auto",
        calendar: Sequence[str] | None = None,
    ) -> None:
        self.estimator = estimator
        self.order = order
        self.lags = lags
        self.windows = windows
        self.diff = diff
        self.observed = observed
        self.calendar = calendar

    @warns_once
    def forecast(
        self,
        steps: int,
        *,
        X: ArrayLike | None = None,
        history: Any = None,
        level: float | None = 0.95,
        random_state: Seed = None,
    ) -> Forecast:
        """Forecast the steps after the last known row, by feeding each prediction back in.

        The intervals come from 1,000 simulated paths. Their errors are drawn from those on held-out
        rows, for which the estimator is fitted three more times when an interval is first read. The
        errors grow with the prediction, and differ by the hour or the day, where the data say so.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast, up to 10,000.
        X : array-like of shape (steps, n_regressors) or (steps, n_features), optional
            The values of the regressors at those steps. Only a model with regressors needs them.
        history : array-like of shape (k,) or (k, n_features), or a pair (X, y), optional
            Earlier values to forecast from, in place of the training data. They are given as for
            `predict`.
        level : float or None, default=0.95
            The probability with which each prediction interval should hold the true value. None
            gives the mean alone.
        random_state : int, Generator or RandomState, optional
            The seed or source of the simulated paths. By default they are the same at every call.

        Returns
        -------
        Forecast
            The forecasts in ``mean``, their standard errors in ``se``, and the intervals in
            ``lower`` and ``upper``. Each has the shape (steps,).
        """
        return self._forecast(steps, X, history, level, random_state)

    def summary(self) -> Summary:
        """Report each feature's coefficient or importance, the size of the errors, and their test.

        Returns
        -------
        Summary
            A table with notes, which prints as text and shows as HTML in a notebook.
        """
        return summarise_lags(self._require_fit(), self.get_feature_names_out().tolist())

    @property
    def resid_(self) -> Array:
        """The one-step error of each known row. It is NaN at holes, and where the lags start."""
        fitted = self._require_fit()
        return fitted.known.at_rows(fitted.residuals)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the features that ``estimator_`` gets, in their order.

        Parameters
        ----------
        input_features : array-like of shape (n_features_in_,), optional
            The names of the columns of X. They must equal ``feature_names_in_`` if that is set.

        Returns
        -------
        ndarray of shape (n_features_out,)
            Names such as "sales_lag1" come first, and then those of the regressors and the
            calendar. An indicator has a name such as "weather=rain".
        """
        fitted = self._require_fit()
        estimates = fitted.estimates
        labels = fitted.roles.labels_given(input_features)
        names = column_names(estimates.terms, fitted.roles, labels)
        if estimates.features is not None:
            names = estimates.features.names_out(tuple(names))
        return np.array(names, dtype=object)

    def _encoding(self, settings: _Settings) -> Encoding:
        return Encoding("codes", settings.calendar, may_take_missing=True)

    def _settings(self) -> _Settings:
        # A stack of regressors shows its predict only once it is fitted.
        is_stack = hasattr(type(self.estimator), "predict")
        if not (self.estimator is None or hasattr(self.estimator, "predict") or is_stack):
            raise TypeError(
                f"estimator must be a scikit-learn regressor; got {self.estimator!r}. The order "
                "comes second: LagRegressor(estimator, order)."
            )
        if isinstance(self.estimator, SeriesRegressor):
            raise TypeError(
                f"{type(self.estimator).__name__} makes its own lags, so use it directly. "
                "LagRegressor is for estimators that treat each row by itself."
            )
        return _Settings(
            estimator=LinearRegression() if self.estimator is None else self.estimator,
            diff=checked_diff(self.diff),
            calendar=checked_calendar(self.calendar),
            terms=lag_terms(self.order, self.lags, self.windows),
        )

    def _fit_rows(self, settings: _Settings, roles: ColumnRoles, known: KnownRows) -> FittedLags:
        y, regressors = known.series()
        diff = settings.diff
        if isinstance(diff, str):
            quantities = regressors[:, roles.are_quantities]  # a slope on a code means nothing
            diff = Regression(y, quantities, diff, fit_intercept=True).diff
        terms = replace(settings.terms, diff=diff)
        units = TermUnits.of(terms, roles)
        period = 1 if known.clock is None else known.clock.even_period
        estimates = LagEstimates.fit(
            settings.estimator, terms, roles, (y, regressors), period, units
        )
        return FittedLags(estimates, roles, known)

    def _fit_pooled(
        self, settings: _Settings, pool: Pool, roles: ColumnRoles, known: KnownRows
    ) -> FittedLags:
        terms = replace(settings.terms, diff=pool.settled_diff(settings.diff))
        series = pool.joined(terms.depth, "a LagRegressor")
        estimates = LagEstimates.fit(settings.estimator, terms, roles, series, pool.period)
        if pool.counts.depths[terms.depth + 1 :].sum() > 1000:
            # So many complete rows are enough, however many the short series have lost.
            estimates = replace(estimates, notes=())
        return FittedLags(estimates, roles, known)

    def _attributes(self, fitted: FittedLags) -> dict[str, Any]:
        return {"estimator_": fitted.estimates.estimator, "diff_": fitted.estimates.terms.diff}
