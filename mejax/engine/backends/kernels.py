"""The native kernels of some equations. Each is compiled once, for any number of rows."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp

from ..._types import Array
from ...compiler import LeaveOneOut, RoughSums, RowMap, RowSums, Unsupported, attempt, switched_on
from ...tracing import Aval
from ..equations import Equations

Kernel = TypeVar("Kernel")


def _kernel(psi: Equations, key: Hashable, compile_: Callable[[], Kernel]) -> Kernel | Unsupported:
    """Return a kernel of these equations, or else the `Unsupported` that says why there is none."""
    if not switched_on():
        return Unsupported("MEJAX_NATIVE turns the compiler off")
    if psi.coupled:
        return Unsupported("its rows depend on each other")
    return psi.once(key, lambda: attempt(compile_))


def sums_kernel(psi: Equations, weighted: bool, frequency: bool) -> RowSums | Unsupported:
    """Return the kernel that sums ψ, its Jacobian and ψψ' in one pass."""
    frequency = weighted and frequency
    return _kernel(
        psi,
        ("sums", weighted, frequency),
        lambda: RowSums(psi.program, psi.avals, len(psi.row), weighted, frequency),
    )


def loglik_kernel(psi: Equations, weighted: bool) -> RowSums | Unsupported:
    """Return the kernel whose first two sums are those of `Backend.logliks`.

    Its first operand holds one point after the other.
    """

    def at_both(points: Array, *rest: Array) -> Array:
        assert psi.loglik is not None
        both = jnp.split(jax.lax.stop_gradient(points), 2)  # so that no slope is summed
        return jnp.concatenate([psi.loglik.program(theta, *rest) for theta in both])

    avals = [Aval((2 * psi.layout.size,), psi.avals[0].dtype), *psi.avals[1:]]
    return _kernel(
        psi,
        ("loglik", weighted),
        lambda: RowSums(at_both, avals, len(psi.row), weighted, weighted),
    )


def rough_kernel(psi: Equations, weighted: bool, frequency: bool) -> RoughSums | Unsupported:
    """Return the kernel in 32 bits with which `approach` nears a root."""
    frequency = weighted and frequency
    return _kernel(
        psi,
        ("rough sums", weighted, frequency),
        lambda: RoughSums(psi.program, psi.avals, len(psi.row), weighted, frequency),
    )


def values_kernel(psi: Equations) -> RowMap | Unsupported:
    """Return the kernel that stores ψ for each row."""
    by_row = [1 <= i <= len(psi.row) for i in range(len(psi.avals))]
    return _kernel(psi, "values", lambda: RowMap(psi.program, psi.avals, by_row))


def jackknife_kernel(
    psi: Equations, weighted: bool, frequency: bool, least: float
) -> LeaveOneOut | Unsupported:
    """Return the kernel behind `Backend.quick_jackknife_meat`."""
    frequency = weighted and frequency
    return _kernel(
        psi,
        ("jackknife", weighted, frequency, least),
        lambda: LeaveOneOut(psi.program, psi.avals, len(psi.row), weighted, frequency, least),
    )


def why_not_native(psi: Equations, weighted: bool, frequency: bool) -> str:
    """Return why XLA must sum the rows, or nothing if a native kernel can."""
    kernel = sums_kernel(psi, weighted, frequency)
    if psi.loglik is not None and not isinstance(kernel, Unsupported):
        kernel = loglik_kernel(psi, weighted)
    return str(kernel) if isinstance(kernel, Unsupported) else ""
