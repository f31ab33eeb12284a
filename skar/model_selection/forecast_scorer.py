"""The scores of `evaluate` as a scikit-learn scorer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skar.arguments import confidence_level, one_of
from skar.arrays import Array
from skar.base.subclasses import FORECASTING
from skar.exceptions import warns_once
from skar.inputs.containers.frames import as_columns
from skar.inputs.containers.reading import numeric_columns, read_series
from skar.model_selection.held_out import HeldOutRows, NewRows, held_out_rows
from skar.model_selection.losses import (
    LOSSES,
    NEED_QUANTILES,
    checked_quantiles,
    checked_steps,
    forecast_blocks,
    scores_from,
    warn_of_lost_forecasts,
)
from skar.model_selection.wrappers import Unwrapped
from skar.storage.state import stored_as


def forecast_scorer(
    metric: str | Callable[[Array, Array], float] = "mae",
    *,
    steps: int,
    stride: int | None = None,
    level: float = 0.95,
    quantiles: ArrayLike | None = None,
) -> "ForecastScorer":
    """Make a scorer that judges forecasts of many steps, for ``GridSearchCV`` and its like.

    On each fold it gives the score of `evaluate`, negated so that higher is better. The test rows
    must come after the training rows, so use it with ``TimeSeriesSplit`` or `PanelSplit`.

    Parameters
    ----------
    metric : str or callable, default="mae"
        A column of `Evaluation.scores`, or a function of ``(y_true, y_pred)`` that is lower when
        better. "coverage" is negated too, so use it to report and not to choose.
    steps : int
        The number of time steps in each forecast.
    stride : int, optional
        The number of rows from one origin to the next. By default it is ``steps``.
    level : float, default=0.95
        The level of the intervals that "coverage" and "interval_score" judge.
    quantiles : float or array-like of shape (n_quantiles,), optional
        The probabilities over which "pinball" is averaged. By default they are 0.1, 0.2 and so on
        to 0.9.

    Returns
    -------
    callable
        A scorer, which takes a fitted estimator, the X of later rows, and their y.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
    >>> from skar import ARRegressor, datasets, forecast_scorer
    >>> options = {"scoring": forecast_scorer("mae", steps=5), "cv": TimeSeriesSplit(3)}
    >>> search = GridSearchCV(ARRegressor(), {"order": [2, 9]}, **options)
    >>> search.fit(datasets.load_sunspots().data).best_params_
    {'order': 9}
    """
    if not callable(metric):
        one_of("metric, if it is not a function,", metric, LOSSES)
    steps, stride = checked_steps(steps, stride)
    return ForecastScorer(
        metric, steps, stride, confidence_level(level), checked_quantiles(quantiles)
    )


@stored_as("forecast_scorer")
@dataclass(frozen=True, repr=False)
class ForecastScorer:
    """The scorer that `forecast_scorer` makes."""

    metric: Any  # one of `LOSSES`, or a function of (y_true, y_pred)
    steps: int
    stride: int
    level: float
    probabilities: tuple[float, ...]  # the quantiles of the pinball loss

    @property
    def name(self) -> str:
        """The name of the metric."""
        return (
            self.metric
            if isinstance(self.metric, str)
            else getattr(self.metric, "__name__", "loss")
        )

    @warns_once
    def __call__(self, estimator: Any, X: Any, y: Any = None) -> float:
        parts = Unwrapped.after_fit(estimator)
        if not parts.is_own:
            y = read_series(X if y is None else y, "y").values[:, 0]
            X = as_columns(X)
        elif y is None and parts.steps:
            _refuse_other_units(parts, X)
        new = NewRows(X, y, np.arange(len(X)), FORECASTING, may_be_seen=True)
        return self.of_rows(held_out_rows(estimator, new))

    def _accept_sample_weight(self) -> bool:
        """scikit-learn's searches ask each scorer in a dict this, when they are given weights."""
        return False

    def of_rows(self, held_out: HeldOutRows) -> float:
        """The score of the forecasts among these rows."""
        needs_quantiles = self.metric in NEED_QUANTILES
        if needs_quantiles and not held_out.has_quantiles:
            raise ValueError(
                f"{self.metric} needs intervals, which only skar's own estimators have. Put the "
                "estimator inside a LagRegressor."
            )
        blocks = list(
            forecast_blocks(
                held_out,
                self.steps,
                self.stride,
                level=self.level if needs_quantiles else None,
                probabilities=self.probabilities if self.metric == "pinball" else (),
                is_scaled=self.metric in ("mase", "rmsse"),
            )
        )
        warn_of_lost_forecasts("The estimator", blocks)
        sums = np.sum([block.by_step.sum(axis=-1) for block in blocks], axis=0)
        if not sums[1, 0]:
            raise ValueError("No test row has both a value and a forecast. Use longer test sets.")
        if isinstance(self.metric, str):
            return -float(scores_from(sums)[self.metric])
        actual = np.concatenate([block.y.T.ravel() for block in blocks])
        predicted = np.concatenate([block.mean.T.ravel() for block in blocks])
        is_scored = ~np.isnan(actual) & ~np.isnan(predicted)
        return -float(self.metric(actual[is_scored], predicted[is_scored]))

    def __repr__(self) -> str:
        return f"forecast_scorer({self.name!r}, steps={self.steps}, stride={self.stride})"


def _refuse_other_units(parts: Unwrapped, X: Any) -> None:
    given = numeric_columns(X).values()
    shown = numeric_columns(parts.transformed(X))
    for i in parts.series_positions():
        if not any(np.allclose(shown[i], each, equal_nan=True) for each in given):
            raise ValueError(
                "The pipeline's steps change the series, and there is no y, so the errors would be "
                "in the steps' units. Pass the series as y too: fit(X, y)."
            )
