"""Laws for a response in categories, numbered from 0. Their integrals are finite sums."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import special

from svyeff._base import Array, require_choice
from svyeff.families.law import Derivatives, Law, Predictors
from svyeff.families.likelihood import Likelihood
from svyeff.families.links import link_name
from svyeff.families.support import Support


class Ordinal(Likelihood):
    default_link, discrete = "logit", True


class Multinomial(Likelihood):
    default_link, discrete, _only_default_link = "logit", True, True


class Categorical(Law):
    levels: Sequence[Any] = ()

    def on(self, levels: Sequence[Any]) -> Self:
        law = copy.copy(self)
        law.levels, law.support = levels, Support("a category", 0, len(levels) - 1, whole=True)
        return law

    def probs(self, eta: Predictors) -> Array:
        """Each category's probability, of shape (categories, rows)."""
        raise NotImplementedError

    def expectation(self, values: Array, eta: Predictors) -> tuple[Array, Derivatives]:
        """The mean of `values`, one for each category and row, with its derivatives."""
        raise NotImplementedError

    def log_density(self, y: Array, eta: Predictors) -> Array:
        return np.log(np.take_along_axis(self.probs(eta), y.astype(np.intp)[None], 0)[0])

    def step_moments(
        self, edges: Array, drops: Array, eta: Predictors, steps: Array
    ) -> tuple[Array, Derivatives]:
        at_or_below = np.arange(len(self.levels))[:, None] <= edges
        return self.expectation(at_or_below @ drops.T, [values[:, 0] for values in eta])


class MultinomialLaw(Categorical):
    """A linear predictor for each category but the first: its log odds against the first."""

    family, names = Multinomial, ("multinomial",)

    def probs(self, eta: Predictors) -> Array:
        return special.softmax(np.array([np.zeros_like(eta[0]), *eta]), axis=0)

    def expectation(self, values: Array, eta: Predictors) -> tuple[Array, Derivatives]:
        p = self.probs(eta)
        mean = (p * values).sum(axis=0)
        first, p = p[1:] * (values[1:] - mean), p[1:]
        second = [
            [(j == k) * first[j] - p[k] * first[j] - p[j] * first[k] for k in range(len(p))]
            for j in range(len(p))
        ]
        return mean, (list(first), second)

    def score(self, y: Array, eta: Predictors) -> list[Array]:
        return [(y == j) - p for j, p in enumerate(self.probs(eta))][1:]

    def derivatives(self, y: Array, eta: Predictors, steps: Array) -> Derivatives:
        p = self.probs(eta)[1:]
        lower = [[p[j] * (p[k] - (j == k)) for k in range(j + 1)] for j in range(len(p))]
        return [(y == j + 1) - p[j] for j in range(len(p))], lower


class OrdinalLaw(Categorical):
    """P(y <= k) = F(cut k - eta). The first cut is 0, and the log of each gap is a predictor."""

    family, names = Ordinal, ("ordinal", "ordered")

    def __init__(self, given: Any) -> None:
        super().__init__(given)
        require_choice("link", link_name(self.link), ("logit", "probit"))
        self._is_logit = link_name(self.link) == "logit"

    def below(self, u: Array) -> Array:
        return special.expit(u) if self._is_logit else special.ndtr(u)

    def density(self, u: Array) -> tuple[Array, Array]:
        """F's first two derivatives."""
        if self._is_logit:
            tail = np.exp(-np.minimum(np.abs(u), 300))
            f = tail / (1 + tail) ** 2
            return f, np.copysign(f * (1 - tail) / (1 + tail), -u)
        f = np.exp(-np.minimum(u**2 / 2, 300)) / np.sqrt(2 * np.pi)
        return f, -u * f

    def cuts(self, eta: Predictors) -> Array:
        """With one far away at each end, so that category k lies between cuts k and k + 1."""
        return np.concatenate([[-1e3], np.cumsum([0.0, *(np.exp(e[0]) for e in eta[1:])]), [1e3]])

    def _between(self, low: Array, high: Array) -> Array:
        side = np.where(low > 0, -1.0, 1.0)  # from the nearer tail, which keeps the digits
        return side * (self.below(side * high) - self.below(side * low))

    def probs(self, eta: Predictors) -> Array:
        u = self.cuts(eta)[:, None] - eta[0]
        return self._between(u[:-1], u[1:])

    def log_density(self, y: Array, eta: Predictors) -> Array:
        cuts, k = self.cuts(eta), y.astype(np.intp)
        return np.log(self._between(cuts[k] - eta[0], cuts[k + 1] - eta[0]))

    def information(self, eta: Predictors) -> Array:
        f = np.pad(self.density(self.cuts(eta)[1:-1, None] - eta[0])[0], [(1, 1), (0, 0)])
        return (np.diff(f, axis=0) ** 2 / np.maximum(self.probs(eta), 1e-300)).sum(axis=0)

    def _chained(
        self, eta: Predictors, slopes: Sequence[Array], bends: Sequence[Array]
    ) -> Derivatives:
        """From the derivatives of a sum in a shift of cut j and all above it."""
        scale = [-1.0, *(np.exp(values[0]) for values in eta[1:])]
        first = [g * slope for g, slope in zip(scale, slopes, strict=True)]
        count = range(len(eta))
        second = [[scale[j] * scale[k] * bends[max(j, k)] for k in count] for j in count]
        for j in count[1:]:
            second[j][j] = second[j][j] + first[j]
        return first, second

    def expectation(self, values: Array, eta: Predictors) -> tuple[Array, Derivatives]:
        u, drops = self.cuts(eta)[1:-1, None] - eta[0], values[:-1] - values[1:]
        slopes, bends = (np.cumsum((drops * each)[::-1], axis=0)[::-1] for each in self.density(u))
        mean = values[-1] + (drops * self.below(u)).sum(axis=0)
        return mean, self._chained(eta, list(slopes), list(bends))

    def derivatives(self, y: Array, eta: Predictors, steps: Array) -> Derivatives:
        cuts, k = self.cuts(eta), y.astype(np.intp)
        low, high = cuts[k] - eta[0], cuts[k + 1] - eta[0]
        prob = self._between(low, high)
        slopes, bends = (
            [(above * (k >= j) - under * (k > j)) / prob for j in range(len(eta))]
            for under, above in zip(self.density(low), self.density(high), strict=True)
        )
        first, second = self._chained(eta, slopes, bends)
        count = range(len(eta))
        return first, [[second[j][i] - first[j] * first[i] for i in range(j + 1)] for j in count]
