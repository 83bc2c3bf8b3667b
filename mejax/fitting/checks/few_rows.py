"""Whether a few rows carry a corrected fit, so that its plain sandwich cannot be trusted."""

from dataclasses import replace

import numpy as np

from ..._doubts import Doubt
from ...engine import Fitted, standard_errors
from ..cov_types import COV_TYPES
from ..covariance import Reporting, Tally, for_the_user, with_engine_covariance
from ..regression import Regression

MAX_ROWS = 5000  # up to which the plain sandwich is compared with the jackknife
TOLERANCE = 0.1


def is_worth_checking(regression: Regression, rows: int, parameters: int) -> bool:
    """Return whether to compare a fit of so many rows, with a stack of so many parameters."""
    is_small = rows <= MAX_ROWS and rows * parameters**3 < 2e9
    has_sandwich = not regression.cov_type.is_jackknife and not regression.rows.is_stratified
    return regression.method.corrects and has_sandwich and is_small


def jackknife_se(regression: Regression, fitted: Fitted) -> np.ndarray:
    """Return each member's standard errors by the jackknife, or NaN where it is undefined."""
    jackknifed = with_engine_covariance(regression, fitted, COV_TYPES["HC3"])
    reporting = replace(Reporting.of(regression), cov_type="HC3")
    coefficients = reporting.coefficients(jackknifed, Tally(fitted.solution.count))
    cov = for_the_user(coefficients, regression.coordinates.to_user).cov
    return np.asarray(standard_errors(cov))


def excess_of(jackknife: np.ndarray, sandwich: np.ndarray) -> np.ndarray:
    """Return the share by which each jackknife error is the larger, or 0 if that is undefined."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(jackknife / sandwich - 1, posinf=0.0)


def doubt_sandwich(names: list[str], excess: np.ndarray) -> list[Doubt]:
    """Return a line for the summary, if the two kinds of standard error of one fit disagree."""
    worst = int(abs(excess).argmax())
    if abs(excess[worst]) <= TOLERANCE:
        return []
    size = "larger, so these are too small to trust" if excess[worst] > 0 else "smaller"
    message = (
        f"A few rows carry this fit. The jackknife's standard error for {names[worst]} is "
        f"{abs(excess[worst]):.0%} {size}. Use cov_type='HC3'."
    )
    return [Doubt("few_rows", message, warns=False)]
