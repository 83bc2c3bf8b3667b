"""JAX's default random generator on scalar nodes, bit for bit (Salmon et al., 2011)."""

from dataclasses import dataclass

import numpy as np

from .graph import U32, U64, Node, apply, const, convert

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@dataclass(frozen=True)
class Key:
    high: Node
    low: Node

    @classmethod
    def of_seed(cls, seed: Node) -> "Key":
        high = convert(convert(seed, U64) >> 32, U32) if seed.dtype.itemsize == 8 else const(0, U32)
        return cls(high, convert(seed, U32))

    def fold_in(self, counter: Node | int) -> "Key":
        """Threefry-2x32 of a counter. Splitting a key and drawing bits count from zero."""
        schedule = (self.high, self.low, self.high ^ self.low ^ 0x1BD11BDA)
        count = convert(counter, U32) if isinstance(counter, Node) else const(counter, U32)
        a = self.high
        b = self.low + count
        for i in range(1, 6):
            for rotation in _ROTATIONS[(i - 1) % 2]:
                a = a + b
                b = a ^ apply("fshl", b, b, rotation)
            a = a + schedule[i % 3]
            b = b + (schedule[(i + 1) % 3] + i)
        return Key(a, b)

    def bits(self, counter: int, dtype: np.dtype) -> Node:
        block = self.fold_in(counter)
        if dtype == U64:
            return (convert(block.high, U64) << 32) | convert(block.low, U64)
        return convert(block.high ^ block.low, dtype)
