"""Damped steps, for a start from which plain Newton stalls.

There are two attacks, and each only finds a new start: plain Newton must still converge from it, so
a model that is not identified still fails. The first is pseudo-transient continuation (Kelley and
Keyes, 1998), which follows the flow of the equations. The second is Levenberg and Marquardt's
descent on their sum of squares. As in `newton`, `xp` is NumPy or `jax.numpy`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._jax import Array
from .newton import Status, Sums, checked_inverse, choose, diagonal, times

CONTINUATION, DESCENT = 1, 2
ASCENT = 3  # continuation for equations known to be the gradient of a function to maximise
MAX_PASSES = 100
# With a lower step limit than this, the user means the fit to stop there.
PATIENT = 50


class Search(NamedTuple):
    trial: Array
    theta: Array  # the last accepted point, at which the next two are taken
    score: Array
    jacobian: Array
    scale: Array  # of each equation, at the start
    damping: Array
    passes: Array


def stalled(status: Array, max_steps: Array) -> Array:
    return (
        (status == int(Status.SINGULAR))
        | (status == int(Status.NO_PROGRESS))
        | ((status == int(Status.STEP_LIMIT)) & (max_steps >= PATIENT))
    ) & (max_steps > 0)


def begin(xp: Any, theta: Array) -> Search:
    vector, scalar = xp.zeros_like(theta), xp.zeros_like(theta[..., 0])
    matrix = xp.zeros((*theta.shape, theta.shape[-1]), theta.dtype)
    return Search(theta, theta, vector, matrix, vector + 1, damping=scalar + 1, passes=scalar)


def going(search: Search) -> Array:
    """With almost no damping left, the steps are Newton's own."""
    return (search.passes < MAX_PASSES) & (search.damping > 1e-7) & (search.damping < 1e15)


def _flow(xp: Any, jacobian: Array, scale: Array, ascends: Array) -> tuple[Array, Array]:
    """What to add to the Jacobian's diagonal, and whether the equations are a gradient."""
    own, largest = diagonal(xp, jacobian), abs(jacobian).max(-1)
    size = xp.where(abs(own) > 1e-12 * largest, abs(own), xp.where(largest > 0, largest, scale))
    gradient = (abs(jacobian - jacobian.mT) <= 1e-8 * abs(jacobian)).all((-2, -1))
    # A gradient is followed one way in every coordinate, or the search would end on a saddle.
    sign = xp.where(gradient[..., None], xp.sign(own).sum(-1, keepdims=True), own)
    return xp.where((sign > 0) & ~ascends, size, -size), gradient | ascends


def advance(
    xp: Any, invert: Callable[[Array], Array], old: Search, sums: Sums, attack: Array
) -> Search:
    """Judge the trial point by its sums, and choose the next."""
    first, descends = old.passes == 0, xp.asarray(attack == DESCENT)
    ascends = xp.asarray(attack == ASCENT)
    noise = xp.sqrt(diagonal(xp, sums.meat))
    scale = xp.where(first[..., None] & (noise > 0), noise, old.scale)
    before, after = (xp.sqrt(((x / scale) ** 2).sum(-1)) for x in (old.score, sums.score))

    flow, gradient = _flow(xp, old.jacobian, scale, ascends)
    uphill = (old.theta - old.trial) * xp.sign(flow)
    gains = ((uphill * old.score).sum(-1) > 0) & ((uphill * (old.score + sums.score)).sum(-1) > 0)
    follows = xp.where(gradient, gains | (~ascends & (after < before / 2)), after < 4 * before)
    finite = xp.isfinite(after) & xp.isfinite(sums.jacobian).all((-2, -1))
    better = xp.where(descends, after < before, follows) | (after < 1e-10)
    relaxed = xp.where(after < 1e-10, 0.0, xp.clip(after / before / 2, 0.1, 0.9))
    moved = Search(
        old.trial,
        old.trial,
        sums.score,
        sums.jacobian,
        scale,
        damping=old.damping * xp.where(first, 1.0, relaxed),
        passes=old.passes + 1,
    )
    kept = old._replace(damping=old.damping * 5, passes=old.passes + 1)
    new = choose(xp, finite & (first | better), moved, kept)

    identity = np.eye(old.theta.shape[-1], dtype=old.theta.dtype)
    scaled = new.jacobian / new.scale[..., None]
    normal = scaled.mT @ scaled
    lengths = xp.where(diagonal(xp, normal) > 0, diagonal(xp, normal), 1.0)
    added = xp.where(descends, lengths, _flow(xp, new.jacobian, new.scale, ascends)[0])
    damped = (new.damping[..., None] * added)[..., None] * identity
    inverse = checked_inverse(xp, invert, xp.where(descends, normal, new.jacobian) + damped)[0]
    step = times(inverse, xp.where(descends, times(scaled.mT, new.score / new.scale), new.score))
    return choose(xp, going(old), new._replace(trial=new.theta - step), old)
