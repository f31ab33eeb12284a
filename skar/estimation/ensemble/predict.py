"""Predictions of the members, with the error of their estimates, and of their mixture."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from skar.arrays import Array
from skar.estimation.box_cox import box_cox, inverse_box_cox
from skar.estimation.ensemble.fit import Ensemble
from skar.estimation.ensemble.members import Member
from skar.estimation.ensemble.unbroken import Ahead, forecast_unbroken
from skar.estimation.likelihood.search_notes import largest_pole
from skar.estimation.seasons import positive_part
from skar.filtering.ahead import predict_after
from skar.filtering.model import ARIMAModel
from skar.filtering.predict import Prediction, first_relevant_row

# For each period, the training row whose phase the first of some rows has.
Starts = Mapping[int, int]

_SHORT_HISTORY, _FEW_STEPS = 1000, 200
_FORGOTTEN = 1e-10
# Under weights that grow as t**2, n values are worth this share of n.
_EFFECTIVE_SHARE = 5 / 9


def predict_members(
    ensemble: Ensemble,
    y: Array,
    regressors: Array,
    first: int,
    starts: Starts,
    *,
    with_variance: bool,
    horizon: int,
) -> list[Prediction]:
    """Each member's predictions for ``y[first:]``, on the scale of ``ensemble.box_cox``."""
    rest, effect = without_effect(ensemble, y, regressors, starts), ensemble.effect
    predictions = [
        _predict(member, rest, first, starts, with_variance, horizon) for member in ensemble.members
    ]
    if effect is None:
        return predictions
    departures = effect.departures(regressors, starts.get(len(effect.usual), 0))
    added = departures[first:] @ effect.coef
    doubt = effect.variance(departures, np.isnan(rest), first, horizon) if with_variance else 0.0
    return [Prediction(mean + added, variance + doubt) for mean, variance in predictions]


def mixture(predictions: Sequence[Prediction], weights: Array) -> Prediction:
    """The weighted mean. Its variance is that of the members plus their disagreement."""
    means = np.array([each.mean for each in predictions])
    # As changes from the first, equal predictions stay exactly what they are.
    mean = means[0] + weights @ (means - means[0])
    if len(predictions[0].variance) == 0:
        return Prediction(mean, np.empty(0))
    variances = np.array([each.variance for each in predictions])
    return Prediction(mean, weights @ (variances + (means - mean) ** 2))


def degrees_of_freedom(ensemble: Ensemble) -> float:
    """Of Student's distribution, which allows for the error of the estimated noise variance."""
    each = [_EFFECTIVE_SHARE * _residual_rows(member) for member in ensemble.members]
    return max(float(ensemble.weights @ each), 2.0)


def without_effect(ensemble: Ensemble, y: Array, regressors: Array, starts: Starts) -> Array:
    """The series that the members share."""
    y, effect = box_cox(y, ensemble.box_cox), ensemble.effect
    return y if effect is None else y - effect.at(regressors, starts.get(len(effect.usual), 0))


def on_own_scale(member: Member, values: Array, starts: Starts) -> Array:
    """The shared series as a member's model sees it. What its transform cannot take is a hole."""
    for season in member.seasons:
        values = season.removed(values, starts[season.period])
    if member.box_cox is None:
        return values
    return box_cox(positive_part(values), member.box_cox)


def _predict(
    member: Member, values: Array, first: int, starts: Starts, with_variance: bool, horizon: int
) -> Prediction:
    model, values = member.model, on_own_scale(member, values, starts)
    past, new = values[_first_remembered(model, values, first, horizon) : first], values[first:]
    ahead = None
    is_forecast = horizon == 1 and len(new) <= _FEW_STEPS and np.isnan(new[:-1]).all()
    if is_forecast and len(past) > model.n_lags and not np.isnan(past).any():
        ahead = forecast_unbroken(model, past, len(new))
    if ahead is None:
        ahead = _filtered(member, past, new, with_variance, horizon)
    mean = ahead.mean
    deviation = np.sqrt(_full_variance(member, ahead)) if with_variance else np.zeros(len(mean))
    if member.box_cox is not None:
        bounds = np.array([mean - deviation, mean, mean + deviation])
        lower, mean, upper = inverse_box_cox(bounds, member.box_cox)
        deviation = (upper - lower) / 2
    for season in reversed(member.seasons):
        indices = season.at(starts[season.period] + first, len(mean))
        if season.is_multiplicative:
            mean, deviation = mean * indices, deviation * indices
        else:
            mean = mean + indices
    return Prediction(mean, deviation**2 if with_variance else np.empty(0))


def _filtered(member: Member, past: Array, new: Array, with_variance: bool, horizon: int) -> Ahead:
    mean, variance = predict_after(member.model, past, new, with_variance, horizon)
    slope = np.zeros(len(new))
    if with_variance and member.has_constant:
        # Predictions are linear in the values and the constant together.
        unit = replace(member.model, centre=1.0, marginal_mean=0.0)
        slope = predict_after(unit, 0 * past, 0 * new, False, horizon).mean
    return Ahead(mean=mean, variance=variance, slope=slope)


def _full_variance(member: Member, ahead: Ahead) -> Array:
    """The noise, and the errors of the coefficients, the indices and the mean or drift."""
    n, sigma2 = member.n_rows, member.model.sigma2
    # Residuals are smaller than the errors to come by what was fitted to them.
    scale = member.recency * n / _residual_rows(member)
    of_coefficients = (member.n_params - member.has_constant) / n
    of_indices = sigma2 * sum(season.n_params for season in member.seasons) / n
    # A drift that counts with the share s is off by s (1 - s) drift**2 in mean square.
    of_constant = scale * sigma2 * member.constant_variance
    of_constant += member.withheld_drift * member.model.centre
    noise = scale * ((1 + of_coefficients) * ahead.variance + of_indices)
    return np.asarray(noise + of_constant * ahead.slope**2)


def _residual_rows(member: Member) -> float:
    n_params = member.n_params + sum(season.n_params for season in member.seasons)
    return max(member.n_rows - n_params, member.n_rows / 4, 1)


def _first_remembered(model: ARIMAModel, values: Array, first: int, horizon: int) -> int:
    """The earliest row that bears on predictions from row ``first``, holes or no holes."""
    origin = first + 1 - horizon
    if origin <= _SHORT_HISTORY:
        return 0
    if model.is_autoregression:
        return first_relevant_row(model, values, origin)
    seasonal_pole = np.abs(model.seasonal_ma_coef).sum() ** (1 / model.period)
    pole = max(largest_pole(-model.ma_coef), seasonal_pole, 0.5)
    memory = max(int(np.log(_FORGOTTEN) / np.log(pole)) + model.n_lags, _SHORT_HISTORY)
    observed = np.flatnonzero(~np.isnan(values[:origin]))
    return int(observed[-memory]) if len(observed) > memory else 0
