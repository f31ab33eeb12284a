"""Hannan-Rissanen: a first ARMA estimate from two regressions.

A long autoregression estimates the shocks. The series is then regressed on its own lags and on
the lagged shocks.
"""

import numpy as np

from skar.estimation.capacity import usual_lags
from skar.estimation.sample import Sample
from skar.estimation.yule_walker import yule_walker
from skar.process.arrays import Array
from skar.process.levinson import step_down
from skar.process.polynomials import ar_polynomial


def hannan_rissanen(centred: Array, p: int, q: int) -> tuple[Array, Array]:
    """Partial autocorrelations of the AR and MA parts, well inside the stationary region."""
    n = len(centred)
    long = min(max(usual_lags(n), 2 * (p + q)), n // 4) if q else 0
    first = max(long + q, p)
    if p + q == 0 or n - first <= p + q:
        return np.zeros(p), np.zeros(q)
    family = yule_walker(Sample(centred, fit_intercept=False), long)
    shocks = np.convolve(centred, ar_polynomial(family.solve(np.array([long])).coef[:, 0]))[:n]
    lagged = [centred[first - lag : n - lag] for lag in range(1, p + 1)]
    lagged += [shocks[first - lag : n - lag] for lag in range(1, q + 1)]
    design = np.array(lagged)
    coef = np.linalg.lstsq(design @ design.T, design @ centred[first:], rcond=1e-12)[0]
    return _inside(coef[:p]), _inside(-coef[p:])


def _inside(coef: Array) -> Array:
    """Partial autocorrelations, after the poles are drawn in until they are stable."""
    while (reflections := step_down(coef)) is None:
        coef = coef * 0.95 ** np.arange(1, len(coef) + 1)
    return np.clip(reflections, -0.995, 0.995)
