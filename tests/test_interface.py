"""What was released keeps working. reference/make_interface.py recorded each release."""

import inspect
import json
import pickle
import runpy
import typing
from pathlib import Path

import pytest

import svyeff

REFERENCE = Path(__file__).parent / "reference"
NOW = runpy.run_path(str(REFERENCE / "make_interface.py"))["interface"]()
# Each is None now: mse is then False except for "ACS", and fixed_size is unsaid.
WIDENED = {
    ("SurveyDesign", "mse"),
    ("results.PooledResults.margins", "variables"),
    ("SurveyDesign", "fixed_size"),
}
VERBS = [getattr(svyeff, name) for name in svyeff.__all__ if name.endswith("_eff")]
for same_with_by in (svyeff.svykm_eff, svyeff.svycdf_eff, svyeff.svyranktest_eff):
    VERBS.remove(same_with_by)


@pytest.mark.parametrize(
    "release", sorted(REFERENCE.glob("interface-*.json")), ids=lambda p: p.stem
)
def test_every_released_name_argument_and_position_is_kept(release):
    for path, then in json.loads(release.read_text()).items():
        now = {name: (kind, default) for name, kind, default in NOW[path]}
        for position, (name, kind, default) in enumerate(then):
            assert now[name][0] == kind, (path, name)
            assert now[name][1] == default or (path, name) in WIDENED, (path, name)
            assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == name, (path, name)
        added = set(now) - {name for name, *_ in then} if then else ()
        assert all(now[name][1] != "required" for name in added), path


def test_results_keep_their_released_attributes(data):
    fit = svyeff.svyglm_eff("y ~ x", svyeff.SurveyDesign(data, "w"), by="g")
    shared = {"method", "cov_type", "setting", "nobs", "df_resid"}
    for result, names in (
        (fit, shared | {"domains"}),
        (fit["a"], shared | {"check", "weight_model"}),
        (fit["a"].weight_model, {"name", "description", "llf"}),
        (fit["a"].get_prediction(), {"predicted_mean", "se_mean"}),
        (fit["a"].get_margeff(), {"margeff", "margeff_se", "effect", "sd", "tvalue", "pvalue"}),
        (fit["a"].diagnostics(), {"informativeness", "curvature", "effective_n", "influential"}),
    ):
        assert names <= set(dir(result))


@pytest.mark.parametrize("verb", VERBS, ids=lambda verb: verb.__name__)
def test_overloads_take_the_keywords_that_the_verb_does(verb):
    def keywords(overload):
        *own, shared = inspect.signature(overload).parameters.values()
        (listed,) = typing.get_args(shared.annotation)
        return sorted([*(each.name for each in own), *listed.__annotations__])

    expected = sorted(inspect.signature(verb).parameters)
    assert [keywords(each) for each in typing.get_overloads(verb)] == [expected] * 2


def test_tab_offers_the_public_names_alone():
    for module in (svyeff, svyeff.families, svyeff.results, svyeff.simulate, svyeff.weights):
        assert dir(module) == sorted(module.__all__)
    on_disk = {path.stem for path in Path(svyeff.__file__).parent.iterdir()}  # what editors list
    assert {name for name in on_disk if name[0] != "_"} <= {*svyeff.__all__, "py"}


def test_the_typed_example_runs(capsys):
    runpy.run_path(str(REFERENCE.parents[1] / "examples" / "typed.py"))
    assert "efficient" in capsys.readouterr().out


def test_a_pickle_of_another_version_says_so(data, monkeypatch):
    stored = pickle.dumps(svyeff.svymean_eff("~ y", svyeff.SurveyDesign(data, "w")))
    monkeypatch.setattr("svyeff.results.fit.__version__", "9.9")
    with pytest.warns(svyeff.SvyeffWarning, match="pickled by svyeff .*, not 9.9"):
        pickle.loads(stored)
