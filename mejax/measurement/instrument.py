"""Instruments: variables related to the true value, but not to its error or otherwise to y."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, listed, warn
from .._jax import Array, frozen_tree, namespace
from .._linalg import residual_cov
from ..scores.row import Posterior
from .base import Evidence, Measurement, Observed, Offer, Sample

WEAK = 10.0  # the first stage's F


@frozen_tree
class Instrumented(Measurement):
    """The first stage: the regression of every reading on z and all the instruments."""

    offers: ClassVar[Offer] = Offer.MEAN | Offer.INSTRUMENT
    title: ClassVar[str] = "an instrument"
    example: ClassVar[str] = "me(w, instrument=t)"
    assumes: ClassVar[str] = "instruments unrelated to the error, and to y but through the truth"
    exclusive: ClassVar[bool] = True

    # These centre and whiten the columns, and leave one of any that two terms share.
    shift: Array
    rotation: Array
    columns: Array  # the table's, from which those two are found again when terms are joined

    @classmethod
    def of(cls, columns: np.ndarray) -> "Instrumented":
        shift, scale = columns.mean(axis=0), columns.std(axis=0)
        scale = np.where(scale > 0, scale, np.inf)
        unit = (columns - shift) / scale
        sizes, axes = np.linalg.eigh(unit.T @ unit / len(unit))
        kept = sizes > 1e-12
        rotation = axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
        return cls(shift=shift, rotation=rotation, columns=columns)

    def joined(self, other: Measurement) -> Measurement | None:
        if not isinstance(other, Instrumented):
            return None
        both = Instrumented.of(np.hstack([self.columns, other.columns]))
        return replace(both, terms=self.terms + other.terms)

    def settled(self) -> Measurement:
        return replace(self, columns=None)

    def take(self, observed: Sequence[Observed], centres: Array) -> Array:
        columns = [term.beside for term in observed]
        return (namespace(columns).concatenate(columns, axis=-1) - self.shift) @ self.rotation

    def start(self, regressors: int) -> Array:
        return np.zeros((regressors + self.rotation.shape[1], len(self.terms)))

    def equations(self, params: Array, row: Evidence) -> Array:
        z = jnp.concatenate([row.z, row.detail])
        return jnp.outer(z, row.w - z @ params)

    def posterior(self, params: Array, row: Evidence) -> Posterior:
        mean = jnp.concatenate([row.z, row.detail]) @ params
        return Posterior(mean, np.zeros((len(mean), len(mean))))

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        row, names = sample.evidence, listed(sample.names)
        (n, count), m = row.detail.shape, len(self.terms)
        cov = residual_cov(np.hstack([row.detail, row.w]), row.z, sample.weights)
        if count < m or np.linalg.eigvalsh(cov[:count, :count])[0] < 1e-10:
            raise InputError(
                f"The instruments for {names} are constant, too few, or combinations of the other "
                "covariates. Each noisy term needs one that is not itself in the model."
            )
        total = cov[count:, count:]
        explained = cov[count:, :count] @ np.linalg.solve(cov[:count, :count], cov[:count, count:])
        # Cragg and Donald's statistic, which for one term is the usual F.
        share = np.linalg.eigvals(np.linalg.solve(total, explained)).real.min()
        if share > 1 - 1e-12:
            raise InputError(f"The instruments hold the readings of {names}, error and all.")
        statistic = share / (1 - share) * (n - count - row.z.shape[1]) / count
        if sample.strict and statistic < WEAK:
            warn(
                f"The instrument for {names} is weak: the first stage's F is {statistic:.1f}, "
                f"below {WEAK:g}. The estimate leans toward the naive one, and its interval cannot "
                "be trusted."
            )
        return [{"first_stage_F": float(statistic)} for _ in self.terms]
