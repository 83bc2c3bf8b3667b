"""SIMEX: fits with more and more added error, extrapolated back to none."""

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from .._linalg import square_root
from ..measurement import Offer
from ..scores import simex
from ..scores.row import Nodes
from .method import Method
from .model import Model
from .stacks import (
    Blocks,
    Partial,
    error_stages,
    merged,
    ordinary,
    stack,
)
from .view import View, weighted_sum


def _off_the_pole(view: View, beta: Array, nodes: Nodes) -> Array:
    """NaN if the noise takes the predictor across the inverse link's pole: no mean exists then."""
    if not view.model.outcome.has_mean or view.model.glm.family.link.name != "inverse":
        return beta
    eta = view.row.predictors(beta, nodes)
    return beta * jnp.where(eta.min() * eta.max() > 0, 1.0, np.nan)


def _with_noise(view: View, beta: Array, extra: float) -> Tree:
    """The pieces with added noise whose covariance is `extra` times the error's."""

    def at_level(own: View) -> Tree:
        row = own.row
        points, weights = simex.noise_rule(len(row.w))
        nodes = Nodes.at(row.columns.features(row.w))
        if extra:
            readings = row.w + extra**0.5 * points @ square_root(row.error.cov).T
            nodes = Nodes(jax.vmap(row.columns.features)(readings), weights)
        return own.outcome.pieces(_off_the_pole(own, beta, nodes), row, nodes)

    return view.at_true_levels(at_level)


def _score(view: View) -> Blocks:
    """A fit for each λ, and β tied to their extrapolation."""
    fits = view.params["fits"]
    return {
        "fits": [Partial(_with_noise(view, *at)) for at in zip(fits, simex.LAMBDAS, strict=True)],
        "beta": simex.EXTRAPOLATE @ fits - view.beta,
    }


def _start(*stages: Blocks) -> Blocks:
    params = merged(*stages)
    return params | {"fits": params["beta"][..., None, :] + np.zeros((len(simex.LAMBDAS), 1))}


def _pieces(view: View, beta: Array) -> Tree:
    each = [_with_noise(view, beta, extra) for extra in simex.LAMBDAS]
    return weighted_sum(list(zip(simex.EXTRAPOLATE, each, strict=True)))


def _errors_are_alike(model: Model) -> bool:
    """Whether every reading is fresh at each visit, or every one is for a whole cluster."""
    shared = set(getattr(model.outcome, "shared", ()))
    return len(shared) == 1 and len(model.continuous) == len(model.measurements)


SIMEX = Method(
    name="simex",
    title="SIMEX",
    assumes="normal errors, and a bias quadratic in their variance",
    suits=lambda model: bool(model.continuous) and model.offers(Offer.ERROR),
    stack=lambda model: stack(model, _score, (ordinary(model), *error_stages(model)), _start),
    is_approximate=lambda model: True,
    keeps_correlation=_errors_are_alike,
    uses_nodes=lambda model: model.columns.monomials is None,
    pieces=_pieces,
)
