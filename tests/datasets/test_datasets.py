import pytest
from numpy.testing import assert_array_equal
from statsmodels import datasets

from skar.datasets import load_nile, load_sunspots


@pytest.mark.parametrize(
    ("load", "peer"), [(load_sunspots, datasets.sunspots), (load_nile, datasets.nile)]
)
def test_series_are_those_of_statsmodels(load, peer):
    bunch = load()
    year, values = peer.load_pandas().data.to_numpy().T
    assert_array_equal(bunch.data, values)
    assert_array_equal(bunch.year, year)
    assert "Source" in bunch.DESCR
