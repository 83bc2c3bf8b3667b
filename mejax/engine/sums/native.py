"""Row functions as native loops over NumPy arrays. Building one may raise `Unsupported`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..._jax import Array, real
from ..tracing import Aval, Equations, lock
from .compiler import graph, kernels, machine
from .compiler.arrays import build, each
from .compiler.graph import Unsupported
from .compiler.plan import Plan
from .compiler.tangents import outer_products
from .compiler.translate import translate
from .wide import WideSums

__all__ = ["RowMap", "RowSums", "Unsupported", "constants"]

# The most products in a fused kernel: those of a GLM with about 125 columns.
MAX_TERMS = 32_000


def constants(values: Sequence[Array], batched: Sequence[bool] | None = None) -> list[np.ndarray]:
    """Arguments as kernel operands, of shape (members or 1, elements)."""
    return [
        np.array(x, np.float64).reshape(
            len(x) if batched and batched[i] else 1, np.size(x[0] if batched and batched[i] else x)
        )
        for i, x in enumerate(values)
    ]


def _check(operands: Sequence[np.ndarray], avals: Sequence[Aval]) -> None:
    if [x.shape[1] for x in operands] != [math.prod(a.shape) for a in avals]:
        raise ValueError("The operands do not have the shapes that the kernel was compiled for.")


def _require_float64() -> None:
    if real() != np.float64:
        raise Unsupported("32-bit floats")


class RowMap:
    """`function(*inputs)` at every row. With `numbered`, the row's number is a last input."""

    def __init__(
        self,
        function: Callable[..., Any],
        avals: Sequence[Aval],
        by_row: Sequence[bool],
        numbered: bool = False,
    ) -> None:
        _require_float64()
        self.avals = avals
        with lock, graph.new_graph():
            number = [Aval((), np.uint32)] if numbered else []
            jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*avals, *number)
            inputs = [kernels.operand(i, a, by_row[i]) for i, a in enumerate(avals)]
            inputs += [
                build((), lambda: graph.convert(kernels.row_number(), graph.U32)) for _ in number
            ]
            results = translate(jaxpr, inputs)
            outputs = [
                x for r in results for x in each(lambda v: graph.convert(v, graph.F64), r).ravel()
            ]
            self.size = len(outputs)
            # A generator is one long chain of steps, so it needs many rows in flight, unless it has
            # so many outputs that compiling them would cost more.
            registers = machine.registers()
            in_flight = 4 * registers.lanes if self.size <= 12 else 16
            source = kernels.map_kernel(
                outputs, len(avals), in_flight if numbered else registers.lanes
            )
        self.code = machine.load(source, numbered and registers.number < 32)

    def bind(self, operands: Sequence[np.ndarray], out: np.ndarray) -> Callable[[], None]:
        """`out` has shape (members, outputs, rows)."""
        _check([*operands, out], [*self.avals, Aval((self.size,), float)])
        return self.code.bind([*operands, out], len(out), out.shape[2])

    def __call__(self, operands: Sequence[np.ndarray], members: int, rows: int) -> np.ndarray:
        out = machine.aligned(members, self.size, -(-rows // 8) * 8)[..., :rows]
        self.bind(operands, out)()
        return out


class RowSums:
    """The sums of ψ, its Jacobian and ψψ', in one pass and flattened one after another."""

    def __init__(self, psi: Equations, weighted: bool, frequency: bool) -> None:
        _require_float64()
        if psi.coupled:
            raise Unsupported("its rows depend on each other")
        p, q, rows = psi.layout.size, psi.count, len(psi.row)
        self.size = q + q * p + q * q
        self.avals = [Aval((p,), float), *psi.row, *psi.args, *[Aval((), float)] * weighted]

        def with_tangent(direction: Array, theta: Array, *rest: Array) -> Any:
            return jax.jvp(lambda at: psi(at, rest[:rows], rest[rows:]), (theta,), (direction,))

        with lock, graph.new_graph():
            inputs = [
                kernels.operand(i, a, 1 <= i <= rows or i > rows + len(psi.args))
                for i, a in enumerate(self.avals)
            ]
            weight = inputs.pop().item() if weighted else None
            jaxpr = jax.make_jaxpr(with_tangent)(self.avals[0], *self.avals[: len(inputs)])
            direction = build(
                (p,), lambda j: graph.make("tangent", graph.F64, (), j, graph.TANGENT)
            )
            values, tangents = translate(jaxpr, [direction, *inputs])
            if any(x.level & graph.TANGENT for x in values):
                raise Unsupported("a derivative through a loop")
            scaled = [x * (weight or 1.0) for x in values]
            jacobian = [
                ([(i, x * (weight or 1.0)) for i, x in left], right)
                for left, right in outer_products(tangents)
            ]
            meat = list(enumerate(scaled)), list(enumerate(values if frequency else scaled))
            self._wide = None
            if sum(len(left) * len(right) for left, right in (*jacobian, meat)) > MAX_TERMS:
                beside = meat[0], [(p + j, x) for j, x in meat[1]]
                self._wide = WideSums(scaled, [*jacobian, beside], p + q, weight, len(self.avals))
                return
            plan = Plan(machine.registers().number)
            plan.add_sums(scaled)
            for outer in jacobian:
                plan.add_outer(outer, lambda i: q + i * p)
            plan.add_outer(meat, lambda i: q + q * p + i * q)
            plan.finish()
            source, self._scratch = kernels.sum_kernel(
                plan, self.size, weight, len(self.avals), machine.registers()
            )
        self.code = machine.load(source)

    def bind(
        self, operands: Sequence[np.ndarray], status: np.ndarray, out: np.ndarray, rows: int
    ) -> Callable[[], None]:
        """`out` has shape (members, size). Members whose status is not negative are skipped."""
        _check([*operands, out], [*self.avals, Aval((self.size,), float)])
        wide, (p,) = self._wide, self.avals[0].shape
        if wide is None:
            scratch = machine.aligned(1, self._scratch)
            return self.code.bind([*operands, status, out, scratch], len(out), rows)

        def run() -> None:
            for member in np.flatnonzero(status < 0).tolist():
                sums, both = wide(operands, member, rows)
                out[member] = np.concatenate([sums, both[:, :p].ravel(), both[:, p:].ravel()])

        return run
