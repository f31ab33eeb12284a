"""Out-of-fold predictions in time order."""

from typing import Any

import numpy as np

from skar.arguments import whole_number
from skar.arrays import Array, full_nan
from skar.base.subclasses import PREDICTING
from skar.exceptions import warns_once
from skar.model_selection.dataset import effective_horizons
from skar.model_selection.held_out import MAX_HORIZON
from skar.model_selection.panels import read_dataset
from skar.model_selection.shared_sums import rolling_predictions


@warns_once
def backtest(estimator: Any, X: Any, y: Any = None, *, cv: Any = 5, horizon: int = 1) -> Array:
    """Predict each held-out row with the model of its fold, from the row's true past.

    This is what ``cross_val_predict`` refuses to give for a ``TimeSeriesSplit``.

    Parameters
    ----------
    estimator : regressor
        Any estimator or pipeline, which is cloned for each fold. With a `PanelRegressor`, ``cv``
        splits the distinct times of the long frame.
    X : array-like of shape (n,) or (n, n_features)
        The series, or a table that holds it, as the estimator's own ``fit`` takes it.
    y : array-like of shape (n,), optional
        The series to predict. It can be left out if X holds nothing but the series.
    cv : int, float, date, splitter or list, default=5
        How the rows are split. An integer means ``TimeSeriesSplit(cv)``, and a float holds out that
        share of the rows at the end. A date, or each in a list, is the first test row of a fold
        that lasts until the next date or the end. A list may also hold pairs of training and test
        positions. Where test sets overlap, the later fold gives the prediction.
    horizon : int, default=1
        How many steps before its row each prediction is made. A fold's last training rows are left
        out as far as they come after the origin of its first test row.

    Returns
    -------
    ndarray of shape (n,) or (n, n_series)
        The prediction for each row, or NaN for a row that no fold tests.

    Examples
    --------
    >>> from skar import ARRegressor, backtest
    >>> backtest(ARRegressor(0), [1, 3, 5, 7, 9, 11], cv=2)
    array([nan, nan,  2.,  2.,  4.,  4.])
    """
    horizon = whole_number("horizon", horizon, low=1, high=MAX_HORIZON)
    dataset = read_dataset(estimator, X, y)
    (horizon,) = effective_horizons(estimator, [horizon])
    folds = dataset.before_origins(dataset.folds(cv), horizon)
    results = rolling_predictions(dataset, estimator, folds, horizon)
    for i, fold in enumerate(folds):
        if results[i] is None:
            fitted = dataset.fit_fold(estimator, fold)
            results[i] = dataset.held_out(fitted, fold, PREDICTING).predict([horizon]).mean

    predictions = full_nan(*dataset.values.shape)
    is_tested = np.zeros(len(predictions), bool)
    for fold, values in zip(folds, results, strict=True):
        predictions[fold.test] = values
        is_tested[fold.test] = True
    dataset.warn_of_lost_rows(is_tested, predictions)
    return predictions
