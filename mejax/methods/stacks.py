"""Build a method's stack, and the fits that start it.

A stack's parameters are a dict of blocks: "beta", and as needed "error" (a part for each
measurement), "covariates", "labels" and those of the method itself.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._types import Array, Tree
from ..engine import Staged
from ..scores import glm
from .equations import Blocks, Partial, Score, of_coupled_rows, of_independent_rows
from .model import Model, Record
from .view import View

# The score behind each estimating function that `stack` has made.
_SCORES: dict[object, Score] = {}


def merged(*stages: Blocks) -> Blocks:
    """Return the blocks of all these stages. Where two have the same block, the later one wins."""
    blocks: Blocks = {}
    for stage in stages:
        blocks |= stage
    return blocks


def as_table(data: Tree, model: Model) -> Record:
    """Return a whole data set as records, for an outcome that couples its rows."""
    table = jax.vmap(model.read)(data)
    return table._replace(place=model.outcome.arranged(table.place))


def stack(
    model: Model,
    score: Score,
    after: tuple[Staged, ...],
    init: Blocks | Callable[..., Blocks] = merged,
    **options: Any,
) -> Staged:
    """Return a stage that solves a score together with its nuisance equations.

    Args:
        model: The regression.
        score: The equations of the stage's own blocks, as a function of a `View`.
        after: The stages that are fitted first.
        init: The starting values, or a function that makes them from those stages' estimates.
        options: Further arguments of `Staged`.
    """
    is_coupled = model.outcome.coupled
    psi: Any = of_coupled_rows(score) if is_coupled else of_independent_rows(score)
    _SCORES[psi] = score
    prepare = as_table if is_coupled and model.reader is not None else None
    return Staged(psi, init, after=after, prepare=prepare, **options)


def pieces_of_stack(build: Callable[[Model], Staged], view: View, beta: Array) -> Tree:
    """Return the pieces that the score of a stack gives for "beta", at these coefficients."""
    score = _SCORES[build(view.model).psi]
    block = score(View(view.model, view.params | {"beta": beta}, view.record))["beta"]
    return block.pieces if isinstance(block, Partial) else block


# The fit that ignores the error


def recorded_pieces(view: View, beta: Array) -> Tree:
    """Return the error-free pieces at the recorded values."""
    return view.model.outcome.pieces(beta, view.recorded, view.at_readings)


def recorded_score(view: View) -> Blocks:
    """Return the error-free score at the recorded values, with its observed Jacobian."""
    return {"beta": Partial(recorded_pieces(view, view.beta))}


def fisher_score(view: View) -> Blocks:
    """Return a GLM's score at the recorded values, with its expected Jacobian."""
    outcome = view.model.independent.glm
    return {"beta": outcome.pieces(view.beta, view.recorded, view.at_readings, fisher=True)}


def _first_step(view: View) -> Blocks:
    """Return the linear equations of the first step of iteratively weighted least squares."""
    row = view.recorded
    outcome = view.model.glm
    x = row.design(view.at_readings.features[0])
    score = glm.starting_score(view.beta, x, row.y, row.offset, outcome.family, outcome.theta)
    return {"beta": score}


def ordinary(model: Model) -> Staged:
    """Return the fit that ignores the error and any working correlation.

    A GLM is fitted by Fisher scoring.
    """
    model = model.independent
    zeros = {"beta": np.zeros(model.size)}
    if not model.outcome.has_mean:
        return stack(model, recorded_score, after=(), init=zeros)
    if model.outcome.is_("gaussian"):
        return stack(model, fisher_score, after=(), init=zeros)
    first_step = stack(model, _first_step, after=(), init=zeros, linear=True)
    return stack(model, fisher_score, after=(first_step,))


# The nuisance parameters, which need no model of the response


def _no_score(view: View) -> Blocks:
    return {}


def error_stages(model: Model) -> tuple[Staged, ...]:
    """Return the stage that estimates the measurements' unknowns, or none if they have none."""
    start = [measurement.start(model.regressors) for measurement in model.measurements]
    if not jax.tree.leaves(start):
        return ()
    return (Staged(of_independent_rows(_no_score), {"error": start}),)


def _start_of_the_law(model: Model) -> Blocks:
    """Return the start of the law of the true covariates or levels, if it must be estimated."""
    levels = model.columns.levels
    if model.classical:
        dummies = sum(levels) - len(levels)
        start = model.covariates.start(model.regressors + dummies, len(model.classical))
        return {} if start is None else {"covariates": start}
    if levels and not model.continuous:
        return {"labels": np.zeros((model.regressors, math.prod(levels) - 1))}
    return {}


def structural_stages(model: Model) -> tuple[Staged, ...]:
    """Return the stage that also estimates the law of the true covariates, or of the true levels.

    There is none if nothing is unknown.
    """
    errors = error_stages(model)
    law = _start_of_the_law(model)
    if not law:
        return errors
    psi = of_independent_rows(_no_score)
    by_likelihood = "labels" in law or model.covariates.by_likelihood
    if errors and (by_likelihood or model.columns.levels):
        # These equations are far from linear in the errors' unknowns, so those are found first.
        return (Staged(psi, merged, after=errors, new_blocks=law, climbs=by_likelihood),)
    starts: list[Tree] = [stage.init for stage in errors]
    return (Staged(psi, merged(*starts, law), climbs=by_likelihood),)


def normal_law_stage(model: Model) -> Staged:
    """Return the stage that estimates the law of covariates with classical error, ready to fit."""
    (stage,) = structural_stages(model)
    return stage.given(model)
