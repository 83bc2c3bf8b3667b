"""Poisson regression on noisy covariates (Schneeweiss, 2005; Wada and Kurosawa, 2025)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._jax import Array
from .calibration import Posterior
from .model import Row

Cgf = Callable[[Array], Array]


def corrected_score(beta: Array, row: Row) -> Array:
    """ψ = y (z, w) - exp(z'βz + w'b - K_U(b)) (z, w - ∇K_U(b)), with w and U centred by E U."""
    exact, slopes = row.split(beta)
    log_mgf, tilt = jax.value_and_grad(row.error.cgf)(slopes)
    rate = jnp.exp(exact + slopes @ row.w - log_mgf)
    return row.y * row.beside(row.w) - rate * row.beside(row.w - tilt)


def conditional_mean(beta: Array, row: Row, x: Posterior) -> Array:
    """m = E(y | w) = exp(z'βz + b'c + b'Tb/2)."""
    exact, slopes = row.split(beta)
    return jnp.exp(exact + slopes @ x.mean + slopes @ x.cov @ slopes / 2)


def structural_score(beta: Array, row: Row, x: Posterior) -> Array:
    """ψ = (y - m) (z, w)."""
    return (row.y - conditional_mean(beta, row, x)) * row.beside(row.w)


def quasi_score(beta: Array, row: Row, x: Posterior) -> Array:
    """ψ = (y - m) (m/v) (z, c + Tb), with v = m + (exp(b'Tb) - 1) m²."""
    m, slopes = conditional_mean(beta, row, x), row.split(beta)[1]
    shift = x.cov @ slopes
    return (row.y - m) / (1 + jnp.expm1(slopes @ shift) * m) * row.beside(x.mean + shift)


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
