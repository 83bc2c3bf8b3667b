"""Poisson and gamma draws, one at a time, in a form that the native compiler can translate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._jax import real
from .._types import Array, Scalar

# What a loop carries from one turn to the next.
_State = tuple[Array, ...]


def poisson(key: Array, mean: Scalar) -> Array:
    """Return a Poisson draw: by inversion for a small mean, and otherwise by rejection."""
    mean = jnp.asarray(mean, real())
    small = mean < (60.0 if real() == jnp.float64 else 5.0)  # mean^k must not overflow
    count = jnp.where(small, _invert(key, jnp.where(small, mean, 0.0)), _reject(key, mean, ~small))
    return jnp.where(mean >= 0, count, jnp.nan)


def _invert(key: Array, mean: Array) -> Array:
    """Return a Poisson draw, by summing the probabilities until they pass a uniform draw."""

    # Both sides of "u > cdf(k)" are multiplied by k! exp(mean), so that the loop never divides.
    def four_more(state: _State) -> _State:
        left, term, k, count = state
        for _ in range(4):
            count = jnp.where(left > term, count + 1, count)
            k = k + 1
            left = (left - term) * k
            term = term * mean
        return left, term, k, count

    def is_short(state: _State) -> Array:
        left, term, _, _ = state
        return left > term

    # Shrunk a little, since rounding could leave the largest u above every partial sum.
    u = jax.random.uniform(key) * (1 - 32 * jnp.finfo(mean.dtype).eps)
    zero = jnp.zeros_like(mean)
    start: _State = (u * jnp.exp(mean), zero + 1, zero, zero)
    *_, count = jax.lax.while_loop(is_short, four_more, start)
    return count


def _until_accepted(attempt: Callable[[_State], _State], needed: Array, default: Array) -> Array:
    """Return the first value that is accepted, or the default if no draw is needed.

    An attempt's state is whether its value was rejected, the number of the try, and the value.
    """
    start: _State = (needed, jnp.uint32(1), default)
    *_, value = jax.lax.while_loop(lambda state: state[0], attempt, start)
    return value


def _reject(key: Array, mean: Array, needed: Array) -> Array:
    """Return a Poisson draw by Hörmann's (1993) transformed rejection, in his notation."""

    def attempt(state: _State) -> _State:
        _, tries, _ = state
        u, v = jax.random.uniform(jax.random.fold_in(key, tries), (2,))
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        a = -0.059 + 0.02483 * b
        edge = 0.5 - abs(u - 0.5)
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

    return _until_accepted(attempt, needed & jnp.isfinite(mean), mean)


def gamma(key: Array, shape: Scalar) -> Array:
    """Return a gamma draw of scale one, by Marsaglia and Tsang's (2000) method."""
    shape = jnp.asarray(shape, real())
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(state: _State) -> _State:
        _, tries, _ = state
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, tries))
        z = jax.random.normal(normal_key)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (
            jnp.log(jax.random.uniform(uniform_key)) < z * z / 2 + d * (1 - v + jnp.log(v))
        )
        return ~accepted, tries + 1, d * v

    value = _until_accepted(attempt, (d > 0) & jnp.isfinite(d), d)
    return jnp.where(shape < 1, value * jnp.exp(jnp.log1p(-jax.random.uniform(key)) / shape), value)


def poisson_quantile(u: Array, mean: Array) -> Array:
    """Return the least count whose distribution function reaches u.

    The sum starts ten standard deviations below the mean.
    """
    low = jnp.maximum(jnp.floor(mean - 10 * jnp.sqrt(mean)), 0.0)
    mass = jnp.exp(low * jnp.log(jnp.maximum(mean, 1.0)) - mean - jax.lax.lgamma(low + 1))

    def step(state: _State) -> _State:
        k, mass, cdf = state
        return k + 1, mass * mean / (k + 1), cdf + mass * mean / (k + 1)

    def is_short(state: _State) -> Array:
        k, _, cdf = state
        return (cdf < u) & (k < mean + 10 * jnp.sqrt(mean) + 10)

    start: _State = (low, mass, mass)
    count, _, _ = jax.lax.while_loop(is_short, step, start)
    return count
