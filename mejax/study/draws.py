"""Draw a range of replicates on the host, natively if the design allows it."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import seed_words
from .._types import Array, Tree
from ..compiler import ArrayMap, RowMap, SharedRows, Unsupported, attempt, constants, switched_on
from ..designs import Design
from ..designs.for_studies import has_independent_rows, traced_sample
from ..engine import Batch, common_shape, map_members, map_members_by_xla, native_version
from ..laws.internals import without_idle_variates
from ..tracing import Arguments, Aval, Program, aval, one_call, remembered, trace_program
from .literals import with_literals_as_inputs

_WORD = Aval((), np.uint32)
_REDRAWN = 256  # rows at a time, so that XLA compiles for one shape


def replicate_key(seed: Array, n: Array | int, index: Array | int) -> Array:
    """Return the key of one replicate, from the `seed_words` of the study.

    The design has no part in it, so designs share random numbers, which sharpens comparisons.
    """
    key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, n), index)


@one_call()
def replicate_data(design: Design, seed: int, n: int, index: int) -> Tree:
    """Return the data set of one replicate, by the same code that draws it in a study."""
    draws = Draws(design, seed, n)
    data = draws.data(np.array([index], np.uint32))
    typed = jax.tree.map(lambda leaf, like: leaf[0].astype(like.dtype), data, draws.program.shapes)
    return jax.device_put(typed)


def _only_the_last(count: int) -> list[bool]:
    """Return which of so many inputs have an axis of members: only the replicate's index."""
    return [*[False] * (count - 1), True]


class Draws:
    """The data sets of one design at one n. Row i of a replicate has its own key.

    Attributes:
        by_row: Whether the program draws one row, or else a whole data set.
        fixed: The program's first inputs. The index of the replicate follows, and that of any row.
        kernel: The native version of the program, if it has one.
        fallback: Why XLA draws the rows, if it does.
    """

    def __init__(self, design: Design, seed: int, n: int) -> None:
        numbers = Arguments.of(without_idle_variates(design))
        by_row = has_independent_rows(design)
        self.n = n
        self.by_row = by_row
        self.fixed = [seed_words(seed), np.array(n, np.uint32), *numbers.values]

        def draw_row(seed: Array, size: Array, *rest: Array) -> Tree:
            *values, index, row = rest
            key = jax.random.fold_in(replicate_key(seed, size, index), row)
            return numbers.rebuild(values).draw(key)

        def draw_all(seed: Array, size: Array, *rest: Array) -> Tree:
            *values, index = rest
            return traced_sample(numbers.rebuild(values), replicate_key(seed, size, index), n)

        avals = [Aval((2,), np.uint32), _WORD, *numbers.avals, *[_WORD] * (2 if by_row else 1)]
        self.program: Program = remembered(
            ("draws", numbers.tree, numbers.fixed, tuple(avals), by_row or n),
            lambda: trace_program("draw", draw_row if by_row else draw_all, avals),
        )
        if any(held is not None and type(held[0]) is int for held in numbers.fixed):
            self._share_among_integers()
        kernel = self._native_kernel(self.program)
        self.kernel = None if isinstance(kernel, Unsupported) else kernel
        self.fallback = "" if self.kernel else str(kernel)

    def _share_among_integers(self) -> None:
        """Use a program that serves for any integers, unless only the present one is native."""
        program = self.program
        shared, literals = program.once("literals", lambda: with_literals_as_inputs(program))
        is_slow = isinstance(self._native_kernel(shared), Unsupported)
        if not is_slow or isinstance(self._native_kernel(program), Unsupported):
            self.program = shared
            self.fixed = [*literals, *self.fixed]

    def _native_kernel(self, program: Program) -> RowMap | ArrayMap | Unsupported:
        """Return the kernel that draws the rows, or the reason why there is none."""
        if not self.by_row:
            return native_version(program, _only_the_last(len(program.avals)))
        if not switched_on():
            return Unsupported("MEJAX_NATIVE turns the compiler off")
        inputs = program.avals[:-1]

        def compile_kernel() -> RowMap:
            return RowMap(program, inputs, [False] * len(inputs), numbered=True)

        return program.once("draws", lambda: attempt(compile_kernel))

    @property
    def rows(self) -> int:
        """How many rows a data set has. One that is drawn whole may have other than n."""
        if self.by_row:
            return self.n
        lengths = [
            length for leaf in jax.tree.leaves(self.program.shapes) for length in leaf.shape[:1]
        ]
        return max([*lengths, 1])

    @property
    def columns(self) -> int:
        """How many numbers a row holds."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self.program.shapes))
        return max(size if self.by_row else size // self.rows, 1)

    def data(self, indices: np.ndarray) -> Tree:
        """Return the data sets of these replicates. Native code gives every number 64 bits."""
        inputs = [*self.fixed, indices]
        varies = _only_the_last(len(inputs))
        if not self.by_row:
            return map_members(self.program, inputs, varies, len(indices))
        if not isinstance(self.kernel, RowMap):
            return map_members_by_xla(self._of_all_rows(), inputs, varies, len(indices))
        return self.data_in(self.kernel(self.operands(indices), len(indices), self.n), indices)

    def operands(self, indices: np.ndarray) -> list[np.ndarray]:
        """Return the operands of the kernel that draws these replicates row by row."""
        inputs = [*self.fixed, indices]
        return constants(inputs, _only_the_last(len(inputs)))

    def data_in(self, out: np.ndarray, indices: np.ndarray) -> Tree:
        """Return the data sets in the output of that kernel."""
        assert isinstance(self.kernel, RowMap)
        data = self.kernel.as_tree(out)
        if self.kernel.doubts:
            self._draw_again(data, indices, *np.nonzero(out[:, -1]))
        return data

    def __call__(self, indices: np.ndarray) -> Batch:
        """Return the data sets of these replicates."""
        return self.batch_of(self.data(indices))

    def batch_of(self, data: Tree) -> Batch:
        """Return data sets that this design gave, with the types that it gave them."""
        common_shape(data, 2)
        axes = 0 if self.by_row else 1
        row = [aval(leaf, axes) for leaf in jax.tree.leaves(self.program.shapes)]
        return replace(Batch.of(data), row=row)

    def _of_all_rows(self) -> Program:
        """Return the program of one row as a program of a whole data set."""
        program = self.program
        n = self.n

        def draw_all(*inputs: Array) -> Tree:
            return jax.vmap(lambda row: program(*inputs, row))(jnp.arange(n, dtype=np.uint32))

        return program.once(
            ("rows", n), lambda: trace_program("draw", draw_all, program.avals[:-1])
        )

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


def drawn_together(
    all_draws: Sequence[Draws], differs: tuple[bool, ...], indices: np.ndarray
) -> list[Batch]:
    """Return the batch of each of some designs at one n, which one kernel draws row by row.

    `differs` says which of their `fixed` inputs may differ.
    """
    first = all_draws[0]
    program = first.program

    def compile_kernels() -> SharedRows:
        return SharedRows(program, program.avals[:-1], [*differs, False])

    # A Dask worker traces for itself, and may lack the kernel or have one for each design.
    shared = None
    if isinstance(first.kernel, RowMap) and all(draws.program is program for draws in all_draws):
        shared = program.once(("shared", differs), lambda: attempt(compile_kernels))
    if not isinstance(shared, SharedRows):
        return [draws(indices) for draws in all_draws]
    outs = shared([draws.operands(indices) for draws in all_draws], len(indices), first.n)
    pairs = zip(all_draws, outs, strict=True)
    return [draws.batch_of(draws.data_in(out, indices)) for draws, out in pairs]
