"""Read numpydoc docstrings, and find the members that a class's page must show."""

import inspect
import re
from dataclasses import dataclass
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """One parameter, attribute or result. A result may have a type and no name."""

    name: str
    type: str
    description: str


@dataclass(frozen=True)
class Docstring:
    """The text before the first heading, and the text under each heading."""

    text: str
    sections: dict[str, str]

    @classmethod
    def of(cls, item: Any) -> "Docstring":
        text, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.M)
        return cls(text=text.strip(), sections=dict(zip(rest[::2], rest[1::2], strict=True)))

    @property
    def summary(self) -> str:
        return " ".join(self.text.split("\n\n")[0].split())

    def entries(self, heading: str) -> list[Entry]:
        found = []
        for head, body in re.findall(r"^(\S.*)((?:\n+ .*)*)", self.sections.get(heading, ""), re.M):
            name, _, kind = head.partition(" : ")
            if heading == "Returns" and not kind:
                name, kind = "", name
            found.append(Entry(name=name, type=kind, description=" ".join(body.split())))
        return found


def methods(cls: type) -> dict[str, Any]:
    """The public methods that skar defines, inherited ones included, with ``fit`` first."""
    found = {name: item for name, item in _members(cls).items() if inspect.isroutine(item)}
    return dict(sorted(found.items(), key=lambda pair: (pair[0] != "fit", pair[0])))


def attributes(cls: type) -> list[Entry]:
    """Those of the Attributes section, and then the properties that it does not list."""
    found = {entry.name: entry for entry in Docstring.of(cls).entries("Attributes")}
    for name, item in sorted(_members(cls).items()):
        if isinstance(item, property) and name not in found:
            doc = Docstring.of(item)
            kind = "".join(entry.type for entry in doc.entries("Returns"))
            found[name] = Entry(name=name, type=kind, description=" ".join(doc.text.split()))
    return list(found.values())


def is_built_by_users(cls: type) -> bool:
    """Whether calling the class is public. Results and warnings are only handed out."""
    return "Parameters" in Docstring.of(cls).sections


def parameters(function: Any) -> list[inspect.Parameter]:
    """The parameters as a caller sees them, without ``self`` and without annotations."""
    found = inspect.signature(function).parameters.values()
    return [each.replace(annotation=each.empty) for each in found if each.name != "self"]


def _members(cls: type) -> dict[str, Any]:
    bases = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "skar"]
    names = {name for base in bases for name in vars(base)}
    public = (name for name in names if not re.fullmatch(r"_.*|set_\w+_request", name))
    return {name: getattr(cls, name) for name in public}
