"""The regression whose errors are the series that a time-series model describes."""

import numpy as np

from skar.arrays import Array
from skar.estimation.differencing import choose_diff, choose_seasonal_diff
from skar.estimation.likelihood.banded import DifferencedData
from skar.estimation.likelihood.exact import differenced_columns, differenced_data
from skar.estimation.likelihood.filtered import autoregression_gram
from skar.estimation.working_series import WorkingSeries, bridged_differences
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import difference_polynomial, differenced

# Regressors scaled to length 1 count as collinear below this singular value.
_COLLINEAR = 1e-9


def regression_effect(regressors: Array, exog_coef: Array) -> Array:
    """What the regressors add to each row; NaN where one is missing."""
    return np.asarray((regressors * exog_coef).sum(axis=1))


def regression_errors(y: Array, regressors: Array, exog_coef: Array) -> Array:
    """y less the regressors' effect: NaN where y or a regressor is missing."""
    return y - regression_effect(regressors, exog_coef) if len(exog_coef) else y


class Regression:
    """y on the regressors. They are worked with as an orthonormal ``basis`` of what they span.

    A constant regressor gets a coefficient of zero, and collinear ones share theirs.
    """

    ols_exog_coef: Array

    def __init__(
        self,
        y: Array,
        regressors: Array,
        diff: int | str,
        fit_intercept: bool,
        *,
        seasonal_diff: int | str = 0,
        period: int = 1,
    ) -> None:
        is_automatic = isinstance(diff, str) or isinstance(seasonal_diff, str)
        if is_automatic:
            levels = Regression(y, regressors, 0, True)
            errors = levels.errors(levels.ols_exog_coef)
        if isinstance(seasonal_diff, str):
            seasonal_diff = choose_seasonal_diff(errors, period)
        self.seasonal_lag = seasonal_diff * period
        if isinstance(diff, str):
            diff = int(choose_diff(differenced(errors, 0, self.seasonal_lag)))
            diff = min(diff, 2 - seasonal_diff)
        if is_automatic and seasonal_diff and diff:
            fit_intercept = False  # it would bend forecasts into a parabola that nobody asked for
        self.y, self.regressors, self.diff, self.fit_intercept = y, regressors, diff, fit_intercept
        self.is_differenced = bool(diff or seasonal_diff)
        k = regressors.shape[1]
        self.shift, self.ols_exog_coef, self.to_coef = np.zeros(k), np.zeros(k), np.zeros((k, 0))
        self.basis, self.magnitude = regressors[:, :0], 0.0
        self.notes: tuple[str, ...] = ()
        if k:
            self._orthonormalise()

    @property
    def rank(self) -> int:
        """The number of independent regressors."""
        return int(self.basis.shape[1])

    @property
    def unestimated(self) -> tuple[int, ...]:
        """The regressors that are constant, or that the differences remove."""
        return tuple(np.flatnonzero(~self.to_coef.any(axis=1)).tolist())

    def errors(self, exog_coef: Array) -> Array:
        """The series that is left under ``exog_coef``."""
        return regression_errors(self.y, self.regressors, exog_coef)

    def working_series(self, exog_coef: Array) -> WorkingSeries:
        """The same, ready for estimation."""
        return WorkingSeries(
            self.errors(exog_coef),
            self.diff,
            self.fit_intercept,
            magnitude=self.magnitude,
            seasonal_lag=self.seasonal_lag,
        )

    def differenced_data(self, exog_coef: Array, centre: float) -> DifferencedData:
        """The columns of a likelihood, whose linear terms change ``exog_coef`` and ``centre``."""
        return differenced_data(*self._levels(exog_coef, centre))

    def columns(self, exog_coef: Array, centre: float) -> Array:
        """The same columns, differenced, with NaN at the holes."""
        return differenced_columns(*self._levels(exog_coef, centre))

    def gram(self, exog_coef: Array, centre: float, coef: Array, conditional: bool) -> Array:
        """Inner products of those columns after whitening by an AR model."""
        if not conditional and (gram := self._exact_gram(exog_coef, centre, coef)) is not None:
            return gram
        columns, p = self.columns(exog_coef, centre), len(coef)
        whitened = columns[:, p:].copy()
        for lag in np.flatnonzero(coef) + 1:
            whitened -= coef[lag - 1] * columns[:, p - lag : -lag]
        is_complete = ~np.isnan(whitened[0])
        whitened = whitened[:, is_complete]
        if self.rank and self.is_differenced and not is_complete.all():
            # A regressor that changes only across holes shows in none of the complete rows.
            seen = np.linalg.matrix_rank(whitened[1:], _COLLINEAR) if is_complete.any() else 0
            exact = self._exact_gram(exog_coef, centre, coef) if seen < len(columns) - 1 else None
            if exact is not None:
                return exact
        return np.asarray(whitened @ whitened.T)

    def to_original(self) -> Array:
        """The matrix that takes linear terms to changes in the coefficients and in the centre."""
        matrix = np.zeros((len(self.shift) + 1, self.rank + self.fit_intercept))
        matrix[:-1, : self.rank] = self.to_coef
        if self.fit_intercept:
            matrix[-1, -1] = 1
            if not self.is_differenced:
                matrix[-1, :-1] = -self.shift @ self.to_coef
        return matrix

    def _exact_gram(self, exog_coef: Array, centre: float, coef: Array) -> Array | None:
        pacf = ar_to_pacf(coef)
        if pacf is None:
            return None
        gram, logdet = autoregression_gram(self.differenced_data(exog_coef, centre), pacf)
        return gram if np.isfinite(logdet) else None

    def _levels(self, exog_coef: Array, centre: float) -> tuple[Array, Array, float | None]:
        errors = self.errors(exog_coef)
        levels = np.column_stack([errors, self.basis]) if self.rank else errors[:, None]
        differences = difference_polynomial(self.diff, self.seasonal_lag)
        return levels, differences, centre if self.fit_intercept else None

    def _orthonormalise(self) -> None:
        levels = np.column_stack([self.y, self.regressors])
        rows = bridged_differences(levels, self.diff, self.seasonal_lag)
        if len(rows) == 0:
            return
        largest = np.nanmax(np.abs(levels), axis=0)
        self.magnitude = float(largest[0])
        if self.fit_intercept or self.is_differenced:
            self.shift = np.nanmean(self.regressors, axis=0)
        if self.fit_intercept:
            rows = rows - rows.mean(axis=0)
            rows -= rows.mean(axis=0)  # what the first mean lost to rounding
        rounding = 1e-14 * largest[1:]
        if self.seasonal_lag:
            # A Fourier term repeats only as exactly as its large angle was rounded.
            rounding += _COLLINEAR * np.nanmax(np.abs(self.regressors - self.shift), axis=0)
        varies = np.abs(rows[:, 1:]).max(axis=0) > rounding
        lengths = np.where(varies, np.linalg.norm(rows[:, 1:], axis=0), np.inf)
        left, singular, right = np.linalg.svd(rows[:, 1:] / lengths, full_matrices=False)
        keep = singular > _COLLINEAR
        self.to_coef = right[keep].T / singular[keep] / lengths[:, None]
        self.basis = (self.regressors - self.shift) @ self.to_coef
        self.ols_exog_coef = self.to_coef @ (rows[:, 0] @ left[:, keep])
        if self.rank and self.rank + self.fit_intercept >= len(rows):
            self.notes = (
                f"The regressors fit all {len(rows)} usable rows exactly, which leaves nothing to "
                "estimate the noise from. Use more rows or fewer regressors.",
            )
