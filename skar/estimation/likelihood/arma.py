"""Fit ARMA and ARFIMA models: choose their orders, and search from several starts.

A fit is a generator. It yields the problems that it needs solved next, and is sent their optima.
`fit_arma_many` gathers the problems of all fits into one batch for each round.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skar.arrays import Array
from skar.estimation.criteria import criterion_values
from skar.estimation.estimates import Estimates
from skar.estimation.likelihood.exact import ConditionalLikelihood, ExactLikelihood
from skar.estimation.likelihood.fractional import fractional_likelihood
from skar.estimation.likelihood.gaussian import Likelihood, RestrictedLikelihood
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.likelihood.search import Optimum, Problem, maximise
from skar.estimation.likelihood.starts import StartingPoints
from skar.estimation.notes import edge_notes, ma_poles_at_edge, search_notes
from skar.estimation.order_limits import default_arma_order, too_short_error
from skar.estimation.regression import Regression
from skar.estimation.settings import ARMASettings
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.process.levinson import pacf_to_ar
from skar.process.polynomials import arma_acovf

# A model whose standard errors are all below this has no room for a second maximum.
_WELL_DETERMINED = 0.05
# Beyond this many finite differences a step, the analytic gradient is the faster.
_MANY_DIFFERENCES = 20
# The candidates that could win are the best few, if their criterion is this near the lowest.
_CONTENDER_MARGIN, _MAX_CONTENDERS = 8.0, 16
# By how much a model with an MA root at the edge must beat the others, in the criterion.
_UNIT_ROOT_HANDICAP, _EDGE_HANDICAP = 4.0, 50.0


class _Effort(NamedTuple):
    """When a search that only ranks candidates stops."""

    gain: float  # in -2 log L
    max_steps: int
    impatience: float


_SCREENING = _Effort(gain=0.05, max_steps=12, impatience=0.02)
_CONTEST = _Effort(gain=0.005, max_steps=30, impatience=0.02)


class ARMATask(NamedTuple):
    """One regression with ARMA or ARFIMA errors."""

    settings: ARMASettings
    y: Array
    regressors: Array
    thorough: bool = True  # False leaves out the further starts, for speed


def fit_arma(settings: ARMASettings, y: Array, regressors: Array) -> Estimates:
    """Regression with ARMA or ARFIMA errors."""
    (result,) = fit_arma_many([ARMATask(settings, y, regressors)])
    if isinstance(result, ValueError):
        raise result
    return result


def fit_arma_many(tasks: Sequence[ARMATask]) -> list[Estimates | ValueError]:
    """For each task the estimates that it would get alone, or the error that it would raise."""
    results: dict[int, Estimates | ValueError] = {}
    fits = {i: _fit(task) for i, task in enumerate(tasks)}
    answers: dict[int, list[Optimum]] = {}
    while len(results) < len(tasks):
        asked: dict[int, list[Problem]] = {}
        for i, fit in fits.items():
            try:
                asked[i] = fit.send(answers[i]) if i in answers else next(fit)
            except StopIteration as finished:
                results[i] = finished.value
            except ValueError as error:
                results[i] = error
        optima = iter(maximise([problem for problems in asked.values() for problem in problems]))
        answers = {i: [next(optima) for _ in problems] for i, problems in asked.items()}
        fits = {i: fits[i] for i in asked}
    return [results[i] for i in range(len(tasks))]


def arma_likelihood(
    method: str, regression: Regression, exog_coef: Array, centre: float, skip: int
) -> Likelihood:
    """The likelihood that ``method`` maximises, around ``exog_coef`` and ``centre``."""
    data = regression.differenced_data(exog_coef, centre)
    if method == "css":
        return ConditionalLikelihood(data.columns, skip)
    return fractional_likelihood(data) if method == "whittle" else ExactLikelihood(data)


def _fit(task: ARMATask) -> Generator[list[Problem], list[Optimum], Estimates]:
    settings = task.settings
    regression = Regression(task.y, task.regressors, settings.diff, settings.fit_intercept)
    exog_coef = regression.ols_exog_coef
    series = regression.working_series(exog_coef)
    ar_orders, ma_orders = _candidate_orders(settings, series)
    candidates = [Orders(p=p, q=q, d=settings.d) for p in ar_orders for q in ma_orders]
    # The conditional recursion cannot cross a hole.
    method = "mle" if settings.method == "css" and not series.is_complete else settings.method

    def search_after(skip: int) -> _Search:
        likelihood = arma_likelihood(method, regression, exog_coef, series.centre, skip)
        if settings.d is None and series.variance > series.noise_floor:
            likelihood = RestrictedLikelihood(likelihood)
        return _Search(likelihood, series, task.thorough)

    search, orders, criterion = search_after(ar_orders[-1]), candidates[0], None
    names = [each for each in (settings.order, settings.ma_order) if isinstance(each, str)]
    if names:
        choice, n_linear = search, regression.rank + settings.fit_intercept
        orders = yield from choice.choose(candidates, names[0], n_linear)
        if method == "css":
            # The candidates were compared on the rows that they share. The winner can use more.
            search = search_after(orders.p)
    best = yield from search.finish(orders)
    if names:
        criterion = choice.criteria(candidates, names[0], n_linear)
        if len(names) == 2:
            criterion = criterion.reshape(len(ar_orders), len(ma_orders))
    notes = search_notes(best, series)
    if isinstance(settings.ma_order, str):
        notes += edge_notes(best, series)
    change = regression.to_original() @ best.linear
    exog_coef = exog_coef + change[:-1]
    errors = regression.working_series(exog_coef) if regression.rank else series
    return Estimates(
        model=_model(errors, best, float(series.centre + change[-1])),
        exog_coef=exog_coef,
        method=method,
        fit_intercept=settings.fit_intercept,
        criterion=criterion,
        d_is_estimated=settings.d is None,
        notes=regression.notes or notes,
    )


def _candidate_orders(settings: ARMASettings, series: WorkingSeries) -> tuple[range, range]:
    def orders(order: int | str, limit: int | None) -> range:
        if not isinstance(order, str):
            return range(order, order + 1)
        return range((default_arma_order(series) if limit is None else limit) + 1)

    ar = orders(settings.order, settings.max_order)
    ma = orders(settings.ma_order, settings.max_ma_order)
    needed = ar[-1] + ma[-1] + 2
    if settings.method == "css":
        needed += ar[-1]
    if settings.method == "whittle":
        needed += 2 if settings.d is None else 1
    if series.n_bridged < needed:
        asked = f"order={ar[-1]} with ma_order={ma[-1]}"
        raise too_short_error(series, asked, needed, can_lower=ar[-1] + ma[-1] > 0)
    return ar, ma


class _Search:
    """The best optimum so far of one likelihood, for each of its candidate orders."""

    def __init__(self, likelihood: Likelihood, series: WorkingSeries, thorough: bool) -> None:
        self.likelihood, self.floor, self.thorough = likelihood, series.noise_floor, thorough
        bridged = None if series.is_complete else series.interpolated() - series.centre
        self.starts = StartingPoints(series.values - series.centre, bridged)
        self.found: dict[Orders, Optimum] = {}
        self.fully_searched: set[Orders] = set()

    def choose(
        self, candidates: list[Orders], name: str, n_linear: int
    ) -> Generator[list[Problem], list[Optimum], Orders]:
        """The orders that the criterion ``name`` chooses."""
        yield from self._climb({each: self.starts.first(each) for each in candidates}, _SCREENING)
        sizes = np.array([each.size for each in candidates])
        chooses_ma = len({each.q for each in candidates}) > 1
        is_first_contest = True
        while True:
            values = self.criteria(candidates, name, n_linear)
            # On the scale of -2 log L. The logarithm of FPE is very nearly AIC / n.
            scores = self.likelihood.n * np.log(values) if name == "fpe" else values
            ranking: list[int] = np.lexsort((sizes, scores)).tolist()
            winner = self._winner(candidates, scores, ranking) if chooses_ma else ranking[0]
            starts = {}
            contenders = {*ranking[:_MAX_CONTENDERS], winner} if is_first_contest else {winner}
            is_first_contest = False
            for i in sorted(contenders):
                orders, could_win = candidates[i], scores[i] <= scores[winner] + _CONTENDER_MARGIN
                if could_win and orders not in self.fully_searched:
                    self.fully_searched.add(orders)
                    own = [self.found[orders].point, *self._further_starts(orders)]
                    starts[orders] = own + self._nested_starts(orders)
            if not starts:
                return candidates[winner]
            yield from self._climb(starts, _CONTEST)

    def criteria(self, candidates: list[Orders], name: str, n_linear: int) -> Array:
        """The criterion of each candidate, at the best point so far."""
        log_variances = np.array([self.found[each].log_variance for each in candidates])
        n_coef = np.array([each.size for each in candidates]) + n_linear
        return criterion_values(name, log_variances, n_coef, self.likelihood.n)

    def finish(self, orders: Orders) -> Generator[list[Problem], list[Optimum], Optimum]:
        """The optimum of one model, to full precision."""
        if orders in self.found:
            previous = self.found[orders]
            (best,) = yield [self._problem(orders, [previous.point])]
            self.found[orders] = best._replace(ends=previous.ends, shortfalls=previous.shortfalls)
        elif self.likelihood.n * _WELL_DETERMINED**2 < 1:
            # No model is well determined by so few rows, so all starts can go in one round.
            further = self.starts.further(orders) if self.thorough else []
            yield from self._climb({orders: self.starts.first(orders) + further})
        else:
            yield from self._climb({orders: self.starts.first(orders)})
            if further := self._further_starts(orders):
                yield from self._climb({orders: [*self.found[orders].ends, *further]})
        return self.found[orders]

    def _problem(self, orders: Orders, starts: list[Array]) -> Problem:
        return Problem(
            likelihood=self.likelihood,
            orders=orders,
            starts=starts,
            noise_floor=self.floor,
            tolerance=min(1e-11, 1e-8 / self.likelihood.n),
            prefers_score=len(starts) * orders.size > _MANY_DIFFERENCES,
        )

    def _climb(
        self, starts: dict[Orders, list[Array]], effort: _Effort | None = None
    ) -> Generator[list[Problem], list[Optimum], None]:
        problems = [self._problem(orders, own) for orders, own in starts.items()]
        if effort is not None:
            tolerance = effort.gain / self.likelihood.n
            problems = [
                each._replace(
                    tolerance=tolerance,
                    max_steps=effort.max_steps,
                    impatience=effort.impatience,
                    prefers_score=True,
                )
                for each in problems
            ]
        optima = yield problems
        self.found.update(zip(starts, optima, strict=True))

    def _further_starts(self, orders: Orders) -> list[Array]:
        best = self.found[orders]
        if not self.thorough or orders.q == 0:
            return []
        # The Hessian of -log L is n / 2 times the information.
        least = np.linalg.eigvalsh(orders.information(best.point[None])[0])[0]
        if best.converged and self.likelihood.n / 2 * least * _WELL_DETERMINED**2 > 1:
            return []
        return self.starts.further(orders)

    def _nested_starts(self, orders: Orders) -> list[Array]:
        """The optima of the models with one term fewer, which this one must at least equal."""
        starts = []
        for smaller in (orders._replace(p=orders.p - 1), orders._replace(q=orders.q - 1)):
            if smaller in self.found:
                starts.append(np.zeros(orders.size))
                starts[-1][smaller.positions_in(orders)] = self.found[smaller].point
        return starts

    def _winner(self, candidates: list[Orders], scores: Array, ranking: list[int]) -> int:
        """The best candidate, once those with an MA root at the edge have had their handicap.

        The likelihood piles up there, mostly on notches in the spectrum that are chance. A lone
        root at 1 has a meaning, one difference too many, and so has the smaller handicap.
        """
        winner, lowest = ranking[0], np.inf
        for i in ranking:
            if scores[i] >= lowest:
                break
            at_edge = ma_poles_at_edge(self.found[candidates[i]], self.likelihood.n)
            handicap = _EDGE_HANDICAP if len(at_edge) else 0.0
            if len(at_edge) == 1 and at_edge[0].real > 0:
                handicap = _UNIT_ROOT_HANDICAP
            if scores[i] + handicap < lowest:
                winner, lowest = i, scores[i] + handicap
        return winner


def _model(errors: WorkingSeries, best: Optimum, centre: float) -> ARIMAModel:
    if not np.isfinite(best.log_variance):
        raise ValueError(
            "The likelihood of this series cannot be evaluated in floating point. Rescale the "
            "series and its regressors, or fit a stretch with fewer holes."
        )
    marginal_mean, marginal_variance = errors.marginal_moments()
    parameters = best.parameters
    pacf = parameters.ar_pacf[:, 0]
    model = ARIMAModel(
        coef=pacf_to_ar(pacf),
        sigma2=best.sigma2,
        centre=centre,
        marginal_mean=float(marginal_mean),
        marginal_variance=float(marginal_variance),
        diff=errors.diff,
        ma_coef=-pacf_to_ar(parameters.ma_pacf[:, 0]),
        d=float(parameters.d[0]),
        exact=True,
    )
    if errors.diff or not errors.fit_intercept:
        return model
    if model.d:
        return replace(model, marginal_mean=centre)
    variance = best.sigma2 * arma_acovf(pacf, model.ma_coef, 0)[0]
    return replace(model, marginal_mean=centre, marginal_variance=variance)
