"""Linear algebra on the small matrices inside a row function, and least squares on a table.

LAPACK calls would be slow for each row and have no native translation, so the first are unrolled.
"""

import jax.numpy as jnp
import numpy as np

from ._types import Array


def solve_definite(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right, for a positive definite matrix, which needs no pivoting."""
    size = len(matrix)
    if size == 1:
        return right / matrix[0, 0]
    rows = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    for k in range(size):
        pivot = rows[k] / rows[k, k]
        rows = jnp.where(jnp.arange(size)[:, None] == k, pivot, rows - rows[:, k, None] * pivot)
    return rows[:, size:].reshape(right.shape)


def small_inverse(matrix: Array) -> Array:
    """Return the inverse of any well-conditioned matrix, by way of its normal equations."""
    return solve_definite(matrix.T @ matrix, matrix.T)


def square_root(cov: Array) -> Array:
    """Return a lower triangular L with L L' = cov, which may be singular."""
    columns = []
    rest = jnp.asarray(cov)
    for k in range(len(cov)):
        # A coordinate that the earlier ones determine gets a column of zeros.
        free = rest[k, k] > 64 * jnp.finfo(rest.dtype).eps * cov[k, k]
        column = jnp.where(free & (jnp.arange(len(cov)) >= k), rest[:, k], 0.0)
        column = column / jnp.sqrt(jnp.where(free, rest[k, k], 1.0))
        columns.append(column)
        rest = rest - jnp.outer(column, column)
    return jnp.stack(columns, axis=1)


def upper(matrix: Array) -> Array:
    """Return the entries on and above the diagonal, row by row."""
    return jnp.concatenate([matrix[i, i:] for i in range(len(matrix))])


def symmetric(entries: Array) -> Array:
    """Return the symmetric matrix whose `upper` is these entries."""
    size = int((2 * len(entries)) ** 0.5)

    def place(i: int, j: int) -> int:
        return i * size - i * (i + 1) // 2 + j

    scalars = list(entries)
    return jnp.array(
        [[scalars[place(min(i, j), max(i, j))] for j in range(size)] for i in range(size)]
    )


def residuals(values: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what weighted least squares on the columns z leaves of a table's columns.

    All three may have a leading axis of tables.
    """
    weighted = z.mT * _shares(weights)[..., None, :]
    if z.ndim > 2:  # `lstsq` is the quicker, but it takes no batch
        return values - z @ (np.linalg.pinv(weighted @ z, rcond=1e-12) @ (weighted @ values))
    return values - z @ np.linalg.lstsq(weighted @ z, weighted @ values, rcond=1e-12)[0]


def residual_cov(values: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the covariance of a table's columns given the columns z, which span a constant."""
    rest = residuals(values, z, weights) * np.sqrt(_shares(weights))[..., None]
    return rest.mT @ rest


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)
