"""An efficient regression on the bundled, synthetic, workplace survey."""

from svyeff import SurveyDesign, svyglm_eff
from svyeff.datasets import load_wes

design = SurveyDesign(load_wes(), weights="weight", strata="strat")
fit = svyglm_eff("log(payroll) ~ log(employment)", design)
print(fit.summary())
