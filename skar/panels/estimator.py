"""Many series in a long frame, as one estimator."""

from collections.abc import Set
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MetaEstimatorMixin, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from skar.arguments import (
    Seed,
    flag,
    frozen_seed,
    one_of,
    optional_level,
    whole_number,
)
from skar.arima.ar import ARRegressor
from skar.arrays import Array
from skar.base.tasks import check_parallel
from skar.exceptions import report_failures, warn_of_input, warns_once
from skar.inputs.containers.reading import is_from, read_weights
from skar.panels.changes import updated, without
from skar.panels.distributed import DistributedPanel
from skar.panels.fitted import FittedPanel, ForecastRequest, refuse_unknown_ids
from skar.panels.long_frames.table import Table, read_table
from skar.panels.long_frames.training import observations_in, read_panel
from skar.panels.models import PanelSettings
from skar.plots.forecast import listed_series
from skar.storage.estimator import StoredEstimator
from skar.storage.state import to_data


class PanelRegressor(MetaEstimatorMixin, RegressorMixin, StoredEstimator):
    """An estimator for many series in a long frame, with a model for each or one for all.

    The frame has a row per series and time, in any order. One column holds the ids, and one holds
    the times, as dates or as numbers; either may be in a pandas index instead. Each other column is
    the series itself or a regressor, which may be a category or text. An absent row is a missing
    value. A Dask DataFrame is fitted on the workers, and the models stay there.

    Parameters
    ----------
    estimator : skar estimator, optional
        The model of one series, which is cloned for each. The default is ``ARRegressor()``.
    id_column : "auto", a column name or a list of them, default="auto"
        The column that says which series a row belongs to. "auto" takes ``unique_id``, the other
        level of a MultiIndex, the only column of text or categories, or else the only column of
        integers. With a list, such as ``["store", "item"]``, each id is a tuple of their values.
    pooled : bool, default=False
        Whether to fit one `ARRegressor` or `LagRegressor` to all series together, which helps short
        series. Each is first divided by its mean absolute change over one season. An
        `AutoForecaster` adds such an AR model to each series' own average, where it suits.
    n_jobs : int, optional
        The number of joblib workers. None means one, unless a joblib context says otherwise, and -1
        means all processors.
    verbose : int, default=0
        A value above 0 shows a progress bar.

    Attributes
    ----------
    failures_ : dict
        The reason for each id that could not be fitted. The predictions of such a series are NaN.
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

    Examples
    --------
    >>> import pandas as pd
    >>> from skar import ARRegressor, PanelRegressor
    >>> frame = pd.DataFrame(
    ...     {"shop": ["a", "a", "b", "b"], "year": [2023, 2024, 2022, 2023], "y": [1, 3, 10, 30]}
    ... )
    >>> PanelRegressor(ARRegressor(0)).fit(frame).forecast(1).to_frame().iloc[:, :3]
      shop  year  mean
    0    a  2025   2.0
    1    b  2024  20.0
    """

    _panel: FittedPanel | DistributedPanel
    _estimator: Any  # an unfitted clone of the model of one series
    failures_: dict[Any, str]
    _takes_long_frames = True

    def __init__(
        self,
        estimator: Any = None,
        *,
        id_column: Any = "auto",
        pooled: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.id_column = id_column
        self.pooled = pooled
        self.n_jobs = n_jobs
        self.verbose = verbose

    @warns_once
    def fit(self, X: Any, y: ArrayLike | None = None) -> Self:
        """Estimate the models. A series that cannot be fitted is recorded in ``failures_``.

        Parameters
        ----------
        X : pandas, polars or Dask frame of shape (n, n_features)
            The long frame, with the ids, the times, the values and any regressors.
        y : array-like of shape (n,), optional
            The value of each row. By default it is the only numeric column, or the one named "y".

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = self._settings()
        panel: FittedPanel | DistributedPanel
        if is_from(X, "dask.dataframe", "DataFrame"):
            panel = DistributedPanel.fit(settings, X, y, self.id_column)
        else:
            layout, table = read_panel(X, y, self.id_column)
            training = settings.read(table)
            del table  # as large as the frame
            panel = FittedPanel.fit(settings, layout, training)
        failures, notes, n_series = panel.report()
        report_failures(failures, notes, n_series)
        names = panel.layout.names
        self._store(
            len(names), names, _panel=panel, _estimator=settings.estimator, failures_=failures
        )
        return self

    @warns_once
    def predict(
        self, X: Any, *, history: Any = None, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """Predict each row one step ahead, from the earlier observations of its own series.

        Rows without a value of the series are forecast.

        Parameters
        ----------
        X : frame of shape (m, n_features)
            The rows to predict, in any order, with the columns that `fit` had.
        history : frame of shape (k, n_features), or a pair (X, y), optional
            Earlier rows, which replace the known ones in the series that they belong to.
        return_std : bool, default=False
            Whether to also return the standard deviation of each prediction's error.

        Returns
        -------
        mean : ndarray of shape (m,)
            The predictions, in the order of X's rows.
        std : ndarray of shape (m,)
            The standard deviations of their errors. They are returned only if ``return_std`` is
            true.
        """
        panel = self._require_fit()
        return_std = flag("return_std", return_std)
        if isinstance(panel, DistributedPanel):
            mean, std, _ = panel.predict(X, None, _as_pair(history), return_std)
        else:
            placed = panel.place(self._read(X), self._history(history))
            mean, std = panel.predict(placed, return_std)
        return (mean, std) if return_std else mean

    @warns_once
    def score(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the R² over the rows of all series that have a value and a prediction.

        The differences between the series count as variance that is explained, so it is high.

        Parameters
        ----------
        X : frame of shape (m, n_features)
            The rows to predict, as for `predict`.
        y : array-like of shape (m,), optional
            The true values. By default they are the series in X.
        sample_weight : array-like of shape (m,), optional
            The weight of each row in the score. By default all rows count equally.

        Returns
        -------
        float
            The R² score, which is 1 for perfect predictions and can be negative.
        """
        panel = self._require_fit()
        if isinstance(panel, DistributedPanel):
            predicted, _, actual = panel.predict(X, y, None, False, with_actual=True)
        else:
            table = self._read(X, y)
            actual = observations_in(panel.roles, table)
            predicted, _ = panel.predict(panel.place(table), with_std=False)
        scored = np.isfinite(actual) & ~np.isnan(predicted)
        if not scored.any():
            raise ValueError("Every row has a missing value, so there is nothing to score.")
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight)  # whose index would repeat the times
        weights = read_weights(sample_weight, len(actual))
        return float(r2_score(actual[scored], predicted[scored], sample_weight=weights[scored]))

    @warns_once
    def forecast(
        self,
        steps: int,
        *,
        X: Any = None,
        history: Any = None,
        level: float | None = 0.95,
        interval: str = "normal",
        random_state: Seed = None,
        series: Any = None,
    ) -> Any:
        """Forecast the steps after each series' own last row.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.
        X : frame with a row per series and step, optional
            The ids, the future times and the regressors. It is needed only for regressors that
            vary within a series. Static ones keep their last values unless they are given.
        history : frame of shape (k, n_features), or a pair (X, y), optional
            Earlier rows to forecast from. Only their series are forecast, and a pooled model also
            takes ids that `fit` never saw.
        level : float or None, default=0.95
            The probability with which each prediction interval should hold the true value. None
            gives the mean alone.
        interval : {"normal", "bootstrap"}, default="normal"
            How the intervals are made, as in `ARRegressor.forecast`. "bootstrap" needs an
            `ARRegressor` for each series. Other estimators have their own kind of interval.
        random_state : int, Generator or RandomState, optional
            The seed or source of the bootstrap, or of the simulated paths of a `LagRegressor`.
        series : id or list of ids, optional
            The series to forecast. X then needs their rows alone. By default all are forecast.

        Returns
        -------
        Forecast
            Its arrays have the shape (steps, n_series), and its ``to_frame()`` is long. After a fit
            on Dask it is lazy: ``to_frame``, ``quantile`` and ``sample`` give Dask DataFrames,
            ``cumsum`` gives another lazy forecast, and there is ``plot``.
        """
        panel = self._require_fit()
        estimator = self._estimator
        steps = whole_number("steps", steps, low=1, high=estimator._max_steps)
        roles = panel.roles
        names = [roles.label(i) for i in roles.varying]
        bootstrap = one_of("interval", interval, ("normal", "bootstrap")) == "bootstrap"
        if bootstrap and (panel.is_pooled or not estimator._can_bootstrap):
            raise ValueError(
                "interval='bootstrap' needs an ARRegressor for each series, with pooled=False. Use "
                "interval='normal'."
            )
        if X is None and names:
            raise ValueError(
                f"This model has the regressors {names}. Pass their next {steps} rows in each "
                f"series, as a long frame: forecast({steps}, X=...)."
            )
        if X is not None and not (roles.regressors or roles.calendar):
            raise ValueError(
                "X holds future regressors, and this model has none. To forecast after other "
                "values of the series, pass them as history=."
            )
        random_state = frozen_seed(random_state, is_random=bootstrap)
        ids = None if series is None else _as_ids(series)
        if ids == []:
            raise ValueError("series is empty, so there is nothing to forecast. Name some ids.")
        request = ForecastRequest(steps, optional_level(level), bootstrap, random_state, ids)
        if isinstance(panel, DistributedPanel):
            return panel.forecast(request, X, _as_pair(history))
        future = None if X is None else self._read(X)
        return panel.forecast_ends(request, future, self._history(history))

    @warns_once
    def update(self, X: Any, y: ArrayLike | None = None, *, revise: bool = False) -> Self:
        """Append later rows of any of the series, so that forecasts start after them.

        A pooled model serves a new id from then on. Otherwise it has no model until the next `fit`,
        and is recorded in ``failures_``.

        Parameters
        ----------
        X : frame of shape (m, n_features)
            The new rows, with the columns that `fit` had.
        y : array-like of shape (m,), optional
            The value of each new row. It can be left out if X holds the values.
        revise : bool, default=False
            Whether rows at known times may replace the known values, as for a correction, a late
            row or a repeated job. A NaN replaces nothing.

        Returns
        -------
        self
            The same estimator, with the same coefficients and a longer history.
        """
        panel = self._require_fit()
        revise = flag("revise", revise)
        settings = PanelSettings(self._estimator, self._estimator._settings(), panel.is_pooled)
        if isinstance(panel, DistributedPanel):
            panel = panel.updated(X, y, settings, revise)
        else:
            panel = updated(panel, self._read(X, y), settings, revise)
        failures = panel.report()[0]
        new = {key: reason for key, reason in failures.items() if key not in self.failures_}
        if new:
            first, reason = next(iter(new.items()))
            warn_of_input(
                f"{len(new)} of the series are new, and get NaN; failures_ lists them. The others "
                f"are updated. The first is {first!r}: {reason}"
            )
        return self._with(panel, failures)

    @warns_once
    def drop(self, series: Any) -> Self:
        """Forget some series, such as those that have ended. The others keep their models.

        A pooled `LagRegressor` simulates its intervals from the series that remain, so those move
        a little, as with another seed.

        Parameters
        ----------
        series : id or list of ids
            The series to forget, with their rows and their models. With several id columns, an id
            is a tuple.

        Returns
        -------
        self
            The same estimator, without those series.
        """
        panel = self._require_fit()
        ids = _as_ids(series)
        known = set(panel.ids if isinstance(panel, DistributedPanel) else panel.rows.ids)
        refuse_unknown_ids(ids, known)
        if len(ids) == len(known):
            raise ValueError("That would drop every series. Keep one, or fit a new model.")
        panel = panel.without(ids) if isinstance(panel, DistributedPanel) else without(panel, ids)
        known -= set(ids)
        return self._with(panel, {key: why for key, why in self.failures_.items() if key in known})

    def get_estimator(self, id: Any) -> Any:
        """Return the model of one series.

        Parameters
        ----------
        id : label
            The id of the series, as it stands in the id column. For several columns, it is a tuple.

        Returns
        -------
        estimator
            A separate fitted estimator that holds the rows and the dates of that series.
        """
        panel = self._require_fit()
        key = _as_id(id)
        part = panel.part_with(key) if isinstance(panel, DistributedPanel) else panel
        if part is None or key not in part.rows.index_of:
            wanted = "a tuple with the values" if panel.layout.has_tuple_ids else "a value"
            raise ValueError(
                f"fit never saw the id {id!r}. Pass {wanted} of {panel.layout.id_name!r}."
            )
        return part.estimator_of(key, self._estimator)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        panel = vars(self).get("_panel")
        if isinstance(panel, DistributedPanel):
            state["_panel"] = to_data(panel.gathered())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_panel" in vars(self):
            self._panel = self._panel.refreshed(self._estimator)

    def _settings(self) -> PanelSettings:
        estimator = ARRegressor() if self.estimator is None else self.estimator
        if not hasattr(type(estimator), "_fit_rows") or estimator._predicts_columns:
            raise TypeError(
                f"estimator must be one of skar's estimators of one series; got "
                f"{type(estimator).__name__}. Put any other estimator inside a LagRegressor. Put a "
                "pipeline's steps, or a TimeSeriesOrderSelector, around the PanelRegressor."
            )
        own = estimator._settings()
        check_parallel(self.n_jobs, self.verbose)
        pooled = flag("pooled", self.pooled)
        return PanelSettings(clone(estimator), own, pooled, self.n_jobs, self.verbose)

    def _require_fit(self) -> FittedPanel | DistributedPanel:
        check_is_fitted(self)
        return self._panel

    def _with(self, panel: FittedPanel | DistributedPanel, failures: dict[Any, str]) -> Self:
        self._panel = panel
        self.failures_ = failures
        return self

    def _read(self, X: Any, y: Any = None, name: str = "X") -> Table:
        return read_table(self._panel.layout, X, y, name)

    def _history(self, history: Any) -> Table | None:
        pair = _as_pair(history)
        return None if pair is None else self._read(*pair, "history")


def _as_ids(series: Any) -> list[Any]:
    """The distinct ids that the argument ``series`` names, in its order."""
    listed = sorted(series, key=str) if isinstance(series, Set) else listed_series(series)
    ids = [series] if listed is None else listed
    return list(dict.fromkeys(map(_as_id, ids)))


def _as_id(key: Any) -> Any:
    if isinstance(key, list | np.ndarray):
        return tuple(map(_as_id, key))
    return key.item() if isinstance(key, np.generic) else key


def _as_pair(history: Any) -> tuple[Any, Any] | None:
    if history is None:
        return None
    return history if isinstance(history, tuple) and len(history) == 2 else (history, None)
