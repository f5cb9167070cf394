"""A public object is a thin face on an immutable record, which is all that the inside sees."""

from typing import Generic, TypeVar

R = TypeVar("R")


class Facade(Generic[R]):
    _record: R


def record_of(facade: Facade[R]) -> R:
    return facade._record  # noqa: SLF001  (the one way in)
