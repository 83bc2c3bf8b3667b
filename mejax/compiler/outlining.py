"""Write a long computation as calls of a few short functions, one for each form of piece.

LLVM takes many seconds over a long run of code, and the processor then cannot keep it in cache. So
a piece that repeats is compiled once. Values pass between pieces through slots on the stack, and a
table tells each call which slots and constants are its own.
"""

from collections import ChainMap
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .emit import ATTRIBUTES, Emitter, Order
from .graph import BOOL, I64, Node, in_order
from .ordering import reordered
from .pieces import Piece, cut
from .whole import expansion, length

# With fewer operations than this, one run of code compiles quickly and runs faster.
LONG = 4000
# Functions cost a little speed, so they must leave at most this share of the code to be compiled,
# unless it is very long. LLVM's time for one run of code grows faster than its length.
_LARGEST_SHARE = 0.4
_VERY_LONG = 16_000
_MANY_HOISTED = 600  # operations that are the same in every row
_MANY_LOADS = 16  # from one operand, which are then made in a loop
# These read the state of the kernel, which a function cannot see.
_IN_THE_KERNEL = frozenset({"loop", "result", "lookup"})
_UNREAD = 0  # the slot for a result that only other pieces of the same form need to keep
_WORD = 8  # bytes in an entry of a table, and in each lane of a slot


class _InSlot(str):
    """Stands for a value that is on the stack. Its text is the slot's offset in bytes."""


class _Call(NamedTuple):
    """One piece with its slots.

    Attributes:
        piece: The operations.
        inputs: The slot of each of its inputs.
        results: The slot for each operation whose result is needed later, by its position.
        line: The line of the kernel that is kept for the call.
    """

    piece: Piece
    inputs: list[int]
    results: dict[int, int]
    line: int


def _share_to_compile(steps: Sequence[Piece | Node]) -> float:
    """Return the share of the operations that is left once each form of piece is written once."""
    pieces = [step for step in steps if isinstance(step, Piece)]
    distinct = {piece.form: piece for piece in pieces}.values()
    everything = sum(length(piece.nodes) for piece in pieces)
    return sum(length(piece.nodes) for piece in distinct) / max(everything, 1)


def _steps(order: Sequence[Node]) -> Iterator[Piece | Node]:
    """Yield the pieces, and between them each operation that only the kernel itself can do."""
    for in_kernel, group in groupby(reordered(order), lambda node: node.op in _IN_THE_KERNEL):
        nodes = list(group)
        yield from nodes if in_kernel else cut(nodes)


def _bits(constant: Node) -> int:
    """Return a constant as an entry of a table."""
    return int(constant.value.view(f"i{constant.dtype.itemsize}"))


class OutliningEmitter(Emitter):
    """An emitter that can put a long computation in functions.

    A node's entry in `values` may then stand for a slot, so read it with `value`.
    """

    def __init__(self, lanes: int, order: Order = list) -> None:
        super().__init__(lanes, order)
        self._slot_count = 1
        self._free_slots: list[int] = []
        self._line_of_slots = self._keep_line()

    def hoist(self, roots: Iterable[Node]) -> None:
        roots = list(roots)
        order = in_order(roots, skip=self.values.__contains__)
        fixed = [node for node in order if not node.level]
        # They then go on the stack once, and not again for each row.
        if length(fixed) >= _MANY_HOISTED and length(order) >= LONG:
            used = [*roots, *(arg for node in order if node.level for arg in node.args)]
            self._outline(fixed, list(_steps(fixed)), [node for node in used if not node.level])
        super().hoist(roots)

    def value(self, root: Node) -> str:
        return self._fetched(root, super().value(root))

    def operands(self, node: Node) -> list[str]:
        return list(map(self._fetched, node.args, super().operands(node)))

    def all_values(self, roots: Sequence[Node]) -> list[str]:
        self.outline_if_long(roots)
        return list(map(self._fetched, roots, super().all_values(roots)))

    def instruction(self, node: Node, args: list[str]) -> str:
        if node.op != "whole":
            return super().instruction(node, args)
        operand, result = expansion(node)
        outside = self.values
        self.values = ChainMap({operand: args[0]})
        value = self.value(result)
        self.values = outside
        return value

    def outline_if_long(self, roots: Sequence[Node]) -> None:
        """Compute these nodes now if they take many operations. `value` gives them either way."""
        order = in_order(roots, skip=self.values.__contains__)
        instructions = length(order)
        if instructions < LONG:
            return
        steps = list(_steps(order))
        if instructions >= _VERY_LONG or _share_to_compile(steps) <= _LARGEST_SHARE:
            self._outline(order, steps, roots)

    def _outline(
        self, order: Sequence[Node], steps: Sequence[Piece | Node], roots: Sequence[Node]
    ) -> None:
        """Compute the nodes in `order`, and keep the values of the roots among them."""
        last_uses: dict[Node, int] = {}
        for number, step in enumerate(steps):
            reads = step.inputs if isinstance(step, Piece) else step.args
            last_uses.update(dict.fromkeys(reads, number))
        last_uses.update(dict.fromkeys(roots, len(steps)))

        earlier = {node for node in last_uses if isinstance(self.values.get(node), _InSlot)}
        slots = self._load_in_loops(order)
        calls: dict[Hashable, list[_Call]] = {}
        for number, step in enumerate(steps):
            if isinstance(step, Piece):
                call = self._place(step, slots, earlier, last_uses)
                calls.setdefault(step.form, []).append(call)
            else:
                self.values[step] = self.instruction(step, list(map(self.value, step.args)))
            for node in step.inputs if isinstance(step, Piece) else step.args:
                if last_uses[node] == number and node in slots:
                    self._release(node, slots.pop(node))
        for alike in calls.values():
            self._write_calls(alike)
        size = self._slot_count * self.lanes * _WORD
        self._lines[self._line_of_slots] = f"%slots = alloca [{size} x i8], align 64"

    # The slots

    def _fetched(self, node: Node, value: str) -> str:
        return self._load_slot(node.dtype, value) if isinstance(value, _InSlot) else value

    def _new_slot(self) -> int:
        if self._free_slots:
            return self._free_slots.pop()
        self._slot_count += 1
        return (self._slot_count - 1) * self.lanes * _WORD

    def _release(self, node: Node, slot: int) -> None:
        self._free_slots.append(slot)
        if isinstance(self.values[node], _InSlot):
            del self.values[node]

    def _load_slot(self, dtype: np.dtype, slot: str | int) -> str:
        kind = self.type(I64 if dtype == BOOL else dtype)
        value = self.let(f"load {kind}, ptr {self.at('i8', '%slots', slot)}, align {_WORD}")
        return self.let(f"icmp slt {kind} {value}, zeroinitializer") if dtype == BOOL else value

    def _store_slot(self, dtype: np.dtype, value: str, slot: str | int) -> None:
        kind = self.type(I64 if dtype == BOOL else dtype)
        if dtype == BOOL:  # packing flags into bits would be slow without AVX-512
            value = self.let(f"sext {self.flags} {value} to {kind}")
        self.do(f"store {kind} {value}, ptr {self.at('i8', '%slots', slot)}, align {_WORD}")

    def _load_in_loops(self, order: Sequence[Node]) -> dict[Node, int]:
        """Copy to the stack the elements of each operand that has many, and return their slots."""
        by_operand: dict[int, list[Node]] = {}
        for node in order:
            if node.op == "load":
                by_operand.setdefault(node.value[0], []).append(node)
        slots = {}
        for operand, loads in by_operand.items():
            if len(loads) < _MANY_LOADS:
                continue
            for load in loads:
                slots[load] = self._new_slot()
                self.values[load] = _InSlot(slots[load])
            elements = self._table([load.value[1] for load in loads])
            places = self._table([slots[load] for load in loads])
            first = loads[0]
            with self.count(0, len(loads)) as (index, _, _):
                source = (operand, self.load("i64", elements, index))
                any_load = Node("load", first.dtype, (), source, first.level, first.id)
                value = self.instruction(any_load, [])
                self._store_slot(first.dtype, value, self.load("i64", places, index))
        return slots

    def _place(
        self, piece: Piece, slots: dict[Node, int], earlier: set[Node], last_uses: dict[Node, int]
    ) -> _Call:
        """Put a piece's inputs on the stack, and find room there for its results.

        `slots` holds those of this computation. The values from `earlier` ones stay where they are.
        """
        for node in piece.inputs:
            if node not in slots and node not in earlier:
                slots[node] = self._new_slot()
                self._store_slot(node.dtype, self.value(node), slots[node])
        inputs = [
            int(self.values[node]) if node in earlier else slots[node] for node in piece.inputs
        ]
        results = {}
        for position, node in enumerate(piece.nodes):
            if node in last_uses:
                results[position] = slots[node] = self._new_slot()
                self.values[node] = _InSlot(slots[node])
        return _Call(piece, inputs, results, self._keep_line())

    # The functions

    def _keep_line(self) -> int:
        """Return the number of an empty line, to be written later."""
        self.do("")
        return len(self._lines) - 1

    def _table(self, entries: Sequence[int]) -> str:
        """Return a read-only table of 64-bit integers."""
        return self.constants(np.array(entries, np.int64).view(np.int32).tolist())

    @contextmanager
    def _function(self, name: str) -> Iterator[None]:
        """Make what the block writes into a function of the slots and of a row of a table."""
        start = len(self._lines)
        yield
        opening = f"define private void {name}(ptr %slots, ptr %entries) {ATTRIBUTES} {{"
        self._header["\n".join([opening, *self._lines[start:], "ret void", "}"])] = None
        del self._lines[start:]

    def _write_calls(self, calls: Sequence[_Call]) -> None:
        """Write the function for pieces of one form, and each call of it."""
        columns: dict[tuple[int, ...], int] = {}
        name = f"@piece{calls[0].line}"
        with self._function(name):
            self._write_body(calls, columns)
        rows = [entry for row in zip(*columns, strict=True) for entry in row]
        table = self._table(rows) if rows else "null"
        for number, call in enumerate(calls):
            row = f"getelementptr (i64, ptr {table}, i64 {number * len(columns)})"
            self._lines[call.line] = f"call void {name}(ptr %slots, ptr {row})"

    def _write_body(self, calls: Sequence[_Call], columns: dict[tuple[int, ...], int]) -> None:
        """Write the pieces' operations. What differs between them joins the table's `columns`."""

        def entry(*by_call: int) -> str | int:
            if len(set(by_call)) == 1:
                return by_call[0]
            return self.load("i64", "%entries", columns.setdefault(by_call, len(columns)))

        def constant(*by_call: Node) -> str:
            first = by_call[0]
            if len(set(by_call)) == 1:
                return self.instruction(first, [])
            bits = entry(*map(_bits, by_call))
            width = 1 if first.dtype == BOOL else 8 * first.dtype.itemsize
            if width < 64:
                bits = self.let(f"trunc i64 {bits} to i{width}")
            integers = f"<{self.lanes} x i{width}> {self.spread(f'i{width}', str(bits))}"
            return self.let(f"bitcast {integers} to {self.type(first.dtype)}")

        constants = zip(*(call.piece.constants for call in calls), strict=True)
        inputs = zip(*(call.inputs for call in calls), strict=True)
        kept = {position for call in calls for position in call.results}
        values: dict[Node, str] = {}
        for position, node in enumerate(calls[0].piece.nodes):
            args = []
            for arg in node.args:
                if arg.op == "const":
                    values[arg] = constant(*next(constants))
                elif arg not in values:
                    values[arg] = self._load_slot(arg.dtype, entry(*next(inputs)))
                args.append(values[arg])
            values[node] = self.instruction(node, args)
            if position in kept:
                slots = (call.results.get(position, _UNREAD) for call in calls)
                self._store_slot(node.dtype, values[node], entry(*slots))
