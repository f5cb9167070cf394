"""The truth is not refused, rescaled weights are, and trouble stays in its domain."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, SvyeffError, SvyeffWarning, pool, svyglm_eff, svymean_eff


def refusals(sizes, clusters, factor):
    rng, count = np.random.default_rng(0), 0
    for _ in range(300):
        psu = np.repeat(range(clusters), rng.choice(sizes, clusters, replace=False))
        try:
            w = factor * len(sizes) / clusters
            SurveyDesign({"psu": psu, "w": np.full(len(psu), w)}, "w", psu="psu", N=sizes.sum())
        except SvyeffError:
            count += 1
    return count / 300


@pytest.mark.parametrize("clusters", [3, 6, 40])
def test_few_unequal_clusters_are_not_refused_unless_rescaled(clusters):
    sizes = np.ceil(np.random.default_rng(1).lognormal(1, 1.2, 800)).astype(int)
    assert refusals(sizes, clusters, 1) < 0.01
    assert refusals(sizes, clusters, 1000) == 1


def test_a_small_domain_may_far_outweigh_its_size(data, population):
    heaviest = data["w"].nlargest(3).index
    data["place"] = np.where(data.index.isin(heaviest), "hamlet", "city")
    is_hamlet = population["x"].isin(data["x"][heaviest]) | (population.index < 4)
    frame = population.assign(place=np.where(is_hamlet, "hamlet", "city"))
    fit = svymean_eff("y ~ x", SurveyDesign(data, "w", population=frame), by="place")
    assert fit.params.notna().all()


def test_a_miscoded_domain_is_refused_alone(data, population):
    frame = population.assign(g=population["g"].mask(population["g"] == "c", "C"))
    design = SurveyDesign(data, "w", population=frame)
    with pytest.warns(SvyeffWarning, match="No estimate could be made in 1 domain"):
        fit = svymean_eff("y ~ x", design, by="g")
    assert fit.params.isna().tolist() == [False, False, True]
    months = SurveyDesign(data, "w", population=population.assign(age=population["age"] + 25))
    with pytest.raises(SvyeffError, match="same units and coding"):
        svymean_eff("y ~ x", months.subset("age < 50"))


@pytest.mark.parametrize("fit", [svymean_eff, svyglm_eff])
def test_a_level_that_one_domain_lacks_costs_the_others_nothing(data, population, fit):
    for table in (data, population):
        table["kind"] = np.select([table["x"] > 2, table["x"] > 0], ["rare", "high"], "low")
    design = SurveyDesign(data.query("g != 'a' or kind != 'rare'"), "w", population=population)
    with pytest.warns(SvyeffWarning, match="g=a.*'rare'"):
        found = fit("y ~ kind", design, by="g")
    assert found["a"].bse.notna().all()
    assert_allclose(found["b"].params, fit("y ~ kind", design.subset("g == 'b'")).params)


def test_a_domain_too_small_for_its_auxiliaries_keeps_its_estimate(data, population):
    design = SurveyDesign(data, "w", population=population)
    assert_allclose(
        svymean_eff("y ~ g + x", design, by="g").params, svymean_eff("y ~ x", design, by="g").params
    )
    with pytest.warns(SvyeffWarning, match="too few rows for the auxiliaries"):
        fit = svymean_eff("y ~ x + age", design.subset(f"x >= {data['x'].nlargest(2).min()}"))
    assert fit.params.notna().all()


def test_equal_bins_hold_the_whole_frame(data, population):
    design = SurveyDesign(data, "w", population=population[["x"]])
    fit = svymean_eff("~ y", design, by="cut(x, 3)")
    edges = np.linspace(data["x"].min(), data["x"].max(), 4)
    sizes = pd.cut(population["x"], [-np.inf, *edges[1:3], np.inf]).value_counts(sort=False)
    assert all(f"N = {n:,}" in str(fit[level]) for level, n in zip(fit, sizes, strict=True))


def test_one_domain_of_a_pooled_fit(data):
    design = SurveyDesign(data.assign(y1=data["y"], y2=data["y"] + data["x"]), "w")
    pooled = pool([svymean_eff(name, design, by="g") for name in ("y1", "y2")])
    assert_allclose(pooled["b"].bse, pooled.bse.iloc[1])
