"""The regression whose disturbances are the series that a time-series model describes."""

import numpy as np

from skar.arrays import Array
from skar.estimation.differencing import choose_diff, choose_seasonal_diff
from skar.estimation.likelihood.exact import autoregression_gram
from skar.estimation.likelihood.gaussian import (
    DifferencedData,
    differenced_columns,
    differenced_data,
)
from skar.estimation.working_series import WorkingSeries, bridged_differences
from skar.process.levinson import ar_to_pacf
from skar.process.polynomials import difference_polynomial, differenced

# Regressors scaled to length 1 count as collinear below this singular value.
_COLLINEAR = 1e-9


def regression_effect(regressors: Array, exog_coef: Array) -> Array:
    """What the regressors add to each row; NaN where one is missing."""
    return np.asarray((regressors * exog_coef).sum(axis=1))


def regression_disturbances(y: Array, regressors: Array, exog_coef: Array) -> Array:
    """y less the regressors' effect: NaN where y or a regressor is missing."""
    if len(exog_coef) == 0:
        return y
    return y - regression_effect(regressors, exog_coef)


class Regression:
    """The regression of y on the regressors, through an orthonormal ``basis`` of their span.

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
        if isinstance(diff, str) or isinstance(seasonal_diff, str):
            diff, seasonal_diff = _choose_differences(y, regressors, diff, seasonal_diff, period)
            if diff and seasonal_diff:
                # After two differences, an intercept would bend the forecasts into a parabola.
                fit_intercept = False
        self.y = y
        self.regressors = regressors
        self.diff = diff
        self.seasonal_lag = seasonal_diff * period
        self.is_differenced = bool(diff or seasonal_diff)
        self.fit_intercept = fit_intercept

        # basis = (regressors - shift) @ to_coef. It stays empty unless a regressor varies.
        n_regressors = regressors.shape[1]
        self.basis = regressors[:, :0]
        self.shift = np.zeros(n_regressors)
        self.to_coef = np.zeros((n_regressors, 0))
        self.ols_exog_coef = np.zeros(n_regressors)
        self.magnitude = 0.0  # the size of y, whose rounding the disturbances inherit
        self.notes: tuple[str, ...] = ()
        if n_regressors:
            self._orthonormalise()

    @property
    def rank(self) -> int:
        """The number of independent regressors."""
        return int(self.basis.shape[1])

    @property
    def unestimated(self) -> tuple[int, ...]:
        """The regressors that are constant, or that the differences remove."""
        return tuple(np.flatnonzero(~self.to_coef.any(axis=1)).tolist())

    def disturbances(self, exog_coef: Array) -> Array:
        """y less the regressors' effect under ``exog_coef``."""
        return regression_disturbances(self.y, self.regressors, exog_coef)

    def working_series(self, exog_coef: Array) -> WorkingSeries:
        """The disturbances under ``exog_coef``, differenced and ready for estimation."""
        return WorkingSeries(
            self.disturbances(exog_coef),
            self.diff,
            self.fit_intercept,
            magnitude=self.magnitude,
            seasonal_lag=self.seasonal_lag,
        )

    def differenced_data(self, exog_coef: Array, centre: float) -> DifferencedData:
        """The columns of a likelihood, whose linear terms change ``exog_coef`` and ``centre``."""
        return differenced_data(*self._levels(exog_coef, centre))

    def columns(self, exog_coef: Array, centre: float) -> Array:
        """The (columns, rows) of `differenced_data`, but with NaN at the holes."""
        return differenced_columns(*self._levels(exog_coef, centre))

    def gram(self, exog_coef: Array, centre: float, coef: Array, conditional: bool) -> Array:
        """The inner products of `columns` after whitening by the AR model ``coef``."""
        if not conditional:
            exact = self._exact_gram(exog_coef, centre, coef)
            if exact is not None:
                return exact
        columns = self.columns(exog_coef, centre)
        order = len(coef)
        whitened = columns[:, order:].copy()
        for lag in np.flatnonzero(coef) + 1:
            whitened -= coef[lag - 1] * columns[:, order - lag : -lag]
        is_complete = ~np.isnan(whitened[0])
        whitened = whitened[:, is_complete]
        if self.rank and self.is_differenced and not is_complete.all():
            # A regressor that changes only across holes shows in none of the complete rows. The
            # exact likelihood counts those changes, so it can estimate the coefficient.
            n_seen = 0
            if is_complete.any():
                n_seen = np.linalg.matrix_rank(whitened[1:], _COLLINEAR)
            if n_seen < len(columns) - 1:
                exact = self._exact_gram(exog_coef, centre, coef)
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
        levels = self.disturbances(exog_coef)[:, None]
        if self.rank:
            levels = np.column_stack([levels, self.basis])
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
            # The seasonal difference of a Fourier term is not quite 0, as its angles are rounded.
            rounding += _COLLINEAR * np.nanmax(np.abs(self.regressors - self.shift), axis=0)
        target = rows[:, 0]
        design = rows[:, 1:]
        varies = np.abs(design).max(axis=0) > rounding
        # An infinite length turns a regressor that does not vary into zeros.
        lengths = np.where(varies, np.linalg.norm(design, axis=0), np.inf)
        left, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
        keep = singular > _COLLINEAR
        self.to_coef = right[keep].T / singular[keep] / lengths[:, None]
        self.basis = (self.regressors - self.shift) @ self.to_coef
        self.ols_exog_coef = self.to_coef @ (target @ left[:, keep])
        if self.rank and self.rank + self.fit_intercept >= len(rows):
            self.notes = (
                f"The regressors fit all {len(rows)} usable rows exactly, which leaves nothing to "
                "estimate the noise from. Use more rows or fewer regressors.",
            )


def _choose_differences(
    y: Array, regressors: Array, diff: int | str, seasonal_diff: int | str, period: int
) -> tuple[int, int]:
    """``diff`` and ``seasonal_diff``, with "auto" settled on the least-squares residuals."""
    in_levels = Regression(y, regressors, diff=0, fit_intercept=True)
    disturbances = in_levels.disturbances(in_levels.ols_exog_coef)
    if isinstance(seasonal_diff, str):
        seasonal_diff = choose_seasonal_diff(disturbances, period)
    if isinstance(diff, str):
        adjusted = differenced(disturbances, 0, seasonal_diff * period)
        diff = min(choose_diff(adjusted), 2 - seasonal_diff)
    return diff, seasonal_diff
