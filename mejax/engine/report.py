"""From the root of a stack to the values that an estimator reports."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, real, traced
from ..tracing import (
    Aval,
    Program,
    remembered,
    trace_program,
)
from .layout import Layout
from .result import Solution
from .runner import Fitted


def _positions(layout: Layout, truth: Tree) -> np.ndarray:
    """Those of the parameters that stand for the truth, when no `report` says which."""
    size, positions = Layout.of(truth).size, layout.positions()
    if isinstance(positions, dict) and isinstance(truth, dict) and truth.keys() <= positions.keys():
        positions = {name: positions[name] for name in truth}
    elif isinstance(positions, dict) and "beta" in positions and layout.size != size:
        positions = positions["beta"]
    chosen = np.concatenate([x.ravel() for x in jax.tree.leaves(positions)])
    if len(chosen) != size:
        raise InputError(
            f"The estimator has {len(chosen)} parameters, but the design's truth has {size}. "
            "Give Estimator(report=...) a function that picks those to compare."
        )
    return chosen


class Reported(NamedTuple):
    """For one solution, or a batch of them."""

    value: Array
    gradient: Array  # of the value, in the stack's parameters
    cov: Array


def picked(solution: Solution, positions: np.ndarray) -> Reported:
    theta = solution.theta
    gradient = np.eye(theta.shape[-1], dtype=theta.dtype)[positions]
    return Reported(
        theta[..., positions], gradient, solution.cov[..., positions[:, None], positions]
    )


def transformed(solution: Solution, program: Program) -> Reported:
    """By the delta method."""

    def both(theta: Array) -> tuple[Array, Array]:
        return program(theta), jax.jacfwd(program.__call__)(theta)

    compiled = program.once(
        "report", lambda: jax.jit(jnp.vectorize(both, signature="(p)->(k),(k,p)"))
    )
    value, gradient = compiled(solution.theta)
    if isinstance(solution.theta, np.ndarray) and not traced(value):
        value, gradient = np.asarray(value), np.asarray(gradient)
    failure = 0 * solution.theta[..., :1]  # NaN for a failed fit, whatever the function gives
    return Reported(value + failure, gradient, gradient @ solution.cov @ gradient.mT)


def flat_report(function: Callable[[Tree], Tree], layout: Layout) -> Program:
    def flat(theta: Array) -> Array:
        leaves = jax.tree.leaves(function(layout.unflatten(theta)))
        return jnp.concatenate([jnp.ravel(x) for x in leaves])

    return remembered(
        (function, layout.tree, layout.shapes),
        lambda: trace_program("report", flat, [Aval((layout.size,), real())], differentiated=True),
    )


def report(function: Callable[[Tree], Tree] | None, fitted: Fitted, truth: Tree) -> Reported:
    """The values of a user's `report`, or without one the parameters that match `truth`."""
    layout = fitted.psi.layout
    if function is None:
        return picked(fitted.solution, _positions(layout, truth))
    return transformed(fitted.solution, flat_report(function, layout))


def reported_positions(
    function: Callable[[Tree], Tree] | None, layout: Layout, truth: Tree
) -> np.ndarray:
    """The parameters on which the report depends. The rest are nuisance."""
    if function is None:
        return _positions(layout, truth)
    with jax.core.eval_context():
        slopes = jax.jacfwd(flat_report(function, layout).jitted)(
            np.linspace(0.3, 0.7, layout.size)
        )
    return np.flatnonzero((np.asarray(slopes) != 0).any(axis=0))
