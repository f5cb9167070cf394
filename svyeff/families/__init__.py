"""Outcome laws for `svymle_eff`. Subclass `Likelihood` to add your own."""

from svyeff.families import ordinal_multinomial  # noqa: F401  (enters its laws by name)
from svyeff.families.bernoulli import Bernoulli
from svyeff.families.counts import NegativeBinomial, Poisson
from svyeff.families.gamma import Gamma
from svyeff.families.likelihood import Likelihood
from svyeff.families.normal import LogNormal, Normal
from svyeff.families.student import StudentT

__all__ = [
    "Bernoulli",
    "Gamma",
    "Likelihood",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
]
__dir__ = __all__.copy
