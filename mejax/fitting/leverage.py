"""When to allow for the leverage of the exact columns.

Each exact column absorbs a little of the error. With many of them, such as a dummy for each
subject, the usual correction removes too much. Taking (1 - h) S for the error covariance S of a row
of leverage h mends that. It is done only where it matters, so textbook fits keep their numbers.

Every array may have leading axes for a batch, and may be traced.
"""

from typing import NamedTuple

import numpy as np

from .._doubts import MATTERS
from .._jax import namespace
from .._types import Array, Scalar
from ..engine import Fitted, invert

# Past this mean leverage, the allowance is also tried where no signal seems to be left.
MANY = 0.1


class Estimates(NamedTuple):
    """The user's coefficients by one fit, with their standard errors. A failure has NaN."""

    values: Array
    se: Array


def share_kept(z: Array, weights: Array, prior: Array | None) -> Array:
    """Return one less the leverage of each row of one table, whose exact columns are z.

    `weights` are the rows' whole weights, and `prior` those of one copy of each.
    """
    xp = namespace(z, weights)
    leverage = (z @ invert((z.T * weights) @ z)[0] * z).sum(axis=1)
    return xp.maximum(1 - (leverage if prior is None else prior * leverage), 0.0)


def likely_move(mean_leverage: Scalar, correction: Array, reliability: Scalar, se: Array) -> Array:
    """Guess the most that the allowance would move a coefficient, in standard errors.

    `correction` is the corrected coefficients less the naive ones, and `reliability` is the least
    of any combination of the noisy covariates.
    """
    xp = namespace(mean_leverage, correction, reliability, se)
    with np.errstate(all="ignore"):
        moves = xp.nan_to_num(xp.abs(correction) / se, posinf=0.0)
        return mean_leverage / reliability * moves.max(axis=-1)


def is_worth_trying(
    mean_leverage: Scalar, usual: Fitted, naive: Fitted, to_user: Array, se: Array
) -> Array:
    """Return whether the allowance might matter in a linear model, without fitting it.

    The usual corrected fit and the naive one have the moment matrices A and N. The allowance gives
    back the share h of the correction N (β - naive) of the equations, and A⁻¹ makes that a move.
    """
    block = usual.positions["beta"]
    xp = namespace(usual.solution, mean_leverage)
    moments = usual.solution.jacobian[..., block[:, None], block]
    correction = (usual.last["beta"] - naive.last["beta"])[..., None]
    with np.errstate(all="ignore"):
        move = (to_user @ invert(moments)[0] @ naive.solution.jacobian @ correction)[..., 0]
        may_matter = mean_leverage * (xp.abs(move) / se).max(axis=-1) >= MATTERS / 4
    return xp.where(usual.solution.converged, may_matter, mean_leverage > MANY)


def matters(usual: Estimates, allowed: Estimates) -> Array:
    """Return whether to report the fit with the allowance, now that both have been tried."""
    xp = namespace(usual, allowed)
    has_moved = xp.abs(allowed.values - usual.values) > MATTERS * xp.minimum(usual.se, allowed.se)
    is_only_answer = xp.isnan(usual.values) & ~xp.isnan(allowed.values)
    return (has_moved | is_only_answer).any(axis=-1)
