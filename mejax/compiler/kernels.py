"""Write a loop over the rows of each data set as LLVM IR, and the kernel that stores each result.

A kernel works on a vector of rows at once, with one row in each lane. It is called with a table
that holds, for each operand, its address and the strides of its members and of its elements. The
strings that pass between the functions here are the names of values in the IR.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .emit import EVERY_LANE, Order
from .graph import F64, I64, Node
from .outlining import OutliningEmitter

# How many rows ahead to ask for a column. A chunk of data sets seldom stays in cache.
AHEAD = 128
_NUMBERS_IN_CACHE_LINE = 8


class _Strides(NamedTuple):
    """How many numbers lie between two members of an operand, and between two elements."""

    member: str
    element: str


class KernelWriter(OutliningEmitter):
    """An emitter that also knows the operands, and which member and rows the loop has reached."""

    def __init__(self, lanes: int, operands: int, order: Order = list) -> None:
        super().__init__(lanes, order)
        self.addresses = [self.load("ptr", "%table", 3 * i) for i in range(operands)]
        self._strides = []
        for i in range(operands):
            member_stride = self.load("i64", "%table", 3 * i + 1)
            element_stride = self.load("i64", "%table", 3 * i + 2)
            self._strides.append(_Strides(member_stride, element_stride))
        self.member_addresses: list[str] = []  # where the present member starts, in each operand
        self.in_range = ""  # the lanes that are not past the last row
        self._first_row = ""
        self._row_numbers = ""

    @contextmanager
    def for_each_member(self) -> Iterator[None]:
        """Repeat what the block writes for each data set."""
        with self.count("%first_member", "%members") as (member, _, _):
            self.member_addresses = []
            for address, strides in zip(self.addresses, self._strides, strict=True):
                offset = self.let(f"mul i64 {member}, {strides.member}")
                self.member_addresses.append(self.at("double", address, offset))
            yield

    def element_address(self, operand: int, element: int | str) -> str:
        """Return the address of an element of the present member, at its first row."""
        offset = self.let(f"mul i64 {self._strides[operand].element}, {element}")
        return self.at("double", self.member_addresses[operand], offset)

    def start_rows(self, first_row: str, keep: Node | None = None) -> None:
        """Move to the vector of rows that starts at `first_row`.

        A lane is live if it holds a row for which `keep` is true. The other lanes read no data, and
        keep no loop running.
        """
        integers = self.type(I64)
        lane_numbers = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
        self._first_row = first_row
        first_rows = self.spread("i64", first_row)
        self._row_numbers = self.let(f"add {integers} {first_rows}, <{lane_numbers}>")
        row_counts = self.spread("i64", "%rows")
        self.in_range = self.let(f"icmp slt {integers} {self._row_numbers}, {row_counts}")
        self.live = self.in_range
        if keep is not None:
            self.live = self.let(f"and {self.flags} {self.in_range}, {self.value(keep)}")

    def start_whole_rows(self, first_row: str) -> None:
        """Move to a vector of rows that is known to end before the last row does."""
        self.start_rows(first_row)
        self.in_range = self.live = EVERY_LANE

    def instruction(self, node: Node, args: list[str]) -> str:
        """Write one node, which here may also read an operand, and return its value."""
        if node.op == "row":
            return self._row_numbers
        if node.op == "lookup":
            return self._gather(args[0], *node.value)
        if node.op != "load":
            return super().instruction(node, args)
        address = self.element_address(*node.value)
        if node.level:
            return self._load_rows(address)
        return self.spread("double", self.load("double", address, 0))

    def _load_rows(self, column: str) -> str:
        """Return the present rows of a column, with zero in the lanes that are not live."""
        address = self.at("double", column, self._first_row)
        for line in range(0, self.lanes, _NUMBERS_IN_CACHE_LINE):
            self.call(
                "void",
                "llvm.prefetch.p0",  # a hint, which cannot fault past the end
                ("ptr", self.at("double", address, AHEAD + line)),
                ("i32", "0"),  # to be read
                ("i32", "3"),  # into the nearest cache
                ("i32", "1"),  # as data
            )
        if self.live == EVERY_LANE:
            return self.let(f"load {self.real}, ptr {address}, align 8")
        return self.call(
            self.real,
            f"llvm.masked.load.{self.suffix(F64)}.p0",
            ("ptr", address),
            ("i32", "8"),  # the alignment
            (self.flags, self.live),
            (self.real, "zeroinitializer"),
        )

    def _gather(self, places: str, source: str, table: Any) -> str:
        """Return each lane's element of a table. `indexing` has kept the places within it.

        The table is the bytes of some "constants", or else an operand and its first element.
        """
        integers = self.type(I64)
        if source == "constants":
            start = self.constants(np.frombuffer(table, np.int32).tolist())
        else:
            operand, first_element = table
            start = self.element_address(operand, first_element)
            strides = self.spread("i64", self._strides[operand].element)
            places = self.let(f"mul {integers} {places}, {strides}")
        addresses = self.let(f"getelementptr double, ptr {start}, {integers} {places}")
        return self.call(
            self.real,
            f"llvm.masked.gather.{self.suffix(F64)}.v{self.lanes}p0",
            (f"<{self.lanes} x ptr>", addresses),
            ("i32", "4"),  # the alignment
            (self.flags, EVERY_LANE),
            (self.real, "zeroinitializer"),
        )


def map_kernel(
    outputs: Sequence[Node],
    inputs: int,
    lanes: int,
    keep: Node | None = None,
    order: Order = list,
    given: Mapping[Node, Node] | None = None,
) -> str:
    """Return the source of a kernel that stores the outputs for each row.

    Its operands are the inputs, and then the result. Where `keep` is false no loop is run, so the
    outputs must give those rows a value that does not depend on one. A node that is among those
    `given` is not computed, but has the value of the node that is given for it.
    """
    writer = KernelWriter(lanes, inputs + 1, order)
    with writer.for_each_member():
        writer.hoist(outputs)
        with writer.count("%first_row", "%rows", lanes) as (row, _, _):
            writer.start_rows(row, keep)
            for node, source in (given or {}).items():
                writer.values[node] = writer.value(source)
            # Nothing is stored until all is computed, so the result may overwrite an input.
            values = writer.all_values(outputs)
            addresses = []
            for element in range(len(values)):
                column = writer.element_address(inputs, element)
                addresses.append(writer.at("double", column, row))
            _store_rows(writer, row, values, addresses)
    return writer.module()


def _store_rows(writer: KernelWriter, row: str, values: list[str], addresses: list[str]) -> None:
    """Store a vector of rows. A mask is slow on some processors, so only the last takes one."""
    end = writer.let(f"add i64 {row}, {writer.lanes}")
    is_whole = writer.let(f"icmp sle i64 {end}, %rows")
    writer.do(f"br i1 {is_whole}, label %whole, label %part")

    writer.label("whole")
    for value, address in zip(values, addresses, strict=True):
        writer.do(f"store {writer.real} {value}, ptr {address}, align 8")
    writer.do("br label %stored")

    writer.label("part")
    for value, address in zip(values, addresses, strict=True):
        writer.call(
            "void",
            f"llvm.masked.store.{writer.suffix(F64)}.p0",
            (writer.real, value),
            ("ptr", address),
            ("i32", "8"),  # the alignment
            (writer.flags, writer.in_range),
        )
    writer.do("br label %stored")
    writer.label("stored")
