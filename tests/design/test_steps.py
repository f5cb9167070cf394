"""A weight adjustment is one class, which every estimator's variance then allows for."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svyeff import SurveyDesign, svyglm_eff, svymean_eff, svytotal_eff


@dataclass(frozen=True)
class PostStratify:
    cells: np.ndarray
    sizes: np.ndarray
    before: np.ndarray

    def reweight(self, weights):
        return weights * (self.sizes / np.bincount(self.cells, weights))[self.cells]

    def residuals(self, influence):
        sums = np.array([np.bincount(self.cells, column) for column in influence.T]).T
        return (
            influence
            - (sums / self.sizes[:, None])[self.cells] * self.reweight(self.before)[:, None]
        )


def adjusted(design, data, population):
    step = PostStratify(data["b"].to_numpy(), np.bincount(population["b"]), data["w"].to_numpy())
    return design._derived(replace(design._record, whole=design._record.whole.adjusted(step)))


@pytest.mark.parametrize("replicated", [False, True])
def test_a_total_that_the_step_fixes_has_no_error(data, population, replicated):
    design = SurveyDesign(data, "w", strata="h")
    design = adjusted(design.as_replicate() if replicated else design, data, population)
    total = svytotal_eff("~ b", design, method="ht")
    assert_allclose([total.params["b"], total.bse["b"]], [population["b"].sum(), 0], atol=1e-8)


@pytest.mark.parametrize(
    "fit",
    [
        lambda design: svytotal_eff("~ x", design, method="ht"),
        lambda design: svymean_eff("~ y", design, method="ht", by="g"),
        lambda design: svyglm_eff("y ~ x", design.subset("age > 30"), method="ht"),
    ],
)
def test_linearized_errors_agree_with_a_jackknife_that_repeats_the_step(data, population, fit):
    design = SurveyDesign(data, "w", strata="h")
    linearized, jackknife = (
        fit(adjusted(d, data, population)) for d in (design, design.as_replicate())
    )
    assert_allclose(linearized.params, jackknife.params)
    assert_allclose(linearized.bse, jackknife.bse, rtol=0.1)  # they differ by leverage
