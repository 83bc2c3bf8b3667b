"""Two-stage least squares, for a linear model with instruments."""

import jax

from ..measurement import Offer
from .method import Method
from .stacks import Blocks, error_stages, ordinary, stack
from .view import View


def _score(view: View) -> Blocks:
    """ψ = (y - d(w)'β) d(x̂). The first stage only weights it, and adds no variance."""
    row = view.recorded
    fitted = jax.lax.stop_gradient(view.posterior.mean)
    return {"beta": (row.y - row.predictors(view.beta, view.at_readings)[0]) * row.design(fitted)}


TWO_STAGE = Method(
    name="iv",
    title="two-stage least squares",
    assumes="nothing about the true covariates",
    suits=lambda model: (
        model.is_("gaussian") and model.is_linear and model.offers(Offer.INSTRUMENT, Offer.NOTHING)
    ),
    stack=lambda model: stack(model, _score, (ordinary(model), *error_stages(model))),
)
