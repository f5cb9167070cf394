"""Quick versions of the benchmarks, and the study runner itself.

Each bound is the target, widened by three Monte Carlo errors.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import SvyeffError, SvyeffWarning, svymean_eff
from svyeff.simulate import poisson, pps, run_study, scenario, stratified, two_stage


def assert_honest(row, draws):
    assert row["failed"] == 0
    # Roots of estimating equations have a bias of order 1 / n, so a little is allowed.
    assert abs(row["bias"]) < 0.05 * row["sd"] + 3 * row["bias_mcse"]
    assert row["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)


def assert_mse_at_most(row, bound):
    assert row["mse_ratio"] < bound + 3 * row["mse_ratio_mcse"]


@pytest.mark.parametrize(
    "rule",
    [
        poisson("size", 300),
        pps("size", 300),
        pps("size", 300, replace=True),
        stratified("h", 75, "size"),
        two_stage("block", 60, 5, "size"),
    ],
    ids=["poisson", "pps", "with replacement", "stratified", "two-stage"],
)
def test_each_rule_gives_an_honest_mean_in_setting_1(population, rule):
    population = population.assign(size=1 / population["w"], block=population.index // 10)
    study = run_study(
        population, rule, "y ~ x", ["efficient"], fit=svymean_eff, setting=1, draws=80
    )
    assert_allclose(study.draws["target"], population["y"].mean())
    assert_honest(study.table.loc["efficient", "y"], 80)
    assert study.table.loc[("efficient", "y"), "mse_ratio"] < 0.8


def test_a_studys_table_follows_from_its_draws_for_any_n_jobs():
    one, two = (
        run_study(scenario("S2"), estimators=["unweighted"], draws=12, n_jobs=jobs)
        for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one.table, two.table)
    errors = (
        one.draws.query("term == 'x'").pivot(index="draw", columns="estimator", values="estimate")
        - 1
    )
    row = one.table.loc["unweighted", "x"]
    assert_allclose(row["bias"], errors["unweighted"].mean())
    assert_allclose(row["mse_ratio"], (errors["unweighted"] ** 2).sum() / (errors["ht"] ** 2).sum())
    assert [label.get_text() for label in one.plot().axes[0].get_xticklabels()] == [
        "ht",
        "unweighted",
    ]


def test_a_studys_formula_sees_the_callers_functions(population):
    def doubled(x):
        return 2 * x

    studies = [
        run_study(population, poisson(n=100), f"y ~ {term}", [], draws=2)
        for term in ("doubled(x)", "I(2 * x)")
    ]
    assert_allclose(studies[0].draws["estimate"], studies[1].draws["estimate"])


def test_a_study_reports_failures(population):
    with pytest.warns(SvyeffWarning, match="failed on .* draws"):
        study = run_study(population, poisson(n=9), "b ~ x", [], family="binomial", draws=30)
    assert 0 < study.table["failed"].iloc[0] < 30
    with pytest.raises(SvyeffError, match="method='best'"):
        run_study(scenario("S1"), estimators=["best"], draws=2)
