"""Reads Surv() and strata() in a formula."""

from collections.abc import Sequence

from svyeff._base import SvyeffError
from svyeff._expressions import tree

_TRUTHS = {"T": True, "TRUE": True, "True": True, "F": False, "FALSE": False, "False": False}


_KEYWORDS = ("time", "time2", "event")


def surv_arguments(node: tree.Node | None) -> dict[str, tree.Node]:
    """The nodes of "stop", and of "entry" and "event" if they are given."""
    if isinstance(node, tree.Call) and tree.called(node) in ("Surv", "survival.Surv"):
        named, rest = dict(node.keywords), list(node.arguments)
        kind = tree.Constant("counting" if len(rest) + len(named) == 4 else "right")
        if named.get("type") == kind:
            del named["type"]
        for keyword in _KEYWORDS:
            named |= {keyword: rest.pop(0)} if rest and keyword not in named else {}
        if "time" in named and not rest and set(named) <= set(_KEYWORDS):
            roles = [("stop",), ("stop", "event"), ("entry", "stop", "event")][len(named) - 1]
            return dict(zip(roles, (named[k] for k in _KEYWORDS if k in named), strict=True))
    raise SvyeffError(
        "The response must be Surv(time, event), or Surv(entry, time, event) for delayed entry. "
        "Only right censoring is offered."
    )


def split_strata(factors: Sequence[tree.Node]) -> dict[tree.Node, tuple[tree.Node, ...]]:
    """Each strata() among a formula's factors, with the variables in it."""
    mends = {"cluster": "Give it to the design as psu=.", "pspline": "Use ns() or bs()."}
    for factor in factors:
        if (name := tree.called(factor)) in ("cluster", "frailty", "tt", "pspline", "ridge"):
            raise SvyeffError(
                f"{name}() is not offered in a formula. {mends.get(name, 'Remove it.')}"
            )
    calls = (node for node in factors if isinstance(node, tree.Call))
    return {node: _stratifiers(node) for node in calls if tree.called(node) == "strata"}


def _stratifiers(call: tree.Call) -> tuple[tree.Node, ...]:
    """As in R, a named argument is one more variable."""
    named = dict(call.keywords)
    gaps = named.pop("na_group").text if "na_group" in named else "F"
    if (keeps_gaps := _TRUTHS.get(gaps)) is None:
        raise SvyeffError(f"na.group={gaps} in strata() must be TRUE or FALSE.")
    for option in named.keys() & {"shortlabel", "sep"}:
        raise SvyeffError(f"strata() has no {option}= here, since it only names groups. Remove it.")
    if not (variables := (*call.arguments, *named.values())):
        raise SvyeffError("strata() names no variable. Write strata(g).")
    if not keeps_gaps:
        return variables
    return tuple(tree.Call(tree.Name("addNA"), (v,), text=f"addNA({v.text})") for v in variables)
