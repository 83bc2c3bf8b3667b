"""Choose the back end, and solve on it. Every way in comes through here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, one_of
from .._jax import real, traced
from .._types import Array, Tree
from ..tracing import Arguments, aval
from .backends import Backend, HostBackend, XlaBackend, two_pass_backend, why_not_native
from .covariance import BY_ROWS, Covariance
from .data import Batch, Operands
from .derivative import traced_solver
from .driver import find_solution
from .equations import Coupled, Equations, EstimatingFunction, trace, trace_on
from .inputs import DataSet
from .layout import Layout
from .lone import lone_solver
from .meshes import is_in_mesh, mesh_of, vary_like, varying_axes, with_automatic_axes
from .newton import Sums
from .on_devices import solve_on_devices
from .options import BACKENDS, USUAL_LIMITS, USUAL_STRATEGY, Limits, Strategy
from .result import Solution


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to solve: a user's `backend=`, the way to the root, when to stop, and the covariance."""

    backend: str = "auto"
    strategy: Strategy = USUAL_STRATEGY
    limits: Limits = USUAL_LIMITS
    covariance: Covariance = BY_ROWS


class Fitted(NamedTuple):
    """A solution, with the means to make more passes over its rows.

    Attributes:
        solution: The root and its covariance. It is masked.
        backend: The equations with their data.
        start: The flat parameters at which the search began.
        ran_on: What summed the rows on this machine: "native" or "xla".
        extras: Whatever an estimator's `screen` has found out, for its `finish`.
    """

    solution: Solution
    backend: Backend
    start: Array
    ran_on: str
    extras: Tree = None

    @property
    def psi(self) -> Equations:
        """The equations that were solved."""
        return self.backend.psi

    @property
    def last(self) -> Tree:
        """The root, or the last iterate, in the structure of the parameters."""
        return self.psi.layout.unflatten(self.solution.last)

    @property
    def positions(self) -> Tree:
        """The position of each parameter in the flat vector, in the same structure."""
        return self.psi.layout.positions()

    def params_of(self, member: int) -> Tree:
        """Return the root, or the last iterate, of one member of a batch."""
        return self.psi.layout.unflatten(self.solution.last[member])

    def sums(self) -> Sums:
        """Return the sums at the last iterate, with the meat of independent rows."""
        last = self.solution.last
        if last.ndim > len(self.backend.batch_shape):
            return self.backend.sums(last)
        return jax.tree.map(lambda part: part[0], self.backend.sums(last[None]))

    def mean_score(self, theta: Array) -> np.ndarray:
        """Return the mean of ψ over one concrete data set, at other flat parameters."""
        sums = self.backend.sums(np.reshape(theta, (*self.backend.batch_shape, -1)))
        return np.ravel(sums.score) / np.asarray(self.solution.count)


def runs_on_host(backend: str) -> bool:
    """Check a user's `backend=`, and return whether the host is to solve, or else XLA.

    The host has the native kernels. Those are for a CPU in 64 bits.
    """
    if one_of("backend", backend, BACKENDS) == "auto":
        return jax.default_backend() == "cpu" and real() == np.float64
    return backend == "native"


def _refuse_without_kernel(backend: str, reason: str) -> None:
    if reason and backend == "native":
        raise InputError(f"psi has no native translation ({reason}). Use backend='auto' or 'xla'.")


def host_backend(
    psi: EstimatingFunction,
    layout: Layout,
    batch: Batch,
    args: Arguments,
    varying: Sequence[Array] = (),
) -> HostBackend:
    """Trace ψ for a batch. `varying` lists those arrays in `args` that have an axis of members."""
    varies = [any(value is array for array in varying) for value in args.values]
    if isinstance(psi, Coupled):
        return two_pass_backend(psi.passes, layout, batch, args, varies)
    arg_types = list(map(aval, args.values, varies))
    equations = trace(psi, layout, batch.tree, batch.row, args, arg_types, batch.n)
    return HostBackend(equations, batch, args.values, varies)


def solve_on_host(backend: HostBackend, start: Array, request: Request) -> Fitted:
    """Solve each member of a batch, from a start of shape (members or 1, parameters)."""
    _refuse_without_kernel(request.backend, backend.fallback)
    solution = _solved_alone(backend, start, request)
    if solution is None:
        strategy = request.strategy
        solution = find_solution(backend, start, strategy, request.limits, request.covariance)
        solution = solution.masked()
    return Fitted(solution, backend, start, backend.name)


def _solved_alone(backend: HostBackend, start: Array, request: Request) -> Solution | None:
    """Return the solution of a batch of one, if the quicker way of `lone` gives it."""
    kernel = backend.kernel
    if max(backend.members, len(start)) > 1 or not backend.has_independent_rows or not kernel:
        return None
    batch = backend.batch
    solver = lone_solver(backend.psi, kernel, batch.n, request.strategy, request.covariance)
    if solver is None:
        return None
    operands = Operands(list(batch.leaves), list(backend.args), batch.weights, batch.frequency)
    return solver(start, operands, request.strategy, request.limits)


def solve_one(
    psi: EstimatingFunction, start: Tree, data: DataSet, args: Arguments, request: Request
) -> Fitted:
    """Solve one data set, whose arrays may be traced. The solution has no axis of members."""
    layout = Layout.of(start)
    theta = layout.flatten(start)
    inputs = (theta, data.data, data.weights, args.values, request.covariance, request.limits)
    stays_on_host = runs_on_host(request.backend) and not traced(inputs)
    if stays_on_host and isinstance(psi, Coupled):
        backend = host_backend(psi, layout, Batch.single(*data), args)
        return _solve_alone_on_host(backend, theta, request)
    equations = trace_on(psi, layout, data.data, args)
    if not stays_on_host or equations.captured:
        operands = operands_of(equations, data, args)
        with mesh_of((operands, theta)):
            if is_in_mesh():
                solution = _solve_in_mesh(psi, theta, equations, data, args, request)
                return Fitted(solution, XlaBackend(equations, operands), theta, "xla")
        return _solve_traced(equations, theta, operands, request)
    rows: list[Array] = [np.asarray(leaf)[None] for leaf in jax.tree.leaves(data.data)]
    weights = None if data.weights is None else np.asarray(data.weights)[None]
    batch = Batch.of_operands(Operands(rows, [], weights, data.frequency), equations.row)
    return _solve_alone_on_host(HostBackend(equations, batch, args.values), theta, request)


def operands_of(equations: Equations, data: DataSet, args: Arguments) -> Operands:
    """Return all the arrays that the equations of one data set take."""
    arguments = [*args.values, *equations.captured]
    return Operands(jax.tree.leaves(data.data), arguments, data.weights, data.frequency)


def _solve_alone_on_host(backend: HostBackend, start: Array, request: Request) -> Fitted:
    if not request.covariance.is_by_rows:
        request = replace(request, covariance=request.covariance.shared())
    fitted = solve_on_host(backend, start[None], request)
    return Fitted(fitted.solution.of_member(0), backend, start, fitted.ran_on)


def _solve_traced(psi: Equations, start: Array, operands: Operands, request: Request) -> Fitted:
    """Solve inside a JAX program, which calls the host's kernels if it can."""
    if psi.coupled and request.covariance.kind == "HC3":
        # The jackknife holds the other rows' sums fixed, and only the two passes keep those apart.
        raise InputError(
            "cov_type='HC3' for rows that depend on each other, as in a Cox model or a GEE, needs "
            "the native kernel, so it cannot be under jit, vmap or grad, or have backend='xla'."
        )
    on_host = runs_on_host(request.backend)
    if on_host:
        reason = "each device of a mesh has its own work"
        if not is_in_mesh():
            reason = why_not_native(psi, operands.weights is not None, operands.frequency)
        _refuse_without_kernel(request.backend, reason)
        on_host = not reason
    solver = traced_solver(psi, request.strategy, on_host)
    solution = solver(jnp.asarray(start), operands, request.covariance, request.limits)
    return Fitted(solution, XlaBackend(psi, operands), start, "native" if on_host else "xla")


def _solve_in_mesh(
    psi: EstimatingFunction,
    start: Array,
    outside: Equations,
    data: DataSet,
    args: Arguments,
    request: Request,
) -> Solution:
    """Solve among several devices. ψ is traced again, with the types that it will meet there."""

    def solve(inputs: Tree) -> Solution:
        axes = varying_axes((inputs, outside.captured))
        theta, rows, weights, values, covariance, limits = vary_like(
            inputs, (inputs, outside.captured)
        )
        arguments = replace(args, values=values)
        equations = trace_on(psi, outside.layout, rows, arguments, axes)
        operands = operands_of(equations, DataSet(rows, weights, data.frequency), arguments)
        within = replace(request, covariance=covariance, limits=limits)
        return _solve_traced(equations, theta, operands, within).solution

    inputs = (start, data.data, data.weights, args.values, request.covariance, request.limits)
    return with_automatic_axes(solve)(jax.tree.map(jnp.asarray, inputs))


def solve_batch(backend: HostBackend, start: Array, request: Request) -> Fitted:
    """Solve each member of a batch of concrete data, on the host or on all the local devices."""
    if runs_on_host(request.backend):
        return solve_on_host(backend, start, request)
    solution = solve_on_devices(
        backend, start, request.strategy, request.limits, request.covariance
    )
    return Fitted(solution, backend, start, "xla")
