"""A validation subset: in some rows the true value is known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, frozen_tree, static
from .._linalg import residual_cov, symmetric, upper
from ..scores.row import Posterior
from .base import Evidence, Measurement, Observed, Offer, Sample, filled, side_by_side


class Checked(NamedTuple):
    truth: Array  # the reading, where it is not known
    seen: Array


class Calibration(NamedTuple):
    slope: Array
    spread: Array


@frozen_tree
class WithTruth(Measurement):
    def take(self, observed: Sequence[Observed], centres: Array) -> Checked:
        truth = side_by_side([filled(term.beside[..., 0], term.mean) for term in observed])
        known = side_by_side([term.beside[..., 0] for term in observed])
        return Checked(truth - centres, (known == known) + 0.0)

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

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        row = sample.evidence
        seen = row.detail.seen[:, 0] > 0
        errors = (row.w - row.detail.truth)[seen]
        return [{"error_var": errors.var() if seen.any() else np.nan, "validated_rows": seen.sum()}]

    def for_another_study(self) -> Measurement:
        raise InputError(
            "validation= cannot serve a continuous response. Put the checked rows in the same "
            "table, where method='augmented' uses them."
        )


@frozen_tree
class Validated(WithTruth):
    """The regression of the true values on (z, w), in the rows that have them."""

    offers: ClassVar[Offer] = Offer.MEAN | Offer.LAW | Offer.TRUTH
    title: ClassVar[str] = "true values in some rows"
    example: ClassVar[str] = "me(w, truth=x)"
    assumes: ClassVar[str] = "readings that say nothing of the response beyond the true values"
    exclusive: ClassVar[bool] = True

    joint: bool = static(default=False)  # whether to estimate the covariances of the residuals too

    def joined(self, other: Measurement) -> Measurement | None:
        if isinstance(other, Validated):
            return replace(self, terms=self.terms + other.terms)
        return None

    def start(self, regressors: int) -> Calibration:
        m = len(self.terms)
        spread = np.zeros(m * (m + 1) // 2 if self.joint else m)
        return Calibration(np.zeros((regressors + m, m)), spread)

    def equations(self, params: Calibration, row: Evidence) -> Calibration:
        z, seen = jnp.concatenate([row.z, row.w]), row.detail.seen
        r = seen * (row.detail.truth - z @ params.slope)
        if self.joint:
            excess = upper(jnp.outer(r, r)) - upper(jnp.outer(seen, seen)) * params.spread
        else:
            excess = r**2 - seen * params.spread
        return Calibration(row.checks * jnp.outer(z, r), row.checks * excess)

    def posterior(self, params: Calibration, row: Evidence) -> Posterior:
        mean = jnp.concatenate([row.z, row.w]) @ params.slope
        return Posterior(mean, symmetric(params.spread) if self.joint else jnp.diag(params.spread))

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        row, facts = sample.evidence, []
        needed = row.z.shape[1] + len(self.terms) + 2
        for a, name in enumerate(sample.names):
            seen = row.detail.seen[:, a] > 0
            if seen.sum() < needed:
                raise InputError(
                    f"The true value of {name} is known in {seen.sum()} rows, and at least "
                    f"{needed} checked rows are needed."
                )
            both = np.column_stack([row.w[:, a], row.detail.truth[:, a]])
            cov = residual_cov(both[seen], row.z[seen], (sample.weights * row.checks)[seen])
            explained = cov[0, 1] ** 2 / max(cov[0, 0] * cov[1, 1], 1e-300)
            facts.append(
                {
                    "error_var": cov[0, 0] * (1 - explained),
                    "reliability": explained,
                    "validated_rows": seen.sum(),
                }
            )
        return facts
