"""Each exact column takes a little of the error with it, so with many a correction goes too far."""

from dataclasses import replace

import numpy as np

from .._errors import warn
from .regression import Regression

MATTERS = 0.25  # standard errors
MANY = 0.1  # a mean leverage at which the checks on the signal allow for it too


def absorbed(regression: Regression) -> int:
    """The number of exact columns, and of a Cox model's strata."""
    strata = regression.inputs.covariates.stratum
    return regression.model.exact + (0 if strata is None else len(np.unique(strata)))


def share(regression: Regression) -> float:
    """Their mean leverage."""
    return absorbed(regression) / regression.inputs.nobs


def likely_move(
    mean_leverage: float | np.ndarray, correction: np.ndarray, reliability: float, se: np.ndarray
) -> np.ndarray:
    """The most that a coefficient would move, in standard errors, if that share were left out."""
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(abs(correction) / se, posinf=0.0)
    return mean_leverage / reliability * moves.max(axis=-1)


def can_adjust(regression: Regression) -> bool:
    model = regression.model
    is_linear = model.is_("gaussian") and model.is_linear and not model.is_correlated
    return regression.method_name == "cs" and is_linear and not model.labels


def adjusted(regression: Regression) -> Regression:
    """With (1 - h) S in place of each row's S."""
    z, prior = regression.basis.z, regression.inputs.prior
    leverage = (z @ np.linalg.inv((z.T * regression.weights) @ z) * z).sum(axis=1)
    kept = np.maximum(1 - (leverage if prior is None else prior * leverage), 0.0)
    return replace(regression, record=regression.record._replace(kept=kept))


def warn_of_overcorrection(regression: Regression, move: float) -> None:
    what = "exact columns" if regression.inputs.recipe.strata is None else "strata and columns"
    count, rows = absorbed(regression), regression.inputs.nobs
    warn(
        f"With {count} {what} for {rows} rows, their leverage takes part of the error with it, so "
        f"method '{regression.method_name}' over-corrects, by about {move:.1f} standard errors. "
        "Only method 'cs' in a linear model allows for that. Use fewer of them, or cluster=."
    )
