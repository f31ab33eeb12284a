"""The exact AR likelihood of a series without holes, at O(p**2) an evaluation.

Rows from p on enter through the triangle of their lag regression. Row k < p is predicted by the
model of order k, with a variance that is larger by 1 / prod(1 - r[j]**2) over j > k.
"""

import numpy as np

from skar.arrays import Array, runs
from skar.estimation.lag_regression import lag_r_factor
from skar.estimation.likelihood.gaussian import Likelihood
from skar.estimation.likelihood.parameters import Parameters
from skar.estimation.working_series import WorkingSeries
from skar.process.levinson import nested_coefficients


class CompressedLikelihood(Likelihood):
    """Its columns are the centred series and, with an intercept, the constant.

    Pooled trials each add their first p rows; those shorter than p are left out.
    """

    def __init__(self, series: WorkingSeries, order: int) -> None:
        self.order, self.width = order, 1 + series.fit_intercept
        self.body = lag_r_factor(series, np.arange(1, order + 1))
        if series.is_complete:
            heads = series.sufficient_statistics(order).head[None]
        else:
            starts, stops = runs(series.run_length > 0).T
            rows = starts[stops - starts >= order, None] + np.arange(order)
            heads = series.values[rows] - series.centre
        self.n_trials = len(heads)
        self.heads = np.asarray(np.linalg.qr(np.column_stack([np.ones(len(heads)), heads]), "r"))
        self.n = series.n_complete_rows(order) + order * self.n_trials

    def grams(self, parameters: Parameters) -> tuple[Array, Array]:
        # In a batch with higher orders, the rest are zeros.
        pacf = parameters.ar_pacf[: self.order]
        order, n_points = pacf.shape
        shrinkage = (1 - pacf) * (1 + pacf)
        weights = np.sqrt(np.cumprod(shrinkage[::-1], axis=0)[::-1])
        # 1 - sum(coef) of each order, without the cancellation of summing.
        gains = np.cumprod(np.vstack([np.ones(n_points), 1 - pacf]), axis=0)
        heads, start = self.heads[:, 1:], self.width - 1
        errors = np.empty((order, len(heads), n_points))
        for k, coef in enumerate(nested_coefficients(pacf)):
            if k < order:
                errors[k] = heads[:, k, None] - heads[:, :k][:, ::-1] @ coef
        series = np.vstack(
            [
                (errors * weights[:, None]).reshape(-1, n_points),
                self.body[:, -1:] - self.body[:, start:-1] @ coef,
            ]
        )
        columns = [series]
        if start:
            early = self.heads[:, :1] * (gains[:-1] * weights)[:, None]
            columns.append(np.vstack([early.reshape(-1, n_points), self.body[:, :1] * gains[-1]]))
        whitened = np.array(columns).transpose(2, 0, 1)
        logdets = -self.n_trials * (np.arange(1, order + 1) @ np.log(shrinkage))
        return whitened @ whitened.swapaxes(1, 2), logdets
