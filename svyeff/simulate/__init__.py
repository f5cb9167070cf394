"""Repeated-sampling studies: the paper's scenarios, or your own population."""

from svyeff.simulate.outcome import Study
from svyeff.simulate.rules import poisson, pps, stratified, two_stage
from svyeff.simulate.scenarios import Scenario, scenario
from svyeff.simulate.study import run_study

__all__ = [
    "Scenario",
    "Study",
    "poisson",
    "pps",
    "run_study",
    "scenario",
    "stratified",
    "two_stage",
]
__dir__ = __all__.copy
