"""Row sums of one data set by `vmap`. They run on any device and under any transformation."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._jax import Array
from .equations import Equations
from .newton import Sums

# XLA may hold a Jacobian for every row at once, so larger jobs go a block of rows at a time.
CPU_BLOCK, DEVICE_BLOCK = 2**15, 2**24


class Operands(NamedTuple):
    rows: Sequence[Array]
    args: Sequence[Array]
    weights: Array


def values(psi: Equations, theta: Array, x: Operands) -> Array:
    """ψ at every row, unweighted. A row of zero weight may hold anything."""
    rows = x.rows
    if x.weights is not None and not psi.coupled:
        # A stand-in for its NaNs, since masking the result would not keep them out of a gradient.
        model = jnp.argmax(x.weights != 0)
        rows = [_replace_gaps(jnp.asarray(leaf), x.weights == 0, model) for leaf in rows]
    result = (
        psi(theta, rows, x.args)
        if psi.coupled
        else jax.vmap(psi, (None, 0, None))(theta, rows, x.args)
    )
    if x.weights is None:
        return result
    return jnp.where((x.weights == 0)[:, None] & ~jnp.isfinite(result), 0.0, result)


def _replace_gaps(leaf: Array, unused: Array, model: Array) -> Array:
    return jnp.where(
        unused.reshape(-1, *[1] * (leaf.ndim - 1)) & ~jnp.isfinite(leaf), leaf[model], leaf
    )


def weighted(rows: Array, weights: Array) -> Array:
    return rows if weights is None else rows * weights[:, None]


def score(psi: Equations, theta: Array, x: Operands) -> Array:
    return weighted(values(psi, theta, x), x.weights).sum(axis=0)


def cross(a: Array, b: Array) -> Array:
    # A GPU would otherwise multiply 32-bit floats in about 11 bits.
    return jnp.matmul(a.T, b, precision="highest")


def sums(psi: Equations, theta: Array, x: Operands, frequency: bool) -> Sums:
    n = len(x.rows[0])
    elements = CPU_BLOCK if jax.default_backend() == "cpu" else DEVICE_BLOCK
    size = max(64, elements // (psi.count * psi.layout.size))
    if psi.coupled or n <= 2 * size:
        return _block(psi, theta, x, frequency)
    blocks = n // size
    whole = jax.tree.map(
        lambda a: a[: blocks * size].reshape(blocks, size, *a.shape[1:]), (x.rows, x.weights)
    )
    parts = jax.lax.map(
        lambda b: _block(psi, theta, Operands(b[0], x.args, b[1]), frequency), whole
    )
    result = jax.tree.map(lambda a: a.sum(axis=0), parts)
    if n % size:
        rows, weights = jax.tree.map(lambda a: a[blocks * size :], (x.rows, x.weights))
        result = jax.tree.map(
            jnp.add, result, _block(psi, theta, Operands(rows, x.args, weights), frequency)
        )
    return result


def _block(psi: Equations, theta: Array, x: Operands, frequency: bool) -> Sums:
    def total(at: Array) -> tuple[Array, Array]:
        rows = values(psi, at, x)
        return weighted(rows, x.weights).sum(axis=0), rows

    if psi.coupled and len(x.rows[0]) * psi.count * len(theta) > DEVICE_BLOCK // 4:
        # Its rows cannot be split into blocks, so the parameters go one at a time.
        _, slope, rows = jax.linearize(total, theta, has_aux=True)
        jacobian = jax.lax.map(slope, jnp.eye(len(theta), dtype=theta.dtype)).T
    else:
        jacobian, rows = jax.jacfwd(total, has_aux=True)(theta)
    scaled = weighted(rows, x.weights)
    return Sums(scaled.sum(axis=0), jacobian, cross(scaled, rows if frequency else scaled))


def cluster_meat(psi: Equations, theta: Array, x: Operands, cluster: Array) -> Array:
    totals = jax.ops.segment_sum(weighted(values(psi, theta, x), x.weights), cluster, len(cluster))
    return cross(totals, totals)


def first_fault(psi: Equations, theta: Array, x: Operands) -> Array:
    """The first row, and its first equation, where ψ or its slope is not finite; or -1, -1."""
    value, slope = jax.jvp(lambda at: values(psi, at, x), (theta,), (jnp.ones_like(theta),))
    bad = ~jnp.isfinite(value * value + slope)
    if x.weights is not None:
        bad &= (x.weights != 0)[:, None]
    place = jnp.array(jnp.divmod(jnp.argmax(bad.ravel()), psi.count), "int32")
    return jnp.where(bad.any(), place, -1)
