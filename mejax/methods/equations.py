"""Turn a method's score into the estimating function that the engine solves.

A score is a function of a `View`. It returns the equations of the method's own blocks, and those
of the nuisance blocks are added here.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._types import Array, Tree
from ..engine import Coupled, TwoPasses
from .model import Model, Record
from .view import View

Blocks = dict[str, Tree]  # parameters or their equations, by the name of the block
Score = Callable[[View], Blocks]
RowFunction = Callable[[Blocks, Tree, Model], Blocks]


class Partial(NamedTuple):
    """An outcome's pieces, which become equations once those of all rows are combined."""

    pieces: Tree


def _is_partial(block: Tree) -> bool:
    return isinstance(block, Partial)


def _nuisance_equations(view: View) -> Blocks:
    """Return the equations of whichever nuisance blocks are among the parameters."""
    model = view.model
    params = view.params
    blocks: Blocks = {}
    if "error" in params:
        blocks["error"] = [
            measurement.equations(*view.evidence(measurement)) for measurement in model.measurements
        ]
    if "covariates" in params:
        blocks["covariates"] = view.at_true_levels(
            lambda at_level: model.covariates.equations(params["covariates"], at_level.reading)
        )
    if "labels" in params:  # the score of a multinomial logit whose response is not seen
        chances = view.level_chances
        residuals = jnp.subtract(chances.posterior, chances.prior)
        blocks["labels"] = jnp.outer(view.regressors, residuals[1:])
    return blocks


def _all_blocks(score: Score, params: Blocks, record: Record, model: Model) -> Blocks:
    view = View(model, params, record)
    return _nuisance_equations(view) | score(view)


def _finished(blocks: Blocks, combine: Callable[[Tree], Array], weight: Array | None) -> Blocks:
    """Return the blocks with each `Partial` combined into equations, and all of them weighted."""

    def finish(block: Tree) -> Array:
        value = combine(block.pieces) if isinstance(block, Partial) else block
        if weight is None:
            return value
        extra_axes = (1,) * (jnp.ndim(value) - weight.ndim)
        factor = weight.reshape(weight.shape + extra_axes)
        return jnp.where(factor != 0, factor * value, 0.0)  # a row of no weight may hold anything

    return jax.tree.map(finish, blocks, is_leaf=_is_partial)


# The next two are cached, so that methods which have a stage in common have the very same function
# for it. That is how the engine knows to compile and fit the stage once.


@cache
def of_independent_rows(score: Score) -> RowFunction:
    """Return ψ for rows that need nothing of each other, so that their pieces are equations."""

    def psi(params: Blocks, row: Tree, model: Model) -> Blocks:
        record = model.read(row)
        blocks = _all_blocks(score, params, record, model)
        return _finished(blocks, lambda pieces: pieces, record.weight)

    return psi


@cache
def of_coupled_rows(score: Score) -> Coupled:
    """Return ψ for a Cox model or a GEE: as one function of the table, and as two passes."""

    def of_table(params: Blocks, table: Record, model: Model) -> Blocks:
        blocks = jax.vmap(lambda record: _all_blocks(score, params, record, model))(table)
        return _finished(
            blocks, lambda pieces: model.outcome.combine(pieces, table.place), table.weight
        )

    def first_pass(params: Blocks, record: Record, model: Model) -> list[Tree]:
        blocks = jax.tree.leaves(score(View(model, params, record)), is_leaf=_is_partial)
        return [block.pieces for block in blocks if _is_partial(block)]

    def between_passes(partials: list[Tree], table: Record, model: Model) -> list[Tree]:
        return [model.outcome.contexts(pieces, table.place) for pieces in partials]

    def second_pass(params: Blocks, row: tuple[Record, list[Tree]], model: Model) -> Blocks:
        record, contexts = row
        remaining = iter(contexts)  # they are in the order in which `_finished` meets the partials
        blocks = _all_blocks(score, params, record, model)
        return _finished(
            blocks, lambda pieces: model.outcome.in_context(pieces, next(remaining)), record.weight
        )

    return Coupled(of_table, TwoPasses(first_pass, between_passes, second_pass))
