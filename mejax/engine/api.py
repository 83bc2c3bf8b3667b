"""Fit one data set: `estimate`, `sandwich` and `influence`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._doubts import warn_of
from .._errors import FitError
from .._jax import full_precision, traced
from .._types import Array, Tree
from ..tracing import Arguments
from .backends import XlaBackend
from .continuity import jump_doubts
from .covariance import Covariance, generalised_inverse, sandwich_of, sums_by_units
from .data import Operands
from .equations import trace_on
from .inputs import DataSet, checked_data
from .layout import Layout, as_arrays
from .newton import Status
from .options import Limits, counts_copies
from .result import Estimate, Solution, estimate_of
from .solve import Fitted, Request, operands_of, solve_one
from .units import Units, outer_sum


def estimate(
    psi: Callable[..., Tree],
    init: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    weights: Any = None,
    cluster: Any = None,
    tol: float = 1e-8,
    max_steps: int = 100,
    weight_type: str = "sampling",
    backend: str = "auto",
    cov_type: str = "HC0",
) -> Estimate:
    """Solve Σ wᵢ ψ(θ, rowᵢ, *args) = 0, and give the root with its sandwich covariance.

    It works under `jit`, `vmap` and `grad`. Derivatives in `data`, `args` and `weights` come from
    the implicit function theorem. More equations than parameters gives two-step GMM.

    Args:
        psi: A pure JAX function `psi(params, row, *args)` that returns the equations of one row.
        init: Starting values, as any pytree.
        data: A pytree of arrays with a leading row axis, or a data frame.
        args: More arguments for `psi`. Floats and arrays may change with no new compilation.
        weights: A weight for each row. Rows of zero weight are left out.
        cluster: A label for each row; the meat is summed within clusters.
        tol: Stop when each step is below `tol` times √n standard errors.
        max_steps: The most Newton steps to take.
        weight_type: "sampling" (the meat is Σ w²ψψ') or "frequency" (Σ wψψ').
        backend: "auto", "native" or "xla".
        cov_type: "HC0", the plain sandwich, or "HC3", the one-step jackknife by rows or clusters,
            which is better in small samples.
    """
    limits = Limits.checked(tol, max_steps)
    rows, codes = checked_data(data, weights, cluster, counts_copies(weight_type))
    request = Request(
        backend=backend, limits=limits, covariance=Covariance.checked(cov_type, codes)
    )
    fitted = solve_one(psi, as_arrays(init), rows, Arguments.given(args), request)
    warn_of(jump_doubts(fitted))
    return estimate_of(fitted.solution, fitted.psi.layout, fitted.ran_on)


@full_precision()
def sandwich(
    psi: Callable[..., Tree],
    params: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    weights: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
) -> jax.Array:
    """The covariance A⁻¹ B A⁻ᵀ / n at `params`, with no solve. Arguments are as in `estimate`."""
    rows, codes = checked_data(data, weights, cluster, counts_copies(weight_type))
    return jnp.asarray(_without_solving(psi, params, rows, args, codes).solution.cov)


@full_precision()
def influence(
    psi: Callable[..., Tree],
    params: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    weights: Any = None,
) -> Tree:
    """The influence values A⁻¹ wᵢψᵢ, shaped like `params` with a leading row axis.

    The estimate's error is about their mean, and leaving out row i moves it by about -1/n of row i.
    """
    rows, _ = checked_data(data, weights, None, frequency=False)
    fitted = _without_solving(psi, params, rows, args, None)
    solution = fitted.solution
    inverse, regular = generalised_inverse(solution.jacobian, solution.meat)
    inverse = jnp.where(regular, inverse, jnp.nan)
    values = fitted.backend.values(solution.last)
    return fitted.psi.layout.unflatten(-solution.count * outer_sum(values.T, inverse.T))


def _without_solving(
    psi: Callable[..., Tree],
    params: Tree,
    rows: DataSet,
    args: tuple[Any, ...],
    cluster: Array | None,
) -> Fitted:
    """Take `params` for the root, and give it its sandwich. That is NaN if it is singular."""
    params = as_arrays(params)
    layout = Layout.of(params)
    arguments = Arguments.given(args)
    equations = trace_on(psi, layout, rows.data, arguments)

    def describe(theta: Array, operands: Operands, units: Units | None) -> Solution:
        backend = XlaBackend(equations, operands)
        sums = sums_by_units(backend, theta, units)
        cov, regular = sandwich_of(sums.jacobian, sums.meat)
        solution = Solution.unsolved(theta, equations.count)._replace(
            cov=cov, jacobian=sums.jacobian, meat=sums.meat, count=backend.count
        )
        return solution.failing(~regular, Status.SINGULAR)

    theta = layout.flatten(params)
    operands = operands_of(equations, rows, arguments)
    compiled = equations.once("without solving", lambda: jax.jit(describe))
    solution = compiled(theta, operands, None if cluster is None else Units(cluster))
    if not traced(solution) and not solution.converged:
        raise FitError("At these parameters the Jacobian of psi is singular or not finite.")
    fitted = Fitted(solution, XlaBackend(equations, operands), theta, "xla")
    warn_of(jump_doubts(fitted))
    return fitted
