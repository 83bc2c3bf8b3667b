"""Write the kernel that sums products of row values over each data set, as a `Plan` asks.

The plan gives each distinct product a slot. A slot's running sum is a vector, whose lanes are added
at the end. Each result is then put together from these totals, times scales that no row changes.

The rows are taken a block at a time. One loop stores some values of each row, with zero for a row
that is left out. Others then add up the products, as many at once as the registers allow.

The scratch space holds, in order: the running sums, a block of rows of each stored value, the
totals, and the scales.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise, product
from typing import NamedTuple

from .emit import scalar_type
from .graph import ROW, Node, apply, const, in_order, make
from .kernels import KernelWriter
from .machine import Registers
from .plan import Plan
from .stages import values_to_store, vanishing
from .whole import length

_SPARE_VECTORS = 2  # after each block, to keep the blocks off each other's cache sets
# The first loop of a row function with at most this many operations takes several vectors at once.
# A longer one has enough independent work as it is, and would take longer to compile.
_SHORT = 200
_SPARE_REGISTERS = 8  # for the factors, beside the running sums


class SumKernel(NamedTuple):
    """A kernel's LLVM IR, and the number of floats in the scratch space that it needs."""

    source: str
    scratch_size: int


def sum_kernel(
    plan: Plan, size: int, weight: Node | None, inputs: int, registers: Registers
) -> SumKernel:
    """Return a kernel that gives `size` sums for each member.

    Its operands are the inputs, each member's status, the result, and the scratch space. A member
    is skipped unless its status is negative. Rows of zero weight are left out, whatever they hold.
    The products are summed in the type of the plan's factors.
    """
    return _SumWriter(plan, weight, inputs, registers).write(size)


def _with_stored_values(plan: Plan) -> tuple[list[tuple[Node, Node]], list[Node]]:
    """Return the plan's single products, and the values that the first loop is to store."""
    if plan.tiles:
        return [], list(dict.fromkeys(factor for tile in plan.tiles for factor in tile))
    factors = [factor for pair in plan.products for factor in pair]
    stored = values_to_store(factors)
    zeros = vanishing(factors, stored)
    # Once stored, this is 0 in a row that is left out, and so clears a product that would not be.
    one = const(1, factors[0].dtype)
    is_present = make("fabs", one.dtype, (one,), level=ROW)
    products = []
    for left, right in plan.products:
        if left not in zeros and right not in zeros:
            right = right * is_present
            stored = list(dict.fromkeys([*stored, is_present]))
        products.append((left, right))
    return products, stored


class _SumWriter(KernelWriter):
    """Writes one kernel of sums."""

    def __init__(self, plan: Plan, weight: Node | None, inputs: int, registers: Registers) -> None:
        self.products, self.stored = _with_stored_values(plan)
        dtype = self.stored[0].dtype
        self.register_lanes = registers.lanes * 8 // dtype.itemsize
        self.is_short = length(in_order(self.stored, skip=lambda node: not node.level)) <= _SHORT
        rows_at_once = 4 * registers.lanes if self.is_short else max(self.register_lanes, 8)
        super().__init__(rows_at_once, inputs + 3)
        self.plan = plan
        self.registers = registers
        self.dtype = dtype
        self.register_type = f"<{self.register_lanes} x {scalar_type(dtype)}>"
        self.register_suffix = f"v{self.register_lanes}f{8 * dtype.itemsize}"
        self.status_operand = inputs
        self.result_operand = inputs + 1
        self.scratch = self.addresses[inputs + 2]
        self.keep = None if weight is None else apply("ne", weight, 0.0)
        self.slots = len(plan.products) + len(plan.tiles) * math.prod(plan.tile)

        # Vectors of rows in a block: few enough for the blocks of all values to stay in cache.
        self.block_length = 32 if len(self.stored) <= 12 else 16
        spacing = self.block_length + _SPARE_VECTORS
        self.blocks = {node: self.slots + i * spacing for i, node in enumerate(self.stored)}
        self.scratch_vectors = self.slots + len(self.stored) * spacing

        self.scale_places: dict[Node, int] = {}
        for _, _, *scales in plan.terms:
            for scale in scales:
                self.scale_places.setdefault(scale, len(self.scale_places))

    def write(self, size: int) -> SumKernel:
        """Write the whole kernel, for a result with `size` elements."""
        totals = self.at(self.register_type, self.scratch, self.scratch_vectors)
        scales = self.at("double", totals, self.slots)
        with self.for_each_member(), self._if_unfinished():
            needed = [*self.stored, *(factor for pair in self.products for factor in pair)]
            needed += self.scale_places
            if self.keep is not None:
                needed.append(self.keep)
            self.hoist(needed)
            self._store_scales(scales)
            self._sum_by_blocks()
            self._add_lanes(totals)
            self._assemble_result(size, totals, scales)
        numbers = self.scratch_vectors * self.registers.lanes + self.slots + len(self.scale_places)
        return SumKernel(self.module(), numbers)

    @contextmanager
    def _if_unfinished(self) -> Iterator[None]:
        """Run what the block writes only if the member's status is negative.

        The emitter's one construct is a loop, so this is a loop that runs at most once.
        """
        with self.loop([("i1", "true")]) as ((is_first_pass,), next_state, name):
            status = self.load("double", self.member_addresses[self.status_operand], 0)
            is_unfinished = self.let(f"fcmp olt double {status}, 0.0")
            self.leave_unless(self.let(f"and i1 {is_first_pass}, {is_unfinished}"), name)
            next_state[0] = "false"
            yield

    def _store_scales(self, scales: str) -> None:
        for node, place in self.scale_places.items():
            value = self.let(f"extractelement {self.real} {self.value(node)}, i32 0")
            self.store("double", value, scales, place)

    def _sum_by_blocks(self) -> None:
        with self.count(0, self.slots) as (slot, _, _):
            self.store(self.register_type, "zeroinitializer", self.scratch, slot)
        with self.count(0, "%rows", self.block_length * self.register_lanes) as (first_row, _, _):
            filled = self._fill_blocks(first_row)
            if self.plan.tiles:
                self._add_tiles(filled)
            else:
                self._add_single_products(filled)

    def _fill_blocks(self, first_row: str) -> str:
        """Store each value from `first_row` on, and return how many vectors of a block it took."""
        rows_left = self.let(f"sub i64 %rows, {first_row}")
        block_rows = str(self.block_length * self.register_lanes)
        rows = self.call("i64", "llvm.smin.i64", ("i64", rows_left), ("i64", block_rows))
        whole = "0"
        if self.is_short and self.keep is None:  # masks would be much of such a loop's work
            whole = self.let(f"and i64 {rows}, {-self.lanes}")
            with self.count(0, whole, self.lanes) as (offset, _, _):
                self.start_whole_rows(self.let(f"add i64 {first_row}, {offset}"))
                self._store_values(offset)
        with self.count(whole, rows, self.lanes) as (offset, _, _):
            self.start_rows(self.let(f"add i64 {first_row}, {offset}"), self.keep)
            self._store_values(offset)
        rounded_up = self.let(f"add i64 {rows}, {self.register_lanes - 1}")
        return self.let(f"udiv i64 {rounded_up}, {self.register_lanes}")

    def _store_values(self, offset: str) -> None:
        """Store the present rows of each value, so many rows into its block."""
        kind = self.type(self.dtype)
        self.outline_if_long(self.stored)
        origin = self.at(scalar_type(self.dtype), self.scratch, offset)
        for node, block in self.blocks.items():
            value = self.choose(self.live, kind, self.value(node), "zeroinitializer")
            address = self.at(self.register_type, origin, block)
            self.do(f"store {kind} {value}, ptr {address}, align 8")

    def _add_single_products(self, filled: str) -> None:
        """Add the single products, in even groups that leave some registers for their factors."""
        groups = math.ceil(len(self.products) / (self.registers.number - _SPARE_REGISTERS))
        bounds = [len(self.products) * group // groups for group in range(groups + 1)]
        for start, stop in pairwise(bounds):
            pairs = self.products[start:stop]
            factors = [factor for pair in pairs for factor in pair]
            nodes = in_order(factors, skip=lambda node: node in self.blocks or not node.level)
            given = dict.fromkeys([*factors, *(arg for node in nodes for arg in node.args)])
            with (
                self.with_fewer_lanes(
                    self.register_lanes, [node for node in given if not node.level]
                ),
                self._running_sums(start, len(pairs), filled) as (vector, sums),
            ):
                for node in filter(self.blocks.__contains__, given):
                    block = self.at(self.register_type, self.scratch, self.blocks[node])
                    self.values[node] = self.load(self.register_type, block, vector)
                for i, (left, right) in enumerate(pairs):
                    if right.equals(1):
                        sums[i] = self.let(
                            f"fadd contract {self.register_type} {self.value(left)}, {sums[i]}"
                        )
                    else:
                        sums[i] = self._multiply_add(self.value(left), self.value(right), sums[i])

    def _add_tiles(self, filled: str) -> None:
        """Add every tile: the products of a few left factors with a few right ones."""
        height, width = self.plan.tile
        table = self.constants([self.blocks[factor] for tile in self.plan.tiles for factor in tile])
        with self.count(0, len(self.plan.tiles)) as (tile, _, _):
            places = self._table_row(table, tile, height + width)
            blocks = [self.at(self.register_type, self.scratch, place) for place in places]
            first_slot = self.let(f"mul i64 {tile}, {height * width}")
            with self._running_sums(first_slot, height * width, filled) as (vector, sums):
                values = [self.load(self.register_type, block, vector) for block in blocks]
                for i, (left, right) in enumerate(product(values[:height], values[height:])):
                    sums[i] = self._multiply_add(left, right, sums[i])

    @contextmanager
    def _running_sums(
        self, first_slot: str | int, slots: int, filled: str
    ) -> Iterator[tuple[str, list[str]]]:
        """Loop over the vectors of a block. Yield the index, and the sums to be added to.

        A block is summed from zero before it joins the rest, which loses fewer digits.
        """
        kind = self.register_type
        zeros = ["zeroinitializer"] * slots
        with self.count(0, filled, 1, zeros, kind) as (vector, sums, next_sums):
            yield vector, next_sums
        address = self.at(kind, self.scratch, first_slot)
        for i, of_block in enumerate(sums):
            total = self.let(f"fadd {kind} {self.load(kind, address, i)}, {of_block}")
            self.store(kind, total, address, i)

    def _add_lanes(self, totals: str) -> None:
        """Store each slot's total, which is the sum of the lanes of its running sum."""
        number_type = scalar_type(self.dtype)
        with self.count(0, self.slots) as (slot, _, _):
            total = self.call(
                number_type,
                f"llvm.vector.reduce.fadd.{self.register_suffix}",
                (number_type, "-0.0"),
                (self.register_type, self.load(self.register_type, self.scratch, slot)),
                flags="reassoc",
            )
            if number_type != "double":
                total = self.let(f"fpext {number_type} {total} to double")
            self.store("double", total, totals, slot)

    def _assemble_result(self, size: int, totals: str, scales: str) -> None:
        """Clear the result, and add to it each term of the plan: a total times two scales."""
        with self.count(0, size) as (element, _, _):
            self.store("double", "0.0", self.element_address(self.result_operand, element), 0)
        entries: list[int] = []
        for position, slot_number, left, right in self.plan.terms:
            entries += (position, slot_number, self.scale_places[left], self.scale_places[right])
        term_table = self.constants(entries)
        with self.count(0, len(self.plan.terms)) as (term, _, _):
            element, slot, *scale_places = self._table_row(term_table, term, 4)
            value = self.load("double", totals, slot)
            for place in scale_places:
                value = self.let(f"fmul double {value}, {self.load('double', scales, place)}")
            address = self.element_address(self.result_operand, element)
            so_far = self.load("double", address, 0)
            self.store("double", self.let(f"fadd double {so_far}, {value}"), address, 0)

    def _multiply_add(self, left: str, right: str, onto: str) -> str:
        """Return `left * right + onto`, for vectors that fill one register."""
        kind = self.register_type
        name = f"llvm.fmuladd.{self.register_suffix}"
        return self.call(kind, name, (kind, left), (kind, right), (kind, onto))

    def _table_row(self, table: str, row: str, width: int) -> list[str]:
        """Return one row of a constant table that has `width` integers in each."""
        start = self.at("i32", table, self.let(f"mul i64 {row}, {width}"))
        return [self.let(f"sext i32 {self.load('i32', start, i)} to i64") for i in range(width)]
