"""The law of the true covariates given what was observed, and the equations that estimate it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from .._linalg import solve_definite, symmetric, upper
from .model import Model, Record, Row


class Posterior(NamedTuple):
    mean: Array  # c, or μ_1
    cov: Array  # T, or τ²


def _regressors(model: Model, row: Row) -> Array:
    z = row.z if model.has_constant else jnp.append(row.z, 1.0)
    return jnp.concatenate([z, row.w]) if "truth" in model.kinds else z


def start(model: Model) -> dict[str, np.ndarray]:
    if model.covariates == "known":
        return {}
    m = len(model.kinds)
    regressors = model.exact + (not model.has_constant) + m * ("truth" in model.kinds)
    diagonal = model.covariates == "marginals" or "truth" in model.kinds
    return {
        "slope": np.zeros((regressors, m)),
        "spread": np.zeros(m if diagonal else m * (m + 1) // 2),
    }


def equations(model: Model, params: Tree, row: Row, record: Record) -> dict[str, Array]:
    """For X given z as N(A'z, Σ): z r' and r r' - Σ - S, with r = w - A'z.

    With a validation subset, the regression of X on (z, w) in those rows.
    """
    z = _regressors(model, row)
    if "truth" in model.kinds:
        r = record["seen"] * (record["truth"] - z @ params["slope"])
        return {"slope": jnp.outer(z, r), "spread": r**2 - record["seen"] * params["spread"]}
    r = row.w - z @ params["slope"]
    excess = jnp.outer(r, r) - row.error.cov
    kept = (
        jnp.stack([excess[a, a] for a in range(len(r))])
        if model.covariates == "marginals"
        else upper(excess)
    )
    return {"slope": jnp.outer(z, r), "spread": kept - params["spread"]}


def prior(model: Model, params: Tree, row: Row, known: Record) -> Posterior:
    """The mean and covariance of X given z. `params` is the whole stack."""
    if model.covariates == "known":
        return Posterior(known["x"]._mean(), known["x"].cov)
    own = params["covariates"]
    diagonal = model.covariates == "marginals" or "truth" in model.kinds
    return Posterior(
        _regressors(model, row) @ own["slope"], (jnp.diag if diagonal else symmetric)(own["spread"])
    )


def posterior(model: Model, params: Tree, row: Row, known: Record) -> Posterior:
    """c = w - S (Σ + S)⁻¹ (w - A'z) and T = S - S (Σ + S)⁻¹ S."""
    x = prior(model, params, row, known)
    if "truth" in model.kinds:
        return x
    error = row.error.cov
    gain = solve_definite(x.cov + error, error).T
    return Posterior(row.w - gain @ (row.w - x.mean), error - gain @ error)


def centred_cgf(model: Model, x: Posterior, known: Record) -> Callable[[Array], Array]:
    """Of X less its mean: normal, or else the known law stretched to the estimated variances."""
    if model.covariates == "normal":
        return lambda t: t @ x.cov @ t / 2
    law = known["x"]
    stretch = (
        1.0
        if model.covariates == "known"
        else jnp.sqrt(jnp.diagonal(x.cov) / jnp.diagonal(law.cov))
    )
    return lambda t: law._cgf(t * stretch) - (t * stretch) @ law._mean()
