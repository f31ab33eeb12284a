"""Fit an ARMA or ARFIMA model: choose its orders, and search from several starts."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skar.arrays import Array
from skar.estimation.ar.mle import search_notes
from skar.estimation.criteria import criterion_values
from skar.estimation.estimates import Estimates
from skar.estimation.likelihood.filtered import ConditionalLikelihood
from skar.estimation.likelihood.hannan_rissanen import hannan_rissanen
from skar.estimation.likelihood.search import (
    FRACTION_BOUND,
    Layout,
    Likelihood,
    Maximum,
    Shape,
    maximise,
)
from skar.estimation.likelihood.whittle import WhittleLikelihood
from skar.estimation.order_limits import default_arma_order, too_short_error
from skar.estimation.regression import Regression
from skar.estimation.settings import ARMASettings
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.fractional import causal_convolve, fractional_weights
from skar.process.levinson import ar_to_pacf, pacf_to_ar
from skar.process.polynomials import ar_polynomial, arma_acovf, divide, ma_polynomial, padded


def fit_arma(settings: ARMASettings, y: Array, regressors: Array) -> Estimates:
    """Regression with ARMA or ARFIMA errors."""
    regression = Regression(y, regressors, settings.diff, settings.fit_intercept)
    series = regression.working_series(regression.ols_exog_coef)
    orders, ma_orders = _candidates(settings, series)
    # The conditional recursion cannot cross a hole.
    method = "mle" if settings.method == "css" and not series.is_complete else settings.method
    exog_coef, criterion = regression.ols_exog_coef, None

    def search_for(skip: int) -> _Search:
        likelihood = arma_likelihood(method, regression, exog_coef, series.centre, skip)
        return _Search(likelihood, series, settings.d)

    search, p, q = search_for(orders[-1]), orders[0], ma_orders[0]
    name = next(
        (each for each in (settings.order, settings.ma_order) if isinstance(each, str)), None
    )
    if name is not None:
        fits = [[search.quick(i, j).log_variance for j in ma_orders] for i in orders]
        n_coef = np.add.outer(orders, ma_orders) + (settings.d is None)
        n_coef += regression.rank + settings.fit_intercept
        criterion = criterion_values(name, np.array(fits), n_coef, search.likelihood.n)
        i, j = np.unravel_index(np.lexsort((n_coef.ravel(), criterion.ravel()))[0], n_coef.shape)
        p, q = orders[i], ma_orders[j]
        if not all(isinstance(each, str) for each in (settings.order, settings.ma_order)):
            criterion = criterion.ravel()
        if method == "css":
            search = search_for(p)
    best = search.thorough(p, q)
    shape = Layout(p, q, settings.d).shape(best.point)
    change = regression.to_original() @ padded(best.linear, regression.rank + series.fit_intercept)
    exog_coef = exog_coef + change[:-1]
    errors = regression.working_series(exog_coef)
    centre = errors.centre if method == "whittle" else series.centre + change[-1]
    notes = search_notes(shape.pacf, best.converged, series.n_observed)
    if settings.d is None:
        notes = _edge_notes(shape.d) or notes
    return Estimates(
        _dynamics(errors, shape, best.sigma2, float(centre), method),
        exog_coef,
        method,
        settings.fit_intercept,
        criterion,
        d_is_estimated=settings.d is None,
        notes=regression.notes or notes,
    )


def arma_likelihood(
    method: str, regression: Regression, exog_coef: Array, centre: float, skip: int
) -> Likelihood:
    """The likelihood that ``method`` maximises, around ``exog_coef`` and ``centre``."""
    exact = regression.exact_likelihood(exog_coef, centre)
    if method == "css":
        return ConditionalLikelihood(exact.columns, skip)
    if method == "whittle":
        holes = np.flatnonzero(np.isnan(regression.working_series(exog_coef).values))
        return WhittleLikelihood(exact.columns[: 1 + regression.rank], holes)
    return exact


def _candidates(settings: ARMASettings, series: WorkingSeries) -> tuple[range, range]:
    def orders(order: int | str, limit: int | None) -> range:
        if not isinstance(order, str):
            return range(order, order + 1)
        return range((default_arma_order(series) if limit is None else limit) + 1)

    ar = orders(settings.order, settings.max_order)
    ma = orders(settings.ma_order, settings.max_ma_order)
    needed = ar[-1] * (1 + (settings.method == "css")) + ma[-1] + 2
    needed += (settings.method == "whittle") + (settings.d is None)
    if series.n_observed < needed:
        asked = f"order={ar[-1]} with ma_order={ma[-1]}"
        raise too_short_error(series, asked, needed, can_lower=ar[-1] + ma[-1] > 0)
    return ar, ma


class _Search:
    """Maxima of one likelihood, by orders."""

    def __init__(self, likelihood: Likelihood, series: WorkingSeries, d: float | None) -> None:
        self.likelihood, self.d, self.floor = likelihood, d, series.noise_floor
        # Zeros in the holes bias the start a little, and the search not at all.
        self.centred = np.nan_to_num(series.values - series.centre)
        self.found: dict[tuple[int, int], Maximum] = {}

    def quick(self, p: int, q: int) -> Maximum:
        """Climb from Hannan-Rissanen, and from a nested model wherever that is still better."""
        if (p, q) not in self.found:
            self._climb(p, q, self._first_guess(p, q, 0.0))
            for smaller, position in (((p - 1, q), p - 1), ((p, q - 1), p + q - 1)):
                nested = self.found.get(smaller)
                if nested and nested.log_variance < self.found[p, q].log_variance:
                    self._climb(p, q, np.insert(nested.point, position, 0.0))
        return self.found[p, q]

    def thorough(self, p: int, q: int) -> Maximum:
        """Also try the other hills that a poorly determined model tends to have."""
        best = self.quick(p, q)
        if self.d is None and p + q:
            self._climb(p, q, self._first_guess(p, q, 0.4))
        shape = Layout(p, q, self.d).shape(best.point)
        if q and not (best.converged and _is_well_determined(shape, self.likelihood.n)):
            for start in self._other_starts(p, q):
                self._climb(p, q, start)
        return self.found[p, q]

    def _climb(self, p: int, q: int, start: Array) -> None:
        result = maximise(self.likelihood, Layout(p, q, self.d), start, self.floor)
        if (p, q) not in self.found or result.log_variance < self.found[p, q].log_variance - 1e-10:
            self.found[p, q] = result

    def _point(self, ar: Array, ma: Array, guess: float = 0.0) -> Array:
        rest = np.append(ma, guess) if self.d is None else ma
        return Layout(len(ar), len(ma), self.d).point(ar, rest)

    def _first_guess(self, p: int, q: int, guess: float) -> Array:
        d, values = guess if self.d is None else self.d, self.centred
        if d:
            values = causal_convolve(fractional_weights(d, len(values)), values)
        return self._point(*hannan_rissanen(values, p, q), guess)

    def _other_starts(self, p: int, q: int) -> Iterator[Array]:
        yield self._point(np.zeros(p), np.zeros(q))
        if p == 0:
            return
        yield self._point(hannan_rissanen(self.centred, p, 0)[0], np.zeros(q))
        # A smaller model times a factor that nearly cancels, at either end of the spectrum.
        smaller = hannan_rissanen(self.centred, p - 1, q - 1)
        for sign in (1, -1):
            ar, ma = map(_with_pole, smaller, (0.85 * sign, 0.95 * sign))
            yield self._point(ar, ma)


def _with_pole(pacf: Array, pole: float) -> Array:
    product = np.convolve(ar_polynomial(pacf_to_ar(pacf)), [1, -pole])
    found = ar_to_pacf(-product[1:])
    return np.zeros(len(product) - 1) if found is None else found


def _is_well_determined(shape: Shape, n: int) -> bool:
    """Whether all coefficients have small standard errors, which leaves no room for a rival."""
    ar, ma = ar_polynomial(pacf_to_ar(shape.pacf)), ma_polynomial(shape.ma)
    length = min(n, 500)
    responses = [
        np.pad(response, (lag, 0))[:length]
        for polynomial in (ar, ma)
        for response, lag in itertools.product(
            [divide(np.ones(1), polynomial, length)], range(len(polynomial) - 1)
        )
    ]
    information = np.array(responses) @ np.array(responses).T
    return bool(n * np.linalg.eigvalsh(information)[0] > 1 / 0.05**2)


def _edge_notes(d: float) -> tuple[str, ...]:
    if abs(d) < FRACTION_BOUND - 0.009:
        return ()
    remedy = (
        "The series is probably not stationary: difference it, with diff=1."
        if d > 0
        else "The series is probably differenced too often: lower diff, or undo a difference."
    )
    return (f"The estimate d={d:.3f} lies at the edge of its range, -0.5..0.5. {remedy}",)


def _dynamics(
    errors: WorkingSeries, shape: Shape, sigma2: float, centre: float, method: str
) -> ARIMAModel:
    marginal_mean, marginal_variance = errors.marginal_moments()
    model = ARIMAModel(
        coef=pacf_to_ar(shape.pacf),
        sigma2=sigma2,
        centre=centre,
        marginal_mean=float(marginal_mean),
        marginal_variance=float(marginal_variance),
        diff=errors.diff,
        ma_coef=shape.ma,
        d=shape.d,
        exact=True,
    )
    if errors.diff or not errors.fit_intercept or method == "whittle":
        return model
    return replace(
        model, marginal_mean=centre, marginal_variance=sigma2 * arma_acovf(*shape[:2], 0)[0]
    )
