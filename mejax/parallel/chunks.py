"""How many data sets to put in one piece of work on the host. Each is called a member."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._jax import cores

# Enough that a chunk's work outweighs Python's cost for it. The kernels prefetch what cache drops.
CHUNK_BYTES = 2**26
ALL_CHUNKS_BYTES = 2**29
# A solver may hold far more than the parameters that are reported, so few are taken on trust.
MAX_MEMBERS = 1024
MAX_QUICK_MEMBERS = 2**14


def members_in_chunk(
    rows: int, columns: int, parameters: int, *, is_quick: bool = False, data_sets: int = 1
) -> int:
    """Return the most members whose data and solver state fit in one thread's memory.

    `is_quick` says that their fits are known to be short. Each may have several `data_sets`.
    """
    room = min(CHUNK_BYTES * min(data_sets, 2), ALL_CHUNKS_BYTES // cores()) // data_sets
    member_bytes = 8 * (rows * columns + 8 * parameters**2)
    return min(max(room // member_bytes, 1), MAX_QUICK_MEMBERS if is_quick else MAX_MEMBERS)


def worth_a_thread(rows: int, parameters: int) -> int:
    """Return the fewest members whose arithmetic outweighs the cost of handing them over."""
    return max(2**17 // (rows * (1 + parameters**2 // 64)), 1)


def members_in_task(members: int, rows: int, columns: int, parameters: int, threads: int) -> int:
    """Return the size of a task that gives each thread about two, within the limits above."""
    share = max(math.ceil(members / (2 * threads)), worth_a_thread(rows, parameters))
    return min(members_in_chunk(rows, columns, parameters), share)


def by_length(lengths: np.ndarray, size: Callable[[int], int]) -> Iterator[np.ndarray]:
    """Yield groups of members, longest first, in which padding at most doubles the work.

    `size(length)` is the most members that a group of that length may have.
    """
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        longest = int(lengths[order[0]])
        group = order[: size(longest)]
        group = group[2 * lengths[group] + 64 >= longest]
        yield group
        order = order[len(group) :]
