"""The law of a response given its mean: how to draw it, and how to integrate over it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, Scalar
from ..laws.internals import rules, samplers
from ..scores.families import Family


def _inverse_gaussian(key: Array, mu: Array, dispersion: Scalar) -> Array:
    """Michael, Schucany and Haas (1976)."""
    first, second = jax.random.split(key)
    h = mu * dispersion * jax.random.normal(first) ** 2 / 2
    ratio = 1 + h + jnp.sqrt(h * (h + 2))
    return jnp.where(jax.random.uniform(second) < ratio / (1 + ratio), mu / ratio, mu * ratio)


def _negative_binomial(key: Array, mu: Array, dispersion: Scalar) -> Array:
    first, second = jax.random.split(key)
    return samplers.poisson(first, mu * dispersion * samplers.gamma(second, 1 / dispersion))


DRAWS: dict[str, Callable[[Array, Array, Scalar], Array]] = {
    "gaussian": lambda key, mu, dispersion: mu + jnp.sqrt(dispersion) * jax.random.normal(key),
    "poisson": lambda key, mu, _: samplers.poisson(key, mu),
    "binomial": lambda key, mu, _: jnp.where(jax.random.uniform(key) < mu, 1.0, 0 * mu),
    "gamma": lambda key, mu, dispersion: mu * dispersion * samplers.gamma(key, 1 / dispersion),
    "inverse_gaussian": _inverse_gaussian,
    "negative_binomial": _negative_binomial,
}


def node_count(family: Family, is_built_in: bool) -> int | None:
    """Return how many values of y integrate a score, or None if the family has no such rule.

    The built-in scores are at most quadratic in y, so a few moments settle their means.
    """
    if family.law == "binomial":
        return 2
    if family.law == "gaussian":
        return 3 if is_built_in else 24
    if is_built_in:
        return 2
    return 48 if family.law == "poisson" else None


def nodes(family: Family, mu: Array, dispersion: Scalar, count: int) -> tuple[Array, Array]:
    """Return values of y and their weights, along a new last axis."""
    mu = mu[:, None]
    if family.law == "binomial":
        return np.array([0.0, 1.0]) + 0 * mu, jnp.concatenate([1 - mu, mu], axis=1)
    if family.law == "poisson" and count > 2:
        # Every count, or for a large mean every few: the trapezoid rule on the lattice.
        low = jnp.maximum(jnp.floor(mu - 8 * jnp.sqrt(mu)), 0)
        y = low + jnp.ceil((mu + 8 * jnp.sqrt(mu) + 8 - low) / count) * np.arange(count)
        return y, jax.nn.softmax(jax.scipy.special.xlogy(y, mu) - jax.lax.lgamma(y + 1), axis=1)
    variance = family.variance(mu, 1 / dispersion) * (dispersion if family.dispersed else 1.0)
    if family.domain == "positive":  # two positive values with the right mean and variance
        below = mu / 2
        above = 2 * variance / mu
        return jnp.hstack([mu - below, mu + above]), jnp.hstack([above, below]) / (above + below)
    points, weights = rules.hermite(count)
    return mu + jnp.sqrt(variance) * points, weights + 0 * mu
