"""Newton as one XLA program: for accelerators, and under the user's `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._jax import Array, Tree
from . import newton
from .newton import RUNNING, Control, State, Sums
from .result import Solution
from .sums import xla
from .tracing import Equations


def invert(matrix: Array) -> tuple[Array, Array]:
    return newton.checked_inverse(jnp, jnp.linalg.inv, matrix)


def iterate(evaluate: Callable[[Array], Sums], start: Array, rule: Control) -> State:
    return jax.lax.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: newton.advance(jnp, jnp.linalg.inv, state, evaluate(state.trial), rule),
        newton.begin(jnp, start),
    )


def final(state: State) -> Array:
    return jnp.where(state.status == 0, state.trial, state.theta)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Callable[[Array, Tree], Array], root: Array, operands: Tree) -> Array:
    """A root of `equations(root, operands)`, differentiable by the implicit function theorem."""
    return root


@implicit.defjvp
def _implicit_jvp(
    equations: Callable[[Array, Tree], Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    root, operands = implicit(equations, *primals), primals[1]
    change = jax.jvp(partial(equations, root), (operands,), (tangents[1],))[1]
    return root, -invert(jax.jacfwd(equations)(root, operands))[0] @ change


def row_count(x: xla.Operands, frequency: bool, dtype: Any) -> Array:
    if x.weights is None:
        return jnp.asarray(len(x.rows[0]), dtype)
    return (x.weights if frequency else x.weights != 0).sum().astype(dtype)


def full_sums(
    psi: Equations, theta: Array, x: xla.Operands, cluster: Array, frequency: bool
) -> Sums:
    sums = xla.sums(psi, theta, x, frequency)
    return sums if cluster is None else sums._replace(meat=xla.cluster_meat(psi, theta, x, cluster))


def solve(
    psi: Equations,
    start: Array,
    x: xla.Operands,
    cluster: Array = None,
    tol: Any = 1e-8,
    max_steps: Any = 100,
    frequency: bool = False,
    linear: bool = False,
) -> Solution:
    """One fit, differentiable in its operands."""
    with jax.default_matmul_precision("highest"):
        count = row_count(x, frequency, start.dtype)
        fixed, start, size = jax.lax.stop_gradient((x, start, count))
        rule = newton.control(jnp, tol, max_steps, size, start.dtype, linear)
        state = iterate(lambda at: xla.sums(psi, at, fixed, frequency), start, rule)
        theta = implicit(partial(xla.score, psi), final(state), x)
        # Taken afresh at the root, so that the standard errors are differentiable too.
        sums = full_sums(psi, theta, x, cluster, frequency)
        inverse = invert(sums.jacobian)[0]
        cov = inverse @ sums.meat @ inverse.T
    return Solution(
        theta, cov, final(state), state.status, state.steps, sums.jacobian, sums.meat, count
    ).masked()
