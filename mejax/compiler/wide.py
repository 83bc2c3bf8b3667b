"""Row sums of a wide ψ: a native loop gives each row's factors, and BLAS multiplies them.

A fused kernel has a term for every pair of parameters, so compiling it takes time that grows with
their square. This one grows with their number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import graph, kernels, machine
from .graph import Node
from .memory import aligned
from .tangents import Outer

BLOCK = 1024


class WideSums:
    """The sums of `values`, and of outer products that fill a matrix with `columns` columns."""

    def __init__(
        self,
        values: Sequence[Node],
        outers: Sequence[Outer],
        columns: int,
        weight: Node | None,
        inputs: int,
    ) -> None:
        places: dict[Node, int] = {}

        def place(nodes: Sequence[Node]) -> np.ndarray:
            return np.array([places.setdefault(x, len(places)) for x in nodes])

        self._values = place(values)
        self._columns = columns
        self._products: list[tuple[Any, ...]] = [
            (
                np.ix_(*([i for i, _ in side] for side in outer)),
                *(place([x for _, x in side]) for side in outer),
            )
            for outer in outers
        ]
        outputs = [graph.convert(x, graph.F64) for x in places]
        keep = None if weight is None else graph.apply("ne", weight, 0.0)
        if keep is not None:  # a row of zero weight may hold anything
            outputs = [graph.select(keep, x, 0.0) for x in outputs]
        self._factors = len(outputs)
        # Optimising so long a loop would take many seconds, and most of the work is BLAS's.
        source = kernels.map_kernel(outputs, inputs, machine.registers().lanes, keep)
        self._code = machine.load(source, effort=0)

    def __call__(
        self, operands: Sequence[np.ndarray], member: int, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        operands = [x[member : member + 1] if len(x) > 1 else x for x in operands]
        sums = np.zeros(len(self._values))
        matrix = np.zeros((len(self._values), self._columns))
        buffer = aligned(1, self._factors, BLOCK + 8)  # off each other's cache sets
        for start in range(0, rows, BLOCK):
            out = buffer[..., : min(BLOCK, rows - start)]
            block = [x[..., start : start + BLOCK] if x.ndim == 3 else x for x in operands]
            self._code.bind([*block, out], 1, out.shape[2])()
            with np.errstate(all="ignore"):
                sums += out[0, self._values].sum(axis=1)
                for where, left, right in self._products:
                    a = out[0, left]  # given one array twice, NumPy does half the work
                    matrix[where] += a @ (a if np.array_equal(left, right) else out[0, right]).T
        return sums, matrix
