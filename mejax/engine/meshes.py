"""Types under `shard_map`, where JAX marks each value that may differ from device to device."""

import jax

from .._types import Array, Tree


def _axes_of(leaf: Array) -> frozenset[str]:
    kind = jax.typeof(leaf)
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(kind.vma if manual is None else manual.varying)


def varying_axes(tree: Tree) -> frozenset[str]:
    """Return the axes of the mesh along which any of the arrays may differ."""
    if jax.sharding.get_abstract_mesh().empty:
        return frozenset()
    return frozenset().union(*map(_axes_of, jax.tree.leaves(tree)))


def vary(leaf: Array, axes: frozenset[str]) -> Array:
    """Return the same values, marked as varying along these axes."""
    missing = tuple(sorted(axes - _axes_of(leaf), key=str))
    return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf
