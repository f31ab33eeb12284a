"""Choose the order by held-out error."""

import warnings
from typing import Any, Self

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
from skar.exceptions import warn_of_convergence
from skar.inputs.containers.frames import as_columns
from skar.inputs.containers.table import as_frame_or_series
from skar.model_selection.candidates import checked_orders, default_orders, order_parameter
from skar.model_selection.fold_scores import (
    FoldScores,
    OrderSearch,
    score_each_order,
    score_order_family,
)
from skar.model_selection.held_out import MAX_HORIZON, Dataset, last_step
from skar.model_selection.splits import Fold, make_folds
from skar.parallel.tasks import check_parallel, run_tasks
from skar.plots.order_selection import OrderSelectionDisplay
from skar.results.forecast import Forecast
from skar.storage.estimator import StoredEstimator


def _refits(selector: "TimeSeriesOrderSelector") -> bool:
    if not selector.refit:
        raise AttributeError("With refit=False there is no refitted model. Use refit=True.")
    return True


class TimeSeriesOrderSelector(MetaEstimatorMixin, RegressorMixin, StoredEstimator):
    """A grid search over ``order``, with the scores of ``GridSearchCV`` in far less time.

    For an `ARRegressor` without regressors, all the orders of a fold are fitted and scored at
    once. Held-out rows are predicted from their true past, also across a splitter's ``gap``.

    Parameters
    ----------
    estimator : estimator, optional
        Anything with an ``order``, or a pipeline with such a step. By default ``ARRegressor()``.
    orders : iterable of int, optional
        By default, from 0 to the estimator's ``max_order`` or to the most that every fold allows.
    cv : int, float, splitter or list of pairs, default=5
        An integer is ``TimeSeriesSplit(cv)``. A float holds out that share at the end.
    scoring : str, callable or None, default="neg_mean_squared_error"
        One scikit-learn scorer. None is R².
    selection : {"best", "one-se"}, default="best"
        "one-se" takes the smallest order within one standard error of the best.
    horizon : int, default=1
        Score predictions that are made this many steps before their rows.
    refit : bool, default=True
        Fit the chosen order to all the data.
    n_jobs : int, optional
        Workers for joblib.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    cv_results_ : dict of ndarray
        As in ``GridSearchCV``, and "mean_sigma2": the noise variance that each order predicts.
    orders_ : ndarray of shape (n_orders,)
    best_order_, best_index_, best_params_, best_score_, best_estimator_, n_splits_, scorer_
    n_features_in_, feature_names_in_, format_version_

    Examples
    --------
    >>> from skar import TimeSeriesOrderSelector, datasets
    >>> selector = TimeSeriesOrderSelector().fit(datasets.load_sunspots().data)
    >>> selector.best_order_
    8
    >>> selector.forecast(3).mean.shape
    (3,)
    """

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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Score every order on every fold, and choose. X and y are as for `ARRegressor.fit`."""
        one_of("selection", self.selection, ("best", "one-se"))
        check_parallel(self.n_jobs, self.verbose)
        orders = None if self.orders is None else checked_orders(self.orders)
        refit, search = flag("refit", self.refit), self._search(X, y)
        dataset = search.dataset
        folds = make_folds(self.cv, dataset.X, dataset.values)
        if self.selection == "one-se" and len(folds) < 2:
            raise ValueError("selection='one-se' needs the spread across folds. Use 2 or more.")
        if orders is None:
            orders = default_orders(search.estimator, dataset.values, folds)
        results = self._score(search, folds, orders)
        best = self._choose(results, orders, len(folds))
        model = {}
        if refit:
            model["best_estimator_"] = _refit(search, int(orders[best]))
        frame = as_frame_or_series(dataset.X)
        self._store(
            _n_columns(dataset.X) if dataset.columns is None else dataset.columns.n_features,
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
        """``predict`` of the refitted model, with its options, such as ``history``."""
        return self._best().predict(self._shaped(X), **options)

    @available_if(_refits)  # type: ignore[untyped-decorator]
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """``score`` of the refitted model: R², whatever ``scoring`` is."""
        best = self._best()
        if y is None and not isinstance(best, SeriesRegressor):
            y = Dataset.read(best, X, None).values
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return float(best.score(self._shaped(X), y, **weights))

    @available_if(_refits)  # type: ignore[untyped-decorator]
    def forecast(self, steps: int, *, X: Any = None, **options: Any) -> Forecast:
        """``forecast`` of the refitted model. In a pipeline, X passes through the earlier steps."""
        last, X = last_step(self._best(), None if X is None else self._shaped(X))
        if not hasattr(last, "forecast"):
            raise TypeError(f"{type(last).__name__} has no forecast method. Use predict.")
        result: Forecast = last.forecast(steps, **options, **({} if X is None else {"X": X}))
        return result

    def plot(self, ax: Any = None) -> OrderSelectionDisplay:
        """Draw the held-out error and the predicted noise variance against order."""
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

    def _shaped(self, X: Any) -> Any:
        return X if isinstance(self.best_estimator_, SeriesRegressor) else as_columns(X)

    def _search(self, X: Any, y: Any) -> OrderSearch:
        estimator = ARRegressor() if self.estimator is None else self.estimator
        parameter, scoring = (
            order_parameter(estimator),
            "r2" if self.scoring is None else self.scoring,
        )
        if not (isinstance(scoring, str) or callable(scoring)):
            raise TypeError(
                f"scoring must be one scorer, by name or as a callable; got {scoring!r}. For "
                "several at once, use GridSearchCV."
            )
        horizon = whole_number("horizon", self.horizon, low=1, high=MAX_HORIZON)
        scorer = get_scorer(scoring)
        return OrderSearch(
            Dataset.read(estimator, X, y), estimator, parameter, scoring, scorer, horizon
        )

    def _score(self, search: OrderSearch, folds: list[Fold], orders: Array) -> dict[str, Any]:
        if search.has_fast_path:
            function, groups, label = score_order_family, [orders], "Folds"
        else:
            function, groups, label = score_each_order, list(orders[:, None]), "Fits"
        tasks = [(search, fold, group) for fold in folds for group in groups]
        parts = run_tasks(function, tasks, self.n_jobs, label if self.verbose else None)
        _report(parts, orders)
        warn_of_convergence(note for part in parts for note in part.notes)

        def table(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts]).reshape(len(folds), -1)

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


def _n_columns(X: Any) -> int:
    return 1 if np.ndim(X) == 1 else int(np.shape(X)[1])


def _refit(search: OrderSearch, order: int) -> Any:
    dataset = search.dataset
    with warnings.catch_warnings():
        if dataset.record is not None:
            # Reading the data has already raised what it had to.
            warnings.filterwarnings("ignore", "The dates are not evenly|A column-vector y")
        is_series = dataset.y is dataset.values and dataset.record is not None
        return search.at(order).fit(dataset.X, None if is_series else dataset.y)


def _report(parts: list[FoldScores], orders: Array) -> None:
    """Warn of the orders that failed on some fold. Raise if they all did."""
    failures = {k: reason for part in reversed(parts) for k, reason in part.failures.items()}
    if not failures:
        return
    reason = f"A fold has only part of the rows, and one reported: {failures[min(failures)]}"
    if len(failures) == len(orders):
        raise ValueError(f"No order could be scored on every fold. {reason}")
    warnings.warn(
        f"Orders {sorted(failures)} could not be scored on every fold, so they score NaN and "
        f"cannot be chosen. {reason}",
        UserWarning,
        stacklevel=4,
    )
