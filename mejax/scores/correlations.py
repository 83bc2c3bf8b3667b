"""A GEE's working correlations: their moment estimates, and R⁻¹ v in time linear in the rows.

The rows are sorted by cluster and time. Everything runs in NumPy or in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import frozen_tree, namespace, static, traced
from .._types import Array

LARGEST = 0.999  # correlations are kept inside this, so that R stays positive definite


class Visit(NamedTuple):
    """A row's place in its cluster."""

    cluster: Array
    size: Array
    prior: Array
    copies: Array  # how often a resample takes the cluster
    gap: Array | None = None  # in time, to the row before; 0 for a cluster's first
    paired: Array | None = None  # whether that pair estimates an AR(1) α
    visit: Array | None = None  # which of the distinct times it has
    pattern: Array | None = None  # which of the distinct sets of visits its cluster has


@frozen_tree
class Times:
    """What a whole table's times have in common."""

    regular: bool = static(default=True)  # whether the gaps are whole steps
    visits: int = static(default=0)
    matrix: Array | None = None  # a fixed correlation between the visits


class Working(NamedTuple):
    """A working correlation R, as it was estimated from the residuals."""

    raw: Array  # the moment estimate of α, or of the matrix
    alpha: Array  # the same, moved if need be to make R positive definite
    solve: Callable[[Array], Array]  # v ↦ R⁻¹ v
    diagonal: Array  # of R⁻¹


def _cluster_sum(v: Array, table: Visit) -> Array:
    if traced(v, table):
        return jax.ops.segment_sum(v, table.cluster, len(v), indices_are_sorted=True)[table.cluster]
    return np.bincount(table.cluster, v)[table.cluster]


def _exchangeable(r: Array, p: int, table: Visit, times: Times) -> Working:
    """One correlation α for every pair, so R⁻¹ v = (v - α Σv / (1 + (size - 1) α)) / (1 - α)."""
    size = table.size
    products = (table.copies * r * (_cluster_sum(r, table) - r)).sum()  # each pair counts twice
    raw = products / ((table.copies * (size - 1)).sum() - 2 * p)
    alpha = namespace(r).clip(raw, -0.95 / (size.max() - 1), LARGEST)
    share = alpha / (1 + (size - 1) * alpha)

    def solve(v: Array) -> Array:
        return (v - share * _cluster_sum(v, table)) / (1 - alpha)

    return Working(raw, alpha, solve, (1 - share) / (1 - alpha))


def _decay(target: Array, weight: Array, gap: Array) -> Array:
    """With irregular times, the α for which the mean of α^gap is the mean product."""
    alpha = 0 * target
    step = 1.0
    for _ in range(45):  # bisection
        step /= 2
        alpha = alpha + step * (weight @ (alpha + step) ** gap < target * weight.sum())
    return alpha


def _ar1(r: Array, p: int, table: Visit, times: Times) -> Working:
    """The correlation α^gap, for which R⁻¹ is tridiagonal."""
    assert table.gap is not None
    assert table.paired is not None
    xp = namespace(r)
    gap = table.gap
    weight = table.copies * table.paired
    target = (weight * r * xp.roll(r, 1)).sum() / (weight.sum() - p)
    raw = target if times.regular else _decay(target, weight, gap)
    alpha = xp.clip(raw, -LARGEST, LARGEST)
    rho = xp.where(gap > 0, alpha**gap, 0.0)
    gain = 1 / (1 - rho**2)

    def solve(v: Array) -> Array:
        innovation = gain * (v - rho * xp.roll(v, 1))
        return innovation - xp.roll(rho * innovation, -1)

    return Working(raw, alpha, solve, gain + xp.roll(rho**2 * gain, -1))


def _by_visit(v: Array, groups: Array, table: Visit, times: Times, most: float = np.inf) -> Array:
    """A row for each group and a column for each visit, with zeros for missed visits."""
    if traced(v, table):  # the number of groups is then unknown, but has a bound
        return jnp.zeros((int(min(len(v), most)), times.visits)).at[groups, table.visit].set(v)
    grid = np.zeros((groups.max() + 1, times.visits))
    grid[groups, table.visit] = v
    return grid


def _by_matrix(raw: Array, matrix: Array, table: Visit, times: Times) -> Working:
    """One inverse for each pattern of missed visits."""
    assert table.pattern is not None
    xp = namespace(matrix, table)
    ones = 1 + 0 * table.size
    seen = _by_visit(ones, table.pattern, table, times, 2**times.visits)
    both = seen[:, :, None] * seen[:, None, :]
    inverse = xp.linalg.inv(xp.where(both > 0, matrix, np.eye(times.visits)))
    rows = inverse[table.pattern, table.visit]

    def solve(v: Array) -> Array:
        return (rows * _by_visit(v, table.cluster, table, times)[table.cluster]).sum(axis=1)

    return Working(raw, matrix, solve, inverse[table.pattern, table.visit, table.visit])


def _unstructured(r: Array, p: int, table: Visit, times: Times) -> Working:
    """A correlation for each pair of visits, shrunk toward zero if R is not positive definite."""
    xp = namespace(r)
    identity = np.eye(times.visits)
    root = table.copies**0.5
    values = _by_visit(r * root, table.cluster, table, times)
    present = _by_visit(root, table.cluster, table, times)
    pairs = present.T @ present
    raw = xp.where(identity > 0, 1.0, xp.where(pairs > p, values.T @ values / (pairs - p), 0.0))
    smallest = xp.linalg.eigvalsh(xp.where(xp.isfinite(raw), raw, 0.0))[0]
    shrink = xp.where(smallest < 1 - LARGEST, 0.95 / (1 - smallest), 1.0)
    return _by_matrix(raw, identity + shrink * (raw - identity), table, times)


def _fixed(r: Array, p: int, table: Visit, times: Times) -> Working:
    assert times.matrix is not None
    return _by_matrix(times.matrix, times.matrix, table, times)


# Each takes the standardised residuals, and the number of coefficients.
CORRELATIONS = {
    "exchangeable": _exchangeable,
    "ar1": _ar1,
    "unstructured": _unstructured,
    "fixed": _fixed,
}
