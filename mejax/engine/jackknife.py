"""The one-step jackknife, HC3, on the host: Σ m m', with m = (A - Aᵢ)⁻¹ ψᵢ.

Aᵢ is the part of the Jacobian A that comes from row i, or from cluster i.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._jax import Array
from ..compiler import LeaveOneOut, Unsupported
from . import xla
from .equations import Equations
from .newton import LEAST_DETERMINANT, Status
from .problem import Problem, native, sums_kernel
from .result import Solution
from .rows import Batch, by_length
from .stepping import invert

BLOCK = 2**20  # numbers in the Jacobians that are held at once
WORTH_A_KERNEL = 20_000  # rows


def _kernel(psi: Equations, weighted: bool, frequency: bool) -> LeaveOneOut | Unsupported:
    kind = weighted, weighted and frequency
    return native(
        psi,
        ("jackknife", kind),
        lambda: LeaveOneOut(psi.program, psi.avals, len(psi.row), *kind, LEAST_DETERMINANT),
    )


def prepare(psi: Equations, weighted: bool, frequency: bool) -> None:
    _kernel(psi, weighted, frequency)
    sums_kernel(psi, True, frequency)


def applied(
    problem: Problem, solution: Solution, cluster: np.ndarray | None, compiles: bool = True
) -> Solution:
    """The solution with the jackknife's covariance. It fails where one unit decides a parameter.

    For one small data set, a kernel of its own would cost more than it saves; see `compiles`.
    """
    problem = problem.at(solution.last)
    psi, batch, jacobian = problem.psi, problem.batch, solution.jacobian
    square = psi.count == psi.layout.size
    with np.errstate(all="ignore"):
        lever = np.eye(psi.count) if square else jacobian.mT @ invert(solution.meat)[0]
        inverse = invert(lever @ jacobian)[0] @ lever
        cov = np.full_like(solution.cov, np.nan)
        if square and cluster is None and problem.kernel and compiles:
            kernel = _kernel(psi, batch.weights is not None, batch.frequency)
            if isinstance(kernel, LeaveOneOut):
                meat = kernel(problem.kernel_operands(solution.last), inverse, batch.n)
                cov = inverse @ meat @ inverse.mT
        fault = solution.fault.copy()
        for member in np.flatnonzero((solution.status == 0) & np.isnan(cov).any(axis=(1, 2))):
            codes = None if cluster is None else cluster[member % len(cluster)]
            one = problem.take(np.array([member]))
            cov[member], fault[member, 0] = _by_units(
                one, solution.last[member], inverse[member], codes
            )
    return solution._replace(cov=cov, fault=fault).failing(fault[:, 0] >= 0, Status.LONE_ROW)


def _by_units(
    problem: Problem, theta: np.ndarray, inverse: np.ndarray, cluster: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """The covariance, and the first row of a unit for which it is undefined, or -1."""
    batch, size = problem.batch, len(theta)
    weights = np.ones(batch.n) if batch.weights is None else batch.weights[0]
    copies = np.ones(batch.n)
    if cluster is None and batch.frequency:  # one copy is left out at a time
        weights, copies = np.where(weights != 0, 1.0, 0.0), weights
    units = np.arange(batch.n) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    parts = _coupled_parts if problem.psi.coupled else _parts
    cov, lone = np.zeros((size, size)), []
    for firsts, scores, jacobians in parts(problem, theta, units, weights):
        rest = np.eye(size) - inverse @ jacobians
        sound = abs(np.linalg.det(rest)) > LEAST_DETERMINANT
        lone += firsts[~sound].tolist()
        moves = np.linalg.solve(rest[sound], inverse @ scores[sound, :, None])[..., 0]
        cov += (moves.T * copies[firsts[sound]]) @ moves
    return cov, min(lone, default=-1)


def _parts(
    problem: Problem, theta: np.ndarray, units: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of units: the first row, score and Jacobian of each. A unit is a member of a batch."""
    batch, order, sizes = problem.batch, np.argsort(units, kind="stable"), np.bincount(units)
    starts, width = np.cumsum(sizes) - sizes, problem.psi.count
    for group in by_length(sizes, lambda n: max(BLOCK // (width * (n + 2 * width)), 1)):
        steps = np.arange(sizes[group].max())
        rows = order[starts[group, None] + np.minimum(steps, sizes[group, None] - 1)]
        present: Any = weights[rows] * (steps < sizes[group, None])
        if batch.weights is None and present.all():  # the kernel of the fit then serves
            present = None
        leaves = [leaf[0][rows] for leaf in batch.leaves]
        sums = problem.on(Batch(batch.tree, batch.row, leaves, present, batch.frequency)).sums(
            theta[None]
        )
        yield rows[:, 0], sums.score, sums.jacobian


def _coupled_parts(
    problem: Problem, theta: np.ndarray, units: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The same for rows that depend on each other. Each block costs a pass for each parameter."""

    def slope(psi: Equations, at: Array, x: xla.Operands) -> tuple[Array, Array]:
        return jax.jvp(lambda t: xla.values(psi, t, x), (at[0],), (at[1],))

    compute, width = problem.by_xla("slope", slope), problem.psi.count
    firsts = np.unique(units, return_index=True)[1]
    size = max(16 * BLOCK // width**2, 1)
    for start in range(0, len(firsts), size):
        block = slice(start, start + size)

        def totals(rows: np.ndarray, block: slice = block) -> np.ndarray:
            return np.column_stack([np.bincount(units, x * weights)[block] for x in rows[0].T])

        columns = []
        for direction in np.eye(len(theta)):
            values, slopes = compute(np.stack([theta, direction])[None])
            columns.append(totals(slopes))
        yield firsts[block], totals(values), np.stack(columns, axis=-1)
