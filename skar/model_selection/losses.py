"""Forecasts from the origins among held-out rows, and their losses."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from skar.arguments import checked_probabilities, whole_number
from skar.arrays import Array, full_nan
from skar.base.tasks import with_progress
from skar.exceptions import warn_of_input
from skar.filtering.distributions import interval_probabilities
from skar.filtering.origins import Origins
from skar.model_selection.held_out import MAX_HORIZON, HeldOutRows
from skar.storage.state import stored_as

DECILES = tuple(k / 10 for k in range(1, 10))
# To bound the memory, origins are forecast in blocks of about so many forecasts and quantiles.
_BLOCK_FORECASTS = 1 << 20
_BLOCK_QUANTILES = 1 << 24
# What is summed over the forecasts. Each loss has a count beside it, as some rows lack some losses.
LOSSES = ("mae", "rmse", "mase", "rmsse", "coverage", "interval_score", "pinball")
NEED_QUANTILES = ("coverage", "interval_score", "pinball")


@stored_as("forecast_block", series_indices="owners")
class Block(NamedTuple):
    """The (steps, origins) forecasts from some origins, and what came true."""

    rows: Array  # (origins,) the row of each origin, in the series of its fold
    series_indices: Array  # (origins,) the series of each origin
    y: Array  # (steps, origins) the true values
    mean: Array  # (steps, origins)
    bounds: Array | None  # (2, steps, origins) the lower and the upper bounds
    by_step: Array  # (2, losses, steps) the sum and the count of each of `LOSSES`
    by_origin: Array  # (2, losses, origins) likewise
    n_lost: int  # how many values lack a forecast, although they have their regressors
    # Older blocks lack the rest, and so have their losses only as the sums above.
    scales: Array | None = None  # (2, origins) the absolute and the squared naive error
    pinball: Array | None = None  # (steps, origins) if there are bounds
    fault: str | None = None  # why some forecast is lacking

    def take(self, which: Sequence[int]) -> "Block":
        """The forecasts from some of the origins, for a plot. The losses stay those of them all."""
        return self._replace(
            rows=self.rows[which],
            series_indices=self.series_indices[which],
            y=self.y[:, which],
            mean=self.mean[:, which],
            bounds=None if self.bounds is None else self.bounds[..., which],
        )

    @np.errstate(over="ignore", invalid="ignore")
    def losses(self, level: float | None) -> list[Array]:
        """The first of `LOSSES` for each forecast, or all of them if there are bounds.

        An overflow must show in the scores, so only a missing value or forecast gives NaN.
        """
        if self.scales is None:
            raise ValueError(
                "This result was stored by an earlier release, which kept no scores by the step "
                "and something else. Run evaluate again."
            )
        sizes = np.abs(self.y - self.mean)
        losses = [sizes, sizes**2, sizes / self.scales[0], sizes**2 / self.scales[1]]
        if self.bounds is None or self.pinball is None or level is None:
            return losses
        lower, upper = self.bounds
        miss = np.maximum(np.maximum(lower - self.y, self.y - upper), 0)
        is_inside = np.where(np.isnan(miss), np.nan, miss == 0)
        # The interval score is that of Gneiting and Raftery.
        return [*losses, is_inside, upper - lower + 2 / (1 - level) * miss, self.pinball]

    def summands(self, level: float | None) -> Iterator[tuple[Array, Array]]:
        """For each loss, its value at each forecast or else 0, and whether it has one."""
        for loss in self.losses(level):
            is_known = ~np.isnan(loss)
            yield np.where(is_known, loss, 0.0), is_known

    def with_sums(self, level: float | None) -> "Block":
        """The block with `by_step` and `by_origin` worked out."""
        n_steps, n_origins = self.y.shape
        by_step = np.zeros((2, len(LOSSES), n_steps))
        by_origin = np.zeros((2, len(LOSSES), n_origins))
        for i, pair in enumerate(self.summands(level)):
            for j, values in enumerate(pair):
                by_step[j, i] = values.sum(axis=1)
                by_origin[j, i] = values.sum(axis=0)
        return self._replace(by_step=by_step, by_origin=by_origin)

    def without(self, is_dropped: Array, level: float | None) -> "Block":
        """The block with NaN in place of some forecasts."""
        names = [name for name in ("mean", "bounds", "pinball") if getattr(self, name) is not None]
        kept: Any = {name: np.where(is_dropped, np.nan, getattr(self, name)) for name in names}
        return self._replace(**kept).with_sums(level)


def checked_steps(steps: Any, stride: Any) -> tuple[int, int]:
    """Check ``steps`` and ``stride``. The stride is ``steps`` by default."""
    steps = whole_number("steps", steps, low=1, high=MAX_HORIZON)
    return steps, steps if stride is None else whole_number("stride", stride, low=1)


def checked_quantiles(quantiles: Any) -> tuple[float, ...]:
    """The probabilities of the pinball loss."""
    if quantiles is None:
        return DECILES
    return tuple(checked_probabilities("quantiles", quantiles).tolist())


def warn_of_lost_forecasts(model: str, blocks: list[Block]) -> None:
    """Warn if a row has a value and its regressors, and yet no forecast."""
    if lacking := [block for block in blocks if block.n_lost]:
        cause = lacking[0].fault or "Their series had no rows before their fold."
        warn_of_input(
            f"{model} has no forecast for some rows that have a value, so those are left out of "
            f"the scores. If series could not be fitted, use later folds or drop them. {cause}"
        )


def forecast_blocks(
    held_out: HeldOutRows,
    steps: int,
    stride: int,
    level: float | None,
    probabilities: Sequence[float] = DECILES,
    *,
    is_scaled: bool = True,
    progress: str | None = None,
) -> Iterator[Block]:
    """All forecasts of a fold. Without ``level``, nothing but their means is worked out."""
    origins = held_out.origins(steps, stride)
    held_out.warn_of_horizon(steps)
    series = held_out.series
    n_columns = math.prod(series.y.shape[1:])
    scales = full_nan(2, len(series.first_rows) * n_columns)
    if is_scaled:
        scales = held_out.naive_errors()
    if not held_out.has_quantiles:
        level = None
    n_quantiles = 1 if level is None else 2 + len(probabilities)
    size = max(min(_BLOCK_FORECASTS, _BLOCK_QUANTILES // n_quantiles) // (steps * n_columns), 1)
    cuts = np.arange(0, len(origins.rows), size)
    if progress is not None:  # a bar needs some blocks to move
        cuts = np.union1d(cuts, origins.bounds[: -1 : math.ceil(origins.n_series / 20)])
    parts = list(map(slice, cuts.tolist(), [*cuts[1:].tolist(), len(origins.rows)]))
    for part in with_progress(parts, progress):
        yield _block(held_out, origins.part(part), scales, level, probabilities).with_sums(level)


def _block(
    held_out: HeldOutRows,
    origins: Origins,
    scales: Array,
    level: float | None,
    probabilities: Sequence[float],
) -> Block:
    """A model of several series answers for them all from each origin. They stand side by side."""
    series = held_out.series
    steps = origins.n_steps
    n_columns = math.prod(series.y.shape[1:])
    series_indices = np.searchsorted(series.first_rows, origins.rows, "right") - 1
    targets = origins.leads[:, None] + origins.rows
    is_beyond = (targets >= held_out.stops[series_indices]).repeat(n_columns, axis=1)
    is_unknown = is_beyond | origins.lacks_regressors().repeat(n_columns, axis=1)
    series_indices = np.add.outer(series_indices, np.arange(n_columns)).ravel()
    y = series.y.take(targets, axis=0, mode="clip").reshape(steps, -1)
    y[is_beyond] = np.nan

    distribution = held_out.forecast(origins)
    mean = np.where(is_beyond, np.nan, distribution.mean.reshape(steps, -1))
    bounds = pinball = None
    if level is not None:
        wanted = np.append(interval_probabilities([level]), probabilities)
        with np.errstate(over="ignore", invalid="ignore"):
            quantiles = distribution.spread(wanted).quantiles.reshape(len(wanted), steps, -1)
            quantiles[:, np.isnan(mean)] = np.nan
            bounds = quantiles[:2].copy()
            pinball = _pinball(y, quantiles[2:], probabilities)
    return Block(
        rows=origins.rows.repeat(n_columns),
        series_indices=series_indices,
        y=y,
        mean=mean,
        bounds=bounds,
        by_step=np.empty(0),
        by_origin=np.empty(0),
        n_lost=int(np.count_nonzero(np.isnan(mean) & ~np.isnan(y) & ~is_unknown)),
        scales=scales[:, series_indices],
        pinball=pinball,
        fault=next(iter(distribution.faults.values()), held_out.failure),
    )


def _pinball(y: Array, quantiles: Array, probabilities: Sequence[float]) -> Array:
    total = np.zeros(y.shape)
    for probability, quantile in zip(probabilities, quantiles, strict=True):
        excess = y - quantile
        total += excess * (probability - (excess < 0))
    return total / max(len(probabilities), 1)


def scores_from(sums: Array) -> dict[str, Array]:
    """Each of `LOSSES` as a score, from its sums and counts."""
    means = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    scores = dict(zip(LOSSES, means, strict=True))
    return scores | {name: np.sqrt(scores[name]) for name in ("rmse", "rmsse")}
