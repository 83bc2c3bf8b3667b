"""Read what XLA has compiled for a GPU, from the text of its optimised HLO."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name or pass on a buffer, so they launch nothing.
_BOOKKEEPING = frozenset(
    {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
)
_CALLERS = frozenset({"call", "conditional", "while"})
_ARITHMETIC = frozenset({"add", "divide", "exponential", "log", "multiply", "sqrt", "subtract"})
_COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "collective-", "reduce-scatter")
_HEADER = re.compile(r"(?:ENTRY )?%(?P<name>\S+) \(")
_LINE = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<type>.+?) (?P<opcode>[a-z][a-z0-9-]*)"
    r"\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"\b(?P<element>pred|[a-z]+\d+)\[(?P<shape>[\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")


class Instruction(NamedTuple):
    """One line of HLO. `arrays` holds the type and the shape of each of its results."""

    opcode: str
    arrays: list[tuple[str, list[int]]]
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        """The size of its results."""
        total = 0
        for element, shape in self.arrays:
            bits = 8 if element == "pred" else int(re.sub(r"\D", "", element))
            total += math.prod(shape) * math.ceil(bits / 8)
        return total

    @property
    def size(self) -> int:
        """The number of elements in its first result."""
        return math.prod(self.arrays[0][1])

    @property
    def called(self) -> list[str]:
        """The names of the computations that it runs."""
        return _NAME.findall(self.attributes.partition("metadata=")[0])

    @property
    def library_call(self) -> str:
        """The name of the library's routine that it calls, or nothing."""
        found = re.search(r'custom_call_target="([^"]+)"', self.attributes)
        return found[1] if found else ""


class Pass(NamedTuple):
    """One turn of a loop. `bytes` counts each launch's operands and results once."""

    bytes: int
    operations: int
    launches: int
    library_calls: list[str]


class Module:
    """A compiled program, as its computations by name."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                instructions = self.computations[header["name"]] = {}
            elif parts := _LINE.match(line):
                arrays = [
                    (array["element"], list(map(int, re.findall(r"\d+", array["shape"]))))
                    for array in _ARRAY.finditer(parts["type"])
                ]
                operands = list(dict.fromkeys(_NAME.findall(parts["operands"])))
                instruction = Instruction(parts["opcode"], arrays, operands, parts["attributes"])
                instructions[parts["name"]] = instruction

    def instructions(self) -> Iterator[Instruction]:
        """Yield every instruction, those inside the fused kernels too."""
        for computation in self.computations.values():
            yield from computation.values()

    def newton_passes(self) -> list[Pass]:
        """Return one pass of each Newton loop."""
        return [
            self._inside(instruction)
            for instruction in self.instructions()
            if instruction.opcode == "while"
            and re.search(r'op_name="[^"]*newton\)*/while"', instruction.attributes)
        ]

    def _inside(self, caller: Instruction) -> Pass:
        """Return what one turn of a loop does. An inner loop counts for all its turns."""
        moved = 0
        operations = 0
        launches = 0
        library_calls = []
        for name in caller.called:
            computation = self.computations.get(name, {})
            for instruction in computation.values():
                if instruction.opcode in _CALLERS:
                    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
                    turns = int(known[1]) if known else 1
                    inner = self._inside(instruction)
                    moved += turns * inner.bytes
                    operations += turns * inner.operations
                    launches += turns * inner.launches
                    library_calls += inner.library_calls
                elif instruction.opcode not in _BOOKKEEPING:
                    moved += instruction.bytes
                    moved += sum(computation[operand].bytes for operand in instruction.operands)
                    operations += self._operations(instruction, computation)
                    launches += 1
                    library_calls += filter(None, [instruction.library_call])
        return Pass(moved, operations, launches, library_calls)

    def _operations(self, instruction: Instruction, beside: dict[str, Instruction]) -> int:
        """Return a floor under a launch's arithmetic: `exp` counts once, and a library's none."""
        if instruction.opcode == "fusion":
            fused = self.computations[instruction.called[0]]
            return sum(self._operations(inner, fused) for inner in fused.values())
        if instruction.opcode == "reduce":
            return len(instruction.arrays) * beside[instruction.operands[0]].size
        if instruction.opcode == "dot":
            shape = beside[instruction.operands[0]].arrays[0][1]
            summed = instruction.attributes.partition("lhs_contracting_dims={")[2].partition("}")[0]
            lengths = [shape[int(axis)] for axis in re.findall(r"\d+", summed)]
            return 2 * instruction.size * math.prod(lengths)
        return instruction.size if instruction.opcode in _ARITHMETIC else 0

    def collectives(self) -> int:
        """Return how many instructions pass data between cards."""
        return sum(one.opcode.startswith(_COLLECTIVES) for one in self.instructions())

    def rounded_products(self) -> int:
        """Return how many products of 32-bit floats the card is free to take as TF32."""
        count = 0
        for instruction in self.instructions():
            is_product = instruction.opcode in ("dot", "convolution")
            is_product |= instruction.library_call.startswith(("__cublas$gemm", "__cublas$lt"))
            if is_product and instruction.arrays[0][0] in ("f32", "c64"):
                count += instruction.attributes.lower().count("highest") < 2
        return count
