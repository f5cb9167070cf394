"""Expands the right side of a formula into terms, by R's rules."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from svyeff._base import SvyeffError
from svyeff._base.sizes import MAX_COLUMNS, refuse_too_large
from svyeff._expressions import tree
from svyeff._expressions.tree import Node, uses_operator

Term = tuple[Node, ...]  # the factors that are multiplied

_Terms = dict[frozenset[int], tuple[int, ...]]  # factors by number, and as they were written


@dataclass(frozen=True)
class Side:
    """The terms of a linear predictor: main effects first, then interactions."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    factors: tuple[Node, ...] = ()  # in the order that they were written
    offsets: tuple[Node, ...] = ()
    doubts: tuple[str, ...] = ()  # what was written, and had no effect

    def refuse_too_large(self, rows: int) -> None:
        """From the text alone, which shows how many terms there are and how wide each spline is."""
        widths = {factor: _declared_width(factor) for factor in self.factors}
        columns = sum(math.prod(widths[factor] for factor in term) for term in self.terms)
        refuse_too_large("The model", columns + self.intercept, rows, MAX_COLUMNS, "at least ")

    def plus(self, factors: Iterable[Node]) -> "Side":
        """With the main effects of these too."""
        new = tuple(dict.fromkeys(f for f in factors if (f,) not in self.terms))
        terms = tuple(sorted((*self.terms, *((f,) for f in new)), key=len))
        return replace(self, terms=terms, factors=tuple(dict.fromkeys(self.factors + new)))

    def without(self, factor: Node) -> "Side":
        """Less the main effect of this factor."""
        terms = tuple(term for term in self.terms if term != (factor,))
        used = {member for term in terms for member in term}
        return replace(self, terms=terms, factors=tuple(f for f in self.factors if f in used))


def expand(node: Node) -> Side:
    expansion = _Expansion()
    found = expansion.terms(node, True)
    factors = list(expansion.numbers)
    terms = [tuple(factors[j] for j in term) for term in sorted(found.values(), key=len)]
    for term in terms:
        if len(term) > 1 and any(map(_is_offset, term)):
            raise SvyeffError(
                f"{':'.join(f.text for f in term)} puts an offset in an interaction. Add it "
                "with '+'."
            )
    offsets = tuple(term[0] for term in terms if _is_offset(term[0]))
    used = {j for term in found for j in term}
    return Side(
        tuple(term for term in terms if not _is_offset(term[0])),
        expansion.intercept,
        tuple(f for j, f in enumerate(factors) if j in used and not _is_offset(f)),
        offsets,
        tuple(expansion.doubts),
    )


def _declared_width(node: Node) -> int:
    if not isinstance(node, tree.Call) or tree.called(node) not in (
        "bs",
        "ns",
        "cr",
        "cc",
        "cs",
        "poly",
    ):
        return 1
    given = [
        *node.arguments[1:2],
        *(argument for name, argument in node.keywords if name in ("df", "degree")),
    ]
    counts = [argument.value for argument in given if isinstance(argument, tree.Constant)]
    return int(max([1, *(min(count, 1e9) for count in counts if isinstance(count, int | float))]))


def _is_offset(node: Node) -> bool:
    return tree.called(node) == "offset"


class _Expansion:
    def __init__(self) -> None:
        self.numbers: dict[Node, int] = {}
        self.intercept = True
        self.doubts: list[str] = []

    def terms(self, node: Node, adding: bool) -> _Terms:
        """The terms of a node, which is being added to the model or taken from it."""
        if node.brackets == "{":
            return self._factor(node)
        match node:
            case tree.Constant(value) if value in (0, 1) and not isinstance(value, bool):
                self.intercept = adding == bool(value)
                return {}
            case tree.Constant() | tree.Listed():
                raise SvyeffError(
                    f"{node.text} is not a term. Put arithmetic inside I(), as in I(2 * x), and "
                    "`backticks` round an awkward name."
                )
            case tree.Unary("+" | "-" as sign, operand):
                return self._sum(node, [(sign, operand)], adding)
            case tree.Operation(("+" | "-", *_) as signs, operands):
                return self._sum(node, zip(("+", *signs), operands, strict=True), adding)
            case tree.Operation(("^",), (base, power)):
                return self._power(node, self._operand(base, adding), power)
            case tree.Operation() if set(node.operators) <= {"*", "/", ":", "%in%"}:
                return self._product(node, adding)
        if uses_operator(node, "|"):
            raise SvyeffError(
                f"'{node.text}' has a '|'. Formulas have one part, and no random effects: give "
                "clusters to the design as psu=. For 'or', write I(a | b)."
            )
        if _swallows_sum(node):
            raise SvyeffError(
                f"'{node.text}' would be one term, since '+' binds more tightly than a "
                "comparison. Put I() round the term that you mean."
            )
        if uses_operator(node, "*", "/", "%in%"):
            raise SvyeffError(f"'{node.text}' mixes terms with arithmetic. Put I() round it.")
        return self._factor(node)

    def _factor(self, node: Node) -> _Terms:
        number = self.numbers.setdefault(node, len(self.numbers))
        return {frozenset([number]): (number,)}

    def _sum(self, node: Node, parts: Iterable[tuple[str, Node]], adding: bool) -> _Terms:
        found: _Terms = {}
        for sign, part in parts:
            if isinstance(part, tree.Unary) and part.operator == "-" and not part.brackets:
                sign, part = "+" if sign == "-" else "-", part.operand
            of_part = self.terms(part, adding == (sign == "+"))
            if sign == "+":
                _join(found, of_part.values(), node)
            elif any(_is_offset(inner) for inner in part.walk()):
                raise SvyeffError(f"To subtract {part.text}, put the minus sign inside offset().")
            elif of_part and not [found.pop(key) for key in of_part if key in found]:
                self.doubts.append(
                    f"'- {part.text}' in the formula removes a term that is not there, so it "
                    "does nothing. For a difference, write I(a - b)."
                )
        return found

    def _operand(self, node: Node, adding: bool) -> _Terms:
        if not (found := self.terms(node, adding)):
            raise SvyeffError(
                f"'{node.text}' has no term to cross with others. Put arithmetic inside I()."
            )
        return found

    def _product(self, node: tree.Operation, adding: bool) -> _Terms:
        if (scaled := _scaled(node)) is not None:
            return self.terms(scaled, adding)
        found = self._operand(node.operands[0], adding)
        for symbol, operand in zip(node.operators, node.operands[1:], strict=True):
            left, right = found.values(), self._operand(operand, adding).values()
            if symbol == ":" and any(map(_adds_one, node.operands)):
                raise SvyeffError(
                    f"R and Python read the 1 in '{node.text}' differently. Write each term."
                )
            found = _join({}, left, node) if symbol in "*/" else {}
            if symbol == "*":
                _join(found, right, node)
            lefts = [_merged(left)] if symbol == "/" else left
            rights = [_merged(right)] if symbol == "%in%" else right
            _cross(found, lefts, rights, node)
        return found

    def _power(self, node: Node, base: _Terms, power: Node) -> _Terms:
        count = power.value if isinstance(power, tree.Constant) else None
        if not isinstance(count, int | float) or count < 1 or count % 1:
            raise SvyeffError(
                f"In '{node.text}' the power must be a whole number, the highest order of "
                f"interaction. For arithmetic, write I({node.text})."
            )
        if len(base) == 1 and count > 1:
            self.doubts.append(
                f"In a formula '^' crosses terms, so '{node.text}' is the term itself, as in R. "
                f"For a power, write I({node.text})."
            )
        found = base
        for _ in range(min(int(count), len(base)) - 1):
            found = _cross({}, found.values(), base.values(), node)
        return found


def _swallows_sum(node: Node) -> bool:
    if node.brackets or not isinstance(node, tree.Operation | tree.Unary):
        return False
    return uses_operator(node, "+", "-") or any(map(_swallows_sum, node.children()))


def _adds_one(node: Node) -> bool:
    return uses_operator(node, "+") and tree.Constant(1) in node.children()


def _scaled(node: tree.Operation) -> Node | None:
    """Python's 2.5:x, which is x times 2.5 under the name x."""
    first, second, *others = node.operands
    if node.operators[0] != ":" or not isinstance(first, tree.Constant):
        return None
    if not isinstance(first.value, int | float) or isinstance(
        second, tree.Operation | tree.Constant
    ):
        return None
    if first.value != 1:
        second = tree.Operation(("*",), (first, second), text=second.text, brackets="{")
    return (
        replace(node, operators=node.operators[1:], operands=(second, *others))
        if others
        else second
    )


def _merged(terms: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(dict.fromkeys(j for term in terms for j in term))


def _cross(found: _Terms, lefts: Any, rights: Any, node: Node) -> _Terms:
    if len(lefts) * len(rights) > 100 * MAX_COLUMNS:
        raise _too_many(node)
    return _join(found, (left + right for left in lefts for right in rights), node)


def _join(found: _Terms, terms: Iterable[tuple[int, ...]], node: Node) -> _Terms:
    for term in terms:
        if (key := frozenset(term)) not in found:
            found[key] = tuple(dict.fromkeys(term))
            if len(found) > MAX_COLUMNS:
                raise _too_many(node)
    return found


def _too_many(node: Node) -> SvyeffError:
    shown = node.text if len(node.text) <= 60 else f"{node.text[:40]} ... {node.text[-15:]}"
    return SvyeffError(
        f"'{shown}' expands to too many terms. The limit is {MAX_COLUMNS:,} terms. Lower the "
        "order of the interactions, or name the ones that you need."
    )
