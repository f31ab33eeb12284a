"""Out-of-fold predictions in time order."""

from typing import Any

from skar.arguments import whole_number
from skar.arrays import Array, full_nan
from skar.exceptions import warn_of_convergence, warns_once
from skar.model_selection.dataset import Dataset
from skar.model_selection.held_out import MAX_HORIZON, hold_out
from skar.model_selection.splits import make_folds


@warns_once
def backtest(estimator: Any, X: Any, y: Any = None, *, cv: Any = 5, horizon: int = 1) -> Array:
    """Predict each held-out row with the model of its fold, from the row's true past.

    This is what ``cross_val_predict`` refuses to give for a ``TimeSeriesSplit``.

    Parameters
    ----------
    estimator : regressor
        Any regressor or pipeline. It is cloned for each fold.
    X : array-like of shape (n,) or (n, n_features)
    y : array-like of shape (n,), optional
        As for `ARRegressor.fit`.
    cv : int, float, splitter or list of pairs, default=5
        As for `TimeSeriesOrderSelector`. Where test sets overlap, the later fold wins.
    horizon : int, default=1
        Each prediction is made this many steps before its row.

    Returns
    -------
    ndarray of shape (n,)
        NaN for the rows that no fold tests.

    Examples
    --------
    >>> from skar import ARRegressor, backtest
    >>> backtest(ARRegressor(0), [1, 3, 5, 7, 9, 11], cv=2)
    array([nan, nan,  2.,  2.,  4.,  4.])
    """
    horizon = whole_number("horizon", horizon, low=1, high=MAX_HORIZON)
    dataset = Dataset.read(estimator, X, y)
    dataset.warn_of_horizon(estimator, horizon)
    predictions = full_nan(len(dataset.values))
    notes: list[str] = []
    for fold in make_folds(cv, dataset.X, dataset.values):
        result = hold_out(dataset, estimator, fold, horizon)
        predictions[fold.test] = result.predictions
        notes += result.notes
    warn_of_convergence(notes)
    return predictions
