"""Slow and plain versions of what skar computes, straight from the definitions."""

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from tests.series import lag_matrix


def ols(x, order, fit_intercept=True):
    """Coefficients, intercept and RSS / rows by QR, on the rows without a missing value."""
    shift = np.nanmean(x) * fit_intercept
    centred = x - shift
    table = np.column_stack([lag_matrix(centred, order), centred[order:]])
    if fit_intercept:
        table = np.column_stack([np.ones(len(table)), table])
    table = table[~np.isnan(table).any(axis=1)]
    r = np.linalg.qr(table, mode="r")
    solution = solve_triangular(r[:-1, :-1], r[:-1, -1]) if len(r) > 1 else np.empty(0)
    coef = solution[fit_intercept:]
    intercept = solution[0] + shift * (1 - coef.sum()) if fit_intercept else 0.0
    return coef, intercept, r[-1, -1] ** 2 / len(table)


def burg(x, order):
    """Coefficients and variance by the textbook lattice."""
    forward = backward = x - x.mean()
    coef, variance = np.empty(0), np.mean(forward**2)
    for _ in range(order):
        f, b = forward[1:], backward[:-1]
        k = 2 * (f @ b) / (f @ f + b @ b)
        forward, backward = f - k * b, b - k * f
        coef, variance = np.append(coef - k * coef[::-1], k), variance * (1 - k * k)
    return coef, variance


def yule_walker(x, order):
    """Coefficients and variance from the Toeplitz system."""
    centred = x - x.mean()
    acov = np.array([centred[k:] @ centred[: len(x) - k] for k in range(order + 1)]) / len(x)
    coef = np.linalg.solve(toeplitz(acov[:-1]), acov[1:]) if order else np.empty(0)
    return coef, acov[0] - coef @ acov[1:]


def arma_acovf(ar, ma, nlags, sigma2=1.0):
    """From the MA(inf) weights."""
    psi = lfilter([1, *ma], [1, *-np.array(ar, float)], np.eye(1, 5000 + nlags)[0])
    return sigma2 * np.array([psi[k:] @ psi[: len(psi) - k] for k in range(nlags + 1)])


def log_density(x, mean, acov):
    """Of the observed values, under a stationary Gaussian process."""
    known = ~np.isnan(x)
    return multivariate_normal(cov=toeplitz(acov)[np.ix_(known, known)]).logpdf((x - mean)[known])


def conditional(x, mean, acov, horizon=1):
    """Mean and variance of each row, given the observed rows at least ``horizon`` before it."""
    covariance, result = toeplitz(acov), []
    for t in range(len(x)):
        known = np.flatnonzero(~np.isnan(x[: max(t - horizon + 1, 0)]))
        weights = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, t])
        result.append(
            [mean + weights @ (x[known] - mean), acov[0] - weights @ covariance[known, t]]
        )
    return np.array(result).T


def recursion(coef, intercept, past, rows):
    """One-step predictions for ``rows``; each stands in for its row where that is NaN."""
    values, predictions = list(past), []
    for row in rows:
        predictions.append(intercept + sum(c * values[-k] for k, c in enumerate(coef, 1)))
        values.append(predictions[-1] if np.isnan(row) else row)
    return np.array(predictions)
