"""A validation subset: in some rows the true value is known."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._doubts import Doubt
from .._errors import InputError
from .._jax import frozen_tree, static
from .._linalg import residual_cov, symmetric, upper
from .._types import Array
from ..rows import Rows
from ..scores.row import Posterior
from .base import (
    Assessment,
    Evidence,
    Measurement,
    Observed,
    Offer,
    Sample,
    filled,
    is_present,
    side_by_side,
)
from .information import ENOUGH_FOR_A_VARIANCE, described, is_a_substudy, worth

# The correction divides by the calibration's slope, and a ratio is far from normal once its
# denominator has a larger relative standard error than this.
LOOSEST_SLOPE = 1 / 3


class Checked(NamedTuple):
    """A row's true values, each part with shape (terms,).

    Attributes:
        truth: The true value, or the reading where it is not known.
        seen: Is 1 where the true value is known, and 0 elsewhere.
    """

    truth: Array
    seen: Array


class Calibration(NamedTuple):
    """The regression of the true values on the exact covariates and the readings.

    Attributes:
        slope: Has shape (regressors + terms, terms).
        spread: The residuals' variances, or the upper triangle of their covariance matrix.
    """

    slope: Array
    spread: Array


def _checked_mask(sample: Sample, term: int) -> np.ndarray:
    """Return a mask of the rows in which the true value of a term is known."""
    return sample.evidence.detail.seen[:, term] > 0


@frozen_tree
class WithTruth(Measurement):
    """What all measurements share that have a column of true values, with gaps."""

    def take(self, observed: Sequence[Observed], centres: Array) -> Checked:
        with_gaps = side_by_side([term.extra_columns[..., 0] for term in observed])
        readings = side_by_side([term.mean for term in observed])
        return Checked(
            truth=filled(with_gaps, readings) - centres, seen=is_present(with_gaps) + 0.0
        )

    def truth(self, row: Evidence) -> tuple[Array, Array]:
        return row.detail.truth, row.detail.seen.prod(axis=-1)

    def for_another_study(self) -> Measurement:
        return self


@frozen_tree
class CheckedResponse(WithTruth):
    """Only `augmented` uses a response's true values, and it needs no model of the error."""

    offers: ClassVar[Offer] = Offer.TRUTH
    title: ClassVar[str] = "a response that is checked in some rows"
    example: ClassVar[str] = "me(y, truth=t) ~"

    def assess(self, sample: Sample) -> Assessment:
        evidence = sample.evidence
        checked = _checked_mask(sample, 0)
        error_var = np.nan
        if checked.any():
            errors = evidence.w[:, 0] - evidence.detail.truth[:, 0]
            error_var = sample.rows.subsample(checked, evidence.checks).variance(errors[checked])
        return Assessment([{"error_var": error_var, "validated_rows": sample.rows.count(checked)}])

    def for_another_study(self) -> Measurement:
        raise InputError(
            "validation= cannot serve a continuous response. Put the checked rows in the same "
            "table, where method='augmented' uses them."
        )


@frozen_tree
class Validated(WithTruth):
    """The regression of the true values on (z, w), in the rows that have them.

    Attributes:
        joint: Whether to estimate the covariances of the terms' residuals too.
    """

    offers: ClassVar[Offer] = Offer.MEAN | Offer.LAW | Offer.TRUTH
    title: ClassVar[str] = "true values in some rows"
    example: ClassVar[str] = "me(w, truth=x)"
    assumes: ClassVar[str] = "readings that say nothing of the response beyond the true values"
    exclusive: ClassVar[bool] = True

    joint: bool = static(default=False)

    def joined(self, later: Measurement) -> Measurement | None:
        if isinstance(later, Validated):
            return replace(self, terms=self.terms + later.terms)
        return None

    def settled(self, observed: Sequence[Observed], rows: Rows) -> Measurement:
        """Estimate the covariances if every two terms were checked together more than once."""
        if len(self.terms) == 1:
            return self
        checked = [~np.isnan(term.extra_columns[:, 0]) for term in observed]
        pairs = combinations_with_replacement(checked, 2)
        return replace(self, joint=all(rows.count(first & second) > 1 for first, second in pairs))

    def start(self, regressors: int) -> Calibration:
        size = len(self.terms)
        spread = np.zeros(size * (size + 1) // 2 if self.joint else size)
        return Calibration(slope=np.zeros((regressors + size, size)), spread=spread)

    def equations(self, params: Calibration, row: Evidence) -> Calibration:
        regressors = jnp.concatenate([row.z, row.w])
        seen = row.detail.seen
        residual = seen * (row.detail.truth - regressors @ params.slope)
        if self.joint:
            products = upper(jnp.outer(residual, residual))
            excess = products - upper(jnp.outer(seen, seen)) * params.spread
        else:
            excess = residual**2 - seen * params.spread
        return Calibration(
            slope=row.checks * jnp.outer(regressors, residual), spread=row.checks * excess
        )

    def posterior(self, params: Calibration, row: Evidence) -> Posterior:
        mean = jnp.concatenate([row.z, row.w]) @ params.slope
        cov = symmetric(params.spread) if self.joint else jnp.diag(params.spread)
        return Posterior(mean, cov)

    def assess(self, sample: Sample) -> Assessment:
        slopes = sample.evidence.z.shape[1] + len(self.terms)
        facts = []
        doubts = []
        for term, name in enumerate(sample.names):
            checked = _checked_mask(sample, term)
            count = sample.rows.count(checked)
            if count < slopes + 2:
                raise InputError(
                    f"The true value of {name} is known in {count} rows, and at least "
                    f"{slopes + 2} checked rows are needed."
                )
            variance, reliability = _agreement(sample, term, sample.rows.shares)
            facts.append(
                {
                    "error_var": variance * (1 - reliability),
                    "reliability": reliability,
                    "validated_rows": count,
                }
            )
            if sample.is_corrected and is_a_substudy(sample, checked):
                doubts += _doubts_of_calibration(sample, term, slopes)
        return Assessment(facts, doubts)


def _agreement(sample: Sample, term: int, weights: np.ndarray) -> tuple[float, float]:
    """Return a reading's variance and its squared correlation with the truth, both given z."""
    evidence = sample.evidence
    checked = _checked_mask(sample, term)
    both = np.column_stack([evidence.w[:, term], evidence.detail.truth[:, term]])
    weights = weights * np.asarray(evidence.checks)
    cov = residual_cov(both[checked], np.asarray(evidence.z)[checked], weights[checked])
    return cov[0, 0], cov[0, 1] ** 2 / max(cov[0, 0] * cov[1, 1], 1e-300)


def _doubts_of_calibration(sample: Sample, term: int, slopes: int) -> list[Doubt]:
    """Return a doubt if a term has too few checked rows for a calibration with so many slopes."""
    evidence = sample.evidence
    checked = _checked_mask(sample, term)
    _, explained = _agreement(sample, term, sample.rows.weights)
    # On d degrees of freedom, the reading's slope has the relative variance (1 - R²) / (R² d).
    for_the_slope = (1 - explained) / max(explained, 1e-12) / LOOSEST_SLOPE**2
    enough = max(ENOUGH_FOR_A_VARIANCE, slopes + ENOUGH_FOR_A_VARIANCE / 2, slopes + for_the_slope)
    values = np.column_stack([evidence.w, evidence.detail.truth])
    effective = worth(sample, checked, values, enough)
    if effective >= enough:
        return []
    message = (
        f"The calibration of {sample.names[term]} rests on "
        f"{described(sample, checked, effective, 'checked row')}, in which the reading explains "
        f"{explained:.0%} of the true value's variance. That is too little information, so the "
        "correction is unstable and its intervals may be too narrow. Check more rows."
    )
    return [Doubt("few_checked", message)]
