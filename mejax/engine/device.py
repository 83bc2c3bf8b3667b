"""Newton as one XLA program: for accelerators, and for whatever has no native kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax import Array
from . import newton, rescue, xla
from .equations import Equations
from .newton import LEAST_DETERMINANT, RUNNING, Control, State, Status, Sums
from .result import Solution
from .settings import Limits, Settings


def invert(matrix: Array) -> tuple[Array, Array]:
    return newton.checked_inverse(jnp, jnp.linalg.inv, matrix)


def iterate(evaluate: Callable[[Array], Sums], start: Array, rule: Control) -> State:
    return jax.lax.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: newton.advance(jnp, jnp.linalg.inv, state, evaluate(state.trial), rule),
        newton.begin(jnp, start),
    )


def _search(evaluate: Callable[[Array], Sums], start: Array, attack: Array) -> rescue.Search:
    return jax.lax.while_loop(
        lambda s: rescue.going(s) & (attack > 0),
        lambda s: rescue.advance(jnp, jnp.linalg.inv, s, evaluate(s.trial), attack),
        rescue.begin(jnp, start),
    )


def _persist(evaluate: Callable[[Array], Sums], start: Array, rule: Control) -> State:
    """Plain Newton, and while that stalls, Newton after each attack of `rescue` in turn."""

    def attempt(carry: tuple[Array, State]) -> tuple[Array, State]:
        attack, best = carry
        search = _search(evaluate, start, attack)
        state = iterate(evaluate, search.theta, rule)
        state = state._replace(steps=state.steps + search.passes)
        return attack + 1, newton.choose(jnp, (attack == 0) | (state.status == 0), state, best)

    def worth_trying(carry: tuple[Array, State]) -> Array:
        attack, best = carry
        again = rescue.stalled(best.status, rule.max_steps) & (attack <= rescue.DESCENT)
        return (attack == 0) | again

    return jax.lax.while_loop(worth_trying, attempt, (0, newton.begin(jnp, start)))[1]


def final(state: State) -> Array:
    return jnp.where(state.status == 0, state.trial, state.theta)


def row_count(x: xla.Operands, frequency: bool, dtype: Any) -> Array:
    if x.weights is None:
        return jnp.asarray(len(x.rows[0]), dtype)
    return (x.weights if frequency else x.weights != 0).sum().astype(dtype)


def full_sums(
    psi: Equations, theta: Array, x: xla.Operands, cluster: Array, frequency: bool
) -> Sums:
    sums = xla.sums(psi, theta, x, frequency)
    return sums if cluster is None else sums._replace(meat=xla.cluster_meat(psi, theta, x, cluster))


def lever(sums: Sums) -> tuple[Array, Array]:
    """The matrix that turns equations into parameters, and whether it can be trusted."""
    if sums.jacobian.shape[0] == sums.jacobian.shape[1]:
        return invert(sums.jacobian)
    weighted = sums.jacobian.T @ invert(sums.meat)[0]
    inverse, regular = invert(weighted @ sums.jacobian)
    return inverse @ weighted, regular


def _jackknife(
    psi: Equations, theta: Array, x: xla.Operands, cluster: Array, frequency: bool, inverse: Array
) -> Array:
    """Σ m m', with m = (A - Aᵢ)⁻¹ ψᵢ for each row or cluster. NaN if one decides a parameter."""
    size = len(theta)
    weights = jnp.ones(len(x.rows[0]), theta.dtype) if x.weights is None else x.weights
    copies = frequency and cluster is None

    def part(rows: Any, weight: Array) -> Array:
        """A⁻¹ (ψᵢ, Aᵢ) for one row."""
        alone = xla.Operands([leaf[None] for leaf in rows], x.args, weight[None])
        sums = xla.sums(psi, theta, alone, frequency)
        return inverse @ jnp.column_stack([sums.score, sums.jacobian])

    def move(both: Array) -> Array:
        rest = jnp.eye(size, dtype=theta.dtype) - both[:, 1:]
        sound = abs(jnp.linalg.det(rest)) > LEAST_DETERMINANT
        return jnp.where(sound, jnp.linalg.solve(rest, both[:, 0]), jnp.nan)

    if cluster is None:
        each = jnp.where(weights != 0, 1.0, 0.0) if copies else weights
        moves = jax.lax.map(lambda row: move(part(*row)), (x.rows, each), batch_size=256)
        return xla.cross(moves, xla.weighted(moves, weights if copies else None))

    def add_row(total: Array, row: Any) -> tuple[Array, Array]:
        total, ends = total + part(*row[0]), row[1]
        return jnp.where(ends, 0.0, total), move(jnp.where(ends, total, 0.0))

    order = jnp.argsort(cluster)
    rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], (x.rows, weights))
    ends = jnp.diff(jnp.asarray(cluster)[order], append=-1) != 0
    moves = jax.lax.scan(add_row, jnp.zeros((size, size + 1), theta.dtype), (rows, ends))[1]
    return xla.cross(moves, moves)


def spread(
    psi: Equations, settings: Settings, theta: Array, x: xla.Operands, cluster: Array
) -> tuple[Array, Array, Array]:
    """The Jacobian, the meat and the covariance at these parameters."""
    sums = full_sums(psi, theta, x, cluster, settings.frequency)
    inverse = lever(sums)[0]
    if settings.cov_type == "HC3":
        cov = _jackknife(psi, theta, x, cluster, settings.frequency, inverse)
    else:
        cov = inverse @ sums.meat @ inverse.T
    return sums.jacobian, sums.meat, cov


def diagnosed(psi: Equations, solution: Solution, x: xla.Operands) -> Solution:
    """With a failure where the jackknife is undefined, and the place of a non-finite value."""
    status = solution.status
    lone = (status == 0) & jnp.isnan(solution.cov).any()
    fault = jax.lax.cond(
        status == int(Status.NON_FINITE),
        lambda: xla.first_fault(psi, solution.last, x),
        lambda: jnp.full(2, -1, "int32"),
    )
    return solution._replace(status=jnp.where(lone, int(Status.LONE_ROW), status), fault=fault)


def solve(
    psi: Equations,
    settings: Settings,
    start: Array,
    x: xla.Operands,
    cluster: Array,
    limits: Limits,
) -> Solution:
    """One fit with as many equations as parameters, not yet masked or differentiable."""
    count = row_count(x, settings.frequency, start.dtype)
    rule = newton.control(jnp, *limits, count, start.dtype, settings.linear)
    evaluate = jax.jit(lambda at: xla.sums(psi, at, x, settings.frequency))
    if settings.climbs:
        start = _search(evaluate, start, rescue.ASCENT).theta
    state = (_persist if settings.rescue else iterate)(evaluate, start, rule)
    theta = final(state)
    jacobian, meat, cov = spread(psi, settings, theta, x, cluster)
    solution = Solution(
        theta=theta,
        cov=cov,
        last=theta,
        status=state.status,
        steps=state.steps,
        jacobian=jacobian,
        meat=meat,
        count=count,
    )
    return diagnosed(psi, solution, x)
