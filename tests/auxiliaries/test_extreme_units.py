"""Auxiliaries where a few of the frame's units could rule a fit, as with a log link."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, svycoxph_eff, svyglm_eff, svymle_eff
from svyeff._models import frame_slots

SIZE, DRAWS = 3000, 40


def cohort(seed, slope):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, SIZE))
    mean = np.exp(slope * x + z / 2)
    life, follow_up = rng.exponential(1 / mean), rng.exponential(2, SIZE)
    d = pd.DataFrame({"x": x, "z": z, "count": rng.poisson(mean), "amount": rng.gamma(2, mean / 2)})
    d = d.assign(
        t=np.minimum(life, follow_up), e=life < follow_up, site=rng.integers(40, size=SIZE)
    )
    noise = rng.normal(0, 0.3, SIZE)
    return d.assign(cheap=x + noise, guess=d["count"] * np.exp(noise), sampled=d.index < 300)


def study(data, costly):
    known = data.assign(**{costly: data[costly].where(data["sampled"])})
    return SurveyDesign.two_phase(known, "sampled")


def errors(fit, slope, costly="x"):
    """Of each draw's slopes: (draws, 2) for the fit, for its standard errors, and for HT."""
    fits = [fit(study(cohort(seed, slope), costly)) for seed in range(DRAWS)]
    truth = pd.Series({"x": slope, "z": 0.5})
    each = [[f.params - truth, f.bse, f.ht.params - truth] for f in fits]
    return np.moveaxis([[part[truth.index] for part in parts] for parts in each], 1, 0)


def size(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


@pytest.mark.parametrize("auxiliaries", [None, "~ cheap", "~ exp(cheap)"])
@pytest.mark.parametrize(
    ("verb", "response", "family"),
    [(svyglm_eff, "count", "poisson"), (svymle_eff, "amount", "gamma")],
)
def test_a_predicted_covariate_cannot_drag_the_fit(verb, response, family, auxiliaries):
    given = {"family": family, "link": "log", "method": "census", "auxiliaries": auxiliaries}
    own, error, by_ht = errors(lambda design: verb(f"{response} ~ x + z", design, **given), 1)
    assert (size(own) < 1.15 * size(by_ht)).all()
    assert_allclose(size(error), size(own), 3 / np.sqrt(2 * DRAWS))


def test_errors_allow_for_predicted_counts_far_beyond_the_sample():
    given = {"method": "census", "auxiliaries": "~ guess"}
    own, error, _ = errors(
        lambda d: svyglm_eff("count ~ x + z", d, "poisson", **given), 1.5, "count"
    )
    assert size(error)[0] > (1 - 3 / np.sqrt(2 * DRAWS)) * size(own)[0]


def with_a_skewed_product(seed, **keywords):
    data = cohort(seed, 1).assign(size=lambda d: np.exp(d["z"]))
    data["y"] = data["x"] * data["size"] + np.random.default_rng([seed, 1]).normal(size=SIZE)
    given = {"method": "census", "auxiliaries": "~ cheap", **keywords}
    return svyglm_eff("y ~ x * size", study(data, "x"), **given)


def test_a_skewed_covariate_does_not_magnify_a_prediction():
    fits = [with_a_skewed_product(seed) for seed in range(DRAWS)]
    each = [(f.params["x:size"] - 1, f.bse["x:size"], f.ht.params["x:size"] - 1) for f in fits]
    own, error, by_ht = size(each)
    assert own < 1.15 * by_ht and abs(error / own - 1) < 3 / np.sqrt(2 * DRAWS)
    resampled = with_a_skewed_product(0, cov_type="bootstrap", replicates=60)
    assert_allclose(resampled.params, fits[0].params)
    assert_allclose(resampled.bse, fits[0].bse, 0.4)


def test_an_auxiliary_far_beyond_the_sample_does_not_drag_a_line():
    """Its value is clipped there and the covariate's is not, which makes a huge false residual."""
    rng, data = np.random.default_rng(1), cohort(0, 1)
    data.loc[SIZE - 1, "x"] = 200
    data["y"] = 10 * data["x"] + rng.normal(size=SIZE)
    data["near"] = data["y"] + rng.normal(size=SIZE)
    fit = svyglm_eff("y ~ x", study(data, "y"), method="census", auxiliaries="~ near")
    assert abs(fit.params["x"] - 10) < 3 * fit.ht.bse["x"]


def test_a_mean_function_gains_though_it_is_undefined_at_some_predictions():
    data = cohort(0, 1).assign(area=lambda d: np.exp(d["x"]), near=lambda d: np.exp(d["cheap"]))
    fit = svyglm_eff(
        "amount ~ area",
        study(data, "area"),
        "gamma",
        mean=lambda theta, d: theta[0] * d["area"] ** theta[1],
        start=[1, 1],
        method="census",
        auxiliaries="~ near",
    )
    assert not any("no root" in text for text in fit.warnings)
    assert abs(fit.params.iloc[1] - 1) < 3 * fit.bse.iloc[1]


def stratified(design):
    return svycoxph_eff("Surv(t, e) ~ x + z + strata(site)", design, auxiliaries="~ cheap")


def test_many_strata_do_not_bias_a_cox_fit():
    own, error, by_ht = errors(stratified, 0.5)
    assert (np.abs(own.mean(axis=0)) < 3 * own.std(axis=0) / np.sqrt(DRAWS)).all()
    assert (size(own) < 0.8 * size(by_ht)).all()
    assert_allclose(size(error), size(own), 3 / np.sqrt(2 * DRAWS))


@pytest.mark.parametrize("rows", [1000, 1])
def test_part_of_a_large_frame_gives_its_times(monkeypatch, rows):
    """Any times give a valid fit. If that part has no event, the sample's are used."""
    data = cohort(0, 0.5)
    data.loc[0, "e"] = False
    whole = stratified(study(data, "x"))
    monkeypatch.setattr(frame_slots, "_MOST_ROWS", rows)
    part = stratified(study(data, "x"))
    assert (part.params != whole.params).all()
    assert (np.abs(part.params - whole.params) < 2 * part.bse).all()
