"""Shrink the effects of the other series towards zero, as the Minnesota prior does.

The equation of series i minimises its sum of squared errors plus

    alpha * sum over lags and j != i of (lag * s[j] * coef[lag - 1, i, j])**2

where s[j] is the noise of series j under an AR model of its own. Own lags, the constant and the
regressors are free, so a large alpha gives separate AR models. Everything here works on the Gram
matrix of a `Design`.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skar.arrays import Array
from skar.var.design import Design

# The last one is as good as separate models.
ALPHAS = np.append(10.0 ** np.arange(-1, 6.5, 0.5), 1e12)
_N_FOLDS = 4


class Penalties:
    """The equations of one Gram matrix, with their penalties for an alpha of 1."""

    def __init__(self, gram: Array, design: Design, order: int) -> None:
        k = design.n_series
        m = design.n_exogenous
        self.products = gram[:-k, :-k]
        self.targets = gram[:-k, -k:]
        series = np.append(np.full(m, -1), np.tile(np.arange(k), order))
        lags = np.append(np.zeros(m), np.repeat(np.arange(1, order + 1), k))
        is_free = (series < 0) | (series == np.arange(k)[:, None])
        # The squared errors of each series' own AR model.
        self.own_squares = np.diagonal(gram)[-k:].copy()
        for i, free in enumerate(is_free):
            own = np.linalg.lstsq(
                self.products[np.ix_(free, free)], self.targets[free, i], rcond=None
            )[0]
            self.own_squares[i] -= own @ self.targets[free, i]
        self._sizes = np.where(is_free, 0, lags**2 * np.abs(self.own_squares[series]))

    def solve(self, alpha_per_row: float) -> Array:
        """The weights of the columns in each equation."""
        solved = [
            cho_solve(self._factor(i, alpha_per_row), target, check_finite=False)
            for i, target in enumerate(self.targets.T)
        ]
        return np.column_stack(solved)

    def degrees_of_freedom(self, alpha_per_row: float) -> Array:
        """How many coefficients each equation has in effect: the trace of its hat matrix."""
        factors = (self._factor(i, alpha_per_row) for i in range(len(self._sizes)))
        return np.array([np.trace(cho_solve(factor, self.products)) for factor in factors])

    def _factor(self, i: int, alpha_per_row: float) -> tuple[Array, bool]:
        # A trace of ridge keeps a series' own lags solvable where they are collinear.
        ridge = alpha_per_row * self._sizes[i] + 1e-14 * np.diagonal(self.products)
        return cho_factor(self.products + np.diag(ridge), check_finite=False)  # type: ignore[no-any-return]


def choose_alpha(design: Design, rows: Array, order: int) -> float:
    """The largest alpha whose held-out error is within one standard error of the smallest.

    The later half of the rows is cut into blocks, and each is predicted one step ahead by a fit to
    all the rows before it. Each series counts in units of its own noise. Links between series
    seldom last as well as their own dynamics do, so a doubt is settled for more shrinkage.
    """
    half = len(rows) // 2
    gram = design.gram(rows[:half], order)
    n_fitted = half
    losses = np.zeros((_N_FOLDS, len(ALPHAS)))
    for fold, block in enumerate(np.array_split(rows[half:], _N_FOLDS)):
        held_out = design.gram(block, order)
        penalties = Penalties(gram, design, order)
        for j, alpha in enumerate(ALPHAS):
            weights = np.vstack([-penalties.solve(alpha / n_fitted), np.eye(design.n_series)])
            squares = (weights * (held_out @ weights)).sum(axis=0)
            losses[fold, j] = (squares * n_fitted / penalties.own_squares).sum()
        gram = gram + held_out
        n_fitted += len(block)
    excess = losses - losses[:, [losses.sum(axis=0).argmin()]]
    is_as_good = excess.mean(axis=0) <= excess.std(axis=0, ddof=1) / np.sqrt(_N_FOLDS)
    return float(ALPHAS[is_as_good].max())
