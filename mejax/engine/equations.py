"""An estimating function, traced as a function of a flat vector, a row and its arguments."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from .._errors import InputError
from .._jax import real
from .._types import Array, Tree
from ..tracing import Arguments, Aval, JaxSettings, Once, Program, aval, remembered, trace_program
from .layout import Layout
from .likelihoods import Likelihood
from .meshes import in_mesh

T = TypeVar("T")


@dataclass(frozen=True)
class TwoPasses:
    """Coupled equations as functions of one row, with one step between them that sees all rows.

    `gather(pieces, data, *args)` runs in NumPy or in JAX on what `pieces(params, row, *args)` gave,
    and returns a context for each row. `psi(params, (row, context), *args)` then gives the
    equations. With the contexts held fixed, the derivative of their sum must still be the whole
    Jacobian.
    """

    pieces: Callable[..., Tree]
    gather: Callable[..., Tree]
    psi: Callable[..., Tree]


@dataclass(frozen=True)
class Coupled:
    """An estimating function of all the rows at once, for rows that depend on their neighbours.

    `function(params, data, *args)` returns a row of equations for each row of data. It serves
    inside an XLA program. The host runs the same equations in two `passes`.
    """

    function: Callable[..., Tree]
    passes: TwoPasses


EstimatingFunction: TypeAlias = Callable[..., Tree] | Coupled


@dataclass(eq=False)
class Equations:
    """ψ as a function of a flat vector, the leaves of a row, and the traced arguments.

    Attributes:
        program: The trace of ψ, whose result is one vector.
        layout: How the flat vector holds the user's parameters.
        row: The types of a row's leaves. For `coupled` equations they are whole columns.
        coupled: Whether ψ takes all the rows at once.
        loglik: The log-likelihood, if ψ is the score of one, as one equation of the same inputs.
    """

    program: Program
    layout: Layout
    row: list[Aval]
    coupled: bool
    loglik: "Equations | None" = None
    _compiled: Once = field(default_factory=Once, repr=False)

    @property
    def count(self) -> int:
        """The number of equations."""
        return self.program.shapes.shape[-1]

    @property
    def is_overidentified(self) -> bool:
        """Whether there are more equations than parameters."""
        return self.count > self.layout.size

    @property
    def avals(self) -> list[Aval]:
        """The types of the parameters, the row, the arguments, and whatever was captured."""
        return [*self.program.avals, *self.program.captured_avals]

    @property
    def captured(self) -> list[Array]:
        """The tracers that ψ closes over. They follow the arguments."""
        return self.program.captured

    def __call__(self, theta: Array, row: Sequence[Array], args: Sequence[Array]) -> Array:
        return self.program(theta, *row, *args)

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return something compiled from these equations, which is built on first use."""
        return self._compiled.get((key, JaxSettings.current()), build)


def trace(
    psi: EstimatingFunction,
    layout: Layout,
    row_tree: jax.tree_util.PyTreeDef | None,
    row: list[Aval],
    args: Arguments,
    arg_types: list[Aval],
    rows: int,
    mesh_axes: frozenset[str] | None = None,
) -> Equations:
    """Trace ψ, or return its earlier trace if nothing that it reads can have changed.

    `row` and `arg_types` are the types for one row of one data set. The number of `rows` matters
    only for coupled equations. With `mesh_axes`, the trace is for use inside the present mesh,
    with inputs that vary along those axes.
    """
    assert row_tree is not None
    coupled = isinstance(psi, Coupled)
    function = psi.function if isinstance(psi, Coupled) else psi
    if not callable(function):
        raise InputError(
            f"psi must be a function psi(params, row, *args), not {type(psi).__name__}."
        )
    if coupled:
        row = [Aval((rows, *leaf.shape), leaf.dtype) for leaf in row]

    def flat(theta: Array, *leaves: Array) -> Tree:
        data = jax.tree.unflatten(row_tree, leaves[: len(row)])
        inputs = (layout.unflatten(theta), data, *args.rebuild(leaves[len(row) :]))
        if isinstance(psi, Likelihood):
            value, score = psi.value_and_score(*inputs)
            return _as_vector(score, layout), value.astype(real())[None]
        result = function(*inputs)
        if coupled:
            return jax.vmap(lambda of_row: _as_vector(of_row, layout))(result)
        return _as_vector(result, layout)

    def trace_afresh() -> Equations:
        types = [Aval((layout.size,), real()), *row, *arg_types]
        if mesh_axes is not None:
            types = [in_mesh(kind, mesh_axes) for kind in types]
        what = "loglik" if isinstance(psi, Likelihood) else "psi"
        program = trace_program(what, flat, types, differentiated=True)
        return program.once((layout, len(row), coupled), lambda: equations_of(program))

    def equations_of(program: Program) -> Equations:
        if not isinstance(psi, Likelihood):
            return Equations(program, layout, row, coupled)
        score, value = program.split()
        return Equations(score, layout, row, coupled, Equations(value, layout, row, coupled))

    if mesh_axes is not None:
        return trace_afresh()
    of_data = (row_tree, tuple(row))
    of_args = (args.tree, args.fixed, tuple(arg_types))
    return remembered((psi, layout.tree, layout.shapes, *of_data, *of_args), trace_afresh)


def trace_on(
    psi: EstimatingFunction,
    layout: Layout,
    data: Tree,
    args: Arguments,
    mesh_axes: frozenset[str] | None = None,
) -> Equations:
    """Trace ψ for the rows of one data set."""
    leaves, tree = jax.tree.flatten(data)
    row = [aval(leaf, 1) for leaf in leaves]
    return trace(psi, layout, tree, row, args, args.avals, len(leaves[0]), mesh_axes)


def _as_vector(result: Tree, layout: Layout) -> Array:
    """Flatten what ψ returned for one row, and refuse what cannot be its equations."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
    count = sum(leaf.size for leaf in leaves)
    shapes = [leaf.shape for leaf in leaves]
    # Spare equations in a matrix are more likely a slip in broadcasting than a wish for GMM.
    has_matrix = any(sum(length > 1 for length in shape) > 1 for shape in shapes)
    if count < layout.size or (count > layout.size and has_matrix):
        raise InputError(
            f"psi returned {count} values, of shape {shapes[0] if len(shapes) == 1 else shapes}, "
            f"for {layout.size} parameters. For one row it must return a vector with at least one "
            "equation for each parameter."
        )
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise InputError("psi returned complex numbers. Return their real part.")
    return jnp.concatenate([leaf.ravel().astype(real()) for leaf in leaves])
