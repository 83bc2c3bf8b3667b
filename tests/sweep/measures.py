"""How far replicates are from the truth, and how far is too far.

A case is screened with samples of modest size. A fault that the screen suspects is confirmed, or
not, with fresh and larger samples. The screen's limits are set for power, and those of the
confirmation against false alarms. Four times the rows halve a bias of order 1/n, when it is counted
in standard errors, and double a bias that does not vanish.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.stats import norm


class Stage(NamedTuple):
    """The size of a simulation. Its number is part of each seed, so no sample is used twice."""

    number: int
    replicates: int
    rows: int


SCREEN = Stage(number=0, replicates=300, rows=1000)
CONFIRMATION = Stage(number=1, replicates=500, rows=4000)
# The chance that the confirmation upholds a fault that is no larger than its allowance.
FALSE_ALARM = 5e-4


class Fault(Enum):
    """The ways to be wrong. Each has one direction, which both stages must find."""

    TOO_HIGH = "is too high"
    TOO_LOW = "is too low"
    SE_TOO_SMALL = "has too small a standard error"
    SE_TOO_LARGE = "has too large a standard error"
    MISSES = "misses the truth too often"


BIASES = (Fault.TOO_HIGH, Fault.TOO_LOW)


class Limits(NamedTuple):
    """Sizes of a fault, in the units of `Measure.size`."""

    suspected: float  # above this, the screen suspects it
    allowed: float  # for the terms of order 1/n
    allowed_with_few_units: float  # where the clusters or the checked rows stay few


BIAS_LIMITS = Limits(suspected=0.175, allowed=0.1, allowed_with_few_units=0.2)
SE_LIMITS = Limits(suspected=0.125, allowed=0.03, allowed_with_few_units=0.08)
LIMITS = {
    Fault.TOO_HIGH: BIAS_LIMITS,
    Fault.TOO_LOW: BIAS_LIMITS,
    Fault.SE_TOO_SMALL: SE_LIMITS,
    Fault.SE_TOO_LARGE: SE_LIMITS,
    Fault.MISSES: Limits(suspected=0.04, allowed=0.015, allowed_with_few_units=0.03),
}


class Measure(NamedTuple):
    """The size of one fault in one quantity, with its Monte Carlo error.

    A bias is in standard errors. A wrong standard error is the log of its ratio to the spread of
    the estimates. Misses are the share of replicates beyond the nominal 5%. A size that is NaN
    counts as too large.
    """

    quantity: str
    fault: Fault
    size: float
    error: float

    @property
    def is_suspected(self):
        return not self.size <= LIMITS[self.fault].suspected

    def is_confirmed(self, has_few_units):
        limits = LIMITS[self.fault]
        allowed = limits.allowed_with_few_units if has_few_units else limits.allowed
        return not self.size <= allowed + norm.isf(FALSE_ALARM) * self.error

    def __str__(self):
        if self.fault in BIASES:
            amount = f"by {self.size:.2f} se"
        elif self.fault is Fault.MISSES:
            amount = f"{0.05 + self.size:.0%}"
        else:
            sign = -1 if self.fault is Fault.SE_TOO_SMALL else 1
            amount = f"{np.exp(sign * self.size):.2f} of the spread"
        return f"{self.quantity} {self.fault.value} ({amount})"


def _misses(quantity, is_missed):
    return Measure(
        quantity, Fault.MISSES, is_missed.mean() - 0.05, (0.0475 / len(is_missed)) ** 0.5
    )


def measures_of(quantity, truth, table):
    """Return each fault's measure, from a quantity's table with shape (replicates, 4)."""
    estimates, se, lower, upper = table.T
    root_count = len(table) ** 0.5
    spread = estimates.std(ddof=1)
    # The median keeps one wild standard error from hiding a bias.
    typical_se = np.median(se)
    bias = (estimates.mean() - truth) / typical_se
    bias_error = spread / typical_se / root_count

    mean_variance = np.mean(se**2)
    log_ratio = np.log(spread / mean_variance**0.5)
    # By the delta method, which allows for heavy tails and for standard errors that vary.
    influence = ((estimates - estimates.mean()) / spread) ** 2 - se**2 / mean_variance
    ratio_error = influence.std() / 2 / root_count
    # A fit that comes near a breakdown rightly has a huge standard error, which would swamp the
    # mean variance. So they are too large only if the typical one is.
    typical_excess = np.log(typical_se / spread)
    return [
        Measure(quantity, Fault.TOO_HIGH, bias, bias_error),
        Measure(quantity, Fault.TOO_LOW, -bias, bias_error),
        Measure(quantity, Fault.SE_TOO_SMALL, log_ratio, ratio_error),
        Measure(quantity, Fault.SE_TOO_LARGE, typical_excess, ratio_error),
        _misses(quantity, ~((lower <= truth) & (truth <= upper))),
    ]


def measure(replicates, truths):
    """Return a measure of every fault in every quantity, and of the Wald test's size."""
    tables = np.array([replicate.table for replicate in replicates])
    measures = []
    for position, (quantity, truth) in enumerate(truths.items()):
        measures += measures_of(quantity, truth, tables[:, position])
    if replicates[0].p_value is not None:
        p_values = np.array([replicate.p_value for replicate in replicates])
        measures.append(_misses("the Wald test", ~(p_values >= 0.05)))
    return measures


def _chance_of_catching(limits, sizes, variance):
    """`sizes` are the fault's at the two stages, and `variance` is that from one replicate."""
    screen_error = (variance / SCREEN.replicates) ** 0.5
    confirmation_error = (variance / CONFIRMATION.replicates) ** 0.5
    suspected = norm.cdf((sizes[0] - limits.suspected) / screen_error)
    confirmed = norm.cdf((sizes[1] - limits.allowed) / confirmation_error - norm.isf(FALSE_ALARM))
    return suspected * confirmed


def power_for_bias(bias):
    """Return the chance of catching a bias of so many of the screen's standard errors."""
    growth = (CONFIRMATION.rows / SCREEN.rows) ** 0.5
    return _chance_of_catching(BIAS_LIMITS, (bias, growth * bias), variance=1.0)


def power_for_se(factor):
    """Return the chance of catching, by the spread alone, standard errors times this factor."""
    size = abs(np.log(factor))
    return _chance_of_catching(SE_LIMITS, (size, size), variance=0.5)
