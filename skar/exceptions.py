"""The warnings that skar gives."""

import warnings
from collections.abc import Iterable

from sklearn.exceptions import ConvergenceWarning


def warn_of_convergence(notes: Iterable[str]) -> None:
    """Pass on what the estimation layer noticed, each thing once."""
    for note in dict.fromkeys(notes):
        warnings.warn(note, ConvergenceWarning, stacklevel=4)
