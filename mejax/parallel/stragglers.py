"""Run a batch on the devices in two sweeps, so that a few slow members do not hold up the rest.

The first sweep may leave its slowest members unfinished. The second runs those again from the
start, in small batches, so what a member gives does not depend on the others.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._types import Array, Tree
from .devices import DeviceMap, local_mesh, on_accelerator

# In a job of fewer rows than this, to wait for a straggler costs less than to compile for it.
WORTH_TWO_SWEEPS = 10_000
# A small batch has a power of this many members on each device, so that few sizes are compiled.
SIZE_STEP = 32


def is_worth_two_sweeps(members: int, rows: int) -> bool:
    """Return whether a job of so many members, each of so many rows, should hurry."""
    return members > local_mesh().size and members * rows >= WORTH_TWO_SWEEPS


class Sweeps(NamedTuple):
    """The programs that run a batch.

    Attributes:
        program: `program(hurries)` gives a function of one member, mapped over the devices. The one
            that hurries gives the same results as the other, and beside them whether it left the
            member unfinished. Each is asked for only when it is needed.
        hurries: Whether there are to be two sweeps, or only one that finishes every member.
    """

    program: Callable[[bool], DeviceMap]
    hurries: bool

    @property
    def first(self) -> DeviceMap:
        """The program that takes every member."""
        return self.program(self.hurries)

    def run(self, inputs: Sequence[Array], members: int, size: int) -> Tree:
        """Return every member's results. `size` is that of the first sweep's chunks."""
        if not self.hurries:
            return self.first(inputs, np.arange(members), size)
        results, is_unfinished = self.first(inputs, np.arange(members), size)
        stragglers = np.flatnonzero(is_unfinished)
        if len(stragglers):
            patient = self.program(False)
            most = min(_small_batch(len(stragglers)), size)
            again = patient(inputs, stragglers, patient.chunk_size(inputs, most, guess=most))
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(again), strict=True):
                whole[stragglers] = part
        return results


def _small_batch(stragglers: int) -> int:
    """Return how many stragglers to take at once.

    A CPU pays for each member that pads a batch. A card does not, but pays for each batch.
    """
    devices = local_mesh().size
    power = math.log(math.ceil(stragglers / devices), SIZE_STEP)
    return devices * SIZE_STEP ** (max(math.ceil(power), 1) if on_accelerator() else int(power))
