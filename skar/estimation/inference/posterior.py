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
_MIN_PROPOSAL_DF = 5  # degrees of freedom of the Student t proposal


class Draws(NamedTuple):
    """Draws from the posterior."""

    coef: Array  # (draws, order)
    linear: Array  # (draws, terms) the regressors' basis and the constant
    sigma2: Array  # (draws,)


def draw_posterior(
    likelihood: Likelihood, start: Array, n_draws: int, rng: np.random.Generator
) -> Draws:
    """``n_draws`` from chains around the partial autocorrelations ``start``, chains interleaved."""
    chains = _Chains(likelihood, start, rng)
    for _ in range(3):
        visited = np.hstack([chains.sweep() for _ in range(_WARM_UP)])
        chains.adapt(visited)
    points = []
    grams = []
    for _ in range(math.ceil(n_draws / _CHAINS)):
        chains.sweep()  # only every second sweep is kept
        points.append(chains.sweep())
        grams.append(chains.grams.copy())
    pacf = np.tanh(np.hstack(points)[:, :n_draws])

    # Given those, sigma2 is inverse chi-squared, and the linear terms are normal around GLS.
    gram = np.concatenate(grams)[:n_draws]
    squares, linear = concentrate(gram)
    sigma2 = squares / rng.chisquare(likelihood.n - linear.shape[1], n_draws)
    root = np.linalg.cholesky(gram[:, 1:, 1:]).swapaxes(1, 2)
    noise = np.linalg.solve(root, rng.standard_normal((*linear.shape, 1)))[..., 0]
    linear = linear + np.sqrt(sigma2)[:, None] * noise
    return Draws(coef=pacf_to_ar(pacf).T, linear=linear, sigma2=sigma2)


def effective_sample_size(draws: Array) -> float:
    """The number of independent draws that would give as precise a mean (Geyer's estimate)."""
    length = len(draws) // _CHAINS
    centred = (draws - draws.mean())[: length * _CHAINS].reshape(length, _CHAINS)
    if length < 2 or not centred.any():
        return float(len(draws))  # one draw per chain, and the chains are independent
    periodogram = np.abs(fft.rfft(centred, 2 * length, axis=0)) ** 2
    acov = fft.irfft(periodogram, axis=0)[:length].mean(axis=1)
    # Autocorrelations are added up in pairs, until the first pair whose sum is not positive.
    pairs = (acov[: length // 2 * 2] / acov[0]).reshape(-1, 2).sum(axis=1)
    is_counted = np.logical_and.accumulate(pairs > 0)
    autocorrelation_time = 2 * pairs[is_counted].sum() - 1
    return len(draws) / max(float(autocorrelation_time), 1.0)


class _Chains:
    """Metropolis-Hastings chains, in atanh of the partial autocorrelations."""

    def __init__(self, likelihood: Likelihood, start: Array, rng: np.random.Generator) -> None:
        self.likelihood = likelihood
        self.rng = rng
        self.orders = Orders(len(start))
        start = np.clip(start, -1 + 1 / likelihood.n, 1 - 1 / likelihood.n)
        self.middle = np.arctanh(start)[:, None]
        self.root = np.diag(1 / np.sqrt(likelihood.n * (1 - start**2)))
        self.points = np.repeat(self.middle, _CHAINS, axis=1)
        self.density, self.grams = self._log_density(self.points)

    def adapt(self, visited: Array) -> None:
        """Shape the proposals like the points visited so far."""
        if self.orders.p:
            self.middle = visited.mean(axis=1, keepdims=True)
            # The sample covariance is poor if the points are few for their dimension, so it is
            # shrunk towards the previous one.
            shrinkage = min(max(self.orders.p**2 / visited.shape[1], 0.05), 0.9)
            covariance = (1 - shrinkage) * np.cov(visited) + shrinkage * self.root @ self.root.T
            self.root = np.linalg.cholesky(covariance)

    def sweep(self) -> Array:
        """A jump to an independent proposal, then a short step. Returns the chains' points."""
        p = self.orders.p
        if p:
            df = max(_MIN_PROPOSAL_DF, 2 * p)
            stretch = np.sqrt(df / self.rng.chisquare(df, _CHAINS))
            jump = self.middle + self._noise() * stretch
            self._propose(
                jump, log_proposal_ratio=self._log_t(self.points, df) - self._log_t(jump, df)
            )
            step = 2.4 / np.sqrt(p) * self._noise()
            self._propose(self.points + step, log_proposal_ratio=0.0)
        return self.points.copy()

    def _noise(self) -> Array:
        return np.asarray(self.root @ self.rng.standard_normal(self.points.shape))

    def _log_t(self, points: Array, df: int) -> Array:
        distance = (np.linalg.solve(self.root, points - self.middle) ** 2).sum(axis=0)
        return np.asarray(-(df + self.orders.p) / 2 * np.log1p(distance / df))

    def _propose(self, points: Array, log_proposal_ratio: Array | float) -> None:
        inside = (np.abs(points) < AR_BOUND).all(axis=0)
        density, grams = self._log_density(np.where(inside, points, self.points))
        log_ratio = density - self.density + log_proposal_ratio
        log_uniform = -self.rng.exponential(size=_CHAINS)
        accept = inside & (log_ratio > log_uniform)
        self.points[:, accept] = points[:, accept]
        self.density[accept] = density[accept]
        self.grams[accept] = grams[accept]

    def _log_density(self, points: Array) -> tuple[Array, Array]:
        grams, logdets = self.likelihood.grams(self.orders.parameters(points.T))
        squares, linear = concentrate(grams)
        df = self.likelihood.n - linear.shape[1]
        # Integrating out the linear terms adds the log determinant of their information.
        logdets = logdets + np.linalg.slogdet(grams[:, 1:, 1:])[1]
        # A uniform prior on tanh(u) has the density 1 / cosh(u)**2 in u.
        log_prior = -2 * np.log(np.cosh(points)).sum(axis=0)
        density = log_prior - (logdets + df * np.log(np.maximum(squares, 1e-300))) / 2
        return np.where(np.isnan(density), -np.inf, density), grams
