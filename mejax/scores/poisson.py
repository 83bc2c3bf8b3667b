"""Poisson regression on noisy covariates (Schneeweiss, 2005; Wada and Kurosawa, 2025)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from .row import Posterior, Row

Cgf = Callable[[Array], Array]


def exponential(beta: Array, row: Row, power: float = 1.0) -> tuple[Array, Array]:
    """r and d such that r d is unbiased for exp(aη) d(x), where a is `power`.

    r = exp(aη - K_U(ak)), and d is the design row at w - ∇K_U(ak).
    """
    if not power:
        return np.ones(()), row.design(row.w)
    exact, slopes = row.split(power * beta)
    log_mgf, tilt = jax.value_and_grad(row.error.cgf)(slopes)
    exponent = exact + (power - 1) * row.offset if power != 1 else exact
    return jnp.exp(exponent + slopes @ row.w - log_mgf), row.design(row.w - tilt)


def corrected_score(beta: Array, row: Row, variance_power: float = 1.0) -> Array:
    """The score (y exp((1 - p)η) - exp((2 - p)η)) d for V(μ) = μ^p, each part made unbiased."""
    first, observed = exponential(beta, row, 1 - variance_power)
    second, tilted = exponential(beta, row, 2 - variance_power)
    return row.y * first * observed - second * tilted


def conditional_mean(beta: Array, row: Row, x: Posterior) -> Array:
    """m = E(y | w) = exp(z'βz + b'c + b'Tb/2)."""
    exact, slopes = row.split(beta)
    return jnp.exp(exact + slopes @ x.mean + slopes @ x.cov @ slopes / 2)


def structural_score(beta: Array, row: Row, x: Posterior) -> Array:
    """ψ = (y - m) (z, w)."""
    return (row.y - conditional_mean(beta, row, x)) * row.design(row.w)


def quasi_score(beta: Array, row: Row, x: Posterior) -> Array:
    """ψ = (y - m) (m/v) (z, c + Tb), with v = m + (exp(b'Tb) - 1) m²."""
    m = conditional_mean(beta, row, x)
    _, slopes = row.split(beta)
    shift = x.cov @ slopes
    return (row.y - m) / (1 + jnp.expm1(slopes @ shift) * m) * row.design(x.mean + shift)


def corrected_naive(beta: Array, naive: Array, row: Row, mean: Array, spread: Cgf) -> Array:
    """The equations from β to the naive limit (s0, s). X - `mean` has the cgf `spread`.

    ∇K_X(b) = ∇K_X(s) + ∇K_U(s) - E U, and β0 + K_X(b) = s0 + K_X(s) + K_U(s).
    """

    def level_and_tilt(coefficients: Array, cgf: Cgf) -> tuple[Array, Array]:
        exact, slopes = row.split(coefficients)
        value, gradient = jax.value_and_grad(cgf)(slopes)
        return exact + slopes @ mean + value, gradient

    true = level_and_tilt(beta, spread)
    seen = level_and_tilt(naive, lambda s: spread(s) + row.error.cgf(s))
    shift = row.split(naive)[1] @ row.error.mean
    return jnp.concatenate([(seen[0] + shift - true[0]) * row.z, seen[1] - true[1]])
