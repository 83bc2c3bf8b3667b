"""Stack a score with its nuisance equations, and chain the fits that start it.

A stack's parameters are a dict of blocks: "beta", and as needed "error" (a part for each
measurement), "covariates", "labels" and those of the method itself.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from ..engine.equations import Coupled, TwoPasses
from ..engine.estimator import Staged
from ..scores import glm
from .model import Model, Record
from .view import View

Blocks = dict[str, Tree]
Score = Callable[[View], Blocks]


class Partial(NamedTuple):
    """An outcome's pieces, which become equations once those of all rows are combined."""

    pieces: Tree


def _is_partial(block: Any) -> bool:
    return isinstance(block, Partial)


def merged(*stages: Blocks) -> Blocks:
    return {name: block for stage in stages for name, block in stage.items()}


def _nuisance_equations(view: View) -> Blocks:
    model, params = view.model, view.params
    blocks: Blocks = {}
    if "error" in params:
        blocks["error"] = [own.equations(*view.evidence(own)) for own in model.measurements]
    if "covariates" in params:
        blocks["covariates"] = view.at_true_levels(
            lambda own: model.covariates.equations(params["covariates"], own.reading)
        )
    if "labels" in params:
        prior, posterior, _ = view.level_chances
        blocks["labels"] = jnp.outer(view.regressors, (posterior - prior)[1:])
    return blocks


def _finished(blocks: Blocks, combine: Callable[[Tree], Array], weight: Array) -> Blocks:
    def finish(block: Any) -> Array:
        value = combine(block.pieces) if isinstance(block, Partial) else block
        if weight is None:
            return value
        own = weight.reshape(weight.shape + (1,) * (jnp.ndim(value) - weight.ndim))
        return jnp.where(own != 0, own * value, 0.0)  # a row of no weight may hold anything

    return jax.tree.map(finish, blocks, is_leaf=_is_partial)


@cache
def _psi(score: Score, coupled: bool = False) -> Any:
    """One function for each score, so that methods which have a stage in common can tell."""

    def blocks(params: Blocks, record: Record, model: Model) -> Blocks:
        view = View(model, params, record)
        return _nuisance_equations(view) | score(view)

    def of_row(params: Blocks, row: Tree, model: Model) -> Blocks:
        record = model.read(row)
        return _finished(blocks(params, record, model), lambda pieces: pieces, record.weight)

    def of_table(params: Blocks, table: Record, model: Model) -> Blocks:
        each = jax.vmap(lambda record: blocks(params, record, model))(table)
        return _finished(each, lambda x: model.outcome.combine(x, table.place), table.weight)

    def pieces(params: Blocks, record: Record, model: Model) -> list[Tree]:
        own = jax.tree.leaves(score(View(model, params, record)), is_leaf=_is_partial)
        return [block.pieces for block in own if _is_partial(block)]

    def in_context(params: Blocks, row: tuple[Record, list[Tree]], model: Model) -> Blocks:
        record, contexts = row[0], iter(row[1])
        each = blocks(params, record, model)
        return _finished(each, lambda x: model.outcome.in_context(x, next(contexts)), record.weight)

    if not coupled:
        return of_row
    return Coupled(of_table, TwoPasses(pieces, _contexts, in_context))


def _contexts(pieces: list[Tree], table: Record, model: Model) -> list[Tree]:
    return [model.outcome.contexts(own, table.place) for own in pieces]


def as_table(data: Tree, model: Model) -> Record:
    """A whole data set as records, for an outcome that couples its rows."""
    table = jax.vmap(model.read)(data)
    return table._replace(place=model.outcome.arranged(table.place))


def stack(
    model: Model, score: Score, after: tuple[Staged, ...], init: Any = merged, **options: Any
) -> Staged:
    """A stage whose own blocks have the equations `score(view)`. `options` are for `Staged`."""
    prepare = as_table if model.outcome.coupled and model.reader is not None else None
    psi = _psi(score, model.outcome.coupled)
    return Staged(psi, init, after=after, prepare=prepare, **options)


def _first_step(view: View) -> Blocks:
    row, outcome = view.recorded, view.model.glm
    x = row.design(view.at_readings.features[0])
    return {
        "beta": glm.starting_score(view.beta, x, row.y, row.offset, outcome.family, outcome.theta)
    }


def fisher_score(view: View) -> Blocks:
    outcome = view.model.independent.glm
    return {"beta": outcome.pieces(view.beta, view.recorded, view.at_readings, fisher=True)}


def recorded_score(view: View) -> Blocks:
    """The error-free score at the recorded values, with its observed Jacobian."""
    return {"beta": Partial(view.model.outcome.pieces(view.beta, view.recorded, view.at_readings))}


def ordinary(model: Model) -> Staged:
    """The fit that ignores the error and any working correlation; for a GLM, by Fisher scoring."""
    model, zeros = model.independent, {"beta": np.zeros(model.size)}
    if not model.outcome.has_mean:
        return stack(model, recorded_score, (), zeros)
    if model.outcome.is_("gaussian"):
        return stack(model, fisher_score, (), zeros)
    return stack(model, fisher_score, (stack(model, _first_step, (), zeros, linear=True),))


def _nothing(view: View) -> Blocks:
    return {}


def _alone(blocks: Blocks, **options: Any) -> Staged:
    return Staged(_psi(_nothing), blocks, **options)


def error_stages(model: Model) -> tuple[Staged, ...]:
    """The stage that estimates the measurements' unknowns, if they have any."""
    start = [own.start(model.regressors) for own in model.measurements]
    return (_alone({"error": start}),) if jax.tree.leaves(start) else ()


def structural_stages(model: Model) -> tuple[Staged, ...]:
    """The stage that also estimates the law of the true covariates, or of the true levels."""
    levels, errors = model.columns.levels, error_stages(model)
    if model.classical:
        regressors = model.regressors + sum(levels) - len(levels)
        start = model.covariates.start(regressors, len(model.classical))
        own, climbs = {} if start is None else {"covariates": start}, model.covariates.by_likelihood
    elif levels and not model.continuous:
        own, climbs = {"labels": np.zeros((model.regressors, math.prod(levels) - 1))}, True
    else:
        own, climbs = {}, False
    if not own:
        return errors
    if not errors or not (climbs or levels):  # Newton then solves them all at once
        return (_alone(merged(*(stage.init for stage in errors), own), climbs=climbs),)
    return (Staged(_psi(_nothing), merged, after=errors, beside=own, climbs=climbs),)
