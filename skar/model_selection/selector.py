"""Choose the order by held-out error."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from scipy.stats import rankdata
from sklearn.base import MetaEstimatorMixin, RegressorMixin
from sklearn.metrics import get_scorer
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skar.arguments import flag, one_of, whole_number
from skar.arrays import Array
from skar.estimators.ar import ARRegressor
from skar.estimators.base import SeriesRegressor
from skar.exceptions import warn, warn_of_convergence, warn_of_input, warns_once
from skar.inputs.containers.frames import as_columns
from skar.inputs.containers.reading import as_frame_or_series, read_series
from skar.model_selection.candidates import checked_orders, default_orders, order_parameter
from skar.model_selection.dataset import Dataset
from skar.model_selection.fold_scores import FoldScores, OrderSearch, score_folds
from skar.model_selection.held_out import MAX_HORIZON
from skar.model_selection.panels import PanelData, is_panel, score_panel_fold, with_inner_estimator
from skar.model_selection.pipelines import last_step, transformed, transformed_history
from skar.model_selection.splits import Fold, make_folds
from skar.panels.regressor import PanelRegressor
from skar.parallel.tasks import check_parallel, run_tasks
from skar.plots.order_selection import OrderSelectionDisplay
from skar.results.forecast import Forecast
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
    cv : int, float, splitter or list of pairs, default=5
        How the rows are split. An integer means ``TimeSeriesSplit(cv)``, and a float holds out that
        share of the rows at the end. A list holds pairs of training and test positions.
    scoring : str, callable or None, default="neg_mean_squared_error"
        The scikit-learn scorer that judges the predictions. None means R².
    selection : {"best", "one-se"}, default="best"
        "best" takes the order with the highest mean score. "one-se" takes the smallest order whose
        score is within one standard error of that.
    horizon : int, default=1
        How many steps before its row each scored prediction is made.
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
        horizon: int = 1,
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
        search, panel = self._search(X, y)
        dataset = search.dataset
        if panel is not None and groups is not None:
            raise ValueError("A panel is split by time, so it has no use for groups. Leave it out.")
        folds = (
            panel.folds(self.cv)
            if panel
            else make_folds(self.cv, dataset.X, dataset.values, groups)
        )
        if self.selection == "one-se" and len(folds) < 2:
            raise ValueError("selection='one-se' needs the spread across folds. Use 2 or more.")
        if orders is None and panel is not None:
            orders = panel.default_orders(search.estimator, folds)
        elif orders is None:
            orders = default_orders(search.estimator, dataset.values, folds, dataset.clock)
        results = _results(search, self._score(search, panel, folds, orders), orders, len(folds))
        best = self._choose(results, orders, len(folds))
        model = {}
        if refit:
            model["best_estimator_"] = search.at(int(orders[best])).fit(dataset.X, dataset.y)
        frame = as_frame_or_series(dataset.X)
        self._store(
            _n_columns(dataset.X) if dataset.roles is None else dataset.roles.n_features,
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
        best = self._best()
        if not isinstance(last_step(best), SeriesRegressor | PanelRegressor):
            return best.predict(as_columns(X), **options)
        return last_step(best).predict(transformed(best, X), **_for_last_step(best, options))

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
        best = self._best()
        if isinstance(last_step(best), SeriesRegressor | PanelRegressor):
            return float(last_step(best).score(transformed(best, X), y, sample_weight))
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        y = read_series(X, "X, without y,").values[:, 0] if y is None else y
        return float(best.score(as_columns(X), y, **weights))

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
        best = self._best()
        last = last_step(best)
        if not hasattr(last, "forecast"):
            raise TypeError(f"{type(last).__name__} has no forecast method. Use predict.")
        future = {} if X is None else {"X": transformed(best, X)}
        result: Forecast = last.forecast(steps, **future, **_for_last_step(best, options))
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

    def _search(self, X: Any, y: Any) -> tuple[OrderSearch, PanelData | None]:
        estimator = ARRegressor() if self.estimator is None else self.estimator
        estimator = with_inner_estimator(estimator) if is_panel(estimator) else estimator
        parameter = order_parameter(estimator)
        scoring = "r2" if self.scoring is None else self.scoring
        if not (isinstance(scoring, str) or callable(scoring)):
            raise TypeError(
                f"scoring must be one scorer, by name or as a callable; got {scoring!r}. For "
                "several at once, use GridSearchCV."
            )
        horizon = whole_number("horizon", self.horizon, low=1, high=MAX_HORIZON)
        scorer = get_scorer(scoring)
        panel = PanelData.read(estimator, X, y) if is_panel(estimator) else None
        dataset = panel.dataset if panel else Dataset.read(estimator, X, y)
        if panel is None:
            dataset.warn_of_horizon(estimator, horizon)
        search = OrderSearch(
            dataset=dataset,
            estimator=estimator,
            parameter=parameter,
            scoring=scoring,
            scorer=scorer,
            horizon=horizon,
        )
        return search, panel

    def _score(
        self, search: OrderSearch, panel: PanelData | None, folds: list[Fold], orders: Array
    ) -> list[FoldScores]:
        work: Callable[..., list[FoldScores]] = score_panel_fold if panel else score_folds
        tasks = (
            [(search, panel, fold, orders) for fold in folds]
            if panel
            else _tasks(search, folds, orders)
        )
        label = "Fits" if len(tasks) > len(folds) else "Folds"
        done = run_tasks(work, tasks, self.n_jobs, label if self.verbose else None)
        parts = [part for task in done for part in task]
        for part in parts:
            for topic, message in part.doubts.items():
                warn_of_input(topic, message)
        _report(parts, orders)
        warn_of_convergence(note for part in parts for note in part.notes)
        return parts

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


def _tasks(search: OrderSearch, folds: list[Fold], orders: Array) -> list[tuple[Any, ...]]:
    """As many fits in each task as can share their work."""
    each_fold = [(fold, search.fold_rows(fold)) for fold in folds]
    if not all(search.shares_work(rows) for _, rows in each_fold):
        return [(search, [each], orders[[i]]) for each in each_fold for i in range(len(orders))]
    if _share_regressors(search.dataset, folds):
        return [(search, each_fold, orders)]
    return [(search, [each], orders) for each in each_fold]


def _results(
    search: OrderSearch, parts: list[FoldScores], orders: Array, n_folds: int
) -> dict[str, Any]:
    """The scores as ``cv_results_``."""

    def table(name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in parts]).reshape(n_folds, -1)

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
            results[f"mean_{name}"], results[f"std_{name}"] = values.mean(0), values.std(0)
    ranked = np.nan_to_num(-results["mean_test_score"], nan=np.inf)
    return results | {"rank_test_score": rankdata(ranked, method="min").astype(np.int32)}


def _share_regressors(dataset: Dataset, folds: list[Fold]) -> bool:
    """Whether the folds are ranges of the same regressors, with nothing missing between them."""
    if dataset.predictors is None or dataset.roles is None or not dataset.roles.regressors:
        return False
    rows = slice(min(fold.train[0] for fold in folds), max(fold.train[-1] for fold in folds))
    total = dataset.values[rows].sum() + dataset.predictors.regressors[rows].sum()
    return all(fold.is_range for fold in folds) and not np.isnan(total)


def _n_columns(X: Any) -> int:
    return 1 if np.ndim(X) == 1 else int(np.shape(X)[1])


def _for_last_step(pipeline: Any, options: dict[str, Any]) -> dict[str, Any]:
    if options.get("history") is None:
        return options
    return options | {"history": transformed_history(pipeline, options["history"])}


def _report(parts: list[FoldScores], orders: Array) -> None:
    """Warn of the orders that failed on some fold. Raise if they all did."""
    failures = {k: reason for part in reversed(parts) for k, reason in part.failures.items()}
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
