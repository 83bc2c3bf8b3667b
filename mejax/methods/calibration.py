"""Regression calibration: the ordinary score at the mean design row, given what was seen."""

from .._jax import Array, Tree
from ..measurement import Offer
from ..scores import quadrature
from ..scores.row import Nodes
from .method import Method
from .model import Model
from .stacks import (
    Blocks,
    Partial,
    ordinary,
    stack,
    structural_stages,
)
from .view import View, weighted_sum


def _pieces(view: View, beta: Array) -> Tree:
    def calibrated(own: View) -> Tree:
        levels = own.given_labels()
        if len(levels) == 1:
            features = quadrature.mean_features(own.row, own.posterior)
            return own.outcome.pieces(beta, own.row, Nodes.at(features))
        base = weighted_sum([(chance, level.row.columns.base) for chance, level in levels])
        row = own.row._replace(columns=own.row.columns._replace(base=base))
        return own.outcome.pieces(beta, row, own.at_readings)

    return view.structural(calibrated)


def _score(view: View) -> Blocks:
    return {"beta": Partial(_pieces(view, view.beta))}


def has_posterior(model: Model, needed: Offer) -> bool:
    """Whether the law of the true covariates, given a row, can be had."""
    if model.labels and any(own.exclusive for own in model.continuous):
        return False  # its regression on the readings would ignore the true levels
    return model.offers(Offer.ERROR | needed)


def _is_approximate(model: Model) -> bool:
    """In a linear model only the mean design row matters, and a curve's needs a whole law."""
    mean_is_right = model.is_linear or model.offers(Offer.ERROR | Offer.LAW)
    return not (
        model.outcome.has_mean
        and model.glm.family.link.name == "identity"
        and mean_is_right
        and model.response is None
    )


def _one_reading_for_each_cluster(model: Model) -> bool:
    shared = getattr(model.outcome, "shared", ())
    return all(shared) and len(model.continuous) == len(model.measurements)


CALIBRATION = Method(
    name="rc",
    title="regression calibration",
    assumes="true covariates that are linear in the observed ones, and for a curve normal",
    suits=lambda model: has_posterior(model, Offer.MEAN),
    stack=lambda model: stack(model, _score, (ordinary(model), *structural_stages(model))),
    is_approximate=_is_approximate,
    keeps_correlation=_one_reading_for_each_cluster,
    uses_nodes=lambda model: model.columns.monomials is None,
    pieces=_pieces,
    is_structural=True,
)
