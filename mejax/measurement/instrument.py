"""Instruments: variables related to the true value, but not to its error or otherwise to y."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._doubts import Doubt
from .._errors import InputError, listed
from .._jax import frozen_tree, namespace
from .._linalg import residuals
from .._types import Array
from ..rows import Rows
from ..scores.row import Posterior
from .base import Assessment, Evidence, Measurement, Observed, Offer, Sample

WEAK = 10.0  # the first stage's F


@frozen_tree
class Instrumented(Measurement):
    """The first stage: the regression of every reading on z and all the instruments.

    Attributes:
        shift: The mean of each column of instruments.
        rotation: Whitens the centred columns, and leaves one of any that two terms share.
        columns: The table's instruments. They are kept only until all terms have been joined.
    """

    offers: ClassVar[Offer] = Offer.MEAN | Offer.INSTRUMENT
    title: ClassVar[str] = "an instrument"
    example: ClassVar[str] = "me(w, instrument=t)"
    assumes: ClassVar[str] = "instruments unrelated to the error, and to y but through the truth"
    exclusive: ClassVar[bool] = True

    shift: Array
    rotation: Array
    columns: np.ndarray | None

    @classmethod
    def of(cls, columns: np.ndarray) -> "Instrumented":
        """Return the measurement for instruments with shape (rows, instruments)."""
        # These moments only choose coordinates, on which no result depends, so they are unweighted.
        shift = columns.mean(axis=0)
        scale = columns.std(axis=0)
        scale = np.where(scale > 0, scale, np.inf)
        standardised = (columns - shift) / scale
        variances, axes = np.linalg.eigh(standardised.T @ standardised / len(columns))
        kept = variances > 1e-12
        rotation = axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None]
        return cls(shift=shift, rotation=rotation, columns=columns)

    def joined(self, later: Measurement) -> Measurement | None:
        if not isinstance(later, Instrumented) or self.columns is None or later.columns is None:
            return None
        both = Instrumented.of(np.hstack([self.columns, later.columns]))
        return replace(both, terms=self.terms + later.terms)

    def settled(self, observed: Sequence[Observed], rows: Rows) -> Measurement:
        return replace(self, columns=None)

    def take(self, observed: Sequence[Observed], centres: Array) -> Array:
        columns = [term.extra_columns for term in observed]
        instruments = namespace(columns).concatenate(columns, axis=-1)
        return (instruments - self.shift) @ self.rotation

    def start(self, regressors: int) -> Array:
        return np.zeros((regressors + self.rotation.shape[1], len(self.terms)))

    def equations(self, params: Array, row: Evidence) -> Array:
        regressors = jnp.concatenate([row.z, row.detail])
        residual = jnp.subtract(row.w, regressors @ params)
        return jnp.outer(regressors, residual)

    def posterior(self, params: Array, row: Evidence) -> Posterior:
        mean = jnp.concatenate([row.z, row.detail]) @ params
        return Posterior(mean, np.zeros((len(mean), len(mean))))

    def assess(self, sample: Sample) -> Assessment:
        statistic = _first_stage_f(sample)
        doubts = []
        if sample.is_corrected and statistic < WEAK:
            message = (
                f"The instrument for {listed(sample.names)} is weak: the first stage's F is "
                f"{statistic:.1f}, below {WEAK:g}. The estimate leans toward the naive one, and "
                "its interval cannot be trusted."
            )
            doubts.append(Doubt("weak_instrument", message))
        return Assessment([{"first_stage_F": statistic} for _ in self.terms], doubts)


def _first_stage_f(sample: Sample) -> float:
    """Return the F of the combination of readings that the instruments explain least.

    For independent rows it is Cragg and Donald's statistic, which for one term is the usual F.
    The rows have the weights that they have in the equations.
    """
    rows = sample.rows
    names = listed(sample.names)
    exact = np.asarray(sample.evidence.z)
    count = sample.evidence.detail.shape[1]
    columns = residuals(np.hstack([sample.evidence.detail, sample.evidence.w]), exact, rows.weights)
    instruments = columns[:, :count]
    readings = columns[:, count:]

    cov = (columns.T * rows.weights) @ columns / rows.weights.sum()
    variances, axes = np.linalg.eigh(cov[:count, :count])
    if count < len(sample.names) or variances[0] < 1e-10:
        raise InputError(
            f"The instruments for {names} are constant, too few, or combinations of the other "
            "covariates. Each noisy term needs one that is not itself in the model."
        )
    whitening = axes / np.sqrt(variances)
    slopes = whitening.T @ cov[:count, count:]
    shares, combinations = np.linalg.eig(np.linalg.solve(cov[count:, count:], slopes.T @ slopes))
    weakest = np.argmin(shares.real)
    explained = shares[weakest].real
    if explained > 1 - 1e-12:
        raise InputError(f"The instruments hold the readings of {names}, error and all.")

    if rows.units is None:
        residual_df = rows.nobs - count - exact.shape[1]
        return float(explained / (1 - explained) * residual_df / count)
    combination = combinations[:, weakest].real
    return _effective_f(instruments @ whitening, readings @ combination, rows)


def _effective_f(instruments: np.ndarray, reading: np.ndarray, rows: Rows) -> float:
    """Return Montiel Olea and Pflueger's F, for white instruments in clusters or a survey.

    It is π'π / tr Var π, for the slopes π. With one instrument that is the robust Wald statistic.
    With many it inverts no covariance, which few clusters would make singular.
    """
    total_weight = rows.weights.sum()
    slopes = (rows.weights * reading) @ instruments / total_weight
    scores = instruments * (reading - instruments @ slopes)[:, None]
    if rows.prior is not None:
        scores = scores * rows.prior[:, None]
    variance = np.trace(rows.cov_of_total(scores)) * rows.centring_factor / total_weight**2
    return float(slopes @ slopes / variance) if variance > 0 else np.inf
