"""Draw a range of replicates on the host, natively if the design allows it."""

from dataclasses import replace

import jax
import numpy as np

from .._types import Array, Tree
from ..compiler import RowMap, Unsupported, attempt, constants, switched_on
from ..designs import Design
from ..designs.for_studies import has_independent_rows, traced_sample
from ..engine import Batch, common_shape
from ..tracing import Arguments, Aval, aval, remembered, trace_program
from .plan import replicate_key, seed_words

_WORD = Aval((), np.uint32)
_REDRAWN = 256  # rows at a time, so that XLA compiles for one shape


class Draws:
    """The data sets of one design at one n. Row i of a replicate has its own key.

    Attributes:
        by_row: Whether the program draws one row, or else a whole data set.
        fixed: The program's first inputs. The index of the replicate and of the row follow them.
        kernel: The native version of the program, if it has one.
        fallback: Why XLA draws the rows, if it does.
    """

    def __init__(self, design: Design, seed: int, n: int) -> None:
        numbers = Arguments.of(design)
        by_row = has_independent_rows(design)
        self.n = n
        self.by_row = by_row
        self.fixed = [seed_words(seed), np.uint32(n), *numbers.values]

        def draw(seed: Array, size: Array, *rest: Array) -> Tree:
            *values, index, row = rest
            traced_design = numbers.rebuild(values)
            key = replicate_key(seed, size, index)
            if by_row:
                return traced_design.draw(jax.random.fold_in(key, row))
            return traced_sample(traced_design, key, n)

        avals = [Aval((2,), np.uint32), _WORD, *numbers.avals, _WORD, _WORD]
        self.program = remembered(
            ("draws", numbers.tree, numbers.fixed, tuple(avals), by_row or n),
            lambda: trace_program("draw", draw, avals),
        )
        kernel = self._native_kernel(avals[:-1])
        self.kernel = kernel if isinstance(kernel, RowMap) else None
        self.fallback = "" if self.kernel else str(kernel)

    def _native_kernel(self, inputs: list[Aval]) -> RowMap | Unsupported:
        """Return the kernel that draws the rows, or the reason why there is none."""
        if not self.by_row:
            return Unsupported("it draws a whole data set at once")
        if not switched_on():
            return Unsupported("MEJAX_NATIVE turns the compiler off")

        def compile_kernel() -> RowMap:
            return RowMap(self.program, inputs, [False] * len(inputs), numbered=True)

        return self.program.once("draws", lambda: attempt(compile_kernel))

    @property
    def columns(self) -> int:
        """How many numbers a row holds."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self.program.shapes))
        return max(size if self.by_row else size // self.n, 1)

    def __call__(self, indices: np.ndarray) -> Batch:
        """Return the data sets of these replicates."""
        if self.kernel is None:
            data = self._by_xla(indices)
            common_shape(data, 2)
            return Batch.of(data)
        operands = constants([*self.fixed, indices], [*[False] * len(self.fixed), True])
        out = self.kernel(operands, len(indices), self.n)
        data = self.kernel.as_tree(out)
        if self.kernel.doubts:
            self._draw_again(data, indices, *np.nonzero(out[:, -1]))
        return replace(Batch.of(data), row=[aval(x) for x in jax.tree.leaves(self.program.shapes)])

    def _by_xla(self, indices: np.ndarray) -> Tree:
        program = self.program
        by_row = self.by_row

        def many(fixed: list[Array], indices: Array, rows: Array) -> Tree:
            def one(index: Array) -> Tree:
                if not by_row:
                    return program(*fixed, index, 0)
                return jax.vmap(lambda row: program(*fixed, index, row))(rows)

            return jax.lax.map(one, indices)

        compiled = program.once("many", lambda: jax.jit(many))
        return compiled(self.fixed, indices, np.arange(self.n, dtype=np.uint32))

    def _draw_again(
        self, data: Tree, indices: np.ndarray, members: np.ndarray, rows: np.ndarray
    ) -> None:
        """Overwrite the rows where rounding may have ended a loop otherwise than under XLA."""
        program = self.program
        axes = (*[None] * len(self.fixed), 0, 0)
        compiled = program.once("again", lambda: jax.jit(jax.vmap(program.__call__, axes)))
        size = _REDRAWN if len(rows) < 8 * _REDRAWN else 16 * _REDRAWN
        for start in range(0, len(rows), size):
            member = np.resize(members[start : start + size], size)
            row = np.resize(rows[start : start + size], size)
            again = compiled(*self.fixed, indices[member], row.astype(np.uint32))
            for old, new in zip(jax.tree.leaves(data), jax.tree.leaves(again), strict=True):
                old[member, row] = new
