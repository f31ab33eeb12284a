"""Out-of-fold predictions in time order."""

from collections.abc import Iterator
from typing import Any

from skar.arguments import whole_number
from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_convergence, warns_once
from skar.model_selection.closed_forms import rolling_predictions
from skar.model_selection.dataset import Dataset
from skar.model_selection.held_out import MAX_HORIZON, HeldOut, hold_out, predict_fold
from skar.model_selection.panels import backtest_panel, is_panel
from skar.model_selection.pipelines import last_step
from skar.model_selection.splits import Fold, make_folds

_FOLDS_AT_ONCE = 32


@warns_once
def backtest(estimator: Any, X: Any, y: Any = None, *, cv: Any = 5, horizon: int = 1) -> Array:
    """Predict each held-out row with the model of its fold, from the row's true past.

    This is what ``cross_val_predict`` refuses to give for a ``TimeSeriesSplit``.

    Parameters
    ----------
    estimator : regressor
        Any regressor or pipeline, which is cloned for each fold. With a `PanelRegressor`, ``cv``
        splits the distinct times of the long frame.
    X : array-like of shape (n,) or (n, n_features)
        The series, or a table that holds it, as the estimator's own ``fit`` takes it.
    y : array-like of shape (n,), optional
        The series to predict. It can be left out if X holds nothing but the series.
    cv : int, float, splitter or list of pairs, default=5
        How the rows are split. An integer means ``TimeSeriesSplit(cv)``, and a float holds out that
        share of the rows at the end. A list holds pairs of training and test positions. Where test
        sets overlap, the later fold gives the prediction.
    horizon : int, default=1
        How many steps before its row each prediction is made.

    Returns
    -------
    ndarray of shape (n,)
        The prediction for each row, or NaN for a row that no fold tests.

    Examples
    --------
    >>> from skar import ARRegressor, backtest
    >>> backtest(ARRegressor(0), [1, 3, 5, 7, 9, 11], cv=2)
    array([nan, nan,  2.,  2.,  4.,  4.])
    """
    horizon = whole_number("horizon", horizon, low=1, high=MAX_HORIZON)
    if is_panel(estimator):
        return backtest_panel(estimator, X, y, cv, horizon)
    dataset = Dataset.read(estimator, X, y)
    dataset.warn_of_horizon(estimator, horizon)
    folds = make_folds(cv, dataset.X, dataset.values)
    results = rolling_predictions(dataset, estimator, folds, horizon)
    remaining = [i for i, result in enumerate(results) if result is None]
    notes: list[str] = []
    for start in range(0, len(remaining), _FOLDS_AT_ONCE):
        batch = remaining[start : start + _FOLDS_AT_ONCE]
        for i, result in zip(
            batch,
            _hold_out_each(dataset, estimator, [folds[i] for i in batch], horizon),
            strict=True,
        ):
            results[i] = result.predictions
            notes += result.notes
    warn_of_convergence(notes)
    predictions = full_nan(len(dataset.values))
    for fold, values in zip(folds, results, strict=True):
        predictions[fold.test] = values
    return predictions


def _hold_out_each(
    dataset: Dataset, estimator: Any, folds: list[Fold], horizon: int
) -> Iterator[HeldOut]:
    fold_rows = [rows for fold in folds if (rows := dataset.fold_rows(estimator, fold)) is not None]
    if not fold_rows:
        yield from (hold_out(dataset, estimator, fold, horizon) for fold in folds)
        return
    models = last_step(estimator)._fit_each([(rows.roles, rows.known) for rows in fold_rows])
    for rows, fitted in zip(fold_rows, models, strict=True):
        if isinstance(fitted, ValueError):
            raise ValueError(
                f"The fit to a fold of {len(rows.known.y)} rows failed. {fitted} For longer folds, "
                "pass a cv such as TimeSeriesSplit(3, test_size=...)."
            ) from fitted
        yield predict_fold(fitted, rows, horizon)
