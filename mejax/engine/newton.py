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
    return Control(*[xp.asarray(x, dtype) for x in (tolerance, max_steps, linear)])


def begin(xp: Any, theta: Array) -> State:
    vector, scalar = xp.zeros_like(theta), xp.zeros_like(theta[..., 0])
    matrix = xp.zeros((*theta.shape, theta.shape[-1]), theta.dtype)
    return State(
        trial=theta,
        theta=theta,
        step=vector,
        inverse=matrix,
        cov=matrix,
        spread=vector,
        noise=vector,
        residual=scalar,
        fraction=scalar,
        steps=scalar,
        passes=scalar,
        status=scalar + RUNNING,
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

    noise = xp.sqrt(diagonal(xp, sums.meat))
    first, small = old.passes == 0, within(step, 1.0)
    if not _surely(xp, ~small):
        small &= _is_near_a_root(old.trial, step, sums.score, noise, rule)
    # The covariance is taken one step before the root, so a step that only just passes gets
    # another.
    settled = within(step, 1e-2) | (within(old.step, 1.0) & ~first) | (old.steps >= rule.max_steps)
    converged = usable & ((small & settled) | (rule.linear > 0))

    accept = usable & (first | small)
    if not _surely(xp, accept):
        accept |= usable & _makes_progress(xp, old, sums.score)

    out_of_steps = xp.where(old.steps >= rule.max_steps, float(Status.STEP_LIMIT), old.status)
    new = State(
        trial=old.trial - step,
        theta=old.trial,
        step=step,
        inverse=inverse,
        cov=cov,
        spread=se + abs(step) + rounding,
        noise=noise,
        residual=_size(xp, sums.score, noise),
        fraction=xp.ones_like(old.fraction),
        steps=old.steps + 1,
        passes=old.passes + 1,
        status=xp.where(converged, 0.0, out_of_steps),
    )
    if not _surely(xp, accept):
        cause = xp.where(finite & ~usable, float(Status.SINGULAR), float(Status.NO_PROGRESS))
        cause = xp.where(first & ~finite, float(Status.NON_FINITE), cause)
        new = choose(xp, accept, new, _shortened(xp, old, rule, cause))
    return choose(xp, old.status == RUNNING, new, old)


def _surely(xp: Any, condition: Array) -> bool:
    """NumPy can look, and skip the other branch."""
    return xp is np and condition.all()


def _is_near_a_root(theta: Array, step: Array, score: Array, noise: Array, rule: Control) -> Array:
    """Where one row's ψ explodes, the standard errors do too, and any step looks small beside them.

    The sum is then as large as its noise. So is that of an equation which reads no data, but there
    the step is small beside the parameters as well.
    """
    cancels = abs(score) <= (0.1 + 10 * rule.tolerance[..., None]) * noise
    return cancels.all(-1) | (abs(step) <= 1e-4 * (1 + abs(theta))).all(-1)


def _makes_progress(xp: Any, old: State, score: Array) -> Array:
    """A shorter step under the old Jacobian (Deuflhard's test), or smaller equations."""
    margin = 1 - 1e-4 * old.fraction
    smaller = _size(xp, score, old.noise) < margin * old.residual
    if _surely(xp, smaller):
        return smaller
    before, after = (_size(xp, x, old.spread) for x in (old.step, times(old.inverse, score)))
    return smaller | (after < margin * before)


def _shortened(xp: Any, old: State, rule: Control, cause: Array) -> State:
    """Halve the step, and faster once that has failed a few times. At last, fail for the cause."""
    fraction = old.fraction * xp.where(old.fraction > 0.1, 0.5, 0.125)
    trial = old.theta - fraction[..., None] * old.step
    stuck = (old.passes == 0) | (trial == old.theta).all(-1) | (fraction < 1e-30)
    stuck |= old.passes > 4 * rule.max_steps + 40
    status = xp.where(stuck, cause, old.status)
    return old._replace(trial=trial, fraction=fraction, passes=old.passes + 1, status=status)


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
    if _surely(xp, condition):
        return yes

    def pick(a: Array, b: Array) -> Array:
        return xp.where(condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b)

    return type(yes)(*map(pick, yes, no))


def times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def diagonal(xp: Any, matrix: Array) -> Array:
    if xp is np:
        return matrix.diagonal(0, -2, -1)
    return xp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(-1)


def _size(xp: Any, vector: Array, scale: Array) -> Array:
    return (xp.where(scale > 0, vector / scale, 0.0) ** 2).sum(-1)
