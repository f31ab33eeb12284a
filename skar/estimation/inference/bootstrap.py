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
from skar.filtering.many_series import run_recursion
from skar.filtering.model import ARIMAModel, intercept_of
from skar.filtering.predict import predict_rows
from skar.process.levinson import ar_to_pacf_by_column
from skar.process.polynomials import (
    ar_polynomial,
    difference_polynomial,
    differenced,
    matrix_square_root,
    presample_terms,
    seasonal_product,
)

MAX_BOOTSTRAP_STEPS = 10_000

_N_REPLICATES = 2000
_N_REPLICATES_FOR_BIAS = 500
# Replicates of a longer series have this length, and their errors are scaled down to match.
_REPLICATE_LENGTH = 500


class ExogUncertainty(NamedTuple):
    """How errors in the regressors' coefficients reach a forecast."""

    covariance: Array  # (k, k) of the regressors' coefficients
    rows: Array  # (history and future rows, k) the regressors
    mean: Array  # (k,) their mean in training, after differencing


class _Replicates(NamedTuple):
    """Models of the centred, differenced series, along the last axis."""

    coef: Array  # (order, replicates)
    constant: Array  # (replicates,)
    # (replicates,) the noise's deviation, over that of the model which made the series.
    scale: Array


def bootstrap_paths(
    estimates: Estimates,
    training: Array,
    n_training: int,
    history: Array,
    steps: int,
    regressors: ExogUncertainty | None,
    rng: np.random.Generator,
) -> Array:
    """Paths of shape (steps, replicates) of the series less its regressors, after ``history``."""
    model = estimates.model
    innovations = _residual_pool(estimates, training, n_training)
    coef, constant, scale = _replicates(estimates, training, n_training, innovations, rng)
    start = _last_complete(model, history)
    known = np.concatenate([history[start:], full_nan(steps)])[:, None]
    # The paths run around a base level. After differencing, the centre is a drift.
    if model.diff_lags:
        base = model.marginal_mean
        drift = model.centre
    else:
        base = model.centre
        drift = 0.0
    constant = intercept_of(coef, drift, constant)

    # Each path draws its own errors in the regressors' coefficients.
    effect = np.zeros((len(known), 1))
    if regressors is not None:
        root = matrix_square_root(regressors.covariance)
        coef_errors = root @ rng.standard_normal((len(root), _N_REPLICATES))
        rows = regressors.rows[start:]
        if model.diff_lags:
            constant = constant - (regressors.mean @ coef_errors) * (1 - coef.sum(axis=0))
        else:
            rows = rows - regressors.mean
        effect = rows @ coef_errors

    polynomials = ar_polynomial(coef, model.diff)
    if model.seasonal_diff:
        polynomials = seasonal_product(polynomials, difference_polynomial(1), model.period)
    weights = -polynomials[1:]
    paths = np.broadcast_to(known - base - effect, (len(known), _N_REPLICATES)).copy()
    n_lags = len(weights)
    end = len(known) - steps
    # Holes late in the history are simulated too.
    for t in np.flatnonzero(np.isnan(paths[:end, 0])):
        noise = scale * rng.choice(innovations, _N_REPLICATES)
        paths[t] = constant + dot(weights[::-1], paths[t - n_lags : t]) + noise
    forcing = constant + scale * rng.choice(innovations, (steps, _N_REPLICATES))
    future = run_recursion(weights, paths[end - n_lags : end], forcing)
    return np.asarray(future + base + effect[end:])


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
    n_rows = n_training - model.n_lags
    residuals = training - predict_rows(model, training).mean
    # Rows just after a hole have larger errors than the noise.
    residuals = residuals[run_lengths(~np.isnan(training)) > model.n_lags]
    if len(residuals) < min(10, max(n_rows, 3)):
        raise ValueError(
            f"interval='bootstrap' resamples residuals, and only {len(residuals)} are at hand. "
            "Raise max_history, supply more data without holes, or use interval='normal'."
        )
    n_coef = np.count_nonzero(model.coef) + np.count_nonzero(estimates.exog_coef)
    degrees_of_freedom = max(n_rows - int(n_coef) - estimates.fit_intercept, 1)
    return np.asarray((residuals - residuals.mean()) * np.sqrt(n_rows / degrees_of_freedom))


def _replicates(
    estimates: Estimates,
    training: Array,
    n_training: int,
    innovations: Array,
    rng: np.random.Generator,
) -> _Replicates:
    """A model for each path, with the estimator's sampling error and without its bias."""
    model = estimates.model
    p = len(model.coef)
    n = n_training - model.diff_lags
    length = min(n, max(_REPLICATE_LENGTH, 20 * p))
    share = length / n
    # Burg's estimate has the likelihood's sampling error, and needs no search.
    method = "burg" if estimates.method == "mle" else estimates.method
    settings = ARSettings(
        order=p,
        method=method,
        fit_intercept=estimates.fit_intercept,
        lags=estimates.lags,
        alpha=estimates.alpha * share,
    )

    # Every simulated series starts with the first p consecutive values of the real one.
    centred = differenced(training[observed_span(training)], model.diff, model.seasonal_lag)
    centred = centred - model.centre
    first_row = 0
    if p:
        first_row = np.flatnonzero(run_lengths(~np.isnan(centred)) >= p)[0] + 1
    head = centred[first_row - p : first_row]

    def refit(coef: Array, n_paths: int) -> _Replicates:
        polynomial = ar_polynomial(coef)
        forcing = model.constant + rng.choice(innovations, (length - p, n_paths))
        forcing[:p] += presample_terms(polynomial, head)[: length - p, None]
        simulated = lfilter([1.0, 0.0], polynomial, forcing, axis=0)
        series = np.vstack([np.tile(head[:, None], n_paths), simulated])
        found = fit_columns(settings, series).models
        scale = np.sqrt(found.sigma2 / found.sigma2.mean()) if found.sigma2.any() else found.sigma2
        constant = intercept_of(found.coef, found.centre, found.constant)
        return _Replicates(coef=found.coef, constant=constant, scale=scale)

    first = refit(model.coef, _N_REPLICATES_FOR_BIAS)
    bias = (first.coef.mean(axis=1) - model.coef)[:, None]
    if estimates.alpha:
        bias *= 0  # a ridge penalty shrinks on purpose, so its bias stays
    # A bias falls as 1 / n, and a sampling error as its square root.
    corrected = _remove_bias(model.coef[:, None], share * bias)
    shrinkage = np.sqrt(share)
    second = refit(corrected[:, 0], _N_REPLICATES)
    if share == 1:
        coef = _remove_bias(second.coef, bias)
    else:
        coef = corrected + shrinkage * (second.coef - second.coef.mean(axis=1, keepdims=True))
    return _Replicates(
        coef=coef,
        constant=model.constant + shrinkage * (second.constant - model.constant),
        scale=1 + shrinkage * (second.scale - 1),
    )


def _remove_bias(coef: Array, bias: Array) -> Array:
    """Take out as much of the bias as leaves each model stationary."""
    result = coef.copy()
    pending = np.arange(coef.shape[1])
    for share in np.linspace(1, 0.1, 10):
        trial = coef[:, pending] - share * bias
        accepted = ~np.isnan(ar_to_pacf_by_column(trial, bound=1)).any(axis=0)
        result[:, pending[accepted]] = trial[:, accepted]
        pending = pending[~accepted]
    return result
