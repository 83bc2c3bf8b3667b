"""Generalised estimating equations (Liang and Zeger, 1986): ψ = D' V⁻¹ (y - μ) for a cluster.

For a table, ψ is a function of all the rows, sorted by cluster and time. Row i contributes
d_i (R⁻¹ r)_i, with r the Pearson residuals, and the moment estimates of φ and α are profiled out.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from .._jax import frozen_tree, namespace, static
from .._types import Array, Scalar, Tree
from . import polynomial
from .correlations import CORRELATIONS, Times, Visit, Working, dispersion
from .families import Family
from .glm import Glm, moments
from .row import Monomials, Nodes, Row, is_linear


class Pieces(NamedTuple):
    """What a row gives the equations. `dr` is not d times r where the two share an error."""

    d: Array  # ∂μ/∂β over the standard deviation
    r: Array
    dr: Array | None  # these two are None in a `Context`, which has no use for them
    rr: Array | None
    # Where the rows of a cluster share an error, E d_j r_k is short by left_j right_k.
    left: Array | None = None
    right: Array | None = None


def standardised(
    eta: Array, y: Array, prior: Scalar, family: Family, theta: Scalar
) -> tuple[Array, Array]:
    """dμ/dη and y - μ, each over the standard deviation.

    Only y - μ is differentiated, so the Jacobian is the expected one, as in Liang and Zeger.
    """
    mu, slope, variance = moments(eta, family, theta)
    unit = stop_gradient(jnp.sqrt(prior / variance))
    return stop_gradient(slope) * unit, (y - mu) * unit


class Context(NamedTuple):
    """What a row needs of the rest of its cluster. The others' pieces are summed with R⁻¹."""

    diagonal: Array  # of R⁻¹
    prior: Array
    others: Pieces


def _by_column(function: Callable[[Array], Array], values: Array) -> Array:
    columns = [function(column) for column in values.reshape(len(values), -1).T]
    return namespace(columns).stack(columns, axis=1).reshape(values.shape)


def _change(value: Array) -> Array:
    """Zero, but with the derivative of the value."""
    return value - stop_gradient(value)


@frozen_tree
class Gee(Glm):
    """A GLM with a working correlation. A row's place is a `Visit`."""

    coupled: ClassVar[bool] = True

    corr: str = static()
    # For each noisy covariate, whether a cluster has one reading for all its rows.
    shared: tuple[bool, ...] = static(default=())
    times: Times = Times()

    @property
    def independent(self) -> Glm:
        return Glm(family=self.family, theta=self.theta)

    @property
    def shared_readings(self) -> tuple[bool, ...]:
        return self.shared

    def pieces(self, beta: Array, row: Row, nodes: Nodes, fisher: bool = True) -> Tree:
        slope, r = standardised(
            row.predictors(beta, nodes), row.y, row.place.prior, self.family, self.theta
        )
        if len(r) > 1 and all(self.shared):  # each node is then the same in the whole cluster
            d = stop_gradient(jax.vmap(row.design)(nodes.features)) * slope[:, None]
            return [Pieces(d, r, d * r[:, None], r * r), jnp.asarray(nodes.weights)]
        nodes = nodes._replace(features=stop_gradient(nodes.features))
        d = row.averaged(slope, nodes)
        dr = row.averaged(slope * r, nodes)
        return Pieces(d, nodes.weights @ r, dr, nodes.weights @ (r * r))

    def can_correct(self, monomials: Monomials | None) -> bool:
        linear = self.is_("gaussian") and monomials is not None
        return linear and (is_linear(monomials) or not any(self.shared))

    def corrected(self, beta: Array, row: Row) -> Tree:
        """D'V⁻¹(y - Dβ), and what the errors take from it. V is only a weight."""
        t = polynomial.pseudo_powers(row)
        exact, slopes = row.split(beta)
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
        assert rows.rr is not None
        p = rows.d.shape[1]
        scale = dispersion(rows.rr, p, table) ** 0.5
        return CORRELATIONS[self.corr].estimated(rows.r / scale, p, table, self.times)

    def contexts(self, pieces: Tree, place: Visit) -> Tree:
        if not isinstance(pieces, Pieces):  # a fit for each node
            by_node, weights = pieces
            contexts = []
            for node in range(weights.shape[1]):
                at_node = jax.tree.map(itemgetter((slice(None), node)), by_node)
                contexts.append(self.contexts(at_node, place))
            return jax.tree.map(lambda *x: namespace(x).stack(x, axis=1), *contexts)
        inverse = self.working(pieces, place)

        def from_others(values: Array) -> Array:
            return _by_column(lambda v: inverse.solve(v) - inverse.diagonal * v, values)

        others = jax.tree.map(from_others, pieces._replace(dr=None, rr=None))
        return Context(inverse.diagonal, place.prior, others)

    def in_context(self, pieces: Tree, context: Tree) -> Array:
        """R⁻¹ is symmetric, so what this row's residual does to the others is counted here."""
        if not isinstance(pieces, Pieces):
            by_node, weights = pieces
            return weights @ jax.vmap(self.in_context)(by_node, context)
        others = context.others
        result = pieces.d * others.r + context.diagonal * pieces.dr + others.d * _change(pieces.r)
        if pieces.left is not None and pieces.right is not None:
            result += pieces.left @ others.right + others.left @ _change(pieces.right)
        # The engine weights each row, but prior weights are already inside V.
        return result / context.prior

    def combine(self, pieces: Tree, place: Visit) -> Array:
        return jax.vmap(self.in_context)(pieces, self.contexts(stop_gradient(pieces), place))
