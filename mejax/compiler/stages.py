"""Cut the work on a row into two loops over a block of rows.

A function such as exp is a long chain in which each step waits for the last. In one loop with the
running sums, there are too few registers to work on enough rows at once to fill those waits. So a
first loop stores a few values of each row, and a second makes the factors from them and sums.
"""

from collections.abc import Sequence

from .graph import Node, in_order

_CHEAP = frozenset({"add", "sub", "mul", "neg"})
_MOST_STEPS = 6  # in a chain of the second loop


def values_to_store(factors: Sequence[Node]) -> list[Node]:
    """Return the fewest values of a row from which the factors follow in a few cheap steps."""
    nodes = in_order(factors, skip=lambda node: not node.level)
    # The longest chain from each node to a factor. Only the first loop makes costly steps.
    steps = dict.fromkeys(nodes, 0)
    for node in reversed(nodes):
        if node.op not in _CHEAP:
            steps[node] = max(steps[node], _MOST_STEPS)
        for operand in node.args:
            if operand.level:
                steps[operand] = max(steps[operand], steps[node] + 1)

    def stored_for(most_steps: int) -> list[Node]:
        needed = [*factors]
        for node in nodes:
            if steps[node] < most_steps:
                needed += node.args
        return [node for node in dict.fromkeys(needed) if node.level and steps[node] >= most_steps]

    return min(map(stored_for, range(_MOST_STEPS + 1)), key=len)


def vanishing(factors: Sequence[Node], stored: Sequence[Node]) -> set[Node]:
    """Return the nodes of the second loop that are zero where all the stored values are."""
    zeros = set(stored)
    for node in in_order(factors, skip=lambda node: node in zeros or not node.level):
        operands = [operand in zeros for operand in node.args]
        if any(operands) if node.op == "mul" else all(operands):
            zeros.add(node)
    return zeros
