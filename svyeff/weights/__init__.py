"""Models of E(W | x, y), the mean weight among population units with given x and y.

In their formulas ``_y`` is the response as modelled. The default formula is the
outcome model's covariates plus ``_y``. A wrong weight model costs precision, but
does not bias the efficient fit.
"""

from svyeff.weights import auto as _auto  # noqa: F401  (registers "auto")
from svyeff.weights.beta import BetaWeights
from svyeff.weights.kernel import KernelWeights
from svyeff.weights.known import KnownWeights
from svyeff.weights.learner import LearnerWeights
from svyeff.weights.loglinear import LogLinearWeights
from svyeff.weights.mixture import MixtureWeights
from svyeff.weights.strata import StrataWeights

__all__ = [
    "BetaWeights",
    "KernelWeights",
    "KnownWeights",
    "LearnerWeights",
    "LogLinearWeights",
    "MixtureWeights",
    "StrataWeights",
]
__dir__ = __all__.copy
