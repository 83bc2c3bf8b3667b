"""Low-rank thin-plate smoothers, as L(λ) = U diag(s) U'. No n × n matrix is formed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._jax import Array

FEWEST_SITES = 12
_TIE = (
    1e-9  # on a regular grid, ties go to the first site and not by rounding, which rotation changes
)


def default_knots(sites: int) -> tuple[int, int]:
    first = max(20, min(sites // 4, 150))
    second = min(round(1.2 * first), sites - 2)
    return min(first, int(second / 1.2 + 0.5)), second


def squared_distances(a: Array, b: Array) -> Array:
    return (a[:, None, 0] - b[:, 0]) ** 2 + (a[:, None, 1] - b[:, 1]) ** 2


def place_knots(sites: Array, count: int) -> Array:
    """Farthest-point seeding from the most central site, then ten Lloyd steps."""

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
    return jax.lax.fori_loop(0, 10, lloyd, jax.lax.scan(seed, central, length=count)[1])


def radial(sites: Array, knots: Array) -> Array:
    """η(r) = r² log r."""
    square = squared_distances(sites, knots)
    return square * jnp.log(jnp.where(square > 0, square, 1.0)) / 2


def planar(sites: Array) -> Array:
    return jnp.column_stack([jnp.ones(len(sites)), sites])


class Basis(NamedTuple):
    u: Array  # orthonormal columns, the unpenalised ones first
    d2: Array  # the squared singular values of the penalised ones
    to_plane: Array  # from a smooth's coordinates in U to its coefficients of (1, s, C)
    to_knots: Array  # and to those of η(|s - κ|)
    knots: Array

    @classmethod
    def of(cls, sites: Array, exact: Array, knots: Array) -> "Basis":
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
            jnp.column_stack([q[:, :k], q[:, k:] @ left]), d**2, to_plane, whiten @ theta, knots
        )

    @property
    def unpenalised(self) -> int:
        return len(self.to_plane)

    def shrink(self, penalty: Array) -> Array:
        return jnp.concatenate([jnp.ones(self.unpenalised), self.d2 / (self.d2 + penalty)])

    def smooth(self, penalty: Array, v: Array) -> Array:
        return (v @ self.u * self.shrink(penalty)) @ self.u.T

    def rows(self, sites: Array, exact: Array) -> Array:
        """The columns of U at other sites."""
        return (
            jnp.column_stack([planar(sites), exact]) @ self.to_plane
            + radial(sites, self.knots) @ self.to_knots
        )

    def best(self, criterion: Callable[[Array], Array]) -> Array:
        """The λ of least criterion: a wide grid, for there can be several minima, then finer."""
        low = jnp.log(jnp.maximum(self.d2[-1], 1e-12 * self.d2[0])) - 6
        high = jnp.log(self.d2[0]) + 6
        for count in (61, 15, 15):
            grid = jnp.linspace(low, high, count)
            values = jax.vmap(criterion)(jnp.exp(grid))
            i = jnp.argmin(jnp.where(jnp.isnan(values), np.inf, values))
            low, high = grid[jnp.maximum(i - 1, 0)], grid[jnp.minimum(i + 1, count - 1)]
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
        """v' A v for an A that has these eigenvalues on U, and 1 elsewhere."""
        return (self.inside * eigenvalues) @ self.inside.T + self.outside


def reml(basis: Basis, response: Array, *covariate: Array) -> Array:
    """The λ of greatest restricted likelihood, with at most one more unpenalised covariate."""
    split = Split.of(basis, response, *covariate)
    free = len(response) - basis.unpenalised - len(covariate)

    def criterion(penalty: Array) -> Array:
        m, volume = split.form(1 - basis.shrink(penalty)), jnp.log1p(basis.d2 / penalty).sum()
        if covariate:
            return free * jnp.log(m[0, 0] - m[0, 1] ** 2 / m[1, 1]) + jnp.log(m[1, 1]) + volume
        return free * jnp.log(m[0, 0]) + volume

    return basis.best(criterion)
