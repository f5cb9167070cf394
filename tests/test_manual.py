"""The manual: its examples, its formulas, its notebooks and its reference."""

import inspect
import json
import re
import runpy
from pathlib import Path
from unittest.mock import patch

import pytest

import svyeff
from svyeff._inference.method import METHODS

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("docs/**/*.md"))
PUBLIC = [svyeff, svyeff.datasets, svyeff.families, svyeff.results, svyeff.simulate, svyeff.weights]
RUNNER = runpy.run_path(str(ROOT / "scripts" / "run_manual.py"))


def python_blocks(page):
    return [each["code"] for each in RUNNER["EXAMPLE"].finditer(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda p: p.name)
def test_the_code_in_the_docs_runs(page):
    namespace = {}
    with patch.dict(METHODS):  # a page may add a method
        exec("\n".join(python_blocks(page)), namespace)
    assert any(type(value).__module__.startswith("svyeff") for value in namespace.values())


def test_the_readme_shows_what_its_example_prints(capsys):
    (code,) = python_blocks(ROOT / "README.md")
    exec(code, {})
    assert capsys.readouterr().out in (ROOT / "README.md").read_text(encoding="utf-8")
    assert code in (ROOT / "examples" / "wes.py").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_is_its_tutorial_with_results(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    page = RUNNER["as_notebook"](ROOT / "docs" / "tutorials" / f"{path.stem}.md")
    assert ["".join(cell["source"]) for cell in cells] == [cell.source for cell in page.cells]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in out.get("data", {}) for cell in code for out in cell["outputs"])


def test_stale_output_is_told_from_rounding():
    agrees = RUNNER["agrees"]
    assert agrees("x  0.9465  1,765", "x 0.9466 1,765") and agrees("-0.00", "0.00")
    assert not any(agrees("x 0.94 142", new) for new in ("x 0.97 142", "x 0.94 143", "y 0.94 142"))
    assert not agrees("1,765 rows", "1,766 rows") and not agrees("9.6664", "9.6694")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_formulas_survive_a_git_hosts_markdown(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    assert prose.count("$") % 2 == 0
    for formula in re.findall(r"\$\$.*?\$\$|\$.*?\$", prose, re.DOTALL):
        # Markdown would take these for escapes, emphasis, a table's edge or a tag.
        assert not re.search(r"\\\W|[*|<]|[})\]]_", formula), formula


def test_public_names_are_documented_with_examples():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in PUBLIC:
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                assert ">>>" in inspect.getdoc(value), name
                assert f"::: {module.__name__}.{name}\n" in reference


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def public_callables():
    plumbing = {"needed_variables", "class_column", "fit_sample", "fit_folds"}
    for module in PUBLIC:
        for value in filter(callable, (getattr(module, name) for name in module.__all__)):
            is_class = inspect.isclass(value)
            if is_class and issubclass(value, Exception):
                continue
            if not is_class or not (module is svyeff.results or value is svyeff.simulate.Study):
                yield value
            for name, member in inspect.getmembers(value, is_method) if is_class else ():
                if not name.startswith("_") and name not in plumbing:
                    yield member


@pytest.mark.parametrize(
    "function", list(dict.fromkeys(public_callables())), ids=lambda f: f.__qualname__
)
def test_each_parameter_has_its_own_type_and_default(function):
    doc = inspect.getdoc(function)
    section = re.search(r"Parameters\n-+\n(.*?)(?:\n\n\w+\n-+\n|\Z)", doc, re.DOTALL)
    kinds = dict(re.findall(r"^\**(\S.*?) : (.+)\n    \S", section[1] if section else "", re.M))
    parameters = {n: p for n, p in inspect.signature(function).parameters.items() if n != "self"}
    assert list(kinds) == list(parameters)
    for name, parameter in parameters.items():
        kind, default = kinds[name], parameter.default
        shown = getattr(default, "__name__", repr(default)).replace("'", '"')
        if kind.startswith("{"):  # in numpydoc, the first choice is the default
            assert default is parameter.empty or kind.startswith("{" + shown), name
        elif default is parameter.empty:
            assert "optional" not in kind and "default" not in kind, name
        else:
            assert kind.endswith(", optional" if default is None else f", default {shown}"), name
