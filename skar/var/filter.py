"""Run a known vector autoregression over data. A missing value is imputed by its prediction.

With w for the series after ``diff`` differences, the model is

    w[t] = forcing[t] + coef[0] w[t-1] + ... + coef[p-1] w[t-p] + e[t]

where the forcing is the intercept plus the effect of the regressors, after the same differences.
The state before a row is the last value of each lower difference, and then the last p values of w.
Everything is linear in the state, so the errors that missing values leave in it go through the same
steps as its values do.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from skar.arrays import Array, full_nan, run_lengths
from skar.filtering.dependence import sums_by_group
from skar.filtering.distributions import PATH_NUMBERS, Distribution, Normal, resolved
from skar.filtering.origins import Origins
from skar.process.polynomials import matrix_square_root
from skar.process.var import responses_to, run_var
from skar.storage.state import stored_as

# Origins are forecast in blocks of about this many numbers, which stay near the cache.
_NUMBERS_AT_ONCE = 1 << 20


@stored_as("var_model")
class VARModel(NamedTuple):
    """The parameters of a VAR of k series, and the means that are imputed before any row."""

    coef: Array  # (order, k, k) coef[lag - 1, i, j] is the effect of series j on series i
    intercept: Array  # (k,)
    exog_coef: Array  # (k, regressors)
    sigma: Array  # (k, k) the covariance of e
    diff: int  # how many differences make w from the series
    marginal_mean: Array  # (k,) the mean of the undifferenced series
    marginal_variance: Array  # (k,) their variance
    mean_change: Array  # (k,) the mean of w
    mean_effect: Array  # (k,) the mean effect of the regressors on w

    @property
    def n_lags(self) -> int:
        """How many earlier rows a prediction uses."""
        return len(self.coef) + self.diff

    def forcing(self, regressors: Array) -> Array:
        """The intercept plus the regressors' effect on w, for all but the first ``diff`` rows."""
        effect = np.diff(regressors @ self.exog_coef.T, self.diff, axis=0)
        return np.asarray(self.intercept + np.where(np.isnan(effect), self.mean_effect, effect))

    @np.errstate(over="ignore", invalid="ignore")
    def ahead(self, state: Array, forcing: Array) -> list[Array]:
        """The (steps, k, paths) values after ``state``, and then each of their differences."""
        differences = [run_var(self.coef, state[self.diff :], forcing)]
        for last in state[: self.diff][::-1]:
            differences.insert(0, last + np.cumsum(differences[0], axis=0))
        return differences


class FilledRows(NamedTuple):
    """Rows whose missing values are imputed, after a few made-up rows at the means."""

    model: VARModel
    values: Array  # (made-up and real rows, diff + 1, k) the series, and each of their differences
    # (real rows, diff + 1, k) whether the row's observation corrects that entry. The first values
    # of a series cannot show its differences.
    is_corrected: Array

    @classmethod
    def of(cls, model: VARModel, y: Array, regressors: Array) -> "FilledRows":
        """Impute the missing values of y, by a step of the model for each incomplete row."""
        diff = model.diff
        n_before = max(len(model.coef), 1)
        values = full_nan(n_before + len(y), diff + 1, y.shape[1])
        values[:n_before] = 0
        values[:n_before, diff] = model.mean_change
        values[:n_before, 0] = model.marginal_mean
        for j in range(diff + 1):
            values[n_before + j :, j] = np.diff(y, j, axis=0)
        is_known = ~np.isnan(y)
        n_seen = np.cumsum(is_known, axis=0)
        is_corrected = is_known[:, None] & (n_seen[:, None] > np.arange(diff + 1)[:, None])
        filled = cls(model, values, is_corrected)

        forcing = model.forcing(with_rows_before(regressors, diff))
        for t in np.flatnonzero(np.isnan(values[n_before:]).any(axis=(1, 2))):
            step = model.ahead(filled.states(np.array([t])), forcing[t, None, :, None])
            predicted = np.concatenate(step)[..., 0]
            error = y[t] - predicted[0]
            values[n_before + t] = predicted + np.where(is_corrected[t], error, 0)
        return filled

    @property
    def changes(self) -> Array:
        """The (rows, k) differenced series w, without the made-up rows."""
        return self.values[len(self.values) - len(self.is_corrected) :, -1]

    def states(self, rows: Array) -> Array:
        """The (n_lags, k, rows) states before these rows."""
        rows = rows + len(self.values) - len(self.is_corrected)
        lower = self.values[rows - 1, :-1]
        lags = self.values[rows[:, None] + np.arange(-len(self.model.coef), 0), -1]
        return np.moveaxis(np.concatenate([lower, lags], axis=1), 0, -1)

    def state_errors(self) -> Iterator[tuple[int, Array]]:
        """The rows whose state is not exactly known, each with the error of that state.

        The error is a (n_lags, k, variables) array of loadings on independent standard normals.
        """
        model = self.model
        k = len(model.sigma)
        noise = matrix_square_root(model.sigma)
        # Before the first row, the level of each series is unknown.
        error = np.zeros((model.n_lags, k, k))
        error[: 1 if model.diff else None] = np.diag(np.sqrt(model.marginal_variance))
        is_complete = np.asarray(self.is_corrected.all(axis=(1, 2)))
        is_settled = run_lengths(is_complete) > model.n_lags
        yield 0, error
        for t in np.flatnonzero(~is_settled).tolist():
            error = np.concatenate([error, np.zeros((model.n_lags, k, k))], axis=-1)
            shock = np.zeros((1, *error.shape[1:]))
            shock[0, :, -k:] = noise
            new = np.concatenate(model.ahead(error, shock))
            new -= self.is_corrected[t, ..., None] * new[0]
            lags = np.concatenate([error[model.diff :], new[-1:]])[1:]
            error = _with_few_variables(np.concatenate([new[:-1], lags]))
            if error.size:
                yield t + 1, error


def with_rows_before(regressors: Array, n: int) -> Array:
    """The regressors after n rows of missing ones."""
    return np.vstack([full_nan(n, regressors.shape[1]), regressors])


def _with_few_variables(error: Array) -> Array:
    """Loadings with the same covariance, on no more than twice the variables that it needs."""
    error = error[..., error.any(axis=(0, 1))]
    n_lags, k, n_variables = error.shape
    if n_variables <= 2 * n_lags * k or not np.isfinite(error).all():
        return error
    triangle = np.asarray(np.linalg.qr(error.reshape(n_lags * k, -1).T, mode="r"))
    return np.asarray(triangle.T.reshape(n_lags, k, -1))


@stored_as("vector_normal")
class VectorNormal(Normal):
    """Normal forecasts of several series, whose errors go together.

    ``response`` is the (steps, k, k) effect of the standardised innovations after an origin.
    ``loadings`` pairs each origin whose state is in doubt with the (leads, k, variables) effect of
    that doubt.
    """

    overflow = (
        "The model is explosive, and its forecast overflows at step {step}. Forecast fewer steps, "
        "or refit with a higher diff."
    )

    def __init__(
        self,
        mean: Array,
        leads: Array,
        response: Array | Callable[[], Array],
        loadings: list[tuple[int, Array]] | Callable[[], Iterator[tuple[int, Array]]],
    ) -> None:
        super().__init__(mean, self._variance_of_errors)
        self.leads = leads
        self._response = response
        self._loadings = loadings

    def response(self) -> Array:
        """The (steps, k, k) effect of the standardised innovations, computed on first use."""
        self._response = resolved(self._response)
        return self._response

    def loadings(self) -> Any:
        """The pairs of an origin and its loadings. To save memory, they are not kept."""
        return self._loadings() if callable(self._loadings) else self._loadings

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        response = self.response()
        n_steps, k, _ = response.shape
        paths = np.repeat(self.mean[..., None], n_paths, axis=-1)
        size = max(PATH_NUMBERS // (4 * n_steps * k), 1)
        for origin, first in product(range(self.mean.shape[1]), range(0, n_paths, size)):
            part = paths[:, origin, :, first : first + size]
            for of_shock in np.moveaxis(response, -1, 0):
                noise = rng.standard_normal((n_steps, 1, part.shape[-1]))
                part += fftconvolve(of_shock[..., None], noise, axes=0)[self.leads]
        for origin, loadings in self.loadings():
            paths[:, origin] += loadings @ rng.standard_normal((loadings.shape[-1], n_paths))
        return paths

    def cumsum(self) -> Distribution:
        if len(self.leads) <= self.leads[-1]:  # steps are left out, which the weights cannot show
            return Distribution.cumsum(self)
        return VectorNormal(
            mean=np.cumsum(self.mean, axis=0),
            leads=self.leads,
            response=np.cumsum(self.response(), axis=0),
            loadings=[(origin, np.cumsum(each, axis=0)) for origin, each in self.loadings()],
        )

    def summed(self, groups: Array) -> Distribution:
        return VectorNormal(
            mean=sums_by_group(self.mean, groups, axis=2),
            leads=self.leads,
            response=sums_by_group(self.response(), groups),
            loadings=[(origin, sums_by_group(each, groups)) for origin, each in self.loadings()],
        )

    def stored_fields(self) -> dict[str, Any]:
        errors = {"response": self.response(), "loadings": list(self.loadings())}
        return {"mean": self.mean, "leads": self.leads} | errors

    def _variance_of_errors(self) -> Array:
        of_innovations = np.cumsum((self.response() ** 2).sum(axis=-1), axis=0)[self.leads]
        variance = np.repeat(of_innovations[:, None], self.mean.shape[1], axis=1)
        for origin, loadings in self.loadings():
            variance[:, origin] += (loadings**2).sum(axis=-1)
        return variance


def forecast_vector(model: VARModel, origins: Origins, start: int) -> VectorNormal:
    """The forecasts of a VAR from ``origins``. The rows before ``start`` are not needed."""
    known = slice(start, origins.rows[-1])
    regressors = origins.series.regressors[known]
    filled = FilledRows.of(model, origins.series.y[known], regressors)
    rows = origins.rows - start
    earlier = with_rows_before(regressors, model.diff)
    k = len(model.sigma)
    mean = np.empty((len(origins.leads), len(rows), k))
    size = max(_NUMBERS_AT_ONCE // ((model.n_lags + origins.n_steps) * k), 1)
    for first in range(0, len(rows), size):
        block = slice(first, first + size)
        before = earlier[rows[block] + np.arange(model.diff)[:, None]]
        future = origins.future[origins.future_rows[block] + np.arange(origins.n_steps)[:, None]]
        forcing = model.forcing(np.concatenate([before, future])).swapaxes(1, 2)
        levels = model.ahead(filled.states(rows[block]), forcing)[0]
        mean[:, block] = levels[origins.leads].swapaxes(1, 2)
    mean[origins.lacks_regressors()] = np.nan
    response = partial(_response, model, origins.n_steps)
    return VectorNormal(
        mean, origins.leads, response, partial(_loadings, filled, rows, origins.leads)
    )


def _response(model: VARModel, n_steps: int) -> Array:
    response = responses_to(model.coef, matrix_square_root(model.sigma), n_steps)
    for _ in range(model.diff):
        response = np.cumsum(response, axis=0)
    return response


def _loadings(filled: FilledRows, rows: Array, leads: Array) -> Iterator[tuple[int, Array]]:
    origins_at: dict[int, list[int]] = {}
    for origin, row in enumerate(rows.tolist()):
        origins_at.setdefault(row, []).append(origin)
    for row, error in filled.state_errors():
        for origin in origins_at.get(row, ()):
            no_forcing = np.zeros((leads[-1] + 1, *error.shape[1:]))
            yield origin, filled.model.ahead(error, no_forcing)[0][leads]
