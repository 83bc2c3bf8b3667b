"""From a formula's values to the methods' records, for a whole table or for one traced row."""

from collections.abc import Sequence

import numpy as np

from .._jax import frozen_tree, namespace, static
from .._types import Array, Scalar
from ..formula.inputs import Inputs
from ..formula.recipe import Covariates
from ..measurement import Evidence, Measurement, Observed
from ..measurement.base import side_by_side
from ..methods.model import Record
from .coordinates import Coordinates

DISTINCT = 1e-7  # the least share of its length that a related column must add to the others


def _candidates(
    covariates: Covariates, observed: Sequence[Observed], measurements: Sequence[Measurement]
) -> Array:
    """Return a constant, and whatever else is exact and may be related to the true covariates."""
    xp = namespace(covariates, observed)
    columns = [xp.ones(covariates.x.shape[:-1])]
    if covariates.offset is not None:
        columns.append(covariates.offset)
    if covariates.related is not None:
        columns += list(xp.moveaxis(covariates.related, -1, 0))
    for measurement in measurements:
        columns += measurement.predictors([observed[term] for term in measurement.terms])
    return side_by_side(columns)


@frozen_tree
class Related:
    """Turns the candidates into orthonormal columns that span what the exact columns z do not.

    Those columns are (candidates - shift) @ of_candidates + z @ of_z.
    """

    count: int = static()
    shift: Array
    of_candidates: Array
    of_z: Array

    @classmethod
    def beyond(cls, z: np.ndarray, candidates: np.ndarray) -> "Related":
        """Return the map for a table whose exact columns `z` are orthonormal."""
        rows = len(z)
        shift = candidates.mean(axis=0)
        varies = np.ptp(candidates, axis=0) > 0
        shift[0] = 0.0  # the constant stays as it is
        varies[0] = True
        centred = (candidates - shift) * varies
        lengths = np.linalg.norm(centred, axis=0)
        scale = np.where(lengths > 0, 1 / np.maximum(lengths, 1e-300), 0.0)
        slopes = z.T @ centred / rows
        triangle = np.linalg.qr((centred - z @ slopes) * scale, mode="r")
        _, sizes, axes = np.linalg.svd(triangle, full_matrices=False)
        kept = sizes > DISTINCT
        rotation = scale[:, None] * axes[kept].T / sizes[kept] * np.sqrt(rows)
        return cls(
            count=int(kept.sum()), shift=shift, of_candidates=rotation, of_z=-slopes @ rotation
        )


@frozen_tree
class Converter:
    """Puts a formula's values in the solver's coordinates.

    Attributes:
        exact: The number of exact columns.
        shift: As in `Coordinates`.
        rotation: Likewise.
        centres: What is taken away from each noisy term. It is zero for a label or a response.
        offset_shift: What is taken away from the offset, if the outcome absorbs the intercept.
        related: What else the true covariates may depend on, if there is anything.
    """

    exact: int = static()
    shift: Array
    rotation: Array
    centres: Array
    offset_shift: Scalar
    related: Related | None

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        coordinates: Coordinates,
        measurements: Sequence[Measurement],
        reference: np.ndarray | None,
    ) -> "Converter":
        """Return the converter of a table. `reference` is as for `coordinates_of`."""
        covariates = inputs.covariates
        observed = [term.observed for term in inputs.noisy]
        related = None
        if inputs.terms:
            candidates = np.asarray(_candidates(covariates, observed, measurements))
            # An intercept spans the constant, which is most often the only candidate.
            if candidates.shape[1] > 1 or not inputs.recipe.has_constant:
                related = Related.beyond(coordinates.z, candidates)
        offset_shift = 0.0
        if reference is not None and covariates.offset is not None:
            offset_shift = float(np.average(covariates.offset, weights=reference))
        uncentred = len(observed) - len(coordinates.centres)
        return cls(
            exact=coordinates.z.shape[1],
            shift=coordinates.shift,
            rotation=coordinates.rotation,
            centres=np.concatenate([coordinates.centres, np.zeros(uncentred)]),
            offset_shift=offset_shift,
            related=related if related and related.count else None,
        )

    def __call__(
        self,
        y: Array,
        covariates: Covariates,
        observed: Sequence[Observed],
        measurements: Sequence[Measurement],
        z: Array | None = None,
    ) -> Record:
        """Return the record of a row or of a table. `z` saves making the exact columns again."""
        if z is None:
            z = (covariates.x - self.shift) @ self.rotation
        related = None
        if self.related is not None:
            candidates = _candidates(covariates, observed, measurements) - self.related.shift
            related = candidates @ self.related.of_candidates + z @ self.related.of_z
        details = []
        for measurement in measurements:
            its_terms = [observed[term] for term in measurement.terms]
            details.append(measurement.take(its_terms, self.centres[np.array(measurement.terms)]))
        return Record(
            y=y,
            z=z if self.exact else None,
            w=side_by_side([term.mean for term in observed]) - self.centres if observed else None,
            details=tuple(details),
            offset=None if covariates.offset is None else covariates.offset - self.offset_shift,
            carried=covariates.carried,
            related=related,
        )


def readings_of(table: Record) -> np.ndarray:
    """Return the centred mean reading of each noisy term, for a table that has some."""
    assert table.w is not None
    return np.asarray(table.w)


def regressors_of(table: Record) -> np.ndarray:
    """Return all that the true covariates may depend on, with the columns on the last axis."""
    parts = [np.asarray(part) for part in (table.z, table.related) if part is not None]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def evidence_of(table: Record, measurement: Measurement, position: int) -> Evidence:
    """Return what a whole table tells the measurement that is at this position in the model."""
    ones = np.ones(len(table.y))
    return Evidence(
        w=readings_of(table)[:, list(measurement.terms)],
        detail=table.details[position],
        z=regressors_of(table),
        checks=ones if table.checks is None else table.checks,
        precision=ones if table.precision is None else table.precision,
    )
