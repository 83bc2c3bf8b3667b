"""A solve that works under `jit`, `vmap` and `grad`.

Derivatives come from the implicit function theorem, whichever back end found the root.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._jax import Array
from . import callback, device, gmm, xla
from .equations import Equations
from .result import Solution
from .settings import USUAL_LIMITS, Limits, Settings


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _root(
    psi: Equations,
    settings: Settings,
    native: bool,
    start: Array,
    x: xla.Operands,
    cluster: Array,
    limits: Limits,
) -> Solution:
    return (callback.solve if native else device.solve)(psi, settings, start, x, cluster, limits)


def _root_jvp(
    psi: Equations, settings: Settings, native: bool, primals: Any, tangents: Any
) -> tuple[Solution, Solution]:
    _, x, cluster, _ = primals
    solution = _root(psi, settings, native, *primals)
    leaves, tree = jax.tree.flatten(x)
    changes = jax.tree.leaves(tangents[1])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    at, along = [leaves[i] for i in moving], [changes[i] for i in moving]

    def operands(values: list[Array]) -> xla.Operands:
        given = dict(zip(moving, values, strict=True))
        return jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    def rest(theta: Array, values: list[Array]) -> tuple[Array, ...]:
        count = device.row_count(operands(values), settings.frequency, theta.dtype)
        return (*device.spread(psi, settings, theta, operands(values), cluster), count)

    root = solution.last
    push = jax.jvp(lambda values: xla.score(psi, root, operands(values)), (at,), (along,))[1]
    move = -device.invert(solution.jacobian)[0] @ push
    # XLA drops these unless a derivative of the standard errors is asked for.
    jacobian, meat, cov, count = jax.jvp(rest, (root, at), (move, along))[1]
    still = jnp.zeros_like(solution.steps)
    fault = np.zeros(2, jax.dtypes.float0)
    return solution, Solution(move, cov, move, still, still, jacobian, meat, count, fault=fault)


_root.defjvp(_root_jvp, symbolic_zeros=True)


def solver(psi: Equations, settings: Settings, native: bool = False) -> Callable[..., Solution]:
    """`solve(start, operands, cluster, limits)` for one data set, compiled."""

    def solve(
        start: Array, x: xla.Operands, cluster: Array = None, limits: Limits = USUAL_LIMITS
    ) -> Solution:
        with jax.default_matmul_precision("highest"):
            if psi.count > psi.layout.size:
                return gmm.solve(psi, settings, start, x, cluster, limits).masked()
            solution = _root(psi, settings, native, start, x, cluster, limits)
        return solution._replace(last=jax.lax.stop_gradient(solution.last)).masked()

    return psi.once(("solve", settings, native), lambda: jax.jit(solve))
