"""Sample autocovariances and what follows from them. Lag 0 comes first; holes keep their place."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.signal import convolve
from scipy.special import ndtri

from skar.arguments import (
    MAX_ORDER,
    confidence_level,
    finite_vector,
    flag,
    one_of,
    whole_number,
)
from skar.arrays import Array
from skar.estimation.ar.fit import METHODS
from skar.estimation.ar.yule_walker import sample_acovf
from skar.estimation.criteria import default_max_order, default_nlags, largest_order_to_fit
from skar.estimation.lagged_products import lagged_products, pairwise_acovf
from skar.estimation.records import ARSettings
from skar.estimation.working_series import MAX_CONDITION, RESOLUTION, WorkingSeries
from skar.inputs.containers.reading import observed_values
from skar.process.levinson import innovation_variance_ratios, levinson, pacf_to_ar
from skar.process.polynomials import ar_polynomial

_MAX_EM_ROUNDS = 200
_SMALLEST_BLOCK = 32


def acovf(x: ArrayLike, nlags: int | None = None, *, adjusted: bool = False) -> Array:
    """Estimate the autocovariances: the covariance of a series with itself at each lag.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, in which NaN marks a missing value. Each lag then uses the pairs that it has,
        and no autocovariance exceeds the variance in size.
    nlags : int, optional
        The last lag to compute. By default it is 10 log10(n), and at most n - 1.
    adjusted : bool, default=False
        Whether the sum at lag k is divided by n - k in place of n. That has less bias, but may give
        values that no process could have (they may not be positive definite).

    Returns
    -------
    ndarray of shape (nlags + 1,)
        The value at each lag from 0, where it is the variance.

    Examples
    --------
    >>> from skar import acovf
    >>> acovf([1, 2, 3, 4, 5], 2)
    array([ 2. ,  0.8, -0.2])
    """
    series = WorkingSeries(observed_values(x))
    return _acovf(series, _last_paired_lag(series, nlags), adjusted)


def acf(x: ArrayLike, nlags: int | None = None, *, adjusted: bool = False) -> Array:
    """Estimate the autocorrelations: the correlation of a series with itself at each lag.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, oldest value first. NaN marks a missing value.
    nlags : int, optional
        The last lag to compute. By default it is 10 log10(n), and at most n - 1.
    adjusted : bool, default=False
        Whether the sum at lag k is divided by n - k in place of n. That has less bias, but may give
        values that no process could have (they may not be positive definite).

    Returns
    -------
    ndarray of shape (nlags + 1,)
        The result of `acovf` divided by its value at lag 0, so the first is 1.

    Examples
    --------
    >>> from skar import acf
    >>> acf([1, 2, 3, 4, 5], 2)
    array([ 1. ,  0.4, -0.1])
    """
    series = WorkingSeries(observed_values(x))
    acov = _acovf(series, _last_paired_lag(series, nlags), adjusted)
    refuse_constant(series, "autocorrelation")
    return acov / float(acov[0])


def pacf(x: ArrayLike, nlags: int | None = None, *, method: str = "yule-walker") -> Array:
    """Estimate the partial autocorrelations: what each lag adds to the shorter ones.

    The value at lag k is the last coefficient of an AR model of order k. The lag after which the
    values stay near zero is therefore a good order for `ARRegressor`.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, in which NaN marks a missing value. Yule-Walker then works from the
        autocovariances that the whole series is expected to have, and the other methods use the
        unbroken stretches.
    nlags : int, optional
        The last lag to compute. By default it is 10 log10(n), or as many as the method allows.
    method : {"yule-walker", "burg", "ols"}, default="yule-walker"
        How the AR models are estimated. The first two keep the values between -1 and 1, and least
        squares need not.

    Returns
    -------
    ndarray of shape (nlags + 1,)
        The value at each lag from 0, where it is 1.

    Examples
    --------
    >>> from skar import pacf
    >>> pacf([1, 2, 3, 4, 5], 2).round(4)
    array([ 1.    ,  0.4   , -0.3095])
    """
    one_of("method", method, ("yule-walker", "burg", "ols"))
    series = WorkingSeries(observed_values(x))
    last = whole_number("nlags", _last_lag(series, nlags), high=MAX_ORDER)
    if method == "yule-walker":
        last = _last_paired_lag(series, nlags)
        acov = sample_acovf(series, last)
        refuse_constant(series, "partial autocorrelation")
        if not series.is_complete:
            # Estimates from pairs need not be positive definite. The model that replaces them has
            # at least the default number of lags, so that asking for fewer gives the same values.
            order = max(last, _last_paired_lag(series, None))
            acov = _expected_acovf(series, order)[: last + 1]
        partials = levinson(acov)
        return np.concatenate([[1.0], np.nan_to_num(partials)])
    if nlags is None:
        last = default_max_order(series, ARSettings("aic", method))
    if method == "ols" or not series.is_complete:
        largest_order_to_fit(series, ARSettings(last, method))
    family = METHODS[method](series, last, 0.0)
    refuse_constant(series, "partial autocorrelation")
    coef_by_order = family.solve(np.arange(last + 1)).coef
    partials = np.concatenate([[1.0], np.diagonal(coef_by_order, 1)])
    # An exact fit gives 1 or -1, so clip a value that only rounding has taken beyond that.
    return np.where(np.abs(partials) < 1 + RESOLUTION, np.clip(partials, -1, 1), partials)


def tamsd(x: ArrayLike, nlags: int | None = None) -> Array:
    """Estimate the time-averaged mean squared displacement: how far a series moves in k steps.

    Parameters
    ----------
    x : array-like of shape (n,)
        The series, oldest value first. NaN marks a missing value.
    nlags : int, optional
        The last lag to compute. By default it is 10 log10(n), and at most n - 1.

    Returns
    -------
    ndarray of shape (nlags + 1,)
        The mean of ``(x[t+k] - x[t])**2`` at each lag k from 0. A lag without any pair gives NaN.

    Examples
    --------
    >>> from skar import tamsd
    >>> tamsd([1, 2, 3, 4, 5], 3)
    array([0., 1., 4., 9.])
    """
    series = WorkingSeries(observed_values(x))
    last = _last_lag(series, nlags)
    values = series.values
    result = np.zeros(last + 1)
    is_accurate = np.zeros(last + 1, bool)
    if series.is_complete:
        # The sum of (x[t+k] - x[t])**2 is 2 (c[0] - c[k]), less the k squares at each end.
        products = lagged_products(values, last, series.centre)
        first_squares = (values[:last] - series.centre) ** 2
        last_squares = (values[::-1][:last] - series.centre) ** 2
        ends = np.cumsum(np.append(0, first_squares + last_squares))
        sums = 2 * (products[0] - products) - ends
        result = sums / (series.n - np.arange(last + 1))
        is_accurate = products[0] < MAX_CONDITION * sums
    # That subtraction loses steps that are tiny beside the series' range, so sum those directly.
    for lag in np.flatnonzero(~is_accurate[1:]) + 1:
        steps = values[lag:] - values[:-lag]
        if not series.is_complete:
            steps = steps[~np.isnan(steps)]
        result[lag] = steps @ steps / len(steps) if len(steps) else np.nan
    return result


def white_noise_band(n: int, lags: ArrayLike, *, level: float = 0.95) -> Array:
    """Return how far from zero the autocorrelations of pure noise stray by chance.

    Parameters
    ----------
    n : int
        The length of the series.
    lags : int or array-like of int, of any shape
        The lags at which to compute the band. Each must be below n.
    level : float, default=0.95
        The probability that the band holds the estimate at any one lag.

    Returns
    -------
    ndarray of the same shape as lags
        The half-width ``z / sqrt(n - lag)`` of the band, where z is the normal quantile.

    Examples
    --------
    >>> from skar import white_noise_band
    >>> white_noise_band(101, [1, 37]).round(3)
    array([0.196, 0.245])
    """
    n = whole_number("n", n, low=1)
    level = confidence_level(level)
    flat = finite_vector("lags", np.ravel(lags))
    if ((flat < 0) | (flat >= n) | (flat % 1 != 0)).any():
        raise ValueError(f"lags must be integers from 0 to n - 1 = {n - 1}; got {lags!r}.")
    half_width: Array = ndtri(0.5 + level / 2) / np.sqrt(n - flat.reshape(np.shape(lags)))
    return half_width


def refuse_constant(series: WorkingSeries, wanted: str) -> None:
    """Raise if the series does not vary."""
    if series.variance == 0:
        raise ValueError(f"The series is constant, so it has no {wanted}. Check the data.")


def _last_lag(series: WorkingSeries, nlags: int | None) -> int:
    if nlags is None:
        return min(default_nlags(series.n_observed), series.n - 1)
    if whole_number("nlags", nlags) >= series.n:
        raise ValueError(
            f"{nlags} lags need at least {nlags + 1} values, and the series has n={series.n}. "
            "Ask for fewer lags."
        )
    return int(nlags)


def _last_paired_lag(series: WorkingSeries, nlags: int | None) -> int:
    """The last lag to show. By default it stops short of a lag at which holes leave no pair."""
    last = _last_lag(series, nlags)
    if nlags is not None or series.is_complete:
        return last
    _, pairs = pairwise_acovf(series.values, last, series.centre)
    if pairs.all():
        return last
    first_unpaired = int(np.argmin(pairs))
    return max(first_unpaired - 1, 1)


def _acovf(series: WorkingSeries, nlags: int, adjusted: bool) -> Array:
    acov = sample_acovf(series, nlags)
    if not flag("adjusted", adjusted):
        return acov
    acov = acov / (1 - np.arange(nlags + 1) / series.n)
    return acov if series.is_complete else np.clip(acov, -acov[0], acov[0])


def _expected_acovf(series: WorkingSeries, nlags: int) -> Array:
    """The sample autocovariances that a series with holes is expected to have, at lags 0..nlags.

    The EM algorithm alternates two steps. Under an AR(nlags) the missing values are Gaussian, and

        n c[k] = sum of E x[t] E x[t+k]  +  sum of Cov(x[t], x[t+k]).

    Yule-Walker on that c gives the next model. An average of positive definite sequences is
    positive definite, so the partial autocorrelations lie within -1..1.
    """
    centred = np.nan_to_num(series.values - series.centre) / np.sqrt(series.variance)
    holes = np.flatnonzero(np.isnan(series.values))
    acov = lagged_products(centred, nlags) / series.n_observed
    partials = np.nan_to_num(levinson(acov))
    for _ in range(_MAX_EM_ROUNDS):
        polynomial = ar_polynomial(pacf_to_ar(partials))
        sigma2 = acov[0] * innovation_variance_ratios(partials)[-1]
        acov = expected_products(centred, holes, polynomial, sigma2) / series.n
        previous = partials
        partials = np.nan_to_num(levinson(acov))
        # Stop once the change is a small share of the sampling error.
        if np.abs(partials - previous).max(initial=0) < 0.01 / np.sqrt(series.n):
            break
    return np.asarray(acov * series.variance)


def expected_products(centred: Array, holes: Array, polynomial: Array, sigma2: float) -> Array:
    """The expected lagged products of a series that has zeros at ``holes``.

    Like Yule-Walker, this takes the series to be zero beyond its ends. Its precision matrix is
    then Toeplitz, and the part that belongs to the holes is banded.
    """
    order = len(polynomial) - 1
    n_holes = len(holes)
    precision = np.correlate(polynomial, polynomial, "full") / sigma2
    precision_by_lag = np.append(precision[order:], 0.0)
    holes_in_reach = np.searchsorted(holes, holes + order, "right") - np.arange(n_holes)
    width = int(holes_in_reach.max())
    # Entry [i, j] is the lag from hole j to hole j + i, or order + 1 for any that is out of reach.
    lags = np.full((width, n_holes), order + 1)
    for i in range(width):
        lags[i, : n_holes - i] = np.minimum(holes[i:] - holes[: n_holes - i], order + 1)
    factor = cholesky_banded(precision_by_lag[lags], lower=True)

    from_observed = convolve(centred, precision)[holes + order]
    expected = centred.copy()
    expected[holes] = -cho_solve_banded((factor, True), from_observed)
    covariances = _bands_of_inverse(factor)
    sums_by_lag = np.bincount(lags.ravel(), weights=covariances.ravel(), minlength=order + 2)
    return np.asarray(lagged_products(expected, order) + sums_by_lag[:-1])


def _bands_of_inverse(factor: Array) -> Array:
    """The bands of the inverse of L L', for the banded Cholesky ``factor`` L.

    Only as many bands as L has are found, by Takahashi's recursion on blocks of columns.
    """
    width, n = factor.shape
    size = max(width, _SMALLEST_BLOCK)
    padded = np.hstack([factor, np.zeros((width, -n % size))])
    padded[0, n:] = 1
    columns = np.arange(size)
    rows = np.arange(width)[:, None] + columns
    bands = np.empty_like(padded)
    diagonal = np.zeros((size, size))  # the inverse's diagonal block, from the last one backwards
    for start in range(padded.shape[1] - size, -1, -size):
        block = np.zeros((2 * size, size))
        block[rows, columns] = padded[:, start : start + size]
        inverse = np.linalg.inv(block[:size])
        link = block[size:] @ inverse
        below = -diagonal @ link
        diagonal = inverse.T @ inverse - link.T @ below
        bands[:, start : start + size] = np.vstack([diagonal, below])[rows, columns]
    return bands[:, :n]
