"""Evaluate a JAX function at every row of NumPy arrays, with no compilation for each length."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._jax import Array, Tree
from .host import attempt
from .rows import Batch
from .sums.native import RowMap, Unsupported, constants
from .tracing import Arguments, aval, explained, remembered


def as_tree(out: np.ndarray, shapes: Tree) -> Tree:
    """Views of a kernel's (members, outputs, rows) result, each of shape (members, rows, ...)."""
    leaves, tree = jax.tree.flatten(shapes)
    ends = np.cumsum([leaf.size for leaf in leaves])
    return jax.tree.unflatten(
        tree,
        [
            np.moveaxis(
                out[:, end - leaf.size : end].reshape(len(out), *leaf.shape, out.shape[2]), -1, 1
            )
            for leaf, end in zip(leaves, ends, strict=True)
        ],
    )


def at_rows(function: Callable[..., Tree], data: Tree, *args: Any) -> Tree:
    """`function(row, *args)` for each row of the data."""
    batch, arguments = Batch.single(data), Arguments.of(args)
    count, avals = len(batch.row), [*batch.row, *map(aval, arguments.values)]

    def flat(*leaves: Array) -> Tree:
        return function(
            jax.tree.unflatten(batch.tree, leaves[:count]), *arguments.rebuild(leaves[count:])
        )

    def compile_() -> Any:
        by_row = [i < count for i in range(len(avals))]
        kernel = attempt(lambda: explained("The function", lambda: RowMap(flat, avals, by_row)))
        if isinstance(kernel, Unsupported):
            return jax.jit(jax.vmap(flat, [0 if varies else None for varies in by_row]))
        return kernel

    kernel = remembered(
        function, (batch.tree, arguments.tree, arguments.fixed, tuple(avals)), compile_
    )
    if not isinstance(kernel, RowMap):
        return jax.tree.map(np.asarray, kernel(*(x[0] for x in batch.leaves), *arguments.values))
    out = kernel([*batch.columns, *constants(arguments.values)], 1, batch.n)
    return jax.tree.map(lambda x: x[0], as_tree(out, kernel.shapes))
