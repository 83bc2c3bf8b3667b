"""Arrays for kernels to fill.

The system takes about as long to supply fresh memory as a kernel takes to pass over it. So the last
few large arrays are used again, once nothing refers to them.
"""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np

_SPARE = 16  # numbers, to move the start to a cache line
_REUSED_SIZES = range(2**17, 2**24 + 2**20)  # in numbers: from 1 to 136 MB
_unused: deque[np.ndarray] = deque(maxlen=4)


def aligned(*shape: int) -> np.ndarray:
    """Return an empty array of floats that starts on a cache line."""
    size = math.prod(shape)
    raw = _on_loan(size + _SPARE) if size in _REUSED_SIZES else np.empty(size + _SPARE)
    skip = -raw.ctypes.data % 128 // 8
    return raw[skip : skip + size].reshape(shape)


def aligned_columns(*shape: int, rows: int) -> np.ndarray:
    """Return an empty array with a last axis of rows, whose every column starts on a cache line."""
    return aligned(*shape, 8 * math.ceil(rows / 8))[..., :rows]


def _on_loan(size: int) -> np.ndarray:
    """Return at least so many floats, which go back among the unused when their last view dies."""
    memory = _unused_memory(size)
    if memory is None:
        memory = np.empty(size)
    # Through a memoryview, this array and not `memory` is what all its views keep alive.
    loan = np.frombuffer(memory.data)
    weakref.finalize(loan, _unused.append, memory)
    return loan


def _unused_memory(size: int) -> np.ndarray | None:
    with suppress(IndexError):  # another thread may have taken the last
        for _ in range(len(_unused)):
            memory = _unused.pop()
            if size <= len(memory) <= 8 * size:
                return memory
            _unused.appendleft(memory)
    return None
