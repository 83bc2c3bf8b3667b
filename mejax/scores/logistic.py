"""Logistic regression on noisy covariates."""

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array
from .quadrature import normal_mean
from .row import Row

NODES = 24  # for the added noise
_LEAST_VARIANCE = 1e-8  # a square root has no derivative at zero


def conditional_score(beta: Array, row: Row) -> Array:
    """(y - expit(Δ'β - k'Sk/2)) Δ, with Δ = d(w + ySk) (Stefanski and Carroll, 1987).

    That holds for y of 0 or 1. A proportion takes y ψ(1) + (1 - y) ψ(0), which is linear in y.
    """
    exact, slopes = row.split(beta)
    shift = row.error.cov @ slopes
    centre = exact + slopes @ row.w
    half = slopes @ shift / 2
    success = row.y * jax.lax.logistic(-centre - half)
    failure = (1 - row.y) * jax.lax.logistic(centre - half)
    return row.expected(success - failure, (success - failure) * row.w + success * shift)


def _smoothed_expit(centre: Array, variance: Array) -> tuple[Array, Array]:
    """Return the means of expit and of its derivative, at `centre` plus normal noise.

    Both are smooth functions of the variance, with ∂/∂v E f = E f''/2. That continues them a little
    below zero, where an estimated variance may go.
    """
    positive = jnp.maximum(variance, _LEAST_VARIANCE)
    sd = jnp.sqrt(positive)

    def at_node(node: Array) -> tuple[Array, Array]:
        p = jax.lax.logistic(centre + sd * node[0])
        return p, p * (1 - p)

    mean, slope = normal_mean(at_node, dim=1, count=NODES)
    p = jax.lax.logistic(centre)
    first = p * (1 - p)
    second = first * (1 - 2 * p)
    third = first * (1 - 6 * first)
    shortfall = variance - positive
    return mean + shortfall * second / 2, slope + shortfall * third / 2


def levelled_score(beta: Array, row: Row, cov: Array) -> Array:
    """Return the conditional score's mean over added noise that brings the error up to `cov`.

    The noise ε has the covariance A = cov - S. It enters expit only as k'ε, and by Stein's lemma
    E g(k'ε) ε = Ak E g'(k'ε). So one row of nodes serves any number of terms.
    """
    exact, slopes = row.split(beta)
    shift = cov @ slopes
    added_shift = (cov - row.error.cov) @ slopes
    centre = exact + slopes @ row.w
    half = slopes @ shift / 2
    added = slopes @ added_shift
    # Where a row's error is half as large again as the level, the continuation is too rough.
    centre = jnp.where(added < -half, np.nan, centre)

    miss, miss_slope = _smoothed_expit(-centre - half, added)
    hit, hit_slope = _smoothed_expit(centre - half, added)
    success = row.y * miss
    residual = success - (1 - row.y) * hit
    residual_slope = -row.y * miss_slope - (1 - row.y) * hit_slope
    return row.expected(residual, residual * row.w + success * shift + residual_slope * added_shift)
