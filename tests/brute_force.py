"""Slow and plain versions of what skar computes, straight from the definitions."""

from decimal import Decimal, localcontext

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.signal import lfilter
from scipy.special import gamma
from scipy.stats import multivariate_normal


def lag_matrix(x, order):
    """Columns of lags 1..order, for the rows from ``order`` on."""
    columns = [x[order - k : len(x) - k] for k in range(1, order + 1)]
    return np.column_stack(columns) if order else np.empty((len(x), 0))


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


def arfima_acovf(ar, d, ma, nlags, sigma2=1.0):
    """The autocovariances of the ARMA part, convolved with those of fractional noise."""
    reach = 2000
    k = np.arange(1, nlags + reach + 1)
    noise = gamma(1 - 2 * d) / gamma(1 - d) ** 2 * np.cumprod([1, *((k - 1 + d) / (k - d))])
    arma = precise_acovf(ar, ma, reach).astype(float)
    lags = np.arange(-reach, reach + 1)
    return sigma2 * np.array([arma[abs(lags)] @ noise[abs(lags + lag)] for lag in range(nlags + 1)])


def log_density(x, mean, acov):
    """Of the observed values, under a stationary Gaussian process."""
    known = ~np.isnan(x)
    return multivariate_normal(cov=toeplitz(acov)[np.ix_(known, known)]).logpdf((x - mean)[known])


def precise_acovf(ar, ma, nlags):
    """Autocovariances from 60-digit arithmetic, which roots near the unit circle do not upset."""
    with localcontext(prec=60):
        phi, theta = [Decimal(1), *(-Decimal(c) for c in ar)], [Decimal(1), *map(Decimal, ma)]
        p, q, psi = len(ar), len(ma), []
        for j in range(q + 1):
            psi.append(theta[j] - sum(phi[i] * psi[j - i] for i in range(1, min(j, p) + 1)))
        mixed = [sum(t * s for t, s in zip(theta[k:], psi, strict=False)) for k in range(q + 1)]
        mixed += [Decimal(0)] * (nlags + p)
        rows = [[Decimal(0)] * (p + 1) + [mixed[k]] for k in range(p + 1)]
        for k, j in np.ndindex(p + 1, p + 1):
            rows[k][abs(k - j)] += phi[j]
        for k in range(p + 1):
            rows[k:] = sorted(rows[k:], key=lambda row, k=k: -abs(row[k]))
            pivot = [each / rows[k][k] for each in rows[k]]
            rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
            rows[k] = pivot
        acov = [row[-1] for row in rows]
        for k in range(p + 1, nlags + 1):
            acov.append(mixed[k] - sum(phi[j] * acov[k - j] for j in range(1, p + 1)))
        return np.array([np.longdouble(f"{each:.40f}") for each in acov[: nlags + 1]])


def dense_log_likelihood(x, mean, ar, ma, sigma2, diff=0):
    """By a dense Cholesky factor in extended precision. ``diff`` is 0 or 1.

    Differences are those between each observed value and the next, across holes too.
    """
    times = np.flatnonzero(~np.isnan(x))
    covariance = sigma2 * toeplitz(precise_acovf(ar, ma, len(x) - 1 - diff))
    if diff:
        covariance = covariance[times[0] : times[-1], times[0] : times[-1]]
        for axis in (0, 1):
            covariance = np.add.reduceat(covariance, times[:-1] - times[0], axis)
        errors = np.diff(x[times]) - mean * np.diff(times)
    else:
        covariance, errors = covariance[np.ix_(times, times)], x[times] - mean
    # The errors, as one more row, come out of the factorisation whitened.
    root = np.vstack([covariance, errors])
    for j in range(len(errors)):
        root[j:, j] -= root[j:, :j] @ root[j, :j]
        root[j:, j] /= np.sqrt(root[j, j])
    deviance = len(errors) * np.log(2 * np.pi) + 2 * np.log(np.diagonal(root)).sum()
    return -float(deviance + root[-1] @ root[-1]) / 2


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
    """One-step predictions for ``rows``; a row that is NaN is imputed by its own."""
    values, predictions = list(past), []
    for row in rows:
        predictions.append(intercept + sum(c * values[-k] for k, c in enumerate(coef, 1)))
        values.append(predictions[-1] if np.isnan(row) else row)
    return np.array(predictions)
