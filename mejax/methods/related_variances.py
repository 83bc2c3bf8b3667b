"""Whether the rows' error variances are related to the outcome, as when cases are measured twice.

A corrected score is unbiased in each row, and does not mind. A method that conditions on a row's
variance takes it to say nothing of the outcome.
"""

import numpy as np

from .._doubts import BEYOND_CHANCE, MATTERS, Doubt
from ..rows import Rows, Test
from .model import Record


def _given_exact_columns(values: np.ndarray, table: Record, rows: Rows) -> np.ndarray:
    """Return the residuals of some columns from their regression on all that is exact."""
    exact = [columns for columns in (table.z, table.related) if columns is not None]
    given = np.column_stack([np.ones(rows.size), *exact])
    root = np.sqrt(rows.shares)[:, None]
    return values - given @ np.linalg.lstsq(root * given, root * values)[0]


def relation_to_outcome(variances: np.ndarray, table: Record, rows: Rows) -> Test | None:
    """Test one term's error variances against y, given z. Return None if they are unrelated."""
    negligible = 1e-9 * variances.max()
    if np.ptp(variances) <= negligible:
        return None
    residuals = _given_exact_columns(np.column_stack([variances, table.y]), table, rows)
    if abs(residuals[:, 0]).max() <= negligible:  # z gives the variance exactly
        return None
    test = rows.test_of_means(residuals.prod(axis=1, keepdims=True))
    return test if test.p_value < BEYOND_CHANCE else None


def doubt_related_variances(
    name: str, table: Record, rows: Rows, error_covs: np.ndarray
) -> list[Doubt]:
    """Doubt the structural method of this name, if such a relation is likely to bias it.

    In a linear model, calibration's bias in standard errors is at most about t s r / √(1 - r²).
    Here t is the statistic of the relation, s the spread of the error variances over the variance
    of the readings, and r the correlation of the readings with the outcome.
    """
    for term, variances in enumerate(np.diagonal(error_covs, axis1=1, axis2=2).T):
        test = relation_to_outcome(variances, table, rows)
        if test is None:
            continue
        columns = np.column_stack([variances, np.asarray(table.w)[:, term], table.y])
        cov = rows.cov(_given_exact_columns(columns, table, rows))
        explained = cov[1, 2] ** 2 / (cov[1, 1] * cov[2, 2])
        spread = np.sqrt(cov[0, 0]) / cov[1, 1]
        if test.statistic * spread**2 * explained > MATTERS**2 * (1 - explained):
            message = (
                "The error variance, or the number of readings, is related to the outcome "
                f"(p = {test.p_value:.1g}), so method '{name}' is biased. Use 'cs' or "
                "'conditional' if one suits the model, or else give every row as many readings."
            )
            return [Doubt("related_variances", message)]
    return []
