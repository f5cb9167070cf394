"""fixed_size, about and joint_probs."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    svyglm_eff,
    svykm_eff,
    svymean_eff,
    svytable_eff,
    svytotal_eff,
)

POISSON = {"fixed_size": False, "about": "population"}


def ht_variance(design, **keywords):
    return svytotal_eff("~ pos", design, method="ht", **keywords).bse.to_numpy() ** 2


def asks(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return sum("fixed in advance" in str(each.message) for each in caught)


@pytest.mark.parametrize("strata", [None, "h"])
def test_poisson_variances_are_the_closed_forms(data, strata):
    a, c, n = data["w"] * data["pos"], 1 - 1 / data["w"], len(data)
    design = SurveyDesign(data, "w", strata=strata, **POISSON)
    assert_allclose(ht_variance(design), c @ a**2)
    assert_allclose(ht_variance(design, by="g"), (c * a**2).groupby(data["g"]).sum())
    assert_allclose(ht_variance(design.as_replicate()), c @ a**2)
    assert_allclose(ht_variance(design, cov_type="bootstrap", replicates=900), c @ a**2, rtol=0.15)
    process = SurveyDesign(data, "w", strata=strata, fixed_size=False)
    assert_allclose(ht_variance(process), n / (n - 1) * a @ a)
    assert_allclose(ht_variance(process, by="g"), n / (n - 1) * (a**2).groupby(data["g"]).sum())


def test_whole_clusters_can_enter_independently(data):
    data["w"] = 2 + data["area"]
    totals, c = (data["w"] * data["pos"]).groupby(data["area"]).sum(), 1 - 1 / (2 + np.arange(12))
    assert_allclose(ht_variance(SurveyDesign(data, "w", psu="area", **POISSON)), c @ totals**2)


def test_a_fixed_size_has_hajeks_variance_in_which_certain_units_have_no_part(data):
    data.loc[:19, ["w", "pos"]] = 1, 1e4
    expected = 0
    for _, rows in data[20:].groupby("h"):
        a, c = rows["w"] * rows["pos"], 1 - 1 / rows["w"]
        expected += len(a) / (len(a) - 1) * c @ (a - np.average(a, weights=c)) ** 2
    design = SurveyDesign(data, "w", strata="h", about="population")
    assert_allclose(ht_variance(design), expected)
    assert_allclose(ht_variance(design.as_replicate()), expected, rtol=0.01)
    assert_allclose(ht_variance(design, cov_type="bootstrap", replicates=900), expected, rtol=0.15)


@pytest.mark.parametrize("fit", [svymean_eff, svytotal_eff, svyglm_eff])
@pytest.mark.parametrize("by", [None, "g"])
def test_about_is_an_fpc_where_chances_are_equal(data, fit, by):
    data["w"] = 2.0 + data["h"]
    data["size"] = data.groupby("h")["w"].transform("sum")

    def table(**keywords):
        return fit("y ~ 1", SurveyDesign(data, "w", strata="h", **keywords), by=by).tidy()

    columns = ["estimate", "std_error", "conf_low"]
    assert_allclose(table(about="population")[columns], table(fpc="size")[columns])
    assert_allclose(table(fpc="size", about="superpopulation")[columns], table()[columns])


@pytest.mark.parametrize("fixed_size", [None, True, False])
def test_about_leaves_the_estimates_alone(data, known, fixed_size):
    designs = [
        SurveyDesign(data, "w", about=about, fixed_size=fixed_size, **known)
        for about in ("population", "superpopulation")
    ]
    for fit in (svymean_eff, lambda *given: svyglm_eff(*given, method="census")):
        finite, process = (fit("y ~ x", design) for design in designs)
        assert_allclose(finite.params, process.params)
        assert (finite.bse < process.bse).all()
        assert "finite population" in " ".join(str(finite).split())


@pytest.mark.parametrize("fixed_size", [None, True])
def test_joint_probabilities_give_an_unbiased_variance(fixed_size):
    """Every sample of three from six, with chances in proportion to a product."""
    y, size = np.array([9.0, 1, 14, 2, 3, 30]), np.array([1.0, 1.2, 1.4, 1.6, 1.8, 2])
    samples = [list(each) for each in itertools.combinations(range(6), 3)]
    probs = np.array([size[each].prod() for each in samples])
    probs /= probs.sum()
    inside = np.array([np.isin(range(6), each) for each in samples]) * 1.0
    joint = (inside.T * probs) @ inside
    fits = [
        svytotal_eff(
            "~ y",
            SurveyDesign({"y": y[s]}, joint_probs=joint[np.ix_(s, s)], fixed_size=fixed_size),
            method="ht",
        )
        for s in samples
    ]
    totals, variances = np.array([[f.params.iloc[0], f.bse.iloc[0] ** 2] for f in fits]).T
    assert_allclose(probs @ totals, y.sum())
    assert_allclose(probs @ variances, probs @ (totals - y.sum()) ** 2)


def independent(data):
    p = 1 / data["w"].to_numpy()
    return np.outer(p, p) + np.diag(p - p**2)


def test_joint_probabilities_serve_every_fit(data, known):
    matrix = pd.DataFrame(independent(data)).iloc[::-1, ::-1]  # matched by its labels
    exact, messages = (
        SurveyDesign(data, "w", **k, **known) for k in ({"joint_probs": matrix}, POISSON)
    )
    for fit in (
        lambda d: svyglm_eff("y ~ x", d),
        lambda d: svytotal_eff("y ~ x", d, by="g"),
        lambda d: svymean_eff("y ~ x", d.calibrate({"x": 0}, N=6000)),
    ):
        assert_allclose(fit(exact).cov_params(), fit(messages).cov_params(), rtol=1e-6, atol=1e-6)
    curves = (svykm_eff("Surv(time, b) ~ 1", d, by="g").tidy() for d in (exact, messages))
    pd.testing.assert_frame_equal(*curves)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"joint_probs": m[1:]}, "a row and a column for each"),
        (lambda m: {"joint_probs": m * np.tri(len(m))}, "not a probability"),
        (lambda m: {"joint_probs": m * (1 - 0.1 * np.tri(len(m), k=-1))}, "mirror"),
        (lambda m: {"joint_probs": m[::-1, ::-1]}, "order of the data's rows"),
        (lambda m: {"joint_probs": m, "fixed_size": True}, "drawn independently"),
        (lambda m: {"joint_probs": m, "fpc": 6000}, "does not go with fpc"),
        (lambda m: {"joint_probs": m, "about": "superpopulation"}, "does not go with about"),
        (lambda m: {"about": "finite"}, "about='finite'"),
        (lambda m: {"fixed_size": "no"}, "fixed_size='no'"),
        (
            lambda m: {
                "repweights": 1 / np.c_[np.diag(m), np.diag(m)],
                "rep_type": "JK1",
                **POISSON,
            },
            "into the repweights",
        ),
    ],
)
def test_mistakes(data, change, message):
    with pytest.raises(SvyeffError, match=message):
        SurveyDesign(data, "w", **change(independent(data)))


def test_pairings_that_are_refused(data):
    with pytest.raises(SvyeffError, match="cannot be made from joint_probs"):
        SurveyDesign(data, joint_probs=independent(data)).as_replicate()
    with pytest.raises(SvyeffError, match="BRR does not go with fixed_size=False"):
        SurveyDesign(data, "w", fixed_size=False).as_replicate("BRR")
    with pytest.raises(SvyeffError, match="rescaling"):
        SurveyDesign(data, data["w"] / data["w"].mean(), about="population")
    with pytest.raises(SvyeffError, match="only one PSU that was not taken with certainty"):
        ht_variance(SurveyDesign({"pos": [1, 2, 3], "w": [1, 1, 5]}, "w", about="population"))


def test_a_total_asks_once_where_the_size_matters(data, known):
    unsaid = SurveyDesign(data, "w", **known)
    assert asks(lambda: svytotal_eff("~ age", unsaid, method="ht")) == 1
    assert asks(lambda: svytotal_eff("~ age", unsaid, by="g == 'a'", method="ht")) == 1
    assert asks(lambda: svytable_eff("~ I(x > -1)", unsaid, method="ht")) == 1
    assert not asks(lambda: svytotal_eff("~ I(x - 0.1)", unsaid, method="ht"))
    assert not asks(lambda: svymean_eff("~ age", unsaid))
    for messages in ({"fixed_size": True}, {"fixed_size": False}, {"strata": "h"}):
        assert not asks(lambda: svytotal_eff("~ age", SurveyDesign(data, "w", **messages)))  # noqa: B023
    assert_allclose(ht_variance(unsaid), ht_variance(SurveyDesign(data, "w", fixed_size=True)))


def test_given_n_a_domains_total_has_a_random_size_too(data, population):
    unsaid, messages = (SurveyDesign(data, "w", N=6000, fixed_size=f) for f in (None, False))
    for fit in (
        lambda d: svytotal_eff("~ age", d.subset("x > -1")),
        lambda d: svytotal_eff("~ age", d, by="g"),
        lambda d: svytotal_eff("~ age", d),
    ):
        assert_allclose(fit(unsaid).cov_params(), fit(messages).cov_params(), atol=1e-3)
        assert_allclose(fit(unsaid).efficiency, fit(messages).efficiency)


def test_the_weights_scale_does_not_matter_with_an_fpc(data):
    raw, scaled = (
        svyglm_eff("y ~ x", SurveyDesign(data, data["w"] / by, fpc=6000), weight_model="loglinear")
        for by in (1, data["w"].mean())
    )
    assert_allclose(scaled.bse, raw.bse, rtol=1e-6)


def test_supplied_replicates_say_that_they_ignore_a_random_size(data):
    columns = SurveyDesign(data, "w").as_replicate("bootstrap", replicates=9).repweights
    with pytest.warns(SvyeffWarning, match="fixed_size=False is not used"):
        SurveyDesign(data, "w", repweights=columns, rep_type="bootstrap", fixed_size=False)
