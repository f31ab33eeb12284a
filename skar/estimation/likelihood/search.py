"""What all Gaussian likelihoods here have in common, and how they are maximised.

Each one whitens the columns [series, regressors..., constant] under a model's covariance V and
returns their inner products with log det V. The linear coefficients and the noise variance then
have closed forms, which leaves a search over the AR and MA terms alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from skar.arrays import Array
from skar.process.levinson import pacf_to_ar

_AR_BOUND = 9.0  # atanh of a partial autocorrelation 3e-8 short of 1
_MA_BOUND = 1 - 1e-6
FRACTION_BOUND = 0.499
MAX_ITERATIONS = 1000
NOT_CONVERGED = (
    "The likelihood search did not converge, so the estimates may be off. Try a lower order, or "
    "diff=1 if the series trends."
)


class Shape(NamedTuple):
    """A model's covariance, up to the noise variance."""

    pacf: Array  # partial autocorrelations of the AR part
    ma: Array
    d: float = 0.0


class Layout(NamedTuple):
    """The coordinates of a search, in which every point is stationary and invertible.

    They are atanh of the AR part's partial autocorrelations, the MA part's own, and then d if
    ``d`` is None. The MA ones are bounded, not stretched, as a maximum may lie on the edge.
    """

    p: int
    q: int = 0
    d: float | None = 0.0

    @property
    def bounds(self) -> Array:
        """The largest size of each coordinate."""
        free = [FRACTION_BOUND] * (self.d is None)
        return np.array([_AR_BOUND] * self.p + [_MA_BOUND] * self.q + free)

    def shape(self, point: Array) -> Shape:
        """The model at ``point``."""
        d = float(point[-1]) if self.d is None else self.d
        return Shape(np.tanh(point[: self.p]), -pacf_to_ar(point[self.p : self.p + self.q]), d)

    def point(self, pacf: Array, rest: Array) -> Array:
        """The coordinates of an AR part, followed by the others as they are."""
        edge = np.tanh(_AR_BOUND)
        point = np.concatenate([np.arctanh(np.clip(pacf, -edge, edge)), rest])
        return np.asarray(np.clip(point, -self.bounds, self.bounds))


class Likelihood(ABC):
    """The Gaussian likelihood of ``n`` values."""

    n: int
    is_vectorised = False

    @abstractmethod
    def gram(self, shape: Shape) -> tuple[Array, float]:
        """Inner products of the whitened columns, and log det V."""

    def grams(self, layout: Layout, points: Array) -> tuple[Array, Array]:
        """The same for each column of ``points``, stacked on the first axis."""
        grams, logdets = zip(*(self.gram(layout.shape(point)) for point in points.T), strict=True)
        return np.array(grams), np.array(logdets)


class Maximum(NamedTuple):
    """The best point that a search found."""

    point: Array
    log_variance: float  # -2 log L / n, less log(2 pi) + 1
    sigma2: float
    linear: Array  # the coefficients of the regressors and the constant
    converged: bool


def concentrate(grams: Array) -> tuple[Array, Array]:
    """Residual sum of squares and coefficients of the first column on the others."""
    cross, inner = grams[..., 1:, 0], grams[..., 1:, 1:]
    if cross.shape[-1] <= 1:
        linear = cross / np.maximum(np.diagonal(inner, 0, -2, -1), 1e-300)
    else:
        linear = (symmetric_inverse(inner) @ cross[..., None])[..., 0]
    return grams[..., 0, 0] - (linear * cross).sum(axis=-1), linear


def symmetric_inverse(grams: Array) -> Array:
    """Pseudo-inverse of Gram matrices, whatever the scales of their columns."""
    scale = np.sqrt(np.maximum(np.diagonal(grams, 0, -2, -1), 1e-150))
    scale = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(grams / scale, 1e-13, hermitian=True) / scale)


def maximise(
    likelihood: Likelihood, layout: Layout, start: Array, floor: float, alpha: float = 0.0
) -> Maximum:
    """Climb from ``start``. Variances below ``floor`` count as equal."""
    n = likelihood.n

    def evaluate(points: Array) -> tuple[Array, Array, Array]:
        grams, logdets = likelihood.grams(layout, points)
        squares, linear = concentrate(grams)
        return np.maximum(squares / n, 0), logdets / n, linear

    def objective(points: Array) -> Array:
        variance, logdet, _ = evaluate(points)
        if alpha:
            variance += alpha / n * (pacf_to_ar(np.tanh(points[: layout.p])) ** 2).sum(axis=0)
        return np.asarray(np.log((variance + floor) / unit) + logdet)

    point, converged = start, True
    variance, logdet, linear = evaluate(start[:, None])
    unit = variance[0] + floor
    if len(start) and variance[0] > floor:
        point, converged = _descend(objective, start, layout.bounds, likelihood.is_vectorised)
        variance, logdet, linear = evaluate(point[:, None])
    log_variance = float(np.log(max(variance[0], floor)) + logdet[0])
    return Maximum(point, log_variance, float(variance[0]), linear[0], converged)


def _descend(
    objective: Callable[[Array], Array], start: Array, bounds: Array, central: bool
) -> tuple[Array, bool]:
    k = len(start)
    step = 1e-5 if central else 1e-7
    offsets = step * np.hstack([np.zeros((k, 1)), np.eye(k), -np.eye(k)[:, : k * central]])

    def value_and_gradient(point: Array) -> tuple[float, Array]:
        values = objective(point[:, None] + offsets)
        if not np.isfinite(values).all():
            return 1e3, np.zeros(k)  # far worse than any start, so the line search backs away
        behind = values[k + 1 :] if central else values[0]
        return values[0], (values[1 : k + 1] - behind) / (step * (1 + central))

    options = {"maxiter": MAX_ITERATIONS, "maxcor": 30, "ftol": 1e-14}
    result = minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([-bounds, bounds]),
        options={**options, "gtol": 1e-8 if central else 1e-6},
    )
    # A line search also gives up where rounding hides further progress, which is no failure.
    slope = np.clip(result.x - result.jac, -bounds, bounds) - result.x
    return result.x, bool(np.abs(slope).max() < 1e-3 and result.status != 1)
