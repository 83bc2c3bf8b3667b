"""The steps that are no formula of single numbers, written by hand as LLVM IR.

Each has the signature of any other kernel. Its two counts are the lengths of an outer and an inner
axis, and its table has an address and a stride along each of those for every matrix. The docstrings
index them by o and i. Any further numbers follow in the table.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import NamedTuple, ParamSpec

from ...tracing import Once
from ..emit import Emitter
from ..machine import Code

LANES = 8  # `product` reads and writes so many words at once, and may overrun a matrix by as many
HEADER = 4  # the words of a step before its table: its length, its code and its two counts
_PAIR = "<2 x i64>"
Arguments = ParamSpec("Arguments")


def _kept(compile_: Callable[Arguments, Code]) -> Callable[Arguments, Code]:
    """Compile a routine once, and keep it for good, since a tape holds only its address.

    With `functools.cache`, two threads could each get a copy, of which one would then be freed.
    """
    compiled = Once()

    @wraps(compile_)
    def routine(*args: Arguments.args, **keywords: Arguments.kwargs) -> Code:
        return compiled.get(args, lambda: compile_(*args, **keywords))

    return routine


class _Matrix(NamedTuple):
    """The names of a matrix's address and strides in the IR."""

    address: str
    outer: str
    inner: str


class _Writer(Emitter):
    """An emitter of scalar code, on the matrices in the table."""

    def __init__(self) -> None:
        super().__init__(LANES)

    def number(self, place: int) -> str:
        """Return an integer of the table."""
        return self.load("i64", "%table", place)

    def matrices(self, count: int) -> list[_Matrix]:
        """Return the first so many operands."""
        matrices = []
        for first in range(0, 3 * count, 3):
            address = self.load("ptr", "%table", first)
            matrices.append(_Matrix(address, self.number(first + 1), self.number(first + 2)))
        return matrices

    def integer(self, operation: str, left: str | int, right: str | int) -> str:
        """Return the result of an instruction on two integers."""
        return self.let(f"{operation} i64 {left}, {right}")

    def either(self, condition: str, yes: str | int, no: str | int, kind: str = "i64") -> str:
        """Return one of two scalars."""
        return self.let(f"select i1 {condition}, {kind} {yes}, {kind} {no}")

    def least(self, left: str, right: str) -> str:
        """Return the smaller of two integers."""
        return self.call("i64", "llvm.smin.i64", ("i64", left), ("i64", right))

    def greatest(self, left: str, right: str) -> str:
        """Return the larger of two integers."""
        return self.call("i64", "llvm.smax.i64", ("i64", left), ("i64", right))

    def line(self, matrix: _Matrix, outer: str) -> str:
        """Return the address of matrix[outer, 0]."""
        return self.at("i64", matrix.address, self.integer("mul", outer, matrix.outer))

    def read(self, kind: str, line: str, matrix: _Matrix, inner: str) -> str:
        """Return an element of a line of a matrix."""
        return self.load(kind, line, self.integer("mul", inner, matrix.inner))

    def write(self, kind: str, value: str, line: str, matrix: _Matrix, inner: str) -> None:
        """Store an element of a line of a matrix."""
        self.store(kind, value, line, self.integer("mul", inner, matrix.inner))

    @contextmanager
    def lines(self, *matrices: _Matrix) -> Iterator[list[str]]:
        """Repeat a block along the outer axis, and give it that line of each matrix."""
        with self.count(0, "%members") as (outer, _, _):
            yield [self.line(matrix, outer) for matrix in matrices]

    def combined(self, operation: str, kind: str, old: str, new: str) -> str:
        """Return two values joined by "set", "add", "mul", "max" or "min". A NaN prevails."""
        is_float = kind == "double"
        if operation == "set":
            return new
        if operation in ("add", "mul"):
            return self.let(f"{'f' if is_float else ''}{operation} {kind} {old}, {new}")
        if not is_float:
            return self.greatest(old, new) if operation == "max" else self.least(old, new)
        relation = "gt" if operation == "max" else "lt"
        best = self.either(self.let(f"fcmp o{relation} double {new}, {old}"), new, old, kind)
        return self.either(self.let(f"fcmp uno double {new}, {new}"), new, best, kind)

    def run(self, code: str, table: str, members: str, rows: str, first_member: str = "0") -> None:
        """Call another kernel."""
        counts = f"i64 {members}, i64 {rows}, i64 {first_member}, i64 0"
        self.do(f"call void {code}(ptr {table}, {counts})")

    def code(self) -> Code:
        """Compile what has been written."""
        return Code(self.module())


@_kept
def copy() -> Code:
    """target[o, i] = source[o, i].

    A third operand has the address of the present member's number, and the strides by which that
    moves the source and the target.
    """
    writer = _Writer()
    source, target, by_member = writer.matrices(3)
    member = writer.load("i64", by_member.address, 0)
    source = source._replace(address=writer.line(source._replace(outer=by_member.outer), member))
    target = target._replace(address=writer.line(target._replace(outer=by_member.inner), member))
    are_whole = writer.integer("icmp eq", writer.integer("mul", source.inner, target.inner), 1)
    run_forward = writer.integer("icmp sgt", source.inner, 0)
    in_one_piece = writer.either(writer.let(f"and i1 {are_whole}, {run_forward}"), "%rows", 0)
    size = writer.integer("mul", in_one_piece, 8)
    with writer.lines(source, target) as (read, written):
        arguments = (("ptr", written), ("ptr", read), ("i64", size), ("i1", "false"))
        writer.call("void", "llvm.memmove.p0.p0.i64", *arguments)
        with writer.count(in_one_piece, "%rows") as (i, _, _):
            writer.write("i64", writer.read("i64", read, source, i), written, target, i)
    return writer.code()


@_kept
def running(operation: str, kind: str) -> Code:
    """target[o, i] = source[o, 0], ..., source[o, i], joined by an operation.

    If the target's inner stride is zero, only the total is left in it.
    """
    writer = _Writer()
    source, target = writer.matrices(2)
    with writer.lines(source, target) as (read, written):
        first = writer.load(kind, read, 0)
        writer.store(kind, first, written, 0)
        with writer.count(1, "%rows", sums=[first], kind=kind) as (i, (total,), updated):
            updated[0] = writer.combined(operation, kind, total, writer.read(kind, read, source, i))
            writer.write(kind, updated[0], written, target, i)
    return writer.code()


@_kept
def take() -> Code:
    """target[o, i] = source[o, index[o, i]], with the index moved into the source's length."""
    writer = _Writer()
    source, index, target = writer.matrices(3)
    last = writer.integer("sub", writer.number(9), 1)
    with (
        writer.lines(source, index, target) as (read, places, written),
        writer.count(0, "%rows") as (i, _, _),
    ):
        place = writer.least(writer.read("i64", places, index, i), last)
        place = writer.greatest(place, "0")
        writer.write("i64", writer.read("i64", read, source, place), written, target, i)
    return writer.code()


@_kept
def put(operation: str, kind: str) -> Code:
    """Join source[o, i] to target[o, index[o, i]], unless that is outside the target's length."""
    writer = _Writer()
    source, index, target = writer.matrices(3)
    length = writer.number(9)
    with (
        writer.lines(source, index, target) as (read, places, written),
        writer.count(0, "%rows") as (i, _, _),
    ):
        place = writer.read("i64", places, index, i)
        is_inside = writer.integer("icmp ult", place, length)
        writer.do(f"br i1 {is_inside}, label %inside, label %done")
        writer.label("inside")
        old = writer.read(kind, written, target, place)
        new = writer.combined(operation, kind, old, writer.read(kind, read, source, i))
        writer.write(kind, new, written, target, place)
        writer.do("br label %done")
        writer.label("done")
    return writer.code()


@_kept
def product() -> Code:
    """target[o, i] = Σ left[o, k] right[k, i], over so many k.

    The inner strides of `right` and of the target must be 1, and the target must have no gaps.
    """
    writer = _Writer()
    left, right, target = writer.matrices(3)
    terms = writer.number(9)
    with (
        writer.lines(left, target) as (factors, written),
        writer.count(0, "%rows", LANES) as (i, _, _),
    ):
        with writer.count(0, terms, sums=["zeroinitializer"]) as (k, (total,), updated):
            factor = writer.spread("double", writer.read("double", factors, left, k))
            address = writer.at("double", writer.line(right, k), i)
            values = writer.let(f"load {writer.real}, ptr {address}, align 8")
            term = writer.let(f"fmul contract {writer.real} {factor}, {values}")
            updated[0] = writer.let(f"fadd contract {writer.real} {total}, {term}")
        writer.do(f"store {writer.real} {total}, ptr {writer.at('double', written, i)}, align 8")
    return writer.code()


def room_to_sort(length: int) -> int:
    """Return the words that `order` works in: two lists of pairs, with a spare pair at each end."""
    return 4 * (length + 1)


@_kept
def order() -> Code:
    """target[o] = the places of the integers source[o] from the least, by a stable sort.

    It counts them if their range is no wider than their number, and otherwise merges them. The
    second of its three operands is room to work in.
    """
    writer = _Writer()
    source, room, target = writer.matrices(3)
    first = writer.at("i64", room.address, 2)
    second = writer.at("i64", first, writer.integer("mul", "%rows", 2))
    with writer.lines(source, target) as (read, written):
        start = [*[writer.load("i64", read, 0)] * 2, "0"]
        with writer.count(0, "%rows", sums=start, kind="i64") as (i, (least, most, falls), updated):
            key = writer.read("i64", read, source, i)
            pair = writer.at(_PAIR, first, i)
            writer.store("i64", key, pair, 0)
            writer.store("i64", i, pair, 1)
            is_fall = writer.let(f"zext i1 {writer.integer('icmp slt', key, most)} to i64")
            updated[:] = [
                writer.least(least, key),
                writer.greatest(most, key),
                writer.integer("or", falls, is_fall),
            ]
        is_sorted = writer.integer("icmp eq", falls, 0)
        is_narrow = writer.integer("icmp ult", writer.integer("sub", most, least), "%rows")
        is_counted = writer.either(is_sorted, "false", is_narrow, "i1")
        _count_out(
            writer, first, second, least, writer.either(is_counted, "%rows", 0), written, target
        )

        width = writer.either(writer.let(f"or i1 {is_sorted}, {is_narrow}"), "%rows", 1)
        state = [("i64", width), ("ptr", first), ("ptr", second)]
        with writer.loop(state) as ((width, pairs, spare), following, name):
            writer.leave_unless(writer.integer("icmp slt", width, "%rows"), name)
            following[:] = [_merge_runs(writer, pairs, spare, width), spare, pairs]
        with writer.count(0, writer.either(is_counted, 0, "%rows")) as (i, _, _):
            place = writer.load("i64", writer.at(_PAIR, pairs, i), 1)
            writer.write("i64", place, written, target, i)
    return writer.code()


def _count_out(
    writer: _Writer, pairs: str, counts: str, least: str, length: str, line: str, target: _Matrix
) -> None:
    """Write the order of so many pairs, whose keys exceed the least by less than their number."""

    def counted(i: str) -> str:
        """Add one to the count of a pair's key, and return what it was."""
        key = writer.integer("sub", writer.load("i64", writer.at(_PAIR, pairs, i), 0), least)
        count = writer.load("i64", counts, key)
        writer.store("i64", writer.integer("add", count, 1), counts, key)
        return count

    with writer.count(0, length) as (key, _, _):
        writer.store("i64", "0", counts, key)
    with writer.count(0, length) as (i, _, _):
        counted(i)
    with writer.count(0, length, sums=["0"], kind="i64") as (key, (before,), updated):
        updated[0] = writer.integer("add", before, writer.load("i64", counts, key))
        writer.store("i64", before, counts, key)
    with writer.count(0, length) as (i, _, _):
        writer.write("i64", i, line, target, counted(i))


def _merge_runs(writer: _Writer, pairs: str, merged: str, width: str) -> str:
    """Merge each two neighbouring runs of sorted pairs, and return the width of the new runs.

    A branch on each comparison would be mispredicted half the time. Without one, each step waits
    for the last, so the runs are merged from both ends at once.
    """

    def key_at(place: str) -> str:
        return writer.load("i64", writer.at(_PAIR, pairs, place), 0)

    def move(source: str, target: str) -> None:
        pair = writer.let(f"load {_PAIR}, ptr {writer.at(_PAIR, pairs, source)}, align 8")
        writer.do(f"store {_PAIR} {pair}, ptr {writer.at(_PAIR, merged, target)}, align 8")

    def step(usual: str, other: str, is_forced: str, is_allowed: str, way: str) -> list[str]:
        """Return the place to take from, and the next usual and other places. Ties go to usual."""
        relation = "icmp slt" if way == "add" else "icmp sgt"
        wins = writer.integer(relation, key_at(other), key_at(usual))
        wins = writer.let(f"or i1 {writer.let(f'and i1 {wins}, {is_allowed}')}, {is_forced}")
        one = writer.let(f"zext i1 {wins} to i64")
        distance = writer.integer("mul", writer.integer("sub", other, usual), one)
        return [
            writer.integer("add", usual, distance),  # LLVM would make a branch of a `select`
            writer.integer(way, usual, writer.integer("xor", one, 1)),
            writer.integer(way, other, one),
        ]

    doubled = writer.integer("mul", width, 2)
    with writer.loop([("i64", "0")]) as ((low,), following, name):
        writer.leave_unless(writer.integer("icmp slt", low, "%rows"), name)
        middle = writer.least(writer.integer("add", low, width), "%rows")
        high = writer.least(writer.integer("add", low, doubled), "%rows")
        last = writer.integer("sub", high, 1)
        half = writer.integer("lshr", writer.integer("sub", writer.integer("add", high, 1), low), 1)
        ends = [low, middle, last, writer.integer("sub", middle, 1)]
        with writer.count(0, half, sums=ends, kind="i64") as (k, places, updated):
            left, right, right_end, left_end = places
            left_is_spent = writer.integer("icmp sge", left, middle)
            right_has_more = writer.integer("icmp slt", right, high)
            least, *from_the_start = step(left, right, left_is_spent, right_has_more, "add")
            right_is_spent = writer.integer("icmp slt", right_end, middle)
            left_has_more = writer.integer("icmp sge", left_end, low)
            most, *from_the_end = step(right_end, left_end, right_is_spent, left_has_more, "sub")
            move(least, writer.integer("add", low, k))
            move(most, writer.integer("sub", last, k))
            updated[:] = [*from_the_start, *from_the_end]
        following[0] = high
    return doubled


@_kept
def jump() -> Code:
    """Go on by the first count of words if the operand is false, and else by the second.

    It does so by writing that count as the length of its own step.
    """
    writer = _Writer()
    flag = writer.load("double", writer.load("ptr", "%table", 0), 0)
    is_false = writer.let(f"fcmp oeq double {flag}, 0.0")
    writer.store("i64", writer.either(is_false, "%members", "%rows"), "%table", -HEADER)
    return writer.code()


@_kept
def for_the_member() -> Code:
    """Call a kernel of the whole batch for the present member alone.

    The one operand is that member's number. The kernel's address and its table's follow.
    """
    writer = _Writer()
    member = writer.load("i64", writer.load("ptr", "%table", 0), 0)
    stop = writer.integer("add", member, 1)
    writer.run(
        writer.load("ptr", "%table", 3), writer.load("ptr", "%table", 4), stop, "%rows", member
    )
    return writer.code()


@_kept
def player() -> Code:
    """Run the steps of a tape, for each member whose status is negative.

    Its operands are the tape, the statuses, and the word that is to hold the member's number. The
    length of the tape follows.
    """
    writer = _Writer()
    tape, statuses, present = writer.matrices(3)
    length = writer.number(9)
    with writer.count("%first_member", "%members") as (member, _, _):
        writer.store("i64", member, present.address, 0)
        status = writer.load("double", writer.line(statuses, member), 0)
        end = writer.either(writer.let(f"fcmp olt double {status}, 0.0"), length, 0)
        with writer.loop([("i64", "0")]) as ((place,), following, name):
            writer.leave_unless(writer.integer("icmp slt", place, end), name)
            step = writer.at("i64", tape.address, place)
            code = writer.load("ptr", step, 1)
            outer = writer.load("i64", step, 2)
            inner = writer.load("i64", step, 3)
            writer.run(code, writer.at("i64", step, HEADER), outer, inner)
            following[0] = writer.integer("add", place, writer.load("i64", step, 0))
    return writer.code()
