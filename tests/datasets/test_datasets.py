import json
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from statsmodels import datasets

from skar.datasets import load_airline, load_nile, load_sunspots


@pytest.mark.parametrize(
    ("load", "peer"), [(load_sunspots, datasets.sunspots), (load_nile, datasets.nile)]
)
def test_series_are_those_of_statsmodels(load, peer):
    bunch = load()
    year, values = peer.load_pandas().data.to_numpy().T
    assert_array_equal(bunch.data, values)
    assert_array_equal(bunch.year, year)
    assert "Source" in bunch.DESCR


def test_the_airline_passengers_are_those_of_r():
    r = json.loads((Path(__file__).parents[1] / "reference" / "r_seasonal.json").read_text())
    bunch = load_airline()
    assert_array_equal(bunch.data, r["series"]["airline"])
    assert_array_equal(bunch.month[[0, 13]].astype(str), ["1949-01-01", "1950-02-01"])
    assert_array_equal(bunch.year[[11, 12, -1]], [1949, 1950, 1960])
    assert "Source" in bunch.DESCR
