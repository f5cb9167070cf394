"""The classes of what the fits return. They are not meant to be built directly."""

from svyeff._base import Summary
from svyeff._inference.check import Check
from svyeff.results.categorical import CategoricalResults
from svyeff.results.cox import CoxResults
from svyeff.results.curves import IncidenceCurves, SurvivalCurves
from svyeff.results.diagnostics import Diagnostics
from svyeff.results.distribution import DistributionFunction
from svyeff.results.domains import DomainResults
from svyeff.results.estimates import Estimates
from svyeff.results.hypothesis import HypothesisTest, WaldTest
from svyeff.results.instruments import InstrumentedResults
from svyeff.results.plan import SamplePlan
from svyeff.results.pooled import PooledResults
from svyeff.results.prediction import Prediction
from svyeff.results.regression import RegressionResults
from svyeff.results.survey_results import QuantileResults, SurveyResults
from svyeff.results.table_one import Description
from svyeff.results.tables import TableResults, VarianceResults
from svyeff.results.times import TimeResults
from svyeff.results.weight_model import WeightModelResults

__all__ = [
    "CategoricalResults",
    "Check",
    "CoxResults",
    "Description",
    "Diagnostics",
    "DistributionFunction",
    "DomainResults",
    "Estimates",
    "HypothesisTest",
    "IncidenceCurves",
    "InstrumentedResults",
    "PooledResults",
    "Prediction",
    "QuantileResults",
    "RegressionResults",
    "SamplePlan",
    "Summary",
    "SurveyResults",
    "SurvivalCurves",
    "TableResults",
    "TimeResults",
    "VarianceResults",
    "WaldTest",
    "WeightModelResults",
]
__dir__ = __all__.copy
