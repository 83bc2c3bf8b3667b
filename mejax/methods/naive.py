"""The fit that takes the recorded values for the true ones."""

from ..engine import Staged
from .method import Method, always
from .model import Model
from .stacks import ordinary, recorded_pieces, recorded_score, stack


def _stack(model: Model) -> Staged:
    jacobian_is_exact = not model.outcome.has_mean or model.glm.family.is_canonical
    if jacobian_is_exact and not model.is_correlated:
        return ordinary(model)
    # The mean model is wrong here, so the expected Jacobian would give the wrong sandwich.
    return stack(model, recorded_score, after=(ordinary(model),))


NAIVE = Method(
    name="naive",
    title="naive",
    assumes="no measurement error",
    suits=always,
    stack=_stack,
    is_default=lambda model: not model.measurements,
    keeps_correlation=always,
    corrects=False,
    models_the_error=False,
    exponentiates="reading",
    pieces=recorded_pieces,
)
