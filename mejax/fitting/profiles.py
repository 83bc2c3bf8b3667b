"""The solver's columns along one noisy covariate, with everything else at its mean."""

import ast
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._types import Array
from ..engine import at_rows
from ..methods.model import Columns, Record
from .records import readings_of
from .regression import Regression


class Group(NamedTuple):
    """One group of a factor that interacts with the covariate."""

    factor: str
    is_inside: np.ndarray


def _design_row(point: Array, record: Record, levels: list[Array], columns: Columns) -> Array:
    of_row = columns.at(record, levels)
    noisy = of_row.features(point)
    if of_row.mix is not None and of_row.base is not None:
        noisy = of_row.base + of_row.mix @ noisy
    return noisy if record.z is None else jnp.concatenate([record.z, noisy])


def _variables(nodes: list[ast.expr]) -> frozenset[str]:
    """Return the names of the columns that some expressions read."""
    everything = [node for root in nodes for node in ast.walk(root)]
    functions = {id(node.func) for node in everything if isinstance(node, ast.Call)}
    names = [node for node in everything if isinstance(node, ast.Name)]
    return frozenset(name.id for name in names if id(name) not in functions)


def _exact_values(regression: Regression) -> tuple[np.ndarray, list[frozenset[str]]]:
    """Return all the exact values in a row, and the variables that each of them is made of.

    They are the exact columns, the carried values, the levels of each label, and the offset.
    """
    inputs = regression.inputs
    recipe = inputs.recipe
    factors = recipe.formula.factors
    blocks = [inputs.covariates.x]
    nodes = [[factors[factor] for factor in recipe.term_of(column)] for column in recipe.exact]
    if recipe.carriers is not None and inputs.covariates.carried is not None:
        blocks.append(inputs.covariates.carried)
        nodes += [[part] for part in recipe.carriers.parts]
        nodes += [[factors[c.expr] for c, _ in product] for product in recipe.carriers.products]
    labels = inputs.terms[len(inputs.continuous) :]
    for alias, term, size in zip(recipe.calls.labels, labels, inputs.columns.levels, strict=True):
        blocks.append(term.mean[:, None] == np.arange(size))
        nodes += [[ast.Name(alias)]] * size
    if regression.record.offset is not None:
        blocks.append(np.asarray(regression.record.offset)[:, None])
        nodes.append(list(recipe.formula.special("offset")))
    return np.hstack(blocks), [_variables(parts) for parts in nodes]


def _typical_values(regression: Regression, weights: np.ndarray, group: Group | None) -> np.ndarray:
    """Return the mean of each exact value. In a group, only those of its own factor differ.

    A product of that factor and another is what it would be in the group, were the other at its
    mean over all the rows. Or else the curves of two groups would be confounded.
    """
    values, made_of = _exact_values(regression)
    typical = np.average(values, axis=0, weights=weights)
    if group is None:
        return typical
    recipe = regression.inputs.recipe
    of_factor = _variables([recipe.formula.factors[group.factor]])
    is_other = np.array([names.isdisjoint(of_factor) for names in made_of])
    is_product = np.array([not names <= of_factor for names in made_of]) & ~is_other
    inside = values[group.is_inside]
    in_group = np.average(inside, axis=0, weights=weights[group.is_inside])
    if is_product.any():
        centred = (inside - in_group) * np.sqrt(weights[group.is_inside])[:, None]
        scale = np.linalg.norm(centred[:, is_other], axis=0)
        varies = scale > 1e-9 * np.linalg.norm(inside[:, is_other], axis=0)
        scale = np.where(varies, scale, np.inf)
        slopes = np.linalg.lstsq(centred[:, is_other] / scale, centred[:, is_product], 1e-9)[0]
        in_group[is_product] += ((typical - in_group)[is_other] / scale) @ slopes
    return np.where(is_other, typical, in_group)


def along(
    regression: Regression, covariate: int, points: np.ndarray, group: Group | None = None
) -> tuple[np.ndarray, float | None]:
    """Return the solver's columns at these values of one me() covariate, and the offset."""
    coordinates = regression.coordinates
    table = regression.record
    columns = regression.model.columns
    weights = regression.outcome.reference_weights(regression.rows)
    carried_count = 0 if table.carried is None else table.carried.shape[1]
    ends = np.cumsum([len(coordinates.shift), carried_count, *columns.levels])
    x, carried, *levels, offset = np.split(_typical_values(regression, weights, group), ends)
    record = Record(
        y=np.zeros(()),
        z=None if table.z is None else (x - coordinates.shift) @ coordinates.rotation,
        carried=carried if carried_count else None,
    )
    readings = np.average(readings_of(table)[:, : columns.noisy], axis=0, weights=weights)
    centred = np.tile(readings, (len(points), 1))
    centred[:, covariate] = points - coordinates.centres[covariate]
    design = at_rows(_design_row, centred, record, levels, columns)
    return design, float(offset[0]) if len(offset) else None
