"""Fit one data set: `estimate`, `sandwich` and `influence`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import FitError, InputError, one_of, whole_number
from .._jax import Array, Tree, traced
from . import device, gmm, host
from .layout import Layout, as_arrays
from .result import Estimate, Solution
from .rows import Batch, checked_weights, cluster_codes, common_shape, numeric_tree
from .sums import xla
from .tracing import Arguments, Equations, trace_on

BACKENDS = ("auto", "native", "xla")


def on_host(psi: Equations, backend: str, *operands: Tree) -> bool:
    """Whether Newton runs on the host, where the native kernel is, or as one XLA program."""
    one_of("backend", backend, BACKENDS)
    possible = psi.count == psi.layout.size and not traced(operands)
    if backend == "native" and not possible:
        raise InputError(
            "backend='native' runs neither GMM nor under jit, vmap or grad. Use 'auto'."
        )
    return possible and (
        backend == "native" or (backend == "auto" and jax.default_backend() == "cpu")
    )


def xla_solver(
    psi: Equations, frequency: bool = False, linear: bool = False
) -> Callable[..., Solution]:
    solve = gmm.solve if psi.count > psi.layout.size else device.solve
    return psi.once(
        ("solve", frequency, linear),
        lambda: jax.jit(partial(solve, psi, frequency=frequency, linear=linear)),
    )


def check_controls(tol: float, max_steps: int) -> None:
    if not traced(tol) and not (isinstance(tol, int | float) and 0 <= tol < 1):
        raise InputError(f"tol must be a number from 0 to below 1, not {tol!r}.")
    if not traced(max_steps):
        whole_number("max_steps", max_steps, 0)


def as_arguments(args: Any) -> Arguments:
    if not isinstance(args, tuple | list):
        raise InputError("args must be a tuple. For one argument, write args=(value,).")
    return Arguments.of(tuple(args))


def is_frequency(weight_type: str) -> bool:
    return one_of("weight_type", weight_type, ("sampling", "frequency")) == "frequency"


@dataclass
class _Call:
    """The checked and traced inputs that the three functions share."""

    psi: Equations
    theta: Array
    data: Tree
    operands: xla.Operands
    cluster: Array
    frequency: bool

    @classmethod
    def of(
        cls,
        psi: Any,
        params: Tree,
        data: Any,
        args: Any,
        weights: Any,
        cluster: Any,
        weight_type: str,
    ) -> "_Call":
        params, data, arguments = as_arrays(params), numeric_tree(data), as_arguments(args)
        (n,), layout = common_shape(data, 1), Layout.of(params)
        leaves, equations = jax.tree.leaves(data), trace_on(psi, layout, data, arguments)
        operands = xla.Operands(
            leaves, [*arguments.values, *equations.captured], checked_weights(weights, [(n,)])
        )
        frequency = is_frequency(weight_type)
        return cls(
            equations, layout.flatten(params), data, operands, cluster_codes(cluster, n), frequency
        )

    def problem(self, backend: str) -> host.Problem | None:
        if not on_host(self.psi, backend, self.theta, self.operands, self.cluster):
            return None
        batch = Batch.single(self.data, self.operands.weights, self.frequency)
        return host.Problem(self.psi, batch, self.operands.args, backend=backend)

    def lever(self) -> tuple[Array, Array]:
        """The matrix that turns equations into parameters, and the meat, at these parameters."""
        psi, frequency = self.psi, self.frequency

        def compute(theta: Array, x: xla.Operands, cluster: Array) -> tuple[Array, Array, Array]:
            _, jacobian, meat = device.full_sums(psi, theta, x, cluster, frequency)
            if psi.count == len(theta):
                return (*device.invert(jacobian), meat)
            weighted = jacobian.T @ device.invert(meat)[0]
            inverse, regular = device.invert(weighted @ jacobian)
            return inverse @ weighted, regular, meat

        inverse, regular, meat = psi.once(("lever", frequency), lambda: jax.jit(compute))(
            self.theta, self.operands, self.cluster
        )
        if not traced(regular) and not regular:
            raise FitError("At these parameters the Jacobian of psi is singular or not finite.")
        return jnp.where(regular, -inverse, jnp.nan), meat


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
    """
    check_controls(tol, max_steps)
    call = _Call.of(psi, init, data, args, weights, cluster, weight_type)
    problem = None if traced(tol, max_steps) else call.problem(backend)
    if problem is None:
        solution = xla_solver(call.psi, call.frequency)(
            call.theta, call.operands, call.cluster, tol, max_steps
        )
        return Estimate._of(solution, call.psi.layout, "xla")
    solution = problem.solve(call.theta[None], tol, max_steps)
    if call.cluster is not None:
        solution = problem.clustered(solution, call.cluster[None])
    return Estimate._of(jax.tree.map(lambda x: x[0], solution), call.psi.layout, problem.backend)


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
    lever, meat = _Call.of(psi, params, data, args, weights, cluster, weight_type).lever()
    return lever @ meat @ lever.T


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
    call = _Call.of(psi, params, data, args, weights, None, "sampling")
    x = call.operands
    rows = xla.weighted(xla.values(call.psi, call.theta, x), x.weights)
    return call.psi.layout.unflatten(
        device.row_count(x, False, rows.dtype) * rows @ call.lever()[0].T
    )
