"""Families of mean models: statsmodels' link and variance, with a working law."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from svyeff._base import Array, SvyeffError, require_choice
from svyeff.families import gauss_rules, support
from svyeff.families.gauss_rules import Rule
from svyeff.families.links import Identity, as_link, link_name

_LAWS: dict[str, tuple[support.Support, Rule]] = {
    "Gaussian": (support.REAL, gauss_rules.normal_rule),
    "Binomial": (support.PROPORTION, gauss_rules.two_point_rule),
    "Poisson": (support.NONNEGATIVE, gauss_rules.poisson_rule),
    "Gamma": (support.POSITIVE, gauss_rules.gamma_rule),
    "InverseGaussian": (support.POSITIVE, gauss_rules.gamma_rule),
    "NegativeBinomial": (support.NONNEGATIVE, gauss_rules.poisson_rule),
    "Tweedie": (support.NONNEGATIVE, gauss_rules.poisson_rule),
}
# Design-based errors never use the dispersion, so R's quasi families are synonyms.
_NAMES = {
    "gaussian": "Gaussian",
    "normal": "Gaussian",
    "binomial": "Binomial",
    "quasibinomial": "Binomial",
    "bernoulli": "Binomial",
    "poisson": "Poisson",
    "quasipoisson": "Poisson",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
}


@dataclass(frozen=True)
class GlmFamily:
    name: str
    link: Any
    variance: Callable[[Array], Array]
    deviance: Callable[..., float]
    support: support.Support
    rule: Rule

    @property
    def is_linear(self) -> bool:
        return self.name == "gaussian" and link_name(self.link) == "identity"


def _squares(y: Array, mu: Array, weights: Array) -> float:
    return float(weights @ (y - mu) ** 2)


# The default, which spares a first fit the second that statsmodels takes to import.
_LINEAR = GlmFamily(
    "gaussian", Identity(), np.ones_like, _squares, support.REAL, gauss_rules.normal_rule
)


def as_glm_family(family: Any, link: Any = None) -> GlmFamily:
    if isinstance(family, str) and family == "gaussian" and link is None:
        return _LINEAR
    from statsmodels.genmod import families

    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        name = family.lower().replace(".", "_") if isinstance(family, str) else family
        if name in ("ordinal", "multinomial"):
            raise SvyeffError(f"The {name} family is a likelihood. Give it to svymle_eff.")
        require_choice("family", name, _NAMES)
        family = getattr(families, _NAMES[name])()
    kind = next((c.__name__ for c in type(family).__mro__ if c.__name__ in _LAWS), None)
    if kind is None:
        raise SvyeffError(
            f"family={type(family).__name__} is not supported. Use one of statsmodels' "
            f"{', '.join(_LAWS)}."
        )
    chosen = family.link if link is None else as_link(link)
    values, rule = _LAWS[kind]
    return GlmFamily(kind.lower(), chosen, family.variance, family.deviance, values, rule)
