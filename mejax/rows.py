"""The rows of a table as a sample: what their weights, clusters and strata mean.

Every mean, count and test statistic of a fit asks `Rows`. A bare `.mean()` or `len()` would forget
that a row may stand for several, or that the rows of a cluster are not independent.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ._linalg import residual_cov
from ._types import Scalar
from .engine import Units, meat_by_units, outer_sum

Selection = np.ndarray | slice  # positions, a mask, or a slice of the rows


class Test(NamedTuple):
    """A test that some slopes are all zero. `statistic` is on the scale of chi-squared."""

    statistic: float
    df: int
    p_value: float


def _product(size: int, *factors: np.ndarray | None) -> np.ndarray:
    """Return the product of the factors that are not None, with shape (size,)."""
    result = np.ones(size)
    for factor in factors:
        if factor is not None:
            result = result * factor
    return result


def _groups_alike(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Split each group into the rows that have the same values, and number those from zero."""
    for column in values.T:
        codes = np.unique(column, return_inverse=True)[1]
        group = np.unique(group * len(codes) + codes, return_inverse=True)[1]
    return group


@dataclass(frozen=True, kw_only=True)
class Rows:
    """How the rows of one table were sampled. Whatever the table lacks is None.

    Attributes:
        size: The number of rows that are stored.
        counts: Frequency weights, which say how many identical rows each one stands for.
        sampling: A survey's weights, scaled so that their mean is 1.
        precisions: Prior weights, times any binomial trials. They say how exact a response is, and
            nothing about how common such a row is.
        cluster: The cluster of each row, as whole numbers from zero with no gaps.
        survey: A survey's sampling units and strata, counted before any row was dropped.
        chances: Each row's chance of having its true values checked.
    """

    size: int
    counts: np.ndarray | None = None
    sampling: np.ndarray | None = None
    precisions: np.ndarray | None = None
    cluster: np.ndarray | None = None
    survey: Units | None = None
    chances: np.ndarray | None = None

    # Weights

    @property
    def copies(self) -> np.ndarray:
        """How many observations each row is."""
        return _product(self.size, self.counts)

    @property
    def prior(self) -> np.ndarray | None:
        """The weight of one copy of each row in the equations, or None if all are 1."""
        if self.sampling is None and self.precisions is None:
            return None
        return _product(self.size, self.sampling, self.precisions)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row in the equations, with all its copies."""
        return _product(self.size, self.counts, self.sampling, self.precisions)

    @property
    def shares(self) -> np.ndarray:
        """How much of the population each row stands for. Precisions play no part in that."""
        return _product(self.size, self.counts, self.sampling)

    # Counts

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self.size if self.counts is None else round(self.counts.sum())

    def count(self, chosen: np.ndarray) -> int:
        """Return the number of observations in the rows that a mask chooses."""
        return round(self.copies @ chosen)

    @property
    def units(self) -> Units | None:
        """The independent units, or None if each observation is one."""
        if self.survey is not None:
            return self.survey
        return None if self.cluster is None else Units(self.cluster)

    def count_units(self, chosen: np.ndarray | None = None) -> int:
        """Return the number of independent units that have a chosen row, or any row."""
        if chosen is None:
            chosen = np.ones(self.size, bool)
        if self.units is None:
            return self.count(chosen)
        return int(np.count_nonzero(np.bincount(self.units.of_row[chosen])))

    def count_distinct(self, values: np.ndarray) -> int:
        """Return the number of observations, where copies within a cluster count once.

        A copy is a row with the same `values`, which have the shape (rows, columns).
        """
        if self.cluster is None:
            return self.nobs
        return int(_groups_alike(self.cluster, values).max()) + 1

    def effective_count(self, factors: np.ndarray, values: np.ndarray | None = None) -> float:
        """Return how many independent observations of equal weight the rows are worth.

        This is Kish's (Σ w)² / Σ w², where w is the weight in the equations times `factors`, which
        may be a mask. Each cluster is one observation. Given `values`, with shape (rows, columns),
        only those rows of a cluster are one observation that have the same values.
        """
        weights = self.weights * factors
        used = weights > 0
        if not used.any():
            return 0.0
        weights = weights[used]
        if self.units is None:
            return float(weights.sum() ** 2 / (weights**2 / self.copies[used]).sum())
        group = np.asarray(self.units.of_row)[used]
        if values is not None:
            group = _groups_alike(group, values[used])
        totals = np.bincount(group, weights)
        return float(totals.sum() ** 2 / (totals @ totals))

    @property
    def strata(self) -> int:
        """The number of a survey's strata that have rows in use, and 0 outside a survey."""
        if self.survey is None or self.survey.stratum is None:
            return 0
        return len(np.unique(self.survey.stratum[self.survey.of_row]))

    @property
    def is_stratified(self) -> bool:
        """Whether the rows come from a survey with more than one stratum."""
        if self.survey is None or self.survey.stratum is None:
            return False
        return bool(self.survey.stratum.any())

    # The population

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the population's mean of values that have a first axis of rows."""
        return np.average(values, axis=0, weights=self.shares)

    def cov(self, values: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """Return the population's covariance of some columns, given others that span a constant."""
        if given is None:
            given = np.ones((self.size, 1))
        return residual_cov(values, given, self.shares)

    def variance(self, values: np.ndarray) -> float:
        """Return the population's variance of one column."""
        return float(self.mean((values - self.mean(values)) ** 2))

    def quantile(self, values: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
        """Return the population's quantiles of one column.

        They are NumPy's usual ones, and with frequency weights those of the expanded table.
        """
        if self.counts is None and self.sampling is None:
            return np.quantile(values, levels)
        order = np.argsort(values, kind="stable")
        ends = np.cumsum(self.shares[order]) * self.nobs / self.shares.sum()
        place = np.asarray(levels) * (self.nobs - 1)
        below = np.floor(place)

        def observation(number: np.ndarray) -> np.ndarray:
            found = np.searchsorted(ends, number + 0.5)
            return values[order[np.minimum(found, self.size - 1)]]

        return observation(below) + (place - below) * (observation(below + 1) - observation(below))

    # Sampling error

    def cov_of_total(self, values: np.ndarray) -> np.ndarray:
        """Estimate the covariance of Σ copies × values, for columns whose mean is zero."""
        totals = values * self.copies[:, None]
        if self.units is None:
            return np.asarray(outer_sum(totals, values))
        return np.asarray(meat_by_units(totals, self.units))

    @property
    def centring_factor(self) -> float:
        """The n / (n - 1) that `cov_of_total` needs for columns that were centred on their mean.

        A survey's covariance has it already, within each stratum.
        """
        if self.strata:
            return 1.0
        units = self.count_units()
        return units / max(units - 1, 1)

    def _cov_of_mean(self, values: np.ndarray) -> np.ndarray:
        """Estimate the covariance of `mean(values)`, for values with shape (rows, columns)."""
        deviations = (values - self.mean(values)) * _product(self.size, self.sampling)[:, None]
        return self.cov_of_total(deviations) * self.centring_factor / self.shares.sum() ** 2

    def se_of_mean(self, values: np.ndarray) -> float:
        """Return the standard error of the population's mean of one column."""
        return float(np.sqrt(self._cov_of_mean(values[:, None])[0, 0]))

    def test_of_means(self, values: np.ndarray) -> Test:
        """Test that the population's means of some columns are all zero.

        Columns that repeat the others, or never vary, cost no degree of freedom. The p-value is
        Hotelling's, which allows for the covariance being estimated from few units.
        """
        cov = self._cov_of_mean(values)
        scale = np.sqrt(np.diag(cov))
        varies = scale > 1e-9 * np.sqrt(self.mean(values**2) / self.count_units())
        ratios = self.mean(values)[varies] / scale[varies]
        correlation = cov[np.ix_(varies, varies)] / np.outer(scale[varies], scale[varies])
        solved, _, rank, _ = np.linalg.lstsq(correlation, ratios, rcond=1e-9)
        statistic = float(ratios @ solved)
        free = self.count_units() - max(self.strata, 1)
        if not rank or free < rank:
            return Test(statistic, int(rank), 1.0)
        if free > 10_000:
            return Test(statistic, int(rank), float(chdtrc(rank, statistic)))
        spare = free - rank + 1
        return Test(
            statistic, int(rank), float(fdtrc(rank, spare, statistic * spare / free / rank))
        )

    # Other rows

    def subsample(self, chosen: Selection, stands_for: Scalar) -> "Rows":
        """Return some rows as a sample of the same population, such as those that were checked.

        `stands_for` is one over the chance that a row had of being chosen, for all the rows.
        """
        sampling = _product(self.size, self.sampling, np.asarray(stands_for))
        return replace(self.take(chosen), sampling=sampling[chosen] / sampling[chosen].mean())

    def take(self, chosen: Selection) -> "Rows":
        """Return some of the rows. A survey keeps its whole design."""

        def part(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[chosen]

        cluster = part(self.cluster)
        if cluster is not None:
            cluster = np.unique(cluster, return_inverse=True)[1]
        survey = self.survey
        if survey is not None:
            survey = replace(survey, of_row=survey.of_row[chosen])
        return Rows(
            size=len(np.empty((self.size, 0))[chosen]),
            counts=part(self.counts),
            sampling=part(self.sampling),
            precisions=part(self.precisions),
            cluster=cluster,
            survey=survey,
            chances=part(self.chances),
        )
