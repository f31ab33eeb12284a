"""The largest order that a series can carry."""

import math

from skar.estimation.sample import Sample
from skar.estimation.settings import Settings


def usual_lags(n: int) -> int:
    """The customary number of lags to look at in n values: 10 log10(n)."""
    return int(10 * math.log10(n))


def _needs(settings: Settings, order: int) -> tuple[int, bool]:
    """How many rows an order needs, and whether all their lags must be known."""
    if settings.method == "ols" and not settings.alpha:
        n_coef = order if settings.lags is None else len(settings.lags)
        return max(n_coef + settings.fit_intercept + 1, 2), True
    chooses = isinstance(settings.order, str) and settings.method != "mle"
    return 2, chooses or settings.method in ("burg", "ols")


def can_carry(sample: Sample, settings: Settings, order: int) -> bool:
    """Whether ``sample`` has enough rows for ``order``."""
    needed, in_a_row = _needs(settings, order)
    in_a_row = in_a_row or sample.pooled
    return (sample.n_windows(order) if in_a_row else sample.n_observed - order) >= needed


def shortfall(sample: Sample, settings: Settings, order: int) -> ValueError:
    """The error for an order that ``sample`` cannot carry."""
    needed, _ = _needs(settings, order)
    name = "max_order" if isinstance(settings.order, str) and order else "order"
    asked = f"{name}={order} with method={settings.method!r}"
    if sample.is_complete or sample.n_observed < order + needed:
        return too_short(sample, asked, order + needed, can_lower=order > 0)
    remedy = "" if sample.pooled else ", or use method='mle', which needs no such rows"
    return ValueError(
        f"The stretches without holes are too short: {asked} needs {needed} rows whose lags are "
        f"all known, and there are fewer. Lower the order{remedy}."
    )


def too_short(sample: Sample, asked: str, needed: int, *, can_lower: bool) -> ValueError:
    """The error for a model that needs more values, after differencing, than there are."""
    n = sample.n_observed + sample.diff if sample.n else len(sample.levels)
    asked += f" and diff={sample.diff}" if sample.diff else ""
    remedy = "Lower the order, or supply more data" if can_lower else "Supply more data"
    return ValueError(
        f"The series is too short: it has n={n} usable values (n_samples={n}), and {asked} needs "
        f"at least {needed + sample.diff}. {remedy}."
    )


def default_max_order(sample: Sample, settings: Settings) -> int:
    """10 log10(n), at most n/3, and low enough to leave a quarter of the rows free of holes."""
    n = max(sample.n_observed, 1)
    order = min(usual_lags(n), n // 3)
    while order and not (
        can_carry(sample, settings, order) and sample.n_windows(order) >= max(n / 4, 2 * order)
    ):
        order -= 1
    return order


def default_arma_order(sample: Sample) -> int:
    """The largest AR or MA order that an ARMA search tries unasked: 5, and at most n/10."""
    return min(5, sample.n_observed // 10)


def top_order(sample: Sample, settings: Settings) -> int:
    """The largest order that a fit has to consider. Raises if the sample cannot carry it."""
    order = settings.largest_order
    if order is None:
        order = default_max_order(sample, settings)
    if not can_carry(sample, settings, order):
        raise shortfall(sample, settings, order)
    return order
