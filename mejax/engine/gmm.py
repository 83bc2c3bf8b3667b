"""Two-step GMM, for more equations than parameters (Hansen, 1982).

With g the sum of ψ and G its Jacobian, each step minimises g'Wg. The first weights the equations
equally, and the second by the inverse of their uncentred meat at the first step's estimate.

A minimum is a root of G'Wg, which Newton's loop finds with Gauss's curvature G'WG. That crawls or
strays where g stays large and is far from linear. Such a fit descends first, and then takes the
whole curvature.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from . import rescue
from .backends import Backend
from .covariance import Covariance, sandwich_of, sums_for
from .linalg import diagonal, invert, quadratic_form, sandwich_product, times, zeros_beside
from .newton import Status, StoppingRule, Sums
from .options import Limits
from .rescue import Attack
from .result import Solution


class _Progress(NamedTuple):
    """The state after some of the two steps. `weight` is for the next."""

    steps_done: Array
    solution: Solution
    weight: Array


class _Bend(NamedTuple):
    """The part of the curvature that Gauss leaves out, of which some columns are done."""

    columns_done: Array
    matrix: Array


def first_weight(backend: Backend, theta: Array) -> Array:
    """Return the weight matrix of the first step, for each member."""
    size = backend.psi.count
    return zeros_beside(theta, size, size) + np.eye(size, dtype=theta.dtype)


def two_step(
    backend: Backend, start: Array, count: Array, limits: Limits, covariance: Covariance
) -> Solution:
    """Return the estimate, with Hansen's J and the efficient covariance."""
    xp = backend.xp
    # Gauss's steps close in at a steady rate, not a quadratic one, so they must go further.
    rule = StoppingRule.of(limits.tol / 100, limits.max_steps, count, linear=False)

    def wants_another(found: Solution) -> Array:
        may_be_mended = (found.status != 0) & (found.status != int(Status.NON_FINITE))
        return may_be_mended & (rule.max_steps > 0)

    def step(old: _Progress) -> _Progress:
        found = backend.first_success(
            _minimise,
            choices=(Attack.NONE, Attack.DESCENT),
            wants_another=wants_another,
            inputs=(old.solution.last, count, rule, old.weight),
        )
        sums = sums_for(backend, found.last, covariance)
        weight, weight_is_regular = invert(sums.meat)
        cov, is_identified = sandwich_of(sums.jacobian, sums.meat)
        is_singular = (found.status == 0) & ~(weight_is_regular & is_identified)
        solution = found._replace(
            cov=cov,
            status=xp.where(is_singular, np.int8(Status.SINGULAR), found.status),
            steps=old.solution.steps + found.steps,
            jacobian=sums.jacobian,
            meat=sums.meat,
            j_stat=quadratic_form(old.weight, sums.score),
            first_step=old.solution.last,
        )
        return _Progress(old.steps_done + 1, solution, weight)

    # A loop, so that XLA compiles the step once.
    first = _Progress(
        steps_done=zeros_beside(start),
        solution=Solution.unsolved(start, backend.psi.count),
        weight=first_weight(backend, start),
    )
    last = backend.loop(lambda old: (old.steps_done < 2) & (old.solution.status == 0), step, first)
    return last.solution


def _minimise(
    backend: Backend,
    attack: int | Array,
    start: Array,
    count: Array,
    rule: StoppingRule,
    weight: Array,
) -> Solution:
    """Find a minimum of g'Wg. After a descent, Newton has the whole curvature."""
    search = rescue.search(backend, start, attack, weight)

    def gradient_sums(theta: Array) -> Sums:
        sums = backend.sums(theta)
        projection = sums.jacobian.mT @ weight
        curvature = projection @ sums.jacobian
        bend = _bend(backend, theta, sums, weight, is_wanted=attack != int(Attack.NONE))
        return Sums(
            score=times(projection, sums.score),
            jacobian=curvature + bend,
            meat=sandwich_product(projection, sums.meat),
        )

    solution = Solution.of(*backend.newton(search.theta, rule, gradient_sums), count)
    return solution._replace(steps=solution.steps + search.passes)


def _bend(
    backend: Backend, theta: Array, sums: Sums, weight: Array, is_wanted: bool | Array
) -> Array:
    """Return Σ (Wg)ₖ ∂²gₖ/∂θ∂θ', or zeros if it is not wanted.

    A back end gives first derivatives only, so it comes from differences of the Jacobian. Their
    error can slow Newton a little, but cannot move the root.
    """
    xp = backend.xp
    size = theta.shape[-1]
    weighted_score = times(weight, sums.score)
    # Over this distance in each parameter, the equations change by their own size.
    curvature = diagonal(sums.jacobian.mT @ weight @ sums.jacobian)
    reach = xp.sqrt(quadratic_form(weight, sums.score)[..., None] / curvature)
    eps = float(np.finfo(theta.dtype).eps)
    widths = eps**0.5 * (abs(theta) + xp.nan_to_num(reach, posinf=0.0)) + eps**2

    def add_column(old: _Bend) -> _Bend:
        is_moved = old.columns_done[..., None] == np.arange(size)
        moved = backend.sums(xp.where(is_moved, theta + widths, theta))
        change = times((moved.jacobian - sums.jacobian).mT, weighted_score)
        column = change[..., None] / widths[..., None, :]
        return _Bend(old.columns_done + 1, xp.where(is_moved[..., None, :], column, old.matrix))

    first = _Bend(zeros_beside(theta), zeros_beside(theta, size, size))
    return backend.loop(lambda old: (old.columns_done < size) & is_wanted, add_column, first).matrix
