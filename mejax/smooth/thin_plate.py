"""Low-rank thin-plate smoothers, as L(λ) = U diag(s) U'. No n × n matrix is formed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._types import Array, Scalar

FEWEST_SITES = 12
# On a regular grid, ties go to the first site and not by rounding, which rotation changes.
_TIE = 1e-9


def default_knots(sites: int) -> tuple[int, int]:
    """Return the numbers of knots for the outcome and for the covariate."""
    first = max(20, min(sites // 4, 150))
    second = min(round(1.2 * first), sites - 2)
    return min(first, int(second / 1.2 + 0.5)), second


def squared_distances(a: Array, b: Array) -> Array:
    """Return the squared distance from each site of a (the rows) to each of b (the columns)."""
    return (a[:, None, 0] - b[:, 0]) ** 2 + (a[:, None, 1] - b[:, 1]) ** 2


def place_knots(sites: Array, count: int) -> Array:
    """Return knots by farthest-point seeding from the most central site, and ten Lloyd steps."""

    def seed(nearest: Array, _: None) -> tuple[Array, Array]:
        knot = sites[jnp.argmax(nearest >= nearest.max() - _TIE)]
        return jnp.minimum(nearest, ((sites - knot) ** 2).sum(axis=1)), knot

    def lloyd(_: Array, knots: Array) -> Array:
        distances = squared_distances(sites, knots)
        cell = jnp.argmax(distances <= distances.min(axis=1, keepdims=True) + _TIE, axis=1)
        size = jnp.bincount(cell, length=count)[:, None]
        return jnp.where(
            size > 0, jax.ops.segment_sum(sites, cell, count) / jnp.maximum(size, 1), knots
        )

    central = 1e3 - ((sites - sites.mean(axis=0)) ** 2).sum(axis=1)
    _, seeds = jax.lax.scan(seed, central, length=count)
    return jax.lax.fori_loop(0, 10, lloyd, seeds)


def radial(sites: Array, knots: Array) -> Array:
    """Return η(r) = r² log r, for the distance r from each site to each knot."""
    square = squared_distances(sites, knots)
    return square * jnp.log(jnp.where(square > 0, square, 1.0)) / 2


def planar(sites: Array) -> Array:
    """Return the columns that span a plane: a constant and the two coordinates."""
    return jnp.column_stack([jnp.ones(len(sites)), sites])


class Basis(NamedTuple):
    """A thin-plate basis, in the coordinates that make its smoother diagonal."""

    u: Array  # orthonormal columns, the unpenalised ones first
    d2: Array  # the squared singular values of the penalised ones
    to_plane: Array  # from a smooth's coordinates in U to its coefficients of (1, s, C)
    to_knots: Array  # and to those of η(|s - κ|)
    knots: Array

    @classmethod
    def of(cls, sites: Array, exact: Array, knots: Array) -> "Basis":
        """Return the basis at these sites. A plane and the columns `exact` are not penalised."""
        free = jnp.linalg.qr(planar(knots), mode="complete")[0][:, 3:]
        whiten = solve_triangular(
            jnp.linalg.cholesky(free.T @ radial(knots, knots) @ free), free.T, lower=True
        ).T
        k = 3 + exact.shape[1]
        q, r = jnp.linalg.qr(
            jnp.column_stack([planar(sites), exact, radial(sites, knots) @ whiten])
        )
        left, d, right = jnp.linalg.svd(r[k:, k:], full_matrices=False)
        d = jnp.maximum(d, 1e-10 * d[0])
        theta = jnp.pad(right.T / d, [(0, 0), (k, 0)])
        to_plane = solve_triangular(r[:k, :k], jnp.eye(k, k + len(d)) - r[:k, k:] @ theta)
        return cls(
            u=jnp.column_stack([q[:, :k], q[:, k:] @ left]),
            d2=d**2,
            to_plane=to_plane,
            to_knots=whiten @ theta,
            knots=knots,
        )

    @property
    def unpenalised(self) -> int:
        """The number of columns that are not penalised."""
        return len(self.to_plane)

    def shrink(self, penalty: Scalar) -> Array:
        """Return s, the factor by which this penalty shrinks each column of U."""
        return jnp.concatenate([jnp.ones(self.unpenalised), self.d2 / (self.d2 + penalty)])

    def smooth(self, penalty: Scalar, v: Array) -> Array:
        """Return L(λ) v, for the penalty λ."""
        return (v @ self.u * self.shrink(penalty)) @ self.u.T

    def rows(self, sites: Array, exact: Array) -> Array:
        """Return the columns of U at other sites."""
        return (
            jnp.column_stack([planar(sites), exact]) @ self.to_plane
            + radial(sites, self.knots) @ self.to_knots
        )

    def best(self, criterion: Callable[[Array], Array]) -> Array:
        """Return the λ of least criterion. The first grid is wide, as there can be many minima."""
        low = jnp.log(jnp.maximum(self.d2[-1], 1e-12 * self.d2[0])) - 6
        high = jnp.log(self.d2[0]) + 6
        for count in (61, 15, 15):
            grid = jnp.linspace(low, high, count)
            values = jax.vmap(criterion)(jnp.exp(grid))
            i = jnp.argmin(jnp.where(jnp.isnan(values), np.inf, values))
            low = grid[jnp.maximum(i - 1, 0)]
            high = grid[jnp.minimum(i + 1, count - 1)]
        return jnp.exp(grid[i])


class Split(NamedTuple):
    """Some vectors, by their coordinates in U and the inner products of what is left."""

    inside: Array
    outside: Array

    @classmethod
    def of(cls, basis: Basis, *vectors: Array) -> "Split":
        v = jnp.stack(vectors)
        inside = v @ basis.u
        rest = v - inside @ basis.u.T
        return cls(inside, rest @ rest.T)

    def form(self, eigenvalues: Array) -> Array:
        """Return v' A v, for an A that has these eigenvalues on U, and 1 elsewhere."""
        return (self.inside * eigenvalues) @ self.inside.T + self.outside


def reml(basis: Basis, response: Array, *covariate: Array) -> Array:
    """Return the λ of greatest restricted likelihood, with at most one unpenalised covariate."""
    split = Split.of(basis, response, *covariate)
    free = len(response) - basis.unpenalised - len(covariate)

    def criterion(penalty: Array) -> Array:
        m = split.form(1 - basis.shrink(penalty))
        volume = jnp.log1p(basis.d2 / penalty).sum()
        if covariate:
            return free * jnp.log(m[0, 0] - m[0, 1] ** 2 / m[1, 1]) + jnp.log(m[1, 1]) + volume
        return free * jnp.log(m[0, 0]) + volume

    return basis.best(criterion)
