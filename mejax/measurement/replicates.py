"""Repeated readings, whose scatter estimates the error variance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, warn
from .._jax import Array, frozen_tree, namespace, static
from .._linalg import symmetric
from ..scores.row import RowError
from .base import Evidence, Measurement, Observed, Offer, Sample, side_by_side
from .classical import Classical, RowVariance, normal_error

DIFFERENT_MEANS = 5.0  # standard errors


class Scatter(NamedTuple):
    """For each term, or if the errors are correlated, for each pair of terms."""

    squares: Array  # about the row's mean
    count: Array  # type: ignore[assignment]


def _scatter(a: Observed, b: Observed) -> tuple[Array, Array]:
    """Of the readings that two terms have in the same positions."""
    xp, width = namespace(a, b), min(a.readings.shape[-1], b.readings.shape[-1])
    both = ~xp.isnan(a.readings[..., :width] + b.readings[..., :width])
    count = both.sum(axis=-1) + 0.0
    u, v = (xp.where(both, t.readings[..., :width] - t.mean[..., None], 0.0) for t in (a, b))
    return (u * v).sum(axis=-1) - u.sum(axis=-1) * v.sum(axis=-1) / xp.maximum(count, 1), count


@frozen_tree
class Replicates(Classical):
    """The mean of k readings has the error variance σ²/k, and SS - (k - 1) σ² estimates σ²."""

    title: ClassVar[str] = "repeated readings"
    example: ClassVar[str] = "me(w1, w2)"
    informed: ClassVar[bool] = False

    correlated: bool = static(default=False)  # whether readings in one position share their errors

    def _pairs(self) -> list[tuple[int, int]]:
        own = range(len(self.terms))
        if self.correlated:
            return list(combinations_with_replacement(own, 2))
        return [(a, a) for a in own]

    def take(self, observed: Sequence[Observed], centres: Array) -> Scatter:
        each = [_scatter(observed[a], observed[b]) for a, b in self._pairs()]
        return Scatter(*map(side_by_side, zip(*each, strict=True)))

    def joined(self, other: Measurement) -> Measurement | None:
        if self.correlated and isinstance(other, Replicates):
            return replace(self, terms=self.terms + other.terms)
        return None

    def start(self, regressors: int) -> Array:
        return np.zeros(len(self._pairs()))

    def equations(self, params: Array, row: Evidence) -> Array:
        return row.detail.squares - jnp.maximum(row.detail.count - 1, 0) * params

    def error(self, params: Array, row: Evidence) -> RowError:
        if not self.correlated:
            return normal_error(list(params * (1 / row.detail.count)))
        # Means of k_a and k_b readings, k_ab of them made together, have the covariance
        # σ_ab k_ab / (k_a k_b).
        count = symmetric(row.detail.count)
        own = jnp.stack([count[a, a] for a in range(len(count))])
        return RowError(np.zeros(len(own)), symmetric(params) * (count / jnp.outer(own, own)))

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        repeated = (sample.evidence.detail.count > 1).any(axis=0)
        for (a, b), enough in zip(self._pairs(), repeated, strict=True):
            if not enough:
                names = dict.fromkeys(sample.names[i] for i in (a, b))
                raise InputError(f"No row has two readings of {' together with '.join(names)}.")
        return super().assess(sample)

    def deconvolution(self, name: str, observed: Observed) -> np.ndarray:
        return observed.readings

    def with_variance(
        self, name: str, observed: Observed, var: float
    ) -> tuple[Measurement, Observed]:
        return RowVariance(scale=var), observed._replace(beside=1 / observed.count[:, None])


@frozen_tree
class OtherSubjects(Classical):
    """Repeated readings of subjects outside the table, which only a smooth curve can use."""

    offers: ClassVar[Offer] = Offer.NOTHING

    readings: Array

    def require_usable(self, name: str) -> None:
        raise InputError(
            "replicates= is for a curve, s(me(...)). Here, estimate the variance from them and "
            "give var=."
        )

    def deconvolution(self, name: str, observed: Observed) -> np.ndarray:
        return self.readings


def require_repeats(name: str, readings: np.ndarray) -> None:
    if not (Observed(readings).count > 1).any():
        raise InputError(
            f"No row has two readings of {name}, so its error variance cannot be estimated. "
            "Give var= or reliability=."
        )


def compare_means(readings: np.ndarray, labels: list[str]) -> None:
    for a, b in combinations(range(len(labels)), 2):
        difference = readings[:, a] - readings[:, b]
        difference = difference[~np.isnan(difference)]
        if len(difference) < 10:
            continue
        se = difference.std(ddof=1) / np.sqrt(len(difference))
        if abs(difference.mean()) > DIFFERENT_MEANS * se:
            warn(
                f"The readings {labels[a]} and {labels[b]} differ in mean by "
                f"{difference.mean():.3g}, far more than chance (standard error {se:.2g}). If they "
                "are not replicates of one quantity, the error variance is overstated."
            )
            return
