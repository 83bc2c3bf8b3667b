"""Row functions as native loops over NumPy arrays. Building one may raise `Unsupported`."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._jax import Array, Tree, real
from ..tracing import Aval
from . import graph, kernels, machine
from .arrays import build
from .doubt import doubt
from .graph import Node, Unsupported
from .plan import Plan
from .tangents import Outer, outer_products, woodbury
from .translate import translate
from .wide import WideSums

T = TypeVar("T")

# The most products in a fused kernel: those of a GLM with about 125 columns.
MAX_TERMS = 32_000
# With this many products and as many operations, LLVM would take ten seconds to optimise it.
WIDE_AND_LONG = 4000
_NUMBER = Aval((), np.float64)


def switched_on() -> bool:
    return os.environ.get("MEJAX_NATIVE", "1").lower() not in ("0", "false", "off", "no")


def attempt(compile_: Callable[[], T]) -> T | Unsupported:
    """The kernel, or else why there is none. No fault in the compiler may cost a result."""
    try:
        return compile_()
    except Unsupported as reason:
        return reason.with_traceback(None)
    except Exception as error:
        return Unsupported(f"the compiler failed with {type(error).__name__}: {error!s:.200}")


def as_operand(x: np.ndarray) -> np.ndarray:
    """An array as kernels take it: 64-bit floats, with an integer as the bits of an int64."""
    if x.dtype.kind in "iu":
        return np.asarray(x, np.int64).view(np.float64)
    return np.asarray(x, np.float64)


def constants(values: Sequence[Array], batched: Sequence[bool] | None = None) -> list[np.ndarray]:
    """Arguments as kernel operands, of shape (members or 1, elements)."""
    operands = []
    for i, value in enumerate(values):
        array = np.array(value) if batched and batched[i] else np.array(value)[None]
        operands.append(as_operand(array.reshape(len(array), array[0].size)))
    return operands


def _check(operands: Sequence[np.ndarray], avals: Sequence[Aval]) -> None:
    if [x.shape[1] for x in operands] != [math.prod(a.shape) for a in avals]:
        raise ValueError("The operands do not have the shapes that the kernel was compiled for.")


def _require_float64() -> None:
    if real() != np.float64:
        raise Unsupported("32-bit floats")


class RowMap:
    """`function(*inputs)` at every row. With `numbered`, the row's number is a last input.

    If it `doubts`, a last output marks the rows where XLA might round to another result.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        avals: Sequence[Aval],
        by_row: Sequence[bool],
        numbered: bool = False,
    ) -> None:
        _require_float64()
        self.avals = avals
        with graph.new_graph():
            number = [Aval((), np.uint32)] if numbered else []
            jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*avals, *number)
            inputs = [kernels.operand(i, a, by_row[i]) for i, a in enumerate(avals)]
            inputs += [
                build((), lambda: graph.convert(kernels.row_number(), graph.U32)) for _ in number
            ]
            results = translate(jaxpr, inputs)
            values = [x for result in results for x in result.ravel()]
            doubtful = doubt(values) if numbered else None
            self.doubts = doubtful is not None
            outputs = [kernels.stored(x) for x in (*values, doubtful) if x is not None]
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

    def as_tree(self, out: np.ndarray) -> Tree:
        """Views of a result in the function's own structure, each (members, rows, ...)."""
        leaves, tree = jax.tree.flatten(self.shapes)
        views, start = [], 0
        for leaf in leaves:
            part = out[:, start : start + leaf.size].reshape(len(out), *leaf.shape, out.shape[2])
            if leaf.dtype.kind in "iu":
                part = part.view(np.uint64 if leaf.dtype == np.uint64 else np.int64)
            views.append(np.moveaxis(part, -1, 1))
            start += leaf.size
        return jax.tree.unflatten(tree, views)


class _Traced(NamedTuple):
    """ψ and its Jacobian as scalar nodes, for a kernel whose operands are like `avals`."""

    avals: list[Aval]
    values: list[Node]
    jacobian: list[Outer]
    weight: Node | None

    @classmethod
    def of(
        cls, psi: Callable[..., Array], avals: Sequence[Aval], rows: int, weighted: bool
    ) -> "_Traced":
        def with_tangent(direction: Array, theta: Array, *rest: Array) -> Any:
            return jax.jvp(lambda at: psi(at, *rest), (theta,), (direction,))

        inputs = [kernels.operand(i, a, 1 <= i <= rows) for i, a in enumerate(avals)]
        direction = build(
            avals[0].shape, lambda j: graph.make("tangent", graph.F64, (), j, graph.TANGENT)
        )
        values, tangents = translate(
            jax.make_jaxpr(with_tangent)(avals[0], *avals), [direction, *inputs]
        )
        if any(x.level & graph.TANGENT for x in values):
            raise Unsupported("a derivative through a loop")
        if not weighted:
            return cls(list(avals), list(values), outer_products(tangents), None)
        weight = kernels.operand(len(avals), _NUMBER, True).item()
        return cls([*avals, _NUMBER], list(values), outer_products(tangents), weight)

    def weighted(self) -> "_Traced":
        factor = self.weight or 1.0
        jacobian: list[Outer] = [
            ([(i, x * factor) for i, x in left], right) for left, right in self.jacobian
        ]
        return self._replace(values=[x * factor for x in self.values], jacobian=jacobian)


def _is_too_large_to_fuse(outers: Sequence[Outer]) -> bool:
    terms = sum(len(left) * len(right) for left, right in outers)
    if terms <= WIDE_AND_LONG:
        return False
    factors = [x for outer in outers for side in outer for _, x in side]
    return terms > MAX_TERMS or len(list(graph.in_order(factors))) > WIDE_AND_LONG


class RowSums:
    """The sums of ψ, its Jacobian and ψψ', in one pass and flattened one after another.

    `psi(theta, *row, *args)` has inputs like `avals`, of which `rows` vary by row.
    """

    def __init__(
        self,
        psi: Callable[..., Array],
        avals: Sequence[Aval],
        rows: int,
        weighted: bool,
        frequency: bool,
    ) -> None:
        _require_float64()
        with graph.new_graph():
            plain = _Traced.of(psi, avals, rows, weighted)
            self.avals, scaled, jacobian, weight = plain.weighted()
            (p,), q = avals[0].shape, len(scaled)
            self.size = q + q * p + q * q
            meat = list(enumerate(scaled)), list(enumerate(plain.values if frequency else scaled))
            self._wide = None
            if _is_too_large_to_fuse([*jacobian, meat]):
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


class LeaveOneOut:
    """Σ t t', with t = (I - Aᵢ A⁻¹)⁻¹ ψᵢ. It is NaN if some row's determinant is below `least`.

    A row's Jacobian Aᵢ is U V' with few columns, so by Woodbury's identity
    t = ψᵢ + U (I - V'A⁻¹U)⁻¹ V'A⁻¹ψᵢ. The other arguments are those of `RowSums`.
    """

    def __init__(
        self,
        psi: Callable[..., Array],
        avals: Sequence[Aval],
        rows: int,
        weighted: bool,
        frequency: bool,
        least: float,
    ) -> None:
        _require_float64()
        (self.size,) = avals[0].shape
        with graph.new_graph():
            traced = _Traced.of(psi, avals, rows, weighted)
            # A frequency weight counts copies, and only one of them is left out.
            inputs, values, jacobian, weight = traced if frequency else traced.weighted()
            inverse = kernels.operand(len(inputs), Aval((self.size, self.size), float), False)
            left_out = woodbury(values, jacobian, inverse, least)
            copies = [x * weight for x in left_out] if weight and frequency else left_out
            plan = Plan(machine.registers().number)
            plan.add_outer(
                (list(enumerate(copies)), list(enumerate(left_out))), lambda i: i * self.size
            )
            plan.finish()
            source, self._scratch = kernels.sum_kernel(
                plan, self.size**2, weight, len(inputs) + 1, machine.registers()
            )
        self.avals, self.code = inputs, machine.load(source)

    def __call__(
        self, operands: Sequence[np.ndarray], inverse: np.ndarray, rows: int
    ) -> np.ndarray:
        _check(operands, self.avals)
        members = len(inverse)
        flat, out = inverse.reshape(members, self.size**2), np.empty((members, self.size**2))
        waiting, scratch = np.full((members, 1), -1.0), machine.aligned(1, self._scratch)
        self.code.bind([*operands, flat, waiting, out, scratch], members, rows)()
        return out.reshape(inverse.shape)
