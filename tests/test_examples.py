import ast
import doctest
import re
import runpy
from pathlib import Path

import pytest
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skar import ARRegressor, datasets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def docstrings_with_examples():
    """From the source, since doctest skips the methods of a class whose module is set to skar."""
    for path in sorted((ROOT / "skar").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if is_documented and ">>>" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(text, id=f"{path.stem}.{getattr(node, 'name', '')}")


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()))
def test_the_example_in_a_docstring_prints_what_it_shows(docstring):
    examples = doctest.DocTestParser().get_doctest(docstring, {}, "docstring", None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(examples) == (0, len(examples.examples))


def test_the_first_command_reports_what_a_grid_search_finds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "docs" / "examples" / "choose_order.py"))
    x, grid = datasets.load_sunspots().data, {"order": names["selector"].orders_}
    search = GridSearchCV(
        ARRegressor(), grid, cv=TimeSeriesSplit(5), scoring="neg_mean_squared_error"
    ).fit(x, x)
    printed = capsys.readouterr().out
    assert f"Chosen order: {search.best_params_['order']}\n" in printed
    assert f"error: {-search.best_score_:.1f}\n" in printed
    assert f"2009  {search.best_estimator_.forecast(1).mean[0]:5.1f}" in printed
    assert (tmp_path / "choose_order.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere_and_every_example_is_a_doctest(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        target = page.parent / name
        assert target.is_file(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert set(re.findall(r"^```(\w+)", text, re.MULTILINE)) <= {"pycon", "sh"}
