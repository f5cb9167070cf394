"""How an expression is printed in a parameter's name, and how such a name may be typed."""

import ast
import keyword
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from svyeff._base import labels
from svyeff._expressions.tokens import Unreadable, tokenize
from svyeff._expressions.tree import Name, Node

_PYTHONS = {"^": "**", "as.factor": "factor", "TRUE": "True", "FALSE": "False"}
_STAND_IN = re.compile(r"_stand_in_(\d+)_")
_PIECE = re.compile(r"(?P<number>\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?!\w))|as\.factor|\*\*|\w+|[^\s`]")


def label(node: Node, columns: Collection[object]) -> str:
    """Python's spelling where there is one, as statsmodels prints it; else as written."""
    if isinstance(node, Name) and not node.text.startswith("Q("):
        return node.name
    names, words = [], []
    for token, following in pairwise(tokenize(node.text)):
        text = token.text
        is_column = text in columns and (text, following.kind) != ("lambda", "name")
        if not is_column or token.kind != "name":
            text = _PYTHONS.get(text, text)
        if token.kind in ("name", "quoted") and (is_column or not keyword.iskeyword(text)):
            names.append(f"`{text}`" if is_column and "." in text else text)
            text = f"_stand_in_{len(names) - 1}_"
        words.append(text)
    try:
        printed = ast.unparse(ast.parse(" ".join(words), mode="eval"))
    except (SyntaxError, RecursionError):
        return " ".join(node.text.split())
    return _STAND_IN.sub(lambda match: names[int(match.group(1))], printed)


def _pieces(text: str, start: int = 0) -> Iterator[tuple[str, int]]:
    """Each piece in a form that ignores spaces, quotes and "2.0" for "2", with its end."""
    for match in _PIECE.finditer(text, start):
        piece = match.group()
        if match.lastgroup and not piece.isdigit():
            piece = repr(float(piece)).removesuffix(".0")
        yield _PYTHONS.get(piece, piece).replace('"', "'"), match.end()


class Spellings:
    """Finds parameters by name, however the name is spaced or its numbers are written."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = set(names)
        self._by_pieces: dict[tuple[str, ...], str | None] = {}
        for name in self._names:
            pieces = tuple(piece for piece, _ in _pieces(name))
            self._by_pieces[pieces] = None if pieces in self._by_pieces else name
        for name in names:  # a day without its midnight, and a bin as R writes it
            if (other := labels.as_r_writes(name).replace(" 00:00:00", "")) != name:
                self._by_pieces.setdefault(tuple(piece for piece, _ in _pieces(other)), name)
        self._longest = max(map(len, self._by_pieces), default=0)

    def meant(self, text: str) -> str | None:
        if text in self._names:
            return text
        return self._by_pieces.get(tuple(piece for piece, _ in _pieces(text)))

    def __call__(self, text: str, start: int) -> tuple[str, int] | None:
        """The longest name at this place in some text, and its end."""
        quoted = text[start] == "`"
        found: list[tuple[str, int]] = []
        for count, (_, end) in enumerate(_pieces(text, start)):
            if count == self._longest:
                break
            name, after = self.meant(text[start + quoted : end]), text[end : end + 1]
            if (
                name
                and quoted
                and after == "`"
                and "`" not in name
                and text.count("`", start, end) > 1
            ):
                continue  # `a` * `b` is two names
            if name and (after == "`" if quoted else not re.fullmatch(r"[\w.(]", after)):
                is_open = not quoted and after == "`" and text.count("`", start, end) % 2 == 1
                found.append((name, end + (quoted or is_open)))
        if len(found) > 1 and re.match(r"\s*[-+*/^]", text[found[-2][1] :]):
            rest = self.meant(text[found[-2][1] : found[-1][1]].lstrip("-+*/^ "))
            if rest and not quoted:
                raise Unreadable(
                    f"{found[-1][0]} is both a parameter and arithmetic on parameters. Put "
                    "`backticks` round each name"
                )
        return found[-1] if found else None
