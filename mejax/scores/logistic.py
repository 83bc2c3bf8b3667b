"""Logistic regression on noisy covariates."""

import jax

from .._jax import Array
from .model import Row


def conditional_score(beta: Array, row: Row) -> Array:
    """(y - expit(z'βz + Δ'b - b'Sb/2)) (z, Δ), with Δ = w + ySb (Stefanski and Carroll, 1987)."""
    exact, slopes = row.split(beta)
    shift = row.error.cov @ slopes
    delta = row.w + row.y * shift
    return (row.y - jax.lax.logistic(exact + slopes @ (delta - shift / 2))) * row.beside(delta)
