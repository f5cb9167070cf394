"""What a formula's sides mean: a response, a list of variables, or the terms of a model."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from svyeff._base import SvyeffError
from svyeff._expressions import tree
from svyeff._expressions.syntax import Parser, parse_with
from svyeff._expressions.tree import Node, uses_operator
from svyeff._formula.terms import Side, expand


@dataclass(frozen=True)
class Formula:
    left: Node | None
    right: Node

    @property
    def side(self) -> Side:
        """The right side, as terms."""
        return expand(self.right)


def parse(text: Any, columns: Collection[Any]) -> Formula:
    """Parse `y ~ x`, `~ x` or `x`. A column's name alone needs no backticks."""
    if not isinstance(text, str) or not text.strip(" ~"):
        raise SvyeffError(f"A formula must be text such as 'y ~ x', not {text!r}.")
    for name in (text, text.strip().removeprefix("~").strip()):
        if name in columns:
            return Formula(None, tree.column(name))
    left, right = parse_with(Parser.formula, text, columns, "formula")
    return Formula(left, right)


def one_sided(text: Any, columns: Collection[Any], role: str) -> Formula:
    """Parse `~ x` or `x`; a list of columns stands for their sum."""
    if isinstance(text, list | tuple) and text:
        text = " + ".join(f"`{name}`" if name in columns else str(name) for name in text)
    if (formula := parse(text, columns)).left is not None:
        raise SvyeffError(f"{role}={text!r} must list terms, with nothing before the '~'.")
    return formula


def read_auxiliaries(text: Any, columns: Collection[Any]) -> Formula:
    if (formula := one_sided(text, columns, "auxiliaries")).side.offsets:
        raise SvyeffError(f"auxiliaries={text!r} must list terms, as '~ a + log(b)' does.")
    return formula


def has_grouping_bar(node: Node) -> bool:
    """Whether it reads as R's `x | group`, in which the bar does not mean "or"."""
    if not uses_operator(node, "|") or node.brackets:
        return False
    last = node.children()[-1]
    return isinstance(last, tree.Name) or tree.called(last) in ("factor", "C", "as.factor")


def listed(node: Node) -> list[Node]:
    """The variables that `+` lists. Any other operator is part of one variable."""
    if uses_operator(node, ":"):
        raise SvyeffError(
            f"'{node.text}' is not a variable. For the cells of two factors write "
            "interaction(a, b), and for a product a * b."
        )
    if uses_operator(node, "|") and not node.brackets:
        sums = (part for part in node.children() if not part.brackets)
        if any(uses_operator(part, "+") for part in sums):
            raise SvyeffError(
                f"'{node.text}' has a '|' among a list of variables. Give groups as by=. For "
                "'or', write I(a | b)."
            )
    if not uses_operator(node, "+"):
        return [node]
    assert isinstance(node, tree.Operation)
    parts = list(node.operands)
    if _number(parts[0]) in (0, 1):  # R's habit of naming the intercept
        del parts[0]
    parts = [part for part in parts if _number(part) != 0]
    if "-" in node.operators or any(_number(part) is not None for part in parts):
        raise SvyeffError(
            f"'{node.text}' mixes a list of variables with arithmetic, since '+' lists them "
            f"here. Write I({node.text}) for one variable, or put I() round each."
        )
    return list(dict.fromkeys(variable for part in parts for variable in listed(part)))


def less_one(node: Node) -> Node | None:
    """The `g` of `g - 1`, which in R is the same as `g` and in arithmetic is not."""
    if isinstance(node, tree.Operation) and node.operators == ("-",) and not node.brackets:
        return node.operands[0] if _number(node.operands[1]) == 1 else None
    return None


def _number(node: Node) -> Any:
    return node.value if isinstance(node, tree.Constant) else None
