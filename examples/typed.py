"""What a type checker sees in a user's code. `mypy` checks this file, and it also runs."""

# mypy: warn-unused-ignores
from typing import TYPE_CHECKING, assert_type

from svyeff import SurveyDesign, compare, svyglm_eff, svymean_eff, svymle_eff, svyquantile_eff
from svyeff.datasets import load_wes
from svyeff.results import DomainResults, QuantileResults, RegressionResults, SurveyResults
from svyeff.weights import StrataWeights

design = SurveyDesign(load_wes(), "weight", strata="strat")
formula = "log(payroll) ~ log(employment)"

fit = assert_type(svyglm_eff(formula, design, weight_model=StrataWeights()), RegressionResults)
assert_type(fit.ht, RegressionResults)
assert_type(fit.wald_test("log(employment) = 1").pvalue, float)
assert_type(svymle_eff(formula, design, "normal", method="cml"), RegressionResults)
assert_type(svymean_eff("~ payroll", design.subset("strat > 1")), SurveyResults)
assert_type(svyquantile_eff("~ payroll", design, [0.25, 0.5]), QuantileResults)

by_size = svyglm_eff(formula, design, method="ht", by="employment > 20")
assert_type(by_size, DomainResults[RegressionResults])
print(by_size[True].predict({"employment": 50}), compare(fit, fit.ht))

if TYPE_CHECKING:  # each of these mistakes is caught before it runs
    svyglm_eff(formula, design, method="cml")  # type: ignore[call-overload]
    svyglm_eff(formula, design, cov_type="robust")  # type: ignore[call-overload]
    svymean_eff("~ payroll", design).predict()  # type: ignore[attr-defined]
    SurveyDesign(load_wes(), "weight", lonely_psu="drop")  # type: ignore[arg-type]
