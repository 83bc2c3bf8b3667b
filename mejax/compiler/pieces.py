"""Cut a long list of operations into pieces, of which many have the same form.

Unrolling a loop, a long axis or a matrix product leaves the same few operations over and over, on
other operands. Where to cut is decided from the operations nearby and never from the position, so
the repeats are cut alike wherever they lie.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .graph import BOOL, Node
from .whole import cost

# The number of instructions in a piece. Short ones repeat more often, and long ones pass fewer
# values through memory.
SHORTEST = 32
LONGEST = 160
_NEARBY = 12  # how many operations on each side of a cut are looked at


class Piece(NamedTuple):
    """Consecutive operations, with what they take from outside.

    Attributes:
        nodes: The operations, in order.
        inputs: The distinct values that they read, apart from constants.
        constants: The constants that they read, with one entry for each use.
        form: What is equal in pieces that differ only in their inputs and constants.
    """

    nodes: Sequence[Node]
    inputs: list[Node]
    constants: list[Node]
    form: Hashable

    @classmethod
    def of(cls, nodes: Sequence[Node]) -> "Piece":
        """Return the piece that these operations make."""
        numbers = {node: number for number, node in enumerate(nodes)}
        inputs = []
        constants = []
        form: list[Hashable] = []
        for node in nodes:
            form.append((node.op, node.dtype, node.value))
            for arg in node.args:
                if arg.op == "const":
                    constants.append(arg)
                    form.append(("constant", arg.dtype))
                elif arg in numbers:
                    form.append(numbers[arg])
                else:
                    numbers[arg] = len(numbers)
                    inputs.append(arg)
                    form.append(("input", arg.dtype))
        return cls(nodes, inputs, constants, tuple(form))


def cut(nodes: Sequence[Node]) -> Iterator[Piece]:
    """Yield the pieces of a list of operations, in which each comes after its operands."""
    done = np.cumsum([0, *map(cost, nodes)])  # the instructions before each place
    ranks = _ranks_of_cuts(nodes)
    start = 0
    while done[-1] - done[start] > LONGEST:
        first, last = done.searchsorted([done[start] + SHORTEST, done[start] + LONGEST]).tolist()
        stop = last - int(ranks[first : last + 1][::-1].argmin())
        yield Piece.of(nodes[start:stop])
        start = stop
    if start < len(nodes):
        yield Piece.of(nodes[start:])


def _ranks_of_cuts(nodes: Sequence[Node]) -> np.ndarray:
    """Return a number for the place before each operation. The least is the best place to cut.

    Its whole part counts the values that a cut would part from a use nearby. Its fraction is a hash
    of the operations just before, which breaks ties in the same way in every repeat.
    """
    places = {node: place for place, node in enumerate(nodes)}
    last_uses = list(range(len(nodes)))
    kinds: dict[Hashable, int] = {}
    sequence = []
    for place, node in enumerate(nodes):
        kind: list[Hashable] = [node.op]
        for arg in node.args:
            distance = place - places.get(arg, -_NEARBY)
            if distance < _NEARBY:
                last_uses[place - distance] = place
            kind.append(min(distance, _NEARBY))
        sequence.append(kinds.setdefault(tuple(kind), len(kinds)))

    # A flag must be widened to be stored, and narrowed again.
    costs = np.array([2 if node.dtype == BOOL else 1 for node in nodes])
    parted = np.cumsum(costs - np.bincount(last_uses, costs, len(nodes)))
    prime = 65_521
    factors = [pow(31_337, power + 1, prime) for power in range(_NEARBY)]
    hashes = np.convolve(sequence, factors)[: len(nodes)] % prime
    return np.append(0.0, parted + hashes / prime)
