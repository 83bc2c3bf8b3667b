"""Whether a few rows carry a corrected fit, so that its plain sandwich cannot be trusted."""

import numpy as np

from .._errors import InputError
from ..engine import standard_errors
from . import covariance
from .solved import Solved

MAX_ROWS = 5000  # up to which the plain sandwich is compared with the jackknife
TOLERANCE = 0.1


def is_small(rows: int, parameters: int) -> bool:
    return rows <= MAX_ROWS and rows * parameters**3 < 2e9


def comparison(names: list[str], plain: np.ndarray, jackknife: np.ndarray) -> str:
    """What to say of the two kinds of standard error. It is empty if they agree."""
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(jackknife / plain - 1, posinf=0.0)
    worst = int(np.argmax(abs(excess)))
    if abs(excess[worst]) <= TOLERANCE:
        return ""
    size = "larger, so these are too small to trust" if excess[worst] > 0 else "smaller"
    return (
        f"A few rows carry this fit. The jackknife's standard error for {names[worst]} is "
        f"{abs(excess[worst]):.0%} {size}. Use cov_type='HC3'."
    )


def note(solved: Solved) -> str:
    regression, survey = solved.regression, solved.regression.inputs.survey
    if (
        not regression.is_corrected
        or solved.cov_type in covariance.JACKKNIVES
        or (survey is not None and survey.stratum.any())
        or not is_small(regression.inputs.n, solved.combination.shape[1])
    ):
        return ""
    try:
        fitted = regression.runner().fit(regression.stage, start=solved.params)
        cov = covariance.jackknifed(regression, fitted)[0]
    except InputError:  # one row alone determines a parameter
        return ""
    cov = solved.for_the_user(solved.combination @ cov @ solved.combination.T)
    return comparison(regression.basis.names, solved.se, standard_errors(cov))
