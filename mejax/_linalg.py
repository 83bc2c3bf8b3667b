"""Linear algebra on the small matrices inside a row function.

LAPACK calls would be slow for each row and have no native translation, so these are unrolled.
"""

import jax.numpy as jnp
import numpy as np

from ._jax import Array


def solve_definite(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for a positive definite matrix, which needs no pivoting."""
    size = len(matrix)
    if size == 1:
        return right / matrix[0, 0]
    rows = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    for k in range(size):
        pivot = rows[k] / rows[k, k]
        rows = jnp.where(jnp.arange(size)[:, None] == k, pivot, rows - rows[:, k, None] * pivot)
    return rows[:, size:].reshape(right.shape)


def small_inverse(matrix: Array) -> Array:
    """The inverse of any well-conditioned matrix, by way of its normal equations."""
    return solve_definite(matrix.T @ matrix, matrix.T)


def square_root(cov: Array) -> Array:
    """A lower triangular L with L L' = cov, which may be singular."""
    columns, rest = [], jnp.asarray(cov)
    for k in range(len(cov)):
        free = rest[k, k] > 64 * jnp.finfo(rest.dtype).eps * cov[k, k]
        column = jnp.where(free & (jnp.arange(len(cov)) >= k), rest[:, k], 0.0)
        column = column / jnp.sqrt(jnp.where(free, rest[k, k], 1.0))
        columns.append(column)
        rest = rest - jnp.outer(column, column)
    return jnp.stack(columns, axis=1)


def upper(matrix: Array) -> Array:
    """The entries on and above the diagonal, row by row."""
    return jnp.concatenate([matrix[i, i:] for i in range(len(matrix))])


def symmetric(entries: Array) -> Array:
    """The inverse of `upper`."""
    size = int((2 * len(entries)) ** 0.5)

    def place(i: int, j: int) -> int:
        return i * size - i * (i + 1) // 2 + j

    scalars = list(entries)
    return jnp.array(
        [[scalars[place(min(i, j), max(i, j))] for j in range(size)] for i in range(size)]
    )


def residual_cov(values: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The covariance of a table's columns given the columns z, which span a constant."""
    root = np.sqrt(weights / weights.sum())[:, None]
    z, values = z * root, values * root
    rest = values - z @ np.linalg.lstsq(z.T @ z, z.T @ values, rcond=1e-12)[0]
    return rest.T @ rest
