"""Whether the rows whose true values are known are enough, and are like the rest."""

import numpy as np
from scipy.special import chdtrc

from ..._doubts import BEYOND_CHANCE, Doubt
from ..._errors import InputError, counted, listed
from ..._linalg import residual_cov
from ...engine import BatchRunner
from ...measurement import Offer
from ..records import evidence_of
from ..regression import Regression
from .combination import doubt_combination


def checked_rows(regression: Regression) -> np.ndarray | None:
    """Return whether each row has all its true values, or None if no term has any in this table."""
    masks = []
    for position, measurement in enumerate(regression.model.measurements):
        if Offer.TRUTH in measurement.offers:
            _, is_known = measurement.truth(evidence_of(regression.record, measurement, position))
            masks.append(is_known > 0)
    return np.all(masks, axis=0) if masks else None


def doubt_checked_rows(regression: Regression, runner: BatchRunner) -> list[Doubt]:
    """Refuse too few checked rows, and doubt a few, or ones that are unlike the rest."""
    is_checked = checked_rows(regression)
    if is_checked is None:
        return []
    doubts = []
    if not regression.method.models_the_error:
        doubts += _doubt_their_number(regression, is_checked)
        doubts += doubt_combination(regression, runner)
    if regression.rows.chances is not None or is_checked.all() or not is_checked.any():
        return doubts
    p_value = _chance_of_difference(regression, is_checked)
    if p_value < BEYOND_CHANCE:
        message = (
            f"The checked rows differ from the rest by more than chance (p = {p_value:.1g}), but "
            "were taken as a simple random sample. If they were not one, give each row's chance "
            "of being checked in sampled=."
        )
        doubts.append(Doubt("checked_rows_differ", message))
    return doubts


def _doubt_their_number(regression: Regression, is_checked: np.ndarray) -> list[Doubt]:
    """Check the rows for a method that fits the whole model to them alone."""
    coefficients = counted(regression.undecided.size, "coefficient")
    if not is_checked.any():
        names = listed(term.name for term in regression.inputs.noisy)
        raise InputError(f"There are no checked rows: no row has the true value of {names}.")
    count = regression.rows.count(is_checked)
    if count < regression.undecided.size + 2:
        raise InputError(f"There are too few checked rows: {count} for {coefficients}.")
    if count >= max(20, 5 * regression.undecided.size) or is_checked.all():
        return []
    message = (
        f"With only {count} checked rows for {coefficients}, the intervals of method "
        f"'{regression.method.name}' are too narrow. Try bootstrap()."
    )
    return [Doubt("few_checked_rows", message)]


def _chance_of_difference(regression: Regression, is_checked: np.ndarray) -> float:
    """Return the p-value of a score test that the checked rows are a simple random sample.

    Calibration allows them to be chosen by anything but the response, so only that is tested.
    """
    inputs = regression.inputs
    rows = inputs.rows
    tested = inputs.y[:, None]
    given = np.ones((rows.size, 1))
    if regression.model.has_only_continuous_errors and regression.method.models_the_error:
        given = np.hstack([given, regression.observed])
    else:
        tested = np.hstack([tested, regression.observed])
    scale = tested.std(axis=0)
    columns = np.column_stack([is_checked, tested[:, scale > 1e-9] / scale[scale > 1e-9]])
    # They are a sample of the table's rows, whatever those stand for in the population.
    cov = residual_cov(columns, given, rows.copies)
    slopes, _, rank, _ = np.linalg.lstsq(cov[1:, 1:], cov[1:, 0], rcond=1e-9)
    if not rank or cov[0, 0] < 1e-12:
        return 1.0
    draws = rows.count_distinct(np.column_stack([inputs.y, regression.observed]))
    if rows.cluster is not None:
        units = rows.count_units()
        if rows.count_units(is_checked) + rows.count_units(~is_checked) == units:
            draws = units  # whole clusters were checked
    return float(chdtrc(rank, draws * (slopes @ cov[1:, 0]) / cov[0, 0]))
