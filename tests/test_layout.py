"""Imports point down the list of layers only, and each family can be deleted alone."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skar

LAYERS = [
    "model_selection",
    "panels",
    "automatic",
    "lags",
    "var",
    "arima",
    "naive",
    "base",
    "diagnostics",
    "inputs",
    "plots",
    "estimation",
    "filtering",
    "process",
    "datasets",
    "storage",
    "exceptions",
    "arguments",
    "arrays",
]
PACKAGE = Path(skar.__file__).parent


def imports(layer):
    """The dotted name of everything that a layer imports, as a list of parts."""
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders | {path.stem for path in PACKAGE.glob("[!_]*.py")} == set(LAYERS)


def test_the_tests_mirror_the_folders():
    def folders(root, pattern):
        return {path.parent.relative_to(root).as_posix() for path in root.rglob(pattern)}

    of_tests = folders(Path(__file__).parent, "test_*.py")
    assert of_tests - {"promises"} == folders(PACKAGE, "__init__.py")


def test_importing_skar_imports_every_module():
    # Otherwise an empty module, installed at the path that an old pickle names, could hide one.
    program = "import sys, skar; print(*(getattr(m, '__file__', '') for m in sys.modules.values()))"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert [path for path in PACKAGE.rglob("*.py") if str(path) not in result.stdout] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {name[1] for name in imports(layer) if name[0] == "skar"}
    assert used <= set(LAYERS[LAYERS.index(layer) :])


@pytest.mark.parametrize("family", ["automatic", "lags", "var"])
def test_no_other_folder_imports_a_family(family):
    users = [layer for layer in LAYERS if ["skar", family] in (name[:2] for name in imports(layer))]
    assert users == [family]


def test_the_rest_works_without_those_families(tmp_path):
    families = ("automatic", "lags", "var")
    copy = shutil.copytree(PACKAGE, tmp_path / "skar", ignore=shutil.ignore_patterns(*families))
    text = (copy / "__init__.py").read_text()
    for module, name in [name[1::2] for name in imports("__init__") if name[1] in families]:
        text = re.sub(rf'from skar\.{module}\..*|"?\b{name}"?,', "", text)
    (copy / "__init__.py").write_text(text)
    program = "import skar; skar.backtest(skar.ARRegressor(), range(30)); print(skar.__all__)"
    command = [sys.executable, "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "AutoForecaster" not in result.stdout


@pytest.mark.parametrize("layer", ["estimation", "filtering", "process"])
def test_the_numerical_layers_need_only_numpy_and_scipy(layer):
    assert {name[0] for name in imports(layer)} - sys.stdlib_module_names == {
        "skar",
        "numpy",
        "scipy",
    }


def test_no_private_name_of_another_package_is_imported():
    assert [name for name in imports(".") if any(part.startswith("_") for part in name)] == []


def test_the_main_job_needs_no_optional_package():
    # scikit-learn may load pandas if it finds it, so hide them all and see that nothing breaks.
    program = """
from importlib.machinery import PathFinder

find, hidden = PathFinder.find_spec, ("matplotlib", "pandas", "polars", "dask", "statsmodels")
PathFinder.find_spec = lambda name, *rest: None if name in hidden else find(name, *rest)
import skar
selector = skar.TimeSeriesOrderSelector().fit(skar.datasets.load_sunspots().data)
print(selector.forecast(2), selector.best_estimator_.summary())
for call in (selector.plot, selector.forecast(2).to_frame):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "pip install matplotlib" in result.stdout
    assert "pip install pandas" in result.stdout
