"""Tests for white noise, for stationarity and for a unit root."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, ndtr

from skar.arguments import MAX_ORDER, whole_number
from skar.arrays import Array
from skar.diagnostics.correlograms import refuse_constant
from skar.estimation.ar.ols import ols
from skar.estimation.criteria import criterion_values
from skar.estimation.differencing import KPSS_TABLE, bartlett_variance, partial_sum_energy
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.lagged_products import lagged_products, pairwise_acovf
from skar.estimation.working_series import WorkingSeries
from skar.inputs.containers.reading import observed_values
from skar.storage.state import stored_as


class LjungBoxResult(NamedTuple):
    """The outcome of `ljung_box`, as a named tuple.

    Attributes
    ----------
    statistic : float
        The weighted sum of the squared autocorrelations.
    pvalue : float
        The probability of so large a statistic if the series were uncorrelated noise.
    df : int
        The degrees of freedom, which are ``lags - n_params``. A lag at which missing values leave
        no pair does not count.
    """

    statistic: float
    pvalue: float
    df: int


@stored_as("unit_root_result")
class UnitRootResult(NamedTuple):
    """The outcome of `kpss` or `adf`, as a named tuple.

    Attributes
    ----------
    statistic : float
        The value of the test statistic.
    pvalue : float
        The p-value. A small one speaks against stationarity in `kpss`, and for it in `adf`.
    lags : int
        The number of lags that the test used.
    """

    statistic: float
    pvalue: float
    lags: int


def ljung_box(x: ArrayLike, lags: int = 10, *, n_params: int = 0) -> LjungBoxResult:
    """Test whether a series is uncorrelated noise, by the Ljung-Box test.

    A small p-value says that it is not. For residuals, that means the model has missed a pattern.

    Parameters
    ----------
    x : array-like of shape (n,)
        A series, or a model's ``resid_``. NaN marks a missing value. For a model of a series with
        missing values use its ``summary()``, which allows for the larger errors that follow them.
    lags : int, default=10
        The number of autocorrelations that are tested together, from lag 1.
    n_params : int, default=0
        The number of AR and MA coefficients that were fitted, if x holds residuals.

    Returns
    -------
    LjungBoxResult
        A named tuple of ``statistic``, ``pvalue`` and the degrees of freedom ``df``.

    Examples
    --------
    >>> from skar import datasets, ljung_box
    >>> ljung_box(datasets.load_nile().data).pvalue < 0.001
    True
    """
    lags = whole_number("lags", lags, low=1)
    n_params = whole_number("n_params", n_params)
    if lags <= n_params:
        raise ValueError(
            f"lags={lags} with n_params={n_params} leaves no degrees of freedom. Use more lags "
            "than fitted coefficients."
        )
    series = _checked_series(x, lags + 1, f"The Ljung-Box test at {lags} lags")
    acov, pairs = pairwise_acovf(series.values, lags, series.centre)
    rho = acov[1:] / acov[0]
    n = series.n_observed
    # Without holes a lag has n - k pairs, and this is n (n + 2) sum r[k]**2 / (n - k).
    statistic = float((n + 2) / n * np.nansum(pairs[1:] * rho**2))
    df = int(np.count_nonzero(pairs[1:])) - n_params
    if df < 1:
        raise ValueError(
            f"The holes leave pairs of values at only {df + n_params} of the {lags} lags, which "
            "leaves no degrees of freedom. Use more lags."
        )
    return LjungBoxResult(statistic=statistic, pvalue=float(chdtrc(df, statistic)), df=df)


def with_known_lags(residuals: Array, polynomial: Array) -> Array:
    """The residuals of an autoregression, with NaN in rows that have a hole among their lags.

    Those rows are predicted from imputed values, so their errors are larger, and correlated.
    """
    is_hole = np.isnan(residuals)
    first_residual = np.argmin(is_hole)
    is_hole[:first_residual] = False
    affected = np.convolve(is_hole, polynomial != 0)[: len(residuals)]
    return np.where(affected, np.nan, residuals)


def kpss(x: ArrayLike, *, lags: int | None = None) -> UnitRootResult:
    """Test whether a series stays around a constant level, by the KPSS test.

    A small p-value says that it does not, so it is not stationary and may need ``diff=1``.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, oldest value first. NaN marks a missing value.
    lags : int, optional
        The number of lags in the estimate of the long-run variance. By default it is chosen from
        the data, by the rule of Hobijn, Franses and Ooms.

    Returns
    -------
    UnitRootResult
        A named tuple of ``statistic``, ``pvalue`` and ``lags``. The p-value comes from a table that
        spans 0.01 to 0.10, so read those two as "at most" and "at least".

    Examples
    --------
    >>> from skar import datasets, kpss
    >>> kpss(datasets.load_nile().data).pvalue
    0.01
    """
    needed = 3
    if lags is not None:
        needed = max(whole_number("lags", lags) + 1, needed)
    series = _checked_series(x, needed, "The KPSS test")
    # A hole counts as zero: it adds nothing to the partial sums, nor to their long-run variance.
    centred = np.nan_to_num(series.values - series.centre)
    if lags is None:
        lags = _kpss_lags(centred)
    long_run_variance = bartlett_variance(lagged_products(centred, lags) / series.n)
    statistic = partial_sum_energy(centred) / long_run_variance
    pvalue = np.interp(statistic, list(KPSS_TABLE.values()), list(KPSS_TABLE))
    return UnitRootResult(statistic=float(statistic), pvalue=float(pvalue), lags=int(lags))


def _kpss_lags(centred: Array) -> int:
    """The bandwidth of Hobijn, Franses and Ooms: 1.1447 (n (s1 / s0)**2)**(1/3)."""
    n = len(centred)
    products = lagged_products(centred, int(n ** (2 / 9)))
    s0 = 2 * products.sum() - products[0]
    s1 = 2 * np.arange(len(products)) @ products
    ratio = s1 / s0 if s0 else np.inf
    return int(min(1.1447 * (ratio**2 * n) ** (1 / 3), n - 1))


def adf(x: ArrayLike, *, lags: int | None = None) -> UnitRootResult:
    """Test whether a series wanders like a random walk, by the augmented Dickey-Fuller test.

    A small p-value says that it does not: it has no unit root. The regression has a constant.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series. NaN marks a missing value, and the rows that need one are left out.
    lags : int, optional
        The number of earlier differences in the regression. By default the AIC chooses it, up to
        ``12 (n/100)**(1/4)``.

    Returns
    -------
    UnitRootResult
        A named tuple of ``statistic``, ``pvalue`` (MacKinnon's 1994 approximation) and ``lags``.

    Examples
    --------
    >>> from skar import adf, datasets
    >>> round(adf(datasets.load_sunspots().data).statistic, 3)
    -2.838
    """
    # Regressing a difference on a level and k differences is the same as fitting an AR(k + 1).
    order = 1
    if lags is not None:
        order += whole_number("lags", lags, high=MAX_ORDER)
    series = _checked_series(x, 2 * order + 2, "The ADF test")
    if lags is None:
        order = adf_order(series, "aic")
    n_rows = series.n_complete_rows(order)
    if n_rows < order + 2:
        raise ValueError(
            f"The ADF test needs {order + 2} rows whose {order} lags are all known, and the holes "
            f"leave {n_rows}. Use fewer lags, or the KPSS test."
        )
    r_factor = lag_r_factor(series, np.arange(1, order + 1))[1:, 1:]
    if np.abs(np.diagonal(r_factor)).min() ** 2 <= n_rows * series.noise_floor:
        raise ValueError(
            "The series follows an exact recursion, such as a straight line, so there is no noise "
            "for the ADF test to work with. Check the data."
        )
    # The statistic is the t ratio of sum(coef) - 1.
    loadings = solve_triangular(r_factor[:-1, :-1], np.ones(order), trans="T")
    deviation = abs(r_factor[-1, -1]) / math.sqrt(n_rows - order - 1)
    coef_sum = loadings @ r_factor[:-1, -1]
    standard_error = deviation * np.linalg.norm(loadings)
    statistic = float((coef_sum - 1) / standard_error)
    return UnitRootResult(statistic=statistic, pvalue=_adf_pvalue(statistic), lags=order - 1)


def _checked_series(x: ArrayLike, needed: int, test: str) -> WorkingSeries:
    series = WorkingSeries(observed_values(x))
    if series.n_observed < needed:
        raise ValueError(
            f"{test} needs at least {needed} values, and the series has n={series.n_observed}. "
            "Use fewer lags, or more data."
        )
    refuse_constant(series, "autocorrelation to test")
    return series


def adf_order(series: WorkingSeries, criterion: str) -> int:
    """One more than the number of lagged differences that ``criterion`` chooses."""
    n = series.n_observed
    max_order = min(math.ceil(12 * (n / 100) ** 0.25), n // 2 - 2) + 1
    while max_order > 1 and series.n_complete_rows(max_order) < max(max_order + 2, n / 4):
        max_order -= 1
    if max_order <= 1:
        return 1
    log_variance, n_rows = ols(series, max_order).compare()
    by_order = criterion_values(criterion, log_variance, np.arange(max_order + 1), n_rows)
    return 1 + int(by_order[1:].argmin())


def _adf_pvalue(statistic: float) -> float:
    """MacKinnon (1994): the probit of the p-value is a polynomial in the statistic."""
    if not -18.83 <= statistic <= 2.74:
        return float(statistic > 0)
    if statistic <= -1.61:
        polynomial = [0.038269, 1.4412, 2.1659]
    else:
        polynomial = [-0.010368, -0.12745, 0.93202, 1.7339]
    return float(ndtr(np.polyval(polynomial, statistic)))
