"""Evaluate a JAX function at every row of NumPy arrays, with no compilation for each length."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._jax import Array, Tree
from ..compiler import RowMap, attempt, constants, switched_on
from ..tracing import Arguments, Program, program_for
from .rows import Batch


def map_rows(program: Program, batch: Batch, args: Sequence[Array]) -> Tree:
    """A program of a row's leaves and then `args`, at each row of one data set."""
    avals = [*program.avals, *program.captured_avals]
    by_row = [i < len(batch.row) for i in range(len(avals))]
    kernel = switched_on() and program.once(
        ("rows", len(batch.row)), lambda: attempt(lambda: RowMap(program, avals, by_row))
    )
    if isinstance(kernel, RowMap):
        out = kernel([*batch.columns, *constants(args)], 1, batch.n)
        return jax.tree.map(lambda x: x[0], kernel.as_tree(out))
    axes = [0 if varies else None for varies in by_row]
    compiled = program.once(
        ("vmap", len(batch.row)), lambda: jax.jit(jax.vmap(program.__call__, axes))
    )
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, compiled(*(x[0] for x in batch.leaves), *args))


def at_rows(function: Callable[..., Tree], data: Tree, *args: Any) -> Tree:
    """`function(row, *args)` for each row of the data."""
    batch, both = Batch.single(data), Arguments.of((data, *args))
    count = len(batch.row)
    program = program_for("The function", function, both, [*batch.row, *both.avals[count:]])
    return map_rows(program, batch, both.values[count:])
