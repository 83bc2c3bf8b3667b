"""One step of safeguarded Newton, written once for NumPy, XLA and the native compiler.

`xp` is NumPy or `jax.numpy`, and every array may have leading batch axes. Each test is made on
the parameters' own scales, so none depends on the units of the data.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._jax import Array

RUNNING = -1
# With det(I - A⁻¹Aᵢ) below this, row i alone determines a parameter.
LEAST_DETERMINANT = 1e-9
Fields = TypeVar("Fields", bound=tuple[Any, ...])


class Status(IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    STEP_LIMIT = 1
    SINGULAR = 2
    NON_FINITE = 3
    NO_PROGRESS = 4
    SPURIOUS_ROOT = 5
    LONE_ROW = 6

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = (
    "converged",
    "the step limit was reached; the root may be at infinity, or need a better start",
    "the Jacobian is singular; a parameter is not identified, or is running off to infinity",
    "the equations are not finite at the start; check the data for NaN, and the starting values",
    "no step brings the equations nearer to zero; they may have no root",
    "the root that was found is not the one that the method seeks",
    "one row or cluster alone determines a parameter (its leverage is 1), so HC3 is undefined; use "
    "cov_type='HC0'",
)


class Sums(NamedTuple):
    """The sums over rows of ψ, ∂ψ/∂θ and ψψ'."""

    score: Array
    jacobian: Array
    meat: Array


class Control(NamedTuple):
    tolerance: Array  # in standard errors
    max_steps: Array
    linear: Array  # 1 to take one step on trust


class State(NamedTuple):
    trial: Array  # where to evaluate next; at the end, the root
    theta: Array  # the last accepted point, at which the next five are taken
    step: Array
    inverse: Array
    cov: Array
    spread: Array  # the scale of each parameter
    noise: Array  # the scale of each equation
    residual: Array
    fraction: Array
    steps: Array
    passes: Array
    status: Array


def control(
    xp: Any, tol: Any, max_steps: Any, count: Array, dtype: Any, linear: bool = False
) -> Control:
    tolerance = xp.maximum(tol, 100 * np.finfo(dtype).eps) * xp.sqrt(count)
    return Control(*(xp.asarray(x, dtype) for x in (tolerance, max_steps, linear)))


def begin(xp: Any, theta: Array) -> State:
    vector, scalar = xp.zeros_like(theta), xp.zeros_like(theta[..., 0])
    matrix = xp.zeros((*theta.shape, theta.shape[-1]), theta.dtype)
    return State(
        theta,
        theta,
        vector,
        matrix,
        matrix,
        vector,
        vector,
        scalar,
        scalar,
        scalar,
        scalar,
        scalar + RUNNING,
    )


def advance(
    xp: Any, invert: Callable[[Array], Array], old: State, sums: Sums, rule: Control
) -> State:
    """Judge the trial point by its sums, and choose the next. A finished fit is left as it is."""
    eps = float(np.finfo(old.theta.dtype).eps)
    inverse, regular = checked_inverse(xp, invert, sums.jacobian)
    step, cov = times(inverse, sums.score), inverse @ sums.meat @ inverse.mT
    rounding = (
        8 * eps * (times(abs(inverse), times(abs(sums.jacobian), abs(old.trial))) + abs(old.theta))
    )
    se = xp.sqrt(xp.maximum(diagonal(xp, cov), 0.0))
    finite = xp.isfinite(sums.score).all(-1) & xp.isfinite(sums.jacobian + sums.meat).all((-2, -1))
    usable = finite & regular & xp.isfinite(step + se).all(-1)

    def within(move: Array, share: float) -> Array:
        return (abs(move) <= share * rule.tolerance[..., None] * se + rounding).all(-1)

    # The covariance is taken one step before the root, so a step that only just passes gets
    # another.
    first, small = old.passes == 0, within(step, 1.0)
    settled = within(step, 1e-2) | (within(old.step, 1.0) & ~first) | (old.steps >= rule.max_steps)
    converged = usable & ((small & settled) | (rule.linear > 0))

    # Progress is a shorter step under the old Jacobian (Deuflhard's test), or smaller equations.
    margin = 1 - 1e-4 * old.fraction
    shorter = _size(xp, times(old.inverse, sums.score), old.spread) < margin * _size(
        xp, old.step, old.spread
    )
    smaller = _size(xp, sums.score, old.noise) < margin * old.residual
    accept = usable & (first | shorter | smaller | small)

    noise = xp.sqrt(diagonal(xp, sums.meat))
    moved = State(
        old.trial - step,
        old.trial,
        step,
        inverse,
        cov,
        se + abs(step) + rounding,
        noise,
        _size(xp, sums.score, noise),
        xp.ones_like(old.fraction),
        old.steps + 1,
        old.passes + 1,
        xp.where(
            converged,
            0.0,
            xp.where(old.steps >= rule.max_steps, float(Status.STEP_LIMIT), old.status),
        ),
    )
    # Halve the step, and faster once that has failed a few times.
    fraction = old.fraction * xp.where(old.fraction > 0.1, 0.5, 0.125)
    trial = old.theta - fraction[..., None] * old.step
    stuck = (
        (trial == old.theta).all(-1) | (fraction < 1e-30) | (old.passes > 4 * rule.max_steps + 40)
    )
    cause = xp.where(finite & ~usable, float(Status.SINGULAR), float(Status.NO_PROGRESS))
    cause = xp.where(first & ~finite, float(Status.NON_FINITE), cause)
    halved = old._replace(
        trial=trial,
        fraction=fraction,
        passes=old.passes + 1,
        status=xp.where(first | stuck, cause, old.status),
    )
    return choose(xp, old.status == RUNNING, choose(xp, accept, moved, halved), old)


def checked_inverse(
    xp: Any, invert: Callable[[Array], Array], matrix: Array
) -> tuple[Array, Array]:
    """The inverse, and whether it can be trusted.

    The diagonal of |A⁻¹||A| is a variance inflation factor that no scaling of rows or columns
    changes. The limit, 1e12 in 64 bits, leaves about four digits.
    """
    rows = 1 / xp.sqrt(abs(matrix).max(-1, keepdims=True))
    columns = 1 / abs(matrix * rows).max(-2, keepdims=True)
    rows = 1 / abs(matrix * columns).max(-1, keepdims=True)
    inverse = invert(matrix * rows * columns) * columns.mT * rows.mT
    inflation = abs(inverse * matrix.mT).sum(-1).max(-1)
    return inverse, inflation < float(np.finfo(matrix.dtype).eps) ** -0.77


def choose(xp: Any, condition: Array, yes: Fields, no: Fields) -> Fields:
    """For each member of a batch, the fields of one named tuple or of the other."""

    def pick(a: Array, b: Array) -> Array:
        return xp.where(condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b)

    return type(yes)(*map(pick, yes, no))


def times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def diagonal(xp: Any, matrix: Array) -> Array:
    return xp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(-1)


def _size(xp: Any, vector: Array, scale: Array) -> Array:
    return (xp.where(scale > 0, vector / scale, 0.0) ** 2).sum(-1)
