"""Approach a root with sums in 32 bits, which are much cheaper, and leave Newton to finish in 64.

It must change nothing but the time. So it follows only the path that Newton would surely take
itself: whole steps, each of which plainly shrinks the equations, to a root at which they converge
quadratically. At anything else it gives up, and Newton begins at the start. Newton does so too if
it does not confirm the root at once.

Like `newton.advance`, the step is written for NumPy and for the native compiler.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from . import newton
from .linalg import choose, diagonal, inflation, invert, namespace_of, times, zeros_beside
from .newton import RUNNING, State, StoppingRule, Sums, squared_length

ARRIVED = 0.0
GAVE_UP = 1.0

MOST_STEPS = 25
MOST_INFLATION = 1e4  # which leaves a step about three of the seven digits
PASSES_TO_CONFIRM = 3
# The sandwich is taken where Newton's last step begins, so that step must be short. These limit it
# in standard errors, in units of the user's own tolerance, and by the share of a variance that is
# expected to change along it. Where a few rows have much leverage, the last limit is the lowest.
LAST_STEP = 1e-6
LAST_STEP_IN_TOLERANCES = 4.0
LAST_CHANGE = 4e-8


class RoughSums(NamedTuple):
    """The weighted sums over rows of ψ, ∂ψ/∂θ and ψ²."""

    score: Array
    jacobian: Array
    squares: Array


class Approach(NamedTuple):
    """Where the approach stands. The fields from `noise` to `distance` are of the last point."""

    start: Array
    trial: Array  # where to evaluate next; at the end, the point that Newton is to confirm
    noise: Array  # the scale of each equation
    variance: Array  # of each parameter, roughly
    residual: Array  # the sum of squares of the equations, on their scales
    distance: Array  # the length of the step, roughly in standard errors
    steps: Array
    status: Array  # RUNNING, ARRIVED or GAVE_UP


def begin(start: Array) -> Approach:
    """Return the state in which the first point to try is `start`."""
    zero = zeros_beside(start)
    return Approach(
        start=start,
        trial=start,
        noise=0 * start,
        variance=0 * start,
        residual=zero,
        distance=zero,
        steps=zero,
        status=zero + RUNNING,
    )


def advance(
    old: Approach,
    sums: RoughSums,
    rule: StoppingRule,
    checked_inverse: Callable[[Array], tuple[Array, Array]] = invert,
) -> tuple[Approach, State, StoppingRule]:
    """Take one step. Also return the state and the rule with which Newton would now begin."""
    xp = namespace_of(sums.score)
    inverse, _ = checked_inverse(sums.jacobian)
    step = times(inverse, sums.score)
    noise = xp.sqrt(sums.squares)
    variance, distance = _variance_and_distance(inverse, sums.squares, step)

    is_usable = inflation(sums.jacobian, inverse) < MOST_INFLATION
    is_usable &= xp.isfinite(distance + variance.sum(-1))
    # This is the first of Newton's own tests of progress, with a margin for the rounding.
    is_smaller = squared_length(sums.score, old.noise) < 0.9 * old.residual
    is_plain = is_usable & ((old.steps == 0) | is_smaller)
    # Near a simple root each step shrinks by the square of the ratio by which the last one did.
    ratio = distance / old.distance
    has_arrived = (ratio < 1 / 30) & (distance * ratio**2 < LAST_STEP / 4)
    # Newton alone might have needed a few steps more, and must not have run out of them.
    has_steps = old.steps < xp.minimum(MOST_STEPS, rule.max_steps - 2 * PASSES_TO_CONFIRM)
    status = xp.where(is_plain & has_steps, xp.where(has_arrived, ARRIVED, RUNNING), GAVE_UP)

    trial = old.trial - step
    # The kernel will round the point, and the next step is from the point that it really used.
    rounded = trial.astype(np.float32).astype(trial.dtype)
    new = Approach(
        start=old.start,
        trial=choose(has_arrived, trial, rounded),
        noise=noise,
        variance=variance,
        residual=squared_length(sums.score, noise),
        distance=distance,
        steps=old.steps + 1,
        status=status,
    )
    new = choose(old.status == RUNNING, new, old)
    return new, *_handed_over(new, rule)


def _variance_and_distance(inverse: Array, squares: Array, step: Array) -> tuple[Array, Array]:
    """Return the variances that uncorrelated equations would give, and a step's length in them."""
    variance = times(inverse * inverse, squares)
    return variance, namespace_of(step).sqrt((step * step / variance).max(-1))


def _handed_over(approach: Approach, rule: StoppingRule) -> tuple[State, StoppingRule]:
    xp = namespace_of(approach.trial)
    has_arrived = approach.status == ARRIVED
    state = newton.begin(choose(has_arrived, approach.trial, approach.start))
    # This is the state after a step of zero, so one more that is small enough ends the fit.
    state = state._replace(
        residual=xp.where(has_arrived, np.inf, 0.0),
        steps=xp.where(has_arrived, approach.steps, 0.0),
        passes=xp.where(has_arrived, 1.0, 0.0),
    )
    last_step = xp.minimum(LAST_STEP, LAST_STEP_IN_TOLERANCES * rule.tolerance)
    return state, rule._replace(tolerance=xp.where(has_arrived, last_step, rule.tolerance))


def is_unconfirmed(approach: Approach, state: State, sums: Sums) -> Array:
    """Return whether the approach arrived at a point that Newton did not soon find to be a root.

    The Jacobian is judged again, since products that underflow in 32 bits can make it look better.
    """
    is_confirmed = (state.status == 0) & (state.passes <= 1 + PASSES_TO_CONFIRM)
    is_confirmed &= inflation(sums.jacobian, state.inverse) < MOST_INFLATION
    return (approach.status == ARRIVED) & ~is_confirmed


def ended_too_soon(approach: Approach, state: State, sums: Sums) -> Array:
    """Return whether the variances may differ between the root and where they were taken.

    They are supposed to change along Newton's last step as they did along the approach's.
    """
    variance, distance = _variance_and_distance(state.inverse, diagonal(sums.meat), state.step)
    change = np.abs(variance / approach.variance - 1).max(-1)
    return (approach.status == ARRIVED) & ~(change * distance < LAST_CHANGE * approach.distance)


def suits(rule: StoppingRule) -> bool:
    """Return whether Newton is asked for the root itself, so that its path there leaves no mark."""
    return not rule.linear.any() and bool((rule.tolerance < 1e-4).all())


def is_worthwhile(fits: int, rows: int, parameters: int) -> bool:
    """Return whether a job is long enough to repay the compiling of a second kernel and step.

    It depends on the job alone, and not on what the process has done before, so that one call
    always gives the same digits.
    """
    work = rows * max(parameters, 4)  # of one pass, which must outweigh the extra steps
    return fits >= 64 and work >= 2000 and fits * work >= 10_000_000
