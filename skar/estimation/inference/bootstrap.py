"""Future paths of an AR model that allow for the error in its estimates.

The fitted model generates series from its own resampled residuals. Refitting them shows the
estimator's bias, which is taken out. A second round from the corrected model then gives each path
its own corrected coefficients (the bootstrap after bootstrap of Kilian, 1998).
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from skar.arrays import Array, dot, full_nan, observed_span, run_lengths
from skar.estimation.ar.fit_many import fit_columns
from skar.estimation.records import ARSettings, Estimates
from skar.filtering.lockstep import run_recursion
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.predict import predict_rows
from skar.process.polynomials import (
    ar_polynomial,
    difference_polynomial,
    differenced,
    matrix_square_root,
    presample_terms,
    seasonal_product,
)

N_PATHS = 2000
MAX_BOOTSTRAP_STEPS = 10_000
_BIAS_PATHS = 500
# Longer series are stood in for by ones of this length, with their errors scaled down.
_LONGEST = 500


class ExogUncertainty(NamedTuple):
    """How errors in the regressors' coefficients reach a forecast."""

    covariance: Array
    rows: Array  # the regressors of the history and of the future
    mean: Array  # their mean, after differencing, in training


class _Replicates(NamedTuple):
    """Models of the centred, differenced series, along the last axis."""

    coef: Array
    constant: Array
    scale: Array  # noise deviation, relative to that of the model which made the series


def bootstrap_paths(
    estimates: Estimates,
    training: Array,
    n_training: int,
    history: Array,
    steps: int,
    regressors: ExogUncertainty | None,
    rng: np.random.Generator,
) -> Array:
    """Paths of shape (steps, N_PATHS) of the series less its regressors, after ``history``."""
    model = estimates.model
    innovations = _residual_pool(estimates, training, n_training)
    coef, constant, scale = _replicates(estimates, training, n_training, innovations, rng)
    start = _last_complete(model, history)
    known = np.concatenate([history[start:], full_nan(steps)])[:, None]
    base = model.marginal_mean if model.diff_lags else model.centre
    constant = intercept_of(coef, model.centre if model.diff_lags else 0.0, constant)
    effect = np.zeros((len(known), 1))
    if regressors is not None:
        root = matrix_square_root(regressors.covariance)
        change = root @ rng.standard_normal((len(root), N_PATHS))
        rows = regressors.rows[start:] - (0 if model.diff_lags else regressors.mean)
        effect = rows @ change
        if model.diff_lags:
            constant = constant - (regressors.mean @ change) * (1 - coef.sum(axis=0))
    polynomials = ar_polynomial(coef, model.diff)
    if model.seasonal_diff:
        polynomials = seasonal_product(polynomials, difference_polynomial(1), model.period)
    weights = -polynomials[1:]
    paths = np.broadcast_to(known - base - effect, (len(known), N_PATHS)).copy()
    n_lags, end = len(weights), len(known) - steps
    for t in np.flatnonzero(np.isnan(paths[:end, 0])):
        noise = scale * rng.choice(innovations, N_PATHS)
        paths[t] = constant + dot(weights[::-1], paths[t - n_lags : t]) + noise
    forcing = constant + scale * rng.choice(innovations, (steps, N_PATHS))
    return np.asarray(
        run_recursion(weights, paths[end - n_lags : end], forcing) + base + effect[end:]
    )


def _last_complete(model: ARIMAModel, history: Array) -> int:
    """Where the last stretch starts that is long enough to run the recursion from."""
    if model.n_lags == 0:
        return len(history)
    ends = np.flatnonzero(run_lengths(~np.isnan(history)) >= model.n_lags)
    if len(ends) == 0:
        raise ValueError(
            f"interval='bootstrap' needs {model.n_lags} consecutive values of history to start "
            "from. Supply more, or use interval='normal'."
        )
    return int(ends[-1]) + 1 - model.n_lags


def _residual_pool(estimates: Estimates, training: Array, n_training: int) -> Array:
    """Centred residuals, widened for the degrees of freedom that the fit used."""
    model = estimates.model
    residuals = training - predict_rows(model, training).mean
    # Rows just after a hole have larger errors than the noise.
    residuals = residuals[run_lengths(~np.isnan(training)) > model.n_lags]
    if len(residuals) < min(10, max(n_training - model.n_lags, 3)):
        raise ValueError(
            f"interval='bootstrap' resamples residuals, and only {len(residuals)} are at hand. "
            "Raise max_history, supply more data without holes, or use interval='normal'."
        )
    n_coef = (
        int(np.count_nonzero(np.append(model.coef, estimates.exog_coef))) + estimates.fit_intercept
    )
    n_rows = n_training - model.n_lags
    return np.asarray((residuals - residuals.mean()) * np.sqrt(n_rows / max(n_rows - n_coef, 1)))


def _replicates(
    estimates: Estimates,
    training: Array,
    n_training: int,
    innovations: Array,
    rng: np.random.Generator,
) -> _Replicates:
    model = estimates.model
    p, n = len(model.coef), n_training - model.diff_lags
    length = min(n, max(_LONGEST, 20 * p))
    share = length / n
    # Burg's estimate has the likelihood's sampling error, and needs no search.
    method = "burg" if estimates.method == "mle" else estimates.method
    settings = ARSettings(
        p, method, estimates.fit_intercept, lags=estimates.lags, alpha=estimates.alpha * share
    )
    centred = differenced(training[observed_span(training)], model.diff, model.seasonal_lag)
    centred = centred - model.centre
    first_row = np.flatnonzero(run_lengths(~np.isnan(centred)) >= p)[0] + 1 if p else 0

    def refit(coef: Array, n_paths: int) -> _Replicates:
        polynomial, head = ar_polynomial(coef), centred[first_row - p : first_row]
        forcing = model.constant + rng.choice(innovations, (length - p, n_paths))
        forcing[:p] += presample_terms(polynomial, head)[: length - p, None]
        series = lfilter([1.0, 0.0], polynomial, forcing, axis=0)
        found = fit_columns(settings, np.vstack([np.tile(head[:, None], n_paths), series])).models
        scale = np.sqrt(found.sigma2 / found.sigma2.mean()) if found.sigma2.any() else found.sigma2
        return _Replicates(
            found.coef, intercept_of(found.coef, found.centre, found.constant), scale
        )

    first = refit(model.coef, _BIAS_PATHS)
    # A ridge penalty shrinks on purpose, so its bias stays.
    bias = (first.coef.mean(axis=1) - model.coef)[:, None] * (0 if estimates.alpha else 1)
    corrected = _remove_bias(model.coef[:, None], share * bias)
    second = refit(corrected[:, 0], N_PATHS)
    if share == 1:
        coef = _remove_bias(second.coef, bias)
    else:
        coef = corrected + np.sqrt(share) * (second.coef - second.coef.mean(axis=1, keepdims=True))
    constant = model.constant + np.sqrt(share) * (second.constant - model.constant)
    return _Replicates(coef, constant, 1 + np.sqrt(share) * (second.scale - 1))


def _remove_bias(coef: Array, bias: Array) -> Array:
    """Take out as much of the bias as leaves each model stationary."""
    result, pending = coef.copy(), np.arange(coef.shape[1])
    for share in np.linspace(1, 0.1, 10):
        trial = coef[:, pending] - share * bias
        accepted = _are_stationary(trial)
        result[:, pending[accepted]] = trial[:, accepted]
        pending = pending[~accepted]
    return result


def _are_stationary(coef: Array) -> Array:
    stable = np.ones(coef.shape[1], bool)
    while len(coef):
        stable &= np.abs(coef[-1]) < 1
        partial = np.where(stable, coef[-1], 0)
        coef = (coef[:-1] + partial * coef[:-1][::-1]) / (1 - partial**2)
    return stable
