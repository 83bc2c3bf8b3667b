"""Coupled equations on the host. `TwoPasses` says how they are split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from ..._jax import real
from ..._types import Array, Tree
from ...compiler import ArrayMap, Call
from ...tracing import Arguments, Aval, Program, aval, remembered, trace_program
from ..data import Batch
from ..equations import TwoPasses, trace
from ..layout import Layout
from ..rowwise import map_rows
from ..setwise import native_version, whole_leaves
from .host import HostBackend
from .host_loop import flattened

# NumPy finds the contexts of a data set in the time of its rows and this many more. Compiling that
# work takes as long as NumPy does for the second number of rows.
OVERHEAD_IN_ROWS = 1000
ROWS_THAT_REPAY = 400_000

# NumPy finds the contexts of a data set in the time of its rows and this many more. Compiling that
# work takes as long as NumPy does for the second number of rows.
OVERHEAD_IN_ROWS = 1000
ROWS_THAT_REPAY = 400_000


@dataclass(frozen=True)
class _FirstPass:
    """The pass that gives each row its context. `program` computes a row's pieces."""

    program: Program
    gather: Callable[..., Tree]
    arguments: Arguments

    def as_one_function(self, columns: list[Aval], tree: jax.tree_util.PyTreeDef | None) -> Program:
        """Return the contexts of a data set, from its columns, the arguments and the parameters."""
        assert tree is not None

        def contexts(*inputs: Array) -> Tree:
            leaves = inputs[: len(columns)]
            *args, theta = inputs[len(columns) :]
            pieces = jax.lax.map(lambda row: self.program(*row, *args, theta), leaves)
            data = jax.tree.unflatten(tree, leaves)
            return self.gather(pieces, data, *self.arguments.rebuild(args))

        types = [*columns, *self.program.avals[len(columns) :]]
        key = (self.gather, tree, self.arguments.tree, self.arguments.fixed, *columns)
        return self.program.once(key, lambda: trace_program("psi", contexts, types))

    def contexts(
        self, batch: Batch, theta: np.ndarray, args: Sequence[Array], varies: Sequence[bool]
    ) -> Tree:
        """Return the rows' contexts, for each member of `theta` in turn, by NumPy."""
        pieces = map_rows(self.program, batch, [*args, theta], [*varies, True])
        data = batch.data
        contexts = []
        for member in range(len(theta)):

            def of_member(leaf: Array, member: int = member) -> Array:
                return leaf[member % len(leaf)]

            values = [
                of_member(arg) if by_member else arg
                for arg, by_member in zip(args, varies, strict=True)
            ]
            its_pieces, its_data = jax.tree.map(of_member, (pieces, data))
            with np.errstate(all="ignore"):
                contexts.append(self.gather(its_pieces, its_data, *self.arguments.rebuild(values)))
        return jax.tree.map(_stacked, *contexts)


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


@dataclass(eq=False, kw_only=True)
class TwoPassBackend(HostBackend):
    """Its `psi` is the second pass, and `at` supplies the contexts which that needs."""

    has_independent_rows: ClassVar[bool] = False

    first_pass: _FirstPass

    def _native_contexts(self, theta: np.ndarray) -> tuple[ArrayMap, list[np.ndarray]] | None:
        """Return the native code for the contexts and its inputs, if it has any that will pay."""
        is_long = self.expected_fits * (OVERHEAD_IN_ROWS + self.batch.n) >= ROWS_THAT_REPAY
        if self.expected_fits < 2 or not is_long or self.kernel is None:
            return None
        leaves, types, varies = whole_leaves(self.batch, len(theta))
        program = self.first_pass.as_one_function(types, self.batch.tree)
        kernel = native_version(program, [*varies, *self.varies, True], may_leave_out=True)
        if not isinstance(kernel, ArrayMap):
            return None
        return kernel, [*leaves, *map(np.asarray, self.args), theta]

    def _beside(self, contexts: Tree) -> HostBackend:
        return HostBackend(self.psi, self.batch.beside(contexts), self.args, self.varies)

    def _contexts_by_numpy(self, theta: np.ndarray) -> Tree:
        return self.first_pass.contexts(self.batch, theta, self.args, self.varies)

    def at(self, theta: Array) -> HostBackend:
        theta = self.for_each_member(theta)
        native = self._native_contexts(theta)
        if native is None:
            return self._beside(self._contexts_by_numpy(theta))
        kernel, inputs = native
        contexts = kernel.empty(len(theta))
        is_left_out = np.zeros(len(theta))
        kernel.bind(inputs, np.full(len(theta), -1.0), contexts, is_left_out)()
        if len(left_out := np.flatnonzero(is_left_out)):
            found = self.take(left_out)._contexts_by_numpy(theta[left_out])
            for whole, part in zip(jax.tree.leaves(contexts), jax.tree.leaves(found), strict=True):
                whole[left_out] = part
        return self._beside(contexts)

    def evaluator(
        self, theta: np.ndarray, status: np.ndarray, out: np.ndarray
    ) -> Callable[[], None]:
        def by_numpy(is_wanted: np.ndarray) -> None:
            if is_wanted.all() or self.kernel is None:  # XLA compiles for each number of members
                sums = self._beside(self._contexts_by_numpy(theta)).sums(theta)
                out[is_wanted] = flattened(sums)[is_wanted]
            elif is_wanted.any():
                some = self.take(np.flatnonzero(is_wanted))
                at = theta[is_wanted]
                out[is_wanted] = flattened(some._beside(some._contexts_by_numpy(at)).sums(at))

        native = self._native_contexts(theta)
        if native is None:
            return lambda: by_numpy(status < 0)
        kernel, inputs = native
        contexts = kernel.empty(1)  # each member's are summed before the next one's are found
        second_pass = self._beside(contexts).evaluator(theta, status, out)
        if not isinstance(second_pass, Call):  # the equations are too many for one kernel
            return lambda: by_numpy(status < 0)
        is_left_out = np.zeros(len(theta))
        both_passes = kernel.bind(inputs, status, contexts, is_left_out, then=second_pass)
        if not kernel.leaves_out:
            return both_passes

        def evaluate() -> None:
            both_passes()
            by_numpy((is_left_out != 0) & (status < 0))

        return evaluate

    def first_fault(self, theta: Array, wanted: Array, otherwise: Array) -> Array:
        return otherwise  # one row's fault spreads to the contexts of the others


def _trace_pieces(
    passes: TwoPasses, layout: Layout, batch: Batch, args: Arguments, arg_types: list[Aval]
) -> Program:
    """Trace a row's pieces as a function of its leaves, the arguments and the flat parameters."""
    leaves_in_row = len(batch.row)

    def pieces(*inputs: Array) -> Tree:
        row = jax.tree.unflatten(batch.tree, inputs[:leaves_in_row])
        arguments = args.rebuild(inputs[leaves_in_row:-1])
        return passes.pieces(layout.unflatten(inputs[-1]), row, *arguments)

    types = (*batch.row, *arg_types, Aval((layout.size,), real()))
    key = (passes.pieces, layout.tree, layout.shapes, batch.tree, args.tree, args.fixed, types)
    return remembered(key, lambda: trace_program("psi", pieces, types))


def two_pass_backend(
    passes: TwoPasses, layout: Layout, batch: Batch, args: Arguments, varies: list[bool]
) -> TwoPassBackend:
    """Trace both passes, and return them with their data."""
    arg_types = list(map(aval, args.values, varies))
    first_pass = _FirstPass(
        _trace_pieces(passes, layout, batch, args, arg_types), passes.gather, args
    )
    # The contexts' shapes show on any data, so one row at zero will do.
    one_row = batch.with_leaves([np.zeros_like(leaf[:1, :1]) for leaf in batch.leaves], None)
    first_args = [
        arg[:1] if by_member else arg for arg, by_member in zip(args.values, varies, strict=True)
    ]
    theta = np.zeros((1, layout.size), real())
    example = one_row.beside(first_pass.contexts(one_row, theta, first_args, varies))
    psi = trace(passes.psi, layout, example.tree, example.row, args, arg_types, batch.n)
    return TwoPassBackend(psi, batch, args.values, varies, first_pass=first_pass)
