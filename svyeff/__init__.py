"""Efficient estimation for surveys whose selection depends on the outcome."""

from svyeff import datasets, families, results, simulate, weights
from svyeff.api.compare import compare
from svyeff.api.descriptive import (
    svyee_eff,
    svymean_eff,
    svyquantile_eff,
    svyratio_eff,
    svytotal_eff,
)
from svyeff.api.regression import svyglm_eff, svymle_eff
from svyeff.design.survey import SurveyDesign
from svyeff.errors import ConvergenceError, SvyeffError, SvyeffWarning
from svyeff.version import __version__

__all__ = [
    "ConvergenceError",
    "SurveyDesign",
    "SvyeffError",
    "SvyeffWarning",
    "__version__",
    "compare",
    "datasets",
    "families",
    "results",
    "simulate",
    "svyee_eff",
    "svyglm_eff",
    "svymean_eff",
    "svymle_eff",
    "svyquantile_eff",
    "svyratio_eff",
    "svytotal_eff",
    "weights",
]
