"""The corrected score, whose mean given the truth is the error-free score (Nakamura, 1990)."""

from .._jax import Array, Tree
from ..engine.estimator import Staged
from ..measurement import Offer
from .calibration import CALIBRATION
from .method import Method
from .model import Model
from .stacks import (
    Blocks,
    Partial,
    error_stages,
    ordinary,
    stack,
)
from .view import View


def _pieces(view: View, beta: Array) -> Tree:
    def at_level(own: View) -> Tree:
        if own.model.continuous:
            return own.outcome.corrected(beta, own.row)
        return own.outcome.pieces(beta, own.recorded, own.at_readings)

    return view.at_true_levels(at_level)


def _score(view: View) -> Blocks:
    return {"beta": Partial(_pieces(view, view.beta))}


def _suits(model: Model) -> bool:
    if not model.continuous:
        return model.offers(Offer.NOTHING)
    closed_form = model.outcome.can_correct(model.columns.monomials) and model.response is None
    return closed_form and model.offers(Offer.ERROR)


def _stack(model: Model) -> Staged:
    if not model.outcome.has_mean:  # a large error can leave other roots, or none
        return stack(model, _score, (CALIBRATION.stack(model),), _own_blocks, concave=True)
    concave = not model.is_("gaussian")  # that one has a single root
    return stack(model, _score, (ordinary(model), *error_stages(model)), concave=concave)


def _own_blocks(calibrated: Blocks) -> Blocks:
    return {name: calibrated[name] for name in ("beta", "error") if name in calibrated}


CORRECTED = Method(
    name="cs",
    title="corrected score",
    assumes="nothing about the true covariates",
    suits=_suits,
    stack=_stack,
    keeps_correlation=lambda model: (
        model.outcome.can_correct(model.columns.monomials)
        and len(model.continuous) == len(model.measurements)
    ),
    pieces=_pieces,
)
