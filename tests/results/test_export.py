import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from svyeff import (
    SurveyDesign,
    SvyeffError,
    compare,
    describe,
    pool,
    svyglm_eff,
    svymean_eff,
    svymle_eff,
)


@pytest.fixture
def design(households):
    return SurveyDesign(households, "w", strata="h", psu="psu")


@pytest.fixture
def fit(design):
    return svyglm_eff("b ~ gappy + area", design, "binomial")


def test_ratios_are_the_exponentials_of_coefficients_and_limits(design, fit):
    heads = ["estimate", "conf_low", "conf_high"]
    by = svyglm_eff("k ~ x", design, "poisson", by="sex")
    pooled = pool([svyglm_eff(f"b ~ pv{j}", design, "binomial") for j in (1, 2)])
    for each in (fit, by, pooled, svyglm_eff("log(x) ~ b", design), fit.t_test("gappy = 0")):
        plain, found = each.tidy(), each.tidy(exponentiate=True)
        assert_allclose(found[heads], np.exp(plain[heads]))
        assert_allclose(found["p_value"], plain["p_value"])
    assert list(svymle_eff("x ~ b", design, "gamma").tidy(exponentiate=True).index) == [
        "Intercept",
        "b",
    ]
    table = compare(fit, fit.ht, exponentiate=True)
    assert_allclose(table.to_frame()["ht"], fit.ht.tidy(exponentiate=True)[heads])
    assert "Odds ratios" in str(table) and re.search(r"\d\.\d\d \(\d\.\d\d, \d\.\d\d\)", str(table))
    for each in (svyglm_eff("y ~ x", design), svymean_eff("~ y", design)):
        with pytest.raises(SvyeffError, match="logit or log link"):
            each.tidy(exponentiate=True)


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("area", "Area: b vs a"),
        ("relevel(area, 'c')", "Area: a vs c"),
        ("C(area, Treatment('b'))", "Area: a vs b"),
        ("factor(h)", "h: 2 vs 1"),
        ("I(x > 3)", "x > 3"),
        ("x + x:sex", "x \u00d7 (sex: M vs F)"),
        ("0 + area", "Area: a"),
        ("poly(x, 2)", "poly(x, 2)[2]"),
    ],
)
def test_labels_name_the_reference_level(design, term, label):
    fit = svyglm_eff(f"y ~ {term}", design, method="ht")
    assert label in fit.tidy(labels={"area": "Area"}).index
    assert label in str(compare(fit, labels={"area": "Area"}))


def test_a_summary_names_reference_levels_and_tests_no_mean(design, fit):
    assert ("Reference", "area = a") in fit.summary().facts
    means = svymean_eff("~ y + area", design, by=["sex", "b"])
    table = means.tidy()
    assert table["p_value"].isna().all() and "p" not in means.summary().shown
    assert table.loc["sex=M, b=0: area[c]", ["sex", "b", "parameter"]].tolist() == [
        "M",
        0,
        "area[c]",
    ]
    assert "sex = M, b = 0; area: c" in means.tidy(labels=True).index
    assert 0 < means.t_test("sex=F, b=0: y = sex=M, b=0: y").tidy()["p_value"].iloc[0] < 1


def awkward_tables(design, fit):
    labels = {"area": "50% & more_{x} \u2265 \u03b2 #1", "gappy": "[a] $5 ~ \\b \u00e9"}
    described = describe(design, ["gappy", "area"], "sex", labels=labels)
    return fit.summary(), compare(fit, fit.ht, exponentiate=True, labels=labels), described


def test_latex_keeps_warnings_in_comments(design, fit):
    for table in awkward_tables(design, fit):
        lines = table.as_latex().splitlines()
        assert all(line.startswith("%") for line in lines if "Dropped" in line or "Warn" in line)
        assert table.warnings and "Warning" in lines[0]
        body = [line for line in table.as_latex(table_only=True).splitlines() if line[0] != "%"]
        assert "begin{tabular}" in body[0] and body[-1] == r"\end{tabular}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(design, fit, tmp_path):
    body = "\n".join(table.as_latex() for table in awkward_tables(design, fit))
    text = "\\documentclass{article}\\begin{document}\n" + body + "\n\\end{document}"
    (tmp_path / "paper.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_other_table_makers_show_our_numbers(fit):
    maketables = pytest.importorskip("maketables")
    number = f"{fit.params['gappy']:.3f}"
    assert number in summary_col([fit, fit.ht], float_format="%.3f").as_text()
    assert number in maketables.ETable([fit, fit.ht]).make(type="tex")
    plugin = maketables.extractors.PluginExtractor()
    table = plugin.coef_table(fit)
    assert_allclose(table[["ci90l", "ci90u"]], fit.conf_int(0.1))
    assert (plugin.depvar(fit), plugin.stat(fit, "N"), plugin.stat(fit, "aic")) == (
        "b",
        fit.nobs,
        None,
    )
    assert plugin.var_labels(fit)["area[T.b]"] == "area: b vs a"


def test_the_example_makes_two_tables_in_under_25_lines(capsys):
    path = Path(__file__).parents[2] / "examples" / "two_tables.py"
    runpy.run_path(str(path))
    printed = capsys.readouterr().out
    assert len(path.read_text().splitlines()) < 25 and "mean (SE)" in printed and "Odds" in printed


def test_only_logs_are_exponentiated(design, fit):
    risks = fit.margins("area")
    ratio = risks.params["area=b"] / risks.params["area=a"]
    for text in ("log(area=b / area=a)", "log(area=b) - log(area=a)"):
        assert_allclose(risks.contrast(text).tidy(exponentiate=True)["estimate"], ratio)
    doubled = fit.contrast("2 * gappy").tidy(exponentiate=True)
    assert_allclose(doubled["estimate"], np.exp(fit.params["gappy"]) ** 2)
    refused = (
        risks,
        fit.get_margeff(),
        risks.contrast("area=b / area=a"),
        risks.t_test("area=b = area=a"),
        fit.contrast("exp(gappy)"),
        svymean_eff("~ x + y", design).contrast("x - y"),
        pool([svyglm_eff(f"b ~ pv{j} + sex", design, "binomial") for j in (1, 2)]).margins("sex"),
    )
    for each in refused:
        with pytest.raises(SvyeffError, match="is for logs"):
            each.tidy(exponentiate=True)


def test_coefficients_with_different_references_get_lines_of_their_own(design):
    fits = [svyglm_eff("y ~ area", each) for each in (design, design.subset("area != 'a'"))]
    shown = compare(fits, names=["all", "some"]).shown
    assert list(shown.loc["area: c vs a"] == "") == [False, True]
    assert list(shown.loc["area: c vs b"] == "") == [True, False]


def test_margins_keep_their_labels_and_the_fits_warnings(design, fit):
    labels = {"area": "Area"}
    assert "Area: b vs a" in fit.get_margeff().tidy(labels=labels).index
    assert fit.margins("area").tidy(labels=labels).index[0] == "Area = a"
    summary = fit.margins("area").summary()
    assert summary.warnings == fit.warnings != []
    assert dict(summary.facts)["Method"] == "efficient score"
    crude = svyglm_eff("b ~ area", design, "binomial").margins("area")
    both = compare({"crude": crude, "adjusted": fit.margins("area")}).to_frame()
    assert_allclose(both["crude", "estimate"], crude.params)


def test_domains_and_pools_say_where_a_method_is(design):
    with pytest.raises(AttributeError, match=r"result\['F'\].margins"):
        svyglm_eff("y ~ area", design, by="sex").margins("area")
    with pytest.raises(AttributeError, match=r"result\.fits"):
        pool([svyglm_eff(f"y ~ pv{j}", design) for j in (1, 2)]).aic  # noqa: B018
