"""The conditional score for logistic regression (Stefanski and Carroll, 1987)."""

from ..measurement import Offer
from ..scores import logistic
from .method import Method
from .model import Model
from .stacks import Blocks, error_stages, ordinary, stack
from .view import View


def _score(view: View) -> Blocks:
    return {"beta": view.at_true_levels(lambda own: logistic.conditional_score(own.beta, own.row))}


def _suits(model: Model) -> bool:
    logit = model.is_("binomial") and model.is_linear
    return logit and bool(model.continuous) and model.offers(Offer.ERROR)


CONDITIONAL = Method(
    name="conditional",
    title="conditional score",
    assumes="normal errors, and nothing about the true covariates",
    suits=_suits,
    stack=lambda model: stack(model, _score, (ordinary(model), *error_stages(model)), concave=True),
    needs_normal_errors=lambda model: True,
)
