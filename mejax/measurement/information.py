"""How much the rows that show an error say about it.

The sandwich allows for estimating the error, but it takes that allowance from the same rows. When
they are few the allowance is mostly too small, and from a single row it is zero.
"""

import numpy as np

from .._errors import counted
from .base import Sample

# From m normal values, a variance has the relative standard error √(2 / m): here about a third.
ENOUGH_FOR_A_VARIANCE = 20
# A count of m rare events has the relative standard error 1 / √m: here nearly a half.
ENOUGH_EVENTS = 5


def is_a_substudy(sample: Sample, chosen: np.ndarray) -> bool:
    """Return whether the rows in a mask inform a sample that is much larger than they are.

    If they are most of it, then the whole sample is small, which has checks of its own.
    """
    return sample.elsewhere or 2 * sample.rows.count(chosen) <= sample.rows.nobs


def worth(sample: Sample, chosen: np.ndarray, values: np.ndarray, enough: float) -> float:
    """Return how many independent observations the rows in a mask are worth, up to `enough`.

    `values` has shape (rows, columns), and tells a copy of a row from a new observation.
    """
    rows = sample.rows
    weights = chosen * np.asarray(sample.evidence.checks)
    # The count of whole clusters is never the larger, and it needs no sorting.
    count = rows.effective_count(weights)
    if count < enough and rows.units is not None:
        count = rows.effective_count(weights, values)
    return min(round(count, 6), enough)


def described(sample: Sample, chosen: np.ndarray, effective: float, noun: str) -> str:
    """Return words such as "3 checked rows of the validation table", for the rows in a mask."""
    count = sample.rows.count(chosen)
    words = counted(count, noun)
    if sample.elsewhere:
        words += " of the validation table"
    if round(effective) < count:
        words += f" (worth about {effective:.0f}, given the weights and clusters)"
    return words
