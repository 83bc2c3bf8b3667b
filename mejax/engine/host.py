"""Solve a `Problem` on the host: Newton, its rescue, GMM, and the covariance."""

from collections.abc import Callable

import numpy as np

from .._jax import real
from . import jackknife, newton, rescue, stepping
from .equations import Equations
from .newton import Control, State, Status, Sums
from .problem import Problem, values_kernel, views
from .result import Solution
from .settings import USUAL, USUAL_LIMITS, Limits, Settings
from .stepping import invert

MANY_ROWS = 20_000  # A lone fit of so many spends its time on them, and a compiled step saves none.


def prepare(psi: Equations, settings: Settings, weighted: bool, clustered: bool) -> None:
    """Compile now whatever a solve may need, for a caller that cannot compile later."""
    stepping.expect(psi.layout.size, 10**6 if psi.layout.size <= 8 else 1)
    if clustered:
        values_kernel(psi)
    if settings.cov_type == "HC3":
        jackknife.prepare(psi, weighted, settings.frequency)


def solve(
    problem: Problem,
    start: np.ndarray,
    settings: Settings = USUAL,
    limits: Limits = USUAL_LIMITS,
    cluster: np.ndarray | None = None,
    fits: int = 1,
    may_compile: bool = True,
) -> Solution:
    """From `start`, of shape (members or 1, parameters). `fits` counts those of the whole job.

    `cluster` has shape (members or 1, rows).
    """
    psi = problem.psi
    p, members = psi.layout.size, max(problem.members, len(start))
    if may_compile and (fits > 1 or problem.batch.n < MANY_ROWS):
        stepping.expect(p, fits)
    if len(start) < members:
        start = np.broadcast_to(start, (members, p))
    count = problem.batch.counts + np.zeros(members)
    rule = newton.control(np, *limits, count, real(), settings.linear)
    if settings.climbs:
        start = _search(problem, start, rescue.ASCENT).theta
    if psi.count > p:
        solution = _two_step(problem, start, rule, count, cluster)
    else:
        solution = _solution(*stepping.iterate(problem.evaluator, start, rule), count)
        if settings.rescue and solution.status.any():
            _rescue(problem, start, rule, solution)
        if cluster is not None:
            solution = with_meat(solution, cluster_meat(problem, solution.last, cluster))
    if settings.cov_type == "HC3":
        solution = jackknife.applied(problem, solution, cluster)
    if not solution.status.any():
        return solution
    # Each search takes several passes, and a message names only the first.
    for member in np.flatnonzero(solution.status == Status.NON_FINITE)[:20]:
        solution.fault[member] = problem.first_fault(member, solution.last[member])
    return solution.masked()


def _solution(state: State, sums: Sums, count: np.ndarray) -> Solution:
    last = np.where(state.status[:, None] == 0, state.trial, state.theta)
    return Solution(
        theta=last,
        cov=state.cov,
        last=last,
        status=state.status.astype(np.int8),
        steps=state.steps,
        jacobian=sums.jacobian,
        meat=sums.meat,
        count=count,
        fault=np.full((len(last), 2), -1),
    )


def _search(problem: Problem, start: np.ndarray, attack: int) -> rescue.Search:
    search, members = rescue.begin(np, start), len(start)
    p, trial, status = start.shape[1], np.array(start), np.zeros(members)
    totals = np.zeros((p + 2 * p * p, members), real())
    evaluate = problem.evaluator(trial, status, totals.T)
    sums = Sums(*views(totals, [(p,), (p, p), (p, p)]))
    with np.errstate(all="ignore"):
        while (going := rescue.going(search)).any():
            trial[:], status[:] = search.trial, np.where(going, -1.0, 0.0)
            evaluate()
            search = rescue.advance(np, stepping.numpy_inverse, search, sums, attack)
    return search


def _rescue(problem: Problem, start: np.ndarray, rule: Control, solution: Solution) -> None:
    """Try each attack on the members that stalled, and write any root into the solution."""
    for attack in (rescue.CONTINUATION, rescue.DESCENT):
        members = np.flatnonzero(rescue.stalled(solution.status, rule.max_steps))
        if not len(members):
            return
        if problem.kernel is None:  # XLA compiles for each number of members
            members = np.resize(members, len(start))
        some = problem.take(members)
        search = _search(some, start[members], attack)
        own = Control(*(np.broadcast_to(x, len(start))[members] for x in rule))
        again = _solution(
            *stepping.iterate(some.evaluator, search.theta, own), solution.count[members]
        )
        again, found = again._replace(steps=again.steps + search.passes), again.status == 0
        for old, new in zip(solution, again, strict=True):
            if old is not None:
                old[members[found]] = new[found]


def cluster_meat(problem: Problem, theta: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    rows = problem.values(theta)
    codes = np.broadcast_to(cluster, (len(rows), problem.batch.n))
    with np.errstate(all="ignore"):
        totals = (
            np.stack([np.bincount(c, x) for x in member])
            for c, member in zip(codes, rows, strict=True)
        )
        return np.stack([t @ t.T for t in totals])


def with_meat(solution: Solution, meat: np.ndarray) -> Solution:
    """The solution with another meat in its sandwich."""
    inverse = invert(solution.jacobian)[0]
    with np.errstate(all="ignore"):
        return solution._replace(meat=meat, cov=inverse @ meat @ inverse.mT).masked()


def _two_step(
    problem: Problem,
    start: np.ndarray,
    rule: Control,
    count: np.ndarray,
    cluster: np.ndarray | None,
) -> Solution:
    """GMM by Gauss-Newton, which is Newton's step on G'Wψ with the curvature G'WG."""
    members, q = len(start), problem.psi.count
    weight = np.broadcast_to(np.eye(q), (members, q, q))

    def evaluator(theta: np.ndarray, status: np.ndarray, out: np.ndarray) -> Callable[[], None]:
        def evaluate() -> None:
            score, jacobian, meat = problem.sums(theta)
            lever = jacobian.mT @ weight
            parts = (lever @ score[..., None], lever @ jacobian, lever @ meat @ lever.mT)
            out[:] = np.concatenate([part.reshape(members, -1) for part in parts], axis=1)

        return evaluate

    # These steps close in at a steady rate, not a quadratic one, so they must go further.
    rule = rule._replace(tolerance=np.maximum(rule.tolerance / 100, 1e-13))
    status, steps = np.zeros(members, np.int8), np.zeros(members)
    with np.errstate(all="ignore"):
        for _ in range(2):
            solution = _solution(*stepping.iterate(evaluator, start, rule), count)
            start, sums = solution.last, problem.sums(solution.last)
            j_stat = np.einsum("mi,mij,mj->m", sums.score, weight, sums.score)
            meat = sums.meat if cluster is None else cluster_meat(problem, start, cluster)
            weight, regular = invert(meat)
            status = np.where(status != 0, status, solution.status)
            status = np.where((status == 0) & ~regular, Status.SINGULAR, status).astype(np.int8)
            steps = steps + solution.steps
        cov, regular = invert(sums.jacobian.mT @ weight @ sums.jacobian)
    return solution._replace(
        cov=cov, status=status, steps=steps, jacobian=sums.jacobian, meat=meat, j_stat=j_stat
    ).failing(~regular, Status.SINGULAR)
