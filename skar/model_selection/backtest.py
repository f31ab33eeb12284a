"""Out-of-fold predictions in time order."""

from typing import Any

import numpy as np

from skar.arguments import whole_number
from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_convergence, warns_once
from skar.model_selection.dataset import MAX_HORIZON, effective_horizons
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
    cv : int, float, splitter or list of pairs, default=5
        How the rows are split. An integer means ``TimeSeriesSplit(cv)``, and a float holds out that
        share of the rows at the end. A list holds pairs of training and test positions. Where test
        sets overlap, the later fold gives the prediction.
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
    dataset.warn_of_horizon(estimator, horizon)
    (horizon,) = effective_horizons(estimator, [horizon])
    folds = dataset.before_origins(dataset.folds(cv), horizon)
    results = rolling_predictions(dataset, estimator, folds, horizon)
    remaining = [i for i, result in enumerate(results) if result is None]
    models = dataset.fit_folds(estimator, [folds[i] for i in remaining])
    notes: list[str] = []
    for i, model in zip(remaining, models, strict=True):
        results[i] = model.predict([horizon]).mean
        notes += model.notes
    warn_of_convergence(notes)

    predictions = full_nan(*dataset.values.shape)
    is_tested = np.zeros(len(predictions), bool)
    for fold, values in zip(folds, results, strict=True):
        predictions[fold.test] = values
        is_tested[fold.test] = True
    dataset.warn_of_lost_rows(is_tested, predictions)
    return predictions
