"""Each route to a likelihood against dense matrices, and batches against single fits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from skar import ARFIMAProcess
from skar.estimation.ar.mle import CompressedLikelihood
from skar.estimation.arma.fit import ARMATask, fit_arma, fit_arma_many
from skar.estimation.likelihood import fractional, search
from skar.estimation.likelihood.banded import BandedStack, whiten
from skar.estimation.likelihood.exact import ExactLikelihood, arma_gram, autoregression_gram
from skar.estimation.likelihood.gaussian import concentrate, differenced_data
from skar.estimation.likelihood.parameters import Orders, Parameters
from skar.estimation.likelihood.search import Problem, maximise
from skar.estimation.records import ARMASettings
from skar.estimation.working_series import WorkingSeries
from skar.process.polynomials import ar_polynomial
from tests import brute_force
from tests.estimation.likelihood.hard_fits import R_SERIES
from tests.series import noise, simulate, walk, with_holes

partials = st.lists(st.floats(-0.85, 0.85), max_size=3).map(np.array)
NONE = np.empty(0)


def data_of(x, diff=0):
    levels = np.column_stack([x, noise(len(x), 1)])
    return differenced_data(levels, ar_polynomial(NONE, diff), 0.2)


def acovf(parameters, nlags):
    ar, ma = parameters.ar_polynomials()[0], parameters.ma_polynomials()[0]
    return brute_force.precise_acovf(-ar[1:], ma[1:], nlags).astype(float)


def dense(data, acov):
    """The Gram matrix and log det V, with a dummy column for each missing level."""
    n, degree = data.columns.shape[1], len(data.differences) - 1
    covariance = toeplitz(acov[:n])
    precision = np.linalg.inv(covariance)
    dummies = [
        np.convolve(row, data.differences, "valid") for row in np.eye(n + degree)[data.holes]
    ]
    dummies = np.reshape(dummies, (-1, n))
    inner, cross = dummies @ precision @ dummies.T, dummies @ precision @ data.columns.T
    gram = data.columns @ precision @ data.columns.T - cross.T @ np.linalg.solve(inner, cross)
    return gram, np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(inner)[1]


def assert_same(found, expected, tolerance=1e-7):
    assert_allclose(found[0], expected[0], rtol=tolerance, atol=tolerance)
    assert found[1] == pytest.approx(expected[1], abs=tolerance)


@settings(max_examples=60)
@given(partials, partials, st.lists(st.integers(0, 29), max_size=12), st.integers(0, 2))
def test_the_banded_and_filtered_likelihoods_are_the_dense_one(ar, ma, holes, diff):
    model, data = Parameters.of_one(ar, ma), data_of(with_holes(noise(30), holes), diff)
    expected = dense(data, acovf(model, 29))
    assert_same(ExactLikelihood(data).gram(model), expected)
    if len(ma) == 0:
        assert_same(autoregression_gram(data, ar), expected)
    if len(data.holes) == 0:
        polynomials = model.ar_polynomials()[0], model.ma_polynomials()[0]
        assert_same(arma_gram(data.columns, *polynomials), expected)


def test_dummies_for_holes_give_the_density_of_the_observed_values():
    x, model = (
        with_holes(noise(30), [3, 4, 17]),
        Parameters.of_one(np.array([0.6]), np.array([0.3])),
    )
    likelihood = ExactLikelihood(data_of(x))
    gram, logdet = likelihood.gram(model)
    expected = brute_force.log_density(x, 0.2, acovf(model, 29))
    assert -(likelihood.n * np.log(2 * np.pi) + logdet + gram[0, 0]) / 2 == pytest.approx(expected)


@settings(max_examples=30)
@given(partials, st.booleans())
def test_the_compressed_likelihood_is_the_dense_one(ar, fit_intercept):
    model, series = Parameters.of_one(ar), WorkingSeries(noise(30) + 1, 0, fit_intercept)
    data = differenced_data(
        series.levels[:, None], np.ones(1), series.mean if fit_intercept else None
    )
    assert_same(CompressedLikelihood(series, len(ar)).gram(model), dense(data, acovf(model, 29)))


@pytest.mark.parametrize("holes", [[], [1, 6, 7, 15]])
def test_a_stack_of_ragged_series_and_seasonal_models_is_each_alone(holes):
    seasonal_difference = np.array([1.0, 0, 0, 0, -1])
    series = [
        data_of(with_holes(noise(40), holes), 1),
        data_of(noise(7, 2)),
        differenced_data(with_holes(walk(25), holes)[:, None], seasonal_difference, None),
    ]
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (12, 7)) * (rng.random((12, 7)) < 0.7)
    models = Orders(p=2, q=2, seasonal_p=2, seasonal_q=1, period=4).parameters(points)
    grams, logdets = BandedStack(series).grams(np.arange(12) % 3, models)
    for i in range(12):
        data = series[i % 3]
        width, model = len(data.columns), models.take([i])
        assert_same((grams[i, :width, :width], logdets[i]), dense(data, acovf(model, 40)))


def test_the_airline_model_is_that_of_r():
    differences = np.convolve([1, -1], [1, *[0] * 11, -1])
    likelihood = ExactLikelihood(differenced_data(R_SERIES["air"][:, None], differences, None))
    orders = Orders(p=0, q=1, seasonal_q=1, period=12)
    (best,) = maximise([Problem(likelihood, orders, [np.zeros(2)])])
    assert_allclose(best.parameters.ma_polynomials()[0, [1, 12]], [-0.402, -0.557], atol=5e-4)
    deviance = likelihood.n * (best.log_variance + np.log(2 * np.pi) + 1)
    assert -deviance / 2 == pytest.approx(244.70, abs=0.005)


@pytest.mark.parametrize("ma", [[], [0.5, -0.2], [0.97], [0.999999]])
def test_a_long_series_has_the_banded_likelihood(ma):
    data = data_of(simulate([0.5], 3000))
    model = Parameters.of_one(np.array([0.7, -0.2]), np.array(ma))
    grams, logdets = BandedStack([data]).grams(np.zeros(1, int), model)
    assert_same(ExactLikelihood(data).gram(model), (grams[0], logdets[0]), 1e-8)


@pytest.mark.parametrize("added_rows", [0, 3000])
def test_the_gradient_is_the_slope_of_the_likelihood(added_rows):
    sizes = [(30, 3, 1), (8, 0, 2), (25, 1, 1), (40, 4, 5), (12, 2, 0)]
    sizes = [(n + added_rows, p, q) for n, p, q in sizes]
    problems = [Problem(ExactLikelihood(data_of(noise(n))), Orders(p, q), []) for n, p, q in sizes]
    by_differences = search._Batch(problems, central=True)
    by_formula = search._Batch(
        [each._replace(prefers_gradient=True) for each in problems], central=True
    )
    assert [batch.groups[0].has_gradient for batch in (by_differences, by_formula)] == [False, True]
    rows = np.arange(20) % 5
    points = np.random.default_rng(0).uniform(-1, 1, (20, 9)) * by_formula.is_free[rows]
    found, expected = by_formula.evaluate(rows, points), by_differences.evaluate(rows, points)
    assert_allclose(found[0], expected[0], atol=1e-9)
    assert_allclose(found[1], expected[1], atol=1e-6)


@pytest.mark.parametrize("holes", [[], [5]])
def test_a_point_that_has_lost_its_digits_fails_alone(holes):
    data = data_of(with_holes(noise(30), holes))
    models = Orders(3, 1).parameters(np.array([[0.3, 0, 0, 1], [9, -9, 9, 1], [0.1, 0.2, 0, -1]]))
    grams, logdets = ExactLikelihood(data).grams(models)
    assert logdets[1] == np.inf
    for i in (0, 2):
        assert_same((grams[i], logdets[i]), dense(data, acovf(models.take([i]), 29)))


def test_a_factorisation_that_breaks_down_spares_the_models_after_it():
    ar = np.array([[1, -0.5, 0], [1, 0.2, -1.5], [1, -2.0, 1.0], [1, -0.5, 0]])
    whitened, log_variances = whiten(np.tile(noise(20), (4, 1, 1)), ar, np.ones((4, 1)))
    assert np.isinf(log_variances[1:3]).all()
    assert_allclose(whitened[3, 0, 1:], noise(20)[1:] - 0.5 * noise(20)[:-1])


def test_a_negative_sum_of_squares_is_no_perfect_fit():
    assert np.isnan(concentrate(np.array([[1.0, 2], [2, 1]]))[0])


@pytest.mark.parametrize("holes", [[], [4, 5, 30]])
@pytest.mark.parametrize(("ar", "d"), [([], 0.35), ([], -0.3), ([0.6], 0.0)])
def test_the_fractional_likelihood_of_either_part_alone_is_exact(ar, d, holes):
    data = data_of(with_holes(walk(50), holes), 1)
    found = fractional.FractionalLikelihood(data).gram(Parameters.of_one(np.array(ar), d=d))
    assert_same(found, dense(data, ARFIMAProcess(ar, d).acovf(49)))


@pytest.mark.parametrize("diff", [0, 1, 2])
@pytest.mark.parametrize(("digits", "tolerance"), [(12, 1e-7), (6, 1e-4)])
def test_the_filtered_likelihood_is_exact(diff, digits, tolerance):
    data = data_of(with_holes(walk(150), [1, 4, 5, *range(60, 135)]), diff)
    model = Parameters.of_one(np.array([0.6]), np.array([-0.3]), d=0.35)
    found = fractional.FilteredLikelihood(data, digits).gram(model)
    assert_same(found, dense(data, brute_force.arfima_acovf([0.6], 0.35, [0.3], 149)), tolerance)


def test_the_filtered_likelihood_is_exact_across_a_leap():
    data = data_of(with_holes(walk(1100), [3]), 1)
    found = fractional.FilteredLikelihood(data).gram(Parameters.of_one(np.array([0.6]), d=-0.3))
    assert_same(found, dense(data, brute_force.arfima_acovf([0.6], -0.3, [], 1099)))


def test_many_holes_do_not_get_a_column_each():
    data = data_of(with_holes(noise(1150), slice(1, 1050, 3)))
    assert isinstance(fractional.fractional_likelihood(data), fractional.FilteredLikelihood)


def test_whittle_stands_in_where_holes_are_many(monkeypatch):
    x = ARFIMAProcess(d=0.3, mean=5).simulate(1000, random_state=0)
    alternating = np.arange(1000.0)[:, None] % 2
    task = (
        ARMASettings(0, 0, "mle", d=None, is_arfima=True),
        with_holes(x + 2 * alternating[:, 0], slice(5, None, 49)),
    )
    exact = fit_arma(*task, alternating)
    monkeypatch.setattr(fractional, "MAX_HOLE_COLUMNS", 0)
    near = fit_arma(*task, alternating)
    assert near.model.d != exact.model.d
    assert (exact.method, near.method) == ("mle", "whittle")
    assert_allclose(
        [near.model.d, near.model.sigma2, *near.exog_coef],
        [exact.model.d, exact.model.sigma2, *exact.exog_coef],
        atol=0.01,
    )


def test_each_fit_of_a_batch_is_what_it_is_alone():
    def task(x, p, q, method="mle", n_regressors=0, **others):
        regressors = noise(len(x) * n_regressors, 3).reshape(len(x), n_regressors)
        return ARMATask(ARMASettings(p, q, method, **others), x, regressors)

    nile, lynx, sales = (R_SERIES[name] for name in ("nile", "lynx", "bj_sales"))
    tasks = [
        task(nile, 1, 1),
        task(nile[:3], 2, 2),
        task(lynx, 2, 2, n_regressors=2),
        task(sales, 0, 1, diff=1, fit_intercept=False),
        task(R_SERIES["presidents"], 1, 1),
        task(with_holes(sales, [1, 70]), 2, 0, diff=2),
        task(R_SERIES["lh"], "aicc", "aicc", max_order=2, max_ma_order=2),
        task(lynx, 2, 1, "css"),
        task(nile, 0, 0, d=None, is_arfima=True),
        task(nile, 1, 0, d=0.2, is_arfima=True),
        task(simulate([0.5], 1500), 1, 0),
        task(nile, 0, 0),
    ]
    together = fit_arma_many(tasks)
    assert "too short" in str(together.pop(1))
    del tasks[1]
    for found, each in zip(together, tasks, strict=True):
        alone = fit_arma(each.settings, each.y, each.regressors)
        assert found.notes == alone.notes
        assert_allclose(found.exog_coef, alone.exog_coef, atol=1e-6)
        for name in ("coef", "ma_coef", "d", "sigma2", "centre"):
            assert_allclose(getattr(found.model, name), getattr(alone.model, name), 1e-6, 1e-6)


@pytest.mark.parametrize("diff", [0, 1, 2])
def test_high_ar_orders_with_holes_are_evaluated_together_as_they_are_densely(diff):
    data = data_of(with_holes(noise(50), [1, 5, 6, 20, 33, 48]), diff)
    orders = Orders(14)
    pacf = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 14))
    models = orders.parameters(np.array([orders.point(each) for each in pacf]))
    for i, found in enumerate(zip(*ExactLikelihood(data).grams(models), strict=True)):
        assert_same(found, dense(data, acovf(models.take(slice(i, i + 1)), 49)))
