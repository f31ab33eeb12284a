"""The API reference as Markdown: an index, and a page for each public name."""

import ast
import inspect
import re
import textwrap
from html import escape
from typing import Any

import skar
from docs.site.docstrings import (
    Docstring,
    Entry,
    attributes,
    is_built_by_users,
    methods,
    parameters,
)

# A name belongs to the group with the longest prefix of the module that defines it.
GROUPS = {
    "Estimators": ("arima", "automatic", "lags", "naive", "panels", "var"),
    "Model selection": ("model_selection",),
    "Results": ("base",),
    "Processes": ("process",),
    "Diagnostics": ("diagnostics", "var.inference"),
    "Plots": ("plots", "diagnostics.plot_functions"),
    "Warnings": ("exceptions",),
    "Data": ("datasets",),
}
# Functions return these named tuples, which users do not build.
RECORDS = (skar.LjungBoxResult, skar.GrangerResult, skar.UnitRootResult, skar.Segment, skar.Mode)
PUBLIC = {
    **{name: getattr(skar, name) for name in skar.__all__ if name != "datasets"},
    **{f"datasets.{name}": getattr(skar.datasets, name) for name in skar.datasets.__all__},
    **{record.__name__: record for record in RECORDS},
}
_SCIKIT_LEARN_METHODS = ("get_params", "set_params", "set_output", "get_metadata_routing")
_SIGNATURE_WIDTH = 76


def grouped() -> dict[str, list[str]]:
    """The public names under their headings."""
    owners = {prefix: group for group, prefixes in GROUPS.items() for prefix in prefixes}
    groups: dict[str, list[str]] = {group: [] for group in GROUPS}
    modules = _defining_modules()
    for name in PUBLIC:
        prefixes = list(filter(modules.get(name, name).startswith, owners))
        if not prefixes:
            raise ValueError(f"{name} has no heading in the reference. Add its module to GROUPS.")
        prefix = max(prefixes, key=len)
        groups[owners[prefix]].append(name)
    return groups


def _defining_modules() -> dict[str, str]:
    """The module below skar that each name is imported from. Its ``__module__`` is just skar."""
    statements = ast.parse(inspect.getsource(skar)).body
    return {
        alias.name: statement.module.removeprefix("skar.")
        for statement in statements
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }


def index() -> str:
    """A table for each group, with the first sentence about each name."""
    lines = []
    for group, names in grouped().items():
        lines += ["", f"## {group}", "", "| Name | Description |", "|---|---|"]
        for name in names:
            summary = _linked(Docstring.of(PUBLIC[name]).summary, owner=None, folder="api/")
            lines.append(f"| [`{name}`](api/{name}.md) | {summary} |")
    return "\n".join(lines)


def page(name: str) -> str:
    """Everything about one class or function."""
    item = PUBLIC[name]
    blocks = [f"# {name}"]
    if item not in RECORDS and (not inspect.isclass(item) or is_built_by_users(item)):
        blocks.append(_signature(f"skar.{name}", item))
    blocks += _description(item, owner=name, heading="## {}")
    if inspect.isclass(item):
        blocks += _methods(name, item)
    return "\n\n".join(blocks) + "\n"


def _methods(owner: str, cls: type) -> list[str]:
    blocks = []
    for name, method in methods(cls).items():
        blocks += [f"### {owner}.{name} {{#{name} data-toc-label='{name}'}}"]
        blocks += [_signature(name, method), *_description(method, owner, heading="**{}**")]
    if inherited := [f"`{name}`" for name in _SCIKIT_LEARN_METHODS if hasattr(cls, name)]:
        blocks += ["### From scikit-learn", f"These work as usual: {', '.join(inherited)}."]
    return ["## Methods", *blocks] if blocks else []


def _description(item: Any, owner: str, heading: str) -> list[str]:
    doc = Docstring.of(item)
    lists = {
        "Parameters": doc.entries("Parameters"),
        "Attributes": attributes(item) if inspect.isclass(item) else [],
        "Returns": doc.entries("Returns"),
    }
    blocks = [_prose(doc.text, owner)]
    for title, entries in lists.items():
        if entries:
            blocks += [heading.format(title), *(_entry(entry, owner) for entry in entries)]
    for title, text in doc.sections.items():
        if title not in lists:
            blocks += [heading.format(title), _prose(text, owner)]
    return blocks


def _signature(name: str, function: Any) -> str:
    # Spaces at which a line must not break are held as NUL until the text is wrapped.
    call = name + str(inspect.Signature(parameters(function)))
    call = re.sub(r"(?<!,) ", "\0", call)
    call = textwrap.fill(call, _SIGNATURE_WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return "```python\n" + call.replace("\0", " ") + "\n```"


def _entry(entry: Entry, owner: str) -> str:
    name = f"**`{entry.name}`** " if entry.name else ""
    kind = escape(entry.type, quote=False)
    if entry.type in PUBLIC:
        kind = f"[{kind}]({kind}.md)"
    return f"{name}<em>{kind}</em>\n:   {_linked(entry.description, owner)}"


def _prose(text: str, owner: str) -> str:
    """Paragraphs, with doctests and the indented blocks after ``::`` as code."""
    blocks = []
    for block in text.strip().split("\n\n"):
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
        elif block.startswith("    "):
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```")
        elif block != "::":
            blocks.append(_linked(re.sub(r"::$", ":", block), owner))
    return "\n\n".join(blocks)


def _linked(text: str, owner: str | None, folder: str = "") -> str:
    """Link each name in single backticks to a method of ``owner``, or else to its own page."""
    own = methods(PUBLIC[owner]) if owner and inspect.isclass(PUBLIC[owner]) else {}

    def link(match: re.Match[str]) -> str:
        name = match[1]
        cls, _, method = name.partition(".")
        if name in own:
            return f"[`{name}`](#{name})"
        if name in PUBLIC:
            return f"[`{name}`]({folder}{name}.md)"
        return f"[`{name}`]({folder}{cls}.md#{method})" if cls in PUBLIC else match[0]

    return re.sub(r"(?<!`)`([\w.]+)`(?!`)", link, text)
