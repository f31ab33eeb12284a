"""Is the series stationary? Compare its segments, and test for a unit root."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skar.arguments import whole_number
from skar.arrays import Array, full_nan, observed_span
from skar.diagnostics.change_tests import change_pvalues, steady_mean
from skar.diagnostics.correlograms import refuse_constant
from skar.diagnostics.hypothesis_tests import UnitRootResult, adf, kpss
from skar.diagnostics.mean_patterns import dickey_fuller, find_pattern, find_season, is_rounding
from skar.diagnostics.verdict import Findings, verdict
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.lagged_products import pairwise_acf
from skar.estimation.records import ARSettings
from skar.estimation.working_series import WorkingSeries
from skar.exceptions import warns_once
from skar.inputs.containers.reading import observed_values, read_series
from skar.inputs.time.index import TimeIndex
from skar.plots.axes import plot_times
from skar.plots.diagnostics import StationarityDisplay
from skar.storage.state import Stored, stored_as

_SHORTEST_SEGMENT = 8
_MAX_LAGS = 10

# The levels add up to about 5% of false alarms on a long stationary series.
_LEVELS = {"mean": 0.04, "variance": 0.01, "acf": 0.002}
# Under a unit root, n (1 - lag-one autocorrelation) stays below this in 99% of samples, and the
# Dickey-Fuller statistic above that.
_COEFFICIENT_BOUND, _STATISTIC_BOUND = 20.7, -3.5
# A series is too short to tell if it cannot be told from an AR(1) with this coefficient either,
# and ADF has fewer rows than that.
_PERSISTENT, _SHORT = 0.8, 150


@stored_as("segment")
class Segment(NamedTuple):
    """One stretch of a series in a `StationarityReport`, as a named tuple.

    Attributes
    ----------
    start : int
        The position of its first row in the report's ``series``.
    stop : int
        The position just after its last row.
    mean : float
        The mean of its values.
    mean_se : float
        The standard error of that mean, which allows for autocorrelation.
    variance : float
        The variance of its values.
    acf : ndarray of shape (11,)
        Its autocorrelations at lags 0 to 10, with NaN where there is none.
    """

    start: int
    stop: int
    mean: float
    mean_se: float
    variance: float
    acf: Array


@dataclass(frozen=True, repr=False, eq=False)
class StationarityReport(Stored):
    """What `check_stationarity` found. Print it for the verdict and the table.

    Attributes
    ----------
    segments : tuple of Segment
        Each has ``start``, ``stop``, ``mean``, ``mean_se``, ``variance`` and ``acf``.
    kpss : UnitRootResult
        The KPSS test of the whole series. A small p-value speaks against stationarity.
    adf : UnitRootResult
        The augmented Dickey-Fuller test of the whole series. A small p-value speaks against a unit
        root. It is NaN for a series without noise.
    pvalues : dict
        For a constant "mean", "variance" and "acf", after any season is taken out.
    problems : tuple of str
        Those of "unit root", "mean", "variance" and "acf" that speak against stationarity.
        "unit root" means that none is ruled out, which on a short series may prove little.
    series : ndarray of shape (n,)
        The values that were checked, from the first observation to the last.
    """

    segments: tuple[Segment, ...]
    kpss: UnitRootResult
    adf: UnitRootResult
    pvalues: dict[str, float]
    problems: tuple[str, ...]
    series: Array = field(repr=False)
    _findings: Findings = Findings()  # noqa: RUF009 (a tuple cannot change)
    _labels: TimeIndex | None = None  # of the rows of `series`

    @property
    def is_stationary(self) -> bool:
        """Whether nothing speaks against stationarity, so that ``problems`` is empty.

        Returns
        -------
        bool
        """
        return not self.problems

    @property
    def verdict(self) -> str:
        """The conclusion in words, with its reason and the remedy.

        Returns
        -------
        str
        """
        return verdict(
            self.problems,
            self._findings,
            kpss_pvalue=self.kpss.pvalue,
            variance_pvalue=self.pvalues["variance"],
            step_label=self._label(self._findings.step_row) if self._labels else "",
        )

    def plot(self, ax: Any = None) -> StationarityDisplay:
        """Draw the series with each segment's mean and spread, beside their autocorrelations.

        Parameters
        ----------
        ax : array-like of shape (2,), optional
            The two matplotlib Axes to draw on. By default a new figure is made.

        Returns
        -------
        StationarityDisplay
            The object that holds the figure and the plotted numbers.
        """
        starts, stops, means, errors, variances, acfs = map(
            np.array, zip(*self.segments, strict=True)
        )
        edges = np.append(starts, stops[-1])
        index = plot_times(self._labels.native()) if self._labels else None
        display = StationarityDisplay(
            self.series, edges, means, errors, variances, acfs, index=index
        )
        return display.plot(ax)

    def _label(self, row: int) -> str:
        """The time of a row, or else its number."""
        if self._labels is None:
            return str(row)
        if self._labels.kind == "float":
            return str(round(float(self._labels.values[row]), 6))
        return self._labels.text(row)

    def __repr__(self) -> str:
        label = self._label
        spans = [f"{label(each.start)}..{label(each.stop - 1)}" for each in self.segments]
        width = max(15, *map(len, spans))
        rows = [f"{'rows':>{width}} {'mean':>11} {'se':>10} {'variance':>11} {'acf(1)':>7}"]
        rows += [
            f"{span:>{width}} {each.mean:11.5g} {each.mean_se:10.3g} "
            f"{each.variance:11.4g} {each.acf[1]:7.2f}"
            for span, each in zip(spans, self.segments, strict=True)
        ]
        relation = {0.01: "<=", 0.1: ">="}.get(self.kpss.pvalue, "=")
        tests = [
            *(_change_in_words(name, pvalue) for name, pvalue in self.pvalues.items()),
            f"KPSS {self.kpss.statistic:.3f}, p{relation}{self.kpss.pvalue:.3f} "
            "(small: not stationary)",
            f"ADF {self.adf.statistic:.3f}, p={self.adf.pvalue:.3f} (small: no unit root)",
        ]
        if self._findings.period:
            tests.append("The tests for a change leave the season out. KPSS and ADF do not.")
        return "\n".join([textwrap.fill(self.verdict, 88), *rows, *tests])


def _change_in_words(name: str, pvalue: float) -> str:
    subject, level = "autocorrelation" if name == "acf" else name, _LEVELS[name]
    p = "p<0.001" if pvalue < 0.001 else f"p={pvalue:.3f}"
    if pvalue < level:
        return f"The {subject} changes ({p}, below the threshold of {level})."
    return f"No change was found in the {subject} ({p}, threshold {level})."


def _observed_labels(x: ArrayLike) -> TimeIndex | None:
    """The labels from the first observation to the last, unless they merely number those rows."""
    array = read_series(x)
    labels = array.labels and array.labels[observed_span(array.values[:, 0])]
    if labels is None or (labels.may_be_default and labels.values[-1] == len(labels) - 1):
        return None
    return labels


@warns_once
def check_stationarity(x: ArrayLike, *, n_segments: int = 5) -> StationarityReport:
    """Judge whether a series is stationary, and say why and what to do.

    A stationary series keeps the same mean, variance and autocorrelation over time, which AR and
    ARMA models assume. A series fails if `adf` cannot rule out that it wanders like a random walk
    (a unit root), or if its mean, variance or lag-one autocorrelation changes by more than its own
    autocorrelation explains. A season is taken out first. The verdict names a season, a straight
    trend or a step, and says when the series is too short to tell.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, oldest value first. NaN marks a missing value.
    n_segments : int, default=5
        The number of stretches that are compared. Each needs 8 observed values.

    Returns
    -------
    StationarityReport
        The verdict, the tests and the segments. Print it, or call its ``plot``.

    Examples
    --------
    >>> from skar import check_stationarity, datasets
    >>> report = check_stationarity(datasets.load_nile().data)
    >>> report.is_stationary, report.problems
    (False, ('mean',))
    """
    values, n_segments = observed_values(x).copy(), whole_number("n_segments", n_segments, low=2)
    present = np.flatnonzero(~np.isnan(values))
    if len(present) < _SHORTEST_SEGMENT * n_segments:
        raise ValueError(
            f"{n_segments} segments need at least {_SHORTEST_SEGMENT * n_segments} values, and "
            f"the series has n={len(present)}. Lower n_segments, or supply more data."
        )
    whole = WorkingSeries(values)
    refuse_constant(whole, "changes to test")
    edges = np.append([rows[0] for rows in np.array_split(present, n_segments)], len(values))
    parts = np.split(values, edges[1:-1])
    segments = tuple(_describe(part, int(start)) for part, start in zip(parts, edges, strict=False))
    period, adjusted = find_season(values)
    level, unit_root = kpss(values), _adf_or_nan(values)
    problems: list[str]
    if period and is_rounding(adjusted, values):
        pvalues, problems, findings = dict.fromkeys(_LEVELS, 1.0), [], Findings(period=period)
    else:
        pvalues, problems, findings = _judge(adjusted, edges[:-1], period, unit_root)
    return StationarityReport(
        segments=segments,
        kpss=level,
        adf=unit_root,
        pvalues=pvalues,
        problems=tuple(problems),
        series=values,
        _findings=findings,
        _labels=_observed_labels(x),
    )


def _judge(
    values: Array, edges: Array, period: int, unit_root: UnitRootResult
) -> tuple[dict[str, float], list[str], Findings]:
    """The p-values and problems of a series without its season, and what lies behind them."""
    if period:
        unit_root = _adf_or_nan(values)
    series, pvalues = WorkingSeries(values), change_pvalues(values, edges, period)
    n, lag_one = series.n_observed, pairwise_acf(series.values, 1, series.centre)[1]
    changes = [name for name, pvalue in pvalues.items() if pvalue < _LEVELS[name]]
    if (
        np.isnan(unit_root.pvalue)
        and "mean" not in changes
        and (level := kpss(values)).pvalue < _LEVELS["mean"]
    ):
        # Without noise, or without rows for ADF, there is only KPSS to go by.
        pvalues["mean"], changes = level.pvalue, ["mean", *changes]
    # A narrow rejection by ADF does not clear a series that is as smooth as a random walk.
    is_smooth = n * (1 - lag_one) < _COEFFICIENT_BOUND
    may_wander = unit_root.pvalue > (0.04 if is_smooth else 0.1)
    if may_wander and not is_smooth:
        may_wander = not dickey_fuller(values) < _STATISTIC_BOUND
    if (may_wander or "mean" in changes) and (pattern := find_pattern(values)):
        # Left in, the line or the step would pass for autocorrelation, or for a change in it.
        around = min(pvalues["mean"], steady_mean(values, pattern.residuals, 2, period))
        if around < _LEVELS["mean"]:
            left = {"variance": 1.0, "acf": 1.0}
            if not is_rounding(pattern.residuals, values):
                left = change_pvalues(pattern.residuals, edges, period)
            pvalues = {name: max(pvalues[name], left[name]) for name in ("variance", "acf")}
            pvalues = {"mean": around} | pvalues
            others = [name for name in ("variance", "acf") if pvalues[name] < _LEVELS[name]]
            findings = Findings(period=period, pattern=pattern.kind, step_row=pattern.row)
            return pvalues, ["mean", *others], findings
    if not may_wander:
        return pvalues, changes, Findings(period=period)
    # The upper 5% point of the lag-one autocorrelation of such an AR(1), with its bias.
    bound = _PERSISTENT - (1 + 4 * _PERSISTENT) / n + 1.645 * np.sqrt((1 - _PERSISTENT**2) / n)
    is_too_short = series.n_complete_rows(unit_root.lags + 1) < _SHORT and lag_one < bound
    is_too_short = is_too_short and kpss(values).pvalue > 0.01
    if is_too_short:
        # Short segments hide this much persistence, so the model must come from the whole series.
        pvalues["mean"] = max(pvalues["mean"], steady_mean(values, values - series.mean, 1, period))
        changes = [name for name in changes if pvalues[name] < _LEVELS[name]]
    return (
        pvalues,
        ["unit root", *changes],
        Findings(period=period, is_too_short=bool(is_too_short)),
    )


def _adf_or_nan(values: Array) -> UnitRootResult:
    try:
        return adf(values)
    except ValueError:
        return UnitRootResult(statistic=np.nan, pvalue=np.nan, lags=0)


def _describe(part: Array, start: int) -> Segment:
    series = WorkingSeries(part)
    model = fit_working_series(ARSettings("aicc", "burg"), series).model
    long_run_variance = model.sigma2 / max(float(1 - model.coef.sum()), 1e-8) ** 2
    rho = full_nan(_MAX_LAGS + 1)
    if series.variance:
        last = min(_MAX_LAGS, series.n - 1)
        rho[: last + 1] = pairwise_acf(series.values, last, series.centre)
    return Segment(
        start=start,
        stop=start + len(part),
        mean=float(series.mean),
        mean_se=float(np.sqrt(long_run_variance / series.n_observed)),
        variance=float(series.variance),
        acf=rho,
    )
