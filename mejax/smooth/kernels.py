"""Deconvolution kernels (Delaigle, Fan and Carroll, 2009), as sums over quadrature nodes.

k_j(l, z) = K_j((T_l - z)/h)/h splits into a function of the row and one of z, so no sum over rows
needs a matrix of rows by grid points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from ..laws import Law

BLOCK = 4096


def over_blocks(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """`function` of each block of rows, stacked. The last block is filled out with zeros."""
    n = len(arrays[0])
    size = min(n, BLOCK)
    blocks = [
        jnp.pad(x, [(0, -n % size), *[(0, 0)] * (x.ndim - 1)]).reshape(-1, size, *x.shape[1:])
        for x in arrays
    ]
    return jax.lax.map(jax.checkpoint(lambda block: function(*block)), blocks)


class Error(NamedTuple):
    """A reading's error: a symmetric law, or else differences between repeated readings."""

    law: Law | None
    differences: Array
    weights: Array  # of the differences
    readings: Array  # the distinct numbers of readings that a row's mean can have

    def cf(self, frequency: Array) -> Array:
        """Of the mean reading's error, with a row for each number of readings."""
        own = frequency / self.readings[:, None]
        if self.law is not None:
            return (
                jnp.real(jax.vmap(self.law._cf)(own.reshape(-1, 1))).reshape(own.shape)
                ** self.readings[:, None]
            )
        sums = over_blocks(
            lambda d, w: jnp.cos(own[..., None] * d) @ w, self.differences, self.weights
        ).sum(axis=0)
        return (
            jnp.sqrt(abs(sums / self.weights.sum())) + 1 / len(self.differences)
        ) ** self.readings[:, None]

    @property
    def var(self) -> Array:
        """Of one reading."""
        return jnp.mean(self.differences**2) / 2 if self.law is None else self.law.cov[0, 0]


def nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class Kernels(NamedTuple):
    frequency: Array
    gain: Array  # 1/φ_U at each frequency, for each number of readings
    shapes: Array  # the weights of K_0, K_1 and K_2

    @classmethod
    def of(cls, error: Error, h: Array, count: int) -> "Kernels":
        t, weights = nodes(count)
        u = 1 - t**2
        shapes = np.stack([u**3, 6 * t * u**2, 6 * u * (1 - 5 * t**2)]) * weights / np.pi
        return cls(t / h, 1 / error.cf(t / h), shapes / h)

    def of_rows(self, t: Array, kind: Array) -> Array:
        """The rows' factor. `kind` indexes each row's number of readings."""
        angle = t[:, None] * self.frequency
        return jnp.concatenate(
            [jnp.cos(angle) * self.gain[kind], jnp.sin(angle) * self.gain[kind]], axis=1
        )

    def of_grid(self, z: Array) -> Array:
        """The other factor, for each j: k_j is `of_rows @ of_grid[j].T`."""
        cos, sin = jnp.cos(z[:, None] * self.frequency), jnp.sin(z[:, None] * self.frequency)
        even, odd = jnp.concatenate([cos, sin], axis=1), jnp.concatenate([-sin, cos], axis=1)
        return jnp.stack([even, odd, even]) * jnp.tile(self.shapes, 2)[:, None]
