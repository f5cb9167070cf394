"""The package as a whole: its layers, its public surface, its docs and its extras."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import svyeff

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_base", "_expressions", "_formula", "_design", "families", "weights", "_scores"),
    *(
        "_inference",
        "_auxiliaries",
        "_methods",
        "_models",
        "results",
        "_targets",
        "_api",
        "datasets",
        "simulate",
    ),
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    def layer(name):
        return LAYERS.index(name)

    for path in (ROOT / "svyeff").rglob("*.py"):
        own = path.relative_to(ROOT / "svyeff").parts[0]
        for package, *inside in (name.split(".") for name in imported_modules(path)):
            assert package != "formulaic" or own == "_expressions", path
            if package == "svyeff" and own != "__init__.py":
                assert layer(inside[0]) <= layer(own), (path, inside)


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == {name.lstrip("_") for name in LAYERS} - {"datasets"}


def test_only_a_methods_own_file_tests_for_it():
    compared = re.compile(r"""method(\.name)? (==|!=|in|not in) [("']""")
    sources = (ROOT / "svyeff").rglob("*.py")
    assert not [path for path in sources if compared.search(path.read_text(encoding="utf-8"))]


def test_importing_loads_nothing_slow_or_optional():
    code = "import svyeff, sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"statsmodels", "matplotlib", "sklearn", "joblib", "scipy.stats"}


def test_a_missing_extra_says_what_to_install(monkeypatch, data):
    fit = svyeff.svymean_eff("~y", svyeff.SurveyDesign(data, "w"))
    for module, package, action in [
        ("matplotlib.pyplot", "matplotlib", fit.plot),
        ("sklearn", "scikit-learn", lambda: svyeff.weights.LearnerWeights(None)),
        (
            "pyarrow",
            "pyarrow",
            lambda: svyeff.SurveyDesign({"w": [2]}, "w", population="a.parquet"),
        ),
    ]:
        with monkeypatch.context() as patched:
            patched.setitem(sys.modules, module, None)
            with pytest.raises(ImportError, match=f"pip install {package}") as caught:
                action()
        assert isinstance(caught.value, svyeff.SvyeffError)


@pytest.mark.parametrize("name", ["wes", "health"])
def test_the_generator_makes_the_bundled_files(tmp_path, name):
    runpy.run_path(str(ROOT / "datasets" / f"make_{name}.py"))["main"](tmp_path)
    for file in (f"{name}_sample.csv", f"{name}_frame_cells.csv"):
        made, bundled = (pd.read_csv(at / file) for at in (tmp_path, ROOT / "svyeff" / "datasets"))
        pd.testing.assert_frame_equal(made, bundled)
