"""The vector autoregressive process with known parameters."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_lyapunov

from skar.arguments import (
    MAX_SIMULATED,
    MAX_STEPS,
    Seed,
    finite_vector,
    flag,
    generator,
    whole_number,
)
from skar.arrays import Array
from skar.process.polynomials import matrix_square_root
from skar.storage.state import Stored

# The most that the number of series times the order may be. A fit factorises a matrix of that size.
MAX_LAGGED_VALUES = 2_000


class VARProcess(Stored):
    """A vector autoregressive process with known coefficients, to simulate or to study.

    It is immutable, and is not fitted to data. With a vector e of Gaussian noise, it is::

        y[t] = intercept + coef[0] @ y[t-1] + ... + coef[p-1] @ y[t-p] + e[t]

    Parameters
    ----------
    coef : array-like of shape (p, k, k)
        ``coef[lag - 1, i, j]`` is the effect of series j on series i.
    intercept : array-like of shape (k,), optional
        The constant term of each equation. By default it is 0.
    sigma : array-like of shape (k, k), optional
        The covariance matrix of the noise e. By default it is the identity.

    Examples
    --------
    >>> from skar import VARProcess
    >>> process = VARProcess([[[0.5, 0.0], [0.8, 0.2]]])
    >>> process.impulse_response(3)[:, 1, 0]  # how series 1 answers a shock to series 0
    array([0.  , 0.8 , 0.56])
    """

    def __init__(
        self, coef: ArrayLike, *, intercept: ArrayLike | None = None, sigma: ArrayLike | None = None
    ) -> None:
        shape = np.shape(coef)
        if len(shape) != 3 or shape[1] != shape[2] or shape[1] == 0:
            raise ValueError(
                f"coef must have the shape (order, k, k), with a matrix for each lag; got {shape}."
            )
        order, k, _ = shape
        check_size(k, order)
        self._coef = _finite_array("coef", coef, shape)
        self._intercept = _finite_array(
            "intercept", np.zeros(k) if intercept is None else intercept, (k,)
        )
        self._sigma = _finite_array("sigma", np.eye(k) if sigma is None else sigma, (k, k))
        sizes = np.sqrt(np.abs(np.diagonal(self._sigma))) + 1e-150
        scaled = self._sigma / np.outer(sizes, sizes)
        if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < -1e-10:
            raise ValueError("sigma must be a covariance: symmetric and positive semi-definite.")

    @property
    def coef(self) -> Array:
        """The matrix of each lag, from lag 1.

        Returns
        -------
        ndarray of shape (p, k, k)
        """
        return self._coef.copy()

    @property
    def intercept(self) -> Array:
        """The constant term of each equation.

        Returns
        -------
        ndarray of shape (k,)
        """
        return self._intercept.copy()

    @property
    def sigma(self) -> Array:
        """The covariance matrix of the noise e.

        Returns
        -------
        ndarray of shape (k, k)
        """
        return self._sigma.copy()

    @property
    def is_stationary(self) -> bool:
        """Whether the process keeps steady means and covariances as it runs forward.

        Returns
        -------
        bool
        """
        return growth_rate(self._coef) < 1 - 1e-12

    def impulse_response(self, n: int, orthogonal: bool = False) -> Array:
        """Return the effect of a shock to each series on all series, at once and later.

        Parameters
        ----------
        n : int
            The number of steps to compute, from the step of the shock itself.
        orthogonal : bool, default=False
            By default a shock is one unit of the noise of one series alone. If true, it is one
            standard deviation of that part of the noise which the series before it do not share,
            and it moves the later series at once. The result then depends on their order.

        Returns
        -------
        ndarray of shape (n, k, k)
            Entry ``[step, i, j]`` is the response of series i to a shock to series j.
        """
        n = whole_number("n", n, high=min(MAX_STEPS, MAX_SIMULATED // self._sigma.size))
        if not flag("orthogonal", orthogonal):
            return responses_to(self._coef, np.eye(len(self._sigma)), n)
        try:
            shocks = np.linalg.cholesky(self._sigma)
        except np.linalg.LinAlgError:
            raise ValueError(
                "sigma is singular, so some series has no shock of its own. Leave that one out."
            ) from None
        return responses_to(self._coef, shocks, n)

    def variance_decomposition(self, n: int) -> Array:
        """Return the share of each forecast's error variance that each orthogonal shock causes.

        Parameters
        ----------
        n : int
            The number of steps ahead to compute, from one.

        Returns
        -------
        ndarray of shape (n, k, k)
            Entry ``[step - 1, i, j]`` is the share of the shocks to series j in the error of series
            i. The shares add up to 1 over j, and depend on the order of the series.
        """
        variances = np.cumsum(self.impulse_response(n, orthogonal=True) ** 2, axis=0)
        return np.asarray(variances / variances.sum(axis=2, keepdims=True))

    def simulate(self, n: int, *, n_paths: int | None = None, random_state: Seed = None) -> Array:
        """Draw random series from the process, with Gaussian noise.

        They start in the stationary distribution or, where there is none, from a past of zeros.

        Parameters
        ----------
        n : int
            The number of time steps.
        n_paths : int, optional
            The number of independent draws. By default there is one, without a last axis.
        random_state : int, Generator or RandomState, optional
            The seed or source of the random numbers. Pass an integer for a repeatable result.

        Returns
        -------
        ndarray of shape (n, k) or (n, k, n_paths)
            The series, with a row per time step.
        """
        order, k, _ = self._coef.shape
        width = 1 if n_paths is None else whole_number("n_paths", n_paths, low=1)
        n = whole_number("n", n, low=1, high=MAX_STEPS)
        whole_number("n * k * n_paths", (n + order) * k * width, high=MAX_SIMULATED)
        rng = generator(random_state)
        past = np.zeros((order, k, width))
        if order and self.is_stationary:
            past = self._stationary_past(width, rng)
        noise = matrix_square_root(self._sigma) @ rng.standard_normal((n, k, width))
        paths = run_var(self._coef, past, noise + self._intercept[:, None])
        return paths[..., 0] if n_paths is None else paths

    def _stationary_past(self, width: int, rng: np.random.Generator) -> Array:
        order, k, _ = self._coef.shape
        noise = np.zeros((order * k, order * k))
        noise[:k, :k] = self._sigma
        covariance = solve_discrete_lyapunov(companion_matrix(self._coef), noise)
        latest_first = matrix_square_root(covariance) @ rng.standard_normal((order * k, width))
        mean = np.linalg.solve(np.eye(k) - self._coef.sum(axis=0), self._intercept)
        return np.asarray(latest_first.reshape(order, k, width)[::-1] + mean[:, None])

    def __repr__(self) -> str:
        order, k, _ = self._coef.shape
        return f"<VARProcess of order {order} in {k} series>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VARProcess):
            return False
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(tuple(self._coef.flat))


def check_size(n_series: int, order: int) -> None:
    """Refuse a model beyond the limit."""
    if n_series * max(order, 1) > MAX_LAGGED_VALUES:
        raise ValueError(
            f"{n_series:,} series times an order of {max(order, 1):,} is above the limit of "
            f"{MAX_LAGGED_VALUES:,}. Use fewer series or lags, or a MultiSeriesARRegressor."
        )


def _lag_weights(coef: Array) -> Array:
    """The (k, p k) matrix that predicts the next row from the last p, flattened oldest first."""
    order, k, _ = coef.shape
    return coef[::-1].swapaxes(0, 1).reshape(k, order * k)


@np.errstate(over="ignore", invalid="ignore")
def run_var(coef: Array, past: Array, forcing: Array) -> Array:
    """The (n, k, paths) rows after ``past``: what the lags give, plus ``forcing``."""
    order, k, width = past.shape
    weights = _lag_weights(coef)
    rows = np.concatenate([past, forcing])
    for t in range(len(forcing) if order else 0):
        rows[order + t] += weights @ rows[t : order + t].reshape(order * k, width)
    return rows[order:]


def responses_to(coef: Array, shocks: Array, n: int) -> Array:
    """The (n, k, shocks) effects of each column of ``shocks``."""
    forcing = np.zeros((n, *shocks.shape))
    forcing[:1] = shocks
    return run_var(coef, np.zeros((len(coef), *shocks.shape)), forcing)


def companion_matrix(coef: Array) -> Array:
    """The matrix that moves the last p rows, latest first, one step on."""
    order, k, _ = coef.shape
    matrix = np.eye(order * k, k=-k)
    matrix[:k] = _lag_weights(coef[::-1])
    return matrix


def growth_rate(coef: Array) -> float:
    """The factor by which the most lasting effect of a shock changes in a step."""
    if len(coef) == 0:
        return 0.0
    return float(np.abs(np.linalg.eigvals(companion_matrix(coef))).max())


def _finite_array(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    if np.shape(values) != shape:
        raise ValueError(f"{name} must have the shape {shape}; got {np.shape(values)}.")
    return finite_vector(name, np.ravel(values)).reshape(shape)
