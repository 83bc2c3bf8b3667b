"""The fit on the checked rows, made more precise by the rest (Chen and Chen, 2000).

Three ordinary fits are stacked: β_v on the true values in the checked rows, γ_v on the recorded
values there, and γ on the recorded values in all rows. δ = γ_v - γ estimates zero, so

    β = β_v - V_βδ V_δδ⁻¹ δ
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree, namespace
from ..measurement import Offer
from .method import Method
from .stacks import Blocks, Partial, ordinary, stack
from .view import View


def _truth(view: View) -> tuple[View, Array]:
    """The row with its true values in place of the recorded ones, and its weight as a check."""
    record, values, weight = view.record, list(view.record.w), 1.0
    for own in view.model.measurements:
        truth, seen = own.truth(view.evidence(own)[1])
        weight = weight * seen
        for a, value in zip(own.terms, truth, strict=True):
            values[a] = value
    y = record.y if view.model.response is None else values[-1]
    if record.checks is not None:
        weight = weight * record.checks
    return replace(view, record=record._replace(y=y, w=jnp.stack(values))), weight


def _checked(view: View, beta: Array, true: bool = True) -> Tree:
    truth, weight = _truth(view)
    own, outcome = truth if true else view, view.model.outcome
    return outcome.weighted(outcome.pieces(beta, own.recorded, own.at_readings), weight)


def _score(view: View) -> Blocks:
    everywhere = view.model.outcome.pieces(view.params["all"], view.recorded, view.at_readings)
    return {
        "beta": Partial(_checked(view, view.beta)),
        "recorded": Partial(_checked(view, view.params["recorded"], true=False)),
        "all": Partial(everywhere),
    }


def _start(naive: Blocks) -> Blocks:
    return dict.fromkeys(("beta", "recorded", "all"), naive["beta"])


def _combination(cov: Array, positions: Blocks) -> Array:
    xp, rows = namespace(cov), np.eye(cov.shape[-1])
    true, recorded = rows[positions["beta"]], rows[positions["recorded"]]
    gap = recorded - rows[positions["all"]]
    # Where every row was checked, δ is zero and so is its variance.
    floor = 1e-10 * (recorded @ cov @ recorded.T) * np.eye(len(gap))
    spread = gap @ cov @ gap.T + floor
    spread = xp.where(xp.isfinite(spread), spread, np.eye(len(gap)))  # a failed fit stays NaN
    return true - xp.linalg.solve(spread, gap @ cov @ true.T).mT @ gap


AUGMENTED = Method(
    name="augmented",
    title="the checked rows, augmented by the rest",
    assumes="nothing about the errors, only that the checked rows were drawn as stated",
    suits=lambda model: model.offers(Offer.TRUTH, Offer.TRUTH),
    stack=lambda model: stack(model, _score, (ordinary(model),), _start),
    is_default=lambda model: len(model.continuous) < len(model.measurements),
    models_the_error=False,
    combination=_combination,
    pieces=_checked,
)
