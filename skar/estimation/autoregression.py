"""Fit an AR model: choose the differences and the order, and settle the regressors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skar.estimation.burg import burg
from skar.estimation.capacity import shortfall, top_order
from skar.estimation.criteria import criterion_values
from skar.estimation.family import OrderFamily, Solution
from skar.estimation.fit import Fit
from skar.estimation.likelihood import concentrate
from skar.estimation.mle import mle
from skar.estimation.ols import ols, subset_ols
from skar.estimation.regression import Regression
from skar.estimation.sample import Sample
from skar.estimation.settings import Settings
from skar.estimation.windows import rows_with
from skar.estimation.yule_walker import yule_walker
from skar.process.arrays import Array
from skar.process.dynamics import Dynamics
from skar.process.levinson import step_down, unexplained

METHODS: dict[str, Callable[[Sample, int, float], OrderFamily]] = {
    "yule-walker": yule_walker,
    "burg": burg,
    "ols": ols,
    "mle": mle,
}

MAX_ROUNDS = 500


def fit_autoregression(settings: Settings, y: Array, regressors: Array) -> Fit:
    """Regression with AR errors."""
    regression = Regression(y, regressors, settings.diff, settings.fit_intercept)
    coef = regression.ols_coef
    if regression.rank == 0:
        return replace(fit_sample(settings, regression.sample(coef)), exog_coef=coef)
    criterion = None
    if isinstance(settings.order, str):
        # The candidates share one set of errors: those that the largest of them leaves.
        largest = top_order(regression.sample(coef), settings)
        coef = _alternate(settings._replace(order=largest), regression, coef).exog_coef
        chosen = fit_sample(settings, regression.sample(coef), regression.rank)
        settings, criterion = settings._replace(order=len(chosen.dynamics.ar)), chosen.criterion
    fit = _alternate(settings, regression, regression.ols_coef)
    return replace(fit, criterion=criterion, notes=regression.notes or fit.notes)


def fit_sample(settings: Settings, sample: Sample, n_regressors: int = 0) -> Fit:
    """The AR model of one series."""
    if settings.lags is None:
        solution, orders, criterion = solve_sample(settings, sample, n_regressors)
        order = int(orders[0])
    else:
        solution, criterion = _solve_subset(settings, sample), None
        order = len(solution.coef)
    return Fit(
        dynamics_of(sample, solution, 0, order, exact=settings.method == "mle"),
        np.empty(0),
        settings.method,
        settings.fit_intercept,
        criterion,
        settings.lags,
        settings.alpha,
        notes=solution.notes,
    )


def solve_sample(
    settings: Settings, sample: Sample, n_regressors: int = 0
) -> tuple[Solution, Array, Array | None]:
    """The model of each series in ``sample``, its order, and the criterion that chose it."""
    top = top_order(sample, settings)
    family = METHODS[settings.method](sample, top, settings.alpha)
    if not isinstance(settings.order, str):
        orders = np.full(np.size(sample.mean), top)
        return family.solve(orders), orders, None
    log_variance, n_rows = family.compare()
    n_coef = np.arange(top + 1) + settings.fit_intercept + n_regressors
    criterion = criterion_values(settings.order, log_variance.T, n_coef, n_rows).T
    orders = np.atleast_1d(criterion.argmin(axis=0))
    return family.solve(orders), orders, criterion


def dynamics_of(sample: Sample, solution: Solution, i: int, order: int, exact: bool) -> Dynamics:
    """Model ``i`` of a solution for one series."""
    level, spread = sample.level_and_spread()
    model = Dynamics(
        ar=solution.coef[:order, i].copy(),
        sigma2=float(solution.sigma2[i]),
        centre=float(sample.centre),
        level=float(level),
        spread=float(spread),
        constant=float(solution.constant[i]),
        diff=sample.diff,
    )
    if not exact:
        return model
    # The exact filter starts in the stationary distribution, which is centred on the mean.
    shift = model.constant / (1 - model.ar.sum()) if model.constant else 0.0
    model = replace(model, centre=model.centre + shift, constant=0.0, exact=True)
    reflections = step_down(model.ar)
    if sample.diff or not sample.fit_intercept or reflections is None:
        return model
    return replace(model, level=model.centre, spread=model.sigma2 / unexplained(reflections)[-1])


def _solve_subset(settings: Settings, sample: Sample) -> Solution:
    lags = np.array(settings.lags, dtype=int)
    needed = 2 if settings.alpha else max(len(lags) + settings.fit_intercept + 1, 2)
    if len(rows_with(sample, lags)) < needed:
        raise shortfall(sample, settings, int(lags.max(initial=0)))
    return subset_ols(sample, lags, settings.alpha)


def _alternate(settings: Settings, regression: Regression, coef: Array) -> Fit:
    """Fit the errors, then the regressors by generalised least squares, until they settle.

    For OLS and maximum likelihood each half improves the same objective, so this finds the joint
    estimate.
    """
    # A search's own precision limits how still the coefficients can become.
    tolerance = 1e-6 if settings.method == "mle" else 1e-10
    damping, previous = 1.0, np.zeros(regression.rank)
    for _ in range(MAX_ROUNDS):
        sample = regression.sample(coef)
        fit = replace(fit_sample(settings, sample), exog_coef=coef)
        gram = regression.gram(coef, sample.centre, fit.dynamics.ar, settings.method == "ols")
        squares, linear = concentrate(gram)
        step = linear[: regression.rank]
        size = step**2 @ np.diagonal(gram)[1 : regression.rank + 1]
        if size <= tolerance**2 * squares + sample.n * sample.noise_floor:
            return fit
        if step @ previous < -0.5 * (previous @ previous):
            damping /= 2  # Burg and Yule-Walker minimise nothing jointly, so they can overshoot
        coef, previous = coef + damping * (regression.to_coef @ step), step
    note = (
        f"The regressors' coefficients and the AR model did not settle in {MAX_ROUNDS} rounds. "
        "Try a lower order, fewer regressors, or diff=1 if the series trends."
    )
    return replace(fit, notes=(*fit.notes, note))
