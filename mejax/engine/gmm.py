"""Two-step GMM, for more equations than parameters (Hansen, 1982).

The first step weights the equations equally, and the second by the inverse of their uncentred
meat. L-BFGS finds each minimum, and Newton on its gradient polishes it and gives the status.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._jax import Array, Tree
from . import device, newton
from .newton import Status, Sums
from .result import Solution
from .sums import xla
from .tracing import Equations


def _descend(objective: Any, start: Array, curvature: Array, max_steps: Any) -> Array:
    import optax  # slow to import, and only needed here

    # In these coordinates the Gauss-Newton Hessian at the start is the identity.
    basis = jnp.linalg.inv(jnp.linalg.cholesky(curvature)).T
    basis = jnp.where(jnp.isfinite(basis).all(), basis, jnp.eye(len(start)))

    def loss(u: Array) -> Array:
        return objective(start + basis @ u)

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
    count = device.row_count(x, frequency, start.dtype)
    rule = newton.control(jnp, tol, max_steps, jax.lax.stop_gradient(count), start.dtype)

    def objective(theta: Array, operands: Tree) -> Array:
        score = xla.score(psi, theta, operands[0])
        return score @ operands[1] @ score / 2

    def minimise(carry: tuple[Array, Array], _: None) -> Any:
        begin, operands = jax.lax.stop_gradient((carry[0], (x, carry[1])))
        weight = operands[1]

        def evaluate(theta: Array) -> Sums:
            sums = xla.sums(psi, theta, operands[0], frequency)
            lever = sums.jacobian.T @ weight
            return Sums(
                lever @ sums.score,
                jax.hessian(objective)(theta, operands),
                lever @ sums.meat @ lever.T,
            )

        slope = xla.sums(psi, begin, operands[0], frequency).jacobian
        near = _descend(
            lambda theta: objective(theta, operands), begin, slope.T @ weight @ slope, max_steps
        )
        state = device.iterate(evaluate, near, rule)
        theta = device.implicit(jax.grad(objective), device.final(state), (x, carry[1]))
        sums = device.full_sums(psi, theta, x, cluster, frequency)
        precision, regular = device.invert(sums.meat)
        status = jnp.where((state.status == 0) & ~regular, int(Status.SINGULAR), state.status)
        return (theta, precision), (sums, status, state.steps, 2 * objective(theta, (x, carry[1])))

    first = (start, jnp.eye(psi.count, dtype=start.dtype))
    (theta, precision), (both, status, steps, j_stat) = jax.lax.scan(minimise, first, length=2)
    jacobian, status = both.jacobian[1], jnp.where(status[0] != 0, status[0], status[1])
    cov, regular = device.invert(jacobian.T @ precision @ jacobian)
    solution = Solution(theta, cov, theta, status, steps.sum(), jacobian, both.meat[1], count)
    solution = solution.failing(~regular, Status.SINGULAR)
    return solution._replace(j_stat=jnp.where(solution.status == 0, j_stat[1], jnp.nan))
