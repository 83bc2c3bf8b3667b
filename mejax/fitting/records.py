"""From a formula's values to the methods' records, for a whole table or for one traced row."""

from collections.abc import Sequence

import numpy as np

from .._jax import Array, frozen_tree, namespace, static
from ..formula.inputs import Inputs
from ..formula.recipe import Covariates
from ..measurement import Evidence, Measurement, Observed
from ..measurement.base import side_by_side
from ..methods.model import Record
from .basis import Basis

DISTINCT = 1e-7  # the least share of its length that a related column must add to the others


def _candidates(
    covariates: Covariates, observed: Sequence[Observed], measurements: Sequence[Measurement]
) -> Array:
    """A constant, and whatever else is exact and may be related to the true covariates."""
    xp = namespace(covariates, observed)
    columns = [xp.ones(covariates.x.shape[:-1])]
    if covariates.offset is not None:
        columns.append(covariates.offset)
    if covariates.related is not None:
        columns += list(xp.moveaxis(covariates.related, -1, 0))
    for own in measurements:
        columns += own.predictors([observed[a] for a in own.terms])
    return side_by_side(columns)


def _beyond(z: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices for which `candidates @ rotation + z @ beside` spans what orthonormal z does not."""
    n = len(z)
    lengths = np.linalg.norm(candidates, axis=0)
    scale = np.where(lengths > 0, 1 / np.maximum(lengths, 1e-300), 0.0)
    inside = z.T @ candidates / n
    rest = np.linalg.qr((candidates - z @ inside) * scale, mode="r")
    _, sizes, axes = np.linalg.svd(rest, full_matrices=False)
    kept = sizes > DISTINCT
    rotation = scale[:, None] * axes[kept].T / sizes[kept] * np.sqrt(n)
    return rotation, -inside @ rotation


@frozen_tree
class Converter:
    """Puts values in the solver's coordinates."""

    exact: int = static()
    related: int = static()
    shift: Array
    rotation: Array
    centres: Array  # of each noisy term, and zero for a label or a response
    offset_shift: Array  # a baseline hazard absorbs it
    related_shift: Array = None
    related_rotation: Array = None
    related_beside: Array = None

    @classmethod
    def of(cls, inputs: Inputs, basis: Basis, measurements: Sequence[Measurement]) -> "Converter":
        covariates, observed = inputs.covariates, [term.observed for term in inputs.noisy]
        shift = rotation = beside = None
        if inputs.terms:
            candidates = _candidates(covariates, observed, measurements)
            shift = np.r_[0.0, candidates[:, 1:].mean(axis=0)]
            varies = np.r_[True, np.ptp(candidates[:, 1:], axis=0) > 0]
            rotation, beside = _beyond(basis.z, (candidates - shift) * varies)
        centred = inputs.is_survival and covariates.offset is not None
        return cls(
            exact=basis.z.shape[1],
            related=0 if rotation is None else rotation.shape[1],
            shift=basis.shift,
            rotation=basis.rotation,
            centres=np.r_[basis.centres, np.zeros(len(observed) - len(basis.centres))],
            offset_shift=covariates.offset.mean() if centred else 0.0,
            related_shift=shift,
            related_rotation=rotation,
            related_beside=beside,
        )

    def __call__(
        self,
        y: Array,
        covariates: Covariates,
        observed: Sequence[Observed],
        measurements: Sequence[Measurement],
        z: Array = None,
    ) -> Record:
        z = (covariates.x - self.shift) @ self.rotation if z is None else z
        related = None
        if self.related:
            candidates = _candidates(covariates, observed, measurements) - self.related_shift
            related = candidates @ self.related_rotation + z @ self.related_beside
        return Record(
            y=y,
            z=z if self.exact else None,
            w=side_by_side([term.mean for term in observed]) - self.centres if observed else None,
            details=tuple(
                own.take([observed[a] for a in own.terms], self.centres[np.array(own.terms)])
                for own in measurements
            ),
            offset=None if covariates.offset is None else covariates.offset - self.offset_shift,
            carried=covariates.carried,
            related=related,
        )


def regressors_of(table: Record) -> np.ndarray:
    parts = [part for part in (table.z, table.related) if part is not None]
    return np.hstack(parts) if len(parts) != 1 else parts[0]


def evidence_of(table: Record, own: Measurement, position: int) -> Evidence:
    """What a whole table tells the measurement at this position."""
    checks = np.ones(len(table.y)) if table.checks is None else table.checks
    w = table.w[:, list(own.terms)]
    precision = np.ones(len(table.y)) if table.precision is None else table.precision
    return Evidence(w, table.details[position], regressors_of(table), checks, precision)
