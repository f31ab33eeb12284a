"""The regression of several series on their own lags, compressed so that no tall matrix is built.

Its columns are [constant and regressors, lag 1 of all series, ..., lag p, the series themselves].
Their inner products follow from the lagged cross-products: a step down a diagonal of blocks moves
every row one back in time, so each run of rows gains a product at its head and loses one at its
tail. The leading columns of the R factor are those of the lower orders, so it serves them all.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skar.arrays import EPS, Array, has_nan, run_lengths, runs
from skar.estimation.lag_regression import checked_cholesky
from skar.estimation.regression import Regression
from skar.var.filter import with_rows_before

_CHUNK_ROWS = 4096


@dataclass(frozen=True)
class Design:
    """The differenced series w and the regressors, standardised for the regression."""

    y: Array  # (rows, k) the series, undifferenced
    regressors: Array  # (rows, regressors), undifferenced
    diff: int  # how many differences make w from y
    fit_intercept: bool
    values: Array  # (rows, k) (w - centre) / scale. Predictions may be imputed where w is missing
    centre: Array  # (k,) the mean of w, or 0 without an intercept
    scale: Array  # (k,) the root mean square of w - centre
    exogenous: Array  # (rows, n_exogenous) the constant, and an orthogonal basis of the regressors
    to_exogenous: Array  # the matrix that takes [1, the regressors' differences] to `exogenous`
    is_target: Array  # (rows,) whether all of w and of the regressors is known

    @classmethod
    def of(
        cls, y: Array, regressors: Array, diff: int, fit_intercept: bool, names: list[str]
    ) -> Self:
        """Difference and standardise the series. One that does not vary is refused."""
        w, x = (np.diff(with_rows_before(each, diff), diff, axis=0) for each in (y, regressors))
        is_target = ~has_nan(w) & ~has_nan(x)
        if is_target.sum() < 2:
            raise ValueError(
                f"The series have too few rows in which all of them are known: n_samples="
                f"{int(is_target.sum())}, after diff={diff}. Supply more data, or drop a series "
                "that is mostly missing."
            )
        deviation = w[is_target].std(axis=0)
        is_constant = deviation <= 16 * EPS * np.nanmax(np.abs(y), axis=0)
        if is_constant.any():
            after = f" after diff={diff}" if diff else ""
            raise ValueError(
                f"Series {names[is_constant.argmax()]} is constant{after}, so it has no noise and "
                "tells nothing of the others. Drop it."
            )
        centre = w[is_target].mean(axis=0) * fit_intercept
        scale = np.sqrt(((w[is_target] - centre) ** 2).mean(axis=0))

        basis = Regression(np.where(is_target, 0.0, np.nan), x, 0, fit_intercept)
        to_basis = basis.to_coef * np.sqrt(is_target.sum())
        to_exogenous = np.vstack([-basis.shift @ to_basis, to_basis])
        exogenous = np.nan_to_num((x - basis.shift) @ to_basis)
        if fit_intercept:
            to_exogenous = np.hstack([np.eye(len(to_exogenous), 1), to_exogenous])
            exogenous = np.hstack([np.ones((len(x), 1)), exogenous])
        return cls(
            y=y,
            regressors=regressors,
            diff=diff,
            fit_intercept=fit_intercept,
            values=(w - centre) / scale,
            centre=centre,
            scale=scale,
            exogenous=exogenous,
            to_exogenous=to_exogenous,
            is_target=is_target,
        )

    @property
    def n_series(self) -> int:
        """The number of series, k."""
        return len(self.scale)

    @property
    def n_exogenous(self) -> int:
        """How many columns come before the lags."""
        return int(self.exogenous.shape[1])

    def rows(self, order: int) -> Array:
        """The rows that are known, and whose ``order`` lags are known too."""
        n_known = run_lengths(~has_nan(self.values))
        return np.flatnonzero(self.is_target & (n_known > order))

    def needs_imputed_lags(self, order: int) -> bool:
        """Whether holes spoil the lags of over half the rows."""
        first = int(self.is_target.argmax())
        return bool(2 * len(self.rows(order)) < self.is_target[first + order :].sum())

    def gram(self, rows: Array, order: int) -> Array:
        """The inner products of the columns over ``rows``."""
        n, k = self.values.shape
        m = self.n_exogenous
        values = np.nan_to_num(self.values)
        is_used = np.zeros(n, bool)
        is_used[rows] = True
        current = (np.hstack([self.exogenous, values]) * is_used[:, None])[order:]
        with_lags = np.hstack([current.T @ values[order - j : n - j] for j in range(order + 1)])

        ends = runs(is_used).T[..., None] - 1 - np.arange(order)
        heads, tails = values[ends].reshape(2, ends.shape[1], order * k)
        changes = heads.T @ heads - tails.T @ tails
        # For now the series come before their lags, as lag 0.
        gram = np.empty((m + k * (order + 1),) * 2)
        gram[:m, :m] = current[:, :m].T @ current[:, :m]
        gram[: m + k, m:] = with_lags
        gram[m:, : m + k] = with_lags.T
        lagged = gram[m:, m:]
        for row in range(0, order * k, k):
            lagged[row + k : row + 2 * k, k:] = lagged[row : row + k, :-k] + changes[row : row + k]
        columns = np.r_[:m, m + k : len(gram), m : m + k]
        return np.asarray(gram[np.ix_(columns, columns)])

    def r_factor(self, rows: Array, order: int) -> Array:
        """The R factor of the columns over ``rows``: by Cholesky if that is accurate, else QR."""
        r_factor = checked_cholesky(self.gram(rows, order), np.array(len(rows)), 0)
        return self.r_factor_by_qr(rows, order) if r_factor is None else r_factor

    def r_factor_by_qr(self, rows: Array, order: int) -> Array:
        """The R factor by QR of the rows themselves, a chunk at a time."""
        lags = np.append(np.arange(1, order + 1), 0)
        r_factor = np.empty((0, self.n_exogenous + self.n_series * len(lags)))
        for first in range(0, len(rows), _CHUNK_ROWS):
            chunk = rows[first : first + _CHUNK_ROWS]
            lagged = self.values[chunk[:, None] - lags].reshape(len(chunk), -1)
            block = np.vstack([r_factor, np.hstack([self.exogenous[chunk], lagged])])
            r_factor = np.asarray(np.linalg.qr(block, mode="r"))
        return r_factor

    def to_original(self, order: int) -> Array:
        """The matrix that takes the columns' weights to those of [1, regressors, lags of w]."""
        n_given, m = self.to_exogenous.shape
        matrix = np.zeros((n_given + order * self.n_series, m + order * self.n_series))
        matrix[:n_given, :m] = self.to_exogenous
        matrix[0, m:] = np.tile(-self.centre / self.scale, order)
        matrix[n_given:, m:] = np.diag(np.tile(1 / self.scale, order))
        return matrix
