"""Fit a vector autoregression by least squares, and choose its order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from skar.arrays import Array, has_nan, run_lengths
from skar.estimation.criteria import usual_max_order
from skar.exceptions import counted
from skar.process.polynomials import padded
from skar.process.var import MAX_LAGGED_VALUES, check_size, growth_rate
from skar.storage.state import stored_as
from skar.var.design import Design
from skar.var.filter import FilledRows, VARModel, with_rows_before
from skar.var.shrinkage import Penalties, choose_alpha

# A column of unit size is collinear with those before it if they leave less than this of it.
_LEAST_PIVOT = 1e-8
_FILLING_ROUNDS = 4
_FEWEST_SURE_ROWS = 20  # for each series


class VARSettings(NamedTuple):
    """The checked parameters of a `VARRegressor`."""

    order: int | str  # or the name of a criterion
    alpha: float | str  # or "auto"
    fit_intercept: bool
    diff: int
    max_order: int | None = None


@stored_as("var_estimates")
@dataclass(frozen=True)
class VAREstimates:
    """The fitted model, and the settings that later calls depend on."""

    model: VARModel
    alpha: float  # the shrinkage that was used
    fit_intercept: bool
    n_rows: int  # how many rows the regression had
    # (max_order + 1,) by order from 0, if a criterion chose the order.
    criterion: Array | None = None
    notes: tuple[str, ...] = ()  # what the user should be warned of


def fit_var(settings: VARSettings, y: Array, regressors: Array, names: list[str]) -> VAREstimates:
    """Fit a VAR to y of shape (rows, k). ``names`` are the series' names, for messages."""
    largest = settings.max_order if isinstance(settings.order, str) else settings.order
    check_size(y.shape[1], largest or 0)
    design = Design.of(y, regressors, settings.diff, settings.fit_intercept, names)
    criterion = None
    if isinstance(settings.order, str):
        if largest is None:
            n_rows = int(design.is_target.sum())
            largest = affordable_order(n_rows, design.n_series, design.n_exogenous)
        criterion = _criterion_values(settings.order, design, largest, names)
        order = int(criterion.argmin())
    else:
        order = settings.order
    estimates = fit_order(design, order, settings.alpha, names)
    return replace(estimates, criterion=criterion, notes=estimates.notes + _growth_notes(estimates))


def affordable_order(n_rows: int, n_series: int, n_exogenous: int) -> int:
    """The usual largest order, as far as each equation has three rows for each coefficient."""
    by_rows = (n_rows - 3 * (n_exogenous + n_series)) // (3 * n_series + 1)
    return max(min(usual_max_order(n_rows), by_rows, MAX_LAGGED_VALUES // n_series), 0)


def fit_order(design: Design, order: int, alpha: float | str, names: list[str]) -> VAREstimates:
    """Fit the VAR of a fixed order."""
    filled = with_lags_filled(design, order, alpha, names)
    estimates = _regress(filled, order, alpha, names)
    if filled is design:
        return estimates
    sigma = _noise_of_surest_rows(estimates.model, design, filled)
    return replace(estimates, model=estimates.model._replace(sigma=sigma))


def _noise_of_surest_rows(model: VARModel, design: Design, filled: Design) -> Array:
    """The noise covariance, from the rows with the fewest imputed lags.

    An imputed lag adds its own error to that of the row.
    """
    order = len(model.coef)
    rows = filled.rows(order)
    errors = one_step_errors(model, design)[rows]
    n_known = np.minimum(run_lengths(~has_nan(design.values))[rows], order + 1)
    n_wanted = min(max(len(rows) // 10, _FEWEST_SURE_ROWS * design.n_series), len(rows))
    surest = errors[n_known >= np.sort(n_known)[-n_wanted]]
    # This keeps the allowance for the fitted coefficients that the regression has made.
    factors = np.sqrt(np.diagonal(model.sigma) / (errors**2).mean(axis=0))
    return np.asarray(surest.T @ surest / len(surest) * np.outer(factors, factors))


def one_step_errors(model: VARModel, design: Design) -> Array:
    """The (rows, k) one-step errors of w. They are 0 where the value is imputed."""
    changes = FilledRows.of(model, design.y, design.regressors).changes
    errors = changes - model.forcing(with_rows_before(design.regressors, model.diff))
    for lag, matrix in enumerate(model.coef, 1):
        errors[lag:] -= changes[:-lag] @ matrix.T
    return np.asarray(errors)


def with_lags_filled(design: Design, order: int, alpha: float | str, names: list[str]) -> Design:
    """The design with imputed lags, if it needs them.

    The means are imputed first, and then, in a few rounds, the predictions of the last fit.
    """
    if not design.needs_imputed_lags(order):
        return design
    first = int(design.is_target.argmax())
    for lag in range(1, order + 1):
        is_unseen = np.isnan(design.values[:-lag][design.is_target[lag:]]).all(axis=0)
        if is_unseen.any():
            raise ValueError(
                f"Series {names[is_unseen.argmax()]} is missing {counted(lag, 'step')} before "
                "every row in which all series are known, so its effect cannot be estimated. If it "
                "is observed less often than the others, resample them all to its step."
            )
    values = np.nan_to_num(design.values)
    for _ in range(_FILLING_ROUNDS):
        values[:first] = np.nan
        model = _regress(replace(design, values=values), order, alpha, names).model
        changes = FilledRows.of(model, design.y, design.regressors).changes
        values = (changes - design.centre) / design.scale
    values[:first] = np.nan
    return replace(design, values=values)


def checked_r_factor(design: Design, order: int, names: list[str]) -> tuple[Array, int]:
    """The R factor and its number of rows. It raises unless every series has noise of its own."""
    rows = design.rows(order)
    _require_rows(rows, design.n_exogenous + design.n_series * (order + 1), design, order)
    r_factor = design.r_factor(rows, order)
    _refuse_collinear(_is_collinear(r_factor, len(rows)), design, names)
    return r_factor, len(rows)


def _is_collinear(r_factor: Array, n_rows: int) -> Array:
    """For each column, whether it follows from those before it."""
    diagonal = padded(np.diagonal(r_factor), r_factor.shape[1])
    return np.asarray(np.abs(diagonal) < _LEAST_PIVOT * np.sqrt(n_rows))


def _refuse_collinear(is_collinear: Array, design: Design, names: list[str]) -> None:
    if is_collinear[: design.n_exogenous].any():
        raise ValueError(
            "A regressor varies only in rows that lack some of their lags, such as the first ones, "
            "so its effect cannot be estimated. Drop it, or lower the order."
        )
    if is_collinear.any():
        series = (int(is_collinear.argmax()) - design.n_exogenous) % design.n_series
        raise ValueError(
            f"Series {names[series]} is collinear: it follows exactly from the other series, the "
            "lags or the regressors, as a total follows from its parts. Drop it."
        )


def _require_rows(rows: Array, needed: int, design: Design, order: int) -> None:
    if len(rows) < needed:
        raise ValueError(
            f"The series are too short: n_samples={len(rows)} rows have all their lags, and an "
            f"order of {order} for {design.n_series} series needs {needed}. Lower the order, or "
            "use fewer series. A fixed order with alpha='auto' needs the fewest rows."
        )


class _Equations(NamedTuple):
    """The solved equations of all k series, in the standardised units of a `Design`."""

    weights: Array  # (columns, k) the coefficients of each equation
    squares: Array  # (k, k) the inner products of the residuals
    n_coef: Array  # (k,) the effective number of coefficients in each equation
    notes: tuple[str, ...] = ()


def _regress(design: Design, order: int, alpha: float | str, names: list[str]) -> VAREstimates:
    rows = design.rows(order)
    if alpha == 0 or order == 0 or design.n_series == 1:
        alpha = 0.0 if isinstance(alpha, str) else alpha
        equations = _least_squares(design, rows, order, names)
    else:
        n_free = design.n_exogenous + order
        _require_rows(rows, 2 * (n_free + 3) if alpha == "auto" else n_free + 1, design, order)
        if len(rows) >= design.n_exogenous + design.n_series:  # else any would look collinear
            checked_r_factor(design, 0, names)
        alpha = choose_alpha(design, rows, order) if isinstance(alpha, str) else alpha
        equations = _shrunk(design, rows, order, alpha)
    factors = design.scale / np.sqrt(np.maximum(len(rows) - equations.n_coef, 1))
    sigma = (equations.squares + equations.squares.T) / 2 * np.outer(factors, factors)
    model = _model(design, design.to_original(order) @ equations.weights * design.scale, sigma)
    return VAREstimates(model, alpha, design.fit_intercept, len(rows), notes=equations.notes)


def _least_squares(design: Design, rows: Array, order: int, names: list[str]) -> _Equations:
    k = design.n_series
    _require_rows(rows, design.fit_intercept + k * order + 1, design, order)
    r_factor = design.r_factor(rows, order)
    is_collinear = _is_collinear(r_factor, len(rows))
    n_coef = len(is_collinear) - k
    notes: tuple[str, ...] = ()
    if len(rows) > n_coef:
        _refuse_collinear(is_collinear[:n_coef] if order else is_collinear, design, names)
    if len(rows) < n_coef + k:
        notes = (
            f"Each equation has {n_coef} coefficients for {len(rows)} usable rows, which leaves "
            "too few to estimate the noise from. Use more rows, or fewer lags or regressors.",
        )
    elif is_collinear.any():
        notes = (
            f"Series {names[is_collinear[n_coef:].argmax()]} follows exactly from the past, the "
            "regressors and the other series, so sigma_ is singular. You may want to drop it.",
        )
    if len(rows) > n_coef > 0:
        weights = solve_triangular(r_factor[:n_coef, :n_coef], r_factor[:n_coef, n_coef:])
    else:
        weights = np.linalg.lstsq(r_factor[:, :n_coef], r_factor[:, n_coef:], rcond=None)[0]
    errors = r_factor[n_coef:, n_coef:]
    return _Equations(weights, errors.T @ errors, np.full(k, n_coef), notes)


def _shrunk(design: Design, rows: Array, order: int, alpha: float) -> _Equations:
    gram = design.gram(rows, order)
    penalties = Penalties(gram, design, order)
    weights = penalties.solve(alpha / len(rows))
    to_errors = np.vstack([-weights, np.eye(design.n_series)])
    n_coef = penalties.degrees_of_freedom(alpha / len(rows))
    return _Equations(weights, to_errors.T @ gram @ to_errors, n_coef)


def _model(design: Design, weights: Array, sigma: Array) -> VARModel:
    """The model whose equations have these weights on [1, regressors, lags of w]."""
    k = design.n_series
    n_given = 1 + design.regressors.shape[1]
    exog_coef = weights[1:n_given].T
    diff = design.diff
    regressors = np.diff(with_rows_before(design.regressors, diff), diff, axis=0)
    return VARModel(
        coef=weights[n_given:].reshape(-1, k, k).swapaxes(1, 2).copy(),
        intercept=weights[0] + design.centre,
        exog_coef=exog_coef,
        sigma=sigma,
        diff=diff,
        marginal_mean=np.nanmean(design.y, axis=0),
        marginal_variance=np.nanvar(design.y, axis=0),
        mean_change=design.centre,
        mean_effect=exog_coef @ regressors[design.is_target].mean(axis=0),
    )


def _criterion_values(criterion: str, design: Design, largest: int, names: list[str]) -> Array:
    """The criterion, per row, of the least-squares models of orders 0..largest.

    All orders are compared on the same rows.
    """
    k = design.n_series
    r_factor, n = checked_r_factor(with_lags_filled(design, largest, 0, names), largest, names)
    # The rows of the last columns, from an order's end on, are what that order leaves unexplained.
    blocks = r_factor[design.n_exogenous :, -k:].reshape(largest + 1, k, k)
    squares = np.cumsum((blocks.swapaxes(1, 2) @ blocks)[::-1], axis=0)[::-1]
    log_det = np.linalg.slogdet(squares / n)[1] + 2 * np.log(design.scale).sum()
    n_coef = design.n_exogenous + k * np.arange(largest + 1)  # of each equation
    if criterion == "fpe":
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(log_det + k * np.log((n + n_coef) / (n - n_coef))))
    if criterion == "aicc":  # of Hurvich and Tsai
        spare = n - n_coef - k - 1
        penalty = np.where(spare > 0, k * (n + n_coef) / np.maximum(spare, 1) - k, np.inf)
        return np.asarray(log_det + penalty)
    cost = {"aic": 2, "bic": np.log(n), "hqic": 2 * np.log(np.log(max(n, 3)))}[criterion]
    return np.asarray(log_det + cost * k * n_coef / n)


def _growth_notes(estimates: VAREstimates) -> tuple[str, ...]:
    growth = growth_rate(estimates.model.coef)
    # Random walks are seldom mistaken for growth of more than e**3 over the rows.
    if growth <= np.exp(3 / estimates.n_rows):
        return ()
    return (
        f"The fitted model is explosive: its forecasts grow {growth:.4g} times a step. Take "
        "logarithms of series that grow by a share, or use a higher diff, a lower order or an "
        "alpha.",
    )
