"""Formula text, R's habits included, as terms and the variables that they use."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from svyeff.errors import SvyeffError

RESPONSE = "_y"
_TOKEN = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`|[^\W\d][\w.]*|\^)""")
_R_SPELLINGS = {"^": "**", "as.factor": "factor", "TRUE": "True", "FALSE": "False"}
_CATEGORY_CALLS = {"C", "factor"}


@dataclass(frozen=True)
class Uses:
    """The names in an expression, by the part that they play."""

    values: tuple[str, ...] = ()
    functions: tuple[str, ...] = ()
    quantities: frozenset[str] = frozenset()  # used bare or in arithmetic
    categories: frozenset[str] = frozenset()  # wrapped in C() or factor()
    bare: frozenset[str] = frozenset()
    added: frozenset[str] = frozenset()  # True + True is True in an array, but 2 in R

    def __or__(self, other: "Uses") -> "Uses":
        return Uses(
            tuple(dict.fromkeys(self.values + other.values)),
            tuple(dict.fromkeys(self.functions + other.functions)),
            self.quantities | other.quantities,
            self.categories | other.categories,
            self.bare | other.bare,
            self.added | other.added,
        )


@dataclass(frozen=True)
class Side:
    """One side of a formula."""

    terms: tuple[Any, ...]

    @cached_property
    def uses(self) -> Uses:
        found = Uses()
        for term in self.terms:
            for factor in term.factors:
                found |= factor_uses(factor.expr, factor.eval_method.value)
        return found

    def formula(self) -> Any:
        return SimpleFormula(list(self.terms))

    def each_term(self) -> list["Side"]:
        return [Side((term,)) for term in self.terms if str(term) != "1"]

    def without(self, text: str) -> "Side":
        return Side(tuple(term for term in self.terms if str(term) != text))

    def __str__(self) -> str:
        return " + ".join(map(str, self.terms))


@dataclass(frozen=True)
class ParsedFormula:
    left: Side | None
    right: Side
    offsets: tuple[Side, ...]


def parse(text: Any, columns: Collection[Any]) -> ParsedFormula:
    """Parse `y ~ x`, `~ x` or `x`. Dotted names are looked for among `columns`."""
    if not isinstance(text, str) or not text.strip(" ~"):
        raise SvyeffError(f"A formula must be text such as 'y ~ x', not {text!r}.")

    def translate(match: re.Match[str]) -> str:
        token = match.group()
        if token in columns and token != "^":
            return f"`{token}`" if "." in token else token
        return _R_SPELLINGS.get(token, token)

    if text in columns and "`" not in text:
        return _parse(f"`{text}`")
    return _parse(_TOKEN.sub(translate, " ".join(text.splitlines())))


@lru_cache(maxsize=256)
def _parse(text: str) -> ParsedFormula:
    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise SvyeffError(
            f"The formula {text!r} cannot be read: {reason} Name each column (the '.' "
            "shorthand is not available), and put `backticks` round names with spaces."
        ) from error
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", formula)
    if not all(isinstance(side, SimpleFormula | None) for side in (left, right)):
        raise SvyeffError(f"The formula {text!r} has several parts. Remove the '|'.")
    offsets = [term for term in right if _is_offset(term)]
    return ParsedFormula(
        Side(tuple(left)) if left else None,
        Side(tuple(term for term in right if term not in offsets)),
        tuple(Side((term,)) for term in offsets),
    )


def _is_offset(term: Any) -> bool:
    found = any(factor.expr.startswith("offset(") for factor in term.factors)
    if found and len(term.factors) > 1:
        raise SvyeffError(f"{term} puts an offset in an interaction. Add it with '+'.")
    return found


@lru_cache(maxsize=1024)
def factor_uses(expression: str, kind: str = "python") -> Uses:
    if kind == "literal":
        return Uses()
    if kind == "lookup":
        name = frozenset([expression])
        return Uses((expression,), quantities=name, bare=name)
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match.group().startswith("`"):
            return match.group()
        quoted[f"_quoted_{len(quoted)}"] = match.group()[1:-1]
        return f"_quoted_{len(quoted) - 1}"

    def visit(node: ast.AST, parent: ast.AST | None) -> Uses:
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":  # patsy's quoting
            node = ast.Name(str(getattr(node.args[0], "value", "")))
        if not isinstance(node, ast.Name):
            found = Uses()
            for child in ast.iter_child_nodes(node):
                found |= visit(child, node)
            return found
        name = quoted.get(node.id, node.id)
        if isinstance(parent, ast.Call):
            if parent.func is node:
                return Uses(functions=(name,))
            if getattr(parent.func, "id", None) in _CATEGORY_CALLS:
                return Uses((name,), categories=frozenset([name]))
        if isinstance(parent, ast.Compare | ast.Attribute | ast.keyword):
            return Uses((name,))
        own = frozenset([name])
        return Uses((name,), quantities=own, added=own if _is_sum(parent) else frozenset())

    tree = ast.parse(_TOKEN.sub(stand_in, expression).strip(), mode="eval")
    bound = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)} | {
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    found = visit(tree, None)
    values = tuple(name for name in found.values if name not in bound)
    for node in filter(_is_sum, ast.walk(tree)):
        if sum(isinstance(part, ast.Compare) for part in ast.iter_child_nodes(node)) == 2:
            raise SvyeffError(
                f"{expression} adds two conditions, which Python reads as 'or'. Write "
                "1 * (a > 0) + 1 * (b > 0) to count them, or use | for 'or'."
            )
    return replace(found, values=values)


def _is_sum(node: ast.AST | None) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
