"""Keep each use of a special function as one node, in a graph that has very many of them.

An `exp` or a `log` is some forty operations, so they would be most of a likelihood by quadrature.
A node that stands for one is expanded only as its code is written, which for repeated code is once.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

from ..tracing.jaxprs import inner_jaxprs
from .graph import ROW, Node, make

OPERATIONS = 40  # in a special function, roughly
_MANY = 60
_PRIMITIVES = frozenset({"exp", "expm1", "log", "log1p", "logistic", "tanh", "erf", "erfc"})
_is_kept_whole = ContextVar("whole", default=False)


def may_stay_whole(function: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """Mark a special function of one number. It must hold no loop."""

    @wraps(function)
    def applied(x: Node) -> Node:
        if _is_kept_whole.get() and x.op != "const":
            return make("whole", x.dtype, (x,), function)
        return function(x)

    return applied


def expansion(node: Node) -> tuple[Node, Node]:
    """Return a placeholder for the operand of a whole function, and the function of it."""
    operand = make("operand", node.dtype, (), None, ROW)
    return operand, node.value(operand)


def cost(node: Node) -> int:
    """Return about how many instructions a node takes."""
    if node.op == "const":
        return 0
    return OPERATIONS if node.op == "whole" else 1


def length(nodes: Iterable[Node]) -> int:
    """Return about how many instructions these nodes take."""
    return sum(map(cost, nodes))


def _uses(jaxpr: Any) -> int:
    """Return how many times a jaxpr would call a special function once it is unrolled."""
    count = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _PRIMITIVES:
            count += math.prod(equation.outvars[0].aval.shape)
        repeats = equation.params["length"] if name == "scan" else 1
        count += repeats * sum(map(_uses, inner_jaxprs(equation)))
    return count


@contextmanager
def whole_if_many(jaxpr: Any) -> Iterator[None]:
    """Keep special functions whole within the block, if this jaxpr has many."""
    token = _is_kept_whole.set(_uses(jaxpr) > _MANY)
    try:
        yield
    finally:
        _is_kept_whole.reset(token)
