"""Quadrature rules, as points and weights that sum to one."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._jax import Array, namespace

Rule = tuple[Array, Array]


def hermite(count: int) -> Rule:
    """For the standard normal; exact for polynomials of degree below 2 * count."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


def normal_grid(count: int, reach: float) -> Rule:
    """The trapezoid rule, which beats Gauss-Hermite when there are poles near the real axis."""
    points = np.linspace(-reach, reach, count)
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


def log_gamma(shape: Array, count: int, left: float = 45.0, right: float = 45.0) -> Rule:
    """For the log of a gamma variable, by the trapezoid rule with its long left tail drawn in.

    The points reach to where the log density has fallen by about `left` and `right`.
    """
    # u = log(x / shape) has log density shape * (u - expm1(u)), and is t - bend * exp(-t).
    low, high = (fall / shape + (2 * fall / shape) ** 0.5 for fall in (left, right))
    bend = 0.2 / shape
    t = jnp.linspace(-jnp.minimum(low, jnp.log1p(low / bend)), jnp.log1p(high), count)
    u = t - bend * jnp.exp(-t)
    weights = jnp.exp(shape * (u - jnp.expm1(u))) * (1 + bend * jnp.exp(-t))
    return u + jnp.log(shape), weights / weights.sum()


def product(rules: Sequence[Rule]) -> tuple[list[Array], Array]:
    """The tensor product: each rule's points, repeated to a common length, and the weights."""
    xp = namespace(rules)
    sizes = [len(weights) for _, weights in rules]

    def spread(x: Array, axis: int) -> Array:
        x = x.reshape(*(size if i == axis else 1 for i, size in enumerate(sizes)), *x.shape[1:])
        return xp.broadcast_to(x, (*sizes, *x.shape[len(sizes) :])).reshape(
            -1, *x.shape[len(sizes) :]
        )

    weights = np.ones(1)
    for axis, rule in enumerate(rules):
        weights = weights * spread(rule[1], axis)
    return [spread(rule[0], axis) for axis, rule in enumerate(rules)], weights


def hermite_cube(count: int, dim: int) -> Rule:
    points, weights = product([hermite(count)] * dim)
    return np.stack(points, axis=1), weights
