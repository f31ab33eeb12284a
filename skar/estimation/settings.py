"""What to fit, after the user's parameters have been checked."""

from typing import NamedTuple


class ARSettings(NamedTuple):
    """An AR model."""

    order: int | str  # or the name of a criterion
    method: str
    fit_intercept: bool = True
    diff: int | str = 0  # or "auto"
    max_order: int | None = None
    lags: tuple[int, ...] | None = None
    alpha: float = 0.0

    @property
    def largest_order(self) -> int | None:
        """The fixed order or a criterion's ``max_order``; None if the data are to decide."""
        return self.max_order if isinstance(self.order, str) else self.order


class ARMASettings(NamedTuple):
    """An ARMA or ARFIMA model."""

    order: int | str
    ma_order: int | str
    method: str
    fit_intercept: bool = True
    diff: int | str = 0
    max_order: int | None = None
    max_ma_order: int | None = None
    d: float | None = 0.0  # None: estimate it
