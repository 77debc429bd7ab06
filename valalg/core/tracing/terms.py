"""What a trace gives: for each array that a function returns, a term for any one of its cells."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, TypeVar

import attrs
import numpy as np

T = TypeVar("T")


class UntraceableError(Exception):
    """Symbols cannot show what a function computes. The message, a clause, says why."""


@attrs.frozen(eq=False)
class Input:
    """The cell of one of the arrays that the function was given, by that array's position."""

    position: int
    operands: ClassVar[tuple[()]] = ()


@attrs.frozen(eq=False)
class Constant:
    """A number, or any other object, that is the same in every cell."""

    value: Any
    operands: ClassVar[tuple[()]] = ()


@attrs.frozen(eq=False)
class Call:
    """A function that works cell by cell, such as ``np.add`` or ``np.where``."""

    function: Callable[..., Any]
    operands: "tuple[Term, ...]"


@attrs.frozen(eq=False)
class Reduction:
    """``function.reduce`` of one operand, over the axes that are to be folded away."""

    function: np.ufunc
    operands: "tuple[Term]"


Term = Input | Constant | Call | Reduction


class _Node(Protocol):
    @property
    def operands(self) -> Sequence[Any]: ...


Node = TypeVar("Node", bound=_Node)


def bottom_up(roots: Sequence[Node], visit: Callable[[Node, list[T]], T]) -> list[T]:
    """Return ``visit(root, results for its operands)`` for each root.

    A node that several others share is visited once, and depth is no limit.
    """
    results: dict[Node, T] = {}
    waiting = list(reversed(roots))
    while waiting:
        node = waiting.pop()
        if unvisited := [operand for operand in node.operands if operand not in results]:
            waiting += [node, *reversed(unvisited)]
        elif node not in results:
            results[node] = visit(node, [results[operand] for operand in node.operands])
    return [results[root] for root in roots]


def in_order(roots: Sequence[Node]) -> list[Node]:
    """Return all the nodes under some roots, each once and after its operands."""
    nodes: list[Node] = []
    bottom_up(roots, lambda node, _: nodes.append(node))
    return nodes
