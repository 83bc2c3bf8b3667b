"""The native solver, called from inside a JAX program.

It is one primitive, whose operands have a leading axis of members. `vmap` widens that axis, so a
batch reaches the threads as one job. The back end is chosen when the program is lowered: for
another platform, for several devices or for export, it is plain XLA and holds no callback.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._jax import Array, cores
from . import device, host, xla
from .equations import Equations
from .problem import Problem, sums_kernel
from .result import Solution
from .rows import Batch, members_in_task
from .settings import Limits, Settings
from .workers import on_threads

_solve = Primitive("mejax_solve")
_solve.multiple_results = True


def possible(psi: Equations, settings: Settings, weighted: bool) -> bool:
    """Under `shard_map` each device has its own work, and XLA spreads it."""
    return (
        psi.count == psi.layout.size
        and jax.sharding.get_abstract_mesh().empty
        and not isinstance(sums_kernel(psi, weighted, settings.frequency), Exception)
    )


def solve(
    psi: Equations,
    settings: Settings,
    start: Array,
    x: xla.Operands,
    cluster: Array,
    limits: Limits,
) -> Solution:
    """As `device.solve`."""
    leaves, tree = jax.tree.flatten((start, x, cluster, limits))
    results = _solve.bind(
        *(jnp.asarray(leaf)[None] for leaf in leaves), psi=psi, settings=settings, tree=tree
    )
    *fields, fault = (result[0] for result in results)
    return Solution(*fields)._replace(fault=fault)


def _members(leaves: Sequence[Array]) -> int:
    return next((leaf.shape[0] for leaf in leaves if leaf.shape[0] != 1), 1)


def _shapes(*leaves: Array, psi: Equations, **_: Any) -> list[Any]:
    members, p = _members(leaves), psi.layout.size
    floats = [(p,), (p, p), (p,), (), (), (p, p), (p, p), ()]
    return [
        *(jax.core.ShapedArray((members, *shape), np.float64) for shape in floats),
        jax.core.ShapedArray((members, 2), np.int32),
    ]


def _on_host(*leaves: Array, psi: Equations, settings: Settings, tree: Any) -> list[np.ndarray]:
    """It runs inside XLA's call, so it must not use JAX: `_lower` has compiled what it needs."""
    arrays = [np.asarray(leaf) for leaf in leaves]
    members = _members(arrays)
    rows = jax.tree.unflatten(tree, arrays)[1].rows
    size = 1
    if members > 1:
        columns = sum(x[0, 0].size for x in rows)
        size = members_in_task(members, rows[0].shape[1], columns, psi.layout.size, cores())

    def fit(first: int) -> Solution:
        start, x, cluster, limits = jax.tree.unflatten(
            tree, [leaf if len(leaf) == 1 else leaf[first : first + size] for leaf in arrays]
        )
        batch = Batch(None, psi.row, x.rows, x.weights, settings.frequency)
        problem = Problem(psi, batch, x.args, [True] * len(x.args))
        start = np.broadcast_to(start, (min(size, members - first), start.shape[1]))
        return host.solve(problem, start, settings, limits, cluster, may_compile=False)

    solutions = on_threads(fit, range(0, members, size))
    fields = zip(*((own.last, *own[1:8], own.fault) for own in solutions), strict=True)
    *floats, fault = fields
    return [*(np.concatenate(x, dtype=float) for x in floats), np.concatenate(fault, dtype="int32")]


def _by_xla(*leaves: Array, psi: Equations, settings: Settings, tree: Any) -> list[Array]:
    def one(*own: Array) -> list[Array]:
        return jax.tree.leaves(device.solve(psi, settings, *jax.tree.unflatten(tree, own)))

    members = _members(leaves)
    axes = tuple(0 if len(leaf) == members else None for leaf in leaves)
    with jax.default_matmul_precision("highest"):
        return jax.vmap(one, axes)(*(leaf if len(leaf) == members else leaf[0] for leaf in leaves))


def _prepare(avals: Sequence[Any], psi: Equations, settings: Settings, tree: Any) -> None:
    _, x, cluster, _ = jax.tree.unflatten(tree, avals)
    host.prepare(psi, settings, x.weights is not None, cluster is not None)


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    module = context.module_context
    on_several_devices = getattr(module.axis_context, "num_devices", None) != 1
    if module.lowering_parameters.for_export or on_several_devices:
        return mlir.lower_fun(partial(_by_xla, **params), multiple_results=True)(context, *operands)
    _prepare(context.avals_in, **params)
    # Unlike `jax.pure_callback`, this hands over XLA's own buffers, with no copy.
    return mlir.emit_python_callback(
        context,
        partial(_on_host, **params),
        None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _eagerly(*leaves: Array, **params: Any) -> list[Array]:
    _prepare(leaves, **params)
    return [jnp.asarray(result) for result in _on_host(*leaves, **params)]


def _batch(leaves: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
    """Merge the new axis with that of the members."""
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

    results = _solve.bind(*map(merged, leaves), **params)
    return [x.reshape(*sizes, *x.shape[1:]) for x in results], [0] * len(results)


_solve.def_abstract_eval(_shapes)
_solve.def_impl(_eagerly)
batching.primitive_batchers[_solve] = _batch
mlir.register_lowering(_solve, mlir.lower_fun(_by_xla, multiple_results=True))
mlir.register_lowering(_solve, _lower, platform="cpu")
