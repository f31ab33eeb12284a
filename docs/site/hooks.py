"""MkDocs hooks: the README as the home page, the API reference, and equations as MathML."""

import html
import logging
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

# The reference must describe this checkout, even where another version of skar is installed.
sys.path.insert(0, str(Path(__file__).parents[2]))

from docs.site import reference

_README = Path(__file__).parents[2] / "README.md"
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_log = logging.getLogger("mkdocs.hooks")


def on_config(config: MkDocsConfig) -> None:
    """Put the page of each public name under the entry for api.md."""
    groups = [
        {group: [{name: f"api/{name}.md"} for name in names]}
        for group, names in reference.grouped().items()
    ]
    config.nav = [
        {"API reference": [{"Overview": "api.md"}, *groups]} if entry == "api.md" else entry
        for entry in config.nav
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages that have no file under docs/."""
    # The README lies one folder above the pages that it links to.
    home = re.sub(r'(\]\(|\]: |src=")docs/', r"\1", _README.read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=home))
    for name in reference.PUBLIC:
        files.append(File.generated(config, f"api/{name}.md", content=reference.page(name)))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Fill in the index of the reference, and point links to the README at the home page."""
    if page.file.src_uri == "api.md":
        markdown += reference.index()
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Replace LaTeX by MathML, which browsers draw without a script or a download."""

    def mathml(match: re.Match[str]) -> str:
        # GitHub needs "aligned", and the converter knows that layout only as "align*".
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        result = convert(latex, display="block" if match[1] == "div" else "inline")
        # The converter passes on a command that it does not know. A warning fails a strict build.
        if unknown := re.findall(r"\\[A-Za-z]+|(?<=<mi>)&(?=<)", result):
            _log.warning("%s: unknown LaTeX %s in %s", page.file.src_uri, unknown, latex)
        # Without this, a browser sets "2 log L" as "2logL".
        result = re.sub(
            r"<mi>(log|ln|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', result
        )
        return f'<{match[1]} class="equation">{result}</{match[1]}>'

    content = _EQUATION.sub(mathml, content)
    if "$" in re.sub(r"<code.*?</code>", "", content, flags=re.S):
        _log.warning(
            "%s: stray $. Put empty lines around $$...$$, and no spaces just inside $...$.",
            page.file.src_uri,
        )
    return content
