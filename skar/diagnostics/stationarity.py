"""Is the series stationary? Compare its segments, and test for a unit root."""

import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, kolmogorov

from skar.arguments import whole_number
from skar.arrays import Array
from skar.diagnostics.correlograms import refuse_constant
from skar.diagnostics.hypothesis_tests import UnitRootResult, adf, kpss
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.ar.mle import burg_pacf
from skar.estimation.lagged_products import pairwise_acovf
from skar.estimation.settings import ARSettings
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import predict_rows
from skar.inputs.containers.table import observed_values
from skar.plots.stationarity import StationarityDisplay
from skar.process.polynomials import arma_acovf
from skar.storage.state import Stored, stored_as

_SHORTEST_SEGMENT = 8
_MAX_LAGS = 10

# The levels add up to about 5% of false alarms on a long stationary series.
_LEVELS = {"mean": 0.04, "variance": 0.01, "acf": 0.002}
_FINDINGS = {
    "unit root": (
        "a unit root cannot be ruled out, so it may wander or trend",
        "Difference it: diff=1 or diff='auto'.",
    ),
    "mean": (
        "its mean moves",
        "Difference it (diff=1), or add a regressor for the trend or the step.",
    ),
    "variance": (
        "its variance changes",
        "If the spread grows with the level, take square roots or logarithms. Otherwise fit the "
        "latest segments alone.",
    ),
    "acf": ("its autocorrelation changes", "Fit the latest segments alone."),
}


@stored_as("segment")
class Segment(NamedTuple):
    """Rows ``start`` to ``stop``. ``mean_se`` allows for autocorrelation; ``acf`` starts at 0."""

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
    kpss, adf : UnitRootResult
        Those tests of the whole series. ADF is NaN for a series without noise.
    pvalues : dict
        For a constant "mean", "variance" and "acf".
    problems : tuple of str
        Those of "unit root", "mean", "variance" and "acf" that speak against stationarity.
    """

    segments: tuple[Segment, ...]
    kpss: UnitRootResult
    adf: UnitRootResult
    pvalues: dict[str, float]
    problems: tuple[str, ...]
    series: Array = field(repr=False)

    @property
    def is_stationary(self) -> bool:
        """Whether nothing speaks against stationarity."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """The conclusion in words, with its reason and the remedy."""
        if self.problems:
            reasons = "; ".join(_FINDINGS[problem][0] for problem in self.problems)
            return f"The series is not stationary: {reasons}. {_FINDINGS[self.problems[0]][1]}"
        doubt = ""
        if self.kpss.pvalue < 0.05:
            doubt = " KPSS disagrees, as it often does for a persistent series."
        return (
            "The series looks stationary: its mean, variance and autocorrelation hold steady, and "
            f"it shows no sign of wandering.{doubt} Fit it as it is."
        )

    def plot(self, ax: Any = None) -> StationarityDisplay:
        """Draw the series with each segment's mean and spread, and their ACFs, on two Axes."""
        starts, stops, means, errors, variances, acfs = map(
            np.array, zip(*self.segments, strict=True)
        )
        edges = np.append(starts, stops[-1])
        return StationarityDisplay(self.series, edges, means, errors, variances, acfs).plot(ax)

    def __repr__(self) -> str:
        rows = [f"{'rows':>15} {'mean':>11} {'se':>10} {'variance':>11} {'acf(1)':>7}"]
        rows += [
            f"{f'{each.start}..{each.stop - 1}':>15} {each.mean:11.5g} {each.mean_se:10.3g} "
            f"{each.variance:11.4g} {each.acf[1]:7.2f}"
            for each in self.segments
        ]
        steady = ", ".join(f"{name} p={pvalue:.3f}" for name, pvalue in self.pvalues.items())
        relation = {0.01: "<=", 0.1: ">="}.get(self.kpss.pvalue, "=")
        tests = [
            f"No change in: {steady}",
            f"KPSS {self.kpss.statistic:.3f}, p{relation}{self.kpss.pvalue:.3f} "
            "(small: not stationary)",
            f"ADF {self.adf.statistic:.3f}, p={self.adf.pvalue:.3f} (small: no unit root)",
        ]
        return "\n".join([textwrap.fill(self.verdict, 88), *rows, *tests])


def check_stationarity(x: ArrayLike, *, n_segments: int = 5) -> StationarityReport:
    """Judge whether a series is stationary, and say why and what to do.

    The series fails if ADF cannot rule out a unit root, or if its mean, variance or lag-one
    autocorrelation changes by more than its own autocorrelation explains.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series. NaN is a missing value.
    n_segments : int, default=5
        How many segments to cut it into. Each needs 8 observed values.

    Returns
    -------
    StationarityReport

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
    # Within the segments, a drifting mean does not pass for autocorrelation.
    within = np.concatenate([part - each.mean for part, each in zip(parts, segments, strict=True)])
    model = _autoregression(within)
    innovations = np.split(within - predict_rows(model, within).mean, edges[1:-1])
    innovations[0][: model.n_lags] = np.nan
    pvalues = {
        "mean": _steady_mean(whole, model, _swing(WorkingSeries(within), model)),
        "variance": _steady_variance(innovations),
        "acf": _steady_correlation(innovations),
    }
    try:
        unit_root = adf(values)
    except ValueError:
        unit_root = UnitRootResult(np.nan, np.nan, 0)
    level = kpss(values)
    problems = ["unit root"] if unit_root.pvalue > 0.1 else []
    problems += [name for name, pvalue in pvalues.items() if pvalue < _LEVELS[name]]
    if np.isnan(unit_root.pvalue) and not problems and level.pvalue < 0.05:
        problems = ["mean"]
    return StationarityReport(segments, level, unit_root, pvalues, tuple(problems), values)


def _autoregression(values: Array) -> ARIMAModel:
    return fit_working_series(ARSettings("aicc", "burg"), WorkingSeries(values)).model


def _long_run_variance(model: ARIMAModel) -> float:
    """n times the variance of the mean of n values."""
    return model.sigma2 / max(float(1 - model.coef.sum()), 1e-8) ** 2


def _describe(part: Array, start: int) -> Segment:
    series = WorkingSeries(part)
    means, _ = pairwise_acovf(part, _MAX_LAGS, series.centre)
    rho = means * (1 - np.arange(_MAX_LAGS + 1) / len(part)) / (means[0] or np.nan)
    error = np.sqrt(_long_run_variance(_autoregression(part)) / series.n_observed)
    return Segment(start, start + len(part), float(series.mean), float(error), float(means[0]), rho)


def _swing(series: WorkingSeries, model: ARIMAModel) -> float:
    """How far cycles carry the partial sums to and fro, which the long-run variance leaves out."""
    acov = arma_acovf(burg_pacf(series, len(model.coef)), np.empty(0), series.n // 2)
    acov *= series.variance / acov[0]
    # The variance of a sum of m values, less m times the long-run variance.
    excess = np.cumsum(2 * np.cumsum(acov) - acov[0] - _long_run_variance(model))
    return float(np.sqrt(2 * np.log(series.n) * excess.max(initial=0)))  # the largest of n draws


def _steady_mean(whole: WorkingSeries, model: ARIMAModel, swing: float) -> float:
    """Under a steady mean, the scaled partial sums form a Brownian bridge, up to ``swing``."""
    excursion = max(np.abs(np.nancumsum(whole.values - whole.mean)).max() - swing, 0.0)
    variance = max(_long_run_variance(model), whole.noise_floor)
    return float(kolmogorov(excursion / np.sqrt(whole.n_observed * variance)))


def _steady_variance(innovations: list[Array]) -> float:
    """Levene's test, on residuals so that autocorrelation does not upset it."""
    return _equal_means([np.abs(each) for each in innovations])


def _steady_correlation(innovations: list[Array]) -> float:
    """Where one model fits all segments, no segment's residuals stay correlated."""
    signs = [np.sign(each) for each in innovations]
    return _equal_means([each[1:] * each[:-1] for each in signs])


def _equal_means(groups: list[Array]) -> float:
    groups = [kept for each in groups if len(kept := each[~np.isnan(each)])]
    if len(groups) < 2 or (pooled := np.concatenate(groups)).var() == 0:
        return 1.0
    between = sum(len(each) * (each.mean() - pooled.mean()) ** 2 for each in groups)
    return float(chdtrc(len(groups) - 1, between / pooled.var()))
