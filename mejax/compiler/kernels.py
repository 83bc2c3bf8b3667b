"""The two loops: sum a row function over each data set, or store its value for each row.

Every operand is an array of float64 with a member axis and an element axis, and a contiguous row
axis if it varies by row. The table holds the address and the first two strides of each.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise, product
from typing import Any

import numpy as np

from .arrays import Nodes, build
from .emit import Emitter
from .graph import F64, I64, ROW, Node, apply, bitcast, convert, make
from .machine import Registers
from .plan import Plan

# How many rows ahead to ask for a column. A chunk of data sets seldom stays in cache.
AHEAD = 128


def _block(factors: int) -> int:
    """Vectors of rows in a block: few enough for the blocks of all factors to stay in cache."""
    return 32 if factors <= 24 else 16


def operand(index: int, aval: Any, by_row: bool) -> Nodes:
    def element(k: int) -> Node:
        value = make("load", F64, (), (index, k), ROW if by_row else 0)
        dtype = np.dtype(aval.dtype)
        return convert(bitcast(value, I64) if dtype.kind in "iu" else value, dtype)

    return build((int(np.prod(aval.shape)),), element).reshape(aval.shape)


def stored(value: Node) -> Node:
    """A result as it is written. An integer keeps its bits, since a float would lose digits."""
    return bitcast(convert(value, I64), F64) if value.dtype.kind in "iu" else convert(value, F64)


def row_number() -> Node:
    return make("row", I64, (), None, ROW)


class _Kernel(Emitter):
    def __init__(self, lanes: int, operands: int) -> None:
        super().__init__(lanes)
        self.addresses = [self.load("ptr", "%table", 3 * i) for i in range(operands)]
        self.strides = [
            [self.load("i64", "%table", 3 * i + k) for k in (1, 2)] for i in range(operands)
        ]
        self.bases: list[str] = []
        self.row = self.numbers = ""

    @contextmanager
    def members(self) -> Iterator[None]:
        with self.count(0, "%members") as (member, _, _):
            self.bases = [
                self.at("double", address, self.let(f"mul i64 {member}, {stride[0]}"))
                for address, stride in zip(self.addresses, self.strides, strict=True)
            ]
            yield

    def element(self, index: int, k: int | str) -> str:
        return self.at(
            "double", self.bases[index], self.let(f"mul i64 {self.strides[index][1]}, {k}")
        )

    def enter(self, row: str, keep: Node | None = None) -> None:
        self.row, whole = row, self.type(I64)
        lanes = ", ".join(f"i64 {i}" for i in range(self.lanes))
        self.numbers = self.let(f"add {whole} {self.spread('i64', row)}, <{lanes}>")
        self.live = self.let(f"icmp slt {whole} {self.numbers}, {self.spread('i64', '%rows')}")
        if keep is not None:
            self.live = self.let(f"and {self.flags} {self.live}, {self.value(keep)}")

    def instruction(self, node: Node, args: list[str]) -> str:
        if node.op == "row":
            return self.numbers
        if node.op == "lookup":
            return self._gather(args[0], *node.value)
        if node.op != "load":
            return super().instruction(node, args)
        pointer = self.element(*node.value)
        if not node.level:
            return self.spread("double", self.load("double", pointer, 0))
        pointer = self.at("double", pointer, self.row)
        for line in range(0, self.lanes, 8):  # a hint, which cannot fault past the end
            ahead = ("ptr", self.at("double", pointer, AHEAD + line))
            self.call("void", "llvm.prefetch.p0", ahead, ("i32", "0"), ("i32", "3"), ("i32", "1"))
        return self.call(
            self.real,
            f"llvm.masked.load.{self.suffix(F64)}.p0",
            ("ptr", pointer),
            ("i32", "8"),
            (self.flags, self.live),
            (self.real, "zeroinitializer"),
        )

    def _gather(self, places: str, source: str, table: Any) -> str:
        """Each lane's element of a table. `indexing` has kept the places within it."""
        whole, pointers = self.type(I64), f"<{self.lanes} x ptr>"
        if source == "constants":
            start = self.constants(np.array(table).view(np.int32).tolist())
        else:
            start, stride = self.element(*table), self.spread("i64", self.strides[table[0]][1])
            places = self.let(f"mul {whole} {places}, {stride}")
        return self.call(
            self.real,
            f"llvm.masked.gather.{self.suffix(F64)}.v{self.lanes}p0",
            (pointers, self.let(f"getelementptr double, ptr {start}, {whole} {places}")),
            ("i32", "4"),
            (self.flags, "splat (i1 true)"),
            (self.real, "zeroinitializer"),
        )

    def multiply_add(self, a: str, b: str, onto: str, lanes: int) -> str:
        kind = f"<{lanes} x double>"
        return self.call(kind, f"llvm.fmuladd.v{lanes}f64", *((kind, x) for x in (a, b, onto)))

    def lookup(self, table: str, index: str, width: int) -> list[str]:
        start = self.at("i32", table, self.let(f"mul i64 {index}, {width}"))
        return [self.let(f"sext i32 {self.load('i32', start, k)} to i64") for k in range(width)]


def map_kernel(outputs: Sequence[Node], inputs: int, lanes: int) -> str:
    """Operands: the inputs, then the result."""
    k = _Kernel(lanes, inputs + 1)
    with k.members():
        k.hoist(outputs)
        with k.count(0, "%rows", lanes) as (row, _, _):
            k.enter(row)
            # Nothing is stored until all is computed, so the result may overwrite an input.
            values = [k.value(x) for x in outputs]
            places = [k.at("double", k.element(inputs, i), row) for i in range(len(values))]
            # A masked store is slow on some processors, so only the last rows take one.
            whole = k.let(f"icmp sle i64 {k.let(f'add i64 {row}, {lanes}')}, %rows")
            k.do(f"br i1 {whole}, label %whole, label %part")
            k.label("whole")
            for value, place in zip(values, places, strict=True):
                k.do(f"store {k.real} {value}, ptr {place}, align 8")
            k.do("br label %stored")
            k.label("part")
            for value, place in zip(values, places, strict=True):
                arguments = (k.real, value), ("ptr", place), ("i32", "8"), (k.flags, k.live)
                k.call("void", f"llvm.masked.store.{k.suffix(F64)}.p0", *arguments)
            k.do("br label %stored")
            k.label("stored")
    return k.module()


def sum_kernel(
    plan: Plan, size: int, weight: Node | None, inputs: int, registers: Registers
) -> tuple[str, int]:
    """The code and the length of its scratch space.

    Operands: the inputs, each member's status (it is skipped unless negative), the result, scratch.
    Rows of zero weight are left out, whatever they hold.
    """
    factors = list(dict.fromkeys(x for group in (*plan.tiles, *plan.products) for x in group))
    # With few registers the running sums would spill, and every one would need a mask.
    fused = not plan.tiles and registers.number >= 32
    k = _Kernel(8, inputs + 3)
    keep = None if weight is None else apply("ne", weight, 0.0)
    scales = {x: i for i, x in enumerate(dict.fromkeys(x for term in plan.terms for x in term[2:]))}
    slots = len(plan.products) + len(plan.tiles) * math.prod(plan.tile)
    vectors = slots + len(factors) * (_block(len(factors)) + 2)
    sums, vector = k.addresses[-1], f"<{registers.lanes} x double>"
    totals = k.at(vector, sums, vectors)
    scale_values = k.at("double", totals, slots)
    with k.members(), k.loop([("i1", "true")]) as (state, following, name):
        waiting = k.let(f"fcmp olt double {k.load('double', k.bases[inputs], 0)}, 0.0")
        k.leave_unless(k.let(f"and i1 {state[0]}, {waiting}"), name)
        following[0] = "false"
        k.hoist([*factors, *scales, *([] if keep is None else [keep])])
        for node, i in scales.items():
            k.store(
                "double", k.let(f"extractelement {k.real} {k.value(node)}, i32 0"), scale_values, i
            )
        if fused:
            _fused(k, plan, keep, sums)
        else:
            _blocked(k, plan, factors, keep, sums, slots, registers.lanes)
        with k.count(0, slots) as (slot, _, _):
            lanes_added = k.call(
                "double",
                f"llvm.vector.reduce.fadd.v{registers.lanes}f64",
                ("double", "-0.0"),
                (vector, k.load(vector, sums, slot)),
                flags="reassoc",
            )
            k.store("double", lanes_added, totals, slot)
        with k.count(0, size) as (output, _, _):
            k.store("double", "0.0", k.element(inputs + 1, output), 0)
        table = k.constants(
            [v for at, slot, a, b in plan.terms for v in (at, slot, scales[a], scales[b])]
        )
        with k.count(0, len(plan.terms)) as (term, _, _):
            at, slot, *both = k.lookup(table, term, 4)
            value = k.load("double", totals, slot)
            for scale in both:
                value = k.let(f"fmul double {value}, {k.load('double', scale_values, scale)}")
            place = k.element(inputs + 1, at)
            k.store("double", k.let(f"fadd double {k.load('double', place, 0)}, {value}"), place, 0)
    return k.module(), vectors * registers.lanes + slots + len(scales)


def _fused(k: _Kernel, plan: Plan, keep: Node | None, sums: str) -> None:
    with k.count(0, "%rows", k.lanes, ["zeroinitializer"] * len(plan.products)) as (row, old, new):
        k.enter(row, keep)
        for i, (a, b) in enumerate(plan.products):
            new[i] = k.choose(
                k.live, k.real, k.multiply_add(k.value(a), k.value(b), old[i], k.lanes), old[i]
            )
    for i, value in enumerate(old):
        k.store(k.real, value, sums, i)


def _blocked(
    k: _Kernel,
    plan: Plan,
    factors: list[Node],
    keep: Node | None,
    sums: str,
    slots: int,
    lanes: int,
) -> None:
    """Store a block of each factor, then multiply as many blocks at once as registers allow."""
    block = _block(len(factors))
    # The spare vectors keep the blocks off each other's cache sets.
    place = {node: slots + i * (block + 2) for i, node in enumerate(factors)}
    table = k.constants([place[x] for tile in plan.tiles for x in tile])
    vector, (height, width) = f"<{lanes} x double>", plan.tile
    with k.count(0, slots) as (slot, _, _):
        k.store(vector, "zeroinitializer", sums, slot)
    with k.count(0, "%rows", block * lanes) as (first, _, _):
        remaining = k.let(f"sub i64 %rows, {first}")
        left = k.let(f"udiv i64 {k.let(f'add i64 {remaining}, {lanes - 1}')}, {lanes}")
        used = k.call("i64", "llvm.smin.i64", ("i64", left), ("i64", str(block)))
        with k.count(0, used, k.lanes // lanes) as (step, _, _):
            k.enter(k.let(f"add i64 {first}, {k.let(f'mul i64 {step}, {lanes}')}"), keep)
            column = k.at(vector, sums, step)
            for node in factors:
                value = k.choose(k.live, k.real, k.value(node), "zeroinitializer")
                k.do(f"store {k.real} {value}, ptr {k.at(vector, column, place[node])}, align 8")

        def add(start: str | int, pairs: Sequence[tuple[Any, Any]]) -> None:
            """The products of these pairs of blocks, onto the sums from slot `start`."""
            home = k.at(vector, sums, start)
            blocks = {i: k.at(vector, sums, i) for pair in pairs for i in pair}
            before = [k.load(vector, home, i) for i in range(len(pairs))]
            with k.count(0, used, 1, before, vector) as (step, old, new):
                values = {i: k.load(vector, at, step) for i, at in blocks.items()}
                for i, (a, b) in enumerate(pairs):
                    new[i] = k.multiply_add(values[a], values[b], old[i], lanes)
            for i, value in enumerate(old):
                k.store(vector, value, home, i)

        pairs = [(place[a], place[b]) for a, b in plan.products]
        groups = -(-len(pairs) // (height * width))
        for start, stop in pairwise(len(pairs) * i // max(groups, 1) for i in range(groups + 1)):
            add(start, pairs[start:stop])
        if plan.tiles:
            with k.count(0, len(plan.tiles)) as (tile, _, _):
                where = k.lookup(table, tile, height + width)
                first_slot = k.let(f"mul i64 {tile}, {height * width}")
                add(first_slot, list(product(where[:height], where[height:])))
