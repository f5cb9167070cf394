"""Reads a plan's formula, some of whose columns do not exist yet."""

import builtins
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from svyeff._base import (
    SvyeffError,
)
from svyeff._expressions import tree
from svyeff._expressions.evaluate import Namespace, operands
from svyeff._formula.parse import parse, read_auxiliaries
from svyeff._formula.survival import split_strata, surv_arguments
from svyeff._formula.terms import Side
from svyeff.families.glm import GlmFamily, as_glm_family


@dataclass(frozen=True)
class PlannedFormula:
    outcomes: dict[str, tree.Node]  # "y"; or those of Surv()
    side: Side
    strata: list[tree.Node]  # of a Cox model
    auxiliaries: Side
    family: GlmFamily
    scope: Mapping[str, Any]

    @classmethod
    def read(
        cls,
        text: str,
        auxiliaries: str | None,
        family: Any,
        link: Any,
        names: list[str],
        scope: Any,
    ) -> "PlannedFormula":
        parsed = parse(text, names)
        if parsed.left is None:
            raise SvyeffError(f"The formula {text!r} has no response. For a mean, write 'y ~ 1'.")
        side, helpers = parsed.side, read_auxiliaries(auxiliaries or "~ 1", names).side
        if tree.called(parsed.left) == "cbind":
            raise SvyeffError("A plan is not offered for cbind(). Plan for the share, as a number.")
        if tree.called(parsed.left) not in ("Surv", "survival.Surv"):
            return cls({"y": parsed.left}, side, [], helpers, as_glm_family(family, link), scope)
        if family != "gaussian" or link is not None:
            raise SvyeffError("A Surv() response plans for a Cox model. Leave family and link out.")
        calls = split_strata(side.factors)
        side = replace(reduce(Side.without, calls, side), intercept=True)
        if not side.terms:
            raise SvyeffError("A plan is not offered for a curve. Plan for 'I(time > 5) ~ 1'.")
        strata = [node for inside in calls.values() for node in inside]
        return cls(
            surv_arguments(parsed.left), side, strata, helpers, as_glm_family("poisson"), scope
        )

    @property
    def is_cox(self) -> bool:
        return "stop" in self.outcomes

    @property
    def nodes(self) -> list[tree.Node]:
        return [*self.outcomes.values(), *self.strata, *self.side.factors, *self.side.offsets]

    @property
    def covariates(self) -> list[str]:
        return [name for node in self.side.factors for name in _names(node)]

    def columns(self, known: list[str], rows: int) -> list[str]:
        """The names that the model reads. One that nothing defines is yet to be measured."""
        found = dict.fromkeys(name for node in self.nodes for name in _names(node))
        return [name for name in found if name in known or not self._is_defined(name, rows)]

    def _is_defined(self, name: str, rows: int) -> bool:
        """As a constant or an option. The caller's array for the frame's `rows` is no column."""
        head = name.split(".")[0]
        if tree.Name(name) in self.nodes:
            return False
        if head in self.scope:
            return getattr(self.scope[head], "shape", (0,))[:1] != (rows,)
        try:
            return not callable(Namespace().value(name)) or not hasattr(builtins, name)
        except KeyError:
            return False


def _names(node: tree.Node) -> list[str]:
    if isinstance(node, tree.Name):
        return [] if node.callers else [node.name]
    return [name for child in operands(node) for name in _names(child)]
