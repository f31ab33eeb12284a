"""The exact conditional means and variances of an ARFIMA model, given the observed values.

The functions take the series less its trend, whose first ``diff`` values are known and so are zero.
Variances are in units of the noise variance.
"""

import numpy as np

from skar.arrays import Array, observed_span
from skar.filtering.kalman import FilterOutput
from skar.filtering.model import ARIMAModel
from skar.process.block_filter import BlockFilter
from skar.process.levinson import ar_to_pacf
from skar.process.state_space import arfima_state_space


def arfima_predictions(model: ARIMAModel, values: Array, first: int) -> FilterOutput:
    """One-step predictions, which are valid from row ``first``."""
    n = len(values)
    diff = model.diff
    out = FilterOutput(mean=np.zeros(n), variance=np.ones(n))
    first = max(first, diff)
    # The rows after the last observation are one forecast.
    end = max(observed_span(values).stop, first)
    kalman = _filter(model, values, n)
    if first < end:
        mean, variance = kalman.forecast(np.arange(first, end) - diff, np.array([0]))
        out.mean[first:end] = mean[0]
        out.variance[first:end] += variance[0]
    if end < n:
        mean, variance = kalman.forecast(np.array([end - diff]), np.arange(n - end))
        out.mean[end:] = mean[:, 0]
        out.variance[end:] = np.cumsum(model.impulse_response(n - end) ** 2) + variance[:, 0]
    return out


def arfima_forecasts(
    model: ARIMAModel, values: Array, origins: Array, leads: Array
) -> FilterOutput:
    """The (leads, origins) forecasts, and what the error of the state adds to their variances."""
    kalman = _filter(model, values, len(values) + int(leads[-1]) + 1)
    return FilterOutput(*kalman.forecast(origins - model.diff, leads))


def arfima_loadings(model: ARIMAModel, values: Array, leads: Array) -> Array:
    """What the unknown part of the past adds to each lead, as (leads, k) loadings."""
    n_steps = int(leads[-1]) + 1
    kalman = _filter(model, values, len(values) + n_steps)
    kalman.move_to(len(values) - model.diff)
    of_innovations = np.cumsum(model.impulse_response(n_steps) ** 2)[leads]
    return kalman.loadings(leads, np.sqrt(of_innovations))


def _filter(model: ARIMAModel, values: Array, horizon: int) -> BlockFilter:
    pacf = ar_to_pacf(model.coef)
    if pacf is None:
        raise ValueError(
            "This ARFIMA model has an AR root on the unit circle, so it has no conditional mean. "
            "Refit it with a higher diff."
        )
    system, covariance = arfima_state_space(pacf, model.d, model.ma_coef, model.diff, horizon)
    return BlockFilter(system, covariance, values[None, model.diff :])
