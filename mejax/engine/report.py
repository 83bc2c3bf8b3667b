"""From the root of a stack of equations to the values that an estimator reports."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import real, traced
from .._types import Array, Tree
from ..tracing import Aval, Program, remembered, trace_program
from .layout import Layout, as_arrays, flat_positions
from .linalg import sandwich_product
from .result import Solution
from .solve import Fitted

Report = Callable[[Tree], Tree]
# `Estimator` promises that, of a dict of parameters, this block is reported unless it is told more.
DEFAULT_BLOCK = "beta"


class Reported(NamedTuple):
    """What an estimator reports, for one solution or for a batch of them.

    Attributes:
        value: The values, with shape (..., values).
        gradient: Their derivatives in all the parameters, with shape (..., values, parameters).
        cov: Their covariance.
    """

    value: Array
    gradient: Array
    cov: Array


def _default_branches(layout: Layout) -> Tree:
    positions = layout.positions()
    has_block = isinstance(positions, dict) and DEFAULT_BLOCK in positions
    return positions[DEFAULT_BLOCK] if has_block else positions


def _positions(layout: Layout, truth: Tree) -> np.ndarray:
    """Return the positions of the parameters that stand for the truth, if no function says."""
    size = Layout.of(truth).size
    branches = layout.positions()
    if isinstance(branches, dict) and isinstance(truth, dict) and truth.keys() <= branches.keys():
        branches = {name: branches[name] for name in truth}
    elif layout.size != size:
        branches = _default_branches(layout)
    chosen = flat_positions(branches)
    if len(chosen) != size:
        raise InputError(
            f"The estimator has {len(chosen)} parameters, but the design's truth has {size}. "
            "Give Estimator(report=...) a function that picks those to compare."
        )
    return chosen


def _picked(solution: Solution, positions: np.ndarray) -> Reported:
    theta = solution.theta
    return Reported(
        value=theta[..., positions],
        gradient=np.eye(theta.shape[-1], dtype=theta.dtype)[positions],
        cov=solution.cov[..., positions[:, None], positions],
    )


def _transformed(solution: Solution, program: Program) -> Reported:
    """Apply a function to the root, and the delta method to its covariance."""

    def value_and_gradient(theta: Array) -> tuple[Array, Array]:
        return program(theta), jax.jacfwd(program.__call__)(theta)

    compiled = program.once(
        "report", lambda: jax.jit(jnp.vectorize(value_and_gradient, signature="(p)->(k),(k,p)"))
    )
    value, gradient = compiled(solution.theta)
    if isinstance(solution.theta, np.ndarray) and not traced(value):
        value = np.asarray(value)
        gradient = np.asarray(gradient)
    failure = 0 * solution.theta[..., :1]  # NaN for a failed fit, whatever the function gives
    return Reported(value + failure, gradient, sandwich_product(gradient, solution.cov))


def flat_report(function: Report, layout: Layout) -> Program:
    """Trace a user's `report` as a function from one vector to another."""

    def flat(theta: Array) -> Array:
        leaves = jax.tree.leaves(function(layout.unflatten(theta)))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    return remembered(
        (function, layout.tree, layout.shapes),
        lambda: trace_program("report", flat, [Aval((layout.size,), real())], differentiated=True),
    )


def report(function: Report | None, fitted: Fitted, truth: Tree) -> Reported:
    """Return the values of a user's `report`, or without one the parameters that match `truth`."""
    layout = fitted.psi.layout
    if function is None:
        return _picked(fitted.solution, _positions(layout, truth))
    return _transformed(fitted.solution, flat_report(function, layout))


def form_of_report(function: Report | None, fitted: Fitted) -> Tree:
    """Return arrays in the structure and shapes of what is reported, where there is no truth."""
    if function is None:
        return _default_branches(fitted.psi.layout)
    shapes = jax.eval_shape(lambda params: as_arrays(function(params)), fitted.last)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)


def reported_positions(function: Report | None, layout: Layout, truth: Tree) -> np.ndarray:
    """Return the positions of the parameters on which the report depends. The rest are nuisance."""
    if function is None:
        return _positions(layout, truth)
    somewhere = np.linspace(0.3, 0.7, layout.size)
    with jax.core.eval_context():
        slopes = jax.jacfwd(flat_report(function, layout).jitted)(somewhere)
    return np.flatnonzero((np.asarray(slopes) != 0).any(axis=0))
