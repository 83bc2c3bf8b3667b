"""Fit one data set: `estimate`, `sandwich` and `influence`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import FitError, InputError, one_of, warn
from .._index import aligned, index_of
from .._jax import Array, Tree, traced
from ..tracing import Arguments
from . import callback, device, host, jumps, xla
from .equations import Equations, trace_on
from .layout import Layout, as_arrays
from .newton import Status
from .problem import Problem
from .result import Estimate, Solution, standard_errors
from .rows import Batch, checked_weights, cluster_codes, common_shape, numeric_tree
from .settings import BACKENDS, USUAL_LIMITS, Limits, Settings
from .transformable import solver


def on_host(backend: str) -> bool:
    """Whether Newton runs on the host, where the native kernel is, or as one XLA program."""
    one_of("backend", backend, BACKENDS)
    return backend == "native" or (backend == "auto" and jax.default_backend() == "cpu")


def solve_members(
    problem: Problem,
    start: np.ndarray,
    settings: Settings,
    limits: Limits = USUAL_LIMITS,
    cluster: np.ndarray | None = None,
    fits: int = 1,
) -> Solution:
    """`host.solve`, with L-BFGS under XLA for the GMM fits that Gauss-Newton cannot finish."""
    solution = host.solve(problem, start, settings, limits, cluster, fits)
    if problem.psi.count > problem.psi.layout.size and settings.rescue:
        hopeless = (Status.CONVERGED, Status.NON_FINITE, Status.LONE_ROW)
        solution = jax.tree.map(np.array, solution)
        for member in np.flatnonzero(~np.isin(solution.status, hopeless)):
            x = problem.take(np.array([member])).operands()[0]
            codes = None if cluster is None else cluster[member % len(cluster)]
            with jax.core.eval_context():
                again = solver(problem.psi, settings)(start[member % len(start)], x, codes, limits)
            for old, new in zip(solution, again, strict=True):
                old[member] = new
    return solution


def solve_traced(
    psi: Equations,
    start: Array,
    x: xla.Operands,
    settings: Settings,
    backend: str,
    cluster: Array = None,
    limits: Limits = USUAL_LIMITS,
) -> tuple[Solution, str]:
    """One fit inside a JAX program, and the back end that sums its rows on this machine."""
    native = on_host(backend) and callback.possible(psi, settings, x.weights is not None)
    if backend == "native" and not native:
        raise InputError(
            "Under jit, vmap or grad, backend='native' runs neither GMM nor a psi that has no "
            "native translation. Use 'auto'."
        )
    solution = solver(psi, settings, native)(start, x, cluster, limits)
    return solution, "native" if native else "xla"


@dataclass
class _Call:
    """The checked and traced inputs that the three functions share."""

    psi: Equations
    theta: Array
    operands: xla.Operands
    cluster: Array

    @classmethod
    def of(
        cls, psi: Any, params: Tree, data: Any, args: Any, weights: Any, cluster: Any
    ) -> "_Call":
        index = index_of(data)
        weights, cluster = aligned("weights", weights, index), aligned("cluster", cluster, index)
        params, data, arguments = as_arrays(params), numeric_tree(data), Arguments.given(args)
        (n,), layout = common_shape(data, 1), Layout.of(params)
        equations = trace_on(psi, layout, data, arguments)
        operands = xla.Operands(
            jax.tree.leaves(data),
            [*arguments.values, *equations.captured],
            checked_weights(weights, [(n,)]),
        )
        return cls(equations, layout.flatten(params), operands, cluster_codes(cluster, n))

    def solve(self, settings: Settings, limits: Limits, backend: str) -> tuple[Solution, str]:
        psi, x = self.psi, self.operands
        if not on_host(backend) or traced(self.theta, x, self.cluster, limits):
            return solve_traced(psi, self.theta, x, settings, backend, self.cluster, limits)
        weights, cluster = (None if v is None else v[None] for v in (x.weights, self.cluster))
        leaves = [np.asarray(leaf)[None] for leaf in x.rows]
        batch = Batch(None, psi.row, leaves, weights, settings.frequency)
        problem = Problem(psi, batch, x.args, backend=backend)
        solution = solve_members(problem, self.theta[None], settings, limits, cluster)
        return Solution(*(v if v is None else v[0] for v in solution)), problem.backend

    def warn_of_jumps(self, theta: Array, cov: Array) -> None:
        if jumps.suspect(self.psi):
            at = self.theta if traced(theta) else theta
            x = self.operands
            for message in jumps.doubts(self.psi, at, standard_errors(cov), x.rows, x.args):
                warn(message)

    def lever(self, frequency: bool) -> tuple[Array, Array]:
        """The matrix that turns equations into parameters, and the covariance."""
        psi = self.psi

        def compute(theta: Array, x: xla.Operands, cluster: Array) -> tuple[Array, Array, Array]:
            sums = device.full_sums(psi, theta, x, cluster, frequency)
            inverse, regular = device.lever(sums)
            inverse = jnp.where(regular, -inverse, jnp.nan)
            return inverse, inverse @ sums.meat @ inverse.T, regular

        compiled = psi.once(("lever", frequency), lambda: jax.jit(compute))
        inverse, cov, regular = compiled(self.theta, self.operands, self.cluster)
        if not traced(regular) and not regular:
            raise FitError("At these parameters the Jacobian of psi is singular or not finite.")
        self.warn_of_jumps(self.theta, cov)
        return inverse, cov


def estimate(
    psi: Callable[..., Any],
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
    limits, settings = Limits.of(tol, max_steps), Settings.of(weight_type, cov_type)
    call = _Call.of(psi, init, data, args, weights, cluster)
    solution, used = call.solve(settings, limits, backend)
    call.warn_of_jumps(solution.last, solution.cov)
    return Estimate._of(solution, call.psi.layout, used)


def sandwich(
    psi: Callable[..., Any],
    params: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    weights: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
) -> Array:
    """The covariance A⁻¹ B A⁻ᵀ / n at `params`, with no solve. Arguments are as in `estimate`."""
    frequency = Settings.of(weight_type).frequency
    return _Call.of(psi, params, data, args, weights, cluster).lever(frequency)[1]


def influence(
    psi: Callable[..., Any],
    params: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    weights: Any = None,
) -> Tree:
    """The influence values A⁻¹ wᵢψᵢ, shaped like `params` with a leading row axis.

    The estimate's error is about their mean, and leaving out row i moves it by about -1/n of row i.
    """
    call = _Call.of(psi, params, data, args, weights, None)
    x = call.operands
    rows = xla.weighted(xla.values(call.psi, call.theta, x), x.weights)
    return call.psi.layout.unflatten(
        device.row_count(x, False, rows.dtype) * rows @ call.lever(False)[0].T
    )
