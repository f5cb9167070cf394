"""An expression as a tree. Two nodes are equal if they compute the same thing."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Node:
    text: str = field(default="", compare=False)  # as written, without outer brackets
    brackets: str = field(default="", compare=False)  # "(" or "{", if written in them

    def children(self) -> tuple["Node", ...]:
        return ()

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.children())


@dataclass(frozen=True)
class Constant(Node):
    value: Any


@dataclass(frozen=True)
class Name(Node):
    """A column, one of the caller's objects or a built-in. It may have dots."""

    name: str
    callers: bool = False  # written @name, so never a column


@dataclass(frozen=True)
class Unary(Node):
    operator: str
    operand: Node

    def children(self) -> tuple[Node, ...]:
        return (self.operand,)


@dataclass(frozen=True)
class Operation(Node):
    """A run of operators of one precedence, which keeps a long sum shallow."""

    operators: tuple[str, ...]
    operands: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.operands


@dataclass(frozen=True)
class Call(Node):
    function: Node
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()

    def children(self) -> tuple[Node, ...]:
        return (self.function, *self.arguments, *(value for _, value in self.keywords))


@dataclass(frozen=True)
class Attribute(Node):
    target: Node
    name: str

    def children(self) -> tuple[Node, ...]:
        return (self.target,)


@dataclass(frozen=True)
class Subscript(Node):
    target: Node
    index: Node

    def children(self) -> tuple[Node, ...]:
        return self.target, self.index


@dataclass(frozen=True)
class Listed(Node):
    """Python's list or tuple."""

    items: tuple[Node, ...]
    is_tuple: bool = False

    def children(self) -> tuple[Node, ...]:
        return self.items


@dataclass(frozen=True)
class Code(Node):
    """What only Python has, such as a lambda or a dict: a function of the names in it."""

    source: str
    names: tuple[Name, ...]

    def children(self) -> tuple[Node, ...]:
        return self.names


def column(name: str) -> Name:
    return Name(name, text=name if name.isidentifier() else f"`{name}`")


def called(node: Node) -> str:
    """The name of the function that a node calls, or ""."""
    return node.function.name if isinstance(node, Call) and isinstance(node.function, Name) else ""


def uses_operator(node: Node, *operators: str) -> bool:
    """Whether the node's own top operator is one of these, and not shielded by braces."""
    return (
        isinstance(node, Operation)
        and node.brackets != "{"
        and any(operator in operators for operator in node.operators)
    )
