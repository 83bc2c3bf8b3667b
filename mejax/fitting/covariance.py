"""The covariance of the coefficients, by `cov_type`, in the solver's coordinates."""

from typing import Any

import jax
import numpy as np

from .._errors import InputError, one_of, warn
from .._jax import Tree
from ..engine import Covariance, Fitted, Solution, Status, at_rows, with_covariance
from ..formula.inputs import Survey
from ..methods import METHODS
from ..methods.model import Model, Record
from ..methods.view import View
from ..scores.gee import Gee
from .regression import Regression
from .signal import first_member

TYPES = ("model", "HC0", "HC1", "HC3", "cluster", "mancl_derouen", "survey")
JACKKNIVES = ("HC3", "mancl_derouen")
_ALIASES = {
    "robust": "HC0",
    "sandwich": "HC0",
    "nonrobust": "model",
    "naive": "model",
    "bias_reduced": "mancl_derouen",
}
FEW_CLUSTERS = 10


def _for_a_survey(survey: Survey, kind: str | None) -> str:
    if kind in (None, "HC0", "cluster", "survey"):
        return "survey"
    if kind in JACKKNIVES and not survey.stratum.any():
        return kind
    raise InputError(
        f"cov_type='{kind}' does not suit this survey design, whose covariance comes from its "
        "weights, units and strata. Leave it out."
    )


def choose_type(regression: Regression) -> str:
    inputs, given = regression.inputs, regression.options.cov_type
    clustered, kind = inputs.cluster is not None, None
    if given is not None:
        spellings = {name.lower(): name for name in TYPES} | _ALIASES
        kind = one_of("cov_type", spellings.get(str(given).lower().replace("-", "_"), given), TYPES)
    if kind in ("cluster", "mancl_derouen") and not clustered:
        raise InputError(f"cov_type='{given}' needs cluster=.")
    if inputs.survey is not None:
        kind = _for_a_survey(inputs.survey, kind)
    elif kind == "survey":
        raise InputError("cov_type='survey' needs weight_type='sampling'.")
    if kind is None:
        kind = "HC0" if clustered or inputs.noisy else "model"
    if kind == "model" and regression.is_corrected:
        raise InputError(
            f"cov_type='{given}' does not suit a corrected fit, whose covariance is the sandwich. "
            "Use 'HC0', 'HC1' or 'HC3'."
        )
    if kind in JACKKNIVES:
        is_glm = regression.model.outcome.has_mean and not regression.is_corrected
        return "mancl_derouen" if clustered and is_glm else "HC3"
    return "cluster" if clustered and kind == "HC0" else kind


def degrees_of_freedom(regression: Regression) -> float:
    """Of the t and F tests. Where they are infinite, the tests are normal and chi-squared."""
    inputs, family, size = regression.inputs, regression.options.family, regression.model.size
    if inputs.survey is not None:
        units, strata = inputs.survey.left
        return max(units - strata + 1 - size, 1)
    uses_t = family is not None and family.dispersed and inputs.cluster is None and not inputs.noisy
    return inputs.nobs - size if uses_t else np.inf


def warn_of_few_units(regression: Regression, kind: str) -> None:
    inputs, size = regression.inputs, regression.model.size
    if inputs.survey is not None:
        units, strata = inputs.survey.left
        if units - strata < size:
            warn(
                f"The design has {units} units in {strata} strata, too few for {size} "
                "coefficients, so the standard errors are unreliable. The tests take 1 degree of "
                "freedom."
            )
    elif inputs.cluster is not None and kind in ("cluster", "HC1"):
        count = inputs.cluster.max() + 1
        if count < max(FEW_CLUSTERS, size + 1):
            warn(
                f"With {count} clusters the sandwich understates the standard errors. Try "
                "cov_type='HC3', which for an ordinary fit is 'mancl_derouen'."
            )


def _borrowed_meat(regression: Regression, fitted: Fitted) -> np.ndarray:
    layout = fitted.psi.layout
    meat = np.zeros((layout.size, layout.size))
    for i, loan in regression.loans.items() if "error" in layout.positions() else ():
        block = np.concatenate([x.ravel() for x in jax.tree.leaves(layout.positions()["error"][i])])
        meat[np.ix_(block, block)] = loan.meat
    return meat


def _described(regression: Regression, fitted: Fitted, kind: str) -> Solution:
    outside = _borrowed_meat(regression, fitted) if regression.loans else None
    covariance = Covariance(kind, regression.inputs.rows.units, outside).shared()
    return with_covariance(fitted.backend, fitted.solution, covariance).masked()


def sandwich(regression: Regression, fitted: Fitted) -> np.ndarray:
    """Of the whole stack in each member: by rows, clusters or the survey's design."""
    return _described(regression, fitted, "HC0").cov


def small_sample_factor(regression: Regression, kind: str) -> float:
    """HC1's factor. A fit that allows for many exact columns takes it too."""
    inputs, size = regression.inputs, regression.model.size
    n, cluster = inputs.nobs, inputs.cluster
    if kind != "HC1" and (regression.record.kept is None or cluster is not None):
        return 1.0
    factor = n / (n - size) if n > size else np.nan
    if cluster is None:
        return factor
    return factor * (n - 1) / n * (cluster.max() + 1) / cluster.max()


def _lone_unit(regression: Regression, row: int) -> InputError:
    unit = "row" if regression.inputs.cluster is None else "the cluster of row"
    return InputError(
        f"A coefficient rests on {unit} {regression.inputs.index[row]} alone (its leverage is 1), "
        "so this cov_type is undefined. Use 'HC0'."
    )


def jackknifed(regression: Regression, fitted: Fitted, strict: bool = True) -> np.ndarray:
    """Of the whole stack in each member. Where it is undefined it is NaN, unless `strict`."""
    solution = _described(regression, fitted, "HC3")
    if strict and solution.status[0] == Status.LONE_ROW:
        raise _lone_unit(regression, solution.fault[0, 0])
    return solution.cov


def _pieces(record: Record, model: Model, params: Tree, method: str) -> Tree:
    pieces = METHODS[method].pieces
    assert pieces is not None
    return pieces(View(model, params, record), params["beta"])


def working_parts(regression: Regression, fitted: Fitted) -> tuple[Any, np.ndarray]:
    """The working correlation's parameter, and R⁻¹ D."""
    model, record = regression.model, regression.record
    assert isinstance(model.outcome, Gee)
    method = "naive" if regression.method_name == "simex" else regression.method_name
    rows = at_rows(_pieces, record, model, first_member(fitted), method)
    with np.errstate(all="ignore"):
        raw, alpha, solve, _ = model.outcome.working(rows, record.place)
        solved = np.column_stack([solve(column) for column in rows.d.T])
    if not np.allclose(raw, alpha):
        warn(
            "The estimated working correlation was not positive definite, so it was moved into "
            "range. The sandwich standard errors remain valid."
        )
    return alpha if np.ndim(alpha) else float(alpha), solved


def leverage_corrected(
    regression: Regression, fitted: Fitted, d: np.ndarray, solved: np.ndarray
) -> np.ndarray:
    """For an ordinary GLM, R's HC3, or Mancl and DeRouen's (2001) for clusters.

    `d` is ∂μ/∂β over the standard deviation, for one copy of each row, and `solved` is R⁻¹ d.
    """
    inputs, inverse = regression.inputs, np.linalg.inv(-fitted.solution.jacobian[0])
    scores, cluster = fitted.backend.values(fitted.solution.last)[0], inputs.cluster
    copies = np.ones((inputs.n, 1)) if inputs.counts is None else inputs.counts[:, None]
    if cluster is None:
        rest = 1 - ((d @ inverse) * d).sum(axis=1, keepdims=True)
        if rest.min() <= 1e-9:
            raise _lone_unit(regression, int(np.argmin(rest)))
        moves = scores @ inverse / (rest * np.sqrt(copies))
        return moves.T @ moves
    order = np.argsort(cluster, kind="stable")
    moves = np.empty((cluster.max() + 1, len(inverse)))
    for i, rows in enumerate(np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1)):
        rest = np.eye(len(inverse)) - inverse @ (copies[rows] * d[rows]).T @ solved[rows]
        if not np.linalg.cond(rest) < 1e9:
            raise _lone_unit(regression, rows[0])
        moves[i] = np.linalg.solve(rest, inverse @ scores[rows].sum(axis=0))
    return moves.T @ moves
