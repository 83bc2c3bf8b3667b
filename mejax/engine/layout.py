"""Pytrees of parameters as flat vectors."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, namespace, real, unmasked


def as_arrays(tree: Tree, what: str = "A value") -> Tree:
    """Treat a plain list of numbers as the vector that its writer meant."""

    def is_vector(x: Any) -> bool:
        return (
            isinstance(x, list)
            and bool(x)
            and all(isinstance(v, int | float) or is_vector(v) for v in x)
        )

    def convert(x: Any) -> Array:
        return x if isinstance(x, jax.Array) else np.asarray(unmasked(what, x))

    return jax.tree.map(convert, tree, is_leaf=is_vector)


@dataclass(frozen=True)
class Layout:
    """Where each leaf sits in the flat vector. As everywhere in JAX, dict keys are sorted."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: Tree, batch_axes: int = 0) -> "Layout":
        leaves, tree = jax.tree.flatten(params)
        if not leaves or any(np.dtype(x.dtype).kind not in "fiub" for x in leaves):
            raise InputError(
                "The parameters must be an array, or a pytree of arrays, of real numbers."
            )
        return cls(tree, tuple(x.shape[batch_axes:] for x in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, params: Tree) -> Array:
        xp = namespace(params)
        parts = [
            xp.reshape(xp.asarray(x, real()), (*x.shape[: x.ndim - len(shape)], math.prod(shape)))
            for x, shape in zip(jax.tree.leaves(params), self.shapes, strict=True)
        ]
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in parts))
        return xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], axis=-1)

    def unflatten(self, flat: Array) -> Tree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape((*flat.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.tree, leaves)

    def positions(self) -> Tree:
        return self.unflatten(np.arange(self.size))
