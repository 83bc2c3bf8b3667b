"""A GEE's working correlations: their moment estimates, and R⁻¹ v in time linear in the rows.

The rows are sorted by cluster and time. They are a whole table for `fit`, and one subject's visits
for a design. Everything runs in NumPy or in JAX.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import frozen_tree, namespace, static, traced
from .._linalg import solve_definite
from .._types import Array
from ..engine import is_negative_definite

LARGEST = 0.999  # correlations are kept inside this, so that R stays positive definite
FEW_PATTERNS = 32  # of missed visits; most tables have no more, though JAX must allow for all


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
    is_one_subject: bool = static(default=False)  # the table is one cluster, with every visit


class Working(NamedTuple):
    """A working correlation R, as it was estimated from the residuals."""

    raw: Array  # the moment estimate of α, or of the matrix
    alpha: Array  # the same, moved if need be to make R positive definite
    solve: Callable[[Array], Array]  # v ↦ R⁻¹ v
    diagonal: Array  # of R⁻¹


class Inverse(NamedTuple):
    """The inverse of a working correlation R."""

    solve: Callable[[Array], Array]  # v ↦ R⁻¹ v
    diagonal: Array


class Structure(NamedTuple):
    """One kind of working correlation.

    Attributes:
        moment: `moment(r, lost, table, times)` gives the moment estimate of α, or of the matrix,
            from standardised residuals. `lost` is as for `dispersion`.
        admissible: `admissible(raw, table)` moves that estimate, if R is not positive definite.
        inverse: `inverse(alpha, table, times)` gives R⁻¹.
    """

    moment: Callable[[Array, int, Visit, Times], Array]
    admissible: Callable[[Array, Visit], Array]
    inverse: Callable[[Array, Visit, Times], Inverse]

    def estimated(self, r: Array, lost: int, table: Visit, times: Times) -> Working:
        """Return the working correlation of a table with these standardised residuals."""
        raw = self.moment(r, lost, table, times)
        alpha = self.admissible(raw, table)
        return Working(raw, alpha, *self.inverse(alpha, table, times))


def one_subject(visits: int) -> tuple[Visit, Times]:
    """Return the table of one cluster that has so many visits, a step apart."""
    steps = np.minimum(np.arange(visits), 1.0)
    table = Visit(
        cluster=np.zeros(visits, int),
        size=np.full(visits, float(visits)),
        prior=np.ones(visits),
        copies=np.ones(visits),
        gap=steps,
        paired=steps,
    )
    return table, Times(visits=visits, is_one_subject=True)


def dispersion(squares: Array, lost: int, table: Visit) -> Array:
    """Return φ = Σ r² / (N - lost), from the squares of the Pearson residuals.

    `lost` is the number of degrees of freedom that each moment estimate gives up. It is the only
    convention in which the two uses differ. `fit` takes the number of coefficients, as Liang and
    Zeger do. A design takes 0, because its equations are for one subject and cannot know N.
    """
    return (table.copies * squares).sum() / (table.copies.sum() - lost)


def _cluster_sum(v: Array, table: Visit, times: Times) -> Array:
    """Return for each row the sum of v over its cluster."""
    if times.is_one_subject:
        return v.sum()
    if traced(v, table):
        return jax.ops.segment_sum(v, table.cluster, len(v), indices_are_sorted=True)[table.cluster]
    return np.bincount(table.cluster, v)[table.cluster]


def _exchangeable_moment(r: Array, lost: int, table: Visit, times: Times) -> Array:
    """Return the mean product over all pairs in a cluster. Each pair is counted twice."""
    products = (table.copies * r * (_cluster_sum(r, table, times) - r)).sum()
    return products / ((table.copies * (table.size - 1)).sum() - 2 * lost)


def _exchangeable_admissible(raw: Array, table: Visit) -> Array:
    return namespace(raw, table).clip(raw, -0.95 / (table.size.max() - 1), LARGEST)


def _exchangeable_inverse(alpha: Array, table: Visit, times: Times) -> Inverse:
    """One correlation α for every pair, so R⁻¹ v = (v - α Σv / (1 + (size - 1) α)) / (1 - α)."""
    share = alpha / (1 + (table.size - 1) * alpha)
    gain = 1 / (1 - alpha)

    def solve(v: Array) -> Array:
        return gain * (v - share * _cluster_sum(v, table, times))

    return Inverse(solve, gain * (1 - share))


def _decay(target: Array, weight: Array, gap: Array) -> Array:
    """With irregular times, the α for which the mean of α^gap is the mean product."""
    alpha = 0 * target
    step = 1.0
    for _ in range(45):  # bisection
        step /= 2
        alpha = alpha + step * (weight @ (alpha + step) ** gap < target * weight.sum())
    return alpha


def _ar1_moment(r: Array, lost: int, table: Visit, times: Times) -> Array:
    """Return the α that matches the mean product of neighbouring visits."""
    assert table.gap is not None
    assert table.paired is not None
    weight = table.copies * table.paired
    target = (weight * r * namespace(r).roll(r, 1)).sum() / (weight.sum() - lost)
    return target if times.regular else _decay(target, weight, table.gap)


def _ar1_admissible(raw: Array, table: Visit) -> Array:
    return namespace(raw).clip(raw, -LARGEST, LARGEST)


def _ar1_inverse(alpha: Array, table: Visit, times: Times) -> Inverse:
    """The correlation is α^gap, for which R⁻¹ is tridiagonal."""
    assert table.gap is not None
    xp = namespace(alpha, table)
    gap = table.gap
    rho = xp.where(gap > 0, alpha**gap, 0.0)
    gain = 1 / (1 - rho**2)

    def solve(v: Array) -> Array:
        innovation = gain * (v - rho * xp.roll(v, 1))
        return innovation - xp.roll(rho * innovation, -1)

    return Inverse(solve, gain + xp.roll(rho**2 * gain, -1))


def _by_visit(v: Array, groups: Array, table: Visit, times: Times, most: float = np.inf) -> Array:
    """A row for each group and a column for each visit, with zeros for missed visits."""
    if times.is_one_subject:
        return v[None]
    if traced(v, table):  # the number of groups is then unknown, but has a bound
        return jnp.zeros((int(min(len(v), most)), times.visits)).at[groups, table.visit].set(v)
    grid = np.zeros((groups.max() + 1, times.visits))
    grid[groups, table.visit] = v
    return grid


def _inverses(matrices: Array, count: Array) -> Array:
    """Return the inverse of each of these definite matrices. Only the first `count` are needed."""
    if not traced(matrices):
        return np.linalg.inv(matrices)
    invert = jax.vmap(partial(solve_definite, right=np.eye(matrices.shape[-1])))
    if len(matrices) <= FEW_PATTERNS:
        return invert(matrices)

    def only_the_first(matrices: Array) -> Array:
        return jnp.concatenate([invert(matrices[:FEW_PATTERNS]), matrices[FEW_PATTERNS:]])

    return jax.lax.cond(count <= FEW_PATTERNS, only_the_first, invert, matrices)


def _matrix_inverse(matrix: Array, table: Visit, times: Times) -> Inverse:
    """Invert a correlation between the visits, once for each pattern of missed visits."""
    if times.is_one_subject:  # inside a row function, where LAPACK has no native translation
        whole = solve_definite(matrix, np.eye(times.visits))
        return Inverse(lambda v: whole @ v, whole.diagonal())
    assert table.pattern is not None
    xp = namespace(matrix, table)
    ones = 1 + 0 * table.size
    seen = _by_visit(ones, table.pattern, table, times, 2**times.visits)
    both = seen[:, :, None] * seen[:, None, :]
    inverse = _inverses(xp.where(both > 0, matrix, np.eye(times.visits)), table.pattern.max() + 1)
    rows = inverse[table.pattern, table.visit]

    def solve(v: Array) -> Array:
        return (rows * _by_visit(v, table.cluster, table, times)[table.cluster]).sum(axis=1)

    return Inverse(solve, inverse[table.pattern, table.visit, table.visit])


def _unstructured_moment(r: Array, lost: int, table: Visit, times: Times) -> Array:
    """Return the matrix of mean products, for each pair of visits."""
    xp = namespace(r)
    root = table.copies**0.5
    values = _by_visit(r * root, table.cluster, table, times)
    present = _by_visit(root, table.cluster, table, times)
    pairs = present.T @ present
    products = xp.where(pairs > lost, values.T @ values / (pairs - lost), 0.0)
    return xp.where(np.eye(times.visits) > 0, 1.0, products)


def _unstructured_admissible(raw: Array, table: Visit) -> Array:
    """Shrink the correlations toward zero, if the matrix is not positive definite."""
    if not traced(raw):
        return _shrunk(raw)
    # The eigenvalues have no native translation, and most matrices need none.
    is_definite = is_negative_definite((1 - LARGEST) * np.eye(len(raw)) - raw, np.arange(len(raw)))
    return jax.lax.cond(is_definite, lambda matrix: matrix, _shrunk, raw)


def _shrunk(raw: Array) -> Array:
    xp = namespace(raw)
    identity = np.eye(len(raw))
    smallest = xp.linalg.eigvalsh(xp.where(xp.isfinite(raw), raw, 0.0))[0]
    shrink = xp.where(smallest < 1 - LARGEST, 0.95 / (1 - smallest), 1.0)
    return identity + shrink * (raw - identity)


def _fixed_matrix(r: Array, lost: int, table: Visit, times: Times) -> Array:
    assert times.matrix is not None
    return times.matrix


def _as_given(raw: Array, table: Visit) -> Array:
    return raw


CORRELATIONS = {
    "exchangeable": Structure(
        _exchangeable_moment, _exchangeable_admissible, _exchangeable_inverse
    ),
    "ar1": Structure(_ar1_moment, _ar1_admissible, _ar1_inverse),
    "unstructured": Structure(_unstructured_moment, _unstructured_admissible, _matrix_inverse),
    "fixed": Structure(_fixed_matrix, _as_given, _matrix_inverse),
}
