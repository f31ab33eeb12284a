"""The series that the tests of unclear input share, and checks of what is said about them."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

from skar import ARProcess, InputWarning

x = ARProcess([0.8]).simulate(600, random_state=0) + 50
z = np.random.default_rng(5).normal(size=600)
s = pd.Series(x, pd.date_range("2024", periods=600), name="y")
X = s.to_frame()
b = pd.Series(x, pd.bdate_range("2024", periods=602).delete([10, 435]))  # less two holidays


@contextmanager
def input_warnings():
    """The InputWarnings raised within."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield caught


@contextmanager
def says(pattern, times=1):
    """Expect that warning alone, pointing at a line of the tests."""
    with input_warnings() as caught:
        yield
    messages = [str(each.message) for each in caught]
    assert messages
    assert times is None or len(messages) == times, messages
    for each in caught:
        assert re.search(pattern, str(each.message)), each.message
        assert "test_" in each.filename
        assert "observed={}" not in str(each.message)


def after_gap(values, gap):
    return np.concatenate([np.full(gap, np.nan), values])
