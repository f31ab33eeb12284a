"""The small ARIMA models that are averaged, and their estimation in one batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from skar.arrays import EPS, Array, interpolate_holes
from skar.estimation.ar.burg import burg_lattice
from skar.estimation.ar.order_family import family_from_pacf
from skar.estimation.criteria import criterion_values, default_max_order
from skar.estimation.differencing import choose_diff
from skar.estimation.likelihood.exact import LONG_SERIES, ExactLikelihood
from skar.estimation.likelihood.gaussian import differenced_data
from skar.estimation.likelihood.parameters import Orders
from skar.estimation.likelihood.search import Optimum, Problem, maximise
from skar.estimation.records import ARSettings
from skar.estimation.seasons import MAX_ROWS, Season, latest_rows
from skar.estimation.working_series import WorkingSeries
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import predict_rows
from skar.process.levinson import innovation_variance_ratios, pacf_to_ar
from skar.process.polynomials import ar_polynomial, difference_polynomial, ma_polynomial
from skar.storage.state import stored_as

# No MA pole is left nearer the unit circle than this, so that every member forgets in the end.
MAX_POLE = 0.999
# A search stops once it expects to lower -2 log L by less, which no forecast would show.
_GAIN = 0.02
_MAX_STEPS = 25
_NEGLIGIBLE_WEIGHT = 0.01
# The long autoregression has a lag for each six rows, up to a month of hours.
_FEWEST_ROWS_FOR_LONG = 500
_ROWS_PER_LAG = 6
_LONGEST_ORDER = 720
_MOST_ROWS_FOR_LONG = 20_000
_MOST_HOLES_FOR_LONG = 0.1


@stored_as("ensemble_member")
@dataclass(frozen=True)
class Member:
    """A model of the series once ``seasons`` are removed and ``box_cox`` is applied."""

    name: str
    model: ARIMAModel
    has_constant: bool
    n_rows: int  # the length of the differenced series
    n_params: float  # how many were estimated; fractional for an average of orders
    constant_variance: float  # the variance of the estimated mean or drift, over the noise variance
    recency: float  # the variance of the innovations with the later ones weighted, over the plain
    seasons: tuple[Season, ...] = ()
    box_cox: float | None = None
    withheld_drift: float = 0.0  # the part of the estimated drift that the model leaves out
    keeps_zeros: bool = False  # under `box_cox` a zero is a small value, and no hole


class Form(NamedTuple):
    """ARIMA(p, diff, q), times (0, 1, 1) with a season. ``start`` is where its search begins."""

    name: str
    p: int
    diff: int
    q: int
    has_constant: bool
    start: tuple[float, ...]
    is_seasonal: bool = False


WALK = Form("random walk", p=0, diff=1, q=0, has_constant=False, start=())
DRIFTING_WALK = WALK._replace(name="random walk with drift", has_constant=True)
SMOOTHING = Form("ARIMA(0,1,1)", p=0, diff=1, q=1, has_constant=False, start=(0.3,))
DRIFT = SMOOTHING._replace(name="ARIMA(0,1,1) with drift", has_constant=True)
DAMPED = Form("ARIMA(1,1,2)", p=1, diff=1, q=2, has_constant=False, start=(1.0, 1.0, 0.0))
AIRLINE = Form(
    "ARIMA(0,1,1)(0,1,1)", p=0, diff=1, q=1, has_constant=False, start=(0.5, 0.9), is_seasonal=True
)
REVERTING = Form(
    "ARIMA(1,0,1)(0,1,1) with drift",
    p=1,
    diff=0,
    q=1,
    has_constant=True,
    start=(1.2, 0.4, 0.9),
    is_seasonal=True,
)


class Sample:
    """The latest rows of a series, as the members that share a scale are fitted to them."""

    def __init__(self, y: Array, period: int = 1) -> None:
        self.y = y[latest_rows(y, LONG_SERIES)]
        self.period = period
        observed = self.y[~np.isnan(self.y)]
        self.n = len(observed)
        self.mean = float(observed.sum()) / self.n
        centred = observed - self.mean
        self.variance = float(centred @ centred) / self.n
        self.noise_floor = (64 * EPS) ** 2 * (self.mean**2 + self.variance) + 1e-300


def fit_forms(tasks: Sequence[tuple[Form, Sample]]) -> list[Member | None]:
    """The maximum likelihood member for each task, or None where there is none."""
    problems = {}
    centres = {}
    for i, (form, sample) in enumerate(tasks):
        period = sample.period if form.is_seasonal else 1
        polynomial = difference_polynomial(form.diff, period if form.is_seasonal else 0)
        data = differenced_data(sample.y[:, None], polynomial, 0.0 if form.has_constant else None)
        likelihood = ExactLikelihood(data)
        if likelihood.n <= len(form.start) + form.has_constant:
            continue
        centres[i] = float(data.columns[0].sum()) / data.columns.shape[1] * form.has_constant
        data.columns[0] -= centres[i]
        problems[i] = Problem(
            likelihood=likelihood,
            orders=Orders(p=form.p, q=form.q, seasonal_q=int(form.is_seasonal), period=period),
            starts=[np.array(form.start)],
            noise_floor=sample.noise_floor,
            tolerance=_GAIN / likelihood.n,
            max_steps=_MAX_STEPS,
            # This likelihood has a flat ridge. There, rounding in finite differences would make
            # the result depend on the other series of the batch, so the gradient is exact.
            prefers_gradient=form is DAMPED,
        )
    members: list[Member | None] = [None] * len(tasks)
    for (i, problem), optimum in zip(problems.items(), maximise([*problems.values()]), strict=True):
        if optimum.log_variance < np.inf:
            members[i] = _member(*tasks[i], problem, optimum, centres[i])
    return members


def fit_autoregression_average(y: Array, diff: int | None = None) -> Member | None:
    """Burg's AR models of all orders, averaged by their Akaike weights. A test may set ``diff``."""
    y = y[latest_rows(y, MAX_ROWS)]
    series = WorkingSeries(y, choose_diff(y) if diff is None else diff)
    if series.n_observed < 3:
        return None
    top = min(default_max_order(series, ARSettings("aicc", "burg")), series.n_observed // 4)
    pacf, ratios = burg_lattice(series, top)
    orders = np.arange(top + 1)
    log_variances, n_compared = family_from_pacf(series, pacf, series.variance * ratios).compare()
    criteria = criterion_values("aicc", log_variances, orders + 1, n_compared)
    # The first is infinite only where all are, and then order 0 stands alone.
    weights = np.exp((criteria.min() - criteria) / 2) if criteria[0] < np.inf else orders == 0
    weights = weights / weights.sum()
    # A partial autocorrelation counts as far as the models that have it do.
    shares = 1 - np.cumsum(weights)[:-1]
    pacf = (pacf * shares)[shares > _NEGLIGIBLE_WEIGHT]
    coef = pacf_to_ar(pacf)
    order = len(pacf)
    n = series.n_observed
    # The information on the mean: a term for each of the first rows, and one for all the rest.
    ratios = innovation_variance_ratios(pacf)
    gains = np.cumprod(np.append(1, 1 - pacf)) ** 2
    information = (gains * ratios[-1] / ratios).sum() + (n - order - 1) * gains[-1]
    observed = y[~np.isnan(y)]
    model = ARIMAModel(
        coef=coef,
        sigma2=1.0,
        centre=float(series.centre),
        marginal_mean=float(observed.mean()),
        marginal_variance=float(observed.var()),
        diff=series.diff,
    )
    if series.is_complete:
        innovations = np.convolve(series.values - series.centre, ar_polynomial(coef), "valid")
    else:
        innovations = _standardised_errors(model, y[-LONG_SERIES - model.n_lags :])
    innovations = innovations[-LONG_SERIES:]
    sigma2 = float(weights @ np.exp(log_variances))
    if len(innovations) and (len(y) > LONG_SERIES or not series.is_complete):
        sigma2 = float(np.mean(innovations**2))  # on the rows that the other members have
    model = replace(model, sigma2=max(sigma2, float(series.noise_floor)))
    return Member(
        name=("AR", "AR on differences", "AR on second differences")[series.diff],
        model=model,
        has_constant=True,
        n_rows=n,
        n_params=1 + float(weights @ orders),
        constant_variance=float(1 / information),
        recency=_recency(innovations),
    )


def fit_long_autoregression(y: Array) -> Member | None:
    """Burg's AR of a very high order on the differences, without a constant, for a long series.

    It follows what the small models cannot: slow returns to a level, and seasons that drift.
    """
    y = y[latest_rows(y, _MOST_ROWS_FOR_LONG)]
    is_known = ~np.isnan(y)
    n = int(np.count_nonzero(is_known))
    if n < max(_FEWEST_ROWS_FOR_LONG, (1 - _MOST_HOLES_FOR_LONG) * len(y)):
        return None
    # So many lags would seldom fit between the holes, so those are bridged.
    series = WorkingSeries(interpolate_holes(y), 1, False)
    pacf, _ = burg_lattice(series, min(n // _ROWS_PER_LAG, _LONGEST_ORDER))
    coef = pacf_to_ar(pacf)
    innovations = np.convolve(series.values, ar_polynomial(coef), "valid")
    innovations = innovations[is_known[len(coef) + 1 :]][-LONG_SERIES:]
    model = ARIMAModel(
        coef=coef,
        sigma2=max(float(np.mean(innovations**2)), float(series.noise_floor)),
        centre=0.0,
        marginal_mean=float(y[is_known].mean()),
        marginal_variance=float(y[is_known].var()),
        diff=1,
    )
    return Member(
        name="long AR on differences",
        model=model,
        has_constant=False,
        n_rows=n - 1,
        n_params=len(coef),
        constant_variance=0.0,
        recency=_recency(innovations),
    )


def _member(
    form: Form, sample: Sample, problem: Problem, optimum: Optimum, centre: float
) -> Member | None:
    likelihood = problem.likelihood
    period = problem.orders.period
    parameters = optimum.parameters
    assert isinstance(likelihood, ExactLikelihood)
    shift = float(optimum.linear[0]) if form.has_constant else 0.0
    edge = MAX_POLE**period
    model = ARIMAModel(
        coef=parameters.ar_pacf[:, 0],
        sigma2=max(optimum.sigma2, sample.noise_floor),
        centre=centre + shift,
        marginal_mean=sample.mean,
        marginal_variance=sample.variance,
        diff=form.diff,
        ma_coef=-pacf_to_ar(parameters.ma_pacf[:, 0]) * MAX_POLE ** np.arange(1, form.q + 1),
        exact=True,
        period=period,
        seasonal_diff=int(form.is_seasonal),
        seasonal_ma_coef=-np.minimum(np.maximum(parameters.seasonal_ma_pacf[:, 0], -edge), edge),
    )
    if len(likelihood.data.holes):
        information = likelihood.gram(parameters)[0][-1, -1]
        recency = _recency(_standardised_errors(model, sample.y)[-likelihood.n :])
    else:
        whitened = _whitened(model, likelihood.data.columns[0] - shift)
        if whitened is None:
            return None
        innovations, of_constant = whitened.T
        information = of_constant @ of_constant
        recency = _recency(innovations)
    return Member(
        name=form.name,
        model=model,
        has_constant=form.has_constant,
        n_rows=likelihood.n,
        n_params=len(form.start) + form.has_constant,
        constant_variance=float(1 / information) if form.has_constant else 0.0,
        recency=recency,
    )


def _standardised_errors(model: ARIMAModel, y: Array) -> Array:
    """The one-step errors of a series with holes, each over its standard error."""
    mean, variance = predict_rows(model, y, with_variance=True)
    rows = np.flatnonzero(~np.isnan(y))[max(model.diff, 1) :]
    rows = rows[variance[rows] > 0]
    return np.asarray((y - mean)[rows] / np.sqrt(variance[rows]))


def _recency(innovations: Array) -> float:
    """The mean square of the innovations under weights t**2, over their plain mean square."""
    squares = innovations**2
    weights = np.arange(1.0, len(innovations) + 1) ** 2
    total = squares.sum()
    return float(weights @ squares / weights.sum() * len(squares) / total) if total > 0 else 1.0


def _whitened(model: ARIMAModel, centred: Array) -> Array | None:
    """The (rows, 2) innovations of a series without holes, and of a column of ones.

    The model has at most one AR coefficient. The result is None if rounding spoils it.
    """
    ma = ma_polynomial(model.full_ma_coef)
    q = len(ma) - 1
    columns = np.ones((2, len(centred)))
    columns[0] = centred
    bands = np.empty((len(centred), q + 1))
    bands[:] = np.correlate(ma, ma, "full")[q:]
    if len(model.coef):
        # The first row is left unfiltered (Ansley, 1979), so it has covariances of its own.
        (ar,) = model.coef
        response = np.convolve(ma, ar ** np.arange(q + 1))[: q + 1]
        bands[0] = np.correlate(ma, response, "full")[q:]
        bands[0, 0] = (bands[0, 0] + ar * bands[0, 1]) / (1 - ar * ar)
        columns[:, 1:] -= ar * columns[:, :-1]
    factor, failed = dpbtrf(bands.T, lower=1, overwrite_ab=True)
    if failed:
        return None
    innovations: Array = dtbtrs(factor, columns.T, uplo="L", overwrite_b=True)[0]
    return innovations
