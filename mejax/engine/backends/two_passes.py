"""Coupled equations on the host. `TwoPasses` says how they are split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from ..._jax import real
from ..._types import Array, Tree
from ...tracing import Arguments, Aval, Program, aval, remembered, trace_program
from ..data import Batch
from ..equations import TwoPasses, trace
from ..layout import Layout
from ..rowwise import map_rows
from .host import HostBackend
from .host_loop import flattened


@dataclass(frozen=True)
class _FirstPass:
    """The pass that gives each row its context. `program` computes a row's pieces."""

    program: Program
    gather: Callable[..., Tree]
    arguments: Arguments

    def with_contexts(
        self, batch: Batch, theta: np.ndarray, args: Sequence[Array], varies: Sequence[bool]
    ) -> Batch:
        """Return the rows with their contexts, for each member of `theta`."""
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
        return batch.beside(jax.tree.map(_stacked, *contexts))


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


@dataclass(eq=False, kw_only=True)
class TwoPassBackend(HostBackend):
    """Its `psi` is the second pass, and `at` supplies the contexts which that needs."""

    has_independent_rows: ClassVar[bool] = False

    first_pass: _FirstPass

    def at(self, theta: Array) -> HostBackend:
        theta = self.for_each_member(theta)
        batch = self.first_pass.with_contexts(self.batch, theta, self.args, self.varies)
        return HostBackend(self.psi, batch, self.args, self.varies)

    def evaluator(
        self, theta: np.ndarray, status: np.ndarray, out: np.ndarray
    ) -> Callable[[], None]:
        def evaluate() -> None:
            is_running = status < 0
            if is_running.all() or self.kernel is None:  # XLA compiles for each number of members
                out[is_running] = flattened(self.at(theta).sums(theta))[is_running]
            elif is_running.any():
                running = self.take(np.flatnonzero(is_running))
                at = theta[is_running]
                out[is_running] = flattened(running.at(at).sums(at))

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
    example = first_pass.with_contexts(one_row, theta, first_args, varies)
    psi = trace(passes.psi, layout, example.tree, example.row, args, arg_types, batch.n)
    return TwoPassBackend(psi, batch, args.values, varies, first_pass=first_pass)
