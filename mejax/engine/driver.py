"""Climb, solve, rescue and diagnose, on either back end."""

import numpy as np

from .._types import Array
from . import gmm, rescue
from .backends import Backend
from .climb import find_maximum
from .covariance import Covariance, with_covariance
from .linalg import is_negative_definite
from .newton import Status, StoppingRule
from .options import Limits, Strategy
from .rescue import Attack
from .result import Solution


def find_solution(
    backend: Backend, start: Array, strategy: Strategy, limits: Limits, covariance: Covariance
) -> Solution:
    """Return the root of the back end's equations with its covariance, or why there is none.

    The estimates of a fit that failed are not yet masked.
    """

    def refit(resample: Backend, start: Array, meat: Covariance) -> Array:
        with np.errstate(all="ignore"):  # it may be on another thread
            found = _estimate(resample, start, strategy, limits, meat)
        if strategy.maximises:
            is_maximum = is_negative_definite(found.jacobian, np.array(strategy.maximises))
            found = found.failing(~is_maximum, Status.SPURIOUS_ROOT)
        return found.masked().theta

    with np.errstate(all="ignore"):
        solution = _estimate(backend, start, strategy, limits, covariance)
        solution = with_covariance(backend, solution, covariance, refit)
        return _with_faults(backend, solution)


def _estimate(
    backend: Backend, start: Array, strategy: Strategy, limits: Limits, covariance: Covariance
) -> Solution:
    """Return GMM's minimum, a likelihood's maximum, or else a root. Only GMM reads `covariance`."""
    start = backend.for_each_member(start)
    count = backend.count + backend.xp.zeros_like(start[..., 0])
    if strategy.climbs:
        start = rescue.search(backend, start, Attack.ASCENT).theta
    if backend.psi.is_overidentified:
        return gmm.two_step(backend, start, count, limits, covariance)
    rule = StoppingRule.of(limits.tol, limits.max_steps, count, strategy.linear)
    if backend.psi.loglik is not None:
        return find_maximum(backend, start, count, rule)
    return _find_root(backend, start, count, rule, strategy.rescue)


def _find_root(
    backend: Backend, start: Array, count: Array, rule: StoppingRule, rescues: bool
) -> Solution:
    """Run plain Newton and, where that stalls, Newton after each kind of damped search in turn."""
    if not rescues:
        return _attempt(backend, Attack.NONE, start, count, rule)
    return backend.first_success(
        _attempt,
        choices=(Attack.NONE, Attack.CONTINUATION, Attack.DESCENT),
        wants_another=lambda solution: rescue.has_stalled(solution.status, rule.max_steps),
        inputs=(start, count, rule),
    )


def _attempt(
    backend: Backend, attack: int | Array, start: Array, count: Array, rule: StoppingRule
) -> Solution:
    if attack is Attack.NONE:  # the usual case on the host, where every microsecond shows
        return Solution.of(*backend.newton(start, rule), count)
    search = rescue.search(backend, start, attack)
    solution = Solution.of(*backend.newton(search.theta, rule), count)
    return solution._replace(steps=solution.steps + search.passes)


def _with_faults(backend: Backend, solution: Solution) -> Solution:
    """Name the row and the equation that left a fit's sums not finite."""
    is_not_finite = solution.status == int(Status.NON_FINITE)
    fault = backend.first_fault(solution.last, wanted=is_not_finite, otherwise=solution.fault)
    return solution._replace(fault=fault)
