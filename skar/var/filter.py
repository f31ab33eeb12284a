"""Run a known vector autoregression over data. A missing value is imputed by its prediction.

With w for the series after ``diff`` differences, the model is

    w[t] = forcing[t] + coef[0] w[t-1] + ... + coef[p-1] w[t-p] + e[t]

where the forcing is the intercept plus the effect of the regressors, after the same differences.
The state before a row is the last value of each lower difference, and then the last p values of w.
Everything is linear in the state, so the errors that missing values leave in it go through the same
steps as its values do.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skar.arrays import Array, full_nan, run_lengths
from skar.process.polynomials import matrix_square_root
from skar.process.var import run_var
from skar.storage.state import stored_as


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
