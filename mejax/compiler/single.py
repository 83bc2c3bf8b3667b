"""Rewrite a graph of float64 nodes to work in 32 bits, where a vector holds twice as many rows.

The results have about seven digits, and fewer where terms cancel, so a caller must check whatever
it concludes from them. What is the same in every row is still computed in 64 bits.
"""

import math
from collections.abc import Callable

from . import coefficients
from .graph import (
    BOOL,
    COMPARISONS,
    F32,
    F64,
    I32,
    Node,
    Unsupported,
    bitcast,
    const,
    convert,
    in_order,
    make,
    select,
)
from .special import Calls, clip, polynomial

# The operations that mean the same in either precision.
_PLAIN = COMPARISONS | frozenset(
    "add sub mul div neg sqrt fabs floor ceil roundeven copysign fma select and or xor".split()
)
_LN2_HIGH = 0.693359375
_LN2_LOW = math.log(2) - _LN2_HIGH
_ROUNDER = (
    1.5 * 2.0**23 + 127
)  # adding it leaves the nearest integer, as an exponent, in the low bits


def _exp(x: Node) -> Node:
    """Beyond the range of a normal float32 this stays at its end, whose square is 0 or infinite."""
    x = clip(x, -87.0, 88.0)
    shifted = x * math.log2(math.e) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    value = 1.0 + (r + r * r * polynomial(r, coefficients.EXP[:6]))
    return value * bitcast(bitcast(shifted, I32) << 23, F32)


def _log(x: Node) -> Node:
    """This is NaN unless x is a positive, normal and finite float32."""
    bits = bitcast(x, I32)
    exponent = (bits - bitcast(const(math.sqrt(0.5), F32), I32)) >> 23
    f = bitcast(bits - (exponent << 23), F32) - 1.0
    k = convert(exponent, F32)
    s = f / (2.0 + f)
    rest = s * (f - s * s * polynomial(s * s, coefficients.LOG[:4]))
    value = k * _LN2_HIGH + (f - (rest - k * _LN2_LOW))
    return select((x >= 2.0**-126) & (x < math.inf), value, math.nan)


_FUNCTIONS = {"exp": _exp, "log": _log}


def in_32_bits(calls: Calls) -> Callable[[Node], Node]:
    """Return the function that gives a node's counterpart in 32 bits.

    `calls` are those that `special.recording` saw while the graph was built. A node with no
    counterpart is computed as before, and rounded. That is refused if it needs a loop, the C
    library or a function that was kept `whole`, since those would take most of the time.
    """
    rewritten: dict[Node, Node] = {}

    def operands(node: Node) -> tuple[Node, ...]:
        """Return the nodes that are to be rewritten before this one."""
        if not node.level:
            return ()
        if node in calls:
            return (calls[node][1],)
        is_plain = node.op in _PLAIN and all(arg.dtype in (F64, BOOL) for arg in node.args)
        is_a_flag_as_a_number = node.op == "convert" and node.args[0].dtype == BOOL
        return node.args if is_plain or is_a_flag_as_a_number else ()

    def rewrite(node: Node) -> Node:
        args = tuple(rewritten[operand] for operand in operands(node))
        dtype = F32 if node.dtype == F64 else node.dtype
        if not args:
            _refuse_if_slow(node)
            return convert(node, dtype)
        if node in calls:
            return _FUNCTIONS[calls[node][0]](*args)
        return make(node.op, dtype, args, node.value)

    def counterpart(root: Node) -> Node:
        pending = [root]
        while pending:
            node = pending[-1]
            missing = [operand for operand in operands(node) if operand not in rewritten]
            if missing:
                pending += missing
            else:
                rewritten[node] = rewrite(pending.pop())
        return rewritten[root]

    return counterpart


def _refuse_if_slow(node: Node) -> None:
    for needed in in_order([node], skip=lambda other: not other.level):
        if needed.op in ("loop", "libm", "whole"):
            raise Unsupported("most of its work would stay in 64 bits")
