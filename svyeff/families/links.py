"""statsmodels' links, found by name. statsmodels is slow to import, so it waits."""

from typing import Any

import numpy as np

from svyeff._base import Array, require_choice

_CLASSES = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchit": "Cauchy",
    "inverse": "InversePower",
    "inverse_squared": "InverseSquared",
    "sqrt": "Sqrt",
}


class Identity:
    """That link, with the methods that statsmodels gives it."""

    power = 1.0
    __call__ = inverse = staticmethod(np.asarray)
    deriv = inverse_deriv = staticmethod(np.ones_like)


def as_link(link: Any) -> Any:
    from statsmodels.genmod.families import links

    link = link() if isinstance(link, type) else link
    if isinstance(link, links.Link):
        return link
    require_choice("link", link, _CLASSES)
    return getattr(links, _CLASSES[link])()


def link_name(link: Any) -> str:
    kind = type(link).__name__.lower()
    return next((name for name, cls in _CLASSES.items() if cls.lower() == kind), kind)


def predictor_unit(link: Any, y: Array) -> float:
    """A natural size for the linear predictor. Only power links carry y's units."""
    if not hasattr(link, "power"):
        return 1.0
    return float(np.std(y) * abs(link.deriv(np.mean(y, keepdims=True))[0]))


def mean_and_slope(link: Any, eta: Array) -> tuple[Array, Array]:
    """The inverse link and its derivative. For the logit, one exponential gives both."""
    if link_name(link) != "logit":
        return link.inverse(eta), link.inverse_deriv(eta)
    odds_against = np.exp(-np.maximum(eta, -700))
    mu = 1 / (1 + odds_against)
    odds_against *= mu
    return mu, odds_against * mu
