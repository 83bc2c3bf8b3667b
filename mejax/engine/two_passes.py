"""Coupled equations on the native kernels. See `TwoPasses`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from .._jax import Array, Tree, real
from ..compiler import RowMap, attempt, constants, switched_on
from ..tracing import Arguments, Aval, Program, aval, remembered, trace_program
from .equations import TwoPasses, trace
from .layout import Layout
from .problem import Problem
from .rows import Batch


@dataclass(frozen=True)
class _FirstPass:
    passes: TwoPasses
    kernel: RowMap
    arguments: Arguments

    def with_contexts(
        self, batch: Batch, theta: np.ndarray, args: Sequence[Array], batched: Sequence[bool]
    ) -> Batch:
        """For each member of `theta`, the rows with their contexts."""
        operands = [np.ascontiguousarray(theta), *batch.columns, *constants(args, batched)]
        pieces = self.kernel.as_tree(self.kernel(operands, len(theta), batch.n))
        data, each = batch.data, []
        for i in range(len(theta)):
            own = jax.tree.map(lambda x, i=i: x[i % len(x)], (pieces, data))
            values = [
                x[i % len(x)] if varies else x for x, varies in zip(args, batched, strict=True)
            ]
            with np.errstate(all="ignore"):
                each.append(self.passes.gather(*own, *self.arguments.rebuild(values)))
        contexts = jax.tree.map(lambda *x: x[0][None] if len(x) == 1 else np.stack(x), *each)
        whole = Batch.of((data, contexts), batch.weights, batch.frequency)
        vars(whole)["columns"] = batch.columns + Batch.of(contexts).columns
        return whole


class TwoPassProblem(Problem):
    """Its `psi` is the second pass, and `at` supplies the contexts that it needs."""

    def __init__(self, first: _FirstPass, second: Problem, batch: Batch) -> None:
        vars(self).update(vars(second), batch=batch)
        self.first = first

    def at(self, theta: np.ndarray) -> Problem:
        theta = np.broadcast_to(theta, (max(self.members, len(theta)), theta.shape[1]))
        batch = self.first.with_contexts(self.batch, theta, self.args, self.batched)
        return Problem(self.psi, batch, self.args, self.batched)

    def on(self, batch: Batch, args: Sequence[Array] | None = None) -> Problem:
        return TwoPassProblem(self.first, super().on(batch, args), batch)

    def evaluator(
        self, theta: np.ndarray, status: np.ndarray, out: np.ndarray
    ) -> Callable[[], None]:
        def evaluate() -> None:
            if len(going := np.flatnonzero(status < 0)):
                some = self if len(going) == len(status) else self.take(going)
                sums = some.at(theta[going]).sums(theta[going])
                out[going] = np.concatenate([x.reshape(len(going), -1) for x in sums], axis=1)

        return evaluate

    def values(self, theta: np.ndarray) -> np.ndarray:
        return self.at(theta).values(theta)

    def first_fault(self, member: int, theta: np.ndarray) -> tuple[int, int]:
        return -1, -1  # one row's fault spreads to the contexts of the others


def _first_program(
    passes: TwoPasses, layout: Layout, batch: Batch, args: Arguments, avals: list[Aval]
) -> Program:
    count = len(batch.row)

    def flat(theta: Array, *leaves: Array) -> Tree:
        row = jax.tree.unflatten(batch.tree, leaves[:count])
        return passes.pieces(layout.unflatten(theta), row, *args.rebuild(leaves[count:]))

    inputs = [Aval((layout.size,), real()), *batch.row, *avals]
    key = (
        passes.pieces,
        layout.tree,
        layout.shapes,
        batch.tree,
        args.tree,
        args.fixed,
        tuple(inputs),
    )
    return remembered(key, lambda: trace_program("psi", flat, inputs))


def two_pass_problem(
    passes: TwoPasses, layout: Layout, batch: Batch, args: Arguments, batched: list[bool]
) -> Problem | None:
    """None if either pass has no native translation."""
    avals = list(map(aval, args.values, batched))
    program = _first_program(passes, layout, batch, args, avals)
    by_row = [1 <= i <= len(batch.row) for i in range(len(program.avals))]
    kernel = switched_on() and program.once(
        ("first pass", len(batch.row)),
        lambda: attempt(lambda: RowMap(program, program.avals, by_row)),
    )
    if not isinstance(kernel, RowMap):
        return None
    first = _FirstPass(passes, kernel, args)
    # The contexts' shapes show on any data, so one row at zero will do.
    one_row = replace(batch, leaves=[np.zeros_like(x[:1, :1]) for x in batch.leaves], weights=None)
    example = first.with_contexts(
        one_row,
        np.zeros((1, layout.size)),
        [x[:1] if varies else x for x, varies in zip(args.values, batched, strict=True)],
        batched,
    )
    psi = trace(passes.psi, layout, example.tree, example.row, args, avals, batch.n)
    second = Problem(psi, batch, args.values, batched)
    return TwoPassProblem(first, second, batch) if second.kernel else None
