"""Two-step GMM as one XLA program, for more equations than parameters (Hansen, 1982).

The first step weights the equations equally, and the second by the inverse of their uncentred
meat. L-BFGS finds each minimum, and Newton on its gradient polishes it and gives the status.
Derivatives are taken forward, since a reverse one would pick up NaN from a branch not taken.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._jax import Array, Tree
from . import device, newton, xla
from .equations import Equations
from .newton import Status, Sums
from .result import Solution
from .settings import Limits, Settings


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(equations: Callable[[Array, Tree], Array], root: Array, operands: Tree) -> Array:
    """A root of `equations(root, operands)`, differentiable by the implicit function theorem."""
    return root


@_implicit.defjvp
def _implicit_jvp(
    equations: Callable[[Array, Tree], Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    root, operands = _implicit(equations, *primals), primals[1]
    change = jax.jvp(partial(equations, root), (operands,), (tangents[1],))[1]
    return root, -device.invert(jax.jacfwd(equations)(root, operands))[0] @ change


def _descend(objective: Any, start: Array, curvature: Array, max_steps: Any) -> Array:
    import optax  # slow to import, and only needed here

    # In these coordinates the Gauss-Newton Hessian at the start is the identity.
    basis = jnp.linalg.inv(jnp.linalg.cholesky(curvature)).T
    basis = jnp.where(jnp.isfinite(basis).all(), basis, jnp.eye(len(start)))

    def plain(u: Array) -> Array:
        return objective(start + basis @ u)

    loss = jax.custom_jvp(plain)
    loss.defjvp(lambda at, change: (plain(at[0]), jax.jacfwd(plain)(at[0]) @ change[0]))

    solver = optax.lbfgs()

    def step(carry: Any) -> Any:
        u, state, steps, _ = carry
        value, gradient = optax.value_and_grad_from_state(loss)(u, state=state)
        change, state = solver.update(gradient, state, u, value=value, grad=gradient, value_fn=loss)
        better = optax.tree.get(state, "value") < value * (1 - 1e-8)
        return jnp.where(better, u + change, u), state, steps + 1, better

    zero = jnp.zeros_like(start)
    u = jax.lax.while_loop(
        lambda c: c[3] & (c[2] < max_steps), step, (zero, solver.init(zero), 0, True)
    )[0]
    return start + basis @ u


def _objective(psi: Equations, theta: Array, operands: tuple[xla.Operands, Array]) -> Array:
    score = xla.score(psi, theta, operands[0])
    return score @ operands[1] @ score / 2


def solve(
    psi: Equations,
    settings: Settings,
    start: Array,
    x: xla.Operands,
    cluster: Array,
    limits: Limits,
) -> Solution:
    """One fit, differentiable in its operands, and not yet masked."""
    frequency, objective = settings.frequency, partial(_objective, psi)
    count = device.row_count(x, frequency, start.dtype)
    rule = newton.control(jnp, *limits, jax.lax.stop_gradient(count), start.dtype)
    gradient = jax.jacfwd(objective)

    def minimise(carry: tuple[Array, Array], _: None) -> Any:
        begin, operands = jax.lax.stop_gradient((carry[0], (x, carry[1])))
        weight = operands[1]

        def evaluate(theta: Array) -> Sums:
            sums = xla.sums(psi, theta, operands[0], frequency)
            lever = sums.jacobian.T @ weight
            curvature = jax.jacfwd(gradient)(theta, operands)
            return Sums(lever @ sums.score, curvature, lever @ sums.meat @ lever.T)

        slope = xla.sums(psi, begin, operands[0], frequency).jacobian
        near = _descend(
            lambda theta: objective(theta, operands),
            begin,
            slope.T @ weight @ slope,
            limits.max_steps,
        )
        state = device.iterate(evaluate, near, rule)
        theta = _implicit(gradient, device.final(state), (x, carry[1]))
        precision, regular = device.invert(device.full_sums(psi, theta, x, cluster, frequency).meat)
        status = jnp.where((state.status == 0) & ~regular, int(Status.SINGULAR), state.status)
        return (theta, precision), (status, state.steps, 2 * objective(theta, (x, carry[1])))

    first = (start, jnp.eye(psi.count, dtype=start.dtype))
    (theta, precision), (status, steps, j_stat) = jax.lax.scan(minimise, first, length=2)
    jacobian, meat, cov = device.spread(psi, settings, theta, x, cluster)
    regular = device.invert(jacobian.T @ precision @ jacobian)[1]
    status = jnp.where(status[0] != 0, status[0], status[1])
    status = jnp.where((status == 0) & ~regular, int(Status.SINGULAR), status)
    solution = Solution(
        theta=theta,
        cov=cov,
        last=theta,
        status=status,
        steps=steps.sum(),
        jacobian=jacobian,
        meat=meat,
        count=count,
        j_stat=j_stat[1],
    )
    checked = device.diagnosed(psi, *jax.lax.stop_gradient((solution, x)))
    return solution._replace(status=checked.status, fault=checked.fault)
