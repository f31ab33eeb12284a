"""Is the series stationary? Compare its segments, and test for a unit root."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skar.arguments import whole_number
from skar.arrays import Array, full_nan, observed_span
from skar.diagnostics.change_tests import (
    change_pvalues,
    dickey_fuller,
    find_pattern,
    is_rounding,
    steady_mean,
)
from skar.diagnostics.correlograms import refuse_constant
from skar.diagnostics.hypothesis_tests import UnitRootResult, adf, kpss
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.differencing import DICKEY_FULLER_BOUND
from skar.estimation.lagged_products import pairwise_acf
from skar.estimation.outliers import fit_screen
from skar.estimation.records import ARSettings
from skar.estimation.season_search import candidate_periods, shortest_period, without_closures
from skar.estimation.seasons import Season, detrended, find_seasons, phase_means
from skar.estimation.working_series import WorkingSeries
from skar.exceptions import warns_once
from skar.inputs.containers.reading import LabelledArray, observed_values, read_series
from skar.inputs.time.clock import Clock
from skar.inputs.time.index import TimeIndex
from skar.plots.axes import plot_times
from skar.plots.diagnostics import StationarityDisplay
from skar.storage.state import Stored, stored_as

_SHORTEST_SEGMENT = 8
_MAX_LAGS = 10

# The levels add up to about 5% of false alarms on a long stationary series.
_LEVELS = {"mean": 0.04, "variance": 0.01, "acf": 0.002}
# Under a unit root, the Dickey-Fuller statistic stays above this in 99% of samples.
_STATISTIC_BOUND = -3.5
# A series that may have a unit root is "too short to tell" if it may as well be an AR(1) with the
# coefficient _PERSISTENT, and ADF has fewer than _FEW_ADF_ROWS rows.
_PERSISTENT = 0.8
_FEW_ADF_ROWS = 150

_REASONS = {
    "unit root": "a unit root cannot be ruled out, so it may wander or trend",
    "mean": "its mean moves",
    "line": "its mean moves along a straight trend",
    "step": "its mean moves, most like a step at row {row}",
    "variance": "its variance changes",
    "acf": "its autocorrelation changes",
}
_REMEDIES = {
    "unit root": "Difference it: diff=1 or diff='auto'.",
    "mean": "Add a regressor for the trend or the step, or use diff=1 if the level wanders.",
    "line": (
        "Add the time as a regressor, such as numpy.arange(n). If the trend may not last, use "
        "diff=1 instead."
    ),
    "step": (
        "Add a regressor that is 0 before that row and 1 from it on, or fit the later rows alone. "
        "For a gradual trend use the time as the regressor. If the level may move again, use "
        "diff=1."
    ),
    "variance": (
        "If the variance grows with the level, fit with box_cox='auto', or box_cox=0 for "
        "logarithms. Otherwise fit the latest segments alone."
    ),
    "acf": "Fit the latest segments alone.",
}
_TOO_SHORT = (
    "The series is too short to tell whether it is stationary: a unit root cannot be ruled out, "
    "and neither can a slow return to a steady mean. Compare diff=0 with diff=1 on held-out rows, "
    "or use diff='auto'."
)


@stored_as("stationarity_findings")
class Findings(NamedTuple):
    """What the check knows beyond its list of problems."""

    period: int = 0  # of the season, if there is one
    pattern: str = ""  # "line" or "step", if the mean moves in that way
    step_row: int = 0  # the first row after a step in the mean, counted from 0
    is_too_short: bool = False  # whether the series is too short to be judged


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
        conclusion = self._problems_in_words() if self.problems else self._pass_in_words()
        period = self._findings.period
        if not period:
            return conclusion
        return (
            f"The series has a season of {period} rows. Model it with period={period} and "
            "seasonal_diff=1 or ARMARegressor's seasonal orders, or with seasonal dummies or "
            f"Fourier terms as regressors. Apart from the season, t{conclusion[1:]}"
        )

    def plot(self, ax: Any = None) -> StationarityDisplay:
        """Draw the series with each segment's mean and standard deviation, beside their ACFs.

        Parameters
        ----------
        ax : array-like of shape (2,), optional
            The two matplotlib Axes to draw on. By default a new figure is made.

        Returns
        -------
        StationarityDisplay
            The object that holds the figure and the plotted numbers.
        """
        segments = self.segments
        display = StationarityDisplay(
            series=self.series,
            edges=[*(each.start for each in segments), segments[-1].stop],
            means=[each.mean for each in segments],
            mean_errors=[each.mean_se for each in segments],
            variances=[each.variance for each in segments],
            acfs=[each.acf for each in segments],
            index=plot_times(self._labels.native()) if self._labels else None,
        )
        return display.plot(ax)

    def _problems_in_words(self) -> str:
        findings = self._findings
        names = list(self.problems)
        if findings.is_too_short:
            names.remove("unit root")
            if not names:
                return _TOO_SHORT
        if findings.pattern:
            names[names.index("mean")] = findings.pattern
        row = str(findings.step_row)
        if self._labels:
            row += f" ({self._label(findings.step_row)})"
        reasons = "; ".join(_REASONS[name].format(row=row) for name in names)
        text = f"The series is not stationary: {reasons}. {_REMEDIES[names[0]]}"
        if "variance" in names[1:]:
            text += " If the variance grows with the level, also set box_cox='auto'."
        if findings.is_too_short:
            text += " It is too short to tell whether it also has a unit root."
        return text

    def _pass_in_words(self) -> str:
        text = (
            "The series looks stationary: no test finds a change in its mean, variance or "
            "autocorrelation, and it shows no sign of wandering."
        )
        if self.kpss.pvalue < 0.05:
            text += " KPSS disagrees, as it often does for a persistent series."
        if self.pvalues["variance"] < 0.025:
            text += (
                " Its variance only just passes. If it grows with the level, fit with "
                "box_cox='auto'."
            )
        elif not self._findings.period:
            text += " Fit it as it is."
        return text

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
        # The table of KPSS ends at these two p-values, so they are only bounds.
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
    subject = "autocorrelation" if name == "acf" else name
    level = _LEVELS[name]
    p = "p<0.001" if pvalue < 0.001 else f"p={pvalue:.3f}"
    if pvalue < level:
        return f"The {subject} changes ({p}, below the threshold of {level})."
    return f"No change was found in the {subject} ({p}, threshold {level})."


@warns_once
def check_stationarity(x: ArrayLike, *, n_segments: int = 5) -> StationarityReport:
    """Judge whether a series is stationary, and say why and what to do.

    A stationary series keeps the same mean, variance and autocorrelation over time, which AR and
    ARMA models assume. A series fails if `adf` cannot rule out that it wanders like a random walk
    (a unit root), or if its mean, variance or lag-one autocorrelation changes by more than its own
    autocorrelation explains. A season is taken out first, if `AutoForecaster` would find one. The
    verdict names a season, a straight trend or a step, and says when the series is too short to
    tell.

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
    values = observed_values(x).copy()
    n_segments = whole_number("n_segments", n_segments, low=2)
    present = np.flatnonzero(~np.isnan(values))
    if len(present) < _SHORTEST_SEGMENT * n_segments:
        raise ValueError(
            f"{n_segments} segments need at least {_SHORTEST_SEGMENT * n_segments} values, and "
            f"the series has n={len(present)}. Lower n_segments, or supply more data."
        )
    refuse_constant(WorkingSeries(values), "changes to test")
    starts = np.array([rows[0] for rows in np.array_split(present, n_segments)])
    parts = np.split(values, starts[1:])
    segments = tuple(map(_describe_segment, parts, starts.tolist()))

    array = read_series(x)
    unit_root = _adf_or_nan(values)
    season = _first_season(values, array.labels)
    if season is None:
        judgement = _judge(values, starts, period=0, unit_root=unit_root)
    else:
        judgement = _judge_without_season(values, starts, season)
    return StationarityReport(
        segments=segments,
        kpss=kpss(values),
        adf=unit_root,
        pvalues=judgement.pvalues,
        problems=judgement.problems,
        series=values,
        _findings=judgement.findings,
        _labels=_observed_labels(array),
    )


class _Judgement(NamedTuple):
    """The outcome of the tests on one series."""

    pvalues: dict[str, float]  # by the name of each test
    problems: tuple[str, ...]  # the names of the ways in which the series is not stationary
    findings: Findings


def _first_season(values: Array, labels: TimeIndex | None) -> Season | None:
    """The season whose period `AutoForecaster` reports for this series."""
    clock = Clock.of(labels, warn=False)
    period_of_dates = clock.seasonal_period if clock else None
    no_regressors = np.empty((len(values), 0))
    periods = candidate_periods(
        values, no_regressors, period_of_dates, may_have_longer=period_of_dates is not None
    )
    opened, closures = without_closures(values, no_regressors, periods)
    screen = fit_screen(opened, periods, may_multiply=True)
    screened = opened if screen is None else screen.apply(opened, 0).values
    is_positive = not (opened[~np.isnan(screened)] < 0).any()
    seasons = find_seasons(screened, periods, may_multiply=is_positive)
    period = shortest_period(seasons, closures)
    if period == 1:
        return None
    if closures is None or not closures.phases:
        return seasons[0]
    # The closed rows are tested too, so here they are part of the pattern.
    pattern = phase_means(detrended(values, period), period)
    return Season(pattern, is_multiplicative=False, n_params=period - 1)


def _judge_without_season(values: Array, starts: Array, season: Season) -> _Judgement:
    period = season.period
    centred = values - np.nanmean(values)
    repeated = np.resize(phase_means(centred, period), len(values))
    if is_rounding(centred - repeated, values):
        # The series repeats exactly, so the tests would see only the error of the decomposition.
        return _Judgement(
            dict.fromkeys(_LEVELS, 1.0), problems=(), findings=Findings(period=period)
        )
    adjusted = season.removed(values, 0)
    return _judge(adjusted, starts, period=period, unit_root=_adf_or_nan(adjusted))


def _judge(values: Array, starts: Array, period: int, unit_root: UnitRootResult) -> _Judgement:
    """Test a series from which any season, of this ``period``, has been taken out."""
    pvalues = change_pvalues(values, starts, period)
    if np.isnan(unit_root.pvalue) and "mean" not in _changes(pvalues):
        # Without noise, or without rows for ADF, there is only KPSS to go by.
        kpss_pvalue = kpss(values).pvalue
        if kpss_pvalue < _LEVELS["mean"]:
            pvalues["mean"] = kpss_pvalue

    series = WorkingSeries(values)
    lag_one = pairwise_acf(series.values, 1, series.centre)[1]
    may_wander = _may_wander(series, lag_one, unit_root)
    if may_wander or "mean" in _changes(pvalues):
        judgement = _judge_around_pattern(values, starts, period, pvalues)
        if judgement is not None:
            return judgement
    if not may_wander:
        return _Judgement(pvalues, _changes(pvalues), Findings(period=period))

    is_too_short = _is_too_short(series, lag_one, unit_root)
    if is_too_short:
        # Short segments hide this much persistence, so the model must come from the whole series.
        of_whole = steady_mean(values, values - series.mean, n_means=1, period=period)
        pvalues["mean"] = max(pvalues["mean"], of_whole)
    findings = Findings(period=period, is_too_short=is_too_short)
    return _Judgement(pvalues, ("unit root", *_changes(pvalues)), findings)


def _judge_around_pattern(
    values: Array, starts: Array, period: int, pvalues: dict[str, float]
) -> _Judgement | None:
    """Test again without the line or the step that the mean follows. None if it follows neither.

    Left in, either would be mistaken for autocorrelation, or for a change in it.
    """
    pattern = find_pattern(values)
    if pattern is None:
        return None
    mean_pvalue = steady_mean(values, pattern.residuals, n_means=2, period=period)
    revised = {"mean": min(pvalues["mean"], mean_pvalue), "variance": 1.0, "acf": 1.0}
    if "mean" not in _changes(revised):
        return None
    if not is_rounding(pattern.residuals, values):
        of_residuals = change_pvalues(pattern.residuals, starts, period)
        for name in ("variance", "acf"):
            revised[name] = max(pvalues[name], of_residuals[name])
    findings = Findings(period=period, pattern=pattern.kind, step_row=pattern.row)
    return _Judgement(revised, _changes(revised), findings)


def _changes(pvalues: dict[str, float]) -> tuple[str, ...]:
    """The names of the tests that find a change."""
    return tuple(name for name, pvalue in pvalues.items() if pvalue < _LEVELS[name])


def _may_wander(series: WorkingSeries, lag_one: float, unit_root: UnitRootResult) -> bool:
    """Whether a unit root cannot be ruled out."""
    if series.n_observed * (1 - lag_one) < DICKEY_FULLER_BOUND:
        # The series is as smooth as a random walk, so a narrow rejection by ADF is not enough.
        return unit_root.pvalue > 0.04
    return unit_root.pvalue > 0.1 and not dickey_fuller(series.values) < _STATISTIC_BOUND


def _is_too_short(series: WorkingSeries, lag_one: float, unit_root: UnitRootResult) -> bool:
    """Whether a persistent AR(1) cannot be ruled out either, for want of rows."""
    if series.n_complete_rows(unit_root.lags + 1) >= _FEW_ADF_ROWS:
        return False
    n = series.n_observed
    bias = (1 + 4 * _PERSISTENT) / n
    standard_error = np.sqrt((1 - _PERSISTENT**2) / n)
    upper_5_percent = _PERSISTENT - bias + 1.645 * standard_error
    return bool(lag_one < upper_5_percent and kpss(series.values).pvalue > 0.01)


def _adf_or_nan(values: Array) -> UnitRootResult:
    try:
        return adf(values)
    except ValueError:
        return UnitRootResult(statistic=np.nan, pvalue=np.nan, lags=0)


def _describe_segment(part: Array, start: int) -> Segment:
    series = WorkingSeries(part)
    model = fit_working_series(ARSettings("aicc", "burg"), series).model
    gain = max(float(1 - model.coef.sum()), 1e-8)
    long_run_variance = model.sigma2 / gain**2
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


def _observed_labels(array: LabelledArray) -> TimeIndex | None:
    """The labels from the first observation to the last, unless they merely number those rows."""
    if array.labels is None:
        return None
    labels = array.labels[observed_span(array.values[:, 0])]
    if labels.may_be_default and labels.values[-1] == len(labels) - 1:
        return None
    return labels
