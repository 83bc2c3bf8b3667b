"""Poisson and gamma draws, one at a time, in a form that the native compiler can translate."""

from typing import Any

import jax
import jax.numpy as jnp

from .._jax import Array, real


def poisson(key: Array, mean: Array) -> Array:
    """By inversion for small means, and else by Hörmann's (1993) transformed rejection."""
    mean = jnp.asarray(mean, real())
    small = mean < (60.0 if real() == jnp.float64 else 5.0)  # mean^k must not overflow
    count = jnp.where(small, _invert(key, jnp.where(small, mean, 0.0)), _reject(key, mean, ~small))
    return jnp.where(mean >= 0, count, jnp.nan)


def _invert(key: Array, mean: Array) -> Array:
    # Both sides of "u > cdf(k)" are multiplied by k! exp(mean), so that the loop never divides.
    def four_more(state: Any) -> Any:
        left, term, k, count = state
        for _ in range(4):
            count, k = jnp.where(left > term, count + 1, count), k + 1
            left, term = (left - term) * k, term * mean
        return left, term, k, count

    # Shrunk a little, since rounding could leave the largest u above every partial sum.
    u = jax.random.uniform(key) * (1 - 32 * jnp.finfo(mean.dtype).eps)
    zero = jnp.zeros_like(mean)
    return jax.lax.while_loop(
        lambda s: s[0] > s[1], four_more, (u * jnp.exp(mean), zero + 1, zero, zero)
    )[3]


def _reject(key: Array, mean: Array, needed: Array) -> Array:
    def attempt(state: Any) -> Any:
        _, tries, _ = state
        u, v = jax.random.uniform(jax.random.fold_in(key, tries), (2,))
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        a, edge = -0.059 + 0.02483 * b, 0.5 - abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        hat = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
        # The log probability by Stirling's series, which has no large terms to cancel.
        n = jnp.maximum(k, 1.0)
        mass = n * jnp.log1p((mean - n) / n) - (mean - n) - jnp.log(2 * jnp.pi * n) / 2
        mass = jnp.where(
            k == 0, -mean, mass - (1 / 12 - (1 / 360 - 1 / (1260 * n * n)) / (n * n)) / n
        )
        quick = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2))
        return ~(quick | ((k >= 0) & (hat <= mass))), tries + 1, k

    start = (needed & jnp.isfinite(mean), jnp.uint32(1), mean)
    return jax.lax.while_loop(lambda state: state[0], attempt, start)[2]


def gamma(key: Array, shape: Array) -> Array:
    """Of scale one, by Marsaglia and Tsang's (2000) method."""
    shape = jnp.asarray(shape, real())
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(state: Any) -> Any:
        first, second = jax.random.split(jax.random.fold_in(key, state[1]))
        z = jax.random.normal(first)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (
            jnp.log(jax.random.uniform(second)) < z * z / 2 + d * (1 - v + jnp.log(v))
        )
        return ~accepted, state[1] + 1, d * v

    value = jax.lax.while_loop(
        lambda state: state[0], attempt, ((d > 0) & jnp.isfinite(d), jnp.uint32(1), d)
    )[2]
    return jnp.where(shape < 1, value * jnp.exp(jnp.log1p(-jax.random.uniform(key)) / shape), value)


def poisson_quantile(u: Array, mean: Array) -> Array:
    """The least count whose distribution function reaches u, summed from ten sd below the mean."""
    low = jnp.maximum(jnp.floor(mean - 10 * jnp.sqrt(mean)), 0.0)
    mass = jnp.exp(low * jnp.log(jnp.maximum(mean, 1.0)) - mean - jax.lax.lgamma(low + 1))

    def step(state: Any) -> Any:
        k, mass, cdf = state
        return k + 1, mass * mean / (k + 1), cdf + mass * mean / (k + 1)

    def short(state: Any) -> Array:
        return (state[2] < u) & (state[0] < mean + 10 * jnp.sqrt(mean) + 10)

    return jax.lax.while_loop(short, step, (low, mass, mass))[0]
