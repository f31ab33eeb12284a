"""Choose the order by held-out error."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np
from scipy.stats import rankdata
from sklearn.base import MetaEstimatorMixin, RegressorMixin, clone
from sklearn.metrics import get_scorer
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skar.arguments import MAX_ORDER, flag, one_of, whole_number
from skar.arima.ar import ARRegressor
from skar.arrays import Array
from skar.base.forecast import Forecast
from skar.base.tasks import check_parallel, with_progress
from skar.exceptions import warn, warns_once
from skar.inputs.containers.frames import as_columns
from skar.inputs.containers.reading import as_frame_or_series, read_series
from skar.model_selection.dataset import effective_horizons
from skar.model_selection.forecast_scorer import ForecastScorer
from skar.model_selection.held_out import MAX_HORIZON
from skar.model_selection.panels import read_dataset
from skar.model_selection.pipelines import for_last_step, forecast
from skar.model_selection.scoring import OrderScore, OrderScorer
from skar.model_selection.wrappers import Unwrapped, is_of_skar
from skar.plots.order_selection import OrderSelectionDisplay
from skar.storage.estimator import StoredEstimator


def _refits(selector: "TimeSeriesOrderSelector") -> bool:
    if not selector.refit:
        raise AttributeError("With refit=False there is no refitted model. Use refit=True.")
    return True


class TimeSeriesOrderSelector(MetaEstimatorMixin, RegressorMixin, StoredEstimator):
    """A search for the number of lags that predicts held-out rows best.

    It gives the scores of ``GridSearchCV`` over ``order`` in far less time. For an `ARRegressor`,
    all the orders of a fold are fitted and scored at once, and the earlier steps of a pipeline are
    fitted once per fold. Held-out rows are predicted from their true past, also across a splitter's
    ``gap``.

    Parameters
    ----------
    estimator : estimator, optional
        An estimator with an ``order``, or a pipeline with one. The default is ``ARRegressor()``.
    orders : iterable of int, optional
        The orders to try. By default they run from 0 to the estimator's ``max_order``, or to the
        most that every fold allows.
    cv : int, float, date, splitter or list, default=5
        How the rows are split. An integer means ``TimeSeriesSplit(cv)``, and a float holds out that
        share of the rows at the end. A date, or each in a list, is the first test row of a fold
        that lasts until the next date or the end. A list may also hold pairs of training and test
        positions.
    scoring : str, callable or None, default="neg_mean_squared_error"
        The scikit-learn scorer that judges the predictions, or a `forecast_scorer`. None means R².
    selection : {"best", "one-se"}, default="best"
        "best" takes the order with the highest mean score. "one-se" takes the smallest order whose
        score is within one standard error of that.
    horizon : int or iterable of int, default=1
        How many steps before its row each scored prediction is made. The scores of several, such as
        ``range(1, 25)``, are averaged. A fold's last training rows are left out as far as they come
        after the earliest origin.
    refit : bool, default=True
        Whether to fit the chosen order to all the data, as `predict`, `score` and `forecast` need.
    n_jobs : int, optional
        The number of joblib workers. None means one, unless a joblib context says otherwise, and -1
        means all processors.
    verbose : int, default=0
        A value above 0 shows a progress bar.

    Attributes
    ----------
    cv_results_ : dict of arrays of shape (n_orders,)
        The scores and times of each order, under the keys of ``GridSearchCV``. The extra key
        "mean_sigma2" holds the noise variance that each order estimates from its training rows.
    orders_ : ndarray of shape (n_orders,)
        The orders that were tried.
    best_order_ : int
        The order that was chosen.
    best_index_ : int
        The position of the chosen order in ``orders_`` and in ``cv_results_``.
    best_params_ : dict
        The chosen order under its parameter's name, ready for ``set_params``.
    best_score_ : float
        The mean held-out score of the chosen order.
    best_estimator_ : estimator
        The estimator with the chosen order, fitted to all the data. It needs ``refit=True``.
    n_splits_ : int
        The number of folds that were scored.
    scorer_ : callable
        The scorer that ``scoring`` stands for.
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

    Examples
    --------
    >>> from skar import TimeSeriesOrderSelector, datasets
    >>> selector = TimeSeriesOrderSelector().fit(datasets.load_sunspots().data)
    >>> selector.best_order_
    8
    >>> selector.forecast(3).mean.shape
    (3,)
    """

    # With metadata routing on, these are passed on without being asked for.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"history": True, "return_std": True}

    def __init__(
        self,
        estimator: Any = None,
        *,
        orders: Any = None,
        cv: Any = 5,
        scoring: Any = "neg_mean_squared_error",
        selection: str = "best",
        horizon: int | Iterable[int] = 1,
        refit: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.orders = orders
        self.cv = cv
        self.scoring = scoring
        self.selection = selection
        self.horizon = horizon
        self.refit = refit
        self.n_jobs = n_jobs
        self.verbose = verbose

    @warns_once
    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Score every order on every fold, and choose one.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            The series, or a table that holds it, as the estimator's own ``fit`` takes it.
        y : array-like of shape (n,), optional
            The series to predict. It can be left out if X holds nothing but the series.
        groups : array-like of shape (n,), optional
            The group of each row, for a splitter that needs groups.

        Returns
        -------
        self
            The fitted estimator.
        """
        one_of("selection", self.selection, ("best", "one-se"))
        check_parallel(self.n_jobs, self.verbose)
        orders = None if self.orders is None else checked_orders(self.orders)
        refit = flag("refit", self.refit)
        search = self._order_scorer(X, y)
        dataset = search.dataset
        folds = dataset.before_origins(dataset.folds(self.cv, groups), search.horizons[-1])
        if self.selection == "one-se" and len(folds) < 2:
            raise ValueError("selection='one-se' needs the spread across folds. Use 2 or more.")
        if orders is None:
            orders = dataset.default_orders(search.estimator, folds)
        scores = search.scores(folds, orders, self.n_jobs, self.verbose)
        _report(scores, orders)
        results = _results(search, scores, orders)
        best = self._choose(results, orders, len(folds))
        if self.orders is None and len(orders) > 2 and best == len(orders) - 1:
            warn(
                f"The best order, {orders[best]}, is the largest that was tried, so a larger one "
                "may be better still. Pass orders=, and if the first fold is too short for them, a "
                "cv such as TimeSeriesSplit(3, test_size=...).",
                UserWarning,
            )
        model = {}
        if refit:
            for order in with_progress([int(orders[best])], "Refit" if self.verbose else None):
                model["best_estimator_"] = search.at(order).fit(dataset.X, dataset.y)
        frame = as_frame_or_series(dataset.X)
        self._store(
            _n_columns(dataset.X) if dataset.n_features is None else dataset.n_features,
            getattr(frame, "columns", None),
            cv_results_=results,
            orders_=orders,
            best_index_=best,
            best_order_=int(orders[best]),
            best_params_=results["params"][best],
            best_score_=float(results["mean_test_score"][best]),
            n_splits_=len(folds),
            _scoring=search.scoring,
            **model,
        )
        return self

    @available_if(_refits)  # type: ignore[untyped-decorator]
    def predict(self, X: Any, **options: Any) -> Any:
        """Predict each row one step ahead with ``best_estimator_``.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features)
            The rows to predict, with the columns that `fit` had.
        **options : dict
            Further arguments of the model's ``predict``, such as ``history`` or ``return_std``.

        Returns
        -------
        ndarray of shape (m,)
            The predictions, in a pair with their standard deviations if ``return_std`` is true.
        """
        parts = Unwrapped.after_fit(self._best())
        if not parts.is_own:
            return self.best_estimator_.predict(as_columns(X), **options)
        return parts.model.predict(parts.transformed(X), **for_last_step(parts, options))

    @available_if(_refits)  # type: ignore[untyped-decorator]
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the ``score`` of ``best_estimator_``, which is R² whatever ``scoring`` is.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features)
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
        parts = Unwrapped.after_fit(self._best())
        if parts.is_own:
            return float(parts.model.score(parts.transformed(X), y, sample_weight))
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if y is None:
            y = read_series(X, "X, without y,").values[:, 0]
        return float(self.best_estimator_.score(as_columns(X), y, **weights))

    @available_if(_refits)  # type: ignore[untyped-decorator]
    def forecast(self, steps: int, *, X: Any = None, **options: Any) -> Forecast:
        """Forecast the steps after the last known row with ``best_estimator_``.

        Parameters
        ----------
        steps : int
            The number of future time steps to forecast.
        X : array-like of shape (steps, n_features), optional
            The future rows, if the model has regressors. They pass through a pipeline's steps.
        **options : dict
            Further arguments of the model's ``forecast``, such as ``history`` or ``level``.

        Returns
        -------
        Forecast
            The forecasts, with their standard errors and intervals.
        """
        result: Forecast = forecast(self._best(), steps, X=X, **options)
        return result

    def plot(self, ax: Any = None) -> OrderSelectionDisplay:
        """Draw the held-out error and the estimated noise variance against the order.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        OrderSelectionDisplay
            The object that holds the figure and the plotted numbers.
        """
        check_is_fitted(self)
        results = self.cv_results_
        name = self._scoring if isinstance(self._scoring, str) else "score"
        if isinstance(self._scoring, ForecastScorer):
            name = f"neg_{self._scoring.name}"
        scores = np.column_stack([results[f"split{i}_test_score"] for i in range(self.n_splits_)])
        sigma2 = results["mean_sigma2"]
        return OrderSelectionDisplay(
            self.orders_,
            -scores if name.startswith("neg_") else scores,
            self.best_order_,
            sigma2=None if np.isnan(sigma2).all() else sigma2,
            name="R²" if name == "r2" else name.removeprefix("neg_").replace("_", " ").capitalize(),
        ).plot(ax)

    @property
    def scorer_(self) -> Any:
        """The scorer. It is not stored, so that a pickle holds no private scikit-learn class."""
        check_is_fitted(self)
        return get_scorer(self._scoring)

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    def _order_scorer(self, X: Any, y: Any) -> OrderScorer:
        estimator = ARRegressor() if self.estimator is None else self.estimator
        if Unwrapped.before_fit(estimator).is_panel:
            # The panel must name its estimator, for the order to be among its parameters.
            estimator = clone(estimator)
            panel = Unwrapped.before_fit(estimator).model
            panel.estimator = panel._settings().estimator
        parameter = order_parameter(estimator)
        scoring = "r2" if self.scoring is None else self.scoring
        if not (isinstance(scoring, str) or callable(scoring)):
            raise TypeError(
                f"scoring must be one scorer, by name or as a callable; got {scoring!r}. For "
                "several at once, use GridSearchCV."
            )
        horizons = _checked_horizons(self.horizon)
        scorer = get_scorer(scoring)
        if isinstance(scorer, ForecastScorer) and horizons != [1]:
            raise ValueError("A forecast_scorer has its own steps, so leave horizon at 1.")
        dataset = read_dataset(estimator, X, y)
        if not isinstance(scorer, ForecastScorer):
            horizons = effective_horizons(estimator, horizons)
        return OrderScorer(dataset, estimator, parameter, scoring, scorer, horizons)

    def _choose(self, results: dict[str, Any], orders: Array, n_folds: int) -> int:
        means = results["mean_test_score"]
        if np.isnan(means).all():
            raise ValueError(
                "Every order scored NaN. R², for one, needs at least 2 test rows in each fold: "
                "use another scorer, or longer test sets."
            )
        threshold = np.nanmax(means)
        if self.selection == "one-se":
            threshold -= results["std_test_score"][np.nanargmax(means)] / np.sqrt(n_folds - 1)
        good = np.flatnonzero(means >= threshold)
        return int(good[orders[good].argmin()])


def order_parameter(estimator: Any) -> str:
    """The name of the estimator's ``order`` or, in a pipeline, of the last step's that has one."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names = [name for name in parameters if name.rpartition("__")[2] == "order"]
    # Other estimators have an order too, such as the memory layout of PolynomialFeatures.
    owners = {name: parameters.get(name.rpartition("__")[0], estimator) for name in names}
    own = [name for name in names if is_of_skar(owners[name])]
    names = own or [name for name in names if isinstance(parameters[name], int | np.integer)]
    if not names:
        raise ValueError(
            f"{type(estimator).__name__} has no parameter named order. Pass an estimator or a "
            "pipeline that has one, such as make_pipeline(LagFeatures(), regressor)."
        )
    name = "order" if "order" in names else names[-1]
    if parameters.get(name.removesuffix("order") + "lags") is not None:
        raise ValueError("lags= overrides order, so every order would score alike. Leave it unset.")
    return name


def checked_orders(orders: Any) -> Array:
    """The user's orders as an array."""
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise TypeError(f"orders must list the orders to try, such as range(21); got {orders!r}.")
    listed = [
        whole_number("each of orders", k, high=MAX_ORDER) for k in islice(orders, MAX_ORDER + 2)
    ]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"orders must name at least one order, and each once; got {listed[:20]}.")
    return np.array(listed)


def _checked_horizons(horizon: Any) -> list[int]:
    given = horizon if isinstance(horizon, Iterable) and not isinstance(horizon, str) else [horizon]
    limited = islice(given, MAX_HORIZON + 1)
    horizons = sorted(whole_number("horizon", each, low=1, high=MAX_HORIZON) for each in limited)
    if not horizons or len(set(horizons)) < len(horizons):
        raise ValueError(
            f"horizon must name at least one step, and each once; got {horizons[:20]}."
        )
    return horizons


def _results(search: OrderScorer, found: list[list[OrderScore]], orders: Array) -> dict[str, Any]:
    """The scores as ``cv_results_``."""

    def table(name: str) -> Array:
        return np.array([[getattr(each, name) for each in of_fold] for of_fold in found])

    scores = table("score")
    results: dict[str, Any] = {
        f"param_{search.parameter}": np.ma.masked_array(orders, mask=False),
        "params": [{search.parameter: order} for order in orders.tolist()],
        **{f"split{i}_test_score": row for i, row in enumerate(scores)},
        "mean_sigma2": table("sigma2").mean(axis=0),
    }
    for name in ("fit_time", "score_time", "test_score"):
        values = scores if name == "test_score" else table(name)
        with np.errstate(invalid="ignore", over="ignore"):
            results[f"mean_{name}"] = values.mean(0)
            results[f"std_{name}"] = values.std(0)
    ranked = np.nan_to_num(-results["mean_test_score"], nan=np.inf)
    return results | {"rank_test_score": rankdata(ranked, method="min").astype(np.int32)}


def _n_columns(X: Any) -> int:
    shape = np.shape(X)
    return 1 if len(shape) == 1 else int(shape[1])


def _report(found: list[list[OrderScore]], orders: Array) -> None:
    """Warn of the orders that failed on some fold. Raise if they all did."""
    failures = {
        k: each.failure
        for of_fold in reversed(found)
        for k, each in zip(orders.tolist(), of_fold, strict=True)
        if each.failure is not None
    }
    if not failures:
        return
    reason = f"A fold has only part of the rows, and one reported: {failures[min(failures)]}"
    if len(failures) == len(orders):
        raise ValueError(f"No order could be scored on every fold. {reason}")
    warn(
        f"Orders {sorted(failures)} could not be scored on every fold, so they score NaN and "
        f"cannot be chosen. {reason}",
        UserWarning,
    )
