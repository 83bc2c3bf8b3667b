"""Whether the readings hold enough signal to correct."""

import jax
import numpy as np
import pandas as pd

from .._errors import InputError, listed, warn
from .._jax import Array, Tree
from ..engine.estimator import Fitted, HostRunner, is_maximum
from ..engine.rowwise import at_rows
from ..scores import errors, stacks
from ..scores.model import Model
from .regression import Regression

LOW_RELIABILITY = 0.15


def _row_cov(record: Tree, model: Model, params: Tree, known: Tree) -> Array:
    return errors.row_of(model, params, record, known).error.cov


def residual_cov(
    regression: Regression, values: np.ndarray, rows: Array = slice(None)
) -> np.ndarray:
    """The covariance of some columns given the exact covariates."""
    root = np.sqrt(regression.weights[rows] / regression.weights[rows].sum())[:, None]
    z = np.column_stack([regression.basis.z[rows], np.ones(len(root))]) * root
    values = values[rows] * root
    rest = values - z @ np.linalg.lstsq(z, values, rcond=1e-9)[0]
    return rest.T @ rest


def _validated(regression: Regression) -> pd.DataFrame:
    record, model, rows = regression.record, regression.model, {}
    for a, term in enumerate(regression.inputs.noisy):
        seen, needed = record["seen"][:, a] > 0, model.exact + len(model.kinds) + 2
        if seen.sum() < needed:
            raise InputError(
                f"The true value of {term.name} is known in {seen.sum()} rows, and the validation "
                f"regression needs at least {needed}."
            )
        cov = residual_cov(
            regression, np.column_stack([record["w"][:, a], record["truth"][:, a]]), seen
        )
        explained = cov[0, 1] ** 2 / max(cov[0, 0] * cov[1, 1], 1e-300)
        rows[term.name] = (cov[0, 0] * (1 - explained), explained, seen.sum())
    return pd.DataFrame(rows.values(), list(rows), ["error_var", "reliability", "validated_rows"])


def error_table(regression: Regression, runner: HostRunner, strict: bool) -> pd.DataFrame:
    """Each term's error variance and reliability. `strict` refuses one that leaves no signal."""
    model, terms = regression.model, regression.inputs.noisy
    if "truth" in model.kinds:
        return _validated(regression)
    params: Tree = {}
    for stage in stacks.nuisance(model.without_correlation, False):
        params = jax.tree.map(lambda x: x[0], runner(stage.given(regression.known)).last)
    each = at_rows(_row_cov, regression.record, model, params, regression.known)
    error = np.average(each, axis=0, weights=regression.weights)
    total = residual_cov(regression, regression.record["w"])
    variance, spread, names = np.diag(error), np.diag(total), [term.name for term in terms]
    for a in np.flatnonzero(~(variance < spread * (1 - 1e-12)))[: int(strict)]:
        hint = (
            " Was a standard deviation meant? Use sd=."
            if terms[a].given_as == "var" and variance[a] < 1
            else ""
        )
        hint = (
            " Was a variance meant? Use var=."
            if terms[a].given_as == "sd" and variance[a] > 1
            else hint
        )
        raise InputError(
            f"The error variance of {names[a]} ({variance[a]:.4g}) is not less than its variance "
            f"given the other covariates ({spread[a]:.4g}), so no signal is left.{hint}"
        )
    weakest = smallest_ratio(total - error, total)
    if strict and weakest <= 0:
        raise InputError(
            f"Together, the errors of {listed(names)} (variances "
            f"{listed(f'{v:.4g}' for v in variance)}) leave no signal in some "
            "combination of them (their variances given the other covariates are "
            f"{listed(f'{v:.4g}' for v in spread)})."
        )
    if strict and weakest < max(
        LOW_RELIABILITY, 3 * (1 - weakest) * np.sqrt(2 / regression.inputs.n)
    ):
        warn(
            f"The reliability of {listed(names)} given the other covariates is only {weakest:.3f}, "
            "so the correction is unstable and its intervals may mislead. See sensitivity() and "
            "bootstrap()."
        )
    overall = np.diag(
        np.atleast_2d(np.cov(regression.record["w"].T, aweights=regression.weights, bias=True))
    )
    with np.errstate(all="ignore"):
        table = {
            "error_var": variance,
            "reliability": 1 - variance / overall,
            "reliability_given_covariates": 1 - variance / spread,
        }
    return pd.DataFrame(table, names)


def smallest_ratio(a: np.ndarray, b: np.ndarray) -> float:
    """The least x'ax / x'bx."""
    scale = np.sqrt(np.outer(np.diag(b), np.diag(b)))
    return float(np.linalg.eigvals(np.linalg.lstsq(b / scale, a / scale)[0]).real.min())


def has_signal(model: Model, method: str, fitted: Fitted) -> np.ndarray:
    """For each member of a batch, whether it converged with positive definite corrected moments."""
    good, last = fitted.solution.status == 0, fitted.last
    if method == "cs":
        good &= is_maximum(fitted.solution.jacobian, fitted.psi.layout.positions()["beta"])
    if "covariates" in last and "truth" not in model.kinds:
        m = len(model.kinds)
        spread, (i, j) = np.zeros((len(good), m, m)), np.triu_indices(m)
        spread[:, i, j] = spread[:, j, i] = last["covariates"]["spread"]
        good &= is_maximum(-spread, np.arange(m))
    return good


def batch_signal(
    regression: Regression, runner: HostRunner, method: str, fitted: Fitted, known: Tree
) -> np.ndarray:
    """The same, and by the true covariates' variance where the method does not estimate it."""
    model = regression.model.without_correlation
    good = has_signal(model, method, fitted)
    if method in ("simex", "conditional"):
        good &= has_signal(model, "", runner(stacks.nuisance(model, True)[0].given(known)))
    return good
