"""Logistic regression on noisy covariates."""

import jax

from .._jax import Array
from .row import Row


def conditional_score(beta: Array, row: Row) -> Array:
    """(y - expit(Δ'β - k'Sk/2)) Δ, with Δ = d(w + ySk) (Stefanski and Carroll, 1987).

    That holds for y of 0 or 1. A proportion takes y ψ(1) + (1 - y) ψ(0), which is linear in y.
    """
    exact, slopes = row.split(beta)
    shift = row.error.cov @ slopes
    centre, half = exact + slopes @ row.w, slopes @ shift / 2
    success = row.y * jax.lax.logistic(-centre - half)
    failure = (1 - row.y) * jax.lax.logistic(centre - half)
    return row.expected(success - failure, (success - failure) * row.w + success * shift)
