"""The standard errors of a fitted model's estimates.

For maximum likelihood they come from the curvature of the likelihood. The other methods have
formulas, in `closed_forms`. They are withheld where a bias would make them mislead.

That is so where the maximum is no proper peak, and where ``alpha`` moves a coefficient by more than
0.3 of its standard error. That of the mean then comes from the model without the penalty.
"""

from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.ar.burg import burg
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.inference.closed_forms import (
    Variances,
    closed_form_variances,
    covariance_under,
)
from skar.estimation.inference.log_likelihood import likelihood_of, parameters_of
from skar.estimation.likelihood.gaussian import RestrictedLikelihood, concentrate, symmetric_inverse
from skar.estimation.likelihood.parameters import Parameters
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.regression import Regression
from skar.estimation.streaming import NeedsMemoryError
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import pacf_to_ar
from skar.storage.state import stored_as

# A 95% interval still covers 94% if its centre is off by this many standard errors.
_TOLERABLE_BIAS = 0.3
_HESSIAN_STEP = 1e-4

_SHRUNK = (
    "No standard error is given where the penalty would make it mislead: alpha shrinks the AR "
    "coefficients, so intervals around them miss the true values. Refit with alpha=0 to get them."
)
_SPOILT_BY_HOLES = (
    "No standard errors are given, since with these holes Yule-Walker's would mislead. Refit with "
    "method='burg' or 'mle'."
)
_FLATTENED = (
    "Yule-Walker flattens sharp peaks, and here that biases the AR coefficients enough for their "
    "intervals to cover less than 95%. Refit with method='burg' or 'mle'."
)
_TOO_FEW_ROWS = (
    "No standard errors are given, since the holes leave too few rows whose lags are all known, "
    "or the model fits them exactly. Lower the order, or refit with method='mle'."
)


@stored_as("standard_errors")
@dataclass(frozen=True)
class StandardErrors:
    """The standard errors of the fields of `ARIMAModel`, in the same shapes.

    They are NaN where the likelihood is flat, or where ``notes`` give a reason.
    """

    coef: Array  # (p,)
    ma_coef: Array  # (q,)
    d: float  # 0 if d was fixed
    mean: float  # of the mean, or of the drift after differencing
    exog_covariance: Array  # (k, k) the covariance of the regressors' coefficients
    notes: tuple[str, ...] = ()
    # A rough covariance still serves the bootstrap better than none, but is not shown.
    exog_is_rough: bool = False
    seasonal_coef: Array = field(default_factory=lambda: np.empty(0))
    seasonal_ma_coef: Array = field(default_factory=lambda: np.empty(0))
    # The regressors that the data say nothing of. Their coefficients are held at 0.
    exog_unestimated: tuple[int, ...] = ()

    @property
    def exog_coef(self) -> Array:
        """The standard errors of the regressors' coefficients."""
        se = np.sqrt(np.diagonal(self.exog_covariance))
        se[list(self.exog_unestimated)] = np.nan
        return full_nan(len(se)) if self.exog_is_rough else se


def standard_errors(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """The standard errors, by the likelihood's curvature or the method's asymptotic theory."""
    se = _nominal_se(estimates, regression, series)
    order = len(estimates.model.coef)
    if estimates.alpha and order:
        return _allow_for_penalty(se, estimates, regression, series)
    if series.is_complete and estimates.method == "yule-walker":
        return replace(se, notes=_notes_on_flattening(se, estimates, series))
    if series.is_complete or estimates.model.exact:
        return se
    if _is_spoilt_by_holes(estimates, series):
        return _withheld(se, _SPOILT_BY_HOLES)
    if order and np.isnan(se.coef).all():
        return replace(se, notes=(_TOO_FEW_ROWS,))
    return se


def _nominal_se(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """The standard errors on the assumption that the estimates have no bias."""
    model = estimates.model
    if model.exact:
        variances, linear = _curvature_variances(estimates, regression, series)
    else:
        variances, linear = closed_form_variances(estimates, regression, series)
    se = np.sqrt(np.where(variances >= 0, variances, np.nan))
    mean, exog_covariance = _in_original_terms(linear, estimates, regression)
    coef, ma_coef, seasonal_coef, seasonal_ma_coef, _ = np.split(se, _factor_ends(model))
    return StandardErrors(
        coef=coef,
        ma_coef=ma_coef,
        seasonal_coef=seasonal_coef,
        seasonal_ma_coef=seasonal_ma_coef,
        d=float(se[-1]) if estimates.d_is_estimated else 0.0,
        mean=mean,
        exog_covariance=exog_covariance,
        exog_unestimated=regression.unestimated,
    )


def _factor_ends(model: ARIMAModel) -> list[int]:
    """Where the coefficients of each factor end, in the order of `_curvature_variances`."""
    factors = (model.coef, model.ma_coef, model.seasonal_coef, model.seasonal_ma_coef)
    return list(accumulate(map(len, factors)))


def _curvature_variances(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> Variances:
    """The variances of the AR, MA, seasonal AR, seasonal MA and d terms, by the Hessian."""
    model = estimates.model
    ends = _factor_ends(model)
    k = ends[-1] + estimates.d_is_estimated
    n_linear = regression.rank + estimates.fit_intercept
    unknown = Variances(coef=full_nan(k), linear=full_nan(n_linear, n_linear))
    fitted = parameters_of(model)
    if fitted is None or model.sigma2 == 0:
        return unknown
    likelihood = likelihood_of(estimates, regression, series)
    if estimates.d_is_estimated:
        likelihood = RestrictedLikelihood(likelihood)
    gram, logdet = likelihood.gram(fitted)
    if not np.isfinite(logdet):
        return unknown
    gls_covariance = model.sigma2 * symmetric_inverse(gram[1:, 1:])
    if k == 0:
        return Variances(coef=np.empty(0), linear=gls_covariance)

    def moved(moves: Array) -> Parameters:
        # The MA coordinates are not those of the search, whose slope vanishes at the edge.
        ar, ma, seasonal_ar, seasonal_ma, d = np.split(moves, ends)
        return Parameters(
            ar_pacf=np.tanh(np.arctanh(fitted.ar_pacf) + ar),
            ma_pacf=fitted.ma_pacf + ma,
            seasonal_ar_pacf=np.tanh(np.arctanh(fitted.seasonal_ar_pacf) + seasonal_ar),
            seasonal_ma_pacf=fitted.seasonal_ma_pacf + seasonal_ma,
            d=model.d + d.sum(axis=0),
            period=model.period,
        )

    def profile(models: Parameters) -> tuple[Array, Array]:
        """-log L up to a constant, and the linear terms."""
        grams, logdets = likelihood.grams(models)
        squares, linear = concentrate(grams)
        return (likelihood.n * np.log(squares / model.sigma2) + logdets) / 2, linear

    # Central second differences, for one row of the Hessian at a time.
    steps = _HESSIAN_STEP * np.eye(k)
    hessian = np.zeros((k, k))
    with np.errstate(all="ignore"):
        for i in range(k):
            both = steps[:, [i]] + steps[:, i:]
            opposed = steps[:, [i]] - steps[:, i:]
            values, _ = profile(moved(np.hstack([both, -both, opposed, -opposed])))
            row = [1, 1, -1, -1] @ values.reshape(4, -1) / (4 * _HESSIAN_STEP**2)
            hessian[i, i:] = row
            hessian[i:, i] = row
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian)[0] <= 0:
        return Variances(coef=full_nan(k), linear=gls_covariance)

    # The delta method carries the inverse Hessian over to the coefficients. The linear terms move
    # with the others, which adds to their variance.
    around = moved(np.hstack([steps, -steps]))
    coef = np.vstack(
        [
            pacf_to_ar(around.ar_pacf),
            -pacf_to_ar(around.ma_pacf),
            pacf_to_ar(around.seasonal_ar_pacf),
            -pacf_to_ar(around.seasonal_ma_pacf),
            around.d,
        ]
    )
    _, linear = profile(around)
    outputs = np.hstack([coef[:k].T, linear])
    jacobian = (outputs[:k] - outputs[k:]) / (2 * _HESSIAN_STEP)
    covariance = jacobian.T @ np.linalg.solve(hessian, jacobian)
    return Variances(coef=np.diagonal(covariance)[:k], linear=gls_covariance + covariance[k:, k:])


def _in_original_terms(
    linear: Array, estimates: Estimates, regression: Regression
) -> tuple[float, Array]:
    """The mean's standard error and the regressors' covariance, from that of the linear terms."""
    to_original = regression.to_original()[:, : len(linear)]
    covariance = to_original @ linear @ to_original.T
    mean_variance = covariance[-1, -1]
    mean_se = np.nan
    if estimates.fit_intercept and not estimates.is_arfima and mean_variance >= 0:
        mean_se = float(np.sqrt(mean_variance))
    return mean_se, covariance[:-1, :-1]


def _notes_on_flattening(
    se: StandardErrors, estimates: Estimates, series: WorkingSeries
) -> tuple[str, ...]:
    """A note if Yule-Walker is biased, as its distance from Burg's estimate shows."""
    coef = estimates.model.coef
    order = len(coef)
    try:
        burg_coef = burg(series, order).solve(np.array([order])).coef[:, 0]
    except NeedsMemoryError:  # a spectrum so sharp that Burg needs the values themselves
        return (_FLATTENED,)
    is_biased = np.abs(coef - burg_coef) > _TOLERABLE_BIAS * se.coef
    return (_FLATTENED,) if is_biased.any() else ()


def _is_spoilt_by_holes(estimates: Estimates, series: WorkingSeries) -> bool:
    if estimates.method != "yule-walker" or series.is_complete:
        return False
    order = len(estimates.model.coef)
    return bool(yule_walker(series, order).solve(np.array([order])).notes)


def _withheld(se: StandardErrors, reason: str) -> StandardErrors:
    # A lag that is left out of the model keeps its zero.
    coef = np.where(se.coef == 0, 0.0, np.nan)
    return replace(se, coef=coef, mean=np.nan, notes=(reason,), exog_is_rough=True)


def _allow_for_penalty(
    se: StandardErrors, estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """The standard errors under a ridge penalty.

    A refit without the penalty shows the bias, and how the disturbances are really correlated.
    """
    settings = ARSettings(
        order=len(estimates.model.coef),
        method=estimates.method,
        fit_intercept=estimates.fit_intercept,
        diff=series.diff,
        lags=estimates.lags,
    )
    if _is_spoilt_by_holes(estimates, series):
        return _withheld(se, _SPOILT_BY_HOLES)
    try:
        unpenalised = fit_working_series(settings, series).model
    except ValueError:  # only the penalty made a fit possible
        return _withheld(se, _SHRUNK)
    bias = estimates.model.coef - unpenalised.coef
    if (np.abs(bias) <= _TOLERABLE_BIAS * se.coef).all():
        return se
    se = _withheld(se, _SHRUNK)
    linear = covariance_under(unpenalised, estimates, regression, series)
    if linear is None:
        return se
    mean, exog_covariance = _in_original_terms(linear, estimates, regression)
    return replace(se, mean=mean, exog_covariance=exog_covariance, exog_is_rough=False)
