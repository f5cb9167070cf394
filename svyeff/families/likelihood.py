"""The protocol for a full outcome law, with numerical derivatives as the default."""

import copy
import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from svyeff.arrays import Array
from svyeff.errors import require_choice
from svyeff.families.links import as_link, link_name
from svyeff.families.support import REAL, Support

Predictors = Sequence[Array]
Derivatives = tuple[list[Array], list[list[Array]]]

_BY_NAME: dict[str, type["Likelihood"]] = {}


class Likelihood:
    """Base class for a density f(y | x) in `svymle_eff`.

    A subclass defines `distribution`, and sets the attributes that differ from the
    defaults. Scores and integrals are then worked out numerically.

    Parameters
    ----------
    link : str or statsmodels link, optional
        Overrides `default_link`.

    Attributes
    ----------
    default_link : str
        Maps ``mu``, the first argument of `distribution`, to the linear predictor.
    extras : tuple of str
        Names of further parameters. They must be positive, and are fitted on the
        log scale. ``scale=`` gives the last one a formula.
    discrete : bool
        True for a law on 0, 1, 2, ...

    Examples
    --------
    >>> from scipy import stats
    >>> from svyeff import SurveyDesign, svymle_eff
    >>> from svyeff.datasets import load_wes
    >>> from svyeff.families import Likelihood
    >>> class Weibull(Likelihood):
    ...     default_link, extras = "log", ("shape",)
    ...     def distribution(self, mu, shape):
    ...         return stats.weibull_min(shape, scale=mu)
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
    >>> fit = svymle_eff("payroll ~ log(employment)", design, family=Weibull())
    >>> list(fit.params.index)
    ['Intercept', 'log(employment)', 'shape']
    """

    default_link: ClassVar[str] = "identity"
    extras: tuple[str, ...] = ()
    discrete: ClassVar[bool] = False
    _support: ClassVar[Support] = REAL
    _names: tuple[str, ...] = ()
    _only_default_link: ClassVar[bool] = False
    _shifts: ClassVar[bool] = False  # y - eta has a law that is free of eta

    def __init_subclass__(cls) -> None:
        _BY_NAME.update(dict.fromkeys(cls.__dict__.get("_names", ()), cls))

    def __init__(self, link: Any = None) -> None:
        self.link = as_link(link or self.default_link)
        if self._only_default_link:
            require_choice("link", link_name(self.link), [self.default_link])

    def distribution(self, mu: Array, *extras: Array) -> Any:
        """Return a frozen ``scipy.stats`` distribution; the arguments are arrays."""
        raise NotImplementedError(f"{type(self).__name__} must define distribution().")

    def start(self, y: Array, mu: Array, w: Array) -> Sequence[float]:
        """Return starting values for the extras, given a rough ``mu`` and weights."""
        return [1.0] * len(self.extras)

    # The rest is internal. `eta` lists the linear predictor and the log of each extra.

    @property
    def _name(self) -> str:
        own = type(self).__dict__.get("_names")
        return own[0] if own else type(self).__name__

    def _law(self, eta: Predictors) -> Any:
        return self.distribution(self.link.inverse(eta[0]), *map(np.exp, eta[1:]))

    def _log_density(self, y: Array, eta: Predictors) -> Array:
        law = self._law(eta)
        return law.logpmf(y) if self.discrete else law.logpdf(y)

    def _cdf(self, y: Array, eta: Predictors) -> Array:
        return self._law(eta).cdf(y)

    def _quantile(self, z: Array, eta: Predictors) -> Array:
        """The y at normal scores z; each tail from its own side, for accuracy."""
        law, tail = self._law(eta), special.ndtr(-np.abs(z))
        return np.where(z < 0, law.ppf(tail), law.isf(tail))

    def _mean(self, eta: Predictors) -> Array:
        return self._law(eta).mean()

    def _information(self, eta: Predictors) -> Array:
        """Fisher's information about the linear predictor, up to a constant."""
        law = self._law(eta)
        spread = law.var() if self.discrete else (law.ppf(0.84) - law.ppf(0.16)) ** 2 / 4
        return self.link.inverse_deriv(eta[0]) ** 2 / spread

    def _rough_predictor(self, y: Array) -> Array:
        return y if link_name(self.link) == "identity" else self.link((y + y.mean()) / 2)

    def _score(self, y: Array, eta: Predictors) -> list[Array] | None:
        """The score in closed form, if there is one."""
        return None

    def _derivatives(self, y: Array, eta: Predictors, steps: Array) -> Derivatives:
        """First and second derivatives of the log density."""
        score = self._score(y, eta)
        if score is None:
            return _differences(lambda at: self._log_density(y, at), eta, steps)[1]
        second = []
        for j, step in enumerate(steps):
            up, down = (self._score(y, _moved(eta, {j: s})) for s in (step, -step))
            assert up is not None and down is not None
            second.append([(a - b) / (2 * step) for a, b in zip(up, down, strict=True)])
        return score, second

    def _step_moments(
        self, edges: Array, drops: Array, eta: Predictors, steps: Array
    ) -> tuple[Array, Derivatives]:
        """The sum of drops * cdf(edges) along each row, with its derivatives."""
        return _differences(lambda at: (self._cdf(edges, at) * drops).sum(axis=1), eta, steps)

    def _limit(self) -> "Likelihood | None":
        """The simpler family that this one becomes when an extra runs away."""
        return None


def _moved(eta: Predictors, changes: dict[int, float]) -> list[Array]:
    return [value + changes.get(j, 0.0) for j, value in enumerate(eta)]


def _differences(
    function: Callable[[Predictors], Array], eta: Predictors, steps: Array
) -> tuple[Array, Derivatives]:
    value = function(eta)
    up = [function(_moved(eta, {j: step})) for j, step in enumerate(steps)]
    down = [function(_moved(eta, {j: -step})) for j, step in enumerate(steps)]
    bend = [a + b - 2 * value for a, b in zip(up, down, strict=True)]
    second = [[bend[j] / step**2] * len(steps) for j, step in enumerate(steps)]
    for j in range(len(steps)):
        for k in range(j):
            both = function(_moved(eta, {j: steps[j], k: steps[k]}))
            both = both + function(_moved(eta, {j: -steps[j], k: -steps[k]}))
            mixed = both - 2 * value - bend[j] - bend[k]
            second[j][k] = second[k][j] = mixed / (2 * steps[j] * steps[k])
    first = [(up[j] - down[j]) / (2 * step) for j, step in enumerate(steps)]
    return value, (first, second)


def as_likelihood(family: Any, link: Any = None) -> Likelihood:
    if isinstance(family, Likelihood) and link is None:
        if not hasattr(family, "link"):  # a subclass with an __init__ of its own
            Likelihood.__init__(family)
        return family
    if isinstance(family, Likelihood):
        family = copy.copy(family)
        Likelihood.__init__(family, link)
        return family
    if isinstance(family, type) and issubclass(family, Likelihood):
        return as_likelihood(family(), link)
    family = family() if isinstance(family, type) else family
    if hasattr(family, "link"):  # from statsmodels
        family, link = type(family).__name__, link or family.link
    name = re.sub(r"[\s_.-]", "", family.lower()) if isinstance(family, str) else family
    if name in ("logit", "probit"):
        name, link = "bernoulli", link or name
    require_choice("family", name, _BY_NAME)
    return _BY_NAME[name](link=link)
