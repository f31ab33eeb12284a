"""Draws from the posterior of an AR model, by Markov chain Monte Carlo on the exact likelihood.

Under `PRIOR` the linear terms and sigma2 integrate out in closed form, so the chains move over the
partial autocorrelations alone and the rest is drawn exactly.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from skar.arrays import Array
from skar.estimation.likelihood.gaussian import Likelihood, concentrate
from skar.estimation.likelihood.parameters import AR_BOUND, Orders
from skar.process.levinson import pacf_to_ar

PRIOR = (
    "Uniform on each partial autocorrelation, flat on the mean and on the regressors' "
    "coefficients, and proportional to 1 / sigma2."
)
MAX_DRAWS = 1_000_000

_CHAINS = 16
_WARM_UP = 30
_TAIL = 5  # degrees of freedom of the Student t proposal


class Draws(NamedTuple):
    """Arrays with a row per draw."""

    coef: Array
    linear: Array
    sigma2: Array


def draw_posterior(
    likelihood: Likelihood, start: Array, n_draws: int, rng: np.random.Generator
) -> Draws:
    """``n_draws`` from chains around the partial autocorrelations ``start``, chains interleaved."""
    chains = _Chains(likelihood, start, rng)
    for _ in range(3):
        chains.adapt(np.hstack([chains.sweep() for _ in range(_WARM_UP)]))
    points, grams = [], []
    for _ in range(math.ceil(n_draws / _CHAINS)):
        chains.sweep()
        points.append(chains.sweep())
        grams.append(chains.grams.copy())
    gram = np.concatenate(grams)[:n_draws]
    squares, linear = concentrate(gram)
    sigma2 = squares / rng.chisquare(likelihood.n - linear.shape[1], n_draws)
    root = np.linalg.cholesky(gram[:, 1:, 1:]).swapaxes(1, 2)
    noise = np.linalg.solve(root, rng.standard_normal((*linear.shape, 1)))[..., 0]
    coef = pacf_to_ar(np.tanh(np.hstack(points)[:, :n_draws])).T
    return Draws(coef, linear + np.sqrt(sigma2)[:, None] * noise, sigma2)


def effective_sample_size(draws: Array) -> float:
    """The number of independent draws that would give as precise a mean (Geyer's estimate)."""
    length = len(draws) // _CHAINS
    centred = (draws - draws.mean())[: length * _CHAINS].reshape(length, _CHAINS)
    if length < 2 or not centred.any():
        return float(len(draws))  # one draw per chain, and the chains are independent
    acov = fft.irfft(np.abs(fft.rfft(centred, 2 * length, axis=0)) ** 2, axis=0)[:length].mean(
        axis=1
    )
    pairs = (acov[: length // 2 * 2] / acov[0]).reshape(-1, 2).sum(axis=1)
    time = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1
    return len(draws) / max(float(time), 1.0)


class _Chains:
    """Metropolis-Hastings chains, in atanh of the partial autocorrelations."""

    def __init__(self, likelihood: Likelihood, start: Array, rng: np.random.Generator) -> None:
        self.likelihood, self.rng, self.orders = likelihood, rng, Orders(len(start))
        start = np.clip(start, -1 + 1 / likelihood.n, 1 - 1 / likelihood.n)
        self.middle = np.arctanh(start)[:, None]
        self.root = np.diag(1 / np.sqrt(likelihood.n * (1 - start**2)))
        self.points = np.repeat(self.middle, _CHAINS, axis=1)
        self.density, self.grams = self._log_density(self.points)

    def adapt(self, visited: Array) -> None:
        """Shape the proposals like the points visited so far."""
        if self.orders.p:
            self.middle = visited.mean(axis=1, keepdims=True)
            # Some of the old shape stays, as few points cannot outline many dimensions.
            old = min(max(self.orders.p**2 / visited.shape[1], 0.05), 0.9)
            covariance = (1 - old) * np.cov(visited) + old * self.root @ self.root.T
            self.root = np.linalg.cholesky(covariance)

    def sweep(self) -> Array:
        """A jump to an independent proposal, then a short step. Returns the chains' points."""
        p = self.orders.p
        if p:
            tail = max(_TAIL, 2 * p)
            stretch = np.sqrt(tail / self.rng.chisquare(tail, _CHAINS))
            jump = self.middle + self._noise() * stretch
            self._propose(jump, self._log_t(self.points, tail) - self._log_t(jump, tail))
            self._propose(self.points + 2.4 / np.sqrt(p) * self._noise(), 0.0)
        return self.points.copy()

    def _noise(self) -> Array:
        return np.asarray(self.root @ self.rng.standard_normal(self.points.shape))

    def _log_t(self, points: Array, tail: int) -> Array:
        distance = (np.linalg.solve(self.root, points - self.middle) ** 2).sum(axis=0)
        return np.asarray(-(tail + self.orders.p) / 2 * np.log1p(distance / tail))

    def _propose(self, points: Array, correction: Array | float) -> None:
        inside = (np.abs(points) < AR_BOUND).all(axis=0)
        density, grams = self._log_density(np.where(inside, points, self.points))
        accept = inside & (
            density - self.density + correction > -self.rng.exponential(size=_CHAINS)
        )
        self.points[:, accept], self.density[accept] = points[:, accept], density[accept]
        self.grams[accept] = grams[accept]

    def _log_density(self, points: Array) -> tuple[Array, Array]:
        grams, logdets = self.likelihood.grams(self.orders.parameters(points.T))
        squares, linear = concentrate(grams)
        freedom = self.likelihood.n - linear.shape[1]
        logdets = logdets + np.linalg.slogdet(grams[:, 1:, 1:])[1]
        prior = -2 * np.log(np.cosh(points)).sum(axis=0)
        density = prior - (logdets + freedom * np.log(np.maximum(squares, 1e-300))) / 2
        return np.where(np.isnan(density), -np.inf, density), grams
