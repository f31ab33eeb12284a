"""Checks of scalar arguments, and the limits on them."""

import copy
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from skar.arrays import Array

MAX_ORDER = 10_000
MAX_STEPS = 10_000_000
MAX_SIMULATED = 1_000_000_000
MAX_LONG_MEMORY_HOLES = 2_000
# Beyond these sizes the squares that every fit takes would overflow or vanish.
MIN_SIZE = 1e-140
MAX_SIZE = 1e140

Seed = int | np.random.Generator | np.random.RandomState | None


def whole_number(name: str, value: Any, *, low: int = 0, high: int | None = None) -> int:
    """Check that ``value`` is an integer from ``low`` to ``high``, and return it as an int."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        error = ValueError if isinstance(value, float | np.floating) else TypeError
        raise error(f"{name} must be an integer, {low} or more; got {value!r}.")
    if value < low:
        raise ValueError(f"{name} must be an integer, {low} or more; got {value}.")
    if high is not None and value > high:
        raise ValueError(f"{name}={value} is above the limit of {high:,}. Use a smaller value.")
    return int(value)


def real_number(name: str, value: Any, *, low: float = -math.inf) -> float:
    """Check that ``value`` is a finite number of at least ``low``, and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not math.isfinite(value) or value < low:
        bound = f", {low:g} or more" if math.isfinite(low) else ""
        raise ValueError(f"{name} must be a finite number{bound}; got {value}.")
    return float(value)


def fractional_order(d: Any) -> float:
    """``d`` as a float within -10..10."""
    if abs(real_number("d", d)) > 10:
        raise ValueError(f"d={d} is beyond the limit of -10..10. Use a smaller value.")
    return float(d)


def sampling_rate(fs: Any) -> float:
    """``fs`` as a positive float."""
    if real_number("fs", fs) <= 0:
        raise ValueError(f"fs is the number of samples per unit of time, above 0; got {fs}.")
    return float(fs)


def confidence_level(level: Any) -> float:
    """``level`` as a probability strictly between 0 and 1."""
    if not 0 < real_number("level", level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95 for 95%; got {level}.")
    return float(level)


def optional_level(level: Any) -> float | None:
    """`confidence_level`, or None where no interval is wanted."""
    return None if level is None else confidence_level(level)


def checked_probabilities(name: str, values: Any) -> Array:
    """One probability or several, each strictly between 0 and 1."""
    probabilities = finite_vector(name, values)
    if len(probabilities) == 0 or not ((probabilities > 0) & (probabilities < 1)).all():
        raise ValueError(
            f"{name} must hold probabilities strictly between 0 and 1, such as 0.9 for the 90% "
            f"quantile; got {values!r}."
        )
    return probabilities


def flag(name: str, value: Any) -> bool:
    """``value`` as a bool. Other truthy values are refused."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """``value`` if it is among ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def finite_vector(name: str, values: Any) -> Array:
    """A float64 copy of a flat sequence of finite numbers."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        vector = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}.") from error
    if vector.ndim != 1:
        raise ValueError(f"{name} must be a flat sequence; got shape {vector.shape}.")
    if np.ma.is_masked(values) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be finite, but holds NaN, infinity or a masked value.")
    return vector


def generator(random_state: Any) -> np.random.Generator:
    """A generator from None, a seed, a ``Generator`` or a ``RandomState``."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(whole_number("random_state", random_state))


def frozen_seed(random_state: Any, *, is_random: bool) -> Seed:
    """A seed for a simulation that may run later, or twice, with the same result.

    A generator is copied, and the caller's own is advanced. None stays None, unless ``is_random``
    says that an unseeded result should differ from call to call.
    """
    if random_state is None and not is_random:
        return None
    if isinstance(random_state, int | np.integer):
        return whole_number("random_state", random_state)
    source = generator(random_state)
    frozen = copy.deepcopy(source)
    source.random(1000)
    return frozen
