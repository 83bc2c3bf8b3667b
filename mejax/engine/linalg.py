"""Small matrices, under NumPy or JAX. Every array may have leading axes for a batch."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array

Fields = TypeVar("Fields")
Inverter = Callable[[Array], Array]


def namespace_of(array: Array) -> ModuleType:
    """Return NumPy for one of its arrays or scalars, and else `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def _library_inverse(matrix: Array) -> Array:
    """Return the inverse, with NaN for a singular member, which must not stop the rest."""
    if not isinstance(matrix, np.ndarray):
        return jnp.linalg.inv(matrix)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrix)[1])[..., None, None]
        identity = np.eye(matrix.shape[-1], dtype=matrix.dtype)
        return np.where(regular, np.linalg.inv(np.where(regular, matrix, identity)), np.nan)


def invert(matrix: Array, inverter: Inverter = _library_inverse) -> tuple[Array, Array]:
    """Return the inverse, and whether it can be trusted.

    The rows and columns are first scaled to a like size. The diagonal of |A⁻¹||A| is then a
    variance inflation factor that no such scaling changes. Its limit, 1e12 in 64 bits, leaves
    about four digits.
    """
    xp = namespace_of(matrix)
    with np.errstate(all="ignore"):
        rows = 1 / xp.sqrt(xp.abs(matrix).max(-1, keepdims=True))
        columns = 1 / xp.abs(matrix * rows).max(-2, keepdims=True)
        rows = 1 / xp.abs(matrix * columns).max(-1, keepdims=True)
        inverse = inverter(matrix * rows * columns) * columns.mT * rows.mT
        return inverse, inflation(matrix, inverse) < float(np.finfo(matrix.dtype).eps) ** -0.77


def inflation(matrix: Array, inverse: Array) -> Array:
    """Return the largest variance inflation factor, as `invert` describes it."""
    return namespace_of(matrix).abs(inverse * matrix.mT).sum(-1).max(-1)


def is_negative_definite(matrix: Array, block: np.ndarray) -> Array:
    """Return whether a block of the matrix is negative definite.

    It is if elimination meets negative pivots only. `block` lists its rows and columns.
    """
    rest = matrix[..., block[:, None], block]
    result = rest[..., 0, 0] < 0
    with np.errstate(all="ignore"):
        for _ in block[1:]:
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] / rest[..., :1, :1])
            result = result & (rest[..., 0, 0] < 0)
    return result


def times(matrix: Array, vector: Array) -> Array:
    """Return the product of each matrix and its vector."""
    return (matrix @ vector[..., None])[..., 0]


def quadratic_form(matrix: Array, vector: Array) -> Array:
    """Return v' M v for each matrix and its vector."""
    return (vector * times(matrix, vector)).sum(-1)


def sandwich_product(outer: Array, inner: Array) -> Array:
    """Return outer × inner × outer', the covariance of `outer` times a vector."""
    return outer @ inner @ outer.mT


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of each matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal(0, -2, -1)
    # A masked sum needs no gather, which the native compiler and a sharded batch both prefer.
    return jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(-1)


def zeros_beside(vector: Array, *shape: int) -> Array:
    """Return zeros of this shape for each member of a batch of vectors."""
    return namespace_of(vector).zeros((*vector.shape[:-1], *shape), vector.dtype)


def surely(condition: Array) -> bool:
    """Whether a condition is known to hold for every member, so that other work can be skipped."""
    return isinstance(condition, np.ndarray | np.generic) and bool(condition.all())


def choose(condition: Array, if_true: Fields, if_false: Fields) -> Fields:
    """Return, for each member of a batch, the arrays of one pytree or of the other."""
    if surely(condition):
        return if_true

    def pick(first: Array, second: Array) -> Array:
        spread = condition.reshape(condition.shape + (1,) * (first.ndim - condition.ndim))
        return namespace_of(condition).where(spread, first, second)

    return jax.tree.map(pick, if_true, if_false)
