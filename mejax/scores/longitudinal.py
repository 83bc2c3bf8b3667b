"""GEE when a row is a whole subject with a fixed number of visits, so that φ and α stack."""

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg import solve_definite
from .._types import Array, Tree
from .families import Family
from .gee import standardised


def pair_classes(corr: str, visits: int) -> np.ndarray:
    """For each element of α, a matrix that marks the pairs of visits that estimate it."""
    j, k = np.indices((visits, visits))
    classes = {
        "independence": [],
        "exchangeable": [j != k],
        "ar1": [abs(j - k) == 1],
        "unstructured": [
            (np.minimum(j, k) == a) & (np.maximum(j, k) == b)
            for b in range(visits)
            for a in range(b)
        ],
    }[corr]
    return np.array(classes, float).reshape(-1, visits, visits)


def correlation(corr: str, alpha: Array, visits: int) -> Array:
    if corr == "ar1":
        return jnp.array([[alpha[0] ** abs(j - k) for k in range(visits)] for j in range(visits)])
    return np.eye(visits) + jnp.tensordot(alpha, pair_classes(corr, visits), 1)


def subject_score(corr: str, family: Family, params: Tree, x: Array, y: Array) -> Tree:
    """ψ = D' V⁻¹ (y - μ), with the moment equations r² - φ and r_j r_k - φ α."""
    slope, r = standardised(x @ params["beta"], y, 1.0, family, 1.0)
    matrix = correlation(corr, jax.lax.stop_gradient(params["alpha"]), len(y))
    classes = pair_classes(corr, len(y))
    products = jnp.tensordot(classes, r[:, None] * r, 2) / classes.sum(axis=(1, 2))
    return {
        "alpha": products - params["phi"] * params["alpha"],
        "beta": (x.T * slope) @ solve_definite(matrix, r),
        "phi": (r * r).mean() - params["phi"],
    }
