"""Reasons to distrust a result, as data.

A check returns doubts and reports nothing itself. Its caller turns them into warnings, lines of a
summary or cells of a table, so that no way of fitting can lose one.
"""

from collections.abc import Iterable
from typing import NamedTuple

from ._errors import warn

# What the checks share: when a finding is more than chance, and when it is large enough to matter.
BEYOND_CHANCE = 1e-3  # a p-value
MATTERS = 0.25  # a move or a likely bias of a coefficient, in standard errors


class Doubt(NamedTuple):
    """One reason to distrust a result.

    Attributes:
        code: A short name for the kind of doubt, such as "weak_signal". It holds no numbers, so
            the same doubt about two data sets has the same code.
        message: What was seen, why it matters and what to do, in full sentences.
        warns: Whether it deserves a warning. If not, it is only a line of the summary.
    """

    code: str
    message: str
    warns: bool = True


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Give a warning for each doubt that deserves one, and none twice."""
    messages = [doubt.message for doubt in doubts if doubt.warns]
    for message in dict.fromkeys(messages):
        warn(message)
