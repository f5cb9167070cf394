"""The package as a whole: its layers, its public surface, its docs and its extras."""

import ast
import re
import runpy
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pandas as pd
import pytest

import svyeff
from svyeff._inference.method import METHODS

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "svyeff").rglob("*.py"))
LAYERS = [
    *("_base", "_expressions", "_formula", "_design", "families", "weights", "_scores"),
    *(
        "_inference",
        "_auxiliaries",
        "_methods",
        "_models",
        "_planning",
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


def test_no_files_import_each_other_in_a_circle():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in SOURCES}
    imports = {
        module: {m for name in imported_modules(path) for m in (name, name.rpartition(".")[0])}
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(imports).static_order())) > len(paths)


def test_each_class_has_a_name_of_its_own_and_calls_are_explicit():
    nodes = [n for p in SOURCES for n in ast.walk(ast.parse(p.read_text(encoding="utf-8")))]
    classes = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in classes.items() if count > 1] == []
    assert not any(isinstance(node, ast.Name) and node.id == "locals" for node in nodes)


def test_a_method_serves_only_the_targets_that_it_lists():
    assert not any(method.for_target("a new kind") for method in METHODS.values())
    with pytest.raises(TypeError, match="must list the targets"):
        type("Unlisted", (type(METHODS["efficient"]),), {"name": "unlisted"})


def test_the_citation_has_this_version():
    assert f"version: {svyeff.__version__}\n" in (ROOT / "CITATION.cff").read_text()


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
