"""The fit that takes the recorded values for the true ones."""

from .._jax import Array, Tree
from ..engine.estimator import Staged
from .method import Method
from .model import Model
from .stacks import (
    ordinary,
    recorded_score,
    stack,
)
from .view import View


def _stack(model: Model) -> Staged:
    exact_jacobian = not model.outcome.has_mean or model.glm.family.is_canonical
    if exact_jacobian and not model.is_correlated:
        return ordinary(model)
    # The mean model is wrong here, so the expected Jacobian would give the wrong sandwich.
    return stack(model, recorded_score, (ordinary(model),))


def _pieces(view: View, beta: Array) -> Tree:
    return view.model.outcome.pieces(beta, view.recorded, view.at_readings)


NAIVE = Method(
    name="naive",
    title="naive",
    assumes="no measurement error",
    suits=lambda model: True,
    stack=_stack,
    is_default=lambda model: not model.measurements,
    keeps_correlation=lambda model: True,
    models_the_error=False,
    pieces=_pieces,
)
