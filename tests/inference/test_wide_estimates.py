"""Tables, factors and domains give the same numbers, whether or not rows by cells is built."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import svyeff
from svyeff import SurveyDesign, SvyeffError, svyglm_eff, svymean_eff, svytable_eff
from svyeff._api import run
from svyeff._base import tall
from svyeff.results.domains_in_one_pass import OnePassResults


def population(size=4000):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"psu": rng.integers(40, size=size), "x": rng.normal(size=size)})
    d["area"], d["sex"] = rng.choice(list("abcdefghijkl"), size), rng.choice(["f", "m"], size)
    d["y"] = d["x"] + rng.normal(size=size)
    d["band"] = np.array(list("pqr"))[np.digitize(d["y"], [-0.5, 0.5])]
    d["w"] = 1 / np.clip(0.25 * np.exp(0.3 * d["y"]), 0.02, 0.9)
    return d.assign(stratum=d["psu"] % 5, answers=rng.random(size) < 0.8, u=rng.random(size))


WHOLE = population()
DATA = WHOLE[WHOLE["u"] < 1 / WHOLE["w"]]
FRAME = WHOLE[["x", "area", "sex"]]
TOTALS = {"sex": WHOLE["sex"].value_counts().to_dict(), "x": WHOLE["x"].sum()}


def clustered(**keywords):
    return SurveyDesign(DATA, "w", strata="stratum", psu="psu", **keywords)


def two_phases(**keywords):
    cohort = FRAME.join(DATA[["y", "band"]]).assign(psu=WHOLE["psu"], prob=1 / WHOLE["w"])
    return SurveyDesign.two_phase(cohort, cohort["y"].notna(), probs="prob", **keywords)


DESIGNS = {
    "clusters": clustered,
    "rows": lambda: SurveyDesign(DATA, "w", strata="stratum"),
    "N": lambda: clustered(N=4000),
    "N, by rows": lambda: SurveyDesign(DATA, "w", N=4000, about="population"),
    "frame": lambda: clustered(population=FRAME),
    "frame, by rows": lambda: SurveyDesign(DATA, "w", population=FRAME).subset("sex == 'f'"),
    "raked": lambda: clustered().calibrate(TOTALS, "raking"),
    "raked, by rows": lambda: SurveyDesign(DATA, "w", N=4000).calibrate(TOTALS, "raking"),
    "trimmed": lambda: SurveyDesign(DATA, "w", N=4000).trim(upper=8),
    "nonresponse": lambda: clustered().adjust_nonresponse("answers", "~ sex + x"),
    "replicates": lambda: clustered(N=4000).as_replicate("bootstrap", replicates=10),
    "two phases": lambda: two_phases(),
    "two phases, in clusters": lambda: two_phases(psu="psu").subset("sex == 'f'"),
}


def table(design, *given):
    auxiliaries = "~ x" if design.setting == 1 else None
    return svytable_eff("~ area + band", design, *given, auxiliaries=auxiliaries)


FITS = {
    "counts": table,
    "shares of rows": lambda design: table(design, "row"),
    "means": lambda design: svymean_eff("~ area + y", design),
    "ratios": lambda design: svyeff.svyratio_eff("~ area", "~ I(y + 9)", design),
    "census": lambda design: svyglm_eff("y ~ x + area", design, method="census"),
    "efficient": lambda design: svyglm_eff("y ~ x + area", design),
}


def assert_same(one, other):
    assert_allclose(one.params, other.params, 1e-8, 1e-10)
    assert_allclose(one.cov_params(), other.cov_params(), 1e-8, 1e-9 * one.bse.max() ** 2)
    assert_allclose(one.conf_int(), other.conf_int(), 1e-7, 1e-7 * one.bse.max())


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("design", DESIGNS)
def test_unbuilt_columns_give_the_same_fit(design, fit, monkeypatch):
    design = DESIGNS[design]()
    built = FITS[fit](design)
    monkeypatch.setattr(tall, "MIN_CELLS", 0)
    assert_same(FITS[fit](design), built)


@pytest.mark.parametrize("normalize", [None, "row"])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_table_is_never_built(design, normalize, monkeypatch):
    design, widths, build = DESIGNS[design](), [0], tall.Unbuilt.built

    def watched(matrix):
        widths.append(matrix.shape[1] * (len(matrix) > 200))
        return build(matrix)

    monkeypatch.setattr(tall, "MIN_CELLS", 5_000)
    monkeypatch.setattr(tall.Unbuilt, "built", watched)
    monkeypatch.setattr(svyeff._base.tuning, "NEGLIGIBLE_LEVERAGE", 0.2)  # as in a large sample
    found = table(design, normalize)
    assert found.summary().to_frame().shape[0] == 36
    assert isinstance(found._solution.influence, tall.Unbuilt)
    assert max(widths) < 36


@pytest.mark.parametrize("verb", [svymean_eff, svyeff.svytotal_eff])
@pytest.mark.parametrize("design", ["N, by rows", "raked", "raked, by rows", "trimmed"])
def test_domains_take_one_pass_after_an_adjustment(design, verb, monkeypatch):
    design = DESIGNS[design]()
    one_pass = verb("~ y + band", design, by="area")
    monkeypatch.setattr(run, "fit_in_one_pass", lambda *_: None)
    one_by_one = verb("~ y + band", design, by="area")
    assert isinstance(one_pass, OnePassResults)
    assert_same(one_pass, one_by_one)
    assert_same(one_pass.ht, one_by_one.ht)
    assert one_pass.warnings == one_by_one.warnings


def test_too_many_cells_are_refused_at_once():
    with pytest.raises(SvyeffError, match="The limit is 2,000"):
        svytable_eff("~ psu + area + band + sex", clustered())


def test_a_predicted_score_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(svyeff._base.sizes, "_SURELY_FITS", 0)
    monkeypatch.setattr(svyeff._base.sizes, "_memory_limit", lambda: 100 * 13 * len(DATA))
    design = clustered(population=FRAME)
    assert len(svyglm_eff("y ~ sex + area", design).params) == 13
    with pytest.raises(SvyeffError, match="predicted score has 13 columns"):
        svyglm_eff("y ~ sex + area", design, auxiliaries="~ x")


def test_a_fit_uses_one_thread_and_gives_the_others_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def watched(x):
        seen.append(threads())
        return x

    seen = []
    with threadpool_limits(2, "blas"):
        before = threads()
        svyglm_eff("y ~ watched(x)", clustered())
        assert seen[-1] == {1} and threads() == before
