"""An estimating function, traced as a function of a flat vector, a row and its arguments."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .._errors import InputError
from .._jax import Array, Tree, real
from ..tracing import Arguments, Aval, Program, aval, lock, remembered, trace_program
from .layout import Layout

T = TypeVar("T")


@dataclass(frozen=True)
class TwoPasses:
    """Coupled equations as functions of one row, with one step between them that sees all rows.

    `gather(pieces, data, *args)` runs in NumPy on what `pieces(params, row, *args)` gave, and
    returns a context for each row. `psi(params, (row, context), *args)` then gives the equations.
    With the contexts held fixed, the derivative of their sum must still be the whole Jacobian.
    """

    pieces: Callable[..., Any]
    gather: Callable[..., Any]
    psi: Callable[..., Any]


@dataclass(frozen=True)
class Coupled:
    """An estimating function of all the rows at once, for rows that depend on their neighbours.

    `function(params, data, *args)` returns a row of equations for each row of data. It runs on
    XLA. The same equations in two `passes` run on the native kernels.
    """

    function: Callable[..., Any]
    passes: TwoPasses


@dataclass(eq=False)
class Equations:
    """ψ as a function of a flat vector, the leaves of a row, and the traced arguments."""

    program: Program
    layout: Layout
    row: list[Aval]
    args: list[Aval]
    coupled: bool
    compiled: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.program.shapes.shape[-1]

    @property
    def avals(self) -> list[Aval]:
        """Of the parameters, the row, the arguments, and whatever was captured."""
        return [*self.program.avals, *self.program.captured_avals]

    @property
    def captured(self) -> list[Array]:
        """Tracers that ψ closes over. They follow the arguments."""
        return self.program.captured

    def __call__(self, theta: Array, row: Sequence[Array], args: Sequence[Array]) -> Array:
        return self.program(theta, *row, *args)

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Something compiled from these equations, built on first use."""
        with lock:
            if key not in self.compiled:
                self.compiled[key] = build()
            return self.compiled[key]


def trace(
    psi: Any,
    layout: Layout,
    row_tree: Any,
    row: list[Aval],
    args: Arguments,
    arg_avals: list[Aval],
    n: int,
) -> Equations:
    coupled = isinstance(psi, Coupled)
    function = psi.function if coupled else psi
    if not callable(function):
        raise InputError(
            f"psi must be a function psi(params, row, *args), not {type(psi).__name__}."
        )
    if coupled:
        row = [Aval((n, *x.shape), x.dtype) for x in row]

    def flat(theta: Array, *leaves: Array) -> Array:
        data = jax.tree.unflatten(row_tree, leaves[: len(row)])
        result = function(layout.unflatten(theta), data, *args.rebuild(leaves[len(row) :]))
        if coupled:
            return jax.vmap(lambda one: _as_vector(one, layout))(result)
        return _as_vector(result, layout)

    def compute() -> Equations:
        avals = [Aval((layout.size,), real()), *row, *arg_avals]
        program = trace_program("psi", flat, avals, differentiated=True)
        return program.once(
            (layout, len(row), coupled), lambda: Equations(program, layout, row, arg_avals, coupled)
        )

    inputs = layout.tree, layout.shapes, row_tree, tuple(row), args.tree, args.fixed
    return remembered((psi, *inputs, tuple(arg_avals)), compute)


def _as_vector(result: Tree, layout: Layout) -> Array:
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(result)]
    count, shapes = sum(x.size for x in leaves), [x.shape for x in leaves]
    if count < layout.size or (
        count > layout.size and any(sum(k > 1 for k in s) > 1 for s in shapes)
    ):
        raise InputError(
            f"psi returned {count} values, of shape {shapes[0] if len(shapes) == 1 else shapes}, "
            f"for {layout.size} parameters. For one row it must return a vector with at least one "
            "equation for each parameter."
        )
    if any(jnp.iscomplexobj(x) for x in leaves):
        raise InputError("psi returned complex numbers. Return their real part.")
    return jnp.concatenate([x.ravel().astype(real()) for x in leaves])


def trace_on(psi: Any, layout: Layout, data: Tree, args: Arguments) -> Equations:
    """`trace` for the rows of one data set."""
    leaves, tree = jax.tree.flatten(data)
    row = [aval(x, 1) for x in leaves]
    return trace(psi, layout, tree, row, args, args.avals, len(leaves[0]))
