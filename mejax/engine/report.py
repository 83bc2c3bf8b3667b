"""From the root of a stack of equations to the values that an estimator reports."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import namespace, real, traced
from .._types import Array, Tree
from ..tracing import Aval, Program, remembered, trace_program
from .bootstrap import covariance_of_draws, has_failed
from .layout import Layout, as_arrays
from .linalg import sandwich_product
from .matching import DEFAULT_BLOCK, Path, paths_as_written
from .result import Solution
from .solve import Fitted

Report = Callable[[Tree], Tree]


class Reported(NamedTuple):
    """What an estimator reports, for one solution or for a batch of them.

    Attributes:
        value: The values, with shape (..., values).
        gradient: Their derivatives in all the parameters, with shape (..., values, parameters).
        cov: Their covariance.
        draws: The values of a bootstrap's resamples, with shape (..., resamples, values).
    """

    value: Array
    gradient: Array
    cov: Array
    draws: Array | None = None

    def at(self, positions: np.ndarray) -> "Reported":
        """Return only the values at these positions."""
        return Reported(
            value=self.value[..., positions],
            gradient=self.gradient[..., positions, :],
            cov=self.cov[..., positions[:, None], positions],
            draws=None if self.draws is None else self.draws[..., positions],
        )


class Form(NamedTuple):
    """The structure of what a user's `report` returns, and its blocks as they were written."""

    layout: Layout
    written: tuple[Path, ...]


def default_branches(layout: Layout) -> Tree:
    """Return the positions of the parameters that are reported where nothing says which."""
    positions = layout.positions()
    has_block = isinstance(positions, dict) and DEFAULT_BLOCK in positions
    return positions[DEFAULT_BLOCK] if has_block else positions


def _transformed(solution: Solution, program: Program) -> Reported:
    """Apply a function to the root. The covariance is by the delta method, or of the resamples."""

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
    if solution.draws is None:
        return Reported(value + failure, gradient, sandwich_product(gradient, solution.cov))
    draws = _at_each_draw(program, solution.draws)
    return Reported(value + failure, gradient, covariance_of_draws(draws), draws)


def _at_each_draw(program: Program, roots: Array) -> Array:
    """Apply a function to the roots of resamples. One that lacks any value then has none."""
    compiled = program.once(
        "each draw", lambda: jax.jit(jnp.vectorize(program.__call__, signature="(p)->(k)"))
    )
    values = compiled(roots)
    fails = has_failed(roots) | has_failed(values)
    return namespace(values).where(fails[..., None], np.nan, values)


def flat_report(function: Report, layout: Layout) -> Program:
    """Trace a user's `report` as a function from one vector to another."""

    def flat(theta: Array) -> Array:
        leaves = jax.tree.leaves(function(layout.unflatten(theta)))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    return remembered(
        (function, layout.tree, layout.shapes),
        lambda: trace_program("report", flat, [Aval((layout.size,), real())], differentiated=True),
    )


def report(function: Report | None, fitted: Fitted) -> Reported:
    """Return all the values of a user's `report`, or without one all the parameters."""
    solution = fitted.solution
    if function is None:
        identity = np.eye(solution.theta.shape[-1], dtype=solution.theta.dtype)
        return Reported(solution.theta, identity, solution.cov, solution.draws)
    return _transformed(solution, flat_report(function, fitted.psi.layout))


def form_of(function: Callable[[Tree], Tree], argument: Tree) -> Form:
    """Return the form of a function's result. Only the shapes in `argument` are used."""
    written: list[Path] = []

    def noting_the_order(value: Tree) -> Tree:
        result = function(value)
        written.extend(paths_as_written(result))
        return as_arrays(result)

    layout = Layout.of(jax.eval_shape(noting_the_order, argument))
    return Form(layout, tuple(written))


def form_of_report(function: Report, layout: Layout) -> Form:
    """Return the form of what a user's `report` gives for parameters with this layout."""

    def compute() -> Form:
        return form_of(function, layout.unflatten(np.zeros(layout.size, real())))

    return flat_report(function, layout).once("form", compute)


def parameters_behind(function: Report, layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return the positions of the parameters on which these values of a `report` depend."""
    somewhere = np.linspace(0.3, 0.7, layout.size)
    with jax.core.eval_context():
        slopes = jax.jacfwd(flat_report(function, layout).jitted)(somewhere)
    return np.flatnonzero((np.asarray(slopes)[values] != 0).any(axis=0))
