"""The quasi-score of a GLM (Wedderburn, 1974)."""

import jax
import jax.numpy as jnp
from jax.lax import lgamma

from .._jax import Array
from .families import Family


def moments(eta: Array, family: Family, theta: Array) -> tuple[Array, Array, Array]:
    """μ, dμ/dη and V(μ)."""
    mu, slope = jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))
    return mu, slope, family.variance(mu, theta)


def quasi_score(
    beta: Array,
    x: Array,
    y: Array,
    offset: Array,
    family: Family,
    theta: Array,
    fisher: bool = False,
) -> Array:
    """ψ = x (dμ/dη) (y - μ) / V(μ).

    With `fisher` the weight is held fixed, so the Jacobian is the expected one and Newton is IWLS.
    """
    mu, slope, variance = moments(x @ beta + offset, family, theta)
    if family.is_canonical:
        return family.canonical[1] * (y - mu) * x
    weight = slope / variance
    return (jax.lax.stop_gradient(weight) if fisher else weight) * (y - mu) * x


def starting_score(
    beta: Array, x: Array, y: Array, offset: Array, family: Family, theta: Array
) -> Array:
    """The first IWLS step, from means near y. A row where the link is undefined is left out."""
    mu = family.start(y)
    eta, variance = family.link.forward(mu), family.variance(mu, theta)
    if family.is_canonical:
        slope, weight = family.canonical[1] * variance, family.canonical[1] ** 2 * variance
    else:
        slope = jax.jvp(family.link.inverse, (eta,), (jnp.ones_like(eta),))[1]
        weight = slope**2 / variance
    target = eta + (y - mu) / slope - offset
    usable = jnp.isfinite(weight) & jnp.isfinite(target)
    return jnp.where(usable, weight, 0.0) * (jnp.where(usable, target, 0.0) - x @ beta) * x


def negative_binomial_log_likelihood(log_theta: Array, y: Array, mu: Array) -> Array:
    """But for the terms that are free of θ."""
    theta = jnp.exp(log_theta)
    return (
        lgamma(y + theta) - lgamma(theta) - theta * jnp.log1p(mu / theta) - y * jnp.log(theta + mu)
    )
