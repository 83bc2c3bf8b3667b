"""The host's solver, called from inside a JAX program.

It is one primitive, whose operands have a leading axis of members. `vmap` widens that axis, so a
batch reaches the threads as one job. For another platform, for several devices or for export, it
is lowered to plain XLA and holds no callback.

Its one result holds the whole solution as pairs of 32-bit words. XLA calls back on a thread of its
own, where 64 bits may be off, and JAX would then round any floats that were returned.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._jax import cores
from .._types import Array
from ..compiler import RowSums
from ..parallel import map_on_threads, members_in_task
from ..tracing import JaxSettings
from .backends import HostBackend, XlaBackend, compile_ahead, sums_kernel
from .bootstrap import Bootstrap
from .covariance import LEAST_DETERMINANT, Covariance
from .data import Batch, Operands
from .driver import find_solution
from .equations import Equations
from .lone import LoneSolver, lone_solver
from .options import Limits, Strategy
from .resampling import compile_picks
from .result import Solution

_solve = Primitive("mejax_solve")


class _Call(NamedTuple):
    """The primitive's one parameter: all that it needs beside its arrays."""

    psi: Equations
    strategy: Strategy
    structure: jax.tree_util.PyTreeDef  # of (start, operands, covariance, limits)
    settings: JaxSettings

    def inputs(self, leaves: Sequence[Any]) -> tuple[Array, Operands, Covariance, Limits]:
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def template(self) -> Solution:
        """A solution with the shapes and types of one member's."""
        template = Solution.unsolved(np.zeros(self.psi.layout.size), self.psi.count)
        kind = self.inputs(range(self.structure.num_leaves))[2].kind
        if isinstance(kind, Bootstrap):
            template = template._replace(draws=np.zeros((kind.reps, self.psi.layout.size)))
        if self.psi.loglik is not None:
            template = template._replace(loglik=np.zeros(()))
        if self.psi.is_overidentified:
            return template
        return template._replace(j_stat=None, first_step=None)


def solve(
    psi: Equations,
    strategy: Strategy,
    start: Array,
    operands: Operands,
    covariance: Covariance,
    limits: Limits,
) -> Solution:
    """Return what `find_solution` does for one data set, by way of the host."""
    leaves, structure = jax.tree.flatten((start, operands, covariance, limits))
    call = _Call(psi, strategy, structure, JaxSettings.current())
    words = _solve.bind(*(jnp.asarray(leaf)[None] for leaf in leaves), call=call)
    return call.template.unpacked(jax.lax.bitcast_convert_type(words[0], np.float64))


def _members(leaves: Sequence[Array]) -> int:
    return next((leaf.shape[0] for leaf in leaves if leaf.shape[0] != 1), 1)


def _type_of_result(*leaves: Array, call: _Call) -> jax.core.ShapedArray:
    return jax.core.ShapedArray((_members(leaves), call.template.packed().size, 2), np.uint32)


def _on_host(*leaves: Array, call: _Call) -> np.ndarray:
    """Solve on threads. This runs inside XLA's call, so all that it needs has been compiled."""
    arrays = [np.asarray(leaf) for leaf in leaves]
    members = _members(arrays)
    size = 1
    if members > 1:
        rows = call.inputs(arrays)[1].rows
        columns = sum(leaf[0, 0].size for leaf in rows)
        size = members_in_task(members, rows[0].shape[1], columns, call.psi.layout.size, cores())

    def fit(first: int) -> Array:
        part = [leaf if len(leaf) == 1 else leaf[first : first + size] for leaf in arrays]
        start, operands, covariance, limits = call.inputs(part)
        batch = Batch.of_operands(operands, call.psi.row)
        varies = [True] * len(operands.args)
        backend = HostBackend(
            call.psi, batch, operands.args, varies=varies, expected_fits=members, may_compile=False
        )
        start = np.broadcast_to(start, (min(size, members - first), start.shape[1]))
        return find_solution(backend, start, call.strategy, limits, covariance).packed()

    with call.settings.applied():
        packed = np.concatenate(map_on_threads(fit, range(0, members, size)))
    return _as_words(packed)


def _as_words(packed: Array) -> np.ndarray:
    return np.ascontiguousarray(packed).view(np.uint32).reshape(len(packed), -1, 2)


def _for_one_member(types: Sequence[Any], call: _Call) -> Callable[..., np.ndarray] | None:
    """Return a quicker `_on_host` for one data set, if the way of `lone` serves.

    Under `lax.map` or `scan`, XLA calls back for each fit.
    """
    _, operands, covariance, _ = call.inputs(types)
    rows = operands.rows[0].shape[1]

    def solver_of_thread() -> LoneSolver | None:
        with call.settings.applied():
            kernel = sums_kernel(call.psi, operands.weights is not None, operands.frequency)
            if not isinstance(kernel, RowSums):
                return None
            return lone_solver(call.psi, kernel, rows, call.strategy, covariance)

    if _members(types) > 1 or solver_of_thread() is None:
        return None
    # Python forgets a thread of XLA's after each call, so what is kept for one is kept by number.
    solvers: dict[int, LoneSolver | None] = {}

    def solve_alone(*leaves: Array) -> np.ndarray:
        thread = threading.get_ident()
        if thread not in solvers:
            solvers[thread] = solver_of_thread()
        solver = solvers[thread]
        start, data, _, limits = call.inputs(leaves)
        solution = None if solver is None else solver(start, data, call.strategy, limits)
        return _on_host(*leaves, call=call) if solution is None else _as_words(solution.packed())

    return solve_alone


def _by_xla(*leaves: Array, call: _Call) -> Array:
    def fit(*one: Array) -> Array:
        start, operands, covariance, limits = call.inputs(one)
        backend = XlaBackend(call.psi, operands)
        return find_solution(backend, start, call.strategy, limits, covariance).packed()

    members = _members(leaves)
    axes = tuple(0 if len(leaf) == members else None for leaf in leaves)
    inputs = [leaf if len(leaf) == members else leaf[0] for leaf in leaves]
    with call.settings.applied():
        return jax.lax.bitcast_convert_type(jax.vmap(fit, axes)(*inputs), np.uint32)


def _prepare(leaves: Sequence[Any], call: _Call) -> None:
    """Compile now whatever the host will need. `leaves` may be only their types."""
    _, operands, covariance, _ = call.inputs(leaves)
    compile_for = partial(
        compile_ahead,
        call.psi,
        frequency=operands.frequency,
        by_units=covariance.has_its_own_meat,
        least_determinant=LEAST_DETERMINANT if covariance.kind == "HC3" else None,
        rows=operands.rows[0].shape[1],
    )
    with call.settings.applied():
        compile_for(weighted=operands.weights is not None, fits=_members(leaves))
        if isinstance(covariance.kind, Bootstrap):
            compile_for(weighted=True, fits=_members(leaves) * covariance.kind.reps)
            compile_picks()


_lower_to_xla = mlir.lower_fun(_by_xla, multiple_results=False)


def _lower_for_cpu(context: Any, *operands: Any, call: _Call) -> Any:
    module = context.module_context
    on_several_devices = getattr(module.axis_context, "num_devices", None) != 1
    if module.lowering_parameters.for_export or on_several_devices:
        return _lower_to_xla(context, *operands, call=call)
    _prepare(context.avals_in, call)
    on_host = _for_one_member(context.avals_in, call) or partial(_on_host, call=call)
    # Unlike `jax.pure_callback`, this hands over XLA's own buffers, with no copy.
    return mlir.emit_python_callback(
        context,
        lambda *leaves: [on_host(*leaves)],
        None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _eagerly(*leaves: Array, call: _Call) -> Array:
    _prepare(leaves, call)
    return jnp.asarray(_on_host(*leaves, call=call))


def _batched(leaves: Sequence[Array], axes: Sequence[int | None], call: _Call) -> tuple[Array, int]:
    """Merge the axis that `vmap` adds with that of the members."""
    leaves = [
        leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    sizes = np.broadcast_shapes(*(leaf.shape[:2] for leaf in leaves))

    def merged(leaf: Array) -> Array:
        if leaf.shape[:2] == (1, 1):
            return leaf[0]
        whole = jnp.broadcast_to(leaf, (*sizes, *leaf.shape[2:]))
        return whole.reshape(sizes[0] * sizes[1], *leaf.shape[2:])

    words = _solve.bind(*map(merged, leaves), call=call)
    return words.reshape(*sizes, *words.shape[1:]), 0


_solve.def_abstract_eval(_type_of_result)
_solve.def_impl(_eagerly)
batching.primitive_batchers[_solve] = _batched
mlir.register_lowering(_solve, _lower_to_xla)
mlir.register_lowering(_solve, _lower_for_cpu, platform="cpu")
