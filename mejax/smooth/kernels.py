"""Deconvolution kernels (Delaigle, Fan and Carroll, 2009), as sums over quadrature nodes.

k_j(l, z) = K_j((T_l - z)/h)/h splits into a function of the row and one of z, so no sum over rows
needs a matrix of rows by grid points.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, Scalar, Tree
from ..laws import Law
from ..laws.internals import vector_cf

BLOCK = 4096


def over_blocks(function: Callable[..., Tree], *arrays: Array) -> Tree:
    """Return `function` of each block of rows, stacked. The last block is padded with zeros."""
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
        """Return the characteristic function of the mean reading's error.

        It has a row for each number of readings, and a column for each frequency.
        """
        readings = self.readings[:, None]
        scaled = frequency / readings
        if self.law is not None:
            of_one_reading = jax.vmap(partial(vector_cf, self.law))(scaled.reshape(-1, 1))
            return jnp.real(of_one_reading).reshape(scaled.shape) ** readings

        def cosine_sums(differences: Array, weights: Array) -> Array:
            return jnp.cos(scaled[..., None] * differences) @ weights

        sums = over_blocks(cosine_sums, self.differences, self.weights).sum(axis=0)
        # A difference of two errors has the square of their characteristic function.
        of_one_reading = jnp.sqrt(abs(sums / self.weights.sum())) + 1 / len(self.differences)
        return of_one_reading**readings

    @property
    def var(self) -> Array:
        """The variance of one reading's error."""
        return jnp.mean(self.differences**2) / 2 if self.law is None else self.law.cov[0, 0]


def nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class Kernels(NamedTuple):
    """The deconvolution kernels K_0, K_1 and K_2 at one bandwidth."""

    frequency: Array
    gain: Array  # 1/φ_U at each frequency, for each number of readings
    shapes: Array  # the weights of K_0, K_1 and K_2

    @classmethod
    def of(cls, error: Error, h: Scalar, count: int) -> "Kernels":
        """Return the kernels of bandwidth h, as sums over `count` frequencies."""
        t, weights = nodes(count)
        u = 1 - t**2
        shapes = np.stack([u**3, 6 * t * u**2, 6 * u * (1 - 5 * t**2)]) * weights / np.pi
        return cls(frequency=t / h, gain=1 / error.cf(t / h), shapes=shapes / h)

    def of_rows(self, t: Array, kind: Array) -> Array:
        """Return the rows' factor. `kind` indexes each row's number of readings."""
        angle = t[:, None] * self.frequency
        return jnp.concatenate(
            [jnp.cos(angle) * self.gain[kind], jnp.sin(angle) * self.gain[kind]], axis=1
        )

    def of_grid(self, z: Array) -> Array:
        """Return the grid's factor for each j, so that k_j is `of_rows @ of_grid[j].T`."""
        cos = jnp.cos(z[:, None] * self.frequency)
        sin = jnp.sin(z[:, None] * self.frequency)
        even = jnp.concatenate([cos, sin], axis=1)
        odd = jnp.concatenate([-sin, cos], axis=1)
        return jnp.stack([even, odd, even]) * jnp.tile(self.shapes, 2)[:, None]
