"""The simple structural score, which weights y - E(y | w) by the readings (Schneeweiss, 2005)."""

from .._jax import Array
from ..measurement import Offer
from ..scores import poisson, polynomial
from .method import Method
from .model import Model
from .stacks import Blocks, ordinary, stack, structural_stages
from .view import View


def _score(view: View) -> Blocks:
    def closed_form(own: View) -> Array:
        if own.model.is_("poisson"):
            return poisson.structural_score(own.beta, own.row, own.posterior)
        powers = polynomial.expected_powers(own.row, own.posterior)
        return polynomial.structural_score(own.beta, own.row, powers)

    return {"beta": view.at_true_levels(closed_form)}


def has_closed_form(model: Model) -> bool:
    """Whether E(y | w) and its variance need no quadrature."""
    polynomial = model.is_("gaussian") and model.columns.monomials is not None
    return bool(model.continuous) and (polynomial or (model.is_("poisson") and model.is_linear))


def depends_on_normality(model: Model) -> bool:
    return not (model.is_("gaussian") and model.is_linear)


STRUCTURAL = Method(
    name="ss",
    title="structural score",
    assumes="normal errors, and normal true covariates given the exact ones",
    suits=lambda model: has_closed_form(model) and model.offers(Offer.ERROR),
    stack=lambda model: stack(model, _score, (ordinary(model), *structural_stages(model))),
    needs_normal_errors=depends_on_normality,
    is_structural=True,
)
