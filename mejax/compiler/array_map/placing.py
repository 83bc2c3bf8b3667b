"""Give each buffer its place in one block of memory, which is reused so that it stays in cache."""

import math
from collections import defaultdict
from collections.abc import Sequence

from ..graph import Unsupported
from .routines import LANES
from .steps import Call, Jump, Label
from .views import Buffer

MAX_WORDS = 2**24  # for each thread


def _whole(buffer: Buffer) -> Buffer:
    return buffer if buffer.within is None else buffer.within[0]


def _lives(
    steps: Sequence[Call | Label | Jump], inputs: Sequence[Buffer], results: Sequence[Buffer]
) -> dict[Buffer, list[int]]:
    """Return the first and the last step at which each buffer holds something."""
    lives = {buffer: [-1, 0] for buffer in inputs}
    for number, step in enumerate(steps):
        for operand in step.operands:
            lives.setdefault(_whole(operand.buffer), [number, number])[1] = number
    for buffer in results:
        lives.setdefault(_whole(buffer), [-1, 0])[1] = len(steps)
    for buffer, life in lives.items():
        if buffer.contents is not None:
            life[0] = -1

    # Whatever a loop reads from before it must last until the loop's end.
    passed: dict[Label, int] = {}
    for number, step in enumerate(steps):
        if isinstance(step, Label):
            passed[step] = number
        elif isinstance(step, Jump) and step.label in passed:
            for life in lives.values():
                if life[0] < passed[step.label] <= life[1]:
                    life[1] = max(life[1], number)
    return lives


class Memory:
    """The place of each buffer. The inputs and the constants are written before the first step.

    Attributes:
        size: The number of words in all.
        constants: The buffers that have contents.
    """

    def __init__(
        self,
        shared: Sequence[Call | Label | Jump],
        steps: Sequence[Call | Label | Jump],
        inputs: Sequence[Buffer],
        results: Sequence[Buffer],
    ) -> None:
        """`shared` are taken once, and then `steps` for each member."""
        each_member = Label()
        all_steps = [*shared, each_member, *steps, Jump(each_member, ())]  # type: ignore[arg-type]
        lives = _lives(all_steps, inputs, results)
        self.constants = [buffer for buffer in lives if buffer.contents is not None]
        self.size = 0
        self._places: dict[Buffer, int] = {}

        events = [(first, False, buffer) for buffer, (first, _) in lives.items()]
        events += [(last, True, buffer) for buffer, (_, last) in lives.items()]
        free: defaultdict[int, list[int]] = defaultdict(list)
        for _, is_over, buffer in sorted(events, key=lambda event: event[:2]):
            words = LANES * (math.ceil(buffer.size / LANES) + 1)
            if is_over:
                free[words].append(self._places[buffer])
            elif free[words]:
                self._places[buffer] = free[words].pop()
            else:
                self._places[buffer] = self.size
                self.size += words
        if self.size > MAX_WORDS:
            raise Unsupported("arrays too large to hold for each thread")

    def place(self, buffer: Buffer) -> int:
        """Return the number of a buffer's first word."""
        whole, offset = buffer.within or (buffer, 0)
        return self._places[whole] + offset
