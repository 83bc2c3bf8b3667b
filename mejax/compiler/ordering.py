"""Order a long computation so that its repeats lie together and seldom wait for each other."""

from collections.abc import Sequence
from operator import attrgetter

from .graph import Node, in_order

_DEEP = 150  # operations in a chain, from which on a computation counts as a recurrence


def reordered(nodes: Sequence[Node]) -> list[Node]:
    """Return the operations among these nodes in a good order to run them.

    In both orders, each node comes after its operands.
    """
    depths: dict[Node, int] = {}
    turns: dict[Node, int] = {}
    for node in nodes:
        if not node.args:
            continue
        depth = 0
        turn = node.turn
        for arg in node.args:
            if arg in depths:
                depth = max(depth, depths[arg])
                turn = max(turn, turns[arg])
        depths[node] = depth + 1
        turns[node] = turn

    # A special function is slow to give its result. Taken over a whole array, they overlap.
    functions = sorted((node for node in turns if node.op == "whole"), key=attrgetter("id"))
    order = in_order([*functions, *turns], skip=lambda node: node not in turns)
    # A recurrence and its derivatives are long chains, which overlap if they advance together.
    if max(depths.values(), default=0) >= _DEEP:
        order.sort(key=turns.__getitem__)
    return order
