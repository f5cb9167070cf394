"""Errors, warnings, and the helpers that word them."""

import difflib
import importlib
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from svyeff._base.caller import calling_frame


class SvyeffError(ValueError):
    """Input that svyeff cannot turn into a trustworthy answer.

    Examples
    --------
    >>> from svyeff import SvyeffError
    >>> issubclass(SvyeffError, ValueError)
    True
    """


class ConvergenceError(SvyeffError):
    """The estimating equation has no usable root.

    Examples
    --------
    >>> from svyeff import ConvergenceError, SvyeffError
    >>> issubclass(ConvergenceError, SvyeffError)
    True
    """


class TooFewRows(SvyeffError):
    """These rows cannot support the estimate, though others could."""


class SvyeffWarning(UserWarning):
    """Something to know before using a result; its summary repeats it.

    Examples
    --------
    >>> from svyeff import SvyeffWarning
    >>> issubclass(SvyeffWarning, UserWarning)
    True
    """


@dataclass
class Messages:
    """What a fit has to say. Warnings are also raised; notes are only printed."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    topics: dict[str, str] = field(default_factory=dict)  # of texts whose details vary

    def warn(self, text: str, topic: str = "") -> None:
        self._add(self.warnings, text, topic)

    def note(self, text: str, topic: str = "") -> None:
        self._add(self.notes, text, topic)

    def _add(self, texts: list[str], text: str, topic: str) -> None:
        if text not in texts:
            texts.append(text)
            self.topics[text] = topic or text

    def __add__(self, other: "Messages") -> "Messages":
        both = Messages(list(self.warnings), list(self.notes), dict(self.topics))
        both.extend(other)
        return both

    def with_warning(self, text: str) -> "Messages":
        return self + Messages([text], topics={text: text})

    def without(self, *topics: str) -> "Messages":
        kept = [text for text in self.warnings if self.topics[text] not in topics]
        return Messages(kept, list(self.notes), dict(self.topics))

    def extend(self, other: "Messages") -> None:
        for text in other.warnings:
            self.warn(text, other.topics[text])
        for text in other.notes:
            self.note(text, other.topics[text])


def warn(text: str) -> None:
    """Raise a warning that points at the user's line."""
    warnings.warn(text, SvyeffWarning, stacklevel=calling_frame()[1])


def raised(messages: Messages) -> Messages:
    """The same messages, whose warnings have now been raised."""
    for text in messages.warnings:
        warn(text)
    return messages


def quoted(values: Iterable[Any], most: int = 5) -> str:
    """Quote the first few values."""
    plain = (v.item() if hasattr(v, "item") else v for v in values)
    shown = [repr(v).removesuffix(".0") for v in plain]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A question that offers the nearest known name, whatever its case; or ""."""
    folded = {str(other).strip().casefold(): other for other in reversed(list(known))}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else ""


def unknown_column(
    name: Any, columns: Iterable[Any], role: str, place: str = "the data"
) -> SvyeffError:
    known = list(columns)
    mend = suggestion(name, known) or f"Its columns are {quoted(known, 12)}."
    if len(known) == 1 and (marks := [mark for mark in ";\t|, " if mark in str(known[0])]):
        mend = (
            f"It has one long column, {quoted(known)[:80]}, so its file was probably read with "
            f"the wrong separator. Read it again with sep={marks[0]!r}."
        )
    return SvyeffError(f"Column {name!r} ({role}) is not in {place}. {mend}")


def require_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SvyeffError(
            f"{argument}={value!r} is not available here. Use one of {quoted(choices, 20)}."
        )


def require_count(argument: str, value: Any, least: int) -> None:
    if not hasattr(value, "__index__") or value < least:
        raise SvyeffError(f"{argument}={value!r} must be a whole number of at least {least}.")


class MissingExtraError(SvyeffError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, package: str, extra: str) -> Any:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {package}, from svyeff's '{extra}' extra. "
            f"Install it with: pip install {package}"
        ) from error
