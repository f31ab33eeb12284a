"""Hannan-Rissanen: a first ARMA estimate from two regressions.

A long autoregression estimates the shocks. The series is then regressed on its own lags and on
the lagged shocks.
"""

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.order_limits import default_nlags
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import ar_polynomial


def hannan_rissanen(centred: Array, p: int, q: int) -> tuple[Array, Array]:
    """Partial autocorrelations of the AR and MA parts, well inside the stationary region."""
    n = len(centred)
    long = min(max(default_nlags(n), 2 * (p + q)), n // 4) if q else 0
    first = max(long + q, p)
    if p + q == 0 or n - first <= p + q:
        return np.zeros(p), np.zeros(q)
    family = yule_walker(WorkingSeries(centred, fit_intercept=False), long)
    innovations = np.convolve(centred, ar_polynomial(family.solve(np.array([long])).coef[:, 0]))[:n]
    lagged = [centred[first - lag : n - lag] for lag in range(1, p + 1)]
    lagged += [innovations[first - lag : n - lag] for lag in range(1, q + 1)]
    design = np.array(lagged)
    coef = np.linalg.lstsq(design @ design.T, design @ centred[first:], rcond=1e-12)[0]
    return _inside(coef[:p]), _inside(-coef[p:])


def _inside(coef: Array) -> Array:
    """Partial autocorrelations, after the poles are drawn in until they are stable."""
    while (pacf := ar_to_pacf(coef)) is None:
        coef = coef * 0.95 ** np.arange(1, len(coef) + 1)
    return np.clip(pacf, -0.995, 0.995)
