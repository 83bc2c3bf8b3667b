"""Pytrees of parameters as flat vectors."""

import math
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from .._errors import InputError
from .._jax import namespace, real, unmasked
from .._types import Array, Tree


def _is_vector(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(entry, int | float) or _is_vector(entry) for entry in value)


def as_arrays(tree: Tree, what: str = "A value") -> Tree:
    """Make each leaf an array. A plain list of numbers is the one vector that its writer meant."""
    leaves, structure = jax.tree_util.tree_flatten(tree, _is_vector)
    arrays = [
        leaf if isinstance(leaf, jax.Array) else np.asarray(unmasked(what, leaf)) for leaf in leaves
    ]
    return jax.tree.unflatten(structure, arrays)


@dataclass(frozen=True)
class Layout:
    """Where each leaf sits in the flat vector. As everywhere in JAX, dict keys are sorted."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: Tree, batch_axes: int = 0) -> "Layout":
        """Return the layout of parameters like these, which have so many leading batch axes."""
        leaves, tree = jax.tree.flatten(params)
        if not leaves or any(np.dtype(leaf.dtype).kind not in "fiub" for leaf in leaves):
            raise InputError(
                "The parameters must be an array, or a pytree of arrays, of real numbers."
            )
        return cls(tree, tuple(leaf.shape[batch_axes:] for leaf in leaves))

    @cached_property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, params: Tree) -> Array:
        """Return the parameters as floats of shape (..., size). Batch axes are broadcast."""
        if isinstance(params, np.ndarray) and len(self.shapes[0]) == 1:
            return params.astype(real())
        xp = namespace(params)
        parts = []
        for leaf, shape in zip(jax.tree.leaves(params), self.shapes, strict=True):
            batch = leaf.shape[: leaf.ndim - len(shape)]
            parts.append(xp.reshape(xp.asarray(leaf, real()), (*batch, math.prod(shape))))
        batches = {part.shape[:-1] for part in parts}
        if len(batches) > 1:
            batch = np.broadcast_shapes(*batches)
            parts = [xp.broadcast_to(part, (*batch, part.shape[-1])) for part in parts]
        return xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Array) -> Tree:
        """Return the pytree of a vector of shape (..., size). Each leaf keeps the leading axes."""
        if self.shapes == (flat.shape[-1:],):
            return jax.tree.unflatten(self.tree, [flat])
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape((*flat.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.tree, leaves)

    def positions(self) -> Tree:
        """Return the pytree that holds each parameter's position in the flat vector."""
        return self.unflatten(np.arange(self.size))


def flat_positions(branches: Tree) -> np.ndarray:
    """Return some branches of `Layout.positions()` as one vector, which may be empty."""
    return np.concatenate([np.zeros(0, int), *map(np.ravel, jax.tree.leaves(branches))])
