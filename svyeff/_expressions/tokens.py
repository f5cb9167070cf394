"""Splits an expression into tokens."""

import re
from collections.abc import Callable
from typing import NamedTuple

_NAME_PART = r"""[^\s\-+*/^%:~!&|<>=(){}\[\],'"`@$;#\\?]"""
_TOKEN = re.compile(
    rf"""(?P<string>[rRbBuU]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    |(?P<quoted>`[^`]*`)
    |(?P<number>(?:0[xX][\da-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?!{_NAME_PART}))
    |(?P<name>(?!\.){_NAME_PART}+)
    |(?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||::|[-+*/^%:~!&|<>=(){{}}\[\],.@$])""",
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")

# Given the text and a position, a name that starts there and its end, or None.
Recogniser = Callable[[str, int], tuple[str, int] | None]


class Unreadable(Exception):
    """Why some text is no expression."""


class Token(NamedTuple):
    kind: str  # "string", "quoted", "number", "name", "operator" or "end"
    text: str
    start: int
    end: int


def tokenize(text: str, recognise: Recogniser | None = None) -> list[Token]:
    """The tokens, with an "end" token last. Recognised names come as if in backticks."""
    tokens: list[Token] = []
    position = 0
    while (position := _SPACE.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if recognise is not None and (found := recognise(text, position)):
            token = Token("quoted", f"`{found[0]}`", position, found[1])
        elif match := _TOKEN.match(text, position):
            token = Token(str(match.lastgroup), match.group(), position, match.end())
        elif text[position] in "'\"`":
            raise Unreadable(f"the quote at {text[position : position + 20]} is never closed")
        else:
            raise Unreadable(f"{text[position]!r} has no meaning here")
        tokens.append(token)
        position = token.end
    return [*tokens, Token("end", "", len(text), len(text))]
