"""An ARFIMA process as a linear system with a state of some fifty numbers.

The weights of (1 - B)**-d are a mixture of geometric decays. For j >= 1,

    psi[j] = sin(pi d) / pi * integral over s > 0 of exp(-s (j + d)) (1 - exp(-s))**-d.

The trapezoidal rule in log s converges geometrically, so three rates for each factor of e give
every weight to about twelve digits. Each rate is one number of the state. Over a horizon of N
steps, exp(-s j) is nearly a polynomial in s for all rates below 1 / N, so a few interpolate those.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skar.arrays import Array
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import padded, presample_covariance

# How many digits of the weights are right. Rounding leaves few more.
FULL_DIGITS = 12


class StateSpace(NamedTuple):
    """y[t] = readout . x[t] + e[t],  and  x[t+1] = transition x[t] + gain e[t],  with Var e = 1."""

    transition: Array  # (state, state)
    gain: Array  # (state,)
    readout: Array  # (state,)

    def then(self, later: "StateSpace") -> "StateSpace":
        """The system whose output passes through ``later``."""
        size = len(self.gain)
        gain = np.concatenate([self.gain, later.gain])
        transition = np.zeros((len(gain), len(gain)))
        transition[:size, :size] = self.transition
        transition[size:, :size] = np.outer(later.gain, self.readout)
        transition[size:, size:] = later.transition
        readout = np.concatenate([self.readout, later.readout])
        return StateSpace(transition, gain, readout)

    def inverse(self) -> "StateSpace":
        """The system that turns y back into e, through the same states."""
        transition = self.transition - np.outer(self.gain, self.readout)
        return StateSpace(transition, self.gain, -self.readout)

    def state_response(self, n: int) -> Array:
        """The (n, state) weights of the state in y. Row j is for j steps later."""
        return _powers(self.readout, self.transition, n)

    def input_response(self, n: int) -> Array:
        """The (state, n) effects of the noise on x[n]. Column j is for e[j]."""
        return np.ascontiguousarray(_powers(self.gain, self.transition.T, n)[::-1].T)


def _powers(row: Array, matrix: Array, n: int) -> Array:
    """``row`` times the powers 0..n-1 of ``matrix``, by doubling."""
    rows = row[None]
    while len(rows) < n:
        rows = np.vstack([rows, rows[: n - len(rows)] @ matrix])
        matrix = matrix @ matrix
    return rows[:n]


def arfima_state_space(
    pacf: Array, d: float, ma: Array, diff: int, horizon: int, digits: int = FULL_DIGITS
) -> tuple[StateSpace, Array]:
    """The system and the covariance of its first state, for up to ``horizon`` steps.

    The AR part is given by its partial autocorrelations. The process is stationary, and is then
    summed ``diff`` times from zero. Fewer ``digits`` take a smaller state.
    """
    size = max(len(pacf), len(ma), 1)
    ar = padded(pacf_to_ar(pacf), size)
    ma = padded(ma, size)
    companion = np.eye(size, k=1)
    companion[:, 0] = ar
    arma = StateSpace(companion, gain=ar + ma, readout=np.eye(size)[0])

    # A horizon that is a power of 2 lets many calls share their rates.
    rates = _rates(1 << max(horizon, 64).bit_length(), digits)
    s = rates.all
    weights = rates.log_step * np.sin(np.pi * d) / np.pi * s * np.exp(-s * (1 + d))
    weights *= (-np.expm1(-s)) ** -d
    fractional = StateSpace(
        transition=np.diag(np.exp(-rates.kept)),
        gain=rates.interpolation @ weights,
        readout=np.ones(len(rates.kept)),
    )
    system = arma.then(fractional)
    for _ in range(diff):
        system = system.then(StateSpace(np.ones((1, 1)), np.ones(1), np.ones(1)))
    covariance = np.zeros(system.transition.shape)
    stationary = _stationary_covariance(arma, presample_covariance(pacf, ma), d, rates, weights)
    covariance[: len(stationary), : len(stationary)] = stationary
    return system, covariance


class _Rates(NamedTuple):
    """The rates of decay of the quadrature, and the fewer ones that the state keeps."""

    all: Array  # (all,) the rates of the quadrature, falling
    log_step: float  # the step between their logarithms
    kept: Array  # (kept,) the rates of the state. The last is 0
    interpolation: Array  # (kept, all) the weights that give each rate's decay from the kept ones
    overlaps: Array  # (all, all) the sum over j >= 0 of exp(-(s + s') j), for rates s and s'


@lru_cache(maxsize=8)
def _rates(horizon: int, digits: int) -> _Rates:
    # The rule errs by some 20 exp(-pi**2 / log_step). For any d, the integrand falls at least as
    # exp(-s / 2) at the fast end, and as sqrt(s) at the slow one.
    log_accuracy = digits * np.log(10)
    log_step = np.pi**2 / (log_accuracy + np.log(20))
    log_fastest = np.log(2 * log_accuracy)
    log_slowest = -2 * log_accuracy - np.log(horizon)
    rates = np.exp(np.arange(log_fastest, log_slowest, -log_step))
    n_fast = int((rates * horizon > 1).sum())
    chebyshev = np.cos(np.linspace(0, np.pi, digits // 2 + 3))
    nodes = (1 + chebyshev) / (2 * horizon)
    lagrange = np.empty((len(nodes), len(rates) - n_fast))
    for k, node in enumerate(nodes):
        others = np.delete(nodes, k)[:, None]
        lagrange[k] = ((rates[n_fast:] - others) / (node - others)).prod(axis=0)
    return _Rates(
        all=rates,
        log_step=log_step,
        kept=np.concatenate([rates[:n_fast], nodes]),
        interpolation=block_diag(np.eye(n_fast), lagrange),
        overlaps=-1 / np.expm1(-np.add.outer(rates, rates)),
    )


def _stationary_covariance(
    arma: StateSpace, of_arma: Array, d: float, rates: _Rates, weights: Array
) -> Array:
    """The joint covariance of the ARMA state x and the decaying sums z of the ARMA output v.

    With T the transition and r = exp(-s), Cov(x, z) = (I - r T)^-1 Cov(x[t+1], v[t]). Two sums have
    the covariance (g + g') / (1 - r r'), where g = Var v / 2 + r Cov(v[t], z[t]).
    """
    decays = np.exp(-rates.all)
    with_last_output = arma.transition @ of_arma[0] + arma.gain
    systems = np.eye(len(of_arma)) - decays[:, None, None] * arma.transition
    with_sums = np.linalg.solve(systems, with_last_output[None, :, None])[:, :, 0]
    halves = (of_arma[0, 0] + 1) / 2 + decays * with_sums[:, 0]

    mixing = rates.interpolation * weights
    one_sided = (mixing * halves) @ rates.overlaps @ mixing.T
    of_sums = one_sided + one_sided.T
    cross = mixing @ with_sums

    # Rates below the slowest act as a constant level, which has most of the variance if d is near
    # 1/2. What each adds is a fixed share of what the one before it did.
    pairs = weights[-1] * weights * (halves[-1] + halves) * rates.overlaps[-1]
    of_slowest = 2 * pairs.sum() - pairs[-1]
    of_sums[-1, -1] += of_slowest / np.expm1(rates.log_step * (1 - 2 * d))
    return np.block([[of_arma, cross.T], [cross, of_sums]])
