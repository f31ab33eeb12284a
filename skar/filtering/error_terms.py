"""The errors of normal forecasts as sums of independent terms. They say how steps go together.

The innovations after the origin are one term, through the model's impulse response. Whatever else
is unknown, such as the state at the origin or an estimated drift, is a term with a few loadings.
Arrays have the shape (leads, origins), for the ``origins`` that a term belongs to.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from skar.arrays import Array, dot
from skar.storage.state import stored_as

# Some of the origins, by their positions among all of them.
Positions = Array | slice

# Up to this many steps, a matrix product convolves faster than the Fourier transform.
_DIRECT_STEPS = 64


@stored_as("innovation_errors")
class Innovations(NamedTuple):
    """error[lead] = factor[lead] * sum over j of response[j] e[lead - j], with Var e = 1."""

    origins: Positions  # the origins that have this term
    response: Array  # (steps, origins) the impulse response, for every step up to the last lead
    leads: Array  # as in `Origins`
    factor: Array | float = 1.0  # a number, or (leads, origins)

    def scaled(self, factor: Array | float) -> "Innovations":
        """The term times a factor for each lead and origin."""
        return self._replace(factor=self.factor * factor)

    def variance(self) -> Array:
        """The (leads, origins) variance of the term."""
        return np.asarray(np.cumsum(self.response**2, axis=0)[self.leads] * self.factor**2)

    def total_variance(self) -> Array:
        """The (leads, origins) variance of the term's running total."""
        n_steps, n_origins = self.response.shape
        factor = np.broadcast_to(self.factor, (len(self.leads), n_origins))
        if n_steps == len(self.leads) and np.allclose(factor, factor[0], rtol=1e-12, atol=0):
            return np.cumsum((np.cumsum(self.response, axis=0) * factor[0]) ** 2, axis=0)
        weights = np.zeros((n_steps, n_origins))  # of each innovation in the total so far
        variance = np.empty(factor.shape)
        for i, lead in enumerate(self.leads.tolist()):
            weights[: lead + 1] += factor[i] * self.response[lead::-1]
            variance[i] = dot(weights[: lead + 1], weights[: lead + 1])
        return variance

    def take(self, kept: Array) -> "Innovations":
        """The term at some of its own origins. The caller renumbers ``origins``."""
        factor = self.factor if np.ndim(self.factor) == 0 else np.asarray(self.factor)[:, kept]
        return self._replace(response=self.response[:, kept], factor=factor)

    def covariances(self) -> Array:
        """The (origins, leads, leads) covariances of the term."""
        response = self.response.T
        products = response[:, :, None] * response[:, None]
        for step in range(1, len(self.response)):  # which sums each diagonal
            products[:, step, 1:] += products[:, step - 1, :-1]
        factor = np.broadcast_to(self.factor, (len(self.leads), len(response))).T
        products = products[:, self.leads[:, None], self.leads]
        return np.asarray(products * factor[:, :, None] * factor[:, None])

    def draw(self, n_paths: int, rng: np.random.Generator) -> Array:
        """Values of the term, with a last axis of paths."""
        noise = rng.standard_normal((*self.response.shape, n_paths))
        n_steps = len(noise)
        if n_steps <= _DIRECT_STEPS:
            lags = np.subtract.outer(np.arange(n_steps), np.arange(n_steps))
            weights = np.where(lags >= 0, self.response.T[:, lags], 0.0)
            errors = (weights @ noise.swapaxes(0, 1)).swapaxes(0, 1)
        else:
            errors = fftconvolve(self.response[..., None], noise, axes=0)
        return np.asarray(errors[self.leads] * np.asarray(self.factor)[..., None])


@stored_as("loading_errors")
class Loadings(NamedTuple):
    """error[lead] = loadings[lead] . z, for a few independent standard normal variables z."""

    origins: Positions  # the origins that have this term
    loadings: Array  # (leads, origins, variables)

    def scaled(self, factor: Array | float) -> "Loadings":
        """The term times a factor for each lead and origin."""
        return self._replace(loadings=self.loadings * np.asarray(factor)[..., None])

    def variance(self) -> Array:
        """The (leads, origins) variance of the term."""
        return np.asarray((self.loadings**2).sum(axis=-1))

    def total_variance(self) -> Array:
        """The (leads, origins) variance of the term's running total."""
        return np.asarray((np.cumsum(self.loadings, axis=0) ** 2).sum(axis=-1))

    def take(self, kept: Array) -> "Loadings":
        """The term at some of its own origins. The caller renumbers ``origins``."""
        return self._replace(loadings=self.loadings[:, kept])

    def covariances(self) -> Array:
        """The (origins, leads, leads) covariances of the term."""
        loadings = self.loadings.swapaxes(0, 1)
        return np.asarray(loadings @ loadings.swapaxes(1, 2))

    def draw(self, n_paths: int, rng: np.random.Generator) -> Array:
        """Values of the term, with a last axis of paths."""
        _, n_origins, n_variables = self.loadings.shape
        noise = rng.standard_normal((n_origins, n_variables, n_paths))
        return np.asarray((self.loadings.swapaxes(0, 1) @ noise).swapaxes(0, 1))


Term = Innovations | Loadings

EVERY_ORIGIN = slice(None)


def scaled_terms(terms: Sequence[Term], factor: Array | float) -> list[Term]:
    """The terms times a number, or times an array with a value for every lead and origin."""
    if np.ndim(factor) == 0:
        return [term.scaled(factor) for term in terms]
    return [term.scaled(np.asarray(factor)[:, term.origins]) for term in terms]


def terms_at(terms: Sequence[Term], origins: Positions, n_origins: int) -> list[Term]:
    """The terms of some of the origins, which are then counted from 0."""
    wanted = np.arange(n_origins)[origins]
    renumbered = np.full(n_origins, -1)
    renumbered[wanted] = np.arange(len(wanted))
    found = []
    for term in terms:
        own = renumbered[term.origins]
        kept = np.flatnonzero(own >= 0)
        if len(kept):
            found.append(term.take(kept)._replace(origins=own[kept]))
    return found


def averaged_innovations(terms: Sequence[Term], weights: Array) -> Innovations:
    """The `Innovations` of an average of forecasts, with the variance of its members' together.

    All members are surprised by the same values, so their responses are averaged, under the
    (members, origins) ``weights``. A member that takes each surprise as lasting then moves the
    average by only its own share.
    """
    response: Any = 0.0
    assert isinstance(terms[0], Innovations)
    for term, weight in zip(terms, weights, strict=True):
        assert isinstance(term, Innovations)
        first = term.response[0]
        response = response + weight * term.response / np.where(first > 0, first, np.inf)
    averaged = Innovations(EVERY_ORIGIN, response, terms[0].leads)
    ratio = sum(each.variance() for each in terms) / np.maximum(averaged.variance(), 1e-300)
    return averaged.scaled(np.sqrt(ratio))
