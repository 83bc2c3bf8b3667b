"""Equations with concrete data on a CPU, and the passes over their rows.

No kernel is compiled for a particular number of rows or members, so one translation of ψ serves
every data set. Whatever the compiler cannot translate runs on XLA.
"""

import bisect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, real
from ..compiler import RowMap, RowSums, Unsupported, attempt, constants, switched_on
from . import xla
from .equations import Equations
from .newton import Sums
from .rows import Batch


def native(psi: Equations, key: Hashable, compile_: Callable[[], Any]) -> Any:
    """A kernel of these equations, or else the `Unsupported` that says why there is none."""
    if not switched_on():
        return Unsupported("MEJAX_NATIVE turns the compiler off")
    if psi.coupled:
        return Unsupported("its rows depend on each other")
    return psi.once(key, lambda: attempt(compile_))


def sums_kernel(psi: Equations, weighted: bool, frequency: bool) -> RowSums | Unsupported:
    kind = weighted, weighted and frequency
    return native(psi, ("sums", kind), lambda: RowSums(psi.program, psi.avals, len(psi.row), *kind))


def values_kernel(psi: Equations) -> RowMap | Unsupported:
    by_row = [1 <= i <= len(psi.row) for i in range(len(psi.avals))]
    return native(psi, "values", lambda: RowMap(psi.program, psi.avals, by_row))


def views(store: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of the first axis, each reshaped, with any second axis moved first."""
    store, parts, start = store.T, [], 0
    members = store.shape[:-1]
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(store[..., start:stop].reshape(members + shape))
        start = stop
    return parts


class Problem:
    """Equations with their data and arguments. `batched` says which arguments vary by member."""

    def __init__(
        self,
        psi: Equations,
        batch: Batch,
        args: Sequence[Array],
        batched: Sequence[bool] | None = None,
        backend: str = "auto",
    ) -> None:
        self.psi, self.batch, self.args = psi, batch, list(args)
        self.batched = list(batched or [False] * len(args))
        self.members = max(
            [batch.members, *(len(x) for x, b in zip(args, self.batched, strict=True) if b)]
        )
        kernel = sums_kernel(psi, batch.weights is not None, batch.frequency)
        self.kernel = kernel if isinstance(kernel, RowSums) else None
        self.fallback = "" if self.kernel else str(kernel)  # why XLA sums the rows
        self.backend = "native" if self.kernel else "xla"
        if self.fallback and backend == "native":
            raise InputError(
                f"psi has no native translation ({kernel}). Use backend='auto' or 'xla'."
            )

    def take(self, members: np.ndarray) -> "Problem":
        args = [
            x[members] if varies and len(x) > 1 else x
            for x, varies in zip(self.args, self.batched, strict=True)
        ]
        return self.on(self.batch.take(members), args)

    def on(self, batch: Batch, args: Sequence[Array] | None = None) -> "Problem":
        return Problem(self.psi, batch, self.args if args is None else args, self.batched)

    def at(self, theta: np.ndarray) -> "Problem":
        """The problem as a plain sum over rows, near these parameters."""
        return self

    def kernel_operands(self, theta: np.ndarray) -> list[np.ndarray]:
        batch = self.batch
        operands = [theta, *batch.columns, *constants(self.args, self.batched)]
        if batch.weights is not None:
            operands.append(np.ascontiguousarray(batch.weights, float)[:, None])
        return operands

    def evaluator(
        self, theta: np.ndarray, status: np.ndarray, out: np.ndarray
    ) -> Callable[[], None]:
        """A call that fills `out` with the sums at `theta`, where the status is negative."""
        if self.kernel is not None:
            return self.kernel.bind(self.kernel_operands(theta), status[:, None], out, self.batch.n)
        frequency = self.batch.frequency

        def flat(psi: Equations, at: Array, x: xla.Operands) -> Array:
            return jnp.concatenate([part.ravel() for part in xla.sums(psi, at, x, frequency)])

        compiled = self.by_xla(("flat", frequency), flat)

        def evaluate() -> None:
            out[status < 0] = compiled(theta.copy())[status < 0]

        return evaluate

    def sums(self, theta: np.ndarray) -> Sums:
        p, q, members = self.psi.layout.size, self.psi.count, max(self.members, len(theta))
        totals = np.zeros((q + q * p + q * q, members), real(), "F")
        self.evaluator(np.broadcast_to(theta, (members, p)), np.full(members, -1.0), totals.T)()
        return Sums(*views(totals, [(q,), (q, p), (q, q)]))

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Weighted ψ at every row, of shape (members, equations, rows)."""
        weights, members = self.batch.weights, max(self.members, len(theta))
        kernel = self.kernel and values_kernel(self.psi)
        if isinstance(kernel, RowMap):
            operands = self.kernel_operands(np.asarray(theta))[: len(self.psi.avals)]
            rows = kernel(operands, members, self.batch.n)
        else:
            at = np.broadcast_to(theta, (members, theta.shape[1]))
            rows = self.by_xla("values", xla.values)(at).mT
        if weights is None:
            return rows
        return np.where(weights[:, None] != 0, rows, 0.0) * weights[:, None]

    def first_fault(self, member: int, theta: np.ndarray) -> tuple[int, int]:
        """The first row, and its first equation, that leave a member's sums not finite."""
        one = self.take(np.array([member]))
        if self.kernel is None:
            return tuple(one.by_xla("fault", xla.first_fault)(theta[None])[0])

        def faults(rows: int) -> np.ndarray:
            score, jacobian, meat = one.on(one.batch.rows(slice(rows))).sums(theta[None])
            return ~np.isfinite(np.column_stack([score[0], jacobian[0], np.diag(meat[0])])).all(1)

        row = bisect.bisect_left(range(1, one.batch.n + 1), True, key=lambda n: any(faults(n)))
        return (row, int(np.argmax(faults(row + 1)))) if row < one.batch.n else (-1, -1)

    def by_xla(self, name: Any, function: Callable[..., Array]) -> Callable[[np.ndarray], Array]:
        """`function(psi, theta, operands)` for each member, as a function of their parameters."""
        psi = self.psi
        x, axes = self.operands()
        compiled = psi.once(
            (name, repr(axes)),
            lambda: jax.jit(jax.vmap(lambda at, x: function(psi, at, x), (0, axes))),
        )
        with jax.core.eval_context():  # the data are concrete, even if the caller is being traced
            x = jax.device_put(x)

        def call(theta: np.ndarray) -> Array:
            with jax.core.eval_context():
                return jax.tree.map(np.asarray, compiled(theta, x))

        return call

    def operands(self) -> tuple[xla.Operands, xla.Operands]:
        return operands(self.batch, self.args, self.batched)


def operands(
    batch: Batch, args: Sequence[Array], batched: Sequence[bool]
) -> tuple[xla.Operands, xla.Operands]:
    """A batch as XLA's operands, with the axes over which to `vmap` them."""
    spread = [x if varies else x[None] for x, varies in zip(args, batched, strict=True)]
    whole = xla.Operands(batch.leaves, spread, batch.weights)
    return (
        jax.tree.map(lambda x: x if len(x) > 1 else x[0], whole),
        jax.tree.map(lambda x: 0 if len(x) > 1 else None, whole),
    )
