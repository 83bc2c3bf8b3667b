"""Order a long computation so that the processor always has independent work in hand.

A random generator is a few long chains, in which each step waits for the one before. A processor
looks too few instructions ahead to start on the next chain by itself, and LLVM's scheduler spares
registers by keeping the chains apart. So they are interleaved here, by list scheduling.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence

from .graph import Node

# Rough figures for a recent processor, in cycles. They affect only the speed.
_LATENCY_OF_INTEGERS = 2.0
_LATENCY_OF_FLOATS = 4.0
_LATENCY_OF_DIVISION = 20.0
_INSTRUCTIONS_IN_A_CYCLE = 3.0


def _latency(node: Node) -> float:
    if node.op in ("div", "sqrt"):
        return _LATENCY_OF_DIVISION
    return _LATENCY_OF_FLOATS if node.dtype.kind == "f" else _LATENCY_OF_INTEGERS


def interleaved(nodes: Sequence[Node], registers_for_a_float: float) -> list[Node]:
    """Return the nodes in another order in which each still comes after its operands.

    At each moment it takes the first node whose operands would be ready. So it runs ahead only as
    far as it must to fill a wait, which keeps few values alive. `registers_for_a_float` is how
    many registers one value of 64 bits fills, with all its lanes.
    """
    constants = [node for node in nodes if node.op == "const"]  # which take no time
    nodes = [node for node in nodes if node.op != "const"]
    place = {node: i for i, node in enumerate(nodes)}
    users: dict[Node, list[Node]] = defaultdict(list)
    missing = dict.fromkeys(nodes, 0)
    for node in nodes:
        for operand in dict.fromkeys(node.args):
            if operand in place:
                users[operand].append(node)
                missing[node] += 1

    ready_at = dict.fromkeys(nodes, 0.0)
    waiting = [(0.0, place[node]) for node in nodes if not missing[node]]
    ready: list[int] = []
    order = constants
    now = 0.0
    while waiting or ready:
        if not ready:
            now = max(now, waiting[0][0])
        while waiting and waiting[0][0] <= now:
            heapq.heappush(ready, heapq.heappop(waiting)[1])
        node = nodes[heapq.heappop(ready)]
        order.append(node)
        finish = now + _latency(node)
        now += registers_for_a_float * node.dtype.itemsize / 8 / _INSTRUCTIONS_IN_A_CYCLE
        for user in users[node]:
            ready_at[user] = max(ready_at[user], finish)
            missing[user] -= 1
            if not missing[user]:
                heapq.heappush(waiting, (ready_at[user], place[user]))
    return order
