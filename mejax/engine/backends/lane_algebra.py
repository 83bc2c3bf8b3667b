"""Matrix algebra for a compiled step, in which each lane of a vector holds another matrix.

Lanes cannot branch or index, so these pivot by selection, and turn a matrix round in place of
moving along it. Each turn is then the same code, which grows with the square of the size and not
with its cube.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import Array

MAX_UNROLLED = 5  # a matrix of this size runs faster with its turns written out


def _after_turns(turn: Callable[[Array | int, Array], Array], rows: Array) -> Array:
    """Apply `turn(number, rows)` once for each row."""
    size = len(rows)
    if size <= MAX_UNROLLED:
        for number in range(size):
            rows = turn(number, rows)
        return rows
    # The compiler would unroll a `fori_loop`.
    _, rows = jax.lax.while_loop(
        lambda state: state[0] < size, lambda state: (state[0] + 1, turn(*state)), (0, rows)
    )
    return rows


def inverse(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination. Each turn puts its pivot's row last."""
    size = len(matrix)
    numbers = np.arange(size)[:, None]

    def eliminate(number: Array | int, rows: Array) -> Array:
        candidates = jnp.where(numbers < size - number, jnp.abs(rows[:, :1]), -1.0)
        is_best = numbers == jnp.argmax(candidates)
        pivot = rows[0]
        for row in range(1, size):
            pivot = jnp.where(is_best[row], rows[row], pivot)
        others = jnp.where(is_best[1:], rows[0], rows[1:])
        pivot = pivot * (1 / pivot[0])
        rows = jnp.vstack([others - others[:, :1] * pivot, pivot])
        return jnp.hstack([rows[:, 1:size], np.zeros((size, 1)), rows[:, size:]])

    return _after_turns(eliminate, jnp.hstack([matrix, np.eye(size)]))[:, size:]


def sandwich_product(outer: Array, inner: Array) -> Array:
    """Return outer × inner × outer'. Each turn puts a row of it last."""

    def next_row(_: Array | int, rows: Array) -> Array:
        return jnp.vstack([rows[1:], outer @ (rows[0] @ inner)])

    return _after_turns(next_row, outer)
