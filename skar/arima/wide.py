"""AR models for many series at once."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skar.arguments import (
    MAX_SIMULATED,
    MAX_STEPS,
    Seed,
    flag,
    frozen_seed,
    optional_level,
    whole_number,
)
from skar.arima.ar import ARRegressor
from skar.arima.batches import blank_columns, fit_on_dask, fit_table, size_faults
from skar.arima.fitted import FittedARIMA
from skar.arima.settings import ar_settings
from skar.arrays import Array
from skar.base.fitted import FittedModel, origin_at_end, past_errors, predict_new_rows
from skar.base.forecast import Forecast, find_series, make_forecast
from skar.base.tasks import check_parallel
from skar.estimation.ar.fit_many import BlockEstimates
from skar.estimation.criteria import default_nlags, usual_max_order
from skar.estimation.pool import Pool, PoolPart, fit_pooled
from skar.estimation.records import ARSettings, Estimates
from skar.exceptions import report_failures, warn_of_convergence, warns_once
from skar.filtering.combined import ByColumn
from skar.filtering.dependence import N_ERRORS, Dependent
from skar.filtering.distributions import Distribution
from skar.filtering.many_series import ARModels, forecast_many, resume_rows
from skar.filtering.model import intercept_of, mean_of
from skar.filtering.origins import Origins, Series
from skar.inputs.containers.chunked import is_dask_array
from skar.inputs.containers.frames import like_input
from skar.inputs.containers.reading import LabelledArray, read_many, read_weights
from skar.inputs.known_rows import KnownRows
from skar.inputs.placement import Future, merge_rows
from skar.inputs.roles.columns import ColumnRoles, Predictors, check_columns
from skar.inputs.roles.recognition import SeriesColumn
from skar.inputs.roles.vector import VectorRoles
from skar.inputs.time.clock import Clock
from skar.inputs.training import as_one_row, history_rows
from skar.storage.estimator import StoredEstimator


@dataclass(frozen=True)
class FittedColumns(FittedModel):
    """An AR model for each column of y. Its forecasts have a last axis of columns."""

    estimates: ARModels  # a model for each column
    exact: bool = False  # whether later observations revise an imputed value, as under method="mle"

    def forecast(self, origins: Origins) -> Distribution:
        y = origins.series.y
        past = slice(origins.rows[0])
        start = self.first_relevant_row(y[past], origins.series.regressors[past])
        columns = _end_to_end(y[start : origins.rows[-1]])
        rows = (columns.first_rows[:, None] + origins.rows - start).ravel()
        bounds = len(origins.rows) * np.arange(y.shape[1] + 1)
        own = Origins(columns, rows, bounds, origins.leads, origins.future, future_rows=rows)
        return ByColumn(self._forecast_columns(own), y.shape[1])

    def forecast_together(self, end: Origins) -> Distribution:
        """The forecast from the one origin ``end``, with the dependence between the columns."""
        separate = self.forecast(end)
        assert isinstance(separate, ByColumn)
        recent = end.series.y[: end.rows[0]]

        def errors() -> Array:
            columns = _end_to_end(recent)
            stops = columns.first_rows + len(recent)
            return past_errors(separate.inner, self._forecast_columns, columns, stops)

        return ByColumn(Dependent(separate.inner, errors), separate.n_columns)

    def _forecast_columns(self, origins: Origins) -> Distribution:
        return forecast_many(self.estimates, origins, self.exact)

    def first_relevant_row(self, y: Array, regressors: Array) -> int:
        n_lags = self.estimates.n_lags
        return max(int((resume_rows(y, n_lags) - n_lags).min()), 0)


class MultiSeriesARRegressor(StoredEstimator):
    """An autoregressive model for each column of a table of series, or one for them all.

    Each separate model equals that of an `ARRegressor` on its column. A series that cannot be
    fitted gets NaN, with the reason in ``failures_``, and does not affect the others. For a frame
    with a row per series and time, use `PanelRegressor`.

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of earlier values (lags) that each prediction uses, from 0. The name of an
        information criterion chooses the number for each series.
    method : {"auto", "yule-walker", "burg", "ols", "mle"}, default="auto"
        How the coefficients are estimated, as in `ARRegressor`. "auto" is Burg's method.
    diff : {0, 1, 2, "auto"}, default=0
        How many times each series is first replaced by its changes from row to row. "auto" lets a
        test decide for each series.
    max_order : int, optional
        The largest order that a criterion tries. The default is that of `ARRegressor`.
    pooled : bool, default=False
        Whether to fit one model, with one mean, to all series. No lag crosses between series. The
        estimates below then lose their n_series axis.
    n_jobs : int, optional
        The number of joblib workers. None means one, unless a joblib context says otherwise, and -1
        means all processors.
    verbose : int, default=0
        A value above 0 shows a progress bar.

    Attributes
    ----------
    coef_ : ndarray of shape (n_series, largest order)
        The coefficients of each series from lag 1, padded with zeros.
    intercept_ : ndarray of shape (n_series,)
        The constant term of each model's equation.
    mean_ : ndarray of shape (n_series,)
        The mean of each series after its differences.
    sigma2_ : ndarray of shape (n_series,)
        The variance of each model's one-step error.
    order_ : ndarray of shape (n_series,)
        The number of lags of each model, or -1 for a series that failed.
    diff_ : ndarray of shape (n_series,)
        The number of differences of each series, or -1 for one that failed.
    criterion_ : ndarray of shape (n_series, largest max_order + 1), or None
        The criterion at each order from 0, with NaN beyond a series' own candidates. It is None if
        the order was fixed.
    failures_ : dict
        The reason for each series that could not be fitted, by its name or else its position.
    method_ : str
        The estimation method that was used, which is never "auto".
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

    Examples
    --------
    >>> from skar import ARProcess, MultiSeriesARRegressor
    >>> X = ARProcess([0.6]).simulate(500, n_paths=100, random_state=0)
    >>> model = MultiSeriesARRegressor("bic").fit(X)
    >>> model.forecast(12).mean.shape
    (12, 100)
    >>> model.get_estimator(7).order_
    1
    """

    _models: ARModels
    _known: KnownRows
    _names: list[Any] | None
    _fitted_with: dict[str, Any]
    _predicts_columns: ClassVar = True
    __metadata_request__predict: ClassVar = {"history": True}

    def __init__(
        self,
        order: int | str = 1,
        *,
        method: str = "auto",
        diff: int | str = 0,
        max_order: int | None = None,
        pooled: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.order = order
        self.method = method
        self.diff = diff
        self.max_order = max_order
        self.pooled = pooled
        self.n_jobs = n_jobs
        self.verbose = verbose

    @warns_once
    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the models.

        Parameters
        ----------
        X : array-like of shape (n, n_series), or a list of series
            The series, with a row per time step and NaN where one has no value. Those of a list may
            differ in length, and are taken to end together. A Dask array is fitted where its chunks
            lie.
        y : None
            It is not needed. For scikit-learn's tools, X itself is accepted too.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = ar_settings(self.order, self.method, self.diff, self.max_order)
        check_parallel(self.n_jobs, self.verbose)
        pooled = flag("pooled", self.pooled)
        _refuse_other_y(X, y)
        if is_dask_array(X) and X.ndim == 2 and 0 not in X.shape:
            if pooled:
                raise ValueError("pooled=True needs the series in memory. Pass X.compute().")
            result, values = fit_on_dask(settings, X, self.verbose)
            array = LabelledArray(values)
            clock = None
            n_rows = len(X)
        else:
            array = read_many(X)
            clock = Clock.of(array.labels)
            values = array.values
            n_rows = len(array.values)
            if pooled:
                result = _fit_pooled(settings, values)
            else:
                result = fit_table(settings, values, self.n_jobs, self.verbose)
        kept = np.array(values)
        kept[:, list(result.failures)] = np.nan
        known = KnownRows(
            y=kept,
            regressors=np.empty((len(kept), 0)),
            series_in_x=kept,
            clock=clock,
            library=array.library,
            n_fitted=n_rows,
            n_dropped=n_rows - len(kept),
        )
        return self._adopt(settings, result, array, known)

    @warns_once
    def predict(self, X: Any, *, history: Any = None) -> Any:
        """Predict each row of each series one step ahead, from the observations before it.

        Parameters
        ----------
        X : array-like of shape (m, n_series), or a list of series
            The rows to predict. They are placed in time as by `ARRegressor.predict`.
        history : array-like of shape (k, n_series), optional
            The values just before the rows, to use in place of the training data.

        Returns
        -------
        ndarray or frame of shape (m, n_series)
            The predictions. A frame gives a frame with the same columns and dates.
        """
        array = self._read(X, "X")
        return like_input(self._predict(array, history), X, array)

    @warns_once
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the mean over the series of the one-step R². Missing values are left out.

        Parameters
        ----------
        X : array-like of shape (m, n_series), or a list of series
            The rows to predict, as for `predict`.
        y : array-like of shape (m, n_series), optional
            The true values. By default they are X itself.
        sample_weight : array-like of shape (m,), optional
            The weight of each row in the score. By default all rows count equally.

        Returns
        -------
        float
            The R² score, which is 1 for perfect predictions and can be negative.
        """
        array = self._read(X, "X")
        target = array if y is None else self._read(y, "y")
        if len(target.values) != len(array.values):
            raise ValueError(
                f"X has {len(array.values)} rows and y has {len(target.values)}. They must be as "
                "many."
            )
        weights = read_weights(sample_weight, len(array.values))
        scores = []
        for actual, predicted in zip(target.values.T, self._predict(array, None).T, strict=True):
            rows = ~np.isnan(actual + predicted)
            if rows.sum() > 1:
                scores.append(r2_score(actual[rows], predicted[rows], sample_weight=weights[rows]))
        if not scores:
            raise ValueError("No series has two values with predictions, so none can be scored.")
        return float(np.mean(scores))

    @warns_once
    def update(self, X: Any, y: Any = None, *, revise: bool = False) -> Self:
        """Append new rows of all series, so that forecasts start after them. Nothing is refitted.

        Parameters
        ----------
        X : array-like of shape (m, n_series)
            The rows that follow the known ones.
        y : None
            It is not needed. For scikit-learn's tools, X itself is accepted too.
        revise : bool, default=False
            Whether rows at known times may replace the known values, as for a correction, a late
            row or a repeated job. Their dates or index must place them. A NaN replaces nothing.

        Returns
        -------
        self
            The same estimator, with the same coefficients and a longer history.
        """
        known = self._require_fit().known
        _refuse_other_y(X, y)
        is_one_row = len(self._labels) > 1 and np.ndim(next(iter(X), ())) == 0
        array = self._read(as_one_row(X) if is_one_row else X, "X")
        rows = _as_predictors(array)
        self._known, _ = merge_rows(known, rows, array.values, flag("revise", revise))
        return self

    @warns_once
    def forecast(
        self,
        steps: int,
        *,
        history: Any = None,
        level: float | None = 0.95,
        random_state: Seed = None,
    ) -> Forecast:
        """Forecast the steps after the last row, with intervals that assume Gaussian noise.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.
        history : array-like of shape (k, n_series), optional
            Earlier values to forecast from, in place of the training data.
        level : float or None, default=0.95
            The probability with which each prediction interval should hold the true value. None
            gives the mean alone.
        random_state : int, Generator or RandomState, optional
            It has no effect on this model, and is taken so that one call serves all estimators.

        Returns
        -------
        Forecast
            The forecasts and their intervals, in arrays of shape (steps, n_series).
        """
        check_is_fitted(self)
        steps = whole_number("steps", steps, low=1, high=MAX_STEPS)
        level = optional_level(level)
        frozen_seed(random_state, is_random=False)
        whole_number("steps * n_series", steps * len(self._labels), high=MAX_SIMULATED)
        fitted = self._require_fit()
        past = self._history(history)
        known = fitted.known if past is None else past
        future = Future(np.empty((steps, 0)), np.arange(steps))
        # The first rows of a series give no errors, so twice as many are kept as count.
        distribution = fitted.forecast_together(origin_at_end(fitted, past, future, 2 * N_ERRORS))
        return make_forecast(distribution, level, known, future, columns=self._labels)

    def get_estimator(self, series: Any) -> ARRegressor:
        """Return the model of one series.

        Parameters
        ----------
        series : label or int
            The name or the position of the series' column.

        Returns
        -------
        ARRegressor
            A fitted estimator that holds the history of that series.
        """
        check_is_fitted(self)
        i = find_series(self._labels, series)
        if self._labels[i] in self.failures_:
            raise ValueError(f"Series {series!r} has no model. {self.failures_[self._labels[i]]}")
        is_pooled = np.ndim(self.order_) == 0
        criterion = self.criterion_
        if criterion is not None and not is_pooled:
            criterion = criterion[i][~np.isnan(criterion[i])]
        model = self._models.single(i, self.method_ == "mle")
        y = self._known.y[:, i].copy()
        # A pooled model's likelihood and standard errors are not those of this one series.
        known = replace(
            self._known, y=y, series_in_x=y, n_fitted=0 if is_pooled else self._known.n_fitted
        )
        estimates = Estimates(
            model,
            exog_coef=np.empty(0),
            method=self.method_,
            fit_intercept=True,
            criterion=criterion,
        )
        roles = ColumnRoles({0: SeriesColumn(0)}, (), date_format=self._date_format)
        fitted = FittedARIMA(estimates, roles, known)
        return ARRegressor(**self._fitted_with)._adopt(fitted)

    def _require_fit(self) -> FittedColumns:
        check_is_fitted(self)
        roles = VectorRoles(
            observed=dict.fromkeys(range(len(self._labels)), SeriesColumn(0)),
            regressors=(),
            date_format=self._date_format,
            series_names=tuple(self._labels),
        )
        return FittedColumns(self._models, roles, self._known, exact=self.method_ == "mle")

    def _largest_default_order(self, n_rows: int, n_series: int) -> int:
        return usual_max_order(n_rows)

    @property
    def _labels(self) -> list[Any]:
        return self._names or list(range(len(self._models.order)))

    @property
    def _date_format(self) -> str | None:
        return None if self._known.clock is None else self._known.clock.labels.date_format

    def _read(self, X: Any, name: str, min_rows: int = 1) -> LabelledArray:
        check_is_fitted(self)
        array = read_many(X, name, min_rows=min_rows, date_format=self._date_format)
        width = len(self._models.order)
        if len(array.values) == 0:
            return LabelledArray(np.empty((0, width)))
        check_columns(array, self._names, width, type(self).__name__, name)
        values = array.values
        if self.failures_:
            values = np.where(self._models.order < 0, np.nan, values)
        if np.isinf(values).any():
            column = self._labels[int(np.isinf(values).any(axis=0).argmax())]
            raise ValueError(f"Series {column!r} of {name} holds infinity. Mark it as NaN instead.")
        return array._replace(values=values)

    def _history(self, history: Any) -> KnownRows | None:
        if history is None:
            return None
        array = self._read(history, "history", min_rows=0)
        return history_rows(self._known, _as_predictors(array), array.values)

    def _predict(self, array: LabelledArray, history: Any) -> Array:
        rows = predict_new_rows(self._require_fit(), _as_predictors(array), self._history(history))
        return np.asarray(rows.mean)

    def _adopt(
        self, settings: ARSettings, result: BlockEstimates, array: LabelledArray, known: KnownRows
    ) -> Self:
        names = None if array.is_flat else array.value_names
        labels = names or range(len(result.models.order))
        models = result.models
        failures = {labels[i]: reason for i, reason in sorted(result.failures.items())}
        report_failures(
            failures, {labels[i]: notes for i, notes in result.notes.items()}, len(labels)
        )
        failed = models.order < 0
        attributes = {
            "coef_": np.where(failed, np.nan, models.coef).T,
            "intercept_": intercept_of(models.coef, models.centre, models.constant),
            "mean_": mean_of(models.coef, models.centre, models.constant),
            "sigma2_": models.sigma2,
            "order_": models.order,
            "diff_": np.where(failed, -1, models.diff),
            "criterion_": result.criterion.T if isinstance(settings.order, str) else None,
        }
        if self.pooled:
            i = int(np.argmin(failed))
            attributes = {name: _entry(value, i) for name, value in attributes.items()}
        self._store(
            array.n_columns,
            None if array.is_flat else array.names,
            _models=models,
            _known=known,
            _names=names,
            _fitted_with={
                name: getattr(self, name) for name in ("order", "method", "diff", "max_order")
            },
            method_=settings.method,
            failures_=failures,
            **attributes,
        )
        return self


def _end_to_end(y: Array) -> Series:
    """The columns of y as separate series."""
    first_rows = len(y) * np.arange(y.shape[1])
    return Series(y.T.ravel(), np.empty((y.size, 0)), first_rows, first_rows * 0, first_rows * 0)


def _as_predictors(array: LabelledArray) -> Predictors:
    return Predictors({0: array.values}, np.empty((len(array.values), 0)), array.labels)


def _entry(values: Array | None, i: int) -> Any:
    if values is None:
        return None
    return values[i].copy() if values.ndim > 1 else values[i].item()


def _refuse_other_y(X: Any, y: Any) -> None:
    if y is None or y is X:
        return
    if not np.array_equal(read_many(X).values, read_many(y, "y").values, equal_nan=True):
        raise ValueError(
            "y differs from X. The series are the columns of X, and there are no regressors, so "
            "leave y out, and put no step that changes the series before this model."
        )


def _fit_pooled(settings: ARSettings, values: Array) -> BlockEstimates:
    result = BlockEstimates(values.shape[1])
    empty = np.flatnonzero(np.isnan(values).all(axis=0)).tolist()
    result.failures = dict.fromkeys(empty, BlockEstimates.ALL_MISSING) | size_faults(values)
    if len(result.failures) < values.shape[1]:
        pool = Pool(PoolPart.of_columns(blank_columns(values, result.failures)))
        estimates = fit_pooled(settings, pool, min(len(values), default_nlags(values.size)))
        warn_of_convergence(estimates.notes)
        result.store_one(np.setdiff1d(np.arange(values.shape[1]), list(result.failures)), estimates)
    return result
