"""Judge forecasts as they are used: many steps ahead, from origins that move through time."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import clone

from skar.arguments import optional_level
from skar.base.subclasses import FORECASTING
from skar.base.tasks import check_parallel, run_tasks
from skar.exceptions import warns_once
from skar.inputs.containers.reading import as_frame_or_series
from skar.model_selection.dataset import Dataset
from skar.model_selection.evaluation import Evaluation, FoldForecasts
from skar.model_selection.held_out import too_few_test_rows_error
from skar.model_selection.losses import (
    checked_quantiles,
    checked_steps,
    forecast_blocks,
    warn_of_lost_forecasts,
)
from skar.model_selection.panels import PanelDataset, read_dataset
from skar.model_selection.same_rows import on_the_same_rows
from skar.model_selection.splits import Fold
from skar.model_selection.wrappers import Unwrapped
from skar.panels.fitted import MAX_FORECASTS


@warns_once
def evaluate(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    steps: int,
    cv: Any = 5,
    stride: int | None = None,
    level: float | None = 0.95,
    n_jobs: int | None = None,
    verbose: int = 0,
    quantiles: ArrayLike | None = None,
) -> Evaluation:
    """Replay the past: forecast from one origin after another, and compare with what came true.

    For each fold, a clone is fitted to the training rows. It forecasts from just before the first
    test row, and again every ``stride`` rows, as long as all steps lie in the test rows. The rows
    up to an origin are known there, and the coefficients stay as they were fitted. So the size of
    a test set is the interval at which the model is refitted. Several models are scored on the rows
    that all of them could forecast.

    Parameters
    ----------
    estimator : estimator, or a dict of them by name
        Any of skar's estimators or a `PanelRegressor`, or a pipeline or a search around one. Any
        other estimator is fed its own predictions, and has no intervals.
    X : array-like of shape (n,) or (n, n_features)
        The series, a table that holds it, or a long frame, as the estimator's own ``fit`` takes it.
        Regressors are taken as known in advance.
    y : array-like of shape (n,), optional
        The series to predict. It can be left out if X holds nothing but the series.
    steps : int
        The number of time steps in each forecast.
    cv : int, float, date, splitter or list, default=5
        How the rows are split, as in `backtest`. For a panel it splits the distinct times.
    stride : int, optional
        The number of rows from one origin to the next. By default it is ``steps``.
    level : float or None, default=0.95
        The level of the prediction intervals. None skips them, which saves much time with a
        `LagRegressor`, since that fits it three more times in each fold.
    n_jobs : int, optional
        The number of joblib workers. None means one, unless a joblib context says otherwise, and -1
        means all processors.
    verbose : int, default=0
        A value above 0 shows a progress bar.
    quantiles : float or array-like of shape (n_quantiles,), optional
        The probabilities over which the pinball loss is averaged. By default they are 0.1, 0.2 and
        so on to 0.9.

    Returns
    -------
    Evaluation
        The forecasts beside the true values. It prints as a table of scores.

    Examples
    --------
    >>> from skar import ARRegressor, NaiveForecaster, datasets, evaluate
    >>> models = {"AR": ARRegressor(9), "Naive": NaiveForecaster()}
    >>> result = evaluate(models, datasets.load_sunspots().data, steps=5, cv=3)
    >>> result.scores()["mae"].round(1).to_dict()
    {'AR': 18.4, 'Naive': 41.1}
    """
    steps, stride = checked_steps(steps, stride)
    level = optional_level(level)
    probabilities = checked_quantiles(quantiles)
    check_parallel(n_jobs, verbose)
    models = _by_name(estimator)
    datasets = {name: read_dataset(model, X, y) for name, model in models.items()}
    first = next(iter(datasets.values()))
    folds = first.folds(cv)
    if not all(map(first.is_in_time_order, folds)):
        raise ValueError(
            "evaluate needs test rows that are consecutive and come after the training rows. Pass "
            "an integer as cv, or a TimeSeriesSplit."
        )
    _refuse_unfit_folds(first, folds, steps, stride)
    for name, dataset in datasets.items():
        if dataset.values.shape != first.values.shape:
            raise ValueError(
                f"{name!r} predicts other series than the first model. To compare a VARRegressor "
                "with a model for each series, use a MultiSeriesARRegressor."
            )
        if not np.allclose(dataset.values, first.values, equal_nan=True):
            raise ValueError(
                f"A pipeline's steps change the series, so the errors of {next(iter(models))!r} "
                f"and {name!r} would be in different units. Use the regressor's own box_cox, or "
                "put the pipeline in a TransformedTargetRegressor and pass y."
            )

    # Only a task in this process can show how far it has got.
    shows_parts = bool(verbose) and effective_n_jobs(n_jobs) == 1
    tasks = [
        (datasets[name], model, fold, steps, stride, level, probabilities, shows_parts)
        for name, model in models.items()
        for fold in folds
    ]
    done = iter(run_tasks(_forecast_fold, tasks, len(tasks), n_jobs, "Fits" if verbose else None))
    results = {name: list(islice(done, len(folds))) for name in models}
    for name, each in results.items():
        warn_of_lost_forecasts(repr(name), [block for fold in each for block in fold.blocks])
    results, n_dropped = on_the_same_rows(results, level)
    layout = first.layout if isinstance(first, PanelDataset) else None
    frames = (as_frame_or_series(data) for data in (X, y))
    library = next((each.implementation.value for each in frames if each is not None), None)
    return Evaluation(
        steps, level, results, layout, library, max(map(first.n_gap_steps, folds)), n_dropped
    )


def _by_name(estimator: Any) -> dict[Any, Any]:
    if isinstance(estimator, Mapping):
        models = dict(estimator)
    else:
        models = {type(Unwrapped.before_fit(estimator).model).__name__: estimator}
    is_estimator = [hasattr(each, "fit") and not isinstance(each, type) for each in models.values()]
    if not models or not all(is_estimator):
        raise TypeError(
            "estimator must be a model such as ARRegressor(), or a dict of them by name; got "
            f"{estimator!r:.200}. The arguments are evaluate(estimator, X, y, steps=...)."
        )
    if len({Unwrapped.before_fit(each).is_panel for each in models.values()}) > 1:
        raise ValueError(
            "Some of the models are panels and some are not. For a long frame, wrap each, as in "
            "PanelRegressor(NaiveForecaster())."
        )
    return models


def _refuse_unfit_folds(dataset: Dataset, folds: list[Fold], steps: int, stride: int) -> None:
    """Refuse, before any fit, test sets that are too short and forecasts that are too many."""
    n_values = sum(len(fold.test) for fold in folds) * dataset.values[0].size
    n_forecasts = n_values * steps // stride
    if n_forecasts > MAX_FORECASTS:
        raise ValueError(
            f"That makes about {n_forecasts:,} forecasts for each model, above the limit of "
            f"{MAX_FORECASTS:,}. Use a larger stride, fewer steps or fewer test rows."
        )
    shortest = min(map(dataset.n_test_steps, folds))
    if shortest < steps:
        raise too_few_test_rows_error(shortest, steps)


def _forecast_fold(
    dataset: Dataset,
    estimator: Any,
    fold: Fold,
    steps: int,
    stride: int,
    level: float | None,
    probabilities: tuple[float, ...],
    shows_parts: bool,
) -> FoldForecasts:
    shows_parts &= isinstance(dataset, PanelDataset)  # whose many series take the time
    if shows_parts and not Unwrapped.before_fit(estimator).is_frozen:
        estimator = clone(estimator)
        Unwrapped.before_fit(estimator).model.verbose = 1
    held_out = dataset.held_out(dataset.fit_fold(estimator, fold), fold, FORECASTING)
    progress = "Forecasts" if shows_parts else None
    blocks = list(forecast_blocks(held_out, steps, stride, level, probabilities, progress=progress))
    times = held_out.times()
    assert times is not None
    shifts = np.broadcast_to(times[1], len(held_out.ids or [0]))
    return FoldForecasts(blocks, times[0], shifts, held_out.ids, tuple(held_out.regressor_names))
