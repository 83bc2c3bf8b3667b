"""Solve a batch of concrete data sets by XLA, on all the local devices."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from .._types import Array, Tree
from ..parallel import (
    DeviceMap,
    Sweeps,
    is_worth_two_sweeps,
    members_on_devices,
    on_accelerator,
    working_bytes,
)
from .backends import HostBackend
from .covariance import Covariance
from .derivative import traced_solver
from .equations import Equations
from .newton import RUNNING
from .options import Limits, Strategy
from .result import Solution


def sweeps_of_batch(
    backend: HostBackend, start: Array, strategy: Strategy, limits: Limits, covariance: Covariance
) -> tuple[Sweeps, list[Array]]:
    """Return the programs that solve a batch, and their inputs."""
    operands = backend.batch.as_operands(backend.args, backend.varies)
    leaves, structure = jax.tree.flatten((operands, covariance))
    by_member = [True, False, False, *(len(leaf) > 1 for leaf in leaves)]
    inputs: list[Array] = [backend.for_each_member(start), *map(np.asarray, limits)]
    inputs += [leaf if len(leaf) > 1 else leaf[0] for leaf in leaves]
    types = tuple(
        (array.shape[varies:], array.dtype, varies)
        for array, varies in zip(inputs, by_member, strict=True)
    )
    psi = backend.psi

    def sweep(hurries: bool) -> DeviceMap:
        how = replace(strategy, hurries=hurries)
        key = ("batch", structure, types, how, on_accelerator())
        return psi.once(key, lambda: DeviceMap(partial(_solve, psi, how, structure), by_member))

    return Sweeps(sweep, is_worth_two_sweeps(backend.members, backend.batch.n)), inputs


def _solve(psi: Equations, strategy: Strategy, structure: Tree, *inputs: Array) -> Tree:
    """Solve one member. A strategy that hurries also says whether it was left unfinished."""
    start, tol, max_steps, *leaves = inputs
    operands, covariance = jax.tree.unflatten(structure, leaves)
    solution = traced_solver(psi, strategy)(start, operands, covariance, Limits(tol, max_steps))
    return (solution, solution.status == RUNNING) if strategy.hurries else solution


def solve_on_devices(
    backend: HostBackend, start: Array, strategy: Strategy, limits: Limits, covariance: Covariance
) -> Solution:
    """Return the solution of each member, as NumPy arrays."""
    sweeps, inputs = sweeps_of_batch(backend, start, strategy, limits, covariance)
    columns = sum(leaf[0, 0].size for leaf in backend.batch.leaves if len(leaf) > 1)
    member_bytes = working_bytes(backend.batch.n, columns, backend.psi.layout.size)
    guess = members_on_devices(member_bytes, backend.members)
    size = sweeps.first.chunk_size(inputs, backend.members, guess)
    return sweeps.run(inputs, backend.members, size)
