"""Where the training rows lie in time, where new rows lie from them, and what comes next."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from skar.arguments import MAX_STEPS
from skar.inputs.time.calendar import Step, infer_step
from skar.inputs.time.stamps import Stamps
from skar.storage.state import stored_as

ABSENT_ROWS = (
    "The dates are not evenly spaced, and rows count as consecutive time steps all the same. If "
    "rows are absent, mark the holes with NaN, such as by series.asfreq('D') in pandas or "
    "frame.upsample(...) in polars."
)


class Place(NamedTuple):
    """Where new rows sit."""

    offset: int  # from the end of the known rows: negative inside them, positive after a gap
    n_known: int = 0  # how many of the new rows, from the first, are known rows


@stored_as("timeline")
@dataclass(frozen=True)
class Timeline:
    """The stamps of the known rows. Where they are evenly spaced, the last one tells all."""

    stamps: Stamps
    step: Step | None
    is_even: bool

    @classmethod
    def of(cls, stamps: Stamps | None, *, warn: bool = True) -> Self | None:
        """The timeline of rows with these stamps."""
        if stamps is None or len(stamps) == 0:
            return None
        step, absent = infer_step(stamps)
        if not absent:
            return cls(stamps[-1:], step, True)
        if stamps.kind == "integer":
            return cls(stamps[-1:], None, False)
        if step is not None and step.skips_weekends:
            # Holidays are no holes, but nothing tells when the next one is.
            warn, step = warn and absent > max(0.1, 3 / len(stamps)), None
        if warn:
            warnings.warn(ABSENT_ROWS, UserWarning, stacklevel=4)
        return cls(stamps[:], step, False)

    def locate(self, new: Stamps | None) -> Place | None:
        """Where rows with these stamps sit, or None if the stamps do not say."""
        if new is None or (new.kind == "integer") != (self.stamps.kind == "integer"):
            return None
        last = self.stamps[-1:]
        if new.kind == "integer":
            if new.values[0] == 0 or new.values[0] <= last.values[0]:
                return None
            count = None if self.step is None else self.step.count(last, new[:1])
            return _checked(Place(count - 1 if count else 0))
        self._check_comparable(new)
        if self.step is None or not self.is_even:
            position = int(np.searchsorted(self.stamps.values, new.values[0]))
            known = self.stamps.values[position : position + len(new)]
            same = np.logical_and.accumulate(known == new.values[: len(known)])
            return Place(position - len(self.stamps), int(same.sum()))
        count = self.step.count(last, new[:1])
        if count is None:
            raise ValueError(
                f"The new rows start at {new[:1].native()[0]}, which is no whole number of steps "
                f"from the end of the training data, {last.native()[0]}. Use the same frequency, "
                "or pass bare values to have them follow directly."
            )
        if self.step.count(last, new[-1:]) == count + len(new) - 1:
            return _checked(Place(count - 1, min(max(1 - count, 0), len(new))))
        if not self.step.skips_weekends:
            warnings.warn(ABSENT_ROWS, UserWarning, stacklevel=5)
        return _checked(Place(count - 1))

    def extended(self, n_rows: int, new: Stamps | None) -> Self | None:
        """The timeline after ``n_rows`` more rows, of which the last have the stamps ``new``."""
        dated = new is not None and new.kind == self.stamps.kind != "integer"
        if new is not None and dated and self.step is not None and self.is_even:
            if self.step.count(self.stamps, new[-1:]) is not None:
                return replace(self, stamps=replace(self.stamps, values=new[-1:].values))
            return self.of(new, warn=False)
        if new is None or not dated:
            if self.step is None:
                return None
            new = self.step.advance(self.stamps[-1:], range(1, n_rows + 1))
        stamps = replace(self.stamps, values=np.concatenate([self.stamps.values, new.values]))
        if self.step is None and self.is_even:  # a single row showed no step
            return self.of(stamps, warn=False)
        return replace(self, stamps=stamps[-1:] if self.is_even else stamps)

    def last(self, n_rows: int) -> Self:
        """The timeline of the last rows alone."""
        return replace(self, stamps=self.stamps[-max(n_rows, 1) :])

    def labels(self, n_before: int, n_after: int) -> tuple[Any, Any] | None:
        """Labels for the last rows and for the next ones, if the timeline can be continued."""
        if self.step is None:
            return None
        last = self.stamps[-1:]
        try:
            after = self.step.advance(last, range(1, n_after + 1))
        except (OverflowError, ValueError):
            return None
        if not (after.values > np.concatenate([last.values, after.values[:-1]])).all():
            return None  # the dates ran past what their type can hold
        if self.is_even:
            before = self.step.advance(last, range(1 - n_before, 1))
        else:
            before = self.stamps[max(len(self.stamps) - n_before, 0) :]
        return before.native(), after.native()

    def _check_comparable(self, new: Stamps) -> None:
        old = self.stamps
        same = new.kind == old.kind and (new.zone is None) == (old.zone is None)
        if not same or (old.kind == "period" and new.freq != old.freq):
            raise ValueError(
                f"The training rows had {_describe(old)}, and the new rows have {_describe(new)}. "
                "Convert them to the same kind."
            )


def _describe(stamps: Stamps) -> str:
    if stamps.kind == "period":
        return f"periods of {stamps.freq.freqstr}"
    return f"dates {'without' if stamps.zone is None else 'with'} a time zone"


def _checked(place: Place) -> Place:
    if place.offset > MAX_STEPS:
        raise ValueError(
            f"By their index the new rows start {place.offset:,} steps after the training data, "
            f"above the limit of {MAX_STEPS:,}. Check the index, or pass history=."
        )
    return place
