"""Parses an expression with R's precedence. Python's spellings take their R twins' places."""

import ast
import keyword
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import TypeVar

from svyeff._base import SvyeffError
from svyeff._expressions import tree
from svyeff._expressions.tokens import Recogniser, Token, Unreadable, tokenize
from svyeff._expressions.tree import Node

T = TypeVar("T")

_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_LEVELS = {
    "|": _OR,
    "&": _AND,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "in", "not in"), _COMPARE),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "%", "//", "@"), _PRODUCT),
    **dict.fromkeys(("%in%", "%%", "%/%"), _SPECIAL),
    ":": _RANGE,
    "^": _POWER,
}
_TWINS = {"or": "|", "||": "|", "and": "&", "&&": "&", "**": "^"}
_PREFIXES = {"!": _NOT, "not": _NOT, "-": _SIGN, "+": _SIGN, "~": _SIGN}
_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True"), True),
    **dict.fromkeys(("FALSE", "False"), False),
    **dict.fromkeys(("NULL", "None")),
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_DEEPEST = 60


def parse_expression(text: str, columns: Collection[object], role: str) -> Node:
    """One expression. Names with dots, and Python's keywords, are looked for in `columns`."""
    return parse_with(Parser.expression, text, columns, role)


def parse_with(
    rule: Callable[["Parser"], T],
    text: str,
    columns: Collection[object],
    role: str,
    recognise: Recogniser | None = None,
) -> T:
    """Read the whole of `text` by a rule of the parser."""
    try:
        parser = Parser(text, columns, recognise)
        found = rule(parser)
        parser.expect("")
    except Unreadable as error:
        shown = text if len(text) <= 200 else f"{text[:200]}..."
        raise SvyeffError(f"The {role} {shown!r} cannot be read: {error}.") from None
    return found


class Parser:
    def __init__(
        self, text: str, columns: Collection[object], recognise: Recogniser | None = None
    ) -> None:
        self._text, self._columns = text, columns
        self._tokens, self._at, self._depth = tokenize(text, recognise), 0, 0
        self._twins = _TWINS

    def expression(self, level: int = _OR) -> Node:
        """The longest expression whose operators all bind at least as tightly as `level`."""
        if self._depth >= _DEEPEST:
            raise Unreadable(f"it is nested more than {_DEEPEST} deep")
        self._depth += 1
        start = self._next.start
        node = self._prefixed()
        while (found := _LEVELS.get(self._operator(), 0)) >= level:
            operators, operands = [], [node]
            while _LEVELS.get(operator := self._operator()) == found:
                self._at += 2 if operator == "not in" else 1
                operators.append(operator)
                operands.append(self.expression(_POWER if found == _POWER else found + 1))
            node = tree.Operation(tuple(operators), tuple(operands), text=self._since(start))
        self._depth -= 1
        return node

    def formula(self) -> tuple[Node | None, Node]:
        """The two sides of `y ~ x`, or None and the one side of `~ x` or `x`."""
        if self._take("~"):
            return None, self.expression()
        first = self.expression()
        return (first, self.expression()) if self._take("~") else (None, first)

    def equations(self) -> list[Node]:
        """Expressions between commas, in which `=` compares."""
        self._twins = {**_TWINS, "=": "=="}
        found = [self.expression()]
        while self._take(",") and self._next.kind != "end":
            found.append(self.expression())
        return found

    def expect(self, text: str) -> None:
        if not self._take(text):
            raise self._unexpected(f"a {text!r} is missing")

    @property
    def _next(self) -> Token:
        return self._ahead(0)

    def _ahead(self, count: int) -> Token:
        return self._tokens[min(self._at + count, len(self._tokens) - 1)]

    def _take(self, text: str) -> bool:
        found = self._next.text == text
        self._at += found
        return found

    def _since(self, start: int) -> str:
        return self._text[start : self._tokens[self._at - 1].end]

    def _operator(self) -> str:
        text = self._next.text
        return (
            "not in"
            if (text, self._ahead(1).text) == ("not", "in")
            else self._twins.get(text, text)
        )

    def _unexpected(self, at_end: str) -> Unreadable:
        token = self._next
        if token.kind == "end":
            return Unreadable(at_end)
        mends = {
            "=": "Write == to compare",
            "is": "To test for a missing value, write is.na(x)",
            ".": "Name each column: the '.' shorthand is not available",
            "~": "A formula has one '~' at most",
        }
        spaced = "Put `backticks` round a name with spaces, or add the missing operator"
        mend = mends.get(token.text, "Check the operators" if token.kind == "operator" else spaced)
        return Unreadable(f"{token.text!r} is out of place. {mend}")

    def _prefixed(self) -> Node:
        token = self._next
        if token.text in _PREFIXES and not (token.text == "not" and "not" in self._columns):
            self._at += 1
            operand = self.expression(_PREFIXES[token.text])
            operator = "!" if token.text == "not" else token.text
            return tree.Unary(operator, operand, text=self._since(token.start))
        node = self._atom()
        for _ in range(_DEEPEST):
            if self._take("("):
                node = self._call(node)
            elif self._take("["):
                node = tree.Subscript(node, self._index())
            elif self._next.text in (".", "$") and self._ahead(1).kind in ("name", "quoted"):
                name, dollar = self._ahead(1).text.strip("`"), self._next.text == "$"
                self._at += 2
                node = tree.Subscript(node, tree.Constant(name)) if dollar else _dotted(node, name)
            else:
                return node
            node = replace(node, text=self._since(token.start))
        raise Unreadable(f"it is nested more than {_DEEPEST} deep")

    def _atom(self) -> Node:
        token, following = self._next, self._ahead(1)
        if token.text in _CLOSERS:
            return self._bracketed()
        if token.text in (".", "@") and following.kind == "name" and following.start == token.end:
            self._at += 2
            name = token.text.strip("@") + following.text
            return tree.Name(name, callers=token.text == "@", text=self._since(token.start))
        if token.kind in ("operator", "end"):
            raise self._unexpected("it ends too soon")
        self._at += 1
        if token.kind == "quoted":
            return tree.Name(token.text[1:-1], text=self._since(token.start))
        if token.kind == "name":
            return self._atom() if self._take("::") else self._name(token)  # splines::ns
        try:
            literal = token.text.removesuffix("L") if token.kind == "number" else token.text
            value = int(literal) if literal.isdigit() else ast.literal_eval(literal)
        except (SyntaxError, ValueError):
            raise Unreadable(f"{token.text} is neither a number nor text") from None
        return tree.Constant(value, text=token.text)

    def _name(self, token: Token) -> Node:
        name, is_call = token.text, self._next.text == "("
        if name == "Q" and is_call and self._ahead(1).kind == "string":  # patsy's quoting
            self._at += 1
            quoted = self._atom()
            self.expect(")")
            assert isinstance(quoted, tree.Constant)
            return tree.Name(quoted.value, text=self._since(token.start))
        if name in _CONSTANTS and name not in self._columns:
            return tree.Constant(_CONSTANTS[name], text=name)
        parts = name.split(".")
        if not (is_call and parts[0] in ("is", "as")):
            for count in range(len(parts) - is_call, 0, -1):
                if (head := ".".join(parts[:count])) in self._columns:
                    return _dotted(tree.Name(head, text=head), ".".join(parts[count:]))
        return tree.Name(name, text=name)

    def _call(self, function: Node) -> Node:
        arguments: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        for _ in self._items(")"):
            if self._next.kind == "name" and self._ahead(1).text == "=":
                name = self._next.text.replace(".", "_")
                if name in dict(keywords):
                    raise Unreadable(f"the argument {name!r} is given twice")
                self._at += 2
                keywords.append((name, self._element()))
            elif (star := self._next.text) in ("*", "**"):
                self._at += 1
                arguments.append(tree.Unary(star, self._element()))
            else:
                arguments.append(self._element())
        return tree.Call(function, tuple(arguments), tuple(keywords))

    def _items(self, closer: str) -> Iterator[None]:
        """Stops at the start of each item between commas, and passes the closer."""
        while not self._take(closer):
            yield
            if not self._take(","):
                self.expect(closer)
                return

    def _bracketed(self) -> Node:
        opener = self._next
        self._at += 1
        inside, end = self._outline()
        marks = {token.text for token in inside.values()}
        literal = end - self._at == 1 and self._next.kind in ("number", "string")
        if self._python_words(inside) & {"for"} or (
            opener.text == "{" and (marks & {",", ":"} or literal or end == self._at)
        ):
            self._at -= 1
            return self._code(end + 1)
        items = tuple(self._element() for _ in self._items(_CLOSERS[opener.text]))
        if opener.text == "[" or "," in marks or not items:
            return tree.Listed(items, opener.text == "(", text=self._since(opener.start))
        return replace(items[0], brackets=max(opener.text, items[0].brackets))

    def _index(self) -> Node:
        inside, end = self._outline()
        if {token.text for token in inside.values()} & {",", ":"}:
            node = self._code(end, "__import__('numpy').s_[{}]")
        else:
            node = self._element()
        self.expect("]")
        return node

    def _element(self) -> Node:
        """An argument or an item, which may be a lambda, a conditional or a generator."""
        inside, end = self._outline(stop_at_comma=self._next.text != "lambda")
        words = self._python_words(inside)
        if not words:
            return self.expression()
        if "for" in words:
            return self._code(self._outline()[1])
        colon = next((at for at, token in inside.items() if token.text == ":"), 0)
        commas = (at for at, token in inside.items() if token.text == "," and at > colon)
        return self._code(next(commas, end))

    def _outline(self, stop_at_comma: bool = False) -> tuple[dict[int, Token], int]:
        """The tokens outside inner brackets up to the closing one, and where that is."""
        depth = 0
        inside: dict[int, Token] = {}
        for at in range(self._at, len(self._tokens) - 1):
            token = self._tokens[at]
            depth -= token.text in _CLOSERS.values()
            if depth < 0 or (stop_at_comma and not depth and token.text == ","):
                return inside, at
            if not depth:
                inside[at] = token
            depth += token.text in _CLOSERS
        raise Unreadable("a closing bracket is missing")

    def _python_words(self, tokens: dict[int, Token]) -> set[str]:
        words = ((at, token.text) for at, token in tokens.items())
        return {w for at, w in words if w in ("for", "if", "lambda") and not self._is_column(at)}

    def _is_column(self, at: int) -> bool:
        """A column may be named lambda, but then no name follows it."""
        return self._tokens[at].text in self._columns and self._tokens[at + 1].kind != "name"

    def _code(self, end: int, template: str = "({})") -> Node:
        """Hand the tokens up to `end` to Python."""
        start, nonrespondent_scores = self._next.start, {}
        words: list[str] = []
        for at, token in enumerate(self._tokens[self._at : end], self._at):
            name = token.text.strip("`")
            awkward = (
                self._is_column(at)
                if keyword.iskeyword(name)
                else "." in name and name in self._columns
            )
            if token.kind == "quoted" or (token.kind == "name" and awkward):
                nonrespondent_scores[f"_name_{len(words)}"] = name
                words.append(f"_name_{len(words)}")
            else:
                words.append("**" if name == "^" else str(_CONSTANTS.get(name, token.text)))
        self._at = end
        source = template.format(" ".join(words))
        try:
            nodes = list(ast.walk(ast.parse(source, mode="eval")))
        except SyntaxError as error:
            raise Unreadable(f"{self._since(start)} is not valid Python") from error
        named = [node for node in nodes if isinstance(node, ast.Name)]
        read = dict.fromkeys(node.id for node in named)
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in named if isinstance(node.ctx, ast.Store)}
        free = [name for name in read if name not in bound and name != "__import__"]
        names = tuple(tree.column(nonrespondent_scores.get(name, name)) for name in free)
        return tree.Code(f"lambda {', '.join(free)}: {source}", names, text=self._since(start))


def _dotted(node: Node, attributes: str) -> Node:
    for name in filter(None, attributes.split(".")):
        node = tree.Attribute(node, name, text=f"{node.text}.{name}")
    return node
