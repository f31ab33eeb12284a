"""The autoregressive regressor."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skar.arguments import Seed, generator, whole_number
from skar.arrays import Array
from skar.estimation.ar.fit import fit_autoregression
from skar.estimation.ar.mle import burg_pacf
from skar.estimation.estimates import Estimates
from skar.estimation.inference.log_likelihood import likelihood_of
from skar.estimation.inference.posterior import (
    MAX_DRAWS,
    PRIOR,
    draw_posterior,
    effective_sample_size,
)
from skar.estimation.settings import ARSettings
from skar.estimators.linear import LinearSeriesRegressor
from skar.estimators.parameters import ar_settings, optional_count
from skar.exceptions import warn_of_convergence, warns_once
from skar.inputs.containers.chunked import as_chunked
from skar.inputs.training import as_rows, read_training
from skar.parallel.time_chunks import fit_chunked
from skar.process.ar import ARProcess
from skar.results.fitted_arima import FittedARIMA
from skar.results.partial_fit import refitted, with_summary


class ARRegressor(LinearSeriesRegressor):
    """An autoregression, or a regression with autoregressive errors.

    ::

        y[t] = exog_coef . x[t] + u[t]
        u[t] = intercept + coef[0] u[t-1] + ... + coef[p-1] u[t-p] + e[t]

    Parameters
    ----------
    order : int or {"aic", "aicc", "bic", "hqic", "fpe"}, default=1
        The number of lags, from 0, or a criterion to choose it by.
    method : {"auto", "yule-walker", "burg", "ols", "mle"}, default="auto"
        "auto" is Burg, or OLS with ``lags`` or ``alpha``.
    fit_intercept : bool, default=True
        Whether there is a constant, after all differences. With one difference it is the drift,
        and with two it bends forecasts into a parabola.
    diff : {0, 1, 2, "auto"}, default=0
        How often u is differenced before the model applies. Predictions stay in y's units.
    max_order : int, optional
        The largest order that a criterion tries; by default 10 log10(n), and at most n/3.
    lags : sequence of int, optional
        Fit these lags alone. It overrides ``order``.
    alpha : float, default=0.0
        A ridge penalty on the lag coefficients, on the scale of scikit-learn's ``Ridge``.
    observed : "auto" or dict, default="auto"
        Which columns of X are the series, as ``{name or position: lag}``. Others are regressors.
    max_history : int, optional
        Keep only so many of the last rows, or as many more as forecasts need.
    period : int or "auto", default="auto"
        The number of rows in a cycle. "auto" takes it from the dates, such as 12 for months or 7
        for days. It matters only to the seasonal terms and to ``box_cox="auto"``.
    seasonal_diff : {0, 1, "auto"}, default=0
        Whether u is also differenced at lag ``period``. "auto" does so if the season is strong.
        Where an "auto" leads to both kinds of difference, the constant is left out.
    box_cox : float, "auto" or None, default=None
        Model (y**box_cox - 1) / box_cox in place of y, which must be positive; 0 is the logarithm.
        "auto" is Guerrero's choice within 0..1, or none unless y is positive. X, y and predictions
        stay in y's units, and a prediction is the median.

    Attributes
    ----------
    coef_ : ndarray of shape (order_,)
        The AR coefficients, from lag 1.
    coef_se_ : ndarray of shape (order_,)
        Their standard errors; NaN where none can be trusted, and `summary` says why.
    order_ : int
        The number of AR lags.
    intercept_ : float
        The constant term of the recursion.
    mean_ : float
        The mean of u after all differences, which is the drift where there is one difference.
    sigma2_ : float
        The variance of the noise e.
    exog_coef_ : ndarray of shape (n_regressors,)
        The regressors' coefficients, in the order of their columns.
    diff_ : int
        The number of plain differences.
    seasonal_diff_ : int
        The number of seasonal differences, 0 or 1.
    period_ : int
        The number of rows in a cycle; 1 if no seasonal term was asked for.
    box_cox_ : float or None
        The power that was used. The coefficients, ``sigma2_``, ``resid_`` and the likelihood then
        describe the transformed series.
    method_ : str
        The method that was used, which is never "auto".
    criterion_ : ndarray of shape (max_order + 1,), or None
        The criterion of each candidate, where one chose the order.
    process_ : ARProcess
        The fitted process: that of u, after differencing.
    resid_ : ndarray of shape (n_rows,)
        The one-step error of each known row. It is NaN at holes, and in the first rows, which
        ``order_`` and the differences use up.
    log_likelihood_ : float
        The Gaussian log-likelihood of the training data.
    aic_ : float
        Akaike's information criterion. The noise variance counts as a parameter.
    aicc_ : float
        AIC with its small-sample correction.
    bic_ : float
        The Bayesian information criterion.
    observed_ : dict
        ``{position: lag}`` of the columns of X that are the series.
    n_features_in_ : int
        The number of columns of X in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.
    format_version_ : int
        The format in which the model is stored.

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

    def fit(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Estimate the model. Rows are consecutive time steps, and NaN is a missing value.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features), or None
            The series itself; or columns of which each is the series, earlier values of it, a
            regressor or the dates. A long ``numpy.memmap`` or Dask series is read in chunks.
        y : array-like of shape (n,), optional
            The series, where X is not simply that.

        Returns
        -------
        self
        """
        max_history, chunks = self._max_history(), as_chunked(X, y)
        if chunks is not None:
            fitted = fit_chunked(self._settings(), chunks, self.observed, max_history)
            if fitted is not None:
                return self._adopt(fitted)
        return super().fit(X, y)

    @warns_once
    def partial_fit(self, X: ArrayLike | None, y: ArrayLike | None = None) -> Self:
        """Append observations, and update the estimates to those of a fit on all rows so far.

        For Yule-Walker, Burg and OLS on the series alone, the cost does not grow with the earlier
        rows, and with ``max_history`` neither does the memory. Other settings refit from all rows,
        so they need a model without ``max_history``. The first call needs enough rows for a fit.

        Parameters
        ----------
        X : array-like of shape (m,) or (m, n_features), a number, or None
            The new rows, given as for `fit`.
        y : array-like of shape (m,), optional
            The series, where X is not simply that.

        Returns
        -------
        self

        Examples
        --------
        >>> from skar import ARRegressor, datasets
        >>> x = datasets.load_sunspots().data
        >>> ARRegressor(2).partial_fit(x[:50]).partial_fit(x[50:]).coef_.round(2)
        array([ 1.39, -0.69])
        """
        settings = self._settings()
        if self.__sklearn_is_fitted__():
            previous = replace(self._fitted, max_history=self._max_history())
            fitted = refitted(previous, settings, self._appended(X, y))
        else:
            fitted = self._fit_rows(*read_training(*as_rows(X, y), self.observed))
            fitted = with_summary(fitted, settings, for_stream=True)
        warn_of_convergence(fitted.notes)
        return self._adopt(fitted)

    @property
    def process_(self) -> ARProcess:
        """The fitted process: that of y less the regressors, after differencing."""
        model = self._require_fit().estimates.model
        return ARProcess(model.coef, intercept=self.intercept_, sigma2=model.sigma2)

    def sample_posterior(self, n_draws: int, *, random_state: Seed = None) -> Bunch:
        """Draw the parameters from their posterior, by MCMC on the exact likelihood.

        The prior is uniform on each partial autocorrelation, so every draw is stationary; flat on
        the mean and the regressors' coefficients; and proportional to 1 / sigma2.

        Parameters
        ----------
        n_draws : int
        random_state : int, Generator or RandomState, optional

        Returns
        -------
        Bunch
            ``coef`` (n_draws, order_), ``mean`` and ``sigma2`` (n_draws,), ``exog_coef``
            (n_draws, n_regressors), ``prior`` in words, and ``ess``: the effective sample size of
            the parameter that has the smallest.

        Examples
        --------
        >>> from skar import ARRegressor, datasets
        >>> model = ARRegressor(2).fit(datasets.load_sunspots().data)
        >>> model.sample_posterior(500, random_state=0).coef.mean(axis=0).round(1)
        array([ 1.4, -0.7])
        """
        fitted, rng = self._require_fit(), generator(random_state)
        estimates, n_draws = (
            fitted.estimates,
            whole_number("n_draws", n_draws, low=1, high=MAX_DRAWS),
        )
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
        )

    def _estimate(self, settings: ARSettings, y: Array, regressors: Array) -> Estimates:
        return fit_autoregression(settings, y, regressors)

    def _adopt(self, fitted: FittedARIMA) -> Self:
        if fitted.max_history is not None and fitted.running is None:
            fitted = with_summary(fitted, self._settings(), for_stream=False)
        return super()._adopt(fitted)

    def _max_history(self) -> int | None:
        return optional_count("max_history", self.max_history)
