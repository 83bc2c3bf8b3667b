"""Two ways to arrange the sums of ψ, its Jacobian and ψψ' for an accelerator.

There a pass costs what it moves to and from memory. Few sums are taken as scalars, many in each
reduction, so that almost nothing is stored for a row. Many sums are taken as matrix products of the
rows' factors.
"""

import math
import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from .._jax import real
from .graph import Node, const, in_order
from .plan import Plan
from .tangents import Outer

SUMS_IN_KERNEL = 32  # each takes up to two of a thread's registers
MAX_KERNELS = 8  # each reads the rows again
MAX_FACTORS = 8  # of a product that is multiplied out again
LEAST_BLOCK = 4  # columns that are worth scaling as one


class Term(NamedTuple):
    """One part of a result: a sum over the rows, times a factor that all the rows share."""

    destination: int
    slot: int
    scale: Node


class Block(NamedTuple):
    """Columns that do not change with θ, times one that does, such as x times a residual."""

    moving: Node
    fixed: tuple[Node, ...]


class Factors(NamedTuple):
    """One side of a matrix product. Its columns are the loose ones, and then each block's."""

    loose: list[Node]
    blocks: list[Block]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.loose) + sum(len(block.fixed) for block in self.blocks)


class Arrangement(NamedTuple):
    """What is summed: either `scalars`, which have a slot each, or `products`.

    The slots of the products are their entries, row by row, and then the sum of each column on the
    left of the last one.
    """

    scalars: list[Node]
    products: list[tuple[Factors, Factors]]
    terms: list[Term]

    @property
    def stored(self) -> int:
        """The most numbers that a row stores."""
        return sum(left.width + right.width * (left != right) for left, right in self.products)

    def moved(self, columns: int) -> int:
        """Return about how many numbers a pass moves for each row, of so many columns."""
        kernels = max(math.ceil(len(self.scalars) / SUMS_IN_KERNEL), 1)
        return columns * kernels + 2 * self.stored


class Summands(NamedTuple):
    """What one row adds: ψ, the Jacobian, and the outer product of ψ with `meat_right`.

    The results are flattened in that order.
    """

    values: list[Node]
    jacobian: list[Outer]
    meat_right: list[Node]
    parameters: int

    @property
    def size(self) -> int:
        """The number of results."""
        return self._meat_row(len(self.values))

    def nodes(self) -> list[Node]:
        """Return every node that a row must compute, each after its operands."""
        of_jacobian = [node for left, right in self.jacobian for _, node in (*left, *right)]
        return in_order([*self.values, *self.meat_right, *of_jacobian])

    def arranged(self, columns: int) -> Arrangement:
        """Return the arrangement that moves less, for rows of so many columns."""
        by_products = self._as_matrix_products()
        most = SUMS_IN_KERNEL * MAX_KERNELS
        if len(self.values) ** 2 > 4 * most:  # the meat alone has too many
            return by_products
        by_scalars = self._as_scalar_sums()
        if len(by_scalars.scalars) > most or by_products.moved(columns) < by_scalars.moved(columns):
            return by_products
        return by_scalars

    def _jacobian_row(self, equation: int) -> int:
        return len(self.values) + equation * self.parameters

    def _meat_row(self, equation: int) -> int:
        return self._jacobian_row(len(self.values)) + equation * len(self.values)

    @property
    def _meat(self) -> Outer:
        return list(enumerate(self.values)), list(enumerate(self.meat_right))

    def _as_scalar_sums(self) -> Arrangement:
        plan = Plan(registers=0)
        plan.add_sums(self.values)
        for outer in self.jacobian:
            plan.add_outer(outer, self._jacobian_row)
        plan.add_outer(self._meat, self._meat_row)
        plan.finish(most_fused=math.inf)
        terms = [Term(result, slot, left * right) for result, slot, left, right in plan.terms]
        return Arrangement(_unshared([left * right for left, right in plan.products]), [], terms)

    def _as_matrix_products(self) -> Arrangement:
        one = const(1, real())
        parts = _moving_and_fixed(self.nodes())
        terms = []
        products = []
        first_slot = 0
        for outers, row_of in ((self.jacobian, self._jacobian_row), ([self._meat], self._meat_row)):
            if not outers:  # a ψ that does not depend on θ has no Jacobian
                continue
            left, row = _factors((node for outer in outers for _, node in outer[0]), parts)
            right, column = _factors((node for outer in outers for _, node in outer[1]), parts)
            for by_equation, by_column in outers:
                for equation, left_node in by_equation:
                    slot = first_slot + row[left_node] * right.width
                    for place, right_node in by_column:
                        terms.append(Term(row_of(equation) + place, slot + column[right_node], one))
            products.append((left, right))
            first_slot += left.width * right.width
        for equation, value in enumerate(self.values):  # they are the left side of the meat
            terms.append(Term(equation, first_slot + row[value], one))
        return Arrangement([], products, terms)


def _unshared(products: Sequence[Node]) -> list[Node]:
    """Multiply out each product again, from its rarest factor to its commonest.

    XLA stores for each row a partial product that several sums share. This order leaves few: a GLM
    has (x x') r r in place of (r x)(r x').
    """
    factors: dict[Node, list[Node]] = {}
    for node in in_order(products):
        factors[node] = [node]
        if node.op == "mul" and node.level:
            both = [factor for arg in node.args for factor in factors[arg]]
            factors[node] = both if len(both) <= MAX_FACTORS else [node]
    uses = Counter(factor for product in products for factor in set(factors[product]))

    def rarity(factor: Node) -> tuple[int, int]:
        return uses[factor], factor.id

    return [reduce(operator.mul, sorted(factors[product], key=rarity)) for product in products]


def _moving_and_fixed(nodes: Sequence[Node]) -> dict[Node, tuple[Node, Node]]:
    """Write each node as a product of a part that changes with θ, and a part that does not."""
    one = const(1, real())
    moving: set[Node] = set()
    parts: dict[Node, tuple[Node, Node]] = {}
    for node in nodes:
        reads_theta = node.op == "load" and node.value[0] == 0
        if not reads_theta and moving.isdisjoint(node.args):
            parts[node] = (one, node)
            continue
        moving.add(node)
        if node.op == "mul" and node.dtype == real():
            first, second = (parts[arg] for arg in node.args)
            parts[node] = (first[0] * second[0], first[1] * second[1])
        elif node.op == "neg":
            parts[node] = (-parts[node.args[0]][0], parts[node.args[0]][1])
        else:
            parts[node] = (node, one)
    return parts


def _factors(
    nodes: Iterable[Node], parts: dict[Node, tuple[Node, Node]]
) -> tuple[Factors, dict[Node, int]]:
    """Group the distinct nodes by their moving part, and return the column of each too."""
    groups: dict[Node, list[Node]] = {}
    for node in dict.fromkeys(nodes):
        groups.setdefault(parts[node][0], []).append(node)
    loose = [node for group in groups.values() if len(group) < LEAST_BLOCK for node in group]
    order = list(loose)
    blocks = []
    for moving, group in groups.items():
        if len(group) >= LEAST_BLOCK:
            blocks.append(Block(moving, tuple(parts[node][1] for node in group)))
            order += group
    return Factors(loose, blocks), {node: column for column, node in enumerate(order)}
