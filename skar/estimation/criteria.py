"""Information criteria: fit against the number of parameters."""

import numpy as np

from skar.arrays import Array

CRITERIA = ("aic", "aicc", "bic", "hqic", "fpe")


def penalty(criterion: str, n_params: Array | int, n: Array | int) -> Array:
    """What a criterion other than FPE adds to -2 log L. The noise variance is a parameter."""
    k = np.asarray(n_params, dtype=np.float64)
    if criterion == "aicc":
        return np.where(n > k + 1, 2 * k * n / np.maximum(n - k - 1, 1), np.inf)
    if criterion == "aic":
        return 2 * k
    weight = np.log(n) if criterion == "bic" else 2 * np.log(np.log(np.maximum(n, 3)))
    return np.asarray(weight * k)


def criterion_values(criterion: str, log_variance: Array, n_coef: Array, n: Array | int) -> Array:
    """The criterion for models with ``n_coef`` coefficients that were judged on n rows."""
    if criterion == "fpe":
        growth = np.where(n > n_coef, (n + n_coef) / np.maximum(n - n_coef, 1), np.inf)
        return np.asarray(np.exp(log_variance) * growth)
    deviance = n * (log_variance + np.log(2 * np.pi) + 1)
    return np.asarray(deviance + penalty(criterion, n_coef + 1, n))
