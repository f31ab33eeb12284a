"""public_api.txt is what users rely on. Lines may be added to it, and a signature may gain
parameters with defaults at its end. Any other change breaks a promise."""

import inspect
import re
from pathlib import Path

import pytest

import skar
from docs.site import reference
from docs.site.docstrings import Docstring, attributes, is_built_by_users, methods, parameters
from tests.promises.models import SERIES, fit_all

PINNED = set((Path(__file__).parent / "public_api.txt").read_text().splitlines())


def signature(function):
    whole = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(inspect.Signature([each for each in bare if each.name != "self"]))


def members(cls):
    """What skar's own classes define, without what scikit-learn adds."""
    for base in (each for each in cls.__mro__ if each.__module__.partition(".")[0] == "skar"):
        for name in [*vars(base), *vars(base).get("__dataclass_fields__", ())]:
            if not re.fullmatch(r"_.*|set_\w+_request", name):
                member = getattr(cls, name, None)
                yield f"{cls.__name__}.{name}{signature(member) if callable(member) else ''}"


def public_api():
    # Users do not build these.
    results = (
        skar.Forecast,
        skar.Summary,
        skar.StationarityReport,
        skar.Evaluation,
        skar.InputWarning,
    )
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


def pinned_names():
    """Each pinned line as the name of a page and, for a member, its name on that page."""
    for line in sorted(PINNED - {"datasets"}):
        page, member, fields = re.match(
            r"((?:datasets\.)?\w+)(?:\.(\w+))?(?:: (.*))?", line
        ).groups()
        yield from ((page, name) for name in (fields.split(", ") if fields else [member]))


def test_the_reference_has_everything_public():
    index, pages = reference.index(), {name: reference.page(name) for name in reference.PUBLIC}

    def is_shown(page, member):
        if member is None:
            return f"(api/{page}.md)" in index
        text = pages.get(page, "")
        listed = text.partition("## Attributes")[2].partition("\n## ")[0]
        return f"### {page}.{member} " in text or f"**`{member}`**" in listed

    assert [pair for pair in pinned_names() if not is_shown(*pair)] == []


def faults(entries):
    """The entries that lack a name of their own, a type, a shape or a sentence."""
    return [
        entry
        for entry in entries
        if "," in entry.name
        or not entry.type
        or (re.search("array", entry.type) and "shape" not in entry.type)
        or not re.fullmatch(r"\S+( \S+){2,}\.", entry.description)
    ]


@pytest.mark.parametrize("name", reference.PUBLIC)
def test_each_parameter_attribute_and_result_has_its_own_description(name):
    item = reference.PUBLIC[name]
    calls = [item]
    if inspect.isclass(item):
        assert faults(attributes(item)) == []
        is_pinned_as_call = any(line.startswith(f"{name}(") for line in PINNED)
        assert is_built_by_users(item) == is_pinned_as_call
        calls = [*(calls if is_pinned_as_call else []), *methods(item).values()]
    for call in calls:
        doc = Docstring.of(call)
        described, results = doc.entries("Parameters"), doc.entries("Returns")
        assert doc.summary.endswith("."), call
        assert [each.name.lstrip("*") for each in described] == [
            each.name for each in parameters(call)
        ], call
        assert results or inspect.isclass(call), call
        assert faults(described + results) == [], call


@pytest.mark.parametrize("name", [name for name in skar.__all__ if name.endswith("Display")])
def test_a_display_describes_all_that_it_draws(name):
    display = getattr(skar, name)
    source = "".join(map(inspect.getsource, filter(inspect.isfunction, vars(display).values())))
    drawn = set(re.findall(r"self\.([a-z]\w*_)\b", source))
    assert drawn == {entry.name for entry in attributes(display)}
