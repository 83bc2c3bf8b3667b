"""What a closed form gives."""

from typing import NamedTuple

import jax.numpy as jnp

from .._types import Array


class ClosedForm(NamedTuple):
    """An estimator's limit and ACM, with the names that `mejax.acm` uses.

    Attributes:
        limit: What the estimator tends to.
        cov: The covariance of the normal limit of √n (estimate - limit).
        nuisance_term: F, the part of `cov` that comes from estimating nuisance parameters.
        G: Where the law of the covariates is estimated, the G of F = G' Σ_γ G; else None.
        sigma_gamma: Likewise Σ_γ.
    """

    limit: Array
    cov: Array
    nuisance_term: Array
    G: Array | None = None
    sigma_gamma: Array | None = None

    @property
    def sd(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


def sandwich(bread: Array, meat: Array) -> Array:
    """Return bread⁻¹ meat bread⁻ᵀ."""
    inverse = jnp.linalg.inv(bread)
    return inverse @ meat @ inverse.T
