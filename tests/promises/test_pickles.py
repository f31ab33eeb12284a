import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone

import skar
from skar.storage.state import _CLASSES, FORMAT_VERSION, KIND, Stored
from tests import brute_force
from tests.promises.models import (
    NEW_SERIES,
    PANEL,
    SERIES,
    SHIFTED,
    STORED,
    answers,
    fit_all,
    results,
    wrapped,
)
from tests.series import noise

PICKLES = sorted(STORED.glob("format_*/*.pickle"))
CURRENT = STORED / f"format_{FORMAT_VERSION}"
LAG_MODELS = (
    "lag_regressor",
    "lag_regressor_with_columns",
    "panel_pooled_lags",
    "panel_with_columns",
)
# Rounding moves numerical derivatives, and SciPy 1.11 has only eight digits of Student's quantiles.
TOLERANCES = {"coef_se_": 1e-5, "quantiles": 1e-7, "totals": 1e-7}

# scikit-learn warns of its own estimators, when they come from another of its versions.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(path):
    return pickle.loads(path.read_bytes())


def stored_fields(data):
    """The field names of each kind of record within ``data``."""
    if isinstance(data, Stored):
        data = {KIND: type(data).__name__} | data.__getstate__()
    if isinstance(data, list | tuple):
        return set().union(*map(stored_fields, data))
    if not isinstance(data, dict):
        return set()
    own = {(data[KIND], name) for name in data} if KIND in data else set()
    return own.union(*map(stored_fields, data.values()))


def exact_long_memory_answers(stored):
    """Formats 1 and 2 recorded a truncated recursion, in place of these conditional moments."""
    is_process = isinstance(stored, skar.ARFIMAProcess)
    process = stored if is_process else stored.process_
    acov = brute_force.arfima_acovf(process.ar, process.d, process.ma, 65, process.sigma2)

    def after(past, later):
        return brute_force.conditional(np.append(past, later), process.mean, acov)[:, 60:]

    if is_process:
        return {"forecast": after(SERIES, [np.nan] * 6)[0, :3]}
    mean, variance = after(noise(60), [np.nan] * 6)
    return {"mean": mean, "se": np.sqrt(variance), "predict": after(noise(60), NEW_SERIES)[0]}


def recorded_answers(path):
    numbers, labels = json.loads(path.with_suffix(".json").read_text())
    if path.stem.startswith("arfima"):
        numbers |= exact_long_memory_answers(load(path))
    if path == STORED / "format_3" / "automatic_with_a_shift.pickle":  # which is refitted
        return answers(skar.AutoForecaster().fit(SHIFTED), path.stem)
    if path == STORED / "format_3" / "automatic_of_a_pool.pickle":
        del numbers["predict"]  # its new rows lie at a new level, and have a test of their own
    if is_older_lag_model(path):  # whose intervals have a test of their own
        numbers = {key: each for key, each in numbers.items() if key not in ("se", "upper")}
    return numbers, labels


def is_older_lag_model(path):
    return path.parent != CURRENT and path.stem in LAG_MODELS


def assert_answers(stored, name, expected, expected_labels, tolerances=TOLERANCES):
    numbers, labels = answers(stored, name)
    for key, values in expected.items():
        assert_allclose(numbers[key], values, tolerances.get(key, 1e-10), err_msg=key)
    assert labels == expected_labels


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_pickle_answers_as_it_did(path):
    # Paths that have the shape of past errors go through Student's quantiles too.
    has_shape = b"error_shape" in path.read_bytes()
    tolerances = TOLERANCES | ({"paths": TOLERANCES["quantiles"]} if has_shape else {})
    for stored in (load(path), pickle.loads(pickle.dumps(load(path)))):
        assert_answers(stored, path.stem, *recorded_answers(path), tolerances)
        if isinstance(stored, BaseEstimator):
            assert repr(clone(stored)) == repr(stored)


@pytest.mark.parametrize("path", list(filter(is_older_lag_model, PICKLES)), ids=str)
def test_the_corrected_intervals_of_an_older_lag_model_are_near_its_old_ones(path):
    recorded = json.loads(path.with_suffix(".json").read_text())[0]
    numbers, _ = answers(load(path), path.stem)
    key = "se" if "se" in recorded else "upper"
    assert_allclose(numbers[key], recorded[key], rtol=0.15)


def test_what_format_3_took_from_a_pool_answers_as_it_did():
    # The file has forecasts of pools with their quantiles and paths, and then one series' model.
    forecasts, (model, mean, se) = load(STORED / "format_3" / "from_pools.models")
    for forecast, quantiles, paths, totals in forecasts:
        assert_allclose(forecast.quantile([0.05, 0.6]), quantiles, rtol=1e-10)
        assert_allclose(forecast.sample(4, random_state=0), paths, rtol=1e-10)
        assert_allclose(forecast.cumsum().upper, totals, rtol=1e-10)
        with pytest.raises(ValueError, match=r"earlier release.*dependence between its series"):
            forecast.sum()
    assert_allclose(model.forecast(3).mean, mean, rtol=1e-10)
    assert_allclose(model.forecast(3).se, se, rtol=0.1)


def test_an_older_model_goes_on_with_the_calendar_of_the_starts_of_periods():
    model, mean, names = load(STORED / "format_3" / "calendar_of_weeks.models")
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(each.forecast(12).mean, mean, rtol=1e-10)
        assert each.get_feature_names_out().tolist() == names


def test_an_older_average_follows_a_new_level_by_the_baselines():
    path = STORED / "format_3" / "automatic_of_a_pool.pickle"
    recorded = json.loads(path.with_suffix(".json").read_text())[0]["predict"]
    predicted = load(path).predict(NEW_SERIES)
    assert_allclose(predicted[:3], recorded[:3], rtol=1e-10)
    assert_allclose(predicted[3:], NEW_SERIES.mean(), atol=np.ptp(NEW_SERIES))


def test_an_older_average_uses_its_past_errors_from_its_next_update():
    model = load(STORED / "format_3" / "automatic.pickle")
    assert "past errors" not in model.summary()
    assert "past errors" in model.update([200.0]).summary()
    panel = load(STORED / "format_3" / "panel_pooled_average.pickle")
    assert "past errors" not in panel.get_estimator("s001").summary()
    later = panel.forecast(1).to_frame().reset_index().rename(columns={"mean": "y"})
    assert "past errors" in panel.update(later[list(PANEL)]).get_estimator("s001").summary()


@pytest.mark.parametrize("pooled", [False, True])
def test_an_older_panel_refits_only_the_series_with_a_level_shift(pooled):
    # Format 3 wrote the file: two panels, in which the first series has a shift and was updated.
    panel, recorded = load(STORED / "format_3" / "panels_with_a_shift.models")[pooled]
    assert_allclose(panel.forecast(3).upper[:, 1], recorded, rtol=1e-7)
    own = panel.get_estimator("a")
    alone = skar.AutoForecaster().fit(SHIFTED[:55]).update(SHIFTED[55:])
    share = own.weights_[: len(alone.weights_)]
    assert_allclose(share / share.sum(), alone.weights_)
    assert_allclose(own.forecast(3).mean, alone.forecast(3).mean, rtol=0.02 if pooled else 1e-7)


@pytest.mark.parametrize(("folder", "d_se"), [("format_1", 0.126726), ("format_2", 0.120147)])
def test_an_arfima_model_that_says_whittle_is_still_summarised_as_one(folder, d_se):
    model = load(STORED / folder / "arfima.pickle")
    assert model.method_ == "whittle"
    assert model.summary().title == "ARFIMA(0, d, 0) by mle, 60 rows"
    assert model.d_se_ == pytest.approx(d_se, rel=1e-5)


@pytest.mark.parametrize("folder", ["format_1", "format_2", "format_3"])
def test_every_public_name_loads_by_the_path_that_a_release_gave_it(folder):
    # The file is a pickled dict of the classes and the functions themselves.
    loaded = load(STORED / folder / "public_names.references")
    assert len(loaded) > 30
    assert loaded == {name: getattr(skar, name) for name in loaded}


def test_a_new_pickle_names_nothing_by_the_file_that_defines_it():
    names = {*load(STORED / "format_3" / "public_names.references"), *skar.__all__} - {"datasets"}
    assert [name for name in names if b"skar." in pickle.dumps(getattr(skar, name))] == []


def test_models_that_skops_stored_under_the_old_paths_answer_as_they_did():
    path = STORED / "format_3" / "models.skops"
    trusted = skops.io.get_untrusted_types(file=path)
    assert "skar.estimators.ar.ARRegressor" in trusted
    for name, stored in skops.io.load(path, trusted=trusted).items():
        assert_answers(stored, name, *recorded_answers(path.with_name(f"{name}.pickle")))


def test_an_old_pickle_opens_before_skar_is_imported():
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).title)"
    command = [sys.executable, "-c", program, STORED / "format_1" / "summary.pickle"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=STORED.parents[2])
    assert result.stdout == "AR(2) by ols, 60 rows\n", result.stderr


def test_everything_has_a_pickle_in_the_current_format():
    assert {path.stem for path in CURRENT.glob("*.pickle")} == set(
        fit_all() | wrapped() | results()
    )
    public = (getattr(skar, name) for name in skar.__all__)
    estimators = {each for each in public if BaseEstimator in getattr(each, "__mro__", ())}
    assert {type(model) for model in fit_all().values()} == estimators


def test_every_stored_kind_is_in_a_pickle_of_the_current_format():
    frozen = stored_fields([load(path) for path in CURRENT.glob("*.pickle")])
    assert set(_CLASSES) - {kind for kind, _ in frozen} == set()


def test_no_stored_field_is_lost_without_a_migration():
    for name, model in fit_all().items():
        assert stored_fields(load(CURRENT / f"{name}.pickle")) <= stored_fields(model), name


def test_a_later_format_is_refused():
    model = skar.ARRegressor().fit(SERIES)
    model.format_version_ += 1
    with pytest.raises(ValueError, match="Upgrade skar"):
        pickle.loads(pickle.dumps(model))
    state = skar.ARProcess([0.5]).__getstate__() | {"__format__": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade skar"):
        skar.ARProcess([0.1]).__setstate__(state)
