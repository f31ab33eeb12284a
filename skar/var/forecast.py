"""The forecasts of a known vector autoregression, and their distribution."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from skar.arrays import Array
from skar.filtering.dependence import sums_by_group
from skar.filtering.distributions import PATH_NUMBERS, Distribution, Normal
from skar.filtering.origins import Origins
from skar.process.polynomials import matrix_square_root
from skar.storage.state import stored_as
from skar.var.filter import FilledRows, VARModel, with_rows_before

# Origins are forecast in blocks of about this many numbers, which stay near the cache.
_NUMBERS_AT_ONCE = 1 << 20


@stored_as("var_effects")
class Effects(NamedTuple):
    """How some independent standard normal variables move the forecasts of a VAR.

    The (leads, k, variables) array of that grows as the square of the number of series, so it is
    worked out anew when it is needed, for some variables at a time.
    """

    model: VARModel
    state: Array  # (n_lags, k, variables) their effect on the state at the origin
    shock: Array  # (k, variables) their effect on the first innovation
    leads: Array
    n_cumsums: int = 0  # how often running totals are taken
    groups: Array | None = None  # (k,) the group of each series, if those are added up

    def blocks(self) -> Iterator[Array]:
        """The array, cut along its variables."""
        k, n_variables = self.shock.shape
        size = max(PATH_NUMBERS // (4 * (int(self.leads[-1]) + 1) * k), 1)
        for first in range(0, n_variables, size):
            shock = self.shock[:, first : first + size]
            forcing = np.zeros((self.leads[-1] + 1, *shock.shape))
            forcing[0] = shock
            effects = self.model.ahead(self.state[..., first : first + size], forcing)[0][
                self.leads
            ]
            for _ in range(self.n_cumsums):
                effects = np.cumsum(effects, axis=0)
            yield effects if self.groups is None else sums_by_group(effects, self.groups)

    def cumsum(self, axis: int) -> "Effects":
        """The effects on the running totals. It takes ``axis`` as an array's method does."""
        return self._replace(n_cumsums=self.n_cumsums + 1)


def _blocks(effects: Effects | Array) -> Iterable[Array]:
    """An older forecast holds the array itself."""
    return effects.blocks() if isinstance(effects, Effects) else [effects]


def _summed(effects: Effects | Array, groups: Array) -> Effects | Array:
    if not isinstance(effects, Effects):
        return sums_by_group(effects, groups)
    return effects._replace(groups=groups if effects.groups is None else groups[effects.groups])


def _squares(effects: Effects | Array) -> Array:
    return np.asarray(sum((block**2).sum(axis=-1) for block in _blocks(effects)))


@stored_as("vector_normal")
class VectorNormal(Normal):
    """Normal forecasts of several series, whose errors go together.

    ``response`` is the effect of the standardised innovations after an origin, on every step up to
    the last lead. ``loadings`` pairs each origin whose state is in doubt with the effect of that
    doubt on the leads.
    """

    overflow = (
        "The model is explosive, and its forecast overflows at step {step}. Forecast fewer steps, "
        "or refit with a higher diff."
    )

    def __init__(
        self,
        mean: Array,
        leads: Array,
        response: Effects | Array | Callable[[], Effects],
        loadings: list[tuple[int, Any]] | Callable[[], Iterator[tuple[int, Effects]]],
    ) -> None:
        super().__init__(mean, self._variance_of_errors)
        self.leads = leads
        self._response = response
        self._loadings = loadings

    def response(self) -> Effects | Array:
        """The effect of the standardised innovations."""
        return self._response() if callable(self._response) else self._response

    def loadings(self) -> Any:
        """The pairs of an origin and its loadings. To save memory, they are not kept."""
        return self._loadings() if callable(self._loadings) else self._loadings

    def sample(self, n_paths: int, rng: np.random.Generator, shocks: Array | None = None) -> Array:
        paths = np.repeat(self.mean[..., None], n_paths, axis=-1)
        for response in _blocks(self.response()):
            n_steps, k, _ = response.shape
            size = max(PATH_NUMBERS // (4 * n_steps * k), 1)
            for origin, first in product(range(self.mean.shape[1]), range(0, n_paths, size)):
                part = paths[:, origin, :, first : first + size]
                for of_shock in np.moveaxis(response, -1, 0):
                    noise = rng.standard_normal((n_steps, 1, part.shape[-1]))
                    part += fftconvolve(of_shock[..., None], noise, axes=0)[self.leads]
        for origin, effects in self.loadings():
            for loadings in _blocks(effects):
                paths[:, origin] += loadings @ rng.standard_normal((loadings.shape[-1], n_paths))
        return paths

    def cumsum(self) -> Distribution:
        if len(self.leads) <= self.leads[-1]:  # steps are left out, which the weights cannot show
            return Distribution.cumsum(self)
        return VectorNormal(
            mean=np.cumsum(self.mean, axis=0),
            leads=self.leads,
            response=self.response().cumsum(axis=0),
            loadings=[(origin, each.cumsum(axis=0)) for origin, each in self.loadings()],
        )

    def summed(self, groups: Array) -> Distribution:
        return VectorNormal(
            mean=sums_by_group(self.mean, groups, axis=2),
            leads=self.leads,
            response=_summed(self.response(), groups),
            loadings=[(origin, _summed(each, groups)) for origin, each in self.loadings()],
        )

    def stored_fields(self) -> dict[str, Any]:
        errors = {"response": self.response(), "loadings": list(self.loadings())}
        return {"mean": self.mean, "leads": self.leads} | errors

    def _variance_of_errors(self) -> Array:
        of_innovations = np.cumsum(_squares(self.response()), axis=0)[self.leads]
        variance = np.repeat(of_innovations[:, None], self.mean.shape[1], axis=1)
        for origin, effects in self.loadings():
            variance[:, origin] += _squares(effects)
        return variance


def forecast_vector(model: VARModel, origins: Origins, start: int) -> VectorNormal:
    """The forecasts of a VAR from ``origins``. The rows before ``start`` are not needed."""
    known = slice(start, origins.rows[-1])
    regressors = origins.series.regressors[known]
    filled = FilledRows.of(model, origins.series.y[known], regressors)
    rows = origins.rows - start
    earlier = with_rows_before(regressors, model.diff)
    k = len(model.sigma)
    mean = np.empty((len(origins.leads), len(rows), k))
    size = max(_NUMBERS_AT_ONCE // ((model.n_lags + origins.n_steps) * k), 1)
    for first in range(0, len(rows), size):
        block = slice(first, first + size)
        before = earlier[rows[block] + np.arange(model.diff)[:, None]]
        future = origins.future[origins.future_rows[block] + np.arange(origins.n_steps)[:, None]]
        forcing = model.forcing(np.concatenate([before, future])).swapaxes(1, 2)
        levels = model.ahead(filled.states(rows[block]), forcing)[0]
        mean[:, block] = levels[origins.leads].swapaxes(1, 2)
    mean[origins.lacks_regressors()] = np.nan
    response = partial(_response, model, origins.n_steps)
    return VectorNormal(
        mean, origins.leads, response, partial(_loadings, filled, rows, origins.leads)
    )


def _response(model: VARModel, n_steps: int) -> Effects:
    shock = matrix_square_root(model.sigma)
    return Effects(model, np.zeros((model.n_lags, *shock.shape)), shock, np.arange(n_steps))


def _loadings(filled: FilledRows, rows: Array, leads: Array) -> Iterator[tuple[int, Effects]]:
    origins_at: dict[int, list[int]] = {}
    for origin, row in enumerate(rows.tolist()):
        origins_at.setdefault(row, []).append(origin)
    for row, error in filled.state_errors():
        for origin in origins_at.get(row, ()):
            yield origin, Effects(filled.model, error, np.zeros(error.shape[1:]), leads)
