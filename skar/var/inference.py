"""How sure a vector autoregression is: standard errors, Granger's test and bootstrap bands."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import fdtrc

from skar.arrays import Array
from skar.process.var import VARProcess, run_var
from skar.var.design import Design
from skar.var.filter import FilledRows, with_rows_before
from skar.var.fit import VAREstimates, checked_r_factor, fit_order, one_step_errors

_N_REFITS = 400
_PATHS_AT_ONCE = 50


class GrangerResult(NamedTuple):
    """The outcome of `VARRegressor.granger`, as a named tuple.

    Attributes
    ----------
    statistic : float
        The F statistic: Wald's statistic divided by the number of coefficients that are tested.
    pvalue : float
        The probability of so large a statistic if the past of the cause adds nothing.
    df : tuple of two ints
        The degrees of freedom of the F distribution.
    """

    statistic: float
    pvalue: float
    df: tuple[int, int]


class LeastSquares:
    """The fit without shrinkage, to the rows of a design that have all their lags.

    The covariance of its weights is the Kronecker product of ``sigma`` and ``inverse @ inverse.T``,
    where ``inverse`` is the inverse of the R factor.
    """

    def __init__(self, design: Design, order: int, names: list[str]) -> None:
        k = design.n_series
        r_factor, n = checked_r_factor(design, order, names)
        self.design = design
        self.order = order
        self.df = n - (len(r_factor) - k)
        self.inverse = np.eye(len(r_factor) - k)
        if self.inverse.size:
            self.inverse = solve_triangular(r_factor[:-k, :-k], self.inverse)
        self.weights = self.inverse @ r_factor[:-k, -k:]
        self.sigma = r_factor[-k:, -k:].T @ r_factor[-k:, -k:] / self.df

    def standard_errors(self) -> Array:
        """The (columns, k) standard errors of the weights of [1, regressors, lags]."""
        lengths = np.linalg.norm(self.design.to_original(self.order) @ self.inverse, axis=1)
        return np.outer(lengths, np.sqrt(np.diagonal(self.sigma)) * self.design.scale)

    def granger(self, causes: list[int], effects: list[int]) -> GrangerResult:
        """Wald's test that no lag of a cause has a weight in the equation of an effect."""
        k = self.design.n_series
        firsts = self.design.n_exogenous + k * np.arange(self.order)
        columns = np.add.outer(firsts, causes).ravel()
        weights = self.weights[columns][:, effects]
        triangle = np.linalg.qr(self.inverse[columns].T, mode="r")
        whitened = solve_triangular(triangle, weights, trans="T")
        sigma = self.sigma[np.ix_(effects, effects)]
        statistic = float(np.trace(np.linalg.solve(sigma, whitened.T @ whitened))) / weights.size
        df = (weights.size, k * self.df)
        return GrangerResult(statistic, float(fdtrc(*df, statistic)), df)


def bootstrap_responses(
    estimates: VAREstimates,
    design: Design,
    n_steps: int,
    orthogonal: bool,
    rng: np.random.Generator,
) -> Array:
    """The impulse responses of refits to series that are rebuilt from resampled residuals."""
    model = estimates.model
    order, k, _ = model.coef.shape
    first = int(design.is_target.argmax())
    changes = FilledRows.of(model, design.y, design.regressors).changes[first:]
    regressors = with_rows_before(design.regressors, model.diff)[first:]
    forcing = model.forcing(regressors)[order:]
    is_used = design.is_target & (np.arange(len(design.y)) >= first + order)
    residuals = one_step_errors(model, design)[is_used]
    residuals -= residuals.mean(axis=0)
    residuals *= np.sqrt(np.diagonal(model.sigma)) / residuals.std(axis=0)

    is_hole = np.isnan(design.values[first:])
    regressors = np.diff(regressors, model.diff, axis=0)
    past = np.repeat(changes[:order, :, None], _PATHS_AT_ONCE, axis=2)
    names = [str(i) for i in range(k)]
    responses = []
    for _ in range(_N_REFITS // _PATHS_AT_ONCE):
        noise = rng.choice(residuals, (len(forcing), _PATHS_AT_ONCE)).swapaxes(1, 2)
        paths = np.concatenate([past, run_var(model.coef, past, forcing[..., None] + noise)])
        for path in np.moveaxis(paths, -1, 0):
            series = np.where(is_hole, np.nan, path)
            rebuilt = Design.of(series, regressors, 0, design.fit_intercept, names)
            refit = fit_order(rebuilt, order, estimates.alpha, names).model
            process = VARProcess(refit.coef, sigma=refit.sigma)
            responses.append(process.impulse_response(n_steps, orthogonal))
    return np.array(responses)
