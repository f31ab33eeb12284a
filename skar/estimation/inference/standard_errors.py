"""The standard errors of a fitted model's estimates."""

from dataclasses import dataclass, field, replace

import numpy as np

from skar.arrays import Array, full_nan
from skar.estimation.ar.burg import burg
from skar.estimation.ar.fit import fit_working_series
from skar.estimation.ar.yule_walker import yule_walker
from skar.estimation.inference.closed_forms import closed_form_variances, covariance_under
from skar.estimation.inference.curvature import curvature_variances, factor_ends
from skar.estimation.records import ARSettings, Estimates
from skar.estimation.regression import Regression
from skar.estimation.streaming import NeedsMemoryError
from skar.estimation.working_series import WorkingSeries
from skar.storage.state import stored_as

# A 95% interval still covers 94% if its centre is off by this many standard errors.
_TOLERABLE_BIAS = 0.3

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
    """Standard errors; NaN where the likelihood is flat, or where ``notes`` give a reason."""

    coef: Array
    ma_coef: Array
    d: float
    mean: float
    exog_covariance: Array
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
        errors = np.sqrt(np.diagonal(self.exog_covariance))
        errors[list(self.exog_unestimated)] = np.nan
        return full_nan(len(errors)) if self.exog_is_rough else errors


def standard_errors(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """From the likelihood's curvature, or from each closed form's own asymptotic theory."""
    errors = _nominal_errors(estimates, regression, series)
    order = len(estimates.model.coef)
    if estimates.alpha and order:
        return _allow_for_penalty(errors, estimates, regression, series)
    if series.is_complete and estimates.method == "yule-walker":
        return replace(errors, notes=_notes_on_flattening(errors, estimates, series))
    if series.is_complete or estimates.model.exact:
        return errors
    if _is_spoilt_by_holes(estimates, series):
        return _withheld(errors, _SPOILT_BY_HOLES)
    if order and np.isnan(errors.coef).all():
        return replace(errors, notes=(_TOO_FEW_ROWS,))
    return errors


def _nominal_errors(
    estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """The standard errors on the assumption that the estimates have no bias."""
    model = estimates.model
    if model.exact:
        variances, linear = curvature_variances(estimates, regression, series)
    else:
        variances, linear = closed_form_variances(estimates, regression, series)
    errors = np.sqrt(np.where(variances >= 0, variances, np.nan))
    mean, exog_covariance = _in_original_terms(linear, estimates, regression)
    coef, ma_coef, seasonal_coef, seasonal_ma_coef, _ = np.split(errors, factor_ends(model))
    return StandardErrors(
        coef=coef,
        ma_coef=ma_coef,
        seasonal_coef=seasonal_coef,
        seasonal_ma_coef=seasonal_ma_coef,
        d=float(errors[-1]) if estimates.d_is_estimated else 0.0,
        mean=mean,
        exog_covariance=exog_covariance,
        exog_unestimated=regression.unestimated,
    )


def _in_original_terms(
    linear: Array, estimates: Estimates, regression: Regression
) -> tuple[float, Array]:
    """The mean's standard error and the regressors' covariance, from that of the linear terms."""
    to_original = regression.to_original()[:, : len(linear)]
    covariance = to_original @ linear @ to_original.T
    has_mean = estimates.fit_intercept and estimates.method != "whittle"
    mean = float(np.sqrt(covariance[-1, -1])) if has_mean and covariance[-1, -1] >= 0 else np.nan
    return mean, covariance[:-1, :-1]


def _notes_on_flattening(
    errors: StandardErrors, estimates: Estimates, series: WorkingSeries
) -> tuple[str, ...]:
    """Burg has little of Yule-Walker's bias, so their difference measures it."""
    coef = estimates.model.coef
    try:
        other = burg(series, len(coef)).solve(np.array([len(coef)])).coef[:, 0]
    except NeedsMemoryError:  # a spectrum so sharp that Burg needs the values themselves
        return (_FLATTENED,)
    return (_FLATTENED,) if (np.abs(coef - other) > _TOLERABLE_BIAS * errors.coef).any() else ()


def _is_spoilt_by_holes(estimates: Estimates, series: WorkingSeries) -> bool:
    if estimates.method != "yule-walker" or series.is_complete:
        return False
    order = len(estimates.model.coef)
    return bool(yule_walker(series, order).solve(np.array([order])).notes)


def _withheld(errors: StandardErrors, reason: str) -> StandardErrors:
    # A lag that is left out of the model keeps its zero.
    coef = np.where(errors.coef == 0, 0.0, np.nan)
    return replace(errors, coef=coef, mean=np.nan, notes=(reason,), exog_is_rough=True)


def _allow_for_penalty(
    errors: StandardErrors, estimates: Estimates, regression: Regression, series: WorkingSeries
) -> StandardErrors:
    """The same fit without the penalty shows the bias, and how the errors are really correlated."""
    settings = ARSettings(
        order=len(estimates.model.coef),
        method=estimates.method,
        fit_intercept=estimates.fit_intercept,
        diff=series.diff,
        lags=estimates.lags,
    )
    if _is_spoilt_by_holes(estimates, series):
        return _withheld(errors, _SPOILT_BY_HOLES)
    try:
        free = fit_working_series(settings, series).model
    except ValueError:  # only the penalty made a fit possible
        return _withheld(errors, _SHRUNK)
    if (np.abs(estimates.model.coef - free.coef) <= _TOLERABLE_BIAS * errors.coef).all():
        return errors
    errors = _withheld(errors, _SHRUNK)
    linear = covariance_under(free, estimates, regression, series)
    if linear is None:
        return errors
    mean, exog_covariance = _in_original_terms(linear, estimates, regression)
    return replace(errors, mean=mean, exog_covariance=exog_covariance, exog_is_rough=False)
