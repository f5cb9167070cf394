"""What a plan is for: the parameters in focus, and a size, a budget or errors to reach."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from svyeff._base import Array, SvyeffError, quoted, require_count, suggestion
from svyeff._planning.model import CodedModel
from svyeff._planning.planner import Planner


@dataclass(frozen=True)
class PlannedParameters:
    """Each domain's parameters, side by side. Masks have one entry for each."""

    model: CodedModel
    terms: list[str]  # the names within one domain
    labels: list[str]  # of the domains; one empty label if there are none

    @property
    def names(self) -> list[str]:
        return [f"{label}: {t}" if label else t for label in self.labels for t in self.terms]

    @property
    def shown(self) -> Array:
        """Those that a fit would list."""
        own = [not (self.model.is_cox and term == "Intercept") for term in self.terms]
        return np.tile(own, len(self.labels))

    def named(self, given: Any, role: str) -> Array:
        """Each name is a parameter or a term, in one domain or in all. None means the slopes."""
        terms, labels = self.terms, self.labels
        if given is None:
            return np.tile([term != "Intercept" or len(terms) == 1 for term in terms], len(labels))
        meanings = {name: [j] for j, name in enumerate(terms)} | self.model.terms.term_columns
        meanings = {name.replace(" ", ""): places for name, places in meanings.items()}
        found = np.zeros((len(labels), len(terms)), dtype=bool)
        for name in map(str, [given] if np.ndim(given) == 0 else given):
            at = [j for j, label in enumerate(labels) if name.startswith(f"{label}: ")]
            key = (name[len(labels[at[0]]) + 2 :] if at else name).replace(" ", "")
            if key not in meanings and self.model.left_out:  # a costly factor's levels are unknown
                key = re.sub(r"\[.*?\]", "", key)
            if key not in meanings:
                mend = suggestion(name, terms) or f"They are {quoted(terms, 12)}."
                raise SvyeffError(f"{role} names {name!r}, which is no parameter or term. {mend}")
            found[np.ix_(at or range(len(labels)), meanings[key])] = True
        if not (mask := found.ravel() & self.shown).any():
            raise SvyeffError(f"{role} names no parameter. Leave it out for the slopes.")
        return mask


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


@dataclass(frozen=True)
class Goal:
    n: int | None
    budget: float | None
    se: Any
    focus: Any

    def __post_init__(self) -> None:
        n, budget, se = self.n, self.budget, self.se
        if sum(each is not None for each in (n, se, budget)) != 1:
            raise SvyeffError("Give exactly one of n=, budget= and se=, to set the sample's size.")
        if n is not None:
            require_count("n", n, 1)
        if budget is not None and not _is_positive(budget):
            raise SvyeffError(f"budget={budget!r} must be a positive number.")
        errors = list(se.values()) if isinstance(se, Mapping) else [se]
        if se is not None and not (errors and all(map(_is_positive, errors))):
            raise SvyeffError(f"se={se!r} must be a positive number, or a dict of them.")
        if isinstance(se, Mapping) and self.focus is not None:
            raise SvyeffError("se= names the parameters that matter, so leave focus= out.")

    def _wanted(self, parameters: PlannedParameters) -> Array:
        """Each parameter's error to reach; infinite if it has none."""
        if not isinstance(self.se, Mapping):
            return np.where(parameters.named(self.focus, "focus"), self.se, np.inf)
        each = [np.where(parameters.named(k, "se"), v, np.inf) for k, v in self.se.items()]
        return np.min(each, axis=0)

    def met(
        self, planner: Planner, parameters: PlannedParameters, scale: Array
    ) -> tuple[Array, Array, int]:
        """The focus, what the probabilities are proportional to, and the sample's size.

        `scale` takes each of the planner's errors to the user's.
        """
        if self.se is not None:
            wanted = self._wanted(parameters)
            return np.isfinite(wanted), *planner.for_errors(wanted, scale)
        focus, domains = parameters.named(self.focus, "focus"), len(parameters.labels)
        # Each term counts by its own variance. That is summed over domains, so that a small
        # domain's estimate matters as much as a large one's.
        whole = np.ones(len(planner.units.cost)) @ planner.variances.unpredicted * scale**2
        of_term = np.tile(whole.reshape(domains, -1).sum(axis=0), domains)
        sizes = planner.sizes(focus * scale**2 / (of_term + 1e-300))
        n = self.n if self.budget is None else planner.size_for_budget(sizes, self.budget)
        assert n is not None
        return focus, sizes, int(n)
