"""Row functions as native loops over NumPy arrays. Building one may raise `Unsupported`.

`operands` says how the arrays are laid out. A member is one data set of a batch.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._jax import real
from .._types import Array, Tree
from ..tracing import Aval
from . import graph, kernels, machine, special
from .arrays import build
from .doubt import doubt
from .graph import Node, Unsupported
from .memory import aligned, aligned_columns
from .operands import operand_nodes, row_number, stored
from .plan import Plan
from .schedule import interleaved
from .single import in_32_bits
from .summing import sum_kernel
from .tangents import Outer, outer_products, woodbury
from .translate import translate
from .wide import WideSums

# The most products in a fused kernel: those of a GLM with about 125 columns.
MAX_TERMS = 32_000
# With this many products and as many operations, LLVM would take ten seconds to optimise it.
WIDE_AND_LONG = 4000
_NUMBER = Aval((), np.float64)


def check_sizes(operands: Sequence[np.ndarray], avals: Sequence[Aval]) -> None:
    """Refuse operands with the wrong number of elements, since a kernel checks no bounds."""
    if [operand.shape[1] for operand in operands] != [math.prod(aval.shape) for aval in avals]:
        raise ValueError("The operands do not have the shapes that the kernel was compiled for.")


def _require_float64() -> None:
    if real() != np.float64:
        raise Unsupported("32-bit floats")


class RowMap:
    """A kernel that evaluates `function(*inputs)` at every row.

    The inputs are like `avals`, and `by_row` says which of them vary by row. With `numbered`, the
    row's number is one more input, from which a generator of random rows makes its key. Without
    `optimises` it compiles in a third of the time, and runs more slowly.

    Attributes:
        shapes: The shapes and types of the function's result.
        doubts: Whether a last output marks the rows where XLA might round to another result.
        size: The number of outputs for each row.
    """

    def __init__(
        self,
        function: Callable[..., Tree],
        avals: Sequence[Aval],
        by_row: Sequence[bool],
        numbered: bool = False,
        optimises: bool = True,
    ) -> None:
        self.avals = avals
        with graph.new_graph():
            outputs, self.shapes = row_outputs(function, avals, by_row, numbered)
            self.size = len(outputs)
            self.doubts = self.size > sum(leaf.size for leaf in jax.tree.leaves(self.shapes))
            words = list(map(stored, outputs))
            if numbered:
                self.code = generator_code(words, len(avals))
            else:
                source = kernels.map_kernel(words, len(avals), machine.registers().lanes)
                self.code = machine.load(source, effort=2 if optimises else 0)

    def bind(self, operands: Sequence[np.ndarray], out: np.ndarray) -> machine.Call:
        """Return a call that fills `out`, which has shape (members, outputs, rows)."""
        check_sizes([*operands, out], [*self.avals, Aval((self.size,), float)])
        return self.code.bind([*operands, out], members=len(out), rows=out.shape[2])

    def __call__(self, operands: Sequence[np.ndarray], members: int, rows: int) -> np.ndarray:
        """Return the outputs, with shape (members, outputs, rows)."""
        out = aligned_columns(members, self.size, rows=rows)
        self.bind(operands, out)()
        return out

    def as_tree(self, out: np.ndarray) -> Tree:
        """Return views of the outputs in the function's structure, each (members, rows, ...)."""
        members, _, rows = out.shape
        leaves, tree = jax.tree.flatten(self.shapes)
        views = []
        start = 0
        for leaf in leaves:
            part = out[:, start : start + leaf.size].reshape(members, *leaf.shape, rows)
            if leaf.dtype.kind in "iu":
                part = part.view(np.uint64 if leaf.dtype == np.uint64 else np.int64)
            views.append(np.moveaxis(part, -1, 1))
            start += leaf.size
        return jax.tree.unflatten(tree, views)


def row_outputs(
    function: Callable[..., Tree], avals: Sequence[Aval], by_row: Sequence[bool], numbered: bool
) -> tuple[list[Node], Tree]:
    """Return the nodes of a `RowMap`'s outputs, and the shapes and types of its result."""
    _require_float64()
    input_avals = [*avals, Aval((), np.uint32)] if numbered else avals
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*input_avals)
    inputs = [operand_nodes(i, aval, by_row[i]) for i, aval in enumerate(avals)]
    if numbered:
        inputs.append(build((), lambda: graph.convert(row_number(), graph.U32)))
    outputs = [node for result in translate(jaxpr, inputs) for node in result.ravel()]
    is_doubtful = doubt(outputs) if numbered else None
    return outputs if is_doubtful is None else [*outputs, is_doubtful], shapes


def generator_code(
    outputs: Sequence[Node], inputs: int, given: Mapping[Node, Node] | None = None
) -> machine.Code:
    """Compile the kernel that stores random rows. `given` is as for `map_kernel`.

    A generator is a few long chains of steps, so it needs many rows in flight, unless it has so
    many outputs that compiling them would cost more.
    """
    register_lanes = machine.registers().lanes
    lanes = 4 * register_lanes if len(outputs) <= 12 else 16
    order = partial(interleaved, registers_for_a_float=lanes / register_lanes)
    source = kernels.map_kernel(outputs, inputs, lanes, order=order, given=given)
    return machine.load(source, in_order=True)


class RowEquations(NamedTuple):
    """ψ and its Jacobian at one row as scalar nodes, for a kernel with operands like `avals`."""

    avals: list[Aval]
    values: list[Node]
    jacobian: list[Outer]
    weight: Node | None

    @classmethod
    def of(
        cls, psi: Callable[..., Array], avals: Sequence[Aval], rows: int, weighted: bool
    ) -> "RowEquations":
        """Translate ψ, whose inputs are θ, then `rows` that vary by row, then the arguments."""

        def with_tangent(direction: Array, theta: Array, *rest: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda at: psi(at, *rest), (theta,), (direction,))

        def tangent_node(parameter: int) -> Node:
            return graph.make("tangent", real(), (), parameter, graph.TANGENT)

        inputs = [operand_nodes(i, aval, by_row=1 <= i <= rows) for i, aval in enumerate(avals)]
        direction = build(avals[0].shape, tangent_node)
        jaxpr = jax.make_jaxpr(with_tangent)(avals[0], *avals)
        values, tangents = translate(jaxpr, [direction, *inputs])
        if any(value.level & graph.TANGENT for value in values):
            raise Unsupported("a derivative through a loop")
        if not weighted:
            return cls(list(avals), list(values), outer_products(tangents), weight=None)
        weight = operand_nodes(len(avals), _NUMBER, by_row=True).item()
        return cls([*avals, _NUMBER], list(values), outer_products(tangents), weight)

    @property
    def is_linear(self) -> bool:
        """Whether the Jacobian is the same at all parameters, which are the first operand."""
        nodes = graph.in_order(_factors(self.jacobian))
        return not any(node.op == "load" and node.value[0] == 0 for node in nodes)

    def times_weight(self) -> "RowEquations":
        """Return the equations with ψ and its Jacobian multiplied by the row's weight."""
        factor = self.weight or 1.0
        jacobian: list[Outer] = []
        for by_equation, by_parameter in self.jacobian:
            scaled = [(equation, entry * factor) for equation, entry in by_equation]
            jacobian.append((scaled, by_parameter))
        return self._replace(values=[value * factor for value in self.values], jacobian=jacobian)


def _factors(outers: Sequence[Outer]) -> list[Node]:
    return [factor for left, right in outers for _, factor in (*left, *right)]


def _is_too_large_to_fuse(outers: Sequence[Outer]) -> bool:
    """Return whether one kernel for all these products would take too long to compile."""
    terms = sum(len(left) * len(right) for left, right in outers)
    if terms <= WIDE_AND_LONG:
        return False
    return terms > MAX_TERMS or len(graph.in_order(_factors(outers))) > WIDE_AND_LONG


class RowSums:
    """A kernel for the sums of ψ, its Jacobian and ψψ', flattened one after another.

    `psi(theta, *row, *args)` has inputs like `avals`, of which `rows` vary by row. If `weighted`,
    the weights are one more operand. A `frequency` weight enters ψψ' once, and any other twice.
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
        (parameters,) = avals[0].shape
        self._wide: WideSums | None = None
        with graph.new_graph():
            unweighted = RowEquations.of(psi, avals, rows, weighted)
            self.avals, values, jacobian, weight = unweighted.times_weight()
            equations = len(values)
            jacobian_start = equations
            meat_start = jacobian_start + equations * parameters
            self.size = meat_start + equations * equations
            meat_left = list(enumerate(values))
            meat_right = list(enumerate(unweighted.values if frequency else values))

            if _is_too_large_to_fuse([*jacobian, (meat_left, meat_right)]):
                # One matrix holds the Jacobian, and the meat to the right of it.
                shifted_right = [(parameters + column, entry) for column, entry in meat_right]
                self._wide = WideSums(
                    values=values,
                    outers=[*jacobian, (meat_left, shifted_right)],
                    columns=parameters + equations,
                    weight=weight,
                    inputs=len(self.avals),
                )
                return

            plan = Plan(machine.registers().number)
            plan.add_sums(values)
            for outer in jacobian:
                plan.add_outer(outer, lambda equation: jacobian_start + equation * parameters)
            plan.add_outer(
                (meat_left, meat_right), lambda equation: meat_start + equation * equations
            )
            plan.finish()
            kernel = sum_kernel(plan, self.size, weight, len(self.avals), machine.registers())
        self._scratch_size = kernel.scratch_size
        self.code = machine.load(kernel.source)

    def bind(
        self, operands: Sequence[np.ndarray], status: np.ndarray, out: np.ndarray, rows: int
    ) -> Callable[[], None]:
        """Return a call that fills `out`, which has shape (members, size).

        Members whose status is not negative are skipped.
        """
        check_sizes([*operands, out], [*self.avals, Aval((self.size,), float)])
        wide_sums = self._wide
        if wide_sums is None:
            scratch = aligned(1, self._scratch_size)
            return self.code.bind([*operands, status, out, scratch], members=len(out), rows=rows)
        (parameters,) = self.avals[0].shape

        def run() -> None:
            for member in np.flatnonzero(status < 0).tolist():
                score, matrix = wide_sums(operands, member, rows)
                jacobian = matrix[:, :parameters]
                meat = matrix[:, parameters:]
                out[member] = np.concatenate([score, jacobian.ravel(), meat.ravel()])

        return run


class RoughSums:
    """A kernel in 32 bits for the sums of ψ, its Jacobian and ψ², flattened one after another.

    The arguments and the operands are those of `RowSums`. It is refused where it would save little.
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
        (parameters,) = avals[0].shape
        with graph.new_graph():
            with special.recording() as calls:
                unweighted = RowEquations.of(psi, avals, rows, weighted)
            if unweighted.is_linear:
                raise Unsupported("one step solves linear equations")
            self.avals, values, jacobian, weight = unweighted.times_weight()
            if _is_too_large_to_fuse(jacobian):
                raise Unsupported("too many products")
            equations = len(values)
            squares_start = equations * (1 + parameters)
            self.size = squares_start + equations
            others = unweighted.values if frequency else values

            plan = Plan(machine.registers().number)
            plan.add_sums(values)
            for outer in jacobian:
                plan.add_outer(outer, lambda equation: equations + equation * parameters)
            squares = [value * other for value, other in zip(values, others, strict=True)]
            plan.add_sums(squares, squares_start)
            plan.finish()
            plan.replace_factors(in_32_bits(calls))
            kernel = sum_kernel(plan, self.size, weight, len(self.avals), machine.registers())
        self._scratch_size = kernel.scratch_size
        self.code = machine.load(kernel.source)

    def bind(
        self, operands: Sequence[np.ndarray], status: np.ndarray, out: np.ndarray, rows: int
    ) -> machine.Call:
        """Return a call like that of `RowSums.bind`."""
        check_sizes([*operands, out], [*self.avals, Aval((self.size,), float)])
        scratch = aligned(1, self._scratch_size)
        return self.code.bind([*operands, status, out, scratch], members=len(out), rows=rows)


class LeaveOneOut:
    """A kernel for Σ t t', with t = (I - Aᵢ A⁻¹)⁻¹ ψᵢ, where A is the sum of the Jacobians Aᵢ.

    A row's Jacobian is U V' with few columns, so by Woodbury's identity
    t = ψᵢ + U (I - V'A⁻¹U)⁻¹ V'A⁻¹ψᵢ. The sum is NaN if that matrix's determinant is below `least`
    for some row. The other arguments are those of `RowSums`.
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
            equations = RowEquations.of(psi, avals, rows, weighted)
            # A frequency weight counts copies, and only one of them is left out.
            if not frequency:
                equations = equations.times_weight()
            self.avals, values, jacobian, weight = equations
            matrix_aval = Aval((self.size, self.size), float)
            inverse = operand_nodes(len(self.avals), matrix_aval, by_row=False)
            left_out = woodbury(values, jacobian, inverse, least)
            all_copies = left_out
            if frequency and weight is not None:
                all_copies = [value * weight for value in left_out]
            plan = Plan(machine.registers().number)
            outer = (list(enumerate(all_copies)), list(enumerate(left_out)))
            plan.add_outer(outer, lambda equation: equation * self.size)
            plan.finish()
            inputs = len(self.avals) + 1
            kernel = sum_kernel(plan, self.size**2, weight, inputs, machine.registers())
        self._scratch_size = kernel.scratch_size
        self.code = machine.load(kernel.source)

    def __call__(
        self, operands: Sequence[np.ndarray], inverse: np.ndarray, rows: int
    ) -> np.ndarray:
        """Return the sums, given A⁻¹. Both have shape (members, parameters, parameters)."""
        check_sizes(operands, self.avals)
        members = len(inverse)
        flat_inverse = inverse.reshape(members, self.size**2)
        status = np.full((members, 1), -1.0)  # so that no member is skipped
        out = np.empty((members, self.size**2))
        scratch = aligned(1, self._scratch_size)
        self.code.bind([*operands, flat_inverse, status, out, scratch], members, rows)()
        return out.reshape(inverse.shape)
