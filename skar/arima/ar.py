"""The autoregressive estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skar.arguments import Seed, generator, whole_number
from skar.arima.estimator import LinearSeriesRegressor
from skar.arima.fitted import FittedARIMA
from skar.arima.settings import ar_settings
from skar.arima.streams import fit_chunked, refitted, with_limited_history, with_summary
from skar.arrays import Array
from skar.estimation.ar.fit import fit_autoregression
from skar.estimation.ar.mle import burg_pacf
from skar.estimation.criteria import default_max_order
from skar.estimation.inference.log_likelihood import likelihood_of
from skar.estimation.inference.posterior import (
    MAX_DRAWS,
    PRIOR,
    draw_posterior,
    effective_sample_size,
)
from skar.estimation.pool import Pool, fit_pooled
from skar.estimation.records import ARSettings, Estimates, with_period
from skar.estimation.working_series import WorkingSeries
from skar.exceptions import warn_of_convergence, warns_once
from skar.inputs.containers.chunked import as_chunked
from skar.inputs.known_rows import KnownRows
from skar.inputs.roles.columns import ColumnRoles
from skar.inputs.training import as_rows
from skar.process.ar import ARProcess


class ARRegressor(LinearSeriesRegressor):
    """An autoregressive (AR) model, which predicts each value from the values before it.

    The series goes in X. `predict` looks one step ahead, and `forecast` goes further. Any other
    columns of X are regressors x, and the autoregression describes the part u that they leave::

        y[t] = exog_coef . x[t] + u[t]
        u[t] = intercept + coef[0] u[t-1] + ... + coef[p-1] u[t-p] + e[t]

    Here p is the order and e is unpredictable noise. Without regressors, u is the series y itself.

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of earlier values (lags) that each prediction uses, from 0. The name of an
        information criterion chooses the number that best trades fit against size.
    method : {"auto", "yule-walker", "burg", "ols", "mle"}, default="auto"
        How the coefficients are estimated: from the autocorrelations (Yule-Walker), by Burg's
        method, by least squares, or by exact maximum likelihood. "auto" is Burg's method, or least
        squares if ``lags`` or ``alpha`` is set.
    fit_intercept : bool, default=True
        Whether the model has a constant, after all differences. With one difference the constant is
        a steady change per step (the drift), and with two it bends forecasts into a parabola.
    diff : {0, 1, 2, "auto"}, default=0
        How many times the series is replaced by its changes from row to row before the model
        applies. Use 1 for a series that trends or wanders, or "auto" to let a test decide.
        Predictions stay in y's units.
    max_order : int, optional
        The largest order that a criterion tries. For n rows it is 10 log10(n) by default, and at
        most n/3. Holes lower it, to leave enough rows with all their lags.
    lags : sequence of int, optional
        The particular lags to use, such as ``[1, 2, 12]``. It overrides ``order``.
    alpha : float, default=0.0
        The strength of a ridge penalty that shrinks the lag coefficients. It has the same scale as
        in scikit-learn's ``Ridge``.
    observed : "auto" or dict, default="auto"
        Which columns of X hold the series, as ``{name or position: lag}``. Lag 0 is the series
        itself, and lag 1 is its value one row earlier. The other columns are regressors, that is,
        ordinary features. "auto" finds the series by comparing the columns with y.
    max_history : int, optional
        The number of most recent rows that the fitted model stores, to limit its memory. It keeps
        more if forecasts need them. By default it keeps all rows.
    period : int or "auto", default="auto"
        The number of rows in a seasonal cycle. "auto" takes it from the dates, such as 12 for
        months or 7 for days. It matters only to the seasonal terms and to ``box_cox="auto"``.
    seasonal_diff : {0, 1, "auto"}, default=0
        With 1, the value one cycle earlier is subtracted from each value, which removes a repeating
        pattern. "auto" does so if the season is strong. Where an "auto" leads to both kinds of
        difference, the constant is left out.
    box_cox : float, "auto" or None, default=None
        The power of a transform for a positive series whose swings grow with its level. The model
        describes ``(y**box_cox - 1) / box_cox``, or the logarithm for 0. "auto" chooses a power
        from 0 to 1 by Guerrero's method, or no transform unless y is positive. X, y and predictions
        stay in y's units, and a prediction is then the median.

    Attributes
    ----------
    coef_ : ndarray of shape (order_,)
        The autoregressive (AR) coefficients. The first multiplies the value one step back.
    coef_se_ : ndarray of shape (order_,)
        The standard errors of ``coef_``, which are computed on first use. They are NaN where none
        can be trusted, and `summary` says why.
    order_ : int
        The number of AR lags that the fitted model has.
    intercept_ : float
        The constant term of the model's equation. It is not the mean, which is ``mean_``.
    mean_ : float
        The mean of u after all differences. With one difference, it is the drift per step.
    sigma2_ : float
        The variance of the noise e, which is the expected squared error one step ahead.
    exog_coef_ : ndarray of shape (n_regressors,)
        The coefficients of the regressors, in the order of their columns in X.
    diff_ : int
        The number of differences from row to row that were taken.
    seasonal_diff_ : int
        The number of seasonal differences that were taken, which is 0 or 1.
    period_ : int
        The number of rows in a seasonal cycle. It is 1 if no seasonal term was asked for.
    box_cox_ : float or None
        The power of the transform, or None if there is none. With a transform, the coefficients,
        ``sigma2_``, ``resid_`` and the likelihood describe the transformed series.
    method_ : str
        The estimation method that was used, which is never "auto".
    criterion_ : ndarray of shape (max_order + 1,), or None
        The value of the criterion at each order from 0. It is None if the order was fixed.
    process_ : ARProcess
        The fitted process of u after differencing, which can simulate series and give their
        theoretical properties.
    resid_ : ndarray of shape (n_rows,)
        The residuals: each value given to `fit` or `update`, less its one-step prediction. They are
        NaN at missing values, and in the first rows, which the lags and differences use up.
        With ``max_history``, only the stored rows have one.
    log_likelihood_ : float
        The Gaussian log-likelihood of the training data. Like the three criteria below, it is
        computed on first use.
    aic_ : float
        Akaike's information criterion (AIC). Among models of the same data, lower is better. The
        noise variance counts as a parameter.
    aicc_ : float
        The AIC with a correction for short series.
    bic_ : float
        The Bayesian information criterion, which favours smaller models than the AIC does.
    observed_ : dict
        The columns of X that were read as the series, as ``{position: lag}``.
    n_features_in_ : int
        The number of columns that X had in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those columns. It is set only if all of them are strings.
    format_version_ : int
        The version of the format in which the fitted estimator is pickled.

    Examples
    --------
    >>> from skar import ARRegressor
    >>> model = ARRegressor(1, method="ols").fit([74, 42, 26, 18, 14])
    >>> model.coef_, round(model.intercept_, 6)
    (array([0.5]), 5.0)
    >>> model.forecast(3).mean
    array([12. , 11. , 10.5])
    >>> model.predict([20, 0, 6])
    array([12., 15.,  5.])
    """

    _can_bootstrap = True

    def __init__(
        self,
        order: int | str = 1,
        *,
        method: str = "auto",
        fit_intercept: bool = True,
        diff: int | str = 0,
        max_order: int | None = None,
        lags: Sequence[int] | None = None,
        alpha: float = 0.0,
        observed: str | Mapping[Any, int] = "auto",
        max_history: int | None = None,
        period: int | str = "auto",
        seasonal_diff: int | str = 0,
        box_cox: float | str | None = None,
    ) -> None:
        self.order = order
        self.method = method
        self.fit_intercept = fit_intercept
        self.diff = diff
        self.max_order = max_order
        self.lags = lags
        self.alpha = alpha
        self.observed = observed
        self.max_history = max_history
        self.period = period
        self.seasonal_diff = seasonal_diff
        self.box_cox = box_cox

    @warns_once
    def fit(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Estimate the model. Rows are consecutive time steps, and NaN is a missing value.

        A long series in a ``numpy.memmap`` or a Dask array is read in chunks.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features), or None
            The series itself, oldest value first. It may also be a table, in which each column is
            the series, earlier values of it, a regressor or the dates. With None, y is the series.
        y : array-like of shape (n,), optional
            The series to predict. It can be left out if X holds nothing but the series.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = self._settings()
        chunks = as_chunked(X, y)
        fitted = None if chunks is None else fit_chunked(settings, chunks, self.observed)
        if fitted is None:
            roles, known = self._read_training(settings, X, y)
            fitted = self._fit_rows(settings, roles, known)
            warn_of_convergence(fitted.notes)
        return self._adopt(with_limited_history(fitted, settings))

    @warns_once
    def partial_fit(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Append observations, and update the estimates to those of a fit on all rows so far.

        For Yule-Walker, Burg and OLS on the series alone, the cost does not grow with the earlier
        rows, and with ``max_history`` neither does the memory. Other settings refit from all rows,
        so they need a model without ``max_history``. The first call needs enough rows for a fit.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features), a number, or None
            The rows that follow the known ones, with the columns that `fit` had. A number is one
            new value of the series.
        y : array-like of shape (m,), optional
            The new values of the series. They can be left out if X holds them.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from skar import ARRegressor, datasets
        >>> x = datasets.load_sunspots().data
        >>> ARRegressor(2).partial_fit(x[:50]).partial_fit(x[50:]).coef_.round(2)
        array([ 1.39, -0.69])
        """
        settings = self._settings()
        if self.__sklearn_is_fitted__():
            previous = replace(self._fitted, max_history=settings.max_history)
            fitted = refitted(previous, settings, self._merged(X, y)[0])
        else:
            roles, known = self._read_training(settings, *as_rows(X, y))
            fitted = self._fit_rows(settings, roles, known)
            fitted = replace(fitted, max_history=settings.max_history)
            fitted = with_summary(fitted, settings, for_stream=True)
        warn_of_convergence(fitted.notes)
        return self._adopt(with_limited_history(fitted, settings))

    @property
    def process_(self) -> ARProcess:
        """The fitted process of y less the regressors' effect, after differencing."""
        model = self._require_fit().estimates.model
        return ARProcess(model.coef, intercept=self.intercept_, sigma2=model.sigma2)

    def sample_posterior(self, n_draws: int, *, random_state: Seed = None) -> Bunch:
        """Draw plausible values of the parameters from their Bayesian posterior distribution.

        The draws come from Markov chain Monte Carlo on the exact likelihood. The prior is uniform
        on each partial autocorrelation, so every draw is stationary. It is flat on the mean and the
        regressors' coefficients, and proportional to 1 / sigma2.

        Parameters
        ----------
        n_draws : int
            The number of draws to return.
        random_state : int, Generator or RandomState, optional
            The seed or source of the random numbers. Pass an integer for a repeatable result.

        Returns
        -------
        Bunch
            The draws are in ``coef`` of shape (n_draws, order_), ``mean`` and ``sigma2`` of shape
            (n_draws,), and ``exog_coef`` of shape (n_draws, n_regressors). ``prior`` states the
            prior in words. ``ess`` is the smallest effective sample size of any parameter, that is,
            the number of independent draws that these are worth.

        Examples
        --------
        >>> from skar import ARRegressor, datasets
        >>> model = ARRegressor(2).fit(datasets.load_sunspots().data)
        >>> model.sample_posterior(500, random_state=0).coef.mean(axis=0).round(1)
        array([ 1.4, -0.7])
        """
        fitted = self._require_fit()
        rng = generator(random_state)
        estimates = fitted.estimates
        n_draws = whole_number("n_draws", n_draws, low=1, high=MAX_DRAWS)
        if estimates.lags is not None or estimates.alpha:
            raise ValueError(
                "The posterior is that of a full, unpenalised model. Refit without lags or alpha."
            )
        regression, series = fitted.training_data("The posterior")
        likelihood = likelihood_of(estimates, regression, series)
        if estimates.model.sigma2 <= series.noise_floor:
            raise ValueError("The model fits the series exactly, so there is no posterior to draw.")
        start = burg_pacf(series, self.order_)
        coef, linear, sigma2 = draw_posterior(likelihood, start, n_draws, rng)
        change = linear @ regression.to_original().T
        varying = np.column_stack([coef, linear, sigma2]).T
        return Bunch(
            coef=coef,
            mean=series.centre + change[:, -1],
            sigma2=sigma2,
            exog_coef=estimates.exog_coef + change[:, :-1],
            ess=min(map(effective_sample_size, varying)),
            prior=PRIOR,
        )

    def _settings(self) -> ARSettings:
        return ar_settings(
            order=self.order,
            method=self.method,
            diff=self.diff,
            max_order=self.max_order,
            fit_intercept=self.fit_intercept,
            lags=self.lags,
            alpha=self.alpha,
            period=self.period,
            seasonal_diff=self.seasonal_diff,
            box_cox=self.box_cox,
            max_history=self.max_history,
        )

    def _estimate(self, settings: ARSettings, y: Array, regressors: Array) -> Estimates:
        return fit_autoregression(settings, y, regressors)

    def _clone_with(self, fitted: FittedARIMA) -> Self:
        if self.max_history is not None:
            fitted = with_limited_history(fitted, self._settings())
        return super()._clone_with(fitted)

    def _fit_pooled(
        self, settings: ARSettings, pool: Pool, roles: ColumnRoles, known: KnownRows
    ) -> FittedARIMA:
        for is_refused, setting, remedy in (
            (settings.method == "mle", "method='mle'", "Use 'ols' or 'burg'"),
            (settings.box_cox is not None, "box_cox", "Transform the column beforehand"),
            (settings.seasonal_diff == "auto", "seasonal_diff='auto'", "Set it to 0 or 1"),
        ):
            if is_refused:
                raise ValueError(
                    f"A pooled model cannot have {setting}. {remedy}, or use pooled=False."
                )
        settings = with_period(settings, pool.period if pool.period > 1 else None)
        if pool.n_regressors and self.method == "auto":
            settings = settings._replace(method="ols")
        return FittedARIMA(fit_pooled(settings, pool), roles, known)

    def _is_plain_autoregression(self, settings: ARSettings) -> bool:
        is_plain = settings.box_cox is None and not settings.seasonal_diff
        return is_plain and type(self) is ARRegressor  # a subclass may estimate in its own way

    def _default_orders(self, folds: Sequence[WorkingSeries]) -> Array:
        settings = self._settings()
        highest = settings.max_order
        if highest is None:
            highest = min(default_max_order(series, settings) for series in folds)
        return np.arange(highest + 1)
