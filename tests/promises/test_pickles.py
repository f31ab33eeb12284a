import json
import pickle

import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone

import skar
from skar.estimators.storage import FORMAT_VERSION
from tests.promises.models import SERIES, STORED, answers, fit_all

PICKLES = sorted(STORED.glob("format_*/*.pickle"))


def load(path):
    return pickle.loads(path.read_bytes())


def stored_fields(value):
    """The attribute names of each skar class within ``value``."""
    if isinstance(value, dict | list | tuple):
        own = getattr(value, "_fields", ())
        parts = value.values() if isinstance(value, dict) else value
    elif type(value).__module__.startswith("skar."):
        own, parts = vars(value), vars(value).values()
    else:
        return set()
    return {(type(value).__name__, name) for name in own}.union(*map(stored_fields, parts))


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_pickle_answers_as_it_did(path):
    model = load(path)
    expected, expected_labels = json.loads(path.with_suffix(".json").read_text())
    numbers, labels = answers(model)
    for name, values in expected.items():
        # Standard errors come from numerical derivatives, which rounding moves more.
        assert_allclose(numbers[name], values, 1e-5 if name == "coef_se_" else 1e-10, err_msg=name)
    assert labels == expected_labels
    assert clone(model).get_params() == model.get_params()


def test_every_estimator_has_a_pickle_in_the_current_format():
    public = (getattr(skar, name) for name in skar.__all__)
    estimators = {each for each in public if BaseEstimator in getattr(each, "__mro__", ())}
    current = [load(path) for path in STORED.glob(f"format_{FORMAT_VERSION}/*.pickle")]
    assert {type(model) for model in current} == estimators
    assert {model.format_version_ for model in current} == {FORMAT_VERSION}


def test_what_is_stored_changes_only_with_the_format_version():
    for name, model in fit_all().items():
        released = load(STORED / f"format_{FORMAT_VERSION}" / f"{name}.pickle")
        assert stored_fields(model) == stored_fields(released), name


def test_a_later_format_is_refused():
    model = skar.ARRegressor().fit(SERIES)
    model.format_version_ += 1
    with pytest.raises(ValueError, match="Upgrade skar"):
        pickle.loads(pickle.dumps(model))
