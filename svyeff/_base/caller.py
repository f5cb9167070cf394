"""The user's code: where warnings point, and the names that formulas may use."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LENT: ContextVar[Mapping[str, Any] | None] = ContextVar("lent", default=None)


def calling_frame() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and its distance from our caller."""
    frame, depth = sys._getframe(1), 1  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_variables() -> dict[str, Any]:
    """The names that the user's code can see."""
    if (lent := _LENT.get()) is not None:
        return dict(lent)
    frame, _ = calling_frame()
    names, module = dict(frame.f_locals), frame.f_globals
    # A comprehension has a frame of its own, without the enclosing function's names.
    while frame.f_code.co_name.endswith(("comp>", "<genexpr>")) and frame.f_back:
        frame = frame.f_back
        names = {**frame.f_locals, **names}
    return {**module, **names}


@contextmanager
def lending(variables: Mapping[str, Any]) -> Iterator[None]:
    """Stand in for the user's names in a worker, where their code is not on the stack."""
    token = _LENT.set(variables)
    try:
        yield
    finally:
        _LENT.reset(token)
