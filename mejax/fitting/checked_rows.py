"""Whether the rows whose true values are known are enough, and are like the rest."""

import numpy as np
from scipy.special import chdtrc

from .._errors import InputError, counted, listed, warn
from .._linalg import residual_cov
from ..measurement import Offer
from .records import evidence_of
from .regression import Regression

BEYOND_CHANCE = 1e-3  # a p-value


def checked_rows(regression: Regression) -> np.ndarray | None:
    """Whether each row has all its true values, or None if no term has truth= in this table."""
    seen = [
        own.truth(evidence_of(regression.record, own, i))[1] > 0
        for i, own in enumerate(regression.model.measurements)
        if Offer.TRUTH in own.offers
    ]
    return np.all(seen, axis=0) if seen else None


def _require_enough(regression: Regression, seen: np.ndarray) -> None:
    inputs, size = regression.inputs, regression.model.size
    count = int(seen.sum() if inputs.counts is None else inputs.counts @ seen)
    names = listed(term.name for term in inputs.noisy)
    if not count:
        raise InputError(f"There are no checked rows: no row has the true value of {names}.")
    if count < size + 2:
        raise InputError(
            f"There are too few checked rows: {count} for {counted(size, 'coefficient')}."
        )
    if count < max(20, 5 * size) and not seen.all():
        warn(
            f"With only {count} checked rows for {counted(size, 'coefficient')}, the intervals of "
            "method 'augmented' are too narrow. Try bootstrap()."
        )


def _chance_of_difference(regression: Regression, seen: np.ndarray) -> float:
    """By a score test. Calibration allows rows to be chosen by anything but the response."""
    inputs, ones = regression.inputs, np.ones(regression.inputs.n)
    tested, given = inputs.y[:, None], np.column_stack([ones, regression.observed])
    if len(inputs.continuous) < len(inputs.noisy) or not regression.method.models_the_error:
        tested, given = np.hstack([tested, regression.observed]), ones[:, None]
    scale = tested.std(axis=0)
    columns = np.column_stack([seen, tested[:, scale > 1e-9] / scale[scale > 1e-9]])
    cov = residual_cov(columns, given, ones if inputs.counts is None else inputs.counts)
    slopes, _, rank, _ = np.linalg.lstsq(cov[1:, 1:], cov[1:, 0], rcond=1e-9)
    if not rank or cov[0, 0] < 1e-12:
        return 1.0
    units = inputs.nobs
    if (
        inputs.cluster is not None
        and not (np.bincount(inputs.cluster, seen) % np.bincount(inputs.cluster)).any()
    ):
        units = inputs.cluster.max() + 1  # whole clusters were checked
    return float(chdtrc(rank, units * (slopes @ cov[1:, 0]) / cov[0, 0]))


def check(regression: Regression) -> None:
    seen = checked_rows(regression)
    if seen is None:
        return
    if not regression.method.models_the_error:
        _require_enough(regression, seen)
    if regression.inputs.chances is not None or seen.all() or not seen.any():
        return
    if (chance := _chance_of_difference(regression, seen)) < BEYOND_CHANCE:
        warn(
            f"The checked rows differ from the rest by more than chance (p = {chance:.1g}), but "
            "were taken as a simple random sample. If they were not one, give each row's chance "
            "of being checked in sampled=."
        )
