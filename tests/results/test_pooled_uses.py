"""A pooled result is of one analysis, and does what a single one does."""

import maketables
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.iolib.summary2 import summary_col

from svyeff import (
    SurveyDesign,
    SvyeffError,
    SvyeffWarning,
    pool,
    svycoxph_eff,
    svyglm_eff,
    svykm_eff,
    svymean_eff,
    svymle_eff,
    svyquantile_eff,
    svytotal_eff,
)

NEW = pd.DataFrame({"age": [30, 60], "g": ["a", "c"]})


@pytest.fixture
def designs(people):
    def completed(seed):
        data, rng = people.copy(), np.random.default_rng(seed)
        data.loc[::5, "age"], data.loc[::7, "g"] = rng.integers(20, 80, 240), "abcd"[seed]
        return SurveyDesign(data, "w", strata="h", psu="psu")

    return [completed(seed) for seed in range(3)]


@pytest.fixture
def fits(designs):
    return [svyglm_eff("b ~ age + g", design, "binomial", method="ht") for design in designs]


def rubin(estimates, errors):
    between = np.var(estimates, axis=0, ddof=1) * (1 + 1 / len(estimates))
    return np.mean(estimates, axis=0), np.sqrt(np.mean(np.square(errors), axis=0) + between)


def test_predictions_are_pooled_on_the_links_scale(fits):
    each = [fit.get_prediction(NEW, which="linear") for fit in fits]
    mean, error = rubin([p.predicted_mean for p in each], [p.se_mean for p in each])
    found = pool(fits).get_prediction(NEW, which="linear")
    assert_allclose([found.predicted_mean, found.se_mean], [mean, error])
    assert_allclose(pool(fits).predict(NEW), expit(mean))


def test_margins_are_pooled_by_rubins_rules(fits):
    each, found = [fit.margins("g") for fit in fits], pool(fits).margins("g")
    expected = rubin([part.params for part in each], [part.bse for part in each])
    assert_allclose([found.params, found.bse], expected)


def test_a_domain_of_pooled_regressions_is_their_pool(designs):
    fits = [svyglm_eff("b ~ age", design, "binomial", by="g", method="ht") for design in designs]
    expected = pool([fit["c"] for fit in fits]).odds_ratios()
    pd.testing.assert_frame_equal(pool(fits)["c"].odds_ratios(), expected)
    assert list(pool(fits)) == list("abcd")


def test_table_makers_take_pooled_and_multinomial_fits(fits, designs):
    pooled = pool(fits)
    assert f"{pooled.params['age']:.4f}" in str(summary_col([pooled]))
    fit = svymle_eff("g ~ age", designs[0], "multinomial", method="ht")
    rows = maketables.ETable([fit, pooled]).df.index.get_level_values(-1)
    assert not any("\u00d7" in row for row in rows)


@pytest.mark.parametrize("verb", [svymean_eff, svytotal_eff])
def test_a_level_that_one_imputation_lacks_counts_as_zero_there(designs, verb):
    extra = designs[0].assign(g=designs[0].data["g"].mask(lambda g: g.index % 100 == 0, "e"))
    with_it, without = (verb("~ g", design, method="ht") for design in (extra, designs[1]))
    found = pool([without, with_it])
    expected = rubin([with_it.params["g[e]"], 0], [with_it.bse["g[e]"], 0])
    assert_allclose([found.params["g[e]"], found.bse["g[e]"]], expected)


def test_a_coefficient_or_domain_that_one_imputation_lacks_is_nan(designs):
    extra = designs[0].assign(g=designs[0].data["g"].mask(lambda g: g.index % 100 == 0, "e"))
    for call in lambda d: svyglm_eff("y ~ g", d), lambda d: svymean_eff("y", d, by="g"):
        with pytest.warns(SvyeffWarning, match="Some fits have no estimate"):
            found = pool([call(extra), call(designs[1])])
        assert list(found.params.isna()) == [False] * 4 + [True]


def answers(design, order):
    return design.assign(a=pd.Categorical(np.where(design.data["b"], "yes", "no"), order))


OTHERS = {
    "event": lambda d, j: svyglm_eff(
        "a ~ age", answers(d, ["no", "yes"][:: 1 - 2 * j]), "binomial"
    ),
    "threshold": lambda d, j: svymean_eff(f"I(age > {40 + j})", d),
    "bins": lambda d, j: svymean_eff(f"cut(age, c(0, {40 + j}, 99))", d),
    "quantile": lambda d, j: svyquantile_eff("y", d, 0.4 + j / 10),
    "reference": lambda d, j: svyglm_eff("y ~ g", d.subset(f"g != '{'ad'[j]}'")),
    "contrasts": lambda d, j: svyglm_eff("y ~ C(g, Sum)", d.subset(f"g != '{'cd'[j]}'")),
    "time": lambda d, j: svykm_eff("Surv(age, b) ~ 1", d).at(40 + j),
}


@pytest.mark.parametrize("other", OTHERS.values(), ids=list(OTHERS))
def test_fits_of_another_event_or_threshold_are_refused(designs, other):
    with pytest.raises(SvyeffError, match="The fits"):
        pool([other(designs[j], j) for j in (0, 1)])


@pytest.mark.parametrize(
    "other",
    [
        lambda d, j: svymean_eff("y", d.subset(f"age >= {30 + j}")),
        lambda d, j: svyglm_eff(f"I(y > {24 + j}) ~ age", d, "binomial"),
        lambda d, j: svymean_eff("y", d.subset("age >= 30 + @j")),
        lambda d, j: svyglm_eff("y ~ I(age > 30 + j)", d),
        lambda d, j: svymean_eff("y", d, by="age > 30 + @j"),
        lambda d, j: svykm_eff("Surv(age, b) ~ I(y > 25 + j)", d).at(50),
        lambda d, j: svymean_eff("y", d.subset(d.data["b"].to_numpy() == j)),
        lambda d, j: svymean_eff("y", d, standardize={"b": {0: 1 + j, 1: 2}}),
    ],
)
def test_fits_of_another_domain_or_response_warn(designs, other):
    fits = [other(designs[j], j) for j in (0, 1)]
    with pytest.warns(SvyeffWarning, match="differ"):
        pool(fits)


@pytest.mark.parametrize(
    ("fit", "own", "other"),
    [
        (lambda d: svyglm_eff("k ~ age", d, "poisson"), "rate_ratios", "hazard_ratios"),
        (lambda d: svycoxph_eff("Surv(y, b) ~ age", d), "hazard_ratios", "rate_ratios"),
    ],
)
def test_pooled_ratios_follow_rubins_rules_on_the_log_scale(designs, fit, own, other):
    fits = [fit(design) for design in designs]
    logs, errors = np.array([(each.params["age"], each.bse["age"]) for each in fits]).T
    error = np.sqrt(np.mean(errors**2) + (1 + 1 / 3) * logs.var(ddof=1))
    pooled = pool(fits)
    half = stats.t.ppf(0.95, pooled.tidy().loc["age", "df"]) * error
    found = getattr(pooled, own)(alpha=0.1).loc["age", [own[:-1], "conf_low", "conf_high"]]
    assert_allclose(found, np.exp(logs.mean() + np.array([0, -half, half])), 1e-9)
    with pytest.raises(SvyeffError, match=f"{other}.. needs pooled regressions"):
        getattr(pooled, other)()
