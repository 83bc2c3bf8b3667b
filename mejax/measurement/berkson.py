"""Berkson error: the truth is the recorded value plus an independent error, as with a set dose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, frozen_tree
from ..scores.row import Posterior
from .base import Evidence, Measurement, Observed, Offer, Sample
from .classical import KnownLaw, RowVariance


@frozen_tree
class Berkson(Measurement):
    offers: ClassVar[Offer] = Offer.MEAN | Offer.LAW
    title: ClassVar[str] = "Berkson error"
    example: ClassVar[str] = "me(w, sd=0.2, berkson=True)"
    assumes: ClassVar[str] = "true values that scatter normally about the recorded ones"

    size: Measurement  # gives the law of the error, as it would for classical error

    @classmethod
    def of(cls, name: str, size: Measurement) -> "Berkson":
        if not isinstance(size, KnownLaw | RowVariance) or not size.is_normal:
            raise InputError(
                f"With berkson=True, me({name}) needs var= or sd=, or a normal law=. Readings "
                "cannot show the size of a Berkson error."
            )
        return cls(size=size)

    def take(self, observed: Sequence[Observed], centres: Array) -> Tree:
        return self.size.take(observed, centres)

    def predictors(self, observed: Sequence[Observed]) -> list[Array]:
        return [term.mean for term in observed]

    def posterior(self, params: Tree, row: Evidence) -> Posterior:
        error = self.size.error(params, row)
        return Posterior(row.w + error.mean, jnp.asarray(error.cov))

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        by_row = sample.evidence.detail
        if by_row is None:
            variance = float(self.size.error((), sample.evidence).cov[0, 0])
        else:
            variance = float(np.average(by_row[:, 0], weights=sample.weights))
        recorded = float(np.cov(sample.evidence.w[:, 0], aweights=sample.weights, bias=True))
        return [{"error_var": variance, "reliability": recorded / (recorded + variance)}]

    def assuming(
        self, name: str, observed: Observed, **values: float
    ) -> tuple[Measurement, Observed]:
        if values.keys() != {"var"}:
            return super().assuming(name, observed, **values)
        size, observed = self.size.assuming(name, observed, **values)
        return replace(self, size=size), observed
