"""public_api.txt is what users rely on. Lines may be added to it, and a signature may gain
parameters with defaults at its end. Any other change breaks a promise."""

import inspect
import re
from pathlib import Path

import skar
from tests.promises.models import SERIES, fit_all

PINNED = set((Path(__file__).parent / "public_api.txt").read_text().splitlines())


def signature(function):
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(inspect.Signature([each for each in bare if each.name != "self"]))


def members(cls):
    """What skar's own classes define, without what scikit-learn adds."""
    for base in (each for each in cls.__mro__ if each.__module__.startswith("skar.")):
        for name in [*vars(base), *vars(base).get("__dataclass_fields__", ())]:
            if not re.fullmatch(r"_.*|set_\w+_request", name):
                member = getattr(cls, name, None)
                yield f"{cls.__name__}.{name}{signature(member) if callable(member) else ''}"


def public_api():
    # Users do not build these.
    results = (skar.Forecast, skar.Summary, skar.StationarityReport, skar.InputWarning)
    for module, prefix in ((skar, ""), (skar.datasets, "datasets.")):
        for name in module.__all__:
            item = getattr(module, name)
            is_called = callable(item) and item not in results
            yield prefix + name + (signature(item) if is_called else "")
            if inspect.isclass(item):
                yield from members(item)
    report = skar.check_stationarity(SERIES)
    mode = skar.ARProcess([0.5]).modes[0]
    for result in (report.kpss, report.segments[0], skar.ljung_box(SERIES), mode):
        yield f"{type(result).__name__}: {', '.join(result._fields)}"
    for model in fit_all().values():
        yield from (f"{type(model).__name__}.{name}" for name in vars(model) if name[-1] == "_")


def test_nothing_that_was_released_has_changed():
    assert sorted(PINNED - set(public_api())) == []


def test_everything_public_is_pinned():
    assert sorted(set(public_api()) - PINNED) == []


def test_the_reference_names_everything_public():
    reference = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    names = {re.match(r"(?:\w+\.)?(\w+)", line)[1] for line in PINNED if ": " not in line}
    assert sorted(names - set(re.findall(r"\w+", reference))) == []
