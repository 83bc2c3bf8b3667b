"""Performance measures with their Monte Carlo errors (Morris, White and Crowther, 2019).

Each function takes the converged fits, as arrays of shape (replicates, terms).
"""

from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    """A measure for each term, and its Monte Carlo standard error."""

    value: np.ndarray
    mcse: np.ndarray


class Interval(NamedTuple):
    """The limits of confidence intervals. They are NaN where a method gave none."""

    lower: np.ndarray
    upper: np.ndarray

    def holds(self, value: np.ndarray) -> np.ndarray:
        """Return 1 where an interval holds a value, 0 where it does not, and NaN for none."""
        is_inside = (self.lower <= value) & (value <= self.upper)
        return np.where(np.isnan(self.lower) | np.isnan(self.upper), np.nan, is_inside)


def mean(values: np.ndarray) -> Measure:
    """Return the mean over the replicates."""
    return Measure(values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values)))


def proportion(events: np.ndarray) -> Measure:
    """Return how often something happened, with the binomial error."""
    share = events.mean(axis=0)
    return Measure(share, np.sqrt(share * (1 - share) / len(events)))


def root_mean_square(values: np.ndarray) -> Measure:
    """Return the root of the mean square, with its error by the delta method."""
    square = mean(values**2)
    root = np.sqrt(square.value)
    return Measure(root, square.mcse / (2 * root))


def standard_deviation(values: np.ndarray) -> Measure:
    """Return the standard deviation. Its error allows for tails that are not the normal's."""
    sd = values.std(axis=0, ddof=1)
    return Measure(sd, mean((values - values.mean(axis=0)) ** 2).mcse / (2 * sd))


def relative_se_error(model_se: Measure, sd: np.ndarray, count: int) -> Measure:
    """Return by how many percent the model's standard error exceeds the standard deviation."""
    ratio = model_se.value / sd
    relative_variance = (model_se.mcse / model_se.value) ** 2 + np.divide(1, 2 * (count - 1))
    return Measure(100 * (ratio - 1), 100 * ratio * np.sqrt(relative_variance))


def relative_precision(estimates: np.ndarray, reference: np.ndarray) -> Measure:
    """Return by how many percent one over the variance exceeds that of the reference."""
    deviations = estimates - estimates.mean(axis=0)
    reference_deviations = reference - reference.mean(axis=0)
    squares = (deviations**2).sum(axis=0)
    reference_squares = (reference_deviations**2).sum(axis=0)
    products = (deviations * reference_deviations).sum(axis=0)
    unshared = np.maximum(1 - products**2 / (squares * reference_squares), 0)  # 1 - correlation²
    ratio = reference_squares / squares
    return Measure(100 * (ratio - 1), 200 * ratio * np.sqrt(unshared / (len(estimates) - 1)))
