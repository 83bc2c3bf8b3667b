"""Pytrees of parameters as flat vectors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, namespace, real, unmasked


def _is_vector(x: Any) -> bool:
    if not isinstance(x, list) or not x:
        return False
    return all(isinstance(v, int | float) or _is_vector(v) for v in x)


def as_arrays(tree: Tree, what: str = "A value") -> Tree:
    """Treat a plain list of numbers as the vector that its writer meant."""
    leaves, structure = jax.tree_util.tree_flatten(tree, _is_vector)
    arrays = [x if isinstance(x, jax.Array) else np.asarray(unmasked(what, x)) for x in leaves]
    return jax.tree.unflatten(structure, arrays)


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

    @cached_property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, params: Tree) -> Array:
        if isinstance(params, np.ndarray) and len(self.shapes[0]) == 1:
            return params.astype(real())
        xp = namespace(params)
        parts = [
            xp.reshape(xp.asarray(x, real()), (*x.shape[: x.ndim - len(shape)], math.prod(shape)))
            for x, shape in zip(jax.tree.leaves(params), self.shapes, strict=True)
        ]
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in parts))
        return xp.concatenate([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in parts], axis=-1)

    def unflatten(self, flat: Array) -> Tree:
        if self.shapes == (flat.shape[-1:],):
            return jax.tree.unflatten(self.tree, [flat])
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape((*flat.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.tree, leaves)

    def positions(self) -> Tree:
        return self.unflatten(np.arange(self.size))
