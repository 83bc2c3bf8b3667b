"""Generalised estimating equations (Liang and Zeger, 1986): ψ = D' V⁻¹ (y - μ) for a cluster.

For a table, ψ is a function of all the rows, sorted by cluster and time. Row i contributes
d_i (R⁻¹ r)_i, with r the Pearson residuals, and the moment estimates of φ and α are profiled out.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from .._jax import Array, Tree, frozen_tree, static
from . import polynomial
from .families import Family
from .glm import Glm, moments
from .row import Monomials, Nodes, Row, is_linear

LARGEST = 0.999  # correlations are kept inside this, so that R stays positive definite


class Visit(NamedTuple):
    """A row's place in its cluster."""

    cluster: Array
    size: Array
    prior: Array
    copies: Array  # how often a resample takes the cluster
    gap: Array = None  # in time, to the row before; 0 for a cluster's first
    paired: Array = None  # whether that pair estimates an AR(1) α
    visit: Array = None  # which of the distinct times it has


class Pieces(NamedTuple):
    """What a row gives the equations. `dr` is not d times r where the two share an error."""

    d: Array  # ∂μ/∂β over the standard deviation
    r: Array
    dr: Array
    rr: Array
    # Where the rows of a cluster share an error, E d_j r_k is short by left_j right_k.
    left: Array = None
    right: Array = None


def standardised(
    eta: Array, y: Array, prior: Array, family: Family, theta: Array
) -> tuple[Array, Array]:
    """dμ/dη and y - μ, each over the standard deviation.

    Only y - μ is differentiated, so the Jacobian is the expected one, as in Liang and Zeger.
    """
    mu, slope, variance = moments(eta, family, theta)
    unit = stop_gradient(jnp.sqrt(prior / variance))
    return stop_gradient(slope) * unit, (y - mu) * unit


class Working(NamedTuple):
    raw: Array  # the moment estimate of α, or of the matrix
    alpha: Array  # the same, moved if need be to make R positive definite
    solve: Callable[[Array], Array]  # v ↦ R⁻¹ v, in time linear in the rows
    diagonal: Array  # of R⁻¹


def _cluster_sum(v: Array, table: Visit) -> Array:
    return jax.ops.segment_sum(v, table.cluster, len(v), indices_are_sorted=True)[table.cluster]


def _independence(r: Array, copies: Array, p: int, table: Visit, gee: "Gee") -> Working:
    return Working(0.0, 0.0, lambda v: v, jnp.ones_like(r))


def _exchangeable(r: Array, copies: Array, p: int, table: Visit, gee: "Gee") -> Working:
    size = table.size
    raw = (copies * r * (_cluster_sum(r, table) - r)).sum() / ((copies * (size - 1)).sum() - 2 * p)
    alpha = jnp.clip(raw, -0.95 / (size.max() - 1), LARGEST)
    share = alpha / (1 + (size - 1) * alpha)
    return Working(
        raw,
        alpha,
        lambda v: (v - share * _cluster_sum(v, table)) / (1 - alpha),
        (1 - share) / (1 - alpha),
    )


def _ar1(r: Array, copies: Array, p: int, table: Visit, gee: "Gee") -> Working:
    gap, weight = table.gap, copies * table.paired
    products, pairs = (weight * r * jnp.roll(r, 1)).sum(), weight.sum()
    target = products / (pairs - p)

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = (weight * middle**gap).sum() < target * pairs
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    # With irregular times, α matches the mean of α^gap to the mean product.
    raw = (
        target if gee.regular else jax.lax.fori_loop(0, 45, bisect, (0 * target, 0 * target + 1))[0]
    )
    alpha = jnp.clip(raw, -LARGEST, LARGEST)
    rho = jnp.where(gap > 0, alpha**gap, 0.0)
    gain = 1 / (1 - rho**2)

    def solve(v: Array) -> Array:
        innovation = gain * (v - rho * jnp.roll(v, 1))
        return innovation - jnp.roll(rho * innovation, -1)

    return Working(raw, alpha, solve, gain + jnp.roll(rho**2 * gain, -1))


def _grid(v: Array, table: Visit, gee: "Gee") -> Array:
    """Values by cluster and visit, with zeros for missed visits."""
    shape = (len(gee.pattern), gee.patterns.shape[1])
    return jnp.zeros(shape).at[table.cluster, table.visit].set(v)


def _by_matrix(raw: Array, matrix: Array, table: Visit, gee: "Gee") -> Working:
    """One inverse for each pattern of missed visits."""
    both = gee.patterns[:, :, None] * gee.patterns[:, None, :]
    inverse = jnp.linalg.inv(jnp.where(both > 0, matrix, jnp.eye(len(matrix))))
    rows = inverse[gee.pattern[table.cluster], table.visit]
    diagonal = jnp.take_along_axis(rows, table.visit[:, None], axis=1)[:, 0]
    return Working(
        raw,
        matrix,
        lambda v: (rows * _grid(v, table, gee)[table.cluster]).sum(axis=1),
        diagonal,
    )


def _unstructured(r: Array, copies: Array, p: int, table: Visit, gee: "Gee") -> Working:
    values, present = (_grid(v * jnp.sqrt(copies), table, gee) for v in (r, jnp.ones_like(r)))
    identity, pairs = jnp.eye(values.shape[1]), present.T @ present
    raw = jnp.where(identity > 0, 1.0, jnp.where(pairs > p, values.T @ values / (pairs - p), 0.0))
    smallest = jnp.linalg.eigvalsh(raw)[0]
    shrink = jnp.where(smallest < 1 - LARGEST, 0.95 / (1 - smallest), 1.0)
    return _by_matrix(raw, identity + shrink * (raw - identity), table, gee)


def _fixed(r: Array, copies: Array, p: int, table: Visit, gee: "Gee") -> Working:
    return _by_matrix(gee.matrix, gee.matrix, table, gee)


CORRELATIONS = {
    "independence": _independence,
    "exchangeable": _exchangeable,
    "ar1": _ar1,
    "unstructured": _unstructured,
    "fixed": _fixed,
}


@frozen_tree
class Gee(Glm):
    coupled: ClassVar[bool] = True

    corr: str = static()
    shared: tuple[bool, ...] = static(
        default=()
    )  # for each noisy covariate: one reading for a cluster?
    regular: bool = static(default=True)  # whether the gaps in time are whole steps
    matrix: Array = None  # a fixed correlation
    patterns: Array = None  # the distinct sets of visits that clusters have
    pattern: Array = None  # each cluster's

    @property
    def independent(self) -> Glm:
        return Glm(family=self.family, theta=self.theta)

    def pieces(self, beta: Array, row: Row, nodes: Nodes, fisher: bool = True) -> Tree:
        slope, r = standardised(
            row.predictors(beta, nodes), row.y, row.place.prior, self.family, self.theta
        )
        if len(r) > 1 and all(self.shared):  # each node is then the same in the whole cluster
            d = stop_gradient(jax.vmap(row.design)(nodes.features)) * slope[:, None]
            return [Pieces(d, r, d * r[:, None], r * r), jnp.asarray(nodes.weights)]
        nodes = nodes._replace(features=stop_gradient(nodes.features))
        d, dr = (row.averaged(values, nodes) for values in (slope, slope * r))
        return Pieces(d, nodes.weights @ r, dr, nodes.weights @ (r * r))

    def can_correct(self, monomials: Monomials | None) -> bool:
        linear = self.is_("gaussian") and monomials is not None
        return linear and (is_linear(monomials) or not any(self.shared))

    def corrected(self, beta: Array, row: Row) -> Tree:
        """D'V⁻¹(y - Dβ), and what the errors take from it. V is only a weight."""
        t, (exact, slopes) = polynomial.pseudo_powers(row), row.split(beta)
        unit = jnp.sqrt(row.place.prior)
        r = unit * (row.y - exact - t.vector @ slopes)
        dr = row.place.prior * polynomial.corrected_score(beta, row, t)
        pieces = Pieces(unit * row.design(t.vector), r, dr, r * r)
        if not any(self.shared):
            return pieces
        common = row.error.cov * np.outer(self.shared, self.shared)
        left = jax.vmap(lambda column: row.expected(0.0, column), 1, 1)(common)
        return pieces._replace(left=unit * left, right=unit * slopes)

    def resampled(self, place: Visit, copies: Array) -> Visit:
        return place._replace(copies=copies)

    def working(self, rows: Pieces, table: Visit) -> Working:
        """φ = Σ r² / (N - p), and α = Σ r_j r_k / (φ (pairs - p))."""
        rows, p, copies = stop_gradient(rows), rows.d.shape[1], table.copies
        dispersion = (copies * rows.rr).sum() / (copies.sum() - p)
        return CORRELATIONS[self.corr](rows.r / jnp.sqrt(dispersion), copies, p, table, self)

    def combine(self, pieces: Tree, place: Visit) -> Array:
        if not isinstance(pieces, Pieces):
            each = jax.vmap(lambda one: self.combine(one, place), 1)(pieces[0])
            return jnp.tensordot(pieces[1][0], each, 1)
        inverse = self.working(pieces, place)

        def from_others(v: Array) -> Array:
            return inverse.solve(v) - inverse.diagonal * v

        result = pieces.d * from_others(pieces.r)[:, None] + inverse.diagonal[:, None] * pieces.dr
        if pieces.left is not None:
            others = jax.vmap(from_others, 1, 1)(pieces.right)
            result += (pieces.left * others[:, None, :]).sum(axis=2)
        # The engine weights each row, but prior weights are already inside V.
        return result / place.prior[:, None]
