"""Hold the models of one `evaluate` to the same rows, so that none gains by failing."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from skar.arrays import Array
from skar.model_selection.evaluation import FoldForecasts
from skar.model_selection.losses import Block

Results = dict[Any, list[FoldForecasts]]


def on_the_same_rows(results: Results, level: float | None) -> tuple[Results, int]:
    """The results without the rows that some model could not forecast, and how many those are."""
    kept: Results = {name: [] for name in results}
    n_dropped = 0
    for folds in zip(*results.values(), strict=True):
        if not all(_are_alike(each, folds[0]) for each in folds[1:]):
            folds, n = _on_common_rows(folds, level)
            n_dropped += n
        for name, fold in zip(results, folds, strict=True):
            kept[name].append(fold)
    return kept, n_dropped


def _are_alike(one: FoldForecasts, other: FoldForecasts) -> bool:
    """Whether two models forecast the same values, and lack the same forecasts."""
    return len(one.blocks) == len(other.blocks) and all(
        np.array_equal(a.y, b.y, equal_nan=True) and (np.isnan(a.mean) == np.isnan(b.mean)).all()
        for a, b in zip(one.blocks, other.blocks, strict=True)
    )


def _on_common_rows(
    folds: Sequence[FoldForecasts], level: float | None
) -> tuple[tuple[FoldForecasts, ...], int]:
    """The forecasts of each model in one fold, without the rows that some other one lacks."""
    times = np.unique(np.concatenate([fold.times.values for fold in folds]))

    def keys_of(fold: FoldForecasts, block: Block) -> Array:
        """A number for the series and the time of each forecast."""
        labels = fold.labels(block, np.arange(1, len(block.y) + 1)[:, None])
        return np.asarray(block.series_indices * len(times) + np.searchsorted(times, labels))

    with_value = []
    complete = []
    for fold in folds:
        keys = np.concatenate([keys_of(fold, block)[~np.isnan(block.y)] for block in fold.blocks])
        means = np.concatenate([block.mean[~np.isnan(block.y)] for block in fold.blocks])
        with_value.append(np.unique(keys[~np.isnan(means)]))
        complete.append(np.setdiff1d(with_value[-1], keys[np.isnan(means)]))
    dropped = np.setdiff1d(reduce(np.union1d, with_value), reduce(np.intersect1d, complete))

    def without_dropped(fold: FoldForecasts) -> FoldForecasts:
        blocks = [
            each.without(np.isin(keys_of(fold, each), dropped), level) for each in fold.blocks
        ]
        return fold._replace(blocks=blocks)

    return tuple(map(without_dropped, folds)), len(dropped)
