"""The GEE of `gee.py` when a row is a whole subject, with a fixed number of visits.

The rows are then independent. So φ and α are stacked with β, where `fit` profiles them out, and the
equations can be integrated over a population. The residuals, the moments and R⁻¹ are `fit`'s own.
α is a root of its equation, and so is not moved to make R positive definite.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, Tree
from .correlations import CORRELATIONS, dispersion, one_subject
from .families import Family
from .gee import standardised

LOST = 0  # the degrees of freedom that the moments give up; `dispersion` says why


def alpha_size(corr: str, visits: int) -> int:
    """Return the number of parameters in a working correlation."""
    return visits * (visits - 1) // 2 if corr == "unstructured" else 1


def _as_vector(alpha: Array) -> Array:
    """Return one correlation, or those below the diagonal of a matrix, as a vector."""
    if alpha.ndim == 0:
        return alpha[None]
    return jnp.concatenate([alpha[j, :j] for j in range(1, len(alpha))])


def _as_matrix(alpha: Array, visits: int) -> Array:
    """Return the correlation matrix whose `_as_vector` is this."""
    below = np.zeros((len(alpha), visits, visits))
    below[(np.arange(len(alpha)), *np.tril_indices(visits, -1))] = 1
    return np.eye(visits) + jnp.tensordot(alpha, below + below.mT, 1)


def subject_score(corr: str, family: Family, params: Tree, x: Array, y: Array) -> Tree:
    """ψ = D' V⁻¹ (y - μ), with the moment equations r² - φ and r_j r_k - φ α."""
    structure = CORRELATIONS[corr]
    table, times = one_subject(len(y))
    slope, r = standardised(x @ params["beta"], y, 1.0, family, 1.0)
    held = jax.lax.stop_gradient(params["alpha"])
    alpha = _as_matrix(held, len(y)) if corr == "unstructured" else held[0]
    products = _as_vector(structure.moment(r, LOST, table, times))
    return {
        "alpha": products - params["phi"] * params["alpha"],
        "beta": (x.T * slope) @ structure.inverse(alpha, table, times).solve(r),
        "phi": dispersion(r * r, LOST, table) - params["phi"],
    }
