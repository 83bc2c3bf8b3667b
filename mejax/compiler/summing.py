"""Write the kernel that sums products of row values over each data set, as a `Plan` asks.

The plan gives each distinct product a slot. A slot's running sum is a vector, whose lanes are added
at the end. Each result is then put together from these totals, times scales that no row changes.

The scratch space holds, in order: the running sums, a block of rows of each factor, the totals,
and the scales.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise, product
from typing import NamedTuple

from .graph import Node, apply
from .kernels import KernelWriter
from .machine import Registers
from .plan import Plan

_ROWS_AT_ONCE = 8
_SPARE_VECTORS = 2  # after each block, to keep the blocks off each other's cache sets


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
    """
    return _SumWriter(plan, weight, inputs, registers).write(size)


class _SumWriter(KernelWriter):
    """Writes one kernel of sums."""

    def __init__(self, plan: Plan, weight: Node | None, inputs: int, registers: Registers) -> None:
        super().__init__(_ROWS_AT_ONCE, inputs + 3)
        self.plan = plan
        self.registers = registers
        self.register_type = f"<{registers.lanes} x double>"
        self.status_operand = inputs
        self.result_operand = inputs + 1
        self.scratch = self.addresses[inputs + 2]
        self.keep = None if weight is None else apply("ne", weight, 0.0)
        self.slots = len(plan.products) + len(plan.tiles) * math.prod(plan.tile)

        groups = (*plan.tiles, *plan.products)
        self.factors = list(dict.fromkeys(factor for group in groups for factor in group))
        # Vectors of rows in a block: few enough for the blocks of all factors to stay in cache.
        self.block_length = 32 if len(self.factors) <= 24 else 16

        self.scale_places: dict[Node, int] = {}
        for _, _, *scales in plan.terms:
            for scale in scales:
                self.scale_places.setdefault(scale, len(self.scale_places))

    def write(self, size: int) -> SumKernel:
        """Write the whole kernel, for a result with `size` elements."""
        vectors = self.slots + len(self.factors) * (self.block_length + _SPARE_VECTORS)
        totals = self.at(self.register_type, self.scratch, vectors)
        scales = self.at("double", totals, self.slots)
        with self.for_each_member(), self._if_unfinished():
            needed = [*self.factors, *self.scale_places]
            if self.keep is not None:
                needed.append(self.keep)
            self.hoist(needed)
            self._store_scales(scales)
            # With few registers the running sums would spill, and every one would need a mask.
            if not self.plan.tiles and self.registers.number >= 32:
                self._sum_in_registers()
            else:
                self._sum_by_blocks()
            self._add_lanes(totals)
            self._assemble_result(size, totals, scales)
        scratch_size = vectors * self.registers.lanes + self.slots + len(self.scale_places)
        return SumKernel(self.module(), scratch_size)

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

    def _sum_in_registers(self) -> None:
        """Add each product to its running sum as soon as the rows are computed."""
        zeros = ["zeroinitializer"] * len(self.plan.products)
        with self.count(0, "%rows", self.lanes, zeros) as (row, sums, next_sums):
            self.start_rows(row, self.keep)
            for slot, (left, right) in enumerate(self.plan.products):
                added = self._multiply_add(
                    self.value(left), self.value(right), sums[slot], self.lanes
                )
                next_sums[slot] = self.choose(self.live, self.real, added, sums[slot])
        for slot, value in enumerate(sums):
            self.store(self.real, value, self.scratch, slot)

    def _sum_by_blocks(self) -> None:
        """Store a block of each factor, then multiply as many blocks at once as registers allow."""
        spacing = self.block_length + _SPARE_VECTORS
        blocks = {factor: self.slots + i * spacing for i, factor in enumerate(self.factors)}
        tile_table = self.constants([blocks[factor] for tile in self.plan.tiles for factor in tile])
        with self.count(0, self.slots) as (slot, _, _):
            self.store(self.register_type, "zeroinitializer", self.scratch, slot)
        with self.count(0, "%rows", self.block_length * self.registers.lanes) as (first_row, _, _):
            filled = self._fill_blocks(first_row, blocks)
            self._add_listed_products(blocks, filled)
            if self.plan.tiles:
                self._add_tiles(tile_table, filled)

    def _fill_blocks(self, first_row: str, blocks: dict[Node, int]) -> str:
        """Store each factor from `first_row` on, and return how many vectors of a block it took."""
        lanes = self.registers.lanes
        rows_left = self.let(f"sub i64 %rows, {first_row}")
        rounded_up = self.let(f"add i64 {rows_left}, {lanes - 1}")
        vectors_left = self.let(f"udiv i64 {rounded_up}, {lanes}")
        filled = self.call(
            "i64", "llvm.smin.i64", ("i64", vectors_left), ("i64", str(self.block_length))
        )
        with self.count(0, filled, self.lanes // lanes) as (vector, _, _):
            offset = self.let(f"mul i64 {vector}, {lanes}")
            self.start_rows(self.let(f"add i64 {first_row}, {offset}"), self.keep)
            origin = self.at(self.register_type, self.scratch, vector)
            for factor, block in blocks.items():
                value = self.choose(self.live, self.real, self.value(factor), "zeroinitializer")
                address = self.at(self.register_type, origin, block)
                self.do(f"store {self.real} {value}, ptr {address}, align 8")
        return filled

    def _add_listed_products(self, blocks: dict[Node, int], filled: str) -> None:
        """Add the plan's single products, in even groups that are no larger than a tile."""
        pairs = [(blocks[left], blocks[right]) for left, right in self.plan.products]
        if not pairs:
            return
        groups = math.ceil(len(pairs) / math.prod(self.plan.tile))
        bounds = [len(pairs) * group // groups for group in range(groups + 1)]
        for start, stop in pairwise(bounds):
            self._add_products(start, pairs[start:stop], filled)

    def _add_tiles(self, tile_table: str, filled: str) -> None:
        """Add every tile: the products of a few left factors with a few right ones."""
        height, width = self.plan.tile
        with self.count(0, len(self.plan.tiles)) as (tile, _, _):
            blocks = self._table_row(tile_table, tile, height + width)
            first_slot = self.let(f"mul i64 {tile}, {height * width}")
            self._add_products(first_slot, list(product(blocks[:height], blocks[height:])), filled)

    def _add_products(
        self, first_slot: str | int, pairs: Sequence[tuple[str | int, str | int]], filled: str
    ) -> None:
        """Add the product of each pair of blocks to its running sum, from `first_slot` on."""
        kind = self.register_type
        sums_address = self.at(kind, self.scratch, first_slot)
        addresses = {block: self.at(kind, self.scratch, block) for pair in pairs for block in pair}
        sums_before = [self.load(kind, sums_address, i) for i in range(len(pairs))]
        with self.count(0, filled, 1, sums_before, kind) as (vector, sums, next_sums):
            values = {block: self.load(kind, start, vector) for block, start in addresses.items()}
            for i, (left, right) in enumerate(pairs):
                next_sums[i] = self._multiply_add(
                    values[left], values[right], sums[i], self.registers.lanes
                )
        for i, value in enumerate(sums):
            self.store(kind, value, sums_address, i)

    def _add_lanes(self, totals: str) -> None:
        """Store each slot's total, which is the sum of the lanes of its running sum."""
        with self.count(0, self.slots) as (slot, _, _):
            total = self.call(
                "double",
                f"llvm.vector.reduce.fadd.v{self.registers.lanes}f64",
                ("double", "-0.0"),
                (self.register_type, self.load(self.register_type, self.scratch, slot)),
                flags="reassoc",
            )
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

    def _multiply_add(self, left: str, right: str, onto: str, lanes: int) -> str:
        """Return `left * right + onto`, for vectors of so many lanes."""
        kind = f"<{lanes} x double>"
        name = f"llvm.fmuladd.v{lanes}f64"
        return self.call(kind, name, (kind, left), (kind, right), (kind, onto))

    def _table_row(self, table: str, row: str, width: int) -> list[str]:
        """Return one row of a constant table that has `width` integers in each."""
        start = self.at("i32", table, self.let(f"mul i64 {row}, {width}"))
        return [self.let(f"sext i32 {self.load('i32', start, i)} to i64") for i in range(width)]
