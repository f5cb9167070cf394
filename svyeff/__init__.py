"""Efficient estimation for surveys whose selection depends on the outcome."""

from svyeff import datasets, families, results, simulate, weights
from svyeff._api.descriptive import (
    svyee_eff,
    svymean_eff,
    svyquantile_eff,
    svyratio_eff,
    svytotal_eff,
)
from svyeff._api.distribution import svycdf_eff
from svyeff._api.instruments import svyivreg_eff
from svyeff._api.planning import plan_sample
from svyeff._api.ranks import svyranktest_eff
from svyeff._api.regression import svyglm_eff, svymle_eff
from svyeff._api.survey_design import SurveyDesign
from svyeff._api.survival import svycoxph_eff, svykm_eff, svysurvreg_eff
from svyeff._api.table_one import describe
from svyeff._api.tables import svytable_eff, svyvar_eff
from svyeff._base import ConvergenceError, SvyeffError
from svyeff._base.errors import SvyeffWarning
from svyeff._base.version import __version__
from svyeff.results.comparison import compare
from svyeff.results.pooling import pool

__all__ = [
    "ConvergenceError",
    "SurveyDesign",
    "SvyeffError",
    "SvyeffWarning",
    "__version__",
    "compare",
    "datasets",
    "describe",
    "families",
    "plan_sample",
    "pool",
    "results",
    "simulate",
    "svycdf_eff",
    "svycoxph_eff",
    "svyee_eff",
    "svyglm_eff",
    "svyivreg_eff",
    "svykm_eff",
    "svymean_eff",
    "svymle_eff",
    "svyquantile_eff",
    "svyranktest_eff",
    "svyratio_eff",
    "svysurvreg_eff",
    "svytable_eff",
    "svytotal_eff",
    "svyvar_eff",
    "weights",
]
__dir__ = __all__.copy  # Tab offers the public names alone
